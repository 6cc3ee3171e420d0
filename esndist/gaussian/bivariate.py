"""A bivariate normal on an interval times a half-line: its integral, moments and quantiles, by Gauss-Legendre rules.

With z0 and z1 standard normal, y = z0 lies in the interval and v = loading z0 + scale z1 above `v_lower`. The integrand
is their density times exp(-tilt y - v_tilt v), written exp(-Q); it is dropped where Q exceeds its minimum by `depth`.
A *panel* is an interval with one rule. `box.Box` defines the batches, a box to a row. With v as the selection variable,
every univariate skew-normal result comes from here, at a few hundred nanoseconds a row.
"""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.intrinsics import select
from ..runtime.kernels import In1, In3, Out2, helper, inlined, kernel
from ..runtime.threads import for_each, slices
from .box import LOWER, TILT, UPPER, WIDTH, Box
from .legendre import MOST_NODES, node_count, panel_sums, sublevel
from .special import LOG_SQRT_2PI, half_line

BELOW, FOLDED_BELOW, FOLDED_ABOVE = range(3)  # the kinds of integral that `bivariate_quantiles` inverts
_ROWS_A_PIECE = 1024  # rows in one task of the thread pool
DEPTHS = 35.0, 41.0  # the depths that give masses, and moments, to 1e-14; see `panels.row_depth`
_REACH = 45.0  # standard deviations; no quantile lies further than this from the mode


@helper
def integrate_bivariate(
    loading: float, scale: float, tilt: float, v_lower: float, v_tilt: float,
    lower: float, upper: float, width: float, depth: float,
) -> tuple[float, ...]:  # fmt: skip
    """The log integral, E[y], E[v], Var(y), Cov(y, v) and Var(v)."""
    mode = -tilt - v_tilt * loading  # the y that minimises Q without limits
    v_shift = v_tilt * scale * scale  # given y, Q is least at v = loading y - v_shift
    v_at_limit, z = loading * mode - v_shift < v_lower, -v_tilt * scale
    if v_at_limit:  # minimise Q along v = v_lower
        z = scale * (v_lower + loading * tilt) / (scale * scale + loading * loading)
        mode = (loading * v_lower - tilt * scale * scale) / (scale * scale + loading * loading)
    inside = lower < mode < upper
    if mode <= lower:  # from here on, the limits of y are measured from the mode
        mode, lower, upper = lower, 0.0, width
    elif mode >= upper:
        mode, lower, upper = upper, -width, 0.0
    else:
        lower = max(lower - mode, -width)
        upper = select(width < 1.0, lower + width, upper - mode)
    if not inside:
        v_at_limit = loading * mode - v_shift < v_lower
        z = select(v_at_limit, (v_lower - loading * mode) / scale, -v_tilt * scale)
    v_mode = select(v_at_limit, v_lower, loading * mode - v_shift)
    log_peak = -tilt * mode - v_tilt * v_mode - 0.5 * (mode * mode + z * z)
    tilt = select(inside, 0.0, tilt + mode - loading * z / scale)  # the origin moves to the mode, and the tilts
    v_tilt = select(v_at_limit, v_tilt + z / scale, 0.0)  # become the gradient of Q there
    v_lower -= v_mode

    # On v = v_lower, Q = tilt y + (y^2 + (edge - rate y)^2) / 2: a sharp parabola, below `depth` from left to right.
    rate, edge, z_tilt = loading / scale, max(v_lower / scale, -1e100), v_tilt * scale
    curvature = 1.0 + rate * rate
    at = min(max((rate * edge - tilt) / curvature, lower), upper)
    value = tilt * at + 0.5 * (at * at + (edge - rate * at) ** 2)
    sharp_slope = tilt + at - rate * (edge - rate * at)
    left, right, sharp_depth = 0.0, 0.0, depth - value
    if value < depth:
        left, right = sublevel(value, sharp_slope, curvature, at, lower, upper, depth)
    # Where rate y > edge + z_tilt, v is free and min Q = (tilt + v_tilt loading) y + (y^2 - z_tilt^2) / 2 is flatter.
    if rate > 0.0:
        lower = max(lower, (edge + z_tilt) / rate)
    elif rate < 0.0:
        upper = min(upper, (edge + z_tilt) / rate)
    elif edge + z_tilt > 0.0:
        lower = np.inf
    start, stop, flat_slope = left, right, 0.0
    if lower < upper:
        at = min(max(-tilt - v_tilt * loading, lower), upper)
        flat_slope = tilt + v_tilt * loading + at
        value = (tilt + v_tilt * loading + 0.5 * at) * at - 0.5 * z_tilt * z_tilt
        if value < depth:
            start, stop = sublevel(value, flat_slope, 1.0, at, lower, upper, depth)
            if left < right:
                start, stop = min(start, left), max(stop, right)
            else:
                left, right, sharp_depth, curvature = start, stop, depth, 1.0
    two = int(np.int64(2))  # the order of the moments; a literal would compile `node_count` again
    if node_count(stop - start, curvature, abs(tilt), depth, two) <= 0.9 * MOST_NODES:  # one panel is enough
        left, right, sharp_depth = start, stop, depth
    unit = min(width, 1.0)  # lengths are divided by it, so that a thin interval does not underflow
    s = sy = sv = syy = syv = svv = 0.0  # the integrals of 1, y, v, y^2, y v and v^2
    for panel in range(3):  # before, on and after the sharp part
        begin = select(panel == 0, start, select(panel == 1, left, right))
        end = select(panel == 0, left, select(panel == 1, right, stop))
        if begin < end:
            own_depth = select(panel == 1, min(sharp_depth + 8.0, depth), depth)
            slope = abs(select(panel == 1, tilt, flat_slope))
            nodes = node_count(end - begin, select(panel == 1, curvature, 1.0), slope, own_depth, two)
            count = min((int(nodes) + 4) & -4, MOST_NODES)  # a multiple of 4, the length of a vector
            middle, half, weight = 0.5 * (begin + end), 0.5 * (end - begin), 0.5 * ((end - begin) / unit)
            one, x, v, _, xx, xv, _, vv, _, _ = panel_sums(
                count, middle, half, tilt, middle, half, loading * middle, loading * half, v_lower, v_tilt, scale, 0.0
            )
            y = middle * one + half * x  # the panel's sums are of 1, x, v, ..., where y = middle + half x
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
        unit = factor[0, 0]  # the standard deviation of the first coordinate
        out[row, 0], y, out[row, 2], yy, yv, out[row, 6] = integrate_bivariate(
            factor[1, 0], factor[1, 1], box[TILT, 0] * unit, box[LOWER, 1], box[TILT, 1],
            box[LOWER, 0] / unit, box[UPPER, 0] / unit, box[WIDTH, 0] / unit, depth,
        )  # fmt: skip
        out[row, 1], out[row, 3], out[row, 4], out[row, 5] = unit * y, unit * unit * yy, unit * yv, unit * yv


def bivariate_moments(box: Box, order: int) -> tuple[Array, Array, Array]:
    """Log integral, mean and covariance of bivariate boxes, centred or not, accurate in the moments up to `order`."""
    out, depth = np.empty((len(box.limits), 7)), DEPTHS[order > 0]  # log integral, 2 means, 4 covariances
    for_each(lambda rows: _integrate_rows(*box.take(rows), depth, out[rows]), slices(len(out), _ROWS_A_PIECE))
    return out[:, 0], out[:, 1:3], out[:, 3:].reshape(-1, 2, 2)


@inlined
def _density(loading: float, scale: float, tilt: float, v_lower: float, v_tilt: float, y: float) -> tuple[float, float]:
    """The log of the integrand of y, with v integrated out, and its derivative in y."""
    exponent, factor, _, z, _ = half_line(v_lower, v_tilt, loading * y, scale)
    return exponent + np.log(factor) - (tilt + 0.5 * y) * y - 2 * LOG_SQRT_2PI, loading * z / scale - tilt - y


@kernel
def _invert_rows(factors: In3, limits: In3, kind: int, targets: In1, depth: float, out: Out2) -> None:
    """Solve log P(y) = target, for the integral P of this `kind`, by Halley's method in log(y - lower) or bisection."""
    for row in range(len(targets)):
        factor, box = factors[row if len(factors) > 1 else 0], limits[row if len(limits) > 1 else 0]
        loading, scale = factor[1, 0], factor[1, 1]
        tilt, v_tilt, v_lower = box[TILT, 0], box[TILT, 1], box[LOWER, 1]
        lower, y, gap = box[LOWER, 0], out[row, 0], out[row, 1]  # gap = y - lower; one of the two keeps its digits
        low_y, high_y = max(lower, -_REACH), min(box[UPPER, 0], _REACH)
        low_gap, high_gap = low_y - lower, min(box[WIDTH, 0], _REACH - lower)
        out[row, 0], out[row, 1] = np.nan, np.nan  # `out` held the starting values; NaN marks a failure
        for _ in range(300):
            if not (low_y < y < high_y or low_gap < gap < high_gap):
                y, gap = 0.5 * (low_y + high_y), 0.5 * (low_gap + high_gap)
                if high_gap > 1e3 * low_gap:  # the bracket spans orders of magnitude: bisect the log
                    gap = max(np.sqrt(low_gap) * np.sqrt(high_gap), 1e-3 * high_gap)
                    y = lower + gap
            mirror, log_p = lower - gap, -np.inf  # y reflected in the lower limit
            for side in range(1 + (kind == FOLDED_ABOVE)):
                start, end, width = (select(kind == BELOW, lower, mirror), y, select(kind == BELOW, gap, 2 * gap))
                if kind == FOLDED_ABOVE:
                    start, end, width = (select(side == 0, y, -np.inf), select(side == 0, np.inf, mirror), np.inf)
                part = integrate_bivariate(loading, scale, tilt, v_lower, v_tilt, start, end, width, depth)[0]
                log_p = part if side == 0 else max(log_p, part) + np.log1p(np.exp(-abs(log_p - part)))
            log_f, score = _density(loading, scale, tilt, v_lower, v_tilt, y)
            slope = np.exp(log_f - log_p)  # d log P / dy = f / P, and score = d log f / dy
            if kind != BELOW:
                log_f, other_score = _density(loading, scale, tilt, v_lower, v_tilt, mirror)
                other = np.exp(log_f - log_p)
                slope, score = slope + other, (slope * score - other * other_score) / (slope + other)
            residual, slope = log_p - targets[row], select(kind == FOLDED_ABOVE, -slope, slope)
            if (residual > 0.0) == (kind == FOLDED_ABOVE):
                low_y, low_gap = y, gap
            else:
                high_y, high_gap = y, gap
            step = -residual / slope
            correction = 0.5 * step * (score - slope + 1.0 / gap)  # Halley: step g'' / (2 g'), for g(log gap) = log P
            step /= select(abs(correction) < 0.5, 1.0 + correction, 1.0)
            new_y, new_gap = y + step, gap + step
            if gap < 1e17 * abs(step):  # otherwise a step in log(gap) is the same, to rounding
                new_y, new_gap = y + gap * np.expm1(step / gap), gap * np.exp(step / gap)
            if abs(residual) + abs(correction) < 3e-6 or (new_y == y and new_gap == gap):  # the next error is cubic
                out[row, 0], out[row, 1] = new_y, new_gap
                break
            if high_gap < 1e-320 or (high_y - low_y < 4e-16 * abs(y) and not high_gap - low_gap > 4e-16 * gap):
                out[row, 0], out[row, 1] = y, gap
                break
            y, gap = new_y, new_gap


def bivariate_quantiles(box: Box, kind: int, targets: Array, starts: Array) -> Array:
    """The y at which the log integral of a centred box of unit variance reaches `targets`, as rows (y, y - lower).

    `BELOW` integrates from the lower limit to y. The folded kinds reflect y in the lower limit instead, and integrate
    between y and its image, or outside them. `starts` are guesses, in the form of the result.
    """
    out, depth = np.array(starts, order="C"), DEPTHS[0]

    def run(rows: slice) -> None:
        _invert_rows(*box.take(rows if len(box.limits) > 1 else slice(1)), kind, targets[rows], depth, out[rows])

    for_each(run, slices(len(out), _ROWS_A_PIECE // 2))
    return out
