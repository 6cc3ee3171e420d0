"""How much does the treatment of non-detects matter? Three estimators, by simulation.

    python examples/simulation_study.py [--nrep N] [--n-jobs N] [--scheduler ADDRESS]

Log concentrations follow a skew-normal regression, and are censored at one of three detection limits. The table is
the same on one core, on many, and on the Dask cluster whose scheduler is given.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed, parallel_config
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

from esndist import ESN, CensoredESN

ROWS, SLOPE, LIMITS = 200, 0.5, (0.6, 1.5, 2.2)
ERRORS = ESN(0.0, 1.5**2, lam=4.0)


def half_the_limit(y, exog, limit):
    return sm.OLS(np.where(y <= limit, limit - np.log(2), y), exog).fit()


def tobit(y, exog, limit):
    return CensoredESN(y, exog, left=limit, lam=0).fit()


def skew_normal(y, exog, limit):
    return CensoredESN(y, exog, left=limit).fit(penalty="azzalini")


def replicate(rng):
    """A record for each detection limit and estimator. A fit that fails gives NaN, so that it is counted."""
    exog = sm.add_constant(rng.standard_normal(ROWS))
    y, records = SLOPE * exog[:, 1] + ERRORS.rvs(ROWS, random_state=rng), []
    for limit, estimator in product(LIMITS, (half_the_limit, tobit, skew_normal)):
        try:
            results = estimator(y, exog, limit)
            slope, (low, high) = results.params[1], results.conf_int()[1]
        except ValueError:
            slope = low = high = np.nan
        records.append(
            {
                "limit": limit,
                "estimator": estimator.__name__,
                "censored": np.mean(y <= limit),
                "depth": np.mean(limit - y[y <= limit]),
                "error": slope - SLOPE if np.isfinite(low) else np.nan,
                "covers": low <= SLOPE <= high,
            }
        )
    return records


def study(nrep, n_jobs=None, seed=0):
    """The slope's bias, its root mean square error, and how often its 95% interval covers it.

    `depth` is how far the censored logs lie below the limit, on average. Half the limit puts them at log(2) = 0.69.
    """
    streams = np.random.default_rng(seed).spawn(nrep)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a fit with no interval is counted below
        replicates = Parallel(n_jobs, return_as="generator")(delayed(replicate)(rng) for rng in streams)
        records = [record for some in tqdm(replicates, total=nrep, delay=2, leave=False) for record in some]
    return (
        pd.DataFrame(records)
        .groupby(["limit", "estimator"], sort=False, as_index=False)
        .agg(
            censored=("censored", "mean"),
            depth=("depth", "mean"),
            bias=("error", "mean"),
            rmse=("error", lambda error: np.sqrt((error**2).mean())),
            coverage=("covers", "mean"),
            failed=("error", lambda error: int(error.isna().sum())),
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nrep", type=int, default=500, help="data sets; default 500")
    parser.add_argument("--n-jobs", type=int, help="processes; -1 for all")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, such as tcp://127.0.0.1:8786")
    arguments = parser.parse_args()
    if arguments.nrep < 1:
        parser.error("--nrep must be at least 1")
    if arguments.scheduler:
        from dask.distributed import Client

        with Client(arguments.scheduler), parallel_config(backend="dask"):
            table = study(arguments.nrep, arguments.n_jobs)
    else:
        table = study(arguments.nrep, arguments.n_jobs)
    print(table.round(4).to_string(index=False))


if __name__ == "__main__":
    main()
