"""The frequencies and time zones of row labels, as built-in values. One that cannot be restored never stops a load."""

import ast
import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from dateutil import relativedelta, tz

from ..checks.user_warnings import warn_user


def pack_frequency(offset: Any) -> tuple[str, int, bool, dict[str, Any]] | None:
    """A frequency's class name and arguments. Its text would omit holidays and opening hours, and varies by version."""
    if offset is None:
        return None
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


def _unpack_argument(kind: str, value: Any) -> Any:
    match kind:
        case "duration":
            return pd.Timedelta(value).to_pytimedelta()
        case "weekday":
            return relativedelta.weekday(*value)
        case "calendar":
            return np.busdaycalendar(*value)
        case "day":
            return np.datetime64(value)
        case "tuple":
            return tuple(_unpack_argument(*entry) for entry in value)
    return value


def _unpack_frequency(packed: Any) -> Any:
    if not isinstance(packed, str):
        name, n, normalize, keywords = packed
        return getattr(pd.offsets, name)(n, normalize, **{k: _unpack_argument(*v) for k, v in keywords.items()})
    if match := re.fullmatch(r"<(?:(-?\d+) \* )?DateOffsets?(?:: (.*))?>", packed):  # file formats 1 and 2 hold text
        keywords = dict(pair.split("=") for pair in match[2].split(", ")) if match[2] else {}
        return pd.DateOffset(int(match[1] or 1), **{key: int(value) for key, value in keywords.items()})
    return packed


def with_frequency(index: pd.Index, packed: Any) -> pd.Index:
    """The `index` with the `packed` frequency, if that can be restored and the labels follow it; else unchanged."""
    if packed and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with contextlib.suppress(ValueError, TypeError, AttributeError):
            return type(index)(index, freq=_unpack_frequency(packed))
    return index


def pack_zone(zone: datetime.tzinfo) -> str | tuple[float, str]:
    if isinstance(zone, datetime.timezone) and zone is not datetime.UTC:
        return zone.utcoffset(None).total_seconds(), zone.tzname(None)
    return str(zone)


def _unpack_zone(packed: Any) -> Any:
    if not isinstance(packed, str):
        zone = datetime.timezone(datetime.timedelta(seconds=packed[0]))
        return zone if str(zone) == packed[1] else datetime.timezone(zone.utcoffset(None), packed[1])
    if not (match := re.fullmatch(r"(tz(?:file|offset|utc|local)|pytz\.FixedOffset)\((.*)\)", packed)):
        return packed
    arguments = ast.literal_eval(f"[{match[2]}]")
    if match[1] == "tzfile":  # a path, which differs between machines
        return tz.gettz(arguments[0].rpartition("zoneinfo/")[2]) or packed
    if match[1] == "pytz.FixedOffset":
        return datetime.timezone(datetime.timedelta(minutes=arguments[0]))
    return getattr(tz, match[1])(*arguments)


def in_zone(instants: np.ndarray, packed: Any) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(instants).tz_localize("UTC")
    try:
        return index.tz_convert(_unpack_zone(packed))
    except (KeyError, ValueError, TypeError, SyntaxError, OSError):
        warn_user(f"the time zone {packed!r} is not known here, so the same instants are given in UTC.")
        return index
