"""Whether one model is a special case of another, and the p-value of their likelihood ratio."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..data.dataset import Data

_NO_GAIN = 1e-6  # a likelihood ratio that is 0 but for the error of the two fits


class Restrictions(NamedTuple):
    df: int  # how many parameters fewer the restricted model has
    on_boundary: bool  # whether it holds a variance, `phi` or ``1 / nu`` at 0

    def pvalue(self, statistic: float) -> float:
        """From the chi-square distribution or, on a boundary, from an equal mixture of it and the one below.

        The mixture is the limit where one parameter is on its boundary, or one random effect is removed (Self and Liang
        1987; Stram and Lee 1994). With more, it bounds the p-value from above (Kodde and Palm 1986).
        """
        if not statistic > _NO_GAIN * self.on_boundary:
            return 1.0
        tail = float(chdtrc(self.df, statistic))
        if not self.on_boundary:
            return tail
        return (tail + (float(chdtrc(self.df - 1, statistic)) if self.df > 1 else 0.0)) / 2


def _spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    q = np.linalg.qr(basis)[0]
    outside = np.linalg.norm(columns - q @ (q.T @ columns), axis=0)
    return bool((outside <= 1e-6 * np.linalg.norm(columns, axis=0)).all())


def _scale_basis(data: Data) -> np.ndarray:
    ones = np.ones((len(data.exog), 1))
    return ones if data.exog_scale is None else np.hstack([ones, data.exog_scale])


def _difference(big: np.ndarray | None, small: np.ndarray | None, n: int) -> np.ndarray:
    """As columns; None is zero."""
    first, second = (np.zeros((n, 1)) if part is None else part.reshape(n, -1) for part in (big, small))
    return np.asarray(np.where(np.isclose(first, second, 1e-12, 0), 0.0, first - second))


def _has_effects_of(big: Any, small: Any) -> bool:
    """Of two mixed models' data."""
    pairs = len(np.unique(np.column_stack([big.groups, small.groups]), axis=0))
    same_times = small.time is None or (big.time is not None and _spans(np.c_[big.time, big.counts()], small.time))
    return (
        pairs == len(big.group_labels) == len(small.group_labels) and same_times and _spans(big.exog_re, small.exog_re)
    )


def _check_pooled(model: Any, pooled: Any) -> None:
    """A mixed model with no variance between groups is a regression with normal errors, whatever its `lam`."""
    if not pooled._shape.is_normal or pooled._shape.is_heavy:
        raise ValueError(
            "restricted is not nested in this model, whose errors are not skewed, and whose heavy tails belong to "
            "whole groups. Fit the pooled model with lam=0 and nu=np.inf."
        )
    if model._shape.nu not in (None, np.inf):
        raise ValueError(
            "restricted is not nested in this model: with a fixed finite nu, a group's errors share a scale variable "
            'even without random effects. Fit this model with nu=np.inf or nu="free".'
        )


def restrictions(model: Any, restricted: Any) -> Restrictions:
    """What `restricted` holds fixed. Raises ValueError unless it is nested in `model`."""
    big, small, n = model._data, restricted._data, len(model._data.exog)
    if not all(map(np.array_equal, (big.lower, big.upper, big.counts()), (small.lower, small.upper, small.counts()))):
        raise ValueError(
            "restricted was fitted to other responses, rows or limits, or with other freq_weights, so the likelihoods "
            "do not compare."
        )
    if big.log != small.log:
        raise ValueError("restricted is not nested in this model, since only one has log=True. Compare their aic.")
    df_diff = len(model.exog_names) - len(restricted.exog_names)
    is_pooled = big.groups is not None and small.groups is None
    if df_diff <= 0 and not is_pooled:
        raise ValueError("restricted must have fewer parameters. Call compare_lr_test on the larger model.")
    if is_pooled:
        _check_pooled(model, restricted)
    elif big.groups is not None and not _has_effects_of(big, small):
        raise ValueError("restricted is not nested in this model: its groups, exog_re or time lie outside it.")
    free, held = model._shape, restricted._shape
    if (
        not _spans(big.exog, small.exog)
        or not (
            is_pooled or free.lam is None or np.array_equal(free.lam, held.lam) or (free.is_normal and held.is_normal)
        )
        or not (free.tau in (None, held.tau) or (held.is_normal and not held.is_heavy))
        or free.nu not in (None, held.nu)
    ):
        raise ValueError("restricted is not nested in this model: its covariates, lam, tau or nu lie outside it.")
    log_weights = [None if data.var_weights is None else np.log(data.var_weights) for data in (big, small)]
    scales = np.hstack([_scale_basis(small), _difference(log_weights[0], log_weights[1], n)])
    if not (_spans(big.exog, _difference(big.offset, small.offset, n)) and _spans(_scale_basis(big), scales)):
        raise ValueError(
            "restricted is not nested in this model: its offset, var_weights or exog_scale lie outside it."
        )
    loses_variance = len(small.re_names) < len(big.re_names) or (small.time is None and big.time is not None)
    return Restrictions(df_diff, loses_variance or (free.nu is None and held.nu == np.inf))
