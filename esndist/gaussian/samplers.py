"""Weighted lattice points in a centred box, drawn one coordinate after another (Genz 1992).

A sampler *looks ahead*: each innovation z is drawn as if the later coordinates had their normal sites for limits,
which keeps the weights nearly equal. A coordinate that is almost fixed by those before it would make the weights
a step, on which lattices do badly. It can *follow* the one that fixes it, its *leader*: its small innovation is drawn
first and freely, and its limits become limits of the leader (after Genz and Kwong 2000).
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, In2, Index1, Ints, Out1, Out2, helper, kernel
from .box import LOWER, TILT, UPPER, WIDTH, Box, move, triangular
from .elementary import by_precision, exp, like, select
from .expectation_propagation import Sites
from .proposal import PROPOSAL_TILT, plan
from .special import upper_quantile
from .steps import COSTS, HIGHS, LOWS, SLOPES, add_rows, draw_step

BLOCK, SPARE_ROWS = 256, 8  # points in a workspace, and its last rows, which any step may overwrite
_SHIFT, _NARROWING = WIDTH, 4  # rows of a sampler's table


class Sampler(NamedTuple):
    """A box in its drawing order.

    The table holds the limits and the tilt, a shift and a narrowing. A leader's z, in units of its narrowing, is drawn
    from ``exp(-(shift + pulls @ z) t - t^2/2)``. A follower's is normal about its shift. A leader's followers come
    straight after it, up to its entry of ``ends``; a follower's entry is zero.
    """

    factor: Array
    table: Array
    pulls: Array
    ends: Ints
    order: Ints  # the box's coordinate at each position

    def has_followers(self) -> bool:
        return not self.ends.all()

    def log_unit(self) -> float:
        """What the log weights leave out."""
        return float(np.log(self.table[_NARROWING]).sum())


def tilted(box: Box) -> Sampler:
    """The proposal of `plan` for a batch of one box. It has no followers, but holds however far out the box lies."""
    (factor,), (limits,), (order,), *_ = plan(box)
    d, table = len(order), np.vstack([box.limits[0][:, order], np.ones(len(order))])
    table[_SHIFT] = limits[PROPOSAL_TILT]
    return Sampler(factor, table, np.zeros((d, d)), np.arange(1, d + 1), order)


@kernel
def _gather_followers(factor: Out2, order: Index1, ends: Index1, spreads: Out1, collapse: float) -> None:
    """Move up behind each leader the coordinates that its group nearly fixes. ``spreads`` bounds their deviations.

    A follower's spread through its leader is ``collapse`` times the spread that is left to it, or more.
    """
    d, k = len(order), len(order) - len(order)
    while k < d:
        end, j = k + 1, k + 1
        reach = min(1.0, spreads[order[k]] / factor[k, k])  # the deviation of the leader's innovation
        while j < d:
            left = 0.0
            for i in range(end, j + 1):
                left += factor[j, i] ** 2
            if (factor[j, k] * reach) ** 2 > collapse**2 * left:
                move(factor, order, j, end)
                ends[end], end, j = (
                    0,
                    end + 1,
                    end if factor[end, end] > 1e-3 else j,
                )  # it may fix some that were passed
            j += 1
        ends[k], k = end, end


@kernel
def _look_ahead(factor: In2, sites: In2, ends: Index1, table: Out2, pulls: Out2, work: Out2) -> None:
    """From the last coordinate back, add its site to a quadratic in z and integrate out its innovation.

    ``sites`` holds forces and precisions. The quadratic is kept about the innovations of the sites' mean.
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
            narrowing, shift = 1.0 / np.sqrt(1.0 + curvature[k, k]), -slope[k]
            for i in range(j + 1):
                link = curvature[max(i, k), min(i, k)]
                shift -= link * centre[i] - (i >= k) * factor[i, k] * table[TILT, i]
                pulls[k, i] = link * narrowing * (i != k)
            table[_SHIFT, k], table[_NARROWING, k] = shift * narrowing, narrowing
        if j > k:
            table[_SHIFT, j], table[_NARROWING, j] = centre[j], 1.0
        for i in range(j + 1):
            slope[i] += factor[j, i] * sites[0, j]
            for m in range(i + 1):
                curvature[i, m] += sites[1, j] * factor[j, i] * factor[j, m]
        for i in range(j):
            share = curvature[j, i] / (1.0 + curvature[j, j])
            for m in range(i + 1):
                curvature[i, m] -= share * curvature[j, m]


def looking_ahead(box: Box, sites: Sites, order: Ints, collapse: float = np.inf) -> Sampler:
    """For a batch of one box, with its leaders in this order. See `_gather_followers` for ``collapse``."""
    d, order, limits = len(order), order.copy(), box.limits[0]
    factor, ends, pulls = triangular(box.factor[0, order]), np.arange(1, len(order) + 1), np.zeros((len(order),) * 2)
    if collapse < np.inf:
        spreads = 1 / np.maximum(3.5 / limits[WIDTH], np.maximum(np.abs(limits[TILT]), 1.0))
        _gather_followers(factor, order, ends, spreads, collapse)
    # No more precision than the interval has, or the weights would grow without bound on its open side.
    kept = np.array([sites.force, np.minimum(sites.precision, 12 / limits[WIDTH] ** 2)])[:, order]
    table = np.empty((5, d))
    table[:4] = limits[:, order]
    _look_ahead(factor, kept, ends, table, pulls, np.zeros((d + 2, d)))
    return Sampler(factor, table, pulls, ends, order)


@helper
def weighted_block(
    factor: Array, table: Array, pulls: Array, ends: Ints, bound: float,
    steps: Array, offsets: Array, start: int, stop: int, work: Array,
) -> float:  # fmt: skip
    """Fill ``work`` with weights over ``exp(bound)`` (row 0), points (the next d rows) and innovations (d more).

    Returns the largest log weight.
    """
    d, count, gap = len(factor), work.shape[1], by_precision(table[0, 0], 2.0**-52, 2.0**-24)
    weights, y, z, centres, first = work[0], work[1:], work[1 + d :], work[-SPARE_ROWS], d - d
    slopes, lows, highs, costs = work[SLOPES], work[LOWS], work[HIGHS], work[COSTS]
    zero, half, one = like(gap, 0.0), like(gap, 0.5), like(gap, 1.0)
    for k in range(d):
        row, step, offset = y[k], steps[k], offsets[k]
        for i in range(count):
            x = np.int32(start + i) * step + offset
            row[i] = abs(2.0 * (x - np.floor(x)) - 1.0) * (1.0 - 2.0 * gap) + gap  # the tent makes it periodic
    for i in range(count):
        weights[i] = zero
    for k in range(d):
        if not ends[k]:
            continue
        point, innovation, end, pivot, narrowing = y[k], z[k], ends[k], factor[k, k], table[_NARROWING, k]
        lower, upper, rate = table[LOWER, k], table[UPPER, k], one / (pivot * narrowing)  # from y to t
        add_rows(centres, factor[k], z, first, k)
        for i in range(count):
            innovation[i], lows[i], highs[i] = zero, lower * rate, upper * rate
        for j in range(k + 1, end):
            row, own, shift, ratio = y[j], z[j], table[_SHIFT, j], pivot / factor[j, k]
            for i in range(count):
                step = upper_quantile(select(row[i] < half, row[i], one - row[i]))
                own[i] = shift + select(row[i] < half, -step, step)
                weights[i] += shift * (half * shift - own[i])
            add_rows(row, factor[j], z, first, j + 1)  # all of the follower but its leader's part
            below = select(ratio > zero, table[LOWER, j], table[UPPER, j])
            above = select(ratio > zero, table[UPPER, j], table[LOWER, j])
            for i in range(count):
                low = ((below - row[i]) * ratio + centres[i]) * rate
                high = ((above - row[i]) * ratio + centres[i]) * rate
                lows[i], highs[i] = select(low > lows[i], low, lows[i]), select(high < highs[i], high, highs[i])
        for i in range(count if end > k + 1 else 0):
            empty = not lows[i] < highs[i]
            weights[i] = select(empty, -1e30, weights[i])
            lows[i], highs[i] = select(empty, lower * rate, lows[i]), select(empty, upper * rate, highs[i])
        add_rows(slopes, pulls[k], z, first, end if pulls[k, 0] or narrowing < one else first)
        shift, tilt = table[_SHIFT, k], table[TILT, k]
        for i in range(count):
            slopes[i] += shift - centres[i] * rate
        draw_step(point, work, (lower > -1e100) | (end > k + 1), (upper < 1e100) | (end > k + 1))
        for i in range(count):
            innovation[i] = (point[i] - centres[i] * rate) * narrowing
            point[i] *= pivot * narrowing
            weights[i] += costs[i] - tilt * point[i] - half * innovation[i] * innovation[i]
        for j in range(k + 1, end):
            row, link, tilt = y[j], factor[j, k], table[TILT, j]
            for i in range(count):
                row[i] += link * innovation[i]
                weights[i] -= tilt * row[i]
    most = -np.inf
    for i in range(count if bound != bound else 0):
        most = max(most, weights[i])
    for i in range(count):
        weights[i] = select(start + i < stop, exp(weights[i] - like(gap, bound)), zero)
    return most
