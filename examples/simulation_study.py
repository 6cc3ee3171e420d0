"""How much does the treatment of non-detects matter? Three estimators, by simulation.

    python examples/simulation_study.py [--nrep N] [--n-jobs N] [--scheduler ADDRESS]

Log concentrations follow a skew-normal regression, and about a third fall below the detection limit. The
table is the same on one core, on many, and on the Dask cluster whose scheduler is given.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed, parallel_config
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

from esndist import ESN, CensoredESN

ROWS, SLOPE, LIMIT = 200, 0.5, 0.6
ERRORS = ESN(0.0, 1.5**2, lam=4.0)


def half_the_limit(y, exog):
    return sm.OLS(np.where(y <= LIMIT, LIMIT - np.log(2), y), exog).fit()


def tobit(y, exog):
    return CensoredESN(y, exog, left=LIMIT, lam=0).fit()


def skew_normal(y, exog):
    return CensoredESN(y, exog, left=LIMIT).fit(penalty="azzalini")


def replicate(rng):
    """A record for each estimator. One that fails gives NaN, so that it is counted."""
    exog = sm.add_constant(rng.standard_normal(ROWS))
    y, records = SLOPE * exog[:, 1] + ERRORS.rvs(ROWS, random_state=rng), []
    for estimator in half_the_limit, tobit, skew_normal:
        try:
            results = estimator(y, exog)
            slope, (low, high) = results.params[1], results.conf_int()[1]
        except ValueError:
            slope = low = high = np.nan
        error = slope - SLOPE if np.isfinite(low) else np.nan
        records.append({"estimator": estimator.__name__, "error": error, "covers": low <= SLOPE <= high})
    return records


def study(nrep, n_jobs=None, seed=0):
    """The slope's bias, its root mean square error, and how often its 95% interval covers it."""
    streams = np.random.default_rng(seed).spawn(nrep)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a fit with no interval is counted below
        replicates = Parallel(n_jobs, return_as="generator")(delayed(replicate)(rng) for rng in streams)
        records = [record for some in tqdm(replicates, total=nrep, delay=2, leave=False) for record in some]
    return (
        pd.DataFrame(records)
        .groupby("estimator", sort=False)
        .agg(
            bias=("error", "mean"),
            rmse=("error", lambda error: np.sqrt((error**2).mean())),
            coverage=("covers", "mean"),
            failed=("error", lambda error: int(error.isna().sum())),
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nrep", type=int, default=1000, help="data sets; default 1000")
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
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
