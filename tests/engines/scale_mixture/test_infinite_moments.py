"""The signs of infinite moments, against the growth of a product's positive and negative parts in ever larger boxes."""

from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from esndist import EST, FEST, TEST

INF = np.inf
PAIR = [0.3, -0.2], [[1.5, 0.9], [0.9, 1.0]], [0.5, -0.3], -0.5
INTERVALS = (-3, -1), (-1, 0), (-1, 3), (0, INF), (-1, INF), (-INF, -2), (-INF, 1), (-INF, INF)


def midpoints(lower, upper):
    """A rough rule in asinh(x), out to 1e16, with a break at zero."""
    ends = np.arcsinh(np.clip([lower, upper], -1e16, 1e16))
    cuts = np.sinh(np.unique(np.clip(np.r_[-38:38.1:0.5, -2:2:0.125], *ends)))
    return (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)


def rule(a, b, nu):
    (x, dx), (y, dy) = map(midpoints, a, b)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, np.outer(dx, dy).ravel() * EST(*PAIR, nu=nu).pdf(points)


def limit_of(points, weights, kappa):
    """Zero if neither part of the integral grows beyond 1e8, and otherwise the sum of their infinities."""
    terms, far = weights * points[:, 0] ** kappa[0] * points[:, 1] ** kappa[1], np.abs(points).max(axis=1) > 1e8
    parts = {sign: np.maximum(sign * terms, 0) for sign in (1, -1)}
    return sum(sign * INF for sign, part in parts.items() if part[far].sum() > 0.1 * part.sum()) + 0.0


def infinities(values):
    return np.where(np.isfinite(values), 0.0, values)


@pytest.mark.parametrize("nu", [1.0, 1.5])
def test_the_moments_of_every_kind_of_box(nu):
    for intervals in combinations_with_replacement(INTERVALS, 2):
        a, b = np.array(intervals, float).T
        X, (points, weights) = TEST(*PAIR, a, b, nu=nu, tol=1e-3), rule(a, b, nu)
        expected = [limit_of(points, weights, kappa) for kappa in product(range(4), repeat=2)]
        assert_array_equal(infinities(X.moments([3, 3])).ravel(), expected, err_msg=repr(X))
        if nu > 1:
            expected = [limit_of(points - X.mean(), weights, kappa) for kappa in ([2, 0], [1, 1], [0, 2], [1, 3])]
            found = *X.cov()[np.triu_indices(2)], X.moment([1, 3], central=True)
            assert_array_equal(infinities(found), expected, err_msg=repr(X))


def test_a_negative_interval_gives_its_sign():
    assert TEST(0, np.eye(2), nu=1, a=[-3, 0], b=[-1, INF]).moment([1, 2]) == -INF


def test_whole_and_folded_distributions():
    X = EST(*PAIR, nu=1.5)
    assert_array_equal(X.cov(), [[INF, np.nan], [np.nan, INF]])
    assert_array_equal(X.fold().cov(), np.full((2, 2), INF))
    assert_array_equal([X.fold().moment(kappa, central=True) for kappa in ([1, 1], [1, 3])], [INF, np.nan])
    assert_array_equal([FEST(*PAIR, nu=0.5).moment([1, 3]), *FEST(*PAIR, nu=0.5).mean()], INF)
