"""Two quadrature rules for a normal density times normal probabilities: a trapezoid grid, and Gauss-Legendre panels.

The integrand is ``exp(linear @ x - x' precision x / 2)`` times, for each cell (a censored or missing row), the
probability that a standard normal r lies within ``residual - loading @ x + [lower, upper]``.

The trapezoid rule serves in any dimension. The caller scales x so the integrand is a mixture of unit normal densities,
so a grid of spacing h has a relative error below ``2 exp(-2 pi^2 / h^2)`` an axis, wherever it lies. The integrand is
log-concave, so the grid is extended outward from the mode until the log has fallen by `depth`. With a skew, the
selection is one more cell, the last. It depends on the first axis alone, and may be almost a step. That axis is graded:
its spacing is fine at the step, and grows geometrically to h.

The panels serve for one or two effects, where the errors are small beside them. Every bound of a cell is then almost a
step, and the integrand is thousands of units wide. Panels are short only near a knot, where the log's curvature jumps.

Both rules sum into `second`, the moments of (x, 1), and `by_cell`, in units of exp(top) for the largest log so far,
`top`. They take a block of `lanes` nodes at a time along the last (inner) axis, in the workspace `work`.
"""

import numpy as np

from ....gaussian.elementary import exp, log
from ....gaussian.legendre import NODES, WEIGHTS
from ....gaussian.proposal import scalar_moments
from ....gaussian.special import LOG_SQRT_2PI, half_line, interval_moments
from ....runtime.arrays import Array
from ....runtime.intrinsics import select
from ....runtime.kernels import In2, In3, Index1, Out1, Out2, Out3, helper, inlined, kernel, summing

RESIDUAL, LOWER, UPPER, LOADING = range(4)  # the columns of `cells`; the loadings run from LOADING to the end
MEAN, SQUARE, WITH_X = range(3)  # the columns of its moments: E[r], E[r^2], E[r x]

_LANES = 16  # nodes at a time, along the last axis
_WEIGHT, _LOG, _POSITION, _WEIGHTED, WIDTH = range(0, 5 * _LANES, _LANES)  # where each part of work[0] starts
_MEAN, _SQUARE, _CELL_LOG, _CENTRE = range(0, 4 * _LANES, _LANES)  # where each part of a cell's row of `work` starts
# By axis: the mode, the node, its index; the scan's first index and direction; its best, last and first log; the index
# of the best; and the sum with alternating signs, which estimates the error.
_START, _X, _INDEX, _ORIGIN, _DIRECTION, _BEST, _LAST, _FIRST, _PEAK, _PARITY, N_STATES = range(11)  # rows of `state`

# Many one-sided cells multiply to an edge like Gumbel's distribution function, as hard to integrate as this many exact
# rows. So a group of hundreds that is almost wholly censored needs a much coarser grid than if its rows were exact.
_EDGE_ROWS = 50.0
_GRADING = 3.0  # nodes in which the spacing grows by a factor e
_MOST_BLOCKS = 20_000  # the most blocks for a group; a wider integrand gets a coarser grid, with an error estimate
_MOST_DOUBLINGS = 8  # how many spacings are tried, each twice the last

# A panel is one block of nodes. These leave a relative error of about 1e-10.
_PANEL_NODES, _PANEL_WEIGHTS = NODES[_LANES, :_LANES].copy(), WEIGHTS[_LANES, :_LANES].copy()
_SPAN = 6.5  # the longest panel, in standard deviations of a normal density with the integrand's curvature
_REACH = 6.5  # the distance from a bound, in standard deviations of the error, beyond which it has no effect
_FALL = 35.0  # the most that the log integrand may fall along a panel, at its first slope
_PANEL_DEPTH = 25.0  # the fall in the log integrand at which the panels end
_MOST_PANELS = 400  # the most panels each way along an axis; only absurd parameters need more
MOST_PANEL_CELLS = 100  # the most cells for panels with two effects, whose corners take work cubic in the cells
_LEVEL, _OUTER, _INNER = range(3)  # a bound's columns: it is exceeded by ``level - outer x[0] - inner x[-1]``
_PLACE, _CURVATURE = range(2)  # a knot's columns: its position on an axis, and the curvature that it adds there


@inlined
def _graded(index: float, edge: float, fine: float, rise: float, knee: float) -> tuple[float, float]:
    """Node t's position, ``edge + fine t + rise softplus(t - knee)``, and the spacing, from fine to fine + rise."""
    s = (index - knee) * (1 / _GRADING)
    small = exp(-abs(s))
    position = edge + fine * index + rise * _GRADING * (max(s, 0.0) + log(1.0 + small))
    return position, fine + rise * select(s > 0.0, 1.0, small) / (1.0 + small)


@helper
def _approach_mode(cells: Array, precision: Array, linear: Array, x: Array, slope: Array) -> float:
    """Move `x` from 0 towards the mode. No curvature exceeds 1, so a step along the gradient always ascends.

    Returns the square root of the curvature to resolve: that near the mode, plus that of the cells' joint edge.
    """
    curvature = strongest = 0.0
    for k in range(len(x)):
        x[k] = 0.0
    for _ in range(30):
        curvature = 0.0
        for k in range(len(x)):
            slope[k], curvature = linear[k], curvature + precision[k, k]
            for j in range(len(x)):
                slope[k] -= precision[k, j] * x[j]
        for cell in cells:
            centre = cell[RESIDUAL]
            for k in range(len(x)):
                centre -= cell[LOADING + k] * x[k]
            (offset, variance, _), square = scalar_moments(centre, cell[LOWER], cell[UPPER]), 0.0
            for k in range(len(x)):
                slope[k], square = slope[k] + cell[LOADING + k] * (centre + offset), square + cell[LOADING + k] ** 2
            curvature, strongest = curvature + (1.0 - variance) * square, max(strongest, square)
        longest = 0.0
        for k in range(len(x)):
            x[k] += slope[k]
            longest = max(longest, abs(slope[k]))
        if longest < 0.4:  # near enough to start the grid
            break
    return float(np.sqrt(min(curvature + _EDGE_ROWS * strongest, 1.0)))


@helper
def _cell_nodes(row: Array, lower: float, upper: float, lanes: int) -> None:
    """Write the log of a cell's probability, and two moments of r, at each of the centres in its workspace row."""
    if (lower == -np.inf) == (upper == np.inf):  # two bounds, or none
        for i in range(lanes):
            offset, variance, depth = interval_moments(row[_CENTRE + i], lower, upper)
            mean = row[_CENTRE + i] + offset
            row[_MEAN + i], row[_SQUARE + i] = mean, variance + mean * mean
            row[_CELL_LOG + i] = depth - 0.5 * mean * mean - LOG_SQRT_2PI
        return
    sign, bound = (1.0, lower) if upper == np.inf else (-1.0, upper)
    for i in range(lanes):
        exponent, factor, _, mean, variance = half_line(sign * (row[_CENTRE + i] + bound), 0.0, 0.0, 1.0)
        row[_MEAN + i], row[_SQUARE + i] = sign * mean, variance + mean * mean
        row[_CELL_LOG + i] = exponent + log(factor) - LOG_SQRT_2PI


@helper
def _block(cells: Array, precision: Array, linear: Array, x: Array, work: Array, lanes: int) -> None:
    """The log integrand at the workspace's positions on the last axis, with the other axes at `x`."""
    line, last = work[0], len(x) - 1
    value, slope, curvature = 0.0, linear[last], precision[last, last]
    for k in range(last):
        value, slope = value + linear[k] * x[k], slope - precision[last, k] * x[k]
        for j in range(last):
            value -= 0.5 * precision[k, j] * x[k] * x[j]
    for i in range(lanes):
        line[_LOG + i] = value + line[_POSITION + i] * (slope - 0.5 * curvature * line[_POSITION + i])
    for c in range(len(cells)):
        row, centre, loading = work[c + 1], cells[c, RESIDUAL], cells[c, LOADING + last]
        for k in range(last):
            centre -= cells[c, LOADING + k] * x[k]
        for i in range(lanes):
            row[_CENTRE + i] = centre - loading * line[_POSITION + i]
        _cell_nodes(row, cells[c, LOWER], cells[c, UPPER], lanes)
        for i in range(lanes):
            line[_LOG + i] += row[_CELL_LOG + i]


@summing
def _add_block(
    top: float, kept: float, sign: float, state: Array, work: Array, second: Array, by_cell: Array, lanes: int
) -> None:
    """Add a block to the sums, which are first multiplied by `kept`. `sign` alternates from node to node."""
    line, x, q = work[0], state[_X], len(second) - 1
    last, mass, first, square, alternating = q - 1, 0.0, 0.0, 0.0, 0.0
    for i in range(lanes):
        weight = line[_WEIGHT + i] * exp(line[_LOG + i] - top)
        weighted = weight * line[_POSITION + i]
        line[_WEIGHT + i], line[_WEIGHTED + i] = weight, weighted
        mass, first, square = mass + weight, first + weighted, square + weighted * line[_POSITION + i]
        alternating += weight * (1 - 2 * (i & 1))
    for k in range(last):
        state[_PARITY, k] = kept * state[_PARITY, k] + mass * (1 - 2 * (int(state[_INDEX, k]) & 1))
        for j in range(k + 1):
            second[k, j] = kept * second[k, j] + mass * x[k] * x[j]
        second[last, k], second[q, k] = kept * second[last, k] + first * x[k], kept * second[q, k] + mass * x[k]
    state[_PARITY, last] = kept * state[_PARITY, last] + sign * alternating
    second[last, last], second[q, last] = kept * second[last, last] + square, kept * second[q, last] + first
    second[q, q] = kept * second[q, q] + mass
    for c in range(len(by_cell)):
        row, sums, mean, mean_square, with_last = work[c + 1], by_cell[c], 0.0, 0.0, 0.0
        for i in range(lanes):
            mean += line[_WEIGHT + i] * row[_MEAN + i]
            mean_square += line[_WEIGHT + i] * row[_SQUARE + i]
            with_last += line[_WEIGHTED + i] * row[_MEAN + i]
        sums[MEAN], sums[SQUARE] = kept * sums[MEAN] + mean, kept * sums[SQUARE] + mean_square
        for k in range(q):
            sums[WITH_X + k] = kept * sums[WITH_X + k] + (mean * x[k] if k < last else with_last)


@helper
def _next_line(state: Array, value: float, floor: float) -> int:
    """Move to the next line of the grid, after one that peaked at `value`. Returns the axis moved, or -1 at the end."""
    for k in range(state.shape[1] - 2, -1, -1):
        if value > state[_BEST, k]:
            state[_BEST, k], state[_PEAK, k] = value, state[_INDEX, k]
        if state[_INDEX, k] == state[_ORIGIN, k]:
            state[_FIRST, k] = value
        if value > floor or value > state[_LAST, k]:  # not yet negligible, or still rising
            state[_INDEX, k], state[_LAST, k] = state[_INDEX, k] + state[_DIRECTION, k], value
            return k
        if state[_DIRECTION, k] > 0:  # turn, and scan the other side of the origin
            state[_INDEX, k], state[_DIRECTION, k], state[_LAST, k] = state[_ORIGIN, k] - 1, -1.0, state[_FIRST, k]
            return k
        value = state[_BEST, k]
    return -1


@helper
def _sum_grid(
    cells: Array, precision: Array, linear: Array, step: float, depth: float, steepness: float,
    state: Array, work: Array, second: Array, by_cell: Array, lanes: int,
) -> float:  # fmt: skip
    """Sum the trapezoid rule, in units of exp(top). Returns top, the largest log, or NaN if the grid is too large.

    `steepness` is the slope of the selection variable, relative to the rest of the integrand.
    """
    line, q, last = work[0], len(linear), len(linear) - 1
    edge, fine, rise, knee, start = 0.0, step / np.sqrt(1.0 + steepness**2), 0.0, 0.0, state[_START, 0]
    if steepness > 1.0:  # grade the first axis, from the `edge` at which the selection steps
        edge, fine = cells[-1, RESIDUAL] / cells[-1, LOADING], 0.7 * fine
        rise, knee, start = step - fine, 6.0 + _GRADING * np.log(step / fine), max(start - edge, 0.0)
    for k in range(q):
        state[_PEAK, k] = np.rint(
            state[_START, k] / step if k else min(start / fine, (start + rise * knee) / (fine + rise))
        )
    top, moved, blocks = -1e300, -1, 0
    while True:
        for k in range(moved + 1, last):  # these axes begin again, where they last peaked
            state[_INDEX, k], state[_ORIGIN, k], state[_DIRECTION, k] = state[_PEAK, k], state[_PEAK, k], 1.0
            state[_BEST, k], state[_LAST, k] = -np.inf, -np.inf
        volume = 1.0
        for k in range(last):
            index = state[_INDEX, k]
            state[_X, k], spacing = (index * step, step) if k else _graded(index, edge, fine, rise, knee)
            volume *= spacing
        index = origin = state[_PEAK, last] - lanes // 2
        highest, goes_back = -np.inf, False
        while True:
            for i in range(lanes if last else 0):
                line[_POSITION + i], line[_WEIGHT + i] = (index + i) * step, volume * step
            for i in range(0 if last else lanes):
                line[_POSITION + i], line[_WEIGHT + i] = _graded(index + i, edge, fine, rise, knee)
            _block(cells, precision, linear, state[_X], work, lanes)
            for i in range(lanes):
                if line[_LOG + i] > highest:
                    highest, state[_PEAK, last] = line[_LOG + i], index + i
            kept, top, blocks = exp(min(top - highest, 0.0)), max(top, highest), blocks + 1
            if blocks > _MOST_BLOCKS:
                return np.nan
            _add_block(top, kept, 1.0 - 2 * (int(index) & 1), state, work, second, by_cell, lanes)
            end = _LOG + lanes - 1
            goes_back = line[_LOG] > min(top - depth, line[_LOG + 1]) if index <= origin else goes_back
            if index >= origin and line[end] > min(top - depth, line[end - 1]):
                index += lanes
            elif goes_back:
                index = min(index, origin) - lanes
            else:
                break
        moved = _next_line(state, highest, top - depth)
        if moved < 0:
            return top


@helper
def _list_bounds(cells: Array, bounds: Array) -> int:
    """Write a row for each finite bound of the cells, and return their number."""
    count, is_plane = 0, cells.shape[1] > LOADING + 1
    for cell in cells:
        for side in range(2):
            if abs(cell[LOWER + side]) < np.inf:
                sign = 1.0 - 2 * side
                bounds[count, _LEVEL] = sign * (cell[RESIDUAL] + cell[LOWER + side])
                bounds[count, _OUTER], bounds[count, _INNER] = sign * cell[LOADING] * is_plane, sign * cell[-1]
                count += 1
    return count


@helper
def _quadratic_model(
    bounds: Array, precision: Array, linear: Array, outer: float, inner: float
) -> tuple[float, float, float, float]:
    """Approximate the log integrand as piecewise quadratic, with ``-excess^2 / 2`` for each bound that is exceeded.

    Returns the slope and curvature along the inner axis, and then along the outer one with the inner at its peak.
    """
    cross, inner_curv, outer_curv = precision[0, -1] * (len(linear) - 1), precision[-1, -1], precision[0, 0]
    inner_slope = linear[-1] - cross * outer - inner_curv * inner
    outer_slope = linear[0] - outer_curv * outer - cross * inner
    for bound in bounds:
        a, b = bound[_OUTER], bound[_INNER]
        excess = bound[_LEVEL] - a * outer - b * inner
        if excess > 0.0:
            outer_slope, inner_slope = outer_slope + a * excess, inner_slope + b * excess
            outer_curv, cross, inner_curv = outer_curv + a * a, cross + a * b, inner_curv + b * b
    ratio = cross / inner_curv
    return inner_slope, inner_curv, outer_slope - ratio * inner_slope, max(outer_curv - ratio * cross, 0.0)


@helper
def _peak_of_line(bounds: Array, precision: Array, linear: Array, outer: float) -> float:
    """The peak of `_quadratic_model` on the inner axis, by Newton's method within a bracket."""
    inner, low, high = 0.0, -np.inf, np.inf
    for _ in range(60):
        slope, curvature, _, _ = _quadratic_model(bounds, precision, linear, outer, inner)
        if abs(slope) < 1e-3 * curvature:
            break
        low, high = (inner, high) if slope > 0.0 else (low, inner)
        inner += slope / curvature
        if not low < inner < high:
            inner = 0.5 * (low + high)
    return inner


@helper
def _peak_of_plane(bounds: Array, precision: Array, linear: Array) -> float:
    """The peak of `_quadratic_model` on the outer axis, by doubling and then bisection."""
    outer, low, high = 0.0, -np.inf, np.inf
    for _ in range(120):
        slope = _quadratic_model(bounds, precision, linear, outer, _peak_of_line(bounds, precision, linear, outer))[2]
        low, high = (outer, high) if slope > 0.0 else (low, outer)
        if high - low < 0.1:
            break
        outer = 0.5 * (low + high) if high - low < np.inf else 2.0 * outer + np.copysign(1.0, slope)
    return outer


@helper
def _is_corner(bounds: Array, along: Array, place: float, reach: float, slack: float) -> bool:
    """Whether, within `reach` of `place` on the outer axis, the bound `along` passes where no other rules it out."""
    low, high = place - reach, place + reach
    for bound in bounds:
        ratio = bound[_INNER] / along[_INNER]
        level, slope = bound[_LEVEL] - ratio * along[_LEVEL] - slack, bound[_OUTER] - ratio * along[_OUTER]
        if slope > 0.0:
            low = max(low, level / slope)
        elif slope < 0.0:
            high = min(high, level / slope)
        elif level > 0.0:
            return False
    return low <= high


@helper
def _list_corners(bounds: Array, precision: Array, linear: Array, peak: float, knots: Array) -> int:
    """Write the knots of the outer axis, where a bound crosses another or the ridge of the normal density."""
    inner, slack, count = _peak_of_line(bounds, precision, linear, peak), 0.0, 0
    for bound in bounds:
        slack = max(slack, bound[_LEVEL] - bound[_OUTER] * peak - bound[_INNER] * inner)
    sqrt_curv = np.sqrt(precision[1, 1])
    for i in range(len(bounds)):
        one = bounds[i]
        for j in range(i + 1):
            level, a, b = bounds[j, _LEVEL], bounds[j, _OUTER], bounds[j, _INNER]
            along = one if abs(one[_INNER]) > abs(b) else bounds[j]
            if j == i:  # the ridge stands in for the second bound
                level, a, b = linear[1] / sqrt_curv, precision[0, 1] / sqrt_curv, sqrt_curv
            determinant, length = one[_OUTER] * b - a * one[_INNER], np.hypot(one[_INNER], b)
            if abs(determinant) <= 1e-12 * length:
                continue
            place, width = (one[_LEVEL] * b - level * one[_INNER]) / determinant, length / abs(determinant)
            if j == i or _is_corner(bounds, along, place, _REACH * width, slack + 2 * _REACH):
                knots[count, _PLACE], knots[count, _CURVATURE] = place, 1.0 / width**2
                count += 1
    return count


@helper
def _panel_length(knots: Array, start: float, direction: float, slope: float, least: float, most: float) -> float:
    """The length of a panel from `start`, where the log integrand has a curvature between `least` and `most`."""
    length = _SPAN / np.sqrt(least)
    if -direction * slope * length > _FALL:
        length = _FALL / abs(slope)
    while True:
        curvature, farthest = least, 0.0
        for knot in knots:
            ahead, reach = direction * (knot[_PLACE] - start), _REACH / np.sqrt(knot[_CURVATURE])
            if ahead > -reach and ahead - reach < length:
                curvature, farthest = curvature + knot[_CURVATURE], max(farthest, ahead - reach)
        allowed = _SPAN / np.sqrt(min(curvature, most))
        if not length > allowed:
            return float(length)
        length = max(min(farthest, 0.8 * length), allowed)  # stop short of the last knot, or resolve them all


@helper
def _add_line(
    cells: Array, bounds: Array, precision: Array, linear: Array, weight: float, top: float, most: float,
    state: Array, work: Array, knots: Array, second: Array, by_cell: Array, lanes: int,
) -> tuple[float, float]:  # fmt: skip
    """Add the panels of the inner axis, outward from its peak. Returns the new `top`, and the line's highest value."""
    line, outer, count, highest = work[0], state[_X, 0] if len(linear) > 1 else 0.0, 0, -np.inf
    for bound in bounds:
        if abs(bound[_INNER]) > 1e-100:
            knots[count, _PLACE] = (bound[_LEVEL] - bound[_OUTER] * outer) / bound[_INNER]
            knots[count, _CURVATURE] = bound[_INNER] ** 2
            count += 1
    peak = _peak_of_line(bounds, precision, linear, outer)
    for side in range(2):
        start, direction = peak, 1.0 - 2 * side
        for panel in range(_MOST_PANELS + 1):
            slope, curvature, _, _ = _quadratic_model(bounds, precision, linear, outer, start)
            half = 0.5 * _panel_length(knots[:count], start, direction, slope, curvature, most)
            for i in range(lanes):
                line[_POSITION + i] = start + direction * half * (1.0 + _PANEL_NODES[i])
                line[_WEIGHT + i] = weight * half * _PANEL_WEIGHTS[i]
            _block(cells, precision, linear, state[_X], work, lanes)
            for i in range(lanes):
                highest = max(highest, line[_LOG + i])
            kept, top = exp(min(top - highest, 0.0)), max(top, highest)
            _add_block(top, kept, 1.0, state, work, second, by_cell, lanes)
            start, end = start + 2.0 * direction * half, _LOG + lanes - 1
            if panel == _MOST_PANELS:
                return top, np.nan
            if not line[end] > min(top - _PANEL_DEPTH, line[end - 1]):
                break
    return top, highest


@helper
def _sum_panels(
    cells: Array, precision: Array, linear: Array, most: float,
    state: Array, work: Array, spare: Array, second: Array, by_cell: Array, lanes: int,
) -> float:  # fmt: skip
    """Sum the panels, in units of exp(top), and return top or NaN. `spare` has room for bounds, knots and corners."""
    n = _list_bounds(cells, spare)
    bounds, knots, corners, top, is_plane = spare[:n], spare[n : 2 * n], spare[2 * n :], -1e300, len(linear) > 1
    peak = _peak_of_plane(bounds, precision, linear) if is_plane else 0.0
    count = _list_corners(bounds, precision, linear, peak, corners) if is_plane else 0
    for side in range(2):
        start, direction = peak, 1.0 - 2 * side
        for panel in range(_MOST_PANELS + 1):
            inner = _peak_of_line(bounds, precision, linear, start)
            _, _, slope, curvature = _quadratic_model(bounds, precision, linear, start, inner)
            half = 0.5 * _panel_length(corners[:count], start, direction, slope, curvature, most) if is_plane else 0.0
            last = -np.inf
            for i in range(lanes):
                state[_X, 0] = start + direction * half * (1.0 + _PANEL_NODES[i])
                weight = half * _PANEL_WEIGHTS[i] if is_plane else 1.0
                top, highest = _add_line(
                    cells, bounds, precision, linear, weight, top, most, state, work, knots, second, by_cell, lanes
                )
                if np.isnan(highest) or panel == _MOST_PANELS:
                    return np.nan
                if not is_plane:
                    return top
                has_ended, last = highest < min(top - _PANEL_DEPTH, last), highest
                if has_ended:
                    break
            if has_ended:
                break
            start += 2.0 * direction * half
    return top


@helper
def _prefers_panels(precision: Array, sqrt_curv: float, n_cells: int) -> bool:
    """Whether panels need fewer nodes than the grid, whose size grows with the volume of the normal density."""
    if len(precision) == 1:
        return bool(sqrt_curv > (12.0 + 4.0 * np.sqrt(n_cells)) * np.sqrt(precision[0, 0]))
    determinant = precision[0, 0] * precision[1, 1] - precision[0, 1] ** 2
    return bool(len(precision) == 2 and sqrt_curv**2 > (50.0 + 15.0 * n_cells) * np.sqrt(max(determinant, 0.0)))


@kernel
def integrate_groups(
    starts: Index1, cells: In2, precisions: In3, linears: In2, skewed: bool, step: float, depth: float,
    log_masses: Out1, errors: Out1, seconds: Out3, by_cell: Out2, state: Out2, work: Out2, spare: Out2,
) -> None:  # fmt: skip
    """For each group: its log integral, the lower triangle of ``E[(x, 1) (x, 1)']``, and its cells' moments.

    `errors` is 0 unless the grid had to be coarser than `step`. The outputs must hold finite numbers on entry.
    """
    q, lanes = linears.shape[1], work.shape[1] * _LANES // WIDTH  # _LANES, hidden so that loops vectorise, not unroll
    for group in range(len(linears)):
        rows, moments = cells[starts[group] : starts[group + 1]], by_cell[starts[group] : starts[group + 1]]
        precision, linear, second = precisions[group], linears[group], seconds[group]
        sqrt_curv = _approach_mode(rows[: len(rows) - skewed], precision, linear, state[_START], state[_X])
        steepness, top, spacing = rows[-1, LOADING] / sqrt_curv if skewed else 0.0, np.nan, step
        has_panels = _prefers_panels(precision, sqrt_curv, len(rows)) and (q == 1 or len(rows) <= MOST_PANEL_CELLS)
        if has_panels:
            most = 1.0 + (steepness * sqrt_curv) ** 2  # the greatest curvature of the log integrand
            top = _sum_panels(rows, precision, linear, most, state, work, spare, second, moments, lanes)
        for doubling in range(0 if has_panels else _MOST_DOUBLINGS):
            spacing = step * 2.0**doubling
            h = spacing / sqrt_curv
            top = _sum_grid(rows, precision, linear, h, depth, steepness, state, work, second, moments, lanes)
            if not np.isnan(top):
                break
        mass = second[q, q]
        log_masses[group], errors[group] = top + np.log(mass), 0.0
        for k in range(q if spacing > step else 0):  # the change if only every other node were used
            errors[group] += abs(state[_PARITY, k]) / mass
        for k in range(q + 1):
            state[_PARITY, min(k, q - 1)] = 0.0
            for j in range(k + 1):
                second[k, j] /= mass
        for c in range(len(moments)):
            for j in range(WITH_X + q):
                moments[c, j] /= mass
