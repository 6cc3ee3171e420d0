"""Arrays, labels and columns packed as built-in values, so that a saved fit depends on no NumPy or pandas release."""

import ast
import contextlib
import datetime
import importlib
import re
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from dateutil import relativedelta, tz

from ..checks.user_warnings import warn_user

_BUILT_IN = (str, int, float, bool, bytes, complex, type(None))


def pack(value: Any) -> tuple[str, Any]:
    """A value as a tag for its type and its contents in built-in values, which `unpack` turns back into the value."""
    if isinstance(value, dict):
        return "dict", {key: pack(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return "list" if isinstance(value, list) else "tuple", [pack(entry) for entry in value]
    if isinstance(value, pd.Index):
        return _pack_index(value)
    if isinstance(value, pd.Series):
        return "series", (pack_column(value), pack(value.index), pack(value.name))
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biufcmMU" and value.dtype.itemsize:
            return "array", (value.dtype.str, value.shape, value.tobytes())
        if all(type(entry) in _BUILT_IN for entry in value.flat):
            return "objects", (list(value.flat), value.shape)
        return "entries", ([pack(entry) for entry in value.flat], value.shape)
    if value is pd.NA or value is pd.NaT:
        return "import", ("pandas", "NA" if value is pd.NA else "NaT")
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "first", pack(np.array([value]))  # a scalar, as the first entry of an array
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return "first", pack(pd.Index([value]))
    return "value", value.item() if isinstance(value, np.generic) else value


def _pack_index(index: pd.Index) -> tuple[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return "levels", (pack(list(index.levels)), pack([np.asarray(codes) for codes in index.codes]))
    name = index.name.item() if isinstance(index.name, np.generic) else index.name
    if isinstance(index, pd.RangeIndex):
        return "range", (index.start, index.stop, index.step, name)
    has_frequency = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
    return "index", (pack_column(index), name, _pack_frequency(index.freq) if has_frequency else None)


def pack_variable(value: Any) -> tuple[str, Any] | None:
    """Pack a variable that a formula takes from its namespace; None for the user's own functions and objects."""
    if isinstance(value, ModuleType):
        return "import", (value.__name__, None)
    if callable(value):
        name = getattr(value, "__name__", "")
        for module_name in ("numpy", "math", "scipy.special"):
            if getattr(importlib.import_module(module_name), name, None) is value:
                return "import", (module_name, name)
        return None
    if isinstance(value, range):
        value = np.asarray(value)
    scalars = np.generic | str | int | float | datetime.date | datetime.timedelta
    return pack(value) if isinstance(value, scalars | np.ndarray | list | tuple | dict | pd.Series | pd.Index) else None


def unpack(packed: tuple[str, Any]) -> Any:
    match packed:
        case "dict", entries:
            return {key: unpack(entry) for key, entry in entries.items()}
        case "list" | "tuple" as kind, entries:
            return (list if kind == "list" else tuple)(map(unpack, entries))
        case "levels", (levels, codes):
            levels = unpack(levels)
            return pd.MultiIndex(levels, unpack(codes), names=[level.name for level in levels])
        case "multiindex", levels:  # in file formats 1 and 2
            return pd.MultiIndex.from_arrays([unpack(level) for level in levels])
        case "range", (start, stop, step, name):
            return pd.RangeIndex(start, stop, step, name=name)
        case "index", (column, name, freq):
            values = _unpack_column(column)
            return _with_frequency(pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False), freq)
        case "series", (column, index, name):
            return as_series(column, unpack(index)).rename(unpack(name))
        case "first", values:
            return unpack(values)[0]
        case "entries", (entries, shape):
            return np.fromiter(map(unpack, entries), object, len(entries)).reshape(shape)
        case "array", (dtype, shape, content):
            return np.frombuffer(content, dtype).reshape(shape).copy()
        case "objects", (entries, shape):
            return np.fromiter(entries, object, len(entries)).reshape(shape)
        case "import", (module_name, name):
            module = importlib.import_module(module_name)
            return module if name is None else getattr(module, name)
        case "duration", text:  # this and the next three are from `_pack_argument`
            return pd.Timedelta(text).to_pytimedelta()
        case "weekday", arguments:
            return relativedelta.weekday(*arguments)
        case "calendar", arguments:
            return np.busdaycalendar(*arguments)
        case "day", text:
            return np.datetime64(text)
    return packed[1]


def pack_column(column: pd.Series | pd.Index) -> tuple[str, Any]:
    dtype, values = column.dtype, column.array
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", (pack(values.codes), pack(dtype.categories), bool(dtype.ordered))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", (pack(np.asarray(values.tz_convert(None))), _pack_zone(dtype.tz))
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", (pack(values.asi8), str(dtype))
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", (pack(values.left), pack(values.right), values.closed)
    if isinstance(dtype, np.dtype):
        return "plain", pack(np.asarray(column))
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", (pack(np.asarray(column)), pack(dtype.fill_value))
    entries = pack(np.where(values.isna(), np.array(None), np.asarray(values.astype(object))))
    if isinstance(dtype, pd.ArrowDtype):  # str(dtype) cannot be parsed again, but Arrow's own schema can
        schema = importlib.import_module("pyarrow").schema([("", dtype.pyarrow_dtype)])
        return "arrow", (entries, schema.serialize().to_pybytes())
    return "typed", (entries, f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype))


def _with_dtype(entries: np.ndarray, dtype: str | bytes) -> Any:
    """The entries in their dtype or, if that is unknown or needs an absent library, in the one that they suggest."""
    with contextlib.suppress(ImportError, TypeError, ValueError, NotImplementedError):
        if isinstance(dtype, str):
            return pd.Series(entries, dtype=dtype).array
        arrow = importlib.import_module("pyarrow")
        kind = importlib.import_module("pyarrow.ipc").read_schema(arrow.py_buffer(dtype)).types[0]
        return pd.arrays.ArrowExtensionArray(arrow.array(entries.tolist(), kind))
    return pd.Index(entries.tolist(), tupleize_cols=False)


def as_series(packed: tuple[str, Any], index: pd.Index) -> pd.Series:
    values = _unpack_column(packed)
    return pd.Series(values, index, dtype=values.dtype)


def _unpack_column(packed: tuple[str, Any]) -> Any:
    match packed:
        case "categorical", (codes, categories, ordered):
            return pd.Categorical.from_codes(unpack(codes), unpack(categories), ordered)
        case "zoned", (instants, zone):
            return in_zone(unpack(instants), zone)
        case "periods", (ordinals, dtype):
            return pd.arrays.PeriodArray(unpack(ordinals), dtype=pd.api.types.pandas_dtype(dtype))
        case "intervals", (left, right, closed):
            return pd.IntervalIndex.from_arrays(unpack(left), unpack(right), closed)
        case "sparse", (values, fill):
            return pd.arrays.SparseArray(unpack(values), fill_value=unpack(fill))
        case "typed" | "arrow", (entries, dtype):
            return _with_dtype(unpack(entries), dtype)
    values = unpack(packed[1])
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _pack_frequency(offset: Any) -> tuple[str, int, bool, dict[str, Any]]:
    """A frequency's class name and arguments. Its text would omit holidays and opening hours, and varies by version."""
    keywords = {key: _pack_argument(value) for key, value in offset.kwds.items()}
    return type(offset).__name__, int(offset.n), bool(offset.normalize), keywords


def _pack_argument(value: Any) -> tuple[str, Any]:
    if isinstance(value, datetime.timedelta):
        return "duration", pd.Timedelta(value).isoformat()
    if isinstance(value, relativedelta.weekday):
        return "weekday", (value.weekday, value.n)
    if isinstance(value, np.busdaycalendar):
        return "calendar", (value.weekmask.tolist(), value.holidays.astype(str).tolist())
    if isinstance(value, np.datetime64):
        return "day", str(value)
    if isinstance(value, datetime.time):
        return "value", f"{value:%H:%M}"
    if isinstance(value, tuple | list | np.ndarray):
        return "tuple", [_pack_argument(entry) for entry in value]
    return "value", value.item() if isinstance(value, np.generic) else value


def _unpack_frequency(packed: Any) -> Any:  # file formats 1 and 2 hold its text, and not its arguments
    if not isinstance(packed, str):
        name, n, normalize, keywords = packed
        return getattr(pd.offsets, name)(n, normalize, **{k: unpack(v) for k, v in keywords.items()})
    if match := re.fullmatch(r"<(?:(-?\d+) \* )?DateOffsets?(?:: (.*))?>", packed):  # "<2 * DateOffsets: months=3>"
        keywords = dict(pair.split("=") for pair in match[2].split(", ")) if match[2] else {}
        return pd.DateOffset(int(match[1] or 1), **{key: int(value) for key, value in keywords.items()})
    return packed


def _with_frequency(index: pd.Index, packed: Any) -> pd.Index:
    """The `index` with the `packed` frequency, if that can be restored and the labels follow it; else unchanged."""
    if packed and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with contextlib.suppress(ValueError, TypeError, AttributeError):
            return type(index)(index, freq=_unpack_frequency(packed))
    return index


def _pack_zone(zone: datetime.tzinfo) -> str | tuple[float, str]:
    if isinstance(zone, datetime.timezone) and zone is not datetime.UTC:
        return zone.utcoffset(None).total_seconds(), zone.tzname(None)
    return str(zone)


def _unpack_zone(packed: Any) -> Any:
    if not isinstance(packed, str):
        zone = datetime.timezone(datetime.timedelta(seconds=packed[0]))
        return zone if str(zone) == packed[1] else datetime.timezone(zone.utcoffset(None), packed[1])
    if not (match := re.fullmatch(r"(tz(?:file|offset|utc|local)|pytz\.FixedOffset)\((.*)\)", packed)):
        return packed  # a name such as "Europe/Paris", and no call such as "tzoffset(None, 3600)" or "tzutc()"
    arguments = ast.literal_eval(f"[{match[2]}]")
    if match[1] == "tzfile":  # a path, which differs between machines
        return tz.gettz(arguments[0].rpartition("zoneinfo/")[2]) or packed
    if match[1] == "pytz.FixedOffset":
        return datetime.timezone(datetime.timedelta(minutes=arguments[0]))
    return getattr(tz, match[1])(*arguments)


def in_zone(instants: np.ndarray, packed: Any) -> pd.DatetimeIndex:
    """The UTC `instants` in a time zone that is named or packed; in UTC, with a warning, if the zone is unknown."""
    index = pd.DatetimeIndex(instants).tz_localize("UTC")
    try:
        return index.tz_convert(_unpack_zone(packed))
    except (KeyError, ValueError, TypeError, SyntaxError, OSError):
        warn_user(f"the time zone {packed!r} is not known here, so the same instants are given in UTC.")
        return index
