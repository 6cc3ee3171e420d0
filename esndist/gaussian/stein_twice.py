"""Means and covariances of mildly correlated boxes, by Stein's identity applied twice.

Scale each coordinate x so that the precision matrix is ``I + O``, with O zero on the diagonal. Given the others,
x[i] has the density exp(-s x - x^2/2) on its interval, where ``s = tilt + O @ x``. Call its variance v, and split
its mean into a line and the rest, ``-a s - r``. With ``B = I + diag(a) O``, x less that mean is ``e = B x + r`` plus a
constant. Stein's identity, ``E[e[j] f] = E[k[j] df/dx[j]]`` with k the Stein kernel, then gives exactly

    B E[x] = -E[r] - a tilt        B Cov(x) B' = diag(E[v]) B' - O * E[(v - a) k'] + Cov(r)

The points supply only small terms. Most of what is left of their error is in E[v] and E[r]. Those are nearly
quadratic in s, whose true mean and variance follow from the result itself, so that error is taken out too.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, In1, In2, Index1, Out2, inlined, kernel, summing
from .box import LOWER, TILT, UPPER
from .elementary import exp, like, select
from .expectation_propagation import Sites
from .samplers import SPARE_ROWS, Sampler, weighted_block
from .special import SQRT_2PI, excess_moments
from .steps import add_products, add_rows

_SINGLES = 12  # sums for each coordinate alone
_FAR = 30.0  # stands for an infinite limit


class Lines(NamedTuple):
    """``table`` has rows for the scaled limits, a, and the s at the sites' mean, from which s is measured."""

    of_z: Array  # (d, d): x + O @ x, from z
    table: Array
    unit: Array  # of x, in y
    links: Array  # O


def lines_of(sampler: Sampler, sites: Sites) -> Lines | None:
    """None unless the box is mild enough for `_conditional` to keep five digits in single precision."""
    order, table = sampler.order, sampler.table
    of_z = np.triu(np.linalg.inv(sampler.factor.T))
    unit = (of_z**2).sum(axis=1) ** -0.5
    of_z *= unit[:, None]
    links, tilt = of_z @ of_z.T, table[TILT] * unit
    np.fill_diagonal(links, 0.0)
    lower, upper, slope = table[LOWER] / unit, table[UPPER] / unit, tilt + links @ (sites.mean[order] / unit)
    if unit.min() < 0.15 or (upper - lower).min() < 0.4 or np.maximum(lower + slope, -upper - slope).max() > 3.0:
        return None
    gain = 1 / (1 + sites.precision[order] * unit**2)  # the sites' own variance given the others
    return Lines(of_z, np.array([lower, upper, gain, slope, slope - tilt]), unit, links)


@inlined
def _conditional(z: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Mean and variance of a standard normal on an interval, and its Stein kernel at z."""
    zero, half, one, far = like(z, 0.0), like(z, 0.5), like(z, 1.0), like(z, _FAR)
    flipped = lower + upper < zero  # reflected, so that the lower end is the nearer to the peak
    near, end, z = select(flipped, -upper, lower), select(flipped, -lower, upper), select(flipped, -z, z)
    near, end = select(near > -far, near, -far), select(end < far + abs(near), end, far)
    near_mills, end_mills, mills = excess_moments(abs(near))[0], excess_moments(end)[0], excess_moments(abs(z))[0]
    beyond = near > zero  # heights are relative to the highest point of the interval
    near_height = select(beyond, one, exp(-half * near * near))
    end_height = exp(half * (select(beyond, near * near, zero) - end * end))
    inverse = one / (select(beyond, near_mills, like(z, SQRT_2PI) - near_height * near_mills) - end_height * end_mills)
    mean = (near_height - end_height) * inverse
    variance = one + (near * near_height - end * end_height) * inverse - mean * mean
    # The kernel is the integral of (t - mean) times the density, from z outwards to a limit, over the density at z.
    left = z < zero
    pull, limit, limit_mills = select(left, -mean, mean), select(left, near, end), select(left, near_mills, end_mills)
    stein = one - pull * mills - exp(half * (z * z - limit * limit)) * (one - pull * limit_mills)
    return select(flipped, -mean, mean), variance, stein


@summing
def _add_singles(sums: Array, k: int, weights: Array, s: Array, v: Array, r: Array, stein: Array) -> None:
    """Add to column k the weighted sums of s to the powers 1 to 4, of v and r times its powers 0 to 2, of k and 1."""
    s1 = s2 = s3 = s4 = v0 = v1 = v2 = r0 = r1 = r2 = kernels = total = like(s[0], 0.0)
    for i in range(len(s)):
        w0, w1, w2 = weights[i], weights[i] * s[i], weights[i] * s[i] * s[i]
        s1, s2, s3, s4 = s1 + w1, s2 + w2, s3 + w2 * s[i], s4 + w2 * s[i] * s[i]
        v0, v1, v2, kernels = v0 + w0 * v[i], v1 + w1 * v[i], v2 + w2 * v[i], kernels + w0 * stein[i]
        r0, r1, r2, total = r0 + w0 * r[i], r1 + w1 * r[i], r2 + w2 * r[i], total + w0
    for row, value in enumerate((total, s1, s2, s3, s4, v0, v1, v2, r0, r1, r2, kernels)):
        sums[row, k] += value


def _sum_points(
    factor: In2, table: In2, pulls: In2, ends: Index1, of_z: In2, lines: In2, bound: float,
    steps: In1, offsets: In1, start: int, stop: int, sums: Out2, work: Out2,
) -> float:  # fmt: skip
    """Add the weighted sums of a run of points. Returns what `weighted_block` does.

    The rows of ``sums`` are those of `_add_singles`, then (v - a) k', then the lower triangle of r r'.
    """
    d, size, most, one = len(factor), work.shape[1], 0.0, like(table[0, 0], 1.0)
    weights, y, z, variances, s = work[0], work[1:], work[1 + d :], work[1 + 2 * d :], work[-SPARE_ROWS]
    for block in range(start, stop, size):
        most = weighted_block(factor, table, pulls, ends, bound, steps, offsets, block, stop, work)
        for k in range(d):  # the rows of y and z become those of k and r, once they have served
            stein, r, v, rate = y[k], z[k], variances[k], one / (of_z[k, k] * factor[k, k])
            lower, upper, gain, slope, offset = lines[0, k], lines[1, k], lines[2, k], lines[3, k], lines[4, k]
            add_rows(s, of_z[k], z, k, d)
            for i in range(size):
                stein[i] *= rate
                s[i] -= stein[i] + offset
            for i in range(size):
                whole = s[i] + slope
                mean, variance, stein[i] = _conditional(stein[i] + whole, lower + whole, upper + whole)
                v[i], r[i] = variance - gain, (one - gain) * s[i] - mean
            _add_singles(sums, k, weights, s, v, r, stein)
        for k in range(d):
            v, r = variances[k], z[k]
            for i in range(size):
                v[i], s[i] = v[i] * weights[i], r[i] * weights[i]
            add_products(sums[_SINGLES + k], v, y, d)
            add_products(sums[_SINGLES + d + k], s, z, k + 1)
    return most


SUM_POINTS = {
    np.float64: kernel(_sum_points),
    np.float32: kernel(_sum_points, single=("factor", "table", "pulls", "of_z", "lines", "work")),
}


def sums_shape(d: int) -> tuple[int, int]:
    return _SINGLES + 2 * d, d


def estimate(averages: Array, lines: Lines) -> tuple[Array, Array]:
    """Means and covariances of y from the sums of `_sum_points`."""
    d, sums, links = averages.shape[2], averages / averages[:, :1, :1], lines.links
    (gain, slope, offset), diagonal = lines.table[2:], np.arange(d)
    # Least squares of v and r on 1, s and s^2, from the pooled sums; the slopes have shape (d, 2, 2).
    normal = sums[0, [[0, 1, 2], [1, 2, 3], [2, 3, 4]]].transpose(2, 0, 1) + np.diag([0.0, 1e-9, 1e-9])
    fitted = np.linalg.solve(normal, sums[0, [[5, 8], [6, 9], [7, 10]]].transpose(2, 0, 1))[:, 1:]
    v, r, products = sums[:, 5], sums[:, 8], sums[:, _SINGLES + d :]
    matrix = np.eye(d) + gain[:, None] * links  # B
    inverse = np.linalg.inv(matrix)
    to_s = links @ inverse
    rest = products + products.swapaxes(1, 2) - r[:, :, None] * r[:, None, :]
    rest[:, diagonal, diagonal] -= products[:, diagonal, diagonal]
    rest -= links * (sums[:, _SINGLES : _SINGLES + d] - v[:, :, None] * sums[:, 11, None, :])  # less O * Cov(v, k)
    # The variance of s is diag(to_s @ B Cov(x) B' @ to_s'). Only its part from diag(E[v]) B' is worth updating.
    s_variance = ((to_s @ (rest - links * v[0, :, None] * (v[0] + gain))) * to_s).sum(axis=2)
    by_v = to_s * links
    for _ in range(2):
        s_mean = -(r + slope - gain * offset) @ to_s.T - offset
        square = s_variance + (v + gain) @ by_v.T + s_mean**2
        off, wide = sums[:, 1] - s_mean, sums[:, 2] - square
        v = sums[:, 5] - fitted[:, 0, 0] * off - fitted[:, 1, 0] * wide
        r = sums[:, 8] - fitted[:, 0, 1] * off - fitted[:, 1, 1] * wide
    rest += (v + gain)[:, :, None] * matrix.T - links * v[:, :, None] * (v + gain)[:, None, :]
    to_y = lines.unit[:, None] * inverse
    half = (0.5 * to_y) @ rest @ to_y.T  # entries (i, j) and (j, i) are two estimates of one number
    return -(r + slope - gain * offset) @ to_y.T, half + half.swapaxes(1, 2)
