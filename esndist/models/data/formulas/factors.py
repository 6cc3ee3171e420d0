"""A formula's factors (variables, such as ``x`` or ``C(zone)``). `state` is what patsy has memorised of their data."""

from collections import ChainMap
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C
from patsy.categorical import guess_categorical

from ..checks.sizes import FactorSize
from ..tables.arrays import shared_index
from ..tables.conversion import plain
from .grammar import is_column_name, respelled_names


class UnknownLevel(patsy.PatsyError, ValueError):
    """The error that a new row has a level for which there is no coefficient."""


class PatsyTable(dict[str, pd.Series]):
    """A table as a dict of columns. From a DataFrame patsy would take the row index, and demand it of each factor."""

    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__(table.items())
        self.table = table


class _PlaceholderContrast:
    """A contrast of one column, used while patsy finds the levels. Its own would be a square matrix, of any size."""

    def code_with_intercept(self, levels: list[Any]) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(np.ones((len(levels), 1)), [""])

    code_without_intercept = code_with_intercept


class Factor(patsy.EvalFactor):
    """A factor that gives patsy its values without labels, so that rows are known by position even if labels repeat."""

    def __init__(self, code: str, takes_times: bool) -> None:
        super().__init__(code)
        self.takes_times = takes_times  # whether dates may be a covariate as they stand, as an older release allowed
        self.levels: tuple[Any, ...] | None = None  # the levels of a categorical factor, set by `fix_levels`
        self.fitted: pd.DataFrame | None = None  # the fit's table, whose dropped rows may have other levels
        self.columns: int | None = None  # a categorical factor's columns beside an intercept, set by `fix_levels`
        self._respelled = respelled_names(self.code)

    def _lookup(self, data: Any) -> Any:
        """The table with its columns also under the Unicode-normalised names that Python reads in the code."""
        aliases = {read: data[written] for read, written in self._respelled.items() if written in data}
        return ChainMap(aliases, data) if aliases else data

    def memorize_chunk(self, state: Any, which_pass: int, data: PatsyTable) -> None:
        """Let transforms such as ``center(x)`` learn from the table. patsy calls this before `eval`."""
        super().memorize_chunk(state, which_pass, self._lookup(data))

    def size(self, info: patsy.FactorInfo) -> FactorSize:
        if self.columns is None:
            return FactorSize(info.num_columns)
        return FactorSize(self.columns, len(self.levels or ()))

    def values(self, state: Any, data: pd.DataFrame) -> tuple[Any, Any]:
        """The factor's values in `data`, and the result of the call of ``C`` that wraps them, or None."""
        with np.errstate(all="ignore"):  # later checks report what is infinite or has become NaN
            value = super().eval(state, self._lookup(data))
        if self.code.isidentifier() and self.code in data:  # a column, which `plain` has converted already
            return value.reset_index(drop=True), None
        call = value if type(value) is type(C([])) else None  # patsy's class for the result of C() is private
        value = value if call is None else call.data
        if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
            value = pd.Series(value)
        if isinstance(value, pd.Series | pd.DataFrame):
            if len(value) == len(data) and not value.index.equals(pd.RangeIndex(len(data))):
                shared_index({"data": data, self.code: value})  # raises if their row indexes differ
            value = value.reset_index(drop=True)
        return plain(value) if isinstance(value, pd.Series) else value, call

    def eval(self, memorize_state: Any, data: PatsyTable) -> Any:
        """The values for patsy: numbers, or categories, with a placeholder contrast until `fix_levels` has run."""
        value, call = self.values(memorize_state, data.table)
        if self.levels is not None:
            codes, unknown = level_codes(value, self.levels)
            if unknown and data.table is not self.fitted:
                raise UnknownLevel(
                    f"{self.code} is {unknown[0]!r} in a new row, which does not match any of the levels that were "
                    f"fitted, {list(self.levels)}."
                )
            categories = pd.Index(self.levels, dtype=object, tupleize_cols=False)
            return C(pd.Series(pd.Categorical.from_codes(codes, categories)), call and call.contrast)
        if call is None and not self.takes_times and getattr(value, "dtype", np.dtype(float)).kind in "mM":
            raise time_error(self.code)
        if isinstance(getattr(value, "dtype", None), pd.PeriodDtype | pd.IntervalDtype | pd.DatetimeTZDtype):
            value = value.astype(object)  # patsy knows only NumPy's dtypes
        if call is None and not guess_categorical(value):
            return value
        if is_column_name(self.code) and any(isinstance(v, list | dict | set | np.ndarray) for v in value[:100]):
            raise ValueError(f"{self.code} holds several values in a cell. Make a column of numbers or text from it.")
        value = value.drop_duplicates() if isinstance(value, pd.Series) else value  # patsy visits each in Python
        return C(value, _PlaceholderContrast(), call and call.levels)

    def fix_levels(self, info: patsy.FactorInfo, data: pd.DataFrame, used: np.ndarray) -> list[Any]:
        """Keep the levels that occur in the `used` rows, and return the levels that only other rows have."""
        value, call = self.values(info.state, data)
        levels = info.categories
        codes, unknown = level_codes(value, levels)
        if len(codes) != len(data):
            raise ValueError(f"{self.code} has {len(codes)} rows, but data has {len(data)}.")
        if unknown:
            raise ValueError(f"{self.code} has the value {unknown[0]!r}, which is not among its levels.")
        occurs, is_used = (np.isin(np.arange(len(levels)), part) for part in (codes, codes[used]))
        contrast = getattr(call and call.contrast, "matrix", call and call.contrast)  # the user's, as in C(x, matrix)
        has_row_per_level = np.ndim(contrast) == 2 and len(contrast) == len(levels)
        never_varies = levels == (False, True) and not occurs.all()  # keep both, so that the fit refuses the constant
        if has_row_per_level or never_varies or not is_used.any():  # a contrast matrix needs all its levels
            is_used[:] = True
        elif np.ndim(contrast) == 2 and len(contrast) == occurs.sum():  # it was written for the levels that occur
            is_used = occurs
        self.levels, self.fitted = tuple(level for level, keep in zip(levels, is_used, strict=True) if keep), data
        self.columns = np.shape(contrast)[1] if np.ndim(contrast) == 2 else len(self.levels) - 1
        return [level for level, lost in zip(levels, occurs & ~is_used, strict=True) if lost]


def level_codes(values: Any, levels: tuple[Any, ...]) -> tuple[np.ndarray, list[Any]]:
    """The position of each value among the levels, or -1, and the values that are neither there nor missing."""
    codes, seen = pd.factorize(pd.Series(values.ravel() if isinstance(values, np.ndarray) else values))
    position = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(position.get(value, -1) for value in seen), -1])[codes]
    return recoded, [value for value in seen if value not in position]


def time_error(code: str) -> ValueError:
    return ValueError(
        f"{code} holds dates or times, which may mean a trend or a category for each. For a trend, make a number of "
        f"it, such as (pd.to_datetime(dates) - start).dt.days; for categories, write C({code})."
    )
