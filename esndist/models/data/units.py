"""Between the data's own units and the model's scale, which under ``log=True`` is the natural logarithm."""

import numpy as np


def to_model_scale(values: np.ndarray, log: bool) -> np.ndarray:
    """Values, bounds or detection limits on the model's scale. Under `log`, zero or less becomes -inf."""
    if not log:
        return values
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.maximum(values, 0.0)))


def to_data_units(values: np.ndarray, log: bool) -> np.ndarray:
    return np.exp(values) if log else values


def open_at_zero(lower: np.ndarray, upper: np.ndarray, log: bool) -> np.ndarray:
    """The lower bounds, with -inf where, under `log`, an interval starts at zero or below."""
    return np.where((lower <= 0) & (lower < upper), -np.inf, lower) if log else lower
