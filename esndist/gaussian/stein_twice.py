"""Means and covariances of mildly correlated boxes, by Stein's identity applied twice.

Scale the y of a `box.Box` to x, with precision matrix ``I + O`` and O zero on the diagonal. Given the others, x[i]
has the density exp(-s x - x^2/2) on its interval, where ``s = tilt + O @ x``. Call its variance v, and split its mean
into a linear part and the rest, ``-a s - r``. With ``B = I + diag(a) O``, x less that mean is ``e = B x + r + a tilt``.
Stein's identity, ``E[e[j] f] = E[k[j] df/dx[j]]`` with k the Stein kernel, then gives exactly (* is elementwise)

    B E[x] = -E[r] - a tilt        B Cov(x) B' = diag(E[v]) B' - O * E[(v - a) k'] + Cov(r)

The lattice nodes supply only small terms. Most of their error is in E[v] and E[r]. Both v and r are nearly
quadratic in s, whose true mean and variance follow from the result itself, so that error is taken out too.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.intrinsics import like, select
from ..runtime.kernels import In1, In2, Index1, Out2, inlined, kernel, summing
from .box import LOWER, TILT, UPPER
from .elementary import exp
from .expectation_propagation import EPApproximation
from .samplers import SPARE_ROWS, Sampler, weighted_block
from .special import SQRT_2PI, excess_moments
from .steps import add_products, add_rows

SINGLES = 12  # the number of sums that involve one coordinate alone
_FAR = 30.0  # standard deviations; stands for an infinite limit


class Linearisation(NamedTuple):
    """The linear part of each conditional mean. `table` has rows for x's limits, a, s0 and s0 - tilt.

    s0 is the value of s at the mean from expectation propagation (EP). The kernel measures s from it.
    """

    dz_dx: Array  # (d, d), such that x + O @ x = dz_dx @ z, for the standard normal z of y = factor @ z
    table: Array
    unit: Array  # y / x: each coordinate's standard deviation given the others, before truncation
    off_diag: Array  # O


def linearise(sampler: Sampler, ep: EPApproximation) -> Linearisation | None:
    """The linearisation of a box, or None unless it is mild enough to keep five digits in single precision."""
    order, table = sampler.order, sampler.table
    dz_dx = np.triu(np.linalg.inv(sampler.factor.T))
    unit = (dz_dx**2).sum(axis=1) ** -0.5
    dz_dx *= unit[:, None]
    off_diag, tilt = dz_dx @ dz_dx.T, table[TILT] * unit
    np.fill_diagonal(off_diag, 0.0)
    lower, upper, s0 = table[LOWER] / unit, table[UPPER] / unit, tilt + off_diag @ (ep.mean[order] / unit)
    if unit.min() < 0.15 or (upper - lower).min() < 0.4 or np.maximum(lower + s0, -upper - s0).max() > 3.0:
        return None  # a coordinate is nearly fixed by the others, or its interval is thin or far from its peak
    a = 1 / (1 + ep.precision[order] * unit**2)  # EP's variance of x[i] given the others
    return Linearisation(dz_dx, np.array([lower, upper, a, s0, s0 - tilt]), unit, off_diag)


@inlined
def _conditional(z: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Mean and variance of a standard normal on an interval, and its Stein kernel at z."""
    zero, half, one, far = like(z, 0.0), like(z, 0.5), like(z, 1.0), like(z, _FAR)
    flipped = lower + upper < zero  # reflected, so that the lower end is the nearer to the peak
    near, end, z = select(flipped, -upper, lower), select(flipped, -lower, upper), select(flipped, -z, z)
    near, end = select(near > -far, near, -far), select(end < far + abs(near), end, far)
    near_mills, end_mills, mills = excess_moments(abs(near))[0], excess_moments(end)[0], excess_moments(abs(z))[0]
    beyond = near > zero  # densities are relative to the highest in the interval
    near_pdf = select(beyond, one, exp(-half * near * near))
    end_pdf = exp(half * (select(beyond, near * near, zero) - end * end))
    inverse = one / (select(beyond, near_mills, like(z, SQRT_2PI) - near_pdf * near_mills) - end_pdf * end_mills)
    mean = (near_pdf - end_pdf) * inverse
    variance = one + (near * near_pdf - end * end_pdf) * inverse - mean * mean
    # The kernel is the integral of (t - mean) times the density, from z outwards to a limit, over the density at z.
    left = z < zero
    signed_mean = select(left, -mean, mean)
    limit, limit_mills = select(left, near, end), select(left, near_mills, end_mills)
    stein = one - signed_mean * mills - exp(half * (z * z - limit * limit)) * (one - signed_mean * limit_mills)
    return select(flipped, -mean, mean), variance, stein


@summing
def _add_singles(sums: Array, k: int, weights: Array, s: Array, v: Array, r: Array, stein: Array) -> None:
    """Add to column k the weighted sums of s^0 to s^4, of v and then r times s^0 to s^2, and of the Stein kernel."""
    s1 = s2 = s3 = s4 = v0 = v1 = v2 = r0 = r1 = r2 = kernels = total = like(s[0], 0.0)
    for i in range(len(s)):
        w0, w1, w2 = weights[i], weights[i] * s[i], weights[i] * s[i] * s[i]
        s1, s2, s3, s4 = s1 + w1, s2 + w2, s3 + w2 * s[i], s4 + w2 * s[i] * s[i]
        v0, v1, v2, kernels = v0 + w0 * v[i], v1 + w1 * v[i], v2 + w2 * v[i], kernels + w0 * stein[i]
        r0, r1, r2, total = r0 + w0 * r[i], r1 + w1 * r[i], r2 + w2 * r[i], total + w0
    for row, value in enumerate((total, s1, s2, s3, s4, v0, v1, v2, r0, r1, r2, kernels)):
        sums[row, k] += value


def _sum_nodes(
    factor: In2, table: In2, coefs: In2, ends: Index1, dz_dx: In2, terms: In2, bound: float,
    steps: In1, offsets: In1, start: int, stop: int, sums: Out2, work: Out2,
) -> float:  # fmt: skip
    """Add to `sums` the weighted sums over a range of nodes. Returns the largest log weight if `bound` is NaN.

    The rows of `sums` are the `SINGLES` of `_add_singles`, then (v - a) k', then the lower triangle of r r'.
    """
    d, size, most, one = len(factor), work.shape[1], 0.0, like(table[0, 0], 1.0)
    weights, y, z, variances, s = work[0], work[1:], work[1 + d :], work[1 + 2 * d :], work[-SPARE_ROWS]
    for block in range(start, stop, size):
        most = weighted_block(factor, table, coefs, ends, bound, steps, offsets, block, stop, work)
        for k in range(d):  # the rows of y and z are reused for the Stein kernel and r
            stein, r, v, rate = y[k], z[k], variances[k], one / (dz_dx[k, k] * factor[k, k])
            lower, upper, a, s0, offset = terms[0, k], terms[1, k], terms[2, k], terms[3, k], terms[4, k]
            add_rows(s, dz_dx[k], z, k, d)
            for i in range(size):
                stein[i] *= rate
                s[i] -= stein[i] + offset
            for i in range(size):
                whole = s[i] + s0
                mean, variance, stein[i] = _conditional(stein[i] + whole, lower + whole, upper + whole)
                v[i], r[i] = variance - a, (one - a) * s[i] - mean
            _add_singles(sums, k, weights, s, v, r, stein)
        for k in range(d):
            v, r = variances[k], z[k]
            for i in range(size):
                v[i], s[i] = v[i] * weights[i], r[i] * weights[i]
            add_products(sums[SINGLES + k], v, y, d)
            add_products(sums[SINGLES + d + k], s, z, k + 1)
    return most


# The kernel in double and then in single precision.
SUM_NODES = kernel(_sum_nodes), kernel(_sum_nodes, single=("factor", "table", "coefs", "dz_dx", "terms", "work"))


def estimate(averages: Array, linear: Linearisation) -> tuple[Array, Array]:
    """Means and covariances of y from the sums of `_sum_nodes`, in which v stands for v - a."""
    d, sums, off_diag = averages.shape[2], averages / averages[:, :1, :1], linear.off_diag
    (a, s0, offset), diagonal = linear.table[2:], np.arange(d)
    # Least squares of v and r on 1, s and s^2, from the pooled sums; the slopes have shape (d, 2, 2).
    normal = sums[0, [[0, 1, 2], [1, 2, 3], [2, 3, 4]]].transpose(2, 0, 1) + np.diag([0.0, 1e-9, 1e-9])
    fitted = np.linalg.solve(normal, sums[0, [[5, 8], [6, 9], [7, 10]]].transpose(2, 0, 1))[:, 1:]
    v, r, products = sums[:, 5], sums[:, 8], sums[:, SINGLES + d :]  # rows j, 5 + j, 8 + j: s^j, v s^j, r s^j
    matrix = np.eye(d) + a[:, None] * off_diag  # B
    inverse = np.linalg.inv(matrix)
    to_s = off_diag @ inverse
    rest = products + products.swapaxes(1, 2) - r[:, :, None] * r[:, None, :]
    rest[:, diagonal, diagonal] -= products[:, diagonal, diagonal]
    rest -= off_diag * (sums[:, SINGLES : SINGLES + d] - v[:, :, None] * sums[:, 11, None, :])  # less O * Cov(v, k)
    # The variance of s is diag(to_s @ B Cov(x) B' @ to_s'). Only its part from diag(E[v]) B' is worth updating.
    s_variance = ((to_s @ (rest - off_diag * v[0, :, None] * (v[0] + a))) * to_s).sum(axis=2)
    by_v = to_s * off_diag
    for _ in range(2):  # s and s^2 are control variates for v and r
        s_mean = -(r + s0 - a * offset) @ to_s.T - offset  # E[s] - s0, from E[x]
        square = s_variance + (v + a) @ by_v.T + s_mean**2
        mean_error, square_error = sums[:, 1] - s_mean, sums[:, 2] - square
        v = sums[:, 5] - fitted[:, 0, 0] * mean_error - fitted[:, 1, 0] * square_error
        r = sums[:, 8] - fitted[:, 0, 1] * mean_error - fitted[:, 1, 1] * square_error
    rest += (v + a)[:, :, None] * matrix.T - off_diag * v[:, :, None] * (v + a)[:, None, :]
    to_y = linear.unit[:, None] * inverse
    half = (0.5 * to_y) @ rest @ to_y.T  # entries (i, j) and (j, i) are two estimates of one number
    return -(r + s0 - a * offset) @ to_y.T, half + half.swapaxes(1, 2)
