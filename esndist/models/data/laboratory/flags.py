"""Masks of the censored cells (one response in one of n rows), read from booleans, words or qualifiers."""

import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .phrases import read_mark
from .qualifiers import ABOVE, ABSENT, BELOW, PRESENT, REJECTED

NO_MASK = object()  # fills the column of a response for which a list of column names had None

# What a flag says: see `Flags`. _BLANK is no statement: an empty cell, or a qualifier such as J that does not censor.
_FALSE, _TRUE, _BLANK, _OPPOSITE, _REJECTED, _UNREADABLE = range(6)
_WORDS = dict.fromkeys(("no", "n", "false", "f", "0", "0.0", "uncensored"), _FALSE)
_WORDS |= dict.fromkeys(("yes", "y", "true", "t", "1", "1.0", "censored"), _TRUE)


class Flags(NamedTuple):
    """What `left_censored` or `right_censored` says of n rows and p responses. All but `has_mask` are (n, p)."""

    flagged: np.ndarray  # marked as censored on this side
    opposite: np.ndarray  # marked as censored on the other side
    rejected: np.ndarray  # marked with the qualifier R
    unreadable: np.ndarray  # neither true nor false
    has_mask: np.ndarray  # (p,): whether the response has a mask at all
    cells: np.ndarray  # the entries as they were given


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lower()


def _meaning(entry: Any, side: str) -> int:
    if isinstance(entry, bytes):
        entry = entry.decode("utf-8", "replace")
    if not isinstance(entry, str):
        return _BLANK if entry is NO_MASK else _TRUE if entry == 1 else _FALSE if entry == 0 else _UNREADABLE
    word = _normalised(entry)
    if word in _WORDS or (meanings := read_mark(word)) is None or {BELOW, ABOVE} <= meanings:
        return _WORDS.get(word, _UNREADABLE)
    if REJECTED in meanings:
        return _REJECTED
    if meanings & {BELOW, ABOVE}:
        return _TRUE if (BELOW in meanings) == (side == "left") else _OPPOSITE
    return _BLANK


def _meanings(column: np.ndarray, side: str) -> np.ndarray:
    """The meaning of each flag in a column. A blank is false, unless the column also says no: then it is unreadable."""
    codes, entries = pd.factorize(column)
    found = [_meaning(entry, side) for entry in entries]
    marks = [(read_mark(_normalised(entry)) if isinstance(entry, str) else None) or set() for entry in entries]
    if any(ABSENT in mark for mark in marks):  # a mask cannot tell an unquantified detect from a non-detect
        found = [_UNREADABLE if PRESENT in mark else meaning for mark, meaning in zip(marks, found, strict=True)]
    blank = _UNREADABLE if _FALSE in found else _FALSE
    if side == "right" and not {_TRUE, _OPPOSITE} & set(found):  # in such a column, R may stand for "right"
        found = [_UNREADABLE if meaning == _REJECTED else meaning for meaning in found]
    return np.array([blank if meaning == _BLANK else meaning for meaning in [*found, _BLANK]])[codes]  # code -1 is NaN


def _cells(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def read_flags(mask: Any, side: str, n: int, p: int) -> Flags:
    if mask is None:
        none = np.zeros((n, p), dtype=bool)
        return Flags(none, none, none, none, np.zeros(p, dtype=bool), none)
    name, cells = f"{side}_censored", _cells(mask)
    is_one_row_or_column = cells.ndim < 2 and cells.size == n * p and 1 in (n, p)
    if cells.shape != (n, p) and not is_one_row_or_column:
        raise ValueError(
            f"{name} must have a flag for each cell of endog ({n if p == 1 else f'{n} by {p}'}), but its shape is "
            f"{cells.shape}. Pass a limit as {side}. In a list of columns, write None for a response with no mask."
        )
    cells = cells.reshape(n, p)
    meanings = np.column_stack([_meanings(column, side) for column in cells.T])
    has_mask = np.array([not n or column[0] is not NO_MASK for column in cells.T])
    if not isinstance(mask, pd.DataFrame) and (meanings == _TRUE).any():
        has_mask &= (meanings == _TRUE).any(axis=0)  # an array has no other way to leave one response out
    masks = (meanings == meaning for meaning in (_TRUE, _OPPOSITE, _REJECTED, _UNREADABLE))
    return Flags._make([*masks, has_mask, cells])


def holds_flags(values: Any) -> bool:
    """Whether `values` are booleans, or text that a mask would hold and that is no number."""
    cells = _cells(values).ravel()
    if cells.dtype.kind not in "OU":
        return cells.dtype.kind == "b"
    kind = pd.api.types.infer_dtype(cells := cells[pd.notna(cells)])
    if kind != "string":
        return bool(kind == "boolean")
    words = set(cells) - {"0", "1", "0.0", "1.0"}
    return bool(words) and all(_meaning(word, "left") != _UNREADABLE for word in words)
