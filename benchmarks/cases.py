"""The reference cases, and the timing that the benchmarks share."""

import json
import time
from pathlib import Path

import numpy as np

_DATA = Path(__file__).parents[1] / "tests" / "data"
CASES = {case["name"]: case for case in json.loads((_DATA / "moments.json").read_text())}
HARD = json.loads((_DATA / "hard.json").read_text())


def arguments(case, shift=0.0):
    """The constructor's arguments. Shifting `mu`, `a` and `b` makes a new problem with a known answer."""
    names = [name for name in ("mu", "Sigma", "lam", "tau", "a", "b") if name in case]
    return [np.array(case[name], float) + shift * (name in ("mu", "a", "b")) for name in names]


def normal_problem(mu, Sigma, lam, tau, a=-np.inf, b=np.inf):
    """Mean, covariance and box of the equivalent normal vector of p + 1 dimensions, for the normal-only peers."""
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


def random_problem(p, kind, seed):
    """The arguments of a `TESN` like the ordinary reference cases. With "dense" in its kind, Sigma has no factors."""
    rng = np.random.default_rng([p, seed])
    loadings = rng.normal(size=(p + 1, 2))
    loadings *= (np.append(rng.uniform(0.35, 0.85, p), rng.uniform(0.75, 0.9)) / np.hypot(*loadings.T))[:, None]
    joint = loadings @ loadings.T + np.diag(1 - (loadings**2).sum(axis=1))  # the selection variable is last
    if "dense" in kind:
        joint = np.corrcoef(rng.normal(size=(p + 1, 3 * p + 3)))
    sd, mu, a = rng.uniform(0.6, 2, p), rng.normal(0, 0.7, p), rng.uniform(-2, 0, p)
    b, Sigma, delta = a + rng.uniform(1, 3.5, p), joint[:p, :p] * np.outer(sd, sd), joint[p, :p] * sd
    values, vectors = np.linalg.eigh(Sigma)
    direction = vectors / np.sqrt(values) @ vectors.T @ delta
    stretch = 1 / np.sqrt(1 - direction @ direction)
    lower = mu + sd * a if "double" in kind else np.full(p, -np.inf)
    return [mu, Sigma, direction * stretch, rng.uniform(-1, 1) * stretch, lower, mu + sd * b]
