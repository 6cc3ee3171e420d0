"""Randomly shifted lattice rules over the tilted proposal, with fixed shifts and Stein control variates.

Let e[i] be y[i] less its mean given all the other coordinates, and v[i] its variance given them. Both have
closed forms, and exactly E[e] = 0 and Cov(e, y) = diag(E[v]). The same errors of the points that disturb the
estimates of the mean and covariance disturb these, so they can be divided out. Nothing is left of them if e is
linear in y, which it nearly is unless the correlations are extreme.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.jit import Array, In1, In2, Out2, helper, kernel, summing
from ..runtime.threads import Result
from .box import LOWER, TILT, UPPER
from .elementary import by_precision, exp, like, select
from .points import Run, refine, spread
from .proposal import PROPOSAL_TILT, Plan, add_rows, propose
from .special import half_line, interval_moments

_BLOCK = 256
_SINGLE_ERROR = 5e-6  # of the rule in single precision, on the boxes that may use it


@helper
def _weighted_block(
    factor: Array, box: Array, bound: float, steps: Array, offsets: Array, start: int, stop: int, work: Array
) -> None:
    """Fill ``work`` with a block of weights (row 0), points (the next d rows) and innovations (d more)."""
    d, count = len(factor), work.shape[1]
    weights, gap = work[0], by_precision(box[0, 0], 2.0**-52, 2.0**-24)  # keeps the points off 0 and 1
    for k in range(d):
        row, step, offset = work[1 + k], steps[k], offsets[k]
        for i in range(count):
            x = np.int32(start + i) * step + offset
            row[i] = abs(2.0 * (x - np.floor(x)) - 1.0) * (1.0 - 2.0 * gap) + gap  # the tent makes it periodic
    propose(factor, box, work[1 : 1 + d], work[1 + d : 1 + 2 * d], weights, work[-4:], count)
    for i in range(count):
        weights[i] = exp(weights[i] - like(gap, bound))
    for i in range(stop - start, count):
        weights[i] = 0.0


@summing
def _add_products(total: Array, left: Array, rows: Array, stop: int) -> None:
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


def _sum_points(
    factor: In2, box: In2, bound: float, gradient: In2,
    steps: In1, offsets: In1, start: int, stop: int, sums: Out2, work: Out2,
) -> None:  # fmt: skip
    """Add the weighted sums of a run of points.

    The columns of ``sums`` are 1 and y. Its rows are 1, then y (lower triangle), e and v (first column). With
    one row, only the weights are summed. ``gradient`` maps z to the slope of |z|^2 / 2 along each y.
    """
    d, size = len(factor), work.shape[1]
    weights, z, left, variances, one = work[-5], work[1 + d :], work[-1], work[-2], like(box[0, 0], 1.0)
    for block in range(start, stop, size):
        _weighted_block(factor, box, bound, steps, offsets, block, stop, work)
        for i in range(size):
            weights[i], work[0, i] = work[0, i], 1.0
        _add_products(sums[0], weights, work, min(d, 1))
        for k in range(d if len(sums) > 1 else 0):
            y, square = work[1 + k], one - one
            for i in range(size):
                left[i] = weights[i] * y[i]
            _add_products(sums[1 + k], left, work, k + 2)
            for j in range(k, d):
                square += gradient[k, j] ** 2
            rate = np.sqrt(square)  # from y to units of its standard deviation given the others
            ratio = factor[k, k] * rate
            lower, upper, tilt = box[LOWER, k] * ratio, box[UPPER, k] * ratio, box[TILT, k] / ratio
            add_rows(left, gradient[k], z, k, d, size)
            for i in range(size):
                left[i] = left[i] * (one / rate) - y[i] * rate
            if upper - lower < 1e100:
                for i in range(size):
                    left[i], variances[i], _ = interval_moments(
                        np.float64(tilt + left[i]), np.float64(lower), np.float64(upper)
                    )
            else:
                sign = select(upper > 1e100, one, -one)
                floor = select(upper > 1e100, lower, -upper)
                for i in range(size):
                    _, _, mean, _, variances[i] = half_line(floor, sign * tilt, -sign * left[i], one)
                    left[i] = sign * mean
            for i in range(size):
                left[i] = weights[i] * (y[i] - left[i] * (one / rate))
                variances[i] *= weights[i] * (one / square)
            _add_products(sums[1 + d + k], left, work, d + 1)
            _add_products(sums[1 + 2 * d + k], variances, work, min(d, 1))


_sum_in_double = kernel(_sum_points)
_sum_in_single = kernel(_sum_points, single=("factor", "box", "gradient", "work"))


@kernel
def _list_points(
    factor: In2, box: In2, bound: float, steps: In1, offsets: In1, start: int, stop: int, work: Out2
) -> None:
    _weighted_block(factor, box, bound, steps, offsets, start, stop, work)


def _sum_until(
    plan: Plan, shape: tuple[int, int], judge: Callable[[Array], tuple[Result, float]], tol: float, effort: float
) -> tuple[Result, float]:
    """`refine` on the sums of `_sum_points`. Single precision is three times as fast, where it is enough."""
    factor, limits = plan.factor[0], plan.limits[0]
    gradient = np.linalg.inv(factor.T)
    mild = np.abs(gradient).max() < 30 and np.abs(limits[PROPOSAL_TILT:]).max() < 300
    single = tol >= 10 * _SINGLE_ERROR and mild and (limits[UPPER] - limits[LOWER]).min() > 0.05
    kind, floor = (np.float32, _SINGLE_ERROR) if single else (np.float64, 0.0)
    problem = factor.astype(kind), limits.astype(kind), plan.log_bound[0], gradient.astype(kind, order="C")
    sum_points = _sum_in_single if single else _sum_in_double

    def add(run: Run, sums: Array) -> None:
        sum_points(*problem, *run, sums, np.empty((2 * len(factor) + 6, _BLOCK), kind))

    result, error = refine(len(factor), shape, add, judge, tol - floor, effort, 1.0 if single else 4.0)
    return result, error + floor


def lattice_mass(plan: Plan, tol: float, effort: float) -> tuple[float, float]:
    """The log integral of a plan's one box, and its error."""

    def judge(averages: Array) -> tuple[float, float]:
        mass = averages[:, 0, 0]
        return np.log(mass[0]) + plan.log_bound[0], float(spread(mass) / mass[0])

    return _sum_until(plan, (1, 1), judge, tol, effort)


def _estimates(averages: Array) -> list[tuple[Array, Array]]:
    """Means and covariances from the sums of `_sum_points`, with the control variates and without."""
    d, sums = averages.shape[2] - 1, averages / averages[:, :1, :1]
    mean, residual, variance = sums[:, 1 : 1 + d, 0], sums[:, 1 + d : 1 + 2 * d, 0], sums[:, 1 + 2 * d :, 0]
    lower = sums[:, 1 : 1 + d, 1:]
    cov = lower + np.tril(lower, -1).swapaxes(1, 2) - mean[:, :, None] * mean[:, None, :]
    cross = sums[:, 1 + d : 1 + 2 * d, 1:] - residual[:, :, None] * mean[:, None, :]
    unit = np.sqrt(variance[0])[:, None]  # equilibrates the solve
    try:
        slope = np.linalg.solve((cross / (unit * unit.T)).swapaxes(1, 2), cov / unit) / unit  # of y on e
        half = 0.5 * variance[:, :, None] * slope  # entries (i, j) and (j, i) are two estimates of one number
        controlled = half + half.swapaxes(1, 2)
        np.linalg.cholesky(controlled[0])
    except np.linalg.LinAlgError:
        return [(mean, cov)]
    return [(mean - np.einsum("si,sij->sj", residual, slope), controlled), (mean, cov)]


def lattice_moments(
    plan: Plan, complete: Callable[[Array, Array], tuple[Array, Array]], tol: float
) -> tuple[tuple[Array, Array], float]:
    """The mean and covariance of a plan's one box, after ``complete``, and their error in standard deviations."""
    d, back, candidates = plan.order.shape[1], np.argsort(plan.order[0]), 2

    def judge(averages: Array) -> tuple[tuple[Array, Array], float]:
        nonlocal candidates
        scored = []
        for mean, cov in _estimates(averages)[:candidates]:
            mean, cov = complete(mean[:, back], cov[:, back[:, None], back])
            sd = np.sqrt(np.diagonal(cov[0]))
            error = max((spread(mean) / sd).max(), (spread(cov) / (sd[:, None] * sd)).max())
            scored.append(((mean[0], cov[0]), error if error >= 0 else np.inf))
        if scored[-1][1] > 4 * scored[0][1]:  # the plain estimate will not catch up
            candidates = 1
        return min(scored, key=lambda candidate: candidate[1])

    return _sum_until(plan, (1 + 3 * d, 1 + d), judge, tol, 1.0)


def lattice_averages(plan: Plan, total: Callable[[Array, Array], Array], count: int, tol: float) -> tuple[Array, float]:
    """The ``count`` expectations that ``total(points, weights)`` sums, and their error, relative above one."""
    d, back = plan.order.shape[1], np.argsort(plan.order[0])
    problem = plan.factor[0], plan.limits[0], plan.log_bound[0]

    def add(run: Run, sums: Array) -> None:
        work = np.empty((2 * d + 6, min(run.stop - run.start, 2048)))
        for start in range(run.start, run.stop, work.shape[1]):
            _list_points(*problem, run.steps, run.offsets, start, run.stop, work)
            sums[0] += work[0].sum()
            sums[1:] += total(work[1 + back], work[0]).ravel()

    def judge(averages: Array) -> tuple[Array, float]:
        values = averages[:, 1:] / averages[:, :1]
        return values[0], float((spread(values) / np.maximum(np.abs(values[0]), 1.0)).max())

    return refine(d, (1 + count,), add, judge, tol, min(1.0, 1000 / count))
