"""Quasi-Newton and Newton steps that never go downhill, and stop on the score.

Progress is measured by ``sqrt(score' information^-1 score)``: the distance to the maximum in standard
errors, which is the same in any units. scipy's optimisers neither stop on it nor allow for the error of
the integrals in a line search. path.py defines `Function`, the log-likelihood of the vector `theta`, and `Path`.
"""

import math
from collections.abc import Callable

import numpy as np

from ..runtime.arrays import Array
from .path import Function, Iterate, Path

FLAT = 1e-3  # the information below which a direction is not identified: a standard error of 30 `Function.scales`
_LONGEST = 1.5  # the longest step, in units of `Function.scales`
_NEWTON_STEPS, _ROUNDS = 3, 4  # the Newton steps before BFGS takes over; the most rounds of `polish`


def positive_inverse(matrix: Array, scales: Array, floor: float) -> Array:
    """The inverse once each eigenvalue, in units of `scales`, is ``max(|value|, floor)``, so that steps go uphill."""
    if np.count_nonzero(matrix) == len(matrix) and (matrix.diagonal() * scales**2 > floor).all():  # it is diagonal
        return np.diag(1 / matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
    vectors *= scales[:, None]
    return vectors / np.maximum(np.abs(values), floor) @ vectors.T


def rough_inverse(path: Path) -> Array:
    objective, iterate = path.objective, path.iterate
    return positive_inverse(objective.rough_information(iterate), objective.scales(iterate.theta), 1e-2)


def _line_search(objective: Function, start: Iterate, direction: Array) -> Iterate | None:
    """A higher point ``theta + t direction``, or None. It meets the weak Wolfe conditions if any nearby does."""
    slope = start.score @ direction
    reach = np.maximum(objective.scales(start.theta), np.abs(start.theta) / 10)  # large coordinates take longer steps
    longest = _LONGEST / np.abs(direction / reach).max()
    t, high, best = min(1.0, longest), math.inf, None  # `high` is the least t that was found too long
    for _ in range(25):
        iterate = objective.at(start.theta + t * direction)
        gain = iterate.value - start.value if iterate else -math.inf
        armijo = gain >= 1e-4 * t * slope  # the first Wolfe condition: a sufficient increase
        # Where values cannot be told apart, the slope shows whether the step overshot.
        if iterate and (armijo or (gain >= -start.noise and iterate.score @ direction >= -0.8 * slope)):
            if t >= longest or iterate.score @ direction <= 0.9 * slope or (best and high < math.inf):
                return iterate
            best = iterate
            t = min(4 * t, longest, (t + high) / 2)
        elif best:
            return best
        else:
            high = t
            t *= min(0.5, max(0.1, float(slope * t / (2 * (slope * t - gain)))))  # to the interpolating parabola's top
            if t * slope < 1e-3 * start.noise:  # no shorter step could show a gain
                break
    return best


def quasi_newton(path: Path, tol: float, stop: Callable[[Path], bool] | None = None) -> None:
    """Extend `path` by BFGS, from the function's rough information, to within `tol` standard errors of a maximum."""
    just_reset, stalled = False, 0  # `stalled` counts the successive steps whose gain is lost in the noise
    while True:
        path.renew()
        objective, start = path.objective, path.iterate
        if path.inverse is None:
            path.inverse, just_reset = rough_inverse(path), True
        direction = path.inverse @ start.score
        slope = start.score @ direction
        path.distance = math.sqrt(slope) if slope >= 0 else math.inf
        if path.distance <= tol or path.budget == 0 or stalled > 3 or (stop and stop(path)):
            return
        iterate = _line_search(objective, start, direction) if slope > 0 else None
        if iterate is None:
            if just_reset:  # otherwise the BFGS estimate may be at fault, so try again from the rough information
                return
            path.inverse = None
            continue
        path.advance(iterate, "bfgs")
        just_reset = False
        stalled = 0 if iterate.value - start.value > start.noise else stalled + 1
        step, change = iterate.theta - start.theta, start.score - iterate.score
        curvature = step @ change
        if curvature > 0:  # otherwise the update would not stay positive definite
            # H + (1 + y'Hy / s'y) ss' / s'y - (Hy s' + s y'H) / s'y, for H = inverse, s = step and y = change.
            image = path.inverse @ change / curvature
            half = step[:, None] * (step * ((1 + change @ image) / (2 * curvature)) - image)
            path.inverse = path.inverse + half + half.T


def newton(path: Path, tol: float) -> None:
    """Take a few Newton steps with the information that `path` holds, and then BFGS if they were not enough."""
    assert path.inverse is not None
    for _ in range(_NEWTON_STEPS):
        direction = path.inverse @ path.iterate.score
        path.distance = math.sqrt(abs(path.iterate.score @ direction))
        if path.distance <= tol or path.budget == 0:
            return
        if (iterate := _line_search(path.objective, path.iterate, direction)) is None:
            return
        path.advance(iterate, "newton")
    quasi_newton(path, tol)


def polish(path: Path, tol: float, maximise: Callable[[Path, float], None], stale: float) -> Array:
    """End a search: `maximise` until the observed information puts the maximum within `tol`, and return that matrix.

    It is computed again after a move of more than `stale` standard errors. The function must also have
    ``information(iterate)``, which is minus its Hessian.
    """
    for rounds_left in range(_ROUNDS, -1, -1):
        objective, start = path.objective, path.iterate
        information = objective.information(start)
        if not np.isfinite(information).all():
            path.distance = math.inf
            break
        path.inverse = inverse = positive_inverse(information, objective.scales(start.theta), FLAT)
        if rounds_left:  # the last round only measures the distance
            maximise(path, tol)
        if path.inverse is not None and (path.objective is objective or not rounds_left):  # `information` still applies
            score, change = path.iterate.score, path.iterate.theta - start.theta
            path.distance = math.sqrt(abs(score @ inverse @ score))
            if abs(change @ information @ change) <= stale**2:
                break
    return information
