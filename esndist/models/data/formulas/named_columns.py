"""Detection limits, masks, offsets and weights that go with a formula: named by columns, and cut to its subset."""

from typing import Any

import numpy as np
import pandas as pd

from ..laboratory.flags import NO_MASK, holds_flags
from ..tables.arrays import numbers, shared_index
from ..tables.conversion import column_of, label_of, unlabelled


def names_columns(value: Any, name: str, n: int) -> bool:
    """Whether an argument names columns. A list of text does, unless it is a mask with a word for each of n rows."""
    if not isinstance(value, list | tuple):
        return isinstance(value, str)
    return any(isinstance(entry, str) for entry in value) and not (name.endswith("censored") and len(value) == n)


def restricted(data: pd.DataFrame, given: dict[str, Any], subset: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and each argument that has an entry for every row, restricted to the rows that `subset` picks."""
    rows = pd.Series(np.arange(len(data)), data.index).loc[unlabelled(subset)].to_numpy()

    def part(name: str, value: Any) -> Any:
        value = unlabelled(value)
        if names_columns(value, name, len(data)):
            return value if isinstance(value, str) else [part(name, entry) for entry in value]
        if not hasattr(value, "__len__") or np.shape(value)[:1] != (len(data),):
            return value
        shared_index({"data": data, name: value})
        if isinstance(value, list | tuple):
            return [value[row] for row in rows]
        return value.iloc[rows] if isinstance(value, pd.Series | pd.DataFrame) else np.asanyarray(value)[rows]

    return data.iloc[rows], {name: part(name, value) for name, value in given.items()}


def resolve(value: Any, name: str, data: pd.DataFrame) -> Any:
    """An argument with columns in the place of their names; None in a list means no censoring, or no offset."""
    if not names_columns(value, name, len(data)):
        return value
    neutral = {"left": -np.inf, "right": np.inf, "offset": 0.0}
    absent = NO_MASK if name.endswith("censored") else neutral.get(name, np.nan)  # what None in a list stands for
    entries, columns = [value] if isinstance(value, str) else value, []
    for entry in entries:
        if isinstance(entry, str) and label_of(data, entry) is None:
            raise ValueError(f"{name} names the column {entry!r}, which is not in the data.")
        column = column_of(data, entry) if isinstance(entry, str) else absent if entry is None else unlabelled(entry)
        shared_index({"data": data, name: column})
        if absent is not NO_MASK:
            if name in ("left", "right") and holds_flags(column):
                raise ValueError(f"{name} holds limits, but {entry!r} holds flags. Pass a mask as {name}_censored.")
            column = numbers(column, f"{name} column {entry!r}")
        columns.append(np.broadcast_to(np.asarray(column), len(data)))
    labels = [f"{entry if isinstance(entry, str) else name}[{j}]" for j, entry in enumerate(entries)]
    if name == "exog_scale":  # these name parameters
        labels = [entry if isinstance(entry, str) else f"z{j + 1}" for j, entry in enumerate(entries)]
    return pd.DataFrame(dict(zip(labels, columns, strict=True)), data.index)
