"""Censored mixed models: speed beside statsmodels' MixedLM, growth with the groups, and a study of bias and coverage.

    python benchmarks/mixed.py [speed] [growth] [study]

Every time is the process's CPU time for a whole call: building the model, fitting it and reading the standard errors.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

from esndist import ESN, CensoredMixedESN

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
BETA = pd.Series({"Intercept": 2.0, "t": -1.0, "arm": 0.5})
MODELS = {"intercept": {}, "slope": {"re_formula": "~ t"}, "CAR(1)": {"correlation": "car1", "time": "t"}}
SHAPES = ((1000, 8, 0.3), (10_000, 8, 0.3), (20, 500, 0.5))


def _seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def _ours(formula: str, table: pd.DataFrame, model: str, lam: object, **censoring: object):
    return CensoredMixedESN.from_formula(formula, table, groups="id", lam=lam, **MODELS[model], **censoring).fit()


def _peer(formula: str, table: pd.DataFrame, model: str):
    """The fit by MixedLM. It has no CAR(1) errors, so for that model it fits a random intercept alone."""
    return MixedLM.from_formula(formula, table, groups="id", re_formula=MODELS[model].get("re_formula")).fit(reml=False)


def speed(rounds: int = 7) -> pd.DataFrame:
    """Times on the viral loads of uti.csv: MixedLM's in ms, with the censoring ignored, and ours as multiples of it."""
    uti = pd.read_csv(DATA / "uti.csv").dropna()
    uti = uti.assign(id=uti["Patid"], t=uti["Fup"] / 12)
    formula, rows = "np.log10(RNA) ~ C(Fup)", {}
    censoring = {"left_censored": uti["RNAcens"] == 1, "right_censored": uti["RNAcens"] == 2}
    for model in MODELS:
        calls = [lambda model=model: _peer(formula, uti, model).bse]
        calls += [partial(_ours, formula, uti, model, lam, **censoring) for lam in (0, "free")]
        peer, normal, skew = np.median([list(map(_seconds, calls)) for _ in range(rounds + 1)][1:], axis=0)
        rows[model] = {"MixedLM, ms": 1e3 * peer, "lam=0, times": normal / peer, "lam free, times": skew / peer}
    return pd.DataFrame(rows).T


def simulated(model: str, groups: int, size: int, share: float, seed: int = 0) -> tuple[pd.DataFrame, float]:
    """Log concentrations with skewed effects, and the detection limit below which this share of them lie."""
    rng, q = np.random.default_rng(seed), 1 + (model == "slope")
    distribution = ESN(0.0, np.array([[2.0, 0.3], [0.3, 0.5]])[:q, :q], [3.0, 0.0][:q])
    b, t = distribution.rvs(groups, random_state=rng) - distribution.mean(), np.arange(size) / (size - 1)
    correlation = (0.05 if model == "CAR(1)" else 0.0) ** np.abs(t[:, None] - t)
    errors = 0.6 * rng.standard_normal((groups, size)) @ np.linalg.cholesky(correlation).T
    table = pd.DataFrame({"id": np.repeat(np.arange(groups), size), "t": np.tile(t, groups)})
    table["arm"] = table["id"] % 2
    table["y"] = BETA["Intercept"] + table[["t", "arm"]] @ BETA[1:] + (b @ np.array([t**0, t])[:q] + errors).ravel()
    return table, float(table["y"].quantile(share))


def growth(shapes: tuple[tuple[int, int, float], ...] = SHAPES) -> pd.DataFrame:
    """Seconds with `lam` zero and free, and the most memory that a fit's arrays take."""
    rows = {}
    for model in MODELS:
        table, limit = simulated(model, 30, 4, 0.3)
        _ours("y ~ t + arm", table, model, "free", left=limit)  # imports what a fit needs
        for groups, size, share in shapes:
            if model != "CAR(1)" or size * share < 60:
                table, limit = simulated(model, groups, size, share)
                fit = partial(_ours, "y ~ t + arm", table, model, left=limit)
                row = {"lam=0, s": _seconds(partial(fit, 0)), "lam free, s": _seconds(partial(fit, "free"))}
                tracemalloc.start()
                fit(0)
                rows[model, f"{groups} of {size}"] = row | {"lam=0, MB": tracemalloc.get_traced_memory()[1] / 1e6}
                tracemalloc.stop()
    return pd.DataFrame(rows).T


def study(counts: tuple[tuple[str, int], ...] = (("intercept", 500), ("slope", 200))) -> pd.DataFrame:
    """100 groups of 6, 30% censored: the fixed effects' bias with its standard error, and their intervals' coverage."""
    rows = {}
    for model, count in counts:
        found = {"esndist": [], "half the limit": []}
        for seed in range(count):
            table, limit = simulated(model, 100, 6, 0.3, seed)
            halved = table.assign(y=table["y"].where(table["y"] > limit, limit - np.log(2)))
            fits = _ours("y ~ t + arm", table, model, "free", left=limit), _peer("y ~ t + arm", halved, model)
            for estimates, fit in zip(found.values(), fits, strict=True):
                estimates.append([(fit.fe_params - BETA)[BETA.index], fit.bse_fe[BETA.index]])
        for method, estimates in found.items():
            errors, bse = np.array(estimates).transpose(1, 2, 0)
            for name, error, se in zip(BETA.index, errors, bse, strict=True):
                covered = 100 * (np.abs(error) < 1.96 * se).mean()  # a missing standard error does not cover
                rows[model, method, name] = {"bias": error.mean(), "+-": error.std() / count**0.5, "cover": covered}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # warnings of estimates on a boundary, from both libraries
    for part in speed, growth, study:
        if part is speed and not DATA.is_dir():
            print(f"Skipped the comparison with MixedLM: {DATA} is absent.")
        elif part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(part().round(3).to_string(), end="\n\n", flush=True)
