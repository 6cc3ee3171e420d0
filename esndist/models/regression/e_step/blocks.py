"""Blocks of rows that one call can integrate, and the E-step of a block. A cell is one response in one row."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ....runtime.arrays import Array
from ...likelihood.mixture import MixtureIntegrator
from ...likelihood.sample import Sample
from ..expectation import RowMoments
from ..parameters import RegressionParameters
from .interpolation import interpolated
from .rows import Covariances, RowInputs, RowIntegrator

BlockEStep = Callable[[RegressionParameters, Covariances], RowMoments]


class Block(NamedTuple):
    """Standardised rows that one call can integrate. They lie along the last axis of `x` and `anchor`."""

    integrator: RowIntegrator
    rows: np.ndarray  # their positions in the data
    x: np.ndarray  # the covariates
    anchor: np.ndarray  # each cell's value if it is exact, and else a point within its bounds
    a: np.ndarray  # the bounds less the anchors, of the responses that may be censored
    b: np.ndarray
    log_jacobian: np.ndarray  # takes each row's density to the data's units
    counts: np.ndarray | None  # the frequency weights
    x_scale: np.ndarray | None  # (rows, m), the scale covariates
    n_exact: np.ndarray | None  # the number of exact cells in each row, if there is an `x_scale`

    def rescaled(self, gamma: np.ndarray) -> "Block":
        """The block with each row divided by its scale, ``exp(x_scale @ gamma)``."""
        if self.x_scale is None:
            return self
        log_scale = self.x_scale @ gamma
        t, log_jacobian = np.exp(-log_scale), self.log_jacobian - self.n_exact * log_scale
        a, b = self.a * t[:, None], self.b * t[:, None]
        return self._replace(x=self.x * t, anchor=self.anchor * t, a=a, b=b, log_jacobian=log_jacobian)

    def inputs(self, parameters: RegressionParameters, selects: bool, covariances: Covariances = "rows") -> RowInputs:
        """The integrator's inputs, for a block already `rescaled`. `selects` is False if selection has no effect."""
        resid = self.anchor - parameters.coef.T @ self.x
        tau = np.array([parameters.tau * selects])
        return RowInputs(parameters.sigma_root, parameters.lam_chol, tau, resid, self.a, self.b, selects, covariances)

    def log_constants(self, parameters: RegressionParameters, selects: bool) -> Array:
        """The terms of each row's log-likelihood that the integrator leaves out: log Jacobian - log P(selection)."""
        return self.log_jacobian - parameters.mixing.log_selection(parameters.tau_tilde * selects)

    def planned(self, near: RegressionParameters, selects: bool, level: int, for_curvature: bool) -> BlockEStep:
        """The block's E-step at this level of accuracy, best around `near`. `for_curvature` suits it to a Hessian."""
        has_fixed_nodes = for_curvature or self.integrator.levels > 1  # adaptive rules need no plan
        inputs = self.rescaled(near.gamma).inputs(near, selects) if has_fixed_nodes else None
        integrate = MixtureIntegrator(self.integrator).planned(inputs, near.mixing, level, for_curvature)
        if len(near.lam_chol) == 1 and not near.mixing.is_constant:  # one response, with heavy tails
            integrate = partial(interpolated, integrate)

        def moments(parameters: RegressionParameters, covariances: Covariances) -> RowMoments:
            block = self.rescaled(parameters.gamma)
            inputs = block.inputs(parameters, selects, covariances)
            loglikes, mean, latent, cov, error, nu_scores = integrate(inputs, parameters.mixing)
            x = block.x if nu_scores is None else block.x * mean[-1]  # times sqrt(E[W]), for the scale variable W
            error *= 1.0 if self.counts is None else self.counts.mean()
            loglikes = loglikes + block.log_constants(parameters, selects)
            return RowMoments(self.rows, x, loglikes, mean, latent, cov, error, self.counts, self.x_scale, nu_scores)

        return moments


class Measured(NamedTuple):
    """Each row's log-likelihood and conditional mean, as accurately as they are ever reported."""

    loglikes: Array  # times the frequency weights
    error: float  # the integration error in their sum
    offsets: Array  # each cell's conditional mean less its anchor; of no use if nu is finite


class Blocks(Protocol):
    """The standardised data, `sample`, cut into blocks, with the integrator that suits them."""

    sample: Sample
    levels: int  # how many levels of accuracy a fit may use; 1 for quadrature
    finest: int  # the level for a score that the user asks for
    uses_threads: bool

    def at_level(self, level: int) -> list[Block]:
        """The blocks for this level of accuracy. They do not depend on the number of threads."""

    def keeps_rows(self, parameters: RegressionParameters) -> bool:
        """Whether an E-step keeps each row's moments. If not, it has only their sums, and finds the rest on demand."""

    def measure(self, parameters: RegressionParameters, selects: bool) -> Measured: ...
