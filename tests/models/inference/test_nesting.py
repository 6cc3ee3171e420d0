"""Likelihood-ratio tests whose null hypothesis lies on a boundary."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import design, model_of, quietly, visits
from scipy import stats

from esndist import CensoredESN, CensoredMixedESN

TABLE = visits(0, 30, (3, 5), spread=0.5)


def pooled(table=TABLE, **options):
    return quietly(CensoredESN(table["y"].to_numpy(), design(table), **{"lam": 0} | options))


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.5]))
def test_the_random_intercept_against_the_analysis_of_variance(seed, spread):
    rng, n, m = np.random.default_rng(seed), 15, 4
    y = spread * rng.standard_normal((n, 1)) + rng.standard_normal((n, m))
    mixed = quietly(CensoredMixedESN(y.ravel(), None, np.repeat(range(n), m), lam=0))
    within, between = y.var(axis=1, ddof=1).mean(), m * y.mean(axis=1).var()
    expected = n * (m * np.log(y.var()) - (m - 1) * np.log(within) - np.log(between)) * (between > within)
    statistic, pvalue, df = mixed.compare_lr_test(CensoredESN(y.ravel(), lam=0).fit())
    assert statistic == pytest.approx(expected, abs=1e-5) and df == 1
    assert pvalue == pytest.approx(stats.chi2.sf(expected, 1) / 2 if expected else 1.0, rel=1e-3)


def test_the_simulated_pvalue_is_near_the_mixtures():
    mixed = model_of(TABLE, share=0, lam=0).fit()
    pvalue = mixed.compare_lr_test(pooled())[1]
    assert 0.02 < pvalue < 0.4
    assert mixed.compare_lr_test(pooled(), 99, random_state=0)[1] == pytest.approx(pvalue, abs=3 * np.sqrt(pvalue / 99))


def test_a_slope_is_on_the_boundary_and_a_fixed_effect_is_not():
    table = visits(0, 30, (3, 5), 2, spread=0.5)
    slope, intercept = (quietly(model_of(table, q, share=0, lam=0)) for q in (2, 1))
    statistic, pvalue, df = slope.compare_lr_test(intercept)
    assert df == 2 and pvalue == pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean())
    fewer = CensoredMixedESN(table["y"].to_numpy(), design(table)[:, :2], table["id"].to_numpy(), lam=0).fit()
    statistic, pvalue, _ = intercept.compare_lr_test(fewer)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-9, abs=0)


def test_the_default_fit_is_tested_against_the_pooled_one():
    mixed = quietly(model_of(TABLE, share=0))
    statistic, pvalue, df = mixed.compare_lr_test(pooled())
    assert df == 2 and statistic >= model_of(TABLE, share=0, lam=0).fit().compare_lr_test(pooled())[0] and pvalue < 1


@pytest.mark.parametrize(
    ("options", "restricted", "message"),
    [
        ({}, lambda: pooled(lam="free"), "Fit the pooled model with lam=0"),
        ({}, lambda: pooled(nu=5), "nu=np.inf"),
        ({"nu": 5}, pooled, "share a scale variable"),
        ({}, lambda: pooled(TABLE[1:]), "other responses, rows or limits"),
    ],
)
def test_a_pooled_fit_that_is_not_nested_is_refused(options, restricted, message):
    with pytest.raises(ValueError, match=message):
        quietly(model_of(TABLE, share=0, lam=0, **options)).compare_lr_test(restricted())
