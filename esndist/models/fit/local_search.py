"""The maximisation of a likelihood from one start, by EM, BFGS or both.

A `Path` holds the iterates from one start. Its distance from the maximum, and so every tolerance, is in standard
errors: ``sqrt(score' information^-1 score)``. A level is the accuracy of the likelihood's integrals: quasi-Monte
Carlo ones have more nodes at each, exact ones have only level 0, and -1 is a quick draft (likelihood/protocols.py).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ...optimize.ascent import newton, polish, quasi_newton
from ...optimize.multistart import Stop
from ...optimize.path import Path
from ...optimize.squarem import accelerated_em, em_while_fast
from ...runtime.arrays import Array
from ..likelihood.objective import Evaluation, Objective
from .problem import Problem, UnboundedLikelihood


@dataclass(frozen=True)
class Options:
    method: str  # "em" (EM while it is fast, then BFGS), "em-only", or "bfgs"
    maxiter: int
    tol: float
    penalty: str | None  # None or "azzalini" in a search; "auto" is resolved before it
    reml: bool = False  # whether a mixed model's restricted likelihood is maximised


ROUGH, FINE = 0.1, 3e-3  # tolerances in standard errors: enough to choose among maxima, and to rank them
TIE = 3e-4  # log-likelihoods that differ by less are tied
_RIDGE = 3e-3  # two paths whose log-likelihoods differ by less are taken to end on one ridge
_CHECK_EVERY = 30  # steps between checks for an unbounded likelihood
_LINEAR, _MOST_CORRECTIONS = 0.5, 3  # standard errors, over which an approximate likelihood's correction is linear
_SETTLED = 0.2  # standard errors: if a higher level moves the maximum by less, no further level is needed
Found = TypeVar("Found")


class Attained(NamedTuple):
    loglike: float
    value: float  # `loglike` less any penalty
    error: float  # the integration error in both


@dataclass
class Findings:
    """The result of a multistart search: the path that gives the fit, and what the other starts found."""

    path: Path
    others: list[Path] = field(default_factory=list)  # the paths from other starts, the most promising first
    boundary_starts: Sequence[Any] = ()  # where boundary profiles may begin, in a form that the model's search chooses
    unbounded: UnboundedLikelihood | None = None  # the error of a start that was set aside
    from_given_start: bool = False


@dataclass(frozen=True)
class LocalSearch:  # skew/local_search.py overrides the methods that return a constant
    problem: Problem
    options: Options

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood's integrals are exact to rounding, and not quasi-Monte Carlo estimates."""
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
        """Whether the observed information is meaningful at the end of a path."""
        return True

    def is_stationary_only(self, path: Path) -> bool:
        """Whether a path is at a point where the score is known to vanish, though it may be no maximum."""
        return False

    def off_stationary_point(self, parameters: Any) -> Any:
        """A start like these parameters, but off any stationary point that a local search could not leave."""
        return parameters

    def same_maximum(self, one: Path, other: Path) -> bool:
        """Whether two paths lead to one maximum."""
        on_one_ridge = abs(one.value - other.value) < _RIDGE
        return on_one_ridge or self.problem.are_near(one.iterate.parameters, other.iterate.parameters)

    def path(self, parameters: Any) -> Path:
        penalised = self.options.penalty is not None
        objective = Objective.near(self.problem.likelihood, parameters, self.first_level, penalised)
        return Path(objective, required(objective.at(objective.theta0)), self.options.maxiter)

    def update(self, objective: Objective, iterate: Evaluation) -> Array:
        """The `theta` after one EM step, without acceleration."""
        return objective.coordinates.theta_of(self.problem.m_step(iterate, objective.penalised))

    def maximise(self, path: Path, tol: float, stop: Stop | None = None) -> None:
        """Extend a path to within `tol` of a maximum, or until `stop` holds. May raise `UnboundedLikelihood`."""
        if path.objective.level < 0 and tol < ROUGH:  # a draft is too inexact for this tolerance
            self.maximise(path, ROUGH, stop)
            self.raise_level(path, 0)
        checked = path.objective.coordinates

        def stops(path: Path) -> bool:
            nonlocal checked  # coordinates are renewed after a long move, which may be towards a singularity
            if path.objective.coordinates is not checked or len(path.history) % _CHECK_EVERY == 0:
                checked = path.objective.coordinates
                self.problem.check_regular(path.iterate.parameters)
            return bool(stop and stop(path))

        if self.options.method == "em-only":
            return accelerated_em(path, self.update, tol, stops)
        if self.options.method == "em" and self.problem.has_m_step and not (path.steps or stops(path)):  # at the start
            em_while_fast(path, self.update)
        quasi_newton(path, tol, stops)

    def raise_level(self, path: Path, level: int) -> None:
        """Switch a path to integrals of at least this level, or of the highest level that there is."""
        level = min(level, self.problem.likelihood.levels - 1)
        if level > path.objective.level:
            path.switch(required(path.objective.at_level(path.iterate, level)))

    def refine(self, path: Path, tol: float) -> float:
        """Maximise at rising levels until the maximum settles. Returns its last move, in standard errors."""
        self.raise_level(path, 1)
        moved = 0.0  # 0 until a move has been measured
        while path.objective.level < self.problem.likelihood.levels - 1 and (not moved or moved > _SETTLED):
            self.maximise(path, _SETTLED / 10)
            self.raise_level(path, path.objective.level + 1)
            before = path.value
            self.maximise(path, max(tol, _SETTLED / 100))
            moved = math.sqrt(2 * max(path.value - before, 0.0) + path.distance**2)  # a move of d gains d^2 / 2
        self.maximise(path, max(tol, moved / 100))
        return moved

    def measure(self, iterate: Evaluation) -> Attained:
        """The log-likelihood at an iterate, at the accuracy that results report."""
        likelihood, expectation = self.problem.likelihood, iterate.expectation
        if self.is_exact and not (likelihood.has_draft or likelihood.is_approximate):
            return Attained(expectation.loglike, iterate.value, expectation.error)
        loglikes, error = likelihood.loglikes(iterate.parameters)
        loglike = float(loglikes.sum())
        return Attained(loglike, loglike - iterate.penalty, error)

    def correct(self, path: Path, tol: float) -> None:
        """Move a path from the maximum of an approximate likelihood to that of the true one."""
        if not (self.problem.likelihood.is_approximate and path.budget) or self.diverged(path):
            return
        for _ in range(_MOST_CORRECTIONS):
            path.switch(required(path.objective.corrected(path.iterate)))
            before = path.value
            self.maximise(path, tol)
            if path.value - before < _LINEAR**2 / 2:  # a move of d standard errors gains d^2 / 2
                break

    def polish(self, path: Path, tol: float) -> Array:
        """Take the last steps with the observed information, and return that information."""
        stale = 1e-3 if self.is_exact else _SETTLED / 2  # the move after which the information is computed again
        return polish(path, tol, self.maximise if self.options.method == "em-only" else newton, stale)


def required(found: Found | None) -> Found:  # for a first evaluation of the likelihood, which is None if it fails
    if found is None:
        raise ValueError(
            "the likelihood is zero or Sigma is singular at the starting values. Check start_params, and "
            "that no response is a linear function of the others."
        )
    return found
