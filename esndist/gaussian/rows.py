"""Many normal vectors, each partly seen: their log-likelihoods and conditional moments, whatever their patterns.

Row i is ``factor @ z``, and each of its cells lies between two limits: it is exact if they are equal, missing if both
are infinite, and otherwise bounded. With the cells in that order (exact, bounded, missing), one triangular factor
conditions on the first, gives the box of the second, and regresses the third on both.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, In2, In3, Index1, Index2, Ints, Mask, Out1, Out2, Out3, kernel
from .box import LOWER, UPPER, Box, copy_factor, move
from .points import generator
from .proposal import PROPOSAL_TILT, plan
from .sequential import LatticeRule, integrate_boxes
from .special import LOG_SQRT_2PI

# Lattices, each just short of a whole number of the kernel's runs.
SIZES = np.array([31, 127, 487, 2017, 8101, 32401, 131221])
# For each, the most dimensions in which the quintic beats the tent, short of a step.
_QUINTIC = np.array([2, 3, 4, 4, 5, 5, 5])
_SHARP = 3.0
_WAITS = 0.15  # a cell that others fix to this share of its spread goes last, where it can be blurred


class RowPlan(NamedTuple):
    """How each row is integrated. It is held fixed while the factor and the limits change."""

    order: Ints  # (n, m), the cell at each position
    n_exact: Ints
    n_bounded: Ints
    tilts: Array  # (n, the most bounded cells)
    spread: Array  # the standard deviation of the last bounded cell's centre over the points
    pivot: Array  # that of the cell about its centre

    @property
    def is_sharp(self) -> Mask:
        """Where the covariance is so near singular that the last cell's limit is almost a step."""
        return self.spread > _SHARP * self.pivot

    def rule(self, rungs: Ints, offsets: Array, blur: Array | float) -> LatticeRule:
        """For each row the lattice of size ``SIZES[rungs]``, shifted by its row of `offsets`.

        A step gives an estimate a kink for each point. So the last cell gets noise until its pivot is a share `blur`
        of its spread: a bias of the order of ``blur^2`` buys a smooth estimate.
        """
        dims, width = self.n_bounded - 1, self.tilts.shape[1]  # the last cell is not drawn
        sizes, steps = np.where(dims > 0, SIZES[rungs], 1), np.empty(self.tilts.shape)
        for rung in np.unique(rungs).tolist():
            steps[rungs == rung] = generator(int(SIZES[rung]), width)
        blurs = np.sqrt(np.maximum((blur * self.spread) ** 2 - self.pivot**2, 0.0))
        resolved = (dims == 1) | ~self.is_sharp | (sizes ** (1 / np.maximum(dims, 1)) * self.pivot > self.spread)
        smooth = (dims <= _QUINTIC[rungs]) & resolved
        return LatticeRule(
            self.n_bounded, self.tilts, blurs, sizes, smooth.astype(np.int64), steps, offsets[:, :width].copy()
        )


@kernel
def _condition_rows(
    factors: In3, lower: In2, upper: In2, orders: Index2, n_exact: Index1,
    loglikes: Out1, centres: Out2, loadings: Out3, limits: Out3, factor: Out2, order: Index1, z: Out1,
) -> None:  # fmt: skip
    m = len(order)
    for row in range(len(lower)):
        if row == 0 or len(factors) > 1:  # otherwise the last row's order is the nearer
            copy_factor(factors[row], factor, order)
        for k in range(m):
            j = k
            while order[j] != orders[row, k]:
                j += 1
            move(factor, order, j, k)
        exact, loglikes[row] = n_exact[row], 0.0
        for k in range(m):
            cell, centre, at = order[k], 0.0, k - exact
            for j in range(min(k, exact)):
                centre += factor[k, j] * z[j]
            if at < 0:
                z[k], centres[row, cell] = (lower[row, cell] - centre) / factor[k, k], lower[row, cell]
                loglikes[row] -= 0.5 * z[k] * z[k] + np.log(factor[k, k]) + LOG_SQRT_2PI
                continue
            centres[row, cell] = centre
            limits[row, LOWER, at], limits[row, UPPER, at] = lower[row, cell] - centre, upper[row, cell] - centre
            for j in range(at + 1):
                loadings[row, at, j] = factor[k, exact + j]


class _Conditioned(NamedTuple):
    """Rows given their exact cells. The others, in their order, are ``centres + loadings @ z``."""

    loglikes: Array  # of the exact cells
    centres: Array  # (n, m), by cell
    loadings: Array
    limits: Array  # (n, 2, width), less the centres


def _conditioned(factors: Array, lower: Array, upper: Array, planned: RowPlan) -> _Conditioned:
    (n, m), width = lower.shape, lower.shape[1] - int(planned.n_exact.min())
    given = _Conditioned(np.empty(n), np.empty((n, m)), np.zeros((n, width, width)), np.empty((n, 2, width)))
    workspace = np.empty((m, m)), np.empty(m, np.int64), np.empty(m)
    _condition_rows(factors, lower, upper, planned.order, planned.n_exact, *given, *workspace)
    return given


def plan_rows(factors: Array, lower: Array, upper: Array) -> RowPlan:
    """Order and tilt each row's bounded cells, as `proposal.plan` does. `factors` has shape (1 or n, m, m)."""
    exact, missing = lower == upper, (lower == -np.inf) & (upper == np.inf)
    n_exact, n_bounded, n = exact.sum(axis=1), (~exact & ~missing).sum(axis=1), len(lower)
    order = np.argsort(1 * missing - exact, axis=1, kind="stable")
    planned = RowPlan(order, n_exact, n_bounded, np.zeros((n, max(n_bounded.max(), 1))), np.zeros(n), np.ones(n))
    given = _conditioned(factors, lower, upper, planned)
    for d in np.unique(n_bounded[n_bounded > 1]).tolist():
        rows = np.flatnonzero(n_bounded == d)
        limits = np.zeros((len(rows), 4, d))
        limits[:, :2] = given.limits[rows, :, :d]
        found = plan(Box(given.loadings[rows, :d, :d], limits), _WAITS)
        column, first = rows[:, None], n_exact[rows, None]
        order[column, first + np.arange(d)] = order[column, first + found.order]
        planned.tilts[rows, : d - 1] = -found.limits[:, PROPOSAL_TILT, :-1]
        planned.spread[rows] = np.sqrt((found.factor[:, -1, :-1] ** 2 * found.variances[:, :-1]).sum(axis=1))
        planned.pivot[rows] = found.factor[:, -1, -1]
    return planned


@kernel
def _spread_rows(
    loadings: In3, orders: Index2, n_exact: Index1, n_bounded: Index1, z_means: In2, z_squares: In3,
    means: Out2, covs: Out3, product: Out1,
) -> None:  # fmt: skip
    """Add ``L E[z]`` to `means`, and ``L Cov(z) L'`` to each row's entry of `covs`, or to its only one, or to none."""
    for row in range(len(means)):
        loading, d, z, cells = loadings[row], n_bounded[row], z_means[row], orders[row, n_exact[row] :]
        for k in range(len(cells)):
            for j in range(d):
                means[row, cells[k]] += loading[k, j] * z[j]
            for i in range(k + 1 if len(covs) else 0):
                total = loading[k, i]  # row k of L Cov(z), which is the identity past the bounded cells
                for j in range(d if i < d else 0):
                    total += loading[k, j] * (z_squares[row, max(i, j), min(i, j)] - z[i] * z[j])
                product[i], total = total, 0.0
                for j in range(i + 1):
                    total += product[j] * loading[i, j]
                covs[row % len(covs), cells[k], cells[i]] += total
                covs[row % len(covs), cells[i], cells[k]] += total * (i < k)


def row_moments(
    factors: Array, lower: Array, upper: Array, planned: RowPlan, rule: LatticeRule, n_covs: int
) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood and conditional mean, and `n_covs` covariances: each row's, their sum, or none.

    With covariances, the moments are those that make the exact gradient of these log-likelihoods.
    """
    given, m = _conditioned(factors, lower, upper, planned), lower.shape[1]
    log_masses, *z_moments = integrate_boxes(given.loadings, given.limits, rule, n_covs > 0)
    means, covs = given.centres, np.zeros((n_covs, m, m))
    _spread_rows(given.loadings, *planned[:3], *z_moments, means, covs, np.empty(m))
    return given.loglikes + log_masses, means, covs
