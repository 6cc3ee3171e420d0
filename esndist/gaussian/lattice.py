"""Randomly shifted lattice rules over the tilted proposal, with fixed shifts and Stein control variates.

Let e[i] be y[i] less its mean given all the other coordinates, and v[i] its variance given them. Both have
closed forms, and exactly E[e] = 0 and Cov(e, y) = diag(E[v]). The same errors of the points that disturb the
estimates of the mean and covariance disturb these, so they can be divided out. Nothing is left of them if e is
linear in y, which it nearly is unless the correlations are extreme.
"""

from collections.abc import Callable, Iterator

import numpy as np

from . import lattice_vector
from .box import LOWER, TILT, UPPER
from .jit import Array, In1, In2, Out2, helper, kernel, summing
from .proposal import Plan, add_rows, propose
from .special import exp, interval_moments
from .threads import for_each

SHIFTS = 12
MOST_DIMENSIONS = len(lattice_vector.VECTOR)
_SAFETY = 3.5  # standard errors; Student's t on 11 degrees of freedom exceeds it once in 200
_BLOCK = 128
_VECTOR = np.array(lattice_vector.VECTOR, float)
# The legacy generator's stream never changes. The half step keeps every point off 0 and 1.
_OFFSETS = (np.random.RandomState(0).randint(2**30, size=(SHIFTS, MOST_DIMENSIONS)) + 0.5) / 2**30

Run = tuple[float, float, int]  # points first + step * j, for j below a count, times the generating vector


@helper
def _weighted_block(
    factor: Array, box: Array, vector: Array, offsets: Array, first: float, step: float, bound: float, work: Array
) -> None:
    """Fill ``work`` with a block of weights (row 0), points (the next d rows) and innovations (d more)."""
    d, count = len(factor), work.shape[1]
    weights = work[0]
    for k in range(d):
        row, multiplier, offset = work[1 + k], vector[k], offsets[k]
        for i in range(count):
            x = (first + step * np.int32(i)) * multiplier + offset
            row[i] = abs(2.0 * (x - np.floor(x)) - 1.0)  # the tent transform makes the integrand periodic
    propose(factor, box, work[1 : 1 + d], work[1 + d : 1 + 2 * d], weights, work[-4:], count)
    for i in range(count):
        weights[i] = exp(weights[i] - bound)


@summing
def _add_products(total: Array, left: Array, rows: Array, stop: int) -> None:
    """Add ``rows[:stop] @ left`` to ``total``."""
    for j in range(0, stop - 3, 4):
        r0, r1, r2, r3, s0, s1, s2, s3 = rows[j], rows[j + 1], rows[j + 2], rows[j + 3], 0.0, 0.0, 0.0, 0.0
        for i in range(len(left)):
            s0, s1, s2, s3 = s0 + left[i] * r0[i], s1 + left[i] * r1[i], s2 + left[i] * r2[i], s3 + left[i] * r3[i]
        total[j], total[j + 1] = total[j] + s0, total[j + 1] + s1
        total[j + 2], total[j + 3] = total[j + 2] + s2, total[j + 3] + s3
    for j in range(stop - stop % 4, stop):
        r0, s0 = rows[j], 0.0
        for i in range(len(left)):
            s0 += left[i] * r0[i]
        total[j] += s0


@kernel
def _sum_points(
    factor: In2, box: In2, bound: float, gradient: In2, vector: In1, offsets: In1,
    first: float, step: float, count: int, sums: Out2, work: Out2,
) -> None:  # fmt: skip
    """Add the weighted sums of a run of points.

    The columns of ``sums`` are 1 and y. Its rows are 1, then y (lower triangle), e and v (first column). With
    one row, only the weights are summed. ``gradient`` maps z to the slope of |z|^2 / 2 along each y.
    """
    d, size = len(factor), work.shape[1]
    weights, z, left, variances = work[-5], work[1 + d :], work[-1], work[-2]
    for block in range(0, count, size):
        _weighted_block(factor, box, vector, offsets, first + step * block, step, bound, work)
        for i in range(size):
            weights[i], work[0, i] = work[0, i], 1.0
        _add_products(sums[0], weights, work, min(d, 1))
        for k in range(d if len(sums) > 1 else 0):
            y, square = work[1 + k], 0.0
            for i in range(size):
                left[i] = weights[i] * y[i]
            _add_products(sums[1 + k], left, work, k + 2)
            for j in range(k, d):
                square += gradient[k, j] ** 2
            scale = 1.0 / np.sqrt(square)
            ratio = factor[k, k] / scale
            lower, upper, tilt = box[LOWER, k] * ratio, box[UPPER, k] * ratio, box[TILT, k] / ratio
            add_rows(left, gradient[k], z, k, d, size)
            for i in range(size):
                mean, variance, _ = interval_moments(tilt + scale * left[i] - y[i] * (1.0 / scale), lower, upper)
                left[i], variances[i] = weights[i] * (y[i] - scale * mean), weights[i] * (scale * scale * variance)
            _add_products(sums[1 + d + k], left, work, d + 1)
            _add_products(sums[1 + 2 * d + k], variances, work, min(d, 1))


@kernel
def _list_points(
    factor: In2, box: In2, bound: float, vector: In1, offsets: In1, first: float, step: float, work: Out2
) -> None:
    _weighted_block(factor, box, vector, offsets, first, step, bound, work)


def _stages(d: int, effort: float) -> Iterator[tuple[int, list[Run]]]:
    """Ever larger lattices, each as its size and the runs of points that the one before it lacks."""
    cost = 20 * d + 0.15 * d * d  # nanoseconds a point, roughly
    longest = 2 ** int(np.log2(max(3e7 / cost, _BLOCK)))
    size, new, step = lattice_vector.SMALLEST, lattice_vector.SMALLEST, 1
    while True:
        count = min(new, longest)
        yield size, [((step - 1 + step * start) / size, step / size, count) for start in range(0, new, count)]
        size, new, step = 2 * size, size, 2
        if size > lattice_vector.LARGEST or size * SHIFTS * cost > 8e9 * effort:
            return


def spread(estimates: Array) -> Array:
    """A bound on the error of the first estimate, from the scatter of those of each shift, which follow it."""
    scatter = np.sum((estimates[1:] - estimates[0]) ** 2, axis=0) / (SHIFTS - 1)
    return np.asarray(_SAFETY * np.sqrt(scatter / SHIFTS))


def _refine(
    d: int, shape: tuple[int, ...], add: Callable[[int, Run, Array], None], effort: float = 1.0
) -> Iterator[tuple[int, Array]]:
    """The number of points and the sums over them, pooled and then for each shift, as the points double."""
    sums = np.zeros((1 + SHIFTS, *shape))
    for size, runs in _stages(d, effort):
        for run in runs:
            for_each(lambda shift, run=run: add(shift, run, sums[1 + shift]), range(SHIFTS))  # type: ignore[misc]
        sums[0] = sums[1:].mean(axis=0)
        yield size, sums


def _refine_sums(plan: Plan, row: int, moments: bool, effort: float) -> Iterator[tuple[int, Array]]:
    factor, d = plan.factor[row], plan.factor.shape[1]
    gradient = np.ascontiguousarray(np.linalg.inv(factor.T)) if moments else factor
    problem = factor, plan.limits[row], plan.log_bound[row], gradient, _VECTOR

    def add(shift: int, run: Run, sums: Array) -> None:
        _sum_points(*problem, _OFFSETS[shift], *run, sums, np.empty((2 * d + 6, _BLOCK)))

    return _refine(d, (1 + 3 * d * moments, 1 + d), add, effort)


def lattice_masses(plan: Plan, row: int, effort: float = 1.0) -> Iterator[tuple[float, float]]:
    """Ever better log integrals of one box, with their errors."""
    for size, sums in _refine_sums(plan, row, False, effort):
        mass = sums[:, 0, 0]
        yield np.log(mass[0] / size) + plan.log_bound[row], float(spread(mass) / mass[0])


def lattice_moments(plan: Plan, row: int, effort: float = 1.0) -> Iterator[list[tuple[Array, Array]]]:
    """Ever better means and covariances of one box, with control variates and without, as `spread` takes them."""
    d, back = plan.factor.shape[1], np.argsort(plan.order[row])
    for _, sums in _refine_sums(plan, row, True, effort):
        sums = sums / sums[:, :1, :1]
        mean, residual, variance = sums[:, 1 : 1 + d, 0], sums[:, 1 + d : 1 + 2 * d, 0], sums[:, 1 + 2 * d :, 0]
        lower = sums[:, 1 : 1 + d, 1:]
        cov = lower + np.tril(lower, -1).swapaxes(1, 2) - mean[:, :, None] * mean[:, None, :]
        cross = sums[:, 1 + d : 1 + 2 * d, 1:] - residual[:, :, None] * mean[:, None, :]
        unit = np.sqrt(variance[0])  # equilibrates the solve
        try:
            slope = np.linalg.solve((cross / np.outer(unit, unit)).swapaxes(1, 2), cov / unit[:, None])
        except np.linalg.LinAlgError:
            slope = np.full_like(cov, np.nan)
        slope /= unit[:, None]  # of y on e, transposed
        half = 0.5 * variance[:, :, None] * slope  # entries (i, j) and (j, i) are two estimates of one number
        controlled = mean - np.einsum("si,sij->sj", residual, slope), half + half.swapaxes(1, 2)
        yield [(m[:, back], c[:, back[:, None], back]) for m, c in (controlled, (mean, cov))]


def lattice_averages(
    plan: Plan, row: int, shape: tuple[int, ...], total: Callable[[Array, Array], Array], effort: float = 1.0
) -> Iterator[Array]:
    """Ever better sums of ``total(points, weights)`` over the points of one box, as `spread` takes them."""
    d, back = plan.factor.shape[1], np.argsort(plan.order[row])
    problem = plan.factor[row], plan.limits[row], plan.log_bound[row], _VECTOR

    def add(shift: int, run: Run, sums: Array) -> None:
        first, step, count = run
        work = np.empty((2 * d + 6, min(count, 2048)))
        for start in range(0, count, work.shape[1]):
            _list_points(*problem, _OFFSETS[shift], first + step * start, step, work)
            sums += total(work[1 + back], work[0])

    return (sums for _, sums in _refine(d, shape, add, effort))
