"""Mixed models with several random terms: speed, agreement with lme4, the honesty of `llf_error`, and coverage.

python benchmarks/components.py [speed] [lme4] [errors] [small] [new]

`speed` and `lme4` use R's lme4 and lmerTest where they are installed.
"""

import json
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from esndist import ESN, AccuracyWarning, CensoredESN, CensoredMixedESN

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "models"))

import design_cases

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PUBLIC = {  # each table's formula, and a detection limit
    "penicillin": ("diameter ~ 1 + (1 | plate) + (1 | sample)", 22.5),
    "pastes": ("strength ~ 1 + (1 | batch/cask)", 58.05),
    "rats": ("weight ~ C(Diet) + Time + (Time || Rat)", 255.5),
}
LMER = """
suppressMessages(library(lmerTest))
given <- commandArgs(TRUE); data <- read.csv(given[1]); reml <- given[3] == "True"
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
seconds <- system.time(lme4::lmer(as.formula(given[2]), data, REML = reml))[["elapsed"]]
fit <- lmer(as.formula(given[2]), data, REML = reml, control = control); table <- coef(summary(fit))
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ","), "]")
joint <- contest(fit, diag(nrow(table))[-1, , drop = FALSE])$DenDF
cat(sprintf('{"seconds":%g,"llf":%.12g,"beta":%s,"bse":%s,"df":%s,"joint_df":%.12g,"singular":%d}', seconds,
  logLik(fit), numbers(table[, 1]), numbers(table[, 2]), numbers(table[, 3]), joint, isSingular(fit)))
"""


def lmer(formula, data, reml):
    """R's fit, or None without R."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv")
        done = subprocess.run(["Rscript", "-e", LMER.strip(), path, formula, str(reml)], capture_output=True, text=True)
    return json.loads(done.stdout) if done.returncode == 0 else None


def large_table(kind, size):
    """Nested: `size` sites of 3 wells of 4 rows. Crossed: `size` rows, on 500 by 50 levels."""
    random = np.random.default_rng(0)
    if kind == "nested":
        a, b = np.arange(12 * size) // 12, np.arange(12 * size) // 4
    else:
        a, b = random.integers(500, size=size), random.integers(50, size=size)
    x, effects = (
        random.normal(size=len(a)),
        random.normal(size=a.max() + 1)[a] + 0.7 * random.normal(size=b.max() + 1)[b],
    )
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": 1 + 0.5 * x + effects + random.normal(size=len(a))})


def _timed(formula, data, left, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        start = time.perf_counter()
        fit = CensoredMixedESN.from_formula(formula, data, left=left, lam=0).fit(**options)
        fit.summary()
    return time.perf_counter() - start, fit.mle_retvals["llf_error"]


def _large(kind, size):
    data, formula = large_table(kind, size), "y ~ x + (1 | a) + (1 | b)"
    uncensored, (seconds, error) = _timed(formula, data, None)[0], _timed(formula, data, data["y"].quantile(0.3))
    megabytes, peer = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, lmer(formula, data, False)
    return len(data), seconds, error, megabytes, uncensored, peer["seconds"] if peer else np.nan


def speed(designs=(("nested", 1000), ("nested", 10_000), ("crossed", 10_000))):
    """Whole fits with their summaries. Each large one has a process of its own, for its peak memory."""
    rows = {}
    for name, (formula, left) in PUBLIC.items() if DATA.exists() else ():
        data = pd.read_csv(DATA / f"{name}.csv")
        _timed(formula, data, None)  # imports what a fit needs
        reml = _timed(formula, data, None, reml=True, use_t=True)[0]
        rows[name] = len(data), *_timed(formula, data, left), np.nan, reml, np.nan
    for kind, size in designs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows[f"{kind} {size}"] = process.submit(_large, kind, size).result()
    return pd.DataFrame(
        rows.values(), list(rows), ["rows", "censored, s", "llf_error", "MB", "uncensored, s", "lme4, s"]
    )


TERMS = [
    "(1 | site/well)",
    "(1 | site) + (1 | lab)",
    "(x | site) + (1 | lab)",
    "(x || site) + (1 | site:well) + (1 | lab)",
]


def lme4(seeds=range(4)):
    """The largest differences from lmerTest on unbalanced tables: in `llf`, and relative to the errors or the df."""
    rows = []
    for seed, terms, reml in product(seeds, TERMS, (True, False)):
        data, formula = design_cases.table(seed, sites=14, labs=6, n=200), f"y ~ x + arm + {terms}"
        if (peer := lmer(formula, data, reml)) is None or peer["singular"]:
            continue
        fit = CensoredMixedESN.from_formula(formula, data, lam=0).fit(reml=reml, use_t=True)
        ratios = fit.bse_fe / peer["bse"], fit.df_fe / peer["df"], fit.f_test("x, arm").df_denom / peer["joint_df"]
        gaps = fit.llf - peer["llf"], (fit.fe_params - peer["beta"]) / fit.bse_fe, *(ratio - 1 for ratio in ratios)
        rows.append(["REML" if reml else "ML", *(np.abs(gap).max() for gap in gaps)])
    grouped = pd.DataFrame(rows, columns=["fit", "llf", "beta", "bse", "df", "F test's df"]).groupby("fit")
    return grouped.max().assign(fits=grouped.size())


def _error_row(seed, terms, lam, share, spread):
    data = design_cases.table(seed, sites=8, labs=5, n=80, sds=spread * np.array([1.0, 0.5, 1.0]))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            fit = design_cases.model(terms, data, share, lam=lam).fit()
        except ValueError:
            return None
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        try:
            truth = design_cases.dense_loglike(fit, 1e-3)
        except AccuracyWarning:
            return None
    censored = data["y"] <= data["y"].quantile(share)
    is_whole = any(censored.groupby(data[name]).all().any() for name in ("site", "lab") if name in terms)
    return is_whole, abs(fit.llf - truth), fit.mle_retvals["llf_error"]


def errors(seeds=range(4, 9)):
    """`llf` against the whole table's box probability, by lattice rules over the rows, which are good to 1e-3."""
    cases = product(seeds, TERMS[:3], (0, 4), (0.3, 0.6), (1.0, 3.0))
    rows = filter(None, Parallel(-1)(delayed(_error_row)(*case) for case in cases))
    found = pd.DataFrame(rows, columns=["a level wholly censored", "error", "llf_error"])
    found["beyond llf_error"] = found["error"] > found["llf_error"] + 1e-3
    summary = {"error": ["size", "median", "max"], "llf_error": ["median", "max"], "beyond llf_error": "sum"}
    return found.groupby("a level wholly censored").agg(summary)


def grouped_sample(random, groups, size, skew, sigma=0.7):
    """Two arms of groups, with effects of variance 1, and a detection limit at the sample's 30% point."""
    shape, group = ESN(0, 1, skew), np.repeat(np.arange(groups), size)
    effects = (shape.rvs(groups, random) - shape.mean()) / shape.std()
    data = pd.DataFrame({"id": group, "arm": group % 2, "t": np.tile(np.linspace(-1, 1, size), groups)})
    data["y"] = 0.5 * data["arm"] + 0.5 * data["t"] + effects[group] + sigma * random.normal(size=len(group))
    return data, effects


def _small_row(seed, skew, lam, options):
    data = grouped_sample(np.random.default_rng(seed), 12, 6, skew)[0]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            model = CensoredMixedESN.from_formula("y ~ arm + t + (1 | id)", data, left=data["y"].quantile(0.3), lam=lam)
            low, high = model.fit(**options).conf_int().loc["arm"]
        except ValueError:
            return np.nan
    return float(low < 0.5 < high) if high > low else np.nan


def _control_covers(seed, skew):
    """Whether Student's interval for the groups' means covers, in the same sample before its censoring."""
    means = grouped_sample(np.random.default_rng(seed), 12, 6, skew)[0].groupby("id")["y"].mean().to_numpy()
    return stats.ttest_ind(means[1::2] - 0.5, means[::2]).pvalue > 0.05


def small(nrep=1000):
    """The coverage of the 95% interval of a between-group effect, at 12 groups of 6 rows, 30% censored."""
    rows = []
    for lam, skew, reml in product((0, "free"), (0, 5), (True, False)):
        options = {"reml": reml, "use_t": reml}
        covers = np.array(Parallel(-1)(delayed(_small_row)(seed, skew, lam, options) for seed in range(nrep)))
        control = np.mean([_control_covers(seed, skew) for seed in range(nrep)])
        rows.append([lam, skew, reml, 100 * np.nanmean(covers), 100 * control, np.isnan(covers).sum()])
    return pd.DataFrame(
        rows, columns=["fitted lam", "true lam", "REML and t", "covers, %", "control, %", "no interval"]
    )


def _new_value_row(seed, kind):
    """The true probability within the two-sided, upper and lower 95% limits, and the width of the first."""
    random, truth = np.random.default_rng(seed), ESN(0, 1, 5 * ("skewed" in kind))
    if "mixed" in kind:
        data, effects = grouped_sample(random, 12, 6, 0)
        model = CensoredMixedESN.from_formula("y ~ arm + t + (1 | id)", data, left=data["y"].quantile(0.3), lam=0)
        truth, given = (ESN(effects[0], 0.49), {"groups": "id"}) if "own" in kind else (ESN(0, 1.49), {})
        new, options = pd.DataFrame({"arm": [0], "t": [0], "id": [0]}), {"reml": "REML" in kind}
    else:
        x, new, given, options = np.linspace(-1, 1, 20) * ("slope" in kind), [[1, 0.5][: 1 + ("slope" in kind)]], {}, {}
        y, lam = 0.5 * x + truth.rvs(20, random), "free" if "free" in kind else 0
        model = CensoredESN(
            y, np.c_[np.ones(20), x][:, : len(new[0])], left=np.quantile(y, 0.8 if "80%" in kind else 0.5), lam=lam
        )
        truth = ESN(0.25 * ("slope" in kind), 1, truth.lam)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        prediction = model.fit(**options).get_prediction(new, **given)
        ends = [prediction.conf_int(side=side, obs=True)[0] for side in ("both", "upper", "lower")]
    return [
        *(np.nan if np.isnan(pair).any() else np.diff(truth.cdf(pair))[0] for pair in ends),
        np.ptp(ends[0]) / np.ptp(truth.interval(0.95)),
    ]


def new(nrep=200):
    """The coverage of 95% limits for a new value: at 20 rows, half censored; or at 12 groups of 6, 30% censored."""
    kinds = [
        "one sample",
        "one sample, 80% censored",
        "slope",
        "free lam",
        "free lam, skewed",
        "mixed",
        "mixed, REML",
        "mixed, own group",
    ]
    found = [np.array(Parallel(-1)(delayed(_new_value_row)(seed, kind) for seed in range(nrep))) for kind in kinds]
    rows = [
        [*(100 * np.nanmean(covers[:, :3], axis=0)), np.nanmedian(covers[:, 3]), np.isnan(covers[:, 0]).sum()]
        for covers in found
    ]
    return pd.DataFrame(rows, kinds, ["two-sided", "upper", "lower", "median width over the true", "no limits"])


if __name__ == "__main__":
    for section in sys.argv[1:] or ["speed", "lme4", "errors", "small", "new"]:
        print(f"\n{section}\n{globals()[section]().to_string(float_format='{:.3g}'.format)}", flush=True)
