"""How far a function of the parameters can go before the likelihood has fallen by a given amount, for any model.

The function is not held at a value, which would need a parameter to solve for. It is pulled towards one by a spring.
Wherever it comes to rest, the likelihood is the highest that it can be with the function there, and the spring's
force is the slope of that profile.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ...optimize.ascent import positive_inverse, quasi_newton
from ...optimize.path import Path
from ...runtime.jit import Array
from ..fit.search import Search
from ..likelihood.objective import Evaluation, Objective

_SLACK = 0.25  # standard errors that the spring yields under a unit force
_NEAR, _THERE = 0.05, 2e-3  # in the root of the deviance: enough for a correction, and to extrapolate from
_LEAST_ROOT = 0.3  # below which the correction is a ratio of two roundings
_MOST_SHIFT = 1.5  # a correction beyond which its expansion has failed
_ENDLESS = 1e3  # standard errors
_UNFINISHED = 0.3
_PULLS, _STEPS = 40, 300


class Peak:
    """A fit's maximum, with what every function's profile needs of it."""

    def __init__(self, search: Search, parameters: Any) -> None:
        self.search, likelihood = search, search.problem.likelihood
        self.objective = Objective.near(
            likelihood, parameters, min(likelihood.levels - 1, 2), bool(search.options.penalty)
        )
        top = self.objective.at(self.objective.home)
        assert top is not None  # a fit ended there
        self.top, self.scales = top, self.objective.scales(top.theta)
        self.tol = 1e-3 if search.is_exact else 1e-2
        information = None if search.is_at_infinity(parameters) else self.objective.information(top)
        if information is None or not np.isfinite(information).all():
            information = self.objective.rough_information(top)
        self.information = information

    @cached_property
    def units(self) -> tuple[Array, Array]:
        """Each unit's log-likelihood and score, times its count."""
        likelihood = self.objective.likelihood
        return likelihood.loglikes(self.top.parameters)[0], self.objective.unit_scores(self.top)


@dataclass
class _Point:
    """The likelihood less the spring's energy, at one point."""

    spring: "_Spring"
    inner: Evaluation
    height: float  # of the function

    def __post_init__(self) -> None:
        self.theta, self.noise, stretch = self.inner.theta, self.inner.noise, self.spring.aim - self.height
        self.force = stretch / self.spring.slack**2
        self.value = self.inner.value - self.force * stretch / 2

    @cached_property
    def slope(self) -> Array:
        return self.spring.owner.slope(self.theta, self.height)

    @cached_property
    def score(self) -> Array:
        return self.inner.score + self.force * self.slope


@dataclass
class _Spring:
    """A `Function` for the fitter."""

    owner: "LevelSet"
    aim: float
    slack: float

    def at(self, theta: Array) -> _Point | None:
        inner = self.owner.peak.objective.at(theta)
        height = math.nan if inner is None else self.owner.height(inner.parameters)
        return _Point(self, inner, height) if inner and abs(height - self.aim) < 1e100 * self.slack else None

    def scales(self, theta: Array) -> Array:
        return self.owner.peak.objective.scales(theta)

    def rough_information(self, point: _Point) -> Array:
        rough = self.owner.peak.objective.rough_information(point.inner)
        return np.asarray(rough + np.outer(point.slope / self.slack, point.slope / self.slack))

    def renewed(self, point: _Point) -> None:
        return None


class LevelSet:
    """The profile likelihood of ``function(parameters)``. A root is that of the deviance, negative below the estimate."""

    def __init__(self, peak: Peak, function: Callable[[Any], float]) -> None:
        self.peak, self.function, self.estimate = peak, function, function(peak.top.parameters)
        self.is_finished = True  # whether every end so far was reached
        self._last: dict[float, _Point] = {}  # on each side
        self._inverse: Array | None = None
        slope = self.slope(peak.top.theta, self.estimate) if math.isfinite(self.estimate) else 0 * peak.scales
        unit = float(np.abs(slope).max()) or 1.0  # keeps the squares in range
        inverse = positive_inverse(peak.information, peak.scales, 1e-2)
        self.se = unit * math.sqrt(slope / unit @ inverse @ (slope / unit))
        if self.se:
            towards = inverse @ (slope / self.se)
            self._first_inverse = inverse - np.outer(towards, towards) / (1 + _SLACK**2)  # with the spring's curvature

    def height(self, parameters: Any) -> float:
        try:
            with np.errstate(all="ignore"):
                return self.function(parameters)
        except ValueError:  # a trial step may be absurd, and is then refused
            return math.nan

    def _at(self, theta: Array) -> float:
        located = self.peak.objective.coordinates.locate(theta)
        return math.nan if located is None else self.height(located[0])

    def slope(self, theta: Array, height: float) -> Array:
        steps = 1e-6 * self.peak.scales
        return np.array([self._at(theta + move) - height for move in np.diag(steps)]) / steps

    def _root(self, point: _Point) -> float:
        return math.sqrt(2 * max(self.peak.top.value - point.inner.value, 0.0))  # a point above the fit is inside

    def _rest(self, aim: float, theta: Array, inverse: Array | None, tol: float) -> Path | None:
        spring = _Spring(self, aim, _SLACK * self.se)
        if (start := spring.at(theta)) is None:
            return None
        path = Path(spring, start, _STEPS)
        path.inverse = inverse
        quasi_newton(path, tol)
        return path

    def _reach(self, root: float, tol: float) -> _Point | None:
        """The point of the profile with this root, by Newton's method within a bracket. None if it levels off first."""
        side, root, slack = math.copysign(1, root), abs(root), _SLACK * self.se
        point, inner, outer, distance = self._last.get(side), 0.0, math.inf, 0.0
        inverse = self._first_inverse if point is None else self._inverse
        for _ in range(_PULLS):
            pull = root * self.se * (1 + _SLACK**2)  # where a quadratic profile would need the aim
            if point is not None:
                reached, gone, force = self._root(point), side * (point.height - self.estimate), side * point.force
                if abs(reached - root) < tol or outer - inner < 1e-6 * self.se:
                    break
                if reached < root and gone > _ENDLESS * self.se:
                    return None
                pull = side * (point.spring.aim - self.estimate)
                inner, outer = (pull, outer) if reached < root else (inner, pull)
                newton = math.inf
                if reached > _NEAR and force > 0:  # d root / d height = force / root
                    newton = gone + (root - reached) * reached / force + slack**2 * force * root / reached
                pull = min(newton, 3 * max(pull, self.se))
                pull = pull if inner < pull < outer else (inner + outer) / 2
            theta = self.peak.top.theta if point is None else point.theta
            path = self._rest(self.estimate + side * pull, theta, inverse, self.peak.tol)
            assert path is not None  # it starts where the last one ended
            point, inverse, distance = path.iterate, path.inverse, path.distance
            self._last[side], self._inverse = point, inverse
        else:
            distance = math.inf
        self.is_finished &= distance < _UNFINISHED
        return point

    def end(self, root: float) -> float:
        """The function's value where the profile has this root."""
        if not self.se or abs(root) < _NEAR:
            return self.estimate + root * self.se
        tol, side = max(_THERE, 2 * self.peak.tol), math.copysign(1, root)
        if point := self._reach(root, tol):
            coordinates = self.peak.objective.coordinates
            starts = [
                coordinates.theta_of(parameters) for parameters in self.peak.search.restarts(point.inner.parameters)
            ]
            paths = filter(None, (self._rest(point.spring.aim, theta, None, _NEAR) for theta in starts))
            best = max(paths, key=lambda path: path.value, default=None)
            if best and best.value > point.value + tol:
                self._last[side], self._inverse = best.iterate, best.inverse
                point = self._reach(root, tol)
        if point is None:
            return side * math.inf
        reached = self._root(point)
        short = abs(root) - reached
        return point.height + (short * (reached + short / 2) / point.force if abs(short) < tol and point.force else 0.0)

    def corrected(self, z: float) -> float:
        """The root r at which ``r* = r + log(u / r) / r`` (Barndorff-Nielsen 1986) is z; NaN if there is no u."""
        root = z
        for _ in range(4):
            if not self.se or not (point := self._reach(math.copysign(max(abs(root), _LEAST_ROOT), root), _NEAR)):
                break
            shift, before = self._shift(point), root
            if not abs(shift) < _MOST_SHIFT:
                return math.nan
            root = z - shift
            if abs(root - before) < 2 * _NEAR:
                break
        return root

    def _shift(self, point: _Point) -> float:
        """``r* - r``, with Skovgaard's (1996) u, whose covariances are sums over the units (Severini 1999)."""
        peak, objective, counts = self.peak, self.peak.objective, self.peak.objective.likelihood.counts
        (loglikes, scores), root = peak.units, math.copysign(self._root(point), point.height - self.estimate)
        across = point.slope / np.abs(point.slope).max()
        along = null_space(across[None])
        q = scores.T @ (objective.likelihood.loglikes(point.inner.parameters)[0] - loglikes)
        s = scores.T * counts @ objective.unit_scores(point.inner)
        held = along.T @ objective.information(point.inner) @ along - point.force * self._curvature(point, along)
        # u = |[q, S along]| |J|^(1/2) / (|I| |held|^(1/2)), signed as the frame [across, along] is
        matrices = np.column_stack([q, s @ along]), peak.information, scores.T * counts @ scores, held
        if not root or not all(np.isfinite(matrix).all() for matrix in matrices):
            return math.nan
        signs, logs = np.transpose([np.linalg.slogdet(matrix) for matrix in matrices])
        if signs[0] * np.linalg.det(np.column_stack([across, along])) * root <= 0 or (signs[1:] <= 0).any():
            return math.nan
        return float(logs @ [1, 0.5, -1, -0.5] - math.log(abs(root))) / root

    def _curvature(self, point: _Point, along: Array) -> Array:
        """The function's second derivatives in these directions."""
        step, size = 1e-3, along.shape[1]
        second = np.empty((size, size))
        for i, j in combinations_with_replacement(range(size), 2):  # first along each sum of two directions
            move = step * (along[:, i] + along[:, j])
            second[i, j] = second[j, i] = self._at(point.theta + move) + self._at(point.theta - move) - 2 * point.height
        alone = second.diagonal() / 4
        return np.asarray((second - alone - alone[:, None]) / (2 * step**2))
