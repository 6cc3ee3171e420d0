"""One climb on a problem, by the method that the user chose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ...optimize.ascent import newton, polish, quasi_newton
from ...optimize.multistart import Stop
from ...optimize.path import Path
from ...optimize.squarem import accelerated_em, em_while_fast
from ...runtime.jit import Array
from ..likelihood.objective import Evaluation, Objective
from .problem import Problem, UnboundedLikelihood


@dataclass(frozen=True)
class Options:
    method: str
    maxiter: int
    tol: float
    penalty: str | None  # None or "azzalini" in a search; "auto" is resolved before it


ROUGH, FINE = 0.1, 3e-3  # standard errors: enough to choose among maxima, and to rank them
TIE = 3e-4  # in log-likelihood
_RIDGE = 3e-3  # likewise: two ends of one shape that are this close in height are taken to lie on one ridge
_PATIENCE = 30  # steps between checks for a collapse
_SETTLED = 0.2  # standard errors: a move, on finer integrals, after which finer ones are not needed


class Attained(NamedTuple):
    loglike: float
    value: float  # less any penalty
    error: float


@dataclass
class Findings:
    """Where a search ended, and what else it saw."""

    path: Path
    others: list[Path] = field(default_factory=list)  # the ends of other starts, the most promising first
    boundary_starts: Sequence[Any] = ()  # where profiles towards a boundary may begin, in the search's own terms
    unbounded: UnboundedLikelihood | None = None  # the error of a start that was set aside
    from_given_start: bool = False


@dataclass(frozen=True)
class LocalSearch:
    problem: Problem
    options: Options

    @property
    def is_exact(self) -> bool:
        """Whether the integrals are, to rounding."""
        return self.problem.likelihood.levels == 1

    @property
    def first_level(self) -> int:
        return -1 if self.problem.likelihood.has_draft and self.options.method != "em-only" else 0

    def is_at_infinity(self, parameters: Any) -> bool:
        """Whether some parameter is so large that it counts as infinite."""
        return False

    def diverged(self, path: Path) -> bool:
        return self.is_at_infinity(path.iterate.parameters)

    def has_curvature(self, path: Path) -> bool:
        """Whether the information is of any use at the end of a path."""
        return True

    def is_stationary_only(self, path: Path) -> bool:
        """Whether a path is at a point where the score is known to vanish, though it may be no maximum."""
        return False

    def movable(self, parameters: Any) -> Any:
        """A start like these parameters, but off any stationary point that a local search could not leave."""
        return parameters

    def same_maximum(self, one: Path, other: Path) -> bool:
        """Whether two paths lead to one maximum."""
        return abs(one.value - other.value) < _RIDGE or self.problem.are_near(
            one.iterate.parameters, other.iterate.parameters
        )

    def path(self, parameters: Any) -> Path:
        objective = Objective.near(
            self.problem.likelihood, parameters, self.first_level, self.options.penalty is not None
        )
        return Path(objective, required(objective.at(objective.home)), self.options.maxiter)

    def update(self, objective: Objective, iterate: Evaluation) -> Array:
        """One plain EM step."""
        return objective.coordinates.theta_of(self.problem.m_step(iterate, objective.penalised))

    def maximise(self, path: Path, tol: float, stop: Stop | None = None) -> None:
        """To within `tol` standard errors. Raises `UnboundedLikelihood` if the likelihood grows without bound on the way."""
        if path.objective.level < 0 and tol < ROUGH:
            self.maximise(path, ROUGH, stop)
            self.raise_level(path, 0)
        seen = path.objective.coordinates

        def stops(path: Path) -> bool:
            nonlocal seen
            if path.objective.coordinates is not seen or len(path.history) % _PATIENCE == 0:
                seen = path.objective.coordinates
                self.problem.check_regular(path.iterate.parameters)
            return bool(stop and stop(path))

        if self.options.method == "em-only":
            return accelerated_em(path, self.update, tol, stops)
        if self.options.method == "em" and not path.steps and not stops(path):
            em_while_fast(path, self.update)
        quasi_newton(path, tol, stops)

    def raise_level(self, path: Path, level: int) -> None:
        """Make the integrals at least this accurate, if they can be."""
        level = min(level, self.problem.likelihood.levels - 1)
        if level > path.objective.level:
            path.switch(required(path.objective.at_level(path.iterate, level)))

    def refine(self, path: Path, tol: float) -> float:
        """Climb on ever finer integrals until the maximum stays put. Returns its last move, in standard errors."""
        self.raise_level(path, 1)
        moved = 0.0
        while path.objective.level < self.problem.likelihood.levels - 1 and (not moved or moved > _SETTLED):
            self.maximise(path, _SETTLED / 10)
            self.raise_level(path, path.objective.level + 1)
            before = path.value
            self.maximise(path, max(tol, _SETTLED / 100))
            moved = math.sqrt(2 * max(path.value - before, 0.0) + path.distance**2)  # the gain is half its square
        self.maximise(path, max(tol, moved / 100))
        return moved

    def measure(self, iterate: Evaluation) -> Attained:
        """On the most accurate integrals."""
        likelihood, expectation = self.problem.likelihood, iterate.expectation
        if self.is_exact and not likelihood.has_draft:
            return Attained(expectation.loglike, iterate.value, expectation.error)
        loglikes, error = likelihood.loglikes(iterate.parameters)
        loglike = float(loglikes.sum())
        return Attained(loglike, loglike - (expectation.loglike - iterate.value), error)

    def polish(self, path: Path, tol: float) -> Array:
        """The last steps. Returns the information at the end."""
        stale = 1e-3 if self.is_exact else _SETTLED / 2  # as far as the maximum itself is known
        return polish(path, tol, self.maximise if self.options.method == "em-only" else newton, stale)


Found = TypeVar("Found")


def required(found: Found | None) -> Found:
    if found is None:
        raise ValueError(
            "the likelihood is zero or Sigma is singular at the starting values. Check start_params, and "
            "that no response is a linear function of the others."
        )
    return found
