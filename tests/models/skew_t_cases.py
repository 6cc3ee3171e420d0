"""Data with heavy tails, and the skew-t's density in closed form."""

from itertools import pairwise

import numpy as np
from scipy import integrate, linalg, stats

from esndist import EST, TEST


def log_density(y, mu, Sigma, lam, tau, nu):
    """The extended skew-t log density (Arellano-Valle and Genton 2010), by scipy. `y` has a row for each point."""
    Sigma, lam = np.atleast_2d(Sigma), np.atleast_1d(lam)
    z, p = (y - mu) @ np.linalg.inv(linalg.sqrtm(Sigma).real), len(Sigma)
    skew = stats.t.logcdf((tau + z @ lam) * np.sqrt((nu + p) / (nu + (z**2).sum(axis=-1))), nu + p)
    own = stats.multivariate_t(np.zeros(p), Sigma, nu).logpdf(y - mu)
    return own + skew - stats.t.logcdf(tau / np.sqrt(1 + lam @ lam), nu)


def integral(lower, upper, mu, sigma, lam, tau, nu, weight=lambda y: 1.0):
    """The integral from `lower` to `upper` of `weight` times a univariate extended skew-t density."""

    def integrand(y):
        return np.exp(log_density(y, mu, sigma**2, lam, tau, nu)) * weight(y[:, 0])

    cuts = np.unique(np.clip([lower, mu - 3 * sigma, mu, mu + 3 * sigma, upper], lower, upper))
    # An open end is mapped to an interval by hand, so that a power tail is smooth.
    total = 0.0
    for a, b in pairwise(cuts):
        if np.isfinite(a - b):
            total += integrate.cubature(integrand, [a], [b], rtol=1e-11).estimate
        else:
            start, sign = (a, 1) if np.isfinite(a) else (b, -1)
            far = lambda v, start=start, sign=sign: integrand(start + sign * np.sinh(v)) * np.cosh(v[:, 0])  # noqa: E731
            total += integrate.cubature(far, [0.0], [80.0], rtol=1e-11).estimate
    return float(total)


def given_exact(distribution, lower, upper, tol=None):
    """By the frozen classes: the log density of a row's exact values, and the truncated distribution of the rest."""
    exact, log_pdf = np.flatnonzero(lower == upper), 0.0
    if len(exact):
        log_pdf = float(distribution.marginal(exact).logpdf(lower[exact]))
        if len(exact) == len(lower):
            return log_pdf, None
        distribution = distribution.conditional(exact, lower[exact])
    a, b = np.delete(lower, exact), np.delete(upper, exact)
    return log_pdf, TEST(
        distribution.mu, distribution.Sigma, distribution.lam, distribution.tau, a, b, nu=distribution.nu, tol=tol
    )


def row_loglike(distribution, lower, upper, tol=None):
    log_pdf, rest = given_exact(distribution, lower, upper, tol)
    return log_pdf + (0.0 if rest is None else float(rest.log_mass()))


def simulated(seed=0, n=200, lam=(3.0,), nu=4.0):
    """Responses (n, p) with skew-t errors, and their covariates."""
    rng, p = np.random.default_rng(seed), len(lam)
    exog = np.column_stack([np.ones(n), rng.standard_normal(n)])
    errors = EST(0.0, 0.6 * np.eye(p) + 0.4, lam, nu=nu).rvs(n, random_state=rng)
    return exog @ np.array([np.arange(1.0, p + 1), np.linspace(1, -0.5, p)]) + errors, exog


def slopes(function, x, step=1e-5):
    return np.array([function(x + move) - function(x - move) for move in step * np.eye(len(x))]).T / (2 * step)
