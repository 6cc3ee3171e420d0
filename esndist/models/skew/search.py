"""The search of a model with a skew: the normal fit first, and then starts with skews in several directions.

``lam = 0`` is a stationary point, and a start of the wrong sign stalls there. With many responses there are many
maxima, a few units of log-likelihood apart.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...engines.selection import selection_cumulants
from ...optimize.multistart import CLOSE, race, rank
from ...optimize.path import Path
from ...runtime.jit import Array
from ..fit.local_maxima import Rival
from ..fit.local_search import FINE, ROUGH, Findings
from ..fit.problem import Collapse
from ..fit.search import THIS_ONLY, Search
from .boundary import maxima_towards_infinity
from .diagnosis import SkewExaminer
from .local_search import STALLED, SkewLocalSearch
from .multistart import Contest

_SLIGHT = (0.25, 0.12, 0.06)  # of a typical lam
_STEEP = 4.0  # likewise
_SYMMETRIC = 1e-6  # a sum of standardised third powers that is only rounding
_FEW_UNITS = 150  # times the squared number of skews: up to that many, the likelihood may have many maxima
_SURE_STARTS, _MOST_STARTS = 8, 48
_BEHIND = 4.0  # in log-likelihood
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


class SkewSearch(SkewLocalSearch, Search):
    """A `Search` over `lam`, `tau` and `nu`."""

    _EXAMINER = SkewExaminer

    def with_shape(self, shape: Shape) -> "SkewSearch":
        return SkewSearch(self.problem.with_shape(shape), self.options)

    def restarts(self, law: Any) -> list[Any]:
        """They have lighter tails, or other skews with the same mean and covariance."""
        problem, shape, lighter = self.problem, self.shape, self.movable(law)
        tails = [] if lighter is law else [lighter]
        if shape.lam is not None or not self.is_exact:
            return tails
        own = problem.centred_slant(law)
        length = float(np.linalg.norm(own))
        direction = own / length if length else np.eye(len(own))[0]
        sizes = [-shape.typical_lam] + [shape.typical_lam] * (not 0.25 < length / shape.typical_lam < 4)
        if not self.options.penalty:  # towards the boundary
            sizes += [-4 * shape.steep_lam] + [4 * shape.steep_lam] * (length < 4 * shape.steep_lam)
        taus = [law.tt * math.hypot(1, size) if shape.tau is None else shape.tau for size in sizes]
        return [problem.matched(law, size * direction, tau) for size, tau in zip(sizes, taus, strict=True)] + tails

    def _is_stuck(self, path: Path) -> bool:
        return self.diverged(path) or (self.shape.lam is None and self.skew(path) < STALLED)

    def _is_same(self, one: Path, other: Path) -> bool:
        return self.same_maximum(one, other) if self.shape.lam is None else super()._is_same(one, other)

    def _centre_of_starts(self, best: Path) -> Any:
        law = best.iterate.law
        if self.shape.lam is None and self.skew(best) > 2:  # a sharp edge would hold the covariance where it starts
            law = law._replace(slant=law.slant * (2 / self.skew(best)))
        return self.movable(law)

    def _boundary_maxima(self, findings: Findings) -> list[Rival]:
        return maxima_towards_infinity(self, findings)

    def _location_and_advice(self, rival: Rival) -> tuple[str, str]:
        law, (where, advice) = rival.path.iterate.law, super()._location_and_advice(rival)
        single = len(law.slant) == 1
        if self.diverged(rival.path):
            penalty = self.problem.finite_lam_penalty if rival.gain > 0 else "azzalini"  # "auto" would keep this fit
            remedy = "" if self.options.penalty else f', or use fit(penalty="{penalty}")'
            sign = "-" * bool(single and law.slant[0] < 0)
            return f"as lam goes to {sign}infinity", f"{THIS_ONLY} See results.profile{remedy}."
        if not (self.shape.n_free(1) or self.shape.nu is None) or self.skew(rival.path) < 1e-3:
            return f"{where}, with other variances", advice
        where += f", with lam = {law.slant[0]:.3g}" if single else f", with |lam| = {math.hypot(*law.slant):.3g}"
        where += f" and tau = {law.tt * math.hypot(1, *law.slant):.3g}" * (self.shape.tau is None)
        where += f" and nu = {self.shape.reported_mixing(law.mixing).nu:.3g}" * (self.shape.nu is None)
        return where, advice

    def _from_scratch(self) -> Findings:
        findings = self._over_skews()
        return self._with_normal_tails(findings) if self.shape.nu is None else findings

    def _with_normal_tails(self, findings: Findings) -> Findings:
        """A skew and heavy tails can each pass for the other, so the best fit at ``nu = inf`` may be elsewhere."""
        try:
            light = self.with_shape(self.shape._replace(nu=math.inf))._over_skews().path
        except Collapse:
            return findings
        family = self.shape.family
        best, margin = findings.path, 1e-3 if self.is_exact else CLOSE / 4
        if light.value < best.value + margin:
            return findings
        paths = [self.path(self.with_nu(light.iterate.law, nu)) for nu in (family.LIGHT_NU, family.MOST_NU)]
        for path in paths:
            self.raise_level(path, best.objective.level)
            self.climb(path, FINE)
        path = max(paths[0], best, key=lambda path: path.value)
        path = paths[1] if paths[1].value > path.value + margin else path
        return findings if path is best else replace(findings, path=path, others=[best, *findings.others])

    def _over_skews(self) -> Findings:
        if self.shape.is_normal:
            return super()._from_scratch()
        tobit = self.with_shape(self.shape._replace(lam=np.zeros(self.problem.likelihood.n_skews), tau=0.0))
        normal = tobit._from(self.problem.start(), ROUGH if self.is_exact else FINE)
        if self.shape.tau is None:
            return self._with_free_tau(normal)
        normals = tobit._over_other_starts(Findings(normal))
        findings = self._with_fixed_tau(normals.path, self.shape.tau)
        for other in normals.others:  # a skew can change their order
            if other.value > normals.path.value - _BEHIND:
                with suppress(Collapse):
                    more = self._with_fixed_tau(other, self.shape.tau)
                    findings = self._merged(findings, [more.path, *more.others])
        return self._over_other_starts(findings)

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
        findings.boundary_starts, best = [(law, direction) for direction in directions], findings.path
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
        starts = [(normal.iterate.law, direction) for _, direction in fixed.boundary_starts]
        return replace(Contest(self, normal).run(paths), boundary_starts=starts)
