"""Inverse-cdf draws from truncated normals, and matrix products, on a block of nodes: the columns of a workspace.

A draw t has the density q(t), proportional to exp(-slope t - t^2/2) on an interval. Loops vectorise in both precisions.
"""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.intrinsics import by_precision, like, select
from ..runtime.kernels import helper, inlined, summing
from .elementary import log
from .special import LOG_SQRT_2PI, excess_moments, upper_quantile, upper_tail

SLOPES, LOWS, HIGHS, NEG_LOG_Q, _BELOW, _ABOVE = range(-6, 0)  # the last rows of a workspace; two for tails
_THIN = 1e-5  # standard deviations; across less, a difference of normal probabilities has lost too many digits


@inlined
def _is_extreme(slope: float, lower: float, upper: float) -> bool:
    """Whether an interval is too far out or too thin for a difference of normal probabilities."""
    far = by_precision(slope, 25.0, 8.0)  # further out, the probabilities come near underflow
    return (slope + lower > far) | (slope + upper < -far) | (upper - lower < _THIN)


@helper
def _extreme_draw(slope: float, lower: float, upper: float, uniform: float) -> tuple[float, float]:
    """The quantile of a far or thin interval, measured from its nearer end, and minus its log density."""
    width, flipped = upper - lower, slope + 0.5 * (lower + upper) < 0.0
    start, sign = select(flipped, upper, lower), select(flipped, -1.0, 1.0)
    near, below = sign * (slope + start), select(flipped, 1.0 - uniform, uniform)
    if width < _THIN:  # an exponential distribution, to within width^2 / 8
        rate = max(near + 0.5 * width, 1e-9)
        mass = -np.expm1(-rate * width)
        t = -np.log1p(-below * mass) / rate
        return start + sign * t, rate * t + np.log(mass / rate)
    mills = excess_moments(near)[0]
    beyond = np.exp(-width * (near + 0.5 * width)) * excess_moments(near + width)[0] / mills
    target = -np.log(beyond + (1.0 - below) * (1.0 - beyond))  # `beyond` is the share of the tail past the far end
    t = 2.0 * target / (1.0 / mills + np.sqrt(1.0 / (mills * mills) + 2.0 * target))
    for _ in range(3):  # Newton's method on the log of the survival function
        ratio = excess_moments(near + t)[0]
        t -= (t * (near + 0.5 * t) - np.log(ratio / mills) - target) * ratio
    return start + sign * t, t * (near + 0.5 * t) + np.log(mills * (1.0 - beyond))


@helper
def add_rows(total: Array, coefficients: Array, rows: Array, start: int, stop: int) -> None:
    """Set ``total`` to ``coefficients[start:stop] @ rows[start:stop]``."""
    count = len(total)
    for i in range(count):
        total[i] = 0.0
    for j in range(start, stop - 3, 4):  # four rows at a time, for speed; then the rest
        c0, c1, c2, c3 = coefficients[j], coefficients[j + 1], coefficients[j + 2], coefficients[j + 3]
        r0, r1, r2, r3 = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
        for i in range(count):
            total[i] += (c0 * r0[i] + c1 * r1[i]) + (c2 * r2[i] + c3 * r3[i])
    for j in range(stop - (stop - start) % 4, stop):
        c0, r0 = coefficients[j], rows[j]
        for i in range(count):
            total[i] += c0 * r0[i]


@summing
def add_products(total: Array, left: Array, rows: Array, stop: int) -> None:
    """Add ``rows[:stop] @ left`` to ``total``."""
    for j in range(0, stop - 3, 4):
        r0, r1, r2, r3 = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
        s0 = s1 = s2 = s3 = like(left[0], 0.0)
        for i in range(len(left)):
            s0, s1, s2, s3 = (s0 + left[i] * r0[i], s1 + left[i] * r1[i], s2 + left[i] * r2[i], s3 + left[i] * r3[i])
        total[j], total[j + 1] = total[j] + s0, total[j + 1] + s1
        total[j + 2], total[j + 3] = total[j + 2] + s2, total[j + 3] + s3
    for j in range(stop - stop % 4, stop):
        r0, s0 = rows[j], like(left[0], 0.0)
        for i in range(len(left)):
            s0 += left[i] * r0[i]
        total[j] += s0


@helper
def draw_step(points: Array, work: Array, has_lows: bool, has_highs: bool) -> None:
    """Turn uniform `points` into draws from exp(-slope t - t^2/2) on intervals, given in the last rows of `work`.

    Sets the row `NEG_LOG_Q` to ``-log(sqrt(2 pi) q(t))`` for each draw. This is a few short loops rather than one long
    one, so that all of them vectorise.
    """
    slopes, lows, highs, neg_log_q = work[SLOPES], work[LOWS], work[HIGHS], work[NEG_LOG_Q]
    below, above, count, any_extreme = work[_BELOW], work[_ABOVE], len(points), False
    zero, half, one = like(points[0], 0.0), like(points[0], 0.5), like(points[0], 1.0)
    for i in range(count):
        below[i], above[i] = zero, zero
        any_extreme |= _is_extreme(slopes[i], lows[i], highs[i])
    for side in range(1 - has_lows, 1 + has_highs):
        limits, tails = work[LOWS + side], work[_BELOW + side]
        for i in range(count):
            tails[i] = upper_tail(abs(slopes[i] + limits[i]))
    for i in range(count):
        under, over = below[i], above[i]
        left, right = slopes[i] + lows[i] > zero, slopes[i] + highs[i] < zero  # the side of an outside peak
        mass = select(left, under - over, select(right, over - under, one - under - over))
        under = select(left, one - under, under) + points[i] * mass
        over = select(right, one - over, over) + (one - points[i]) * mass
        below[i], above[i] = select(under < over, -one, one), select(under < over, under, over)
        neg_log_q[i] = mass  # and `below` holds the draw's sign, `above` its smaller tail
    for i in range(count):
        s = below[i] * upper_quantile(above[i])  # Phi^-1(Phi(low) + uniform mass), from the smaller tail
        neg_log_q[i], below[i] = log(neg_log_q[i]) + half * s * s, s - slopes[i]
    for i in range(count if any_extreme else 0):
        if _is_extreme(slopes[i], lows[i], highs[i]):
            ends = np.float64(lows[i]), np.float64(highs[i])
            below[i], value = _extreme_draw(np.float64(slopes[i]), *ends, np.float64(points[i]))
            neg_log_q[i] = value - LOG_SQRT_2PI
    for i in range(count):
        points[i] = below[i]
