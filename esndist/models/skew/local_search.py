"""The local search of a model with a skew, which can tell a diverging `lam` from one that tends to zero."""

import math
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...optimize.path import Path
from ...runtime.jit import Array
from ..fit.local_search import LocalSearch
from .problem import SkewProblem

NEAR_ZERO = 0.3  # the `relative_lam` below which a path may be on its way to lam = 0


class SkewLocalSearch(LocalSearch):
    problem: SkewProblem

    @property
    def shape(self) -> Shape:
        return self.problem.likelihood.shape

    def relative_lam(self, path: Path) -> float:
        """The length of `lam` at the end of a path, as a multiple of `Shape.typical_lam`."""
        return float(np.linalg.norm(path.iterate.parameters.lam_chol)) / self.shape.typical_lam

    def is_at_infinity(self, parameters: Any) -> bool:
        return self.shape.lam_diverges(float(np.linalg.norm(parameters.lam_chol)))

    def has_curvature(self, path: Path) -> bool:
        return self.problem.is_smooth_at_infinite_lam or not self.diverged(path)

    def is_stationary_only(self, path: Path) -> bool:
        """Whether a path is near ``lam = 0``, where the unpenalised likelihood is stationary for any data."""
        return self.shape.lam is None and not self.options.penalty and self.relative_lam(path) < NEAR_ZERO

    def same_maximum(self, one: Path, other: Path) -> bool:
        first, second = one.iterate.parameters, other.iterate.parameters
        lam_differs = math.dist(first.lam_chol, second.lam_chol) >= 0.3 * max(math.hypot(*second.lam_chol), 1.0)
        tau_differs = abs(first.tau_tilde - second.tau_tilde) >= 0.1 * max(abs(second.tau_tilde), 1.0)
        return not (self.shape.n_free(1) and (lam_differs or tau_differs)) and super().same_maximum(one, other)

    def with_lam(self, parameters: Any, length: float, direction: Array) -> Any:
        """Parameters with this skew and the same mean and covariance. A free `tau` keeps its `tau_tilde`."""
        tau = parameters.tau_tilde * math.hypot(1, length) if self.shape.tau is None else self.shape.tau
        return self.problem.matched(parameters, length * direction, tau)

    def with_nu(self, parameters: Any, nu: float) -> Any:
        return parameters._replace(mixing=self.shape.mixing(nu))

    def off_stationary_point(self, parameters: Any) -> Any:
        """These parameters with a very large free `nu` reduced, since ``nu = inf`` is a stationary point."""
        light = self.shape.family.LIGHT_NU
        is_nearly_normal = self.shape.nu is None and parameters.mixing.nu > 20 * light
        return self.with_nu(parameters, light) if is_nearly_normal else parameters
