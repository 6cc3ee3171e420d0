"""The likelihood of several grouping factors by importance sampling, which corrects that of expectation propagation.

Given the effects of all other factors, the *outer* effects, the levels of the largest or *inner* factor are independent
groups, and the integrators for one factor apply. So only the outer effects are sampled, from their distribution under
expectation propagation (EP). Each independent part of the table, a *cluster*, has importance weights of its own.
"""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, logsumexp, ndtri

from ....gaussian.draws import Random
from ....gaussian.sparse_box import PRECISION
from ....runtime.arrays import Array, Ints
from ....runtime.threads import each, slices
from ...likelihood.protocols import error_scale
from .choice import integrator_for
from .groups import CensoringPattern, GroupInputs, GroupIntegrator, GroupMoments
from .lattice import LatticeGroups
from .propagation import PropagationGroups, Solution

_REPLICATES, _SAFETY = 8, 4.0  # independent samples, and the standard errors of their mean that count as its error
_LEAST_POINTS, _MOST_POINTS = 8, 4096  # in one replicate
_AIM = 0.005  # the error at which the sample is large enough; `error_scale` raises it with the number of groups
_MOST_ROWS = 4_000_000  # rows times points, beyond which a sample is not enlarged
_SLOPE_ROWS = 200_000  # rows times points in a sample that only gives the correction's slope
_NODES = 30  # the typical number of nodes of the scale variable W
_ROWS_A_PIECE = 50_000
_LEAST_EFFECTIVE = 0.03  # the share of effective points below which the weights say nothing of their own error
_CANDIDATES = 32  # the weighted points from which one draw is chosen


def _normal_points(size: int, points: int, seed: int) -> Array:
    """A Latin hypercube with its mirror image. The log weights are nearly a sum of odd functions of single effects."""
    random, half = np.random.RandomState(seed), points // 2  # the same in every version of NumPy
    strata = random.random_sample((size, half)).argsort(axis=1) + random.uniform(1e-12, 1 - 1e-12, (size, 1))
    return np.hstack([normals := ndtri(strata / half), -normals])


def _summing(owners: Ints, count: int) -> sparse.csr_array:
    """The matrix that adds up the rows of an array by their owners."""
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners)))


class _Proposal(NamedTuple):
    """The distribution that the outer effects are drawn from."""

    solution: Solution
    stretch: Array  # k in ``sinh(k x) / k``, which makes a standard normal x heavier in its tails


class SampledGroups(PropagationGroups):
    """EP's moments with corrected `loglikes`. With `for_slope` the sample is fixed, so that they change smoothly."""

    for_slope = False

    def _of_copies(self, pattern: CensoringPattern, owners: Ints, source: Ints) -> Self:
        copies = super()._of_copies(pattern, owners, source)
        copies.for_slope = self.for_slope
        return copies

    def _prepare(self) -> None:
        self._integrators: dict[int, GroupIntegrator] = {}  # for the inner factor, by the number of points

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

    def _proposal(self, solution: Solution) -> _Proposal:
        """Far from its limit a one-sided site has no precision, so the true tail is wider than EP's by this `ratio`."""
        pattern, found = self.design.pattern, solution.found
        pivots = pattern.diagonal[-self.design.n_outer :]
        two_sided = np.isfinite(solution.equations.limits).all(axis=0)
        in_tail = solution.precision.copy()
        in_tail[pattern.diagonal[: len(two_sided)]] += two_sided * found.sites[PRECISION]
        ratio = found.factors[pivots] / pattern.factors(in_tail)[pivots]
        return _Proposal(solution, np.maximum(0.5 * (1 - 1.5 / ratio), 1e-8))

    def _outer_effects(self, proposal: _Proposal, normals: Array) -> tuple[Array, Array]:
        """The outer effects at these points, and the log of their prior density over the proposal's, by variable."""
        pattern, found, k = self.design.pattern, proposal.solution.found, proposal.stretch[:, None]
        outer = slice(-self.design.n_outer, None)
        effects = found.mean[outer, None] + pattern.correlated(found.factors, np.sinh(k * normals) / k)
        log_jacobians = np.log(np.cosh(k * normals)) - np.log(found.factors[pattern.diagonal[outer], None]) / 2
        return effects, (normals**2 - effects**2) / 2 + log_jacobians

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
        return tuple(_summing(clusters[at], clusters.max() + 1) for at in (slice(-design.n_outer, None), *levels))

    def _log_weights(self, inputs: GroupInputs, proposal: _Proposal, normals: Array) -> tuple[Array, Array]:
        """The log importance weight of each cluster at each point, and the outer effects there."""
        design, (over_outer, over_inner, over_groups) = self.design, self._by_cluster
        effects, log_ratios = self._outer_effects(proposal, normals)
        log_weights = over_outer @ log_ratios
        if self.skewed and design.inner:  # the first factor is an outer one, so its selection is a weight
            z = effects[design.firsts[0] - design.pattern.size + design.n_outer :][: len(inputs.taus) * self.q]
            indices = np.einsum("i,gis->gs", inputs.lam_chol, z.reshape(len(inputs.taus), self.q, -1))
            log_weights += over_groups @ log_ndtr(inputs.taus[:, None] + indices)

        def inner_loglikes(piece: slice) -> Array:
            given, points = self._inner_inputs(inputs, effects[:, piece]), piece.stop - piece.start
            if points not in self._integrators:
                settings = len(given.lam_chol), self.skewed and not design.inner, design.levels.is_serial
                self._integrators[points] = integrator_for(self._inner_pattern(points), *settings)
            loglikes = self._integrators[points].planned(given, 1, False)(given).loglikes  # a lattice is unbiased
            return np.asarray(over_inner @ loglikes.reshape(points, -1).T)

        pieces = slices(normals.shape[1], _ROWS_A_PIECE // len(self.pattern.owners))
        return log_weights + np.hstack(each(inner_loglikes, pieces)), effects

    def _sample(self, inputs: GroupInputs, proposal: _Proposal, replicates: int, points: int) -> Array:
        """The log weights, by cluster, replicate and point."""
        keys = self._outer_keys
        normals = np.hstack([_normal_points(keys.max() + 1, points, seed)[keys] for seed in range(replicates)])
        return self._log_weights(inputs, proposal, normals)[0].reshape(-1, replicates, points)

    def _corrections(self, inputs: GroupInputs, proposal: _Proposal, approximate: Array) -> tuple[Array, float]:
        """Each cluster's log-likelihood less EP's `approximate` one, and the error of their sum."""
        n_rows, n_originals = len(self.pattern.owners), self.repeats[-1] + 1
        copies = len(self.repeats) / n_originals  # of a group. They share their points, and so their errors.
        if self.for_slope:
            points = 2 * min(max(_SLOPE_ROWS // (2 * len(self.originals.codes) * _NODES ** (copies > 1)), 8), 256)
            logs = self._sample(inputs, proposal, 1, points)[:, 0] - approximate[:, None]
            return self.is_approximate * (logsumexp(logs, axis=1) - math.log(points)), 0.0
        points = _LEAST_POINTS
        while True:
            logs = self._sample(inputs, proposal, _REPLICATES, points) - approximate[:, None, None]
            corrections = logsumexp(logs, axis=(1, 2)) - math.log(logs[0].size)
            weights = np.exp(logs - corrections[:, None, None])
            variances = weights.mean(axis=2).var(axis=1, ddof=1) / _REPLICATES
            has_failed = self.is_approximate & ((weights**2).mean(axis=(1, 2)) > 1 / _LEAST_EFFECTIVE)
            is_used = self.is_approximate & ~has_failed
            error = _SAFETY * math.sqrt(copies * variances[is_used].sum())
            # Where a few weights carry the rest, EP's value stands. If log weights are normal, the mean of the weights
            # exceeds any estimate from too few of them by at most half their variance.
            error += float((np.abs(corrections) + logs.var(axis=(1, 2)) / 2)[has_failed].sum())
            is_largest = points >= _MOST_POINTS or 4 * points * _REPLICATES * n_rows > _MOST_ROWS
            if is_largest or (error <= _AIM * copies * error_scale(n_originals) and points > _LEAST_POINTS):
                return np.where(is_used, corrections + variances / 2, 0.0), error  # a log of a mean is low by that half
            points *= 4

    def measured(self, inputs: GroupInputs) -> GroupMoments:
        moments, over_groups = self.moments(solution := self.solved(inputs)), self._by_cluster[2]
        corrections, error = self._corrections(inputs, self._proposal(solution), over_groups @ moments.loglikes)
        shares = over_groups.T @ (corrections / over_groups.sum(axis=1))  # spread evenly over a cluster's groups
        return moments._replace(loglikes=moments.loglikes + shares, error=moments.error + error)

    def draws(self, inputs: GroupInputs, random: Random) -> tuple[Array, Array]:
        """A draw given the data of each row's error r and offset o: outer effects by their weights, the rest exactly."""
        design, proposal = self.design, self._proposal(self.solved(inputs))
        log_weights, effects = self._log_weights(
            inputs, proposal, random.standard_normal((design.n_outer, _CANDIDATES))
        )
        chosen = (log_weights + random.gumbel(size=log_weights.shape)).argmax(axis=1)  # in proportion to the weights
        effects = np.take_along_axis(effects, chosen[design.clusters[-design.n_outer :], None], axis=1)
        given = self._inner_inputs(inputs, effects)
        inner = LatticeGroups(self._inner_pattern(1), len(given.lam_chol), self.skewed and not design.inner)
        errors, offsets = np.array(inner.draws(given, random))[:, np.argsort(self._inner_rows)]
        return errors, offsets
