"""Matching the labels that a user gives to those of the fitted groups, which may be of another type."""

import contextlib
import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..checks.user_warnings import warn_user

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")  # "308", "-1.5", "1e3"
_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")  # "2020-01", "2020-01-31 12:00"; other orders are ambiguous


def _normalised(label: Any) -> Any:
    """A label in a standard type: text without its padding, a number as a `Decimal`, a time as pandas has it."""
    if isinstance(label, tuple):
        return tuple(map(_normalised, label))
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        return label.strip()
    if isinstance(label, pd.Period):
        return label.start_time
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(label)
    if isinstance(label, Integral | np.bool_):
        return Decimal(int(label))
    return Decimal(repr(float(label))) if isinstance(label, Real) else label


def _parsed(label: Any) -> Any:
    """The normalised label, with text read as the number, date or boolean that it spells, if it spells one."""
    if isinstance(label, tuple):
        return tuple(map(_parsed, label))
    if not isinstance(label := _normalised(label), str):
        return label
    if _NUMBER.fullmatch(label):
        return Decimal(label)
    if _DATE.fullmatch(label):
        with contextlib.suppress(ValueError):
            return pd.Timestamp(label)
    return {"true": Decimal(1), "false": Decimal(0)}.get(label.lower(), label)


def _loose_key(label: Any) -> Any:
    """A key shared by labels that differ only in case, spacing, spelling of a number, rounding or time zone."""
    if isinstance(label, tuple):
        return tuple(map(_loose_key, label))
    if isinstance(label := _parsed(label), str):
        return "".join(label.casefold().split())
    if isinstance(label, Decimal) and label != label.to_integral_value():
        return Decimal(f"{label:.7g}")
    return label.tz_localize(None) if isinstance(label, pd.Timestamp) else label


def _type_key(label: Any) -> tuple[type, bool]:
    return type(label), getattr(label, "tzinfo", None) is None  # times with and without a zone count as two types


def _positions(fitted: list[Any], key: Callable[[Any], Hashable]) -> dict[Hashable, list[int]]:
    positions = defaultdict(list)
    for position, label in enumerate(fitted):
        positions[key(label)].append(position)
    return dict(positions)


def _inexact_codes(labels: list[Any], fitted: list[Any]) -> list[int]:
    """The fitted group's position, or -1, for each of some distinct labels that equal no fitted label exactly."""
    by_normal, by_parsed, by_loose_key = (_positions(fitted, key) for key in (_normalised, _parsed, _loose_key))
    kinds, codes, near_misses = {_type_key(key) for key in (*by_normal, *by_parsed)}, [], []
    for label in labels:
        normal, parsed = _normalised(label), _parsed(label)
        # Two texts that spell one number, such as "1.1" and "1.10", may well name two groups.
        spelled = [i for i in by_parsed.get(parsed, []) if not (isinstance(normal, str) and isinstance(fitted[i], str))]
        found = by_normal.get(normal, spelled)  # an equal value comes first, and then another spelling of it
        if len(found) > 1:
            problem = f"groups has the label {label!r}, which may mean any of the fitted groups"
            raise ValueError(f"{problem} {[fitted[i] for i in found]}. Write it as it was in the fit.")
        codes.append(found[0] if found else -1)
        is_word = isinstance(parsed, str) and not any(map(str.isdigit, parsed))  # such as "new"
        if not found and (alike := by_loose_key.get(_loose_key(label))):
            near_misses.append(f"{label!r} resembles the fitted {fitted[alike[0]]!r}")
        elif not (found or is_word or {_type_key(normal), _type_key(parsed)} & kinds):  # no fitted label has its type
            near_misses.append(f"{label!r} is of another type than the fitted labels, such as {fitted[0]!r}")
    if near_misses:
        remedy = "If a fitted group is meant, write its label as it was in the fit."
        warn_user(f"{len(near_misses)} label(s) in groups are taken as new groups, but {near_misses[0]}. {remedy}")
    return codes


def codes_of(labels: pd.Series, fitted: pd.Index) -> np.ndarray:
    """The position of each label among the fitted ones, or -1 for a new one. No label may be missing.

    A label matches one of the same value in another type: 308, 308.0, "308" and " 308" are one group.
    """
    rows, distinct = pd.factorize(labels)
    known, given = fitted.tolist(), distinct.tolist()
    exact = {label: position for position, label in enumerate(known)}
    codes = np.array([exact.get(label, -1) for label in given], dtype=np.int64)
    if len(rest := np.flatnonzero(codes < 0)):
        codes[rest] = _inexact_codes([given[i] for i in rest], known)
    return np.asarray(codes[rows])
