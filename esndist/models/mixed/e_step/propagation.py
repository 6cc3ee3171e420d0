"""The E-step for several grouping factors, by expectation propagation (EP) over the sparse vector of `levels`.

Each censored row and each skewed group is a site. Without any the result is exact, and so it is where no two sites
depend on each other. Otherwise it is a smooth approximation, whose moments still give the exact gradient of its own
log-likelihood by Fisher's identity. `importance` corrects that log-likelihood.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr

from ....gaussian.sparse_box import CAVITY_PRECISION, CAVITY_SLOPE, TOLERANCE, Approximation, propagate
from ....gaussian.special import LOG_SQRT_2PI
from ....runtime.arrays import Array, Ints, Mask
from .groups import CensoringPattern, GroupInputs, GroupIntegrator, GroupMoments
from .levels import Equations, Levels, SparseDesign


class Solution(NamedTuple):
    equations: Equations
    precision: Array  # of v before any site, on the design's pattern
    found: Approximation


class PropagationGroups(GroupIntegrator):
    """The moments under EP. With crossed factors only the sum of the groups' `loglikes` has a meaning.

    If the groups are copies, `originals` are the levels that they were copied from.
    """

    levels, finest = 1, 0  # there is one level of accuracy

    def __init__(
        self, pattern: CensoringPattern, levels: Levels, skewed: bool, repeats: Ints | None = None, source: Any = None
    ) -> None:
        super().__init__(pattern, int(np.count_nonzero(levels.factors == 0)), skewed, repeats, source)
        self.originals = levels
        self.design = SparseDesign(pattern, levels if source is None else levels.copied(source, pattern.owners))

    def _of_copies(self, pattern: CensoringPattern, owners: Ints, source: Ints) -> Self:
        return type(self)(pattern, self.design.levels, self.skewed, owners, source)

    @cached_property
    def is_approximate(self) -> Mask:
        """For each independent part of the table, whether it has two or more sites."""
        pattern, clusters = self.pattern, self.design.clusters
        is_site = np.append(pattern.bounded[~pattern.exact], np.full(len(pattern.sizes), self.skewed))
        return np.bincount(clusters[: len(is_site)], is_site, clusters.max() + 1) > 1

    def solved(self, inputs: GroupInputs, start: Array | None = None) -> Solution:
        """EP's fixed point, from the sites `start` if there are any."""
        design, equations = self.design, self.design.equations(inputs)
        if not self.skewed:
            equations.limits[0, -len(inputs.taus) :] = -np.inf  # every group is selected
        constant, coefs = equations.innovations()
        precision = design.pattern.gram(coefs)
        precision[design.pattern.diagonal[design.n_offsets :]] += 1.0  # the effects are standard normal
        linear = -np.bincount(design.variables.ravel(), (constant[:, None] * coefs).ravel(), design.pattern.size)
        return Solution(equations, precision, propagate(design.pattern, precision, linear, equations.limits, start))

    def planned(self, near: GroupInputs, level: int, for_curvature: bool) -> Callable[[GroupInputs], GroupMoments]:
        sites = None  # each call starts from the last one's, which changes the result by no more than EP's tolerance

        def moments(inputs: GroupInputs) -> GroupMoments:
            nonlocal sites
            solution = self.solved(inputs, sites)
            sites = solution.found.sites if solution.found.misfit < 1e-5 else None
            return self.moments(solution)

        return moments

    def measured(self, inputs: GroupInputs) -> GroupMoments:
        return self.moments(self.solved(inputs))

    def moments(self, solution: Solution) -> GroupMoments:
        design, pattern, (equations, _, found), q = self.design, self.pattern, solution, self.q
        n, width = len(pattern.owners), len(design.levels.factors)
        means, covs = found.mean[design.variables], found.cov[design.pattern.positions]
        mean = equations.residuals + np.einsum("ti,ti->t", equations.own, means)  # of each error, and then of each e
        spread = np.einsum("tij,tj->ti", covs, equations.own)  # cov(v, r)
        with_v, square = mean[:, None] * means + spread, mean**2 + np.einsum("ti,ti->t", equations.own, spread)
        innovation, lagged, with_others = mean, np.zeros(len(mean)), with_v[:, q:width]
        if design.levels.is_serial:
            c, pivots, previous = equations.lag_corr, equations.pivots, np.roll(mean, 1) * design.follows
            lagged = mean * previous + np.einsum("ti,ti->t", equations.before, spread)
            innovation = (mean - c * previous) / pivots
            with_previous = previous[:, None] * means + np.einsum("tij,tj->ti", covs, equations.before)
            scaled = (with_v - c[:, None] * with_previous) / pivots[:, None] ** 2  # E[innovation v] / pivot
            # Row t of the inverse correlation times r is innovation[t] / pivot[t] - c[t + 1] times that of row t + 1.
            with_others = scaled[:, q:width] - np.roll(c[:, None] * scaled[:, width + 1 :], -1, axis=0)[:, q:width]

        seconds = np.ones((len(pattern.sizes), q + 2, q + 2))  # of (z, e, 1), from the selections' equations
        seconds[:, :q, :q] = covs[n:, :q, :q] + means[n:, :q, None] * means[n:, None, :q]
        seconds[:, q] = seconds[:, :, q] = np.column_stack([with_v[n:, :q], square[n:], mean[n:]])
        seconds[:, -1, :q] = seconds[:, :q, -1] = means[n:, :q]

        by_variable = found.log_terms(design.pattern)
        by_variable[design.n_offsets :] -= found.mean[design.n_offsets :] ** 2 / 2
        by_equation = -(innovation**2) / 2 - np.log(equations.pivots)
        loglikes = (
            np.bincount(design.groups_of_variables, by_variable) + pattern.sums(by_equation[:n]) + by_equation[n:]
        )
        n_sites = pattern.n_bounded.sum() + self.skewed * len(pattern.sizes)
        error = max(found.misfit, TOLERANCE) * math.sqrt(n_sites)  # that of EP's iteration, not of its approximation
        by_row = mean[:n], square[:n], lagged[:n], with_v[:n, :q]
        others = means[:n, q:width], with_others[:n]
        return GroupMoments(loglikes - pattern.n_exact * LOG_SQRT_2PI, seconds, *by_row, error, None, *others)

    def variances(self, solution: Solution, codes: Ints, loadings: Array) -> Array:
        """The variance of ``loadings @ u`` given the data, for rows with these levels."""
        return self.design.pattern.variances(solution.found.factors, self.design.effect_variables(codes), loadings)

    def log_tilted_offsets(self, solution: Solution, t: Array) -> Array:
        """``log E[exp(t o)]`` of each row given the data, where o has its cavity distribution within its limits."""
        latent, logs = ~self.pattern.exact, np.zeros(len(t))
        sites, limits = (part[:, : latent.sum()] for part in (solution.found.sites, solution.equations.limits))
        unit = np.sqrt(sites[CAVITY_PRECISION])
        centre, tilt = sites[CAVITY_SLOPE] / unit, t[latent] / unit  # in the cavity's standard deviations

        def log_mass(mean: Array) -> Array:
            low, high = unit * limits - mean
            low, high = np.where(low > 0, [-high, -low], [low, high])  # reflected into the lower tail
            return np.asarray(log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high))))

        logs[latent] = tilt * (centre + tilt / 2) + log_mass(centre + tilt) - log_mass(centre)
        return logs
