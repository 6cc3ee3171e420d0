"""Which parameters are free, and where each stands in `params`."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...distributions.shape import Shape
from ...engines.selection import lam_chol_of
from ..likelihood.basis import distinct_names
from ..skew.likelihood import ShapePositions
from .parameters import RegressionParameters


class Layout:
    """`beta` by response, the scales, the correlations of `Sigma`, `lam` and `tau` if they are free, `gamma`, `nu`."""

    def __init__(self, k: int, p: int, shape: Shape, m: int = 0) -> None:
        self.k, self.p, self.shape = k, p, shape
        self.pairs = np.triu_indices(p, 1)
        self.beta = slice(0, k * p)
        self.sigma = slice(k * p, k * p + p)
        self.rho = slice(self.sigma.stop, self.sigma.stop + p * (p - 1) // 2)
        self.lam = slice(self.rho.stop, self.rho.stop + (p if shape.lam is None else 0))
        self.tau, first = self.lam.stop, self.lam.stop + (shape.tau is None)
        self.gamma, self.size = slice(first, first + m), first + m + (shape.nu is None)
        free_tau, free_nu = self.tau if shape.tau is None else None, self.size - 1 if shape.nu is None else None
        self.positions = ShapePositions(self.lam, free_tau, free_nu)

    def names(self, ynames: Sequence[str], xnames: Sequence[str], scale_names: Sequence[str] = ()) -> list[str]:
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

    def sigma_root(self, params: np.ndarray) -> np.ndarray | None:
        """The Cholesky factor of `Sigma`, or None if there is none."""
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
        """In the data's units, for valid `params`."""
        sigma_root = self.sigma_root(params)
        assert sigma_root is not None
        lam_chol = lam_chol_of(sigma_root, self.lam_of(params))
        mixing = self.shape.reported_mixing(self.shape.mixing(self.nu_of(params)))
        return RegressionParameters(
            self.coefficients(params), sigma_root, lam_chol, self.tau_of(params), params[self.gamma], mixing
        )

    def range_of(self, index: int) -> tuple[float, float]:
        if self.sigma.start <= index < self.sigma.stop or index == self.gamma.stop:
            return 0.0, math.inf
        return (-1.0, 1.0) if self.rho.start <= index < self.rho.stop else (-math.inf, math.inf)

    def scales(self, params: np.ndarray, exog_sizes: np.ndarray, scale_sizes: np.ndarray) -> np.ndarray:
        """For each parameter, a change that is large but not absurd, with covariates of these sizes."""
        scales, sigma = np.hypot(1, params), params[self.sigma]
        scales[self.beta] = np.outer(sigma, 1 / exog_sizes).ravel()
        scales[self.sigma], scales[self.gamma] = sigma, 1 / scale_sizes
        scales[self.gamma.stop :] = params[self.gamma.stop :]  # nu
        scales[self.rho] = np.minimum(1 - params[self.rho] ** 2, 30 * np.linalg.eigvalsh(self.correlation(params))[0])
        return scales
