"""The primitive operations of kernels that Python cannot express. `compiler` has the machine code of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from .arrays import Array

LANES = 16  # the doubles in a SIMD vector, each of which is a *lane*
Lanes = Any  # a vector of `LANES` doubles. It has +, -, * and /, with another vector or with a number.


@dataclass(frozen=True)
class Intrinsic:
    """An operation, by the name of its implementation, and any constants that are compiled into it."""

    name: str
    constants: Any = None


def _intrinsic(declaration: Callable[..., Any]) -> Any:
    return Intrinsic(declaration.__name__)


@_intrinsic
def like(model: float, value: float) -> Any:
    """``value`` in the precision of ``model``. A bare constant would turn single precision into double."""


@_intrinsic
def by_precision(model: float, double: float, single: float) -> Any:
    """`double` if `model` is a float64, and `single` if it is a float32."""


@_intrinsic
def select(condition: bool, yes: float, no: float) -> Any:
    """``yes if condition else no``, in the lower of their precisions, without a branch that is slow to compile."""


@_intrinsic
def power_of_two(shifted: float) -> Any:
    """Two to the integer that the lowest bits of ``shifted`` hold."""


@_intrinsic
def mantissa_and_power(x: float) -> Any:
    """``(mantissa, power)``, with ``x = mantissa * 2**power`` and the mantissa within a factor sqrt(2) of one."""


def polynomial(double_and_single: tuple[tuple[float, ...], ...]) -> Callable[[float], float]:
    """An unrolled polynomial, given its coefficients for both precisions, from the constant term upwards."""
    return cast(Callable[[float], float], Intrinsic("polynomial", double_and_single))


@_intrinsic
def load(array: Array, row: int) -> Lanes:
    """Read ``array[row]`` as one vector. The array is C-contiguous with `LANES` columns, and `row` is not checked."""


@_intrinsic
def store(array: Array, row: int, value: Lanes | float) -> None:
    """Set ``array[row]`` to a vector, or fill it with one number."""


@_intrinsic
def lane(value: Lanes, index: int) -> Any:
    """The number at position `index` of a vector."""
