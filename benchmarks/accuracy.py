"""How far TESN's error estimate can be trusted, over seeded random problems with independently known answers.

    python benchmarks/accuracy.py [--count 1050] [--cache DIRECTORY] [--list]

Prints Markdown tables by dimension, kind and structure. Fails if the estimate covers the true error in
under 99% of the problems, if a result misses its tolerance tenfold without a warning, or if a reference does
not converge.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Memory
from known_answers import Answer, Chain, Dense, Factors, Independent, anchors
from tqdm import tqdm

from esndist import TESN, AccuracyWarning

KINDS = "two-sided", "one-sided", "mixed", "tails", "thin", "strong skew", "high correlation"
# The smallest and largest p, the default tolerance, and the share of the problems.
BANDS = [
    (1, 1, 1e-9, 3),
    (2, 2, 1e-9, 4),
    (3, 3, 1e-9, 5),
    (4, 5, 1e-5, 6),
    (6, 10, 2e-4, 6),
    (11, 20, 1e-3, 4),
    (21, 50, 3e-3, 2),
]
ROTA = [band for band in BANDS for _ in range(band[3])]
SETTLED = 1e-2  # of the tolerance: the most by which a reference may move on a finer grid


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def directions(random, count, dimension):
    vectors = random.standard_normal((count, dimension))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def random_distribution(random, kind, p):
    sign, threshold, at = random.choice([-1, 1], p), random.uniform(-1.5, 2), random.integers(p)
    alpha, links = np.zeros(p), sign[1:] * random.uniform(0.2, 0.9, p - 1)
    alpha[max(at - 1, 0) : at + 1] = random.uniform(-2, 2, min(at + 1, 2))
    if kind == "strong skew":
        if p > 1 and random.random() < 0.5:
            size = log_uniform(random, 8, 50)
            return Independent(size * directions(random, 1, p)[0], -threshold * size)
        # Above one dimension lam is rounded, which in the short tail moves the answer by eps * lam^2.
        alpha = np.eye(p)[at] * sign[at] * log_uniform(random, 10, 1e4 if p == 1 else 100)
        return Chain(links, alpha, -threshold * abs(alpha[at]), at)
    if kind == "high correlation":
        if random.random() < 0.5:
            return Chain(sign[1:] * (1 - log_uniform(random, 0.005, 0.05, p - 1)), alpha, -threshold, at)
        shared = np.append(1 - log_uniform(random, 1e-4, 0.03) * random.uniform(1, 3, p), random.uniform(0.1, 0.9))
        return Factors((np.append(sign, 1) * np.sqrt(shared))[:, None], threshold)
    structure = random.integers(3 if p <= 3 else 2)
    if structure == 0:
        return Factors(directions(random, p + 1, 2) * random.uniform(0.3, 0.9, (p + 1, 1)), threshold)
    if structure == 1:
        return Chain(links, alpha, -threshold * np.sqrt(1 + alpha @ alpha), at)
    rows, alpha = directions(random, p, p + 2), random.uniform(-1.5, 1.5, p)
    return Dense(0.9 * rows @ rows.T + 0.1 * np.eye(p), alpha, -threshold * np.sqrt(1 + alpha @ alpha))


def random_limits(random, kind, distribution):
    """Standardised truncation limits. Under high correlation the box holds a typical point, so as not to be a tail."""
    p = len(distribution.alpha)
    a = random.uniform(-2, 0.7, p)
    b, side = a + random.uniform(0.5, 3.5, p), random.integers(4, size=p)  # both, lower, upper, neither
    if kind == "high correlation":
        typical = np.linalg.cholesky(distribution.correlation) @ random.standard_normal(p)
        a, b = typical - random.uniform(0, 1.5, p), typical + random.uniform(0.05, 1.5, p)
    side[random.integers(p)] = random.integers(3)
    side = {"two-sided": 0 * side, "one-sided": 1 + side % 2}.get(kind, side)
    chosen = random.permutation(p)[: random.integers(1, min(p, 6) + 1)]
    if kind == "tails":
        far, above = log_uniform(random, 4, 30, len(chosen)), random.random(len(chosen)) < 0.5
        a[chosen], b[chosen] = np.where(above, far, -far - 2), np.where(above, far + 2, -far)
        side[chosen] = np.where(above, 1, 2) * (random.random(len(chosen)) < 0.7)
    a = np.round(a * 2**20) / 2**20
    if kind == "thin":
        b[chosen], side[chosen] = a[chosen] + log_uniform(random, 1e-10, 1e-2, len(chosen)), 0
    return np.where(side <= 1, a, -np.inf), np.where(side % 2 == 0, b, np.inf)


def distance(one, other, excused=0.0):
    """The largest difference between two answers' means and covariances, in standard deviations as ``tol`` is."""
    sd = np.sqrt(np.diag(other.cov))
    off = (np.abs(one.offset - other.offset) - excused) / sd
    return np.max(np.append(off, np.abs(one.cov - other.cov) / np.outer(sd, sd)))


def problem(seed):
    """Kind, band, distribution, standardised truncation limits, and scales: powers of two, which round nothing."""
    random, kind, band = (np.random.default_rng(seed), KINDS[seed % len(KINDS)], ROTA[seed // len(KINDS) % len(ROTA)])
    distribution = random_distribution(random, kind, random.integers(band[0], band[1] + 1))
    a, b = random_limits(random, kind, distribution)
    return kind, band, distribution, a, b, 2.0 ** random.integers(-1, 2, len(a))


def settled_answer(distribution, a, b):
    """The reference answer, refined until it converges, and how far the last refinement moved it."""
    coarse = distribution.answer(a, b, 1.0)
    for density in 1.4, 2.0, 2.8, 4.0:
        fine = distribution.answer(a, b, density)
        moved = max(
            distance(coarse, fine, np.spacing(np.abs(fine.offset))),
            abs(coarse.log_mass - fine.log_mass) / max(1, abs(fine.log_mass)),
        )
        if moved < 2e-12:
            break
        coarse = fine
    return fine, moved


def frozen(distribution, a, b, scale):
    Sigma = distribution.correlation * np.outer(scale, scale)
    values, axes = np.linalg.eigh(Sigma)
    lam = axes * np.sqrt(values) @ axes.T @ (distribution.alpha / scale)
    return TESN(0.0, Sigma, lam, distribution.tau, a * scale, b * scale)


class Outcome(NamedTuple):
    seed: int
    kind: str
    band: str
    structure: str
    tol: float
    error: float
    mass_error: float
    estimate: float
    unsettled: float
    warned: bool

    @property
    def covered(self):
        return self.estimate >= self.error - self.unsettled

    @property
    def miss(self):
        return max(self.error, self.mass_error) / self.tol


def outcome(seed, solve):
    kind, (low, high, tol, _), distribution, a, b, scale = problem(seed)
    (truth, unsettled), X = solve(distribution, a, b), frozen(distribution, a, b, scale)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", AccuracyWarning)
        mean = X.mean() / scale
        got = Answer(X.log_mass(), mean - anchors(a, b), X.cov() / np.outer(scale, scale))
    rounding = 4 * np.spacing(np.abs(mean)) + 2 * np.spacing(np.abs(truth.offset)) * np.isfinite(b - a)
    errors = distance(got, truth, rounding), abs(got.log_mass - truth.log_mass) - 1e-13 * abs(truth.log_mass)
    errors = np.nan_to_num(errors, nan=np.inf).tolist()
    names = kind, f"{low}-{high}" if low < high else str(low), type(distribution).__name__.lower()
    return Outcome(seed, *names, tol, *errors, float(X.error_estimate()), float(unsettled), bool(caught))


def row(name, outcomes):
    misses, warned = np.array([o.miss for o in outcomes]), np.array([o.warned for o in outcomes])
    entries = [
        len(outcomes),
        f"{np.mean([o.covered for o in outcomes]):.1%}",
        f"{np.median([o.error for o in outcomes]):.0e}",
        f"{np.median([o.estimate for o in outcomes]):.0e}",
        f"{misses.max():.2g}",
        warned.sum(),
        np.sum((misses > 1) & ~warned),
    ]
    return f"| {name} | {' | '.join(map(str, entries))} |"


def table(title, field, outcomes):
    columns = [
        title,
        "Problems",
        "Covered",
        "Median error",
        "Median estimate",
        "Worst error / tol",
        "Warned",
        "Silent misses",
    ]
    lines = [f"| {' | '.join(columns)} |", "| --- |" + " ---: |" * (len(columns) - 1)]
    for name in dict.fromkeys(getattr(o, field) for o in outcomes):
        lines.append(row(name, [o for o in outcomes if getattr(o, field) == name]))
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=5 * len(KINDS) * len(ROTA), help="number of problems")
    parser.add_argument("--cache", help="directory that keeps the references between runs")
    parser.add_argument("--list", action="store_true", help="also print each problem that warns or falls short")
    options = parser.parse_args()
    solve, outcomes = Memory(options.cache, verbose=0).cache(settled_answer), []
    for seed in tqdm(range(options.count), disable=None):
        outcomes.append(o := outcome(seed, solve))
        if options.list and (o.warned or o.miss > 1 or not o.covered or not o.unsettled <= SETTLED * o.tol):
            print(o, flush=True)
    print(table("p", "band", outcomes), row("all", outcomes), sep="\n", end="\n\n")
    print(table("Kind", "kind", outcomes), table("Structure", "structure", outcomes), sep="\n\n", end="\n\n")
    unsettled = np.array([o.unsettled for o in outcomes])
    print(f"References settled to {np.median(unsettled):.0e} at the median, {unsettled.max():.0e} at worst.")
    trusted = np.mean([o.covered for o in outcomes]) >= 0.99 and all(o.warned or o.miss <= 10 for o in outcomes)
    return 0 if trusted and all(o.unsettled <= SETTLED * o.tol for o in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
