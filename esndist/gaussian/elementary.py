"""Branch-free exp and log, in double or single precision. Unlike the C library's, they vectorise."""

import math

from ..runtime.intrinsics import by_precision, like, mantissa_and_power, polynomial, power_of_two, select
from ..runtime.kernels import inlined
from . import coefficients

_LOG2_HEAD = 0.693359375  # the leading bits of log(2), so few that its multiples are exact (Cody and Waite)
_LOG2_REST = -2.1219444005469058e-4  # log(2) - _LOG2_HEAD


_exp_terms, _log_terms = polynomial(coefficients.EXP), polynomial(coefficients.LOG)


@inlined
def exp(x: float) -> float:
    """exp(x), short of overflow. Well before it underflows it is zero, which keeps out slow subnormal numbers."""
    least, rounder = by_precision(x, -700.0, -60.0), by_precision(x, 1.5 * 2.0**52, 1.5 * 2.0**23)
    clipped = select(x < least, least, x)  # keeps the power of two within the range of exponents
    shifted = clipped * like(x, 1 / math.log(2.0)) + rounder  # leaves the nearest integer in the lowest bits
    power = shifted - rounder  # round(x / log(2)): at the size of `rounder`, floats are one apart
    rest = clipped - power * like(x, _LOG2_HEAD) - power * like(x, _LOG2_REST)  # x = power log(2) + rest
    return select(x < least, 0.0, (like(x, 1.0) + rest * _exp_terms(rest)) * power_of_two(shifted))


@inlined
def log(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    mantissa, power = mantissa_and_power(x)
    s = (mantissa - like(x, 1.0)) / (mantissa + like(x, 1.0))  # log(mantissa) = 2 atanh(s)
    return power * like(x, _LOG2_HEAD) + (s * _log_terms(s * s) + power * like(x, _LOG2_REST))
