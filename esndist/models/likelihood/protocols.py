"""What the search and the inference need of a model's likelihood. They use nothing else.

A new model supplies a `Likelihood`, an `Expectation` and `ReportedCoordinates`, and then a `Problem` (fit/problem.py).

The parameters have three forms. `params` is the public vector. `parameters` is any object that suits the model's
formulas, as a rule a named tuple, and a gradient has the same fields. `theta` is the optimiser's vector of coordinates.

Units      The independent parts of the data: rows, or groups of rows. `ReportedCoordinates.units` alone means units
           of measurement: it is the affine map from the standardised data's `theta` to the user's `params`.
Pull back  To apply the chain rule, which turns a gradient in the fields of `parameters` into a gradient in `theta`.
Base       The square matrix that scales the regression coefficients. Arrange them, and their coordinates, in
           ``len(base)`` rows (a regression has one a response): a step d in the coordinates moves them by ``base @ d``.
Level      The accuracy of an E-step's integrals. Exact ones (quadrature, good to rounding) have only level 0.
           Quasi-Monte Carlo integrals have more nodes at each level, so a search begins at 0 and ends higher.
Draft      Level -1, for the first steps: a quicker rule for an otherwise exact integral over the scale variable, the
           random divisor of the variance that gives heavy tails.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from ...runtime.arrays import Array, Ints

PullBack = Callable[[Any], Array]  # from a gradient in `parameters` to one in `theta`, along the last axis


class Coordinates(Protocol):
    """A parametrisation of the free parameters as a vector `theta`, with the regression coefficients first."""

    base: Array  # from a step in the coefficients' coordinates to the change in the coefficients

    def locate(self, theta: Array) -> tuple[Any, PullBack] | None:
        """The `parameters` at `theta` and the function that pulls gradients back there; None if `theta` is invalid."""

    def theta_of(self, parameters: Any) -> Array:
        """The coordinates of these parameters, which inverts `locate`."""

    def scales(self, theta: Array) -> Array:
        """For each coordinate, the size of a large but plausible change. Steps and curvatures are measured in these."""
        return np.ones(len(theta))

    def unit_information(self) -> Array | None:
        """Roughly the diagonal of one uncensored unit's information; None unless that matrix is nearly diagonal."""
        return None

    def at_singularity(self, theta: Array) -> list[int]:
        """The positions of the coordinates that have brought a covariance as close to singular as they allow."""
        return []

    def is_stale(self, theta: Array) -> bool:
        """Whether `theta` is so far from the point that these coordinates were scaled for that new ones are better."""
        return False


class ReportedCoordinates(Coordinates, Protocol):
    """Coordinates that equal the public `params` up to an affine map. Standard errors and profiles use them."""

    n_coef: int  # how many regression coefficients come first

    @property
    def units(self) -> tuple[Array, Array, Array]:
        """The affine map ``params = offset + matrix @ theta``, as `offset`, `matrix` and the inverse of `matrix`."""

    def range_of(self, index: int) -> tuple[float, float]:
        """The lower and upper end of the values that ``params[index]`` can take."""

    def to_hold(self, index: int, value: float, near: Any) -> tuple["ReportedCoordinates", float]:
        """Coordinates, good around `near`, for a fit that holds ``params[index]`` at `value`; and `value` in them."""
        return self, value

    def starts_to_hold(self, index: int, theta: Array, near: Any) -> list[Any]:
        """Starting parameters, besides `near`, for a fit that holds ``params[index]`` at its value in `theta`."""
        return []


class Expectation(Protocol):
    """The result of one E-step: the log-likelihood, and the conditional moments that give its derivatives."""

    loglike: float
    error: float  # the error of adaptive integrals in `loglike`; that of fixed nodes is smooth, and is not counted
    noise: float  # two values of `loglike` that differ by less cannot be told apart

    def gradient(self) -> Any:
        """The gradient of `loglike` in the fields of `parameters`, by Fisher's identity."""

    def unit_gradients(self) -> Iterator[tuple[Ints, Any]]:
        """Yield batches of units: their indices, and their gradients along a first axis, not weighted by `counts`."""

    def coef_hessian(self, base: Array) -> Array:
        """The Hessian of `loglike` in the coordinates that the regression coefficients have under this base."""


EStep = Callable[[Any], Expectation | None]  # a function of `parameters`; None where the likelihood is zero


class Likelihood(Protocol):
    """The likelihood of one model for one data set. A model's class extends this one, and so inherits the defaults."""

    counts: Array  # how many times each unit occurs
    n: float  # the sum of `counts`
    levels: int = 1  # a fit uses levels 0 to ``levels - 1``; 1 means that the integrals are exact
    has_draft: bool = False  # whether there is also a level -1
    finest: int = 0  # the level of a score that the user asks for; it may exceed those that a fit uses
    has_units: bool = True  # False if the units are only a way to divide the sum, and are not independent
    is_approximate: bool = False  # whether the E-step approximates the likelihood, which `loglikes` then corrects
    reported: ReportedCoordinates

    def coordinates_near(self, parameters: Any, e_step: EStep) -> Coordinates:
        """Coordinates for a local search from these parameters. They may call `e_step` to choose their scales."""

    def e_step(self, parameters: Any, level: int, for_curvature: bool = False) -> EStep:
        """The E-step at this level, as a smooth function: any quasi-Monte Carlo nodes are chosen here, and then kept.

        It is most accurate near `parameters`: in its score or, with `for_curvature`, in its Hessian.
        """

    def loglikes(self, parameters: Any) -> tuple[Array, float]:
        """Each unit's log-likelihood times its count, at the accuracy that results report; and the error of the sum."""

    def correction(self) -> Callable[[Any], float]:
        """The log-likelihood less an approximate E-step's, as a smooth function of the parameters."""
        return lambda parameters: 0.0

    def penalty(self, parameters: Any) -> tuple[float, Callable[[Any], Any]]:
        """The penalty on the log-likelihood, and a function that subtracts the penalty's gradient from a gradient."""
        return 0.0, lambda gradient: gradient

    def sharpness(self, parameters: Any) -> float:
        """How many times steeper the density's edge is than its bulk: |lam| in a skewed model, and otherwise 0."""
        return 0.0


def error_scale(n: float) -> float:
    """The factor on the integration error allowed in a log-likelihood of n units. It grows as sampling noise does."""
    return max(1.0, math.sqrt(n / 500))
