"""The delta method."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..data.choices import check_alpha


def jacobian(function: Callable[[np.ndarray], np.ndarray], params: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Central differences of `function` in `params`, along a new last axis."""
    columns = []
    for j, move in enumerate(np.diag(1e-5 * scales)):
        up, down = params + move, params - move
        columns.append((function(up) - function(down)) / (up[j] - down[j]))
    return np.stack(columns, axis=-1)


def split_invalid(cov: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`cov` with zeros for the parameters that have no standard error, and which gradients involve those."""
    invalid = np.isnan(cov.diagonal())
    return np.where(invalid | invalid[:, None], 0.0, cov), (gradient[..., invalid] != 0).any(axis=-1)


def wald_interval(centre: np.ndarray, se: np.ndarray, alpha: float) -> np.ndarray:
    check_alpha(alpha)
    return centre[..., None] + se[..., None] * ndtri([alpha / 2, 1 - alpha / 2])
