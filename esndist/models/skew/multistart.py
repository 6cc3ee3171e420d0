"""The race between skewed starts: every one is climbed roughly, and the highest few closely."""

import math
from collections.abc import Iterable

import numpy as np

from ...optimize.boundary import climb_held
from ...optimize.multistart import CLOSE, Stop, race
from ...optimize.path import Path
from ..fit.local_search import FINE, ROUGH, Findings
from ..fit.problem import Collapse
from .local_search import STALLED, SkewLocalSearch

_FAR = 15.0  # typical lengths of lam, where a path that is heading for the boundary is left
_HELD_STEPS = 40
_FINALISTS = 4
_NARROW = 0.05  # of the normal fit's spread in some direction


class Contest:
    """`normal` is the fit at ``lam = 0``."""

    def __init__(self, climber: SkewLocalSearch, normal: Path) -> None:
        self.climber, self.normal, self.lam_is_free = climber, normal, climber.shape.lam is None
        self.whiten = np.linalg.inv(normal.objective.coordinates.base)
        self.highest = -math.inf
        self.collapses: list[Collapse] = []

    def run(self, paths: Iterable[Path], least: float = math.inf) -> Findings:
        """At least `least` of the paths are climbed."""
        found, finalists = race(paths, self._heat, self.climber.same_maximum, least), list[Path]()
        while found and not finalists:  # they may all collapse
            # A path that was left far out has more to gain. On fixed points its walk is long, so only one is taken on.
            far = [path for path in found if self._is_far(path)][: 3 if self.climber.is_exact else 1]
            near = [path for path in found if path.value > found[0].value - 1.5 * CLOSE and not self._is_far(path)]
            chosen = far + near[:_FINALISTS]
            finalists = race(chosen, self._final, self.climber.same_maximum)
            found = [path for path in found if path not in chosen]
        if not finalists:
            raise self.collapses[0]
        collapse = self.collapses[0] if self.collapses else None
        return Findings(finalists[0], finalists[1:] + found, collapse=collapse)

    def _is_far(self, path: Path) -> bool:
        return self.lam_is_free and not self.climber.options.penalty and self.climber.skew(path) > _FAR

    def _is_stalling(self, path: Path) -> bool:
        """Whether it is bound for ``lam = 0``, which another path has beaten."""
        stationary = self.lam_is_free and not self.climber.shape.is_heavy and self.climber.problem.has_constant()
        return stationary and path.value < self.normal.value < self.highest and self.climber.skew(path) < STALLED

    def _heat(self, path: Path, joins: Stop) -> bool:
        climber = self.climber
        if not self._survives(path, ROUGH, lambda path: joins(path) or self._is_stalling(path) or self._is_far(path)):
            return False
        if self._is_far(path) and not (climber.is_exact or climber.options.method == "em-only" or joins(path)):
            climb_held(path, climber.problem.likelihood.edge(), 2 * ROUGH, _HELD_STEPS)  # so that such paths compare
            if not self._survives(path, math.inf, joins):
                return False
        self.highest = max(self.highest, path.value)
        return not self._is_stalling(path)

    def _final(self, path: Path, joins: Stop) -> bool:
        self.climber.raise_level(path, 1)
        return self._survives(path, FINE, joins)

    def _survives(self, path: Path, tol: float, stop: Stop) -> bool:
        """Climb, and return False if the path collapses."""
        try:
            self.climber.climb(path, tol, lambda path: self._is_narrow(path) or stop(path))
            self.climber.problem.check_regular(path.iterate.law)
            if not self._is_narrow(path):
                return True
            cause = "the likelihood has no maximum, because Sigma becomes singular once lam is free."
            self.collapses.append(
                Collapse(f"{cause} Too few rows have every response exact. Use lam=0, or fewer responses.")
            )
        except Collapse as collapse:
            self.collapses.append(collapse)
        return False

    def _is_narrow(self, path: Path) -> bool:
        """A path that collapses takes hundreds of steps to become singular, but soon shows where it is going."""
        watched = self.lam_is_free and not (self.climber.is_exact or self.climber.problem.is_smooth_at_edge)
        return watched and bool((self.whiten @ path.objective.coordinates.base).diagonal().min() < _NARROW)
