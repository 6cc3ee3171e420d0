"""Branch-free exp, log and polynomials, in double or single precision. Unlike the C library's, they vectorise.

A Numba ``@intrinsic`` is given the types of its arguments, and returns a signature and a function that emits LLVM code.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import float32, float64
from numba.extending import intrinsic
from numba.types import UniTuple

from ..runtime.jit import inlined
from . import coefficients

_LOG2_HEAD = 0.693359375  # the leading bits of log(2), so few that its multiples are exact (Cody and Waite)
_LOG2_REST = -2.1219444005469058e-4  # log(2) - _LOG2_HEAD


def _format(kind: Any) -> tuple[Any, int, int]:
    """The integer type as wide as a float type, its mantissa's bits, and its exponent's bias."""
    return (ir.IntType(32), 23, 127) if kind == float32 else (ir.IntType(64), 52, 1023)


@intrinsic
def like(context: Any, model: Any, value: Any) -> Any:
    """``value`` in the precision of ``model``. A bare constant would turn single precision into double."""
    return model(model, model), lambda _, builder, __, arguments: arguments[1]


@intrinsic
def by_precision(context: Any, model: Any, double: Any, single: Any) -> Any:
    """`double` if `model` is a float64, and `single` if it is a float32."""
    return model(model, model, model), lambda _, builder, __, arguments: arguments[1 + (model == float32)]


@intrinsic
def select(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    """``yes if condition else no``, in the lower of their precisions, without a branch that is slow to compile."""
    kind = float32 if float32 in (yes, no) else float64
    return kind(condition, kind, kind), lambda _, builder, __, arguments: builder.select(*arguments)


def polynomial(double_and_single: tuple[tuple[float, ...], ...]) -> Callable[[float], float]:
    """An unrolled polynomial, given its coefficients for both precisions. Two Horner chains halve the latency."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def step(total: Any, power: Any, term: Any) -> Any:
            return builder.fadd(builder.fmul(total, power, flags=["contract"]), term, flags=["contract"])

        x, terms = arguments[0], double_and_single[signature.return_type == float32]
        square, chains = builder.fmul(x, x), []
        for part in terms[0::2], terms[1::2]:  # p(x) = even(x^2) + x odd(x^2)
            total = x.type(part[-1])
            for term in part[-2::-1]:
                total = step(total, square, x.type(term))
            chains.append(total)
        return step(chains[1], x, chains[0])

    return intrinsic(lambda context, x: (x(x), emit))


@intrinsic
def _power_of_two(context: Any, shifted: Any) -> Any:
    """Two to the integer that the lowest bits of ``shifted`` hold."""
    integer, bits, bias = _format(shifted)

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        exponent = builder.add(builder.bitcast(arguments[0], integer), integer(bias))
        return builder.bitcast(builder.shl(exponent, integer(bits)), arguments[0].type)

    return shifted(shifted), emit


@intrinsic
def _split(context: Any, x: Any) -> Any:
    """``(mantissa, power)``, with ``x = mantissa * 2**power`` and the mantissa within a factor sqrt(2) of one."""
    integer, bits, bias = _format(x)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, raw = arguments[0].type, builder.bitcast(arguments[0], integer)
        exponent = builder.lshr(builder.add(raw, integer(int((2 - math.sqrt(2)) * 2**bits))), integer(bits))
        mantissa = builder.add(builder.sub(raw, builder.shl(exponent, integer(bits))), integer(bias << bits))
        power = builder.bitcast(builder.or_(exponent, integer((bias + bits) << bits)), real)
        parts = builder.bitcast(mantissa, real), builder.fsub(power, real(2.0**bits + bias))
        return context.make_tuple(builder, signature.return_type, parts)

    return UniTuple(x, 2)(x), emit


_exp_terms, _log_terms = polynomial(coefficients.EXP), polynomial(coefficients.LOG)


@inlined
def exp(x: float) -> float:
    """exp(x), short of overflow. Well before it underflows it is zero, which keeps out slow subnormal numbers."""
    least, rounder = by_precision(x, -700.0, -60.0), by_precision(x, 1.5 * 2.0**52, 1.5 * 2.0**23)
    clipped = select(x < least, least, x)  # keeps the power of two within the range of exponents
    shifted = clipped * like(x, 1 / math.log(2.0)) + rounder  # leaves the nearest integer in the lowest bits
    power = shifted - rounder  # round(x / log(2)): at the size of `rounder`, floats are one apart
    rest = clipped - power * like(x, _LOG2_HEAD) - power * like(x, _LOG2_REST)  # x = power log(2) + rest
    return select(x < least, 0.0, (like(x, 1.0) + rest * _exp_terms(rest)) * _power_of_two(shifted))


@inlined
def log(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    mantissa, power = _split(x)
    s = (mantissa - like(x, 1.0)) / (mantissa + like(x, 1.0))  # log(mantissa) = 2 atanh(s)
    return power * like(x, _LOG2_HEAD) + (s * _log_terms(s * s) + power * like(x, _LOG2_REST))
