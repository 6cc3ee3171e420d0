"""The parameters of the mixed model in the form that its formulas use, and their gradient."""

import math
from typing import NamedTuple

import numpy as np

from ...engines.selection import Widening
from ...mixing.variable import CONSTANT, ScaleVariable
from ...runtime.arrays import Array


def padded(values: Array, size: int) -> Array:
    """The values, with zeros after them along the last axis up to this size."""
    if values.shape[-1] == size:
        return values
    return np.concatenate([values, np.zeros((*values.shape[:-1], size - values.shape[-1]))], axis=-1)


class MixedParameters(NamedTuple):
    """A row is ``x @ coef + x_re @ b + sigma r``, with effects b of mean zero and covariance ``factor @ factor.T``.

    `factor` is a Cholesky factor, which may be singular, and `lam_chol` is the skewness `lam` rotated to its axes. The
    errors r are standard normal. The group's scale variable W (`mixing`) divides r, and b less its location, by
    sqrt(W). The covariance is that before the division, and the mean that after it.

    With several random terms, b holds the effects of a row's level of each, and `factor` has a block for each term.
    `lam_chol` is as long as the first grouping factor's effects, which come first; the others have no skew.
    """

    coef: Array
    factor: Array
    lam_chol: Array
    sigma: float
    rho: float  # the correlation of errors that are the least gap in time apart
    mixing: ScaleVariable = CONSTANT

    @property
    def tau_tilde(self) -> float:
        return 0.0  # the effects are skew-normal, which is the extended skew-normal with tau = 0

    @property
    def full_lam_chol(self) -> Array:
        """`lam_chol` with a 0 for each effect of the other grouping factors."""
        return padded(self.lam_chol, len(self.factor))

    @property
    def widening(self) -> Widening:
        """The map from mean and covariance to location and scale. Its `shift` allows for the division by sqrt(W)."""
        normal = Widening.at(float(self.lam_chol @ self.lam_chol), 0.0)
        wider = self.mixing.mean_widening[0]  # E[1 / sqrt(W)]
        return normal._replace(shift=wider * normal.shift, shift_slopes=(wider * normal.shift_slopes[0], math.nan))

    def standard_effects(self) -> tuple[Array, Array]:
        """(A, c) in ``factor^-1 b = A @ z - c``, where z has the skew-normal density ``2 phi(z) Phi(lam_chol @ z)``."""
        widening, lam_chol = self.widening, self.full_lam_chol
        return np.eye(len(lam_chol)) + widening.extra * np.outer(lam_chol, lam_chol), widening.shift * lam_chol

    def effects(self) -> tuple[Array, Array]:
        """`sigma_root` and `shift` in ``b = sigma_root @ z / sqrt(W) - shift``, for the z of `standard_effects`."""
        sigma_root, shift = self.standard_effects()
        return self.factor @ sigma_root, self.factor @ shift


class MixedGradient(NamedTuple):
    """The derivatives of the log-likelihood in `MixedParameters`, with a leading axis if they are by group."""

    coef: Array
    factor: Array
    lam_chol: Array
    sigma: Array
    rho: Array
    nu: Array | None = None  # None if the scale variable is constant
