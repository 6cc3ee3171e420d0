"""Profile likelihoods and likelihood-ratio tests agree with fits of the restricted models."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from model_strategies import (
    allow_cautions,
    alphas,
    assert_close,
    assert_nested,
    examples,
    for_both_models,
    for_the_simplest_designs,
    llf_tolerance,
    regular,
    seeds,
    studies,
)
from scipy import stats

from esndist import CensoredESN

pytestmark = allow_cautions

# With `lam` fixed the likelihood has one maximum, as a rule, so any two ways to it must agree.
FIXED = st.sampled_from([0, -2.0, 1.0])


def with_slope_held(study, slope):
    return study.fit("zone", offset=slope * study.table.x)


@for_both_models(regressions=["one response"])
@examples(2)
@given(data=st.data(), distance=st.floats(-3, 3))
def test_the_profile_of_a_slope_is_the_fit_with_that_term_as_an_offset(designs, data, distance):
    study = data.draw(studies(designs, lam=0))
    results = regular(study.fit())
    value = results.params["x"] + distance * results.bse["x"]
    profile, held = results.profile("x", [value]), with_slope_held(study, value)
    assert_close(profile.llf, held.llf, 1e-4 + llf_tolerance(results, held))
    assert_close(profile.deviance, 2 * (results.llf - held.llf), 2e-4 + 2 * llf_tolerance(results, held))


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), alpha=alphas)
def test_the_likelihood_ratio_at_a_profile_limit_is_the_chi_square_quantile(designs, data, alpha):
    study = data.draw(studies(designs, refitted=True, lam=FIXED))
    results = regular(study.fit())
    for limit in results.profile("x").conf_int(alpha):
        statistic = 2 * (results.llf - with_slope_held(study, limit).llf)
        assert_close(math.sqrt(statistic), stats.norm.isf(alpha / 2), 0.01)


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), lam=st.floats(-5, 5))
def test_the_profile_of_lam_is_the_fit_with_lam_fixed(designs, data, lam):
    study = data.draw(studies(designs, lam="free"))
    results, held = regular(study.fit()), regular(study.but(lam=lam).fit())
    assert_close(results.profile(results.params.index[-1], [lam]).llf, held.llf, 1e-4 + llf_tolerance(held))


@examples(3)
@given(studies(["one response"], lam=st.sampled_from([2.0, -3.0]), nu=math.inf, size=50), st.floats(-2, 2))
def test_the_profile_of_tau_is_the_fit_with_tau_fixed(study, tau):
    results, held = study.fit(tau="free"), regular(study.fit(tau=tau))
    assert_close(results.profile("tau", [tau]).llf, held.llf, 1e-4)
    assert results.llf > held.llf - 1e-4


@for_both_models()
@examples(2)
@given(data=st.data(), alpha=alphas)
def test_the_profile_intervals_of_any_parameter_are_nested_and_hold_the_estimate(designs, data, alpha):
    results = regular(data.draw(studies(designs, refitted=True)).fit())
    name = data.draw(st.sampled_from(results.model.exog_names[::-1]))
    profile = results.profile(name)
    assert (profile.name, profile.estimate) == (name, results.params[name])
    assert_nested(profile.estimate, profile.conf_int(alpha), profile.conf_int(alpha / 3))


@for_both_models()
@examples(2)
@given(data=st.data(), terms=st.sampled_from([("x", 2), ("zone", 1), ("1", 3)]))
def test_dropping_terms_gives_a_chi_square_test_on_as_many_degrees_of_freedom_as_coefficients(designs, data, terms):
    study, (kept, dropped) = data.draw(studies(designs, lam=FIXED)), terms
    full, restricted = study.fit(), study.fit(kept)
    statistic, pvalue, df = full.compare_lr_test(restricted)
    assert statistic == pytest.approx(2 * (full.llf - restricted.llf))
    assert statistic > -2 * llf_tolerance(full, restricted)
    assert df == dropped * len(study.responses)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, df))
    with pytest.raises(ValueError):
        restricted.compare_lr_test(full)


@for_the_simplest_designs
@examples(2)
@given(data=st.data())
def test_the_statistic_for_skewness_is_never_negative_even_after_a_penalised_fit(designs, data):
    study = data.draw(studies(designs, lam="free", nu=math.inf))
    skew, normal = study.fit(), study.but(lam=0).fit()
    statistic, _, df = skew.compare_lr_test(normal)
    assert statistic > -1e-3 - 2 * llf_tolerance(skew, normal)
    assert df == np.size(skew.lam)
    assert skew.penalty or statistic == pytest.approx(2 * (skew.llf - normal.llf))


@for_the_simplest_designs
@examples(2)
@given(data=st.data())
def test_the_null_model_is_the_fit_of_an_intercept_alone(designs, data):
    study = data.draw(studies(designs, lam=FIXED))
    results, null = study.fit(), study.fit("1")
    statistic, pvalue, _ = results.compare_lr_test(null)
    assert_close(results.llnull, null.llf, llf_tolerance(null))
    assert_close(results.llr, statistic, 2 * llf_tolerance(null))
    assert results.llr_pvalue == pytest.approx(pvalue, rel=2 * llf_tolerance(null))
    assert results.prsquared == pytest.approx(1 - results.llf / results.llnull)


@examples(3)
@given(studies(["random intercept"], lam=0, nu=math.inf, censoring="none"), seeds)
def test_the_test_of_a_random_intercept_has_half_the_chi_square_p_value(study, seed):
    table = study.table.assign(site=np.random.default_rng(seed).permutation(study.table.site.to_numpy()))
    pooled = CensoredESN.from_formula("y ~ x + zone", table, **study.shape).fit()
    for results in (study.fit(), study.fit(table=table)):  # with the true groups, and with groups made by chance
        statistic, pvalue, df = results.compare_lr_test(pooled)
        assert statistic > -1e-4
        assert df == 1
        assert statistic < 1e-3 or pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-6, abs=0)


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), nrep=st.integers(3, 9), seed=seeds)
def test_an_overwhelming_effect_has_the_least_simulated_p_value_that_the_replicates_allow(designs, data, nrep, seed):
    study = data.draw(studies(designs, lam=0, nu=math.inf, share=st.floats(0.1, 0.3)))
    noise = np.random.default_rng(study.seed + 1).normal(size=len(study.table))
    values = study.on_model_scale(study.table.y)
    table = study.table.assign(proxy=values / values.std() + 0.3 * noise)
    full, restricted = study.fit("x + proxy", table), study.fit("x", table)
    statistic, pvalue, df = full.compare_lr_test(restricted, nrep, random_state=seed)
    assume(statistic > 35)
    assert (statistic, df) == full.compare_lr_test(restricted)[::2]
    assert pvalue == pytest.approx(1 / (1 + nrep))
