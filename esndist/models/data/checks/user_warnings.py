"""Warnings about input, attributed to the line of the user's code that passed it."""

import inspect
import warnings

from statsmodels.tools.sm_exceptions import ValueWarning


def warn_user(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("esndist.", "statsmodels.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ValueWarning, stacklevel=level)
