"""Tail probabilities and quantiles of univariate extended skew-t distributions.

None may rely on a mean or a variance. They work in ``v = asinh((x - centre) / width)``, in which a power tail is
exponential.
"""

import numpy as np

from ...gaussian.box import Rows, shared_or
from ...runtime.jit import Array, Ints
from ..choice import mean_and_cov
from ..estimates import Estimate, Point, keep_inside
from ..tables import WORTHWHILE, tabulated
from ..truncation import owners_of
from ..univariate import from_complement
from .engine import AnyMixture, unfolded
from .moments import as_folded_as

_TABLE_ERROR = 2e-11


def bulk(engine: AnyMixture) -> tuple[Point, Array]:
    """The mean and standard deviation of each ESN distribution at a typical W. The latter is the unit of the offset."""
    whole = unfolded(engine)
    normal, halvings = whole.given(whole.region.likeliest(1), engine.tol)
    moments = mean_and_cov(as_folded_as(engine, normal), "auto")
    sd = np.sqrt(moments.variance())
    centre = Point(np.ldexp(moments.mean.base, halvings), moments.mean.offset / sd)
    return centre, np.ldexp(sd * normal.params.scale, halvings)


def _centre_and_width(engine: AnyMixture) -> tuple[Array, Array]:
    centre, width = bulk(engine)
    return centre.to_data(0.0, width)[:, 0], width[:, 0]


def _log_probability(engine: AnyMixture, rows: Rows, lower: Array, upper: Array) -> Estimate:
    """One that is nearly certain is one less its complement, so that its log is accurate."""
    logs = engine.log_probability(rows, lower, upper)
    from_complement(engine, rows, lower, upper, logs, logs.value > -0.1)
    return logs


def _allowed(engine: AnyMixture, error: Array) -> Array:
    """The error that a table may add to values that have this one."""
    return np.where(error <= engine.tol / 2, min(_TABLE_ERROR, engine.tol / 2), 0.0)


def log_probability(engine: AnyMixture, rows: Rows, lower: Array, upper: Array) -> Estimate:
    """Of intervals. Many tails of one law come from a table of the log odds, which serves both ends."""
    below = (lower == -np.inf).all()
    if engine.n > 1 or len(lower) < WORTHWHILE or not (below or (upper == np.inf).all()):
        return _log_probability(engine, rows, lower, upper)
    (centre,), (width,) = _centre_and_width(engine)

    def log_odds(v: Array) -> tuple[Array, Array]:
        x = centre + width * np.sinh(v[:, None])
        value, error = _log_probability(engine, rows, np.full(x.shape, -np.inf), x)
        return value - np.log(-np.expm1(value)), _allowed(engine, error)

    start, stop = np.clip(np.arcsinh((np.append(engine.a, engine.b) - centre) / width), -5.0, 5.0)
    odds = tabulated(log_odds, start, stop, np.arcsinh(((upper if below else lower)[:, 0] - centre) / width))
    value, error = -np.logaddexp(0.0, -odds if below else odds), np.zeros(len(odds))
    if len(rest := np.flatnonzero(np.isnan(value))):
        value[rest], error[rest] = _log_probability(engine, rows, lower[rest], upper[rest])
    return Estimate(value, error)


def _tail_quantiles(engine: AnyMixture, members: Ints, tail: Array, side: Array) -> Estimate:
    """The points with these probabilities, none over one half, below them (side -1) or above them (side 1).

    The error is that of the log probability. A point beyond the largest float is infinite, and so is its error.
    """
    from scipy.optimize.elementwise import bracket_root, find_root

    centre, width = (part[members] for part in _centre_and_width(engine))
    end = np.where(side < 0, engine.a[members, 0], engine.b[members, 0])
    index, errors = np.arange(len(tail)), np.zeros(len(tail))

    def log_tail(x: Array, i: Ints) -> Array:
        x, up = x[:, None], side[i, None] > 0
        value, errors[i] = engine.log_probability(members[i], np.where(up, x, -np.inf), np.where(up, np.inf, x))
        return value

    near = np.abs(end - centre) < 1e3 * width  # then v is minus the log of the distance from that end
    if len(far := np.flatnonzero(~near & np.isfinite(end))):
        near[far] = np.log(tail[far]) < log_tail(end[far] / 2 + centre[far] / 2, far)
    unit = np.where(near, np.abs(end - centre), width)

    def point(v: Array, i: Ints) -> Array:
        half = np.exp(-0.5 * v)  # exp(v) itself may overflow where x does not
        from_centre = unit[i] * np.sinh(0.5 * v) * (half + 1 / half)  # unit sinh(v)
        return np.where(near[i], end[i] - side[i] * (unit[i] * half * half), centre[i] + side[i] * from_centre)

    def miss(v: Array, index: Array) -> Array:
        """It rises with v, in a straight line for a normal tail."""
        shape, i = v.shape, np.broadcast_to(index, v.shape).astype(np.int64).ravel()
        value = log_tail(point(v.ravel(), i), i)
        return np.log((0.1 - np.clip(value, -1e300, 0.0)) / (0.1 - np.log(tail[i]))).reshape(shape)

    room = np.finfo(float).max - np.abs(np.where(near, end, centre)) - np.abs(engine.params.loc[members, 0])
    most = np.log(room) - np.log(np.where(near, unit, unit / 2)) - 1e-9  # the v of the largest float
    start = bracket_root(miss, -0.5, 2.0, xmin=-most, xmax=np.where(near, 1500.0, most), args=(index,))
    found = find_root(miss, start.bracket, args=(index,), tolerances={"xatol": 1e-15, "fatol": 2e-15})
    x = np.where(start.success, point(found.x, index), -np.sign(start.f_bracket[1]) * side * np.inf)
    return Estimate(x, np.where(start.success & found.success, errors, np.inf))


def _quantiles(engine: AnyMixture, members: Ints, q: Array, above: bool) -> Estimate:
    side, tail = np.where((q > 0.5) != above, 1.0, -1.0), np.minimum(q, 1 - q)
    a, b, error = engine.a[members, 0], engine.b[members, 0], np.zeros(len(q))
    x = np.where(tail == 0, np.where(side > 0, b, a), np.nan)
    if len(index := np.flatnonzero(tail > 0)):
        x[index], error[index] = _tail_quantiles(engine, members[index], tail[index], side[index])
    return Estimate(x, error + keep_inside(x, a, b, shared_or(engine.params.scale, members)[:, 0]))


def quantiles(engine: AnyMixture, rows: Rows, q: Array, above: bool) -> Estimate:
    """The points with probability ``q`` below them, or above them. Many of one law come from a table."""
    members = owners_of(engine.n, rows, len(q))
    if engine.n > 1 or len(q) < WORTHWHILE:
        return _quantiles(engine, members, q, above)
    (centre,), (width,) = _centre_and_width(engine)

    def positions(odds: Array) -> tuple[Array, Array]:
        tail = 1 / (1 + np.exp(np.abs(odds)))
        x, error = _tail_quantiles(engine, np.zeros(len(odds), int), tail, np.copysign(1.0, odds))
        room = np.minimum(np.minimum(x - engine.a[0], engine.b[0] - x) / width, 1.0)
        return np.arcsinh((x - centre) / width), _allowed(engine, error) * room

    x = centre + width * np.sinh(tabulated(positions, -12.0, 12.0, np.log(q / (1 - q)) * (-1 if above else 1)))
    error = np.zeros(len(q))
    if len(rest := np.flatnonzero(np.isnan(x))):
        x[rest], error[rest] = _quantiles(engine, members[rest], q[rest], above)
    return Estimate(x, error)
