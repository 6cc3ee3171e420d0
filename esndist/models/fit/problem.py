"""What the search needs of a model besides its likelihood: starts, an M-step, and what it knows of its own maxima.

`params` is the public vector of estimates, and `parameters` the same values in the form that the model computes with.
"""

from typing import Any, Protocol

import numpy as np

from ...runtime.arrays import Array, Mask
from ..likelihood.objective import Evaluation
from ..likelihood.protocols import Likelihood


class UnboundedLikelihood(ValueError):
    """The likelihood grows without bound along a path, as a covariance becomes singular."""


def lacks_rank(x: Array, rows: Mask) -> bool:
    """Whether some combination of the orthonormal columns of x is zero in all these rows."""
    return bool(np.linalg.eigvalsh(x[rows].T @ x[rows])[0] < 1e-12 * len(x))


class Problem(Protocol):
    """A likelihood to maximise. A model supplies `likelihood`, `start`, `m_step`, and `on_boundary` for any boundary.

    The search calls `check_bounded`, maximises from `start` and then from `other_starts`, and calls `check_regular` as
    it goes. The later methods finish the fit, and explain one whose maximum is not interior, finite and unique.
    """

    likelihood: Likelihood
    has_m_step: bool = True  # without one, the search takes no EM steps

    def start(self) -> Any:
        """The parameters at which the search begins."""

    def m_step(self, iterate: Evaluation, penalised: bool) -> Any:
        """Parameters that raise the expected complete-data log-likelihood, less any penalty, given this E-step."""

    def other_starts(self, fit: Any) -> list[Any]:
        """Starting parameters that may lead to other local maxima than `fit`, the best parameters so far."""
        return []

    def are_near(self, one: Any, other: Any) -> bool:
        """Whether two sets of parameters are so close, in what `other_starts` varies, that they lead to one maximum."""
        return True

    def has_one_maximum(self) -> bool:
        """Whether the likelihood is known to have only one maximum."""
        return False

    def check_bounded(self) -> None:
        """Raise `UnboundedLikelihood` if the data alone show that the likelihood has no maximum."""
        return None

    def check_regular(self, parameters: Any) -> None:
        """Raise `UnboundedLikelihood` if these parameters lie on a path along which the likelihood has no bound."""
        return None

    def vanishing_scale(self) -> str | None:
        """A warning if, from any start, the likelihood keeps rising as a scale goes to zero; otherwise None."""
        return None

    def nearby_boundary(self, parameters: Any) -> Any | None:
        """Parameters on a boundary that a local search from these may approach but never reach; None if none is."""
        return None

    def on_boundary(self, parameters: Any) -> tuple[list[str], Mask]:
        """The warnings for a maximum at a singular covariance, and a mask of the `params` that lose standard errors."""
        raise NotImplementedError

    def unidentified(self) -> tuple[str, Mask] | None:
        """The reason, and a mask of `params`, if the design leaves some undetermined whatever the responses are."""
        return None

    def for_standard_errors(self, information: Array) -> Array:
        """The information whose inverse is reported, given the observed one."""
        return information

    def censors_a_category(self) -> bool:
        """Whether some combination of the covariates is zero in every row that has an exact value or two bounds."""
        return False
