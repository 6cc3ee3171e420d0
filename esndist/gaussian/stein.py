"""Means and covariances from weighted lattice nodes, with control variates from Stein's identity.

For a truncated normal u, let e[i] be u[i] less its mean given the others, and v[i] its variance given them. Both have
closed forms, and exactly E[e] = 0 and Cov(e, u) = diag(E[v]). The same errors of the nodes that disturb the
estimates of the mean and covariance disturb these, so they can be divided out. Nothing is left of them if e is
linear in u, which it nearly is unless the correlations are extreme.

The vector u is the box's ``y = factor @ z``, except that a *dependent*, a coordinate nearly fixed by an earlier one
(its *parent*; see `samplers`), is replaced by its standard normal z. Given the others, its parent can then still move.
"""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.intrinsics import like, select
from ..runtime.kernels import In1, In2, Index1, Out2, kernel
from .box import LOWER, TILT, UPPER
from .samplers import SPARE_ROWS, Sampler, weighted_block
from .special import half_line, interval_moments
from .steps import add_products, add_rows


def axes(sampler: Sampler) -> tuple[Array, Array]:
    """The derivatives of z and of y in u, with a row for each u."""
    d, factor = len(sampler.factor), sampler.factor
    dz_du = np.linalg.inv(np.where(sampler.ends[:, None] > 0, factor, np.eye(d)).T)
    return np.triu(dz_du), np.where(sampler.ends > 0, np.eye(d), np.triu(dz_du @ factor.T))


def _sum_nodes(
    factor: In2, table: In2, coefs: In2, ends: Index1, dz_du: In2, dy_du: In2, bound: float,
    steps: In1, offsets: In1, start: int, stop: int, controlled: bool, sums: Out2, work: Out2,
) -> float:  # fmt: skip
    """Add to `sums` the weighted sums over a range of nodes. Returns the largest log weight if `bound` is NaN.

    The columns of `sums` are 1 and u. Its rows are 1, then u (lower triangle), and if `controlled` e and v (first
    column). With one row, only the weights are summed.
    """
    d, size, most, one = len(factor), work.shape[1], 0.0, like(table[0, 0], 1.0)
    weights, z, residuals = work[-SPARE_ROWS], work[1 + d :], work[1 + 2 * d :]
    variances, lows, highs = work[-1], work[-2], work[-3]
    for block in range(start, stop, size):
        most = weighted_block(factor, table, coefs, ends, bound, steps, offsets, block, stop, work)
        for i in range(size):
            weights[i], work[0, i] = work[0, i], 1.0
        add_products(sums[0], weights, work, min(d, 1))
        for k in range(d if controlled else 0):
            u, e, square, tilt = work[1 + k] if ends[k] else z[k], residuals[k], one - one, one - one
            for j in range(k, d):
                square, tilt = square + dz_du[k, j] ** 2, tilt + dy_du[k, j] * table[TILT, j]
            rate, alone = np.sqrt(square), ends[k] > 0  # from u to units of its standard deviation given the others
            lower = select(alone, table[LOWER, k] * rate, -np.inf)
            upper = select(alone, table[UPPER, k] * rate, np.inf)
            add_rows(e, dz_du[k], z, k, d)
            for i in range(size):
                e[i], lows[i], highs[i] = e[i] * (one / rate) - u[i] * rate, lower, upper
            for j in range(k, d):
                if ends[j] or not dy_du[k, j]:
                    continue
                row, ratio, alone = work[1 + j], rate / dy_du[k, j], False
                below = select(ratio > 0, table[LOWER, j], table[UPPER, j])
                above = select(ratio > 0, table[UPPER, j], table[LOWER, j])
                for i in range(size):  # where the dependent meets its limits; rounding must not shut out the node
                    here, low, high = u[i] * rate, (below - row[i]) * ratio, (above - row[i]) * ratio
                    low, high = here + select(low < 0, low, 0.0), here + select(high > 0, high, 0.0)
                    lows[i], highs[i] = select(low > lows[i], low, lows[i]), select(high < highs[i], high, highs[i])
            if alone and not upper - lower < 1e100:  # no dependent limits u[k], and its interval is a half-line
                sign = select(upper > 1e100, one, -one)
                edge = select(upper > 1e100, lower, -upper)
                for i in range(size):
                    _, _, mean, _, variances[i] = half_line(edge, sign * tilt / rate, -sign * e[i], one)
                    e[i] = sign * mean
            else:
                for i in range(size):
                    slope = np.float64(tilt / rate) + e[i]
                    e[i], variances[i], _ = interval_moments(slope, np.float64(lows[i]), np.float64(highs[i]))
            for i in range(size):
                e[i] = weights[i] * (u[i] - e[i] * (one / rate))  # weight (u - E[u | the others])
                variances[i] *= weights[i] * (one / square)
            add_products(sums[1 + 2 * d + k], variances, work, min(d, 1))
        for k in range(d if len(sums) > 1 else 0):
            u, innovation = work[1 + k], z[k]
            for i in range(0 if ends[k] else size):  # ends[k] is zero for a dependent, whose u is its z
                u[i] = innovation[i]
            for i in range(size):
                lows[i] = weights[i] * u[i]
            add_products(sums[1 + k], lows, work, k + 2)
        for k in range(d if controlled else 0):
            add_products(sums[1 + d + k], residuals[k], work, d + 1)
    return most


# The kernel in double and then in single precision.
SUM_NODES = kernel(_sum_nodes), kernel(_sum_nodes, single=("factor", "table", "coefs", "dz_du", "dy_du", "work"))


def estimates(averages: Array, controlled: bool) -> list[tuple[Array, Array]]:
    """Means and covariances of u, pooled and for each random shift: without the control variates, then with them."""
    d, sums = averages.shape[2] - 1, averages / averages[:, :1, :1]
    mean, residual, variance = sums[:, 1 : 1 + d, 0], sums[:, 1 + d : 1 + 2 * d, 0], sums[:, 1 + 2 * d :, 0]
    lower = sums[:, 1 : 1 + d, 1:]
    cov = lower + np.tril(lower, -1).swapaxes(1, 2) - mean[:, :, None] * mean[:, None, :]
    if not controlled:
        return [(mean, cov)]
    cross = sums[:, 1 + d : 1 + 2 * d, 1:] - residual[:, :, None] * mean[:, None, :]
    unit = np.sqrt(variance[0])[:, None]  # equilibrates the solve
    try:
        # The slope of u on e is Cov(e, u)'^-1 Cov(u). Then cov = diag(E[v]) slope, and mean = E[u] - E[e] slope.
        slope = np.linalg.solve((cross / (unit * unit.T)).swapaxes(1, 2), cov / unit) / unit
        half = 0.5 * variance[:, :, None] * slope  # entries (i, j) and (j, i) are two estimates of one number
        improved = half + half.swapaxes(1, 2)
        np.linalg.cholesky(improved[0])  # raises unless positive definite
    except np.linalg.LinAlgError:
        return [(mean, cov)]
    return [(mean, cov), (mean - np.einsum("si,sij->sj", residual, slope), improved)]


def unseen_error(averages: Array, n_nodes: int) -> float:
    """An allowance for the error of the control variates that their scatter over the shifts does not show.

    If the others nearly fix a coordinate, its limits affect e only at the nodes in a thin layer beside them. Where no
    node fell there, every shift agrees on the answer without those limits.
    """
    d, sums = averages.shape[2] - 1, averages[0] / averages[0, 0, 0]
    variances = sums[1 : 1 + d, 1:].diagonal() - sums[1 : 1 + d, 0] ** 2
    thickness = np.sqrt((sums[1 + 2 * d :, 0] / variances).min())  # the least sd given the others, over that alone
    return 0.0 if thickness > 0.15 else float(1 / (n_nodes * thickness))
