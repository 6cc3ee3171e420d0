"""The reference cases, and the timing that the benchmarks share."""

import json
import time
from pathlib import Path

import numpy as np

_FILE = Path(__file__).parents[1] / "tests" / "data" / "moments.json"
CASES = {case["name"]: case for case in json.loads(_FILE.read_text())}


def arguments(case, shift=0.0):
    """The constructor's arguments. A shift of the location and limits makes a new problem with a known answer."""
    names = [name for name in ("mu", "Sigma", "lam", "tau", "a", "b") if name in case]
    return [np.array(case[name], float) + shift * (name in ("mu", "a", "b")) for name in names]


def normal_problem(mu, Sigma, lam, tau, a=-np.inf, b=np.inf):
    """Mean, covariance and limits of the normal vector of one more dimension that the normal-only peers take."""
    values, vectors = np.linalg.eigh(Sigma)
    stretch = np.sqrt(1 + lam @ lam)
    delta = vectors * np.sqrt(values) @ vectors.T @ lam / stretch
    Omega = np.block([[Sigma, -delta[:, None]], [-delta, 1.0]])
    return np.append(mu, 0), Omega, np.append(a + 0 * mu, -np.inf), np.append(b + 0 * mu, tau / stretch)


def error(case, mean, cov, shift=0.0):
    """The largest error of a mean and covariance, in standard deviations."""
    p, sd = case["p"], np.sqrt(np.diag(case["cov"]))
    off = (mean[:p] - shift - case["mean"]) / sd, (cov[:p, :p] - case["cov"]) / np.outer(sd, sd)
    return max(np.abs(part).max() for part in off)


def median_time(call, prepare=lambda turn: (), seconds=0.5):
    """Median seconds of ``call(*prepare(turn))`` after one untimed call, and the result at turn 0."""
    result, times = call(*prepare(0)), []
    while len(times) < 3 or sum(times) < seconds:
        given = prepare(len(times) + 1)
        start = time.perf_counter()
        call(*given)
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def table(header, rows):
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def ms(seconds):
    return f"{float(f'{1e3 * seconds:.3g}'):,g}"
