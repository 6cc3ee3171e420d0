"""Tells Numba what the declarations of `runtime` mean: the types of arguments, the helpers and the intrinsics."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import typeof_impl

from ..intrinsics import Intrinsic
from ..kernels import Argument, Helper, Kernel
from . import lanes, scalars

# "contract" allows fused multiply-adds. Full fastmath would assume that nothing is infinite, as integration limits are.
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract"}}
if hasattr(getattr(getattr(numba.core, "options", None), "DefaultOptions", None), "_nrt"):
    # Numba's private option to count no references. A build needs it; at run time it only saves time.
    OPTIONS["_nrt"] = False


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Let Numba compile even under ``NUMBA_DISABLE_JIT``, since kernels use intrinsics and cannot be interpreted."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        gc_was_on = gc.isenabled()
        gc.disable()  # the compiler makes so many objects that collections take a seventh of its time
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled
            if gc_was_on:
                gc.enable()


def _numba_type(argument: Argument) -> Any:
    number = getattr(numba.types, argument.dtype)
    return numba.types.Array(number, argument.axes, "C", readonly=not argument.writable) if argument.axes else number


def signature(kernel: Kernel) -> Any:
    """The kernel's annotations as Numba's types."""
    return getattr(numba.types, kernel.result)(*map(_numba_type, kernel.arguments.values()))


@functools.cache
def dispatcher(helper: Helper) -> Any:
    """Numba's object for a helper, which holds a compiled version for each set of types that it is called with."""
    with compiling():
        return numba.njit(no_cpython_wrapper=True, **(OPTIONS | helper.options))(helper.function)


@functools.cache
def _implementation(operation: Intrinsic) -> Callable[..., Any]:
    found = getattr(scalars, operation.name, None) or getattr(lanes, operation.name)
    return found if operation.constants is None else found(operation.constants)


@typeof_impl.register(Helper)
def _type_of_helper(helper: Helper, _: Any) -> Any:
    return numba.types.Dispatcher(dispatcher(helper))


@typeof_impl.register(Intrinsic)
def _type_of_intrinsic(operation: Intrinsic, _: Any) -> Any:
    implementation, context = _implementation(operation), cpu_target.typing_context
    context.refresh()  # a polynomial's intrinsic may be new to it
    return context.resolve_value_type(implementation)
