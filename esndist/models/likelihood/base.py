"""What the search and the inference need of a model. They use nothing else, so a new model supplies only this."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

from ...engines.truncation import Estimate
from ...runtime.jit import Array, Ints
from .shape import Shape

PullBack = Callable[[Any], Array]  # from derivatives in a law's fields to those in coordinates, on the last axis


class Skewed(Protocol):
    """A model's law: a named tuple of parameters in whatever form suits it. Its gradient has the same fields."""

    @property
    def slant(self) -> Array:
        """As long as `lam`."""

    @property
    def tt(self) -> float:
        """``tau / sqrt(1 + lam'lam)``."""


class Coordinates(Protocol):
    """The free parameters as a vector: the coefficients first, and last `lam` and then `tau`, if they are free."""

    base: Array  # the coefficients move by ``base @`` their coordinates, arranged with a row for each response

    def locate(self, theta: Array) -> tuple[Any, PullBack] | None:
        """The law at `theta` and the chain rule there, or None outside the parameter space."""

    def theta_of(self, law: Any) -> Array:
        """The inverse of `locate`."""

    def scales(self, theta: Array) -> Array:
        """For each coordinate, a change that is large but not absurd."""

    def is_stale(self, theta: Array) -> bool:
        """Whether `theta` is so far from the law that these coordinates were made for that new ones are better."""


class Reported(Coordinates, Protocol):
    """Coordinates that are `params`, but for an affine change of units."""

    n_coef: int

    @property
    def units(self) -> tuple[Array, Array, Array]:
        """`offset`, `matrix` and its inverse, with ``params = offset + matrix @ theta``."""

    def range_of(self, index: int) -> tuple[float, float]:
        """The values that ``params[index]`` can take."""


class Expectation(Protocol):
    """One E-step. A unit is what is independent of the rest: a row, or a group."""

    loglike: float
    error: float  # of the integrals in `loglike`
    noise: float  # two values that differ by less cannot be told apart

    def gradient(self) -> Any:
        """Of `loglike`, in the law's fields."""

    def unit_gradients(self) -> Iterator[tuple[Ints, Any]]:
        """Some units at a time, with their gradients along a first axis."""

    def coef_hessian(self, base: Array) -> Array:
        """Second derivatives in the coordinates of the coefficients."""


EStep = Callable[[Any], Expectation | None]  # None where the likelihood is zero


class Likelihood(Protocol):
    """A model with its data."""

    n: int  # units
    n_skews: int  # the length of `lam`
    shape: Shape
    levels: int  # of accuracy; 1 if the integrals are exact

    @property
    def direct(self) -> Reported: ...

    def coordinates_near(self, law: Any) -> Coordinates:
        """To climb in."""

    def e_step(self, law: Any, level: int) -> EStep:
        """A smooth function of the law, which is at its most accurate near this one."""

    def loglikes(self, law: Any) -> Estimate:
        """Each unit's log-likelihood, as accurately as it is ever reported."""

    def allowed_error(self) -> float:
        """In the log-likelihood, before it matters."""
