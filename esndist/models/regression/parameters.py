"""The regression's parameters, as everything below the public `params` uses them."""

import math
from typing import NamedTuple

import numpy as np

from ...mixing.variable import CONSTANT, ScaleVariable


class Law(NamedTuple):
    """A row is ``coef' x + root @ z``, seen only if ``V = tau + slant @ z + e > 0``, for standard normal z and e.

    `root` is any square root of Sigma, and `slant` is `lam` turned to match it. With a model for the scale, a row's
    root is ``root * exp(gamma @ its covariates of the scale)``. Both z and e are divided by the
    square root of the row's scale variable W, whose distribution is `mixing`.
    """

    coef: np.ndarray
    root: np.ndarray
    slant: np.ndarray
    tau: float
    gamma: np.ndarray = np.empty(0)
    mixing: ScaleVariable = CONSTANT

    @property
    def tt(self) -> float:
        return self.tau / math.sqrt(1 + self.slant @ self.slant)


class Gradient(NamedTuple):
    """Derivatives in each field of `Law`, with a leading axis if they are by row."""

    coef: np.ndarray
    root: np.ndarray
    slant: np.ndarray
    tau: np.ndarray
    gamma: np.ndarray | None = None  # None without a model for the scale
    nu: np.ndarray | None = None  # None if the scale variable is constant
