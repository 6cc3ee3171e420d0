"""The regression's `params` for the standardised data: the coordinates for standard errors and profile likelihoods."""

import math
from functools import cached_property

import numpy as np

from ...distributions.shape import Shape
from ...engines.roots import polar_rotation, sylvester
from ...engines.selection import lam_of, triangular_form
from ..likelihood.protocols import PullBack, ReportedCoordinates
from ..likelihood.sample import Sample
from .parameters import Layout, RegressionGradient, RegressionParameters

_MOST_LOG_TYPICAL = 300.0  # the size of `_log_typical` beyond which Sigma is out of the range of a float


class RegressionReported(ReportedCoordinates):
    """A vector `theta` in the order of `params`, but for `sample`, whose responses and covariates are standardised."""

    def __init__(self, sample: Sample, shape: Shape) -> None:
        self.sample, self.shape, self.base = sample, shape, np.eye(sample.p)
        self.layout, self.n_coef = Layout(sample.k, sample.p, shape, sample.m), sample.k * sample.p
        self._log_typical_slope = sample.scaling.log_typical_slope if sample.scaling else np.empty(0)  # in gamma

    def _log_typical(self, gamma: np.ndarray) -> float:
        """The log ratio of the scale at the mean `exog_scale`, as in `sigma_root`, to that at 0, as in `sigma`."""
        return self.sample.scaling.log_typical(gamma) if self.sample.scaling else 0.0

    def in_data_units(self, parameters: RegressionParameters) -> RegressionParameters:
        """Convert parameters for the standardised data, as the likelihood takes them, to the data's units."""
        sample, scaling = self.sample, self.sample.scaling
        coef = sample.origin + sample.to_beta @ parameters.coef * sample.scale
        sigma_root = sample.scale[:, None] * parameters.sigma_root * np.exp(-self._log_typical(parameters.gamma))
        gamma = scaling.origin + scaling.to_gamma @ parameters.gamma if scaling else parameters.gamma
        mixing = self.shape.reported_mixing(parameters.mixing)
        return parameters._replace(coef=coef, sigma_root=sigma_root, gamma=gamma, mixing=mixing)

    def scales(self, theta: np.ndarray) -> np.ndarray:  # a large but plausible change in each coordinate
        sizes = np.full(self.sample.k, math.exp(-self._log_typical(theta[self.layout.gamma])))
        return self.layout.scales(theta, sizes, np.hypot(1, self._log_typical_slope))

    def starts_to_hold(self, index: int, theta: np.ndarray, near: RegressionParameters) -> list[RegressionParameters]:
        """For a profile of `gamma`, a further start that keeps the scale at the mean `exog_scale`, and not at 0."""
        gamma = self.layout.gamma
        return [near._replace(gamma=theta[gamma])] if gamma.start <= index < gamma.stop else []

    def range_of(self, index: int) -> tuple[float, float]:  # the values that params[index] can take
        layout = self.layout
        if layout.sigma.start <= index < layout.sigma.stop or index == layout.nu:
            return 0.0, math.inf
        return (-1.0, 1.0) if layout.rho.start <= index < layout.rho.stop else (-math.inf, math.inf)

    def locate(self, theta: np.ndarray) -> tuple[RegressionParameters, PullBack] | None:
        """The parameters at `theta`, and a function that takes a gradient in them to `theta`; None if it is invalid."""
        layout, y_scales = self.layout, self.sample.scale[:, None]  # `lam` is defined in the data's units
        sigma, gamma, nu = theta[layout.sigma], theta[layout.gamma], layout.nu_of(theta)
        baseline_chol, log_typical = layout.sigma_chol(theta), self._log_typical(gamma)
        if baseline_chol is None or abs(log_typical) > _MOST_LOG_TYPICAL or not nu > 0:
            return None
        chol = baseline_chol * (typical := math.exp(log_typical))
        coef, lam, mixing = layout.coefficients(theta), layout.lam_of(theta), self.shape.mixing(nu)
        rotation = polar_rotation(y_scales * chol) if len(lam) > 1 else self.base  # Q in chol = L = Sigma^(1/2) Q

        def pull_back(g: RegressionGradient) -> np.ndarray:
            g_lam, g_chol = g.lam_chol @ rotation.T, g.sigma_root  # g_x is the derivative in x
            if len(lam) > 1 and lam.any():  # lam_chol = Q' lam, and Q depends on L
                # dQ = Y Q, where Y solves the Sylvester equation S Y + Y S = dL Q' - Q dL' for S = Sigma^(1/2).
                g_y = lam[:, None] * g_lam[..., None, :]
                g_chol = g_chol + y_scales * sylvester(y_scales * chol @ rotation.T, g_y - g_y.mT) @ rotation
            # Sigma = L L' = D R D, so the derivative in the correlations R is D (g_L L^-1 / 2) D, on both triangles.
            g_corr = g_chol @ np.linalg.inv(chol) * np.outer(typical * sigma, typical * sigma)
            out = np.empty(g.tau.shape + theta.shape)  # with a leading axis if g is by row
            out[..., layout.beta] = g.coef.mT.reshape((*g.tau.shape, -1))
            out[..., layout.sigma] = (g_chol * chol).sum(axis=-1) / sigma
            out[..., layout.rho] = (g_corr + g_corr.mT)[..., layout.pairs[0], layout.pairs[1]] / 2
            if self.shape.lam is None:
                out[..., layout.lam] = g_lam
            if self.shape.tau is None:
                out[..., layout.tau] = g.tau
            if g.gamma is not None:
                g_log_typical = (g.sigma_root * chol).sum(axis=(-2, -1))
                out[..., layout.gamma] = g.gamma + g_log_typical[..., None] * self._log_typical_slope
            if self.shape.nu is None and g.nu is not None:
                out[..., -1] = g.nu * (not self.shape.nu_diverges(mixing))  # nu is last; at its bound it is held
            return out

        return RegressionParameters(coef, chol, lam @ rotation, layout.tau_of(theta), gamma, mixing), pull_back

    def theta_of(self, parameters: RegressionParameters) -> np.ndarray:  # the inverse of `locate`
        chol, lam_chol = triangular_form(parameters.sigma_root, parameters.lam_chol)
        sigma = np.sqrt((chol**2).sum(axis=1))
        corr_chol = chol / sigma[:, None]
        if abs(log_typical := self._log_typical(parameters.gamma)) > _MOST_LOG_TYPICAL:
            message = "sigma, the scale where exog_scale is 0, is beyond the range of a float. Centre exog_scale."
            raise ValueError(message)
        rho = (corr_chol @ corr_chol.T)[self.layout.pairs]
        lam = lam_of(self.sample.scale[:, None] * chol, lam_chol) if self.shape.lam is None else np.empty(0)
        tau, nu = [parameters.tau] * (self.shape.tau is None), [parameters.mixing.nu] * (self.shape.nu is None)
        coef = parameters.coef.T.ravel()
        return np.concatenate([coef, sigma * math.exp(-log_typical), rho, lam, tau, parameters.gamma, nu])

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The map ``params = offset + matrix @ theta``, as `offset`, `matrix` and the inverse of `matrix`."""
        sample, layout = self.sample, self.layout
        offset, matrix, inverse = np.zeros(layout.size), np.eye(layout.size), np.eye(layout.size)
        offset[layout.beta] = sample.origin.T.ravel()
        for j, scale in enumerate(sample.scale):
            beta, sigma = slice(j * sample.k, (j + 1) * sample.k), layout.sigma.start + j
            matrix[beta, beta], inverse[beta, beta] = sample.to_beta * scale, sample.from_beta / scale
            matrix[sigma, sigma], inverse[sigma, sigma] = scale, 1 / scale
        if scaling := sample.scaling:
            at = layout.gamma
            offset[at], matrix[at, at], inverse[at, at] = scaling.origin, scaling.to_gamma, scaling.from_gamma
        return offset, matrix, inverse
