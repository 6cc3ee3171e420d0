"""The log-likelihood as the maximisers see it, a function of the vector `theta`, and the record of a local search."""

import math
from collections import Counter
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ..runtime.jit import Array


class Iterate(Protocol):
    """The log-likelihood and its score at one point."""

    theta: Array
    value: float
    noise: float  # two values that differ by less cannot be told apart

    @property
    def score(self) -> Array:
        """The gradient of the log-likelihood in `theta`."""


Point = TypeVar("Point", bound=Iterate)


class Function(Protocol[Point]):
    """A log-likelihood to maximise, in coordinates without constraints."""

    def at(self, theta: Array) -> Point | None:
        """The iterate at `theta`, or None where the likelihood is zero or undefined."""

    def scales(self, theta: Array) -> Array:
        """For each coordinate, a change that is large but not absurd."""

    def rough_information(self, iterate: Point) -> Array:
        """An estimate of minus the Hessian that is cheap and never indefinite."""

    def renewed(self, iterate: Point) -> "Renewal[Point] | None":
        """A function that suits `iterate` better, if this one was made for a point far from it."""


class Renewal(NamedTuple, Generic[Point]):
    """A function that replaces another in mid-search, and the present point as an iterate of it."""

    objective: Any
    iterate: Point
    same_coordinates: bool


class Path(Generic[Point]):
    """The iterates from one start. `history` has one value for the start and one for each step."""

    def __init__(self, objective: Any, iterate: Point, budget: int) -> None:
        self.objective, self.iterate, self.budget = objective, iterate, budget
        self.history = [iterate.value]
        self.steps: Counter[str] = Counter()  # the number of steps of each kind
        self.inverse: Array | None = None  # the running estimate of the inverse information
        self.distance = math.inf  # the distance from the maximum, in standard errors

    @property
    def value(self) -> float:
        return self.iterate.value

    def advance(self, iterate: Point, kind: str) -> None:
        self.iterate, self.budget = iterate, self.budget - 1
        self.history.append(iterate.value)
        self.steps[kind] += 1

    def switch(self, renewal: Renewal[Point]) -> None:
        """Go on from the same point on another function, whose value there supersedes the old one."""
        self.objective, self.iterate, self.history[-1] = renewal.objective, renewal.iterate, renewal.iterate.value
        if not renewal.same_coordinates:
            self.inverse = None

    def renew(self) -> None:
        if renewal := self.objective.renewed(self.iterate):
            self.switch(renewal)
