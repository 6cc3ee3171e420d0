"""Standard errors by the delta method, where some parameters have none, and the critical values of Wald intervals."""

from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from ..data.checks.choices import check_alpha
from ..data.checks.user_warnings import warn_user

SMALLEST_SCALE = 1e-150  # the smallest scale that is used; its square is well within the range of a float


def binary_units(values: np.ndarray) -> np.ndarray:
    """A power of two near the size of each row. Dividing by it adds no rounding, and keeps squares in range."""
    return np.ldexp(0.5, np.frexp(np.fmax.reduce(np.abs(values), axis=-1, initial=0.0))[1])


def split_invalid(cov: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`cov` with zeros for the parameters whose variance is NaN, and a mask of the gradients that involve those."""
    invalid = np.isnan(cov.diagonal())
    return np.where(invalid | invalid[:, None], 0.0, cov), (gradient[..., invalid] != 0).any(axis=-1)


def is_indefinite(cov: np.ndarray) -> bool:
    """Whether some combination has a negative variance, by more than rounding, as two-way clustering can give."""
    size = np.sqrt(np.abs(cov.diagonal()))
    size[size == 0] = 1.0
    return bool(cov.size and np.linalg.eigvalsh(cov / size / size[:, None])[0] < -1e-8)


def standard_errors(variances: np.ndarray) -> np.ndarray:
    if (negative := variances < 0).any():
        count = negative.sum()
        warn_user(f"the covariance gives {count} value(s) a negative variance, so they have no standard error.")
    return np.sqrt(np.where(negative, np.nan, variances))


def critical_values(alpha: float, df: Any) -> np.ndarray:
    """The lower and upper critical values of Student's t on `df` degrees of freedom, or of the normal if None."""
    check_alpha(alpha)
    levels = np.array([alpha / 2, 1 - alpha / 2])
    return np.asarray(ndtri(levels) if df is None else stdtrit(np.asarray(df)[..., None], levels))
