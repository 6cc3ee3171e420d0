"""The fallback where there is no library of kernels: compile each on first use, and keep it in Numba's disk cache."""

import functools
import types
import zlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

from ..kernels import Kernel
from ..library import PACKAGE
from ..progress import notify
from .translation import OPTIONS, compiling, signature

_NOTICE = "esndist is compiling for this machine. This takes some seconds, once for each kind of work."


@functools.cache
def _source_digest() -> int:
    """A checksum of the package, to name cache entries: Numba's cache notices a change in the kernel's file alone."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py"))))


class _Announcer(event.Listener):
    said = False  # whether the user has been told, as they are once, that Numba has started to compile

    def on_start(self, _: Any) -> None:
        self.said = self.said or notify(_NOTICE)

    def on_end(self, _: Any) -> None:
        pass


_announcer = _Announcer()


def _load_or_compile(function: Callable[..., Any], kinds: Any) -> Any:
    """Load a function's machine code from the cache if it is whole there; or compile it, and cache it."""
    try:
        return numba.njit(kinds, cache=True, nogil=True, **OPTIONS)(function)
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # a damaged file raises whatever its unpickling runs into
        numba.njit(cache=True)(function).recompile()  # with no signature yet, this only empties the index
        return numba.njit(kinds, cache=True, nogil=True, **OPTIONS)(function)


def compile_now(kernel: Kernel) -> Callable[..., Any]:
    """The kernel, compiled for this processor."""
    # Numba names cache files by `__qualname__`. Each holds one signature, so processes that start together agree.
    function = types.FunctionType(kernel.function.__code__, kernel.function.__globals__)
    function.__qualname__ = f"{kernel.function.__name__}_{len(kernel.single)}_{_source_digest():08x}"
    with compiling(), event.install_listener("numba:compile", _announcer):
        try:
            compiled = _load_or_compile(function, signature(kernel))
        except (RuntimeError, OSError):  # there is no folder to keep the cache in
            compiled = numba.njit(signature(kernel), nogil=True, **OPTIONS)(function)
    inputs = [i for i, argument in enumerate(kernel.arguments.values()) if argument.axes and not argument.writable]

    def call(*given: Any) -> Any:
        arguments = list(given)
        for i in inputs:
            arguments[i] = np.require(given[i], requirements=["CONTIGUOUS", "ALIGNED"])
        return compiled(*arguments)

    return call
