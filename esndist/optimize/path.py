"""The log-likelihood as the maximisers see it, a function of the free parameters `theta`; and a search's record."""

import math
from collections import Counter
from typing import Any, NamedTuple, Protocol

from ..runtime.arrays import Array


class Iterate(Protocol):
    """The log-likelihood and its score at one point."""

    theta: Array
    value: float
    noise: float  # two values that differ by less cannot be told apart

    @property
    def score(self) -> Array:
        """The gradient of the log-likelihood in `theta`."""


class Function(Protocol):
    """A log-likelihood to maximise, in coordinates without constraints."""

    def at(self, theta: Array) -> Iterate | None:
        """The iterate at `theta`, or None where the likelihood is zero or undefined."""

    def scales(self, theta: Array) -> Array:
        """For each coordinate, a change that is large but not absurd."""

    def rough_information(self, iterate: Any) -> Array:
        """An estimate of minus the Hessian that is cheap and never indefinite."""

    def renewed(self, iterate: Any) -> "Renewal | None":
        """A replacement whose coordinates or integrals are set up at `iterate`; None while this one still serves."""


class Renewal(NamedTuple):
    """A function that replaces another in mid-search, and the present point as an iterate of it."""

    objective: Any
    iterate: Any
    same_coordinates: bool  # whether `theta` keeps its meaning, so that the estimate of the information does too


class Path:
    """One local search of `objective`, which may take `budget` more steps. `iterate` is its latest point."""

    def __init__(self, objective: Any, iterate: Any, budget: int) -> None:
        self.objective, self.iterate, self.budget = objective, iterate, budget
        self.history = [iterate.value]  # the log-likelihood at the start and after each step
        self.steps: Counter[str] = Counter()  # the number of steps of each kind: "em", "bfgs" or "newton"
        self.inverse: Array | None = None  # the running estimate of the inverse information
        self.distance = math.inf  # the distance from the maximum, in standard errors

    @property
    def value(self) -> float:
        return self.iterate.value

    def advance(self, iterate: Any, kind: str) -> None:
        self.iterate, self.budget = iterate, self.budget - 1
        self.history.append(iterate.value)
        self.steps[kind] += 1

    def switch(self, renewal: Renewal) -> None:
        """Go on from the same point on another function, whose value there supersedes the old one."""
        self.objective, self.iterate, self.history[-1] = renewal.objective, renewal.iterate, renewal.iterate.value
        if not renewal.same_coordinates:
            self.inverse = None

    def renew(self) -> None:
        if renewal := self.objective.renewed(self.iterate):
            self.switch(renewal)
