"""Nested Gauss-Legendre quadrature of centred normal boxes, with the last coordinate in closed form.

A box (`box.Box`) is one row of a batch, with d coordinates ``y = factor @ z``; the standard normal z are *innovations*.
Level k integrates over y[k], given the outer coordinates y[:k], whose part of the integrand is exp(-outer_q). The loops
are an explicit iterator, so that a kernel can return to Python and resume. `panels.py` splits each level into *panels*,
intervals with one rule each, using `faces`, `orders` and `spans`. `order` is the highest order of the moments wanted.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.arrays import Array, Ints
from ..runtime.kernels import In2, In3, Index2, Out1, Out2, Out3, helper, kernel
from ..runtime.threads import abandoned, for_each, slices
from .box import LOWER, TILT, WIDTH, Box, table_size
from .elementary import exp
from .legendre import NODES, WEIGHTS, panel_sums
from .panels import find_spans, lay_panels, prepare_faces, row_depth
from .special import LOG_SQRT_2PI, half_line

# `path` holds, at each level: the conditional means of all coordinates, then outer_q, the weight and y's length scale.
_OUTER_Q, _WEIGHT, _UNIT = -3, -2, -1
_DEPTH = 0  # in the last row of `path`: how far below its peak the log integrand is dropped
# A *line* is one innermost panel: the outer coordinates, their innovations, then these seven numbers.
_START, _END, _COUNT, _CENTRE, _LAST_CENTRE, _LINE_Q, _LINE_WEIGHT = range(-7, 0)
_PANELS, _PANEL, _NODE = range(3)  # `cursor`, at each level: the number of panels, the current one, and its next node
_LEVEL, _FAILED = range(2)  # in the last row of `cursor`: the level to resume at, or -1 to begin, and a flag
_LINES_A_CALL = 100_000  # lines in one call of a kernel: about 30 ms, after which Python may see Ctrl-C
_MOST_CALLS = 1200  # calls of a kernel for one box, before it is given up


@helper
def _next_line(
    factor: Array, box: Array, accuracy: float, order: int, part: int, parts: int,
    faces: Array, orders: Ints, spans: Array, panels: Array, path: Array, cursor: Ints, line: Array,
) -> bool:  # fmt: skip
    """Advance to the next innermost panel and describe it in `line`, or return False at the end."""
    d = len(factor)
    k, descended = cursor[d - 1, _LEVEL], False
    if k < 0:
        k, descended, cursor[d - 1, _FAILED] = 0, True, 0
        for i in range(d):
            path[0, i] = 0.0
            path[i, _UNIT] = min(factor[i, i], box[WIDTH, i], 1.0 / abs(box[TILT, i]))  # keeps weights near one
        path[0, _OUTER_Q], path[0, _WEIGHT], path[-1, _DEPTH] = 0.0, 1.0, row_depth(box, accuracy, order)
    while k >= 0:
        if descended:  # a new outer node: lay this level's panels
            found = find_spans(k, box, path[k], path[-1, _DEPTH] - path[k, _OUTER_Q], faces, orders, spans)
            cursor[k, _PANELS] = lay_panels(spans, found, order, panels[k])
            cursor[k, _PANEL], cursor[k, _NODE], descended = 0, part if k == 0 else 0, False
            cursor[d - 1, _FAILED] |= cursor[k, _PANELS] < 0
        if cursor[k, _PANEL] >= cursor[k, _PANELS]:
            k -= 1
            continue
        start, end = panels[k, cursor[k, _PANEL], 0], panels[k, cursor[k, _PANEL], 1]
        nodes = int(np.ceil(panels[k, cursor[k, _PANEL], 2]))
        weight = path[k, _WEIGHT] * 0.5 * ((end - start) / path[k, _UNIT])  # times dy/dx, for x in [-1, 1]
        if k == d - 2:  # the innermost level, whose nodes the caller sums
            line[_START], line[_END], line[_COUNT] = start, end, (nodes + 3) & -4  # up to a multiple of 4, a vector
            line[_CENTRE], line[_LAST_CENTRE] = path[k, k], path[k, k + 1]
            line[_LINE_Q], line[_LINE_WEIGHT] = path[k, _OUTER_Q], weight
            cursor[k, _PANEL] += 1
            cursor[d - 1, _LEVEL] = k
            return True
        node = cursor[k, _NODE]
        if node >= nodes:
            cursor[k, _PANEL], cursor[k, _NODE] = cursor[k, _PANEL] + 1, node - nodes
            continue
        cursor[k, _NODE] += parts if k == 0 else 1  # task `part` takes every `parts`-th outermost node
        y = 0.5 * (start + end) + 0.5 * (end - start) * NODES[nodes, node]
        z = (y - path[k, k]) / factor[k, k]  # the innovation: (y - E[y | outer]) / sd(y | outer)
        line[k], line[d - 1 + k] = y, z
        for i in range(k + 1, d):
            path[k + 1, i] = path[k, i] + factor[i, k] * z  # E[y[i] | y[:k + 1]]
        path[k + 1, _OUTER_Q] = path[k, _OUTER_Q] + box[TILT, k] * y + 0.5 * z * z
        path[k + 1, _WEIGHT] = weight * WEIGHTS[nodes, node]
        k, descended = k + 1, True
    cursor[d - 1, _LEVEL] = -1
    return False


@kernel
def _sum_rows(
    factors: In3, limits: In3, sums: Out3, log_units: Out1,
    accuracy: float, order: int, part: int, parts: int, row: int,
    faces: Out3, orders: Index2, spans: Out2, panels: Out3, path: Out2, cursor: Index2, line: Out1,
) -> int:  # fmt: skip
    """Add to ``sums``, from this row on, and return the row to resume at.

    ``sums`` is the lower triangle of the second moments of (y[:-1], z[:-1], y[-1], z[-1], 1). The innovations
    z[:-1] are left out if it has no room for them.
    """
    d = limits.shape[2]
    k, size = d - 2, sums.shape[1] - 3
    last_y, last_z, one = size, size + 1, size + 2  # the last three rows of `sums`
    for lines in range(_LINES_A_CALL):
        factor, box, total = factors[row if len(factors) > 1 else 0], limits[row], sums[row]
        if cursor[d - 1, _LEVEL] < 0 and (lines == 0 or len(factors) > 1):
            prepare_faces(factor, faces, orders)
        if not _next_line(factor, box, accuracy, order, part, parts, faces, orders, spans, panels, path, cursor, line):
            # What the sums leave out: prod(unit / pivot) / (2 pi)^(d / 2).
            log_units[row] = np.nan if cursor[d - 1, _FAILED] else -d * LOG_SQRT_2PI
            for i in range(d - 1):
                log_units[row] += np.log(path[i, _UNIT] / factor[i, i])
            row += 1
            if row == len(limits):
                break
            continue
        middle, half = 0.5 * (line[_START] + line[_END]), 0.5 * (line[_END] - line[_START])
        z_middle, z_half = (middle - line[_CENTRE]) / factor[k, k], half / factor[k, k]
        line[k], line[d - 1 + k], loading, weight = middle, z_middle, factor[d - 1, k], line[_LINE_WEIGHT]
        s, sx, sv, sz, sxx, sxv, sxz, svv, svz, szz = panel_sums(
            int(line[_COUNT]), middle, half, box[TILT, k], z_middle, z_half,
            line[_LAST_CENTRE] + loading * z_middle, loading * z_half,
            box[LOWER, d - 1], box[TILT, d - 1], factor[d - 1, d - 1], line[_LINE_Q],
        )  # fmt: skip
        # Along the panel, variable i is u[i] = line[i] + rate[i] x. Only y[k] and its innovation have a rate.
        for i in range(size):
            base, rate = weight * line[i], weight * (half if i == k else z_half if i == d - 1 + k else 0.0)
            alone, with_x = base * s + rate * sx, base * sx + rate * sxx  # the sums of u[i] and of u[i] x
            for j in range(i + 1):
                other_rate = half if j == k else z_half if j == d - 1 + k else 0.0
                total[i, j] += alone * line[j] + with_x * other_rate  # of u[i] u[j]
            total[last_y, i] += base * sv + rate * sxv
            total[last_z, i] += base * sz + rate * sxz
            total[one, i] += alone
        total[last_y, last_y] += weight * svv
        total[last_z, last_y] += weight * svz
        total[last_z, last_z] += weight * szz
        total[one, last_y] += weight * sv
        total[one, last_z] += weight * sz
        total[one, one] += weight * s
    return row


@kernel
def _normalise(sums: In3, log_units: In2, d: int, log_mass: Out1, mean: Out2, cov: Out3) -> None:
    """Turn the sums of `_sum_rows` into the log mass, and the mean and covariance of y or of (y, z)."""
    last = sums.shape[1] - 1
    for row in range(len(sums)):
        total, log_mass[row] = sums[row], np.log(sums[row, last, last]) + log_units[0, row]
        for part in range(len(log_units)):
            log_mass[row] += 0.0 * log_units[part, row]  # NaN if any part failed
        for i in range(mean.shape[1]):
            # Entry i of (y, z) in the order of the sums, which is (y[:-1], z[:-1], y[-1], z[-1], 1).
            at_i = last - 2 + i // d if i % d == d - 1 else i - i // d
            mean[row, i] = total[last, at_i] / total[last, last]
            for j in range(i + 1):
                at_j = last - 2 + j // d if j % d == d - 1 else j - j // d
                second = total[max(at_i, at_j), min(at_i, at_j)] / total[last, last]
                cov[row, i, j] = cov[row, j, i] = second - mean[row, i] * mean[row, j]


@kernel
def _power_rows(
    factors: In3, limits: In3, scalings: In3, powers: Index2, sums: Out2, terms: Out1,
    accuracy: float, order: int, part: int, parts: int, row: int,
    faces: Out3, orders: Index2, spans: Out2, panels: Out3, path: Out2, cursor: Index2, line: Out1,
) -> int:  # fmt: skip
    """Add to `sums` the table of `nested_powers` and then the mass, from `row` on. Returns the row to resume at."""
    d = limits.shape[2]
    k, inner = d - 2, powers[1, d - 2] - powers[0, d - 2] + 1  # the innermost coordinate, and its number of powers
    for lines in range(_LINES_A_CALL // (4 + len(terms) // 64)):
        factor, box, total = factors[row if len(factors) > 1 else 0], limits[row], sums[row]
        if cursor[d - 1, _LEVEL] < 0 and (lines == 0 or len(factors) > 1):
            prepare_faces(factor, faces, orders)
        if not _next_line(factor, box, accuracy, order, part, parts, faces, orders, spans, panels, path, cursor, line):
            total[-1] += np.nan if cursor[d - 1, _FAILED] else 0.0
            row += 1
            if row == len(limits):
                break
            continue
        for j in range(inner):
            terms[j] = 0.0
        count = int(line[_COUNT])
        for i in range(count):
            y = 0.5 * (line[_START] + line[_END]) + 0.5 * (line[_END] - line[_START]) * NODES[count, i]
            z = (y - line[_CENTRE]) / factor[k, k]
            centre = line[_LAST_CENTRE] + factor[d - 1, k] * z
            exponent, term, _, _, _ = half_line(box[LOWER, d - 1], box[TILT, d - 1], centre, factor[d - 1, d - 1])
            # The node's term: its weight times exp(-outer_q - tilt y - z^2 / 2) times the integral over the last y.
            exponent -= box[TILT, k] * y + 0.5 * z * z + line[_LINE_Q]
            term *= line[_LINE_WEIGHT] * WEIGHTS[count, i] * exp(exponent)
            total[-1] += term
            x = (scalings[row, 0, k] + y) / scalings[row, 1, k]
            term *= x ** powers[0, k]
            for j in range(inner):
                terms[j], term = terms[j] + term, term * x
        size = inner
        for i in range(k - 1, -1, -1):  # terms becomes kron((x^lowest, ..., x^highest), terms)
            x, more = (scalings[row, 0, i] + line[i]) / scalings[row, 1, i], powers[1, i] - powers[0, i]
            lowest = x ** powers[0, i]
            for j in range(size):
                terms[j] *= lowest
            for j in range(size * more):
                terms[size + j] = terms[j] * x
            size *= more + 1
        for j in range(size):
            total[j] += terms[j]
    return row


def _parts(d: int) -> int:
    """The number of tasks among which the outermost nodes of a box of d coordinates are shared."""
    return 1 if d < 5 else 4 if d == 5 else 8


def _run(box: Box, advance: Callable[..., int], arguments: Callable[[slice, int], tuple], failed: Array) -> None:
    """Call the kernel `advance`, with its own ``arguments(rows, part)``, until each row is done or marked `failed`."""
    n, _, d = box.limits.shape
    n_faces = 2 * 3 ** (d - 2)  # each later coordinate is free or at a limit, and the last has only one limit

    def run(piece: tuple[slice, int]) -> None:
        (rows, part), row, calls, cursor = piece, 0, 0, np.empty((d, 3), np.int64)
        cursor[-1, _LEVEL] = -1
        faces, orders = np.empty((1 << d, d, d)), np.empty((1 << d, d), np.int64)
        spans, panels, path = np.empty((n_faces + 2, d + 3)), np.empty((d, 2 * n_faces + 256, 3)), np.empty((d, d + 3))
        work = faces, orders, spans, panels, path, cursor, np.empty(2 * d + 5)  # the last holds a line
        while row < rows.stop - rows.start and not abandoned():
            reached = advance(*box.take(rows), *arguments(rows, part), part, _parts(d), row, *work)
            row, calls = reached, (calls + 1) * (reached == row)  # the calls spent on the current row
            if calls * _parts(d) > _MOST_CALLS:
                failed[part, rows.start + row], cursor[-1, _LEVEL], row = np.nan, -1, row + 1

    rows_a_piece = 1000 // 25 ** (d - 2)  # each level multiplies the work by about 25
    for_each(run, [(rows, part) for rows in slices(n, rows_a_piece) for part in range(_parts(d))])


def nested_moments(box: Box, accuracy: float, order: int, innovations: bool = False) -> tuple[Array, Array, Array]:
    """Log integral, mean and covariance of y, or of (y, z) with ``innovations``. NaN marks a failed row.

    The error is at most about exp(-accuracy), in the moments up to ``order``.
    """
    n, _, d = box.limits.shape
    size, outer, parts = d * (1 + innovations), (d - 1) * (1 + innovations), _parts(d)
    sums, log_units = np.zeros((parts, n, outer + 3, outer + 3)), np.zeros((parts, n))
    _run(box, _sum_rows, lambda rows, part: (sums[part, rows], log_units[part, rows], accuracy, order), log_units)
    log_mass, mean, cov = np.empty(n), np.empty((n, size)), np.empty((n, size, size))
    _normalise(sums.sum(axis=0) if parts > 1 else sums[0], log_units, d, log_mass, mean, cov)
    return log_mass, mean, cov


def nested_powers(box: Box, scalings: Array, powers: Ints, accuracy: float) -> Array:
    """Product moments of ``(scalings[:, 0] + y[:-1]) / scalings[:, 1]``, as flat tables. NaN marks a failed row.

    The exponents of each coordinate run from ``powers[0]`` to ``powers[1]``.
    """
    size, order = table_size(powers), int(powers[1].sum())
    sums = np.zeros((_parts(box.limits.shape[2]), len(scalings), size + 1))

    def arguments(rows: slice, part: int) -> tuple:
        return scalings[rows], powers, sums[part, rows], np.empty(size), accuracy, order

    _run(box, _power_rows, arguments, sums[:, :, -1])
    total = sums.sum(axis=0)
    return total[:, :-1] / total[:, -1:]
