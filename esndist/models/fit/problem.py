"""What the search needs of a model besides its likelihood."""

from typing import Any, Protocol

from ...distributions.shape import Shape
from ...runtime.jit import Array, Mask
from ..likelihood.base import Likelihood
from ..likelihood.objective import Evaluation

FIRST_NU = 5.0  # where a free one starts


class Collapse(ValueError):
    """The likelihood grows without bound along a path, as a covariance becomes singular."""


class Problem(Protocol):
    """A likelihood, with its starts and its M-step."""

    is_smooth_at_edge: bool  # whether the other parameters have standard errors where `lam` is infinite
    slopes_are: str  # what `slopes` marks, in words

    @property
    def likelihood(self) -> Likelihood: ...

    def with_shape(self, shape: Shape) -> "Problem":
        """The same data with other values of `lam`, `tau` and `nu` fixed."""

    def normal_start(self) -> Any:
        """A law to climb from when `lam` is zero."""

    def covariance_starts(self, fit: Any) -> list[Any]:
        """Starts with the shape of `fit` and other covariances, if those may lead to other maxima."""

    def same_covariance(self, one: Any, other: Any) -> bool:
        """Whether two points of like shape are close enough in all else to be bound for one maximum."""

    def skew_directions(self, normal: Evaluation) -> Array:
        """Unit slants worth trying from the normal fit, as rows. They must not depend on the data's units."""

    def centred_slant(self, law: Any) -> Array:
        """The slant to give `matched`: this law's, or the one that a fixed `lam` has with its covariance."""

    def matched(self, law: Any, slant: Array, tau: float) -> Any:
        """The law of this slant and `tau` that has the mean and covariance of `law`."""

    def m_step(self, iterate: Evaluation, penalised: bool) -> Any:
        """A law at which the expected complete-data log-likelihood, less any penalty, is higher."""

    def check_regular(self, law: Any) -> None:
        """Raise `Collapse` if the likelihood grows without bound on the way that led to `law`."""

    def on_boundary(self, law: Any) -> tuple[list[str], Mask]:
        """What to say of a maximum at which coordinates are `at_singularity`, and the `params` that have no error."""

    def vanishing_scale(self) -> str | None:
        """Why the likelihood rises for ever as a scale goes to zero, if it does so wherever it starts."""

    def slopes(self) -> Mask:
        """The `params` that keep their meaning, and their errors, whatever `lam` and `tau` are."""

    def has_one_maximum(self) -> bool:
        """Whether that is certain."""

    def has_constant(self) -> bool:
        """Whether the coefficients can shift every row alike, so that ``lam = 0`` is a stationary point."""
