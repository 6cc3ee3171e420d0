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

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")  # ISO 8601: any other order of day and month is ambiguous


def _plain(label: Any) -> Any:
    """Text without its padding, any number as a `Decimal`, and any date or duration as pandas has it."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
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


def _meaning(label: Any) -> Any:
    """The `_plain` label, with text read as the number or date that it spells, if it spells one."""
    if isinstance(label, tuple):
        return tuple(map(_meaning, label))
    if not isinstance(label := _plain(label), str):
        return label
    if _NUMBER.fullmatch(label):
        return Decimal(label)
    if _DATE.fullmatch(label):
        with contextlib.suppress(ValueError):
            return pd.Timestamp(label)
    return {"true": Decimal(1), "false": Decimal(0)}.get(label.lower(), label)


def _likeness(label: Any) -> Any:
    """What labels share that differ only in case, spacing, spelling of a number, rounding or time zone."""
    if isinstance(label, tuple):
        return tuple(map(_likeness, label))
    if isinstance(label := _meaning(label), str):
        return "".join(label.casefold().split())
    if isinstance(label, Decimal) and label != label.to_integral_value():
        return Decimal(f"{label:.7g}")
    return label.tz_localize(None) if isinstance(label, pd.Timestamp) else label


def _kind(label: Any) -> tuple[type, bool]:
    return type(label), getattr(label, "tzinfo", None) is None


def _positions(fitted: list[Any], key: Callable[[Any], Hashable]) -> dict[Hashable, list[int]]:
    positions = defaultdict(list)
    for position, label in enumerate(fitted):
        positions[key(label)].append(position)
    return dict(positions)


def _inexact_codes(labels: list[Any], fitted: list[Any], name: str) -> list[int]:
    """Of distinct labels, none of which equals a fitted one."""
    by_plain, by_meaning, by_likeness = (_positions(fitted, key) for key in (_plain, _meaning, _likeness))
    kinds, codes, doubts = {_kind(key) for key in (*by_plain, *by_meaning)}, [], []
    for label in labels:
        plain, meaning = _plain(label), _meaning(label)
        # Two texts that spell one number, such as "1.1" and "1.10", may well name two groups.
        spelled = [
            i for i in by_meaning.get(meaning, []) if not (isinstance(plain, str) and isinstance(fitted[i], str))
        ]
        found = by_plain.get(plain, spelled)
        if len(found) > 1:
            raise ValueError(
                f"{name} has the label {label!r}, which may mean any of the fitted groups "
                f"{[fitted[i] for i in found]}. Write it as it was in the fit."
            )
        codes.append(found[0] if found else -1)
        is_word = isinstance(meaning, str) and not any(map(str.isdigit, meaning))  # such as "new"
        if not found and (alike := by_likeness.get(_likeness(label))):
            doubts.append(f"{label!r} resembles the fitted {fitted[alike[0]]!r}")
        elif not (found or is_word or {_kind(plain), _kind(meaning)} & kinds):
            doubts.append(f"{label!r} is of another type than the fitted labels, such as {fitted[0]!r}")
    if doubts:
        warn_user(
            f"{len(doubts)} label(s) in {name} are taken as new groups, but {doubts[0]}. If a fitted group is meant, "
            "write its label as it was in the fit."
        )
    return codes


def codes_of(labels: pd.Series, fitted: pd.Index, name: str = "groups") -> np.ndarray:
    """The position of each label among the fitted ones, or -1 for a new one. None may be missing.

    A label matches one of the same value in another type: 308, 308.0, "308" and " 308" are one group.
    """
    rows, distinct = pd.factorize(labels)
    known, given = fitted.tolist(), distinct.tolist()
    exact = {label: position for position, label in enumerate(known)}
    codes = np.array([exact.get(label, -1) for label in given], dtype=np.int64)
    if len(rest := np.flatnonzero(codes < 0)):
        codes[rest] = _inexact_codes([given[i] for i in rest], known, name)
    return np.asarray(codes[rows])
