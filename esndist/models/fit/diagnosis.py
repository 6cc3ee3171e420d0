"""The diagnosis of a fit: whether it converged, which parameters are identified, and which have standard errors.

`params` are the public estimates. The information is in the optimiser's coordinates `theta`, each measured in its
`scales`, a large but plausible change. skew/diagnosis.py extends `Examiner` for the shape parameters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...optimize.ascent import FLAT
from ...optimize.multistart import CLOSE
from ...optimize.path import Path, Renewal
from ...runtime.arrays import Array, Mask
from ..likelihood.objective import CURVATURE_NOISE, Objective
from ..likelihood.protocols import Coordinates, ReportedCoordinates
from .local_search import LocalSearch, required

# Distances from the maximum, in standard errors.
_LEAST_TOL = 1e-10  # the smallest that is ever sought
_USUAL_TOL, _SLOW_TOL, _QMC_TOL = 1e-7, 1e-3, 1e-2  # accepted: as a rule; on a ridge or by EM; by quasi-Monte Carlo
PLATEAU = 0.1  # the log-likelihood by which another point must beat a fit that is already said to be flat or rising
_NO_LOSS = 1e-3  # the log-likelihood that a move to a boundary may lose; the steps after it regain that
NO_ERRORS = "No standard errors are given."


@dataclass
class Diagnosis:
    status: str  # "converged", "unfinished", "sigma" (a scale goes to 0), "flat", or a word of the model's own
    messages: list[str]  # the warnings to give
    diverged: Mask  # the `params` that have no finite estimate
    notes: list[str] = field(default_factory=list)  # what the summary says, but is worth no warning
    cov_factor: Array | None = None  # F, with F F' the inverse information in the identified directions of `theta`
    jacobian: Array | None = None  # the derivatives of `params` in the path's coordinates
    invalid: Mask | None = None  # the `params` that have no standard error
    is_highest: bool = True  # whether the search found no higher point
    pinned: Mask | None = None  # the `params` that a boundary holds or leaves undetermined
    moved: float = 0.0  # how far the last refinement of the integrals moved the maximum, in standard errors
    diverges: bool = False  # whether the likelihood is highest where a parameter is infinite, at this fit or elsewhere
    shortfall: float = 0.0  # how far the log-likelihood, less any penalty, is below the highest that the search found


class Examiner:
    """Finishes and diagnoses one path. A model whose parameters can diverge overrides the methods that do nothing."""

    def __init__(self, search: LocalSearch, path: Path, names: Sequence[str]) -> None:
        self.search, self.path, self.names = search, path, np.array(names)
        self.likelihood = search.problem.likelihood
        self.no_params = np.zeros(len(names), dtype=bool)  # the empty mask
        self.is_weakly_identified = self.no_params  # the coordinates whose flatness `_weak_identification` explains

    def _move_to(self, parameters: Any, coordinates: Coordinates | None = None) -> None:
        old = self.path.objective
        objective = Objective.near(self.likelihood, parameters, old.level, old.penalised, coordinates)
        self.path.switch(Renewal(objective, required(objective.at(objective.theta0)), False))

    def finish(self) -> Diagnosis:
        """Take the last steps, on ever finer integrals and then with the observed information, and diagnose the end."""
        search, path, tol = self.search, self.path, max(self.search.options.tol, _LEAST_TOL)
        # A local search only approaches some boundaries, so move there if the likelihood is as high.
        parameters = search.problem.nearby_boundary(path.iterate.parameters) if path.budget else None
        on_boundary = parameters and path.objective.at(path.objective.coordinates.theta_of(parameters))
        if on_boundary and on_boundary.value >= path.value - _NO_LOSS:
            self._move_to(parameters)
        moved = search.refine(path, 10 * max(tol, _USUAL_TOL)) if search.has_curvature(path) else 0.0
        tol = max(tol, moved / 100, path.iterate.expectation.error / math.sqrt(self.likelihood.n))  # integrals limit it
        was_fixed = self._fix_at_infinity()
        information = None
        if search.has_curvature(path):
            search.correct(path, 10 * tol)
            information = search.polish(path, tol)
            if not was_fixed and self._fix_at_infinity():
                search.correct(path, 10 * tol)
                information = search.polish(path, tol)
        search.problem.check_regular(path.iterate.parameters)
        return self._judge(information, tol, moved)

    def least_gain(self, diagnosis: Diagnosis) -> float:
        """The gain above which another maximum is reported. After a regular fit, even a slightly lower one is."""
        return PLATEAU if diagnosis.status == "unfinished" or self.search.problem.unidentified() else -CLOSE

    def _fix_at_infinity(self) -> bool:
        """Move a parameter that is all but infinite to the value that stands for infinity. Returns whether it did."""
        return False

    def _fixed_at_infinity(self) -> Mask:
        """A mask of the parameters that stand at infinity. The other standard errors take them as given."""
        return self.no_params

    def _data_information(self, information: Array) -> Array:
        """The information, less any curvature that does not come from the data."""
        return information

    def _converges_slowly(self) -> bool:
        """Whether the maximum is on a ridge, where less precision is demanded."""
        return False

    def _weak_identification(self, involved: Mask | None, relative_errors: Array) -> tuple[Diagnosis, Mask]:
        """The diagnosis of the parameters that `is_weakly_identified` marks, and the `params` that lose their errors.

        `involved` marks the `params` that move along those parameters' flat directions, and is None if there are none.
        `relative_errors` are the coordinates' standard errors divided by their `scales`.
        """
        return Diagnosis("converged", [], self.no_params), self.no_params

    def _further_remedies(self) -> str:
        """Advice to add for a fit that did not converge, as clauses that each begin with a comma."""
        return ""

    def _judge(self, information: Array | None, tol: float, moved: float) -> Diagnosis:
        """The diagnosis from the eigenvalues of the information. A direction with almost none is not identified."""
        assert information is not None
        path, iterate = self.path, self.path.iterate
        scales, jacobian = path.objective.scales(iterate.theta), _jacobian(path, self.likelihood.reported)
        if not np.isfinite(information).all():
            return self._unfinished(self._largest_score(jacobian), moved)
        information = self.search.problem.for_standard_errors(self._data_information(information))
        singular = path.objective.coordinates.at_singularity(iterate.theta)
        if held := [*singular, *np.flatnonzero(self._fixed_at_infinity())]:
            information[held] = information[:, held] = 0.0  # as if they were known: uncorrelated, and well determined
            information[held, held] = (information.diagonal() * scales**2).max() / scales[held] ** 2
        values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
        floor = max(FLAT, 1e-8 * self.likelihood.n)  # the information, and so its error, grows with n
        flat = values < floor
        is_saddle = values[0] < -max(floor, 0.0 if self.search.is_exact else CURVATURE_NOISE) - 1e-9 * values[-1]
        slow = self._converges_slowly() or flat.any() or self.search.options.method == "em-only"
        accepted_distance = _QMC_TOL if not self.search.is_exact else _SLOW_TOL if slow else _USUAL_TOL
        if is_saddle or path.distance > max(tol, accepted_distance):
            return self._unfinished(self._largest_score(jacobian), moved)

        cov_factor = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])  # S V D^-1/2, for S I S = V D V'
        is_weak = flat & (np.abs(vectors[self.is_weakly_identified]) > 0.1).any(axis=0)  # left to the model to explain
        weights = np.abs(_scaled_rows(jacobian * scales) @ vectors)  # how much each eigenvector moves each of `params`
        undetermined = (weights[:, flat & ~is_weak] > 1e-2).any(axis=1)  # the `params` in the other flat directions
        on_boundary, pinned = self.search.problem.on_boundary(iterate.parameters) if singular else ([], self.no_params)
        pinned = pinned | self._fixed_at_infinity()
        undetermined &= ~pinned
        reason, confounded = self.search.problem.unidentified() or ("", self.no_params)
        if reason:  # the fit is one point of a ridge, along which the weak parameters change too
            on_boundary = [] if confounded[pinned].any() else on_boundary
            is_weak &= self.search.diverged(path)
            undetermined &= ~confounded
        involved = (weights[:, is_weak] > 0.1).any(axis=1) if is_weak.any() else None
        diagnosis, invalid = self._weak_identification(involved, np.linalg.norm(cov_factor, axis=1) / scales)
        invalid = invalid | undetermined | pinned | confounded
        if undetermined.any():
            diagnosis.status, diagnosis.diverged = "flat", diagnosis.diverged | undetermined
            diagnosis.messages.append(self._undetermined(undetermined))
        if reason:
            diagnosis.status, diagnosis.diverged = "flat", diagnosis.diverged | confounded
            diagnosis.messages.append(f"The design does not identify {', '.join(self.names[confounded])}: {reason}")
        diagnosis.messages += on_boundary
        if diagnosis.diverges:
            # Where the density is cut off, the few most extreme units dominate the information, and it overstates what
            # the data tell of every other parameter: intervals from it cover as little as half of the time.
            invalid = ~self.no_params
        return replace(diagnosis, cov_factor=cov_factor, jacobian=jacobian, invalid=invalid, pinned=pinned, moved=moved)

    def _undetermined(self, which: Mask) -> str:
        if which[: self.likelihood.reported.n_coef].any() and self.search.problem.censors_a_category():
            cause = "Some category of the covariates has only censored or missing values; merge or drop it."
        else:
            cause = "The model has more parameters than these data can tell apart; simplify it."
        finding = f"do not determine {', '.join(self.names[which])}: the likelihood is flat or rises without end"
        return f"The data {finding}. {cause} These parameters have no standard errors."

    def _largest_score(self, jacobian: Array) -> str:
        """The name of the parameter in which the score is largest."""
        return str(self.names[np.abs(self.path.iterate.score @ np.linalg.pinv(_scaled_rows(jacobian))).argmax()])

    def _unfinished(self, largest_score: str, moved: float = 0.0) -> Diagnosis:
        options = self.search.options
        if self.path.budget == 0:
            cause, remedy = f"within maxiter={options.maxiter}", "Raise maxiter"
        else:
            cause, remedy = "because no step raises the likelihood further", "Try other start_params or a looser tol"
        if options.method == "em-only":
            remedy += ', or use method="em"'
        remedy += self._further_remedies()
        message = f"The fit did not converge {cause}; the score is largest for {largest_score}. {remedy}. {NO_ERRORS}"
        return Diagnosis("unfinished", [message], self.no_params, moved=moved)


def _jacobian(path: Path, reported: ReportedCoordinates) -> np.ndarray:
    """The derivatives of `params` in the path's coordinates: exact for the coefficients, else central differences."""
    coordinates, theta = path.objective.coordinates, path.iterate.theta
    if coordinates is reported:
        return reported.units[1]  # the matrix of the affine map to `params`
    jacobian, n_coef = np.eye(len(theta)), reported.n_coef
    jacobian[:n_coef, :n_coef] = np.kron(coordinates.base, np.eye(n_coef // len(coordinates.base)))
    for j in range(n_coef, len(theta)):
        up, down = coordinates.locate(theta + 1e-5 * jacobian[:, j]), coordinates.locate(theta - 1e-5 * jacobian[:, j])
        assert up is not None and down is not None  # the point is well inside the parameter space
        jacobian[:, j] = (reported.theta_of(up[0]) - reported.theta_of(down[0])) / 2e-5  # column j was the unit vector
    return np.asarray(reported.units[1] @ jacobian)


def _scaled_rows(matrix: np.ndarray) -> np.ndarray:  # each row over its largest entry, to remove units of measurement
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.where(largest > 0, largest, 1.0)
