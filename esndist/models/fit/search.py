"""The multistart search for the highest maximum of any model's likelihood, and the report of other local maxima.

A `Path` is one local search; it has diverged if a parameter counts as infinite. local_search.py defines the tolerances
and the levels of the integrals. skew/search.py overrides the methods that return a constant.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...optimize.multistart import CLOSE, multistart, rank
from ...optimize.path import Path
from .diagnosis import NO_ERRORS, Diagnosis, Examiner
from .local_search import FINE, ROUGH, TIE, Findings, LocalSearch
from .problem import UnboundedLikelihood

THIS_ONLY = "The standard errors describe this maximum only."


class LocalMaximum(NamedTuple):
    gain: float  # its log-likelihood, less any penalty, minus the fit's
    path: Path


class Search(LocalSearch):
    """A whole fit of one `Problem`. A model whose local maxima need a strategy of their own extends it."""

    _EXAMINER: ClassVar[type[Examiner]] = Examiner

    def run(self, start: Any = None) -> Findings:
        """Search from `start` if one is given. The default starts run too, and replace it only if it gets stuck."""
        if self.options.maxiter:
            self.problem.check_bounded()
        if start is None:
            return self._from_default_starts()
        path = self._maximised(self.off_stationary_point(start) if self.options.maxiter else start)
        if path.budget == 0 or self.problem.has_one_maximum():  # `budget` is what is left of maxiter
            return Findings(path)
        try:
            default = self._from_default_starts()
        except UnboundedLikelihood as unbounded:
            return Findings(path, unbounded=unbounded)
        self.raise_level(path, default.path.objective.level)
        self.maximise(path, FINE)
        if self._is_stuck(path) and default.path.value > path.value:
            return default
        others = [other for other in (default.path, *default.others) if not self._is_same(other, path)]
        return replace(default, path=path, others=others, from_given_start=True)

    def diagnose(self, findings: Findings, names: Sequence[str], again: bool = False) -> Diagnosis:
        """Finish the best path and diagnose it. A higher maximum with standard errors replaces it, unless `again`."""
        path = findings.path
        maxima = [  # the converged or diverged paths, compared before the fit's integrals are refined beyond theirs
            LocalMaximum(other.value - path.value, other)
            for other in findings.others
            if (other.distance <= FINE and not self.is_stationary_only(other)) or self.diverged(other)
        ]
        examiner = self._EXAMINER(self, path, names)
        try:
            diagnosis = examiner.finish()
        except UnboundedLikelihood as unbounded:  # the path had only slowed, on its way to a singularity
            if not findings.others:
                raise
            findings.path, findings.unbounded = findings.others.pop(0), unbounded
            return self.diagnose(findings, names)
        if diagnosis.messages and (cause := self.problem.vanishing_scale()):  # the cause of all the warnings
            return Diagnosis("sigma", [f"{cause} {NO_ERRORS}"], np.ones(len(names), dtype=bool))
        if path.budget == 0 and self.options.method != "em-only":  # EM alone is too slow to reach a boundary
            return diagnosis
        maxima = ([] if self.diverged(path) else maxima) + self._boundary_maxima(findings)
        if (maximum := self._highest_other(path, maxima)) and maximum.gain > examiner.least_gain(diagnosis):
            if maximum.gain > 0 and self.has_curvature(maximum.path) and not (findings.from_given_start or again):
                findings.path, findings.others = maximum.path, [path]
                return self.diagnose(findings, names, again=True)
            diagnosis.is_highest, diagnosis.shortfall = maximum.gain <= 0, max(maximum.gain, 0.0)
            diagnosis.diverges |= maximum.gain > 0 and self.diverged(maximum.path)
            (diagnosis.notes if diagnosis.is_highest else diagnosis.messages).append(self._describe(maximum))
        if findings.unbounded:
            diagnosis.notes.append(f"Some starts were set aside. Along them, {findings.unbounded}")
        return diagnosis

    def restarts(self, parameters: Any) -> list[Any]:
        """Starts from which a constrained fit that ended at these parameters may reach a higher maximum."""
        return []

    def _highest_other(self, fit: Path, maxima: list[LocalMaximum]) -> LocalMaximum | None:
        """The highest of these local maxima that is distinct from the fit, or None."""
        distinct = []
        for gain, path in maxima:
            try:
                if gain > 0 and not self.diverged(path):  # compare again: the fit may have risen in its last steps
                    if not self.is_exact:  # at a low level, a flat stretch can pass for a maximum
                        self.refine(path, FINE)
                        self.problem.check_regular(path.iterate.parameters)
                    gain = self.measure(path.iterate).value - self.measure(fit.iterate).value
            except UnboundedLikelihood:
                continue
            if self.diverged(path) or not self.same_maximum(path, fit) or abs(gain) > 0.1:  # near, but a real gap
                distinct.append(LocalMaximum(gain, path))
        return max(distinct, key=lambda maximum: maximum.gain, default=None)

    def _is_stuck(self, path: Path) -> bool:
        """Whether a user's start led to no finite maximum, so that a higher default start may replace it."""
        return self.diverged(path)

    def _is_same(self, one: Path, other: Path) -> bool:
        """Whether a path from a default start and the path from the user's start found the same maximum."""
        return self.same_maximum(one, other) and abs(one.value - other.value) < 0.5

    def _centre_of_starts(self, best: Path) -> Any:
        """The parameters from which the problem makes its further starts."""
        return best.iterate.parameters

    def _boundary_maxima(self, findings: Findings) -> list[LocalMaximum]:
        """The highest points on boundaries that no start approached, and any maxima on the way there."""
        return []

    def _location_and_advice(self, maximum: LocalMaximum) -> tuple[str, str]:
        """Where another maximum lies, and what the user can do about it, in words."""
        return "at another maximum", "Other start_params, or none, may reach it." if maximum.gain > 0 else THIS_ONLY

    def _describe(self, maximum: LocalMaximum) -> str:
        (where, advice), gain = self._location_and_advice(maximum), maximum.gain
        what = "penalised " * bool(self.options.penalty) + "log-likelihood"
        if gain > 0:
            return f"The fit is a local maximum: the {what} is higher, by {gain:.3g}, {where}. {advice}"
        return f"The {what} is nearly as high, only {abs(gain):.2g} lower, {where}. {advice}"

    def _from_default_starts(self) -> Findings:
        return self._with_other_starts(Findings(self._maximised(self.problem.start())))

    def _maximised(self, parameters: Any, tol: float = FINE) -> Path:
        path = self.path(parameters)
        self.maximise(path, tol)
        return path

    def _with_other_starts(self, findings: Findings) -> Findings:
        """The findings after the problem's `other_starts`, which are made from the best fit so far, have run too."""
        best = findings.path
        ends = [best, *findings.others]
        parameters = self._centre_of_starts(best)

        def is_known(path: Path) -> bool:
            """Whether a path is bound for a known maximum. It must be near it: a rising path passes every value."""
            near = (end for end in ends if self.problem.are_near(path.iterate.parameters, end.iterate.parameters))
            return any(path.value <= end.value + TIE and self.same_maximum(path, end) for end in near)

        for start in self.problem.other_starts(parameters) if self.options.maxiter and best.budget else ():
            try:
                self.maximise(path := self.path(start), ROUGH, is_known)
                if path.value > best.value - 1.5 * CLOSE and not is_known(path):  # it may win, or be reported
                    self.raise_level(path, best.objective.level)
                    self.maximise(path, FINE, is_known)
                self.problem.check_regular(path.iterate.parameters)
            except UnboundedLikelihood as unbounded:
                findings = replace(findings, unbounded=unbounded)
                continue
            if not is_known(path):
                ends.append(path)
        return self._merged(findings, ends[1 + len(findings.others) :])  # the ends that the loop added

    def _merged(self, findings: Findings, paths: list[Path]) -> Findings:
        """The findings with these paths added. The best so far wins a tie, which rounding would otherwise decide."""
        if not paths:
            return findings
        best = min(paths, key=rank)
        best = best if best.value > findings.path.value + TIE else findings.path
        paths = [findings.path, *findings.others, *paths]
        rest = multistart(paths, lambda *_: True, self.same_maximum)  # no steps: this only sorts and drops duplicates
        return replace(findings, path=best, others=[path for path in rest if not self.same_maximum(path, best)])
