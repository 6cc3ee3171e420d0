"""The regression's parameters, as the tuple that its likelihood takes and as the public vector `params`."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...distributions.shape import Shape
from ...engines.selection import lam_chol_of
from ...mixing.variable import CONSTANT, ScaleVariable
from ..likelihood.basis import distinct_names
from ..skew.likelihood import ShapeLayout


class RegressionParameters(NamedTuple):
    """A row is ``coef' x + sigma_root @ z``, seen only if ``V = tau + lam_chol @ z + e > 0``.

    V is the selection variable. z and e are standard normal, over sqrt(W). The scale variable W gives the heavy tails.
    """

    coef: np.ndarray  # (k, p), for k covariates x and p responses
    sigma_root: np.ndarray  # any square root of Sigma, not always a Cholesky factor
    lam_chol: np.ndarray  # the skewness `lam`, rotated to match `sigma_root`
    tau: float
    gamma: np.ndarray = np.empty(0)  # a row's `sigma_root` is multiplied by ``exp(its scale covariates @ gamma)``
    mixing: ScaleVariable = CONSTANT  # the distribution of W

    @property
    def tau_tilde(self) -> float:  # the mean of V over its standard deviation, before selection and at W = 1
        return self.tau / math.sqrt(1 + self.lam_chol @ self.lam_chol)


class RegressionGradient(NamedTuple):
    """The log-likelihood's derivatives in each field of `RegressionParameters`, with a leading axis if by row."""

    coef: np.ndarray
    sigma_root: np.ndarray
    lam_chol: np.ndarray
    tau: np.ndarray
    gamma: np.ndarray | None = None  # None without a model for the scale
    nu: np.ndarray | None = None  # None if the scale variable is constant


class Layout(ShapeLayout):
    """The positions in `params`, for k covariates, p responses and m scale covariates. `shape` says what is free.

    The order is `beta` by response, `sigma`, the correlations `rho`, a free `lam`, a free `tau`, `gamma`, a free `nu`.
    """

    def __init__(self, k: int, p: int, shape: Shape, m: int) -> None:
        self.k, self.p = k, p
        self.pairs = np.triu_indices(p, 1)
        self.beta = slice(0, k * p)
        self.sigma = slice(k * p, k * p + p)
        self.rho = slice(self.sigma.stop, self.sigma.stop + p * (p - 1) // 2)
        super().__init__(shape, self.rho.stop, p, m)
        after_tau = self.lam.stop + (shape.tau is None)
        self.gamma = slice(after_tau, after_tau + m)

    def names(self, ynames: Sequence[str], xnames: Sequence[str], scale_names: Sequence[str]) -> list[str]:
        names = list(xnames) if self.p == 1 else [f"{y}:{x}" for y in ynames for x in xnames]
        suffixes = [""] if self.p == 1 else [f"[{y}]" for y in ynames]
        extra = [f"sigma{suffix}" for suffix in suffixes]
        extra += [f"rho[{ynames[i]},{ynames[j]}]" for i, j in combinations(range(self.p), 2)]
        extra += [f"lam{suffix}" for suffix in suffixes if self.shape.lam is None]
        extra += ["tau"] * (self.shape.tau is None)
        extra += [f"gamma[{name}]" for name in scale_names] + ["nu"] * (self.shape.nu is None)
        return distinct_names(names, extra)  # no extra name may repeat a coefficient's

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        return params[self.beta].reshape(self.p, self.k).T

    def correlation(self, params: np.ndarray) -> np.ndarray:
        matrix = np.eye(self.p)
        matrix[self.pairs] = matrix[self.pairs[::-1]] = params[self.rho]
        return matrix

    def sigma_chol(self, params: np.ndarray) -> np.ndarray | None:
        """The Cholesky factor of `Sigma`, or None unless `Sigma` is positive definite and `sigma` positive."""
        if not (params[self.sigma] > 0).all():
            return None
        try:
            return params[self.sigma, None] * np.linalg.cholesky(self.correlation(params))
        except np.linalg.LinAlgError:
            return None

    def parameters(self, params: np.ndarray) -> RegressionParameters:
        """The parameters in the data's units. `params` must be valid."""
        coef, chol = self.coefficients(params), self.sigma_chol(params)
        assert chol is not None
        lam_chol = lam_chol_of(chol, self.lam_of(params))
        mixing = self.shape.reported_mixing(self.shape.mixing(self.nu_of(params)))
        return RegressionParameters(coef, chol, lam_chol, self.tau_of(params), params[self.gamma], mixing)

    def scales(self, params: np.ndarray, exog_sizes: np.ndarray, scale_sizes: np.ndarray) -> np.ndarray:
        """A large but plausible change in each parameter, given the sizes of the covariates of location and scale."""
        scales, sigma = np.hypot(1, params), params[self.sigma]
        scales[self.beta] = np.outer(sigma, 1 / exog_sizes).ravel()
        scales[self.sigma], scales[self.gamma] = sigma, 1 / scale_sizes
        scales[self.gamma.stop :] = params[self.gamma.stop :]  # a free nu is its own scale
        least_eigenvalue = np.linalg.eigvalsh(self.correlation(params))[0]  # a step above it may spoil Sigma
        scales[self.rho] = np.minimum(1 - params[self.rho] ** 2, 30 * least_eigenvalue)
        return scales
