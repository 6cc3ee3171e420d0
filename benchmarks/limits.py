"""How often upper confidence limits and pooled imputations cover, by simulation.

    python benchmarks/limits.py [--nrep N] [study ...]

Each study draws concentrations from a known distribution, censors the lowest at one detection limit, fits them with
``log=True``, and prints a Markdown table of percentages. A confidence limit that is NaN, or a sample that cannot be
fitted, counts as a miss.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from tqdm import tqdm

from esndist import CensoredESN

SETTINGS = [(30, 0.2), (30, 0.5), (100, 0.2), (100, 0.5)]  # rows, and the share censored
METHODS = ("profile", "delta")


def covers(rng, n, censored, skew=0.0, lam=0, k=1):
    """Whether each method's upper confidence limit covers the mean, and the 95th percentile. The logs have SD 1."""
    distribution = stats.skewnorm(skew, scale=1 / stats.skewnorm(skew).std())
    scale = distribution.kwds["scale"]
    mean = 2 * np.exp(scale**2 / 2) * stats.norm.cdf(scale * skew / np.hypot(1, skew))
    exog = np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))])  # the covariates have no effect
    y, found = np.exp(distribution.rvs(n, random_state=rng)), []
    try:
        results = CensoredESN(y, exog, left=np.exp(distribution.ppf(censored)), lam=lam, log=True).fit()
    except ValueError:
        return [False] * 4
    for truth, question in (mean, {}), (np.exp(distribution.ppf(0.95)), {"which": "quantile", "q": 0.95}):
        prediction = results.get_prediction(np.eye(k)[:1], **question)
        found += [prediction.conf_int(side="upper", method=method)[0, 1] >= truth for method in METHODS]
    return found


def upper_limits(nrep, settings=SETTINGS, first_seed=0, **options):
    rows = []
    for seed, (n, censored) in enumerate(settings, first_seed):
        streams = tqdm(np.random.default_rng(seed).spawn(nrep), delay=2, leave=False, disable=None)
        rows.append([n, 100 * censored, *100 * np.mean([covers(rng, n, censored, **options) for rng in streams], 0)])
    names = [f"{quantity}, {method}" for quantity in ("Mean", "95th percentile") for method in METHODS]
    return pd.DataFrame(rows, columns=["Rows", "Censored, %", *names])


def pooled(fits):
    """Rubin's rules: the estimates and the half-widths of their 95% intervals, on Barnard and Rubin's (1999) df."""
    m, estimates = len(fits), np.array([fit.params for fit in fits])
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean([fit.bse**2 for fit in fits], axis=0) + between
    lost, df = between / total, fits[0].df_resid
    df = 1 / (lost**2 / (m - 1) + (df + 3) / ((df + 1) * df * (1 - lost)))
    return estimates.mean(axis=0), stats.t.ppf(0.975, df) * np.sqrt(total)


def imputation(nrep, settings=SETTINGS, m=10):
    """Least squares of the log on a covariate: from m draws, and from the conditional means as if they were data."""
    rows, truth = [], np.array([0.0, 0.5])
    for seed, (n, censored) in enumerate(settings):
        found = []
        for rng in np.random.default_rng(seed).spawn(nrep):
            exog = sm.add_constant(rng.standard_normal(n))
            y, limit = np.exp(exog @ truth + rng.standard_normal(n)), np.exp(stats.norm.ppf(censored, 0, 1.25**0.5))
            results = CensoredESN(y, exog, left=limit, lam=0, log=True).fit()
            draws = results.impute_draws(m, random_state=rng)
            estimate, half = pooled([sm.OLS(np.log(draw), exog).fit() for draw in draws])
            low, high = sm.OLS(np.log(results.impute()), exog).fit().conf_int().T
            found.append([*(np.abs(estimate - truth) <= half), *((low <= truth) & (truth <= high))])
        rows.append([n, 100 * censored, *100 * np.mean(found, axis=0)])
    names = [f"{name}, {how}" for how in ("draws", "means") for name in ("Intercept", "Slope")]
    return pd.DataFrame(rows, columns=["Rows", "Censored, %", *names])


# Each study, and the number of data sets for each line of its table.
STUDIES = {
    "lognormal": (upper_limits, 1000),
    "covariates": (partial(upper_limits, settings=SETTINGS[1:2], k=4), 500),
    "sparse": (partial(upper_limits, settings=[(15, 0.5), (30, 0.8)]), 400),
    "skew": (partial(upper_limits, first_seed=10, skew=3.0, lam="free"), 150),
    "free": (partial(upper_limits, settings=SETTINGS[1::2], first_seed=20, lam="free"), 100),
    "misfit": (partial(upper_limits, settings=SETTINGS[::2], skew=3.0), 300),
    "imputation": (partial(imputation, settings=SETTINGS[1::2]), 300),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="study", help=f"of {', '.join(STUDIES)}; default all")
    parser.add_argument("--nrep", type=int, help="data sets a line, in the place of each study's own number")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study is named {unknown.pop()}")
    warnings.simplefilter("ignore")  # every data set counts, whatever its fit says
    for name in arguments.studies or STUDIES:
        study, nrep = STUDIES[name]
        table = study(nrep := arguments.nrep or nrep)
        lines = [table.columns, ["---"] * table.shape[1], *([f"{v:.3g}" for v in row] for row in table.to_numpy())]
        print(
            f"\n{name}: {nrep} data sets a line\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True
        )


if __name__ == "__main__":
    main()
