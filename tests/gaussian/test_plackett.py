"""The path of correlations against closed forms and against the nested rule, with which it shares nothing."""

import mpmath as mp
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from esndist import TESN
from esndist.gaussian.jacobi import diagonalise
from esndist.gaussian.plackett import ERROR, MASS, MEAN, follow_paths
from esndist.runtime.compiler import translation  # noqa: F401 (lets Numba compile helpers)

INF = np.inf


def solve(correlation, lower, upper, tol=1e-10):
    d = len(correlation)
    box = np.vstack([correlation, np.full(d, lower), np.full(d, upper)])
    return follow_paths(box[None], d, int(np.prod(1 + np.isfinite(box[d:]).sum(axis=0))), tol)[0][0]


@pytest.mark.parametrize("d", [1, 2, 5, 9])
def test_an_orthant_of_correlation_one_half(d):
    """The orthant's mass is the probability that the first of d + 1 independent normals is the least."""
    found = solve(0.5 + 0.5 * np.eye(d), 0.0, INF)
    assert_allclose(found[MASS, 0], 1 / (d + 1), rtol=1e-10)
    least = mp.quad(lambda x: (d + 1) * x * mp.npdf(x) * mp.ncdf(-x) ** d, [-12, -2, 0, 2, 12])
    assert_allclose(found[MEAN], -float(least) * (d + 1) / d / np.sqrt(2), rtol=1e-9)


def test_a_mass_far_below_the_one_at_the_start():
    """Twelve normals are in order with probability 1 / 12!, and their differences start as independent."""
    correlation = np.eye(11) - 0.5 * (np.eye(11, k=1) + np.eye(11, k=-1))
    assert_allclose(solve(correlation, 0.0, INF, 1e-4)[MASS, 0], 1 / 479001600, rtol=1e-4)


def random_problem(random, p):
    """Any conditioning, skew and units; some boxes are thin, and some far."""
    loads, units = random.normal(size=(p, random.integers(1, p + 1))), 10 ** (3 * random.normal(size=p))
    Sigma = (loads @ loads.T + np.eye(p) * 10 ** random.choice([1, 0, -2, -6.0])) * np.outer(units, units)
    middle, width = random.normal(size=p) * random.choice([0.3, 2]), 10 ** random.uniform(-1.5, 0.7, p)
    sd, kind = np.sqrt(np.diag(Sigma)), random.integers(4, size=p)
    a, b = np.where(kind == 1, -INF, middle - width) * sd, np.where(kind == 2, INF, middle + width) * sd
    lam = random.normal(size=p) * 10 ** random.choice([0, 0, 2, 4])
    return 0.0, Sigma, lam, random.normal() * np.sqrt(1 + lam @ lam), a, b


@pytest.mark.filterwarnings("ignore::esndist.AccuracyWarning")
@pytest.mark.parametrize(("p", "count"), [(1, 150), (2, 150), (3, 100), (4, 30)])
def test_what_is_accepted_is_right_and_its_estimate_holds(p, count):
    random, ratios = np.random.default_rng(p), []
    for _ in range(count):
        arguments = random_problem(random, p)
        if not (fast := TESN(*arguments)._engine.fast_path).is_solved():
            continue
        other = TESN(*arguments, tol=1e-13 if p < 4 else 1e-9)
        mean, cov = other.mean(method="integration"), other.cov(method="integration")
        sd, log_mass = np.sqrt(np.diag(cov)), other._engine._integrated_log_mass().value
        parts = (fast.mean() - mean) / sd, (fast.cov() - cov) / np.outer(sd, sd), fast.log_mass().value - log_mass
        error = max(np.abs(part).max() for part in parts)
        assert error <= fast.tol
        ratios.append(error / (fast.errors()[0] + other.tol))
    assert len(ratios) > count / 2 and np.mean(np.array(ratios) <= 1) > 0.98


@pytest.mark.parametrize(("lower", "upper"), [(12.0, INF), (1.0, 1.0 + 1e-7), ([4.0, 4.0, -INF], [INF, INF, -4.0])])
def test_terms_that_cancel_show_in_the_error(lower, upper):
    assert not solve(0.5 + 0.5 * np.eye(3), lower, upper)[ERROR, 0] < 1e-6


def test_a_box_that_the_lattice_does_sooner_is_declined():
    correlation = 0.2 + 0.8 * np.eye(10)
    assert solve(correlation, -1.0, 1.0, 1e-3)[ERROR, 0] == INF
    assert solve(correlation, -1.0, 1.0, 1e-7)[ERROR, 0] < 1e-7


def test_jacobis_method_keeps_small_eigenvalues():
    units = 10.0 ** np.array([0, 9, -7, 3])
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(4, 9))) * np.outer(units, units)
    work = np.vstack([matrix := np.tril(matrix) + np.tril(matrix, -1).T, np.eye(4)])
    numba.njit(lambda work: diagonalise(work, 4, 8))(work)
    with mp.workdps(60):
        expected = np.array(mp.eigsy(mp.matrix(matrix.tolist()), eigvals_only=True).tolist(), float).ravel()
    assert_allclose(np.sort(np.diag(work)), expected, rtol=1e-13)
    assert_allclose(work[4:] * np.diag(work) @ work[4:].T, matrix, rtol=1e-11)
