"""Reprs, determinism, warnings and sizes."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from esndist import ESN, FESN, TESN, AccuracyWarning

INF = np.inf


def make(family, event=(2,), batch=()):
    Sigma = np.eye(*event) + 0.4 if event else 1.4
    mu = np.linspace(-0.5, 1, np.prod(batch + event, dtype=int)).reshape(batch + event)
    return family(mu, Sigma, 1.5, -0.3, **({"a": 0.0, "b": 3.0} if family is TESN else {}))


families = pytest.mark.parametrize("family", [ESN, TESN, FESN])


@families
def test_the_repr_rebuilds_a_small_distribution_and_abridges_a_large_one(family):
    X = make(family, batch=(3,))
    assert_allclose(eval(repr(X)).mean(), X.mean())
    assert len(repr(make(family, (300,)))) < 1000


def test_only_draws_touch_the_global_random_state():
    np.random.seed(1)
    first = make(TESN, (7,)).cov(), make(TESN, (7,)).log_mass(), make(TESN).rvs(2)
    np.random.seed(1)
    assert_array_equal(make(TESN).rvs(2), first[2])
    assert_array_equal(make(TESN, (7,)).cov(), first[0])
    assert make(TESN, (7,)).log_mass() == first[1]


def test_a_missed_tolerance_warns_every_time_at_the_callers_line():
    X = TESN(0, 1, a=1, tol=1e-17)
    for call in X.mean, X.mean, X.cov, X.log_mass, lambda: X.moment(3):
        with pytest.warns(AccuracyWarning, match="tolerance is 1e-1[67]") as caught:
            call()
        assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["recurrence", "normal"])
def test_a_named_method_runs_and_warns_where_it_cancels(method):
    X = TESN(0, 1, a=25, b=25.001)
    with pytest.warns(AccuracyWarning):
        assert X.cov(method=method) != pytest.approx(X.cov(), rel=1e-7)


def test_an_uncertain_mean_gives_no_warning_for_central_moments():
    Sigma = [[2.616498813066894, 1.7788340418771922], [1.7788340418771922, 1.2093453266723357]]
    X = TESN([-0.65, 1.26], Sigma, [-1.31, 0], -1e4, [-2.5, 3.77], [INF, 3.77 + 1e-10], tol=1e-10)
    with pytest.warns(AccuracyWarning):
        variance = X.var()[0]
    assert_allclose(X.moment([2, 0], central=True), variance, rtol=1e-9)


def test_two_hundred_dimensions():
    a = np.linspace(-2, 1, 200)
    Sigma = np.kron(np.eye(100), [[1, 0.6], [0.6, 1]])
    X, pairs = TESN(0, Sigma, a=a), TESN(0, Sigma[:2, :2], a=a.reshape(100, 2))
    assert np.abs((X.mean() - pairs.mean().ravel()) / X.std()).max() < X.error_estimate() < 1e-2
    assert_allclose(X.var(), pairs.var().ravel(), rtol=X.error_estimate())
    assert_allclose(X.log_mass(), pairs.log_mass().sum(), atol=1e-2)


@pytest.mark.parametrize("p", [150, 1100])
def test_many_dimensions_in_units_that_differ(p):
    sd, lam = np.geomspace(1e-4, 1e4, p), np.linspace(-1, 2, p)
    Sigma = np.kron(np.eye(p // 2), [[1, 0.6], [0.6, 1]]) * np.outer(sd, sd)
    blocks = [Sigma[i : i + 2, i : i + 2] for i in range(0, p, 2)]
    sigma_roots = [
        (S + np.sqrt(np.linalg.det(S)) * np.eye(2)) / np.sqrt(np.trace(S) + 2 * np.sqrt(np.linalg.det(S)))
        for S in blocks
    ]
    expected = np.einsum("kij,kj->ki", sigma_roots, lam.reshape(-1, 2)).ravel() * np.sqrt(2 / np.pi / (1 + lam @ lam))
    order = np.random.default_rng(0).permutation(p)
    mean = ESN(0, Sigma[np.ix_(order, order)], lam[order]).mean()
    assert_allclose(mean / sd[order], (expected / sd)[order], atol=1e-12)


def test_memory_is_bounded_by_chunks():
    X, wide = (
        ESN(np.linspace(0, 1, 400)[:, None] * np.ones(20), np.eye(20)),
        ESN(np.zeros((3000, 100)), np.eye(100), 1),
    )
    X.pdf(np.zeros(20)), make(ESN).mean()
    tracemalloc.start()
    density, mean = X.pdf(np.zeros((1000, 1, 20))), wide.mean()  # 64 MB of points, and 240 MB of covariances
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6
    assert_allclose(density[-1, 0], stats.norm.pdf(0) ** 20)
    assert_allclose(mean, np.sqrt(2 / np.pi / 101))
