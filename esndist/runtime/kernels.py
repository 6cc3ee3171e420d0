"""Decorators that declare *kernels*: numerical loops, written in Python, that become machine code in a build.

The decorators only record what is to be compiled, so this module needs no compiler. Kernels never allocate: callers
pass outputs and workspace. That is why their machine code runs without Numba.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_args

from . import library
from .arrays import Array, Ints

Compilable = TypeVar("Compilable", bound=Callable[..., Any])


class Argument(NamedTuple):
    """The type of a kernel's argument. One with no axes is a number."""

    dtype: str
    axes: int = 0
    writable: bool = False


# A kernel's arrays, by number of axes. In: read-only, copied if not C-contiguous. Out and Index: must be C-contiguous.
In1 = Annotated[Array, Argument("float64", 1)]
In2 = Annotated[Array, Argument("float64", 2)]
In3 = Annotated[Array, Argument("float64", 3)]
Out1 = Annotated[Array, Argument("float64", 1, writable=True)]
Out2 = Annotated[Array, Argument("float64", 2, writable=True)]
Out3 = Annotated[Array, Argument("float64", 3, writable=True)]
Index1 = Annotated[Ints, Argument("int64", 1, writable=True)]
Index2 = Annotated[Ints, Argument("int64", 2, writable=True)]

_NUMBERS = {float: "float64", int: "int64", bool: "boolean"}


@dataclass(frozen=True)
class Kernel:
    """A function that Python calls, to be compiled for the types in its annotations."""

    function: Callable[..., Any]
    single: tuple[str, ...]  # the arrays that are float32, although they are annotated as float64

    @property
    def name(self) -> str:
        module = self.function.__module__.removeprefix("esndist.")
        return f"{module}.{self.function.__name__}{'.single' if self.single else ''}"

    @property
    def arguments(self) -> dict[str, Argument]:
        arguments = {}
        for name, parameter in inspect.signature(self.function).parameters.items():
            annotation = parameter.annotation
            argument = Argument(_NUMBERS[annotation]) if annotation in _NUMBERS else get_args(annotation)[1]
            arguments[name] = argument._replace(dtype="float32") if name in self.single else argument
        return arguments

    @property
    def result(self) -> str:
        """The type of the number that the kernel returns, or "void"."""
        annotation = self.function.__annotations__["return"]
        return "void" if annotation is None else _NUMBERS[annotation]


@dataclass(frozen=True, eq=False)
class Helper:
    """A function that only kernels call. It is compiled as a part of its caller, for the types that it is given."""

    function: Callable[..., Any]
    options: dict[str, Any] = field(default_factory=dict)  # Numba's


KERNELS: dict[str, Kernel] = {}  # those of the modules that have been imported, by name


def helper(function: Compilable) -> Compilable:
    """Declare a function that only kernels call."""
    return cast(Compilable, Helper(function))


def inlined(function: Compilable) -> Compilable:
    """Declare a function that only kernels call, inlined so that the loop around it can be vectorised."""
    return cast(Compilable, Helper(function, {"forceinline": True}))


def summing(function: Compilable) -> Compilable:
    """Declare a function that only kernels call, and whose sums may be reordered, as vectorising them requires."""
    return cast(Compilable, Helper(function, {"fastmath": {"contract", "reassoc"}}))


def kernel(function: Callable[..., Any], single: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Declare a function that Python calls. The arrays named in `single` are float32.

    The call checks each argument against its annotation, and releases the GIL. It does not check the arrays' lengths.
    """
    declared = Kernel(function, single)
    KERNELS[declared.name] = declared
    machine_code: Callable[..., Any] | None = None  # found at the first call, since a build imports this module too

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            machine_code = _machine_code(declared)
        return machine_code(*arguments)

    return call


def _machine_code(declared: Kernel) -> Callable[..., Any]:
    if (instruction_set := library.instruction_set()) != library.JIT:
        return library.load(declared.name, instruction_set)
    # Imported by name, since the compiler builds on this module, and is the one part of the package that needs Numba.
    return import_module(".compiler.jit", __package__).compile_now(declared)
