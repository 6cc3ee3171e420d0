"""How often each 95% interval that the library gives covers the truth, in small samples.

    python benchmarks/intervals.py [--nrep N] [--n-jobs N] [--save FOLDER] [study ...]

A table entry is the percentage that cover, among the intervals that were given with no warning. Where most drew the
warning that they cover too rarely, the entry counts them all, and has a star. A column of several parameters shows the
lowest. The script fails if intervals with no warning cover significantly under 90%. `designs.py` has the data.
"""

import argparse
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from designs import NEW, NEW_MEAN, SLOPE, Sample, groups, pairs, rows
from joblib import Parallel, delayed
from scipy import stats

from esndist import CensoredESN, CensoredMixedESN

CENSORED, THRESHOLD = 0.3, 2.5
UNDERCOVERAGE = "too rarely"  # these words are in every warning about coverage
COLUMNS = {
    "Slopes": ("x", "arm"),
    "Intercept": ("Intercept",),
    "Spread": ("sigma", "gamma[arm]", "id Var", "x Var", "scale"),
    "Correlation": ("rho[y,z]", "id x x Cov", "id x x Corr", "phi"),
    "Shape": ("lam", "lam[id]", "tau", "nu"),
    "Mean": ("mean", "observed"),
    "Probability": ("prob_censored", "exceedance"),
    "Percentile": ("quantile",),
    "Marginal effect": ("margeff",),
    "Seen group": ("seen mean", "seen quantile", "seen exceedance"),
    "New group": ("new group",),
}


class Interval(NamedTuple):
    name: str
    ends: Callable[[], Any]
    truth: float
    label: str = ""  # what the library calls it, if that differs from `name`


def warns_of(message: str, name: str) -> bool:
    """Whether a warning says that the interval for `name` covers too rarely. It may list those that it means."""
    subject, said, _ = message.partition(UNDERCOVERAGE)
    return bool(said) and (not subject.startswith("Intervals for") or name in re.split(", | cover| for ", subject))


def parameters(results: Any, sample: Sample) -> Iterator[Interval]:
    for label in results.params.index:
        name = "sigma" if label == "sigma[y]" else label.removeprefix("y:")
        if name in sample.params:
            yield Interval(
                name, partial(lambda label: results.conf_int().loc[label], label), sample.params[name], label
            )
    if (name := "id x x Corr") in sample.params:
        yield Interval(name, lambda: results.summary2().tables[3].loc[name].iloc[1:], sample.params[name])


def predicted(results: Any, which: str, method: str | None = None, new: Any = NEW, **options: Any) -> Callable[[], Any]:
    return lambda: results.get_prediction(new, which, **options).conf_int(method=method)[0]


def predictions(results: Any, sample: Sample) -> Iterator[Interval]:
    """The intervals for population predictions whose default method is the delta method."""
    yield Interval("mean", predicted(results, "mean"), NEW_MEAN)
    if (error := sample.error) is not None:
        below = sample.limit - NEW_MEAN
        yield Interval("prob_censored", predicted(results, "prob_censored"), error.cdf(below))
        yield Interval("observed", predicted(results, "observed"), sample.limit + mean_excess(error, below))
        effect = SLOPE * error.sf(sample.limit - sample.table["population"]).mean()  # slope P(y > limit)
        yield Interval("margeff", lambda: np.asarray(results.get_margeff().conf_int())[0], effect)


def mean_excess(error: Any, point: float) -> float:
    """``E[max(error - point, 0)]``, the integral of the survival function, by Gauss-Legendre in ``1 / (1 + x)``."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    u = (nodes + 1) / 2
    return float(weights @ (error.sf(point + 1 / u - 1) / u**2) / 2)


def of_groups(results: Any, sample: Sample) -> Iterator[Interval]:
    """The intervals for the last visit of a fitted group and of a new one, with the truth from their true effects."""
    last = sample.table[sample.table["id"] == 1].iloc[-1]
    time = {} if results.phi is None else {"time": last["visit"] + 1000}  # when its errors so far say nothing
    seen = partial(predicted, results, groups=[1], **time)
    yield Interval("seen mean", seen("mean"), last["mean"])
    if results.model.k_re == 1 and results.phi is None:
        value = stats.norm(last["mean"], last["sd"])
        yield Interval("seen quantile", seen("quantile", q=0.9), value.ppf(0.9))
        yield Interval("seen exceedance", seen("exceedance", threshold=THRESHOLD), value.sf(THRESHOLD))
    yield Interval("new group", predicted(results, "mean", groups=[-1], **time), NEW_MEAN + sample.new_effect)


def profiles_of_predictions(results: Any, sample: Sample) -> Iterator[Interval]:
    yield Interval("quantile", predicted(results, "quantile", q=0.9), NEW_MEAN + sample.error.ppf(0.9))
    exceedance = sample.error.sf(THRESHOLD - NEW_MEAN)
    yield Interval("exceedance", predicted(results, "exceedance", threshold=THRESHOLD), exceedance)
    yield Interval("mean", predicted(results, "mean", "profile"), NEW_MEAN)


def profiles_of_params(results: Any, sample: Sample) -> Iterator[Interval]:
    wanted = (
        ["arm", "id Var", "lam", "nu"] if "id" in sample.table else ["Intercept", "arm", "sigma", "lam", "tau", "nu"]
    )
    for name in results.params.index.intersection(wanted):
        ends = partial(lambda name: results.profile(name).conf_int(), name)
        yield Interval(name, ends, sample.params[name])


def resampled(results: Any, sample: Sample) -> Iterator[Interval]:
    replicates = cache(lambda: results.bootstrap(79, random_state=0))
    for name in results.params.index.intersection(["Intercept", "x", "arm", "sigma", "id Var", "scale"]):
        ends = partial(lambda name: replicates().conf_int().loc[name], name)
        yield Interval(name, ends, sample.params[name])


class Study(NamedTuple):
    title: str
    simulate: Callable[..., Sample]
    intervals: tuple[Callable[[Any, Sample], Iterator[Interval]], ...]
    nrep: int
    truths: tuple[str, ...]
    sizes: tuple[int, ...]
    model: Mapping[str, Any] = MappingProxyType({})
    fit: Mapping[str, Any] = MappingProxyType({})


WALD, GROUPED = (parameters, predictions), (parameters, predictions, of_groups)
PROFILE = (profiles_of_predictions, profiles_of_params)
NORMAL, SKEWED, TAILS, ROWS, GROUPS = ("normal",), ("normal", "skewed"), ("normal", "t"), (20, 50), (12, 20, 50)
TOBIT, STUDENT, CAR1 = {"lam": 0}, {"lam": 0, "nu": "free"}, {"correlation": "car1"}
CLUSTER = {"cov_type": "cluster"}
STUDIES = {
    "regression": Study("Regression", rows, WALD, 600, SKEWED, ROWS),
    "auto": Study('`penalty="auto"`', rows, WALD, 300, SKEWED, ROWS, fit={"penalty": "auto"}),
    "tobit": Study("`lam=0`", rows, WALD, 1000, NORMAL, ROWS, TOBIT),
    "t": Study('`lam=0, nu="free"`', rows, WALD, 300, TAILS, ROWS, STUDENT),
    "skew-t": Study('`nu="free"`', rows, WALD, 200, ("t",), ROWS, {"nu": "free"}),
    "tau": Study('`tau="free"`', rows, (parameters,), 200, ("skewed",), ROWS, {"tau": "free"}),
    "pairs": Study("`lam=0`, two responses", pairs, (parameters,), 400, NORMAL, ROWS, TOBIT),
    "scales": Study("`lam=0`, `exog_scale`", rows, (parameters,), 400, NORMAL, ROWS, TOBIT | {"exog_scale": "arm"}),
    "hc0": Study('`lam=0`, `"HC0"`', rows, (parameters,), 400, NORMAL, ROWS, TOBIT, {"cov_type": "HC0"}),
    "hc3": Study(
        '`lam=0`, `"HC3"`, `use_t`', rows, (parameters,), 400, NORMAL, ROWS, TOBIT, {"cov_type": "HC3", "use_t": True}
    ),
    "profile": Study("Regression, profile", rows, PROFILE, 100, SKEWED, ROWS),
    "auto-profile": Study('`penalty="auto"`, profile', rows, PROFILE, 100, SKEWED, ROWS, fit={"penalty": "auto"}),
    "tobit-profile": Study("`lam=0`, profile", rows, PROFILE, 200, NORMAL, ROWS, TOBIT),
    "t-profile": Study('`lam=0, nu="free"`, profile', rows, PROFILE, 100, ("t",), ROWS, STUDENT),
    "tau-profile": Study('`tau="free"`, profile', rows, (profiles_of_params,), 50, ("skewed",), (50,), {"tau": "free"}),
    "bootstrap": Study("`lam=0`, bootstrap", rows, (resampled,), 150, NORMAL, ROWS, TOBIT),
    "skew-bootstrap": Study("Regression, bootstrap", rows, (resampled,), 50, ("skewed",), (50,)),
    "mixed": Study("Mixed", groups, GROUPED, 300, SKEWED, GROUPS),
    "mixed-normal": Study("Mixed, `lam=0`", groups, GROUPED, 200, NORMAL, GROUPS, TOBIT),
    "mixed-none": Study("Mixed, no true variance", partial(groups, variance=0.0), GROUPED, 200, NORMAL, GROUPS),
    "mixed-t": Study('Mixed, `lam=0, nu="free"`', groups, GROUPED, 100, ("t",), GROUPS, STUDENT),
    "mixed-slope": Study("Mixed, a random slope", partial(groups, slope=True), GROUPED, 200, SKEWED, GROUPS),
    "mixed-car1": Study('Mixed, `"car1"`', partial(groups, phi=0.4), GROUPED, 100, NORMAL, GROUPS, CAR1),
    "mixed-cluster": Study('Mixed, `lam=0`, `"cluster"`', groups, (parameters,), 200, NORMAL, GROUPS, TOBIT, CLUSTER),
    "mixed-cluster-t": Study(
        'Mixed, `lam=0`, `"cluster"`, `use_t`',
        groups,
        (parameters,),
        200,
        NORMAL,
        (12,),
        TOBIT,
        CLUSTER | {"use_t": True},
    ),
    "mixed-profile": Study("Mixed, profile", groups, PROFILE, 60, SKEWED, GROUPS),
    "mixed-bootstrap": Study("Mixed, `lam=0`, bootstrap", groups, (resampled,), 100, NORMAL, (12, 50), TOBIT),
}


@cache
def detection_limit(name: str, truth: str) -> float:
    return float(STUDIES[name].simulate(np.random.default_rng(0), 100_000, truth).table["y"].quantile(CENSORED))


def fitted(study: Study, sample: Sample) -> Any:
    table, options = sample.table, {"left": sample.limit, **study.model}
    endog, exog = table[["y", "z"]] if "z" in table else table["y"], table[NEW.columns]
    if "exog_scale" in options:
        options["exog_scale"] = table[[options["exog_scale"]]]
    if "id" not in table:
        return CensoredESN(endog, exog, **options).fit(**study.fit)
    options["exog_re"] = table[["Intercept", "x"][: 1 + ("x Var" in sample.params)]].rename(columns={"Intercept": "id"})
    if "correlation" in options:
        options["time"] = table["visit"]
    return CensoredMixedESN(endog, exog, table["id"], **options).fit(**study.fit)


def replicate(name: str, truth: str, size: int, seed: int) -> list[dict[str, Any]]:
    """For each interval of one data set: whether it was given, whether it covers, and whether it drew a warning."""
    study, found = STUDIES[name], []
    sample = study.simulate(np.random.default_rng([size, seed]), size, truth)
    sample = sample._replace(limit=detection_limit(name, truth))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = fitted(study, sample)
        except ValueError:  # no interval is given
            return found
        for interval in (interval for kind in study.intervals for interval in kind(results, sample)):
            caught.clear()
            try:
                low, high = interval.ends()
            except ValueError:
                low = high = np.nan
            is_warned = any(warns_of(str(warning.message), interval.label or interval.name) for warning in caught)
            found.append(
                {"study": name, "truth": truth, "size": size, "seed": seed, "interval": interval.name}
                | {"given": not np.isnan([low, high]).any(), "covers": low <= interval.truth <= high}
                | {"warned": is_warned, "status": results.mle_retvals["status"], "penalty": results.penalty}
            )
    return found


def run(name: str, nrep: int | None = None, n_jobs: int | None = None) -> pd.DataFrame:
    """A row for each interval of each data set."""
    study = STUDIES[name]
    seeds = range(nrep or study.nrep)
    tasks = (delayed(replicate)(name, truth, size, i) for truth in study.truths for size in study.sizes for i in seeds)
    return pd.DataFrame([row for found in Parallel(n_jobs)(tasks) for row in found]).assign(nrep=len(seeds))


def _coverage(found: pd.DataFrame) -> tuple[float, str]:
    """The coverage of the intervals that drew no warning, or of all if most drew one; and its text for the table."""
    is_warned = bool(found["warned"].mean() > 0.5)
    share = found["covers"].mean() if is_warned else found["covers"][~found["warned"]].mean()
    return share, f"{100 * share:.0f}" + "\\*" * is_warned


def table_lines(found: pd.DataFrame) -> Iterator[str]:
    for (name, truth, size), cell in found.groupby(["study", "truth", "size"], sort=False):
        shares = {interval: _coverage(own) for interval, own in cell[cell["given"]].groupby("interval")}
        nrep, has_slopes = cell["nrep"].iloc[0], (cell["given"] & (cell["interval"] == "arm")).sum()
        entries = [STUDIES[name].title, truth, size, f"{has_slopes} of {nrep}"]
        for names in COLUMNS.values():
            entries.append(min((shares[interval] for interval in names if interval in shares), default=(0, ""))[1])
        yield f"| {' | '.join(map(str, entries))} |"


def silent_failures(found: pd.DataFrame) -> pd.DataFrame:
    """The cases where the intervals that drew no warning cover under 90%, by a one-sided test of size 0.01."""
    trusted = found[found["given"] & ~found["warned"]]
    counts = trusted.groupby(["study", "truth", "size", "interval"])["covers"].agg(["sum", "count"])
    return counts[stats.binom.cdf(counts["sum"], counts["count"], 0.9) < 0.01]


def main() -> str | None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="study", help=f"of {', '.join(STUDIES)}; default all")
    parser.add_argument("--nrep", type=int, help="data sets a line, in the place of each study's own number")
    parser.add_argument("--n-jobs", type=int, help="processes")
    parser.add_argument("--save", type=Path, help="a folder for a CSV file of each study's intervals")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study is named {unknown.pop()}")
    headers, failures = ["Fit", "Truth", "Size", "Given", *COLUMNS], []
    print(f"| {' | '.join(headers)} |\n{'| --- ' * len(headers)}|")
    for name in arguments.studies or STUDIES:
        found = run(name, arguments.nrep, arguments.n_jobs)
        print(*table_lines(found), sep="\n", flush=True)
        failures.append(silent_failures(found))
        if arguments.save:
            found.to_csv(arguments.save / f"{name}.csv", index=False)
    return f"Under 90% with no warning:\n{failed}" if len(failed := pd.concat(failures)) else None


if __name__ == "__main__":
    sys.exit(main())
