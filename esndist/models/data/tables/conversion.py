"""Tables and columns of pandas, polars and pyarrow, converted to pandas objects with dtypes that patsy can read."""

import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks.user_warnings import warn_user
from .packing import in_zone


class _Unconverted(NamedTuple):
    """A placeholder that fills a column which pandas cannot hold, so that the column is an error only if it is used."""

    dtype: str


def _from_arrow(value: Any) -> Any:
    try:
        return value.to_pandas()
    except (ValueError, TypeError, NotImplementedError, OverflowError, KeyError):  # the bases of Arrow's own errors
        if hasattr(value, "column_names"):
            columns = dict(enumerate(map(_from_arrow, value.columns)))
            return pd.DataFrame(columns).set_axis(value.column_names, axis=1)
        return pd.Series([_Unconverted(str(value.type))] * len(value), dtype=object)


def _from_polars(column: Any) -> pd.Series:
    """A polars column as a Series. ``to_pandas`` needs pyarrow; ``to_numpy`` drops time zones and splits structs."""
    kind, name = type(column.dtype).__name__, column.name or None
    if kind in ("Int128", "UInt128"):
        return pd.Series(column.to_list(), name=name)
    is_simple_list = kind == "List" and (column.dtype.inner.is_numeric() or str(column.dtype.inner) == "String")
    if column.dtype.is_nested() and not is_simple_list:
        return pd.Series([_Unconverted(str(column.dtype))] * len(column), dtype=object, name=name)
    values = column.to_numpy()
    if kind == "Enum":
        values = pd.Categorical(values, list(column.dtype.categories), ordered=True)
    if zone := getattr(column.dtype, "time_zone", None):
        values = in_zone(values, zone)
    return pd.Series(values, name=name)


def as_pandas(value: Any) -> Any:
    """Convert a polars or pyarrow table or column to pandas, and return anything else as it is."""
    library = type(value).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(value, "to_pandas"):
        return _from_arrow(value)
    if library != "polars":
        return value
    if hasattr(value, "collect"):
        value = value.collect()
    if hasattr(value, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in value.get_columns()})
    if type(getattr(value, "dtype", None)).__name__ == "Array":  # a matrix, with a row in each cell
        return pd.DataFrame(value.to_numpy())
    return _from_polars(value) if hasattr(value, "to_numpy") else value


def unlabelled(value: Any) -> Any:
    """Convert a polars or pyarrow object, which has no row labels, to an array; return anything else as it is."""
    converted = as_pandas(value)
    return value if converted is value else converted.to_numpy()


def all_as_pandas(values: Mapping[Any, Any]) -> dict[Any, Any]:
    """Convert polars and pyarrow values to pandas, with the other values' row labels so as to match by position."""
    converted = dict(values)
    indices = [value.index for value in converted.values() if isinstance(value, pd.Series | pd.DataFrame)]
    for name, old in converted.items():
        if (new := as_pandas(old)) is not old:
            converted[name] = new.set_axis(indices[0]) if indices and len(new) == len(indices[0]) else new
    return converted


def as_frame(data: Any, name: str) -> pd.DataFrame:
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        columns = all_as_pandas(data)
        return pd.DataFrame([columns] if not any(map(pd.api.types.is_list_like, columns.values())) else columns)
    if getattr(getattr(data, "dtype", None), "names", None):  # a structured array
        return pd.DataFrame(data)
    accepted = "a pandas, polars or pyarrow table or a dict of columns"
    raise TypeError(f"with a formula, {name} must be {accepted}, not {type(data).__name__}.")


def _normalised_name(name: str) -> str:
    """A column name with one form of each letter (the micro sign is Greek mu), and one space for any white space."""
    letters = (unicodedata.normalize("NFKC", c) if c.isalpha() else c for c in name.replace("\ufeff", ""))
    return " ".join(unicodedata.normalize("NFC", "".join(letters)).split())


def label_of(data: pd.DataFrame, name: str) -> str | None:
    """The label of the column called `name`, or else of the one whose normalised name is the same; None if neither."""
    if name in data:
        return name
    wanted = _normalised_name(name)
    alike = {label for label in data.columns if isinstance(label, str) and _normalised_name(label) == wanted}
    if len(alike) > 1:
        raise ValueError(f"{name!r} may mean any of the columns {sorted(map(ascii, alike))}. Rename them.")
    return alike.pop() if alike else None


def column_of(data: pd.DataFrame, name: str) -> pd.Series:
    column = data[label_of(data, name) or name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"data has more than one column named {name!r}.")
    if column.dtype == object and len(column) and isinstance(first := column.iloc[0], _Unconverted):
        raise ValueError(f"column {name!r} has the type {first.dtype}. Make a column of numbers or text from it.")
    return column


def plain(column: pd.Series) -> pd.Series:
    """The column in a dtype that patsy reads for what it holds, and in which arithmetic does not overflow."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype in (np.float64, np.int64, np.bool_):
        return column
    if isinstance(dtype, pd.ArrowDtype) and (dtype.kind in "mM" or str(dtype).startswith("dictionary")):
        column = column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
        dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype) or dtype.kind in "mMc":
        return column  # the kinds "mMc" are durations, dates and complex numbers
    if dtype.kind in "biu" and not column.hasnans:
        return column.astype(bool if dtype.kind == "b" else "uint64" if column.max() > 2**63 - 1 else "int64")
    if dtype.kind in "iuf":
        width = "float32" if dtype.kind == "f" and dtype.itemsize <= 4 else "float64"
        return pd.Series(column.to_numpy(width, na_value=np.nan), column.index, name=column.name)
    objects = column.astype(object).where(column.notna(), None)
    is_real = pd.api.types.infer_dtype(objects) in ("floating", "mixed-integer-float", "decimal")
    return objects.astype(float) if is_real else objects


def plain_columns(data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A copy of the named columns, each converted by `plain` to a dtype that patsy can read."""
    columns = {name: plain(column_of(data, name)).reset_index(drop=True) for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)), copy=True).set_axis(data.index)


def with_fitted_dtype(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """A column of new rows, as `plain` gives it, with the categories and order, or the time zone, of the fitted one."""
    dtype = fitted.dtype
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = plain(pd.Series(np.asarray(column), column.index, name=column.name))
    if isinstance(dtype, pd.DatetimeTZDtype) and isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(dtype.tz)
    if isinstance(column.dtype, pd.DatetimeTZDtype) and dtype.kind == "M":
        warn_user(
            f"exog column {column.name!r} has the time zone {column.dtype.tz}, but the fitted times had none. Put it "
            "on their clock, with .dt.tz_convert(zone).dt.tz_localize(None)."
        )
    if not isinstance(dtype, pd.CategoricalDtype):
        return column
    codes, values = pd.factorize(column)
    position = {level: code for code, level in enumerate(dtype.categories)}
    if unknown := [value for value in values if value not in position]:
        if dtype.ordered:
            raise ValueError(f"exog column {column.name!r} has {unknown[0]!r}, which is not among {list(position)}.")
        position |= {value: code for code, value in enumerate(unknown, len(position))}
        dtype = pd.CategoricalDtype(list(position))
    recoded = np.array([*(position[value] for value in values), -1])[codes]  # code -1, for NaN, stays -1
    return pd.Series(pd.Categorical.from_codes(recoded, dtype=dtype), column.index, name=column.name)
