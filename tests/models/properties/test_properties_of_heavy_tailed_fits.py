"""Whole fits with a finite `nu`, fixed or free."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from model_strategies import (
    MIXED,
    allow_cautions,
    alphas,
    assert_close,
    assert_nested,
    examples,
    for_both_models,
    for_the_simplest_designs,
    llf_tolerance,
    regular,
    studies,
    units,
)
from scipy import stats

pytestmark = allow_cautions

HEAVY = {"true_nu": st.sampled_from([3.0, 1.8, 6.0]), "size": st.integers(20, 30)}
FIXED = st.sampled_from([0, 0, -2.0])
degrees = st.floats(1.5, 30)


def free_fit(study, penalty="auto"):
    """A regular fit with `nu` free. Skewed random effects have none, and are refused, where `nu` falls to 1."""
    try:
        return regular(study.model().fit(penalty=penalty))
    except ValueError as error:
        assume(not (study.is_mixed and study.lam != 0 and "no maximum" in str(error)))
        raise


@for_both_models()
@examples(2)
@given(data=st.data(), nu=degrees | st.just(math.inf))
def test_a_free_nu_is_never_worse_than_a_fixed_one(designs, data, nu):
    study = data.draw(studies(designs, lam=0, true_nu=st.sampled_from([3.0, math.inf, 8.0])))
    free, fixed = study.but(nu="free").fit(), study.but(nu=nu).fit()
    assert free.llf > fixed.llf - llf_tolerance(free, fixed)
    assert (fixed.nu, list(free.params.index)) == (nu, [*fixed.params.index, "nu"])


@for_the_simplest_designs
@examples(2)
@given(data=st.data())
def test_the_skew_t_is_never_worse_than_the_skew_normal_or_the_t(designs, data):
    study = data.draw(studies(designs, lam="free", nu="free", true_lam=st.floats(-2, 2), **HEAVY))
    full = free_fit(study, penalty=None)
    for simpler in (study.but(nu=math.inf), study.but(lam=0)):
        assert full.llf > simpler.model().fit(penalty=None).llf - 1e-3


@for_the_simplest_designs
@examples(2)
@given(data=st.data())
def test_fixing_nu_at_its_estimate_gives_the_same_estimates_with_errors_no_larger(designs, data):
    study = data.draw(studies(designs, lam=FIXED, nu="free", **HEAVY))
    free = free_fit(study)
    fixed = study.but(nu=free.nu).fit()
    assert_close(fixed.llf, free.llf, llf_tolerance(free, fixed))
    assert_close(fixed.params, free.params.iloc[:-1], 2e-3 * fixed.bse)
    assert (fixed.bse <= 1.005 * free.bse.iloc[:-1]).all()


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), power=st.floats(5, 7))
def test_a_large_nu_approaches_normal_tails(designs, data, power):
    study = data.draw(studies(designs, true_nu=math.inf, nu=math.inf))
    normal, nearly = regular(study.fit()), study.but(nu=10**power).fit()
    closeness = 100 * len(study.table) / 10**power  # each row's log-density differs by a multiple of 1 / nu
    assert_close(nearly.llf, normal.llf, closeness + llf_tolerance(normal, nearly))
    assert_close(nearly.params, normal.params, (2e-3 + closeness) * normal.bse)


@for_both_models()
@examples(2)
@given(data=st.data(), nu=st.floats(1, 30) | st.just("free"))
def test_without_skew_or_censoring_the_likelihood_is_that_of_the_multivariate_t(designs, data, nu):
    study = data.draw(studies(designs, lam=0, nu=nu, censoring="none", log=False, **HEAVY))
    results, table = regular(study.fit()), study.table
    errors = (study.columns() - study.arrays()["exog"] @ results.beta) / study.unit
    if study.design in MIXED:
        Z, t = study.arrays().get("exog_re", np.ones((len(table), 1))), table.t.to_numpy()
        V = Z @ results.cov_re.to_numpy() @ Z.T + results.scale * (results.phi or 0.0) ** np.abs(t - t[:, None])
        expected = sum(
            stats.multivariate_t.logpdf(errors[rows], None, V[np.ix_(rows, rows)] / study.unit**2, results.nu)
            for rows in table.groupby("site").indices.values()
        )
    else:
        expected = stats.multivariate_t.logpdf(errors, None, results.Sigma / study.unit**2, results.nu).sum()
    assert_close(results.llf, expected - errors.size * math.log(study.unit), llf_tolerance(results))


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), unit=units, origin=st.floats(-50, 50))
def test_the_estimates_of_nu_and_lam_are_free_of_units(designs, data, unit, origin):
    study = data.draw(studies(designs, lam=st.sampled_from([0, "free"]), nu="free", **HEAVY))
    first, second = free_fit(study), study.but(unit=study.unit * unit, origin=origin).fit()
    names = [name for name in first.params.index if name.startswith(("lam", "nu"))]
    assert_close(second.params[names], first.params[names], 2e-3 * first.bse[names])
    assert_close(second.bse[names], first.bse[names], 5e-3 * first.bse[names])


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), nu=degrees, alpha=alphas)
def test_the_profile_of_nu_is_the_fit_with_nu_fixed(designs, data, nu, alpha):
    study = data.draw(studies(designs, lam=FIXED, nu="free", **HEAVY))
    results, fixed = free_fit(study), regular(study.but(nu=nu).fit())
    assert_close(results.profile("nu", [nu]).llf, fixed.llf, 1e-4 + llf_tolerance(fixed))
    assert_nested(results.nu, results.conf_int(alpha).loc["nu"], results.conf_int(alpha / 3).loc["nu"])
    assert math.isnan(results.pvalues["nu"])


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), nu=degrees)
def test_only_the_test_against_normal_tails_is_on_a_boundary(designs, data, nu):
    study = data.draw(studies(designs, lam=0, nu="free", **HEAVY))
    results = regular(study.fit())
    for restricted, share in ((math.inf, 0.5), (nu, 1.0)):
        statistic, pvalue, df = results.compare_lr_test(study.but(nu=restricted).fit())
        assume(statistic > 1e-3)
        assert (pvalue, df) == (pytest.approx(share * stats.chi2.sf(statistic, 1), rel=1e-6, abs=0), 1)


@examples(3)
@given(studies(["one response"], lam=0, nu="free", censoring="none"))
def test_errors_with_light_tails_give_an_infinite_nu_and_the_normal_fit(study):
    errors = np.random.default_rng(study.seed).permutation(np.linspace(-2, 2, len(study.table)))
    table = study.table.assign(y=study.in_units(study.table.x + errors))
    free, normal = study.fit("x", table), study.but(nu=math.inf).fit("x", table)
    assert free.nu == math.inf
    assert free.mle_retvals["messages"]
    assert_close(free.params.iloc[:-1], normal.params, 2e-3 * normal.bse)
    assert_close(free.bse.iloc[:-1], normal.bse, 5e-3 * normal.bse)
    assert_close(free.predict(), normal.predict(), 2e-3 * normal.get_prediction().se)


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), tails=st.tuples(st.just(True), degrees) | st.tuples(st.just(False), st.floats(0.8, 1)))
def test_a_mean_that_does_not_exist_is_refused_and_the_median_is_the_location(designs, data, tails):
    log, nu = tails
    study = data.draw(studies(designs, lam=0, log=log, nu=nu))
    results = study.fit()
    for mean in (results.predict, results.get_prediction):
        with pytest.raises(ValueError, match="mean"):
            mean()
    medians = study.on_model_scale(results.predict(which="quantile", q=0.5))
    assert_close(medians, results.predict(which="linear"), 1e-6 * (1.0 if log else study.unit))
