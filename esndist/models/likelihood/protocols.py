"""What the search and the inference need of a model's likelihood. They use nothing else.

The parameters have three forms. `params` is the public vector. `parameters` is any object that suits the model's
formulas, as a rule a named tuple, and a gradient has the same fields. `theta` is a vector for the optimiser.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from ...runtime.jit import Array, Ints

PullBack = Callable[[Any], Array]  # from derivatives in a law's fields to those in coordinates, on the last axis


class Coordinates(Protocol):
    """The free parameters as a vector: first the regression coefficients, and then any others."""

    base: Array  # the coefficients move by ``base @`` their coordinates, arranged with a row for each response

    def locate(self, theta: Array) -> tuple[Any, PullBack] | None:
        """The law at `theta` and the chain rule there, or None outside the parameter space."""

    def theta_of(self, parameters: Any) -> Array:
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

    def starts_to_hold(self, index: int, theta: Array, near: Any) -> list[Any]:
        return []

    def to_hold(self, index: int, value: float, near: Any) -> tuple[Any, float]:
        return self, value


class ReportedCoordinates(Coordinates, Protocol):
    """Coordinates that are `params`, but for an affine change of units."""

    n_coef: int  # how many regression coefficients come first

    @property
    def units(self) -> tuple[Array, Array, Array]:
        """`offset`, `matrix` and its inverse, with ``params = offset + matrix @ theta``."""

    def range_of(self, index: int) -> tuple[float, float]:
        """The values that ``params[index]`` can take."""

    def to_hold(self, index: int, value: float, near: Any) -> tuple["ReportedCoordinates", float]:
        """Coordinates to climb in near a law with ``params[index]`` held at `value`, and that value in them."""

    def starts_to_hold(self, index: int, theta: Array, near: Any) -> list[Any]:
        """Starts besides `near` for a fit that holds ``params[index]`` at its value in `theta`."""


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
    """A model with its data. A model's class extends this one, and so inherits the defaults."""

    counts: Array  # how many times each unit occurs
    n: float  # their sum
    levels: int = 1  # of accuracy, from 0; there is only one if the integrals are exact
    has_draft: bool = False  # whether exact integrals over a scale variable also have a level -1, which is quicker
    finest: int = 0  # the level for a score that the user asks for; it may lie beyond those that a fit climbs on

    reported: ReportedCoordinates

    def coordinates_near(self, parameters: Any, e_step: EStep) -> Coordinates:
        """To climb in. They may be scaled by what an E-step shows."""

    def e_step(self, parameters: Any, level: int, for_curvature: bool = False) -> EStep:
        """A smooth function of the law, at its most accurate near this one: in its score, or else in its Hessian."""

    def loglikes(self, parameters: Any) -> tuple[Array, float]:
        """Each unit's log-likelihood times its count, as accurately as it is ever reported; the error of their sum."""

    def penalty(self, parameters: Any) -> tuple[float, Callable[[Any], Any]]:
        """What a penalised fit subtracts from the log-likelihood, and a function that does the same to its gradient."""
        return 0.0, lambda gradient: gradient

    def sharpness(self, parameters: Any) -> float:
        """How many times steeper than its bulk the density's sharpest edge is; 0 if it has no edge."""
        return 0.0


def error_scale(n: float) -> float:
    """How many times more error a log-likelihood of n units may have than a small one. Its own noise grows alike."""
    return max(1.0, math.sqrt(n / 500))
