"""Arrays, lists and pandas objects, turned into float64 tables with their labels checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from ....distributions.inputs import as_floats
from .conversion import as_pandas


class NoRowsLeft(MissingDataError, ValueError):
    """The error that every row has a missing value, so that none is left to fit."""


def numbers(values: Any, name: str) -> np.ndarray:
    """A float64 copy of `values` in which every kind of missing value is NaN."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame):
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in values.dtypes):
            return values.to_numpy(dtype=float, copy=True)
        return np.column_stack([numbers(column, f"{name} column {label!r}") for label, column in values.items()])
    try:
        return as_floats(name, values)
    except ValueError:
        texts = [value for value in np.array(values, dtype=object).flat if isinstance(value, str | bytes)]
        if not texts:
            raise
        is_no_number = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna()
        raise ValueError(
            f"{name} must be numeric, but holds text such as {texts[int(is_no_number.argmax())]!r}. Convert it first: "
            "esndist.parse_censored reads entries like '<0.5', and a formula encodes categories of a covariate."
        ) from None


def table(values: Any, name: str) -> np.ndarray:
    """A float64 matrix with a row for each observation; a vector becomes one column."""
    array = numbers(values, name)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"{name} must have shape (n,) or (n, columns), not {array.shape}.")
    return array if array.ndim == 2 else array[:, None]


def check_has_values(array: np.ndarray, argument: str, names: list[str] | None) -> None:
    """Refuse a column with no value at all, which would leave no row even under ``missing="drop"``."""
    if len(array) and (empty := np.flatnonzero(np.isnan(array).all(axis=0)).tolist()):
        labels = [names[j] for j in empty] if names and array.size == len(array) * len(names) else empty
        place = f", in its column(s) {labels}," if names or array.ndim == 2 else ""
        remedy = "Leave it out, or check how the file was read."
        raise NoRowsLeft(f"{argument}{place} is missing in every row, so no rows are left. {remedy}")


def column_names(values: Any) -> list[str] | None:
    if isinstance(values, pd.DataFrame):
        return ["_".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in values.columns]
    if isinstance(values, pd.Series) and values.name is not None:
        return [str(values.name)]
    info = getattr(values, "design_info", None)  # of a design matrix from patsy
    return None if info is None else list(info.column_names)


def shared_index(arguments: dict[str, Any]) -> pd.Index | None:
    """The row labels of the labelled arguments, which must agree."""
    labelled = [(name, v.index) for name, v in arguments.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            remedy = "Align them, or pass plain arrays to match rows by position."
            raise ValueError(f"the indices of {labelled[0][0]} and {name} are not aligned. {remedy}")
    return labelled[0][1] if labelled else None


def check_responses(values: Any, name: str, ynames: Sequence[str] | None) -> None:
    """Refuse labels that name the responses in another order, or name other responses."""
    if ynames is None or len(ynames) == 1:
        return
    if isinstance(values, pd.Series) and len(values) == len(ynames):
        labels = [str(label) for label in values.index]
        agree = labels == list(ynames) or isinstance(values.index, pd.RangeIndex)
    elif isinstance(values, pd.DataFrame):
        labels = column_names(values) or []
        agree = all(label == own or label not in ynames for label, own in zip(labels, ynames, strict=False))
    else:
        return
    if not agree:
        raise ValueError(f"the labels of {name}, {labels}, are not aligned with the responses, {list(ynames)}.")


def per_cell(values: Any, name: str, n: int, p: int, ynames: Sequence[str] | None = None) -> np.ndarray:
    """A float array of shape (1, p) from a scalar or a value for each of p responses, or (n, p) from n rows."""
    array = numbers(values, name)
    if isinstance(values, pd.Series) and len(values) == n == p > 1:  # ambiguous, unless labelled by response
        labels = [str(label) for label in values.index]
        if labels != list(ynames or ()) or values.index.equals(pd.RangeIndex(n)):
            raise ValueError(
                f"{name} may hold one value for each row or for each column, since there are {n} of both. For the "
                "columns, pass a list; for the rows, a table with a value in every cell."
            )
    if array.shape in ((), (p,), (1, p)):
        return np.broadcast_to(array, (1, p)).copy()
    if array.shape == (n, p) or (p == 1 and array.shape == (n,)):
        return array.reshape(n, p)
    accepted = f"a scalar, one value per response ({p}), or one per cell ({n if p == 1 else f'{n} by {p}'})"
    raise ValueError(f"{name} must be {accepted}; its shape is {array.shape}.")
