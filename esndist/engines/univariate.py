"""Probabilities of intervals, and quantiles, of univariate distributions: singly, or many from a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ..gaussian.bivariate import BELOW, FOLDED_ABOVE, FOLDED_BELOW, bivariate_quantiles
from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, Box, Rows, shared_or
from ..gaussian.density import normal_isf
from ..runtime.arrays import Array, Ints, Mask
from .choice import Engine
from .estimates import Estimate, Moments, keep_inside
from .folding import Folding, unfolded
from .truncation import owners_of

CachedMoments = Callable[[str], Moments]  # the mean and covariance by a method, computed only if they are asked for
_TABLE_ERROR = 2e-14  # the relative error that a table may add
_WORTHWHILE = 1500  # the number of points from which a table is faster than an integral for each
_PANELS, _DEGREE = 48, 14  # a table's equal intervals, and the degree of its polynomial on each
_POINTS = chebyshev.chebpts2(_DEGREE + 1)  # they include the ends, where a sharp edge could otherwise hide
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))  # from values to Chebyshev coefficients
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, _DEGREE))[: _DEGREE + 1] for row in np.eye(_DEGREE + 1)]).T


def tabulated(function: Callable[[Array], tuple[Array, Array]], start: float, stop: float, x: Array) -> Array:
    """A function at ``x`` by piecewise Chebyshev interpolation on [start, stop]; NaN outside it, or if inaccurate.

    ``function`` returns its values and the error allowed in each. A panel is used only if its last two coefficients are
    below that. A value that has itself missed its tolerance is allowed no error, so its panel is left to the caller.
    """
    step = (stop - start) / _PANELS
    nodes = start + step * (np.arange(_PANELS) + 0.5 * (1 + _POINTS[:, None]))
    values, allowed = (part.reshape(nodes.shape) for part in function(nodes.ravel()))
    series = _TO_SERIES @ (values - values[0])
    powers = np.full((_DEGREE + 1, _PANELS + 2), np.nan)  # each panel's polynomial, with NaN beyond both ends
    powers[:, 1:-1] = _TO_POWERS @ series
    powers[0, 1:-1] += np.where(np.abs(series[-2:]).sum(axis=0) < allowed.min(axis=0), values[0], np.nan)
    position = np.clip(np.nan_to_num((x - start) / step, nan=-1.0), -1, _PANELS)
    panel = np.floor(position)
    t, panel = 2 * (position - panel) - 1, panel.astype(np.intp) + 1
    out = powers[-1].take(panel)
    for row in powers[-2::-1]:  # Horner's rule
        out *= t
        out += row.take(panel)
    return out


def _reflected(box: Box, signs: Array) -> Box:
    """The box of ``signs * y`` and the selection variable, one row for each sign; y is the standardised coordinate."""
    factor, limits = (part.repeat(len(signs) // len(part), axis=0) for part in box)  # each has one row, or all
    factor[:, 1, 0] *= signs
    limits[:, TILT, 0] *= signs
    ends = limits[:, [LOWER, UPPER], 0]
    limits[:, [LOWER, UPPER], 0] = np.where(signs[:, None] < 0, -ends[:, ::-1], ends)
    return Box(factor, limits)


def _tail_quantiles(engine: Engine, moments: Moments, rows: Rows, tail: Array, above: bool) -> Array:
    """The points with these probabilities, none over one half, below them or above them, by Halley's method."""
    folded, truncation = isinstance(engine, Folding), unfolded(engine)
    scale, mode = shared_or(engine.params.scale, rows), truncation.mode.take(rows)
    box = Box(*(shared_or(part, rows) for part in truncation.centred.box))
    if folded:  # reflected so that the mode is positive, with the lower limit standing for zero
        zero = mode.from_data(0.0, scale)[:, 0]
        signs = np.where(zero > 0, -1.0, 1.0)
        box, edge, outward = _reflected(box, signs), np.zeros((1, 1)), 1.0
        box.limits[:, LOWER, 0], box.limits[:, WIDTH, 0] = signs * zero, np.inf
        mode = mode._replace(base=signs[:, None] * mode.base, offset=signs[:, None] * mode.offset)
    else:
        outward, edge = (-1.0, shared_or(engine.b, rows)) if above else (1.0, shared_or(engine.a, rows))
        box = _reflected(box, np.full(len(box.limits), outward))  # so that the tail wanted is the lower one
    lower, mean = box.limits[:, LOWER, 0], moments.mean.take(rows)
    middle = outward * (mode.from_data(mean.base, scale) + mean.offset)[:, 0]  # the mean, as a y
    step = np.sqrt(shared_or(moments.variance(), rows)[:, 0]) * normal_isf(tail)
    y = middle + (step if folded and above else -step)  # the normal approximation
    # A start more than halfway from the mean to the limit keeps at least the share `tail` of that distance from it.
    gap = np.maximum(y - lower, np.where(lower > -np.inf, tail * (middle - lower), 0.0) * (y - lower < middle - y))
    starts = np.column_stack([np.where(gap > y - lower, lower + gap, y), gap])
    kind = (FOLDED_ABOVE if above else FOLDED_BELOW) if folded else BELOW
    targets = np.log(tail) + shared_or(truncation.log_total.value, rows)
    y, gap = bivariate_quantiles(box, kind, targets, starts).T[:, :, None]  # gap is y less its lower limit
    x = np.where(gap <= np.abs(y) + np.abs(mode.offset), edge + outward * scale * gap, mode.to_data(outward * y, scale))
    return x[:, 0]


class Univariate:
    """The distributions ``rows`` of a `Truncation` or `Folding`, at one point each; or the only one, at all points.

    Many points of one distribution are interpolated in a table of x against the log odds, which serves both tails.
    """

    def __init__(self, engine: Any, moments: CachedMoments, rows: Rows) -> None:
        self.engine, self.moments, self.rows = engine, moments, rows

    def log_probability(self, lower: Array, upper: Array) -> Estimate:
        """The log probabilities of intervals, whose ends are columns."""
        many = self.engine.n == 1 and len(lower) >= _WORTHWHILE
        if not many or not ((below := (lower == -np.inf).all()) or (upper == np.inf).all()):  # tables hold only tails
            return self._integrated(lower, upper)
        odds = self._tabulated_log_odds((upper if below else lower)[:, 0]) * (1 if below else -1)
        value, error = np.minimum(odds, 0) - np.log1p(np.exp(-np.abs(odds))), np.zeros(len(odds))  # log expit
        if len(rest := np.flatnonzero(np.isnan(value))):
            value[rest], error[rest] = self._integrated(lower[rest], upper[rest])
        return Estimate(value, error)

    def quantiles(self, q: Array, above: bool) -> Estimate:
        """The points with probability ``q`` below them, or above them. NaN where ``q`` is no probability."""
        if self.engine.n > 1 or len(q) < _WORTHWHILE:
            x, error = self._inverted(q, above)
        else:
            x, error = self._tabulated_quantiles(np.log(q / (1 - q)) * (-1 if above else 1)), np.zeros(len(q))
            if len(rest := np.flatnonzero(np.isnan(x))):
                x[rest], error[rest] = self._inverted(q[rest], above)
        a, b, scale = (shared_or(v, self.rows)[:, 0] for v in (self.engine.a, self.engine.b, self.engine.params.scale))
        return Estimate(x, error + keep_inside(x, a, b, scale) + self._mass_error())

    def _inverted(self, q: Array, above: bool) -> Estimate:
        """The quantiles with no table, each found from its smaller tail."""
        owners = owners_of(self.engine.n, self.rows, len(q))
        in_upper, tail = (q > 0.5) != above, np.minimum(q, 1 - q)  # the side and size of the smaller tail
        ends = np.where(in_upper, self.engine.b[owners, 0], self.engine.a[owners, 0])
        x, error = np.where(tail == 0, ends, np.nan), np.zeros(len(q))
        if len(index := np.flatnonzero(tail > 0)):
            x[index], error[index] = self._invert_tails(owners[index], tail[index], in_upper[index])
        return Estimate(x, error)

    def _from_complement(self, lower: Array, upper: Array, logs: Estimate, chosen: Mask) -> Estimate:
        """``logs``, with the chosen ones recomputed as ``log(1 - both tails)``, which is accurate near zero."""
        if len(index := np.flatnonzero(chosen)):
            engine, far = self.engine, np.full((len(index), 1), np.inf)
            some = shared_or(np.arange(engine.n)[self.rows], index)
            left, right = (engine.log_probability(some, *ends) for ends in ((-far, lower[index]), (upper[index], far)))
            tails = np.exp([left.value, right.value])
            logs.value[index] = np.log1p(-(outside := tails.sum(axis=0))) + 0.0
            logs.error[index] = np.where(tails == 0, 0.0, tails * [left.error, right.error]).sum(axis=0) / (1 - outside)
        return logs

    def _integrated(self, lower: Array, upper: Array) -> Estimate:
        """The log probabilities with no table. A tail that holds the mean is found as 1 less the other tail."""
        engine, rows = self.engine, self.rows
        mean = self.moments("auto").mean.take(rows).to_data(0.0, shared_or(engine.params.scale, rows))
        no_left, no_right = lower <= shared_or(engine.a, rows), upper >= shared_or(engine.b, rows)
        flipped = (lower < mean) & (mean < upper) & (no_left | no_right)  # the interval is a tail that holds the mean
        start = np.where(flipped, np.where(no_left, upper, -np.inf), lower)
        value, error = engine.log_probability(rows, start, np.where(flipped, np.where(no_left, np.inf, lower), upper))
        logs = Estimate(np.where(flipped[:, 0], np.log1p(-np.exp(value)) + 0.0, value), error)
        return self._from_complement(lower, upper, logs, (logs.value > -0.1) & ~flipped[:, 0])  # P above 0.9

    def _invert_tails(self, owners: Ints, tail: Array, in_upper: Mask) -> Estimate:
        """The points that cut off these tail probabilities, none over one half, and their errors."""
        x = np.empty(len(tail))
        for above in False, True:
            if len(index := np.flatnonzero(in_upper == above)):
                rows = owners[index] if self.engine.n > 1 else slice(None)
                x[index] = _tail_quantiles(self.engine, self.moments("auto"), rows, tail[index], above)
        return Estimate(x, np.where(np.isnan(x), np.inf, 0.0))

    def _mass_error(self) -> Array | float:
        """The error of the total mass, which every tail shares: it is the same quadrature over a shorter range."""
        return shared_or(unfolded(self.engine).log_total.error, self.rows)

    def _tabulated_log_odds(self, x: Array) -> Array:
        """The log odds of the distribution function, from a table over six standard deviations each way; or NaN."""
        engine, moments = self.engine, self.moments("auto")

        def log_odds(x: Array) -> tuple[Array, Array]:
            value, error = self._integrated(np.full((len(x), 1), -np.inf), x[:, None])
            odds = value - np.log(-np.expm1(value))
            return odds, np.where(error <= engine.tol, _TABLE_ERROR * (1 + np.abs(odds)), 0.0)

        ends = moments.mean.to_data(np.sqrt(moments.variance()) * [-6.0, 6.0], engine.params.scale)
        start, stop = np.clip(ends, engine.a, engine.b)[0]
        return tabulated(log_odds, start, stop, x)

    def _tabulated_quantiles(self, log_odds: Array) -> Array:
        """The quantiles at these log odds, from a table; NaN where it does not serve."""
        sd = np.sqrt(self.moments("auto").variance()[0]) * self.engine.params.scale[0]

        def points(odds: Array) -> tuple[Array, Array]:
            x = self._invert_tails(np.zeros(len(odds), int), 1 / (1 + np.exp(np.abs(odds))), odds >= 0).value
            room = np.minimum(np.minimum(x - self.engine.a[0], self.engine.b[0] - x), sd)  # to the nearer limit
            return x, _TABLE_ERROR * room + 4 * np.abs(np.spacing(x))

        return tabulated(points, -12.0, 12.0, log_odds)  # tails down to 6e-6
