"""The times of errors with correlation="car1" (continuous-time AR(1)), as numbers on one scale in old and new rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks.choices import one_of
from ..dataset import Data
from ..formulas.formula import Formula
from ..new_rows import NewRows
from ..row_terms import read_row_term
from ..tables.arrays import shared_index
from ..tables.conversion import column_of, plain, unlabelled

SAME_TIME = 1e-9  # two times are equal if they differ by at most this fraction of the typical gap between times
_DAY = pd.Timedelta(days=1)


class TimeScale(NamedTuple):
    """How a fit's times became numbers. Dates and durations are counted in days from the earliest."""

    name: str | None  # the name of the column of times
    origin: pd.Timestamp | pd.Timedelta | None  # the earliest time; None if the times were numbers


def _as_dates(time: Any) -> pd.Series | None:
    """The times as a column of dates or durations, or None if they are neither."""
    if np.ndim(time) > 1:
        return None
    column = plain(pd.Series(time if np.ndim(time) else [time]))
    held = pd.api.types.infer_dtype(column) if column.dtype == object else ""
    if held in ("date", "datetime", "datetime64"):
        column = pd.to_datetime(column, utc=any(getattr(entry, "tzinfo", None) for entry in column))
    elif held in ("timedelta", "timedelta64"):
        column = pd.to_timedelta(column)
    return column if column.dtype.kind in "mM" else None


def _kind(moment: Any) -> str:
    if isinstance(moment, pd.Timestamp):
        return "dates without a time zone" if moment.tzinfo is None else "dates with a time zone"
    return "numbers" if moment is None else "durations"


def checked_time(correlation: Any, time: Any) -> tuple[Any, TimeScale | None]:
    """The times of the rows to be fitted, as numbers, and their scale."""
    one_of(correlation, "correlation", (None, "car1"))
    if correlation is None:
        if time is not None:
            raise ValueError('time has no effect without correlation="car1". For a slope in time, use exog_re.')
        return None, None
    if time is None or np.ndim(time := unlabelled(time)) == 0:
        raise ValueError('correlation="car1" needs time, with a value for each row.')
    name = time.name if isinstance(time, pd.Series) and isinstance(time.name, str) else None
    if (column := _as_dates(time)) is None:
        return time, TimeScale(name, None)
    days = (column - column.min()) / _DAY
    return days if isinstance(time, pd.Series) else days.to_numpy(), TimeScale(name, column.min())


def _kept_column(name: Any, data: Data, formula: Formula | None) -> pd.Series | None:
    """The fitted rows of a column that a formula uses."""
    frames = [part.frame for part in (formula, *formula.effects)] if formula else []
    return next((frame[name][data.kept] for frame in frames if name in frame), None)


def _recovered_origin(name: Any, data: Data, formula: Formula | None) -> Any:
    """The origin of the times of a fit saved without its `TimeScale`, from the column `name` if that gave them."""
    assert data.time is not None
    if (column := _kept_column(name, data, formula)) is not None and (dates := _as_dates(column)) is not None:
        first = int(data.time.argmin())
        origin = dates.iloc[first] - data.time[first] * _DAY
        if np.allclose((dates - origin) / _DAY, data.time, rtol=1e-12, atol=1e-10):
            return origin
    raise ValueError(
        "this fit was saved by a release that did not keep the origin of its times, so time cannot be a date or a "
        "duration. Pass the days since the earliest time in the fit's table, or fit again."
    )


def new_times(
    time: Any,
    scale: TimeScale | None,  # None for a fit that was saved without it
    rows: NewRows,
    data: Data,
    formula: Formula | None,
    table: pd.DataFrame | None,
    are_fitted: bool,  # whether `rows` are the fitted rows, as when no exog was passed
) -> np.ndarray:
    """The times of `rows` on the fit's scale, with NaN for a missing one. `table` has the columns that may be named."""
    if data.time is None:
        raise ValueError('time has no effect, since the model has no correlation="car1". A slope in time is in exog.')
    if isinstance(time, str):
        if are_fitted and scale and time == scale.name:
            return data.time
        name, time = time, _kept_column(time, data, formula) if are_fitted else None
        time = column_of(table, name) if table is not None and name in table else time
        if time is None:
            where = "the fit did not keep" if are_fitted else "is not in exog"
            raise ValueError(f"time names the column {name!r}, which {where}. Pass the times themselves.")
    time = unlabelled(time)
    if are_fitted and np.shape(time)[:1] == data.kept.shape:
        time = time[data.kept] if isinstance(time, pd.Series | pd.DataFrame | pd.Index) else np.asarray(time)[data.kept]
    if rows.index is not None and np.shape(time)[:1] == rows.index.shape:
        shared_index({"exog": pd.DataFrame(index=rows.index), "time": time})
    if np.ndim(time) == 2 and np.shape(time)[1] == 1:
        time = pd.DataFrame(time).iloc[:, 0]
    if np.size(time) and np.all(pd.isna(time)):
        raise ValueError("time is missing in every row.")
    dates = _as_dates(time)
    if scale is None:
        scale = TimeScale(None, None if dates is None else _recovered_origin(dates.name, data, formula))
    if len(rows.exog) and (given := _kind(None if dates is None else dates.min())) != _kind(scale.origin):
        raise ValueError(f"time must hold {_kind(scale.origin)}, as it did in the fit, not {given} or text.")
    if dates is not None:
        time = ((dates - scale.origin) / _DAY).to_numpy().reshape(np.shape(time))
    if np.isinf(times := read_row_term(time, "time", len(rows.exog), data.ynames)).any():
        raise ValueError("time must be finite; a NaN gives a NaN prediction.")
    return times
