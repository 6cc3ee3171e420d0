"""The regression's E-step for three or more responses: all rows together, on fixed lattices.

A row is the normal vector ``(y - coef' x, V - tau, e)``, in which V is one more bounded cell and e a missing one.
Each row has its own shift of the lattice, so that the rows' errors are independent and largely cancel.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...engines.selection import triangular_form
from ...gaussian.box import Rows
from ...gaussian.rows import SIZES, RowPlan, plan_rows, row_moments
from ...gaussian.sequential import LatticeRule
from ...runtime.jit import Array, Ints
from ...runtime.threads import each, for_each
from ..data.dataset import Data
from ..likelihood.protocols import EStep, error_scale
from ..likelihood.sample import Sample
from .expectation import Measured, RegressionExpectation, RowMoments
from .parameters import Law

THIN = 1e-6  # scales; a narrower interval is an exact value to 1e-13, and its probability would lose digits
_WORK_A_PIECE = 60_000  # steps of a point: two thirds of a millisecond
_SPARE = 1.5e6  # steps that one reported result may take, whether or not it needs them
_NUMBERS_A_PIECE = 2**17
SHIFTS = 8  # of a lattice, whose scatter gives the error
SAFETY = 3.5  # standard errors; Student's t on 7 degrees of freedom exceeds it once in 100
ERROR = 0.01  # that the log-likelihood aims at, times `error_scale`


def joint_factor(law: Law) -> Array:
    """Of ``(y - coef' x, V - tau, e)``, as a batch of one."""
    p = len(law.slant)
    factor = np.zeros((1, p + 2, p + 2))
    factor[0, :p, :p], factor[0, p, :p] = triangular_form(law.root, law.slant)
    factor[0, p:, p] = 1.0
    return factor


def fitting_rule(planned: RowPlan, rungs: Ints, offsets: Array, for_curvature: bool) -> LatticeRule:
    """With N points, a blur b leaves noise of the order of (b N)^-1/2 in a score, and (b^3 N)^-1/2 in a Hessian."""
    rungs = np.minimum(rungs + for_curvature * planned.is_sharp, len(SIZES) - 1)
    return planned.rule(rungs, offsets, 0.5 * SIZES[rungs] ** -0.2 if for_curvature else SIZES[rungs] ** -0.5)


class _Piece(NamedTuple):
    rows: slice
    planned: RowPlan
    rule: LatticeRule


class LatticeRows:
    """A sample, with its rows in an order that depends on neither their given order nor their units."""

    levels = 5  # each has four times the points of the last

    def __init__(self, sample: Sample, data: Data) -> None:
        (n, p), self.sample = sample.anchor.shape, sample
        thin = sample.b - sample.a < THIN
        self.rows = rows = np.lexsort([*data.exog.T, *data.upper.T, *data.lower.T, *thin.T])
        width, middle = np.where(thin, sample.b - sample.a, 0.0), np.where(thin, sample.a, 0.0)
        middle += width / 2
        self.x, self.lower, self.upper = sample.x[rows], np.full((n, p + 2), -np.inf), np.full((n, p + 2), np.inf)
        self.lower[:, :p] = (sample.anchor + np.where(thin, middle, sample.a))[rows]
        self.upper[:, :p] = (sample.anchor + np.where(thin, middle, sample.b))[rows]
        # A thin cell has the probability width * density.
        self.log_jacobians = (sample.log_jacobian + np.log(np.where(width > 0, width, 1.0)).sum(axis=1))[rows]
        self.counts, self.z = sample.counts[rows], sample.scaling.z[rows] if sample.scaling else None
        self.n_thin = thin.sum(axis=1)[rows]
        # The errors of a row's repeats do not cancel, so it gets about as many points as they would have together.
        self.extra_rungs = np.searchsorted([4, 16, 64], self.counts, side="right")
        self.thin, self.middle = thin, middle
        random = np.random.RandomState(0)  # its stream never changes
        self.shifts, self.offsets = random.random_sample((SHIFTS, p + 1)), random.random_sample((n, p + 1))
        self.n_bounded = (~thin & (np.isfinite(sample.a) | np.isfinite(sample.b))).sum(axis=1)[rows]
        self.first_rungs = np.searchsorted(SIZES, 3 * self.n_bounded)  # a lattice needs more points than dimensions
        self.finest = max(self._rung_for(_SPARE), 3)

    def _rung_for(self, work: float) -> int:
        """The largest lattice on which one pass takes no more steps than this."""
        return int(np.searchsorted(SIZES * max(self.n_bounded.sum(), 10), work)) - 1

    def _limits(self, law: Law, skewed: bool, rows: Rows) -> tuple[Array, Array]:
        mean = np.zeros((len(x := self.x[rows]), self.lower.shape[1]))
        mean[:, :-2] = x @ law.coef
        lower, upper = self.lower[rows] - mean, self.upper[rows] - mean
        if self.z is not None:
            scales = self._scales(law, rows)
            lower, upper = lower / scales, upper / scales
        if skewed:
            lower[:, -2] = -law.tau
        return lower, upper

    def _scales(self, law: Law, rows: Rows) -> Array | float:
        """Of each row, as a column."""
        return 1.0 if self.z is None else np.exp(self.z[rows] @ law.gamma)[:, None]

    def _pieces(self, rungs: Ints, rows: Rows = slice(None)) -> list[slice]:
        """Runs of these rows that take about the same time. They do not depend on the number of threads."""
        m = self.lower.shape[1]
        shares = (self.n_bounded[rows] * SIZES[rungs] + m * m // 2) / _WORK_A_PIECE
        total = np.cumsum(np.maximum(shares, m * m / _NUMBERS_A_PIECE))
        count = math.ceil(total[-1])
        ends = np.unique([0, *np.searchsorted(total, np.arange(1, count) * (total[-1] / count)), len(total)])
        return [slice(*pair) for pair in pairwise(ends.tolist())]

    def _constants(self, law: Law, skewed: bool, rows: Rows) -> Array:
        """What a row's log-likelihood has besides the normal vector's."""
        log_scales = 0.0 if self.z is None else self.n_thin[rows] * (self.z[rows] @ law.gamma)
        return self.log_jacobians[rows] - log_scales - (float(log_ndtr(law.tt)) if skewed else 0.0)

    def _rungs(self, level: int) -> Ints:
        return np.minimum(np.maximum(self.first_rungs, level + self.extra_rungs), len(SIZES) - 1)

    def e_step(self, law: Law, level: int, skewed: bool, for_curvature: bool) -> EStep:
        rungs, near = self._rungs(level), joint_factor(law)

        def prepared(rows: slice) -> _Piece:
            planned = plan_rows(near, *self._limits(law, skewed, rows))
            return _Piece(rows, planned, fitting_rule(planned, rungs[rows], self.offsets[rows], for_curvature))

        with np.errstate(all="ignore"):
            return partial(self._expectation, each(prepared, self._pieces(rungs)), skewed)

    def _moments(self, law: Law, factor: Array, skewed: bool, by_row: bool, piece: _Piece) -> RowMoments:
        """Unless `by_row`, there is one covariance, which is the sum of the rows'."""
        rows, planned, rule = piece
        n_covs = rows.stop - rows.start if by_row else 1
        loglikes, means, covs = row_moments(factor, *self._limits(law, skewed, rows), planned, rule, n_covs)
        return self._labelled(law, rows, *self._of_w(loglikes + self._constants(law, skewed, rows), means, covs))

    def _of_w(self, loglikes: Array, means: Array, covs: Array) -> tuple[Array, Array, Ints, Array]:
        """From the moments of the normal vector, those that `RowMoments` holds."""
        p = self.sample.p
        means[:, p], means[:, p + 1] = means[:, p + 1], 1.0  # w has e in the place of V, and then a one
        covs[:, p] = covs[:, p + 1]
        covs[:, :, p] = covs[:, :, p + 1]
        return loglikes, means.T, np.arange(p + 1), covs[:, :-1, :-1]

    def _labelled(self, law: Law, rows: Rows, loglikes: Array, mean: Array, latent: Ints, cov: Array) -> RowMoments:
        x, z = (self.x[rows], None) if self.z is None else (self.x[rows] / self._scales(law, rows), self.z[rows])
        counts = self.counts[rows] if self.sample.is_weighted else None
        return RowMoments(self.rows[rows], x.T, loglikes, mean, latent, cov, 0.0, counts, z)

    def _expectation(self, pieces: list[_Piece], skewed: bool, law: Law) -> RegressionExpectation | None:
        moments = partial(self._moments, law, joint_factor(law), skewed)
        with np.errstate(all="ignore"):  # a trial step may be absurd, and is then refused
            if self.sample.is_weighted or self.z is not None:  # the sum of the rows' covariances would not do
                kept = each(partial(moments, True), pieces)
                return RegressionExpectation.of(law, (part.sums() for part in kept), lambda: kept)
            terms = each(lambda piece: moments(False, piece).sums(), pieces)
            return RegressionExpectation.of(law, terms, lambda: map(partial(moments, True), pieces))

    def _over_shifts(self, law: Law, limits: tuple[Array, Array], rows: Ints, rungs: Ints) -> tuple[Array, Array]:
        """The normal vectors' log-likelihoods and means, for each shift of their lattices."""
        planned = plan_rows(factor := joint_factor(law), *limits)
        rule, width = planned.rule(rungs, self.offsets[rows], 0.0), planned.tilts.shape[1]
        rules = (rule._replace(offsets=rule.offsets + shift[:width]) for shift in self.shifts)
        logs, centres, _ = zip(*(row_moments(factor, *limits, planned, one, 0) for one in rules), strict=True)
        return np.array(logs), np.array(centres)

    def _shifted(self, law: Law, skewed: bool, rows: Ints, rungs: Ints) -> tuple[Array, Array]:
        """These rows' log-likelihoods for each shift, and their means over all."""
        logs, centres = self._over_shifts(law, self._limits(law, skewed, rows), rows, rungs)
        weights = np.exp(logs - logs.max(axis=0))
        centre = np.einsum("si,sij->ij", weights / weights.sum(axis=0), centres[:, :, : self.sample.p])
        return logs + self._constants(law, skewed, rows), centre * self._scales(law, rows) + self.x[rows] @ law.coef

    def measure(self, law: Law, skewed: bool) -> Measured:
        """Several shifts of each row's lattice, which grows for the rows that hold most of the error."""
        n, p = self.sample.anchor.shape
        loglikes, variances, means = np.empty(n), np.empty(n), np.empty((n, p))
        rungs, pending = np.maximum(self.first_rungs, max(self._rung_for(_SPARE / SHIFTS), 1)), np.arange(n)

        def run(piece: slice) -> None:
            rows = pending[piece]
            logs, means[rows] = self._shifted(law, skewed, rows, rungs[rows])
            top = logs.max(axis=0)
            loglikes[rows] = top + np.log(np.exp(logs - top).mean(axis=0))
            variances[rows] = self.counts[rows] ** 2 * logs.var(axis=0, ddof=1) / SHIFTS

        allowed = (ERROR * error_scale(self.sample.total) / SAFETY) ** 2
        with np.errstate(all="ignore"):
            while len(pending):
                for_each(run, self._pieces(rungs[pending], pending))
                worth = (variances > allowed / (2 * n)) & (rungs < len(SIZES) - 1) & (variances.sum() > allowed)
                pending = np.flatnonzero(worth & (variances > 0.03 * variances.max(initial=0.0, where=worth)))
                rungs[pending] += 1
        back = np.argsort(self.rows)
        offsets = np.where(self.thin, self.middle, means[back] - self.sample.anchor)
        return Measured((self.counts * loglikes)[back], SAFETY * math.sqrt(variances.sum()), offsets)
