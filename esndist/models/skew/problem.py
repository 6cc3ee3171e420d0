"""What the search over skews needs of a model, besides what every search does."""

from typing import Any

from ...distributions.shape import Shape
from ...runtime.jit import Array, Mask
from ..fit.problem import Problem
from ..likelihood.objective import Evaluation
from .likelihood import SkewLikelihood


class SkewProblem(Problem):
    """A `Problem` whose likelihood has `lam`, `tau` and `nu`. Its `start` is for ``lam = 0``."""

    likelihood: SkewLikelihood
    is_smooth_at_infinite_lam: bool  # whether the likelihood still has a curvature where `lam` is infinite
    slopes_are: str  # what `slopes` marks, in words
    finite_lam_penalty: str  # the `penalty` to advise where `lam` diverges

    def with_shape(self, shape: Shape) -> "SkewProblem":
        """The same data with other values of `lam`, `tau` and `nu` fixed."""
        raise NotImplementedError

    def skew_directions(self, normal: Evaluation) -> Array:
        """Unit slants worth trying from the normal fit, as rows. They must not depend on the data's units."""
        raise NotImplementedError

    def centred_lam_chol(self, parameters: Any) -> Array:
        """The slant to give `matched`: this law's, or the one that a fixed `lam` has with its covariance."""
        raise NotImplementedError

    def matched(self, parameters: Any, lam_chol: Array, tau: float) -> Any:
        """The law of this slant and `tau` that has the mean and covariance of `parameters`."""
        raise NotImplementedError

    def slopes(self) -> Mask:
        """The `params` that keep their meaning, and their errors, whatever `lam` and `tau` are."""
        raise NotImplementedError

    def has_constant(self) -> bool:
        """Whether the coefficients can shift every row alike, so that ``lam = 0`` is a stationary point."""
        raise NotImplementedError
