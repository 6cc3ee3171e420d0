"""The coordinates that the regression climbs in."""

import math
from functools import cache

import numpy as np
from scipy.linalg.lapack import dtrtri

from ...distributions.shape import MOST_TAU_TILDE, Shape
from ...engines.selection import Widening, mean_and_factor
from ...mixing.variable import ScaleVariable
from ...optimize.transforms import stretch, stretch_length, unstretch, unstretch_length
from ..likelihood.protocols import PullBack
from ..likelihood.sample import Sample
from .parameters import RegressionGradient, RegressionParameters

SINGULAR = 1e-7  # least standard deviation of a response given the earlier ones, relative to its own


_lower_triangle = cache(np.tril_indices)


def independence(sigma_root: np.ndarray) -> float:
    """How far from singular a Cholesky factor is, whatever the units."""
    return float((sigma_root.diagonal() / np.abs(sigma_root).max(axis=1)).min())


class RegressionCentred:
    """Mean coefficients, a Cholesky factor of the response's covariance, a skewness vector, `tau_tilde`, `gamma` and `nu`.

    Location, scale and skewness trade off along a curved ridge; mean and covariance hardly move along it.
    The first two are measured against `base`, which is by default the `factor` that the coordinates are made for.
    With a `base` of its own, the factor's pivots turn back just short of zero, where the maximum may well lie.
    A fixed `lam` must be zero or belong to a single response. With a finite `nu`, the mean and covariance are those
    of the ESN with the same other parameters.
    """

    def __init__(self, sample: Sample, shape: Shape, factor: np.ndarray, base: np.ndarray | None = None) -> None:
        self.sample, self.shape, self.base = sample, shape, factor if base is None else base
        self._inverse, p = dtrtri(self.base, lower=1)[0], sample.p
        self._lower = _lower_triangle(p)
        # A pivot is exp(theta) + least^2 exp(-theta) / 4. Its least value costs about 0.001 in log-likelihood.
        pivots = factor.diagonal() / self.base.diagonal()
        self._least = np.minimum(0.04 / math.sqrt(sample.total), 0.9 * pivots) * (base is not None)
        self._home = self._of_factor(factor)
        self.factor = slice(sample.k * p, sample.k * p + p * (p + 1) // 2)
        self._skew = slice(self.factor.stop, self.factor.stop + (p if shape.lam is None else 0))
        self._tt, first = self._skew.stop, self._skew.stop + (shape.tau is None)
        self._gamma = slice(first, first + sample.m)
        self._lam_limit = shape.lam_limit

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(len(theta))

    def unit_information(self) -> np.ndarray:
        """A normal row's in the mean and the factor, which is 2 in the log of a scale; and a small one in the shape."""
        diagonal = self._lower[0] == self._lower[1]
        shape, gamma = np.full(self.shape.n_free(self.sample.p), 0.05), np.full(self.sample.m, 2.0 * self.sample.p)
        return np.concatenate(
            [np.ones(self.factor.start), 1.0 + diagonal, shape, gamma, [1.0] * (self.shape.nu is None)]
        )

    def _relative(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``base^-1 factor``, and the slopes of its diagonal."""
        p = self.sample.p
        relative = np.zeros((p, p))
        relative[self._lower] = theta[self.factor]
        rising = np.exp(relative.diagonal())
        falling = self._least**2 / (4 * rising)
        relative.flat[:: p + 1] = rising + falling
        return relative, rising - falling

    def at_singularity(self, theta: np.ndarray) -> list[int]:
        pivots = self.factor.start + np.flatnonzero(self._lower[0] == self._lower[1])
        return list(pivots[self._relative(theta)[0].diagonal() < 2 * self._least])

    def is_stale(self, theta: np.ndarray) -> bool:
        return bool(np.abs(theta[self.factor] - self._home).max() > 2)

    def locate(self, theta: np.ndarray) -> tuple[RegressionParameters, PullBack] | None:
        p, shape, base, constant = self.sample.p, self.shape, self.base, self.sample.constant
        mixing, nu_slope = shape.mixing_at(theta)
        if np.abs(theta[self.factor]).max() > 30 or (shape.nu is None and mixing.nu < mixing.LEAST_NU):
            return None
        relative, pivot_slopes = self._relative(theta)
        factor = base @ relative
        if p > 1 and independence(factor) < SINGULAR:
            return None

        lam_chol, unstretched = stretch_length(theta[self._skew], self._lam_limit)
        lam_chol = lam_chol if shape.lam is None else shape.lam
        q = float(lam_chol @ lam_chol)
        norm = math.sqrt(1 + q)
        tau_tilde, tt_slope = stretch(theta[self._tt], MOST_TAU_TILDE) if shape.tau is None else (shape.tau / norm, 0.0)

        mean_coef, widening = (base @ theta[: self.factor.start].reshape(p, -1)).T, Widening.at(q, tau_tilde)
        parameters = with_moments(
            self.sample,
            mean_coef,
            factor,
            lam_chol,
            tau_tilde * norm if shape.tau is None else shape.tau,
            widening,
            theta[self._gamma],
            mixing,
        )

        def pull_back(g: RegressionGradient) -> np.ndarray:
            """The lines above, in reverse: g_x is the derivative in x."""
            d, (shift, extra, shift_slopes, extra_slopes) = factor @ lam_chol, widening
            out = np.empty(g.tau.shape + theta.shape)
            out[..., : self.factor.start] = (g.coef @ base).mT.reshape((*g.tau.shape, -1))
            g_offset, g_along = -(constant @ g.coef), g.sigma_root @ lam_chol  # in shift d, and in extra d
            g_d = shift * g_offset + extra * g_along
            g_relative = base.T @ (g.sigma_root + g_d[..., None] * lam_chol)
            g_relative.reshape(-1, p * p)[:, :: p + 1] *= pivot_slopes
            out[..., self.factor] = g_relative[..., self._lower[0], self._lower[1]]
            if g.gamma is not None:
                out[..., self._gamma] = g.gamma
            if shape.nu is None and g.nu is not None:
                out[..., -1] = g.nu * nu_slope
            if shape.lam is not None and shape.tau is not None:
                return out

            g_shift, g_extra = g_offset @ d, g_along @ d
            g_q = g_shift * shift_slopes[0] + g_extra * extra_slopes[0]
            g_tt = g_shift * shift_slopes[1] + g_extra * extra_slopes[1]
            if shape.tau is None:  # tau = tt sqrt(1 + q)
                out[..., self._tt] = (g_tt + g.tau * norm) * tt_slope
                g_q = g_q + g.tau * (tau_tilde / (2 * norm))
            else:  # tt = tau / sqrt(1 + q)
                g_q = g_q - g_tt * (tau_tilde / (2 * (1 + q)))
            if shape.lam is None:
                g_lam_chol = g.lam_chol + g_d @ factor + extra * (d @ g.sigma_root) + g_q[..., None] * (2 * lam_chol)
                out[..., self._skew] = unstretched(g_lam_chol)
            return out

        return parameters, pull_back

    def _of_factor(self, factor: np.ndarray) -> np.ndarray:
        relative = self._inverse @ factor
        pivots = relative.diagonal()
        relative.flat[:: len(factor) + 1] = np.log((pivots + np.sqrt(np.maximum(pivots**2 - self._least**2, 0.0))) / 2)
        return np.asarray(relative[self._lower])

    def theta_of(self, parameters: RegressionParameters) -> np.ndarray:
        mean_coef, factor, lam_chol = centred_moments(self.sample, parameters)
        parts = [(self._inverse @ mean_coef.T).ravel(), self._of_factor(factor)]
        if self.shape.lam is None:
            parts.append(unstretch_length(lam_chol, self._lam_limit))
        if self.shape.tau is None:
            parts.append([unstretch(parameters.tau_tilde, MOST_TAU_TILDE)])
        return np.concatenate([*parts, parameters.gamma, [parameters.mixing.coordinate] * (self.shape.nu is None)])


def centred_moments(sample: Sample, parameters: RegressionParameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients of the mean, the covariance's Cholesky factor, and the slant in that factor's axes."""
    mean, factor, lam_chol = mean_and_factor(parameters.sigma_root, parameters.lam_chol, parameters.tau)
    return parameters.coef + sample.constant[:, None] * mean, factor, lam_chol


def with_moments(
    sample: Sample,
    mean_coef: np.ndarray,
    factor: np.ndarray,
    lam_chol: np.ndarray,
    tau: float,
    widening: Widening,
    gamma: np.ndarray,
    mixing: ScaleVariable,
) -> RegressionParameters:
    """The inverse of `centred_moments`."""
    d = factor @ lam_chol
    return RegressionParameters(
        mean_coef - sample.constant[:, None] * (widening.shift * d),
        factor + (widening.extra * d)[:, None] * lam_chol,
        lam_chol,
        tau,
        gamma,
        mixing,
    )
