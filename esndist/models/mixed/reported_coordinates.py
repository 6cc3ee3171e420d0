"""The coordinates `theta` of the mixed model's standard errors and profiles: `params`, for the standardised data.

`layout` gives their positions. `cov_re` is the effects' covariance, and ``scale = sigma^2`` the errors' variance. The
errors' correlation is `phi` a unit of time apart, and ``rho = phi^gap`` at the least gap between a group's times.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...engines.selection import lam_of
from ...runtime.arrays import Array
from ..likelihood.protocols import PullBack, ReportedCoordinates
from .centred_coordinates import MixedCentred
from .layout import LEAST_PIVOT, MixedLayout, in_cholesky_axes
from .parameters import MixedGradient, MixedParameters


class MixedReported(ReportedCoordinates):
    """A vector `theta` in the order of `params`, with ``params = offset + matrix @ theta`` (`units`)."""

    def __init__(self, layout: MixedLayout) -> None:
        self.layout, self.n_coef, self.base = layout, layout.beta.stop, np.eye(layout.beta.stop)

    def scales(self, theta: Array) -> Array:
        """A large but plausible change in each coordinate. It shrinks as `cov_re` or `phi` nears a boundary."""
        layout, scales, cov = self.layout, np.hypot(1, theta), self.layout.cov_of(theta)
        spread = np.sqrt(np.abs(cov.diagonal()))
        least_eigenvalue = max(np.linalg.eigvalsh(cov / np.outer(spread, spread))[0], 1e-4) if spread.all() else 1.0
        scales[layout.beta], scales[layout.scale] = math.sqrt(theta[layout.scale] + cov.trace()), theta[layout.scale]
        if layout.panel.scale_may_vanish:
            scales[layout.scale] = layout.panel.resolution(self.nearest_parameters(theta)) ** 2
        spread = np.maximum(spread, 0.03 * math.sqrt(scales[layout.scale]))
        scales[layout.cov] = np.outer(spread, spread)[layout.tril] * min(1.0, 30 * least_eigenvalue)
        if layout.phi is not None:
            phi = max(theta[layout.phi], 1e-2 ** (1 / layout.panel.least_gap), 1e-300)  # as if rho were at least 0.01
            scales[layout.phi] = phi * min(-math.log(phi), 1.0)
        return scales

    def range_of(self, index: int) -> tuple[float, float]:
        layout = self.layout
        if index == layout.phi:
            return 0.0, 1.0
        if index == layout.nu:
            return layout.least_nu, math.inf
        return (0.0 if index == layout.scale or index in layout.variances else -math.inf), math.inf

    def to_hold(self, index: int, value: float, near: MixedParameters) -> tuple[Any, float]:
        """Coordinates for a profile of ``params[index]``, and `value` in them: centred ones can reach a boundary."""
        layout = self.layout
        if layout.lam.start <= index or (self.n_coef <= index < layout.scale and not layout.stands_alone(index)):
            return self, value  # lam, nu or an entry of a matrix cov_re, which no one centred coordinate holds
        centred = ProfileCoordinates(self, near)
        if index == layout.scale:
            value = centred.scale_coordinate(math.sqrt(value / self.units[1][index, index]))
        elif index == layout.phi:
            value = math.atanh(value ** (layout.panel.least_gap / 2))
        elif index in layout.variances:
            j = layout.tril[0][index - layout.cov.start]
            value = math.sqrt(value) / (centred.reference[j, j] * layout.panel.to_effects[j, j])
        return centred, value

    def nearest_parameters(self, theta: Array) -> MixedParameters:
        """The parameters at `theta`, which a difference quotient may have taken just beyond a boundary."""
        return self._located(theta, self._factor(theta)[0])[0]

    def _factor(self, theta: Array) -> tuple[Array, bool]:
        """The Cholesky factor as it is reported, and whether `cov_re` is positive semidefinite, to rounding."""
        cov, valid = self.layout.cov_of(theta), True
        factor = np.zeros(cov.shape)
        for j in range(len(cov)):
            column = cov[j:, j] - factor[j:, :j] @ factor[j, :j]
            least = LEAST_PIVOT**2 * max(cov[j, j], theta[self.layout.scale])
            valid = valid and column[0] > -least
            column[0] = max(column[0], least / 4)  # the squared pivot, kept positive
            factor[j:, j] = column / math.sqrt(column[0])
        return factor, valid

    def locate(self, theta: Array) -> tuple[MixedParameters, PullBack] | None:
        layout = self.layout
        if not (theta[layout.scale] > 0 and (layout.phi is None or 0 <= theta[layout.phi] < 1)):
            return None
        factor, valid = self._factor(theta)
        return self._located(theta, factor) if valid and layout.nu_of(theta) > layout.least_nu else None

    def _located(self, theta: Array, factor: Array) -> tuple[MixedParameters, PullBack]:
        layout, gap, q = self.layout, self.layout.panel.least_gap, self.layout.panel.q
        sigma, phi = math.sqrt(abs(theta[layout.scale])), 0.0 if layout.phi is None else abs(float(theta[layout.phi]))
        lam_chol, chain_rule = layout.lam_chol_of(factor, layout.lam_of(theta))
        mixing = layout.shape.mixing(layout.nu_of(theta))
        chol, lam_chol, rotation = in_cholesky_axes(np.asarray(np.linalg.solve(layout.to_standard, factor)), lam_chol)

        def pull_back(g: MixedGradient) -> Array:
            # The likelihood does not change as the factor and `lam_chol` rotate together, so `rotation` is held.
            by_factor, by_lam = chain_rule(g.lam_chol @ rotation[:q, :q].T)  # a name by_a is the derivative in a
            by_factor = by_factor + np.linalg.inv(layout.to_standard).T @ g.factor @ rotation.T
            inverse, half = np.linalg.inv(factor), 1 - np.eye(len(factor)) / 2
            by_cov = inverse.T @ (np.tril(factor.T @ by_factor) * half) @ inverse  # the derivative of Cholesky's method
            with np.errstate(divide="ignore"):
                by_phi = g.rho * gap * np.float64(phi) ** (gap - 1)
            g, nu_slope = g._replace(sigma=g.sigma / (2 * sigma)), float(not layout.shape.nu_diverges(mixing))
            return layout.joined(g, (by_cov + by_cov.mT) * half, by_phi, by_lam, nu_slope)

        return MixedParameters(theta[layout.beta], chol, lam_chol, sigma, phi**gap, mixing), pull_back

    def theta_of(self, parameters: MixedParameters) -> Array:
        layout = self.layout
        factor, lam_chol = layout.reported_factor(parameters)
        parts: list[Any] = [parameters.coef, (factor @ factor.T)[layout.tril], [parameters.sigma**2]]
        if layout.phi is not None:
            rho, gap = parameters.rho, layout.panel.least_gap
            phi = float(rho ** (1 / gap))
            if abs(phi**gap - rho) > 1e-6 * (1 - rho) and not layout.has_zero_rho(parameters):
                raise ValueError(
                    f"in this unit of time a float cannot hold phi: errors {gap:g} apart have a correlation of "
                    f"{rho:.3g}. Rescale time, so that its gaps are nearer to 1."
                )
            parts.append([phi])
        if layout.shape.lam is None:
            sigma_root = parameters._replace(factor=factor, lam_chol=lam_chol).effects()[0]
            q = len(lam_chol)
            parts.append(lam_of(layout.sizes[:q, None] * sigma_root[:q, :q], lam_chol))
        return np.concatenate([*parts, [parameters.mixing.nu] * (layout.shape.nu is None)])

    @cached_property
    def units(self) -> tuple[Array, Array, Array]:
        layout, sample = self.layout, self.layout.panel.sample
        offset, sizes, beta = np.zeros(layout.size), np.ones(layout.size), layout.beta
        sizes[layout.cov] = np.outer(layout.sizes, layout.sizes)[layout.tril]
        sizes[layout.scale] = sample.scale[0] ** 2
        offset[beta], matrix, inverse = sample.origin[:, 0], np.diag(sizes), np.diag(1 / sizes)
        matrix[beta, beta], inverse[beta, beta] = sample.to_beta * sample.scale, sample.from_beta / sample.scale
        return offset, matrix, inverse


class ProfileCoordinates(MixedCentred):
    """The optimiser's coordinates (`MixedCentred`), for a profile likelihood that holds one of them fixed."""

    def __init__(self, reported: MixedReported, near: MixedParameters) -> None:
        super().__init__(reported.layout, near)
        self.reported = reported

    @property
    def units(self) -> tuple[Array, Array, None]:
        """The change of units for the coefficients; the other coordinates stand for themselves."""
        (offset, matrix, _), beta, centred = self.reported.units, self.layout.beta, np.eye(self.layout.size)
        centred[beta, beta] = matrix[beta, beta] @ self.base
        return offset, centred, None

    def theta_of(self, parameters: MixedParameters) -> Array:
        return super().theta_of(self.layout.off_boundary(parameters))
