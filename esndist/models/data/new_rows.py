"""The covariates and limits of the rows that a prediction is for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arrays import check_responses, column_names, per_cell, shared_index, table
from .censoring import limits
from .choices import one_of
from .dataset import Data
from .flags import holds_flags
from .formula import Formula
from .named_columns import resolve
from .tables import as_frame, as_pandas, unlabelled

KINDS = ("mean", "linear", "observed", "prob_censored")


class NewRows(NamedTuple):
    exog: np.ndarray
    left: np.ndarray  # (n, p)
    right: np.ndarray
    index: pd.Index | None  # type: ignore[assignment]


def new_rows(
    data: Data,
    formula: Formula | None,
    exog: Any,
    which: str = "linear",
    left: Any = None,
    right: Any = None,
    transform: bool = True,
) -> NewRows:
    """Checked covariates, and the limits if `which` needs them. No `exog` means the rows that were fitted."""
    one_of(which, "which", KINDS)
    given, frame = {"left": unlabelled(left), "right": unlabelled(right)}, None
    if exog is None:
        x, index = data.exog, data.index
    elif formula is not None and transform and not _is_matrix(exog):
        frame = as_frame(exog, "exog")
        x, index = formula.covariates(frame, data), frame.index
    else:
        x, index = _covariates(as_pandas(exog), data.xnames)
    if np.isinf(x).any():
        raise ValueError("exog must be finite; a NaN gives a NaN prediction.")
    shape = (len(x), len(data.ynames))
    if which in ("mean", "linear"):
        if left is not None or right is not None:
            raise ValueError(f"left and right have no effect on which={which!r}.")
        return NewRows(x, np.broadcast_to(-np.inf, shape), np.broadcast_to(np.inf, shape), index)

    sides = []
    for (side, limit), fitted in zip(given.items(), limits(data), strict=True):
        if formula is not None and frame is not None:
            limit = resolve(formula.limit_columns.get(side) if limit is None else limit, side, frame)
        if limit is not None:
            if holds_flags(limit):
                raise ValueError(f"{side} must hold limits, not flags.")
            check_responses(limit, side, data.ynames)
            if index is not None and _has_row_labels(limit, *shape):
                shared_index({"exog": pd.DataFrame(index=index), side: limit})
            limit = per_cell(limit, side, *shape, data.ynames)
        elif exog is None:
            limit = fitted
        elif (fitted == fitted[0]).all():
            limit = fitted[0]
        else:
            raise ValueError(f"the {side} limits differ between the fitted rows, so pass {side}= for the new ones.")
        sides.append(np.broadcast_to(limit, shape))
    if (sides[0] >= sides[1]).any():
        raise ValueError("left must be below right.")
    return NewRows(x, sides[0], sides[1], index)


def _is_matrix(exog: Any) -> bool:
    return isinstance(exog, list) or (isinstance(exog, np.ndarray) and not exog.dtype.names)


def _has_row_labels(limit: Any, n: int, p: int) -> bool:
    return (isinstance(limit, pd.DataFrame) or (isinstance(limit, pd.Series) and p == 1)) and len(limit) == n


def _covariates(exog: Any, names: list[str]) -> tuple[np.ndarray, pd.Index | None]:
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = exog.to_frame().T
    x = table([exog] if np.isscalar(exog) else exog, "exog")
    if len(names) > 1 and np.ndim(exog) == 1:
        x = x.T
    if x.shape[1] != len(names):
        raise ValueError(f"exog must have {len(names)} column(s), for {names}; its shape is {x.shape}.")
    labels = (
        column_names(exog) if isinstance(exog, pd.DataFrame) and not isinstance(exog.columns, pd.RangeIndex) else None
    )
    was_named = set(names) - {"const", *(f"x{j + 1}" for j in range(len(names)))}
    if labels is not None and labels != names and (was_named or set(labels) == set(names)):
        raise ValueError(f"the columns of exog, {labels}, are not aligned with those fitted, {names}.")
    return x, exog.index if isinstance(exog, pd.Series | pd.DataFrame) else None
