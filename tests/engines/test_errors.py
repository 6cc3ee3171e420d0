"""What the engines say of their own errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esndist import ESN, EST, FEST, TESN, AccuracyWarning
from esndist.engines import expectations, truncation, univariate
from esndist.engines.scale_mixture import expectations as mixture_expectations


@pytest.mark.parametrize("distance", [0.0, 15.0], ids=["path", "nested"])
@pytest.mark.parametrize("p", [3, 4, 5])
def test_the_error_estimate_follows_the_error(p, distance):
    estimates = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        a = distance * np.eye(p)[0] + random.uniform(-2, 0, p)
        arguments = 0, np.corrcoef(random.normal(size=(p, 4 * p))), random.normal(size=p), 0.3, a, a + 2.5
        X = TESN(*arguments)
        truth = TESN(*arguments, tol=1e-11 if p == 3 else 1e-9)
        sd, cov = truth.std(), truth.cov(method="integration")
        error = max(np.abs((X.mean() - truth.mean()) / sd).max(), np.abs((X.cov() - cov) / np.outer(sd, sd)).max())
        assert error <= X.error_estimate() + truth.error_estimate()
        assert X.error_estimate() < (10 if distance else 1e4) * error + 1e-11
        estimates.append(X.error_estimate())
    assert max(estimates) > 1.2 * min(estimates)


def test_a_mean_that_rounding_spoils_leaves_central_moments_alone():
    """On the short side of the skew, the last place of lam shifts the whole distribution."""
    X = TESN(0, np.eye(4), [1e6, 0, 0, 0], -1e12, a=[-np.inf, 0, 0, 0], tol=1e-7)
    with pytest.warns(AccuracyWarning):
        X.mean()
    assert_allclose(X.moment([2, 2, 0, 0], central=True), 2e-12 * (1 - 2 / np.pi), rtol=1e-6)


def test_only_rounding_is_moved_into_the_box():
    x = np.array([1 - 1e-16, 1.5, 2 + 1e-13, 2 + 1e-8])
    assert_array_equal(truncation.keep_inside(x, np.ones(1), np.full(1, 2.0), np.ones(1)), [0, 0, 0, np.inf])
    assert_array_equal(x, [1, 1.5, 2, 2 + 1e-8])


def test_a_draw_or_a_quantile_outside_the_box_warns(monkeypatch):
    X = TESN(0.0, 1.0, a=0.0, b=1.0)
    monkeypatch.setattr(truncation, "draw", lambda box, count, _: (np.full((1, count, 2), -0.5), 0.0))
    monkeypatch.setattr(univariate, "_tail_quantiles", lambda *_: -0.5)
    for call in X.rvs, X.median:
        with pytest.warns(AccuracyWarning, match="wholly wrong"):
            assert call() == -0.5


MANY = [0.3, 0.4, 0.6]
CALLS = {
    "cdf": lambda X: X.cdf(0.5),
    "nearly certain": lambda X: X.cdf(3.0),
    "table of cdf": lambda X: X.cdf(MANY),
    "ppf": lambda X: X.ppf(0.3),
    "table of ppf": lambda X: X.ppf(MANY),
    "expect": lambda X: X.expect(lb=1.0),
    "conditional": lambda X: X.expect(lb=1.0, conditional=True),
    "entropy": lambda X: X.truncate(30.0).entropy(),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("nu", [30.0, np.inf])
def test_the_error_of_a_probability_reaches_whatever_uses_it(name, nu, monkeypatch):
    def inaccurate(*arguments, log_integral=truncation.log_integral):
        value, error = log_integral(*arguments)
        return value, error + 1e-3

    monkeypatch.setattr(truncation, "log_integral", inaccurate)
    monkeypatch.setattr(univariate, "_WORTHWHILE", 3)
    X = EST(0.0, 1.0, 2.0, nu=nu)
    if "ppf" in name:
        X = X.truncate(-1.0)
    with pytest.warns(AccuracyWarning):
        CALLS[name](X)


def test_a_coarse_rule_for_the_entropy_warns(monkeypatch):
    monkeypatch.setattr(expectations.Panels.entropy, "__defaults__", (3,))
    with pytest.warns(AccuracyWarning, match="entropy"):
        ESN(0.0, 1.0, 2.0).entropy()
    two_panels = lambda integrand, cuts, *_, **__: expectations.over_panels(integrand, cuts, cuts[:0], 2)  # noqa: E731
    monkeypatch.setattr(mixture_expectations, "over_panels", two_panels)
    for X in EST(0.0, 1.0, 2.0, nu=3), FEST(1.0, 1.0, nu=3):
        with pytest.warns(AccuracyWarning, match="entropy"):
            X.entropy()


def test_an_expectation_with_mass_beyond_the_panels_warns():
    """The density falls as exp(-1000 x), so most of this integral lies beyond 90 standard deviations."""
    with pytest.warns(AccuracyWarning, match="expectation"):
        TESN(-1e3, 1.0, a=0.0).expect(lambda x: np.exp(995 * x))
