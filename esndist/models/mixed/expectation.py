"""The mixed model's score by Fisher's identity, from an E-step's moments, in the notation of `e_step.groups`."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ...runtime.jit import Array, Ints
from ..likelihood.protocols import EStep
from .e_step.groups import GroupMoments, precision_times, squared_innovations
from .panel import Panel
from .parameters import MixedGradient, MixedParameters


def group_loglikes(panel: Panel, parameters: MixedParameters, moments: GroupMoments, skewed: bool) -> Array:
    """Each group's log-likelihood in the data's units, given its selection, which has probability 1/2."""
    log_sigmas = panel.pattern.n_exact * math.log(parameters.sigma)
    return np.asarray(moments.loglikes + panel.log_jacobians - log_sigmas + skewed * math.log(2))


class MixedExpectation:
    """The `Expectation` at these parameters. `e_step` gives it at others."""

    def __init__(self, panel: Panel, parameters: MixedParameters, moments: GroupMoments, skewed: bool, e_step: EStep):
        self.panel, self.parameters, self.moments, self.e_step = panel, parameters, moments, e_step
        self.loglike, self.error = float(group_loglikes(panel, parameters, moments, skewed).sum()), moments.error
        self.noise = self.error + 4e-15 * (abs(self.loglike) + len(panel.x) / min(parameters.sigma, 1.0))

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array, Array]:
        """The scores in the location; their products with z; and each row's part in the scores of sigma and rho."""
        panel, parameters, moments = self.panel, self.parameters, self.moments
        lag_corr = panel.lag_corr(parameters.rho)
        squares, by_rho = squared_innovations(moments, lag_corr), np.zeros(len(panel.x))
        if lag_corr is not None and panel.steps is not None:
            # The derivative in the correlation c of -(log(1 - c^2) + the squared innovation) / 2.
            by_c = (lag_corr * (1 - squares - np.roll(moments.square, 1)) + moments.lagged) / (1 - lag_corr**2)
            by_rho = by_c * panel.follows * panel.steps * parameters.rho ** (panel.steps - 1)
        location, with_z = (precision_times(m, lag_corr) / parameters.sigma for m in (moments.mean, moments.with_z))
        return location, with_z, (squares - 1) / parameters.sigma, by_rho

    def gradient(self) -> MixedGradient:
        (location, with_z, sigma, rho), panel = self._by_row, self.panel
        e_z = self.moments.seconds[:, -2, :-2].sum(axis=0)
        mean = location @ panel.z
        nu = None if self.moments.nu_scores is None else self.moments.nu_scores.sum()
        return self._gradient(location @ panel.x, mean, panel.z.T @ with_z, e_z, sigma.sum(), rho.sum(), nu)

    def _by_log_shift(self, mean: Array) -> Array:
        """The derivative in the log of the effects' shift, from that in their location."""
        return -self.parameters.widening.shift * (mean @ (self.parameters.factor @ self.parameters.lam_chol))

    def log_shift_score(self) -> float:
        return float(self._by_log_shift(self._by_row[0] @ self.panel.z))

    def unit_gradients(self) -> Iterator[tuple[Ints, MixedGradient]]:
        (location, with_z, sigma, rho), panel = self._by_row, self.panel
        sums, e_z = panel.pattern.sums, self.moments.seconds[:, -2, :-2]
        coef, mean = (sums(location[:, None] * columns) for columns in (panel.x, panel.z))
        by_root = panel.pattern.products(panel.z, with_z)
        yield panel.groups, self._gradient(coef, mean, by_root, e_z, sums(sigma), sums(rho), self.moments.nu_scores)

    def _gradient(
        self, coef: Array, mean: Array, by_root: Array, e_z: Array, sigma: Any, rho: Any, nu: Any
    ) -> MixedGradient:
        """The chain rule from the location ``-shift d`` and the `sigma_root` ``factor + extra d lam_chol'`` of b."""
        factor, lam_chol = self.parameters.factor, self.parameters.lam_chol
        d, (shift, extra, shift_slopes, extra_slopes) = factor @ lam_chol, self.parameters.widening
        along = by_root @ lam_chol
        by_d = extra * along - shift * mean
        by_length = (extra_slopes[0] * along - shift_slopes[0] * mean) @ d  # in lam_chol @ lam_chol
        by_lam_chol = e_z + by_d @ factor + extra * (d @ by_root) + by_length[..., None] * (2 * lam_chol)
        if nu is not None:  # nu also moves the effects' location, so that their mean stays zero
            wider, slope = self.parameters.mixing.mean_widening
            nu = np.asarray(nu + self._by_log_shift(mean) * (slope / wider))
        by_factor = by_root + by_d[..., None] * lam_chol
        return MixedGradient(coef, by_factor, by_lam_chol, np.asarray(sigma), np.asarray(rho), nu)

    def coef_hessian(self, base: Array) -> Array:
        """Central differences of the score: a closed form would need the covariance of every two rows."""
        hessian, step = np.full(base.shape, np.nan), max(1e-4, 0.2 * (self.error / len(self.panel.groups)) ** (1 / 3))
        coef, resolution = self.parameters.coef, self.panel.resolution(self.parameters)
        for j, move in enumerate(base.T):
            length = step * resolution / np.linalg.norm(move)
            up, down = (self.e_step(self.parameters._replace(coef=coef + side * length * move)) for side in (1, -1))
            if up and down:
                hessian[j] = (up.gradient().coef - down.gradient().coef) @ base / (2 * length)
        return hessian
