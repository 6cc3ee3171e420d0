"""What the search needs of a model besides its likelihood."""

from typing import Any, Protocol

import numpy as np

from ...distributions.shape import Shape
from ...runtime.jit import Array, Mask
from ..likelihood.objective import Evaluation
from ..likelihood.protocols import Likelihood

FIRST_NU = 5.0  # where a free one starts


class Collapse(ValueError):
    """The likelihood grows without bound along a path, as a covariance becomes singular."""


def lacks_rank(x: Array, rows: Mask) -> bool:
    """Whether some combination of the orthonormal columns of x is zero in all these rows."""
    return bool(np.linalg.eigvalsh(x[rows].T @ x[rows])[0] < 1e-12 * len(x))


class Problem(Protocol):
    """A likelihood, with its starts and its M-step."""

    is_smooth_at_edge: bool  # whether the likelihood still has a curvature where `lam` is infinite
    slopes_are: str  # what `slopes` marks, in words
    finite_lam_penalty: str  # the `penalty` to advise where `lam` diverges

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

    def check_bounded(self) -> None:
        """Raise `Collapse` if the data alone show that the likelihood has no maximum."""

    def check_regular(self, law: Any) -> None:
        """Raise `Collapse` if the likelihood grows without bound on the way that led to `law`."""

    def nearby_boundary(self, law: Any) -> Any | None:
        """A point on a boundary that a climb from `law` may near without ever reaching it."""

    def unidentified(self) -> tuple[str, Mask] | None:
        """What to say if the design leaves some of `params` undetermined whatever the responses are, and which."""

    def censors_a_category(self) -> bool:
        """Whether some combination of the covariates is zero in every row that has an exact value or two bounds."""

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
