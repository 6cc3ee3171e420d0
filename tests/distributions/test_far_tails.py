"""The skew-t distributions where the mass of an integral lies far away: far folds and limits, and a tiny nu."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import mp, student_cdf, student_density, student_moment
from scipy import special, stats

from esndist import EST, FEST, TEST, AccuracyWarning

INF = np.inf


def folded_moment(k, mu, nu):
    return student_moment(k, mu, 0, INF, nu) + (-1) ** k * student_moment(k, mu, -INF, 0, nu)


def skew_t_density(z, lam, tau, nu):
    """The definition, for an array of moderate z."""
    skew = special.stdtr(nu + 1, (tau + lam * z) * np.sqrt((nu + 1) / (nu + z * z)))
    return stats.t.pdf(z, nu) * skew / special.stdtr(nu, tau / np.hypot(1, lam))


def from_a_point(reach):
    """Gauss-Legendre nodes and weights on (0, exp(reach)), on panels that grow geometrically."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x = np.exp(np.arange(-40.0, reach, 0.5)[:, None] + (1 + nodes) / 4)
    return x.ravel(), (x * weights / 4).ravel()


@pytest.mark.parametrize("nu", [2.01, 3.0, 5.0])
@pytest.mark.parametrize("mu", [100.0, -1e4, 1e6])
def test_a_far_fold(mu, nu):
    X, mean = FEST(mu, 1.0, nu=nu), folded_moment(1, mu, nu)
    assert X.var() == pytest.approx(float(folded_moment(2, mu, nu) - mean**2), rel=1e-9)
    assert X.moment(2, central=True) == pytest.approx(X.var(), rel=1e-8)
    assert X.mean() == pytest.approx(float(mean), rel=1e-15, abs=1e-9)


@pytest.mark.parametrize("nu", [1.01, 1.5])
def test_a_far_fold_moves_a_mean_that_barely_exists(nu):
    X, mean = FEST(1e6, 1.0, nu=nu), float(folded_moment(1, 1e6, nu))
    assert X.mean() - 1e6 == pytest.approx(mean - 1e6, rel=1e-9, abs=2e-9)
    assert X.moment(1) == pytest.approx(mean, rel=1e-9)


def test_far_folds_of_a_skewed_pair():
    """``|X| = X + 2 N``, and N is not zero only beyond the fold, where the density is integrated."""
    X = EST([1e3, 2e3], [[1.0, 0.5], [0.5, 1.0]], [1.0, -0.5], 0.5, nu=2.5)
    y, weights = from_a_point(100)
    for i in 0, 1:
        one = X.marginal([i])
        negative = weights @ (y * skew_t_density(-y - X.mu[i], one.lam[0], one.tau, 2.5))
        assert X.fold().var()[i] == pytest.approx(X.var()[i] - 4 * negative * (X.mean()[i] + negative), rel=1e-9)


@pytest.mark.parametrize(
    ("k", "mu", "a", "b", "nu"),
    [
        (4, 1e6, -1e30, 1e30, 3.0),  # mu^4 hides the tails, until they outgrow it
        (8, 1e4, 0.0, 1e20, 6.0),
        (2, 1e4, -INF, INF, 2.001),
        (2, 0.0, -1e300, 1e300, 1.0),
        (1, 0.0, -1.0, 1e290, 0.1),
    ],
)
def test_a_raw_moment_reaches_a_far_limit(k, mu, a, b, nu):
    expected = student_moment(k, mu, a, b, nu) / student_moment(0, mu, a, b, nu)
    assert TEST(mu, 1.0, a=a, b=b, nu=nu).moment(k) == pytest.approx(float(expected), rel=1e-8)


def test_a_variance_reaches_the_largest_limits():
    assert TEST(0.0, 1.0, a=-1e300, b=1e300, nu=1).var() == pytest.approx(2e300 / np.pi, rel=1e-9)


def test_a_high_correlation_magnifies_a_far_limit():
    arguments = [1e4, 1], [[1, -0.999], [-0.999, 1]], [2, -1], 0, [-1, 0]
    expected = TEST(*arguments, nu=2.5, tol=1e-11).cov(method="integration")
    assert_allclose(TEST(*arguments, nu=2.5).cov(), expected, rtol=1e-9)


@pytest.mark.parametrize("scale", [1.0, 1e-20])
@pytest.mark.parametrize("nu", [0.002, 0.1, 3.0])
def test_points_out_to_the_largest_float(nu, scale):
    X, x = EST(0.0, scale**2, nu=nu), np.array([-1.7e308, -1e300, -scale, 1e200, 1e300])
    z = [mp.mpf(point) / scale for point in x]
    logs = [float(mp.log(student_cdf(point, nu))) for point in z]
    assert_allclose([X.logcdf(x), X.logsf(-x)], [logs, logs], rtol=1e-10, atol=1e-50)
    assert_allclose(X.logpdf(x), [float(mp.log(student_density(point, nu) / scale)) for point in z], rtol=1e-12)
    if nu < 1:
        assert_allclose([X.ppf(np.exp(logs[1])), -X.isf(np.exp(logs[1]))], -1e300, rtol=1e-8)


def test_a_far_skewed_tail_is_a_multiple_of_students():
    nu, X = 0.1, EST(0.0, 1.0, 2.0, -1.0, nu=0.1)
    for side, found in (-1, X.cdf(-1e300)), (1, X.sf(1e300)):
        factor = student_cdf(side * 2 * mp.sqrt(1 + nu), 1 + nu) / student_cdf(-1 / mp.sqrt(5), nu)
        assert found == pytest.approx(float(factor * student_cdf(-1e300, nu)), rel=1e-9, abs=0)


def test_a_far_point_in_two_dimensions():
    """So far out in one coordinate, a moderate limit on the other leaves the same share as a limit at zero."""
    X, nu = EST([0, 0], [[1, 0.6], [0.6, 1]], nu=0.1), 0.1
    expected = student_cdf(-1e300, nu) * student_cdf(0.75 * mp.sqrt(1 + nu), 1 + nu)
    assert X.cdf([-1e300, 2.0]) == pytest.approx(float(expected), rel=1e-9, abs=0)


def test_a_quantile_beyond_the_largest_float_warns():
    with pytest.warns(AccuracyWarning, match="quantile"):
        assert EST(0.0, 1.0, nu=0.1).ppf(1e-40) == -INF


def test_next_to_a_far_fold():
    X, density = FEST(1e8, 1.0, nu=2), 2 * student_density(1e8, 2)
    assert X.ppf(1e-200) == pytest.approx(float(1e-200 / density), rel=1e-9, abs=0)
    assert X.logcdf(1e-310) == pytest.approx(float(mp.log(density * 1e-310)), abs=1e-9)


def test_draws_beyond_a_very_far_limit():
    x = TEST(0.0, 1.0, a=1e290, nu=3).rvs(300, random_state=0)
    assert stats.kstest(x / 1e290, stats.pareto(3).cdf).pvalue > 1e-4


@pytest.mark.parametrize("nu", [1e-4, 0.01, 0.05])
def test_the_entropy_at_a_tiny_nu(nu):
    expected = stats.t.entropy(nu)
    found = EST(0.0, 1.0, nu=nu).entropy(), FEST(0.0, 1.0, nu=nu).entropy(), TEST(0.0, 1.0, b=0.0, nu=nu).entropy()
    assert_allclose(found, expected - np.log([1, 2, 2]), rtol=1e-10)


def test_the_entropy_of_a_skewed_fold():
    x, weights = from_a_point(300)
    density = skew_t_density(x - 0.5, -5.0, 1.0, 0.1) + skew_t_density(-x - 0.5, -5.0, 1.0, 0.1)
    assert FEST(0.5, 1.0, -5.0, 1.0, nu=0.1).entropy() == pytest.approx(weights @ special.entr(density), rel=1e-9)


@pytest.mark.parametrize("b", [1e100, 1e300])
def test_entropy_and_expectations_stop_at_a_far_limit(b):
    """Beyond 1e20 the distribution is Pareto's, so ``log(X / 1e20)`` is a truncated exponential variable."""
    nu, X = 0.01, TEST(0.0, 1.0, a=1e20, b=b, nu=0.01)
    log = stats.truncexpon(nu * np.log(b / 1e20), np.log(1e20), 1 / nu)
    assert_allclose([X.expect(np.log), X.entropy()], [log.mean(), log.mean() + log.entropy()], rtol=1e-9)


def test_expectations_over_a_long_tail():
    assert TEST(0.0, 1.0, a=1e20, nu=0.05).expect(np.log) == pytest.approx(np.log(1e20) + 20, rel=1e-9)
    X = EST(0.0, 1.0, nu=0.05)
    assert X.expect(lambda x: 1 / (1 + (1e100 / x) ** 2) if abs(x) > 1 else 0.0) == pytest.approx(
        2 * X.sf(1e100) * (np.pi * 0.025) / np.sin(np.pi * 0.025), rel=1e-8
    )
    assert EST(0.0, 1.0, nu=6.1).expect(lambda x: x**6) == pytest.approx(float(folded_moment(6, 0, 6.1)), rel=1e-8)
    tail = 3 * 1e240 * student_cdf(-1e120, 3)  # the probability itself underflows
    assert EST(0.0, 1.0, nu=3).expect(np.square, lb=1e120) == pytest.approx(float(tail), rel=1e-8, abs=0)


@pytest.mark.parametrize("nu", [0.001, 0.01])
def test_an_expectation_with_mass_beyond_the_largest_float_warns(nu):
    with pytest.warns(AccuracyWarning, match="expectation"):
        TEST(0.0, 1.0, a=1.0, nu=nu).expect(np.log)


def test_a_negligible_part_raises_no_warning():
    assert FEST(1e6, 1.0, nu=1e9).expect() == pytest.approx(1e6, rel=1e-12)
    assert EST(0.0, 1.0, nu=1e-4).expect(lambda _: 1.0) == pytest.approx(1, rel=1e-8)
