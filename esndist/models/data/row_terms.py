"""Row terms: a row's offset, weights and time, and the covariates of its scale or of its random effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .tables.arrays import check_responses, numbers, per_cell, table

ROW_TERMS = ("offset", "freq_weights", "var_weights", "exog_scale")
GROUP_TERMS = ("exog_re", "time")  # the row terms that only a mixed model has


def read_row_term(values: Any, name: str, n: int, ynames: Sequence[str]) -> np.ndarray:
    """The row term called `name` as a float array of n rows, with NaN where a value is missing."""
    p = len(ynames)
    if name in ("exog_scale", "exog_re"):
        array = table(values, name)
    elif name == "offset":
        check_responses(values, name, ynames)
        array = numbers(values, name)
        if array.shape == (n,) and n == p > 1:
            raise ValueError(f"offset may hold a value for each row or for each response. Pass a table, {n} by {p}.")
        array = array.reshape(n, 1) if array.shape in ((n,), (n, 1)) else per_cell(array, name, n, p)
        array = np.broadcast_to(array, (n, p)).copy()
    else:
        array = numbers(values, name)
        if array.shape not in ((), (n,), (n, 1)):
            raise ValueError(f"{name} must have one value for each of the {n} rows; its shape is {array.shape}.")
        array = np.broadcast_to(array.ravel(), n).copy()
    if len(array) != n:
        raise ValueError(f"{name} must have {n} rows, but has {len(array)}.")
    return array


def invalid_rows(array: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    """A mask of the rows in which the row term `name` is out of its range, and a phrase that says how."""
    if name == "freq_weights":
        return (array < 0) | np.isinf(array), "freq_weights is negative or infinite"
    if name == "var_weights":
        return (array <= 0) | np.isinf(array), "var_weights is zero, negative or infinite"
    return np.asarray(np.isinf(array).any(axis=tuple(range(1, array.ndim)))), f"{name} is infinite"
