"""What the search and the inference need of a model. They use nothing else, so a new model supplies only this.

A model's law is a named tuple of its parameters, in whatever form suits it, with a `slant` as long as `lam`, with
``tt = tau / sqrt(1 + lam'lam)``, and with `nu` if that may be finite. A gradient has the same fields.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from ...distributions.shape import NU_LIMIT, Shape
from ...optimize.boundary import Edge
from ...optimize.transforms import reciprocal, unreciprocal
from ...runtime.jit import Array, Ints

LEAST_NU = 0.05  # that a search may try
PullBack = Callable[[Any], Array]  # from derivatives in a law's fields to those in coordinates, on the last axis


class Coordinates(Protocol):
    """The free parameters as a vector: the coefficients first, `lam` and `tau` near the end, and `nu` last."""

    base: Array  # the coefficients move by ``base @`` their coordinates, arranged with a row for each response

    def locate(self, theta: Array) -> tuple[Any, PullBack] | None:
        """The law at `theta` and the chain rule there, or None outside the parameter space."""

    def theta_of(self, law: Any) -> Array:
        """The inverse of `locate`."""

    def scales(self, theta: Array) -> Array:
        """For each coordinate, a change that is large but not absurd."""

    def unit_information(self) -> Array | None:
        """Roughly what one uncensored unit tells of each coordinate, if they are nearly orthogonal."""

    def at_singularity(self, theta: Array) -> list[int]:
        """The coordinates that have made a covariance as close to singular as they can."""

    def is_stale(self, theta: Array) -> bool:
        """Whether `theta` is so far from the law that these coordinates were made for that new ones are better."""


class GlobalCoordinates:
    """What `Coordinates` answer if they were made for no law in particular."""

    def unit_information(self) -> None:
        return None

    def at_singularity(self, theta: Array) -> list[int]:
        return []

    def is_stale(self, theta: Array) -> bool:
        return False

    def with_last(self, law: Any, last: Array) -> Any:
        return law

    def to_hold(self, index: int, value: float, near: Any) -> tuple[Any, float]:
        return self, value


class Reported(Coordinates, Protocol):
    """Coordinates that are `params`, but for an affine change of units."""

    n_coef: int
    n_last: int  # the parameters that follow `lam` and `tau`, here and in the coordinates of a climb

    @property
    def units(self) -> tuple[Array, Array, Array]:
        """`offset`, `matrix` and its inverse, with ``params = offset + matrix @ theta``."""

    def with_last(self, law: Any, last: Array) -> Any:
        """The law with these last coordinates that is most like `law` for a typical unit. Unused if there are none."""

    def range_of(self, index: int) -> tuple[float, float]:
        """The values that ``params[index]`` can take."""

    def to_hold(self, index: int, value: float, near: Any) -> tuple["Reported", float]:
        """Coordinates to climb in near a law with ``params[index]`` held at `value`, and that value in them."""


class Expectation(Protocol):
    """One E-step. A unit is what is independent of the rest: a row, or a group."""

    loglike: float
    error: float  # of adaptive integrals in `loglike`; that of fixed points is smooth, and does not count
    noise: float  # two values that differ by less cannot be told apart

    def gradient(self) -> Any:
        """Of `loglike`, in the law's fields."""

    def unit_gradients(self) -> Iterator[tuple[Ints, Any]]:
        """Some units at a time, with their gradients along a first axis, as if each occurred once."""

    def coef_hessian(self, base: Array) -> Array:
        """Second derivatives in the coordinates of the coefficients."""


EStep = Callable[[Any], Expectation | None]  # None where the likelihood is zero


class Likelihood(Protocol):
    """A model with its data."""

    counts: Array  # how many times each unit occurs
    n: float  # their sum
    n_skews: int  # the length of `lam`
    shape: Shape
    levels: int  # of accuracy, from 0; there is only one if the integrals are exact
    has_draft: bool  # whether exact integrals over a scale variable also have a level -1, which is quicker
    finest: int  # the level for a score that the user asks for; it may lie beyond those that a fit climbs on

    @property
    def direct(self) -> Reported: ...

    def edge(self) -> Edge:
        """Where a free `lam` is in `coordinates_near`."""

    def coordinates_near(self, law: Any, e_step: EStep) -> Coordinates:
        """To climb in. They may be scaled by what an E-step shows."""

    def e_step(self, law: Any, level: int, for_curvature: bool = False) -> EStep:
        """A smooth function of the law, at its most accurate near this one: in its score, or else in its Hessian."""

    def loglikes(self, law: Any) -> tuple[Array, float]:
        """Each unit's log-likelihood times its count, as accurately as it is ever reported; the error of their sum."""


def shape_positions(likelihood: Likelihood, size: int) -> range:
    """Where the free `lam` and then `tau` are, among this many parameters."""
    stop = size - likelihood.direct.n_last
    return range(stop - likelihood.shape.n_free(likelihood.n_skews), stop)


def nu_at(shape: Shape, theta: Array) -> tuple[float, float]:
    """`nu` in the coordinates of a climb, in which normal tails are an ordinary point; and its slope if it is free."""
    return reciprocal(min(max(theta[-1], -9.0), 9.0), NU_LIMIT) if shape.nu is None else (shape.nu, 0.0)


def nu_coordinates(shape: Shape, nu: float) -> list[float]:
    """The inverse of `nu_at`: one number, or none."""
    return [unreciprocal(nu, NU_LIMIT)] if shape.nu is None else []


def error_scale(n: float) -> float:
    """How many times more error a log-likelihood of n units may have than a small one. Its own noise grows alike."""
    return max(1.0, math.sqrt(n / 500))
