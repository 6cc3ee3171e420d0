"""Gauss-Legendre panels: their nodes, how many an integrand needs, and the sums along one panel."""

import numpy as np

from ..runtime.jit import Array, helper, inlined, summing
from .elementary import exp, select
from .special import half_line

MOST_NODES = 64


def _rules() -> tuple[Array, Array]:
    """Row n holds the n-point rule on [-1, 1], by Newton's method on all the polynomials at once."""
    n, k = np.nonzero(np.tri(MOST_NODES + 1, MOST_NODES, -1))
    x = -np.cos(np.pi * (k + 0.75) / (n + 0.5))
    for _ in range(5):
        previous, current = np.ones_like(x), x.copy()
        for j in range(2, MOST_NODES + 1):
            on = slice(j * (j - 1) // 2, None)  # the rules with at least j points
            following = ((2 * j - 1) * x[on] * current[on] - (j - 1) * previous[on]) / j
            previous[on], current[on] = current[on], following
        slope = n * (previous - x * current) / ((1 - x) * (1 + x))
        x = x - current / slope
    nodes, weights = np.zeros((2, MOST_NODES + 1, MOST_NODES))
    nodes[n, k], weights[n, k] = x, 2 / ((1 - x) * (1 + x) * slope**2)
    return nodes, weights


NODES, WEIGHTS = _rules()


@helper
def sublevel(
    value: float, slope: float, curvature: float, at: float, lower: float, upper: float, depth: float
) -> tuple[float, float]:
    """The part of [lower, upper] where a parabola is below ``depth``, from its lowest point there, ``at``."""
    room = 2.0 * (depth - value)
    far = abs(slope) + np.sqrt(slope * slope + curvature * room)
    left, right = (select(slope > 0, far / curvature, room / far), select(slope > 0, room / far, far / curvature))
    return max(lower, at - left), min(upper, at + right)


@inlined
def node_count(length: float, curvature: float, slope: float, room: float, order: int) -> float:
    """Nodes for a panel on which the integrand peaks ``room`` above the level where it is dropped.

    The integrand is a positive mixture of normal curves with at most this curvature in their logs. That bounds
    it on Bernstein's ellipses, and so the error of the rule. The formula is a close fit to that bound.
    """
    digits = max(room - 6.0, 2.0)
    bend = 0.25 * length * length * curvature + 0.5 * slope * length
    return np.sqrt(0.5 * digits * bend) + 0.18 * digits + 0.5 * min(max(order, 2), 48)


@summing
def panel_sums(
    count: int,
    middle: float,
    half: float,
    tilt: float,
    z_middle: float,
    z_half: float,
    v_middle: float,
    v_half: float,
    floor: float,
    v_tilt: float,
    scale: float,
    spent: float,
) -> tuple[float, ...]:
    """Moments of (x, v, z) over one panel of the last coordinate but one and the whole half-line of the last.

    On the panel, x runs from -1 to 1. The coordinate, its innovation and the conditional centre of the last
    one, v, are each ``middle + half * x``; z is the innovation of v. ``spent`` is the exponent so far.
    Returns the sums of 1, x, v, z, xx, xv, xz, vv, vz and zz.
    """
    s = sx = sv = sz = sxx = sxv = sxz = svv = svz = szz = spread = 0.0
    for i in range(count):
        x = NODES[count, i]
        exponent, factor, v, z, variance = half_line(floor, v_tilt, v_middle + v_half * x, scale)
        own = tilt * (middle + half * x) + 0.5 * (z_middle + z_half * x) ** 2
        weight = WEIGHTS[count, i] * factor * exp(exponent - own - spent)
        wx, wv, wz = weight * x, weight * v, weight * z
        s, sx, sv, sz, spread = s + weight, sx + wx, sv + wv, sz + wz, spread + weight * variance
        sxx, sxv, sxz, svv, svz, szz = (
            sxx + wx * x,
            sxv + wx * v,
            sxz + wx * z,
            svv + wv * v,
            svz + wv * z,
            szz + wz * z,
        )
    return s, sx, sv, sz, sxx, sxv, sxz, svv + scale * scale * spread, svz + scale * spread, szz + spread
