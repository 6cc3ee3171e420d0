"""Quasi-Newton and Newton steps that never go downhill, and stop on the score.

Progress is measured by ``sqrt(score' information^-1 score)``: the distance to the maximum in standard
errors, which is the same in any units. scipy's optimisers neither stop on it nor allow for the error of
the integrals in a line search.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.jit import Array
from .path import Function, Iterate, Path

FLAT = 1e-3  # information below which a direction is not identified: a standard error of 30 scales
_LONGEST = 1.5  # step, in the function's scales
_STALE = 1e-3  # standard errors that a point may move before its information is computed again
_NEWTON_ROUNDS = 5


def _positive_inverse(matrix: Array, scales: Array, floor: float) -> Array:
    """The inverse with each curvature replaced by its size, or `floor`, so that every step points uphill."""
    values, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
    vectors *= scales[:, None]
    return vectors / np.maximum(np.abs(values), floor) @ vectors.T


def _line_search(objective: Function[Any], start: Iterate, direction: Array) -> Iterate | None:
    """A higher point along `direction` that meets the weak Wolfe conditions if any nearby does."""
    slope = start.score @ direction
    reach = np.maximum(objective.scales(start.theta), np.abs(start.theta) / 10)  # far out, stride longer
    longest = _LONGEST / np.abs(direction / reach).max()
    low, high, t, best = 0.0, math.inf, min(1.0, longest), None
    for _ in range(25):
        iterate = objective.at(start.theta + t * direction)
        gain = iterate.value - start.value if iterate else -math.inf
        # Where values cannot be told apart, the slope shows whether the step overshot.
        if iterate and (
            gain >= 1e-4 * t * slope or (gain >= -start.noise and iterate.score @ direction >= -0.8 * slope)
        ):
            if t >= longest or iterate.score @ direction <= 0.9 * slope or (best and high < math.inf):
                return iterate
            low, best = t, iterate
            t = min(4 * t, longest, (t + high) / 2)
        elif best:
            return best
        else:
            high = t
            t *= min(0.5, max(0.1, slope * t / (2 * (slope * t - gain))))
            if low == 0 and t * slope < 1e-3 * start.noise:
                break
    return best


def quasi_newton(path: Path, tol: float, stop: Callable[[Path], bool] | None = None) -> None:
    """BFGS along `path`, from the outer product of the rows' scores."""
    objective, fresh, idle = path.objective, False, 0
    while True:
        start = path.iterate
        if stop and stop(path):
            return
        if path.inverse is None:
            scales = objective.scales(start.theta)
            path.inverse, fresh = _positive_inverse(objective.rough_information(start), scales, 1e-2), True
        direction = path.inverse @ start.score
        slope = start.score @ direction
        path.distance = math.sqrt(slope) if slope >= 0 else math.inf
        if path.distance <= tol or path.budget == 0 or idle > 3:
            return
        iterate = _line_search(objective, start, direction) if slope > 0 else None
        if iterate is None:
            if fresh:
                return
            path.inverse = None
            continue
        path.advance(iterate)
        fresh, idle = False, 0 if iterate.value - start.value > start.noise else idle + 1
        step, change = iterate.theta - start.theta, start.score - iterate.score
        curvature = step @ change
        if curvature > 0:
            image = path.inverse @ change / curvature
            half = step[:, None] * (step * ((1 + change @ image) / (2 * curvature)) - image)
            path.inverse = path.inverse + half + half.T


def newton(path: Path, tol: float) -> Array:
    """Newton steps along `path`; returns the information at its end and leaves the distance in `path`."""
    objective, rounds = path.objective, _NEWTON_ROUNDS
    while True:
        information, moved, rounds = objective.information(path.iterate), 0.0, rounds - 1
        if not np.isfinite(information).all():
            path.distance = math.inf
            return information
        inverse = _positive_inverse(information, objective.scales(path.iterate.theta), FLAT)
        for _ in range(5):
            direction = inverse @ path.iterate.score
            path.distance = math.sqrt(abs(path.iterate.score @ direction))
            if path.distance <= tol or path.budget == 0 or rounds == 0:
                return information
            iterate = _line_search(objective, path.iterate, direction)
            if iterate is None:
                return information
            change = iterate.theta - path.iterate.theta
            moved += math.sqrt(abs(change @ information @ change))
            path.advance(iterate)
            if moved > _STALE:
                break
        path.inverse = inverse
        quasi_newton(path, tol)
