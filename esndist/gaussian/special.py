"""The normal distribution on half-lines and intervals, branch-free so that loops over these functions vectorise."""

import math

import numpy as np

from ..runtime.intrinsics import by_precision, like, polynomial, select
from ..runtime.kernels import inlined
from . import coefficients
from .elementary import exp, log

EPS = 2.0**-52  # the spacing of doubles at one
SQRT_2PI = math.sqrt(2 * math.pi)
LOG_SQRT_2PI = math.log(SQRT_2PI)
_FARTHEST = 1e22  # standard deviations; `excess_moments` would overflow further out, so its arguments stop here

_excess_top, _excess_bottom = polynomial(coefficients.EXCESS_TOP), polynomial(coefficients.EXCESS_BOTTOM)
_quantile_top, _quantile_bottom = polynomial(coefficients.QUANTILE_TOP), polynomial(coefficients.QUANTILE_BOTTOM)


@inlined
def excess_moments(u: float) -> tuple[float, float, float]:
    """The integrals of 1, t and t^2 against exp(-u t - t^2/2) over t > 0, for u >= 0.

    The first is Mills' ratio. The last step of its continued fraction is a fitted rational function, so all
    three are ratios of positive terms and none cancels, however large u is.
    """
    most = by_precision(u, _FARTHEST, 1e4)  # where the polynomials would overflow, in each precision
    u = select(u > most, most, u)
    top, bottom = _excess_top(u), _excess_bottom(u)  # I_2 / I_1 = top / bottom, for the integrals I_k of t^k
    middle = u * bottom + top  # I_0 = u I_1 + I_2
    scale = like(u, 1.0) / (u * middle + bottom)  # 1 = u I_0 + I_1
    return middle * scale, bottom * scale, top * scale


@inlined
def upper_tail(u: float) -> float:
    """P(Z > u) for a standard normal Z and u >= 0."""
    return exp(like(u, -0.5) * u * u) * excess_moments(u)[0] * like(u, 1 / SQRT_2PI)


@inlined
def quantile_from_neg2log(neg2log: float) -> float:
    """The x with -2 log P(Z > x) = neg2log, for a standard normal Z and a probability from 1e-300 to 1/2."""
    r = np.sqrt(neg2log) - like(neg2log, 1.0)
    return _quantile_top(r) / _quantile_bottom(r)


@inlined
def upper_quantile(probability: float) -> float:
    """The x with P(Z > x) = probability, for a standard normal Z and a probability from 1e-300 to 1/2."""
    return quantile_from_neg2log(like(probability, -2.0) * log(probability))


@inlined
def half_line(lower: float, tilt: float, centre: float, scale: float) -> tuple[float, ...]:
    """The integral of exp(-tilt v - z^2/2) dz over v = centre + scale z > lower, and the moments of v and z.

    Returns (exponent, factor, mean of v, mean of z, variance of z); the integral is factor * exp(exponent).
    """
    edge = (lower - centre) / scale
    z_tilt = tilt * scale
    u = edge + z_tilt  # the limit of z, measured from the peak at z = -z_tilt
    mills, first, second = excess_moments(abs(u))
    one, half = like(u, 1.0), like(u, 0.5)
    pdf, beyond = exp(-half * u * u), u > like(u, 0.0)  # beyond: the peak is cut off
    factor = select(beyond, mills, like(u, SQRT_2PI) - pdf * mills)
    inverse = one / factor
    step = select(beyond, first, pdf) * inverse  # E[z] less the limit, or less the peak if that is inside
    exponent = select(beyond, -tilt * lower - half * edge * edge, half * z_tilt * z_tilt - tilt * centre)
    variance = select(beyond, second * inverse, one + select(u < like(u, -40.0), 0.0, u) * step) - step * step
    mean = select(beyond, lower, centre - z_tilt * scale) + scale * step
    return exponent, factor, mean, select(beyond, edge, -z_tilt) + step, variance


@inlined
def interval_moments(slope: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Mean, variance and minus the log density at the mean, for exp(-slope t - t^2/2) on an interval.

    Good to about 1e-9 of the standard deviation in any tail and at any width.
    """
    lower, upper = select(lower < -_FARTHEST, -_FARTHEST, lower), select(upper > _FARTHEST, _FARTHEST, upper)
    width, middle = upper - lower, slope + 0.5 * (lower + upper)
    sign = select(middle < 0.0, -1.0, 1.0)  # reflected, so that the lower end is the nearer to the peak
    start = select(middle < 0.0, upper, lower)
    near, far = sign * (slope + start), sign * (slope + select(middle < 0.0, lower, upper))
    beyond = near > 0.0  # the peak is cut off; densities are relative to the highest in the interval
    near0, near1, near2 = excess_moments(abs(near))  # the integrals of 1, t and t^2 past each end
    far0, far1, far2 = excess_moments(far)
    near_pdf = exp(-0.5 * near * near)
    far_pdf = exp(select(beyond, -width * abs(middle), -0.5 * far * far))
    mass = select(beyond, near0, SQRT_2PI - near_pdf * near0) - far_pdf * far0
    first = select(beyond, near1 - far_pdf * (far1 + width * far0), near_pdf - far_pdf)
    cut = far_pdf * (far2 + width * (2.0 * far1 + width * far0))
    second = select(beyond, near2 - cut, mass + near * near_pdf - far * far_pdf)
    inverse = 1.0 / mass
    step = first * inverse  # the mean, measured from the near end if `beyond` and otherwise from the peak
    fall2, square = (middle * width) ** 2, width * width  # squares of the log density's fall across it, and of width
    thin = fall2 + square < 1e-3  # a Taylor series, where the differences above cancel
    thin_mean = lower + 0.5 * width - middle * square * (1 / 12) * (1.0 - fall2 * (1 / 60) - square * (1 / 30))
    thin_variance = square * (1 / 12) * (1.0 - fall2 * (1 / 20) - square * (1 / 30))
    # How far the log density at the mean is below that of the uniform if `thin`, and otherwise below its highest value.
    below = select(thin, (square + fall2) * (-1 / 24), step * (select(beyond, near, 0.0) + 0.5 * step))
    mean = select(thin, thin_mean, select(beyond, start, -slope) + sign * step)
    variance = select(thin, thin_variance, second * inverse - step * step)
    return mean, variance, log(select(thin, width, mass)) + below
