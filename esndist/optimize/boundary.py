"""The boundary profile: the profile log-likelihood as a parameter goes to infinity.

A local search stops at the first maximum, and the boundary may be higher across a dip. So the parameter's length is
held at growing values while the rest are fitted, until it reaches its bound or the likelihood is too low to recover.
Its coordinates are the part u of the optimiser's vector `theta`, so a fixed length is a sphere ``|u| = radius``.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .ascent import quasi_newton
from .path import Function, Path, Renewal
from .transforms import stretch, unstretch

_GROWTH = 5.0  # the factor by which the length grows from one stage to the next
_TOL, _STEPS = 0.05, 300  # a stage ends within this many standard errors of its maximum, or after this many steps
_FLAT_SLOPE = 0.02  # the slope of the log-likelihood in log(length) up to which the profile counts as flat
_RECOVERY = 3.0  # how far a log-likelihood that falls with the length may yet rise


class DivergingParameter(NamedTuple):
    """A parameter ``stretch(|u|, limit) u / |u|`` with ``u = theta[where]``. Its length is at most `limit`."""

    where: slice
    limit: float

    def length(self, theta: Array) -> float:
        return abs(stretch(float(np.linalg.norm(theta[self.where])), self.limit)[0])


@dataclass
class _Projected:  # an `Iterate` of `_OnSphere`
    inner: Any  # the iterate of the unconstrained function, at `theta` projected onto the sphere
    theta: Array
    value: float
    noise: float
    score: Array  # tangent to the sphere
    outward: float  # the derivative in |u|


class _OnSphere:
    """The `Function` `whole` with |u| fixed. Its information along u is set to 1, to keep that matrix invertible."""

    def __init__(self, whole: Function, where: slice, radius: float) -> None:
        self.whole, self.where, self.radius = whole, where, radius

    def at(self, theta: Array) -> _Projected | None:
        moved, size = theta.copy(), np.linalg.norm(theta[self.where])
        moved[self.where] *= self.radius / size
        return self.projected(inner, theta, size) if (inner := self.whole.at(moved)) else None

    def projected(self, inner: Any, theta: Array, size: Any) -> _Projected:  # `size` is |u| in `theta`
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

    def renewed(self, iterate: _Projected) -> Renewal | None:
        if (renewal := self.whole.renewed(iterate.inner)) is None:
            return None
        projected = self.projected(renewal.iterate, renewal.iterate.theta, self.radius)
        return Renewal(_OnSphere(renewal.objective, self.where, self.radius), projected, renewal.same_coordinates)


def maximise_on_sphere(path: Path, parameter: DivergingParameter, tol: float, steps: int) -> None:
    """Extend `path` by at most `steps` steps of BFGS, with the parameter's length fixed at its present value."""
    last = len(path.history) + steps
    radius = float(np.linalg.norm(path.iterate.theta[parameter.where]))
    held = _OnSphere(path.objective, parameter.where, radius)
    path.switch(Renewal(held, held.projected(path.iterate, path.iterate.theta, radius), True))
    try:
        quasi_newton(path, tol, lambda path: len(path.history) >= last)
    finally:
        path.switch(Renewal(path.objective.whole, path.iterate.inner, True))


class BoundaryProfile(NamedTuple):
    boundary: Path | None  # a path that starts at the bound; None if the log-likelihood there is below the floor
    inward: list[Path]  # paths that start where the profile turned downwards, so that a maximum lies just inside


def boundary_profile(
    objective: Function, theta: Array, parameter: DivergingParameter, first: float, floor: float
) -> BoundaryProfile:
    """Profile from `theta`, at the length `first` and ever larger ones, while the value might yet exceed `floor`."""

    def out_of_reach(path: Path) -> bool:
        # Generously, what is left to gain: d standard errors from a maximum, d^2 / 2; in a search that converges
        # linearly, a multiple of its last gains; and if the profile is c - k / length, its slope in log(length).
        history = path.history
        left = 2 * path.distance**2 + 3 * (history[-1] - history[-3:][0]) + 2 * max(path.iterate.outward, 0.0)
        return len(history) > 2 and path.value + left + _RECOVERY < floor

    length, inward, was_rising = first, list[Path](), True
    while True:
        length = parameter.limit if length > parameter.limit / 2 else length  # a short last stage is skipped
        held = _OnSphere(objective, parameter.where, unstretch(length, parameter.limit))
        theta = theta.copy()
        theta[parameter.where] *= held.radius / np.linalg.norm(theta[parameter.where])
        if (start := held.at(theta)) is None:
            return BoundaryProfile(None, inward)
        path = Path(held, start, _STEPS)
        quasi_newton(path, _TOL, out_of_reach)
        objective, end = path.objective.whole, path.iterate.inner
        if length == parameter.limit:
            return BoundaryProfile(Path(objective, end, _STEPS) if end.value > floor else None, inward)
        if out_of_reach(path):
            return BoundaryProfile(None, inward)
        if was_rising and path.iterate.outward < -_FLAT_SLOPE:
            inward.append(Path(objective, end, _STEPS))
        theta, length, was_rising = end.theta, _GROWTH * length, path.iterate.outward >= -_FLAT_SLOPE
