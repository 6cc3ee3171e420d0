"""The local search of a model with a skew, which can tell a diverging `lam` from one that stalls at zero."""

import math
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...optimize.path import Path
from ..fit.local_search import LocalSearch
from .problem import SkewProblem

STALLED = 0.3  # a length of lam, in units of a typical one, at which it may be on its way to zero


class SkewLocalSearch(LocalSearch):
    """A `LocalSearch` for a `SkewProblem`."""

    problem: SkewProblem

    @property
    def shape(self) -> Shape:
        return self.problem.likelihood.shape

    def skew(self, path: Path) -> float:
        """The length of `lam`, in units of a typical one."""
        return float(np.linalg.norm(path.iterate.parameters.lam_chol)) / self.shape.typical_lam

    def is_at_infinity(self, parameters: Any) -> bool:
        return self.shape.lam_diverges(float(np.linalg.norm(parameters.lam_chol)))

    def has_curvature(self, path: Path) -> bool:
        return self.problem.is_smooth_at_infinite_lam or not self.diverged(path)

    def is_stationary_only(self, path: Path) -> bool:
        """``lam = 0`` is a stationary point of the unpenalised likelihood, whatever the data are."""
        return self.shape.lam is None and not self.options.penalty and self.skew(path) < STALLED

    def same_maximum(self, one: Path, other: Path) -> bool:
        first, second = one.iterate.parameters, other.iterate.parameters
        if self.shape.n_free(1):
            apart, size = math.dist(first.lam_chol, second.lam_chol), math.hypot(*second.lam_chol)
            if apart >= 0.3 * max(size, 1.0) or abs(first.tau_tilde - second.tau_tilde) >= 0.1 * max(
                abs(second.tau_tilde), 1.0
            ):
                return False
        return super().same_maximum(one, other)

    def with_nu(self, parameters: Any, nu: float) -> Any:
        return parameters._replace(mixing=self.shape.mixing(nu))

    def movable(self, parameters: Any) -> Any:
        """Normal tails are stationary too, so a free `nu` that is very large is brought down."""
        light = self.shape.family.LIGHT_NU
        return (
            self.with_nu(parameters, light)
            if self.shape.nu is None and parameters.mixing.nu > 20 * light
            else parameters
        )
