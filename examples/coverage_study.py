"""Bias and coverage of censored skew regression, by simulation.

    python examples/coverage_study.py [--nrep N] [--n-jobs N] [study ...]

Each study draws data sets from a known model, censors the lowest values of each response, fits them, and
prints a Markdown table. The results do not depend on the number of processes.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import ESN, CensoredESN


class Study(NamedTuple):
    nrep: int
    n: int
    censored: float
    beta: np.ndarray  # (k, p), for a constant, a normal covariate and, if k = 3, a binary one
    sigma: list[float]
    rho: float
    lam: list[float]
    tau: float | None = None  # a number is estimated; None is fixed at 0

    @property
    def Sigma(self) -> np.ndarray:
        return np.outer(self.sigma, self.sigma) * (self.rho + (1 - self.rho) * np.eye(len(self.sigma)))

    @property
    def params(self) -> np.ndarray:
        pairs = len(self.sigma) * (len(self.sigma) - 1) // 2
        tau = [] if self.tau is None else [self.tau]
        return np.concatenate([self.beta.T.ravel(), self.sigma, [self.rho] * pairs, self.lam, tau])


ONE = np.array([[1.0], [2.0], [-1.0]])
FOUR = np.array([[1.0, 0.0, -1.0, 2.0], [1.0, -0.5, 0.5, 0.0]])
STUDIES = {
    "coverage": Study(500, 400, 0.3, ONE, [1.5], 0.0, [3.0]),
    "tau": Study(200, 2000, 0.3, ONE, [1.5], 0.0, [3.0], tau=2.0),
    "responses": Study(100, 500, 0.2, FOUR, [1.0, 2.0, 0.5, 1.0], 0.4, [2.0, 1.0, -1.0, 0.0]),
}


def draw(study: Study, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    exog = np.column_stack([np.ones(n), rng.standard_normal(n), rng.integers(2, size=n)])[:, : len(study.beta)]
    return ESN(exog @ study.beta, study.Sigma, study.lam, study.tau or 0.0).rvs(random_state=rng), exog


def replicate(study: Study, left: np.ndarray, rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    model = CensoredESN(*draw(study, study.n, rng), left=left, tau=0.0 if study.tau is None else "free")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # counted by status
        results = model.fit()
    table = pd.DataFrame(results.conf_int(), model.exog_names, ["low", "high"])
    return table.assign(estimate=results.params, se=results.bse), results.mle_retvals["status"]


def run(study: Study, n_jobs: int | None = None, seed: int = 0) -> tuple[pd.DataFrame, dict[str, int]]:
    """A row for each parameter, and how the fits ended. A fit that gives no interval counts as a miss."""
    pilot, *streams = np.random.default_rng(seed).spawn(study.nrep + 1)
    left = np.quantile(draw(study, 200_000, pilot)[0], study.censored, axis=0)
    tables, statuses = zip(*Parallel(n_jobs)(delayed(replicate)(study, left, rng) for rng in streams), strict=True)
    fits = {column: pd.DataFrame([table[column] for table in tables], range(study.nrep)) for column in tables[0]}
    summary = {
        "True": pd.Series(study.params, tables[0].index),
        "Mean": fits["estimate"].mean(),
        "Median": fits["estimate"].median(),
        "SD": fits["estimate"].std(),
        "Median SE": fits["se"].median(),
        "Coverage, %": 100 * ((fits["low"] <= study.params) & (study.params <= fits["high"])).mean(),
    }
    return pd.DataFrame(summary), pd.Series(statuses).value_counts().to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="study", help=f"any of {', '.join(STUDIES)}; default all")
    parser.add_argument("--nrep", type=int, help="data sets, in place of each study's own number")
    parser.add_argument("--n-jobs", type=int, help="processes")
    arguments = parser.parse_args()
    if not set(arguments.studies) <= set(STUDIES):
        parser.error(f"a study must be one of {', '.join(STUDIES)}")
    for name in arguments.studies or STUDIES:
        study = STUDIES[name]._replace(nrep=arguments.nrep or STUDIES[name].nrep)
        table, statuses = run(study, arguments.n_jobs)
        print(f"\n{name}: {study.nrep} data sets of {study.n} rows, {study.censored:.0%} censored; {statuses}\n")
        print("| Parameter | " + " | ".join(table.columns) + " |\n" + "| --- " * (table.shape[1] + 1) + "|")
        for parameter, (*values, coverage) in table.iterrows():
            print(f"| `{parameter}` | " + " | ".join(f"{value:.3f}" for value in values) + f" | {coverage:.1f} |")


if __name__ == "__main__":
    main()
