"""Between the data's own units and the model's scale, which under ``log=True`` is the natural logarithm."""

import numpy as np


def to_model_scale(values: np.ndarray, log: bool) -> np.ndarray:
    """Of values, bounds or limits. No value lies below a bound of zero, so that is no bound."""
    if not log:
        return values
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.maximum(values, 0.0)))


def to_data_units(values: np.ndarray, log: bool) -> np.ndarray:
    return np.exp(values) if log else values


def opened(lower: np.ndarray, upper: np.ndarray, log: bool) -> np.ndarray:
    """`lower`, with ``-inf`` where an interval of a positive response starts at zero or below."""
    return np.where((lower <= 0) & (lower < upper), -np.inf, lower) if log else lower
