"""Which of the regression's parameters are free, and where each stands in `params`."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...distributions.shape import Shape
from ...engines.selection import lam_chol_of
from ..likelihood.basis import distinct_names
from ..skew.likelihood import ShapePositions
from .parameters import RegressionParameters


class Layout:
    """The positions in `params`, for k covariates, p responses and m scale covariates.

    The order is `beta` by response, `sigma`, the correlations `rho`, a free `lam`, a free `tau`, `gamma`, a free `nu`.
    """

    def __init__(self, k: int, p: int, shape: Shape, m: int) -> None:
        self.k, self.p, self.shape = k, p, shape
        self.pairs = np.triu_indices(p, 1)
        self.beta = slice(0, k * p)
        self.sigma = slice(k * p, k * p + p)
        self.rho = slice(self.sigma.stop, self.sigma.stop + p * (p - 1) // 2)
        self.lam = slice(self.rho.stop, self.rho.stop + (p if shape.lam is None else 0))
        self.tau = self.lam.stop
        self.gamma = slice(self.tau + (shape.tau is None), self.tau + (shape.tau is None) + m)
        self.size = self.gamma.stop + (shape.nu is None)
        free_tau, free_nu = self.tau if shape.tau is None else None, self.size - 1 if shape.nu is None else None
        self.positions = ShapePositions(self.lam, free_tau, free_nu)

    def names(self, ynames: Sequence[str], xnames: Sequence[str], scale_names: Sequence[str]) -> list[str]:
        single = self.p == 1
        names = list(xnames) if single else [f"{y}:{x}" for y in ynames for x in xnames]
        suffixes = [""] if single else [f"[{y}]" for y in ynames]
        extra = [f"sigma{suffix}" for suffix in suffixes]
        extra += [f"rho[{ynames[i]},{ynames[j]}]" for i, j in combinations(range(self.p), 2)]
        extra += [f"lam{suffix}" for suffix in suffixes if self.shape.lam is None]
        extra += ["tau"] * (self.shape.tau is None)
        extra += [f"gamma[{name}]" for name in scale_names] + ["nu"] * (self.shape.nu is None)
        return distinct_names(names, extra)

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

    def lam_of(self, params: np.ndarray) -> np.ndarray:
        return params[self.lam] if self.shape.lam is None else self.shape.lam

    def tau_of(self, params: np.ndarray) -> float:
        return float(params[self.tau]) if self.shape.tau is None else self.shape.tau

    def nu_of(self, params: np.ndarray) -> float:
        return float(params[-1]) if self.shape.nu is None else self.shape.nu

    def parameters(self, params: np.ndarray) -> RegressionParameters:
        """The parameters in the data's units. `params` must be valid."""
        coef, chol = self.coefficients(params), self.sigma_chol(params)
        assert chol is not None
        lam_chol = lam_chol_of(chol, self.lam_of(params))
        mixing = self.shape.reported_mixing(self.shape.mixing(self.nu_of(params)))
        return RegressionParameters(coef, chol, lam_chol, self.tau_of(params), params[self.gamma], mixing)

    def scales(self, params: np.ndarray, exog_sizes: np.ndarray, scale_sizes: np.ndarray) -> np.ndarray:
        """For each parameter, a change that is large but not absurd, with covariates of these sizes."""
        scales, sigma = np.hypot(1, params), params[self.sigma]
        scales[self.beta] = np.outer(sigma, 1 / exog_sizes).ravel()
        scales[self.sigma], scales[self.gamma] = sigma, 1 / scale_sizes
        scales[self.gamma.stop :] = params[self.gamma.stop :]  # nu
        scales[self.rho] = np.minimum(1 - params[self.rho] ** 2, 30 * np.linalg.eigvalsh(self.correlation(params))[0])
        return scales
