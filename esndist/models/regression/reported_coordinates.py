"""The regression's `params` in standard units: the coordinates to report in, and to hold one of."""

import math
from functools import cached_property

import numpy as np

from ...distributions.shape import Shape
from ...engines.roots import polar_rotation, sylvester
from ...engines.selection import lam_of, triangular_form
from ..likelihood.protocols import GlobalCoordinates, PullBack
from ..likelihood.sample import Sample
from .layout import Layout
from .parameters import RegressionGradient, RegressionParameters

_LARGEST = 300.0  # log of the rows' scale over the baseline, beyond which Sigma is out of the range of a float


class RegressionReported(GlobalCoordinates):
    """Coefficients, scales, correlations, `lam`, `tau`, `gamma` and `nu`: `params`, in other units."""

    def __init__(self, sample: Sample, shape: Shape) -> None:
        self.sample, self.shape, self.base = sample, shape, np.eye(sample.p)
        self.layout, self.n_coef = Layout(sample.k, sample.p, shape, sample.m), sample.k * sample.p
        self._lever = sample.scaling.lever if sample.scaling else np.empty(0)

    def _log_typical(self, gamma: np.ndarray) -> float:
        """The log of a law's root over the root of `params`, which is the baseline's."""
        return self.sample.scaling.log_typical(gamma) if self.sample.scaling else 0.0

    def in_data_units(self, parameters: RegressionParameters) -> RegressionParameters:
        """The law as `Layout.parameters` gives it, from the one that the likelihood takes."""
        sample, scaling = self.sample, self.sample.scaling
        coef = sample.origin + sample.to_beta @ parameters.coef * sample.scale
        sigma_root = sample.scale[:, None] * parameters.sigma_root * np.exp(-self._log_typical(parameters.gamma))
        gamma = scaling.origin + scaling.to_gamma @ parameters.gamma if scaling else parameters.gamma
        return RegressionParameters(
            coef, sigma_root, parameters.lam_chol, parameters.tau, gamma, self.shape.reported_mixing(parameters.mixing)
        )

    def scales(self, theta: np.ndarray) -> np.ndarray:
        sizes = np.full(self.sample.k, math.exp(-self._log_typical(theta[self.layout.gamma])))
        return self.layout.scales(theta, sizes, np.hypot(1, self._lever))

    def starts_to_hold(self, index: int, theta: np.ndarray, near: RegressionParameters) -> list[RegressionParameters]:
        """As `gamma` moves, the scale of a typical row may stay in the place of the baseline's."""
        gamma = self.layout.gamma
        return [near._replace(gamma=theta[gamma])] if gamma.start <= index < gamma.stop else []

    def range_of(self, index: int) -> tuple[float, float]:
        return self.layout.range_of(index)

    def locate(self, theta: np.ndarray) -> tuple[RegressionParameters, PullBack] | None:
        layout, units = self.layout, self.sample.scale[:, None]
        sigma_root, log_typical = layout.sigma_root(theta), self._log_typical(gamma := theta[layout.gamma])
        if sigma_root is None or abs(log_typical) > _LARGEST or not (nu := layout.nu_of(theta)) > 0:
            return None
        sigma_root = sigma_root * (typical := math.exp(log_typical))
        coef, lam, tau = layout.coefficients(theta), layout.lam_of(theta), layout.tau_of(theta)
        sigma, mixing = theta[layout.sigma], self.shape.mixing(nu)
        rotation = polar_rotation(units * sigma_root) if len(lam) > 1 else self.base

        def pull_back(g: RegressionGradient) -> np.ndarray:
            g_lam, g_sigma_root = g.lam_chol @ rotation.T, g.sigma_root
            if len(lam) > 1 and lam.any():  # lam is tied to the symmetric root, which turns as Sigma changes
                # The rotation turns by Y, with S Y + Y S = d(root) Q' - Q d(root)' for the symmetric root S.
                torque = lam[:, None] * g_lam[..., None, :]
                g_sigma_root = (
                    g_sigma_root + units * sylvester(units * sigma_root @ rotation.T, torque - torque.mT) @ rotation
                )
            # Sigma = root root' = D R D, so the derivative in R is D (g_root root^-1 / 2) D, taken on both triangles.
            g_cov = g_sigma_root @ np.linalg.inv(sigma_root) * np.outer(typical * sigma, typical * sigma)
            out = np.empty(g.tau.shape + theta.shape)
            out[..., layout.beta] = g.coef.mT.reshape((*g.tau.shape, -1))
            out[..., layout.sigma] = (g_sigma_root * sigma_root).sum(axis=-1) / sigma
            out[..., layout.rho] = (g_cov + g_cov.mT)[..., layout.pairs[0], layout.pairs[1]] / 2
            if self.shape.lam is None:
                out[..., layout.lam] = g_lam
            if self.shape.tau is None:
                out[..., layout.tau] = g.tau
            if g.gamma is not None:
                out[..., layout.gamma] = (
                    g.gamma + (g.sigma_root * sigma_root).sum(axis=(-2, -1))[..., None] * self._lever
                )
            if self.shape.nu is None and g.nu is not None:
                out[..., -1] = g.nu * (not self.shape.nu_diverges(mixing))
            return out

        return RegressionParameters(coef, sigma_root, lam @ rotation, tau, gamma, mixing), pull_back

    def theta_of(self, parameters: RegressionParameters) -> np.ndarray:
        sigma_root, lam_chol = triangular_form(parameters.sigma_root, parameters.lam_chol)
        sigma = np.sqrt((sigma_root**2).sum(axis=1))
        unit = sigma_root / sigma[:, None]
        if abs(log_typical := self._log_typical(parameters.gamma)) > _LARGEST:
            raise ValueError(
                "sigma, the scale where exog_scale is 0, is beyond the range of a float. Centre exog_scale."
            )
        parts = [parameters.coef.T.ravel(), sigma * math.exp(-log_typical), (unit @ unit.T)[self.layout.pairs]]
        if self.shape.lam is None:
            parts.append(lam_of(self.sample.scale[:, None] * sigma_root, lam_chol))
        if self.shape.tau is None:
            parts.append(np.array([parameters.tau]))
        return np.concatenate([*parts, parameters.gamma, [parameters.mixing.nu] * (self.shape.nu is None)])

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`offset`, `matrix` and its inverse, with ``params = offset + matrix @ theta``."""
        sample, layout = self.sample, self.layout
        offset, matrix, inverse = np.zeros(layout.size), np.eye(layout.size), np.eye(layout.size)
        offset[layout.beta] = sample.origin.T.ravel()
        for j, scale in enumerate(sample.scale):
            own, sigma = slice(j * sample.k, (j + 1) * sample.k), layout.sigma.start + j
            matrix[own, own], inverse[own, own] = sample.to_beta * scale, sample.from_beta / scale
            matrix[sigma, sigma], inverse[sigma, sigma] = scale, 1 / scale
        if scaling := sample.scaling:
            own = layout.gamma
            offset[own], matrix[own, own], inverse[own, own] = scaling.origin, scaling.to_gamma, scaling.from_gamma
        return offset, matrix, inverse
