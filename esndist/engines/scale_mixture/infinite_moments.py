"""The moments of extended skew-t distributions that are not finite: +inf, -inf, or undefined.

In a box, the density lies between two multiples of ``(1 + |x|)^-(nu + p)``, whatever Sigma, lam and tau are. So a
product of powers is integrable over a part of the box exactly if its order in the coordinates that are unbounded there
is below nu plus the number of the others. A moment is +inf if that fails only where the product is positive, -inf if
only where it is negative, and undefined if in both.
"""

import numpy as np

from ...runtime.jit import Array, Ints
from ..estimates import Moments, Point
from .engine import AnyMixture, unfolded


def infinite_table(engine: AnyMixture, origin: Point, kappa: Ints) -> Array:
    """What the moments about ``origin`` are if they are not finite. Each column of ``kappa`` holds one's powers."""
    whole, scale = unfolded(engine), engine.params.scale
    lower, upper = ((limit - origin.base) / scale - origin.offset for limit in (engine.a, engine.b))
    down, up = np.isinf(engine.a), np.isinf(engine.b)
    # An odd power changes sign inside the box if its coordinate has values on both sides of the origin. With two
    # limits or none, the two sides are alike. With one limit, the short side makes the coordinate bounded, which takes
    # its power from the order and adds one to the decay.
    excess = whole.open @ kappa - whole.region.decay[:, None]
    both_diverge = (down == up)[:, :, None] | (excess[:, None, :] >= kappa + 1)
    undefined = (both_diverge & ((lower < 0) & (upper > 0))[:, :, None] & (kappa % 2 == 1)).any(axis=1)
    negative = np.where(whole.open, down, upper <= 0) @ kappa % 2 == 1
    return np.where(undefined, np.nan, np.where(negative, -np.inf, np.inf))


def with_infinite_moments(engine: AnyMixture, moments: Moments) -> Moments:
    """The same rule for a mean and covariance. There is no covariance about a mean that is not finite.

    As in `scipy.stats.t`, the undefined mean of a coordinate with no limit is +inf.
    """
    whole, (base, offset), diagonal = unfolded(engine), moments.mean, np.arange(engine.p)
    order, decay = whole.open.astype(int), whole.region.decay[:, None]
    if (2 * order < decay).all():
        return moments
    sides = np.isinf(engine.b) * 1.0 - np.isinf(engine.a)  # of the only tail, or zero
    infinite = sides[:, :, None] * sides[:, None, :] * np.inf
    infinite[:, diagonal, diagonal] = np.inf
    cov = np.where(order[:, :, None] + order[:, None, :] < decay[:, :, None], moments.cov, infinite)
    offset = np.where(order < decay, offset, np.where(sides < 0, -np.inf, np.inf))
    return Moments(Point(base, offset), np.where(decay[:, :, None] > 1, cov, np.nan), moments.error)
