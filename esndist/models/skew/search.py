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
from ...optimize.multistart import CLOSE, multistart, rank
from ...optimize.path import Path
from ...runtime.jit import Array
from ..fit.local_maxima import LocalMaximum
from ..fit.local_search import FINE, ROUGH, Findings
from ..fit.problem import UnboundedLikelihood
from ..fit.search import THIS_ONLY, Search
from .boundary import maxima_towards_infinity
from .diagnosis import SkewExaminer
from .local_search import STALLED, SkewLocalSearch
from .multistart import SkewMultistart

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

    def restarts(self, parameters: Any) -> list[Any]:
        """They have lighter tails, or other skews with the same mean and covariance."""
        problem, shape, lighter = self.problem, self.shape, self.movable(parameters)
        tails = [] if lighter is parameters else [lighter]
        if shape.lam is not None or not self.is_exact:
            return tails
        own = problem.centred_lam_chol(parameters)
        length = float(np.linalg.norm(own))
        direction = own / length if length else np.eye(len(own))[0]
        sizes = [-shape.typical_lam] + [shape.typical_lam] * (not 0.25 < length / shape.typical_lam < 4)
        if not self.options.penalty:  # towards the boundary
            sizes += [-4 * shape.steep_lam] + [4 * shape.steep_lam] * (length < 4 * shape.steep_lam)
        taus = [parameters.tau_tilde * math.hypot(1, size) if shape.tau is None else shape.tau for size in sizes]
        return [
            problem.matched(parameters, size * direction, tau) for size, tau in zip(sizes, taus, strict=True)
        ] + tails

    def _is_stuck(self, path: Path) -> bool:
        return self.diverged(path) or (self.shape.lam is None and self.skew(path) < STALLED)

    def _is_same(self, one: Path, other: Path) -> bool:
        return self.same_maximum(one, other) if self.shape.lam is None else super()._is_same(one, other)

    def _centre_of_starts(self, best: Path) -> Any:
        parameters = best.iterate.parameters
        if self.shape.lam is None and self.skew(best) > 2:  # a sharp edge would hold the covariance where it starts
            parameters = parameters._replace(lam_chol=parameters.lam_chol * (2 / self.skew(best)))
        return self.movable(parameters)

    def _boundary_maxima(self, findings: Findings) -> list[LocalMaximum]:
        return maxima_towards_infinity(self, findings)

    def _location_and_advice(self, maximum: LocalMaximum) -> tuple[str, str]:
        parameters, (where, advice) = maximum.path.iterate.parameters, super()._location_and_advice(maximum)
        single = len(parameters.lam_chol) == 1
        if self.diverged(maximum.path):
            penalty = self.problem.finite_lam_penalty if maximum.gain > 0 else "azzalini"  # "auto" would keep this fit
            remedy = "" if self.options.penalty else f', or use fit(penalty="{penalty}")'
            sign = "-" * bool(single and parameters.lam_chol[0] < 0)
            return f"as lam goes to {sign}infinity", f"{THIS_ONLY} See results.profile{remedy}."
        if not (self.shape.n_free(1) or self.shape.nu is None) or self.skew(maximum.path) < 1e-3:
            return f"{where}, with other variances", advice
        where += (
            f", with lam = {parameters.lam_chol[0]:.3g}"
            if single
            else f", with |lam| = {math.hypot(*parameters.lam_chol):.3g}"
        )
        where += f" and tau = {parameters.tau_tilde * math.hypot(1, *parameters.lam_chol):.3g}" * (
            self.shape.tau is None
        )
        where += f" and nu = {self.shape.reported_mixing(parameters.mixing).nu:.3g}" * (self.shape.nu is None)
        return where, advice

    def _from_scratch(self) -> Findings:
        findings = self._over_skews()
        return self._with_normal_tails(findings) if self.shape.nu is None else findings

    def _with_normal_tails(self, findings: Findings) -> Findings:
        """A skew and heavy tails can each pass for the other, so the best fit at ``nu = inf`` may be elsewhere."""
        try:
            light = self.with_shape(self.shape._replace(nu=math.inf))._over_skews().path
        except UnboundedLikelihood:
            return findings
        family = self.shape.family
        best, margin = findings.path, 1e-3 if self.is_exact else CLOSE / 4
        if light.value < best.value + margin:
            return findings
        paths = [self.path(self.with_nu(light.iterate.parameters, nu)) for nu in (family.LIGHT_NU, family.MOST_NU)]
        for path in paths:
            self.raise_level(path, best.objective.level)
            self.maximise(path, FINE)
        path = max(paths[0], best, key=lambda path: path.value)
        path = paths[1] if paths[1].value > path.value + margin else path
        return findings if path is best else replace(findings, path=path, others=[best, *findings.others])

    def _over_skews(self) -> Findings:
        if self.shape.is_symmetric:
            return super()._from_scratch()
        tobit = self.with_shape(self.shape._replace(lam=np.zeros(self.problem.likelihood.n_skews), tau=0.0))
        normal = tobit._from(self.problem.start(), ROUGH if self.is_exact else FINE)
        if self.shape.tau is None:
            return self._with_free_tau(normal)
        normals = tobit._over_other_starts(Findings(normal))
        findings = self._with_fixed_tau(normals.path, self.shape.tau)
        for other in normals.others:  # a skew can change their order
            if other.value > normals.path.value - _BEHIND:
                with suppress(UnboundedLikelihood):
                    more = self._with_fixed_tau(other, self.shape.tau)
                    findings = self._merged(findings, [more.path, *more.others])
        return self._over_other_starts(findings)

    def _with_fixed_tau(self, normal: Path, tau: float) -> Findings:
        problem, parameters, typical = self.problem, normal.iterate.parameters, self.shape.typical_lam
        if self.shape.lam is not None:
            return Findings(self._from(problem.matched(parameters, problem.centred_lam_chol(parameters), tau)))

        def path_from(direction: Array, size: float = 1.0) -> Path:
            return self.path(problem.matched(parameters, size * typical * direction, tau))

        starts = ((path_from(direction), direction) for direction in problem.skew_directions(normal.iterate))
        paths, directions = zip(*sorted(starts, key=lambda start: rank(start[0])), strict=True)
        sure = paths[:_SURE_STARTS]
        if paths[0].value > normal.value:  # a clear skew; starts that point far from it would only turn towards it
            sure = tuple(path for path in sure if path.value > normal.value - _BEHIND * (1 if self.is_exact else 5))
        findings = SkewMultistart(self, normal).run(chain(sure, map(path_from, self._scattered())), len(sure))
        if (
            self.options.penalty
            and findings.path.value < normal.value + _BEHIND
            and not problem.is_smooth_at_infinite_lam
        ):
            findings = self._with_steep_starts(findings, normal, path_from, directions)
        findings.boundary_starts, best = [(parameters, direction) for direction in directions], findings.path
        if self.skew(best) > STALLED and best.value > normal.value + (0.05 if self.is_exact else CLOSE):
            return findings
        # Every start may have overshot a slight skew. Under the penalty, lam = 0 is itself a local maximum.
        self.with_shape(normal.objective.likelihood.shape).maximise(normal, FINE)
        parameters = normal.iterate.parameters
        slight = (
            path_from(direction, size) for size in _SLIGHT if not self.options.penalty for direction in directions
        )
        path = max(chain([path_from(directions[0], 0.0)], slight), key=lambda path: path.value)
        self.raise_level(path, 1)
        self.maximise(path, FINE)
        path, *others = multistart([best, path], lambda *_: True, self.same_maximum)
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
            steep = SkewMultistart(self, normal).run(paths[: min(2 * p, _SURE_STARTS)])
        except UnboundedLikelihood as unbounded:
            return replace(findings, unbounded=unbounded)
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
        parameters = fixed.path.iterate.parameters
        lam_chol, paths = self.problem.centred_lam_chol(parameters), [self.path(parameters)]
        if self.shape.lam is None and lam_chol.any():
            lam_chol = lam_chol * (self.shape.typical_lam / np.linalg.norm(lam_chol))
        for tau_tilde in _TT_STARTS:
            # The skewed part, lam^2 Var T, keeps its size.
            ratio = selection_cumulants(0.0)[1] / selection_cumulants(tau_tilde)[1] if self.shape.lam is None else 1.0
            longer = math.sqrt(ratio) * lam_chol
            paths.append(
                self.path(self.problem.matched(parameters, longer, tau_tilde * math.hypot(1, np.linalg.norm(longer))))
            )
        starts = [(normal.iterate.parameters, direction) for _, direction in fixed.boundary_starts]
        return replace(SkewMultistart(self, normal).run(paths), boundary_starts=starts)
