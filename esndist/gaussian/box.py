"""The problem that this layer solves, and its translation to the mode."""

from typing import NamedTuple

import numpy as np

from .jit import Array, In3, Index1, Ints, Out1, Out2, Out3, helper, kernel
from .special import EPS
from .threads import for_each, slices

LOWER, UPPER, WIDTH, TILT = range(4)
Rows = slice | Ints


class Box(NamedTuple):
    """A batch of integrals of ``exp(-tilt @ y)`` against the law of ``y = factor @ z``, z standard normal.

    ``factor`` is lower triangular, with shape (1, d, d) or (n, d, d) and rows of length at most about one.
    ``limits`` has shape (n, 4, d): lower limits, upper limits, widths and tilts. A width is kept beside its
    limits because their difference loses a thin interval. The last coordinate has no upper limit.

    A box is *centred* when the integrand peaks at y = 0. The tilt then carries the whole distance from the
    mean, so that nothing large is subtracted however far out the box lies.
    """

    factor: Array
    limits: Array

    def take(self, rows: Rows) -> "Box":
        return Box(shared_or(self.factor, rows), self.limits[rows])

    def keep(self, index: Ints) -> "Box":
        """The box of some coordinates, in rising order. The others must have no limit and no tilt."""
        if len(index) == self.limits.shape[2]:
            return self
        return Box(triangular(self.factor[:, index]), self.limits[:, :, index])


class Centred(NamedTuple):
    box: Box
    mode: Array  # (n, d), where the new origin lies in the old box
    log_peak: Array  # (n,), the log of the old integral over the new one
    noise: Array  # (n, 2, d), rounding errors of the mode and of the new tilt


def shared_or(values: Array, rows: Rows) -> Array:
    """These rows of an array whose first axis is either the batch or of length one."""
    return values if len(values) == 1 else values[rows]


def triangular(rows: Array) -> Array:
    """The Cholesky factor of ``rows @ rows.T``, without forming that product and losing half the digits."""
    lower = np.linalg.qr(rows.swapaxes(-1, -2), mode="r").swapaxes(-1, -2)
    return np.ascontiguousarray(lower * np.sign(np.diagonal(lower, 0, -2, -1))[..., None, :])


@helper
def move(factor: Array, order: Ints, source: int, target: int) -> None:
    """Move a variable to another position, keeping ``factor`` triangular by Givens rotations."""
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
        order[i] = i
        for j in range(len(order)):
            factor[i, j] = source[i, j]


@kernel
def _centre_rows(
    factors: In3,
    limits: In3,
    centred: Out3,
    modes: Out2,
    log_peak: Out1,
    noise: Out3,
    work: Out2,
    order: Index1,
) -> None:
    """Minimise ``tilt @ y + |z|^2 / 2`` over each box by principal pivoting.

    The first ``held`` variables of ``order`` are held at a limit. All wrong choices are changed at once while
    that reduces their number; otherwise only the first is, which cannot cycle (Murty's rule).
    """
    d = len(order)
    factor, z, z_noise, side, wanted = work[:d], work[d], work[d + 1], work[d + 2], work[d + 3]
    for row in range(len(limits)):
        box, y, pull = limits[row], modes[row], centred[row, TILT]
        copy_factor(factors[row % len(factors)], factor, order)
        for i in range(d):
            side[i] = 0.0
        held, fewest, patience, wrong = 0, d + 1, 3, 0
        for _ in range(100 + 20 * d):
            for i in range(d):
                v, total = order[i], 0.0
                for j in range(i):
                    total += factor[i, j] * z[j]
                if i < held:
                    y[v] = box[LOWER, v] if side[v] < 0 else box[UPPER, v]
                    z[i] = (y[v] - total) / factor[i, i]
                else:
                    z[i] = 0.0
                    for j in range(i, d):
                        z[i] -= factor[j, i] * box[TILT, order[j]]
                    y[v] = total + factor[i, i] * z[i]
            wrong = 0
            for i in range(d - 1, -1, -1):
                v = order[i]
                if i < held:
                    total = z[i]
                    for j in range(i + 1, d):
                        total -= factor[j, i] * (pull[order[j]] - box[TILT, order[j]])
                    pull[v] = box[TILT, v] + total / factor[i, i]
                    wanted[v] = 0.0 if side[v] * pull[v] * min(box[WIDTH, v], 1.0) > 1e-6 else side[v]
                else:
                    pull[v] = 0.0
                    wanted[v] = -1.0 if y[v] < box[LOWER, v] else 1.0 if y[v] > box[UPPER, v] else 0.0
                wrong += wanted[v] != side[v]
            if wrong == 0:
                break
            patience = 3 if wrong < fewest else patience - 1
            fewest = min(fewest, wrong)
            for v in range(d):
                if wanted[v] != side[v]:
                    i = 0
                    while order[i] != v:
                        i += 1
                    move(factor, order, i, held if side[v] == 0 else held - 1)
                    held += 1 if side[v] == 0 else -1
                    side[v] = wanted[v]
                    if patience <= 0:
                        break
        size, tilted = 0.0, 0.0
        for i in range(d):
            size += z[i] ** 2
            tilted += box[TILT, i] * y[i]
        size = size if wrong == 0 else np.nan
        log_peak[row] = -0.5 * size - tilted
        for i in range(d):
            v, total = order[i], EPS**2 * size
            for j in range(min(i, held)):
                total += (factor[i, j] * z_noise[j]) ** 2
            z_noise[i] = np.sqrt(total) / factor[i, i]
            noise[row, 0, v], noise[row, 1, v] = (np.sqrt(total) if i >= held else 0.0), 0.0
            width, lower, upper = box[WIDTH, v], box[LOWER, v] - y[v], box[UPPER, v] - y[v]
            if side[v] > 0:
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
    """The same integrals with the origin moved to each one's mode. ``log_peak`` and ``noise`` are NaN if none was found."""
    n, _, d = box.limits.shape
    limits, mode, log_peak, noise = np.empty((n, 4, d)), np.empty((n, d)), np.empty(n), np.empty((n, 2, d))

    def run(rows: slice) -> None:
        work = np.empty((d + 4, d)), np.empty(d, np.int64)
        _centre_rows(*box.take(rows), limits[rows], mode[rows], log_peak[rows], noise[rows], *work)

    for_each(run, slices(n, 100_000 // d**3))
    return Centred(Box(box.factor, limits), mode, log_peak, noise)
