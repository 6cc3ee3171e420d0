"""The step and the ends of the trapezoid rule in ``u = log W``, where the scale variable W divides a covariance.
Given d normal coordinates at a squared distance q, the W of Student's t is
``Gamma((nu + d) / 2, rate (nu + q) / 2)``. So every integrand in u is a mixture of "Gamma curves",
``exp(shape u - rate e^u)``, on which the rule converges geometrically and has a known error. Another family with the
same tail index `nu` has the same lower tail, and takes the same step. Lengths and W are held as logarithms, since with
a small `nu` there is mass beyond the range of a float.
"""

import math
from functools import lru_cache

import numpy as np

from ..runtime.arrays import Array


@lru_cache(maxsize=256)
def trapezoid_step(shape: float, error: float) -> float:
    """The step in u at which the rule has this error on a Gamma curve: ``2 |Gamma(shape + 2 pi i / step) / Gamma|``."""
    digits = math.log(2 / error)
    omega = math.sqrt(2 * shape * digits) + digits  # a first guess of 2 pi / step
    for _ in range(8):  # Newton's method on Stirling's formula
        ratio = omega / shape
        fall = omega * math.atan(ratio) - (shape - 0.5) / 2 * math.log1p(ratio * ratio)
        omega -= (fall - digits) / (math.atan(ratio) + 0.5 * ratio / shape / (1 + ratio * ratio))
    return 2 * math.pi / omega


def geometric_sum(step: float, decay: Array) -> Array:
    """The sum of a node's term and all below it, over that term, for an integrand that falls as ``sqrt(W)^decay``."""
    return np.asarray(-1 / np.expm1(-0.5 * step * np.where(decay > 0, decay, np.nan)))


def log_stretch(length: Array, nu: float, log_unit: Array | float = 0.0) -> Array:
    """``log(1 + length^2 / nu)``, with no overflow. Here and below, the length is in units of ``exp(log_unit)``."""
    return np.logaddexp(0.0, 2 * np.log(length) + (2 * log_unit - math.log(nu)))


def log_widening(length: Array, nu: float, count: int, log_unit: Array | float = 0.0) -> Array:
    """``log sqrt((nu + length^2) / (nu + count))``: the factor on a t's scale given `count` coordinates this far."""
    return 0.5 * (log_stretch(length, nu, log_unit) - math.log1p(count / nu))


def gamma_curve_ends(shape: float, decay: float, digits: float) -> tuple[float, float]:
    """How far above and below its mode a Gamma curve has fallen by ``exp(-digits)``, roughly.

    Below the mode, the integrand is allowed to fall as slowly as ``sqrt(W)^decay``.
    """
    slowest = (decay + 1) / 2
    above, below = math.sqrt(2 * digits / shape), math.sqrt(2 * digits / slowest)
    return math.log1p(above + above**2 / 2), max(math.log(shape / slowest), 0.0) + below + 0.36 * below**2
