"""The search of a model with a skew: the normal fit (``lam = 0``) first, and then skewed starts in several directions.

``lam = 0`` is a stationary point, and a start of the wrong sign ends there. With many responses there are many local
maxima, whose log-likelihoods differ by a few. A `Path` holds the iterates from one start; its `value` is their
log-likelihood, less any penalty. A boundary profile maximises at ever larger lengths of `lam`. `lam_chol` is `lam`
rotated, `typical_lam` is the length of a moderate skew, and a unit is a row or a group.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...engines.selection import selection_cumulants
from ...optimize.boundary import boundary_profile
from ...optimize.multistart import CLOSE, multistart, rank
from ...optimize.path import Path
from ...runtime.arrays import Array
from ..fit.local_search import FINE, ROUGH, Findings
from ..fit.problem import UnboundedLikelihood
from ..fit.search import THIS_ONLY, LocalMaximum, Search
from ..likelihood.objective import Objective
from .diagnosis import SkewExaminer
from .local_search import NEAR_ZERO, SkewLocalSearch, SkewMultistart

_SLIGHT_LAMS = (0.25, 0.12, 0.06)  # the lengths of `lam` in slightly skewed starts, as multiples of `typical_lam`
_STEEP_LAM = 4.0  # the length of `lam` in a steep start, as a multiple of `typical_lam`
_SYMMETRIC = 1e-6  # a sum of standardised third powers below this is rounding error
_FEW_UNITS = 150  # with p components of `lam` and up to this times p^2 units, the likelihood may have many maxima
_LEAST_STARTS, _MOST_STARTS = 8, 48  # skewed starts: before the stopping rule of `multistart` applies, and in all
_MARGIN = 4.0  # a difference in log-likelihood that a better skew may yet make up
_MOST_PROFILES = 4  # the most directions of `lam` in which a boundary profile is run
_TAU_TILDE_STARTS = (-4.0, 1.5)  # the starts of a free `tau` besides 0, as tau / sqrt(1 + lam'lam)
_Starter = Callable[[Array, float], Path]  # makes a path from a direction of `lam` and a multiple of `typical_lam`


def skew_axes(factor: Array, third: Array) -> Array:
    """Directions of `lam_chol` worth trying for ``factor @ z``, as rows of length 1, given the third moments of z.

    They skew each coordinate alone, each given the others, and the principal axes of the third moments. Symmetric data
    have no principal axes, but for those of their rounding errors, which are left out.
    """
    if len(factor) == 1:
        return np.array([[1.0], [-1.0]])
    principal, sizes, _ = np.linalg.svd(third.reshape(len(factor), -1), full_matrices=False)
    axes = np.vstack([factor, np.linalg.inv(factor).T, principal.T[sizes > _SYMMETRIC]])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    distinct = ~(np.triu(np.abs(axes @ axes.T), 1) > 0.9).any(axis=1)  # drop an axis within 26 degrees of another
    return np.vstack([axes[distinct], -axes[distinct]])


def _unit_vectors(count: int, p: int) -> Array:
    directions = np.random.RandomState(0).standard_normal((count, p))  # the same in every version of NumPy
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


class SkewSearch(SkewLocalSearch, Search):  # a whole fit; `Search.run` and `Search.diagnose` call what is here
    _EXAMINER = SkewExaminer

    def with_shape(self, shape: Shape) -> "SkewSearch":
        return type(self)(self.problem.with_shape(shape), self.options)

    def restarts(self, parameters: Any) -> list[Any]:
        """Starts for a constrained fit: other skews at this mean and covariance, and a huge free `nu` reduced."""
        shape, moved = self.shape, self.off_stationary_point(parameters)
        other_nu = [] if moved is parameters else [moved]
        if shape.lam is not None or not self.is_exact:  # quasi-Monte Carlo integrals make more starts too costly
            return other_nu
        lam_chol = self.problem.centred_lam_chol(parameters)
        length = float(np.linalg.norm(lam_chol))
        direction = lam_chol / length if length else np.eye(len(lam_chol))[0]
        is_typical = 0.25 < length / shape.typical_lam < 4  # if so, a start at the typical length would add nothing
        sizes = [-shape.typical_lam] + [shape.typical_lam] * (not is_typical)
        if not self.options.penalty:  # towards an infinite lam
            sizes += [-4 * shape.steep_lam] + [4 * shape.steep_lam] * (length < 4 * shape.steep_lam)
        return [self.with_lam(parameters, size, direction) for size in sizes] + other_nu

    def _is_stuck(self, path: Path) -> bool:  # whether a default start may replace the user's, which ended here
        return self.diverged(path) or (self.shape.lam is None and self.relative_lam(path) < NEAR_ZERO)

    def _is_same(self, one: Path, other: Path) -> bool:  # whether a default start found the user's maximum
        return self.same_maximum(one, other) if self.shape.lam is None else super()._is_same(one, other)

    def _centre_of_starts(self, best: Path) -> Any:  # the parameters from which the model makes its other starts
        parameters, size = best.iterate.parameters, self.relative_lam(best)
        if self.shape.lam is None and size > 2:  # a large lam would hold the covariance where it starts
            parameters = parameters._replace(lam_chol=parameters.lam_chol * (2 / size))
        return self.off_stationary_point(parameters)

    def _boundary_maxima(self, findings: Findings) -> list[LocalMaximum]:
        """The highest point found at an infinite `lam`, if it is above the fit or close, and any maxima on the way.

        A boundary profile follows the fit's own `lam`, and then other directions until one finds nothing higher.
        """
        fit, likelihood, shape = findings.path, self.problem.likelihood, self.shape
        if shape.lam is not None or self.options.penalty or (self.diverged(fit) and likelihood.n_skews > 1):
            return []
        fitted_lam = self.problem.centred_lam_chol(fit.iterate.parameters)
        length = float(np.linalg.norm(fitted_lam))
        starts = [(normal, direction, shape.steep_lam) for normal, direction in findings.boundary_starts]
        tried = [fitted_lam / length] if self.diverged(fit) else []  # a fit that diverged is its own profile
        if not tried and length > NEAR_ZERO * shape.typical_lam:
            starts.insert(0, (fit.iterate.parameters, fitted_lam / length, max(shape.steep_lam, 2.5 * length)))
        lam_coordinates = likelihood.lam_coordinates()
        level = self.first_level or min(fit.objective.level, 1)  # of accuracy: a rough one serves
        best, interior = None, list[Path]()  # the highest path at infinity, and paths that may lead to finite maxima
        for parameters, direction, first_length in starts:
            if any(direction @ other > 0.5 for other in tried):  # within 60 degrees
                continue
            objective = Objective.near(likelihood, self.with_lam(parameters, shape.steep_lam, direction), level)
            floor = best.value if best else fit.value - CLOSE * (not self.diverged(fit))  # the value to beat
            found, inward = boundary_profile(objective, objective.theta0, lam_coordinates, first_length, floor)
            if not tried and first_length < 4 * length:  # the maximum just inside the first length is the fit itself
                inward = [path for path in inward if self.relative_lam(path) * shape.typical_lam > 2 * first_length]
            tried.append(direction)
            interior += inward
            best = found or best
            if len(tried) == _MOST_PROFILES or (len(tried) > 1 and not found):
                break
        ends = [path for path in interior if self._is_new_maximum(path, fit)]
        if best:  # a finite maximum that is no higher may only be a point of the plateau that leads to infinity
            ends = [best, *(path for path in ends if path.value > best.value + 0.05)]
        fit_value = self.measure(fit.iterate).value if ends else math.nan
        return [LocalMaximum(self.measure(end.iterate).value - fit_value, end) for end in ends]

    def _is_new_maximum(self, path: Path, fit: Path) -> bool:
        """Maximise along a path, and return whether it ends at a maximum other than the fit and ``lam = 0``."""

        def is_old(path: Path) -> bool:
            is_fit = self.same_maximum(path, fit) and path.value < fit.value + 0.1
            return is_fit or self.relative_lam(path) < NEAR_ZERO

        path.budget = self.options.maxiter
        try:
            self.maximise(path, FINE, is_old)
        except UnboundedLikelihood:
            return False
        return path.distance <= FINE and not is_old(path)

    def _location_and_advice(self, maximum: LocalMaximum) -> tuple[str, str]:
        """Two phrases for the message about another maximum: where it lies, and what the user can do."""
        parameters = maximum.path.iterate.parameters
        lam = parameters.lam_chol
        if self.diverged(maximum.path):
            penalty = self.problem.finite_lam_penalty if maximum.gain > 0 else "azzalini"  # "auto" would keep this fit
            remedy = "" if self.options.penalty else f', or use fit(penalty="{penalty}")'
            sign = "-" if len(lam) == 1 and lam[0] < 0 else ""
            return f"as lam goes to {sign}infinity", f"{THIS_ONLY} See results.profile{remedy}."
        where, advice = super()._location_and_advice(maximum)
        if not (self.shape.n_free(1) or self.shape.nu is None) or self.relative_lam(maximum.path) < 1e-3:
            return f"{where}, with other variances", advice
        where += f", with lam = {lam[0]:.3g}" if len(lam) == 1 else f", with |lam| = {math.hypot(*lam):.3g}"
        where += f" and tau = {parameters.tau_tilde * math.hypot(1, *lam):.3g}" * (self.shape.tau is None)
        where += f" and nu = {self.shape.reported_mixing(parameters.mixing).nu:.3g}" * (self.shape.nu is None)
        return where, advice

    def _from_default_starts(self) -> Findings:
        """Search over skews. With a free `nu`, do so at ``nu = inf`` too: heavy tails can pass for a skew."""
        findings = self._over_skews()
        if self.shape.nu is not None:
            return findings
        try:
            normal_tails = self.with_shape(self.shape._replace(nu=math.inf))._over_skews().path
        except UnboundedLikelihood:
            return findings
        family, best = self.shape.family, findings.path
        margin = 1e-3 if self.is_exact else CLOSE / 4  # a gain that integration error cannot explain
        if normal_tails.value < best.value + margin:
            return findings
        start = normal_tails.iterate.parameters
        finite, infinite = (self.path(self.with_nu(start, nu)) for nu in (family.LIGHT_NU, family.MOST_NU))
        for path in finite, infinite:
            self.raise_level(path, best.objective.level)
            self.maximise(path, FINE)
        path = max(finite, best, key=lambda path: path.value)
        path = infinite if infinite.value > path.value + margin else path  # normal tails must win by the margin
        return findings if path is best else replace(findings, path=path, others=[best, *findings.others])

    def _over_skews(self) -> Findings:
        """Find the normal fit, and search from it over whichever of `lam` and `tau` are free."""
        if self.shape.is_symmetric:
            return super()._from_default_starts()
        symmetric = self.with_shape(self.shape._replace(lam=np.zeros(self.problem.likelihood.n_skews), tau=0.0))
        normal = symmetric._maximised(self.problem.start(), ROUGH if self.is_exact else FINE)
        if self.shape.tau is None:
            return self._with_free_tau(normal)
        normals = symmetric._with_other_starts(Findings(normal))
        findings = self._with_fixed_tau(normals.path, self.shape.tau)
        for other in normals.others:  # a skew can change the order of the normal fit's maxima
            if other.value > normals.path.value - _MARGIN:
                with suppress(UnboundedLikelihood):
                    more = self._with_fixed_tau(other, self.shape.tau)
                    findings = self._merged(findings, [more.path, *more.others])
        return self._with_other_starts(findings)

    def _with_fixed_tau(self, normal: Path, tau: float) -> Findings:
        """Search at this `tau`, from skewed starts that have the mean and covariance of the normal fit."""
        problem, parameters, typical = self.problem, normal.iterate.parameters, self.shape.typical_lam
        if self.shape.lam is not None:
            return Findings(self._maximised(problem.matched(parameters, problem.centred_lam_chol(parameters), tau)))

        def path_from(direction: Array, size: float = 1.0) -> Path:
            return self.path(problem.matched(parameters, size * typical * direction, tau))

        starts = ((path_from(direction), direction) for direction in problem.skew_directions(normal.iterate))
        paths, directions = zip(*sorted(starts, key=lambda start: rank(start[0])), strict=True)
        first = paths[:_LEAST_STARTS]
        if paths[0].value > normal.value:  # a clear skew; starts that point far from it would only turn towards it
            first = tuple(path for path in first if path.value > normal.value - _MARGIN * (1 if self.is_exact else 5))
        further = map(path_from, self._random_directions())
        findings = SkewMultistart(self, normal).run(chain(first, further), len(first))
        is_nearly_normal = findings.path.value < normal.value + _MARGIN
        if self.options.penalty and is_nearly_normal and not problem.is_smooth_at_infinite_lam:
            findings = self._with_steep_starts(findings, normal, path_from, np.array(directions))
        findings.boundary_starts = [(parameters, direction) for direction in directions]
        best = findings.path
        if self.relative_lam(best) > NEAR_ZERO and best.value > normal.value + (0.05 if self.is_exact else CLOSE):
            return findings
        # Every start may have overshot a slight skew. Under the penalty, lam = 0 is itself a local maximum.
        self.with_shape(normal.objective.likelihood.shape).maximise(normal, FINE)
        parameters = normal.iterate.parameters
        sizes = () if self.options.penalty else _SLIGHT_LAMS
        slight = (path_from(direction, size) for size in sizes for direction in directions)
        path = max(chain([path_from(directions[0], 0.0)], slight), key=lambda path: path.value)
        self.raise_level(path, 1)
        self.maximise(path, FINE)
        path, *others = multistart([best, path], lambda *_: True, self.same_maximum)  # sorts, and drops a duplicate
        return replace(findings, path=path, others=others + findings.others)

    def _with_steep_starts(self, findings: Findings, normal: Path, path_from: _Starter, axes: Array) -> Findings:
        """The findings after the best of many starts with a large `lam` have been maximised too.

        The penalty makes ``lam = 0`` a local maximum, which attracts the moderate starts of a near-normal sample. A
        higher one may lie where the density is nearly cut off just beyond a few extreme rows.
        """
        p, n = self.problem.likelihood.n_skews, self.problem.likelihood.n
        if n > _FEW_UNITS * p * p:
            return findings
        others = _unit_vectors(min(_MOST_STARTS, 8 * p * (p - 1)), p)  # none if p is 1
        paths = sorted((path_from(direction, _STEEP_LAM) for direction in [*axes, *others]), key=rank)
        try:
            steep = SkewMultistart(self, normal).run(paths[: min(2 * p, _LEAST_STARTS)])
        except UnboundedLikelihood as unbounded:
            return replace(findings, unbounded=unbounded)
        return self._merged(findings, [steep.path, *steep.others])

    def _random_directions(self) -> Array:
        """Further directions of `lam_chol`, if the units are so few that the likelihood may have many maxima."""
        p, n = self.problem.likelihood.n_skews, self.problem.likelihood.n
        count = min(_MOST_STARTS - _LEAST_STARTS, 4 * p, int(_FEW_UNITS * p * p // n))
        count //= 1 if self.options.penalty else 2  # without the penalty, most of those maxima are at infinity
        return _unit_vectors(count if p > 2 else 0, p)  # in two dimensions the model's own directions suffice

    def _with_free_tau(self, normal: Path) -> Findings:
        """Search from the best fit at ``tau = 0``, and from its direction of skew at a lower and a higher `tau`."""
        fixed = self.with_shape(self.shape._replace(tau=0.0))._with_fixed_tau(normal, 0.0)
        parameters = fixed.path.iterate.parameters
        lam_chol, paths = self.problem.centred_lam_chol(parameters), [self.path(parameters)]
        if self.shape.lam is None and lam_chol.any():
            lam_chol = lam_chol * (self.shape.typical_lam / np.linalg.norm(lam_chol))
        for tau_tilde in _TAU_TILDE_STARTS:
            # Keep lam'lam Var(T) as it is at tau = 0, where T is the selection variable, truncated at -tau_tilde.
            ratio = selection_cumulants(0.0)[1] / selection_cumulants(tau_tilde)[1] if self.shape.lam is None else 1.0
            rescaled = math.sqrt(ratio) * lam_chol
            tau = tau_tilde * math.hypot(1, np.linalg.norm(rescaled))
            paths.append(self.path(self.problem.matched(parameters, rescaled, tau)))
        starts = [(normal.iterate.parameters, direction) for _, direction in fixed.boundary_starts]
        return replace(SkewMultistart(self, normal).run(paths), boundary_starts=starts)
