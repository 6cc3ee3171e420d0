"""The names of the array types that the package uses, and arrays that are aligned for vector instructions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def aligned(rows: int, columns: int, kind: Any = np.float64) -> NDArray[Any]:
    """An empty array that starts on a 64-byte cache line. A SIMD vector across two takes twice as long to load."""
    flat = np.empty(rows * columns + 16, kind)  # 16 spare entries are at least 64 bytes
    start = -flat.ctypes.data % 64 // flat.itemsize  # the entries before the next multiple of 64 bytes
    return flat[start : start + rows * columns].reshape(rows, columns)
