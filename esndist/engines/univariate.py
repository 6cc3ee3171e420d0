"""Tail probabilities and quantiles of univariate laws."""

import numpy as np

from ..gaussian.bivariate import BELOW, FOLDED_ABOVE, FOLDED_BELOW, bivariate_quantiles
from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, Box, Rows, shared_or
from ..gaussian.density import normal_quantiles
from ..runtime.jit import Array, Mask
from .choice import Engine
from .estimates import Estimate, Moments, keep_inside
from .folding import Folding
from .scale_mixture.engine import ScaleMixture
from .tables import WORTHWHILE, tabulated

_TABLE_ERROR = 2e-14


def from_complement(
    engine: Engine | ScaleMixture, rows: Rows, lower: Array, upper: Array, logs: Estimate, chosen: Mask
) -> None:
    """Replace the chosen log probabilities of intervals by those from the two tails, which are accurate near zero."""
    if len(index := np.flatnonzero(chosen)):
        some, far = shared_or(np.arange(engine.n)[rows], index), np.full((len(index), 1), np.inf)
        below, above = (engine.log_probability(some, *ends) for ends in ((-far, lower[index]), (upper[index], far)))
        tails = np.exp([below.value, above.value])
        logs.value[index] = np.log1p(-(outside := tails.sum(axis=0))) + 0.0
        logs.error[index] = np.where(tails == 0, 0.0, tails * [below.error, above.error]).sum(axis=0) / (1 - outside)


def _log_probability(engine: Engine, moments: Moments, rows: Rows, lower: Array, upper: Array) -> Estimate:
    """Of intervals. One that holds most of the mass is one less its complement, so that its log is accurate."""
    mean = moments.mean.take(rows).to_data(0.0, shared_or(engine.params.scale, rows))
    no_left, no_right = lower <= shared_or(engine.a, rows), upper >= shared_or(engine.b, rows)
    flipped = (lower < mean) & (mean < upper) & (no_left | no_right)
    start = np.where(flipped, np.where(no_left, upper, -np.inf), lower)
    value, error = engine.log_probability(rows, start, np.where(flipped, np.where(no_left, np.inf, lower), upper))
    logs = Estimate(np.where(flipped[:, 0], np.log1p(-np.exp(value)) + 0.0, value), error)
    from_complement(engine, rows, lower, upper, logs, (logs.value > -0.1) & ~flipped[:, 0])
    return logs


def log_probability(engine: Engine, moments: Moments, rows: Rows, lower: Array, upper: Array) -> Estimate:
    """Of intervals. Many tails of one law come from a table of the log odds, which serves both ends."""
    below = len(lower) >= WORTHWHILE and (lower == -np.inf).all()
    if engine.n > 1 or len(lower) < WORTHWHILE or not (below or (upper == np.inf).all()):
        return _log_probability(engine, moments, rows, lower, upper)

    def log_odds(x: Array) -> tuple[Array, Array]:
        value, error = _log_probability(engine, moments, rows, np.full((len(x), 1), -np.inf), x[:, None])
        odds = value - np.log(-np.expm1(value))
        return odds, np.where(error <= engine.tol, _TABLE_ERROR * (1 + np.abs(odds)), 0.0)

    reach = 6 * np.sqrt(moments.variance()) * np.array([-1.0, 1.0])
    start, stop = np.clip(moments.mean.to_data(reach, engine.params.scale), engine.a, engine.b)[0]
    odds = tabulated(log_odds, start, stop, (upper if below else lower)[:, 0]) * (1 if below else -1)
    value, error = np.minimum(odds, 0) - np.log1p(np.exp(-np.abs(odds))), np.zeros(len(odds))
    if len(rest := np.flatnonzero(np.isnan(value))):
        value[rest], error[rest] = _log_probability(engine, moments, rows, lower[rest], upper[rest])
    return Estimate(value, error)


def _reflected(box: Box, signs: Array) -> Box:
    """The box of ``signs * y``, one row for each sign."""
    factor, limits = (np.array(np.broadcast_to(part, (len(signs), *part.shape[1:]))) for part in box)
    factor[:, 1, 0] *= signs
    limits[:, TILT, 0] *= signs
    limits[:, [LOWER, UPPER], 0] = np.where(
        signs[:, None] < 0, -limits[:, [UPPER, LOWER], 0], limits[:, [LOWER, UPPER], 0]
    )
    return Box(factor, limits)


def _tail_quantiles(engine: Engine, moments: Moments, rows: Rows, tail: Array, above: bool) -> Array:
    """The points with these probabilities, none over one half, below them or above them."""
    folded, truncation = isinstance(engine, Folding), engine.whole if isinstance(engine, Folding) else engine
    scale, mode = shared_or(engine.params.scale, rows), truncation.mode.take(rows)
    box = Box(*(shared_or(part, rows) for part in truncation.centred.box))
    if folded:  # turned so that the mode is positive, with the lower limit standing for zero
        zero = mode.from_data(0.0, scale)[:, 0]
        signs = np.where(zero > 0, -1.0, 1.0)
        box, edge, outward = _reflected(box, signs), np.zeros((1, 1)), 1.0
        box.limits[:, LOWER, 0], box.limits[:, WIDTH, 0] = signs * zero, np.inf
        mode = mode._replace(base=signs[:, None] * mode.base, offset=signs[:, None] * mode.offset)
    else:
        outward, edge = (-1.0, shared_or(engine.b, rows)) if above else (1.0, shared_or(engine.a, rows))
        box = _reflected(box, np.full(len(box.limits), outward))
    lower, mean = box.limits[:, LOWER, 0], moments.mean.take(rows)
    middle = outward * (mode.from_data(mean.base, scale) + mean.offset)[:, 0]
    step = np.sqrt(shared_or(moments.variance(), rows)[:, 0]) * normal_quantiles(tail)
    y = middle + (step if folded and above else -step)
    gap = np.maximum(y - lower, np.where(lower > -np.inf, tail * (middle - lower), 0.0) * (y - lower < middle - y))
    starts = np.column_stack([np.where(gap > y - lower, lower + gap, y), gap])
    kind = (FOLDED_ABOVE if above else FOLDED_BELOW) if folded else BELOW
    y, gap = bivariate_quantiles(box, kind, np.log(tail) + shared_or(truncation.log_total.value, rows), starts).T[
        :, :, None
    ]
    x = np.where(gap <= np.abs(y) + np.abs(mode.offset), edge + outward * scale * gap, mode.to_data(outward * y, scale))
    return x[:, 0]


def _mass_error(engine: Engine, rows: Rows) -> Array:
    """A tail probability is the same rule over a part of the support, so it has the error of the total mass."""
    return shared_or((engine.whole if isinstance(engine, Folding) else engine).log_total.error, rows)


def _quantiles(engine: Engine, moments: Moments, rows: Rows, q: Array, above: bool) -> Estimate:
    """The points with probability ``q`` below them, or above them. NaN where ``q`` is no probability."""
    members, upper_half = np.arange(engine.n)[rows], (q > 0.5) != above
    tail = np.minimum(q, 1 - q)
    a, b = shared_or(engine.a, rows)[:, 0], shared_or(engine.b, rows)[:, 0]
    x = np.where(tail == 0, np.where(upper_half, b, a), np.nan)
    for side in False, True:
        if len(index := np.flatnonzero((upper_half == side) & (tail > 0))):
            x[index] = _tail_quantiles(engine, moments, shared_or(members, index), tail[index], side)
    outside = keep_inside(x, a, b, shared_or(engine.params.scale, rows)[:, 0])
    return Estimate(x, np.where(np.isnan(x) & (tail > 0), np.inf, outside + _mass_error(engine, rows)))


def quantiles(engine: Engine, moments: Moments, rows: Rows, q: Array, above: bool) -> Estimate:
    """As `_quantiles`. Many quantiles of one law come from a table against the log odds."""
    if engine.n > 1 or len(q) < WORTHWHILE:
        return _quantiles(engine, moments, rows, q, above)

    def points(odds: Array) -> tuple[Array, Array]:
        x, tail = np.empty(len(odds)), 1 / (1 + np.exp(np.abs(odds)))
        for side, index in enumerate([odds < 0, odds >= 0]):
            x[index] = _tail_quantiles(engine, moments, rows, tail[index], bool(side))
        room = np.minimum(
            np.minimum(x - engine.a[0], engine.b[0] - x), np.sqrt(moments.variance()[0]) * engine.params.scale[0]
        )
        return x, _TABLE_ERROR * room + 4 * np.abs(np.spacing(x))

    x = tabulated(points, -12.0, 12.0, np.log(q / (1 - q)) * (-1 if above else 1))
    error = np.zeros(len(q)) + _mass_error(engine, rows)
    if len(rest := np.flatnonzero(np.isnan(x))):
        x[rest], error[rest] = _quantiles(engine, moments, rows, q[rest], above)
    return Estimate(x, error + keep_inside(x, engine.a[0], engine.b[0], engine.params.scale[0]))
