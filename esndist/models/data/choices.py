"""Checks of small arguments, for the methods that take them."""

from collections.abc import Sequence
from typing import Any


def one_of(value: Any, name: str, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
