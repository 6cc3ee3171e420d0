"""The search for the global maximum: the normal fit first, then a race between several skewed starts.

``lam = 0`` is a stationary point, and a start of the wrong sign stalls there.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...engines.selection import selection_cumulants
from ...optimize.ascent import quasi_newton
from ...optimize.path import Path
from ...optimize.squarem import accelerated_em
from ...runtime.jit import Array
from ..likelihood.objective import Evaluation, Objective
from ..likelihood.shape import Shape
from .problem import Problem

_RACE_TOL = 3e-3  # standard errors: enough to rank the maxima
_STALLED = 0.3  # of a typical lam
_SLIGHT = (0.25, 0.12, 0.06)  # of a typical lam
_MOST_STARTS = 8
_PATIENCE = 30  # steps before a climb is checked for a collapse of Sigma
_TT_STARTS = (-4.0, 1.5)


@dataclass(frozen=True)
class Options:
    method: str
    maxiter: int
    tol: float
    penalty: str | None


@dataclass(frozen=True)
class Search:
    """The fits of one problem."""

    problem: Problem
    options: Options

    @property
    def shape(self) -> Shape:
        return self.problem.likelihood.shape

    def with_shape(self, shape: Shape) -> "Search":
        return Search(self.problem.with_shape(shape), self.options)

    def update(self, objective: Objective, iterate: Evaluation) -> Array:
        """One plain EM step."""
        return objective.coordinates.theta_of(self.problem.m_step(iterate, objective.penalised))

    def best(self, start: Any | None = None, also_from_scratch: bool = False) -> Path:
        """The highest path, climbed far enough to be sure of which maximum it leads to."""
        if start is None:
            return self._from_scratch()
        path = self._climb(self._path(start))
        stalled = self.shape.lam is None and path.budget > 0 and self._length(path) < _STALLED
        if stalled or self.diverged(path) or also_from_scratch:
            return max(path, self._from_scratch(), key=_value)
        return path

    def refine(self, path: Path, tol: float) -> None:
        """Go on to within `tol` standard errors, with the integrals at full accuracy."""
        likelihood, old = self.problem.likelihood, path.objective
        if likelihood.levels > 1:
            path.objective = Objective.near(likelihood, path.iterate.law, 1, old.penalised, old.coordinates)
            path.replace(_required(path.objective.at(path.iterate.theta)))
        quasi_newton(path, tol)

    def diverged(self, path: Path) -> bool:
        return self.shape.lam is None and bool(np.linalg.norm(path.iterate.law.slant) > 0.8 * self.shape.lam_limit)

    def _path(self, start: Any) -> Path:
        objective = Objective.near(self.problem.likelihood, start, 0, self.options.penalty is not None)
        return Path(objective, _required(objective.at(objective.coordinates.theta_of(start))), self.options.maxiter)

    def _length(self, path: Path) -> float:
        return float(np.linalg.norm(path.iterate.law.slant)) / self.shape.typical_lam

    def _climb(self, path: Path, leader: Path | None = None, normal: float = math.inf) -> Path:
        def hopeless(path: Path) -> bool:
            if len(path.history) > _PATIENCE:
                self.problem.check_regular(path.iterate.law)
            if leader is None or _value(path) > _value(leader):
                return False
            if _value(path) < normal < _value(leader) and self._length(path) < _STALLED:
                return True
            ahead = leader.iterate.law
            near = np.linalg.norm(path.iterate.law.slant - ahead.slant) < 0.3 * np.linalg.norm(ahead.slant)
            return bool(near and abs(path.iterate.law.tt - ahead.tt) < 0.1)

        if self.options.method == "em" and not hopeless(path):
            accelerated_em(path, partial(self.update, path.objective))
        while True:
            quasi_newton(
                path, _RACE_TOL, lambda path: path.objective.coordinates.is_stale(path.iterate.theta) or hopeless(path)
            )
            if not path.objective.coordinates.is_stale(path.iterate.theta):
                return path
            self.problem.check_regular(path.iterate.law)
            rescaled = self._path(path.iterate.law)
            path.objective, path.iterate, path.inverse = rescaled.objective, rescaled.iterate, None

    def _race(self, paths: list[Path], leader: Path | None = None, normal: float = math.inf) -> Path:
        for path in paths:
            self._climb(path, leader, normal)
            if leader is None or _value(path) > _value(leader):
                leader = path
        assert leader is not None
        return leader

    def _normal(self) -> Path:
        """The Tobit fit."""
        search = self.with_shape(Shape(np.zeros(self.problem.likelihood.n_skews), 0.0))
        return search._climb(search._path(self.problem.normal_start()))

    def _from_scratch(self) -> Path:
        shape = self.shape
        if shape.is_normal:
            return self._normal()
        if shape.tau is None:
            return self._with_free_tau()
        normal = self._normal().iterate
        problem, tau = self.problem, shape.tau

        def path_from(slant: np.ndarray) -> Path:
            return self._path(problem.matched(normal.law, slant, tau))

        if shape.lam is not None:
            return self._climb(path_from(problem.centred_slant(normal.law)))
        slants = shape.typical_lam * problem.skew_directions(normal)
        paths = sorted(map(path_from, slants), key=_value, reverse=True)
        leader = self._race(paths[:_MOST_STARTS], normal=normal.value if problem.has_constant() else math.inf)
        if _value(leader) > normal.value + 1e-3:
            return leader
        # Every start may have overshot a slight skew. Under the penalty, lam = 0 is itself a local maximum.
        sizes = () if self.options.penalty else _SLIGHT
        slight = [0 * slants[0], *(size * slant for size in sizes for slant in slants)]
        return max(self._climb(max(map(path_from, slight), key=_value)), leader, key=_value)

    def _with_free_tau(self) -> Path:
        """From the best fit at ``tau = 0``, and from that skew with a longer and with a shorter tail."""
        law = self.with_shape(self.shape._replace(tau=0.0)).best().iterate.law
        slant = self.problem.centred_slant(law)
        paths = [self._path(law)]
        for tt in _TT_STARTS:
            length = np.linalg.norm(slant)
            if self.shape.lam is None and length:
                slant = slant * (self.shape.typical_lam / length)
            longer = (
                math.sqrt(selection_cumulants(0.0)[1] / selection_cumulants(tt)[1]) if self.shape.lam is None else 1.0
            )
            tau = tt * math.hypot(1, longer * np.linalg.norm(slant))
            paths.append(self._path(self.problem.matched(law, longer * slant, tau)))
        return self._race(paths)


def _value(path: Path) -> float:
    return path.iterate.value


def _required(iterate: Evaluation | None) -> Evaluation:
    if iterate is None:
        raise ValueError(
            "the likelihood is zero or Sigma is singular at the starting values. Check start_params, and "
            "that no response is a linear function of the others."
        )
    return iterate
