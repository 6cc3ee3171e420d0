"""The likelihood of several grouping factors by importance sampling, which corrects that of expectation propagation.

Given the effects of all other factors, the *outer* effects, the levels of the largest or *inner* factor are independent
groups, and the integrators for one factor apply. So only the outer effects are sampled, from their distribution under
expectation propagation (EP). Each independent part of the table, a *cluster*, has importance weights of its own.

An *axis* is one of the independent standard normal variables that EP's outer effects are a linear function of. A *site*
is EP's stand-in for one censored row, or for the selection that skews one group. W is the scale variable of a t.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, logsumexp

from ....gaussian.draws import Random
from ....gaussian.sparse_box import PRECISION, Approximation
from ....gaussian.special import LOG_SQRT_2PI
from ....runtime.arrays import Array, Ints, Mask
from ....runtime.threads import each, slices
from ...likelihood.protocols import error_scale
from .axes import NODES, AxisDensities, latin_hypercube
from .choice import integrator_for
from .groups import CensoringPattern, GroupInputs, GroupIntegrator, GroupMoments
from .lattice import LatticeGroups
from .propagation import PropagationGroups, Solution

_REPLICATES = 8  # independent samples, whose spread gives the error
_SAFETY = {8: 6.0, 2: 4.0}  # the standard errors that count as the error: on 7 degrees of freedom, and on hundreds
_POINTS = (8, 32, 128, 512, 2048)  # in one replicate
_LEAST_POINTS = _POINTS[0]
_MANY_CLUSTERS = 100
_LONG_TAIL = 1.5  # the ratio of variances above which an axis gets a proposal of its own
_AIM = 0.015  # the error at which the sample is large enough; `error_scale` raises it with the number of groups
_MOST_ROWS = 3_000_000  # rows times points, beyond which a sample is not enlarged
_SLOPE_ROWS = 200_000  # rows times points in a sample that only gives the correction's slope
_NODES = 30  # the typical number of nodes of the scale variable W
_ROWS_A_PIECE = 50_000
_LEAST_EFFECTIVE = 0.03  # the share of effective points below which the weights say nothing of their own error
_CANDIDATES = 32  # the weighted points from which one draw is chosen


def _summing(owners: Ints, count: int) -> sparse.csr_array:
    """The matrix that adds up the rows of an array by their owners."""
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners)))


class SampledGroups(PropagationGroups):
    """EP's moments with corrected `loglikes`. With `for_slope` the sample is fixed, so that they change smoothly."""

    for_slope = False
    _kept_proposal: AxisDensities | None = None
    _is_used: Mask | None = None  # by cluster

    def _of_copies(self, pattern: CensoringPattern, owners: Ints, source: Ints) -> Self:
        copies = super()._of_copies(pattern, owners, source)
        copies.for_slope = self.for_slope
        return copies

    def _prepare(self) -> None:
        self._integrators: dict[int, GroupIntegrator] = {}  # for the inner factor, by the number of points

    @property
    def _row_cost(self) -> int:
        """The work for one row at one point, over that with a single inner effect and independent errors."""
        return 5 if self.design.widths[self.design.inner] > 1 or self.design.levels.is_serial else 1

    @cached_property
    def _inner_rows(self) -> Ints:
        return np.argsort(self.design.levels.codes[:, self.design.inner], kind="stable")

    @cached_property
    def _outer_keys(self) -> Ints:
        """A number for each outer effect, which its copies at all nodes of W share, so as to share their points."""
        design, originals = self.design, self.originals
        keys, n = np.empty(design.pattern.size, dtype=np.int64), len(self.pattern.owners)
        width = len(originals.factors)
        keys[design.variables[:n, :width]] = originals.codes[self.source][:, originals.factors] * width + np.arange(
            width
        )
        return np.asarray(np.unique(keys[-design.n_outer :], return_inverse=True)[1])

    def _inner_pattern(self, points: int) -> CensoringPattern:
        sizes, rows = np.bincount(self.design.levels.codes[:, self.design.inner]), np.tile(self._inner_rows, points)
        return CensoringPattern(np.tile(sizes, points), self.pattern.exact[rows], self.pattern.bounded[rows])

    def _inner_inputs(self, inputs: GroupInputs, effects: Array) -> GroupInputs:
        """A model with the inner factor alone, and a copy of all its levels for each column of outer `effects`."""
        design, points, rows = self.design, effects.shape[1], self._inner_rows
        is_inner = design.levels.factors == design.inner
        outer = design.variables[rows][:, np.flatnonzero(~is_inner)] - (design.pattern.size - design.n_outer)
        residuals = inputs.residuals[rows] - np.einsum(
            "ti,tis->st", inputs.loadings[rows][:, ~is_inner], effects[outer]
        )
        rows, n_levels = np.tile(rows, points), design.levels.counts[design.inner]
        lag_corr = None if inputs.lag_corr is None else inputs.lag_corr[rows]
        lam_chol, taus = (
            (np.zeros(is_inner.sum()), np.zeros(n_levels)) if design.inner else (inputs.lam_chol, inputs.taus)
        )
        bounds, loadings = (inputs.lower[rows], inputs.upper[rows]), inputs.loadings[:, is_inner][rows]
        return GroupInputs(residuals.ravel(), *bounds, loadings, lag_corr, lam_chol, np.tile(taus, points))

    @cached_property
    def _by_cluster(self) -> tuple[sparse.csr_array, ...]:
        """Matrices that sum by cluster: over the outer effects, the inner levels, and the first factor's groups."""
        design, clusters = self.design, self.design.clusters
        levels = (design.firsts[f] + design.widths[f] * np.arange(design.levels.counts[f]) for f in (design.inner, 0))
        return tuple(_summing(clusters[at], int(clusters.max()) + 1) for at in (slice(-design.n_outer, None), *levels))

    def _log_weights(
        self, inputs: GroupInputs, found: Approximation, points: Array, log_densities: Array
    ) -> tuple[Array, Array]:
        """The log importance weight of each cluster at points on the axes, and the outer effects there."""
        design, (over_outer, over_inner, over_groups) = self.design, self._by_cluster
        outer = slice(-design.n_outer, None)
        effects = found.mean[outer, None] + design.pattern.correlated(found.factors, points)
        log_jacobians = -np.log(found.factors[design.pattern.diagonal[outer], None]) / 2
        log_weights = over_outer @ (
            log_jacobians - effects**2 / 2 - LOG_SQRT_2PI - log_densities
        )  # prior over proposal
        if self.skewed and design.inner:  # the first factor is an outer one, so its selection is a weight
            z = effects[design.firsts[0] - design.pattern.size + design.n_outer :][: len(inputs.taus) * self.q]
            indices = np.einsum("i,gis->gs", inputs.lam_chol, z.reshape(len(inputs.taus), self.q, -1))
            log_weights += over_groups @ log_ndtr(inputs.taus[:, None] + indices)

        def inner_loglikes(piece: slice) -> Array:
            given, count = self._inner_inputs(inputs, effects[:, piece]), piece.stop - piece.start
            if count not in self._integrators:
                settings = len(given.lam_chol), self.skewed and not design.inner, design.levels.is_serial
                self._integrators[count] = integrator_for(self._inner_pattern(count), *settings)
            loglikes = self._integrators[count].planned(given, 1, False)(given).loglikes  # a lattice is unbiased
            return np.asarray(over_inner @ loglikes.reshape(count, -1).T)

        pieces = slices(points.shape[1], _ROWS_A_PIECE // len(self.pattern.owners))
        return log_weights + np.hstack(each(inner_loglikes, pieces)), effects

    def _tail_ratios(self, solution: Solution) -> Array:
        """For each axis, its variance far out in a tail over EP's. There a one-sided site has no precision."""
        pattern, found = self.design.pattern, solution.found
        two_sided, in_tail = np.isfinite(solution.equations.limits).all(axis=0), solution.precision.copy()
        in_tail[pattern.diagonal[: len(two_sided)]] += two_sided * found.sites[PRECISION]
        pivots = pattern.diagonal[-self.design.n_outer :]
        return np.asarray(found.factors[pivots] / pattern.factors(in_tail)[pivots])

    def _proposal(self, inputs: GroupInputs, solution: Solution) -> AxisDensities:
        """Evaluate the density along the axes with the longest tails: the first of every cluster at once, and so on."""
        ratios, clusters = self._tail_ratios(solution), self.design.clusters[-self.design.n_outer :]
        alone = np.bincount(clusters)[clusters] == 1
        chosen = np.flatnonzero((ratios > _LONG_TAIL) & ~alone & self.is_approximate[clusters])
        chosen = chosen[np.lexsort([-ratios[chosen], clusters[chosen]])]
        ranks = np.arange(len(chosen)) - np.searchsorted(clusters[chosen], clusters[chosen])  # within the cluster
        is_kept = ranks <= _MOST_ROWS // (len(NODES) * len(self.pattern.owners) * self._row_cost)
        chosen, ranks, log_ratios = chosen[is_kept], ranks[is_kept], np.empty((is_kept.sum(), len(NODES)))
        for rank in np.unique(ranks):
            axes, points = chosen[ranks == rank], np.zeros((len(ratios), len(NODES)))
            points[axes] = NODES
            logs = self._log_weights(inputs, solution.found, points, -(points**2) / 2)[0][clusters[axes]]
            log_ratios[ranks == rank] = logs - logs[:, NODES == 0]
        return AxisDensities(alone, chosen, log_ratios)

    def _sample(
        self, inputs: GroupInputs, found: Approximation, proposal: AxisDensities, replicates: int, points: int
    ) -> Array:
        """The log weights, by cluster, replicate and point."""
        keys = self._outer_keys
        uniforms = np.hstack([latin_hypercube(int(keys.max()) + 1, points, seed)[keys] for seed in range(replicates)])
        return self._log_weights(inputs, found, *proposal.at(uniforms))[0].reshape(-1, replicates, points)

    def _for_slope(self, inputs: GroupInputs, solution: Solution, approximate: Array) -> Array:
        """Each cluster's log-likelihood less EP's `approximate` one, from the proposal and points of the first call."""
        rows = len(self.originals.codes) * self._row_cost * (1 if isinstance(self.source, slice) else _NODES)
        points = 2 * min(max(_SLOPE_ROWS // (2 * rows), _LEAST_POINTS), 256)
        self._kept_proposal = self._kept_proposal or self._proposal(inputs, solution)
        logs = self._sample(inputs, solution.found, self._kept_proposal, 1, points)[:, 0] - approximate[:, None]
        corrections = logsumexp(logs, axis=1) - math.log(points)
        if self._is_used is None:  # where a few weights carry the rest, the slope would be noise
            effective = 1 / np.exp(2 * (logs - corrections[:, None])).mean(axis=1)
            self._is_used = self.is_approximate & (effective > max(_LEAST_EFFECTIVE, 2 / points))
        return np.where(self._is_used, corrections, 0.0)

    def _corrections(self, inputs: GroupInputs, solution: Solution, approximate: Array) -> tuple[Array, float]:
        """Each cluster's log-likelihood less EP's `approximate` one, and the error of their sum."""
        proposal, n_originals = self._proposal(inputs, solution), self.repeats[-1] + 1
        copies = len(self.repeats) / n_originals  # of a group. They share their points, and so their errors.
        most = max(_MOST_ROWS // (_REPLICATES * len(self.pattern.owners) * self._row_cost), _LEAST_POINTS)
        sizes = [size for size in _POINTS if size <= most]
        # Many clusters measure the error between them, so they need fewer replicates, each stratified more finely.
        replicates = 2 if self.is_approximate.sum() > _MANY_CLUSTERS * copies else _REPLICATES
        for points in sizes[1:] or sizes:  # the least is only for large tables
            logs = self._sample(inputs, solution.found, proposal, replicates, points * _REPLICATES // replicates)
            logs -= approximate[:, None, None]
            corrections = logsumexp(logs, axis=(1, 2)) - math.log(logs[0].size)
            weights = np.exp(logs - corrections[:, None, None])
            variances = weights.mean(axis=2).var(axis=1, ddof=1) / replicates
            has_failed = self.is_approximate & ((weights**2).mean(axis=(1, 2)) > 1 / _LEAST_EFFECTIVE)
            is_used = self.is_approximate & ~has_failed
            error = _SAFETY[replicates] * math.sqrt(copies * variances[is_used].sum())
            # Where a few weights carry the rest, EP's value stands. If the log weights are normal, the log of the
            # weights' true mean is the mean of the logs plus half their variance, which measures what may be missed.
            error += float((np.abs(corrections) + logs.var(axis=(1, 2)) / 2)[has_failed].sum())
            if error <= _AIM * copies * error_scale(n_originals):
                break
        return np.where(is_used, corrections + variances / 2, 0.0), error  # the log of a mean is low by that half

    def measured(self, inputs: GroupInputs) -> GroupMoments:
        moments, over_groups = self.moments(solution := self.solved(inputs)), self._by_cluster[2]
        given = inputs, solution, over_groups @ moments.loglikes
        corrections, error = (self._for_slope(*given), 0.0) if self.for_slope else self._corrections(*given)
        shares = over_groups.T @ (corrections / over_groups.sum(axis=1))  # spread evenly over a cluster's groups
        return moments._replace(loglikes=moments.loglikes + shares, error=moments.error + error)

    def draws(self, inputs: GroupInputs, random: Random) -> tuple[Array, Array]:
        """A draw given the data of each row's error r and offset o: outer effects by weight, the rest exactly.

        It is approximate, since the outer effects are resampled from a few candidates (Rubin 1987).
        """
        design, solution = self.design, self.solved(inputs)
        candidates = self._proposal(inputs, solution).at(random.uniform(1e-16, 1.0, (design.n_outer, _CANDIDATES)))
        log_weights, effects = self._log_weights(inputs, solution.found, *candidates)
        chosen = (log_weights + random.gumbel(size=log_weights.shape)).argmax(axis=1)  # in proportion to the weights
        effects = np.take_along_axis(effects, chosen[design.clusters[-design.n_outer :], None], axis=1)
        given = self._inner_inputs(inputs, effects)
        inner = LatticeGroups(self._inner_pattern(1), len(given.lam_chol), self.skewed and not design.inner)
        errors, offsets = np.array(inner.draws(given, random))[:, np.argsort(self._inner_rows)]
        return errors, offsets
