"""The algebra of one ESN: ``sigma_root @ z`` given ``V = tau + lam_chol @ z + e > 0``, for standard normal z and e.

With ``q = lam_chol @ lam_chol`` and ``tau_tilde = tau / sqrt(1 + q)``, the selection variable
``T = (V - tau) / sqrt(1 + q)`` is standard normal above ``-tau_tilde``. The ESN is ``Delta T`` plus normal noise of
covariance ``Gamma = Sigma - Delta Delta'``, where ``Delta = sigma_root @ lam_chol / sqrt(1 + q)``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from ..gaussian.density import half_line_moments, inverse_mills
from ..runtime.arrays import Array
from .roots import polar_rotation


def univariate_moments(lam: Array, tau: Array) -> tuple[Array, Array]:
    """The means and standard deviations of univariate ESN distributions with mu = 0 and Sigma = 1."""
    norm = np.hypot(1.0, lam)
    delta = lam / norm
    _, excess, variance = half_line_moments(0.0, 0.0, tau / norm)  # the moments of T + tau_tilde
    return delta * (excess - tau / norm), np.sqrt(norm**-2 + delta**2 * variance)


def selection_cumulants(tau_tilde: float) -> tuple[float, float, float]:
    """The mean, variance and third cumulant of T. The slopes of the first two are ``variance - 1`` and the third."""
    if tau_tilde == 0:
        excess, variance = math.sqrt(2 / math.pi), 1 - 2 / math.pi
    else:
        _, excess, variance = half_line_moments(0.0, 0.0, tau_tilde)[:, 0].tolist()  # the moments of T + tau_tilde
    mean = inverse_mills(tau_tilde)
    return mean, variance, mean * (excess**2 - variance)


def triangular_form(sigma_root: Array, lam_chol: Array) -> tuple[Array, Array]:
    """`sigma_root` and `lam_chol` after the rotation of z that makes the former a Cholesky factor, by QR."""
    p = len(lam_chol)
    if p == 1 and sigma_root[0, 0] > 0:
        return sigma_root, lam_chol
    r = dgeqrf(np.concatenate([sigma_root, lam_chol[None]]).T)[0]  # R, with Householder vectors below its diagonal
    for i in range(1, p):
        r[i, :i] = 0.0
    both = np.ascontiguousarray(r.T * np.copysign(1.0, r.diagonal()))
    return both[:p], both[p]


def mean_and_factor(sigma_root: Array, lam_chol: Array, tau: float) -> tuple[Array, Array, Array]:
    """The mean, the Cholesky factor of the covariance, and `lam_chol` in that factor's axes."""
    q = float(lam_chol @ lam_chol)
    mean, variance, _ = selection_cumulants(tau / math.sqrt(1 + q))
    delta = sigma_root @ lam_chol / math.sqrt(1 + q)
    # (sigma_root - shrink Delta lam_chol') is a square root of the covariance, Sigma - (1 - Var T) Delta Delta'.
    shrink = (1 - variance) / (math.sqrt(1 + q) + math.sqrt(1 + variance * q))
    return mean * delta, *triangular_form(sigma_root - (shrink * delta)[:, None] * lam_chol, lam_chol)


class Widening(NamedTuple):
    """The way back from an ESN's covariance to its mean and Sigma, which inverts `mean_and_factor`.

    With `factor` the covariance's Cholesky factor and ``d = factor @ lam_chol``, the mean is ``shift * d`` and
    `sigma_root` is ``factor + extra outer(d, lam_chol)``.
    """

    shift: float
    extra: float
    shift_slopes: tuple[float, float]  # the derivatives in q and in tau_tilde
    extra_slopes: tuple[float, float]

    @classmethod
    def at(cls, q: float, tau_tilde: float) -> "Widening":
        """The coefficients at ``q = lam_chol @ lam_chol`` and this `tau_tilde`."""
        mean, variance, third = selection_cumulants(tau_tilde)
        spread = 1 + variance * q  # Var(lam_chol @ z), over q / (1 + q)
        wider = math.sqrt(1 + q) / math.sqrt(spread)  # sqrt(Sigma / covariance), along the skew
        extra = (1 - variance) / (spread * (wider + 1))  # (wider - 1) / q
        shift = mean / math.sqrt(spread)
        share = wider / (2 * (wider + 1))  # d log(wider + 1) / d log(1 + q), and minus that in log(spread)
        shift_by_spread, extra_by_spread = -shift / (2 * spread), extra * (share - 1) / spread
        extra_by_variance = extra_by_spread * q - 1 / (spread * (wider + 1))  # x_by_y is dx / dy
        shift_slopes = shift_by_spread * variance, shift_by_spread * q * third + (variance - 1) / math.sqrt(spread)
        extra_slopes = extra_by_spread * variance - extra * share / (1 + q), extra_by_variance * third
        return cls(shift, extra, shift_slopes, extra_slopes)


def lam_of(sigma_root: Array, lam_chol: Array) -> Array:
    """The user's `lam`, which is `lam_chol` in the axes of the symmetric square root of Sigma."""
    return polar_rotation(sigma_root) @ lam_chol if len(lam_chol) > 1 else lam_chol * np.sign(sigma_root[0])


def lam_chol_of(sigma_root: Array, lam: Array) -> Array:
    """The user's `lam`, rotated from the axes of the symmetric square root of Sigma into those of `sigma_root`."""
    return lam @ polar_rotation(sigma_root)
