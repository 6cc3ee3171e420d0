"""The arguments of one `TESN`, when they are plain numbers, lists and arrays, as `FastPath` takes them.

Nothing is refused here. Whatever is unusual or wrong is left to `inputs`, which is slower and says why.
"""

from typing import Any

import numpy as np

from ..engines.fast_path import MOST_DIMENSIONS
from ..runtime.jit import Array

_SCALARS, _SEQUENCES = {float, int, np.float64, np.int64}, {list, tuple}
_DOUBLE = np.dtype(float)


def packed(Sigma: Any, points: tuple[Any, ...], tau: Any) -> tuple[Array, tuple[int, ...]] | None:
    """A copy of all the numbers, and the shape of a point. ``points`` are lam, mu, a and b."""
    try:
        if type(Sigma) is not np.ndarray:
            if type(Sigma) not in _SCALARS and type(Sigma) not in _SEQUENCES:
                return None
            Sigma = np.array(Sigma)
        event = Sigma.shape[:1]
        p, parts = event[0] if event else 1, [Sigma]
        if Sigma.shape != event * 2 or not 0 < p <= MOST_DIMENSIONS:
            return None
        for value in points:
            if type(value) in _SEQUENCES:
                value = np.array(value)
            if type(value) is np.ndarray and value.shape == event:
                parts.append(value)
            elif type(value) in _SCALARS:
                parts.append((value,) * p)
            else:
                return None
        if type(tau) not in _SCALARS and (type(tau) is not np.ndarray or tau.shape):
            return None
        numbers = np.concatenate((*parts, tau), axis=None)
    except (TypeError, ValueError, OverflowError):
        return None
    if numbers.dtype is _DOUBLE:
        return numbers, event
    return (numbers.astype(float), event) if numbers.dtype.kind in "fiu" else None


def unpacked(numbers: Array, p: int, event: tuple[int, ...]) -> dict[str, Any]:
    """The arguments by name. ``numbers`` becomes read-only."""
    numbers.setflags(write=False)
    points, Sigma = numbers[p * p : -1].reshape(4, *event), numbers[: p * p].reshape(p, p) if event else numbers[0]
    return {"Sigma": Sigma, "lam": points[0], "mu": points[1], "a": points[2], "b": points[3], "tau": numbers[-1]}
