"""Whether one model is a special case of another, and the p-value of their likelihood ratio."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..data.dataset import Data

_NOT_NESTED = "restricted is not nested in this model"
_NO_GAIN = 1e-6  # a likelihood-ratio statistic that is 0 but for the error of the two fits


class Restrictions(NamedTuple):
    df: int  # how many parameters fewer the restricted model has
    on_boundary: bool  # whether it holds some parameter at an end of its range, such as a variance at 0

    def pvalue(self, statistic: float) -> float:
        """The p-value from chi-square on `df` or, on a boundary, from an equal mixture of `df` and ``df - 1``.

        The mixture holds asymptotically for one parameter on its boundary, or one random effect removed (Self and Liang
        1987; Stram and Lee 1994). With more, it bounds the p-value from above (Kodde and Palm 1986).
        """
        if not statistic > _NO_GAIN * self.on_boundary:
            return 1.0
        tail = float(chdtrc(self.df, statistic))
        if not self.on_boundary:
            return tail
        return (tail + (float(chdtrc(self.df - 1, statistic)) if self.df > 1 else 0.0)) / 2


def spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    q = np.linalg.qr(basis)[0]
    outside = np.linalg.norm(columns - q @ (q.T @ columns), axis=0)
    return bool((outside <= 1e-6 * np.linalg.norm(columns, axis=0)).all())


def _scale_basis(data: Data) -> np.ndarray:
    ones = np.ones((len(data.exog), 1))
    return ones if data.exog_scale is None else np.hstack([ones, data.exog_scale])


def _difference(big: np.ndarray | None, small: np.ndarray | None, n: int) -> np.ndarray:
    """``big - small`` as columns, in which None counts as zero and so does a rounding error."""
    first, second = (np.zeros((n, 1)) if part is None else part.reshape(n, -1) for part in (big, small))
    return np.asarray(np.where(np.isclose(first, second, 1e-12, 0), 0.0, first - second))


def restrictions(model: Any, restricted: Any) -> Restrictions:
    """What `restricted` holds fixed. Raises ValueError unless it is nested in `model`."""
    big, small, n = model._data, restricted._data, len(model._data.exog)
    if not all(map(np.array_equal, (big.lower, big.upper, big.counts()), (small.lower, small.upper, small.counts()))):
        raise ValueError(
            "restricted was fitted to other responses, rows or limits, or with other freq_weights, so the likelihoods "
            "do not compare."
        )
    if big.log != small.log:
        raise ValueError(f"{_NOT_NESTED}, since only one has log=True. Compare their aic.")
    df_diff = len(model.exog_names) - len(restricted.exog_names)
    if df_diff <= 0 and model._PUBLIC_NAME == restricted._PUBLIC_NAME:
        raise ValueError("restricted must have fewer parameters. Call compare_lr_test on the larger model.")
    on_boundary = model._check_contains(restricted)
    if not spans(big.exog, small.exog):
        raise ValueError(f"{_NOT_NESTED}: its covariates lie outside it.")
    log_weights = [None if data.var_weights is None else np.log(data.var_weights) for data in (big, small)]
    scales = np.hstack([_scale_basis(small), _difference(log_weights[0], log_weights[1], n)])
    if not (spans(big.exog, _difference(big.offset, small.offset, n)) and spans(_scale_basis(big), scales)):
        raise ValueError(f"{_NOT_NESTED}: its offset, var_weights or exog_scale lie outside it.")
    return Restrictions(df_diff, on_boundary)
