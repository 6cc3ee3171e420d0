"""Responses with their limits, masks or intervals, read into a `Data`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from .arrays import check_responses, column_names, per_cell, shared_index, table
from .dataset import Data


class _Reader:
    """The labels and covariates that both ways of giving the responses share."""

    def __init__(self, name: str, response: Any, exog: Any, others: dict[str, Any], missing: str) -> None:
        if missing not in ("raise", "drop", "none"):
            raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}.")
        self.drop = missing == "drop"
        self.response = table(response, name)
        n, p = self.response.shape
        self.exog = np.ones((n, 1)) if exog is None else table(exog, "exog")
        if len(self.exog) != n:
            raise ValueError(f"{name} has {n} rows, but exog has {len(self.exog)}.")
        ynames = column_names(response)
        for other, values in others.items():
            check_responses(values, other, ynames)
        by_row = {key: v for key, v in others.items() if isinstance(v, pd.Series | pd.DataFrame) and len(v) == n}
        self.index = shared_index({name: response, "exog": exog, **by_row})
        self.ynames = ynames or (["y"] if p == 1 else [f"y{j + 1}" for j in range(p)])
        self.xnames = column_names(exog) or _default_names(self.exog)
        for argument, names in ((name, self.ynames), ("exog", self.xnames)):
            if len(set(names)) < len(names):
                raise ValueError(f"the columns of {argument} must have distinct names, not {names}.")
        self.kept: np.ndarray = ~np.asarray(np.isnan(self.exog).any(axis=1))
        self.leave_out(~self.kept, "exog has missing values")
        self.refuse(np.isinf(self.exog), "exog is infinite", by_response=False)

    def _row(self, position: int) -> str:
        return f"row {position if self.index is None else self.index[position : position + 1].tolist()[0]!r}"

    def leave_out(self, rows: np.ndarray, problem: str) -> None:
        if rows.any() and not self.drop:
            raise MissingDataError(
                f"{problem} in {rows.sum()} row(s), first in {self._row(int(rows.argmax()))}. "
                "Pass missing='drop' to leave such rows out."
            )
        self.kept &= ~rows

    def refuse(self, cells: np.ndarray, problem: str, remedy: str = "", by_response: bool = True) -> None:
        """Raise if the problem occurs in a row that is used."""
        if cells.any() and (cells := cells & self.kept[:, None]).any():
            row, column = np.argwhere(cells)[0]
            where = self._row(int(row)) + (f" of {self.ynames[column]!r}" if by_response else "")
            raise ValueError(f"{problem} in {cells.sum()} cell(s), first in {where}. {remedy}".strip())

    def data(self, lower: np.ndarray, upper: np.ndarray, left: np.ndarray, right: np.ndarray) -> Data:
        data = Data(lower, upper, left, right, self.exog, self.ynames, self.xnames, self.index, self.kept)
        return data if self.kept.all() else replace(data.take(self.kept), kept=self.kept)


def _default_names(exog: np.ndarray) -> list[str]:
    """statsmodels' names: const, x1, x2 and so on."""
    names = [f"x{j + 1}" for j in range(exog.shape[1])]
    spread = np.fmax.reduce(exog, initial=-np.inf) == np.fmin.reduce(exog, initial=np.inf)
    if spread.any():
        names.insert(int(spread.argmax()), "const")
        names.pop()
    return names


def from_limits(endog: Any, exog: Any, censoring: dict[str, Any], missing: str) -> Data:
    """Data from values, with the `left`, `right`, `left_censored` and `right_censored` in `censoring`."""
    reader = _Reader("endog", endog, exog, censoring, missing)
    y = reader.response
    present = ~np.isnan(y)
    reader.leave_out(~present.any(axis=1), "endog has no response")
    left, below = _side(reader, "left", y, censoring["left"], censoring["left_censored"])
    right, above = _side(reader, "right", y, censoring["right"], censoring["right_censored"])
    crossed = "left is not below right"
    if censoring["left_censored"] is not None or censoring["right_censored"] is not None:
        crossed = "a value is censored both on the left and on the right"
    reader.refuse(present & (left >= right), crossed)
    value = np.where(below, left, np.where(above, right, y))
    reader.refuse(np.isinf(value), "endog is infinite", "Give the limit that censors it, or NaN if it is missing.")
    lower, upper = np.where(below | ~present, -np.inf, value), np.where(above | ~present, np.inf, value)
    return reader.data(lower, upper, left, right)


def _side(reader: _Reader, side: str, y: np.ndarray, limit: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """The limits on one side, and the cells that they censor."""
    (n, p), present = y.shape, ~np.isnan(y)
    sign = 1.0 if side == "left" else -1.0
    if limit is None:
        limits = np.full((1, p), -sign * np.inf if mask is None else np.nan)
    else:
        limits = per_cell(limit, side, n, p)
        if np.asarray(limit).dtype == bool:
            raise ValueError(f"{side} holds limits, but is boolean. Pass a mask as {side}_censored.")
        reader.refuse(present & np.isnan(limits), f"{side} is NaN", f"Use {-sign * np.inf} for no limit.")
    censored = (sign * y <= sign * limits) & (sign * limits > -np.inf)
    if mask is not None:
        name = f"{side}_censored"
        flags = per_cell(mask, name, n, p)
        if len(flags) != n:
            raise ValueError(f"{name} must have a flag for each cell of endog. Pass a limit as {side}.")
        reader.refuse(present & (flags != 0) & (flags != 1), f"{name} is neither true nor false")
        reader.refuse(~present & (flags == 1), f"{name} is true but endog is NaN", "endog must hold the limit.")
        limits = np.where((flags == 1) & ~censored, y, limits)
        censored |= flags == 1
    return limits, censored


def from_intervals(lower: Any, upper: Any, exog: Any, missing: str) -> Data:
    reader = _Reader("lower", lower, exog, {"upper": upper}, missing)
    low, high = reader.response, table(upper, "upper")
    if low.shape != high.shape:
        raise ValueError(f"lower and upper must have one shape, not {low.shape} and {high.shape}.")
    if reader.ynames == ["lower"]:
        reader.ynames = ["y"]
    absent = np.isnan(low)
    reader.refuse(absent != np.isnan(high), "only one of lower and upper is NaN", "Use -inf or inf for no bound.")
    low, high = np.where(absent, -np.inf, low), np.where(absent, np.inf, high)
    reader.refuse(low > high, "lower exceeds upper")
    reader.refuse((low == high) & np.isinf(low), "lower and upper are the same infinity")
    left = np.where(np.isinf(low) & np.isfinite(high), high, np.nan)
    right = np.where(np.isfinite(low) & np.isinf(high), low, np.nan)
    return reader.data(low, high, left, right)
