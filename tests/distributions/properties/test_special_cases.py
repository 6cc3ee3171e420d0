"""SciPy's distributions as special cases, and the limits of the paper's section 4."""

import numpy as np
import pytest
import strategies as some
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from strategies import Case

from esndist import ESN, FESN, TESN

methods = st.sampled_from(some.METHODS)
LEVELS = np.array([0.001, 0.1, 0.5, 0.8, 0.999])


def assert_matches(X, peer, method):
    x = peer.ppf(LEVELS)
    for name in "pdf", "logpdf", "cdf", "logcdf", "sf", "logsf":
        assert_allclose(getattr(X, name)(x), getattr(peer, name)(x), rtol=1e-9, atol=1e-12, err_msg=name)
    assert_allclose(peer.cdf(X.ppf(LEVELS)), LEVELS, rtol=1e-9)
    assert_allclose(peer.sf(X.isf(LEVELS)), LEVELS, rtol=1e-9)
    assert_allclose([X.median(), *X.interval(0.9)], [peer.median(), *peer.interval(0.9)], atol=1e-8)
    assert_allclose(X.stats("mvsk"), peer.stats("mvsk"), atol=1e-8)
    assert_allclose([X.mean(method=method), X.cov(method=method), X.std()], [*peer.stats(), peer.std()], atol=1e-9)
    assert_allclose(X.moments(3, method=method), [peer.moment(k) for k in range(4)], rtol=1e-8, atol=1e-8)
    assert_allclose(X.support(), peer.support(), atol=1e-14)


@given(some.ordinary("TESN", [1]), methods)
def test_no_skew_gives_norm_truncnorm_and_foldnorm(case, method):
    (mu,), (sd,), (a,), (b,) = case.mu, case.scale, case.a, case.b
    assert_matches(ESN(mu, sd**2, 0, case.tau), stats.norm(mu, sd), method)
    assert_matches(TESN(mu, sd**2, 0, case.tau, a, b), stats.truncnorm((a - mu) / sd, (b - mu) / sd, mu, sd), method)
    assert_matches(FESN(mu, sd**2, 0, case.tau), stats.foldnorm(abs(mu) / sd, scale=sd), method)


@given(some.ordinary("ESN", [1]), methods)
def test_no_extension_gives_skewnorm(case, method):
    (mu,), (sd,), (lam,) = case.mu, case.scale, case.lam
    assert_matches(ESN(mu, sd**2, lam), stats.skewnorm(lam, mu, sd), method)


@given(some.ordinary("ESN", (2, 3, 6), skewed=False), some.up_to(1e4), some.seeds)
def test_no_skew_gives_the_multivariate_normal(case, tau, seed):
    X, peer = case._replace(tau=tau).frozen(), stats.multivariate_normal(case.mu, case.Sigma)
    x = peer.rvs(5, random_state=seed)
    assert_allclose(X.logpdf(x), peer.logpdf(x), atol=1e-10)
    assert_allclose(X.mean(), case.mu, atol=1e-12)
    assert_allclose(X.cov(), case.Sigma, atol=1e-12)


@given(some.ordinary("ESN", (2, 3), skewed=False))
def test_orthant_probabilities_follow_the_arcsine_formula(case):
    angles = np.arcsin((case.Sigma / np.outer(case.scale, case.scale))[np.triu_indices(case.p, 1)])
    expected = 0.5**case.p + angles.sum() / (2 ** (case.p - 1) * np.pi)
    assert_allclose([case.frozen().cdf(case.mu), case.frozen().sf(case.mu)], expected, rtol=1e-9)


@given(some.ordinary(), some.magnitudes(100.0, 1e4), methods)
def test_tau_to_plus_infinity_removes_the_skew(case, tau, method):
    X, normal = case._replace(tau=tau).frozen(), case._replace(lam=0 * case.lam, tau=0.0).frozen()
    assert_allclose(X.mean(method=method), normal.mean(), atol=2e-9 * normal.std().max())
    assert_allclose(X.cov(method=method), normal.cov(), atol=2e-9 * normal.var().max())
    assert X.logpdf(normal.mean()) == pytest.approx(normal.logpdf(normal.mean()), abs=2e-9)


@given(some.ordinary(), some.magnitudes(100.0, 1e4))
def test_tau_to_minus_infinity_gives_a_moved_normal(case, depth):
    """X tends to N(mu - tau_tilde Delta, Gamma). The selection variable stays about 1 / |tau_tilde| from its limit."""
    values, axes = np.linalg.eigh(case.Sigma)
    stretch = np.sqrt(1 + case.lam @ case.lam)
    delta, tau_tilde = axes * np.sqrt(values) @ axes.T @ case.lam / stretch, -depth / stretch
    X = case._replace(mu=case.mu + tau_tilde * delta, tau=-depth).frozen()
    normal = case._replace(Sigma=case.Sigma - np.outer(delta, delta), lam=0 * case.lam, tau=0.0).frozen()
    bound = 1.5 * np.sqrt(case.lam @ case.lam) / -tau_tilde + 2e-9
    assert (np.abs(X.mean() - normal.mean()) <= bound * normal.std()).all()
    assert (np.abs(X.cov() - normal.cov()) <= 2 * bound * np.outer(normal.std(), normal.std())).all()


@given(some.ordinary("ESN", (1, 2, 3, 5), skewed=False), some.signed(some.magnitudes(30.0, 1e3)))
def test_a_coordinate_out_of_bounds_sticks_to_its_limit(case, distance):
    """It is exponential beyond the limit, and the others have their distribution given that it is on the limit."""
    limit, first = case.mu[0] + distance * case.scale[0], np.arange(case.p) == 0
    side = {"a": np.where(first, limit, -np.inf)} if distance > 0 else {"b": np.where(first, limit, np.inf)}
    X, slope = case._replace(family="TESN", **side).frozen(), case.Sigma[0] / case.Sigma[0, 0]
    overshoot = case.scale[0] / distance
    assert_allclose([X.mean()[0] - limit, X.std()[0]], [overshoot, abs(overshoot)], rtol=4 / distance**2)
    assert (np.abs(X.mean() - case.mu - slope * (limit - case.mu[0])) <= case.scale / abs(distance)).all()
    given_limit = case.Sigma - np.outer(slope, case.Sigma[0])
    assert (np.abs(X.cov() - given_limit) <= np.outer(case.scale, case.scale) / distance**2).all()


@given(some.ordinary("TESN", (2, 3)), some.magnitudes(1e-10, 1e-6))
def test_a_thin_interval_is_a_condition(case, width):
    a = np.append(case.mu[0] + 0.5, case.a[1:])
    thin = case._replace(a=a, b=np.append(a[0] + width, case.b[1:])).frozen()
    given_it = Case.of("ESN", *case[1:5]).frozen().conditional(0, a[0] + width / 2).truncate(case.a[1:], case.b[1:])
    assert_allclose(thin.mean()[1:], given_it.mean(), atol=1e-8)
    assert_allclose(thin.cov()[1:, 1:], given_it.cov(), atol=1e-8)
    assert thin.var()[0] == pytest.approx((thin.b[0] - thin.a[0]) ** 2 / 12, rel=1e-8, abs=0)


@given(some.reals(-2, 2), some.signed(some.magnitudes(100.0, 1e4)))
def test_lam_to_infinity_gives_a_truncated_normal(edge, lam):
    peer = stats.truncnorm(*((edge, np.inf) if lam > 0 else (-np.inf, edge)))
    assert_allclose(ESN(0, 1, lam, -lam * edge).stats(), peer.stats(), atol=5 / lam**2)


@given(some.ordinary("FESN", (1, 2, 3, 6)), some.magnitudes(50.0, 1e8))
def test_folding_far_from_zero_only_turns_signs(case, distance):
    signs = np.where(case.mu < 0, -1, 1)
    X = case._replace(family="ESN", mu=signs * distance * case.scale).frozen()
    assert_allclose(X.fold().mean(), signs * X.mean(), rtol=1e-15, atol=2e-9)
    assert_allclose(X.fold().cov(), np.outer(signs, signs) * X.cov(), atol=2e-9)
