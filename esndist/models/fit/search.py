"""The search for the highest maximum: the normal fit first, then a race between skewed starts.

``lam = 0`` is a stationary point, and a start of the wrong sign stalls there. With many responses there are many
maxima, a few units apart.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ...distributions.shape import NU_LIMIT, Shape
from ...engines.selection import selection_cumulants
from ...optimize.multistart import CLOSE, race, rank
from ...optimize.path import Path
from ...runtime.jit import Array
from .contest import Contest, Findings
from .local_search import FINE, ROUGH, STALLED, TIE, Climber
from .problem import Collapse

_SLIGHT = (0.25, 0.12, 0.06)  # of a typical lam
_STEEP = 4.0  # likewise
_SYMMETRIC = 1e-6  # a sum of standardised third powers that is only rounding
_FEW_UNITS = 150  # times the squared number of skews: up to that many, the likelihood may have many maxima
_SURE_STARTS, _MOST_STARTS = 8, 48
_BEHIND = 4.0  # in log-likelihood
LIGHT_NU = 50.0  # a nu from which a climb may go either way
_TT_STARTS = (-4.0, 1.5)


def skew_axes(root: Array, third: Array) -> Array:
    """Unit slants worth trying for ``root @ z``, given the third moments of z.

    They are those of each coordinate alone, of each given the others, and the principal axes of the third moments.
    Symmetric data have no such axes, but for those of their rounding errors, which are left out.
    """
    if len(root) == 1:
        return np.array([[1.0], [-1.0]])
    principal, sizes, _ = np.linalg.svd(third.reshape(len(root), -1), full_matrices=False)
    axes = np.vstack([root, np.linalg.inv(root).T, principal.T[sizes > _SYMMETRIC]])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    distinct = ~(np.triu(np.abs(axes @ axes.T), 1) > 0.9).any(axis=1)
    return np.vstack([axes[distinct], -axes[distinct]])


def _unit_vectors(count: int, p: int) -> Array:
    directions = np.random.RandomState(0).standard_normal((count, p))  # its stream never changes
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


class Search(Climber):
    """The fits of one problem."""

    def with_shape(self, shape: Shape) -> "Search":
        return Search(self.problem.with_shape(shape), self.options)

    def is_light(self, law: Any) -> bool:
        """Whether a free `nu` is so large that a climb would hardly move it."""
        return self.shape.nu is None and law.nu > 20 * LIGHT_NU

    def run(self, start: Any = None) -> Findings:
        """From `start`, unless it stalls at ``lam = 0`` or diverges. The usual starts show what it missed."""
        if self.options.maxiter:
            self.problem.check_bounded()
        if start is None:
            return self._from_scratch()
        if self.is_light(start) and self.options.maxiter:
            start = start._replace(nu=LIGHT_NU)
        path = self._from(start)
        if path.budget == 0 or self.problem.has_one_maximum():
            return Findings(path)
        try:
            usual = self._from_scratch()
        except Collapse as collapse:
            return Findings(path, collapse=collapse)
        self.raise_level(path, usual.path.objective.level)
        self.climb(path, FINE)
        stuck = self.diverged(path) or (self.shape.lam is None and self.skew(path) < STALLED)
        if stuck and usual.path.value > path.value:
            return usual
        others = [other for other in (usual.path, *usual.others) if not self._is_same(other, path)]
        return replace(usual, path=path, others=others, from_given_start=True)

    def _is_same(self, one: Path, other: Path) -> bool:
        """With a fixed shape, only their heights tell maxima apart."""
        return self.same_maximum(one, other) and (self.shape.lam is None or abs(one.value - other.value) < 0.5)

    def _from(self, law: Any, tol: float = FINE) -> Path:
        path = self.path(law)
        self.climb(path, tol)
        return path

    def _from_scratch(self) -> Findings:
        findings = self._over_skews()
        return self._with_normal_tails(findings) if self.shape.nu is None else findings

    def _with_normal_tails(self, findings: Findings) -> Findings:
        """A skew and heavy tails can each pass for the other, so the best fit at ``nu = inf`` may be elsewhere."""
        try:
            light = self.with_shape(self.shape._replace(nu=math.inf))._over_skews().path
        except Collapse:
            return findings
        best, margin = findings.path, 1e-3 if self.is_exact else CLOSE / 4
        if light.value < best.value + margin:
            return findings
        paths = [self.path(light.iterate.law._replace(nu=nu)) for nu in (LIGHT_NU, NU_LIMIT)]
        for path in paths:
            self.raise_level(path, best.objective.level)
            self.climb(path, FINE)
        path = max(paths[0], best, key=lambda path: path.value)
        path = paths[1] if paths[1].value > path.value + margin else path
        return findings if path is best else replace(findings, path=path, others=[best, *findings.others])

    def _over_skews(self) -> Findings:
        if self.shape.is_normal:
            return self._over_covariances(Findings(self._from(self.problem.normal_start())))
        tobit = self.with_shape(Shape(np.zeros(self.problem.likelihood.n_skews), 0.0, self.shape.nu))
        normal = tobit._from(self.problem.normal_start(), ROUGH if self.is_exact else FINE)
        if self.shape.tau is None:
            return self._with_free_tau(normal)
        normals = tobit._over_covariances(Findings(normal))
        findings = self._with_fixed_tau(normals.path, self.shape.tau)
        for other in normals.others:  # a skew can change their order
            if other.value > normals.path.value - _BEHIND:
                with suppress(Collapse):
                    more = self._with_fixed_tau(other, self.shape.tau)
                    findings = self._merged(findings, [more.path, *more.others])
        return self._over_covariances(findings)

    def _over_covariances(self, findings: Findings) -> Findings:
        """Start again from the best fit's shape, with other covariances."""
        best = findings.path
        law, ends = best.iterate.law, [best, *findings.others]
        if self.shape.lam is None and self.skew(best) > 2:  # a sharp edge would hold the covariance where it starts
            law = law._replace(slant=law.slant * (2 / self.skew(best)))
        if self.is_light(law):
            law = law._replace(nu=LIGHT_NU)

        def joins(path: Path) -> bool:
            """A path that is still rising may pass the height of an end anywhere, so its covariance must match."""
            near = (end for end in ends if self.problem.same_covariance(path.iterate.law, end.iterate.law))
            return any(path.value <= end.value + TIE and self.same_maximum(path, end) for end in near)

        for start in self.problem.covariance_starts(law) if self.options.maxiter and best.budget else ():
            try:
                self.climb(path := self.path(start), ROUGH, joins)
                if path.value > best.value - 1.5 * CLOSE and not joins(path):
                    self.raise_level(path, best.objective.level)
                    self.climb(path, FINE, joins)
                self.problem.check_regular(path.iterate.law)
            except Collapse as collapse:
                findings = replace(findings, collapse=collapse)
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
        rest = race([findings.path, *findings.others, *paths], lambda *_: True, self.same_maximum)
        return replace(findings, path=best, others=[path for path in rest if not self.same_maximum(path, best)])

    def _with_fixed_tau(self, normal: Path, tau: float) -> Findings:
        problem, law, typical = self.problem, normal.iterate.law, self.shape.typical_lam
        if self.shape.lam is not None:
            return Findings(self._from(problem.matched(law, problem.centred_slant(law), tau)))

        def path_from(direction: Array, size: float = 1.0) -> Path:
            return self.path(problem.matched(law, size * typical * direction, tau))

        starts = ((path_from(direction), direction) for direction in problem.skew_directions(normal.iterate))
        paths, directions = zip(*sorted(starts, key=lambda start: rank(start[0])), strict=True)
        sure = paths[:_SURE_STARTS]
        if paths[0].value > normal.value:  # a clear skew; starts that point far from it would only turn towards it
            sure = tuple(path for path in sure if path.value > normal.value - _BEHIND * (1 if self.is_exact else 5))
        findings = Contest(self, normal).run(chain(sure, map(path_from, self._scattered())), len(sure))
        if self.options.penalty and findings.path.value < normal.value + _BEHIND and not problem.is_smooth_at_edge:
            findings = self._with_steep_starts(findings, normal, path_from, directions)
        findings.directions, best = directions, findings.path
        if self.skew(best) > STALLED and best.value > normal.value + (0.05 if self.is_exact else CLOSE):
            return findings
        # Every start may have overshot a slight skew. Under the penalty, lam = 0 is itself a local maximum.
        self.with_shape(normal.objective.likelihood.shape).climb(normal, FINE)
        law = normal.iterate.law
        slight = (
            path_from(direction, size) for size in _SLIGHT if not self.options.penalty for direction in directions
        )
        path = max(chain([path_from(directions[0], 0.0)], slight), key=lambda path: path.value)
        self.raise_level(path, 1)
        self.climb(path, FINE)
        path, *others = race([best, path], lambda *_: True, self.same_maximum)
        return replace(findings, path=path, others=others + findings.others)

    def _with_steep_starts(
        self, findings: Findings, normal: Path, path_from: Callable[[Array, float], Path], directions: Sequence[Array]
    ) -> Findings:
        """The penalty makes ``lam = 0`` a local maximum, which draws in the moderate starts of a near-normal sample.

        A higher one may lie where a few extreme rows pass for an edge. So the likelihood is evaluated at a long `lam`
        in many directions, and the best of those are climbed.
        """
        p, n = self.problem.likelihood.n_skews, self.problem.likelihood.n
        if n > _FEW_UNITS * p * p:
            return findings
        others = _unit_vectors(min(_MOST_STARTS, 8 * p * (p - 1)), p)
        paths = sorted((path_from(direction, _STEEP) for direction in [*directions, *others]), key=rank)
        try:
            steep = Contest(self, normal).run(paths[: min(2 * p, _SURE_STARTS)])
        except Collapse as collapse:
            return replace(findings, collapse=collapse)
        return self._merged(findings, [steep.path, *steep.others])

    def _scattered(self) -> Array:
        """More unit slants, where the units are so few that the likelihood may have many maxima."""
        likelihood = self.problem.likelihood
        p = likelihood.n_skews
        if p < 3:
            return np.empty((0, p))
        count = min(_MOST_STARTS - _SURE_STARTS, 4 * p, int(_FEW_UNITS * p * p // likelihood.n))
        count //= 1 if self.options.penalty else 2  # most of those maxima are then at infinity
        return _unit_vectors(count, p)

    def _with_free_tau(self, normal: Path) -> Findings:
        """From the best fit at ``tau = 0``, and from that skew with a longer and with a shorter tail."""
        fixed = self.with_shape(self.shape._replace(tau=0.0))._with_fixed_tau(normal, 0.0)
        law = fixed.path.iterate.law
        slant, paths = self.problem.centred_slant(law), [self.path(law)]
        if self.shape.lam is None and slant.any():
            slant = slant * (self.shape.typical_lam / np.linalg.norm(slant))
        for tt in _TT_STARTS:
            # The skewed part, lam^2 Var T, keeps its size.
            ratio = selection_cumulants(0.0)[1] / selection_cumulants(tt)[1] if self.shape.lam is None else 1.0
            longer = math.sqrt(ratio) * slant
            paths.append(self.path(self.problem.matched(law, longer, tt * math.hypot(1, np.linalg.norm(longer)))))
        return replace(Contest(self, normal).run(paths), directions=fixed.directions)
