"""Data for the regression tests, and a likelihood by quadrature that uses nothing from the package.

A cell is one response in one row.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats
from scipy.special import log_ndtr

from esndist import CensoredESN

FIXTURES = Path(__file__).parent / "fixtures"
PUBLIC = Path(__file__).resolve().parents[3] / "shared" / "data"


def public(name):
    if not PUBLIC.is_dir():
        pytest.skip(f"the public data sets are not in {PUBLIC}")
    return pd.read_csv(PUBLIC / f"{name}.csv")


def simulated(seed=0, n=200, lam=(3.0,), tau=0.0):
    """Responses (n, p) and covariates, drawn by selection from normal vectors."""
    rng, lam = np.random.default_rng(seed), np.array(lam, dtype=float)
    p = len(lam)
    z = rng.standard_normal((30 * n, p))
    z = z[tau + z @ lam + rng.standard_normal(30 * n) > 0][:n]
    exog = np.column_stack([np.ones(n), rng.standard_normal(n)])
    beta = np.array([np.arange(1.0, p + 1), np.linspace(1, -0.5, p)])
    return exog @ beta + z @ linalg.sqrtm(0.6 * np.eye(p) + 0.4).real, exog


def mixed(seed=0, n=120, lam=(3.0,)):
    """Bounds and covariates with exact, left, right and interval cells, and missing ones if p > 1."""
    y, exog = simulated(seed, n, lam)
    rng = np.random.default_rng(seed + 1)
    left, right = np.quantile(y, [0.12, 0.9], axis=0)
    coarse = rng.random(y.shape) < 0.1
    lower, upper = np.where(coarse, np.floor(y), y), np.where(coarse, np.floor(y) + 1, y)
    lower = np.where(y < left, -np.inf, np.where(y > right, right, lower))
    upper = np.where(y < left, left, np.where(y > right, np.inf, upper))
    if y.shape[1] > 1:
        lower[::15, 0], upper[::15, 0] = -np.inf, np.inf
    return lower, upper, exog


def density(mu, Sigma, lam, tau):
    """The ESN density as the paper defines it."""
    Sigma, lam = np.atleast_2d(Sigma), np.atleast_1d(lam)
    slope, normal = np.linalg.solve(linalg.sqrtm(Sigma).real, lam), stats.multivariate_normal(mu, Sigma)
    constant = log_ndtr(tau / np.sqrt(1 + lam @ lam))
    return lambda y: np.exp(normal.logpdf(y) + log_ndtr(tau + (y - mu) @ slope) - constant)


def row_integral(lower, upper, mu, Sigma, lam, tau, weight=lambda y: 1.0):
    """The integral of `weight` times the density over a row's cells that are not exact."""
    pdf, free = density(mu, Sigma, lam, tau), lower < upper
    if not free.any():
        return pdf(lower) * weight(lower)
    reach = 10 * np.sqrt(np.diag(np.atleast_2d(Sigma)))

    def integrand(points):
        y = np.tile(lower, (len(points), 1))
        y[:, free] = points
        return pdf(y) * weight(y.T)

    low, high = np.maximum(lower, mu - reach)[free], np.minimum(upper, mu + reach)[free]
    return integrate.cubature(integrand, low, high, rtol=1e-10).estimate


def differences(function, x, step=1e-5):
    """Central differences, along a new last axis."""
    moves = np.diag(np.broadcast_to(step, len(x)))
    return np.stack([(function(x + move) - function(x - move)) / (2 * move.sum()) for move in moves], axis=-1)


def problem(seed, p, free, tau, n=24):
    """A model with every kind of cell, and parameters some way from its fit."""
    rng = np.random.default_rng(seed)
    lam = rng.normal(0, 2, p)
    model = CensoredESN.from_intervals(*mixed(seed, n, np.ones(p)), lam="free" if free else lam, tau=tau)
    parts = [rng.normal(1, 0.5, 2 * p), rng.uniform(0.7, 2, p), rng.uniform(-0.4, 0.6, p * (p - 1) // 2)]
    return model, np.concatenate([*parts, lam[: p * free], rng.normal(0, 2, int(tau == "free"))])


def panel(seed=0, n=80, p=5, share=0.4, skew=2.5):
    """Bounds and covariates of a table in which many rows have several cells below their detection limits."""
    y, exog = simulated(seed, n, np.full(p, skew / np.sqrt(p)))
    limit = np.quantile(y, share, axis=0)
    return np.where(y < limit, -np.inf, y), np.maximum(y, limit), exog


def creek(n=90, seed=0):
    """A monitoring record: two reporting limits, written in place of the values below them, and rounded detects."""
    rng = np.random.default_rng(seed)
    flow, limit = rng.uniform(0, 3, n).round(2), np.where(np.arange(n) < n // 2, 0.6, 0.4)
    zone = np.array(["low", "mid", "high"])[np.arange(n) % 3]
    true = np.exp(-1 + 0.6 * flow + 0.3 * (zone == "high") + 0.7 * rng.standard_normal(n))
    columns = {"conc": np.maximum(true, limit).round(2), "below": true < limit, "limit": limit, "flow": flow}
    return pd.DataFrame(columns | {"zone": zone, "year": 2010 + np.arange(n) // 9}, index=np.arange(n)[::-1] + 100)


def tobit_loglikes(params, y, exog, below, above=False):
    """Each row's log-likelihood under normal errors, by scipy. A censored row holds its censoring limit."""
    params = np.asarray(params)
    distribution = stats.norm(np.asarray(exog, dtype=float) @ params[:-1], params[-1])
    return np.where(below, distribution.logcdf(y), np.where(above, distribution.logsf(y), distribution.logpdf(y)))


def assert_reads(model, y, exog, below, above=False):
    """Assert that the Tobit model has these rows, with this censoring and these covariates."""
    params = np.append(np.linspace(0.2, -0.1, np.shape(exog)[1]), 1.3)
    assert_allclose(model.loglikeobs(params), tobit_loglikes(params, y, exog, below, above), rtol=1e-7, atol=1e-14)


def with_constant(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def said(results):
    return " ".join(results.summary().as_text().split())
