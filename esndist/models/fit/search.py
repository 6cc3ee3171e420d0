"""The search for the highest maximum of any model, from several starts, and the report on what else it found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...optimize.multistart import CLOSE, multistart, rank
from ...optimize.path import Path
from .diagnosis import NO_ERRORS, Diagnosis, Examiner
from .local_maxima import LocalMaximum, other_maxima, strongest
from .local_search import FINE, ROUGH, TIE, Findings, LocalSearch
from .problem import UnboundedLikelihood

THIS_ONLY = "The standard errors describe this maximum only."


class Search(LocalSearch):
    """A whole fit of one problem. A model whose maxima need a strategy of their own extends it."""

    _EXAMINER: ClassVar[type[Examiner]] = Examiner

    def run(self, start: Any = None) -> Findings:
        """From `start`, unless the search gets stuck there. The usual starts show what it missed."""
        if self.options.maxiter:
            self.problem.check_bounded()
        if start is None:
            return self._from_scratch()
        path = self._from(self.movable(start) if self.options.maxiter else start)
        if path.budget == 0 or self.problem.has_one_maximum():
            return Findings(path)
        try:
            usual = self._from_scratch()
        except UnboundedLikelihood as unbounded:
            return Findings(path, unbounded=unbounded)
        self.raise_level(path, usual.path.objective.level)
        self.maximise(path, FINE)
        if self._is_stuck(path) and usual.path.value > path.value:
            return usual
        others = [other for other in (usual.path, *usual.others) if not self._is_same(other, path)]
        return replace(usual, path=path, others=others, from_given_start=True)

    def diagnose(self, findings: Findings, names: Sequence[str], again: bool = False) -> Diagnosis:
        """Finish the path that the search found, and say what is wrong with its end and what else is as high."""
        path, maxima = findings.path, other_maxima(self, findings)
        examiner = self._EXAMINER(self, path, names)
        try:
            diagnosis = examiner.finish()
        except UnboundedLikelihood as unbounded:  # what looked like a maximum was a shoulder on the way to infinity
            if not findings.others:
                raise
            findings.path, findings.unbounded = findings.others.pop(0), unbounded
            return self.diagnose(findings, names)
        if diagnosis.messages and (cause := self.problem.vanishing_scale()):
            return Diagnosis("sigma", [f"{cause} {NO_ERRORS}"], np.ones(len(names), dtype=bool))
        if path.budget == 0 and self.options.method != "em-only":  # EM alone takes for ever to reach a boundary
            return diagnosis
        maxima = ([] if self.diverged(path) else maxima) + self._boundary_maxima(findings)
        if (maximum := strongest(self, path, maxima)) and maximum.gain > examiner.least_gain(diagnosis):
            if maximum.gain > 0 and self.has_curvature(maximum.path) and not (findings.from_given_start or again):
                findings.path, findings.others = maximum.path, [path]  # a higher maximum, with standard errors
                return self.diagnose(findings, names, again=True)
            diagnosis.is_highest, diagnosis.shortfall = maximum.gain <= 0, max(maximum.gain, 0.0)
            diagnosis.diverges |= maximum.gain > 0 and self.diverged(maximum.path)
            (diagnosis.notes if diagnosis.is_highest else diagnosis.messages).append(self._described(maximum))
        if findings.unbounded:
            diagnosis.notes.append(f"Some starts were set aside. Along them, {findings.unbounded}")
        return diagnosis

    def restarts(self, parameters: Any) -> list[Any]:
        """Starts from which a constrained fit that ended at these parameters may end higher."""
        return []

    def _is_stuck(self, path: Path) -> bool:
        """Whether a user's start led to no regular maximum, so that a higher one of the usual starts replaces it."""
        return self.diverged(path)

    def _is_same(self, one: Path, other: Path) -> bool:
        """Whether the maximum from a user's start is one that the usual starts found too."""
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

    def _described(self, maximum: LocalMaximum) -> str:
        (where, advice), gain = self._location_and_advice(maximum), maximum.gain
        what = "penalised " * bool(self.options.penalty) + "log-likelihood"
        if gain > 0:
            return f"The fit is a local maximum: the {what} is higher, by {gain:.3g}, {where}. {advice}"
        return f"The {what} is nearly as high, only {abs(gain):.2g} lower, {where}. {advice}"

    def _from_scratch(self) -> Findings:
        return self._over_other_starts(Findings(self._from(self.problem.start())))

    def _from(self, parameters: Any, tol: float = FINE) -> Path:
        path = self.path(parameters)
        self.maximise(path, tol)
        return path

    def _over_other_starts(self, findings: Findings) -> Findings:
        """Try the problem's further starts, which are made from the best fit so far."""
        best = findings.path
        parameters, ends = self._centre_of_starts(best), [best, *findings.others]

        def joins(path: Path) -> bool:
            """A path that is still rising may pass the height of an end anywhere, so it must also be near it."""
            near = (end for end in ends if self.problem.are_near(path.iterate.parameters, end.iterate.parameters))
            return any(path.value <= end.value + TIE and self.same_maximum(path, end) for end in near)

        for start in self.problem.other_starts(parameters) if self.options.maxiter and best.budget else ():
            try:
                self.maximise(path := self.path(start), ROUGH, joins)
                if path.value > best.value - 1.5 * CLOSE and not joins(path):
                    self.raise_level(path, best.objective.level)
                    self.maximise(path, FINE, joins)
                self.problem.check_regular(path.iterate.parameters)
            except UnboundedLikelihood as unbounded:
                findings = replace(findings, unbounded=unbounded)
                continue
            if not joins(path):
                ends.append(path)
        return self._merged(findings, ends[1 + len(findings.others) :])

    def _merged(self, findings: Findings, paths: list[Path]) -> Findings:
        """With more ends of paths. The best so far keeps its place in a tie, which rounding would otherwise decide."""
        if not paths:
            return findings
        best = min(paths, key=rank)
        best = best if best.value > findings.path.value + TIE else findings.path
        rest = multistart([findings.path, *findings.others, *paths], lambda *_: True, self.same_maximum)
        return replace(findings, path=best, others=[path for path in rest if not self.same_maximum(path, best)])
