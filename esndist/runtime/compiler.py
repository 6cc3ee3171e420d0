"""What esndist needs of Numba beyond its public interface, and what it does when Numba's cache is damaged."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from .progress import notify

_NOTICE = "esndist is compiling for this machine. This takes some seconds, once for each kind of work."


def _without_reference_counts() -> dict[str, bool]:
    """Numba's private option to count no references, if it exists. It saves time and changes no result."""
    defaults = getattr(getattr(numba.core, "options", None), "DefaultOptions", None)
    return {"_nrt": False} if hasattr(defaults, "_nrt") else {}


# Not full fastmath, which assumes that no limit is infinite.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract"}, **_without_reference_counts()}


@contextlib.contextmanager
def _enabled() -> Iterator[None]:
    """Let Numba compile even under ``NUMBA_DISABLE_JIT``, since kernels use intrinsics and cannot be interpreted."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        self.said = self.said or notify(_NOTICE)

    def on_end(self, _: Any) -> None:
        pass


_announcer = _Announcer()


def deferred(function: Callable[..., Any], **options: Any) -> Any:
    """Wrap a function so that it is compiled as a part of whatever calls it."""
    with _enabled():
        return numba.njit(no_cpython_wrapper=True, **(_OPTIONS | options))(function)


def _from_cache(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    try:
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # a damaged file raises whatever its unpickling runs into
        numba.njit(cache=True)(function).recompile()  # with no signature yet, this only empties the index
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)


def compiled(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Load a function's machine code from the cache if it is whole there; or compile it, and cache it if possible."""
    with _enabled(), event.install_listener("numba:compile", _announcer):
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes so many objects that collections take a seventh of its time
        try:
            return _from_cache(function, signature)
        except (RuntimeError, OSError):  # no folder to keep the cache in
            return numba.njit(signature, nogil=True, **_OPTIONS)(function)
        finally:
            if collecting:
                gc.enable()
