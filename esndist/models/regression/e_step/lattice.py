"""The regression's E-step by quasi-Monte Carlo, as a rule for three or more responses. A cell is one entry of y.

A row is ``y = coef' x + sigma_root @ z`` given ``V = tau + lam_chol @ z + e > 0``, for standard normal z and e. So it
is the normal vector ``(y - coef' x, V - tau, e)`` of length p + 2, in which V is bounded and e is missing. Each row has
its own shift of the lattice, so that the rows' errors largely cancel. `SIZES` lists the lattices' numbers of nodes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....engines.selection import triangular_form
from ....gaussian.box import Rows
from ....gaussian.rows import SIZES, propose_rows, row_moments
from ....runtime.arrays import Array, Ints
from ....runtime.threads import for_each
from ...data.dataset import Data
from ...likelihood.lattice_rules import ERROR, SAFETY, SHIFTS, THIN, fitting_rule
from ...likelihood.mixture import MixtureIntegrator
from ...likelihood.protocols import error_scale
from ...likelihood.sample import Sample
from ..parameters import RegressionParameters
from .blocks import Block, Measured
from .rows import RowInputs, RowIntegrals, RowIntegrator

_BLOCK_WORK = 60_000  # the work of one block, in nodes times bounded coordinates: two thirds of a millisecond
_FREE_WORK = 1.5e6  # the work that one reported result may take, whether or not it needs it
_BLOCK_ENTRIES = 2**17  # the most entries in a block's covariance matrices


def _size_index(level: int, least: Ints, extra: Ints) -> Ints:
    """The index in `SIZES` of each row's lattice: the level of accuracy plus `extra`, but at least `least`."""
    return np.minimum(np.maximum(least, level + extra), len(SIZES) - 1)


def _normal_rows(inputs: RowInputs) -> tuple[Array, Array, Array]:
    """The Cholesky factor of ``(y - coef' x, V - tau, e)``, as a batch of one, and each row's bounds on that vector."""
    p, n = inputs.residuals.shape
    chol = np.zeros((1, p + 2, p + 2))
    chol[0, :p, :p], chol[0, p, :p] = triangular_form(inputs.sigma_root, inputs.lam_chol)
    chol[0, p:, p] = 1.0
    lower, upper = np.full((n, p + 2), -np.inf), np.full((n, p + 2), np.inf)
    lower[:, :p], upper[:, :p] = inputs.residuals.T + inputs.a, inputs.residuals.T + inputs.b
    if inputs.selects:
        lower[:, p] = -inputs.tau
    return chol, lower, upper


@dataclass(frozen=True)
class LatticeRows(RowIntegrator):
    """An `Integrator` by quasi-Monte Carlo. Its first three fields are indices in `SIZES`, one for each row."""

    least_index: Ints  # of the smallest lattice that serves
    extra_index: Ints  # what a frequency weight adds to the level
    measured_index: Ints  # of the lattice that `measured` uses
    row_shifts: Array  # each row's own shift of the lattice
    shifts: Array  # further shifts, whose scatter gives the error
    levels = 5  # of accuracy; each has four times the nodes of the last

    def repeated(self, owners: Ints) -> "LatticeRows":  # for copies of rows, one at each node of the scale variable
        indices = self.least_index[owners], self.extra_index[owners], self.measured_index[owners]
        return LatticeRows(*indices, self.row_shifts[owners], self.shifts, owners=owners)

    def planned(self, near: RowInputs, level: int, for_curvature: bool) -> Callable[[RowInputs], RowIntegrals]:
        proposal = propose_rows(*_normal_rows(near))  # fixed from here on, which makes `integrate` smooth
        size_index = _size_index(level, self.least_index, self.extra_index)
        rule = fitting_rule(proposal, size_index, self.row_shifts, for_curvature)

        def integrate(inputs: RowInputs) -> RowIntegrals:
            p, n = inputs.residuals.shape
            n_covs = 1 if inputs.covariances == "sum" else n
            loglikes, means, covs = row_moments(*_normal_rows(inputs), proposal, rule, n_covs)
            means[:, p], means[:, p + 1] = means[:, p + 1], 1.0  # the M-step wants (y - coef' x, e, 1)
            covs[:, p] = covs[:, p + 1]
            covs[:, :, p] = covs[:, :, p + 1]
            loglikes -= math.log(2) * (not inputs.selects)  # a selection that is left out has probability 1/2
            return RowIntegrals(loglikes, means.T, np.arange(p + 1), covs[:, :-1, :-1], 0.0)

        return integrate

    def measured(self, inputs: RowInputs) -> RowIntegrals:
        """The log-likelihoods, with a first axis for the shifts, and the responses' means, but no other moment."""
        rows = _normal_rows(inputs)
        proposal = propose_rows(*rows)
        rule, width = proposal.rule(self.measured_index, self.row_shifts, 0.0), proposal.tilts.shape[1]
        found = [row_moments(*rows, proposal, rule._replace(offsets=rule.offsets + s[:width]), 0) for s in self.shifts]
        logs, means = np.array([log for log, _, _ in found]), np.array([mean[:, :-2] for _, mean, _ in found])  # of y
        weights = np.exp(logs - logs.max(axis=0))
        mean = np.einsum("si,sij->ji", weights / weights.sum(axis=0), means)
        return RowIntegrals(logs - math.log(2) * (not inputs.selects), mean, np.arange(0), np.empty(0), 0.0)


def _by_shift(block: Block, parameters: RegressionParameters, selects: bool) -> tuple[Array, Array]:
    """Each row's log-likelihood for each shift of its lattice, and its cells' conditional means less their anchors."""
    block = block.rescaled(parameters.gamma)
    mixture, inputs = MixtureIntegrator(block.integrator), block.inputs(parameters, selects)
    at = mixture.at_nodes(inputs, mixture.nodes(inputs, parameters.mixing, extra_digits=2.0))  # over the scale variable
    offsets = at.nodes.sums(at.shares[0] * at.moments.mean / at.nodes.sqrt_w) - inputs.residuals
    scales = 1.0 if block.x_scale is None else np.exp(block.x_scale @ parameters.gamma)
    return at.loglikes + block.log_constants(parameters, selects), (offsets * scales).T


class LatticeBlocks:
    """`Blocks` of the standardised data. The rows are sorted, so that no result depends on their order or scaling."""

    levels, uses_threads = LatticeRows.levels, True

    def __init__(self, sample: Sample, data: Data) -> None:
        (n, p), self.sample = sample.anchor.shape, sample
        thin = sample.b - sample.a < THIN  # such an interval counts as an exact value at its middle
        self.rows = rows = np.lexsort([*data.exog.T, *data.upper.T, *data.lower.T, *thin.T])
        width, middle = np.where(thin, sample.b - sample.a, 0.0), np.where(thin, sample.a, 0.0)
        self.thin, self.middle = thin, middle + width / 2
        self.x, self.anchor = sample.x[rows], sample.anchor[rows]  # an anchor is a point within a cell's bounds
        self.a, self.b = (np.where(thin, self.middle, bound)[rows] for bound in (sample.a, sample.b))
        # A thin interval has the probability width * density.
        self.log_jacobians = (sample.log_jacobian + np.log(np.where(width > 0, width, 1.0)).sum(axis=1))[rows]
        self.counts, self.x_scale = sample.counts[rows], sample.scaling.z[rows] if sample.scaling else None
        self.n_thin = thin.sum(axis=1)[rows]  # the cells that count as exact
        # The errors of a row's repeats do not cancel, so it gets about as many nodes as they would have together.
        self.extra_index = np.searchsorted([4, 16, 64], self.counts, side="right")  # four times the nodes a step
        random = np.random.RandomState(0)  # its stream never changes
        self.shifts, self.row_shifts = random.random_sample((SHIFTS, p + 1)), random.random_sample((n, p + 1))
        self.n_bounded = (~thin & (np.isfinite(sample.a) | np.isfinite(sample.b))).sum(axis=1)[rows]
        self.least_index = np.searchsorted(SIZES, 3 * self.n_bounded)  # a lattice needs more nodes than dimensions
        self.finest = max(self._index_for(_FREE_WORK), 3)  # the level for a score that the user asks for

    def _index_for(self, work: float) -> int:
        """The index in `SIZES` of the largest lattice on which one pass over the rows takes no more than this work."""
        return int(np.searchsorted(SIZES * max(self.n_bounded.sum(), 10), work)) - 1

    def _pieces(self, size_index: Ints, rows: Rows = slice(None)) -> list[slice]:
        """Runs of these rows that take about the same time. They do not depend on the number of threads."""
        entries = (self.sample.p + 2) ** 2  # in a row's covariance matrix
        work = (self.n_bounded[rows] * SIZES[size_index] + entries // 2) / _BLOCK_WORK
        total = np.cumsum(np.maximum(work, entries / _BLOCK_ENTRIES))  # in blocks
        count = math.ceil(total[-1])
        ends = np.unique([0, *np.searchsorted(total, np.arange(1, count) * (total[-1] / count)), len(total)])
        return [slice(*pair) for pair in pairwise(ends.tolist())]

    def _block(self, rows: Rows, size_index: Ints) -> Block:
        indices = self.least_index[rows], self.extra_index[rows], size_index
        integrator = LatticeRows(*indices, self.row_shifts[rows], self.shifts)
        counts = self.counts[rows] if self.sample.is_weighted else None
        x_scale = None if self.x_scale is None else self.x_scale[rows]
        data = self.x[rows].T, self.anchor[rows].T, self.a[rows], self.b[rows]
        return Block(integrator, self.rows[rows], *data, self.log_jacobians[rows], counts, x_scale, self.n_thin[rows])

    def at_level(self, level: int) -> list[Block]:
        size_index = _size_index(level, self.least_index, self.extra_index)
        return [self._block(rows, size_index[rows]) for rows in self._pieces(size_index)]

    def keeps_rows(self, parameters: RegressionParameters) -> bool:
        """Whether an E-step must keep each row's moments: if rows differ in weight, their plain sum does not serve."""
        return self.sample.is_weighted or self.x_scale is not None or not parameters.mixing.is_constant

    def measure(self, parameters: RegressionParameters, selects: bool) -> Measured:
        """Average over several shifts of each row's lattice, and enlarge it for the rows with most of the error."""
        n, p = self.sample.anchor.shape
        loglikes, variances, means = np.empty(n), np.empty(n), np.empty((n, p))
        size_index, pending = np.maximum(self.least_index, max(self._index_for(_FREE_WORK / SHIFTS), 1)), np.arange(n)

        def run(piece: slice) -> None:
            rows = pending[piece]
            logs, means[rows] = _by_shift(self._block(rows, size_index[rows]), parameters, selects)
            top = logs.max(axis=0)
            loglikes[rows] = top + np.log(np.exp(logs - top).mean(axis=0))
            variances[rows] = self.counts[rows] ** 2 * logs.var(axis=0, ddof=1) / SHIFTS

        allowed = (ERROR * error_scale(self.sample.total) / SAFETY) ** 2  # the variance of the total
        with np.errstate(all="ignore"):
            while len(pending):
                for_each(run, self._pieces(size_index[pending], pending))
                refine = (variances > allowed / (2 * n)) & (size_index < len(SIZES) - 1) & (variances.sum() > allowed)
                # Of the rows above half their share of the variance, those within a factor of 30 of the worst go on.
                pending = np.flatnonzero(refine & (variances > 0.03 * variances.max(initial=0.0, where=refine)))
                size_index[pending] += 1
        back = np.argsort(self.rows)  # undoes the sorting
        offsets = np.where(self.thin, self.middle, means[back])
        return Measured((self.counts * loglikes)[back], SAFETY * math.sqrt(variances.sum()), offsets)
