"""The local search of a model with a skew, which can tell a diverging `lam` from one that stalls at zero."""

import math
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...optimize.path import Path
from ..fit.local_search import Climber
from .problem import SkewProblem

STALLED = 0.3  # a length of lam, in units of a typical one, at which it may be on its way to zero


class SkewLocalSearch(Climber):
    """A `Climber` for a `SkewProblem`."""

    problem: SkewProblem

    @property
    def shape(self) -> Shape:
        return self.problem.likelihood.shape

    def skew(self, path: Path) -> float:
        """The length of `lam`, in units of a typical one."""
        return float(np.linalg.norm(path.iterate.law.slant)) / self.shape.typical_lam

    def is_at_infinity(self, law: Any) -> bool:
        return self.shape.lam_ran_off(float(np.linalg.norm(law.slant)))

    def has_curvature(self, path: Path) -> bool:
        return self.problem.is_smooth_at_edge or not self.diverged(path)

    def is_stationary_only(self, path: Path) -> bool:
        """``lam = 0`` is a stationary point of the unpenalised likelihood, whatever the data are."""
        return self.shape.lam is None and not self.options.penalty and self.skew(path) < STALLED

    def same_maximum(self, one: Path, other: Path) -> bool:
        first, second = one.iterate.law, other.iterate.law
        if self.shape.n_free(1):
            apart, size = math.dist(first.slant, second.slant), math.hypot(*second.slant)
            if apart >= 0.3 * max(size, 1.0) or abs(first.tt - second.tt) >= 0.1 * max(abs(second.tt), 1.0):
                return False
        return super().same_maximum(one, other)

    def with_nu(self, law: Any, nu: float) -> Any:
        return law._replace(mixing=self.shape.mixing(nu))

    def movable(self, law: Any) -> Any:
        """Normal tails are stationary too, so a free `nu` that is very large is brought down."""
        light = self.shape.family.LIGHT_NU
        return self.with_nu(law, light) if self.shape.nu is None and law.mixing.nu > 20 * light else law
