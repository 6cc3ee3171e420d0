"""What the search needs of a model besides its likelihood."""

from typing import Any

import numpy as np

from ...runtime.jit import Array, Mask
from ..likelihood.objective import Evaluation
from ..likelihood.protocols import Likelihood


class UnboundedLikelihood(ValueError):
    """The likelihood grows without bound along a path, as a covariance becomes singular."""


def lacks_rank(x: Array, rows: Mask) -> bool:
    """Whether some combination of the orthonormal columns of x is zero in all these rows."""
    return bool(np.linalg.eigvalsh(x[rows].T @ x[rows])[0] < 1e-12 * len(x))


class Problem:
    """A likelihood with its starts and its M-step. A model must supply the likelihood, `start` and `m_step`."""

    likelihood: Likelihood

    def start(self) -> Any:
        """The parameters at which the search begins."""
        raise NotImplementedError

    def m_step(self, iterate: Evaluation, penalised: bool) -> Any:
        """Parameters at which the expected complete-data log-likelihood, less any penalty, is higher."""
        raise NotImplementedError

    def other_starts(self, fit: Any) -> list[Any]:
        """Further starts, given the best parameters so far, if those may lead to other maxima."""
        return []

    def are_near(self, one: Any, other: Any) -> bool:
        """Whether two points are close enough, in what `other_starts` varies, to lead to one maximum."""
        return True

    def has_one_maximum(self) -> bool:
        """Whether the likelihood is known to have only one maximum."""
        return False

    def check_bounded(self) -> None:
        """Raise `UnboundedLikelihood` if the data alone show that the likelihood has no maximum."""

    def check_regular(self, parameters: Any) -> None:
        """Raise `UnboundedLikelihood` if the likelihood grows without bound on the way that led to these parameters."""

    def vanishing_scale(self) -> str | None:
        """A message that says why the likelihood rises for ever as a scale goes to zero, if it does from any start."""
        return None

    def nearby_boundary(self, parameters: Any) -> Any | None:
        """A point on a boundary that a local search from these parameters may approach without ever reaching it."""
        return None

    def on_boundary(self, parameters: Any) -> tuple[list[str], Mask]:
        """The warnings for a maximum whose coordinates are `at_singularity`, and the `params` that have no error."""
        raise NotImplementedError

    def unidentified(self) -> tuple[str, Mask] | None:
        """If the design leaves some of `params` undetermined whatever the responses are: the reason, and which."""
        return None

    def censors_a_category(self) -> bool:
        """Whether some combination of the covariates is zero in every row that has an exact value or two bounds."""
        return False
