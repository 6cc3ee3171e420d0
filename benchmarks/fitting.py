"""Time censored regression: beside statsmodels' Probit, and as the rows grow.

    python benchmarks/fitting.py

Every time is that of a whole call: building the model, fitting it and reading the standard errors.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Probit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import ESN, CensoredESN

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SIZES = ((1, 10_000), (1, 100_000), (1, 1_000_000), (8, 2_000), (8, 20_000))


def _median_times(calls: list[Callable[[], object]], rounds: int) -> np.ndarray:
    """The calls take turns, so that a busy machine slows them alike. Each is timed warm."""
    times = np.empty((rounds, len(calls)))
    for turn, which in np.ndindex(times.shape):
        calls[which]()
        start = time.perf_counter()
        calls[which]()
        times[turn, which] = time.perf_counter() - start
    return np.median(times, axis=0)


def speed(rounds: int = 21) -> None:
    """Print the times of the skew fits to two public data sets, as multiples of one Probit fit."""
    if not DATA.is_dir():
        print(f"Skipped the comparison with Probit: {DATA} is absent.")
        return
    mroz, cuzn = pd.read_csv(DATA / "mroz.csv"), pd.read_csv(DATA / "cuzn.csv")
    exog = mroz[["kidslt6", "kidsge6", "age", "educ", "exp"]].astype(float).assign(const=1.0)
    hours, works = mroz["whrs"], (mroz["whrs"] > 0).astype(float)
    metals, below = np.log(cuzn[["Cu", "Zn"]]), cuzn[["CuCen", "ZnCen"]].eq(True)
    calls = {
        "statsmodels `Probit`, mroz": lambda: Probit(works, exog).fit(disp=0).bse,
        "Tobit, mroz": lambda: CensoredESN(hours, exog, left=0, lam=0).fit().bse,
        "skew, mroz": lambda: CensoredESN(hours, exog, left=0).fit().bse,
        "skew, cuzn": lambda: CensoredESN(metals, left_censored=below).fit().bse,
    }
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # on cuzn, lam = inf is higher
        times = _median_times(list(calls.values()), rounds)
    print("| Fit with standard errors | ms | Times `Probit` |\n| --- | --- | --- |")
    for name, seconds in zip(calls, times, strict=True):
        print(f"| {name} | {1e3 * seconds:.1f} | {seconds / times[0]:.1f} |")


def _simulated(p: int, n: int) -> CensoredESN:
    """Three covariates and a constant, responses that correlate by 0.5, and 30% of the values censored."""
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(n), rng.standard_normal((n, 3))])
    errors = ESN(0.0, (np.eye(p) + 1) / 2, 3 / np.sqrt(p)).rvs(n, random_state=rng)
    endog = exog @ rng.normal(0, 0.5, (4, p)) + errors
    return CensoredESN(endog, exog, left=np.quantile(endog, 0.3, axis=0))


def _measure(p: int, n: int) -> tuple[float, float, bool]:
    """Seconds, the process's peak megabytes, and whether the fit converged."""
    _simulated(p, 500).fit()  # imports what a fit needs
    start = time.perf_counter()
    results = _simulated(p, n).fit()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return seconds, peak, results.converged


def growth(sizes: tuple[tuple[int, int], ...] = SIZES) -> None:
    """Print time and memory for each number of responses and rows, each measured in a new process."""
    print("| Responses | Rows | Seconds | Microseconds a row | Peak memory, MB | Converged |")
    print("| --- | --- | --- | --- | --- | --- |")
    for p, n in sizes:
        # A spawned process would inherit the peak of this one.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            seconds, peak, converged = pool.submit(_measure, p, n).result()
        print(
            f"| {p} | {n:,} | {seconds:.2f} | {1e6 * seconds / n:.0f} | {peak:.0f} | {converged} |",
            flush=True,
        )


if __name__ == "__main__":
    speed()
    print()
    growth()
