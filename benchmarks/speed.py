"""esndist beside each installed peer, in time and error: python benchmarks/speed.py [SECTION ...]

Sections: moments, univariate, folded, fitting, panels, growth, engines, startup, kernels. The default is all.
"""

import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import fitting
import numpy as np
import panels
from cases import CASES, arguments, error, median_time, ms, normal_problem, table
from internals import engines, kernels
from scipy import stats

import esndist
from esndist import ESN, FESN, TESN

HERE = Path(__file__).parent
TARGETS = {2: 100, 3: 50, 4: 8, 5: 8, 7: 8, 10: 8, 20: 8, 50: 4}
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
        ratio = f"{found['mvn-moments'][0] / found['esndist'][0]:.1f}x" if "mvn-moments" in found else ""
        cells = [f"{ms(run[0])} / {run[1]:.0e}" if run else "" for run in found.values()]
        rows.append([case["name"], *cells, ratio, f"{TARGETS[case['p']]}x"])
    table(["ms / error", *runs, "against mvn-moments", "target"], rows)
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
                50,
            ),
            (
                f"a million draws, {kind} truncated",
                lambda top=top: TESN(0, 1, 3, 0.5, -1, top).rvs(10**6, rng),
                "`truncnorm.rvs`",
                lambda top=top: stats.truncnorm.rvs(-1, top, size=10**6, random_state=rng),
                1,
                3,
            ),
        ]
    work += [
        (
            "100,000 `cdf`",
            lambda: ESN(0, 1, 3).cdf(x),
            "`skewnorm.cdf`",
            lambda: stats.skewnorm.cdf(x, 3),
            1,
            3,
        ),
        (
            "100,000 `ppf`",
            lambda: ESN(0, 1, 3).ppf(q),
            "`skewnorm.ppf`",
            lambda: stats.skewnorm.ppf(q, 3),
            1,
            10,
        ),
    ]
    rows = []
    for name, ours, peer, theirs, times, target in work:
        mine, other = median_time(ours)[0], times * median_time(theirs)[0]
        rows.append([name, ms(mine), peer, ms(other), f"{other / mine:.1f}x", f"{target}x"])
    table(["work", "esndist, ms", "scipy.stats", "ms", "ratio", "target"], rows)
    gap = (
        np.abs(ESN(0, 1, 3).cdf(x) - stats.skewnorm.cdf(x, 3)).max(),
        np.abs(ESN(0, 1, 3).ppf(q) - stats.skewnorm.ppf(q, 3)).max(),
    )
    print(f"Largest differences from skewnorm: {gap[0]:.0e} in the cdf and {gap[1]:.0e} in the quantile.\n")


def folded():
    case, peer = CASES["p10-folded"], time_mvn_moments(CASES["p10-double"])
    seconds, result = median_time(mean_and_cov, lambda turn: [FESN, *arguments(case)])
    cells = [ms(peer[0]), f"{peer[0] / seconds:.1f}x"] if peer else ["", ""]
    row = ["FESN covariance, p = 10", f"{ms(seconds)} / {error(case, *result):.0e}", *cells, "20x"]
    table(["work", "esndist, ms / error", "mvn-moments on p10-double, ms", "ratio", "target"], [row])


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
    def seconds(code, **environment):
        return median_time(
            lambda: subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)
        )[0]

    def cold(code):
        with tempfile.TemporaryDirectory() as folder:
            timer = f"import time; start = time.perf_counter(); {code}; print(time.perf_counter() - start)"
            return float(
                subprocess.check_output([sys.executable, "-c", timer], env=os.environ | {"NUMBA_CACHE_DIR": folder})
            )

    rows, peer = [], seconds("import scipy.stats")
    for p in 1, 2, 10:
        code = f"import esndist, numpy; esndist.TESN(0, numpy.eye({p}) + 0.5, 1, a=0).cov()"
        warm = seconds(code)
        rows.append([p, f"{cold(code):.1f}", f"{warm:.2f}", f"{warm / peer:.2f}x"])
    table(
        ["p", "first `cov()` ever, s", "in a new process, s", f"against `import scipy.stats` ({peer:.2f} s)"],
        rows,
    )


SECTIONS = {
    "moments": moments,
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
