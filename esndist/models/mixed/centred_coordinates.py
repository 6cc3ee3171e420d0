"""The coordinates `theta` in which the mixed model's likelihood is maximised, as a `Coordinates`.

`factor` is the Cholesky factor of the effects' covariance `cov_re`, and a pivot is an entry on its diagonal. The errors
have the standard deviation sigma and the serial correlation rho. `layout` gives positions in `theta`; u is one entry.
"""

import math
from typing import Any

import numpy as np

from ...gaussian.box import triangular
from ...optimize.transforms import stretch_length, unstretch_length
from ...runtime.arrays import Array
from ..likelihood.protocols import Coordinates, PullBack
from .layout import MixedLayout, in_cholesky_axes, least_sigma
from .parameters import MixedGradient, MixedParameters


class MixedCentred(Coordinates):
    """Coefficients, the factor of `cov_re`, the log of sigma, and unconstrained numbers for rho, the skew and nu.

    Each boundary is an ordinary point: the factor's pivots may pass through zero, ``rho = tanh(u)^2``, and the length
    of `lam_chol` turns back at its bound. Coefficients and factor are scaled by one group's information at `near`.
    Where the maximum may be at a sigma of 0, ``sigma = hypot(least, resolution u)`` takes the place of ``exp(u)``. The
    variance ``least^2`` is then uncorrelated, or a local search would take rho to 1 to be rid of it.
    """

    def __init__(self, layout: MixedLayout, near: MixedParameters) -> None:
        panel, self.layout, self.near = layout.panel, layout, near
        self._resolution = panel.resolution(near)
        self._least_sigma = least_sigma(self._resolution) if panel.scale_may_vanish else None
        noise = self._resolution * np.sqrt(panel.n_levels / len(panel.x))  # the standard error of one level's effect
        self.reference = triangular(np.hstack([near.factor, np.diag(noise)]))  # factor = reference @ relative
        root = panel.coef_information_root(near.factor, max(near.sigma, 0.1 * self._resolution))
        information_chol = triangular(root.T) / math.sqrt(len(panel.groups))
        self.base: Array = np.asarray(np.linalg.inv(information_chol.T))  # coef = base @ theta[layout.beta]
        # The `lam_chol` of a fixed vector lam jumps as a pivot changes sign, so there the pivots are squares.
        self._squared = layout.variances[: panel.q] if layout.has_fixed_lam_vector else layout.variances[:0]

    def scale_coordinate(self, sigma: float) -> float:
        if self._least_sigma is None:
            return math.log(sigma)
        return math.sqrt(max(sigma**2 - self._least_sigma**2, 0.0)) / self._resolution

    def _sigma(self, u: float) -> tuple[float, float]:
        """The sigma whose `scale_coordinate` is u, and its derivative in u."""
        if self._least_sigma is None:
            return math.exp(u), math.exp(u)
        sigma = math.hypot(self._least_sigma, self._resolution * u)
        return sigma, self._resolution**2 * u / sigma

    def _correlated_share(self, sigma: float) -> float:
        """The share of the errors' variance that is serially correlated. It multiplies rho."""
        return 1.0 if self._least_sigma is None else 1 - (self._least_sigma / sigma) ** 2

    def unit_information(self) -> Array:
        layout, information = self.layout, np.ones(self.layout.size)  # roughly, one group's in each coordinate
        information[layout.scale_and_phi] = len(layout.panel.x) / len(layout.panel.groups)
        information[layout.cov] = layout.panel.n_levels[layout.tril[0]] / len(layout.panel.groups)
        information[layout.lam] = 0.05  # a group tells little of the skew
        return information

    def _relative(self, theta: Array) -> Array:
        relative = np.zeros(self.reference.shape)
        entries = theta.copy()
        entries[self._squared] **= 2
        relative[self.layout.tril] = entries[self.layout.cov]
        return relative

    def at_singularity(self, theta: Array) -> list[int]:
        """The coordinates on a boundary. A zero pivot takes with it the rest of its column, and the skew along it."""
        layout, located = self.layout, self.locate(theta)
        assert located is not None
        pivots = layout.zero_pivots(located[0])
        found = (layout.cov.start + np.flatnonzero(pivots[layout.tril[1]])).tolist()
        found += (
            (layout.lam.start + np.flatnonzero(pivots[: layout.panel.q])).tolist() if layout.shape.lam is None else []
        )
        if layout.has_no_scale(located[0]):  # and so no correlation of the errors either
            return [*found, *range(layout.size)[layout.scale_and_phi]]
        return found + ([layout.phi] if layout.has_zero_rho(located[0]) else [])  # type: ignore[no-any-return]

    def is_stale(self, theta: Array) -> bool:
        layout, relative = self.layout, self._relative(theta)
        parameters = self.near._replace(factor=self.reference @ relative, sigma=self._sigma(theta[layout.scale])[0])
        log_ratio = math.log(layout.panel.resolution(parameters) / self._resolution)
        return bool(abs(log_ratio) > 1 or np.abs(relative).max() > 4)  # the scales that `near` gave no longer fit

    def locate(self, theta: Array) -> tuple[MixedParameters, PullBack] | None:
        layout, shape = self.layout, self.layout.shape
        u = 0.0 if layout.phi is None else float(theta[layout.phi])
        mixing, nu_slope = shape.mixing_at(theta)
        nu_is_too_small = shape.nu is None and mixing.nu < layout.least_nu + mixing.LEAST_NU
        if abs(theta[layout.scale]) > 30 or abs(u) > 17 or nu_is_too_small:  # an absurd sigma, or rho all but 1
            return None
        relative, tanh = self._relative(theta), math.tanh(u)
        sigma, sigma_slope = self._sigma(theta[layout.scale])
        share = self._correlated_share(sigma)
        signs = np.copysign(1.0, relative.diagonal())  # reversing an axis changes nothing
        factor, skew_signs = self.reference @ relative * signs, signs[: layout.panel.q]
        parameters = MixedParameters(
            self.base @ theta[layout.beta], factor, 0 * skew_signs, sigma, share * tanh**2, mixing
        )
        if shape.lam is None:
            lam_chol, unstretched = stretch_length(theta[layout.lam], shape.lam_limit)
            parameters = parameters._replace(lam_chol=lam_chol * skew_signs)
        elif not shape.is_symmetric:  # a fixed lam, which is rotated to the axes of `factor`
            reported = layout.reported_factor(parameters)[0]
            rotation = in_cholesky_axes(layout.to_standard @ factor, parameters.lam_chol)[2]
            lam_chol, chain_rule = layout.lam_chol_of(reported @ rotation.T, shape.lam)
            parameters = parameters._replace(lam_chol=lam_chol)

        def pull_back(g: MixedGradient) -> Array:
            by_factor, by_lam = g.factor, g.lam_chol  # a name by_a is the derivative in a
            if shape.lam is None:
                by_lam = unstretched(g.lam_chol * skew_signs)
            elif not shape.is_symmetric:
                by_factor = by_factor + layout.to_standard.T @ chain_rule(g.lam_chol)[0]
            by_sigma = g.sigma + g.rho * (tanh**2 * 2 * (1 - share) / sigma)  # rho = share(sigma) tanh(u)^2
            by_u = g.rho * share * (2 * tanh * (1 - tanh**2))
            g = g._replace(coef=g.coef @ self.base, sigma=by_sigma * sigma_slope)
            out = layout.joined(g, self.reference.T @ by_factor * signs, by_u, by_lam, nu_slope)
            out[..., self._squared] *= 2 * theta[self._squared]
            return out

        return parameters, pull_back

    def theta_of(self, parameters: MixedParameters) -> Array:
        layout = self.layout
        coef = np.linalg.solve(self.base, parameters.coef)
        relative = np.linalg.solve(self.reference, parameters.factor)[layout.tril]
        parts: list[Any] = [coef, relative, [self.scale_coordinate(parameters.sigma)]]
        if layout.phi is not None:
            share = self._correlated_share(parameters.sigma)
            parts.append([math.atanh(math.sqrt(parameters.rho / share if parameters.rho < share else parameters.rho))])
        if layout.shape.lam is None:
            parts.append(unstretch_length(parameters.lam_chol, layout.shape.lam_limit))
        theta = np.concatenate([*parts, [parameters.mixing.coordinate] * (layout.shape.nu is None)])
        theta[self._squared] = np.sqrt(theta[self._squared])
        return theta
