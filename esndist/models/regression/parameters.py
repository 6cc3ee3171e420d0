"""The parameters of the censored regression in the form that its likelihood takes, and the gradient in them."""

import math
from typing import NamedTuple

import numpy as np

from ...mixing.variable import CONSTANT, ScaleVariable


class RegressionParameters(NamedTuple):
    """A row is ``coef' x + sigma_root @ z``, seen only if ``V = tau + lam_chol @ z + e > 0``.

    V is the selection variable. z and e are standard normal, divided by the square root of the row's scale variable W.
    """

    coef: np.ndarray  # (k, p), for k covariates x and p responses
    sigma_root: np.ndarray  # any square root of Sigma, not always a Cholesky factor
    lam_chol: np.ndarray  # `lam`, rotated to match `sigma_root`
    tau: float
    gamma: np.ndarray = np.empty(0)  # a row's `sigma_root` is multiplied by ``exp(its scale covariates @ gamma)``
    mixing: ScaleVariable = CONSTANT  # the distribution of W

    @property
    def tau_tilde(self) -> float:
        return self.tau / math.sqrt(1 + self.lam_chol @ self.lam_chol)


class RegressionGradient(NamedTuple):
    """Derivatives in each field of `RegressionParameters`, with a leading axis if they are by row."""

    coef: np.ndarray
    sigma_root: np.ndarray
    lam_chol: np.ndarray
    tau: np.ndarray
    gamma: np.ndarray | None = None  # None without a model for the scale
    nu: np.ndarray | None = None  # None if the scale variable is constant
