"""Responses with their limits, masks or intervals, read into a `Data`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from . import suspicions
from .arrays import check_responses, column_names, per_cell, shared_index, table
from .cautions import caution
from .dataset import Data
from .flags import Flags, holds_flags, read_flags
from .tables import all_as_pandas


class Origin(NamedTuple):
    """What a formula made the responses and covariates of."""

    sources: list[np.ndarray | None]  # for each response that is a transform of one column, that column
    columns: pd.DataFrame  # those that its right side names
    doubts: list[str]  # about its terms


class _Reader:
    """The labels and covariates that both ways of giving the responses share."""

    def __init__(
        self, name: str, response: Any, exog: Any, others: dict[str, Any], missing: str, origin: Origin | None = None
    ) -> None:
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
        self.sources = origin.sources if origin else [None] * p
        self.columns = origin.columns if origin else pd.DataFrame(self.exog, columns=self.xnames, copy=False)
        self.kept, self.reasons = np.ones(n, dtype=bool), list[str]()
        self.notes: list[str] = []
        self.doubt(origin.doubts if origin else ())
        for other, values in others.items():
            if isinstance(values, pd.DataFrame) and values.shape[1] == p > 1:
                self.doubt(suspicions.turned_columns(column_names(values) or [], self.ynames, other))
        incomplete = np.asarray(np.isnan(self.exog).any(axis=1))
        gaps = self.columns[incomplete].isna().any() if incomplete.any() else {}
        blank = ", ".join(str(column) for column, has_gap in gaps.items() if has_gap)
        self.leave_out(incomplete, "exog has missing values", "a missing covariate" + f" ({blank})" * bool(blank))
        self.refuse(np.isinf(self.exog), "exog is infinite", by_response=False)

    def _row(self, position: int) -> str:
        return f"row {position if self.index is None else self.index[position : position + 1].tolist()[0]!r}"

    def leave_out(self, rows: np.ndarray, problem: str, reason: str) -> None:
        if rows.any() and not self.drop:
            raise MissingDataError(
                f"{problem} in {rows.sum()} row(s), first in {self._row(int(rows.argmax()))}. "
                "Pass missing='drop' to leave such rows out."
            )
        if count := (rows & self.kept).sum():
            self.reasons.append(f"{count} with {reason}")
        self.kept &= ~rows

    def found(self, cells: np.ndarray, problem: str, remedy: str = "", by_response: bool = True) -> list[str]:
        """A sentence on the problem, if it occurs in a row that is used."""
        if not (cells.any() and (cells := cells & self.kept[:, None]).any()):
            return []
        row, column = np.argwhere(cells)[0]
        where = self._row(int(row)) + (f" of {self.ynames[column]!r}" if by_response else "")
        return [f"{problem} in {cells.sum()} cell(s), first in {where}. {remedy}".strip()]

    def refuse(self, cells: np.ndarray, problem: str, remedy: str = "", by_response: bool = True) -> None:
        for message in self.found(cells, problem, remedy, by_response):
            raise ValueError(message)

    def doubt(self, messages: Iterable[str]) -> None:
        """Warn now, and again in the summary."""
        for message in messages:
            self.notes.append(message)
            caution(message)

    def doubt_codes(self, values: np.ndarray) -> None:
        """Look for codes such as -999 among the covariates, and among these values of the responses."""
        for name, column, source in zip(self.ynames, values.T, self.sources, strict=True):
            label = repr(name) if source is None else f"the column behind {name!r}"
            column = column if source is None else np.where(np.isnan(column), np.nan, source)
            self.doubt(suspicions.codes_for_missing(column[self.kept], label, is_response=True))
        for name, column in self.columns.items():
            if column.dtype.kind in "if":
                self.doubt(suspicions.codes_for_missing(column.to_numpy(float)[self.kept], repr(name)))

    def data(self, lower: np.ndarray, upper: np.ndarray, left: np.ndarray, right: np.ndarray) -> Data:
        kept, notes = self.kept, self.notes
        if self.reasons:
            notes = [f"Dropped {(~kept).sum()} of {len(kept)} rows: {'; '.join(self.reasons)}.", *notes]
        data = Data(lower, upper, left, right, self.exog, self.ynames, self.xnames, self.index, kept, tuple(notes))
        return data if kept.all() else replace(data.take(kept), kept=kept)


def _default_names(exog: np.ndarray) -> list[str]:
    """statsmodels' names: const, x1, x2 and so on."""
    names = [f"x{j + 1}" for j in range(exog.shape[1])]
    spread = np.fmax.reduce(exog, initial=-np.inf) == np.fmin.reduce(exog, initial=np.inf)
    if spread.any():
        names.insert(int(spread.argmax()), "const")
        names.pop()
    return names


def from_limits(endog: Any, exog: Any, censoring: dict[str, Any], missing: str, origin: Origin | None = None) -> Data:
    """Data from values, with the `left`, `right`, `left_censored` and `right_censored` in `censoring`."""
    endog, exog, *given = all_as_pandas(endog, exog, *censoring.values())
    censoring = dict(zip(censoring, given, strict=True))
    reader = _Reader("endog", endog, exog, censoring, missing, origin)
    y = reader.response
    masks = _masks(reader, censoring)
    flagged = masks["left"].flagged | masks["right"].flagged
    present = ~np.isnan(y) | flagged
    for name, column, source in zip(reader.ynames, present.T, reader.sources, strict=True):
        if source is not None and (count := (~column & ~np.isnan(source) & reader.kept).sum()):
            reader.doubt([f"{name} is NaN in {count} row(s) that have a value. They count as missing, not censored."])
    reader.leave_out(~present.any(axis=1), "endog has no response", "no response")
    left, below = _side(reader, "left", censoring["left"], masks["left"], flagged)
    right, above = _side(reader, "right", censoring["right"], masks["right"], flagged)
    crossed = "left is not below right"
    if censoring["left_censored"] is not None or censoring["right_censored"] is not None:
        crossed = "a value is censored both on the left and on the right"
    reader.refuse(present & (left >= right), crossed)
    value = np.where(below, left, np.where(above, right, y))
    reader.refuse(np.isinf(value), "endog is infinite", "Give the limit that censors it, or NaN if it is missing.")
    reader.doubt_codes(np.where(flagged & (value != y), np.nan, y))  # under a flag, any number may stand for the limit
    lower, upper = np.where(below | ~present, -np.inf, value), np.where(above | ~present, np.inf, value)
    return reader.data(lower, upper, left, right)


def _masks(reader: _Reader, censoring: dict[str, Any]) -> dict[str, Flags]:
    y, masks = reader.response, {}
    for side in ("left", "right"):
        mask, none = censoring[f"{side}_censored"], np.zeros(y.shape, dtype=bool)
        masks[side] = (
            Flags(none, none, none, np.zeros(y.shape[1], dtype=bool), none)
            if mask is None
            else read_flags(mask, side, *y.shape)
        )
    for side, other in (("left", "right"), ("right", "left")):
        flags, name = masks[side], f"{side}_censored"
        blank = (
            pd.isna(flags.cells) | (np.char.strip(flags.cells.astype(str)) == "") if flags.unreadable.any() else False
        )
        unreadable = flags.unreadable & ~(np.isnan(y) & blank) & reader.kept[:, None]
        if unreadable.any():
            reader.refuse(
                unreadable,
                f"{name} is neither true nor false, but such as {flags.cells[unreadable].tolist()[0]!r},",
                "It reads True and False, 1 and 0, Yes and No, or < or > among blanks. Make a mask of any other "
                "codes with column.isin([...]).",
            )
        reader.refuse(
            flags.opposite & ~masks[other].flagged,
            f"{name} marks a value as censored on the {other}",
            f"Pass that column as {other}_censored too.",
        )
    return masks


def _side(reader: _Reader, side: str, limit: Any, flags: Flags, any_flag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits on one side, and the cells that they censor."""
    y, name = reader.response, f"{side}_censored"
    (n, p), sign = y.shape, 1.0 if side == "left" else -1.0
    if limit is None:
        limits = np.where(flags.has_mask, np.nan, -sign * np.inf)[None]
    else:
        if holds_flags(limit):
            raise ValueError(f"{side} holds limits, but is boolean or a flag. Pass a mask as {name}.")
        limits = per_cell(limit, side, n, p, reader.ynames)
        unknown = ~np.isnan(y) & np.isnan(limits) & ~flags.has_mask
        reader.refuse(unknown, f"{side} is NaN", f"Use {-sign * np.inf} for no limit.")
    tied, kept = np.zeros((n, p), dtype=bool), reader.kept
    for j, (response, source) in enumerate(zip(reader.ynames, reader.sources, strict=True)):
        values, own = y[kept, j], np.broadcast_to(limits[:, j], n)[kept]
        if flags.has_mask[j]:
            reader.doubt(suspicions.reversed_mask(values, flags.flagged[kept, j], side, response))
        if limit is not None:
            tied[kept, j] = suspicions.ties(values, own)
            if flags.has_mask[j]:
                reader.doubt(suspicions.idle_mask(tied[kept, j], flags.flagged[kept, j], side, response))
            if len(limits) > 1:
                reader.doubt(suspicions.flags_as_limits(values, own, side, response))
            source = None if source is None else source[kept]
            reader.doubt(suspicions.limit_on_another_scale(values, own, side, response, source))
    beyond = (sign * y < sign * limits) & ~tied
    censored = beyond | (tied & (flags.flagged | ~flags.has_mask))
    if not flags.has_mask.any():
        return limits, censored
    blank = flags.flagged & np.isnan(y)
    reader.refuse(
        blank & ~np.isfinite(limits),
        f"{name} is true but endog is NaN",
        f"A censored value is not missing: put its limit in endog, or pass it as {side}.",
    )
    problem = f"endog is beyond its limit in {side}, although {name} is false,"
    reader.doubt(reader.found(beyond & flags.has_mask & ~any_flag, problem, "Such values are censored at the limit."))
    return np.where(flags.flagged & ~censored & ~blank, y, limits), censored | flags.flagged


def from_intervals(lower: Any, upper: Any, exog: Any, missing: str) -> Data:
    lower, upper, exog = all_as_pandas(lower, upper, exog)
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
    reader.doubt_codes(np.where(low == high, low, np.nan))
    left = np.where(np.isinf(low) & np.isfinite(high), high, np.nan)
    right = np.where(np.isfinite(low) & np.isinf(high), low, np.nan)
    return reader.data(low, high, left, right)
