"""For `compare_lr_test`: whether one model is a special case of another, and the p-value of their ratio."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..data.dataset import Data

_NOT_NESTED = "restricted is not nested in this model"
_NO_GAIN = 1e-6  # a likelihood-ratio statistic that is 0 but for the error of the two fits


def ratio_pvalue(statistic: float, df: int, on_boundary: bool) -> float:
    """The p-value from chi-square on `df` or, on a boundary, from an equal mixture of `df` and ``df - 1``.

    The mixture holds asymptotically for one parameter on its boundary, or one random effect removed (Self and Liang
    1987; Stram and Lee 1994). With more, it bounds the p-value from above (Kodde and Palm 1986).
    """
    if not statistic > _NO_GAIN * on_boundary:
        return 1.0
    dfs = [df, df - 1] if on_boundary else [df]
    return float(np.mean([chdtrc(k, statistic) if k else 0.0 for k in dfs]))  # on 0 df it is a point mass at 0


def spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    """Whether each of `columns` is a linear combination of the columns of `basis`, to six digits."""
    q = np.linalg.qr(basis)[0]
    outside = np.linalg.norm(columns - q @ (q.T @ columns), axis=0)
    return bool((outside <= 1e-6 * np.linalg.norm(columns, axis=0)).all())


def _log_scale_design(data: Data) -> np.ndarray:
    ones = np.ones((len(data.exog), 1))  # the covariate of log(sigma)
    return ones if data.exog_scale is None else np.hstack([ones, data.exog_scale])


def _difference(big: np.ndarray | None, small: np.ndarray | None, n: int) -> np.ndarray:
    """``big - small`` as columns, in which None counts as zero and so does a rounding error."""
    first, second = (np.zeros((n, 1)) if part is None else part.reshape(n, -1) for part in (big, small))
    return np.asarray(np.where(np.isclose(first, second, 1e-12, 0), 0.0, first - second))


def has_same_responses(one: Data, other: Data) -> bool:
    return all(map(np.array_equal, (one.lower, one.upper, one.counts()), (other.lower, other.upper, other.counts())))


def check_same_criterion(one: Any, other: Any) -> None:
    """Refuse to compare a restricted likelihood with an ordinary one, or with that of other residuals."""
    if not (one._options.reml or other._options.reml):
        return
    if one._options.reml != other._options.reml:
        raise ValueError("a REML likelihood does not compare with an ordinary one. Fit both with reml=False.")
    first, second = one.model._data, other.model._data
    if len(first.exog) != len(second.exog):
        return  # the check of the data refuses these
    # A change of the covariates' basis adds the log of its determinant to the restricted likelihood.
    sizes = [np.log(np.abs(np.linalg.qr(data.exog, mode="r").diagonal())).sum() for data in (first, second)]
    is_same = spans(first.exog, second.exog) and spans(second.exog, first.exog) and abs(sizes[0] - sizes[1]) < 1e-6
    if not is_same or first.log != second.log or _difference(first.offset, second.offset, len(first.exog)).any():
        raise ValueError("REML likelihoods do not compare, since the fixed effects differ. Fit both with reml=False.")


def restrictions(model: Any, restricted: Any) -> tuple[int, bool]:
    """How many parameters `restricted` holds, and whether any is at an end of its range. Raises unless it is nested."""
    big, small, n = model._data, restricted._data, len(model._data.exog)
    if not has_same_responses(big, small):
        cause = "restricted was fitted to other responses, rows or limits, or with other freq_weights"
        raise ValueError(f"{cause}, so the likelihoods do not compare.")
    if big.log != small.log:
        raise ValueError(f"{_NOT_NESTED}, since only one has log=True. Compare their aic.")
    df_diff = len(model.exog_names) - len(restricted.exog_names)  # `exog_names` names all the parameters
    # The classes differ only for a pooled regression within a mixed model, where the checks below say what is wrong.
    if df_diff <= 0 and model._PUBLIC_NAME == restricted._PUBLIC_NAME:
        raise ValueError("restricted must have fewer parameters. Call compare_lr_test on the larger model.")
    on_boundary = model._nests_on_boundary(restricted)  # raises unless the model's own settings nest those of the other
    if not spans(big.exog, small.exog):
        raise ValueError(f"{_NOT_NESTED}: its covariates lie outside it.")
    log_weights = [None if data.var_weights is None else np.log(data.var_weights) for data in (big, small)]
    # An offset or a weight that differs is a coefficient held at a known value, if `model` has that covariate.
    scales = np.hstack([_log_scale_design(small), _difference(log_weights[0], log_weights[1], n)])
    if not (spans(big.exog, _difference(big.offset, small.offset, n)) and spans(_log_scale_design(big), scales)):
        raise ValueError(f"{_NOT_NESTED}: its offset, var_weights or exog_scale lie outside it.")
    return df_diff, on_boundary
