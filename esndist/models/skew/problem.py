"""What the multistart over skewness needs of a model, besides what fit/problem.py asks of every model.

`lam_chol` is `lam` rotated to the axes of a factor R of ``Sigma = R R'``, such as Cholesky's. The normal fit is the fit
with ``lam = 0``. `parameters` is the model's own named tuple of them, and `params` is the public vector.
"""

from typing import Any, Protocol

from ...distributions.shape import Shape
from ...runtime.arrays import Array, Mask
from ..fit.problem import Problem
from ..likelihood.objective import Evaluation
from .likelihood import SkewLikelihood


class SkewProblem(Problem, Protocol):
    """A `Problem` with `lam`, `tau` and `nu`, whose `start` is for ``lam = 0``. A model supplies all that is here."""

    likelihood: SkewLikelihood
    is_smooth_at_infinite_lam: bool  # whether the observed information is still meaningful where `lam` is infinite
    slopes_are: str  # what `slopes` marks, in words that complete "Standard errors are given for"
    finite_lam_penalty: str  # the `penalty` to advise where `lam` diverges

    def with_shape(self, shape: Shape) -> "SkewProblem":
        """The problem for the same data with `lam`, `tau` and `nu` fixed or free as in `shape`."""

    def skew_directions(self, normal: Evaluation) -> Array:
        """The directions of `lam_chol` to try from the normal fit, as unit rows. Rescaling must not alter them."""

    def centred_lam_chol(self, parameters: Any) -> Array:
        """The `lam_chol` to give `matched`: that of `parameters`, or what a fixed `lam` implies at their covariance."""

    def matched(self, parameters: Any, lam_chol: Array, tau: float) -> Any:
        """Parameters with this `lam_chol` and `tau` under which the mean and covariance are as under `parameters`."""

    def slopes(self) -> Mask:
        """A mask of the `params` that keep their meaning, and their standard errors, whatever `lam` and `tau` are."""

    def has_constant(self) -> bool:
        """Whether the coefficients can shift every row alike, so that ``lam = 0`` is a stationary point."""
