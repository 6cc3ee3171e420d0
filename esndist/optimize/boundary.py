"""The look at the boundary: how high a likelihood gets as a parameter goes to infinity.

A climb stops at the first maximum, and the boundary may be higher across a dip. So the parameter's length is held at
growing values while the rest are fitted, until it reaches its limit or the likelihood is out of reach.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import Array
from .ascent import quasi_newton
from .path import Function, Path, Renewal
from .transforms import stretch, unstretch

_GROWTH = 5.0  # of the length, from one stage to the next
_TOL = 0.05  # standard errors
_STEPS = 300  # of a stage
_LEVEL = 0.02  # a slope in log(length) that may be that of a plateau
_RECOVERY = 3.0  # how far a likelihood that falls outward may yet rise


class DivergingParameter(NamedTuple):
    """Coordinates u of a parameter that is ``stretch(|u|, limit) u / |u|``."""

    where: slice
    limit: float

    def length(self, theta: Array) -> float:
        return abs(stretch(float(np.linalg.norm(theta[self.where])), self.limit)[0])


@dataclass
class _Projected:
    inner: Any
    theta: Array
    value: float
    noise: float
    score: Array
    outward: float  # the slope along u


class _OnSphere:
    """A `Function` with |u| held. Its information is the whole function's, with a unit curvature along u."""

    def __init__(self, whole: Function[Any], where: slice, radius: float) -> None:
        self.whole, self.where, self.radius = whole, where, radius

    def at(self, theta: Array) -> _Projected | None:
        moved, size = theta.copy(), np.linalg.norm(theta[self.where])
        moved[self.where] *= self.radius / size
        return self.projected(self.whole.at(moved), theta, size)

    def projected(self, inner: Any, theta: Array, size: Any) -> _Projected | None:
        if inner is None:
            return None
        score, direction = inner.score.copy(), theta[self.where] / size
        outward = float(score[self.where] @ direction)
        score[self.where] = (score[self.where] - outward * direction) * (self.radius / size)
        return _Projected(inner, theta, inner.value, inner.noise, score, outward)

    def scales(self, theta: Array) -> Array:
        return self.whole.scales(theta)

    def rough_information(self, iterate: _Projected) -> Array:
        along = np.zeros(len(iterate.theta))
        along[self.where] = iterate.inner.theta[self.where] / self.radius
        across = np.eye(len(along)) - np.outer(along, along)
        return np.asarray(across @ self.whole.rough_information(iterate.inner) @ across + np.outer(along, along))

    def renewed(self, iterate: _Projected) -> Renewal[Any] | None:
        if (renewal := self.whole.renewed(iterate.inner)) is None:
            return None
        projected = self.projected(renewal.iterate, renewal.iterate.theta, self.radius)
        return Renewal(_OnSphere(renewal.objective, self.where, self.radius), projected, renewal.same_coordinates)


def maximise_on_sphere(path: Path, edge: DivergingParameter, tol: float, steps: int) -> None:
    """Go on along `path` for up to this many steps, with the length held where it is."""
    last = len(path.history) + steps
    radius = float(np.linalg.norm(path.iterate.theta[edge.where]))
    held = _OnSphere(path.objective, edge.where, radius)
    path.switch(Renewal(held, held.projected(path.iterate, path.iterate.theta, radius), True))
    try:
        quasi_newton(path, tol, lambda path: len(path.history) >= last)
    finally:
        path.switch(Renewal(path.objective.whole, path.iterate.inner, True))


class BoundaryProfile(NamedTuple):
    boundary: Path | None  # a path that starts there; None if the likelihood does not reach the floor
    inward: list[Path]  # paths that start where it was within reach and fell outward, so that a maximum lies inside


def boundary_profile(
    objective: Function[Any], theta: Array, edge: DivergingParameter, first: float, floor: float
) -> BoundaryProfile:
    """From `theta`, with the length held at `first` and then at ever larger values."""

    def out_of_reach(path: Path) -> bool:
        # Generously, what is left to gain: d standard errors from a maximum, d^2 / 2; in a climb that converges
        # linearly, a multiple of its last gains; and on c - k / length, the slope in log(length).
        history = path.history
        left = 2 * path.distance**2 + 3 * (history[-1] - history[-3:][0]) + 2 * max(path.iterate.outward, 0.0)
        return len(history) > 2 and path.value + left + _RECOVERY < floor

    length, inward, rose = first, list[Path](), True
    while True:
        length = edge.limit if length > edge.limit / 2 else length
        held = _OnSphere(objective, edge.where, unstretch(length, edge.limit))
        theta = theta.copy()
        theta[edge.where] *= held.radius / np.linalg.norm(theta[edge.where])
        if (start := held.at(theta)) is None:
            return BoundaryProfile(None, inward)
        path = Path(held, start, _STEPS)
        quasi_newton(path, _TOL, out_of_reach)
        objective, end = path.objective.whole, path.iterate.inner
        if length == edge.limit:
            return BoundaryProfile(Path(objective, end, _STEPS) if end.value > floor else None, inward)
        if out_of_reach(path):
            return BoundaryProfile(None, inward)
        inward += [Path(objective, end, _STEPS)] if rose and path.iterate.outward < -_LEVEL else []
        theta, length, rose = end.theta, _GROWTH * length, path.iterate.outward >= -_LEVEL
