"""esndist beside each installed peer, in time and error: python benchmarks/speed.py [SECTION ...]

Sections: headline, moments, corner, skew_t, univariate, folded, fitting, panels, growth, engines, startup, kernels.
The default is all. A peer is a competing package; "corner" is the cases with a steep skew or a nearly singular Sigma.
"""

import functools
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import fitting
import numpy as np
import panels
from cases import CASES, HARD, arguments, error, median_time, ms, normal_problem, random_problem, table
from internals import engines, kernels
from scipy import stats

import esndist
from esndist import ESN, FESN, TESN, TEST

HERE = Path(__file__).parent
R_PEERS = {"tmvtnorm": 10, "mnormt": 5, "MomTrunc": 10}  # the largest p that each does in seconds


def mean_and_cov(family, *given):
    X = family(*given)
    return X.mean(), X.cov()


def time_ours(case):
    family = getattr(esndist, case["family"])
    seconds, result = median_time(mean_and_cov, lambda turn: [family, *arguments(case, 1e-3 * turn)], 0.15)
    return seconds, error(case, *result)


def time_mvn_moments(case):
    if not importlib.util.find_spec("mvn_moments"):
        return None
    from mvn_moments import moments

    seconds, result = median_time(moments, lambda turn: normal_problem(*arguments(case, 1e-3 * turn)), 0.15)
    mean = result.first / result.zeroth
    return seconds, error(case, mean, result.second / result.zeroth - np.outer(mean, mean))


def time_in_r(package, cases):
    def literal(value):
        numbers = f"c({', '.join(map(repr, np.ravel(value).tolist()))})".replace("inf", "Inf")
        return f"matrix({numbers}, {len(value)})" if np.ndim(value) == 2 else numbers

    cases = [case for case in cases if case["p"] <= R_PEERS[package]]
    names, lines = ["mu", "Sigma", "lam", "tau", "a", "b", "mean", "Omega", "lower", "upper"], []
    for case in [cases[0], *cases]:  # the first call warms R up
        values = *arguments(case), *normal_problem(*arguments(case))
        lines.append(f"list({', '.join(f'{n} = {literal(v)}' for n, v in zip(names, values, strict=True))})\n")
    with tempfile.TemporaryDirectory() as folder:
        (problems := Path(folder) / "problems.R").write_text("".join(lines))
        run = subprocess.run(["Rscript", HERE / "peers.R", package, problems], stdout=subprocess.PIPE, text=True)
    found = {}
    for case, line in zip(cases, run.stdout.splitlines()[1:], strict=False):
        (seconds, *numbers), p = map(float, line.split()), case["p"]
        found[case["name"]] = seconds, error(case, np.array(numbers[:p]), np.reshape(numbers[p:], (p, p)))
    return found


def headline(problems=6):
    """esndist against mvn-moments. They take turns, as a machine's speed drifts; each ratio is a median of three."""
    if not importlib.util.find_spec("mvn_moments"):
        return print("Skipped: mvn-moments is not installed.")
    from mvn_moments import moments

    def pair(given):
        peer, start = normal_problem(*given), time.perf_counter()
        moments(*peer)
        theirs, ours = time.perf_counter() - start, median_time(mean_and_cov, lambda _: [TESN, *given], 0.03)[0]
        return theirs / ours, ours

    rows = []
    for p in 2, 3, 4, 5, 7, 10, 20, 50:
        rows.append([p])
        for kind in "double", "right", "dense double", "dense right":
            given = [random_problem(p, kind, seed) for seed in range(problems)]
            ratios, times = np.median([[pair(one) for one in given] for _ in range(3)], axis=0).T
            rows[-1].append(f"{ms(np.median(times))} / {np.median(ratios):,.0f}x / {ratios.min():,.0f}x")
    table(["p: median ms / median / worst", "two-sided", "one-sided", "dense, two-sided", "dense, one-sided"], rows)


def corner():
    def everything(*given):
        X = TESN(*given)
        return X.mean(), X.cov(), X.log_mass()

    rows = []
    for case in HARD:
        kind = case["name"].split("-")[-1]
        seconds, result = median_time(everything, lambda _, case=case: arguments(case), 0.3)
        problems = (random_problem(case["p"], kind, seed) for seed in range(5))
        ordinary = np.median([median_time(everything, lambda _, given=given: given, 0.05)[0] for given in problems])
        rows.append([case["name"], ms(seconds), f"{error(case, *result[:2]):.0e}", f"{seconds / ordinary:.1f}"])
    table(["case", "ms", "error", "times an ordinary case"], rows)


def skew_t():
    rows = []
    for p in 2, 3, 5, 7, 10, 20:
        rows.append([p])
        for kind, nu in ("double", 4), ("right", 6):
            student, times = functools.partial(TEST, nu=nu), []
            for given in (random_problem(p, kind, seed) for seed in range(5)):
                times.append(
                    [median_time(mean_and_cov, lambda _, f=f, g=given: [f, *g], 0.03)[0] for f in (student, TESN)]
                )
            seconds, ratios = np.array(times)[:, 0], np.divide(*np.transpose(times))
            rows[-1].append(f"{ms(np.median(seconds))} / {np.median(ratios):.0f} / {ratios.max():.0f}")
    table(["p: median ms / times `TESN`, median / worst", "two-sided, `nu=4`", "one-sided, `nu=6`"], rows)


def moments():
    cases = [case for case in CASES.values() if case["group"] == "ordinary" and case["p"] > 1]
    runs = {"esndist": {}, "mvn-moments": {}}
    for case in cases:
        rounds = [(time_ours(case), time_mvn_moments(case)) for _ in range(5)]  # alternating, as machines drift
        for found, results in zip(runs.values(), zip(*rounds, strict=True), strict=True):
            found[case["name"]] = results[0] and sorted(results)[2]
    runs |= {package: time_in_r(package, cases) for package in R_PEERS if shutil.which("Rscript")}
    runs, rows = {peer: found for peer, found in runs.items() if any(found.values())}, []
    for case in cases:
        found = {peer: results.get(case["name"]) for peer, results in runs.items()}
        entries = [f"{ms(run[0])} / {run[1]:.0e}" if run else "" for run in found.values()]
        rows.append([case["name"], *entries])
    table(["ms / error", *runs], rows)
    if importlib.util.find_spec("matplotlib"):
        plot(runs, HERE.parent / "docs" / "performance.png")


def plot(runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for ax, (low, high) in zip(panels, [(2, 3), (4, 7), (10, 50)], strict=True):
        for (peer, found), marker in zip(runs.items(), "os^vD", strict=False):
            points = [run for name, run in found.items() if low <= CASES[name]["p"] <= high]
            seconds, errors = np.reshape(points, (-1, 2)).T
            ax.loglog(1e3 * seconds, errors, marker, label=peer, alpha=0.8, markersize=5)
        ax.set(title=f"p = {low} to {high}", xlabel="milliseconds")
        ax.grid(alpha=0.3)
    panels[0].set_ylabel("error, standard deviations")
    panels[-1].legend(loc="lower right")
    figure.savefig(path, dpi=100)


def univariate():
    rng = np.random.default_rng(0)
    a, x, q = (
        rng.normal(size=100_000),
        stats.skewnorm.rvs(3, size=100_000, random_state=rng),
        rng.random(100_000),
    )
    work = []
    for kind, b, top in ("doubly", a + 2, 2.0), ("singly", a + np.inf, np.inf):
        work += [
            (
                f"100,000 variances, {kind} truncated",
                lambda b=b: TESN(0, 1, 3, 0.5, a, b).var(),
                "`truncnorm.stats`, 100 x 1,000 rows",
                lambda b=b: stats.truncnorm.stats(a[:1000], b[:1000], moments="v"),
                100,
            ),
            (
                f"a million draws, {kind} truncated",
                lambda top=top: TESN(0, 1, 3, 0.5, -1, top).rvs(10**6, rng),
                "`truncnorm.rvs`",
                lambda top=top: stats.truncnorm.rvs(-1, top, size=10**6, random_state=rng),
                1,
            ),
        ]
    work += [
        (
            "100,000 `cdf`",
            lambda: ESN(0, 1, 3).cdf(x),
            "`skewnorm.cdf`",
            lambda: stats.skewnorm.cdf(x, 3),
            1,
        ),
        (
            "100,000 `ppf`",
            lambda: ESN(0, 1, 3).ppf(q),
            "`skewnorm.ppf`",
            lambda: stats.skewnorm.ppf(q, 3),
            1,
        ),
        (
            "`expect(np.sin)`",
            lambda: ESN(0, 1, 3).expect(np.sin),
            "`skewnorm.expect`",
            lambda: stats.skewnorm.expect(np.sin, (3,)),
            1,
        ),
    ]
    rows = []
    for name, ours, peer, theirs, times in work:
        mine, other = median_time(ours)[0], times * median_time(theirs)[0]
        rows.append([name, ms(mine), peer, ms(other), f"{other / mine:.1f}x"])
    table(["work", "esndist, ms", "scipy.stats", "ms", "ratio"], rows)
    gap = (
        np.abs(ESN(0, 1, 3).cdf(x) - stats.skewnorm.cdf(x, 3)).max(),
        np.abs(ESN(0, 1, 3).ppf(q) - stats.skewnorm.ppf(q, 3)).max(),
    )
    print(f"Largest differences from skewnorm: {gap[0]:.0e} in the cdf and {gap[1]:.0e} in the quantile.\n")


def folded():
    case, peer = CASES["p10-folded"], time_mvn_moments(CASES["p10-double"])
    seconds, result = median_time(mean_and_cov, lambda turn: [FESN, *arguments(case)])
    entries = [ms(peer[0]), f"{peer[0] / seconds:.1f}x"] if peer else ["", ""]
    row = ["FESN covariance, p = 10", f"{ms(seconds)} / {error(case, *result):.0e}", *entries]
    table(["work", "esndist, ms / error", "mvn-moments on p10-double, ms", "ratio"], [row])


def growth():
    rows = []
    for name, call, sizes in [
        ("draws, p = 1", lambda n: TESN(0, 1, 3, 0.5, -1, 2).rvs(n, 0), [10**5, 10**6, 10**7]),
        ("draws, p = 5", lambda n: TESN(*arguments(CASES["p5-right"])).rvs(n, 0), [10**4, 10**5, 10**6]),
        ("batch, p = 1", lambda n: TESN(np.linspace(0, 1, n), 1, 3, a=0).var(), [10**4, 10**5, 10**6]),
        (
            "batch, p = 2",
            lambda n: TESN(0, np.eye(2) + 0.5, 3, np.linspace(0, 1, n), 0).cov(),
            [10**3, 10**4, 10**5],
        ),
    ]:
        rows.append([name, *(f"{n:,}: {ms(median_time(call, lambda turn, n=n: [n])[0])}" for n in sizes)])
    table(["size: ms", "", "10x", "100x"], rows)
    fitting.growth()


def startup():
    """Whole processes, in turn with the peer so that a drift in the machine's speed affects both."""

    def seconds(code):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True)
        return time.perf_counter() - start

    def moments(p, a):
        return f"X = esndist.TESN(0, numpy.eye({p}) + 0.5, 1, a={a}); X.cov(); X.rvs(100)"

    data = "y = numpy.random.default_rng(0).gamma(3, size=200); g = numpy.arange(200) // 5"
    calls = {
        "`cov()` and draws, p = 2": moments(2, 0),
        "the same, p = 3, 20 deviations out": moments(3, 20),
        "the same, p = 20": moments(20, 0),
        "a skew regression": f"{data}; esndist.CensoredESN(y, left=1).fit()",
        "a mixed model": f"{data}; esndist.CensoredMixedESN(y + y[g], numpy.ones(200), g, left=3, lam=0).fit()",
    }
    rows = []
    for name, code in calls.items():
        times = np.array([[seconds(f"import esndist, numpy; {code}"), seconds("import scipy.stats")] for _ in range(7)])
        rows.append([name, f"{np.median(times[:, 0]):.2f}", f"{np.median(times[:, 0] / times[:, 1]):.2f}"])
    table(["whole process", "seconds", "times `import scipy.stats`"], rows)


SECTIONS = {
    "headline": headline,
    "moments": moments,
    "corner": corner,
    "skew_t": skew_t,
    "univariate": univariate,
    "folded": folded,
    "fitting": fitting.speed,
    "panels": panels.times,
    "growth": growth,
    "engines": engines,
    "startup": startup,
    "kernels": kernels,
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(__doc__)
    warnings.simplefilter("error", esndist.AccuracyWarning)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n## {section}\n")
        SECTIONS[section]()
