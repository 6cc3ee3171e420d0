"""Finds the library of compiled kernels, checks that it was built from these sources, and picks an instruction set."""

import os
import sys
import zlib
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[1]
JIT = "jit"  # stands for an instruction set where Numba compiles the kernels at run time
_BUILD_FAILURE = PACKAGE / "runtime" / "build-failure.txt"  # a build that fails leaves its reason here
_FALLBACK = 'install esndist with its extra "jit", or run `pip install numba`'


def checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


@cache
def _library() -> Any:
    """The extension module. Raises `ImportError` if there is none, or if this machine cannot load it."""
    if "free-threading" in sys.version:
        raise ImportError("A free-threaded Python cannot load an extension of the stable ABI.")
    return import_module("._kernels", __package__)


def _changed_sources(library: Any) -> list[str]:
    """The files that the kernels were compiled from, and that are now different."""
    if not (PACKAGE / "__init__.py").exists():  # an application that was frozen without its sources
        return []
    paths = {PACKAGE / name: built_from for name, built_from in library.sources().items()}
    return [str(path) for path, built_from in paths.items() if not path.exists() or checksum(path) != built_from]


def _stale(cause: str) -> RuntimeError:
    return RuntimeError(
        f"esndist's compiled kernels are out of date: {cause}. "
        "In a clone, run `python run.py build`. Otherwise install esndist again."
    )


@cache
def instruction_set() -> str:
    """What the kernels run on: ``ESNDIST_KERNELS`` if it is set, else the best that the processor has, else `JIT`."""
    wanted = os.environ.get("ESNDIST_KERNELS", "").strip()
    if wanted == JIT:
        if find_spec("numba") is None:
            raise ImportError(f"ESNDIST_KERNELS={JIT} needs Numba: {_FALLBACK}.")
        return JIT
    try:
        library = _library()
    except ImportError as error:
        if not wanted and find_spec("numba") is not None:
            return JIT
        reason = f"Their build failed: {_BUILD_FAILURE.read_text('utf-8')}" if _BUILD_FAILURE.exists() else error
        advice = f"{_FALLBACK}, and unset ESNDIST_KERNELS" if wanted else _FALLBACK
        raise ImportError(
            f"esndist has no compiled kernels for this machine. To compile them at run time, {advice}. "
            f"In a clone, `python run.py build` builds them.\n{reason}"
        ) from None
    if changed := _changed_sources(library):
        raise _stale(f"{', '.join(changed)} changed after they were built")
    usable = library.instruction_sets()  # the best comes last
    if wanted and wanted not in usable:
        raise ValueError(f"ESNDIST_KERNELS must be one of {', '.join([*usable, JIT])} on this machine, got {wanted!r}")
    return wanted or usable[-1]


def load(name: str, instruction_set: str) -> Callable[..., Any]:
    """The compiled kernel of that name."""
    try:
        return _library().kernel(name, instruction_set)
    except KeyError:
        raise _stale(f"they lack {name}") from None
