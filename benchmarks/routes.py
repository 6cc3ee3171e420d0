"""CPU time and error of the mean and covariance, with and without the route that applies Stein's identity twice.

    python benchmarks/routes.py

A line is a set of problems. The reference cases have known answers. The dense ones are compared with a run without
that route at a tenth of the tolerance. "Offered" counts the problems whose correlations are mild enough
for the route, which is in esndist/gaussian/stein_twice.py.
"""

import time
from unittest import mock

import numpy as np
from cases import CASES, arguments, error, ms, random_problem, table

from esndist import TESN
from esndist.engines.choice import default_tolerance
from esndist.gaussian import stein_twice


def solve(given, tol, with_route, seconds=0.0):
    """CPU seconds a call, the mean and covariance, and whether the route was offered.

    The call is repeated for `seconds`, because the CPU clock may tick only every few milliseconds.
    """
    linearise, offered = stein_twice.linearise, set()

    def switch(*problem):
        found = linearise(*problem) if with_route else None
        offered.add(found is not None)
        return found

    with mock.patch.object(stein_twice, "linearise", switch):
        start, calls = time.process_time(), 0
        while not calls or time.process_time() - start < seconds:
            X, calls = TESN(*given, tol=tol), calls + 1
            moments = X.mean(), X.cov()
        return (time.process_time() - start) / calls, moments, any(offered)


def compare(problems, tol, repeats=3):
    """The entries of one line. The two variants alternate, and each problem counts with its median time."""
    seconds, errors, offered = np.empty((len(problems), repeats, 2)), np.empty((len(problems), 2)), 0
    for i, (given, answer) in enumerate(problems):
        for j, with_route in enumerate([True, False]):  # untimed: it loads kernels and builds lattices
            _, moments, is_offered = solve(given, tol, with_route)
            errors[i, j], offered = error(answer, *moments), offered + is_offered
        seconds[i] = [[solve(given, tol, with_route, 0.2)[0] for with_route in (True, False)] for _ in range(repeats)]
    medians = np.median(seconds, axis=1)
    ratios, means = medians[:, 1] / medians[:, 0], medians.mean(axis=0)
    ratio = f"{means[1] / means[0]:.1f} ({ratios.min():.1f} to {ratios.max():.1f})"
    return f"{tol:.0e}", f"{offered} of {len(problems)}", *map(ms, means), ratio, *(f"{e:.0e}" for e in errors.max(0))


def dense(p, kind, seed):
    given = random_problem(p, f"dense {kind}", seed)
    mean, cov = solve(given, default_tolerance(p) / 10, with_route=False)[1]
    return given, {"p": p, "mean": mean, "cov": cov}


def lines():
    for p in 10, 20, 50:
        tol, names = default_tolerance(p), [f"p{p}-{kind}" for kind in ("double", "right", "mixed")]
        known = [(arguments(CASES[name]), CASES[name]) for name in names if name in CASES]
        yield p, "reference", *compare(known, tol)
        yield p, "reference", *compare(known, tol / 5)
        yield p, "dense", *compare([dense(p, kind, seed) for kind in ("double", "right") for seed in range(2)], tol)


if __name__ == "__main__":
    names = ["ms: with", "without", "ratio (range)", "largest error: with", "without"]
    table(["p", "problems", "tol", "offered", *names], lines())
