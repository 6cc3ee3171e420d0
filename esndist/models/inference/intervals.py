"""Confidence limits for parameters whose range is bounded: a mixed model's variances and correlations.

Each function takes an estimate, its standard error, and the critical values ``z`` of a Wald interval, lower first.
Each interval holds the values within the parameter's range that a test does not reject. So it starts at the edge of
the range exactly where the data are compatible with that edge.
"""

import math

import numpy as np
from scipy.special import chdtri, ndtr

from ...runtime.jit import Array


def variance_limits(estimate: float, se: float, z: Array, n_units: float, n_fitted: float) -> Array:
    """Confidence limits of a variance from `n_units` independent groups or rows, to which `n_fitted` means are fitted.

    In a balanced normal design, the estimate plus the noise in one unit is a mean square, ``total``, and
    ``n_units * total / E[total]`` is chi-square on ``n_units - n_fitted`` degrees of freedom. Any other design is
    matched to such a one through the standard error, ``se = total * sqrt(2 / n_units)`` (Satterthwaite 1946).
    """
    if not se > 0:
        return np.full(2, math.nan)
    df = max(n_units, 2 * (estimate / se) ** 2)  # the noise cannot be negative
    total = se * math.sqrt(df / 2)
    noise = total - estimate
    return np.maximum(df * total / chdtri(df - n_fitted, ndtr(z)) - noise, 0.0)


def correlation_limits(estimate: float, se: float, z: Array) -> Array:
    """Confidence limits of a correlation r, symmetric in Fisher's ``atanh(r)``, whose error is ``se / (1 - r^2)``."""
    return np.asarray(np.tanh(math.atanh(estimate) + z * se / (1 - estimate**2)))


def phi_limits(estimate: float, se: float, z: Array, gap: float) -> Array:
    """Confidence limits of phi, the errors' correlation at lag 1, from ``r = phi^gap`` at a typical `gap` of time."""
    if not se > 0:
        return np.full(2, math.nan)
    correlation = estimate**gap  # unlike phi, it does not depend on the unit of time
    limits = correlation_limits(correlation, gap * correlation * (se / estimate), z)  # dr = gap r dphi / phi
    return np.asarray(np.maximum(limits, 0.0) ** (1 / gap))
