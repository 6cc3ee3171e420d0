"""The diagnosis of `lam`, `tau` and `nu` at the end of a search: whether they diverge, or are not identified."""

import math
from collections.abc import Sequence

import numpy as np

from ...distributions.shape import diverging_lam, unidentified_tau
from ...optimize.path import Path
from ...runtime.arrays import Array, Mask
from ..fit.diagnosis import NO_ERRORS, PLATEAU, Diagnosis, Examiner
from .local_search import NEAR_ZERO, SkewLocalSearch

_ZERO_LAM = 1e-3  # the length of `lam` below which all of its information comes from the penalty
_NORMAL_DISTANCE = 0.01  # a `1 / nu` within this many standard errors, taken as 1 / sqrt(n), of zero counts as zero
_FIX_TAU = 'Fix tau (tau=0 is the skew-normal), or see results.profile("tau").'


class SkewExaminer(Examiner):
    """Judges the end of `path`, the best start's iterates, for `Examiner.finish`. `is_shape` masks `lam` and `tau`."""

    search: SkewLocalSearch

    def __init__(self, search: SkewLocalSearch, path: Path, names: Sequence[str]) -> None:
        super().__init__(search, path, names)
        self.shape = search.shape
        self.is_shape, self.is_tau, self.is_nu = search.problem.likelihood.layout.masks()
        self.is_weakly_identified = self.is_shape

    @property
    def lam_length(self) -> float:
        return float(np.linalg.norm(self.path.iterate.parameters.lam_chol))

    def finish(self) -> Diagnosis:
        diagnosis = super().finish()
        if (infinite_nu := self._fixed_at_infinity()).any() and diagnosis.status != "unfinished":
            diagnosis.messages.append(
                "nu runs to infinity: the tails are normal, so nu=np.inf fits as well. The other standard errors and "
                "the predictions take that as given."
            )
            diagnosis.diverged = diagnosis.diverged | infinite_nu
        return diagnosis

    def least_gain(self, diagnosis: Diagnosis) -> float:  # in log-likelihood, above which another maximum is reported
        is_undetermined = diagnosis.pinned is not None and diagnosis.pinned[self.is_shape].any()
        return PLATEAU if diagnosis.status == "lam" or is_undetermined else super().least_gain(diagnosis)

    def _fixed_at_infinity(self) -> Mask:  # masks a free nu that diverged; the other errors take it as known
        return self.is_nu & self.shape.nu_diverges(self.path.iterate.parameters.mixing)

    def _fix_at_infinity(self) -> bool:
        """Move a free `nu` that is all but infinite to its greatest value, which is a stationary point."""
        parameters = self.path.iterate.parameters
        is_finite = parameters.mixing.nu * _NORMAL_DISTANCE < math.sqrt(self.likelihood.n)
        if self.shape.nu is not None or self.path.budget == 0 or is_finite:  # the budget is the steps that are left
            return False
        self._move_to(self.search.with_nu(parameters, self.shape.family.MOST_NU), self.path.objective.coordinates)
        return True

    def _judge(self, information: Array | None, tol: float, moved: float) -> Diagnosis:
        if information is None or not self.search.has_curvature(self.path):
            return self._infinite_lam()
        diagnosis = super()._judge(information, tol, moved)
        is_unfinished = diagnosis.status == "unfinished"
        return self._infinite_lam() if is_unfinished and self.search.diverged(self.path) else diagnosis

    def _infinite_lam(self) -> Diagnosis:  # for a path that ends where lam counts as infinite
        if self.path.budget == 0 and self.path.distance > 0.1 and self.search.options.method != "em-only":
            return self._unfinished("lam")  # the steps ran out while the path was still far from a maximum
        messages = [self._divergence_message("still rises")]
        if self.shape.tau is None:
            messages.append(f"{unidentified_tau('it grows with lam')} {_FIX_TAU}")
        return Diagnosis("lam", messages, self.is_shape, diverges=True)

    def _divergence_message(self, how: str) -> str:
        remedy = f'Use fit(penalty="{self.search.problem.finite_lam_penalty}") for a finite estimate, or fix lam'
        remedy = "Fix lam" if self.search.options.penalty else remedy
        return f"{diverging_lam(how, self.lam_length)} {remedy}. {NO_ERRORS}"

    def _data_information(self, information: Array) -> Array:  # without the curvature that is not from the data
        if self.search.options.penalty and self.shape.lam is None and self.lam_length < _ZERO_LAM:
            information[self.is_shape] = information[:, self.is_shape] = 0.0
        if not self.search.diverged(self.path):
            return information
        theta = self.path.iterate.theta  # the optimiser's vector
        outward = self.is_shape * theta / np.linalg.norm(theta[self.is_shape])  # the length of lam is taken as infinite
        across = np.eye(len(outward)) - np.outer(outward, outward)
        return np.asarray(across @ information @ across)  # P I P, where P projects out the direction of lam

    def _converges_slowly(self) -> bool:  # if so, less precision is demanded
        return self.shape.tau_diverges(self.path.iterate.parameters.tau_tilde)

    def _weak_identification(self, involved: Mask | None, relative_errors: Array) -> tuple[Diagnosis, Mask]:
        """A diagnosis, and the `params` that lose their errors. `involved` masks any on a ridge of `lam` or `tau`."""
        if (tau_diverges := self.shape.tau_diverges(self.path.iterate.parameters.tau_tilde)) or involved is not None:
            return self._flat_shape(tau_diverges), ~self.search.problem.slopes() | (involved is not None and involved)
        diagnosis, invalid = super()._weak_identification(involved, relative_errors)
        if (relative_errors[self.is_tau] > 1).any():  # the standard error exceeds any plausible change in tau
            reason = "the likelihood is so flat that its standard error says little"
            diagnosis.messages.append(f"{unidentified_tau(reason)} {_FIX_TAU}")
        return diagnosis, invalid

    def _flat_shape(self, tau_diverges: bool) -> Diagnosis:
        """The diagnosis of a fit in which `tau` diverges, or the information is singular in `lam` or `tau`."""
        slopes_only = f"Standard errors are given for {self.search.problem.slopes_are}."
        if self.shape.tau is None:
            reason = "the likelihood keeps rising as tau diverges" if tau_diverges else "the likelihood is flat in it"
            message = f"{unidentified_tau(reason)} {_FIX_TAU} {slopes_only}"
            return Diagnosis("tau", [message], self.is_shape if tau_diverges else self.is_tau)
        if self.lam_length > self.shape.typical_lam:
            return Diagnosis("lam", [self._divergence_message("is flat or rising")], self.is_shape, diverges=True)
        if self.lam_length > NEAR_ZERO * self.shape.typical_lam:
            flat = "The data do not determine lam: the likelihood is flat in it. Fix lam, or see results.profile."
            return Diagnosis("converged", [f"{flat} {slopes_only}"], self.no_params)
        message = (
            "lam is estimated at or near 0, where the information is singular. "
            f"Fit with lam=0, or see results.profile. {slopes_only}"
        )
        if self.search.options.penalty and self.search.problem.slopes()[~self.is_shape].all():
            return Diagnosis("converged", [], self.no_params, [message])  # a note only: every other error is valid
        return Diagnosis("converged", [message], self.no_params)

    def _further_remedies(self) -> str:  # clauses for the warning of a fit that did not converge
        is_steep = self.shape.lam is None and not self.search.options.penalty and self.lam_length > self.shape.steep_lam
        return ", or fix tau" * (self.shape.tau is None) + ', or use penalty="azzalini", since lam is large' * is_steep
