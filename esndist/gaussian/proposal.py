"""A tilted proposal for a centred box, shared by the lattice rule and the sampler.

The coordinates are drawn one after another from truncated normals (Genz 1992), the most confined first. Each
is tilted so that the largest weight is as small as it can be (Botev 2017). In units of its own innovation,
``t = y[k] / factor[k, k]``, coordinate k is drawn from exp(-slope t - t^2/2), where the slope is its tilt less
its conditional centre.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, In3, Index2, Ints, Out1, Out2, Out3, helper, inlined, kernel
from ..runtime.threads import for_each, slices
from .box import LOWER, TILT, UPPER, Box, copy_factor, move
from .elementary import by_precision, like, log, select
from .special import LOG_SQRT_2PI, excess_moments, interval_moments, upper_quantile, upper_tail

PROPOSAL_TILT = 2  # takes the place of the widths in a plan's limits
_THIN = 1e-5  # below this width, a difference of normal probabilities has lost too many digits


class Plan(NamedTuple):
    """Boxes in their drawing order. Limits and tilts are in the units of t."""

    factor: Array  # (n, d, d)
    limits: Array  # (n, 4, d)
    order: Ints  # (n, d), the box's coordinate at each position
    log_bound: Array  # (n,), the largest log weight
    variances: Array  # (n, d), of each t where the weight is largest


@helper
def _moments(slope: float, lower: float, upper: float) -> tuple[float, float, float]:
    """`interval_moments`, compiled once for all the scalar code."""
    return interval_moments(slope, lower, upper)


@helper
def _reorder(factor: Array, box: Array, order: Ints, centres: Array, sharp: float) -> None:
    """Take next the coordinate whose limits most shrink its variance, with the earlier ones at their means.

    One that the earlier ones fix to within a share `sharp` of its standard deviation waits, the sharpest longest.
    """
    d = len(order)
    for i in range(d):
        centres[i] = 0.0
    for k in range(d):
        best, least, chosen = k, 4.0, 0.0
        for j in range(k, d):
            v, whole, square = order[j], 0.0, 0.0
            for i in range(j + 1):
                whole += factor[j, i] ** 2
                square += factor[j, i] ** 2 if i >= k else 0.0
            scale = np.sqrt(square)
            slope = box[TILT, v] * scale - centres[v] / scale
            t, variance, _ = _moments(slope, box[LOWER, v] / scale, box[UPPER, v] / scale)
            rank = select(square < sharp * sharp * whole, 3.0 - square / whole, variance)
            if rank < least:
                best, least, chosen = j, rank, t - centres[v] / scale
        move(factor, order, best, k)
        for j in range(k + 1, d):
            centres[order[j]] += factor[j, k] * chosen


@helper
def _objective(factor: Array, box: Array, t: Array, slopes: Array, z: Array, variances: Array) -> float:
    """The log weight at t of the proposal whose means are t. Updates the slopes that give those means."""
    total = -len(t) * LOG_SQRT_2PI
    for k in range(len(t)):
        lower, upper = box[LOWER, k], box[UPPER, k]
        if not lower < t[k] < upper:
            return -np.inf
        end, height = select(t[k] - lower < upper - t[k], lower, upper), 0.0
        for _ in range(100):  # Newton's method on 1 / (distance to the nearer limit), which is nearly linear
            mean, variances[k], height = _moments(slopes[k], lower, upper)
            miss = mean - t[k]
            if miss * miss < 1e-18 * variances[k] + 1e-30 * t[k] * t[k]:
                break
            slopes[k] += miss / variances[k] * select(abs(end) < 1e100, (mean - end) / (t[k] - end), 1.0)
        z[k] = t[k]
        for j in range(k):
            z[k] -= factor[k, j] * z[j] / factor[k, k]
        total += height - box[TILT, k] * t[k] - 0.5 * z[k] * z[k]
    return total


@kernel
def _plan_rows(
    factors: In3, limits: In3, sharp: float,
    ordered: Out3, plans: Out3, orders: Index2, log_bounds: Out1, spreads: Out2, work: Out2,
) -> None:  # fmt: skip
    """Order each box, then find the saddle point by Newton's method on a concave function of the means."""
    d = limits.shape[2]
    precision, hessian = work[:d], work[d : 2 * d]
    t, slopes, z, variances, step, trial = work[-1], work[-2], work[-3], work[-4], work[-5], work[-6]
    for row in range(len(limits)):
        factor, box, order = ordered[row], plans[row], orders[row]
        copy_factor(factors[row if len(factors) > 1 else 0], factor, order)
        _reorder(factor, limits[row], order, t, sharp)
        for k in range(d):
            box[LOWER, k] = limits[row, LOWER, order[k]] / factor[k, k]
            box[UPPER, k] = limits[row, UPPER, order[k]] / factor[k, k]
            box[TILT, k] = limits[row, TILT, order[k]] * factor[k, k]
            centre = 0.0
            for j in range(k):
                centre += factor[k, j] * z[j] / factor[k, k]
            slopes[k] = box[TILT, k] - centre
            t[k] = _moments(slopes[k], box[LOWER, k], box[UPPER, k])[0]
            z[k] = t[k] - centre
            for i in range(k + 1):  # row k of the map from t to z, in the upper triangle of `hessian`
                total = 1.0 * (i == k)
                for j in range(i, k):
                    total -= factor[k, j] * hessian[i, j] / factor[k, k]
                hessian[i, k] = total
        for i in range(d):
            for j in range(i + 1):
                precision[i, j] = 0.0
                for k in range(i, d):
                    precision[i, j] += hessian[i, k] * hessian[j, k]
        value, gain = _objective(factor, box, t, slopes, z, variances), np.inf
        for _ in range(200):
            for i in range(d - 1, -1, -1):
                trial[i] = z[i]
                for j in range(i + 1, d):
                    trial[i] -= factor[j, i] * trial[j] / factor[j, j]
            gain = 0.0
            for i in range(d):  # Cholesky's method, with the forward solve
                step[i] = slopes[i] - box[TILT, i] + t[i] - trial[i]
                for j in range(i + 1):
                    total = precision[i, j] + (i == j) * (1.0 / variances[i] - 1.0)
                    for k in range(j):
                        total -= hessian[i, k] * hessian[j, k]
                    if j < i:
                        hessian[i, j] = total / hessian[j, j]
                        step[i] -= hessian[i, j] * step[j]
                    else:  # a pivot lost to rounding only shortens the step
                        hessian[i, i] = np.sqrt(max(total, 1e-15 * precision[i, i]))
                step[i] /= hessian[i, i]
                gain += step[i] * step[i]
            if gain < 1e-15:
                break
            for i in range(d - 1, -1, -1):
                for j in range(i + 1, d):
                    step[i] -= hessian[j, i] * step[j]
                step[i] /= hessian[i, i]
            length, reached = 1.0, -np.inf
            while length > 1e-12 and not reached > value - 1e-8:
                for i in range(d):
                    trial[i] = t[i] + length * step[i]
                reached, length = _objective(factor, box, trial, slopes, z, variances), 0.5 * length
            if not reached > value - 1e-8:
                break
            for i in range(d):
                t[i] = trial[i]
            value = reached
        # The log weight is concave, so its tangent at t bounds it; what is left of its slope is the margin.
        log_bounds[row] = _objective(factor, box, t, slopes, z, variances) + 1e-6 + 30 * np.sqrt(gain)
        for k in range(d):
            box[PROPOSAL_TILT, k], spreads[row, k] = slopes[k] + t[k] - z[k], variances[k]


def plan(box: Box, sharp: float = 0.0) -> Plan:
    """See `_reorder` for `sharp`."""
    n, _, d = box.limits.shape
    result = Plan(np.empty((n, d, d)), np.empty((n, 4, d)), np.empty((n, d), np.int64), np.empty(n), np.empty((n, d)))

    def run(rows: slice) -> None:
        _plan_rows(*box.take(rows), sharp, *(part[rows] for part in result), np.empty((2 * d + 6, d)))

    for_each(run, slices(n, 20_000 // d**3))
    return result


@inlined
def _awkward(slope: float, lower: float, upper: float) -> bool:
    far = by_precision(slope, 25.0, 8.0)  # further out, the probabilities come near underflow
    return (slope + lower > far) | (slope + upper < -far) | (upper - lower < _THIN)


@helper
def _awkward_draw(slope: float, lower: float, upper: float, uniform: float) -> tuple[float, float]:
    """The quantile of a far or thin interval, measured from its nearer end, and minus its log density."""
    width, flipped = upper - lower, slope + 0.5 * (lower + upper) < 0.0
    start, sign = select(flipped, upper, lower), select(flipped, -1.0, 1.0)
    near, below = sign * (slope + start), select(flipped, 1.0 - uniform, uniform)
    if width < _THIN:  # an exponential law, to within width^2 / 8
        rate = max(near + 0.5 * width, 1e-9)
        mass = -np.expm1(-rate * width)
        t = -np.log1p(-below * mass) / rate
        return start + sign * t, rate * t + np.log(mass / rate)
    mills = excess_moments(near)[0]
    beyond = np.exp(-width * (near + 0.5 * width)) * excess_moments(near + width)[0] / mills
    target = -np.log(beyond + (1.0 - below) * (1.0 - beyond))
    t = 2.0 * target / (1.0 / mills + np.sqrt(1.0 / (mills * mills) + 2.0 * target))
    for _ in range(3):  # Newton's method on the log of the survival function
        ratio = excess_moments(near + t)[0]
        t -= (t * (near + 0.5 * t) - np.log(ratio / mills) - target) * ratio
    return start + sign * t, t * (near + 0.5 * t) + np.log(mills * (1.0 - beyond))


@helper
def add_rows(total: Array, coefficients: Array, rows: Array, start: int, stop: int, count: int) -> None:
    """Set ``total`` to ``coefficients[start:stop] @ rows[start:stop]``, over the first ``count`` columns."""
    for i in range(count):
        total[i] = 0.0
    for j in range(start, stop - 3, 4):
        c0, c1, c2, c3 = coefficients[j], coefficients[j + 1], coefficients[j + 2], coefficients[j + 3]
        r0, r1, r2, r3 = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
        for i in range(count):
            total[i] += (c0 * r0[i] + c1 * r1[i]) + (c2 * r2[i] + c3 * r3[i])
    for j in range(stop - (stop - start) % 4, stop):
        c0, r0 = coefficients[j], rows[j]
        for i in range(count):
            total[i] += c0 * r0[i]


@helper
def propose(factor: Array, box: Array, y: Array, z: Array, log_weights: Array, work: Array, count: int) -> None:
    """Turn the uniforms in the columns of ``y`` into points, with their innovations and log weights.

    Each step is a few short loops rather than one long one, so that all of them vectorise.
    """
    centres, below, above, cost = work[0], work[1], work[2], work[3]
    zero, half, one = like(box[0, 0], 0.0), like(box[0, 0], 0.5), like(box[0, 0], 1.0)
    for i in range(count):
        log_weights[i] = zero
    for k in range(len(factor)):
        scale, lower, upper, tilt = factor[k, k], box[LOWER, k], box[UPPER, k], box[PROPOSAL_TILT, k]
        point, innovation, awkward = y[k], z[k], False
        add_rows(centres, factor[k], z, k - k, k, count)
        for i in range(count):
            centres[i] *= one / scale
            below[i], above[i] = zero, zero
            awkward |= _awkward(tilt - centres[i], lower, upper)
        for side in range(2):
            limit, tail = box[side, k], work[1 + side]
            if abs(limit) < 1e100:
                for i in range(count):
                    tail[i] = upper_tail(abs(tilt - centres[i] + limit))
        for i in range(count):
            slope, under, over = tilt - centres[i], below[i], above[i]
            left, right = slope + lower > zero, slope + upper < zero
            mass = select(left, under - over, select(right, over - under, one - under - over))
            under = select(left, one - under, under) + point[i] * mass
            over = select(right, one - over, over) + (one - point[i]) * mass
            below[i], above[i] = select(under < over, -one, one), select(under < over, under, over)
            cost[i] = log(mass)
        for i in range(count):
            s = below[i] * upper_quantile(above[i])
            cost[i], below[i] = cost[i] + half * s * s, s - (tilt - centres[i])
        for i in range(count if awkward else 0):
            if _awkward(tilt - centres[i], lower, upper):
                slope = np.float64(tilt) - centres[i]
                below[i], height = _awkward_draw(slope, np.float64(lower), np.float64(upper), np.float64(point[i]))
                cost[i] = height - LOG_SQRT_2PI
        tilt = box[TILT, k]
        for i in range(count):
            t = below[i]
            step = t - centres[i]
            log_weights[i] += cost[i] - tilt * t - half * step * step
            point[i], innovation[i] = scale * t, step
