"""Boxes in two dimensions, an interval times a half-line: the nested rule without its bookkeeping, and quantiles.

Every univariate result comes from here, at a few hundred nanoseconds a row.
"""

import numpy as np

from ..runtime.jit import Array, In1, In3, Out2, helper, inlined, kernel
from ..runtime.threads import for_each, slices
from .box import LOWER, TILT, UPPER, WIDTH, Box
from .elementary import select
from .legendre import MOST_NODES, node_count, panel_sums, sublevel
from .special import LOG_SQRT_2PI, half_line

BELOW, FOLDED_BELOW, FOLDED_ABOVE = range(3)  # the probabilities that can be inverted
_ROWS_A_PIECE = 1024
DEPTHS = 35.0, 41.0  # for masses and for moments to 1e-14; see `row_depth`
_REACH = 45.0  # no quantile lies further than this from the mode


@helper
def integrate_bivariate(
    link: float, scale: float, tilt: float, floor: float, v_tilt: float,
    lower: float, upper: float, width: float, depth: float,
) -> tuple[float, ...]:  # fmt: skip
    """Log integral, two means and three covariances of y = z0 and v = link z0 + scale z1."""
    mode, pull = -tilt - v_tilt * link, v_tilt * scale * scale
    held, z = link * mode - pull < floor, -v_tilt * scale
    if held:
        z = scale * (floor + link * tilt) / (scale * scale + link * link)
        mode = (link * floor - tilt * scale * scale) / (scale * scale + link * link)
    inside = lower < mode < upper
    if mode <= lower:
        mode, lower, upper = lower, 0.0, width
    elif mode >= upper:
        mode, lower, upper = upper, -width, 0.0
    else:
        lower = max(lower - mode, -width)
        upper = select(width < 1.0, lower + width, upper - mode)
    if not inside:
        held = link * mode - pull < floor
        z = select(held, (floor - link * mode) / scale, -v_tilt * scale)
    v_mode = select(held, floor, link * mode - pull)
    log_peak = -tilt * mode - v_tilt * v_mode - 0.5 * (mode * mode + z * z)
    tilt, v_tilt = select(inside, 0.0, tilt + mode - link * z / scale), select(held, v_tilt + z / scale, 0.0)
    floor -= v_mode

    # The face v = floor bends sharply, and is integrated from `left` to `right`; the rest is flat.
    rate, edge, pull = link / scale, max(floor / scale, -1e100), v_tilt * scale
    sharp = 1.0 + rate * rate
    at = min(max((rate * edge - tilt) / sharp, lower), upper)
    value = tilt * at + 0.5 * (at * at + (edge - rate * at) ** 2)
    sharp_slope = tilt + at - rate * (edge - rate * at)
    left, right, sharp_room = 0.0, 0.0, depth - value
    if value < depth:
        left, right = sublevel(value, sharp_slope, sharp, at, lower, upper, depth)
    if rate > 0.0:
        lower = max(lower, (edge + pull) / rate)
    elif rate < 0.0:
        upper = min(upper, (edge + pull) / rate)
    elif edge + pull > 0.0:
        lower = np.inf
    start, stop, flat_slope = left, right, 0.0
    if lower < upper:
        at = min(max(-tilt - v_tilt * link, lower), upper)
        flat_slope = tilt + v_tilt * link + at
        value = (tilt + v_tilt * link + 0.5 * at) * at - 0.5 * pull * pull
        if value < depth:
            start, stop = sublevel(value, flat_slope, 1.0, at, lower, upper, depth)
            if left < right:
                start, stop = min(start, left), max(stop, right)
            else:
                left, right, sharp_room, sharp = start, stop, depth, 1.0
    two = int(np.int64(2))
    if node_count(stop - start, sharp, abs(tilt), depth, two) <= 0.9 * MOST_NODES:
        left, right, sharp_room = start, stop, depth
    unit = min(width, 1.0)
    s = sy = sv = syy = syv = svv = 0.0
    for panel in range(3):
        begin = select(panel == 0, start, select(panel == 1, left, right))
        end = select(panel == 0, left, select(panel == 1, right, stop))
        if begin < end:
            room = select(panel == 1, min(sharp_room + 8.0, depth), depth)
            slope = abs(select(panel == 1, tilt, flat_slope))
            nodes = node_count(end - begin, select(panel == 1, sharp, 1.0), slope, room, two)
            count = min((int(nodes) + 4) & -4, MOST_NODES)
            middle, half, weight = 0.5 * (begin + end), 0.5 * (end - begin), 0.5 * ((end - begin) / unit)
            one, x, v, _, xx, xv, _, vv, _, _ = panel_sums(
                count, middle, half, tilt, middle, half, link * middle, link * half, floor, v_tilt, scale, 0.0
            )
            y = middle * one + half * x
            s, sy, sv, svv = s + weight * one, sy + weight * y, sv + weight * v, svv + weight * vv
            syy += weight * (middle * y + half * (middle * x + half * xx))
            syv += weight * (middle * v + half * xv)
    y, v = sy / s, sv / s
    log_mass = np.log(s) - 2 * LOG_SQRT_2PI + select(unit < 1.0, np.log(unit), 0.0)
    log_mass = select(log_peak < -1e30, log_peak, log_peak + log_mass)  # the rest is lost in rounding
    return log_mass, mode + y, v_mode + v, syy / s - y * y, syv / s - y * v, svv / s - v * v


@kernel
def _integrate_rows(factors: In3, limits: In3, depth: float, out: Out2) -> None:
    for row in range(len(limits)):
        factor, box = factors[row if len(factors) > 1 else 0], limits[row]
        unit = factor[0, 0]
        out[row, 0], y, out[row, 2], yy, yv, out[row, 6] = integrate_bivariate(
            factor[1, 0], factor[1, 1], box[TILT, 0] * unit, box[LOWER, 1], box[TILT, 1],
            box[LOWER, 0] / unit, box[UPPER, 0] / unit, box[WIDTH, 0] / unit, depth,
        )  # fmt: skip
        out[row, 1], out[row, 3], out[row, 4], out[row, 5] = unit * y, unit * unit * yy, unit * yv, unit * yv


def strip_moments(box: Box, order: int) -> tuple[Array, Array, Array]:
    """Log integral, mean and covariance, exact up to this order. The box need not be centred."""
    out, depth = np.empty((len(box.limits), 7)), DEPTHS[order > 0]
    for_each(lambda rows: _integrate_rows(*box.take(rows), depth, out[rows]), slices(len(out), _ROWS_A_PIECE))
    return out[:, 0], out[:, 1:3], out[:, 3:].reshape(-1, 2, 2)


@inlined
def _density(link: float, scale: float, tilt: float, floor: float, v_tilt: float, y: float) -> tuple[float, float]:
    """The log of the integrand of y, and its slope."""
    exponent, factor, _, z, _ = half_line(floor, v_tilt, link * y, scale)
    return exponent + np.log(factor) - (tilt + 0.5 * y) * y - 2 * LOG_SQRT_2PI, link * z / scale - tilt - y


@kernel
def _invert_rows(factors: In3, limits: In3, kind: int, targets: In1, depth: float, out: Out2) -> None:
    """Halley's method on the log probability, in the log of the gap to the lower limit, inside a bracket.

    The point is carried both as y and as that gap: one or the other holds its digits.
    """
    for row in range(len(targets)):
        factor, box = factors[row if len(factors) > 1 else 0], limits[row if len(limits) > 1 else 0]
        law = factor[1, 0], factor[1, 1], box[TILT, 0], box[LOWER, 1], box[TILT, 1]
        lower, y, gap = box[LOWER, 0], out[row, 0], out[row, 1]
        low_y, high_y = max(lower, -_REACH), min(box[UPPER, 0], _REACH)
        low_gap, high_gap = low_y - lower, min(box[WIDTH, 0], _REACH - lower)
        out[row, 0], out[row, 1] = np.nan, np.nan
        for _ in range(300):
            if not (low_y < y < high_y or low_gap < gap < high_gap):
                y, gap = 0.5 * (low_y + high_y), 0.5 * (low_gap + high_gap)
                if high_gap > 1e3 * low_gap:
                    gap = max(np.sqrt(low_gap) * np.sqrt(high_gap), 1e-3 * high_gap)
                    y = lower + gap
            mirror, level = lower - gap, -np.inf
            for side in range(1 + (kind == FOLDED_ABOVE)):
                start, end, width = (select(kind == BELOW, lower, mirror), y, select(kind == BELOW, gap, 2 * gap))
                if kind == FOLDED_ABOVE:
                    start, end, width = (select(side == 0, y, -np.inf), select(side == 0, np.inf, mirror), np.inf)
                part = integrate_bivariate(law[0], law[1], law[2], law[3], law[4], start, end, width, depth)[0]
                level = part if side == 0 else max(level, part) + np.log1p(np.exp(-abs(level - part)))
            height, bend = _density(law[0], law[1], law[2], law[3], law[4], y)
            slope = np.exp(height - level)
            if kind != BELOW:
                height, other_bend = _density(law[0], law[1], law[2], law[3], law[4], mirror)
                other = np.exp(height - level)
                slope, bend = slope + other, (slope * bend - other * other_bend) / (slope + other)
            miss, slope = level - targets[row], select(kind == FOLDED_ABOVE, -slope, slope)
            if (miss > 0.0) == (kind == FOLDED_ABOVE):
                low_y, low_gap = y, gap
            else:
                high_y, high_gap = y, gap
            step = -miss / slope
            correction = 0.5 * step * (bend - slope + 1.0 / gap)
            step /= select(abs(correction) < 0.5, 1.0 + correction, 1.0)
            new_y, new_gap = y + step, gap + step
            if gap < 1e17 * abs(step):
                new_y, new_gap = y + gap * np.expm1(step / gap), gap * np.exp(step / gap)
            if abs(miss) + abs(correction) < 3e-6 or (new_y == y and new_gap == gap):
                out[row, 0], out[row, 1] = new_y, new_gap
                break
            if high_gap < 1e-320 or (high_y - low_y < 4e-16 * abs(y) and not high_gap - low_gap > 4e-16 * gap):
                out[row, 0], out[row, 1] = y, gap
                break
            y, gap = new_y, new_gap


def bivariate_quantiles(box: Box, kind: int, targets: Array, starts: Array) -> Array:
    """Where the log integral of a centred box of unit variance reaches ``targets``, as rows (y, y - lower).

    ``BELOW`` integrates from the lower limit to y. The folded kinds take the lower limit as a mirror instead,
    and integrate between y and its image, or outside them. ``starts`` are guesses, of the same form.
    """
    out, depth = np.array(starts, order="C"), DEPTHS[0]

    def run(rows: slice) -> None:
        _invert_rows(*box.take(rows if len(box.limits) > 1 else slice(1)), kind, targets[rows], depth, out[rows])

    for_each(run, slices(len(out), _ROWS_A_PIECE // 2))
    return out
