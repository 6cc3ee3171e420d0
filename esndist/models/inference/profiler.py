"""Fits with one parameter held, which trace a profile likelihood for ``results.profile``.

`params` is the public vector, `theta` its coordinates for the optimiser, and `parameters` the likelihood's own form.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...optimize.ascent import quasi_newton
from ...optimize.path import Path
from ..fit.search import Search
from ..likelihood.objective import Evaluation, Objective
from ..likelihood.protocols import Coordinates, PullBack, ReportedCoordinates
from .profile import MOST_SIGNED_ROOT, Profile

PROFILE_TOL = 1e-4  # the tolerance of each fit, in standard errors; the log-likelihood is off by its square
_QMC_TOL = 1e-2  # the tolerance with quasi-Monte Carlo integrals, whose error is far above its square
_UNFINISHED = 0.3  # standard errors from its maximum, beyond which a fit has not converged
SIGNED_ROOT_STEP = 0.35  # the spacing of a profile's points, in the square root of the deviance
MOST_POINTS = 40  # the most fits on each side of the estimate


def next_step(step: float, rise: float) -> float:
    """After `step` changed sqrt(deviance) by `rise`, the step that aims at `SIGNED_ROOT_STEP`: half to twice it."""
    return step * min(2.0, max(0.5, SIGNED_ROOT_STEP / max(abs(rise), 1e-3)))


class _Held(Coordinates):
    """The coordinates of `params`, less the one (`pivot`) that follows from holding ``params[index]`` at `value`."""

    def __init__(self, reported: ReportedCoordinates, index: int, value: float) -> None:
        offset, matrix, _ = reported.units  # params = offset + matrix @ theta, so the pivot is target - row @ the rest
        self.reported, self.base = reported, reported.base
        self.pivot = int(np.abs(matrix[index]).argmax())
        self.row = np.delete(matrix[index], self.pivot) / matrix[index, self.pivot]
        self.target = (value - offset[index]) / matrix[index, self.pivot]

    def full(self, theta: np.ndarray) -> np.ndarray:
        return np.insert(theta, self.pivot, self.target - self.row @ theta)

    def locate(self, theta: np.ndarray) -> tuple[Any, PullBack] | None:
        located = self.reported.locate(self.full(theta))
        if located is None:
            return None

        def pull_back(gradient: Any) -> np.ndarray:  # the chain rule, to the coordinates that are left
            full = located[1](gradient)
            return np.delete(full, self.pivot, axis=-1) - full[..., self.pivot, None] * self.row

        return located[0], pull_back

    def theta_of(self, parameters: Any) -> np.ndarray:
        return np.delete(self.reported.theta_of(parameters), self.pivot)

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.delete(self.reported.scales(self.full(theta)), self.pivot)


class Profiler:
    """Fits with one parameter held, each started from its neighbour."""

    def __init__(self, search: Search, params: np.ndarray, index: int, se: float) -> None:
        self.search, self.index = replace(search, options=replace(search.options, maxiter=1000, method="bfgs")), index
        self.likelihood = search.problem.likelihood
        reported = self.likelihood.reported
        offset, matrix, inverse = reported.units
        theta = inverse @ (params - offset)
        located = reported.locate(theta)
        best = located and self._objective(reported, located[0]).at(theta)
        assert best is not None
        self.best, self.estimate, self.range = best, float(params[index]), reported.range_of(index)
        self.highest = self.search.measure(best).value
        self.inverse: np.ndarray | None = None  # the last fit's inverse Hessian; too few rows may give no new one
        self.unfinished: list[float] = []  # the values at which a fit stopped short
        scale = math.hypot(*matrix[index] * reported.scales(theta))  # a large but plausible change in the parameter
        self.first_step = SIGNED_ROOT_STEP * (se if se > 0 else scale / math.sqrt(self.likelihood.n))
        self.furthest = 1e3 * scale  # the distance from `origin` at which the parameter counts as infinite
        self.origin = self.estimate

    def _objective(self, coordinates: Coordinates, parameters: Any) -> Objective:
        penalised = self.search.options.penalty is not None  # `levels` below counts the accuracies of the integrals
        return Objective.near(self.likelihood, parameters, min(self.likelihood.levels - 1, 2), penalised, coordinates)

    def held_at(self, value: float, near: Evaluation) -> Evaluation | None:
        """The fit with the parameter held at `value`, started from `near`; None if the likelihood is zero there."""
        free, held = self.likelihood.reported.to_hold(self.index, value, self.best.parameters)
        coordinates = _Held(free, self.index, held)
        theta = coordinates.full(coordinates.theta_of(near.parameters))
        further = self.likelihood.reported.starts_to_hold(self.index, theta, near.parameters)
        candidates = map(self.search.off_stationary_point, [*self._starts(value, near.parameters), *further])
        objectives = [self._objective(coordinates, parameters) for parameters in candidates]
        starts = [(start, objective) for objective in objectives if (start := objective.at(objective.theta0))]
        if not starts:
            return None
        start, objective = max(starts, key=lambda pair: pair[0].value)
        path = Path(objective, start, self.search.options.maxiter)
        path.inverse = self.inverse
        quasi_newton(path, PROFILE_TOL if self.likelihood.levels == 1 else _QMC_TOL)
        self.unfinished += [value] * (path.distance > _UNFINISHED)
        self.inverse = path.inverse if self.likelihood.levels > 1 else None  # reused only for quasi-Monte Carlo
        return path.iterate

    def _starts(self, value: float, near: Any) -> list[Any]:
        """Parameters from which to start a fit at `value`, given those of a neighbouring fit."""
        return [near]

    def _longest_step(self, value: float) -> float:
        return math.inf

    def _row(self, value: float, iterate: Evaluation) -> tuple[float, float, float]:
        measured = self.search.measure(iterate)  # for a row of the profile: value, log-likelihood and deviance
        return value, measured.loglike, 2 * (self.highest - measured.value)

    def walk(self, direction: int) -> Iterator[tuple[float, float, float]]:
        """Yield (value, log-likelihood, deviance) outward, in even steps of sqrt(deviance) until large or flat."""
        value, near = self.estimate, self.best
        abs_root, step = 0.0, self.first_step
        edge = self.range[direction > 0]
        for _ in range(MOST_POINTS):
            step = min(step, abs(edge - value) / 2, self._longest_step(value))
            iterate = self.held_at(value + direction * step, near)
            if iterate is None:
                step /= 2
                continue
            value, near = value + direction * step, iterate
            _, loglike, deviance = self._row(value, iterate)
            yield value, loglike, deviance
            previous, abs_root = abs_root, math.sqrt(abs(deviance))
            if (deviance > 0 and abs_root > MOST_SIGNED_ROOT) or direction * (value - self.origin) > self.furthest:
                return
            step = next_step(step, abs_root - previous)

    def trace(self, name: str) -> Profile:
        rows = [self._row(self.estimate, self.best), *self.walk(-1), *self.walk(1)]
        return Profile(name, self.estimate, np.array(rows), self.range)

    def at(self, name: str, values: np.ndarray) -> Profile:
        if not values.size:
            raise ValueError("values must not be empty.")
        if not ((self.range[0] < values) & (values < self.range[1])).all():
            raise ValueError(f"values of {name} must lie strictly between {self.range[0]} and {self.range[1]}.")
        rows = []
        for side in (np.sort(values[values >= self.estimate]), np.sort(values[values < self.estimate])[::-1]):
            near, reached = self.best, self.estimate
            for value in side:
                target = value
                for _ in range(60):  # approach by halves: a correlation may be valid there only once others move
                    iterate = self.held_at(target, near)
                    if iterate is not None and target == value:
                        break
                    if iterate:
                        near, reached = iterate, target
                    target = value if iterate else (reached + target) / 2
                else:
                    raise ValueError(f"the likelihood is zero with {name} held at {value}.")
                near, reached = iterate, value
                rows.append(self._row(value, iterate))
        return Profile(name, self.estimate, np.array(rows))
