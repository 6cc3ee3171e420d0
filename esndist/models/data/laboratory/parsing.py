"""Columns of laboratory results, read into intervals. A table of n rows and p columns is flattened by rows."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..checks.user_warnings import warn_user
from ..tables.arrays import check_responses, column_names, per_cell, shared_index
from ..tables.conversion import as_pandas, unlabelled
from .entries import NO_VALUE, Entry, normalise, qualified, read_flag, read_non_text, read_text
from .qualifiers import ABSENT, PRESENT, REJECTED

_MOST_ENTRIES, _MOST_ROWS = 100, 10  # the most that an error lists: entries for a cause, and rows for an entry


def _cells(values: Any, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, _cells(values.data, name))  # type: ignore[call-overload]
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":  # as objects they would be integers
        raise ValueError(f"{name} must hold numbers or text, not times.")
    cells = np.array(values, dtype=object)
    if cells.ndim > 2:
        raise ValueError(f"{name} must be a column or a table, not of shape {cells.shape}.")
    return cells


def _limits(limit: Any, values: Any, n: int, p: int) -> np.ndarray:
    if limit is None:
        return np.full((n, p), np.nan)
    if isinstance(limit, str | bytes | bool):
        raise ValueError(f"limit must be a number, or one for each row or column, not {limit!r}.")
    if isinstance(limit, pd.DataFrame) or (isinstance(limit, pd.Series) and p == 1 and len(limit) == n):
        shared_index({"values": values, "limit": limit})
    check_responses(limit, "limit", column_names(values))
    return np.broadcast_to(per_cell(limit, "limit", n, p, column_names(values)), (n, p))


def _flags(flags: Any, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    if flags is None:
        return np.full(shape, None)
    shared_index({"values": values, "flags": flags})
    if isinstance(flags, pd.DataFrame):
        check_responses(flags, "flags", column_names(values))
    cells = _cells(flags, "flags")
    if cells.shape != shape:
        raise ValueError(f"flags must have an entry for each of values, shape {shape}, but has shape {cells.shape}.")
    return cells


def _missing_codes(missing: Any) -> set[float | str]:
    """The codes for a missing value: numbers, which match however they are written, and normalised text."""
    codes: set[float | str] = set()
    for code in () if missing is None else [missing] if np.isscalar(missing) else missing:
        if isinstance(code, bool) or not isinstance(code, str | bytes | Real):
            raise ValueError(f"missing must list numbers or text that stand for no value, not {code!r}.")
        codes.add(float(code) if isinstance(code, Real) else normalise(code))
    return codes | set(pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce").dropna())


def _unit_errors(entries: list[Entry], p: int) -> Iterator[tuple[int, str]]:
    """Yield the position of each entry whose unit is not the commonest of its column, with a message."""
    for j in range(p):
        units = Counter(entry.unit for entry in entries[j::p] if entry.unit is not None)
        if len(units) > 1:
            usual = units.most_common(1)[0][0]
            named = ", ".join(repr(unit) if unit else "none" for unit in units)
            reason = f"its column has mixed units ({named}). Convert the entries to one, and write it in all or in none"
            yield from ((i, reason) for i in range(j, len(entries), p) if entries[i].unit not in (None, usual))


def _limit_errors(ends: np.ndarray, limits: np.ndarray, limit: Any, p: int) -> Iterator[tuple[int, str]]:
    """Yield a position and message for each phrase whose detection limit is not given, or serves both sides."""
    above, below = np.isnan(ends).T  # each row is an entry's (low, high): "TNTC" has a NaN low, and "ND" a NaN high
    remedy = "Pass it as limit=" if limit is None else "limit= must be finite there"
    for i in np.flatnonzero((above | below) & ~np.isfinite(limits)).tolist():
        yield i, f"it does not say what the {'upper' if above[i] else 'detection'} limit is. {remedy}"
    column = np.arange(len(ends)) % p * (np.ndim(limit) > 0)  # a scalar limit serves all columns, which count as one
    lower_limits = set(zip(column[below].tolist(), limits[below].tolist(), strict=True))
    for i in np.flatnonzero(above).tolist():
        if (column[i], limits[i]) in lower_limits:
            remedy = "Give one for each entry, as limit=values.map({'ND': 1, 'TNTC': 200})"
            yield i, f"limit= cannot be both its upper limit and the detection limit of others. {remedy}"


def _mixed_detection_warnings(entries: list[Entry], upper: np.ndarray, cells: np.ndarray, p: int) -> Iterator[str]:
    """Warn of unquantified detects beside non-detects. To censor both is right only at one limit of quantification."""
    findings = np.array([entry.finding for entry in entries], dtype=object)
    for j in range(p):
        present, absent = (np.flatnonzero(findings[j::p] == finding) * p + j for finding in (PRESENT, ABSENT))
        if not (len(present) and len(absent)):
            continue
        states_limit = not any(np.isnan(entries[i].high) for i in present)
        if not states_limit or set(upper[present]) != set(upper[absent]):
            yield (
                f"{len(present)} value(s) are detected but below a limit, the first in position {present[0] // p} "
                f"({cells.flat[present[0]]!r}), and {len(absent)} are not detected. All are read as censored, which is "
                "right only if all have the limit of quantification. To tell them apart, write the first kind as the "
                "range between the two limits, such as '0.2-0.5'."
            )


def _error_message(errors: dict[int, str], values: Any, cells: np.ndarray, p: int) -> str:
    """One message for all the `errors`, which lists by cause each entry and the rows that hold it."""
    is_labelled = isinstance(values, pd.Series | pd.DataFrame)
    axes = [axis.tolist() for axis in values.axes] if is_labelled else [range(cells.size), range(p)]
    causes: dict[str, dict[tuple[str, str], list[str]]] = defaultdict(lambda: defaultdict(list))
    for i, cause in sorted(errors.items()):
        cell = cells.flat[i]
        shown = repr(str(cell) if isinstance(cell, str) else cell)
        column = f", column {axes[1][i % p]!r}" if cells.ndim == 2 else ""
        causes[cause][shown if len(shown) < 60 else f"{shown[:60]}...", column].append(repr(axes[0][i // p]))

    def some(items: list[str], most: int, joint: str) -> str:
        return joint.join(items[:most]) + f" and {len(items) - most} more" * (len(items) > most)

    lines = []
    for cause, entries in causes.items():
        places = [
            f"{shown} in row{'s' * (len(rows) > 1)} {some(rows, _MOST_ROWS, ', ')}{column}"
            for (shown, column), rows in entries.items()
        ]
        lines.append(f"{some(places, _MOST_ENTRIES, '; ')}: {cause}.")
    heading = [f"{len(errors)} entries:"] if len(errors) > 1 else []
    return "cannot read " + "\n  ".join(heading + lines)


def read_entries(
    values: Any, decimal: str = ".", limit: Any = None, flags: Any = None, missing: Any = None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The lower and upper bounds of laboratory results as arrays, and any warnings. See `parse_censored`."""
    if not isinstance(decimal, str) or decimal not in (".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    limit = unlabelled(limit)
    cells = _cells(values, "values")
    n, p = (*cells.shape, 1, 1)[:2]
    limits, marks = _limits(limit, values, n, p).ravel(), _flags(unlabelled(flags), values, cells.shape)
    codes, entries, errors = _missing_codes(missing), [NO_VALUE] * cells.size, dict[int, str]()
    read = cache(lambda text: NO_VALUE if (key := normalise(text)) in codes else read_text(key, decimal))
    for i, (cell, flag) in enumerate(zip(cells.flat, marks.flat, strict=True)):
        try:
            if REJECTED not in (meanings := set() if flag is None else read_flag(flag)):
                entry = read(cell) if isinstance(cell, str | bytes) else read_non_text(cell)
                is_code = entry.low == entry.high and entry.low in codes
                entries[i] = qualified(NO_VALUE if is_code else entry, meanings)
        except (ValueError, OverflowError) as error:
            errors[i] = str(error)
    ends = np.array([(entry.low, entry.high) for entry in entries]).reshape(-1, 2)
    if errors := errors | dict(_unit_errors(entries, p)) | dict(_limit_errors(ends, limits, limit, p)):
        raise ValueError(_error_message(errors, values, cells, p))
    ends = np.where(np.isnan(ends), limits[:, None], ends)
    lower, upper = (end.copy().reshape(cells.shape)[()] for end in ends.T)
    return lower, upper, list(_mixed_detection_warnings(entries, ends[:, 1], cells, p))


def parse_censored(
    values: Any, *, decimal: str = ".", limit: Any = None, flags: Any = None, missing: Any = None
) -> tuple[Any, Any]:
    """Read laboratory results such as ``"<0.5"``, ``"0.5 U"``, ``">1E3"``, ``"2-3"``, ``"ND"`` and 3.2 as intervals.

    Parameters
    ----------
    values : array_like, Series or DataFrame
        A column or a table of text, numbers or both. A unit is passed over if the whole column has it.
    decimal : {".", ","}, default "."
        The decimal mark in the text.
    limit : float or array_like, optional
        The limit that phrases such as ``ND``, ``<LOD``, ``TNTC`` and ``>ULOQ`` stand for: one number, one for each
        column of a table, or one for each entry. It has no effect on other entries.
    flags : array_like, optional
        A qualifier for each entry, or a blank. Here or in the entry itself, ``U``, ``UJ`` and ``<`` mean below the
        value, ``>`` above it, ``J`` and ``E`` an estimated detect, and ``R`` a rejected result, which is missing.
    missing : list, optional
        Numbers or text that stand for no value, such as ``[-999, "NS"]``.

    Returns
    -------
    lower, upper : ndarray, Series or DataFrame
        Shaped and labelled like `values`, for `CensoredESN.from_intervals`. They are equal for an exact
        value, one is infinite for a limit, and both are for a blank or ``NA``.

    Raises
    ------
    ValueError
        For entries that are ambiguous or unreadable. The message gives them all, with their rows and the remedy.

    Examples
    --------
    >>> from esndist import parse_censored
    >>> lower, upper = parse_censored(["<0.5", 3.2, ">100", "1-2", "ND", ""], limit=0.1)
    >>> lower
    array([ -inf,   3.2, 100. ,   1. ,  -inf,  -inf])
    >>> upper
    array([0.5, 3.2, inf, 2. , 0.1, inf])
    >>> parse_censored([0.5, 0.7, -999], flags=["U", "J", ""], missing=[-999])
    (array([-inf,  0.7, -inf]), array([0.5, 0.7, inf]))
    """
    values = as_pandas(values)
    lower, upper, warnings = read_entries(values, decimal, limit, flags, missing)
    for message in warnings:
        warn_user(message)
    if isinstance(values, pd.Series):
        return pd.Series(lower, values.index, name=values.name), pd.Series(upper, values.index, name=values.name)
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(lower, values.index, values.columns), pd.DataFrame(upper, values.index, values.columns)
    return lower, upper
