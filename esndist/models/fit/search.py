"""The search for the highest maximum: the normal fit, a race between skewed starts, and a look at the boundary.

``lam = 0`` is a stationary point, and a start of the wrong sign stalls there. With many responses there are many
maxima, a few units apart.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...engines.selection import selection_cumulants
from ...optimize.boundary import at_boundary, climb_held
from ...optimize.path import Path
from ...optimize.race import CLOSE, Stop, race
from ...runtime.jit import Array
from ..likelihood.objective import Objective
from .climber import Climber
from .problem import Collapse

# Lengths of lam, in units of a typical one.
_STALLED = 0.3
_SLIGHT = (0.25, 0.12, 0.06)
_FIRST_LOOK = 4.0
_FAR = 15.0  # where the race leaves a path that is heading for the boundary

_ROUGH, _FINE = 0.1, 3e-3  # standard errors: enough to choose the finalists, and to rank them
_SURE_STARTS, _MOST_STARTS, _FINALISTS, _MOST_LOOKS = 8, 48, 4, 4
_HELD_STEPS = 40
_NARROW = 0.05  # of the normal fit's spread in some direction
_TT_STARTS = (-4.0, 1.5)


@dataclass
class Findings:
    """Where a search ended, and what else it saw."""

    path: Path
    others: list[Path] = field(default_factory=list)  # to other maxima, highest first
    directions: Sequence[Array] = ()  # unit slants, the most promising first
    unbounded: bool = False  # whether a start led to a collapse


class Search(Climber):
    """The fits of one problem."""

    @property
    def shape(self) -> Shape:
        return self.problem.likelihood.shape

    def with_shape(self, shape: Shape) -> "Search":
        return Search(self.problem.with_shape(shape), self.options)

    def diverged(self, path: Path) -> bool:
        return self.shape.lam_ran_off(float(np.linalg.norm(path.iterate.law.slant)))

    def from_start(self, start: Any) -> Path:
        path = self.path(start)
        self.climb(path, _FINE)
        return path

    def run(self, start: Any = None) -> Findings:
        """From `start`, unless it stalls at ``lam = 0`` or diverges; the usual starts then show what it missed."""
        if start is None:
            return self._from_scratch()
        path = self.from_start(start)
        if path.budget == 0 or self.problem.has_one_maximum():
            return Findings(path)
        try:
            usual = self._from_scratch()
        except Collapse:
            return Findings(path, unbounded=True)
        self.raise_level(path, usual.path.objective.level)
        self.climb(path, _FINE)
        stuck = self.diverged(path) or (self.shape.lam is None and self._length(path) < _STALLED)
        if stuck and usual.path.value > path.value:
            return usual
        others = [other for other in (usual.path, *usual.others) if not _same(other, path)]
        return replace(usual, path=path, others=others)

    def boundary(self, findings: Findings) -> Path | None:
        """The highest point found where `lam` is infinite, if it is higher than the fit or close."""
        path, best = findings.path, None
        there = self.diverged(path)
        if self.shape.lam is not None or self.options.penalty or (there and self.problem.likelihood.n_skews > 1):
            return None
        law, edge, first = path.iterate.law, self.problem.likelihood.edge(), _FIRST_LOOK * self.shape.typical_lam
        own, looked = self.problem.centred_slant(law), list[Array]()
        length = float(np.linalg.norm(own))
        looked += [own / length] if there else []
        for direction in ([own / length] if self._length(path) > _STALLED else []) + list(findings.directions):
            if any(direction @ other > 0.5 for other in looked):
                continue
            start, objective = max(first, 2.5 * length * (not looked)), path.objective
            theta = path.iterate.theta.copy()
            theta[edge.where] = direction
            if objective.level > 1:
                objective = Objective.near(self.problem.likelihood, law, 1, False, objective.coordinates)
            found = at_boundary(objective, theta, edge, start, best.value if best else path.value - CLOSE * (not there))
            looked.append(direction)
            best = found or best
            if len(looked) == _MOST_LOOKS or (len(looked) > 1 and not found):
                break
        return best

    def _length(self, path: Path) -> float:
        return float(np.linalg.norm(path.iterate.law.slant)) / self.shape.typical_lam

    def _is_far(self, path: Path) -> bool:
        return self.shape.lam is None and not self.options.penalty and self._length(path) > _FAR

    def _race(self, paths: Iterable[Path], normal: Path, least: float = math.inf) -> Findings:
        """Climb every path roughly, and the highest few closely. `normal` is the fit at ``lam = 0``."""
        highest, collapses = -math.inf, []
        exact, edge = self.problem.likelihood.levels == 1, self.problem.likelihood.edge()
        whiten = np.linalg.inv(normal.objective.coordinates.base)

        def is_stalling(path: Path) -> bool:
            stationary = self.problem.has_constant() and self.shape.lam is None
            return stationary and path.value < normal.value < highest and self._length(path) < _STALLED

        def watch(path: Path) -> None:
            """A path that collapses takes hundreds of steps to become singular, but soon shows where it is going."""
            coordinates = path.objective.coordinates
            if not exact and self.shape.lam is None and (whiten @ coordinates.base).diagonal().min() < _NARROW:
                raise Collapse(
                    "the likelihood has no maximum, because Sigma becomes singular once lam is free. Fix lam, or use "
                    "fewer responses."
                )

        def climb(path: Path, joins: Stop, final: bool = False) -> bool:
            def stop(path: Path) -> bool:
                watch(path)
                return joins(path) or (not final and (is_stalling(path) or self._is_far(path)))

            nonlocal highest
            try:
                self.raise_level(path, int(final))
                self.climb(path, _FINE if final else _ROUGH, stop)
                if not (final or exact) and self._is_far(path) and not joins(path):
                    climb_held(path, edge, 2 * _ROUGH, _HELD_STEPS)
                watch(path)
                self.problem.check_regular(path.iterate.law)
            except Collapse as collapse:
                collapses.append(collapse)
                return False
            highest = max(highest, path.value)
            return final or not is_stalling(path)

        found = race(paths, climb, _same, least)
        finalists: list[Path] = []
        while found and not finalists:  # they may all collapse
            # A path that was left far out has more to gain. The walk is long, so only the highest is taken on.
            far = [path for path in found if self._is_far(path)][: 3 if exact else 1]
            near = [path for path in found if path.value > found[0].value - 1.5 * CLOSE and not self._is_far(path)]
            chosen = far + near[:_FINALISTS]
            finalists = race(chosen, partial(climb, final=True), _same)
            found = [path for path in found if path not in chosen]
        if not finalists:
            raise collapses[0]
        return Findings(finalists[0], finalists[1:] + found, unbounded=bool(collapses))

    def _from_scratch(self) -> Findings:
        shape, problem = self.shape, self.problem
        if shape.is_normal:
            return Findings(self.from_start(problem.normal_start()))
        normal = self.with_shape(Shape(np.zeros(problem.likelihood.n_skews), 0.0)).run().path
        return self._with_free_tau(normal) if shape.tau is None else self._with_fixed_tau(normal)

    def _with_fixed_tau(self, normal: Path) -> Findings:
        shape, problem = self.shape, self.problem

        def path_from(slant: Array) -> Path:
            return self.path(problem.matched(normal.iterate.law, slant, shape.tau or 0.0))

        if shape.lam is not None:
            return Findings(
                self.from_start(
                    problem.matched(normal.iterate.law, problem.centred_slant(normal.iterate.law), shape.tau or 0.0)
                )
            )
        directions = problem.skew_directions(normal.iterate)
        ranked = sorted(((path_from(shape.typical_lam * d), d) for d in directions), key=lambda pair: -pair[0].value)
        paths = [path for path, _ in ranked[:_SURE_STARTS]]
        more = (path_from(shape.typical_lam * direction) for direction in self._scattered())
        findings = self._race(chain(paths, more), normal, len(paths))
        findings.directions = [direction for _, direction in ranked]
        if self._length(findings.path) > _STALLED and findings.path.value > normal.value + (
            1e-3 if problem.likelihood.levels == 1 else CLOSE
        ):
            return findings
        # Every start may have overshot a slight skew. Under the penalty, lam = 0 is itself a local maximum.
        sizes = () if self.options.penalty else _SLIGHT
        slight = [0 * directions[0], *(size * shape.typical_lam * d for size in sizes for d in directions)]
        path = max(map(path_from, slight), key=lambda path: path.value)
        self.raise_level(path, 1)
        self.climb(path, _FINE)
        path, *others = race([findings.path, path, *findings.others], lambda *_: True, _same)
        return replace(findings, path=path, others=others)

    def _scattered(self) -> Array:
        """More unit slants, where the units are so few that the likelihood may have many maxima."""
        likelihood = self.problem.likelihood
        p = likelihood.n_skews
        count = 0 if p < 3 else min(_MOST_STARTS - _SURE_STARTS, 4 * p, 150 * p * p // likelihood.n)
        count //= 1 if self.options.penalty else 2  # most of those maxima are then at infinity
        directions = np.random.RandomState(0).standard_normal((count, p))  # its stream never changes
        return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))

    def _with_free_tau(self, normal: Path) -> Findings:
        """From the best fit at ``tau = 0``, and from that skew with a longer and with a shorter tail."""
        fixed = self.with_shape(self.shape._replace(tau=0.0))._with_fixed_tau(normal)
        law = fixed.path.iterate.law
        slant, paths = self.problem.centred_slant(law), [self.path(law)]
        if self.shape.lam is None and slant.any():
            slant = slant * (self.shape.typical_lam / np.linalg.norm(slant))
        for tt in _TT_STARTS:
            # The skewed part, lam^2 Var T, keeps its size.
            ratio = selection_cumulants(0.0)[1] / selection_cumulants(tt)[1] if self.shape.lam is None else 1.0
            longer = math.sqrt(ratio) * slant
            paths.append(self.path(self.problem.matched(law, longer, tt * math.hypot(1, np.linalg.norm(longer)))))
        return replace(self._race(paths, normal), directions=fixed.directions)


def _same(one: Path, other: Path) -> bool:
    """Whether two paths are bound for one maximum."""
    first, second = one.iterate.law, other.iterate.law
    apart, size = math.dist(first.slant, second.slant), math.hypot(*second.slant)
    return bool(apart < 0.3 * max(size, 1.0) and abs(first.tt - second.tt) < 0.1 * max(abs(second.tt), 1.0))
