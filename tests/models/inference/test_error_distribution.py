"""The skew-t error of predictions, and the generator of rows that differ in scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from esndist import EST, TEST, AccuracyWarning
from esndist.distributions.skew_t_generator import skew_t
from esndist.engines.scale_mixture import tilting
from esndist.mixing.student import StudentScale
from esndist.models.inference.errors import SkewError, checked_log_mgf

INF = np.inf


def log_mgf(X, t, b):
    """By Gauss-Legendre on the density, on panels that grow away from zero and from the limit."""
    steps, (nodes, weights) = np.geomspace(1e-3, 1e12, 400), np.polynomial.legendre.leggauss(16)
    cuts = np.unique(np.minimum(np.r_[-steps, steps, b - steps, b], b))
    half = np.diff(cuts)[:, None] / 2
    x = cuts[:-1, None] + half * (1 + nodes)
    return special.logsumexp(t * x + X.logpdf(x), b=half * weights)


@pytest.mark.parametrize("lam", [0.0, -3.0])
@pytest.mark.parametrize("nu", [0.1, 0.5, 4.0, 100.0, 1e4])
def test_the_mean_of_an_exponential_below_a_limit(nu, lam):
    """At nu = 100 the last row has two modes of like mass: at the centre, and at the limit."""
    t, b = np.array([0.7, 3.0, 1e-3, 0.1]), np.array([1.0, -20.0, 50.0, 6600.0 if nu > 1 else 100.0])
    expected = [log_mgf(EST(0.0, 1.0, lam, 0.5, nu=nu), *row) for row in zip(t, b, strict=True)]
    found = [SkewError(lam, 0.5, StudentScale(nu)).log_mgf(t[[i]], np.array([-INF]), b[[i]])[0] for i in range(4)]
    assert_allclose(found, expected, rtol=0, atol=1e-7)


def test_a_mean_that_misses_its_tolerance_warns(monkeypatch):
    monkeypatch.setattr(tilting, "STEEPEST", 10.0)
    t, a, b = np.ones((1, 1)), np.full((1, 1), -INF), np.ones((1, 1))
    with pytest.warns(AccuracyWarning, match="arithmetic mean"):
        SkewError(1.0, 0.0, StudentScale(2.0)).log_mgf(t[0], a[0], b[0])
    with pytest.warns(AccuracyWarning, match="arithmetic mean"):
        checked_log_mgf(TEST(0.0, t, 1.0, 0.0, a, b, nu=3.0)._engine, t, given_box=True)


def test_a_far_quantile_of_students_t():
    X = EST(0.0, 1.0, nu=0.05)
    assert_allclose(
        SkewError(0.0, 0.0, StudentScale(0.05)).ppf(np.array([X.cdf(-1e250), 0.5])), [-1e250, 0], rtol=1e-8, atol=1e-9
    )


def test_the_generator_follows_a_heavy_tail():
    X, Y = skew_t(0.0, 0.0, 0.05, 1.0, 2.0), skew_t(2.0, 0.0, 1.05, 1.0, 2.0)
    assert X.entropy() == pytest.approx(stats.t.entropy(0.05, 1.0, 2.0), rel=1e-10)
    assert_allclose([Y.expect(), Y.moment(1)], EST(1.0, 4.0, 2.0, nu=1.05).mean(), rtol=1e-8)
    assert X.moment(2) == INF and np.isnan(X.moment(1))
