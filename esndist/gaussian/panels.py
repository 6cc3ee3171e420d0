"""The panels of nested quadrature: the subintervals of each coordinate that get one Gauss-Legendre rule each.

The integrand of a centred box (`box.Box`) is exp(-Q), with ``Q = tilt @ y + |z|^2 / 2`` and ``y = factor @ z``. Given
the earlier coordinates, the least Q over the later ones is attained on a *face* of their box (some held at a limit, the
others free), where it is a parabola in the current coordinate y[k]. A parabola's *span* is where it is below `depth`,
so that the integrand matters. Spans and curvatures give the panels and node counts before any evaluation, and an edge
as sharp as 1e-8 gets a panel of its own. `centres` are the means given the earlier coordinates.
"""

import numpy as np

from ..runtime.arrays import Array, Ints
from ..runtime.kernels import helper
from .box import LOWER, TILT, UPPER, copy_factor, move
from .legendre import MOST_NODES, node_count, sublevel


@helper
def row_depth(box: Array, accuracy: float, order: int) -> float:
    """How far below its peak the log integrand may be cut, for an error of exp(-accuracy) in moments up to `order`.

    What is lost is the tail of a gamma distribution. A coordinate or a power adds 1/2 to its shape if the integrand
    falls like a normal curve, and up to 1 if a strong tilt makes it fall exponentially.
    """
    d, shape, steepest = box.shape[1], 0.0, 0.0
    for i in range(d):
        steep = abs(box[TILT, i]) / (abs(box[TILT, i]) + 2.0)  # 0 for a normal curve, 1 for an exponential
        shape, steepest = shape + 0.5 * steep, max(steepest, steep)
    excess = max(0.5 * (d - 1) + min(shape, 0.5 * (d - 1)) + 0.5 * order * (1.0 + steepest) - 1.0, 0.2)
    margin = min(24.0 / (d - 1) ** 2, 4.0) + 1.3 * steepest if order else 3.0  # for the panels' own errors, as measured
    depth = accuracy = accuracy + margin
    for _ in range(4):  # fixed-point iteration for the gamma quantile, with Stirling's formula
        depth = accuracy + 1.0 + excess * (1.0 + np.log(1.0 + depth / excess)) - 0.5 * np.log(2 * np.pi * excess)
    return depth


@helper
def prepare_faces(factor: Array, faces: Array, orders: Ints) -> None:
    """Reorder `factor` for each face: a bit mask whose lowest bit is y[k]. Its other bits, the held, follow y[k]."""
    d = len(factor)
    for face in range(1, 1 << d):
        copy_factor(factor, faces[face], orders[face])
        position = -1
        for j in range(d):
            if face >> j & 1:
                position = j if position < 0 else position + 1
                move(faces[face], orders[face], j, position)


@helper
def find_spans(k: int, box: Array, centres: Array, depth: float, faces: Array, orders: Ints, spans: Array) -> int:
    """Write each face's span of y[k], where Q < `depth`: start, end, curvature, slope, depth left. Returns how many."""
    d, found = box.shape[1], 0
    z0, z1 = spans[-1], spans[-2]  # the innovations are z0 + z1 * y[k]
    for later in range(1 << (d - 1 - k)):  # each subset of the later coordinates is held in turn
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
                y0, y1 = centres[v], 0.0  # y[v] = y0 + y1 * y[k]
                for j in range(k, i):
                    y0, y1 = y0 + factor[i, j] * z0[j], y1 + factor[i, j] * z1[j]
                if i <= k + held:  # y[v] is held at a limit, which fixes its innovation
                    limit = box[sides >> (i - k - 1) & 1, v]
                    if abs(limit) > 1e100:  # an infinite limit has no face
                        lower = np.inf
                        break
                    z0[i], z1[i], y0, y1 = (limit - y0) / factor[i, i], -y1 / factor[i, i], limit, 0.0
                else:
                    z0[i], z1[i] = 0.0, 0.0  # y[v] is free, and must stay within its limits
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
            at = min(max(-(linear1 + cross) / curvature, lower), upper)  # minimises Q = tilt @ y + |z|^2 / 2
            value, slope = linear0 + linear1 * at, linear1
            for i in range(k, d):
                z = z0[i] + z1[i] * at
                value, slope = value + 0.5 * z * z, slope + z * z1[i]
            if value < depth:
                spans[found, 0], spans[found, 1] = sublevel(value, slope, curvature, at, lower, upper, depth)
                spans[found, 2], spans[found, 3], spans[found, 4] = curvature, abs(slope), depth - value
                found += 1
    return found


@helper
def lay_panels(spans: Array, found: int, order: int, panels: Array) -> int:
    """Cover the spans with panels (start, end, nodes), joined if that saves nodes. Returns how many, -1 on failure."""
    start, stop, curvature, slope, depth = np.inf, -np.inf, 0.0, 0.0, 0.0
    for f in range(found):
        start, stop = min(start, spans[f, 0]), max(stop, spans[f, 1])
        curvature, slope, depth = max(curvature, spans[f, 2]), max(slope, spans[f, 3]), max(depth, spans[f, 4])
    if not start < stop:
        return 0
    nodes = node_count(stop - start, curvature, slope, depth, order)
    if nodes <= 0.7 * MOST_NODES:  # one small panel covers all the spans
        panels[0, 0], panels[0, 1], panels[0, 2] = start, stop, nodes
        return 1
    laid = 0
    while start < stop:  # cut at every end of a span, so that each piece has its own curvature
        end, own_curvature, own_slope = stop, 0.0, 0.0
        for f in range(found):
            if spans[f, 0] > start:
                end = min(end, spans[f, 0])
            elif spans[f, 1] > start:
                end = min(end, spans[f, 1])
                own_curvature, own_slope = max(own_curvature, spans[f, 2]), max(own_slope, spans[f, 3])
        own_depth = min(depth, 160.0)
        nodes = node_count(end - start, own_curvature, own_slope, own_depth, order)
        while nodes > MOST_NODES:
            end = start + 0.5 * (end - start)
            nodes = node_count(end - start, own_curvature, own_slope, own_depth, order)
        if end == start or laid == len(panels):  # finer than the floating-point numbers here
            return -1
        curvature, slope, joined = max(curvature, own_curvature), max(slope, own_slope), np.inf
        if laid:
            joined = node_count(end - panels[laid - 1, 0], curvature, slope, own_depth, order)
        if joined <= min(panels[laid - 1, 2] + nodes, MOST_NODES) and laid:
            panels[laid - 1, 1], panels[laid - 1, 2] = end, joined
        else:
            panels[laid, 0], panels[laid, 1], panels[laid, 2] = start, end, nodes
            curvature, slope, laid = own_curvature, own_slope, laid + 1
        start = end
    return laid
