"""The end of a search: the last steps, what went wrong, and which standard errors are valid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...distributions.shape import NU_LIMIT, diverging_lam, unidentified_tau
from ...optimize.ascent import FLAT
from ...optimize.multistart import CLOSE
from ...optimize.path import Path, Renewal
from ...runtime.jit import Array, Mask
from ..likelihood.objective import CURVATURE_NOISE, Objective
from ..likelihood.protocols import Reported, shape_positions
from .contest import Findings
from .local_search import STALLED, required
from .problem import Collapse
from .rivals import boundary, described, other_maxima, strongest
from .search import Search

# Distances from the maximum, in standard errors.
_FINEST = 1e-10  # the most that is sought
_ENOUGH, _LOOSE, _ON_POINTS = 1e-7, 1e-3, 1e-2  # what is demanded: as a rule, of a slow climb, and on fixed points
_ZERO = 1e-3  # a length of lam at which the penalty has all the curvature
_PLATEAU = 0.1  # what the boundary may add to a likelihood that is already said to be flat or rising
_NO_LOSS = 1e-3  # in log-likelihood; the climb goes on, and wins it back
_NORMAL = 0.01  # standard errors: a `1 / nu` that is this close to zero lies on the boundary
_NORMAL_TAILS = (
    "nu runs to infinity: the tails are normal, so nu=np.inf fits as well. The other standard errors and the "
    "predictions take that as given."
)
_NO_ERRORS = "No standard errors are given."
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
    has_shape: bool = True  # False if the maximum lies on a boundary that leaves `lam` undetermined
    moved: float = 0.0  # standard errors, on the last refinement of the integrals
    lam_diverges: bool = False  # whether the likelihood is highest where `lam` is infinite, at this fit or elsewhere
    shortfall: float = 0.0  # of what was maximised, below the highest point that the search saw


class _Examiner:
    """Judges the end of one path."""

    def __init__(self, search: Search, path: Path, names: Sequence[str]) -> None:
        self.search, self.path, self.names, self.shape = search, path, np.array(names), search.shape
        self.likelihood, position = search.problem.likelihood, np.arange(len(names))
        shaping = shape_positions(self.likelihood, len(names))
        self.is_shape = (position >= shaping.start) & (position < shaping.stop)
        self.is_tau = (position == shaping.stop - 1) & (self.shape.tau is None)
        self.is_nu = (position == len(names) - 1) & (self.shape.nu is None)
        self.nothing = position < 0

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.path.iterate.law.slant))

    @property
    def has_normal_tails(self) -> bool:
        return self.shape.nu is None and self.shape.nu_ran_off(self.path.iterate.law.nu)

    def _reach_normal_tails(self) -> bool:
        """If a free nu is all but infinite, move to its limit, which is stationary. Returns whether it did."""
        path, old = self.path, self.path.objective
        if (
            self.shape.nu is not None
            or path.budget == 0
            or path.iterate.law.nu * _NORMAL < math.sqrt(self.likelihood.n)
        ):
            return False
        law = path.iterate.law._replace(nu=NU_LIMIT)
        objective = Objective.near(self.likelihood, law, old.level, old.penalised, old.coordinates)
        path.switch(Renewal(objective, required(objective.at(objective.home)), False))
        return True

    def _reach_boundary(self) -> None:
        """Move to a boundary that the climb only nears, if the likelihood is as high there."""
        path, old = self.path, self.path.objective
        law = self.search.problem.nearby_boundary(path.iterate.law) if path.budget else None
        there = law and old.at(old.coordinates.theta_of(law))
        if there and there.value >= path.value - _NO_LOSS:
            objective = Objective.near(self.likelihood, law, old.level, old.penalised)
            path.switch(Renewal(objective, required(objective.at(objective.home)), False))

    def finish(self) -> Diagnosis:
        diagnosis = self._finish()
        if self.has_normal_tails and diagnosis.status != "unfinished":
            diagnosis.messages.append(_NORMAL_TAILS)
            diagnosis.ran_off = diagnosis.ran_off | self.is_nu
        return diagnosis

    def _finish(self) -> Diagnosis:
        search, path, tol = self.search, self.path, max(self.search.options.tol, _FINEST)
        moved, information = 0.0, None
        self._reach_boundary()
        if self._has_curvature():
            moved = search.refine(path, 10 * max(tol, _ENOUGH))
        tol = max(tol, moved / 100, path.iterate.expectation.error / math.sqrt(self.likelihood.n))
        settled = self._reach_normal_tails()
        if self._has_curvature():
            information = search.polish(path, tol)
            if not settled and self._reach_normal_tails():
                information = search.polish(path, tol)
        search.problem.check_regular(path.iterate.law)
        if information is None or not self._has_curvature():
            return self._diverged()
        diagnosis = replace(self._interior(information, tol), moved=moved)
        return self._diverged() if diagnosis.status == "unfinished" and search.diverged(path) else diagnosis

    def _has_curvature(self) -> bool:
        return self.search.problem.is_smooth_at_edge or not self.search.diverged(self.path)

    def _diverged(self) -> Diagnosis:
        if self.path.budget == 0 and self.path.distance > 0.1 and self.search.options.method != "em-only":
            return self._unfinished("lam")
        messages = [self._diverging("still rises")]
        if self.shape.tau is None:
            messages.append(f"{unidentified_tau('it grows with lam')} {_FIX_TAU}")
        return Diagnosis("lam", messages, self.is_shape, lam_diverges=True)

    def _diverging(self, how: str) -> str:
        remedy = f'Use fit(penalty="{self.search.problem.finite_lam_penalty}") for a finite estimate, or fix lam'
        remedy = "Fix lam" if self.search.options.penalty else remedy
        return f"{diverging_lam(how, self.length)} {remedy}. {_NO_ERRORS}"

    def _interior(self, information: Array, tol: float) -> Diagnosis:
        path, shape, iterate = self.path, self.shape, self.path.iterate
        scales, jacobian = path.objective.scales(iterate.theta), _jacobian(path, self.likelihood.direct)
        if not np.isfinite(information).all():
            return self._unfinished(self._steepest(jacobian))
        if self.search.options.penalty and shape.lam is None and self.length < _ZERO:
            information[self.is_shape] = information[:, self.is_shape] = 0.0  # the data's; the rest is the penalty's
        if self.search.diverged(path):  # its length is taken as infinite
            outward = self.is_shape * iterate.theta / np.linalg.norm(iterate.theta[self.is_shape])
            across = np.eye(len(outward)) - np.outer(outward, outward)
            information = across @ information @ across
        singular = path.objective.coordinates.at_singularity(iterate.theta)
        if known := [*(singular or ()), *np.flatnonzero(self.is_nu & self.has_normal_tails)]:
            information[known] = information[:, known] = 0.0
            information[known, known] = (information.diagonal() * scales**2).max() / scales[known] ** 2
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
        on_boundary, pinned = self.search.problem.on_boundary(iterate.law) if singular else ([], self.nothing)
        pinned = pinned | (self.is_nu & self.has_normal_tails)
        undetermined &= ~pinned
        design, confounded = self.search.problem.unidentified() or ("", self.nothing)
        if design:  # the fit is one point of a ridge, along which lam changes too, and whose ends are boundaries
            on_boundary = [] if confounded[pinned].any() else on_boundary
            in_shape &= self.search.diverged(path)
            undetermined &= ~confounded
        diagnosis, invalid = Diagnosis("converged", [], self.nothing), undetermined | pinned | confounded
        if tau_ran_off or in_shape.any():
            diagnosis = self._flat_shape(tau_ran_off)
            invalid = invalid | (weights[:, in_shape] > 0.1).any(axis=1) | ~self.search.problem.slopes()
        elif shape.tau is None and (root[self.is_tau] ** 2).sum() > scales[self.is_tau][0] ** 2:
            reason = "the likelihood is so flat that its standard error says little"
            diagnosis.messages.append(f"{unidentified_tau(reason)} {_FIX_TAU}")
        if undetermined.any():
            diagnosis.status, diagnosis.ran_off = "flat", diagnosis.ran_off | undetermined
            diagnosis.messages.append(self._undetermined(undetermined))
        if design:
            diagnosis.status, diagnosis.ran_off = "flat", diagnosis.ran_off | confounded
            diagnosis.messages.append(
                f"The design does not identify {', '.join(self.names[confounded])}: {design} Other values of these "
                "parameters fit equally well, so they have no standard errors, and the predictions for a fitted group "
                "are arbitrary too. The fixed effects do not depend on them."
            )
        diagnosis.messages += on_boundary
        if diagnosis.lam_diverges:
            # A sharp edge rests on the few most extreme units. The curvature there overstates what the data tell of
            # every other parameter: intervals from it cover as little as half of the time.
            invalid = ~self.nothing
        return replace(
            diagnosis, root=root, jacobian=jacobian, invalid=invalid, has_shape=not pinned[self.is_shape].any()
        )

    def _undetermined(self, which: Mask) -> str:
        if which[: self.likelihood.direct.n_coef].any() and self.search.problem.censors_a_category():
            cause = "Some category of the covariates has only censored or missing values; merge or drop it."
        else:
            cause = "The model has more parameters than these data can tell apart; simplify it."
        return (
            f"The data do not determine {', '.join(self.names[which])}: the likelihood is flat or rises without end. "
            f"{cause} These parameters have no standard errors."
        )

    def _flat_shape(self, tau_ran_off: bool) -> Diagnosis:
        slopes_only = f"Standard errors are given for {self.search.problem.slopes_are}."
        if self.shape.tau is None:
            reason = "the likelihood keeps rising as tau runs off" if tau_ran_off else "the likelihood is flat in it"
            message = f"{unidentified_tau(reason)} {_FIX_TAU} {slopes_only}"
            return Diagnosis("tau", [message], self.is_shape if tau_ran_off else self.is_tau)
        if self.length > self.shape.typical_lam:
            return Diagnosis("lam", [self._diverging("is flat or rising")], self.is_shape, lam_diverges=True)
        if self.length > STALLED * self.shape.typical_lam:
            flat = "The data do not determine lam: the likelihood is flat in it. Fix lam, or see results.profile."
            return Diagnosis("converged", [f"{flat} {slopes_only}"], self.nothing)
        message = (
            "lam is estimated at or near 0, where the information is singular. "
            f"Fit with lam=0, or see results.profile. {slopes_only}"
        )
        if self.search.options.penalty and self.search.problem.slopes()[~self.is_shape].all():
            return Diagnosis("converged", [], self.nothing, [message])  # a usual outcome, which costs no other error
        return Diagnosis("converged", [message], self.nothing)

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
        if self.shape.lam is None and options.penalty is None and self.length > self.shape.steep_lam:
            remedy += ', or use penalty="azzalini", since lam is large'
        message = f"The fit did not converge {cause}; the score is largest for {steepest}. {remedy}. {_NO_ERRORS}"
        return Diagnosis("unfinished", [message], self.nothing)


def diagnose(search: Search, findings: Findings, names: Sequence[str], again: bool = False) -> Diagnosis:
    """Finish the path that the search found, and say what is wrong with its end and what else is as high."""
    path, rivals = findings.path, other_maxima(search, findings)
    try:
        diagnosis = _Examiner(search, path, names).finish()
    except Collapse as collapse:  # what looked like a maximum was a shoulder
        if not findings.others:
            raise
        findings.path, findings.collapse = findings.others.pop(0), collapse
        return diagnose(search, findings, names)
    if diagnosis.messages and (cause := search.problem.vanishing_scale()):
        return Diagnosis("sigma", [f"{cause} {_NO_ERRORS}"], np.ones(len(names), dtype=bool))
    if path.budget == 0 and search.options.method != "em-only":  # EM alone takes for ever to reach a boundary
        return diagnosis
    rivals = ([] if search.diverged(path) else rivals) + boundary(search, findings)
    least = _PLATEAU if diagnosis.status in ("lam", "unfinished") or not diagnosis.has_shape else -CLOSE
    if search.problem.unidentified():  # every point of a ridge is as high as the fit
        least = _PLATEAU
    if (rival := strongest(search, path, rivals)) and rival.gain > least:
        has_errors = search.problem.is_smooth_at_edge or not search.diverged(rival.path)
        if rival.gain > 0 and has_errors and not (findings.from_given_start or again):
            findings.path, findings.others = rival.path, [path]  # the look passed a higher maximum
            return diagnose(search, findings, names, again=True)
        diagnosis.is_highest, diagnosis.shortfall = rival.gain <= 0, max(rival.gain, 0.0)
        diagnosis.lam_diverges |= rival.gain > 0 and search.diverged(rival.path)
        (diagnosis.notes if diagnosis.is_highest else diagnosis.messages).append(described(search, rival))
    if findings.collapse:
        diagnosis.notes.append(f"Some starts were set aside. Along them, {findings.collapse}")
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
