"""Importance sampling of a centred box (`box.Box`) at lattice nodes, one coordinate after another (Genz 1992).

The d coordinates are ``y = factor @ z``, and the standard normal z are *innovations*.
The EP sampler draws each z as if the later coordinates' limits were their normal factors (*sites*) from
expectation propagation, which keeps the weights nearly equal. A coordinate that is almost fixed by those before it
would make the weights a step, on which lattices do badly. It can become a *dependent* of the one that fixes it, its
*parent*: its small innovation is drawn first and freely, and its limits pass to the parent (after Genz and Kwong 2000).
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints
from ..runtime.intrinsics import by_precision, like, select
from ..runtime.kernels import In2, Index1, Out1, Out2, helper, kernel
from .box import LOWER, TILT, UPPER, WIDTH, Box, move, triangular
from .elementary import exp
from .expectation_propagation import EPApproximation
from .proposal import PROPOSAL_TILT, propose
from .special import upper_quantile
from .steps import HIGHS, LOWS, NEG_LOG_Q, SLOPES, add_rows, draw_step

BLOCK, SPARE_ROWS = 256, 8  # nodes in a workspace, and the number of its last rows that any step may overwrite
_SHIFT, _SD = WIDTH, 4  # rows of a sampler's table; the shifts take the place of the widths


class Sampler(NamedTuple):
    """A box in its drawing order, and the proposal for each innovation. A *group* is a parent and any dependents.

    `table` holds the limits, the tilt, a shift and a standard deviation. A parent's z, in units of that deviation, is
    drawn from ``exp(-(shift + coefs @ z) t - t^2/2)``. A dependent's is normal about its shift. A parent's dependents
    come straight after it, up to its entry of `ends`; a dependent's entry is zero.
    """

    factor: Array
    table: Array
    coefs: Array
    ends: Ints
    order: Ints  # the box's coordinate at each position

    def arrays(self) -> tuple[Array, Array, Array, Ints]:
        return self.factor, self.table, self.coefs, self.ends

    def has_dependents(self) -> bool:
        return not self.ends.all()

    def log_unit(self) -> float:
        """The constant that the log weights leave out: the sum of the log standard deviations of the proposals."""
        return float(np.log(self.table[_SD]).sum())


def minimax_sampler(box: Box) -> Sampler:
    """The minimax-tilted sampler for a batch of one box. It has no dependents, but holds however far out the box is."""
    (factor,), (limits,), (order,), *_ = propose(box)
    d, table = len(order), np.vstack([box.limits[0][:, order], np.ones(len(order))])
    table[_SHIFT] = limits[PROPOSAL_TILT]
    return Sampler(factor, table, np.zeros((d, d)), np.arange(1, d + 1), order)


@kernel
def _gather_dependents(factor: Out2, order: Index1, ends: Index1, sds: Out1, min_ratio: float) -> None:
    """Move up behind each parent the coordinates that its group nearly fixes. `sds` bounds their standard deviations.

    A dependent's standard deviation through its parent is over `min_ratio` times that which is left to it.
    """
    d, k = len(order), len(order) - len(order)  # a literal 0 would compile `move` again
    while k < d:
        end, j = k + 1, k + 1
        parent_sd = min(1.0, sds[order[k]] / factor[k, k])  # the deviation of the parent's innovation
        while j < d:
            residual = 0.0
            for i in range(end, j + 1):
                residual += factor[j, i] ** 2
            if (factor[j, k] * parent_sd) ** 2 > min_ratio**2 * residual:
                move(factor, order, j, end)
                j = end if factor[end, end] > 1e-3 else j  # it may fix some that were passed
                ends[end] = 0
                end += 1
            j += 1
        ends[k], k = end, end


@kernel
def _ep_proposals(factor: In2, sites: In2, ends: Index1, table: Out2, coefs: Out2, work: Out2) -> None:
    """Find each innovation's proposal: from the last coordinate back, add its site to a quadratic in z and integrate.

    `sites` holds slopes and precisions. The quadratic is kept about the innovations of the EP mean.
    """
    d = len(ends)
    curvature, slope, centre = work[:d], work[d], work[d + 1]
    for j in range(d):
        for k in range(j + 1):
            centre[k] += factor[j, k] * sites[0, j]
    for j in range(d - 1, -1, -1):
        k = j
        while not ends[k]:
            k -= 1
        if ends[k] == j + 1:  # the quadratic now holds all that comes after this group
            sd, shift = 1.0 / np.sqrt(1.0 + curvature[k, k]), -slope[k]
            for i in range(j + 1):
                cross = curvature[max(i, k), min(i, k)]
                shift -= cross * centre[i] - (i >= k) * factor[i, k] * table[TILT, i]
                coefs[k, i] = cross * sd * (i != k)
            table[_SHIFT, k], table[_SD, k] = shift * sd, sd
        if j > k:
            table[_SHIFT, j], table[_SD, j] = centre[j], 1.0
        for i in range(j + 1):
            slope[i] += factor[j, i] * sites[0, j]
            for m in range(i + 1):
                curvature[i, m] += sites[1, j] * factor[j, i] * factor[j, m]
        for i in range(j):
            share = curvature[j, i] / (1.0 + curvature[j, j])  # the Schur complement integrates z[j] out
            for m in range(i + 1):
                curvature[i, m] -= share * curvature[j, m]


def ep_sampler(box: Box, ep: EPApproximation, order: Ints, min_ratio: float = np.inf) -> Sampler:
    """The EP sampler for a batch of one box, its parents in this order. `_gather_dependents` defines `min_ratio`."""
    d, order, limits = len(order), order.copy(), box.limits[0]
    factor, ends, coefs = triangular(box.factor[0, order]), np.arange(1, d + 1), np.zeros((d, d))
    if min_ratio < np.inf:  # a uniform's standard deviation is width / 3.5, and an exponential's 1 / tilt
        sds = 1 / np.maximum(3.5 / limits[WIDTH], np.maximum(np.abs(limits[TILT]), 1.0))
        _gather_dependents(factor, order, ends, sds, min_ratio)
    # No more precision than the interval has, or the weights would grow without bound on its open side.
    sites = np.array([ep.slope, np.minimum(ep.precision, 12 / limits[WIDTH] ** 2)])[:, order]
    table = np.empty((5, d))
    table[:4] = limits[:, order]
    _ep_proposals(factor, sites, ends, table, coefs, np.zeros((d + 2, d)))
    return Sampler(factor, table, coefs, ends, order)


@helper
def weighted_block(
    factor: Array, table: Array, coefs: Array, ends: Ints, bound: float,
    steps: Array, offsets: Array, start: int, stop: int, work: Array,
) -> float:  # fmt: skip
    """Fill `work` with weights over exp(bound) (row 0), draws of y (the next d rows) and innovations (d more)."""
    d, count, gap = len(factor), work.shape[1], by_precision(table[0, 0], 2.0**-52, 2.0**-24)
    weights, y, z, centres, first = work[0], work[1:], work[1 + d :], work[-SPARE_ROWS], d - d
    slopes, lows, highs, neg_log_q = work[SLOPES], work[LOWS], work[HIGHS], work[NEG_LOG_Q]
    zero, half, one = like(gap, 0.0), like(gap, 0.5), like(gap, 1.0)
    for k in range(d):
        row, step, offset = y[k], steps[k], offsets[k]
        for i in range(count):
            x = np.int32(start + i) * step + offset
            row[i] = abs(2.0 * (x - np.floor(x)) - 1.0) * (1.0 - 2.0 * gap) + gap  # the periodising tent transform
    for i in range(count):
        weights[i] = zero
    for k in range(d):
        if not ends[k]:
            continue
        point, innovation, end, pivot, sd = y[k], z[k], ends[k], factor[k, k], table[_SD, k]
        lower, upper, rate = table[LOWER, k], table[UPPER, k], one / (pivot * sd)  # from y to t
        add_rows(centres, factor[k], z, first, k)
        for i in range(count):
            innovation[i], lows[i], highs[i] = zero, lower * rate, upper * rate
        for j in range(k + 1, end):
            row, own, shift, ratio = y[j], z[j], table[_SHIFT, j], pivot / factor[j, k]
            for i in range(count):
                step = upper_quantile(select(row[i] < half, row[i], one - row[i]))
                own[i] = shift + select(row[i] < half, -step, step)
                weights[i] += shift * (half * shift - own[i])  # log phi(z) / phi(z - shift)
            add_rows(row, factor[j], z, first, j + 1)  # all of the dependent but its parent's part
            below = select(ratio > zero, table[LOWER, j], table[UPPER, j])
            above = select(ratio > zero, table[UPPER, j], table[LOWER, j])
            for i in range(count):
                low = ((below - row[i]) * ratio + centres[i]) * rate
                high = ((above - row[i]) * ratio + centres[i]) * rate
                lows[i], highs[i] = select(low > lows[i], low, lows[i]), select(high < highs[i], high, highs[i])
        for i in range(count if end > k + 1 else 0):
            empty = not lows[i] < highs[i]  # the dependents leave the parent no room: the weight is zero
            weights[i] = select(empty, -1e30, weights[i])
            lows[i], highs[i] = select(empty, lower * rate, lows[i]), select(empty, upper * rate, highs[i])
        add_rows(slopes, coefs[k], z, first, end if coefs[k, 0] or sd < one else first)
        shift, tilt = table[_SHIFT, k], table[TILT, k]
        for i in range(count):
            slopes[i] += shift - centres[i] * rate
        draw_step(point, work, (lower > -1e100) | (end > k + 1), (upper < 1e100) | (end > k + 1))
        for i in range(count):
            innovation[i] = (point[i] - centres[i] * rate) * sd
            point[i] *= pivot * sd
            weights[i] += neg_log_q[i] - tilt * point[i] - half * innovation[i] * innovation[i]  # log(integrand / q)
        for j in range(k + 1, end):
            row, loading, tilt = y[j], factor[j, k], table[TILT, j]
            for i in range(count):
                row[i] += loading * innovation[i]
                weights[i] -= tilt * row[i]
    most = -np.inf
    for i in range(count if bound != bound else 0):  # only if `bound` is NaN
        most = max(most, weights[i])
    for i in range(count):
        weights[i] = select(start + i < stop, exp(weights[i] - like(gap, bound)), zero)
    return most  # the largest log weight, which a first call with a NaN `bound` finds for later calls
