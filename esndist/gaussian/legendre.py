"""Gauss-Legendre rules on *panels* (subintervals): their nodes, how many an integrand needs, and sums along one."""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.intrinsics import select
from ..runtime.kernels import helper, inlined, summing
from .elementary import exp
from .special import half_line

MOST_NODES = 64  # in one panel, the subinterval that a single rule covers


def _rules() -> tuple[Array, Array]:
    """Nodes and weights on [-1, 1], the n-point rule in row n, by Newton's method on all Legendre polynomials P_n."""
    n, k = np.nonzero(np.tri(MOST_NODES + 1, MOST_NODES, -1))
    x = -np.cos(np.pi * (k + 0.75) / (n + 0.5))  # the usual first guess at the k-th zero of P_n
    for _ in range(5):
        previous, current = np.ones_like(x), x.copy()
        for j in range(2, MOST_NODES + 1):
            on = slice(j * (j - 1) // 2, None)  # the rules with at least j points
            following = ((2 * j - 1) * x[on] * current[on] - (j - 1) * previous[on]) / j  # Bonnet's recursion
            previous[on], current[on] = current[on], following
        slope = n * (previous - x * current) / ((1 - x) * (1 + x))  # P_n'(x)
        x = x - current / slope
    nodes, weights = np.zeros((2, MOST_NODES + 1, MOST_NODES))
    nodes[n, k], weights[n, k] = x, 2 / ((1 - x) * (1 + x) * slope**2)
    return nodes, weights


NODES, WEIGHTS = _rules()


@helper
def sublevel(
    value: float, slope: float, curvature: float, at: float, lower: float, upper: float, depth: float
) -> tuple[float, float]:
    """The part of [lower, upper] where a parabola is below `depth`, given its value and slope at its minimum `at`."""
    rise = 2.0 * (depth - value)
    far = abs(slope) + np.sqrt(slope * slope + curvature * rise)  # the quadratic formula, free of cancellation
    left, right = select(slope > 0, far / curvature, rise / far), select(slope > 0, rise / far, far / curvature)
    return max(lower, at - left), min(upper, at + right)


@inlined
def node_count(length: float, curvature: float, slope: float, depth: float, order: int) -> float:
    """The number of nodes for a panel on which the log integrand peaks `depth` above the level where it is dropped.

    The integrand is a positive mixture of normal curves with at most this curvature in their logs. That bounds it on
    Bernstein's ellipses, and so the error of the rule. The formula is a close fit to that bound, for moments up to
    `order`. `slope` is the size of the log integrand's derivative at its peak, which may be an end of the panel.
    """
    accuracy = max(depth - 6.0, 2.0)
    variation = 0.25 * length * length * curvature + 0.5 * slope * length
    return np.sqrt(0.5 * accuracy * variation) + 0.18 * accuracy + 0.5 * min(max(order, 2), 48)


@summing
def panel_sums(
    count: int, middle: float, half: float, tilt: float, z_middle: float, z_half: float,
    v_middle: float, v_half: float, v_lower: float, v_tilt: float, scale: float, outer_q: float,
) -> tuple[float, ...]:  # fmt: skip
    """Moments of a tilted normal over one panel of its last coordinate but one, y, and the half-line of its last, v.

    With x from -1 to 1, y is ``middle + half x``, its standardised residual is ``z_middle + z_half x``, and
    ``v = v_middle + v_half x + scale z > v_lower``. The normal density is multiplied by exp(-tilt y - v_tilt v), and by
    exp(-outer_q) for the earlier coordinates. Returns the sums of 1, x, v, z, xx, xv, xz, vv, vz and zz.
    """
    s = sx = sv = sz = sxx = sxv = sxz = svv = svz = szz = s_var = 0.0
    for i in range(count):
        x = NODES[count, i]
        exponent, factor, v, z, variance = half_line(v_lower, v_tilt, v_middle + v_half * x, scale)
        own_q = tilt * (middle + half * x) + 0.5 * (z_middle + z_half * x) ** 2
        weight = WEIGHTS[count, i] * factor * exp(exponent - own_q - outer_q)
        wx, wv, wz = weight * x, weight * v, weight * z
        s, sx, sv, sz, s_var = s + weight, sx + wx, sv + wv, sz + wz, s_var + weight * variance
        sxx, sxv, sxz = sxx + wx * x, sxv + wx * v, sxz + wx * z
        svv, svz, szz = svv + wv * v, svz + wv * z, szz + wz * z
    return s, sx, sv, sz, sxx, sxv, sxz, svv + scale * scale * s_var, svz + scale * s_var, szz + s_var
