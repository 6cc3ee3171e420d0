"""Local searches in a model with a skewness `lam`: from one start, and from many (multistart).

A `Path` holds the iterates from one start, and its `value` is their log-likelihood, less any penalty. `lam_chol` is
`lam` rotated, and ``tau_tilde = tau / sqrt(1 + lam'lam)``. Tolerances such as `ROUGH` and `FINE` are standard errors.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...optimize.boundary import maximise_on_sphere
from ...optimize.multistart import CLOSE, Stop, multistart
from ...optimize.path import Path
from ...runtime.arrays import Array
from ..fit.local_search import FINE, ROUGH, Findings, LocalSearch
from ..fit.problem import UnboundedLikelihood
from .problem import SkewProblem

NEAR_ZERO = 0.3  # the `relative_lam` below which a path may be on its way to lam = 0
_LARGE_LAM = 15.0  # the `relative_lam` at which the first pass stops a path whose `lam` seems to diverge
_SPHERE_STEPS = 40  # the most steps that such a path then takes with the length of `lam` held
_MOST_REFINED = 4  # the most paths of moderate `lam` in the second pass
_NEARLY_SINGULAR = 0.05  # the ratio to the normal fit's pivot at which a pivot of `base` (see below) counts as 0


class SkewLocalSearch(LocalSearch):  # tells a path on which lam diverges from one on which it tends to 0
    problem: SkewProblem

    @property
    def shape(self) -> Shape:
        return self.problem.likelihood.shape

    def relative_lam(self, path: Path) -> float:
        """The length of `lam` at the end of a path, as a multiple of a length that gives a moderate skew."""
        return float(np.linalg.norm(path.iterate.parameters.lam_chol)) / self.shape.typical_lam

    def is_at_infinity(self, parameters: Any) -> bool:
        return self.shape.lam_diverges(float(np.linalg.norm(parameters.lam_chol)))

    def has_curvature(self, path: Path) -> bool:  # whether the observed information is meaningful at its end
        return self.problem.is_smooth_at_infinite_lam or not self.diverged(path)

    def is_stationary_only(self, path: Path) -> bool:
        """Whether a path is near ``lam = 0``, where the unpenalised likelihood is stationary for any data."""
        return self.shape.lam is None and not self.options.penalty and self.relative_lam(path) < NEAR_ZERO

    def same_maximum(self, one: Path, other: Path) -> bool:
        """Whether two paths lead to one maximum: `lam` must agree to 30%, and `tau_tilde` to 10%, if either is free."""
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
        light = self.shape.family.LIGHT_NU  # light tails, from which a search can still go either way
        is_nearly_normal = self.shape.nu is None and parameters.mixing.nu > 20 * light
        return self.with_nu(parameters, light) if is_nearly_normal else parameters


class SkewMultistart:
    """Maximises all starts roughly, and then the highest few closely. `normal` is the fit at ``lam = 0``."""

    def __init__(self, search: SkewLocalSearch, normal: Path) -> None:
        self.search, self.normal, self.lam_is_free = search, normal, search.shape.lam is None
        self.inverse_base = np.linalg.inv(normal.objective.coordinates.base)
        self.highest = -math.inf  # the best value of the first pass so far
        self.unbounded: UnboundedLikelihood | None = None  # the error of the first path that was set aside

    def run(self, paths: Iterable[Path], least: float = math.inf) -> Findings:
        """Maximise at least `least` of the paths. Raises `UnboundedLikelihood` if none of them has a maximum."""
        found = multistart(paths, self._first_pass, self.search.same_maximum, least)
        while found:  # until some path of the second pass has a maximum
            # A path that was stopped at a large lam has more to gain, so it goes on whatever its value is. That takes
            # many steps, so with quasi-Monte Carlo integrals only one such path does.
            large = [path for path in found if self._has_large_lam(path)]
            close = [path for path in found if path.value > found[0].value - 1.5 * CLOSE and path not in large]
            chosen = large[: 3 if self.search.is_exact else 1] + close[:_MOST_REFINED]
            found = [path for path in found if path not in chosen]
            if refined := multistart(chosen, self._second_pass, self.search.same_maximum):
                return Findings(refined[0], refined[1:] + found, unbounded=self.unbounded)
        assert self.unbounded
        raise self.unbounded

    def _has_large_lam(self, path: Path) -> bool:
        return self.lam_is_free and not self.search.options.penalty and self.search.relative_lam(path) > _LARGE_LAM

    def _tends_to_zero(self, path: Path) -> bool:
        """Whether a path is bound for the stationary point ``lam = 0``, which another path has already beaten."""
        stationary = self.lam_is_free and not self.search.shape.is_scale_mixture and self.search.problem.has_constant()
        is_beaten = path.value < self.normal.value < self.highest
        return stationary and is_beaten and self.search.relative_lam(path) < NEAR_ZERO

    def _first_pass(self, path: Path, is_known: Stop) -> bool:
        """Maximise roughly, and return whether the path is worth keeping."""
        search = self.search
        if not self._maximise(path, ROUGH, is_known, self._tends_to_zero, self._has_large_lam):
            return False
        if self._has_large_lam(path) and not (search.is_exact or search.options.method == "em-only" or is_known(path)):
            # Fit all but the length of lam, so that such paths can be ranked.
            maximise_on_sphere(path, search.problem.likelihood.lam_coordinates(), 2 * ROUGH, _SPHERE_STEPS)
            if not self._maximise(path, math.inf, is_known):
                return False
        self.highest = max(self.highest, path.value)
        return not self._tends_to_zero(path)

    def _second_pass(self, path: Path, is_known: Stop) -> bool:
        self.search.raise_level(path, 1)  # to more accurate integrals, if there are any
        return self._maximise(path, FINE, is_known)

    def _maximise(self, path: Path, tol: float, *stops: Stop) -> bool:
        """Maximise until `tol` or one of `stops` is met. Returns False if the likelihood is unbounded on this path."""
        try:
            self.search.maximise(path, tol, lambda path: any(stop(path) for stop in (self._is_nearly_singular, *stops)))
            self.search.problem.check_regular(path.iterate.parameters)
            if self._is_nearly_singular(path):
                raise UnboundedLikelihood(
                    "the likelihood has no maximum, because Sigma becomes singular once lam is free. Too few rows have "
                    "every response exact. Use lam=0, or fewer responses."
                )
        except UnboundedLikelihood as unbounded:
            self.unbounded = self.unbounded or unbounded
            return False
        return True

    def _is_nearly_singular(self, path: Path) -> bool:
        """Whether the covariance is heading for a singularity, which would take hundreds of steps to reach."""
        is_checked = self.lam_is_free and not (self.search.is_exact or self.search.problem.is_smooth_at_infinite_lam)
        base = path.objective.coordinates.base  # in just those fits, a Cholesky factor of a row's inverse information
        return is_checked and bool((self.inverse_base @ base).diagonal().min() < _NEARLY_SINGULAR)
