"""The regression's parameters, as everything below the public `params` uses them."""

import math
from typing import NamedTuple

import numpy as np

from ...mixing.variable import CONSTANT, ScaleVariable


class RegressionParameters(NamedTuple):
    """A row is ``coef' x + sigma_root @ z``, seen only if ``V = tau + lam_chol @ z + e > 0``, for standard normal z and e.

    `sigma_root` is any square root of Sigma, and `lam_chol` is `lam` turned to match it. With a model for the scale, a row's
    root is ``sigma_root * exp(gamma @ its covariates of the scale)``. Both z and e are divided by the
    square root of the row's scale variable W, whose distribution is `mixing`.
    """

    coef: np.ndarray
    sigma_root: np.ndarray
    lam_chol: np.ndarray
    tau: float
    gamma: np.ndarray = np.empty(0)
    mixing: ScaleVariable = CONSTANT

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
