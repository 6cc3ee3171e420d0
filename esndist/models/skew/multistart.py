"""The multistart over skewed starts, in two passes: all are maximised roughly, and the highest few closely."""

import math
from collections.abc import Iterable

import numpy as np

from ...optimize.boundary import maximise_on_sphere
from ...optimize.multistart import CLOSE, Stop, multistart
from ...optimize.path import Path
from ..fit.local_search import FINE, ROUGH, Findings
from ..fit.problem import UnboundedLikelihood
from .local_search import NEAR_ZERO, SkewLocalSearch

_LARGE_LAM = 15.0  # the `relative_lam` at which the first pass stops a path whose `lam` seems to diverge
_SPHERE_STEPS = 40  # the most steps that such a path then takes with the length of `lam` held
_MOST_REFINED = 4  # the most paths of moderate `lam` in the second pass
_NEARLY_SINGULAR = 0.05  # a diagonal entry of `Coordinates.base`, as a share of the normal fit's, that counts as 0


class SkewMultistart:
    """One multistart, which compares its paths with `normal`, the fit at ``lam = 0``."""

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
        self.search.raise_level(path, 1)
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
        watched = self.lam_is_free and not (self.search.is_exact or self.search.problem.is_smooth_at_infinite_lam)
        base = path.objective.coordinates.base  # if watched, a Cholesky factor of one row's inverse information
        return watched and bool((self.inverse_base @ base).diagonal().min() < _NEARLY_SINGULAR)
