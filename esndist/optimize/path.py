"""What the fitter needs of a function, and the record of one climb on it."""

import math
from typing import Any, Generic, Protocol, TypeVar

from ..runtime.jit import Array


class Iterate(Protocol):
    """The function at one point."""

    theta: Array
    value: float
    noise: float  # two values that differ by less cannot be told apart

    @property
    def score(self) -> Array:
        """The gradient."""


Where = TypeVar("Where", bound=Iterate)


class Function(Protocol[Where]):
    """A log-likelihood to maximise, in coordinates without constraints."""

    def at(self, theta: Array) -> Where | None:
        """None where the likelihood is zero or undefined."""

    def scales(self, theta: Array) -> Array:
        """For each coordinate, a change that is large but not absurd."""

    def rough_information(self, iterate: Where) -> Array:
        """An estimate of minus the Hessian that is cheap and never indefinite."""

    def information(self, iterate: Where) -> Array:
        """Minus the Hessian."""


class Path(Generic[Where]):
    """The iterates from one start."""

    def __init__(self, objective: Any, iterate: Where, budget: int) -> None:
        self.objective, self.iterate, self.budget = objective, iterate, budget
        self.history = [iterate.value]
        self.inverse: Array | None = None  # the running estimate of the inverse information
        self.distance = math.inf

    def advance(self, iterate: Where) -> None:
        self.budget -= 1
        self.replace(iterate)

    def replace(self, iterate: Where) -> None:
        """Move to `iterate`, which supersedes the values that only the error of the integrals put above it."""
        noise = iterate.noise + self.iterate.noise
        while self.history and iterate.value <= self.history[-1] <= iterate.value + noise:
            self.history.pop()
        self.history.append(iterate.value)
        self.iterate = iterate
