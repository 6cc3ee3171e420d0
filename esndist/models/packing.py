"""Arrays, labels and columns as built-in values, which no release of NumPy or pandas is needed to read."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd


def pack(value: Any) -> tuple[str, Any]:
    """A tag and built-in values."""
    if isinstance(value, dict):
        return "dict", {key: pack(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return "list" if isinstance(value, list) else "tuple", [pack(entry) for entry in value]
    if isinstance(value, pd.MultiIndex):
        return "multiindex", [pack(value.get_level_values(level)) for level in range(value.nlevels)]
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.Index):
        return "index", (pack_column(value), value.name, getattr(value, "freqstr", None))
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biufmM":
            return "array", (value.dtype.str, value.shape, value.tobytes())
        return "objects", ([_builtin(entry) for entry in value.flat], value.shape)
    return "value", _builtin(value)


def _builtin(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return None
    return value.item() if isinstance(value, np.generic) else value


def pack_variable(value: Any) -> tuple[str, Any] | None:
    """A name that a formula takes from its surroundings; None for the user's own functions and objects."""
    if isinstance(value, ModuleType):
        return "import", (value.__name__, None)
    if callable(value):
        name = getattr(value, "__name__", "")
        for home in ("numpy", "math", "scipy.special"):
            if getattr(importlib.import_module(home), name, None) is value:
                return "import", (home, name)
        return None
    if isinstance(value, pd.Series | range):
        value = np.asarray(value)
    return pack(value) if isinstance(value, np.ndarray | np.generic | list | tuple | dict | str | int | float) else None


def unpack(packed: tuple[str, Any]) -> Any:
    match packed:
        case "dict", entries:
            return {key: unpack(entry) for key, entry in entries.items()}
        case "list" | "tuple" as kind, entries:
            return (list if kind == "list" else tuple)(map(unpack, entries))
        case "multiindex", levels:
            return pd.MultiIndex.from_arrays([unpack(level) for level in levels])
        case "range", (start, stop, step, name):
            return pd.RangeIndex(start, stop, step, name=name)
        case "index", (column, name, freq):
            values = unpack_column(column)
            index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
            return type(index)(index, freq=freq) if freq and not isinstance(index, pd.PeriodIndex) else index
        case "array", (dtype, shape, content):
            return np.frombuffer(content, dtype).reshape(shape).copy()
        case "objects", (entries, shape):
            return np.fromiter(entries, object, len(entries)).reshape(shape)
        case "import", (home, name):
            module = importlib.import_module(home)
            return module if name is None else getattr(module, name)
    return packed[1]


def pack_column(column: pd.Series | pd.Index) -> tuple[str, Any]:
    dtype, values = column.dtype, column.array
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", (pack(values.codes), pack(dtype.categories), bool(dtype.ordered))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", (pack(np.asarray(values.tz_convert(None))), str(dtype.tz))
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", (pack(values.asi8), str(dtype))
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", (pack(values.left), pack(values.right), values.closed)
    if isinstance(dtype, np.dtype):
        return "plain", pack(np.asarray(column))
    return "typed", (pack(np.asarray(column, dtype=object)), str(dtype))


def unpack_column(packed: tuple[str, Any]) -> Any:
    match packed:
        case "categorical", (codes, categories, ordered):
            return pd.Categorical.from_codes(unpack(codes), unpack(categories), ordered)
        case "zoned", (instants, zone):
            return pd.DatetimeIndex(unpack(instants)).tz_localize("UTC").tz_convert(zone)
        case "periods", (ordinals, dtype):
            return pd.arrays.PeriodArray(unpack(ordinals), dtype=pd.api.types.pandas_dtype(dtype))
        case "intervals", (left, right, closed):
            return pd.IntervalIndex.from_arrays(unpack(left), unpack(right), closed)
        case "typed", (entries, dtype):
            return pd.Series(unpack(entries), dtype=dtype).array
    values = unpack(packed[1])
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)
