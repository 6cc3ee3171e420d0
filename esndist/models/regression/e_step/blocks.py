"""Blocks of rows that one call can integrate, and the way from the parameters to a block's E-step."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ....runtime.jit import Array
from ...likelihood.mixture import MixtureIntegrator
from ...likelihood.sample import Sample
from ..expectation import RowMoments
from ..parameters import RegressionParameters
from .interpolation import interpolated
from .rows import Covariances, RowInputs, RowIntegrator


class Block(NamedTuple):
    """Rows that one call can integrate. Rows lie along the last axis of `x` and `anchor`."""

    integrator: RowIntegrator
    rows: np.ndarray
    x: np.ndarray
    anchor: np.ndarray
    a: np.ndarray  # the bounds about the anchors, of the responses that may be censored
    b: np.ndarray
    log_jacobian: np.ndarray
    counts: np.ndarray | None
    z: np.ndarray | None
    n_exact: np.ndarray | None  # in each row, if there is a `z`

    def over_scales(self, gamma: np.ndarray) -> "Block":
        """Each row divided by its scale, ``exp(z @ gamma)``."""
        if self.z is None:
            return self
        log_scale = self.z @ gamma
        t, log_jacobian = np.exp(-log_scale), self.log_jacobian - self.n_exact * log_scale
        a, b = self.a * t[:, None], self.b * t[:, None]
        return self._replace(x=self.x * t, anchor=self.anchor * t, a=a, b=b, log_jacobian=log_jacobian)

    def inputs(self, parameters: RegressionParameters, selects: bool, covariances: Covariances = "rows") -> RowInputs:
        """For a block that is already `over_scales`."""
        residuals, tau = self.anchor - parameters.coef.T @ self.x, np.array([parameters.tau * selects])
        return RowInputs(
            parameters.sigma_root, parameters.lam_chol, tau, residuals, self.a, self.b, selects, covariances
        )

    def constants(self, parameters: RegressionParameters, selects: bool) -> Array:
        """What each row's log-likelihood has besides that of the standardised row and its selection together."""
        return self.log_jacobian - parameters.mixing.log_selection(parameters.tau_tilde * selects)

    def planned(
        self, near: RegressionParameters, selects: bool, level: int, for_curvature: bool
    ) -> Callable[[RegressionParameters, Covariances], RowMoments]:
        """The block's E-step as a smooth function of the parameters, at its most accurate near these."""
        inputs = self.over_scales(near.gamma).inputs(near, selects)
        integrate = MixtureIntegrator(self.integrator).planned(inputs, near.mixing, level, for_curvature)
        if len(near.lam_chol) == 1 and not near.mixing.is_constant:
            integrate = partial(interpolated, integrate)

        def moments(parameters: RegressionParameters, covariances: Covariances) -> RowMoments:
            block = self.over_scales(parameters.gamma)
            loglikes, mean, latent, cov, error, nu_scores = integrate(
                block.inputs(parameters, selects, covariances), parameters.mixing
            )
            x = block.x if nu_scores is None else block.x * mean[-1]  # times sqrt(E[W])
            error *= 1.0 if self.counts is None else self.counts.mean()
            loglikes = loglikes + block.constants(parameters, selects)
            return RowMoments(self.rows, x, loglikes, mean, latent, cov, error, self.counts, self.z, nu_scores)

        return moments


class Measured(NamedTuple):
    """The rows at one law, as accurately as they are ever reported."""

    loglikes: Array  # times the counts
    error: float  # of their sum
    offsets: Array  # of each cell's conditional mean from its anchor; of no use if nu is finite


class Blocks(Protocol):
    """A sample cut into blocks, with the integrator that suits it."""

    sample: Sample
    levels: int  # of accuracy, as in `Likelihood`
    finest: int
    uses_threads: bool

    def at_level(self, level: int) -> list[Block]:
        """The blocks, which do not depend on the number of threads."""

    def keeps_rows(self, parameters: RegressionParameters) -> bool:
        """Whether an E-step keeps each row's moments. If not, it has only their sums, and finds the rest on demand."""

    def measure(self, parameters: RegressionParameters, selects: bool) -> Measured:
        """Each row's log-likelihood and conditional mean, as accurately as they are ever reported."""
