"""Branch-free elementary and normal functions. Unlike calls into libm, they vectorise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, int64
from numba.extending import intrinsic

from . import coefficients
from .jit import inlined

EPS = 2.0**-52
SQRT_2PI = math.sqrt(2 * math.pi)
LOG_SQRT_2PI = math.log(SQRT_2PI)
FARTHEST = 1e22  # where `excess_moments` would overflow; its arguments stop here

_LOG2_HEAD, _LOG2_REST = 0.6931471803691238, 1.9082149292705877e-10  # the head ends in 21 zero bits
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits


def _polynomial(terms: tuple[float, ...]) -> Callable[[float], float]:
    """An unrolled polynomial. Even and odd powers form two Horner chains, which halves the latency."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def step(total: Any, power: Any, term: Any) -> Any:
            return builder.fadd(builder.fmul(total, power, flags=["contract"]), term, flags=["contract"])

        x = arguments[0]
        square, chains = builder.fmul(x, x), []
        for part in terms[0::2], terms[1::2]:
            total = x.type(part[-1])
            for term in part[-2::-1]:
                total = step(total, square, x.type(term))
            chains.append(total)
        return step(chains[1], x, chains[0])

    return intrinsic(lambda context, x: (float64(float64), emit))


@intrinsic
def _bits(context: Any, x: Any) -> Any:
    return int64(float64), lambda _, builder, __, arguments: builder.bitcast(arguments[0], ir.IntType(64))


@intrinsic
def _from_bits(context: Any, bits: Any) -> Any:
    return float64(int64), lambda _, builder, __, arguments: builder.bitcast(arguments[0], ir.DoubleType())


@intrinsic
def select(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    """``yes if condition else no``, without the branch that is slow to compile."""
    return float64(condition, float64, float64), lambda _, builder, __, arguments: builder.select(*arguments)


_exp_terms = _polynomial(coefficients.EXP)
_log_terms = _polynomial(coefficients.LOG)
_excess_top, _excess_bottom = _polynomial(coefficients.EXCESS_TOP), _polynomial(coefficients.EXCESS_BOTTOM)
_quantile_top = _polynomial(coefficients.QUANTILE_TOP)
_quantile_bottom = _polynomial(coefficients.QUANTILE_BOTTOM)


@inlined
def exp(x: float) -> float:
    """exp(x) for x < 709. Below -700 it is zero, which keeps slow subnormal numbers out of the sums."""
    kept = select(x < -700.0, -700.0, x)
    shifted = kept * (1 / math.log(2.0)) + _ROUNDER
    power = shifted - _ROUNDER
    rest = kept - power * _LOG2_HEAD - power * _LOG2_REST
    value = (1.0 + rest * _exp_terms(rest)) * _from_bits((_bits(shifted) + 1023) << 52)
    return select(x < -700.0, 0.0, value)


@inlined
def log(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    exponent = (_bits(x) + 0x00095F619980C433) & 0x7FF0000000000000  # rounds up from sqrt(2)
    mantissa = _from_bits(_bits(x) - exponent + 0x3FF0000000000000)
    power = _from_bits((exponent >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return power * _LOG2_HEAD + (s * _log_terms(s * s) + power * _LOG2_REST)


@inlined
def excess_moments(u: float) -> tuple[float, float, float]:
    """The integrals of 1, t and t^2 against exp(-u t - t^2/2) over t > 0, for u >= 0.

    The first is Mills' ratio. The last step of its continued fraction is a fitted rational function, so all
    three are ratios of positive terms and none cancels, however large u is.
    """
    u = select(u > FARTHEST, FARTHEST, u)
    top, bottom = _excess_top(u), _excess_bottom(u)
    middle = u * bottom + top
    scale = 1.0 / (u * middle + bottom)
    return middle * scale, bottom * scale, top * scale


@inlined
def upper_tail(u: float) -> float:
    """P(Z > u) for u >= 0."""
    return exp(-0.5 * u * u) * excess_moments(u)[0] * (1 / SQRT_2PI)


@inlined
def upper_quantile(probability: float) -> float:
    """The x with P(Z > x) = probability, for a probability from 1e-300 to 1/2."""
    r = np.sqrt(-2.0 * log(probability)) - 1.0
    return _quantile_top(r) / _quantile_bottom(r)


@inlined
def half_line(floor: float, tilt: float, centre: float, scale: float) -> tuple[float, ...]:
    """The integral of exp(-tilt v - z^2/2) dz over v = centre + scale z > floor, and the moments of v and z.

    Returns (exponent, factor, mean of v, mean of z, variance of z); the integral is factor * exp(exponent).
    """
    edge = (floor - centre) / scale
    pull = tilt * scale
    u = edge + pull
    mills, first, second = excess_moments(abs(u))
    height = exp(-0.5 * u * u)
    beyond = u > 0.0
    factor = select(beyond, mills, SQRT_2PI - height * mills)
    inverse = 1.0 / factor
    step = select(beyond, first, height) * inverse  # from the floor if the peak is cut off, else from the peak
    exponent = select(beyond, -tilt * floor - 0.5 * edge * edge, 0.5 * pull * pull - tilt * centre)
    variance = select(beyond, second * inverse, 1.0 + select(u < -40.0, 0.0, u) * step) - step * step
    mean = select(beyond, floor, centre - pull * scale) + scale * step
    return exponent, factor, mean, select(beyond, edge, -pull) + step, variance


@inlined
def interval_moments(slope: float, lower: float, upper: float) -> tuple[float, float, float]:
    """Mean, variance and minus the log density at the mean, for exp(-slope t - t^2/2) on an interval.

    Good to about 1e-9 of the standard deviation in any tail and at any width.
    """
    lower, upper = select(lower < -FARTHEST, -FARTHEST, lower), select(upper > FARTHEST, FARTHEST, upper)
    width, middle = upper - lower, slope + 0.5 * (lower + upper)
    sign = select(middle < 0.0, -1.0, 1.0)  # reflected, so that the lower end is the nearer to the peak
    start = select(middle < 0.0, upper, lower)
    near, far = sign * (slope + start), sign * (slope + select(middle < 0.0, lower, upper))
    beyond = near > 0.0
    near0, near1, near2 = excess_moments(abs(near))
    far0, far1, far2 = excess_moments(far)
    near_height = exp(-0.5 * near * near)
    far_height = exp(select(beyond, -width * abs(middle), -0.5 * far * far))
    mass = select(beyond, near0, SQRT_2PI - near_height * near0) - far_height * far0
    first = select(beyond, near1 - far_height * (far1 + width * far0), near_height - far_height)
    cut = far_height * (far2 + width * (2.0 * far1 + width * far0))
    second = select(beyond, near2 - cut, mass + near * near_height - far * far_height)
    inverse = 1.0 / mass
    step = first * inverse
    drop, square = (middle * width) ** 2, width * width
    thin = drop + square < 1e-3  # a Taylor series, where the differences above cancel
    thin_mean = lower + 0.5 * width - middle * square * (1 / 12) * (1.0 - drop * (1 / 60) - square * (1 / 30))
    thin_variance = square * (1 / 12) * (1.0 - drop * (1 / 20) - square * (1 / 30))
    depth = select(thin, (square - drop) * (1 / 24), step * (select(beyond, near, 0.0) + 0.5 * step))
    depth = select(thin, depth - square * (1 / 12), depth)
    return (
        select(thin, thin_mean, select(beyond, start, -slope) + sign * step),
        select(thin, thin_variance, second * inverse - step * step),
        log(select(thin, width, mass)) + depth,
    )
