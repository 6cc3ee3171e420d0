"""The profile likelihood of any function ``psi = g(theta)`` of any model's parameters, by a quadratic penalty.

It gives a prediction's confidence limits. `theta` is the optimiser's vector, and l the log-likelihood. Holding g at a
value would need a parameter to solve for. Instead ``l(theta) - (target - g)^2 / (2 width^2)`` is maximised, as in the
augmented Lagrangian method. Whatever the target, the maximum is a point of the profile l_p, and its Lagrange multiplier
``mu = (target - psi) / width^2`` is ``-dl_p/dpsi``. The target is moved until the signed root of the deviance,
``r = sign(psi - estimate) sqrt(2 (l_max - l_p))``, has the value that is wanted. r* is r corrected for a small sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ...optimize.ascent import positive_inverse, quasi_newton
from ...optimize.path import Path
from ...runtime.arrays import Array
from ..likelihood.objective import Evaluation, Objective

_WIDTH = 0.25  # the width of the penalty, in standard errors of psi
_ROUGH_TOL, _FINE_TOL = 0.05, 2e-3  # errors in r: small enough to compute r*, and to extrapolate to a confidence limit
_LEAST_R = 0.3  # the |r| below which r* - r is a ratio of two rounding errors
_MOST_CORRECTION = 1.5  # the |r* - r| beyond which the expansion has failed
_UNBOUNDED = 1e3  # standard errors from the estimate, beyond which a confidence limit is infinite
_UNFINISHED = 0.3  # standard errors from its maximum, beyond which a local search has not converged
_MOST_TARGETS, _MOST_STEPS = 40, 300  # targets for one confidence limit, and quasi-Newton steps for one target


class FittedMaximum:
    """The maximum of a fit's likelihood and the information there, which the profiles of all functions share."""

    def __init__(self, results: Any) -> None:
        self.search = search = results._search()
        parameters = results.model._standard_parameters(results.params)
        level = min(search.problem.likelihood.levels - 1, 2)  # the accuracy of any quasi-Monte Carlo integrals
        self.objective = Objective.near(search.problem.likelihood, parameters, level, bool(search.options.penalty))
        best = self.objective.at(self.objective.theta0)
        if best and search.problem.likelihood.is_approximate:  # restore the tilt that made this its maximum
            self.objective = replace(self.objective, tilt=-best.score)
            best = self.objective.at(best.theta)
        assert best is not None  # a fit ended there
        self.best, self.scales = best, self.objective.scales(best.theta)
        self.tol = 1e-3 if search.is_exact else 1e-2  # in standard errors; looser for quasi-Monte Carlo
        information = None if search.is_at_infinity(parameters) else self.objective.information(best)
        if information is None or not np.isfinite(information).all():
            information = self.objective.rough_information(best)
        self.information = information

    @cached_property
    def unit_terms(self) -> tuple[Array, Array]:
        """The log-likelihood of each unit (a row or a group) times its count, and the score of each unit."""
        return self.objective.likelihood.loglikes(self.best.parameters)[0], self.objective.unit_scores(self.best)


@dataclass
class _Point:
    """The penalised log-likelihood at one value of theta."""

    penalised: "_Penalised"
    unpenalised: Evaluation
    psi: float

    def __post_init__(self) -> None:
        self.theta, self.noise = self.unpenalised.theta, self.unpenalised.noise
        gap = self.penalised.target - self.psi
        self.multiplier = gap / self.penalised.width**2
        self.value = self.unpenalised.value - self.multiplier * gap / 2

    @cached_property
    def gradient(self) -> Array:
        return self.penalised.profile.gradient(self.theta, self.psi)

    @cached_property
    def score(self) -> Array:
        return self.unpenalised.score + self.multiplier * self.gradient


@dataclass
class _Penalised:
    """The log-likelihood less the quadratic penalty, with the methods that `quasi_newton` needs."""

    profile: "LevelSet"
    target: float
    width: float

    def at(self, theta: Array) -> _Point | None:
        evaluation = self.profile.objective.at(theta)
        psi = math.nan if evaluation is None else self.profile.psi(evaluation.parameters)
        return _Point(self, evaluation, psi) if evaluation and abs(psi - self.target) < 1e100 * self.width else None

    def scales(self, theta: Array) -> Array:
        return self.profile.objective.scales(theta)

    def rough_information(self, point: _Point) -> Array:
        rough = self.profile.objective.rough_information(point.unpenalised)
        return np.asarray(rough + np.outer(point.gradient / self.width, point.gradient / self.width))

    def renewed(self, point: _Point) -> None:  # the optimiser never has to change this objective
        return None


class LevelSet:
    """The profile likelihood of ``psi = function(parameters)``, solved for the psi at which r has a given value."""

    def __init__(self, maximum: FittedMaximum, function: Callable[[Any], float]) -> None:
        self.maximum, self.objective, self.function = maximum, maximum.objective, function
        self.estimate = function(maximum.best.parameters)
        self.is_finished = True  # whether every search so far converged
        self._last: dict[float, _Point] = {}  # the latest point on each side of the estimate
        self._inverse: Array | None = None  # the inverse Hessian with which the latest local search ended
        g = self.gradient(maximum.best.theta, self.estimate) if math.isfinite(self.estimate) else 0 * maximum.scales
        size = float(np.abs(g).max()) or 1.0  # keeps the squares in range
        inverse = positive_inverse(maximum.information, maximum.scales, 1e-2)
        self.se = size * math.sqrt(g / size @ inverse @ (g / size))  # the delta method: se^2 = g' J^-1 g
        if self.se:  # (J + g g' / width^2)^-1, by the Sherman-Morrison formula
            direction = inverse @ (g / self.se)
            self._first_inverse = inverse - np.outer(direction, direction) / (1 + _WIDTH**2)

    def psi(self, parameters: Any) -> float:
        try:
            with np.errstate(all="ignore"):
                return self.function(parameters)
        except ValueError:  # a trial step may be absurd, and is then refused
            return math.nan

    def _psi_at(self, theta: Array) -> float:
        located = self.objective.coordinates.locate(theta)
        return math.nan if located is None else self.psi(located[0])

    def gradient(self, theta: Array, psi: float) -> Array:
        steps = 1e-6 * self.maximum.scales
        return np.array([self._psi_at(theta + move) - psi for move in np.diag(steps)]) / steps

    def _abs_r(self, point: _Point) -> float:
        return math.sqrt(2 * max(self.maximum.best.value - point.unpenalised.value, 0.0))  # 0 if it beats the fit

    def _maximise(self, target: float, theta: Array, inverse: Array | None, tol: float) -> Path | None:
        penalised = _Penalised(self, target, _WIDTH * self.se)
        if (start := penalised.at(theta)) is None:
            return None
        path = Path(penalised, start, _MOST_STEPS)
        path.inverse = inverse
        quasi_newton(path, tol)
        return path

    def _solve(self, r: float, tol: float) -> _Point | None:
        """The point of the profile with signed root r, by a bracketed Newton's method. None if it levels off first."""
        side, wanted, width = math.copysign(1, r), abs(r), _WIDTH * self.se
        low, high = 0.0, math.inf  # a bracket of `offset`, which is the target's distance from the estimate
        point, distance = self._last.get(side), 0.0
        inverse = self._first_inverse if point is None else self._inverse
        for _ in range(_MOST_TARGETS):
            offset = wanted * self.se * (1 + _WIDTH**2)  # exact for a quadratic profile
            if point is not None:
                reached, moved, mu = self._abs_r(point), side * (point.psi - self.estimate), side * point.multiplier
                if abs(reached - wanted) < tol or high - low < 1e-6 * self.se:
                    break
                if reached < wanted and moved > _UNBOUNDED * self.se:
                    return None
                offset = side * (point.penalised.target - self.estimate)
                low, high = (offset, high) if reached < wanted else (low, offset)
                newton = math.inf
                if reached > _ROUGH_TOL and mu > 0:  # dr/dpsi = mu / r, and target = psi + width^2 mu
                    newton = moved + (wanted - reached) * reached / mu + width**2 * mu * wanted / reached
                offset = min(newton, 3 * max(offset, self.se))  # at most triple it, since the profile may be flat
                offset = offset if low < offset < high else (low + high) / 2
            theta = (point or self.maximum.best).theta
            path = self._maximise(self.estimate + side * offset, theta, inverse, self.maximum.tol)
            assert path is not None  # it starts where the last one ended
            point, inverse, distance = path.iterate, path.inverse, path.distance
            self._last[side], self._inverse = point, inverse
        else:
            distance = math.inf
        self.is_finished &= distance < _UNFINISHED
        return point

    def confidence_limit(self, r: float) -> float:
        """The value of psi at which the signed root is r; infinite if the profile levels off first."""
        if not self.se or abs(r) < _ROUGH_TOL:
            return self.estimate + r * self.se
        tol, side = max(_FINE_TOL, 2 * self.maximum.tol), math.copysign(1, r)
        if point := self._solve(r, tol):  # another start may lead to a higher local maximum for the same target
            restarts = self.maximum.search.restarts(point.unpenalised.parameters)
            starts = map(self.objective.coordinates.theta_of, restarts)
            paths = filter(None, (self._maximise(point.penalised.target, theta, None, _ROUGH_TOL) for theta in starts))
            best = max(paths, key=lambda path: path.value, default=None)
            if best and best.value > point.value + tol:
                self._last[side], self._inverse = best.iterate, best.inverse
                point = self._solve(r, tol)
        if point is None:
            return side * math.inf
        reached, mu = self._abs_r(point), point.multiplier
        short = abs(r) - reached  # extrapolate over it: dpsi = d(r^2) / (2 mu)
        return point.psi + (short * (reached + short / 2) / mu if abs(short) < tol and mu else 0.0)

    def critical_r(self, z: float) -> float:
        """The signed root r at which ``r* = r + log(u / r) / r`` (Barndorff-Nielsen 1986) is z; NaN if u fails."""
        r = z
        for _ in range(4):  # iterate r = z - (r* - r), whose correction changes slowly with r
            if not self.se or not (point := self._solve(math.copysign(max(abs(r), _LEAST_R), r), _ROUGH_TOL)):
                break
            if not abs(correction := self._correction(point)) < _MOST_CORRECTION:
                return math.nan
            previous, r = r, z - correction
            if abs(r - previous) < 2 * _ROUGH_TOL:
                break
        return r

    def _correction(self, point: _Point) -> float:
        """``r* - r``, with Skovgaard's (1996) u, whose covariances are sums over the units (Severini 1999)."""
        objective, likelihood, constrained = self.objective, self.objective.likelihood, point.unpenalised
        loglikes, scores = self.maximum.unit_terms
        r = math.copysign(self._abs_r(point), point.psi - self.estimate)
        normal = point.gradient / np.abs(point.gradient).max()
        tangent = null_space(normal[None])  # the nuisance directions, in which psi is constant
        q = scores.T @ (likelihood.loglikes(constrained.parameters)[0] - loglikes)  # cov(score, l - l_max)
        s = scores.T * likelihood.counts @ objective.unit_scores(constrained)  # S = cov(score, score at point)
        nuisance = tangent.T @ objective.information(constrained) @ tangent
        nuisance -= point.multiplier * self._psi_hessian(point, tangent)  # minus the Hessian of the Lagrangian
        # u = |[q, S tangent]| |J|^(1/2) / (|I| |nuisance|^(1/2)), signed as the frame [normal, tangent] is. J is the
        # observed information at the estimate, and I the sum of the outer products of the scores there.
        expected = scores.T * likelihood.counts @ scores
        matrices = np.column_stack([q, s @ tangent]), self.maximum.information, expected, nuisance
        if not r or not all(np.isfinite(matrix).all() for matrix in matrices):
            return math.nan
        signs, logs = np.transpose([np.linalg.slogdet(matrix) for matrix in matrices])
        if signs[0] * np.linalg.det(np.column_stack([normal, tangent])) * r <= 0 or (signs[1:] <= 0).any():
            return math.nan
        return float(logs @ [1, 0.5, -1, -0.5] - math.log(abs(r))) / r

    def _psi_hessian(self, point: _Point, basis: Array) -> Array:
        """The Hessian H of psi in these directions, by differences and ``2 a'Hb = (a + b)'H(a + b) - a'Ha - b'Hb``."""
        step, theta, size = 1e-3, point.theta, basis.shape[1]
        second = np.empty((size, size))
        for i, j in combinations_with_replacement(range(size), 2):
            move = step * (basis[:, i] + basis[:, j])
            second[i, j] = second[j, i] = self._psi_at(theta + move) + self._psi_at(theta - move) - 2 * point.psi
        alone = second.diagonal() / 4  # a'Ha, since the diagonal was taken along 2 a
        return np.asarray((second - alone - alone[:, None]) / (2 * step**2))
