"""`ESN.constrain` against quadrature of the density, order statistics, and boxes in other coordinates."""

import math
import pickle
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.spatial import ConvexHull

from esndist import ESN

INF = np.inf
NORMAL, SKEWED = ESN([0, 0], np.eye(2)), ESN([0.3, 0.0], [[1.5, 0.5], [0.5, 1.0]], [3.0, -1.0], -0.5)
TRIANGLE = [[1, 0], [0, 1], [1, 1]], [0, 0, -INF], [INF, INF, 1]


def assert_moments(X, log_mass, mean, cov, tol, method="auto"):
    sd = np.sqrt(np.diag(cov))
    assert abs(X.log_mass() - log_mass) <= tol
    assert (np.abs(X.mean(method=method) - mean) <= tol * sd).all()
    assert (np.abs(X.cov(method=method) - cov) <= tol * np.outer(sd, sd)).all()


def over_polygon(distribution, corners):
    """Log mass, mean and covariance by Gauss-Legendre rules on a fan of triangles."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    (s, t), cell = (x.reshape(-1, 1) for x in np.meshgrid(*[(nodes + 1) / 2] * 2)), np.outer(weights, weights).ravel()
    sides = list(pairwise(corners[1:] - corners[0]))
    x = np.concatenate([s * ((1 - t) * u + t * v) for u, v in sides])
    logs = distribution.logpdf(corners[0] + x)
    w = np.concatenate([cell / 4 * s[:, 0] * abs(np.linalg.det([u, v])) for u, v in sides]) * np.exp(logs - logs.max())
    return np.log(w.sum()) + logs.max(), corners[0] + w @ x / w.sum(), np.cov(x.T, aweights=w, ddof=0)


def polygon(distribution, points, **options):
    hull = ConvexHull(points)
    X = distribution.constrain(hull.equations[:, :2], upper=-hull.equations[:, 2], **options)
    return X, over_polygon(distribution, points[hull.vertices])


def test_the_triangle():
    X = NORMAL.constrain(*TRIANGLE)
    assert X.mass() == pytest.approx(0.0677300307, abs=1e-10)
    assert_allclose(X.mean(), 0.32223956, atol=1e-8)
    assert X.error_estimate() <= 1e-6 and X.dim == 2
    assert_allclose(X.std() ** 2, np.diag(X.cov()))


@pytest.mark.parametrize("method", ["auto", "integration"])
@given(st.integers(0, 10**6), st.integers(3, 6), st.sampled_from([1.0, 0.1, 1e-4]), st.sampled_from([0.0, 1.0, 6.0]))
def test_polygons(method, seed, count, size, distance):
    random = np.random.default_rng(seed)
    X, truth = polygon(
        SKEWED, distance * random.normal(size=2) + min(size, 1 / (1 + distance) ** 2) * random.normal(size=(count, 2))
    )
    assume(len(X.A) <= 4 or size == 1)
    assert_moments(X, *truth, {3: 1e-6, 4: 1e-5, 5: 1e-5, 6: 2e-4}[len(X.A)], method)


@pytest.mark.parametrize(("count", "tol"), [(12, 1e-3), (25, 3e-3), (100, 1e-2)])
def test_many_more_constraints_than_dimensions(count, tol):
    angles = 2 * np.pi * np.arange(count) / count
    X, truth = polygon(SKEWED, np.column_stack([np.cos(angles), np.sin(angles)]))
    assert_moments(X, *truth, tol)


@pytest.mark.parametrize(
    ("p", "every_pair", "tol"), [(3, False, 1e-9), (3, True, 1e-9), (5, True, 2e-4), (9, False, 2e-4)]
)
def test_an_ordering_gives_the_order_statistics(p, every_pair, tol):
    A = [np.eye(p)[j] - np.eye(p)[i] for i, j in (combinations(range(p), 2) if every_pair else pairwise(range(p)))]
    X = ESN(0, np.eye(p)).constrain(A, 0.0)

    def moments(x):
        return np.outer([x, x * x], p * stats.binom.pmf(np.arange(p), p - 1, stats.norm.cdf(x))) * stats.norm.pdf(x)

    first, second = integrate.quad_vec(moments, -10, 10, epsabs=1e-13)[0]
    assert X.log_mass() == pytest.approx(-math.lgamma(p + 1), abs=tol)
    assert_allclose([X.mean(), X.var()], [first, second - first**2], rtol=0, atol=tol / 3)


@pytest.mark.parametrize(("lower", "upper"), [([0, -1], [2, INF]), ([40, -INF], [INF, 3]), ([1, 0], [1 + 1e-6, 5])])
def test_as_many_rows_as_dimensions_are_a_box_in_other_coordinates(lower, upper):
    A = np.array([[1.0, 2.0], [-1.0, 0.5]])
    W, back = SKEWED.affine(A).truncate(lower, upper), np.linalg.inv(A)
    assert_moments(SKEWED.constrain(A, lower, upper), W.log_mass(), back @ W.mean(), back @ W.cov() @ back.T, 1e-9)


def test_one_row_in_many_dimensions():
    """Along the row it is a truncated normal, and across it nothing changes."""
    p, along = 40, stats.truncnorm(-0.5, 2.0)
    X = ESN(0, np.eye(p)).constrain(np.ones(p), -0.5 * p**0.5, 2 * p**0.5, tol=1e-9)
    truth = np.full(p, along.mean() / p**0.5), np.eye(p) + (along.var() - 1) / p
    assert_moments(X, np.log(stats.norm.cdf(2) - stats.norm.cdf(-0.5)), *truth, 1e-9)


def test_parallel_idle_and_zero_rows_change_nothing():
    A = [[1, 0], [-2, 0], [0, 0], [0, 1], [3, 3], [0, 1]]
    X, box = (
        SKEWED.constrain(A, [0, -4, -1, -INF, -INF, -INF], [5, INF, 0, 1, INF, 1], tol=1e-9),
        SKEWED.truncate([0, -INF], [2, 1]),
    )
    assert_moments(X, box.log_mass(), box.mean(), box.cov(), 1e-9)
    assert_moments(SKEWED.constrain([1, 1]), 0.0, SKEWED.mean(), SKEWED.cov(), 1e-9)


def test_a_scalar_variance():
    X, box = ESN(1.0, 4.0, 2.0).constrain(-2.0, -6.0, 0.0), ESN(1.0, 4.0, 2.0).truncate(0.0, 3.0)
    assert_allclose([X.mean(), X.cov(), X.pdf(1.0)], [box.mean(), box.cov(), box.pdf(1.0)], rtol=1e-9)
    assert X.rvs(3, 0).shape == (3,)


def test_the_density():
    X, x = SKEWED.constrain(*TRIANGLE), np.array([[0.2, 0.3], [0.0, 1.0], [0.6, 0.6], [np.nan, 0.0], [INF, 0.0]])
    assert_allclose(X.pdf(x), [*(SKEWED.pdf(x[:2]) / X.mass()), 0.0, np.nan, 0.0], rtol=1e-12)


@pytest.mark.parametrize(
    "constraints", [TRIANGLE, ([[1, 1]], 30.0, INF), (TRIANGLE[0], [9, 9, -INF], [INF, INF, 18.1])]
)
def test_draws(constraints):
    X, n = SKEWED.constrain(*constraints), 20_000
    x = X.rvs(n, random_state=0)
    assert np.isfinite(X.logpdf(x)).all()
    white = np.linalg.solve(np.linalg.cholesky(X.cov()), (x - X.mean()).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / n**0.5 and np.abs(np.cov(white) - np.eye(2)).max() < 10 / n**0.5


def test_draws_are_exact_however_soft_the_constraints_are():
    X, n = NORMAL.constrain(*TRIANGLE), 20_000
    mean, soft = X.mean(), NORMAL.constrain(*TRIANGLE)
    soft._engine.constraints.jitter[-1] = 0.03
    x = soft.rvs(n, random_state=0)
    assert np.isfinite(X.logpdf(x)).all() and (np.abs(x.mean(axis=0) - mean) < 4 * X.std() / n**0.5).all()


def test_batches_broadcast():
    mu, upper = np.array([[[0.0, 0.0]], [[0.5, 30.0]]]), np.array([[INF, INF, top] for top in (1.0, 2.0, 1e-3)])
    X = ESN(mu, SKEWED.Sigma, SKEWED.lam).constrain(*TRIANGLE[:2], upper)
    assert (X.cov().shape, X.mass().shape, X.rvs(4, 0).shape) == ((2, 3, 2, 2), (2, 3), (4, 2, 3, 2))
    assert np.isfinite(X.logpdf(X.rvs(4, 0))).all()
    for i, j in np.ndindex(2, 3):
        alone = ESN(mu[i, 0], SKEWED.Sigma, SKEWED.lam).constrain(*TRIANGLE[:2], upper[j])
        assert_moments(alone, X.log_mass()[i, j], X.mean()[i, j], X.cov()[i, j], 2e-6)


def test_it_is_frozen_and_pickles():
    A, lower, upper = map(np.array, TRIANGLE)
    X = SKEWED.constrain(A, lower, upper, tol=1e-7)
    copy = pickle.loads(pickle.dumps(X))
    A[...] = lower[...] = 0
    assert_array_equal(copy.cov(), X.cov())
    assert repr(copy) == repr(X) and "A=[[1, 0], [0, 1], [1, 1]]" in repr(X) and copy.tol == 1e-7
    with pytest.raises(AttributeError, match="immutable"):
        X.A = A


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ((TRIANGLE[0], [0, 0, -INF], [INF, INF, -1]), "no region"),
        ((TRIANGLE[0], [0, 0, -INF], [INF, INF, 0]), "no region"),
        (([[1, -1], [-1, 1]], 0.0), "parallel rows"),
        (([[0, 0]], 1.0), "row of A is zero"),
        (([[1, 0], [0, 1]], [0, 1], [1, 1]), "lower must be below upper, .* in row 1"),
        (([[1, 0]], np.nan), "lower must not hold NaN"),
        (([[1, 0, 0]],), "A has shape"),
        (([[1, np.nan]],), "A must be finite"),
        ((TRIANGLE[0], [0, 0]), "the number of rows of A"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(ValueError, match=message):
        NORMAL.constrain(*constraints)


def test_labels_and_methods_are_checked():
    X = ESN(pd.Series([0.0, 0.0], ["x", "y"]), np.eye(2))
    with pytest.raises(ValueError, match="A is labelled"):
        X.constrain(pd.DataFrame([[1.0, 2.0]], columns=["y", "x"]), 0.0)
    with pytest.raises(ValueError, match="lower is labelled"):
        X.constrain(pd.DataFrame(np.eye(2), ["u", "v"], ["x", "y"]), pd.Series([0.0, 1.0], ["v", "u"]))
    with pytest.raises(ValueError, match="method must be one of 'auto', 'integration'"):
        X.constrain([1, 1], 0.0).mean(method="recurrence")
