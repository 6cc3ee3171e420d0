"""Normal integrals over boxes (products of intervals), and the translation of each to the mode of its integrand."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array, Ints
from ..runtime.kernels import In3, Index1, Out1, Out2, Out3, helper, kernel
from ..runtime.threads import for_each, slices
from .special import EPS

LOWER, UPPER, WIDTH, TILT = range(4)  # the rows of a box's `limits`
Rows = slice | Ints


class Box(NamedTuple):
    """A batch of integrals of ``exp(-tilt @ y)`` against the density of ``y = factor @ z``, z standard normal.

    For n boxes in d dimensions, `factor` is a Cholesky factor, (1 or n, d, d), with rows of norm at most about one.
    Its diagonal holds the *pivots*, and z the *innovations*. `limits` is (n, 4, d): lower and upper integration limits,
    widths and tilts. A width is kept because the difference of the limits loses a thin interval. The last coordinate
    (the selection variable, for a skew-normal distribution) has no upper limit.

    A box is *centred* when the integrand peaks at y = 0. The tilt then carries the whole distance from the
    mean, so that nothing large is subtracted however far out the box lies.
    """

    factor: Array
    limits: Array

    def take(self, rows: Rows) -> "Box":
        return Box(shared_or(self.factor, rows), self.limits[rows])

    def keep(self, index: Ints) -> "Box":
        """The marginal box of the coordinates in `index`, which is sorted. The others must have no limit or tilt."""
        if len(index) == self.limits.shape[2]:
            return self
        return Box(triangular(self.factor[:, index]), self.limits[:, :, index])


class Centred(NamedTuple):
    """Boxes translated so that the mode of each integrand is the origin."""

    box: Box
    mode: Array  # (n, d), where the new origin lies in the old box
    log_peak: Array  # (n,), the log of the old integral over the new one
    noise: Array  # (n, 2, d), the rounding errors of the mode ([:, 0]) and of the new tilt ([:, 1])


def shared_or(values: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """``values[rows]``, or all of `values` if its first axis has length one and so is shared by the batch."""
    return values if len(values) == 1 else values[rows]


def triangular(rows: Array) -> Array:
    """The Cholesky factor of ``rows @ rows.T``, without forming that product and losing half the digits."""
    lower = np.swapaxes(np.linalg.qr(rows.swapaxes(-1, -2), mode="r"), -1, -2)
    return np.ascontiguousarray(lower * np.sign(np.diagonal(lower, 0, -2, -1))[..., None, :])


@helper
def move(factor: Array, order: Ints, source: int, target: int) -> None:
    """Move a variable from position `source` to `target` of `order`, keeping `factor` triangular (Givens)."""
    for step in range(abs(target - source)):
        k = source + step if source < target else source - step - 1
        order[k], order[k + 1] = order[k + 1], order[k]
        for j in range(k + 2):
            factor[k, j], factor[k + 1, j] = factor[k + 1, j], factor[k, j]
        length = np.sqrt(factor[k, k] ** 2 + factor[k, k + 1] ** 2)
        cos, sin = factor[k, k] / length, factor[k, k + 1] / length
        factor[k, k], factor[k, k + 1] = length, 0.0
        for i in range(k + 1, len(order)):
            left, right = factor[i, k], factor[i, k + 1]
            factor[i, k], factor[i, k + 1] = cos * left + sin * right, sin * left - cos * right


@helper
def copy_factor(source: Array, factor: Array, order: Ints) -> None:
    for i in range(len(order)):
        order[i] = i  # the identity permutation, which `move` then updates along with the copy
        for j in range(len(order)):
            factor[i, j] = source[i, j]


@kernel
def _centre_rows(
    factors: In3, limits: In3, centred: Out3, modes: Out2, log_peak: Out1, noise: Out3, work: Out2, order: Index1
) -> None:
    """Minimise ``tilt @ y + |z|^2 / 2`` over each box by a primal active-set method, and move the origin there.

    The first `held` variables of `order` are the active set, held at a limit. Each iteration finds the minimum over the
    others, and either steps towards it until another limit is met or, having reached it, releases the variable whose
    Lagrange multiplier has the wrong sign by most. The gradient at the minimum is the new tilt.
    """
    d = len(order)
    factor, z, z_noise, side, point, stuck = work[:d], work[d], work[d + 1], work[d + 2], work[d + 3], work[d + 4]
    for row in range(len(limits)):
        box, y, gradient = limits[row], modes[row], centred[row, TILT]
        copy_factor(factors[row % len(factors)], factor, order)
        for i in range(d):
            side[i], stuck[i] = 0.0, 0.0  # side is -1 at the lower limit, 1 at the upper, and 0 if free
        held, released, old_side, converged = 0, -1, 0.0, False
        for iteration in range(100 + 50 * d):  # a guard against cycling
            chosen, fraction = -1, 1.0  # the first variable to meet a limit, and the share of the step before it
            for i in range(d):
                v, total = order[i], 0.0
                for j in range(i):
                    total += factor[i, j] * z[j]
                if i < held:
                    y[v] = point[v]
                    z[i] = (y[v] - total) / factor[i, i]
                    continue
                z[i] = 0.0
                for j in range(i, d):
                    z[i] -= factor[j, i] * box[TILT, order[j]]  # a free innovation is -(factor' tilt)[i]
                y[v] = total + factor[i, i] * z[i]
                inside = min(max(y[v], box[LOWER, v]), box[UPPER, v])
                point[v] = inside if iteration == 0 else point[v]  # the feasible iterate; y is the step's target
                if inside != y[v] and (inside - point[v]) / (y[v] - point[v]) <= fraction:
                    chosen, fraction = i, (inside - point[v]) / (y[v] - point[v])
            for i in range(held, d):
                v = order[i]
                step = y[v] if chosen < 0 or i == chosen else point[v] + fraction * (y[v] - point[v])
                point[v], gradient[v] = min(max(step, box[LOWER, v]), box[UPPER, v]), 0.0
            if chosen >= 0:
                v = order[chosen]
                side[v] = 1.0 if y[v] > point[v] else -1.0
                stuck[v] = 1.0 * (v == released and fraction == 0.0 and old_side * (y[v] - point[v]) > 0)
                move(factor, order, chosen, held)
                held, released = held + 1, -1
                continue
            steepest = 0.0
            for i in range(held - 1, -1, -1):
                v, total = order[i], z[i]  # back substitution in factor' (gradient - tilt) = z
                for j in range(i + 1, d):
                    total -= factor[j, i] * (gradient[order[j]] - box[TILT, order[j]])
                gradient[v] = box[TILT, v] + total / factor[i, i]
                stuck[v] *= released < 0
                # A variable that became active again as soon as it was released is held by rounding alone.
                if side[v] * gradient[v] > max(steepest, 1e-6 / min(box[WIDTH, v], 1.0)) and not stuck[v]:
                    chosen, steepest = i, side[v] * gradient[v]
            if chosen < 0:
                converged = True
                break
            released, held = order[chosen], held - 1
            old_side, side[released] = side[released], 0.0
            move(factor, order, chosen, held)
        z_square, tilted = 0.0, 0.0
        for i in range(d):
            z_square += z[i] ** 2
            tilted += box[TILT, i] * y[i]
        z_square = z_square if converged else np.nan
        log_peak[row] = -0.5 * z_square - tilted
        # Propagate the rounding errors. A small pivot fixes the direction of its innovation only roughly.
        angle_noise = 0.0
        for i in range(held):
            angle_noise += (EPS * z[i] / factor[i, i]) ** 2
        for i in range(d):
            v, total = order[i], EPS**2 * z_square
            for j in range(held, i + 1):
                total += angle_noise * factor[i, j] ** 2
            for j in range(min(i, held)):
                total += (factor[i, j] * z_noise[j]) ** 2
            z_noise[i] = np.sqrt(total) / factor[i, i]
            noise[row, 0, v], noise[row, 1, v] = (np.sqrt(total) if i >= held else 0.0), 0.0
            width, lower, upper = box[WIDTH, v], box[LOWER, v] - y[v], box[UPPER, v] - y[v]
            if side[v] > 0:  # the new origin is on the upper limit
                lower = -width
            elif side[v] < 0 or width < 1.0:
                lower = max(lower, -width)
                upper = lower + width
            centred[row, LOWER, v], centred[row, UPPER, v], centred[row, WIDTH, v] = lower, upper, width
        for i in range(held - 1, -1, -1):
            total = z_noise[i] ** 2
            for j in range(i + 1, held):
                total += (factor[j, i] * noise[row, 1, order[j]]) ** 2
            noise[row, 1, order[i]] = np.sqrt(total) / factor[i, i]


def centre(box: Box) -> Centred:
    """The boxes with the origin moved to the mode of each integrand. NaN in `log_peak` marks a failure."""
    n, _, d = box.limits.shape
    limits, mode, log_peak, noise = np.empty((n, 4, d)), np.empty((n, d)), np.empty(n), np.empty((n, 2, d))

    def run(rows: slice) -> None:
        work = np.empty((d + 5, d)), np.empty(d, np.int64)
        _centre_rows(*box.take(rows), limits[rows], mode[rows], log_peak[rows], noise[rows], *work)

    for_each(run, slices(n, 100_000 // d**3))  # a box costs about d^3, so tasks are of equal work
    return Centred(Box(box.factor, limits), mode, log_peak, noise)


def table_size(powers: Ints) -> int:
    """How many product moments have their exponents between ``powers[0]`` and ``powers[1]``."""
    return int(np.prod(powers[1] - powers[0] + 1))
