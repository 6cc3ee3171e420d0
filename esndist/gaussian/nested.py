"""Nested Gauss-Legendre quadrature of a centred box, with the last coordinate in closed form.

Write the integrand as exp(-Q). Given the earlier coordinates, the least Q over the later ones is attained on
a face of their box, and on each face it is a parabola in the current coordinate. The parabolas show where the
integrand matters and how sharply it bends there. So panels and node counts are known before any evaluation,
and an edge as sharp as 1e-8 gets a panel of its own.
"""

from collections.abc import Iterator

import numpy as np

from .box import LOWER, TILT, UPPER, WIDTH, Box, copy_factor, move
from .jit import Array, In2, In3, Index1, Index2, Ints, Out1, Out2, Out3, helper, kernel
from .legendre import MOST_NODES, NODES, WEIGHTS, node_count, panel_sums, sublevel
from .special import LOG_SQRT_2PI, exp, half_line
from .threads import abandoned, for_each, slices

# A path holds, at each level: the conditional centres of all coordinates, then these three numbers.
_SPENT, _WEIGHT, _UNIT = -3, -2, -1
# A line is one innermost panel: the outer coordinates, their innovations, then these seven numbers.
_START, _END, _COUNT, _CENTRE, _LAST_CENTRE, _LINE_SPENT, _LINE_WEIGHT = range(-7, 0)
_PANELS, _PANEL, _NODE = range(3)  # a cursor, at each level
_LINES_A_CALL = 200_000  # about 50 ms, after which Python may see Ctrl-C


@helper
def _prepare(factor: Array, faces: Array, orders: Ints) -> None:
    """Face ``f`` belongs to the level of its lowest bit. Its other bits are held at a limit, and come first."""
    d = len(factor)
    for face in range(1, 1 << d):
        copy_factor(factor, faces[face], orders[face])
        position = -1
        for j in range(d):
            if face >> j & 1:
                position = j if position < 0 else position + 1
                move(faces[face], orders[face], j, position)


@helper
def _find_spans(k: int, box: Array, centres: Array, room: float, faces: Array, orders: Ints, spans: Array) -> int:
    """For each face, where coordinate k keeps Q below ``room``: start, end, curvature, slope and room left."""
    d, found = box.shape[1], 0
    z0, z1 = spans[-1], spans[-2]  # the innovations are z0 + z1 * y[k]
    for later in range(1 << (d - 1 - k)):
        face = (2 * later + 1) << k
        factor, order = faces[face], orders[face]
        z1[k] = 1.0 / factor[k, k]
        z0[k] = -centres[k] * z1[k]
        held = 0
        for j in range(k + 1, d):
            held += face >> j & 1
        for sides in range(1 << (held - (face >> (d - 1)))):  # the last coordinate has one side only
            lower, upper, linear0, linear1 = box[LOWER, k], box[UPPER, k], 0.0, box[TILT, k]
            curvature, cross = z1[k] * z1[k], z0[k] * z1[k]
            for i in range(k + 1, d):
                v = order[i]
                y0, y1 = centres[v], 0.0
                for j in range(k, i):
                    y0, y1 = y0 + factor[i, j] * z0[j], y1 + factor[i, j] * z1[j]
                if i <= k + held:
                    limit = box[sides >> (i - k - 1) & 1, v]
                    if abs(limit) > 1e100:
                        lower = np.inf
                        break
                    z0[i], z1[i], y0, y1 = (limit - y0) / factor[i, i], -y1 / factor[i, i], limit, 0.0
                else:
                    z0[i], z1[i] = 0.0, 0.0
                    for j in range(i, d):
                        z0[i] -= factor[j, i] * box[TILT, order[j]]
                    y0 += factor[i, i] * z0[i]
                    if y1 != 0.0:
                        one, other = (box[LOWER, v] - y0) / y1, (box[UPPER, v] - y0) / y1
                        lower, upper = max(lower, min(one, other)), min(upper, max(one, other))
                    elif y0 < box[LOWER, v] or y0 > box[UPPER, v]:
                        lower = np.inf
                linear0, linear1 = linear0 + box[TILT, v] * y0, linear1 + box[TILT, v] * y1
                curvature, cross = curvature + z1[i] * z1[i], cross + z0[i] * z1[i]
            if not lower < upper:
                continue
            at = min(max(-(linear1 + cross) / curvature, lower), upper)
            value, slope = linear0 + linear1 * at, linear1
            for i in range(k, d):
                z = z0[i] + z1[i] * at
                value, slope = value + 0.5 * z * z, slope + z * z1[i]
            if value < room:
                spans[found, 0], spans[found, 1] = sublevel(value, slope, curvature, at, lower, upper, room)
                spans[found, 2], spans[found, 3], spans[found, 4] = curvature, abs(slope), room - value
                found += 1
    return found


@helper
def _lay_panels(spans: Array, found: int, degree: int, panels: Array) -> int:
    """Cover the spans with panels (start, end, nodes), joining neighbours wherever that saves nodes."""
    start, stop, curvature, slope, room = np.inf, -np.inf, 0.0, 0.0, 0.0
    for f in range(found):
        start, stop = min(start, spans[f, 0]), max(stop, spans[f, 1])
        curvature, slope, room = max(curvature, spans[f, 2]), max(slope, spans[f, 3]), max(room, spans[f, 4])
    if not start < stop:
        return 0
    nodes = node_count(stop - start, curvature, slope, room, degree)
    if nodes <= 0.7 * MOST_NODES:
        panels[0, 0], panels[0, 1], panels[0, 2] = start, stop, nodes
        return 1
    laid = 0
    while start < stop:
        end, own_curvature, own_slope = stop, 0.0, 0.0
        for f in range(found):
            if spans[f, 0] > start:
                end = min(end, spans[f, 0])
            elif spans[f, 1] > start:
                end = min(end, spans[f, 1])
                own_curvature, own_slope = max(own_curvature, spans[f, 2]), max(own_slope, spans[f, 3])
        own_room = min(room, 160.0)
        nodes = node_count(end - start, own_curvature, own_slope, own_room, degree)
        while nodes > MOST_NODES:
            end = start + 0.5 * (end - start)
            nodes = node_count(end - start, own_curvature, own_slope, own_room, degree)
        if end == start or laid == len(panels):  # finer than the floating-point numbers here
            return -1
        curvature, slope, joined = max(curvature, own_curvature), max(slope, own_slope), np.inf
        if laid:
            joined = node_count(end - panels[laid - 1, 0], curvature, slope, own_room, degree)
        if joined <= min(panels[laid - 1, 2] + nodes, MOST_NODES) and laid:
            panels[laid - 1, 1], panels[laid - 1, 2] = end, joined
        else:
            panels[laid, 0], panels[laid, 1], panels[laid, 2] = start, end, nodes
            curvature, slope, laid = own_curvature, own_slope, laid + 1
        start = end
    return laid


@helper
def _next_line(
    factor: Array,
    box: Array,
    depth: float,
    degree: int,
    part: int,
    parts: int,
    faces: Array,
    orders: Ints,
    spans: Array,
    panels: Array,
    path: Array,
    cursor: Ints,
    line: Array,
) -> bool:
    """Advance to the next innermost panel and describe it in ``line``, or return False at the end.

    The last row of ``cursor`` holds the level to resume at (-1 to begin) and a flag for failure.
    Of the outermost nodes, only every ``parts``-th is visited.
    """
    d = len(factor)
    k, descended = cursor[d - 1, 0], False
    if k < 0:
        k, descended, cursor[d - 1, 1] = 0, True, 0
        for i in range(d):
            path[0, i] = 0.0
            path[i, _UNIT] = min(factor[i, i], box[WIDTH, i], 1.0 / abs(box[TILT, i]))  # keeps weights near one
        path[0, _SPENT], path[0, _WEIGHT] = 0.0, 1.0
    while k >= 0:
        if descended:
            found = _find_spans(k, box, path[k], depth - path[k, _SPENT], faces, orders, spans)
            cursor[k, _PANELS] = _lay_panels(spans, found, degree + (d - 2 - k), panels[k])
            cursor[k, _PANEL], cursor[k, _NODE], descended = 0, part if k == 0 else 0, False
            cursor[d - 1, 1] |= cursor[k, _PANELS] < 0
        if cursor[k, _PANEL] >= cursor[k, _PANELS]:
            k -= 1
            continue
        start, end, nodes = panels[k, cursor[k, _PANEL], 0], panels[k, cursor[k, _PANEL], 1], 0
        nodes = int(np.ceil(panels[k, cursor[k, _PANEL], 2]))
        weight = path[k, _WEIGHT] * 0.5 * ((end - start) / path[k, _UNIT])
        if k == d - 2:
            line[_START], line[_END], line[_COUNT] = start, end, (nodes + 3) & -4  # whole vectors
            line[_CENTRE], line[_LAST_CENTRE] = path[k, k], path[k, k + 1]
            line[_LINE_SPENT], line[_LINE_WEIGHT] = path[k, _SPENT], weight
            cursor[k, _PANEL] += 1
            cursor[d - 1, 0] = k
            return True
        node = cursor[k, _NODE]
        if node >= nodes:
            cursor[k, _PANEL], cursor[k, _NODE] = cursor[k, _PANEL] + 1, node - nodes
            continue
        cursor[k, _NODE] += parts if k == 0 else 1
        y = 0.5 * (start + end) + 0.5 * (end - start) * NODES[nodes, node]
        z = (y - path[k, k]) / factor[k, k]
        line[k], line[d - 1 + k] = y, z
        for i in range(k + 1, d):
            path[k + 1, i] = path[k, i] + factor[i, k] * z
        path[k + 1, _SPENT] = path[k, _SPENT] + box[TILT, k] * y + 0.5 * z * z
        path[k + 1, _WEIGHT] = weight * WEIGHTS[nodes, node]
        k, descended = k + 1, True
    cursor[d - 1, 0] = -1
    return False


@kernel
def _sum_rows(
    factors: In3,
    limits: In3,
    depth: float,
    part: int,
    parts: int,
    row: int,
    sums: Out3,
    log_units: Out1,
    faces: Out3,
    orders: Index2,
    spans: Out2,
    panels: Out3,
    path: Out2,
    cursor: Index2,
    line: Out1,
) -> int:
    """Add to ``sums``, from this row on, and return the row to resume at.

    ``sums`` is the lower triangle of the second moments of (y[:-1], z[:-1], y[-1], z[-1], 1). The innovations
    z[:-1] are left out if it has no room for them.
    """
    d = limits.shape[2]
    k, size = d - 2, sums.shape[1] - 3
    for lines in range(_LINES_A_CALL):
        factor, box, total = factors[row if len(factors) > 1 else 0], limits[row], sums[row]
        if cursor[d - 1, 0] < 0 and (lines == 0 or len(factors) > 1):
            _prepare(factor, faces, orders)
        if not _next_line(factor, box, depth, np.int64(2), part, parts, faces, orders, spans, panels, path, cursor, line):
            log_units[row] = np.nan if cursor[d - 1, 1] else -d * LOG_SQRT_2PI
            for i in range(d - 1):
                log_units[row] += np.log(path[i, _UNIT] / factor[i, i])
            row += 1
            if row == len(limits):
                break
            continue
        middle, half = 0.5 * (line[_START] + line[_END]), 0.5 * (line[_END] - line[_START])
        z_middle, z_half = (middle - line[_CENTRE]) / factor[k, k], half / factor[k, k]
        line[k], line[d - 1 + k], link, weight = middle, z_middle, factor[d - 1, k], line[_LINE_WEIGHT]
        s, sx, sv, sz, sxx, sxv, sxz, svv, svz, szz = panel_sums(
            int(line[_COUNT]), middle, half, box[TILT, k], z_middle, z_half,
            line[_LAST_CENTRE] + link * z_middle, link * z_half,
            box[LOWER, d - 1], box[TILT, d - 1], factor[d - 1, d - 1], line[_LINE_SPENT],
        )  # fmt: skip
        for i in range(size):  # along the panel, variable i is line[i] + rate * x
            base, rate = weight * line[i], weight * (half if i == k else z_half if i == d - 1 + k else 0.0)
            mean, with_x = base * s + rate * sx, base * sx + rate * sxx
            for j in range(i + 1):
                total[i, j] += mean * line[j] + with_x * (half if j == k else z_half if j == d - 1 + k else 0.0)
            total[size, i] += base * sv + rate * sxv
            total[size + 1, i] += base * sz + rate * sxz
            total[size + 2, i] += mean
        total[size, size] += weight * svv
        total[size + 1, size] += weight * svz
        total[size + 1, size + 1] += weight * szz
        total[size + 2, size] += weight * sv
        total[size + 2, size + 1] += weight * sz
        total[size + 2, size + 2] += weight * s
    return row


@kernel
def _list_nodes(
    factor: In2,
    box: In2,
    depth: float,
    degree: int,
    points: Out2,
    faces: Out3,
    orders: Index2,
    spans: Out2,
    panels: Out3,
    path: Out2,
    cursor: Index2,
    line: Out1,
) -> int:
    """Fill the columns of ``points`` with the next nodes (y[:-1], weight), and return how many there are."""
    d, used, zero = len(factor), 0, np.int64(0)
    k = d - 2
    if cursor[d - 1, 0] < 0:
        _prepare(factor, faces, orders)
    while used + MOST_NODES <= points.shape[1]:
        if not _next_line(factor, box, depth, degree, zero, zero + 1, faces, orders, spans, panels, path, cursor, line):
            break
        count = int(line[_COUNT])
        for i in range(count):
            y = 0.5 * (line[_START] + line[_END]) + 0.5 * (line[_END] - line[_START]) * NODES[count, i]
            z = (y - line[_CENTRE]) / factor[k, k]
            centre = line[_LAST_CENTRE] + factor[d - 1, k] * z
            exponent, rest, _, _, _ = half_line(box[LOWER, d - 1], box[TILT, d - 1], centre, factor[d - 1, d - 1])
            exponent -= box[TILT, k] * y + 0.5 * z * z + line[_LINE_SPENT]
            for j in range(k):
                points[j, used] = line[j]
            points[k, used], points[k + 1, used] = y, line[_LINE_WEIGHT] * WEIGHTS[count, i] * rest * exp(exponent)
            used += 1
    return used


def _workspace(d: int) -> tuple[Array, Ints, Array, Array, Array, Ints, Array]:
    count = 2 * 3 ** (d - 2)  # faces at the outermost level
    cursor = np.empty((d, 3), np.int64)
    cursor[-1, 0] = -1
    faces, orders, spans = np.empty((1 << d, d, d)), np.empty((1 << d, d), np.int64), np.empty((count + 2, d + 3))
    return faces, orders, spans, np.empty((d, 2 * count + 256, 3)), np.empty((d, d + 3)), cursor, np.empty(2 * d + 5)


def nested_moments(box: Box, depth: float, innovations: bool) -> tuple[Array, Array, Array]:
    """Log integral, mean and covariance of y, or of (y, z) with ``innovations``. NaN marks a failed row."""
    n, _, d = box.limits.shape
    size, parts = (d - 1) * (1 + innovations), 1 if d < 5 else 6 if d == 5 else 24
    sums, log_units = np.zeros((parts, n, size + 3, size + 3)), np.empty((parts, n))

    def run(piece: tuple[slice, int]) -> None:
        (rows, part), row, work = piece, 0, _workspace(d)
        while row < rows.stop - rows.start and not abandoned():
            row = _sum_rows(*box.take(rows), depth, part, parts, row, sums[part, rows], log_units[part, rows], *work)

    for_each(run, [(rows, part) for rows in slices(n, 1000 // 25 ** (d - 2)) for part in range(parts)])
    total = sums.sum(axis=0) if parts > 1 else sums[0]
    index = np.array([*range(d - 1), size, *(range(d - 1, size) if innovations else ()), size + 1][: d + d * innovations])
    mass = total[:, -1, -1]
    mean = total[:, -1, index] / mass[:, None]
    second = total[:, np.maximum.outer(index, index), np.minimum.outer(index, index)] / mass[:, None, None]
    return np.log(mass) + log_units.max(axis=0), mean, second - mean[:, :, None] * mean[:, None, :]


def nested_nodes(factor: Array, limits: Array, depth: float, degree: int) -> Iterator[tuple[Array, Array]]:
    """Nodes (d - 1, count) and weights for one box, a block at a time. A failure gives NaN weights."""
    d, work = len(factor), _workspace(len(factor))
    points, cursor = np.empty((d, min(16384, 2 * MOST_NODES * 40 ** (d - 2)))), work[-2]
    while True:
        used = _list_nodes(factor, limits, depth, degree, points, *work)
        yield points[:-1, :used], points[-1, :used] * (np.nan if cursor[-1, 1] else 1.0)
        if cursor[-1, 0] < 0:
            return
