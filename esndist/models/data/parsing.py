"""Columns as laboratories report them, read into intervals."""

import math
import re
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .arrays import check_responses, column_names, per_cell, shared_index
from .tables import as_pandas, unlabelled

# Unicode's own normalisation would turn 10^3, written with a superscript, into 103.
_PLAIN = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys("\xa0\u2002\u2003\u2007\u2008\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u2264\u2266\u2a7d", "<")
    | dict.fromkeys("\u2265\u2267\u2a7e", ">")
    | {"\xd7": "x", "\u2019": "'"}
)
_RAISED = "\u2070\xb9\xb2\xb3\u2074\u2075\u2076\u2077\u2078\u2079\u207a\u207b"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_LONGEST = 200  # characters; no result is longer, and the patterns need not be quick on what is

_MISSING = re.compile(r"|n\.? ?a\.?|#?n/a|nan|<na>|null|missing|not (?:analy[sz]ed|measured|available)")
_LIMIT = r"l?lo[dq]|lor|[mi]?dl|m?rl|[mp]?ql|(?:detection|reporting|quanti(?:fic|t)ation) limit"
_WORD = (
    r"n[./]? ?d\.?|b\.?d\.?l\.?|bl[dq]|b[qr]l|blo[dq]|not detected|non[- ]?detect(?:ed)?|undetect(?:ed|able)"
    rf"|below detection|(?:<=?|below|less than)\s*(?:{_LIMIT})"
)
_BELOW, _ABOVE = r"<=?|=<|less than|below", r">=?|=>|(?:greater|more) than|above"
_NUMBER = r"[-+]? ?[.,]?[0-9](?:[0-9.,']| (?=[0-9]))*(?:(?:e| ?[x*] ?10\^)[-+]?[0-9]+)?"
_SINGLE = re.compile(rf"(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE})|=)?\s*(?P<number>{_NUMBER})")
_RANGE = re.compile(rf"({_NUMBER})\s*(?:-|to)\s*({_NUMBER})")
_NONDETECT = re.compile(rf"(?:{_WORD})(?:\s*\(\s*(?:{_BELOW})?\s*({_NUMBER})\s*\)|\s*(?:{_BELOW})\s*({_NUMBER}))?")


def _number(text: str, decimal: str) -> float:
    other, digits, power = ",."[decimal == ","], *re.split(r"e| ?[x*] ?10\^", f"{text}e0")[:2]
    sign, digits = "-" * digits.startswith("-"), digits.lstrip("+- ")
    whole, mark, fraction = digits.partition(decimal)
    if grouped := re.fullmatch(rf"[1-9][0-9]{{0,2}}([ '{other}])[0-9]{{3}}(\1[0-9]{{3}})*", whole):
        if grouped[1] == other and not (mark or grouped[2]):
            raise ValueError(
                f"its {other!r} may be a decimal mark or a thousands separator. "
                f"Pass decimal={other!r} for the first; remove it for the second"
            )
        whole = whole.replace(grouped[1], "")
    if not (whole + fraction).isdecimal():
        if digits.count(other) == 1 and decimal not in digits.partition(other)[2]:
            raise ValueError(
                f"it seems to have {other!r} as its decimal mark. Pass decimal={other!r}, and use one mark throughout"
            )
        raise ValueError("its digits are not grouped in threes. Remove the separators")
    if math.isinf(value := float(f"{sign}{whole}.{fraction}e{power}")):
        raise ValueError("it is too large for a float. Correct it")
    return value


def _text(text: str, decimal: str) -> tuple[float, float]:
    """An interval, whose upper end is NaN for a word that stands for a limit."""
    text = re.sub(f"[{_RAISED}]+", lambda raised: "^" + raised[0].translate(_LOWERED), text)
    text = re.sub("  +", "\t", text.translate(_PLAIN).strip().lower())  # a wide gap joins no digits
    if _MISSING.fullmatch(text):
        return -math.inf, math.inf
    if len(text) <= _LONGEST:
        if match := _SINGLE.fullmatch(text):
            value = _number(match["number"], decimal)
            return -math.inf if match["below"] else value, math.inf if match["above"] else value
        if match := _RANGE.fullmatch(text):
            low, high = (_number(end, decimal) for end in match.groups())
            if low > high:
                raise ValueError("as a range, it ends below its start. Put the smaller number first")
            return low, high
        if match := _NONDETECT.fullmatch(text):
            return -math.inf, _number(match[1] or match[2], decimal) if match.lastindex else math.nan
    if not text.strip("-"):
        raise ValueError("a dash may mean not measured or not detected. Replace it with 'NA' or 'ND'")
    if not text.isascii() and re.search("[\xc2\xc3\xe2\ufffd]", text):
        raise ValueError("it looks wrongly decoded. Read the file again with the right encoding=")
    raise ValueError(
        "it is not a number, a limit, a range or a known word. Remove units and flags, "
        "and write it like '3', '<3', '>3', '2-3', 'ND' or 'NA'"
    )


def _other(value: Any) -> tuple[float, float]:
    if value is None or value is pd.NA or value is pd.NaT or value is np.ma.masked:
        return -math.inf, math.inf
    if hasattr(value, "year"):
        raise ValueError("it is a date, perhaps a range that a spreadsheet converted. Import it as text")
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
        raise ValueError("it is neither a number nor text. Pass a column of results, or a table of them")
    if math.isinf(number := float(value)):
        raise ValueError("it is infinite. Give the limit that was passed, like '>100'")
    return (-math.inf, math.inf) if math.isnan(number) else (number, number)


def _cells(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, _cells(values.data))  # type: ignore[call-overload]
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":  # as objects they would be integers
        raise ValueError("values must hold numbers or text, not times.")
    cells = np.array(values, dtype=object)
    if cells.ndim > 2:
        raise ValueError(f"values must be a column or a table, not of shape {cells.shape}.")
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


def _place(values: Any, row: int, column: int, ndim: int) -> str:
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    labels = (
        [axis.tolist()[i] for axis, i in zip(values.axes, (row, column), strict=False)] if labelled else [row, column]
    )
    return ", ".join(f"{axis} {label!r}" for axis, label in zip(("row", "column")[: ndim or 1], labels, strict=False))


def parse_censored(values: Any, *, decimal: str = ".", limit: Any = None) -> tuple[Any, Any]:
    """Read laboratory results such as ``"<0.5"``, ``">1E3"``, ``"2-3"``, ``"ND"`` and ``3.2`` as intervals.

    Parameters
    ----------
    values : array_like, Series or DataFrame
        A column or a table of text, numbers or both.
    decimal : {".", ","}, default "."
        The decimal mark in the text.
    limit : float or array_like, optional
        The limit that words such as ``ND``, ``BDL`` and ``<LOD`` stand for: one number, one for each column
        of a table, or one for each entry. It has no effect on other entries.

    Returns
    -------
    lower, upper : ndarray, Series or DataFrame
        Shaped and labelled like `values`, for `CensoredESN.from_intervals`. They are equal for an exact
        value, one is infinite for a limit, and both are for a blank or ``NA``.

    Raises
    ------
    ValueError
        For an entry that is ambiguous or unreadable. The message gives its row, its text and the remedy.

    Examples
    --------
    >>> from esndist import parse_censored
    >>> lower, upper = parse_censored(["<0.5", 3.2, ">100", "1-2", "ND", ""], limit=0.1)
    >>> lower
    array([ -inf,   3.2, 100. ,   1. ,  -inf,  -inf])
    >>> upper
    array([0.5, 3.2, inf, 2. , 0.1, inf])
    """
    if not isinstance(decimal, str) or decimal not in (".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    values, limit = as_pandas(values), unlabelled(limit)
    cells = _cells(values)
    n, p = (*cells.shape, 1, 1)[:2]
    limits, ends = _limits(limit, values, n, p).ravel(), np.empty((cells.size, 2))
    read = cache(lambda text: _text(text if isinstance(text, str) else text.decode("utf-8", "replace"), decimal))
    for i, cell in enumerate(cells.flat):
        try:
            low, high = read(cell) if isinstance(cell, str | bytes) else _other(cell)
            if math.isnan(high) and not math.isfinite(high := limits[i]):
                remedy = "Pass it as limit=" if limit is None else "limit= must be finite there"
                raise ValueError(f"it does not say what the detection limit is. {remedy}")
        except (ValueError, OverflowError) as error:
            shown = repr(str(cell) if isinstance(cell, str) else cell)
            shown = shown if len(shown) < 60 else f"{shown[:60]}..."
            raise ValueError(f"cannot read {shown} in {_place(values, *divmod(i, p), cells.ndim)}: {error}.") from None
        ends[i] = low, high
    lower, upper = (end.copy().reshape(cells.shape)[()] for end in ends.T)
    if isinstance(values, pd.Series):
        return pd.Series(lower, values.index, name=values.name), pd.Series(upper, values.index, name=values.name)
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(lower, values.index, values.columns), pd.DataFrame(upper, values.index, values.columns)
    return lower, upper
