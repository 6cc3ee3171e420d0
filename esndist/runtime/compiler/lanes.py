"""The machine code of SIMD vectors, which `runtime/intrinsics.py` declares: their type, arithmetic and storage."""

import operator
from typing import Any

from llvmlite import ir
from numba import float64, int64, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..intrinsics import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INSTRUCTIONS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}


class _LanesType(types.Type):
    """Numba's type for a vector of `LANES` doubles."""


_LANES_TYPE = _LanesType("lanes")
_OPERANDS = (_LANES_TYPE, _LANES_TYPE), (_LANES_TYPE, float64), (float64, _LANES_TYPE)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # tells Numba to hold the type as an LLVM vector
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _broadcast(builder: Any, value: Any) -> Any:  # a number repeated in every lane
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(operation: Any, instruction: str) -> None:  # teaches Numba one arithmetic operator on lanes
    def emit(_: Any, builder: Any, __: Any, operands: Any) -> Any:
        return getattr(builder, instruction)(*(_broadcast(builder, x) for x in operands), flags=["contract"])

    type_callable(operation)(lambda _: lambda left, right: _LANES_TYPE if (left, right) in _OPERANDS else None)
    for kinds in _OPERANDS:
        lower_builtin(operation, *kinds)(emit)


for _operation, _instruction in _INSTRUCTIONS.items():
    _define(_operation, _instruction)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:  # a pointer to array[row]
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:

    def emit(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _LANES_TYPE(array, int64), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:

    def emit(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        builder.store(_broadcast(builder, arguments[2]), _address(context, builder, array, *arguments[:2]), align=8)

    return types.none(array, int64, value), emit


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return float64(_LANES_TYPE, int64), lambda _, builder, __, arguments: builder.extract_element(*arguments)
