"""Tables of many censored responses: the time of a fit, and the accuracy of what it reports.

    python benchmarks/panels.py [times] [accuracy]

`times` needs the public tables and their checker in ``../shared``. Its peer is that checker's log-likelihood: one
evaluation by plain Genz sampling in NumPy, with 16,384 Sobol points a row.
"""

import json
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import ESN, TESN, AccuracyWarning, CensoredESN

SHARED = Path(__file__).resolve().parents[2] / "shared"
FITS = {"Tobit": (0, None), "penalised": ("free", "azzalini"), "default": ("free", None)}


def _fit(data, kind):
    lam, penalty = FITS[kind]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return CensoredESN.from_intervals(*data, lam=lam).fit(penalty=penalty)


def _timed(call, *arguments):
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


def times(names=None, rounds=3):
    """Print the median times of whole fits with standard errors, and of the peer. The calls take turns."""
    if not SHARED.is_dir():
        print(f"Skipped the public tables: {SHARED} is absent.")
        return
    checker = runpy.run_path(str(SHARED / "check_panels.py"))
    names = names or [case["name"] for case in json.loads((SHARED / "reference" / "panels.json").read_text())]
    _fit(checker["panel"]("heron_lead"), "Tobit")  # imports what a fit needs
    print(f"| Table | Rows x responses | Peer, s | {' | '.join(f'{kind}, s / peers' for kind in FITS)} |")
    print("| --- " * 6 + "|")
    for name in names:
        data, seconds = checker["panel"](name), []
        for _ in range(rounds):
            own, (tobit, *_) = zip(*(_timed(_fit, data, kind) for kind in FITS), strict=True)
            seconds.append([_timed(checker["loglike"], *data, tobit.beta, tobit.Sigma, tobit.lam)[0], *own])
        peer, *own = np.median(seconds, axis=0)
        entries = " | ".join(f"{value:.2f} / {value / peer:.1f}" for value in own)
        print(f"| {name} | {' x '.join(map(str, data[0].shape))} | {peer:.2f} | {entries} |", flush=True)


def _simulated(seed):
    """60 to 120 rows of 3 to 8 correlated, skewed responses, 20% to 50% censored."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(60, 121), rng.integers(3, 9)
    loadings = rng.normal(0.5, 1, (p, p + 3))
    y = ESN(0.0, loadings @ loadings.T, rng.normal(0, 3 / np.sqrt(p), p)).rvs(n, random_state=rng)
    limit = np.quantile(y, rng.uniform(0.2, 0.5), axis=0)
    return np.where(y < limit, -np.inf, y), np.maximum(y, limit)


def _by_engines(lower, upper, results):
    """The log-likelihood by the distributions' own adaptive integrals, a row at a time."""
    whole, total = ESN(results.beta[0], results.Sigma, results.lam), 0.0
    for a, b in zip(lower, upper, strict=True):
        exact, distribution = list(np.flatnonzero(a == b)), whole
        if exact:
            total += whole.marginal(exact).logpdf(a[exact])
        if len(exact) < len(a):
            distribution = whole.conditional(exact, a[exact]) if exact else whole
            total += TESN(
                distribution.mu, distribution.Sigma, distribution.lam, distribution.tau, a[a < b], b[a < b], tol=3e-5
            ).log_mass()
    return total


def _score(params, results):
    """The gradient of the function that the fit maximised. The penalty is 0.8759 log(1 + 0.8562 lam'lam)."""
    lam = params[-len(results.lam) :] * bool(results.mle_settings["penalty"])
    return results.model.score(params) - np.pad(1.5 * lam / (1 + 0.85625 * lam @ lam), (len(params) - len(lam), 0))


def accuracy(count=40):
    """Compare `llf` with the distributions' integrals, and `bse` with differences of the most accurate score."""
    print("| Fit | Tables | Largest `llf_error` | Largest error | Within `llf_error` + 1e-4 | Worst `bse` of a fit |")
    print("| --- " * 6 + "|")
    for kind in "Tobit", "penalised":
        rows = []
        for seed in range(count):
            results = _fit(data := _simulated(seed), kind)
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                error = abs(results.llf - _by_engines(*data, results))
            bse_error = 0.0
            if np.isfinite(results.bse).all():
                bse = np.sqrt(
                    np.linalg.inv(-approx_fprime(results.params, _score, 1e-5, (results,), centered=True)).diagonal()
                )
                bse_error = np.abs(results.bse / bse - 1).max()
            rows.append([results.mle_retvals["llf_error"], error, bse_error])
        stated, error, bse_error = np.array(rows).T
        entries = f"{stated.max():.3f} | {error.max():.3f} | {(error <= stated + 1e-4).sum()}"
        print(
            f"| {kind} | {count} | {entries} | median {np.median(bse_error):.2%}, at most {bse_error.max():.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    for section in sys.argv[1:] or ["times", "accuracy"]:
        {"times": times, "accuracy": accuracy}[section]()
        print()
