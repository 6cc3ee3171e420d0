"""The times of t and skew-t fits, as multiples of the same fit with ``nu=np.inf``.

    python benchmarks/skew_t_fits.py

Each time is the least CPU time of the process over some rounds, for building the model, fitting it and reading the
standard errors.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from esndist import EST, CensoredESN, CensoredMixedESN

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def simulated(n: int, p: int) -> Callable:
    """Skew-t errors on 4 degrees of freedom, one slope, and 30% censored."""
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(n), rng.standard_normal(n)])
    y = exog[:, 1:] + EST(0.0, 0.6 * np.eye(p) + 0.4, np.linspace(2, -1, p), nu=4).rvs(n, random_state=rng)
    return partial(CensoredESN, y, exog, left=np.quantile(y, 0.3, axis=0))


def public() -> dict[str, Callable]:
    tce, mroz, cuzn, uti = (pd.read_csv(DATA / f"{name}.csv") for name in ("tce", "mroz", "cuzn", "uti"))
    regression = CensoredESN.from_formula
    uti = uti.dropna().eval("below = RNAcens == 1\nabove = RNAcens == 2")
    flags = {"left_censored": "below", "right_censored": "above"}
    viral = partial(CensoredMixedESN.from_formula, "np.log10(RNA) ~ C(Fup)", uti, groups="Patid", **flags)
    return {
        "tce": partial(regression, "np.log(TCEConc) ~ PopDensity + Depth + PctIndLU", tce, left_censored="TCECen"),
        "mroz": partial(regression, "whrs ~ kidslt6 + kidsge6 + age + educ + exp", mroz, left=0),
        "cuzn": partial(regression, "np.log(Cu) + np.log(Zn) ~ 1", cuzn, left_censored=["CuCen", "ZnCen"]),
        "uti, intercept": viral,
        "uti, slope": partial(viral, re_formula="~ Fup"),
        "uti, CAR(1)": partial(viral, correlation="car1", time="Fup"),
    }


def _seconds(model: Callable, **shape: object) -> float:
    start = time.process_time()
    model(**shape).fit()
    return time.process_time() - start


def speed(models: dict[str, Callable], rounds: int = 2) -> pd.DataFrame:
    rows = {}
    for name, model in models.items():
        rows[name] = {}
        for lam in (0, "free"):
            times = [[_seconds(model, lam=lam, nu=nu) for nu in (np.inf, 4, "free")] for _ in range(rounds)]
            normal, fixed, free = np.min(times, axis=0)
            rows[name] |= {(lam, "ms"): 1e3 * normal, (lam, "nu=4"): fixed / normal, (lam, "nu free"): free / normal}
    return pd.DataFrame(rows).T.rename_axis(columns=["lam", None])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # warnings of estimates on a boundary
    models = {"20,000 rows": simulated(20_000, 1), "300 rows of 5": simulated(300, 5)}
    if not DATA.is_dir():
        print(f"Skipped the public data: {DATA} is absent.")
    print(speed(models | public() if DATA.is_dir() else models).round(1).to_string())
