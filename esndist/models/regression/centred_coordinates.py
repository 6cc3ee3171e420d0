"""The centred parametrisation of the regression, by mean and covariance, in which the local search moves."""

import math
from functools import cache

import numpy as np
from scipy.linalg.lapack import dtrtri

from ...distributions.shape import MOST_TAU_TILDE
from ...engines.selection import Widening, mean_and_factor
from ...optimize.transforms import stretch, stretch_length, unstretch, unstretch_length
from ...runtime.arrays import Array
from ..likelihood.protocols import Coordinates, PullBack
from ..likelihood.sample import Sample
from .parameters import Layout, RegressionGradient, RegressionParameters

SINGULAR = 1e-7  # the `least_relative_pivot` below which a covariance counts as singular

_lower_triangle = cache(np.tril_indices)


def least_relative_pivot(chol: Array) -> float:
    """Roughly, the least standard deviation of a response given the earlier ones, relative to its own."""
    return float((chol.diagonal() / np.abs(chol).max(axis=1)).min())


class RegressionCentred(Coordinates):
    """The optimiser's vector `theta`: the mean's coefficients, the covariance's Cholesky factor, and the rest.

    Location, scale and skewness trade off along a curved ridge; mean and covariance hardly move along it. Both are
    relative to the matrix `base`, by default the Cholesky factor `chol` at which the search starts. If a `base` is
    given, the factor's pivots (its diagonal) have a smooth minimum just above zero, where the maximum may well lie.
    The rest are `lam_chol` and ``tau_tilde = tau / sqrt(1 + lam'lam)``, each bounded by `stretch`; `gamma`; and `nu`.
    A fixed `lam` must be zero or belong to a single response. The mean and covariance are those at ``nu = inf``.
    """

    def __init__(self, sample: Sample, layout: Layout, chol: Array, base: Array | None = None) -> None:
        self.sample, self.layout, self.shape = sample, layout, layout.shape
        self.base = chol if base is None else base
        self._inverse, self._lower = dtrtri(self.base, lower=1)[0], _lower_triangle(sample.p)
        # A pivot is exp(theta) + least^2 exp(-theta) / 4. Its least value costs about 0.001 in log-likelihood.
        pivots = chol.diagonal() / self.base.diagonal()
        self._least = np.minimum(0.04 / math.sqrt(sample.total), 0.9 * pivots) * (base is not None)
        self._chol = slice(layout.sigma.start, layout.rho.stop)  # the other coordinates stand as in `params`
        self._initial = self._theta_of_chol(chol)
        self._lam_limit = self.shape.lam_limit

    def unit_information(self) -> Array:
        """Roughly one row's information in each coordinate: 1, but 2 in a log scale, and little in `lam` and `tau`."""
        information = np.ones(self.layout.size)
        information[self._chol] += self._lower[0] == self._lower[1]
        information[self._chol.stop : self.layout.gamma.start] = 0.05
        information[self.layout.gamma] = 2.0 * self.sample.p
        return information

    def _relative_chol(self, theta: Array) -> tuple[Array, Array]:
        """The matrix ``base^-1 chol``, and the derivatives of its pivots in their coordinates."""
        p = self.sample.p
        relative = np.zeros((p, p))
        relative[self._lower] = theta[self._chol]
        rising = np.exp(relative.diagonal())
        falling = self._least**2 / (4 * rising)
        relative.flat[:: p + 1] = rising + falling
        return relative, rising - falling

    def at_singularity(self, theta: Array) -> list[int]:  # the positions of the pivots that are near their minimum
        pivots = self._chol.start + np.flatnonzero(self._lower[0] == self._lower[1])
        return list(pivots[self._relative_chol(theta)[0].diagonal() < 2 * self._least])

    def is_stale(self, theta: Array) -> bool:  # whether the factor has moved so far that a new `base` is due
        return bool(np.abs(theta[self._chol] - self._initial).max() > 2)

    def locate(self, theta: Array) -> tuple[RegressionParameters, PullBack] | None:
        """The parameters at `theta`, and a function that takes a gradient in them to `theta`; None if it is invalid."""
        p, layout, shape, base = self.sample.p, self.layout, self.shape, self.base
        mixing, nu_slope = shape.mixing_at(theta)
        if np.abs(theta[self._chol]).max() > 30 or (shape.nu is None and mixing.nu < mixing.LEAST_NU):  # absurd steps
            return None
        relative, pivot_slopes = self._relative_chol(theta)
        chol = base @ relative
        if p > 1 and least_relative_pivot(chol) < SINGULAR:
            return None

        lam_chol, pull_back_lam = stretch_length(theta[layout.lam], self._lam_limit)
        lam_chol = lam_chol if shape.lam is None else shape.lam
        q = float(lam_chol @ lam_chol)
        norm = math.sqrt(1 + q)
        if shape.tau is None:
            tau_tilde, tau_tilde_slope = stretch(theta[layout.lam.stop], MOST_TAU_TILDE)  # a free tau follows lam
            tau = tau_tilde * norm
        else:
            tau, tau_tilde = shape.tau, shape.tau / norm
        mean_coef = (base @ theta[layout.beta].reshape(p, -1)).T
        widening = Widening.at(q, tau_tilde)  # the scalars that take mean and covariance to location and Sigma
        coef, sigma_root = uncentred(self.sample, mean_coef, chol, lam_chol, widening)

        def pull_back(g: RegressionGradient) -> Array:
            """The chain rule through `uncentred` and the lines above, in reverse: g_x is the derivative in x."""
            d = chol @ lam_chol
            shift, extra, shift_slopes, extra_slopes = widening  # the slopes are derivatives in (q, tau_tilde)
            out = np.empty(g.tau.shape + theta.shape)  # with a leading axis if g is by row
            out[..., layout.beta] = (g.coef @ base).mT.reshape((*g.tau.shape, -1))
            g_shift_d, g_extra_d = -(self.sample.constant @ g.coef), g.sigma_root @ lam_chol  # in shift d, in extra d
            g_d = shift * g_shift_d + extra * g_extra_d
            g_relative = base.T @ (g.sigma_root + g_d[..., None] * lam_chol)
            g_relative.reshape(-1, p * p)[:, :: p + 1] *= pivot_slopes
            out[..., self._chol] = g_relative[..., self._lower[0], self._lower[1]]
            if g.gamma is not None:
                out[..., layout.gamma] = g.gamma
            if shape.nu is None and g.nu is not None:
                out[..., -1] = g.nu * nu_slope  # a free nu is the last coordinate
            if shape.lam is not None and shape.tau is not None:
                return out

            g_shift, g_extra = g_shift_d @ d, g_extra_d @ d
            g_q = g_shift * shift_slopes[0] + g_extra * extra_slopes[0]
            g_tau_tilde = g_shift * shift_slopes[1] + g_extra * extra_slopes[1]
            if shape.tau is None:  # tau = tau_tilde sqrt(1 + q)
                out[..., layout.tau] = (g_tau_tilde + g.tau * norm) * tau_tilde_slope
                g_q = g_q + g.tau * (tau_tilde / (2 * norm))
            else:  # tau_tilde = tau / sqrt(1 + q)
                g_q = g_q - g_tau_tilde * (tau_tilde / (2 * (1 + q)))
            if shape.lam is None:
                g_lam_chol = g.lam_chol + g_d @ chol + extra * (d @ g.sigma_root) + g_q[..., None] * (2 * lam_chol)
                out[..., layout.lam] = pull_back_lam(g_lam_chol)
            return out

        return RegressionParameters(coef, sigma_root, lam_chol, tau, theta[layout.gamma], mixing), pull_back

    def _theta_of_chol(self, chol: Array) -> Array:  # the inverse of `_relative_chol`
        relative = self._inverse @ chol
        pivots = relative.diagonal()
        relative.flat[:: len(chol) + 1] = np.log((pivots + np.sqrt(np.maximum(pivots**2 - self._least**2, 0.0))) / 2)
        return np.asarray(relative[self._lower])

    def theta_of(self, parameters: RegressionParameters) -> Array:  # the inverse of `locate`
        mean_coef, chol, lam_chol = centred(self.sample, parameters)
        parts = [(self._inverse @ mean_coef.T).ravel(), self._theta_of_chol(chol)]
        if self.shape.lam is None:
            parts.append(unstretch_length(lam_chol, self._lam_limit))
        if self.shape.tau is None:
            parts.append([unstretch(parameters.tau_tilde, MOST_TAU_TILDE)])
        return np.concatenate([*parts, parameters.gamma, [parameters.mixing.coordinate] * (self.shape.nu is None)])


def centred(sample: Sample, parameters: RegressionParameters) -> tuple[Array, Array, Array]:
    """The coefficients of the mean, the covariance's Cholesky factor, and `lam_chol` rotated to match that factor."""
    mean, chol, lam_chol = mean_and_factor(parameters.sigma_root, parameters.lam_chol, parameters.tau)
    return parameters.coef + sample.constant[:, None] * mean, chol, lam_chol


def uncentred(sample: Sample, coef: Array, chol: Array, lam_chol: Array, widening: Widening) -> tuple[Array, Array]:
    """The location's coefficients and `sigma_root`, from the mean's `coef` and the covariance's Cholesky factor."""
    d = chol @ lam_chol  # the errors' mean is shift d, and sigma_root = chol + extra d lam_chol'
    return coef - sample.constant[:, None] * (widening.shift * d), chol + (widening.extra * d)[:, None] * lam_chol
