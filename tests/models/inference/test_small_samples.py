"""Intervals that cover too rarely are warned of, and those that cover are not."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import quietly
from model_cases import said
from scipy import stats

from esndist import CensoredESN, CensoredMixedESN


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught if "too rarely" in str(warning.message))


def regression(n, k=2, **options):
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))])
    return CensoredESN(rng.standard_normal(n), exog, **{"lam": 0} | options)


def grouped(n, k):
    """With k columns that are constant within groups."""
    rng, labels = np.random.default_rng(0), np.repeat(range(n), 4)
    between = np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))])
    y = 2 * rng.standard_normal(n)[labels] + rng.standard_normal(4 * n)
    return CensoredMixedESN(y, np.c_[between[labels], np.tile(range(4), n)], labels, lam=0)


def half_normal(n):
    return CensoredESN(stats.halfnorm.ppf(np.linspace(0.02, 0.98, n)), np.c_[np.ones(n), np.arange(n) % 2])


@settings(max_examples=15)
@given(st.integers(8, 40), st.integers(2, 5), st.booleans())
def test_the_coverage_to_expect_is_that_of_the_normal_linear_model(n, k, is_grouped):
    """There the squared z statistic is n / (n - k) times an F on 1 and n - k degrees of freedom."""
    results = (grouped(n, k) if is_grouped else regression(n, k)).fit()
    exact = round(100 * stats.f.cdf(stats.chi2.ppf(0.95, 1) * (n - k) / n, 1, n - k))
    for text in warned(lambda: results.conf_int(cols=[0])), said(results):
        assert f"expect about {exact}%" in text if exact < 90 else "expect about" not in text


def test_predictions_and_marginal_effects_warn_too():
    few, many = regression(12, 4, left=-1).fit(), regression(200, 4, left=-1).fit()
    for call in (lambda fit: fit.get_prediction().conf_int(), lambda fit: fit.get_margeff()):
        assert "so few rows" in warned(lambda call=call: call(few)) and not warned(lambda call=call: call(many))
    assert not warned(lambda: few.get_prediction().conf_int(method="delta"))


def test_the_mean_of_censored_values_warns_sooner():
    results = regression(21, left=-1).fit()
    assert warned(results.get_prediction(which="observed").conf_int) and not warned(results.get_prediction().conf_int)
    skewed = quietly(regression(45, left=-1, lam="free"), penalty="azzalini")
    assert warned(skewed.get_prediction([1, 0], "observed").conf_int)


def test_only_the_intervals_that_were_asked_for_are_named():
    results = regression(40).fit()
    assert "Intervals for sigma cover" in warned(results.conf_int) and "Intervals for sigma cover" in said(results)
    assert not warned(lambda: results.conf_int(cols=[0, 1])) and not warned(results.summary)
    assert not warned(regression(100).fit().conf_int)


def test_the_summary_names_what_a_free_skew_upsets_at_any_size():
    results = CensoredESN(stats.skewnorm.ppf(np.linspace(0.002, 0.998, 300), 2)).fit()
    assert "Intervals for const, sigma, lam cover too rarely" in said(results) and not warned(results.conf_int)


@pytest.mark.parametrize(
    ("model", "given", "advised"),
    [(regression(15, 3), "HC0", "HC3"), (grouped(12, 2), "cluster", "cluster")],
)
def test_the_sandwich_that_is_advised_gives_no_warning(model, given, advised):
    assert f'fit(cov_type="{advised}", use_t=True)' in warned(model.fit(cov_type=given).conf_int)
    assert not warned(lambda: model.fit(cov_type=advised, use_t=True).conf_int(cols=[0, 1]))


def test_the_variances_of_a_singular_covariance():
    rng, t = np.random.default_rng(0), np.tile(np.arange(4.0), 30)
    labels, exog = np.repeat(range(30), 4), np.c_[np.ones(120), t]
    y = rng.standard_normal(30)[labels] * (1 + t) + 0.3 * np.tile([1, -1, -1, 1], 30) * rng.standard_normal(30)[labels]
    results = quietly(CensoredMixedESN(y, exog, labels, exog, lam=0))
    assert "x_re1 Var, x_re2 Var cover too rarely where cov_re is singular" in warned(results.conf_int)
    assert not warned(CensoredMixedESN(y, exog, labels, lam=0).fit().conf_int)


def test_a_profile_where_lam_diverges():
    diverged, penalised = quietly(half_normal(30)), half_normal(30).fit(penalty="auto")
    assert 'penalty="auto"' in warned(lambda: diverged.profile("x1")) and "profile" not in said(diverged)
    assert not warned(lambda: penalised.profile("x1"))
    assert "counts the penalty" in warned(lambda: penalised.profile("lam"))
    assert "lam=0" in warned(diverged.get_prediction([1, 0], "quantile", q=0.9).conf_int)


@pytest.mark.parametrize(("n", "k"), [(10, 4), (14, 6), (30, 3)])
def test_the_coverage_to_expect_of_a_profile(n, k):
    exact = round(100 * stats.f.cdf((n - k) * np.expm1(stats.chi2.ppf(0.95, 1) / n), 1, n - k))
    text = warned(lambda: regression(n, k).fit().profile("x1"))
    assert f"expect about {exact}%" in text if n < 30 else exact >= 90 and not text


def test_a_free_tau_warns_of_every_interval_of_a_small_sample():
    y = stats.laplace_asymmetric.ppf(np.linspace(0.01, 0.99, 50), 0.6)
    results = quietly(CensoredESN(y, np.c_[np.ones(50), np.arange(50) % 2], tau="free"))
    assert results.mle_retvals["status"] == "tau" and "Intervals for x1 cover" in warned(results.conf_int)
    assert "Fix tau" in warned(lambda: results.profile("const", [results.params[0] / 2]))


def test_a_probability_beyond_a_sharp_edge_is_not_certain():
    prediction = quietly(half_normal(30)).get_prediction([1, 0], "prob_censored", left=-1)
    assert prediction.predicted == 0 and np.isnan(prediction.se).all() and np.isnan(prediction.conf_int()).all()


def test_the_limits_of_a_probability_lie_between_0_and_1():
    prediction = regression(70, left=-1).fit().get_prediction([[1, -12], [1, 0], [1, 12]], "prob_censored")
    assert (prediction.predicted - 1.96 * prediction.se).min() < 0
    assert ((prediction.conf_int() > 0) & (prediction.conf_int() < 1)).all()


def test_a_bootstrap_of_few_units_warns_also_after_it_was_stored():
    replicates = regression(40).fit().bootstrap(3, random_state=0)
    for kept in replicates, pickle.loads(pickle.dumps(replicates)):
        assert "Intervals for sigma cover too rarely when a bootstrap has so few rows" in warned(kept.conf_int)
    assert "so few groups" in warned(grouped(20, 2).fit().bootstrap(3, random_state=0).conf_int)
    assert not warned(regression(100).fit().bootstrap(3, random_state=0).conf_int)
