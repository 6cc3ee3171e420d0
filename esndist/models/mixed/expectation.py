"""The mixed model's score, from the moments that an E-step gives, by Fisher's identity."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ...runtime.jit import Array, Ints
from .e_step.groups import GroupMoments, precision_times, squared_innovations
from .panel import Panel
from .parameters import MixedGradient, MixedParameters


def group_loglikes(panel: Panel, parameters: MixedParameters, moments: GroupMoments, skewed: bool) -> Array:
    """In the data's units. The selection has probability 1/2."""
    n_exact = panel.pattern.sizes - panel.pattern.n_latent
    return np.asarray(
        moments.loglikes + panel.log_jacobians - n_exact * math.log(parameters.sigma) + skewed * math.log(2)
    )


class MixedExpectation:
    """One E-step. `again` makes another."""

    def __init__(
        self,
        panel: Panel,
        parameters: MixedParameters,
        moments: GroupMoments,
        skewed: bool,
        again: Callable[[MixedParameters], "MixedExpectation | None"],
    ) -> None:
        self.panel, self.parameters, self.moments, self.again = panel, parameters, moments, again
        self.nu_scores = moments.nu_scores
        self.loglike, self.error = float(group_loglikes(panel, parameters, moments, skewed).sum()), moments.error
        self.noise = self.error + 4e-15 * (abs(self.loglike) + len(panel.x) / min(parameters.sigma, 1.0))

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array, Array]:
        """The scores in the location; their products with z; and each row's part in the scores of sigma and rho."""
        panel, parameters, moments, links = (
            self.panel,
            self.parameters,
            self.moments,
            self.panel.links(self.parameters.rho),
        )
        squares, by_rho = squared_innovations(moments, links), np.zeros(len(panel.x))
        if links is not None and panel.steps is not None:
            # The slope in the link of -(log(1 - link^2) + the squared innovation) / 2.
            by_link = (links * (1 - squares - np.roll(moments.square, 1)) + moments.lagged) / (1 - links**2)
            by_rho = by_link * panel.follows * panel.steps * parameters.rho ** (panel.steps - 1)
        location, with_z = (precision_times(part, links) / parameters.sigma for part in (moments.mean, moments.with_z))
        return location, with_z, (squares - 1) / parameters.sigma, by_rho

    def gradient(self) -> MixedGradient:
        (location, with_z, sigma, rho), panel = self._by_row, self.panel
        e_z = self.moments.seconds[:, -2, :-2].sum(axis=0)
        mean = location @ panel.z
        gradient = self._gradient(location @ panel.x, mean, panel.z.T @ with_z, e_z, sigma.sum(), rho.sum())
        return gradient if self.nu_scores is None else gradient._replace(nu=self._by_nu(self.nu_scores.sum(), mean))

    def _by_log_shift(self, mean: Array) -> Array:
        """The derivative in the log of the effects' shift, from that in their mean."""
        return -self.parameters.widening.shift * (mean @ (self.parameters.factor @ self.parameters.lam_chol))

    def log_shift_score(self) -> float:
        return float(self._by_log_shift(self._by_row[0] @ self.panel.z))

    def _by_nu(self, scores: Array | float, mean: Array) -> Array:
        """It also moves the effects' location, so that their mean stays zero."""
        wider, slope = self.parameters.mixing.mean_widening
        return np.asarray(scores + self._by_log_shift(mean) * (slope / wider))

    def unit_gradients(self) -> Iterator[tuple[Ints, MixedGradient]]:
        (location, with_z, sigma, rho), panel = self._by_row, self.panel
        sums, e_z = panel.pattern.sums, self.moments.seconds[:, -2, :-2]
        coef, mean = (sums(location[:, None] * columns) for columns in (panel.x, panel.z))
        root = panel.pattern.products(panel.z, with_z)
        gradient = self._gradient(coef, mean, root, e_z, sums(sigma), sums(rho))
        yield panel.groups, gradient._replace(nu=None if self.nu_scores is None else self._by_nu(self.nu_scores, mean))

    def _gradient(
        self, coef: Array, mean: Array, root: Array, e_z: Array, sigma: Array | float, rho: Array | float
    ) -> MixedGradient:
        """From the derivatives in the mean and the root of b, which are made of ``d = factor @ lam_chol``."""
        factor, lam_chol = self.parameters.factor, self.parameters.lam_chol
        d, (shift, extra, shift_slopes, extra_slopes) = factor @ lam_chol, self.parameters.widening
        along = root @ lam_chol
        by_d = extra * along - shift * mean
        by_length = (extra_slopes[0] * along - shift_slopes[0] * mean) @ d  # in slant @ slant
        by_lam_chol = e_z + by_d @ factor + extra * (d @ root) + by_length[..., None] * (2 * lam_chol)
        return MixedGradient(coef, root + by_d[..., None] * lam_chol, by_lam_chol, np.asarray(sigma), np.asarray(rho))

    def coef_hessian(self, base: Array) -> Array:
        """Central differences of the score: a closed form would need the covariance of every two rows."""
        hessian, step = np.full(base.shape, np.nan), max(1e-4, 0.2 * (self.error / len(self.panel.groups)) ** (1 / 3))
        resolution = self.panel.resolution(self.parameters)
        for j, move in enumerate(base.T):
            length = step * resolution / np.linalg.norm(move)
            up, down = (
                self.again(self.parameters._replace(coef=self.parameters.coef + side * length * move))
                for side in (1, -1)
            )
            if up and down:
                hessian[j] = (up.gradient().coef - down.gradient().coef) @ base / (2 * length)
        return hessian
