"""Grouped data for the tests of the mixed model, and its likelihood by routes that do not use its E-step."""

import warnings

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from esndist import CensoredMixedESN

COV = np.array([[1.0, 0.3, 0.1], [0.3, 0.5, 0.0], [0.1, 0.0, 0.3]])


def effects(rng, n, Sigma, lam):
    """Skew-normal draws with mean zero."""
    lam, root = np.broadcast_to(lam, len(Sigma)).astype(float), linalg.sqrtm(Sigma).real
    z = rng.standard_normal((n, len(lam)))
    z[z @ lam + rng.standard_normal(n) < 0] *= -1
    return (z - np.sqrt(2 / np.pi) * lam / np.sqrt(1 + lam @ lam)) @ root


def visits(seed=0, n=40, sizes=(1, 7), q=1, lam=0.0, phi=0.0, spread=1.0, sigma=0.6):
    """A shuffled table with text labels and uneven times. The fixed effects of 1, t and x are 1, 0.5 and -0.4."""
    rng, parts = np.random.default_rng(seed), []
    for i, b in enumerate(spread * effects(rng, n, COV[:q, :q], lam)):
        size = sizes[1] if i == 0 else rng.integers(sizes[0], sizes[1] + 1)
        t, x = np.cumsum(rng.choice([1, 2, 3], size)) / sizes[1] - 1, rng.standard_normal(size)
        e = np.linalg.cholesky(phi ** np.abs(t[:, None] - t)) @ rng.standard_normal(size)
        y = 1 + 0.5 * t - 0.4 * x + np.c_[np.ones(size), t, x][:, :q] @ b + sigma * e
        parts.append(pd.DataFrame({"id": f"p{i}", "t": t, "x": x, "y": y}))
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)


def bounds(y, share=0.3):
    """Bounds that make some values left-, right- or interval-censored, and one missing."""
    y, (left, right) = np.asarray(y), np.quantile(y, [0.6 * share, 1 - 0.2 * share])
    coarse = np.arange(len(y)) % 12 == 5
    lower, upper = np.where(coarse, np.floor(y), y), np.where(coarse, np.floor(y) + 1, y)
    lower = np.where(y < left, -np.inf, np.where(y > right, right, lower))
    upper = np.where(y < left, left, np.where(y > right, np.inf, upper))
    lower[2], upper[2] = -np.inf, np.inf
    return lower, upper


def design(table):
    return np.c_[np.ones(len(table)), table["t"], table["x"]]


def model_of(table, q=1, car1=False, share=0.3, **options):
    options |= {"correlation": "car1", "time": table["t"].to_numpy()} if car1 else {}
    lower, upper = bounds(table["y"], share) if share else (table["y"].to_numpy(),) * 2
    if options.get("log"):
        lower, upper = np.exp(lower), np.exp(upper)
    X = design(table)
    return CensoredMixedESN.from_intervals(lower, upper, X, table["id"].to_numpy(), X[:, :q], **options)


def params_of(q, lam=None, phi=None, spread=1.0):
    """A valid `params` that is not a maximum."""
    rest = ([] if phi is None else [phi]) + ([] if lam is None else list(np.broadcast_to(lam, q)))
    return np.array([0.9, 0.4, -0.3, *(spread**2 * COV[np.tril_indices(q)]), 0.4, *rest])


def quietly(model, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return model.fit(*args, **options)


def selection_form(cov, lam):
    """`Sigma` and `Delta` of the skew-normal of this covariance, from ``Sigma = cov + 2 Delta Delta' / pi``."""
    Sigma, lam = cov, np.broadcast_to(lam, len(cov))
    for _ in range(90):
        Delta = linalg.sqrtm(Sigma).real @ lam / np.sqrt(1 + lam @ lam)
        Sigma = cov + 2 / np.pi * np.outer(Delta, Delta)
    return Sigma, Delta


def on_a_line(lower, upper, mean, variance, scale, lam, count=200_001):
    """One group with a random intercept: a fine grid of b, and the joint density of b and the data on it."""
    omega = np.sqrt(selection_form(np.array([[variance]]), lam)[0].item())
    distribution, sigma = stats.skewnorm(lam, -omega * stats.skewnorm.mean(lam), omega), np.sqrt(scale)
    b, step = np.linspace(-10 * omega, 10 * omega, count, retstep=True)
    logs = distribution.logpdf(b) + np.log(step)
    for (low, high), times in zip(
        *np.unique(np.c_[lower - mean, upper - mean], axis=0, return_counts=True), strict=True
    ):
        with np.errstate(divide="ignore"):
            side = np.where(low + high > 2 * b, -1, 1) if np.isfinite([low, high]).any() else 1
            inside = np.log(abs(special.ndtr(side * (high - b) / sigma) - special.ndtr(side * (low - b) / sigma)))
        logs += times * (stats.norm.logpdf(low, b, sigma) if low == high else inside)
    return b, logs
