"""The minimax-tilted proposal for a normal in a centred box (`box.Box`), whose importance weights have a known bound.

The coordinates are drawn one after another from truncated normals (Genz 1992), the most confined first. Each is tilted
so that the largest weight is as small as it can be (Botev 2017). With ``y = factor @ z``, ``t = y[k] / factor[k, k]``
is drawn from exp(-slope t - t^2/2), where the slope is its proposal tilt less its *centre*: its mean given the earlier
coordinates, before truncation. A batch has n boxes of d coordinates.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints
from ..runtime.intrinsics import select
from ..runtime.kernels import In3, Index2, Out1, Out2, Out3, helper, kernel
from ..runtime.threads import for_each, slices
from .box import LOWER, TILT, UPPER, Box, copy_factor, move
from .special import LOG_SQRT_2PI, interval_moments

PROPOSAL_TILT = 2  # the row of a proposal's `limits` that holds its tilts, in the place of the widths


class Proposal(NamedTuple):
    """The proposal for each box of a batch, in its drawing order. Limits and tilts are in the units of t."""

    factor: Array  # (n, d, d)
    limits: Array  # (n, 4, d)
    order: Ints  # (n, d), the box's coordinate at each position
    log_bound: Array  # (n,), the largest log weight
    variances: Array  # (n, d), the variance of each t at the saddle point


@helper
def scalar_moments(slope: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Mean, variance and -log density at the mean of exp(-slope t - t^2/2) on an interval; compiled once for all."""
    return interval_moments(slope, lower, upper)


@helper
def _reorder(factor: Array, box: Array, order: Ints, centres: Array, defer: float) -> None:
    """Take next the coordinate whose limits most shrink its variance, with the earlier ones at their means.

    One that the earlier ones fix to within a share `defer` of its standard deviation goes late, the most fixed last.
    """
    d = len(order)
    for i in range(d):
        centres[i] = 0.0
    for k in range(d):
        best, least, chosen = k, 4.0, 0.0  # the lowest rank wins: a variance is at most 1, a deferred rank 2 to 3
        for j in range(k, d):
            v, marginal, residual = order[j], 0.0, 0.0  # variances: alone, and given those already taken
            for i in range(j + 1):
                marginal += factor[j, i] ** 2
                residual += factor[j, i] ** 2 if i >= k else 0.0
            scale = np.sqrt(residual)
            slope = box[TILT, v] * scale - centres[v] / scale
            t, variance, _ = scalar_moments(slope, box[LOWER, v] / scale, box[UPPER, v] / scale)
            rank = select(residual < defer * defer * marginal, 3.0 - residual / marginal, variance)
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
        end, neg_log_q = select(t[k] - lower < upper - t[k], lower, upper), 0.0
        for _ in range(100):  # Newton's method on 1 / (distance to the nearer limit), which is nearly linear
            mean, variances[k], neg_log_q = scalar_moments(slopes[k], lower, upper)
            residual = mean - t[k]
            if residual * residual < 1e-18 * variances[k] + 1e-30 * t[k] * t[k]:
                break
            slopes[k] += residual / variances[k] * select(abs(end) < 1e100, (mean - end) / (t[k] - end), 1.0)
        z[k] = t[k]
        for j in range(k):
            z[k] -= factor[k, j] * z[j] / factor[k, k]
        total += neg_log_q - box[TILT, k] * t[k] - 0.5 * z[k] * z[k]
    return total


@kernel
def _propose_rows(
    factors: In3, limits: In3, defer: float,
    ordered: Out3, scaled: Out3, orders: Index2, log_bounds: Out1, t_variances: Out2, work: Out2,
) -> None:  # fmt: skip
    """Order each box, then find the saddle point by Newton's method on a concave function of the means."""
    d = limits.shape[2]
    precision, hessian = work[:d], work[d : 2 * d]
    t, slopes, z, variances, step, trial = work[-1], work[-2], work[-3], work[-4], work[-5], work[-6]
    for row in range(len(limits)):
        factor, box, order = ordered[row], scaled[row], orders[row]
        copy_factor(factors[row if len(factors) > 1 else 0], factor, order)
        _reorder(factor, limits[row], order, t, defer)
        for k in range(d):
            box[LOWER, k] = limits[row, LOWER, order[k]] / factor[k, k]
            box[UPPER, k] = limits[row, UPPER, order[k]] / factor[k, k]
            box[TILT, k] = limits[row, TILT, order[k]] * factor[k, k]
            centre = 0.0
            for j in range(k):
                centre += factor[k, j] * z[j] / factor[k, k]
            slopes[k] = box[TILT, k] - centre
            t[k] = scalar_moments(slopes[k], box[LOWER, k], box[UPPER, k])[0]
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
        value, decrement = _objective(factor, box, t, slopes, z, variances), np.inf
        for _ in range(200):
            for i in range(d - 1, -1, -1):
                trial[i] = z[i]
                for j in range(i + 1, d):
                    trial[i] -= factor[j, i] * trial[j] / factor[j, j]
            decrement = 0.0
            for i in range(d):  # Cholesky's method, with the forward solve
                step[i] = slopes[i] - box[TILT, i] + t[i] - trial[i]  # the gradient of the objective
                for j in range(i + 1):
                    total = precision[i, j] + (i == j) * (1.0 / variances[i] - 1.0)  # minus the Hessian
                    for k in range(j):
                        total -= hessian[i, k] * hessian[j, k]
                    if j < i:
                        hessian[i, j] = total / hessian[j, j]
                        step[i] -= hessian[i, j] * step[j]
                    else:  # a pivot lost to rounding only shortens the step
                        hessian[i, i] = np.sqrt(max(total, 1e-15 * precision[i, i]))
                step[i] /= hessian[i, i]
                decrement += step[i] * step[i]  # the squared Newton decrement
            if decrement < 1e-15:
                break
            for i in range(d - 1, -1, -1):
                for j in range(i + 1, d):
                    step[i] -= hessian[j, i] * step[j]
                step[i] /= hessian[i, i]
            length, reached = 1.0, -np.inf
            while length > 1e-12 and not reached > value - 1e-8:  # backtracking line search
                for i in range(d):
                    trial[i] = t[i] + length * step[i]
                reached, length = _objective(factor, box, trial, slopes, z, variances), 0.5 * length
            if not reached > value - 1e-8:
                break
            for i in range(d):
                t[i] = trial[i]
            value = reached
        # The log weight is concave, so its tangent at t bounds it; what is left of its slope is the margin.
        log_bounds[row] = _objective(factor, box, t, slopes, z, variances) + 1e-6 + 30 * np.sqrt(decrement)
        for k in range(d):
            box[PROPOSAL_TILT, k], t_variances[row, k] = slopes[k] + t[k] - z[k], variances[k]


def propose(box: Box, defer: float = 0.0) -> Proposal:
    """The minimax-tilted proposal of each box. Coordinates fixed to a share `defer` of their deviation go last."""
    n, _, d = box.limits.shape
    order = np.empty((n, d), np.int64)
    result = Proposal(np.empty((n, d, d)), np.empty((n, 4, d)), order, np.empty(n), np.empty((n, d)))

    def run(rows: slice) -> None:
        _propose_rows(*box.take(rows), defer, *(part[rows] for part in result), np.empty((2 * d + 6, d)))

    for_each(run, slices(n, 20_000 // d**3))
    return result
