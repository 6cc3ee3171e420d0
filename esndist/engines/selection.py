"""The algebra of one ESN law, ``root @ z`` given ``V = tau + lam_chol @ z + e > 0``, for standard normal z and e.

With ``q = lam_chol @ lam_chol`` and ``tau_tilde = tau / sqrt(1 + q)``, the selection variable ``T = (V - tau) / sqrt(1 + q)`` is
standard normal above ``-tau_tilde``. The law is ``Delta T`` plus normal noise, with ``Delta = root @ lam_chol / sqrt(1 + q)``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from ..gaussian.density import half_line_moments, inverse_mills
from ..runtime.jit import Array
from .roots import polar_rotation


def selection_moments(tau: Array) -> tuple[Array, Array, Array]:
    """For V ~ N(tau, 1): log P(V > 0), and the mean and variance of V given V > 0."""
    log_probability, mean, variance = half_line_moments(0.0, 0.0, tau)
    return log_probability, mean, variance


def univariate_moments(lam: Array, tau: Array) -> tuple[Array, Array]:
    """The means and standard deviations of standard univariate laws, ``Delta T`` plus noise."""
    norm = np.hypot(1.0, lam)
    delta, (_, excess, variance) = lam / norm, selection_moments(tau / norm)
    return delta * (excess - tau / norm), np.sqrt(norm**-2 + delta**2 * variance)


def selection_cumulants(tau_tilde: float) -> tuple[float, float, float]:
    """Mean, variance and third cumulant of T. In ``tau_tilde``, their slopes are ``variance - 1`` and the third cumulant."""
    if tau_tilde == 0:
        excess, variance = math.sqrt(2 / math.pi), 1 - 2 / math.pi
    else:
        excess, variance = (float(moment[0]) for moment in selection_moments(np.array([tau_tilde]))[1:])  # of T + tt
    mean = inverse_mills(tau_tilde)
    return mean, variance, mean * (excess**2 - variance)


def triangular_form(root: Array, lam_chol: Array) -> tuple[Array, Array]:
    """The same model with `z` rotated so that `root` is a Cholesky factor. Sigma is never formed."""
    p = len(lam_chol)
    if p == 1 and root[0, 0] > 0:
        return root, lam_chol
    r = dgeqrf(np.concatenate([root, lam_chol[None]]).T)[0]
    for i in range(1, p):
        r[i, :i] = 0.0
    both = np.ascontiguousarray(r.T * np.copysign(1.0, r.diagonal()))
    return both[:p], both[p]


def mean_and_factor(root: Array, lam_chol: Array, tau: float) -> tuple[Array, Array, Array]:
    """The mean, the covariance's Cholesky factor, and the slant in that factor's axes."""
    q = float(lam_chol @ lam_chol)
    mean, variance, _ = selection_cumulants(tau / math.sqrt(1 + q))
    delta = root @ lam_chol / math.sqrt(1 + q)
    # (root - shrink Delta slant') is a root of the covariance, Sigma - (1 - Var T) Delta Delta'.
    shrink = (1 - variance) / (math.sqrt(1 + q) + math.sqrt(1 + variance * q))
    return mean * delta, *triangular_form(root - (shrink * delta)[:, None] * lam_chol, lam_chol)


class Widening(NamedTuple):
    """The inverse of `mean_and_factor`, at a slant of squared length `q`.

    With ``d = factor @ lam_chol``, the mean is ``shift * d`` and the root is ``factor + extra * outer(d, lam_chol)``.
    """

    shift: float
    extra: float
    shift_slopes: tuple[float, float]  # in q and in tt
    extra_slopes: tuple[float, float]

    @classmethod
    def at(cls, q: float, tau_tilde: float) -> "Widening":
        mean, variance, third = selection_cumulants(tau_tilde)
        spread = 1 + variance * q  # Var(slant @ z), over q / (1 + q)
        wider = math.sqrt(1 + q) / math.sqrt(spread)  # Sigma's root over the covariance's, along the skew
        extra = (1 - variance) / (spread * (wider + 1))  # (wider - 1) / q
        shift = mean / math.sqrt(spread)
        share = wider / (2 * (wider + 1))  # d log(wider + 1) / d log(1 + q), and minus that in log(spread)
        shift_by_spread, extra_by_spread = -shift / (2 * spread), extra * (share - 1) / spread
        extra_by_variance = extra_by_spread * q - 1 / (spread * (wider + 1))
        return cls(
            shift,
            extra,
            (shift_by_spread * variance, shift_by_spread * q * third + (variance - 1) / math.sqrt(spread)),
            (extra_by_spread * variance - extra * share / (1 + q), extra_by_variance * third),
        )


def lam_of(root: Array, lam_chol: Array) -> Array:
    """The paper's `lam`, which is the slant in the axes of the symmetric root of Sigma."""
    return polar_rotation(root) @ lam_chol if len(lam_chol) > 1 else lam_chol * np.sign(root[0])


def lam_chol_of(root: Array, lam: Array) -> Array:
    """The inverse of `lam_of`."""
    return lam @ polar_rotation(root)
