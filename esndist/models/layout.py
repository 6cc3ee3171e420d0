"""Which parameters are free, and where each stands in `params`."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """The fixed values of `lam` and `tau`; None where they are free."""

    lam: np.ndarray | None
    tau: float | None

    @property
    def is_normal(self) -> bool:
        return self.lam is not None and not self.lam.any()

    @property
    def typical_lam(self) -> float:
        """A length of `lam` that gives a clear but moderate skew at this `tau`."""
        tau = self.tau or 0.0
        return math.sqrt(4 + (tau**2 if tau > 0 else -1.2 * tau))

    @property
    def lam_limit(self) -> float:
        return 500 * self.typical_lam


class Layout:
    """`beta` by response, the scales, the correlations of `Sigma`, then `lam` and `tau` if they are free."""

    def __init__(self, k: int, p: int, shape: Shape) -> None:
        self.k, self.p, self.shape = k, p, shape
        self.pairs = np.triu_indices(p, 1)
        self.beta = slice(0, k * p)
        self.sigma = slice(k * p, k * p + p)
        self.rho = slice(self.sigma.stop, self.sigma.stop + p * (p - 1) // 2)
        self.lam = slice(self.rho.stop, self.rho.stop + (p if shape.lam is None else 0))
        self.size = self.lam.stop + (shape.tau is None)

    def names(self, ynames: Sequence[str], xnames: Sequence[str]) -> list[str]:
        single = self.p == 1
        names = list(xnames) if single else [f"{y}:{x}" for y in ynames for x in xnames]
        suffixes = [""] if single else [f"[{y}]" for y in ynames]
        extra = [f"sigma{suffix}" for suffix in suffixes]
        extra += [f"rho[{ynames[i]},{ynames[j]}]" for i, j in combinations(range(self.p), 2)]
        extra += [f"lam{suffix}" for suffix in suffixes if self.shape.lam is None]
        extra += ["tau"] * (self.shape.tau is None)
        for name in extra:
            while name in names:  # a covariate keeps its name
                name += "_"
            names.append(name)
        return names

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        return params[self.beta].reshape(self.p, self.k).T

    def correlation(self, params: np.ndarray) -> np.ndarray:
        matrix = np.eye(self.p)
        matrix[self.pairs] = matrix[self.pairs[::-1]] = params[self.rho]
        return matrix

    def root(self, params: np.ndarray) -> np.ndarray | None:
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
        return float(params[-1]) if self.shape.tau is None else self.shape.tau
