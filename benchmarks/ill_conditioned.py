"""Dense, nearly singular covariances and steep skews, against a slow method that shares no code with the library.

    python benchmarks/ill_conditioned.py [LOG2_POINTS]

The reference is plain rejection: Sobol' points of the untruncated normal of p + 1 dimensions, of which those in the
box are kept. Eight scramblings give its standard error.
"""

import sys
import warnings

import numpy as np
from cases import median_time, ms, normal_problem, random_problem, table
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from esndist import TESN, AccuracyWarning
from esndist.engines.choice import default_tolerance

SCRAMBLINGS, PIECE = 8, 2**15


def problem(p, kind, steep):
    """Eigenvalues fall evenly in the log over five powers of ten. The box is wide enough for rejection to work."""
    rng = np.random.default_rng([p, steep])
    axes = np.linalg.qr(rng.normal(size=(p, p)))[0]
    Sigma = axes * np.geomspace(1, 1e-5, p) @ axes.T
    sd, lam = np.sqrt(np.diag(Sigma)), rng.normal(size=p) * (300 if steep else 1)
    a = -sd * rng.uniform(0.8, 2.5, p) if kind == "double" else np.full(p, -np.inf)
    return np.zeros(p), Sigma, lam, 0.3 * np.linalg.norm(lam), a, sd * rng.uniform(0.5, 2.5, p)


def flat(log_mass, mean, cov, sd):
    return np.concatenate([[log_mass], mean / sd, (cov / np.outer(sd, sd)).ravel()])


def by_rejection(arguments, points, seed, sd):
    _, Omega, lower, upper = normal_problem(*arguments)
    values, axes = np.linalg.eigh(Omega)
    factor, sobol, sums = (axes * np.sqrt(values))[:, ::-1], qmc.Sobol(len(Omega), seed=seed), 0.0
    for _ in range(points // PIECE):
        x = ndtri(sobol.random(PIECE) + 2.0**-31) @ factor.T
        x = x[((x > lower) & (x < upper)).all(axis=1)]
        x[:, -1] = 1.0
        sums = sums + x.T @ x
    count, mean = sums[-1, -1], sums[-1, :-1] / sums[-1, -1]
    return flat(np.log(count / points / ndtr(upper[-1])), mean, sums[:-1, :-1] / count - np.outer(mean, mean), sd)


def main(points=2**22, sizes=(6, 10, 20)):
    rows = []
    for p, kind, steep in ((p, kind, steep) for p in sizes for kind in ("double", "right") for steep in (0, 1)):
        arguments, tol = problem(p, kind, steep), default_tolerance(p)
        seconds, ordinary = (
            median_time(lambda *g: TESN(*g).cov(), lambda _, g=g: g, 0.1)[0]
            for g in (arguments, random_problem(p, kind, 0))
        )
        X = TESN(*arguments)
        runs = np.array([by_rejection(arguments, points, seed, X.std()) for seed in range(SCRAMBLINGS)])
        gaps = np.abs(flat(X.log_mass(), X.mean(), X.cov(), X.std()) - runs.mean(axis=0))
        noise = runs.std(axis=0, ddof=1).max() / SCRAMBLINGS**0.5
        times = ms(seconds), f"{seconds / ordinary:.0f}"
        rows.append([p, kind, "300" if steep else "1", *times, f"{tol:.0e}", f"{gaps.max():.0e}", f"{noise:.0e}"])
    names = ["p", "limits", "size of lam", "ms", "times an ordinary case", "tol", "largest difference"]
    table([*names, "standard error of the reference"], rows)


if __name__ == "__main__":
    warnings.simplefilter("error", AccuracyWarning)
    main(*(2 ** int(power) for power in sys.argv[1:]))
