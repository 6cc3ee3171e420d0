"""The race between skewed starts: every one is climbed roughly, and the highest few closely."""

import math
from collections.abc import Iterable

import numpy as np

from ...optimize.boundary import maximise_on_sphere
from ...optimize.multistart import CLOSE, Stop, multistart
from ...optimize.path import Path
from ..fit.local_search import FINE, ROUGH, Findings
from ..fit.problem import UnboundedLikelihood
from .local_search import STALLED, SkewLocalSearch

_FAR = 15.0  # typical lengths of lam, where a path that is heading for the boundary is left
_HELD_STEPS = 40
_FINALISTS = 4
_NARROW = 0.05  # of the normal fit's spread in some direction


class SkewMultistart:
    """`normal` is the fit at ``lam = 0``."""

    def __init__(self, search: SkewLocalSearch, normal: Path) -> None:
        self.search, self.normal, self.lam_is_free = search, normal, search.shape.lam is None
        self.whiten = np.linalg.inv(normal.objective.coordinates.base)
        self.highest = -math.inf
        self.unbounded_errors: list[UnboundedLikelihood] = []

    def run(self, paths: Iterable[Path], least: float = math.inf) -> Findings:
        """At least `least` of the paths are climbed."""
        found, finalists = multistart(paths, self._heat, self.search.same_maximum, least), list[Path]()
        while found and not finalists:  # they may all collapse
            # A path that was left far out has more to gain. On fixed points its walk is long, so only one is taken on.
            far = [path for path in found if self._is_far(path)][: 3 if self.search.is_exact else 1]
            near = [path for path in found if path.value > found[0].value - 1.5 * CLOSE and not self._is_far(path)]
            chosen = far + near[:_FINALISTS]
            finalists = multistart(chosen, self._final, self.search.same_maximum)
            found = [path for path in found if path not in chosen]
        if not finalists:
            raise self.unbounded_errors[0]
        unbounded = self.unbounded_errors[0] if self.unbounded_errors else None
        return Findings(finalists[0], finalists[1:] + found, unbounded=unbounded)

    def _is_far(self, path: Path) -> bool:
        return self.lam_is_free and not self.search.options.penalty and self.search.skew(path) > _FAR

    def _is_stalling(self, path: Path) -> bool:
        """Whether it is bound for ``lam = 0``, which another path has beaten."""
        stationary = self.lam_is_free and not self.search.shape.is_scale_mixture and self.search.problem.has_constant()
        return stationary and path.value < self.normal.value < self.highest and self.search.skew(path) < STALLED

    def _heat(self, path: Path, joins: Stop) -> bool:
        search = self.search
        if not self._survives(path, ROUGH, lambda path: joins(path) or self._is_stalling(path) or self._is_far(path)):
            return False
        if self._is_far(path) and not (search.is_exact or search.options.method == "em-only" or joins(path)):
            maximise_on_sphere(
                path, search.problem.likelihood.lam_coordinates(), 2 * ROUGH, _HELD_STEPS
            )  # so that such paths compare
            if not self._survives(path, math.inf, joins):
                return False
        self.highest = max(self.highest, path.value)
        return not self._is_stalling(path)

    def _final(self, path: Path, joins: Stop) -> bool:
        self.search.raise_level(path, 1)
        return self._survives(path, FINE, joins)

    def _survives(self, path: Path, tol: float, stop: Stop) -> bool:
        """Climb, and return False if the path collapses."""
        try:
            self.search.maximise(path, tol, lambda path: self._is_narrow(path) or stop(path))
            self.search.problem.check_regular(path.iterate.parameters)
            if not self._is_narrow(path):
                return True
            cause = "the likelihood has no maximum, because Sigma becomes singular once lam is free."
            self.unbounded_errors.append(
                UnboundedLikelihood(f"{cause} Too few rows have every response exact. Use lam=0, or fewer responses.")
            )
        except UnboundedLikelihood as unbounded:
            self.unbounded_errors.append(unbounded)
        return False

    def _is_narrow(self, path: Path) -> bool:
        """A path that collapses takes hundreds of steps to become singular, but soon shows where it is going."""
        watched = self.lam_is_free and not (self.search.is_exact or self.search.problem.is_smooth_at_infinite_lam)
        return watched and bool((self.whiten @ path.objective.coordinates.base).diagonal().min() < _NARROW)
