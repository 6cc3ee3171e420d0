"""Fits with one parameter held, which trace a profile likelihood."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...distributions.shape import NU_LIMIT, Shape
from ...optimize.ascent import quasi_newton
from ...optimize.path import Path
from ..fit.problem import Collapse
from ..fit.search import LIGHT_NU, Search
from ..likelihood.objective import Evaluation, Objective
from ..likelihood.protocols import LEAST_NU, Coordinates, GlobalCoordinates, PullBack, Reported, shape_positions
from .profile import REACH, Profile

_TOL = 1e-4  # standard errors; the likelihood is then off by the square of this
_LATTICE_TOL = 1e-2  # its square is far below the error of the integrals
_UNFINISHED = 0.3
_STRIDE = 0.35
_MOST_POINTS = 40


class _Held(GlobalCoordinates):
    """Direct coordinates, less the one that follows from holding ``params[index]`` at `value`."""

    def __init__(self, direct: Reported, index: int, value: float) -> None:
        offset, matrix, _ = direct.units
        self.direct, self.base = direct, direct.base
        self.pivot = int(np.abs(matrix[index]).argmax())
        self.row = np.delete(matrix[index], self.pivot) / matrix[index, self.pivot]
        self.target = (value - offset[index]) / matrix[index, self.pivot]

    def whole(self, theta: np.ndarray) -> np.ndarray:
        return np.insert(theta, self.pivot, self.target - self.row @ theta)

    def locate(self, theta: np.ndarray) -> tuple[Any, PullBack] | None:
        located = self.direct.locate(self.whole(theta))
        if located is None:
            return None

        def pull_back(gradient: Any) -> np.ndarray:
            whole = located[1](gradient)
            return np.delete(whole, self.pivot, axis=-1) - whole[..., self.pivot, None] * self.row

        return located[0], pull_back

    def theta_of(self, law: Any) -> np.ndarray:
        return np.delete(self.direct.theta_of(law), self.pivot)

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.delete(self.direct.scales(self.whole(theta)), self.pivot)


class Profiler:
    """Fits with one parameter held, each started from its neighbour."""

    def __init__(self, search: Search, params: np.ndarray, index: int, se: float) -> None:
        self.search, self.index = replace(search, options=replace(search.options, maxiter=1000, method="bfgs")), index
        self.likelihood, shape = search.problem.likelihood, search.shape
        direct = self.likelihood.direct
        offset, matrix, inverse = direct.units
        theta = inverse @ (params - offset)
        located = direct.locate(theta)
        best = located and self._objective(direct, located[0]).at(theta)
        assert best is not None
        self.best, self.estimate, self.range = best, float(params[index]), direct.range_of(index)
        self.top = self.search.measure(best).value
        self.inverse: np.ndarray | None = None  # of the last fit, where there may be too few rows to estimate it anew
        self.unfinished: list[float] = []  # the values at which a fit stopped short
        shaping = shape_positions(self.likelihood, len(params))
        self.is_tau, self.is_shape = shape.tau is None and index == shaping.stop - 1, index in shaping
        self.is_nu = shape.nu is None and index == len(params) - 1
        scale = math.hypot(*matrix[index] * direct.scales(theta))
        self.first_step = _STRIDE * (se if se > 0 else scale / math.sqrt(self.likelihood.n))
        self.furthest = search.shape.lam_limit if self.is_shape else 1e3 * scale

    def _objective(self, coordinates: Coordinates, law: Any) -> Objective:
        penalised = self.search.options.penalty is not None
        return Objective.near(self.likelihood, law, min(self.likelihood.levels - 1, 2), penalised, coordinates)

    def held_at(self, value: float, near: Evaluation) -> Evaluation | None:
        shape = self.search.shape
        if self.is_nu:
            return self._refitted(shape._replace(nu=value), near.law._replace(nu=value))
        if self.is_tau:
            return self._refitted(shape._replace(tau=value), near.law)
        if self.is_shape and self.likelihood.n_skews == 1:
            tau = shape.tau if value or shape.is_heavy else 0.0  # it has no effect
            return self._refitted(shape._replace(lam=np.array([value]), tau=tau), near.law)
        free, held = self.likelihood.direct.to_hold(self.index, value, self.best.law)
        coordinates = _Held(free, self.index, held)
        laws, direct = [near.law], self.likelihood.direct
        if self.is_shape and (before := direct.theta_of(near.law)[self.index]) * value > 0:
            laws.append(near.law._replace(slant=near.law.slant * (value / before)))  # a long lam must not turn
        if self.index >= len(self.best.theta) - direct.n_last:
            laws.append(direct.with_last(near.law, coordinates.whole(coordinates.theta_of(near.law))[-direct.n_last :]))
        if self.search.is_light(near.law):
            laws = [law._replace(nu=LIGHT_NU) for law in laws]
        objectives = [self._objective(coordinates, law) for law in laws]
        starts = [(start, objective) for objective in objectives if (start := objective.at(objective.home))]
        if not starts:
            return None
        start, objective = max(starts, key=lambda pair: pair[0].value)
        path = Path(objective, start, self.search.options.maxiter)
        path.inverse = self.inverse
        quasi_newton(path, _TOL if self.likelihood.levels == 1 else _LATTICE_TOL)
        self.unfinished += [value] * (path.distance > _UNFINISHED)
        self.inverse = path.inverse if self.likelihood.levels > 1 else None
        return path.iterate

    def _refitted(self, shape: Shape, start: Any) -> Evaluation:
        search = self.search.with_shape(shape)
        findings = search.run(start)
        path = max([findings.path, *findings.others], key=lambda path: path.value)
        search.refine(path, _TOL)
        return path.iterate  # type: ignore[no-any-return]

    def _row(self, value: float, iterate: Evaluation) -> tuple[float, float, float]:
        loglike, penalised = self.search.measure(iterate)[:2]
        return value, loglike, 2 * (self.top - penalised)

    def walk(self, direction: int) -> Iterator[tuple[float, float, float]]:
        """Rows outward, evenly spaced in the root of the deviance, until it is large or level."""
        value, near, height, step = self.estimate, self.best, 0.0, self.first_step
        edge = self.range[direction > 0]
        for _ in range(_MOST_POINTS):
            step = min(step, abs(edge - value) / 2, 0.4 * math.hypot(1, value) if self.is_shape else math.inf)
            iterate = self.held_at(value + direction * step, near)
            if iterate is None:
                step /= 2
                continue
            value, near = value + direction * step, iterate
            row = self._row(value, iterate)
            yield row
            rise, height = math.sqrt(abs(row[2])) - height, math.sqrt(abs(row[2]))
            if (row[2] > 0 and height > REACH) or direction * (
                value - self.estimate * (not self.is_shape)
            ) > self.furthest:
                return
            step *= min(2.0, max(0.5, _STRIDE / max(abs(rise), 1e-3)))

    def walk_nu(self, direction: int) -> Iterator[tuple[float, float, float]]:
        """The same in ``log(1 + 10 / nu)``, in which the profile is nearly quadratic, and ends at normal tails."""
        place, near, height = math.log1p(10 / self.estimate), self.best, 0.0
        step = 2 * _STRIDE / math.sqrt(self.likelihood.n)
        least = math.log1p(10 / NU_LIMIT)
        for _ in range(_MOST_POINTS):
            if direction > 0 and place < 2 * least:
                return
            place = max(place - direction * step, least)
            if (value := 10 / math.expm1(place)) < self.range[0] + 2 * LEAST_NU:
                return
            try:
                near = self.held_at(value, near) or near
            except Collapse:  # with tails this heavy the likelihood has no bound
                return
            yield (row := self._row(value, near))
            rise, height = math.sqrt(abs(row[2])) - height, math.sqrt(abs(row[2]))
            if row[2] > 0 and height > REACH:
                return
            step *= min(2.0, max(0.5, _STRIDE / max(abs(rise), 1e-3)))

    def default(self, name: str) -> Profile:
        walk = self.walk_nu if self.is_nu else self.walk
        rows = [self._row(self.estimate, self.best), *walk(-1), *walk(1)]
        return Profile(name, self.estimate, np.array(rows), self.range)

    def at(self, name: str, values: np.ndarray) -> Profile:
        if not ((self.range[0] < values) & (values < self.range[1])).all():
            raise ValueError(f"values of {name} must lie strictly between {self.range[0]} and {self.range[1]}.")
        rows = []
        for side in (np.sort(values[values >= self.estimate]), np.sort(values[values < self.estimate])[::-1]):
            near, reached = self.best, self.estimate
            for value in side:
                target = value
                for _ in range(60):  # a correlation may have to be led there, with the others following
                    iterate = self.held_at(target, near)
                    if iterate is not None and target == value:
                        break
                    near, reached, target = (
                        (iterate, target, value) if iterate else (near, reached, (reached + target) / 2)
                    )
                else:
                    raise ValueError(f"the likelihood is zero with {name} held at {value}.")
                near, reached = iterate, value
                rows.append(self._row(value, iterate))
        return Profile(name, self.estimate, np.array(rows))
