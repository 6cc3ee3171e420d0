"""The end of a search: the last steps, what went wrong, and which standard errors are valid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...optimize.ascent import FLAT
from ...optimize.multistart import CLOSE
from ...optimize.path import Path, Renewal
from ...runtime.jit import Array, Mask
from ..likelihood.objective import CURVATURE_NOISE, Objective
from ..likelihood.protocols import Coordinates, ReportedCoordinates
from .local_search import LocalSearch, required

# Distances from the maximum, in standard errors.
_FINEST = 1e-10  # the most that is sought
_ENOUGH, _LOOSE, _ON_POINTS = 1e-7, 1e-3, 1e-2  # what is demanded: as a rule, of a slow climb, and on fixed points
PLATEAU = 0.1  # what the boundary may add to a likelihood that is already said to be flat or rising
_NO_LOSS = 1e-3  # in log-likelihood; the climb goes on, and wins it back
NO_ERRORS = "No standard errors are given."


@dataclass
class Diagnosis:
    status: str  # "converged", "unfinished", "sigma" (a scale goes to 0), "flat", or a word of the model's own
    messages: list[str]  # the warnings to give
    diverged: Mask  # the `params` that have no finite estimate
    notes: list[str] = field(default_factory=list)  # what the summary says, but is worth no warning
    root: Array | None = None  # of the inverse information in the directions that are identified; None if none is
    jacobian: Array | None = None  # of `params` in the path's coordinates
    invalid: Mask | None = None  # the `params` that have no standard error
    is_highest: bool = True  # as far as the search saw
    pinned: Mask | None = None  # the `params` that a boundary holds or leaves undetermined
    moved: float = 0.0  # standard errors, on the last refinement of the integrals
    diverges: bool = False  # whether the likelihood is highest where a parameter is infinite, at this fit or elsewhere
    shortfall: float = 0.0  # of what was maximised, below the highest point that the search saw


class Examiner:
    """Judges the end of one path. A model whose parameters can diverge overrides the methods that do nothing here."""

    def __init__(self, search: LocalSearch, path: Path, names: Sequence[str]) -> None:
        self.search, self.path, self.names = search, path, np.array(names)
        self.likelihood, self.nothing = search.problem.likelihood, np.zeros(len(names), dtype=bool)
        self.is_weakly_identified = self.nothing  # the coordinates whose flatness `_weak_identification` explains

    def _move_to(self, parameters: Any, coordinates: Coordinates | None = None) -> None:
        old = self.path.objective
        objective = Objective.near(self.likelihood, parameters, old.level, old.penalised, coordinates)
        self.path.switch(Renewal(objective, required(objective.at(objective.home)), False))

    def _reach_boundary(self) -> None:
        """Move to a boundary that the climb only nears, if the likelihood is as high there."""
        path, old = self.path, self.path.objective
        parameters = self.search.problem.nearby_boundary(path.iterate.parameters) if path.budget else None
        there = parameters and old.at(old.coordinates.theta_of(parameters))
        if there and there.value >= path.value - _NO_LOSS:
            self._move_to(parameters)

    def finish(self) -> Diagnosis:
        """Take the last steps, on ever finer integrals and then with the true information, and judge the end."""
        search, path, tol = self.search, self.path, max(self.search.options.tol, _FINEST)
        self._reach_boundary()
        moved = search.refine(path, 10 * max(tol, _ENOUGH)) if search.has_curvature(path) else 0.0
        tol = max(tol, moved / 100, path.iterate.expectation.error / math.sqrt(self.likelihood.n))
        settled, information = self._reach_limit(), None
        if search.has_curvature(path):
            information = search.polish(path, tol)
            if not settled and self._reach_limit():
                information = search.polish(path, tol)
        search.problem.check_regular(path.iterate.parameters)
        return self._judge(information, tol, moved)

    def least_gain(self, diagnosis: Diagnosis) -> float:
        """The gain over the fit from which another maximum is reported. On a plateau every point is close."""
        return PLATEAU if diagnosis.status == "unfinished" or self.search.problem.unidentified() else -CLOSE

    def _reach_limit(self) -> bool:
        """Move a parameter that is all but infinite to the value that stands for infinity. Returns whether it did."""
        return False

    def _at_limit(self) -> Mask:
        """The parameters that `_reach_limit` holds. The other standard errors take them as given."""
        return self.nothing

    def _of_data(self, information: Array) -> Array:
        """The information, less any curvature that does not come from the data."""
        return information

    def _converges_slowly(self) -> bool:
        """Whether the maximum is on a ridge, where less precision is demanded."""
        return False

    def _weak_identification(self, involved: Mask | None, relative_errors: Array) -> tuple[Diagnosis, Mask]:
        """A first diagnosis, of what `is_weakly_identified` marks, and the `params` that lose their errors.

        `involved` marks the `params` in the flat directions of those, if there are any. `relative_errors` are the
        coordinates' standard errors over their scales.
        """
        return Diagnosis("converged", [], self.nothing), self.nothing

    def _further_remedies(self) -> str:
        """Advice to add for a fit that did not converge, as clauses that each begin with a comma."""
        return ""

    def _judge(self, information: Array | None, tol: float, moved: float) -> Diagnosis:
        assert information is not None
        return replace(self._interior(information, tol), moved=moved)

    def _interior(self, information: Array, tol: float) -> Diagnosis:
        path, iterate = self.path, self.path.iterate
        scales, jacobian = path.objective.scales(iterate.theta), _jacobian(path, self.likelihood.reported)
        if not np.isfinite(information).all():
            return self._unfinished(self._steepest(jacobian))
        information = self._of_data(information)
        singular = path.objective.coordinates.at_singularity(iterate.theta)
        if known := [*(singular or ()), *np.flatnonzero(self._at_limit())]:
            information[known] = information[:, known] = 0.0
            information[known, known] = (information.diagonal() * scales**2).max() / scales[known] ** 2
        values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
        floor = max(FLAT, 1e-8 * self.likelihood.n)
        flat = values < floor
        is_saddle = values[0] < -max(floor, 0.0 if self.search.is_exact else CURVATURE_NOISE) - 1e-9 * values[-1]
        slow = self._converges_slowly() or flat.any() or self.search.options.method == "em-only"
        enough = _ON_POINTS if not self.search.is_exact else _LOOSE if slow else _ENOUGH
        if is_saddle or path.distance > max(tol, enough):
            return self._unfinished(self._steepest(jacobian))

        root = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
        is_weak = flat & (np.abs(vectors[self.is_weakly_identified]) > 0.1).any(axis=0)
        weights = np.abs(_unit_rows(jacobian * scales) @ vectors)  # of each direction in each of `params`
        undetermined = (weights[:, flat & ~is_weak] > 1e-2).any(axis=1)
        on_boundary, pinned = self.search.problem.on_boundary(iterate.parameters) if singular else ([], self.nothing)
        pinned = pinned | self._at_limit()
        undetermined &= ~pinned
        design, confounded = self.search.problem.unidentified() or ("", self.nothing)
        if design:  # the fit is one point of a ridge, along which the weak parameters change too
            on_boundary = [] if confounded[pinned].any() else on_boundary
            is_weak &= self.search.diverged(path)
            undetermined &= ~confounded
        involved = (weights[:, is_weak] > 0.1).any(axis=1) if is_weak.any() else None
        diagnosis, invalid = self._weak_identification(involved, np.linalg.norm(root, axis=1) / scales)
        invalid = invalid | undetermined | pinned | confounded
        if undetermined.any():
            diagnosis.status, diagnosis.diverged = "flat", diagnosis.diverged | undetermined
            diagnosis.messages.append(self._undetermined(undetermined))
        if design:
            diagnosis.status, diagnosis.diverged = "flat", diagnosis.diverged | confounded
            diagnosis.messages.append(f"The design does not identify {', '.join(self.names[confounded])}: {design}")
        diagnosis.messages += on_boundary
        if diagnosis.diverges:
            # A sharp edge rests on the few most extreme units. The curvature there overstates what the data tell of
            # every other parameter: intervals from it cover as little as half of the time.
            invalid = ~self.nothing
        return replace(diagnosis, root=root, jacobian=jacobian, invalid=invalid, pinned=pinned)

    def _undetermined(self, which: Mask) -> str:
        if which[: self.likelihood.reported.n_coef].any() and self.search.problem.censors_a_category():
            cause = "Some category of the covariates has only censored or missing values; merge or drop it."
        else:
            cause = "The model has more parameters than these data can tell apart; simplify it."
        return (
            f"The data do not determine {', '.join(self.names[which])}: the likelihood is flat or rises without end. "
            f"{cause} These parameters have no standard errors."
        )

    def _steepest(self, jacobian: Array) -> str:
        return str(self.names[np.abs(self.path.iterate.score @ np.linalg.pinv(_unit_rows(jacobian))).argmax()])

    def _unfinished(self, steepest: str) -> Diagnosis:
        options = self.search.options
        if self.path.budget == 0:
            cause, remedy = f"within maxiter={options.maxiter}", "Raise maxiter"
        else:
            cause, remedy = "because no step raises the likelihood further", "Try other start_params or a looser tol"
        if options.method == "em-only":
            remedy += ', or use method="em"'
        remedy += self._further_remedies()
        message = f"The fit did not converge {cause}; the score is largest for {steepest}. {remedy}. {NO_ERRORS}"
        return Diagnosis("unfinished", [message], self.nothing)


def _jacobian(path: Path, reported: ReportedCoordinates) -> np.ndarray:
    """Derivatives of `params` in the coordinates of the climb."""
    coordinates, theta = path.objective.coordinates, path.iterate.theta
    jacobian = np.eye(len(theta))
    if coordinates is reported:
        return reported.units[1]
    jacobian[: reported.n_coef, : reported.n_coef] = np.kron(
        coordinates.base, np.eye(reported.n_coef // len(coordinates.base))
    )
    for j in range(reported.n_coef, len(theta)):
        up, down = coordinates.locate(theta + 1e-5 * jacobian[:, j]), coordinates.locate(theta - 1e-5 * jacobian[:, j])
        assert up is not None and down is not None  # the point is well inside the parameter space
        jacobian[:, j] = (reported.theta_of(up[0]) - reported.theta_of(down[0])) / 2e-5
    return np.asarray(reported.units[1] @ jacobian)


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.where(largest > 0, largest, 1.0)
