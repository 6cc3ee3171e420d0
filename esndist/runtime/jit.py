"""Decorators that compile and cache *kernels*, the numerical loops that Numba turns into machine code.

Kernels never allocate: callers pass outputs and workspace. That lets them run without reference counting,
which would otherwise dominate both their compile time and the cost of a small call.
"""

import contextlib
import functools
import gc
import inspect
import types
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from .progress import notify

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Compilable = TypeVar("Compilable", bound=Callable[..., Any])


def _array(kind: Any, axes: int, *, readonly: bool = False) -> Any:
    return numba.types.Array(kind, axes, "C", readonly=readonly)


# A kernel's arrays, by number of axes. In: read-only, copied if not C-contiguous. Out and Index: must be C-contiguous.
In1 = Annotated[Array, _array(numba.float64, 1, readonly=True)]
In2 = Annotated[Array, _array(numba.float64, 2, readonly=True)]
In3 = Annotated[Array, _array(numba.float64, 3, readonly=True)]
Out1 = Annotated[Array, _array(numba.float64, 1)]
Out2 = Annotated[Array, _array(numba.float64, 2)]
Out3 = Annotated[Array, _array(numba.float64, 3)]
Index1 = Annotated[Ints, _array(numba.int64, 1)]
Index2 = Annotated[Ints, _array(numba.int64, 2)]

CALLEE_FOLDERS = "runtime", "gaussian"  # a kernel calls only into these and its own file
_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}
_NOTICE = "esndist is compiling for this machine. This takes some seconds, once for each kind of work."
# "contract" allows fused multiply-adds. Full fastmath would assume that nothing is infinite, as integration limits are.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract"}}
if hasattr(getattr(getattr(numba.core, "options", None), "DefaultOptions", None), "_nrt"):
    _OPTIONS["_nrt"] = False  # Numba's private option to count no references. It saves time and changes no result.


def _signature(function: Callable[..., Any], single: tuple[str, ...]) -> tuple[Any, ...]:
    """Numba's types for a function's arguments, from its annotations. The arrays named in `single` are float32."""
    kinds = {
        name: _SCALARS.get(parameter.annotation) or get_args(parameter.annotation)[1]
        for name, parameter in inspect.signature(function).parameters.items()
    }
    return tuple(kind.copy(dtype=numba.float32) if name in single else kind for name, kind in kinds.items())


@functools.cache
def _source_digest() -> int:
    """A checksum of all callees' files, to name cache entries: Numba's cache does not notice a change in them."""
    paths = (path for folder in CALLEE_FOLDERS for path in sorted((Path(__file__).parents[1] / folder).rglob("*.py")))
    return zlib.crc32(b"".join(path.read_bytes() for path in paths))


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Let Numba compile even under ``NUMBA_DISABLE_JIT``, since kernels use intrinsics and cannot be interpreted."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


class _Announcer(event.Listener):
    said = False  # whether the user has been told, as they are once, that Numba has started to compile

    def on_start(self, _: Any) -> None:
        self.said = self.said or notify(_NOTICE)

    def on_end(self, _: Any) -> None:
        pass


_announcer = _Announcer()


def _load_or_compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    try:
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # a damaged file raises whatever its unpickling runs into
        numba.njit(cache=True)(function).recompile()  # with no signature yet, this only empties the index
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)


def _compiled(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Load a function's machine code from the cache if it is whole there; or compile it, and cache it if possible."""
    with _jit_enabled(), event.install_listener("numba:compile", _announcer):
        gc_was_on = gc.isenabled()
        gc.disable()  # the compiler makes so many objects that collections take a seventh of its time
        try:
            return _load_or_compile(function, signature)
        except (RuntimeError, OSError):  # no folder to keep the cache in
            return numba.njit(signature, nogil=True, **_OPTIONS)(function)
        finally:
            if gc_was_on:
                gc.enable()


def helper(function: Compilable, **options: Any) -> Compilable:
    """Compile a function that only kernels call, as a part of its caller. `options` go to Numba."""
    with _jit_enabled():
        return numba.njit(no_cpython_wrapper=True, **(_OPTIONS | options))(function)


def inlined(function: Compilable) -> Compilable:
    """Compile a function that only kernels call, inlined so that the loop around it can be vectorised."""
    return helper(function, forceinline=True)


def summing(function: Compilable) -> Compilable:
    """Compile a function that only kernels call, and whose sums may be reordered, as vectorising them requires."""
    return helper(function, fastmath={"contract", "reassoc"})


def kernel(function: Callable[..., Any], single: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Compile a function that Python calls, on first use, for the types in its annotations; and cache it on disk.

    The arrays named in ``single`` are float32. Each cache file holds one signature, so processes that start
    together all write the same entry.
    """
    signature = _signature(function, single)
    inputs = [i for i, kind in enumerate(signature) if isinstance(kind, numba.types.Array) and not kind.mutable]

    @functools.cache
    def machine_code() -> Any:
        copy = types.FunctionType(function.__code__, function.__globals__)  # Numba names cache files by `__qualname__`
        copy.__qualname__ = f"{function.__name__}_{len(single)}_{_source_digest():08x}"
        return _compiled(copy, signature)

    @functools.wraps(function)
    def call(*given: Any) -> Any:
        arguments = list(given)
        for i in inputs:
            arguments[i] = np.ascontiguousarray(given[i])
        return machine_code()(*arguments)

    return call


def aligned(rows: int, columns: int, kind: Any = np.float64) -> NDArray[Any]:
    """An empty array that starts on a 64-byte cache line. A SIMD vector across two takes twice as long to load."""
    flat = np.empty(rows * columns + 16, kind)  # 16 spare entries are at least 64 bytes
    start = -flat.ctypes.data % 64 // flat.itemsize  # the entries before the next multiple of 64 bytes
    return flat[start : start + rows * columns].reshape(rows, columns)
