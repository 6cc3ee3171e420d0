"""The machine code of the operations on numbers that `runtime/intrinsics.py` declares.

A Numba ``@intrinsic`` is given the types of its arguments, and returns a signature and a function that emits LLVM code.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import float32, float64
from numba.extending import intrinsic
from numba.types import UniTuple


def _format(kind: Any) -> tuple[Any, int, int]:
    """The integer type as wide as a float type, its mantissa's bits, and its exponent's bias."""
    return (ir.IntType(32), 23, 127) if kind == float32 else (ir.IntType(64), 52, 1023)


@intrinsic
def like(context: Any, model: Any, value: Any) -> Any:
    return model(model, model), lambda _, builder, __, arguments: arguments[1]


@intrinsic
def by_precision(context: Any, model: Any, double: Any, single: Any) -> Any:
    return model(model, model, model), lambda _, builder, __, arguments: arguments[1 + (model == float32)]


@intrinsic
def select(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = float32 if float32 in (yes, no) else float64
    return kind(condition, kind, kind), lambda _, builder, __, arguments: builder.select(*arguments)


def polynomial(double_and_single: tuple[tuple[float, ...], ...]) -> Callable[[float], float]:
    """The intrinsic for these coefficients. Two Horner chains halve the latency."""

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
def power_of_two(context: Any, shifted: Any) -> Any:
    integer, bits, bias = _format(shifted)

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        exponent = builder.add(builder.bitcast(arguments[0], integer), integer(bias))
        return builder.bitcast(builder.shl(exponent, integer(bits)), arguments[0].type)

    return shifted(shifted), emit


@intrinsic
def mantissa_and_power(context: Any, x: Any) -> Any:
    integer, bits, bias = _format(x)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, raw = arguments[0].type, builder.bitcast(arguments[0], integer)
        exponent = builder.lshr(builder.add(raw, integer(int((2 - math.sqrt(2)) * 2**bits))), integer(bits))
        mantissa = builder.add(builder.sub(raw, builder.shl(exponent, integer(bits))), integer(bias << bits))
        power = builder.bitcast(builder.or_(exponent, integer((bias + bits) << bits)), real)
        parts = builder.bitcast(mantissa, real), builder.fsub(power, real(2.0**bits + bias))
        return context.make_tuple(builder, signature.return_type, parts)

    return UniTuple(x, 2)(x), emit
