"""The steps in building a `Data` that values, intervals and formulas share. A cell is one response in one row."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from .checks import input_checks
from .checks.choices import as_bool
from .checks.sizes import check_column_count, check_response_count
from .checks.summary_rows import Column, summary_rows
from .checks.user_warnings import warn_user
from .dataset import Data
from .row_terms import GROUP_TERMS, ROW_TERMS, invalid_rows, read_row_term
from .tables.arrays import NoRowsLeft, check_has_values, check_responses, column_names, shared_index, table
from .tables.conversion import all_as_pandas

_TERMS = ROW_TERMS + GROUP_TERMS  # the arguments with a value for each row: offset, weights, exog_scale, exog_re, time
_MOST_ROWS = 20  # the most rows that a message lists


def listed_rows(positions: Any, index: Any) -> str:
    """The phrase "rows 3, 7" for the rows at `positions`, by their labels in `index` unless that is None."""
    labels = (np.asarray(positions) if index is None else index[positions]).tolist()
    more = f" and {len(labels) - _MOST_ROWS} more" * (len(labels) > _MOST_ROWS)
    return f"row{'s' * (len(labels) > 1)} {', '.join(map(repr, labels[:_MOST_ROWS]))}{more}"


class FormulaContext(NamedTuple):
    """What a formula knows about the responses and covariates beyond their values."""

    sources: list[np.ndarray | None]  # for each response that is a transform of one column, that column
    columns: dict[str, Any]  # the columns that the right sides of the formulas name
    warnings: list[str]  # about the terms, and about responses that are text
    bounds: tuple[np.ndarray, np.ndarray] | None  # (lower, upper), each (n, p), if a response is text or an interval
    table: pd.DataFrame  # the user's whole table, in whose unused columns a row may be labelled as a total


class Builder:
    """Checks n rows and builds their `Data`. `given` holds the p responses, under `name`, and the other arguments."""

    def __init__(
        self, name: str, given: dict[str, Any], missing: str, log: Any, context: FormulaContext | None
    ) -> None:
        self.given = others = all_as_pandas(given)
        response, exog = others.pop(name), others.pop("exog")
        if missing not in ("raise", "drop", "none"):
            raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}.")
        self.drop, self.log = missing == "drop", as_bool(log, "log")
        self.response = table(response, name)
        n, p = self.response.shape
        check_response_count(p, name)
        self.exog = np.ones((n, 1)) if exog is None else table(exog, "exog")
        if len(self.exog) != n:
            raise ValueError(f"{name} has {n} rows, but exog has {len(self.exog)}.")
        check_column_count(self.exog.shape[1], "exog", p)
        ynames = column_names(response)
        by_cell = {key: v for key, v in others.items() if v is not None and key not in _TERMS}  # limits, masks, upper
        for other, values in by_cell.items():
            check_responses(values, other, ynames)
        by_row = {key: v for key, v in others.items() if isinstance(v, pd.Series | pd.DataFrame) and len(v) == n}
        self.index = shared_index({name: response, "exog": exog, **by_row})
        self.ynames = ynames or (["y"] if p == 1 else [f"y{j + 1}" for j in range(p)])
        self.xnames = column_names(exog) or _default_names(self.exog)
        for argument, names in ((name, self.ynames), ("exog", self.xnames)):
            if len(set(names)) < len(names):
                raise ValueError(f"the columns of {argument} must have distinct names, not {names}.")
        self.sources = context.sources if context else [None] * p  # see `FormulaContext`
        self.columns = context.columns if context else dict(zip(self.xnames, self.exog.T, strict=True))
        self.table = context.table if context else pd.DataFrame(index=range(n) if self.index is None else self.index)
        self.is_formula = context is not None
        self.kept = np.ones(n, dtype=bool)  # the rows that have not been dropped
        self.reasons: list[str] = []  # why rows were dropped
        self.notes: list[str] = []  # sentences for the summary
        self.warn(context.warnings if context else ())
        for other, values in by_cell.items():
            if isinstance(values, pd.DataFrame) and values.shape[1] == p > 1:
                self.warn(input_checks.reordered_columns(column_names(values) or [], self.ynames, other))
        if not self.is_formula:  # a formula has checked its factors, and makes the whole of an incomplete row NaN
            check_has_values(self.exog, "exog", self.xnames)
        incomplete = np.asarray(np.isnan(self.exog).any(axis=1))
        columns = self.columns.items() if incomplete.any() else ()
        blank = ", ".join(str(label) for label, column in columns if np.asarray(pd.isna(column))[incomplete].any())
        self.leave_out(incomplete, "exog has missing values", "a missing covariate" + f" ({blank})" * bool(blank))
        self.refuse(np.isinf(self.exog), "exog is infinite", by_response=False)
        self.terms = {key: self._term(others[key], key) for key in _TERMS if others.get(key) is not None}
        width = self.terms["exog_scale"].shape[1] if "exog_scale" in self.terms else 0
        self.scale_names = tuple(column_names(others.get("exog_scale")) or (f"z{j + 1}" for j in range(width)))

    def _term(self, values: Any, name: str) -> np.ndarray:
        array = read_row_term(values, name, len(self.exog), self.ynames)
        if array.ndim == 2 and name != "offset":
            check_column_count(array.shape[1], name)
        if not (self.is_formula and name in ("exog_scale", "exog_re")):
            check_has_values(array, name, column_names(values))
        absent = np.isnan(array) if array.ndim == 1 else np.asarray(np.isnan(array).any(axis=1))
        self.leave_out(absent, f"{name} has missing values", f"no {name}")
        invalid, problem = invalid_rows(array, name)
        self.refuse(invalid[:, None], problem, by_response=False)
        return array

    def _check_positive(self, upper: np.ndarray) -> None:
        """Refuse the cells whose upper bound has no logarithm, and name their rows."""
        places = []
        for name, column in zip(self.ynames, upper.T, strict=True):
            if rows := np.flatnonzero((column <= 0) & self.kept).tolist():
                places.append(f"{name!r} is zero or negative in {listed_rows(rows, self.index)}")
        if places:
            raise ValueError(
                f"log=True needs positive values and limits, but {'; '.join(places)}. If those are non-detects, give "
                "their positive limit as left; if they are codes for no value, make them NaN."
            )

    def leave_out(self, rows: np.ndarray, problem: str, reason: str) -> None:
        """Drop the masked `rows` and record the `reason`; unless ``missing="drop"``, raise the `problem` instead."""
        if rows.any() and not self.drop:
            where = f"in {rows.sum()} row(s), first in {listed_rows([rows.argmax()], self.index)}"
            raise MissingDataError(f"{problem} {where}. Pass missing='drop' to leave such rows out.")
        if count := (rows & self.kept).sum():
            self.reasons.append(f"{count} with {reason}")
        self.kept &= ~rows

    def describe(self, cells: np.ndarray, problem: str, remedy: str = "", by_response: bool = True) -> list[str]:
        """A list with one message on the `problem` if any of the masked `cells` is in a kept row; otherwise empty."""
        if not (cells.any() and (cells := cells & self.kept[:, None]).any()):
            return []
        row, column = np.argwhere(cells)[0]
        where = listed_rows([row], self.index) + (f" of {self.ynames[column]!r}" if by_response else "")
        return [f"{problem} in {cells.sum()} cell(s), first in {where}. {remedy}".strip()]

    def refuse(self, cells: np.ndarray, problem: str, remedy: str = "", by_response: bool = True) -> None:
        for message in self.describe(cells, problem, remedy, by_response):
            raise ValueError(message)

    def warn(self, messages: Iterable[str]) -> None:
        """Give each message as a warning, and keep it for the summary."""
        for message in messages:
            self.notes.append(message)
            warn_user(message)

    def warn_of_missing_codes(self, values: np.ndarray) -> None:
        """Warn of missing-value codes, such as -999, in the covariates and in the responses' `values`."""
        for name, column, source in zip(self.ynames, values.T, self.sources, strict=True):
            label = repr(name) if source is None else f"the column behind {name!r}"
            column = column if source is None else np.where(np.isnan(column), np.nan, source)
            self.warn(input_checks.codes_for_missing(column[self.kept], label, is_response=True))
        for name, column in self.columns.items():
            if column.dtype.kind in "if":
                self.warn(input_checks.codes_for_missing(np.asarray(column, float)[self.kept], repr(name)))

    def warn_of_summary_rows(self, values: np.ndarray, censored: np.ndarray) -> None:
        """Warn of rows that seem to hold totals or means of other rows. `values` holds the responses."""
        columns = []
        for name, column, source, is_censored in zip(self.ynames, values.T, self.sources, censored.T, strict=True):
            label = f"value of {name!r}" if source is None else f"value behind {name!r}"
            columns.append(Column(label, column if source is None else source, True, is_censored))
            if source is None and not (self.is_formula or self.log) and (abs(column[np.isfinite(column)]) < 40).all():
                antilogs = np.exp(column), 10**column  # values below 40 in size may be logarithms, even of a total
                columns += [Column(f"antilogarithm of {name!r}", antilog, False, is_censored) for antilog in antilogs]
        numeric = {name: column for name, column in self.columns.items() if column.dtype.kind in "if"}
        columns += [Column(f"value of {name!r}", np.asarray(column, float), False) for name, column in numeric.items()]
        is_fitted = self.kept & (np.isfinite(values) | censored).any(axis=1)
        if found := {row: why for row, why in summary_rows(columns, self.table).items() if is_fitted[row]}:
            rows = list(found)
            problem = f"{listed_rows(rows, self.index)} may sum up other rows, but will be fitted as data"
            evidence = f"In {listed_rows(rows[:1], self.index)}, {found[rows[0]]}"
            self.warn([f"{problem}. {evidence}. Remove any row of totals or means from the table."])

    def build(self, lower: np.ndarray, upper: np.ndarray, left: np.ndarray, right: np.ndarray) -> Data:
        if self.log:
            self._check_positive(upper)
            self.warn(input_checks.logged_twice(self.ynames))
        kept, notes = self.kept, self.notes
        if self.reasons and not kept.any():
            raise NoRowsLeft(f"too few rows: all {len(kept)} were dropped, {'; '.join(self.reasons)}.")
        if self.reasons:
            notes = [f"Dropped {(~kept).sum()} of {len(kept)} rows: {'; '.join(self.reasons)}.", *notes]
        rest: dict[str, Any] = {"notes": tuple(notes), "log": self.log, "scale_names": self.scale_names, **self.terms}
        data = Data(lower, upper, left, right, self.exog, self.ynames, self.xnames, self.index, kept, **rest)
        return data if kept.all() else replace(data.take(kept), kept=kept)


def _default_names(exog: np.ndarray) -> list[str]:
    """The names that statsmodels gives to unnamed covariates: const, x1, x2 and so on."""
    names = [f"x{j + 1}" for j in range(exog.shape[1])]
    is_constant = np.fmax.reduce(exog, initial=-np.inf) == np.fmin.reduce(exog, initial=np.inf)
    if is_constant.any():
        names.insert(int(is_constant.argmax()), "const")
    return names[: exog.shape[1]]
