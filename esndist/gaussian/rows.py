"""Censored and missing normal vectors: their log-likelihoods and conditional moments, whatever their patterns.

Each of n rows is ``factor @ z``, z standard normal. Each of its m *cells* (coordinates) lies between two limits: it is
exact if they are equal, missing if both are infinite, and otherwise bounded. With the cells in that order, one Cholesky
factor conditions on the first, gives the box of the second, and regresses the third on both. `sequential.py` integrates
the box, drawing each z from a normal whose mean is its *tilt*. The models' E-steps call this file.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints, Mask
from ..runtime.kernels import In2, In3, Index1, Index2, Out1, Out2, Out3, kernel
from .box import LOWER, UPPER, Box, copy_factor, move
from .points import generator
from .proposal import PROPOSAL_TILT, propose
from .sequential import LatticeRule, integrate_boxes
from .special import LOG_SQRT_2PI

# The numbers of nodes in the lattices, primes that waste little of the last chunk of 32 nodes.
SIZES = np.array([31, 127, 487, 2017, 8101, 32401, 131221])
# For each size, the most dimensions in which a quintic map to a periodic integrand beats the tent map |2x - 1|.
_QUINTIC = np.array([2, 3, 4, 4, 5, 5, 5])
_SHARP = 3.0  # the ratio of `centre_sd` to `pivot` above which the last cell's limit is almost a step
_DEFER = 0.15  # a cell that others fix to this share of its standard deviation goes last, where it can be smoothed


class RowProposal(NamedTuple):
    """The order and tilts with which each row is integrated. They are held fixed while the factor and limits change."""

    order: Ints  # (n, m), the cell at each position
    n_exact: Ints
    n_bounded: Ints
    tilts: Array  # (n, the most bounded cells)
    centre_sd: Array  # the standard deviation, over the nodes, of the last bounded cell's conditional mean
    pivot: Array  # that cell's conditional standard deviation

    @property
    def is_sharp(self) -> Mask:
        """Whether each row's covariance is so near singular that its last cell's limit is almost a step."""
        return self.centre_sd > _SHARP * self.pivot

    def rule(self, size_index: Ints, offsets: Array, smoothing: Array | float) -> LatticeRule:
        """For each row the lattice of ``SIZES[size_index]`` nodes, shifted by its row of `offsets`.

        A step gives an estimate a kink for each node. So the last cell gets noise until its pivot is a share
        `smoothing` of `centre_sd`: a bias of the order of ``smoothing^2`` buys a smooth estimate.
        """
        dims, width = self.n_bounded - 1, self.tilts.shape[1]  # the last cell is not drawn
        sizes, steps = np.where(dims > 0, SIZES[size_index], 1), np.empty(self.tilts.shape)
        for index in np.unique(size_index).tolist():
            steps[size_index == index] = generator(int(SIZES[index]), width)
        noise_sds = np.sqrt(np.maximum((smoothing * self.centre_sd) ** 2 - self.pivot**2, 0.0))
        nodes_an_axis = sizes ** (1 / np.maximum(dims, 1))
        resolved = (dims == 1) | ~self.is_sharp | (nodes_an_axis * self.pivot > self.centre_sd)
        smooth = (dims <= _QUINTIC[size_index]) & resolved  # the quintic pays only if the nodes resolve any step
        offsets = offsets[:, :width].copy()
        return LatticeRule(self.n_bounded, self.tilts, noise_sds, sizes, smooth.astype(np.int64), steps, offsets)


@kernel
def _condition_rows(
    factors: In3, lower: In2, upper: In2, orders: Index2, n_exact: Index1,
    loglikes: Out1, centres: Out2, loadings: Out3, limits: Out3, factor: Out2, order: Index1, z: Out1,
) -> None:  # fmt: skip
    """Reorder the factor for each row and condition on its exact cells, filling the fields of `_Conditioned`."""
    m = len(order)
    for row in range(len(lower)):
        if row == 0 or len(factors) > 1:  # otherwise the last row's order needs fewer rotations
            copy_factor(factors[row], factor, order)
        for k in range(m):
            j = k
            while order[j] != orders[row, k]:
                j += 1
            move(factor, order, j, k)
        exact, loglikes[row] = n_exact[row], 0.0
        for k in range(m):
            cell, centre, at = order[k], 0.0, k - exact  # `at` counts from the first cell that is not exact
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

    loglikes: Array  # the log density of the exact cells
    centres: Array  # (n, m), by cell: the exact value, or the mean given the exact cells
    loadings: Array
    limits: Array  # (n, 2, the most cells that are not exact): lower and upper limits, less the centres


def _conditioned(factors: Array, lower: Array, upper: Array, proposal: RowProposal) -> _Conditioned:
    (n, m), width = lower.shape, lower.shape[1] - int(proposal.n_exact.min())
    given = _Conditioned(np.empty(n), np.empty((n, m)), np.zeros((n, width, width)), np.empty((n, 2, width)))
    workspace = np.empty((m, m)), np.empty(m, np.int64), np.empty(m)
    _condition_rows(factors, lower, upper, proposal.order, proposal.n_exact, *given, *workspace)
    return given


def propose_rows(factors: Array, lower: Array, upper: Array) -> RowProposal:
    """The order and minimax tilts of each row's bounded cells. `factors` has shape (1 or n, m, m)."""
    exact, missing = lower == upper, (lower == -np.inf) & (upper == np.inf)
    n_exact, n_bounded, n = exact.sum(axis=1), (~exact & ~missing).sum(axis=1), len(lower)
    order = np.argsort(1 * missing - exact, axis=1, kind="stable")  # exact (-1), bounded (0), missing (1)
    proposal = RowProposal(order, n_exact, n_bounded, np.zeros((n, max(n_bounded.max(), 1))), np.zeros(n), np.ones(n))
    given = _conditioned(factors, lower, upper, proposal)
    for d in np.unique(n_bounded[n_bounded > 1]).tolist():
        rows = np.flatnonzero(n_bounded == d)
        limits = np.zeros((len(rows), 4, d))
        limits[:, :2] = given.limits[rows, :, :d]
        found = propose(Box(given.loadings[rows, :d, :d], limits), _DEFER)
        column, first = rows[:, None], n_exact[rows, None]
        order[column, first + np.arange(d)] = order[column, first + found.order]
        proposal.tilts[rows, : d - 1] = -found.limits[:, PROPOSAL_TILT, :-1]
        proposal.centre_sd[rows] = np.sqrt((found.factor[:, -1, :-1] ** 2 * found.variances[:, :-1]).sum(axis=1))
        proposal.pivot[rows] = found.factor[:, -1, -1]
    return proposal


@kernel
def _add_moments(
    loadings: In3, orders: Index2, n_exact: Index1, n_bounded: Index1, z_means: In2, z_squares: In3,
    means: Out2, covs: Out3, product: Out1,
) -> None:  # fmt: skip
    """Add ``L E[z]`` to `means` and ``L Cov(z) L'`` to `covs`, for loadings L. `covs` has n entries, 1 (a sum) or 0."""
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
    factors: Array, lower: Array, upper: Array, proposal: RowProposal, rule: LatticeRule, n_covs: int
) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood and conditional mean, and `n_covs` covariances: n, 1 (their sum) or 0.

    With covariances, the moments are those that make the exact gradient of these log-likelihoods.
    """
    given, m = _conditioned(factors, lower, upper, proposal), lower.shape[1]
    log_masses, *z_moments = integrate_boxes(given.loadings, given.limits, rule, n_covs > 0)
    means, covs = given.centres, np.zeros((n_covs, m, m))
    pattern = proposal.order, proposal.n_exact, proposal.n_bounded
    _add_moments(given.loadings, *pattern, *z_moments, means, covs, np.empty(m))
    return given.loglikes + log_masses, means, covs
