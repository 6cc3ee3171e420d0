"""The end of a search: the last steps, what went wrong, and which standard errors are valid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...distributions.shape import diverging_lam, unidentified_tau
from ...optimize.ascent import FLAT
from ...optimize.path import Path
from ...optimize.race import CLOSE
from ...runtime.jit import Array, Mask
from ..likelihood.base import Reported, shape_positions
from ..likelihood.objective import CURVATURE_NOISE
from .contest import Findings
from .problem import Collapse
from .rivals import boundary, described, other_maxima, strongest
from .search import Search

# Distances from the maximum, in standard errors.
_FINEST = 1e-10  # the most that is sought
_ENOUGH, _LOOSE, _ON_POINTS = 1e-7, 1e-3, 1e-2  # what is demanded: as a rule, of a slow climb, and on fixed points
_ZERO = 1e-3  # a length of lam at which the penalty has all the curvature
_PLATEAU = 0.1  # what the boundary may add to a likelihood that is already said to be flat or rising
_NO_ERRORS = "No standard errors are given."
_SLOPES_ONLY = "Standard errors are given for the slopes alone."
_FINITE_LAM = 'Use fit(penalty="azzalini") for a finite estimate, fix lam, or see results.profile.'
_FIX_TAU = 'Fix tau (tau=0 is the skew-normal), or see results.profile("tau").'


@dataclass
class Diagnosis:
    status: str  # "converged", "unfinished", or what is at fault: "lam", "tau", "sigma" or "flat"
    messages: list[str]  # the warnings to give
    ran_off: Mask  # the `params` that have no finite estimate
    notes: list[str] = field(default_factory=list)  # what the summary says, but is worth no warning
    root: Array | None = None  # of the inverse information in the directions that are identified; None if none is
    jacobian: Array | None = None  # of `params` in the path's coordinates
    invalid: Mask | None = None  # the `params` that have no standard error
    is_highest: bool = True  # as far as the search saw
    moved: float = 0.0  # standard errors, on the last refinement of the integrals


class _Examiner:
    """Judges the end of one path."""

    def __init__(self, search: Search, path: Path, names: Sequence[str]) -> None:
        self.search, self.path, self.names, self.shape = search, path, np.array(names), search.shape
        self.likelihood, position = search.problem.likelihood, np.arange(len(names))
        shaping = shape_positions(self.likelihood, len(names))
        self.is_shape = (position >= shaping.start) & (position < shaping.stop)
        self.is_tau = (position == shaping.stop - 1) & (self.shape.tau is None)
        self.nothing = position < 0

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.path.iterate.law.slant))

    def finish(self) -> Diagnosis:
        search, path, tol = self.search, self.path, max(self.search.options.tol, _FINEST)
        moved, information = 0.0, None
        if not search.diverged(path):
            moved = search.refine(path, 10 * max(tol, _ENOUGH))
        tol = max(tol, moved / 100, path.iterate.expectation.error / math.sqrt(self.likelihood.n))
        if not search.diverged(path):
            information = search.polish(path, tol)
        search.problem.check_regular(path.iterate.law)
        if information is None or search.diverged(path):
            return self._diverged()
        return replace(self._interior(information, tol), moved=moved)

    def _diverged(self) -> Diagnosis:
        if self.path.budget == 0 and self.path.distance > 0.1 and self.search.options.method != "em-only":
            return self._unfinished("lam")
        messages = [f"{diverging_lam('still rises', self.length)} {_FINITE_LAM} {_NO_ERRORS}"]
        if self.shape.tau is None:
            messages.append(f"{unidentified_tau('it grows with lam')} {_FIX_TAU}")
        return Diagnosis("lam", messages, self.is_shape)

    def _interior(self, information: Array, tol: float) -> Diagnosis:
        path, shape, iterate = self.path, self.shape, self.path.iterate
        scales, jacobian = path.objective.scales(iterate.theta), _jacobian(path, self.likelihood.direct)
        if not np.isfinite(information).all():
            return self._unfinished(self._steepest(jacobian))
        if self.search.options.penalty and shape.lam is None and self.length < _ZERO:
            information[self.is_shape] = information[:, self.is_shape] = 0.0  # the data's; the rest is the penalty's
        if singular := path.objective.coordinates.at_singularity(iterate.theta):  # these are taken as known
            information[singular] = information[:, singular] = 0.0
            information[singular, singular] = information.diagonal().max()
        values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
        floor = max(FLAT, 1e-8 * self.likelihood.n)
        flat, tau_ran_off = values < floor, shape.tau_ran_off(iterate.law.tt)
        is_saddle = values[0] < -max(floor, 0.0 if self.search.is_exact else CURVATURE_NOISE) - 1e-9 * values[-1]
        slow = tau_ran_off or flat.any() or self.search.options.method == "em-only"
        enough = _ON_POINTS if not self.search.is_exact else _LOOSE if slow else _ENOUGH
        if is_saddle or path.distance > max(tol, enough):
            return self._unfinished(self._steepest(jacobian))

        root = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
        in_shape = flat & (np.abs(vectors[self.is_shape]) > 0.1).any(axis=0)
        weights = np.abs(_unit_rows(jacobian * scales) @ vectors)  # of each direction in each of `params`
        undetermined = (weights[:, flat & ~in_shape] > 1e-2).any(axis=1)
        diagnosis, invalid = Diagnosis("converged", [], self.nothing), undetermined
        if tau_ran_off or in_shape.any():
            diagnosis = self._flat_shape(tau_ran_off)
            invalid = invalid | (weights[:, in_shape] > 0.1).any(axis=1) | ~self.search.problem.slopes()
        elif shape.tau is None and (root[self.is_tau] ** 2).sum() > scales[self.is_tau][0] ** 2:
            reason = "the likelihood is so flat that its standard error says little"
            diagnosis.messages.append(f"{unidentified_tau(reason)} {_FIX_TAU}")
        if undetermined.any():
            diagnosis.status, diagnosis.ran_off = "flat", diagnosis.ran_off | undetermined
            diagnosis.messages.append(
                f"The data do not determine {', '.join(self.names[undetermined])}: the likelihood is flat or rises "
                "without end. The usual cause is a group whose values are all censored or missing; merge or drop it. "
                "These parameters have no standard errors."
            )
        if singular:
            diagnosis.messages.append(
                "The maximum lies where Sigma is singular: so much is censored that one response can be a linear "
                "function of the others. The standard errors take that as given, so those of the correlations may be "
                "too small. Fewer responses would avoid it."
            )
        return replace(diagnosis, root=root, jacobian=jacobian, invalid=invalid)

    def _flat_shape(self, tau_ran_off: bool) -> Diagnosis:
        if self.shape.tau is None:
            reason = "the likelihood keeps rising as tau runs off" if tau_ran_off else "the likelihood is flat in it"
            message = f"{unidentified_tau(reason)} {_FIX_TAU} {_SLOPES_ONLY}"
            return Diagnosis("tau", [message], self.is_shape if tau_ran_off else self.is_tau)
        if self.length > self.shape.typical_lam:
            message = f"{diverging_lam('is flat or rising', self.length)} {_FINITE_LAM} {_SLOPES_ONLY}"
            return Diagnosis("lam", [message], self.is_shape)
        problem = "lam is estimated where the law is normal and the information is singular."
        return Diagnosis(
            "converged", [f"{problem} Fit with lam=0, or see results.profile. {_SLOPES_ONLY}"], self.nothing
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
        if self.shape.tau is None:
            remedy += ", or fix tau"
        if self.shape.lam is None and options.penalty is None:
            remedy += ', or use penalty="azzalini" if lam is large'
        message = f"The fit did not converge {cause}; the score is largest for {steepest}. {remedy}. {_NO_ERRORS}"
        return Diagnosis("unfinished", [message], self.nothing)


def diagnose(search: Search, findings: Findings, names: Sequence[str], again: bool = False) -> Diagnosis:
    """Finish the path that the search found, and say what is wrong with its end and what else is as high."""
    path, rivals = findings.path, other_maxima(search, findings)
    try:
        diagnosis = _Examiner(search, path, names).finish()
    except Collapse:  # what looked like a maximum was a shoulder
        if not findings.others:
            raise
        findings.path, findings.unbounded = findings.others.pop(0), True
        return diagnose(search, findings, names)
    if diagnosis.messages and (cause := search.problem.vanishing_scale()):
        return Diagnosis("sigma", [f"{cause} {_NO_ERRORS}"], np.ones(len(names), dtype=bool))
    if path.budget == 0 and search.options.method != "em-only":  # EM alone takes for ever to reach a boundary
        return diagnosis
    rivals = ([] if search.diverged(path) else rivals) + boundary(search, findings)
    least = _PLATEAU if diagnosis.status in ("lam", "unfinished") else -CLOSE
    if (rival := strongest(search, path, rivals)) and rival.gain > least:
        if rival.gain > 0 and not (findings.from_given_start or search.diverged(rival.path) or again):
            findings.path, findings.others = rival.path, [path]  # the look passed a higher maximum
            return diagnose(search, findings, names, again=True)
        diagnosis.is_highest = rival.gain <= 0
        (diagnosis.notes if diagnosis.is_highest else diagnosis.messages).append(described(search, rival))
    if findings.unbounded:
        diagnosis.notes.append(
            "From some starts the likelihood grows without bound as Sigma becomes singular, because few rows have "
            "all the responses exact. Those starts were set aside."
        )
    return diagnosis


def _jacobian(path: Path, direct: Reported) -> np.ndarray:
    """Derivatives of `params` in the coordinates of the climb."""
    coordinates, theta = path.objective.coordinates, path.iterate.theta
    jacobian = np.eye(len(theta))
    if coordinates is direct:
        return direct.units[1]
    jacobian[: direct.n_coef, : direct.n_coef] = np.kron(
        coordinates.base, np.eye(direct.n_coef // len(coordinates.base))
    )
    for j in range(direct.n_coef, len(theta)):
        up, down = coordinates.locate(theta + 1e-5 * jacobian[:, j]), coordinates.locate(theta - 1e-5 * jacobian[:, j])
        assert up is not None and down is not None  # the point is well inside the parameter space
        jacobian[:, j] = (direct.theta_of(up[0]) - direct.theta_of(down[0])) / 2e-5
    return np.asarray(direct.units[1] @ jacobian)


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.where(largest > 0, largest, 1.0)
