"""Simulated data for `intervals.py`, with their true values from scipy's distributions.

The mean is ``2 - x + arm / 2``, and half of the rows or groups have ``arm = 1``. The truth is "normal", "skewed"
(skew-normal with ``lam = 3``) or "t" (Student's, on 4 degrees of freedom). In grouped data the skew is that of the
random intercepts, and the t's scale variable divides a group's effects and errors alike.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

LAM, NU, VISITS = 3.0, 4.0, 5
INTERCEPT, SLOPE, ARM = 2.0, -1.0, 0.5
SCALE, SLOPE_VARIANCE, CORRELATION = 0.36, 0.5, 0.3
TIMES = np.linspace(0, 1, VISITS)
NEW, NEW_MEAN = pd.DataFrame({"Intercept": [1.0], "x": [1.0], "arm": [1.0]}), INTERCEPT + SLOPE + ARM


class Sample(NamedTuple):
    table: pd.DataFrame
    error: Any  # the distribution of a value about the population's mean; None if it differs by row
    params: dict[str, float]  # the true values
    new_effect: float = 0.0  # the random effect at `NEW` of a group that is not in the table
    limit: float = -np.inf  # the detection limit


def standardised(truth: str, variance: float = 1.0, noise: float = 0.0) -> Any:
    """The distribution of an effect of mean 0 and this variance, plus normal noise (squared scales, for the t)."""
    if truth != "skewed":
        spread = np.sqrt(variance + noise)
        return stats.norm(0, spread) if truth == "normal" else stats.t(NU, 0, spread)
    omega = np.sqrt(variance) / stats.skewnorm.std(LAM)
    delta = omega * LAM / np.hypot(1, LAM) / np.sqrt(omega**2 + noise)  # the skewed part keeps its size
    return stats.skewnorm(delta / np.sqrt(1 - delta**2), -omega * stats.skewnorm.mean(LAM), np.sqrt(omega**2 + noise))


def _covariates(x: np.ndarray, arm: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"Intercept": 1.0, "x": x, "arm": arm, "population": INTERCEPT + SLOPE * x + ARM * arm})


def rows(rng: np.random.Generator, n: int, truth: str) -> Sample:
    error, table = standardised(truth), _covariates(rng.random(n), np.arange(n) % 2)
    table["y"] = table["population"] + error.rvs(n, random_state=rng)
    lam, location, sigma = error.args if truth == "skewed" else (0.0, 0.0, 1.0)
    params = {"Intercept": INTERCEPT + location, "x": SLOPE, "arm": ARM, "sigma": sigma, "gamma[arm]": 0.0}
    return Sample(table, error, params | {"lam": lam, "tau": 0.0, "nu": NU if truth == "t" else np.inf})


def pairs(rng: np.random.Generator, n: int, truth: str) -> Sample:
    """A second response, z, whose normal errors are correlated with those of y."""
    table, error, params, *_ = rows(rng, n, truth)
    own = np.sqrt(1 - CORRELATION**2) * rng.standard_normal(n)
    table["z"] = table["population"] + CORRELATION * (table["y"] - table["population"]) + own
    return Sample(table, error, params | {"rho[y,z]": CORRELATION})


def groups(
    rng: np.random.Generator, n: int, truth: str, variance: float = 1.0, slope: bool = False, phi: float = 0.0
) -> Sample:
    """Groups of five visits. One more is drawn than the table holds, to be the new group."""
    first = standardised("skewed" if truth == "skewed" else "normal").rvs((n + 1, 1), random_state=rng)
    second = CORRELATION * first + np.sqrt(1 - CORRELATION**2) * rng.standard_normal((n + 1, 1))
    sqrt_w = np.sqrt(rng.chisquare(NU, (n + 1, 1)) / NU) if truth == "t" else np.ones((n + 1, 1))
    effects = (np.sqrt(variance) * first + slope * np.sqrt(SLOPE_VARIANCE) * second * TIMES) / sqrt_w
    lags = np.abs(np.subtract.outer(range(VISITS), range(VISITS)))
    errors = rng.standard_normal((n, VISITS)) @ np.linalg.cholesky(SCALE * phi**lags).T / sqrt_w[:n]

    labels = np.repeat(np.arange(n), VISITS)
    table = _covariates(np.tile(TIMES, n), labels % 2).assign(id=labels, visit=np.tile(np.arange(VISITS), n))
    table["mean"], table["sd"] = table["population"] + effects[:n].ravel(), np.sqrt(SCALE) / sqrt_w[labels, 0]
    table["y"] = table["mean"] + errors.ravel()

    params = {"Intercept": INTERCEPT, "x": SLOPE, "arm": ARM, "id Var": variance, "scale": SCALE, "phi": phi}
    params |= {"nu": NU if truth == "t" else np.inf} | ({"lam": LAM * (truth == "skewed")} if variance else {})
    if not slope:
        return Sample(table, standardised(truth, variance, SCALE), params, effects[n, -1])
    params |= {"x Var": SLOPE_VARIANCE, "id x x Cov": CORRELATION * np.sqrt(variance * SLOPE_VARIANCE)}
    params |= {"id x x Corr": CORRELATION} | ({"lam[id]": 0.0} if truth == "normal" else {})
    return Sample(table, None, params, effects[n, -1])
