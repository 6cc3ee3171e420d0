"""Whether one model is a special case of another."""

from typing import Any

import numpy as np

from ..data.dataset import Data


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


def restrictions(model: Any, restricted: Any) -> int:
    """How many parameters fewer `restricted` has. Raises ValueError unless it is nested in `model`."""
    big, small, n = model._data, restricted._data, len(model._data.exog)
    if not all(map(np.array_equal, (big.lower, big.upper, big.counts()), (small.lower, small.upper, small.counts()))):
        raise ValueError(
            "restricted was fitted to other responses, rows or limits, or with other freq_weights, so the likelihoods "
            "do not compare."
        )
    if big.log != small.log:
        raise ValueError("restricted is not nested in this model, since only one has log=True. Compare their aic.")
    df_diff = len(model.exog_names) - len(restricted.exog_names)
    if df_diff <= 0:
        raise ValueError("restricted must have fewer parameters. Call compare_lr_test on the larger model.")
    free, held = model._shape, restricted._shape
    if (
        not _spans(big.exog, small.exog)
        or not (free.lam is None or np.array_equal(free.lam, held.lam))
        or not (free.tau in (None, held.tau) or held.is_normal)
    ):
        raise ValueError("restricted is not nested in this model: its covariates, lam or tau lie outside it.")
    log_weights = [None if data.var_weights is None else np.log(data.var_weights) for data in (big, small)]
    scales = np.hstack([_scale_basis(small), _difference(log_weights[0], log_weights[1], n)])
    if not (_spans(big.exog, _difference(big.offset, small.offset, n)) and _spans(_scale_basis(big), scales)):
        raise ValueError(
            "restricted is not nested in this model: its offset, var_weights or exog_scale lie outside it."
        )
    return df_diff
