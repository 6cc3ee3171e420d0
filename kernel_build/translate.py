"""From the kernels of one source file to LLVM's IR, not yet optimised, and so the same for every processor.

Each kernel gets an entry point ``int32 entry(Slot *arguments, void *result)``, which returns zero unless the kernel
raised. ``extension/module.c`` defines a slot: a number or an array's address, and then that array's shape.
"""

from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir

from esndist.runtime.compiler.translation import OPTIONS, compiling, signature
from esndist.runtime.kernels import KERNELS, Kernel

_WORD = ir.IntType(64)
_SLOT_WORDS = 4  # a value, and the lengths of up to three axes


def _read(builder: Any, words: Any, index: int, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(words, [_WORD(index)]), kind.as_pointer()))


def _argument(context: Any, builder: Any, words: Any, position: int, kind: Any) -> Any:
    """Numba's value for the argument in that slot."""
    first = position * _SLOT_WORDS
    if kind == numba.boolean:
        return builder.icmp_signed("!=", _read(builder, words, first, _WORD), _WORD(0))
    if not isinstance(kind, numba.types.Array):
        return _read(builder, words, first, context.get_value_type(kind))
    item_size = _WORD(kind.dtype.bitwidth // 8)
    shape = [_read(builder, words, first + 1 + axis, _WORD) for axis in range(kind.ndim)]
    strides = [item_size]
    for length in reversed(shape[1:]):  # in C order, an axis steps over all the axes after it
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = _read(builder, words, first, context.get_data_type(kind.dtype).as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
    return array._getvalue()


def _entry_point(compiled: Any, symbol: str) -> Any:
    """A module with one function, which unpacks the slots and calls the kernel by Numba's own convention."""
    context, kinds = compiled.target_context, compiled.signature
    module = context.create_module(symbol)
    entry = ir.Function(module, ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()] * 2), symbol)
    builder = ir.IRBuilder(entry.append_basic_block())
    words, result = entry.args
    arguments = [_argument(context, builder, words, position, kind) for position, kind in enumerate(kinds.args)]
    callee = context.declare_function(module, compiled.fndesc)
    status, value = context.call_conv.call_function(builder, callee, kinds.return_type, kinds.args, arguments)
    if kinds.return_type != numba.void:
        value = builder.zext(value, _WORD) if kinds.return_type == numba.boolean else value
        builder.store(value, builder.bitcast(result, value.type.as_pointer()))
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module


def _description(kernel: Kernel) -> dict[str, Any]:
    arguments = [[name, *argument] for name, argument in kernel.arguments.items()]
    symbol = f"entry_{kernel.name.replace('.', '_')}"
    return {"name": kernel.name, "symbol": symbol, "result": kernel.result, "arguments": arguments}


def translate(module_name: str) -> dict[str, Any]:
    """The IR of a module's kernels, and a description of each."""
    import_module(module_name)
    kernels = [kernel for kernel in KERNELS.values() if kernel.function.__module__ == module_name]
    descriptions = [_description(kernel) for kernel in kernels]
    code = llvm.parse_assembly("")
    for kernel, description in zip(kernels, descriptions, strict=True):
        with compiling():
            dispatcher = numba.njit(signature(kernel), no_cpython_wrapper=True, **OPTIONS)(kernel.function)
            (compiled,) = dispatcher.overloads.values()
            part = llvm.parse_assembly(compiled.library.get_llvm_str())
            part.link_in(llvm.parse_assembly(str(_entry_point(compiled, description["symbol"]))))
        code.link_in(part)
    return {"kernels": descriptions, "ir": str(code)}
