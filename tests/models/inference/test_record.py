"""``penalty="auto"``: maximum likelihood where lam is finite, and the penalised fit where it is not."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import model_of, quietly, visits
from model_cases import public, said, simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN, CensoredMixedESN

STEEP = visits(1, 40, (4, 6), lam=1e3, spread=2.0)


@pytest.fixture(scope="module")
def chosen():
    return model_of(STEEP).fit()


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 3.0]))
def test_auto_is_one_of_the_two_fits_and_never_diverges(seed, is_mixed, lam):
    y, exog = simulated(seed, 25, [lam])
    model = model_of(visits(seed, 12, (3, 5), lam=lam)) if is_mixed else CensoredESN(y, exog, left=np.quantile(y, 0.2))
    auto, unpenalised = quietly(model, penalty="auto"), quietly(model, penalty=None)
    assert auto.mle_retvals["status"] != "lam" and unpenalised.penalty is None
    assert_array_equal(auto.params, quietly(model, penalty=auto.penalty).params)
    if unpenalised.mle_retvals["status"] == "lam":
        assert auto.penalty == "azzalini" and np.isnan(unpenalised.bse).all()
    elif not unpenalised.mle_retvals["messages"]:
        assert auto.penalty is None


def test_the_defaults_of_the_two_models(chosen):
    assert chosen.penalty == "azzalini" and chosen.converged and np.isfinite(chosen.bse).all()
    with pytest.warns(ConvergenceWarning, match="lam diverges.*No standard errors"):
        regression = CensoredESN(stats.halfnorm.ppf(np.linspace(0.02, 0.98, 30))).fit()
    assert regression.penalty is None and np.isnan(regression.bse).all()


def test_censoring_that_hides_the_edge_does_not_bring_the_errors_back():
    rng = np.random.default_rng(0)
    x = rng.random(40)
    y = x + np.abs(rng.standard_normal(40))
    with pytest.warns(ConvergenceWarning, match="lam diverges"):
        results = CensoredESN(y, np.c_[x**0, x], left=np.quantile(y, 0.6)).fit()
    assert np.isnan(results.bse).all() and np.isnan(results.get_margeff().margeff_se).all()


def test_the_summary_says_which_estimate_and_why(chosen):
    supremum = quietly(chosen.model, penalty=None).llf
    assert "penalised ML" in said(chosen) and f"rises to {supremum:.3f} as lam diverges" in said(chosen)
    finite = model_of(visits(0, 80, (4, 6), lam=2.0)).fit()
    assert finite.penalty is None and "no penalty is needed" in said(finite)


def test_likelihood_ratios_use_the_supremum(chosen):
    normal, unpenalised = model_of(STEEP, lam=0).fit(), quietly(chosen.model, penalty=None)
    assert unpenalised.llf > chosen.llf + 0.1
    for results in chosen, pickle.loads(pickle.dumps(chosen)):
        assert results.compare_lr_test(normal)[0] == pytest.approx(2 * (unpenalised.llf - normal.llf), abs=1e-6)
        assert results.llr == pytest.approx(unpenalised.llr, abs=1e-6)


def test_a_start_that_diverges_gives_the_same_fit(chosen):
    start = quietly(chosen.model, penalty=None).params
    assert_allclose(chosen.model.fit(start).params, chosen.params, rtol=1e-4)
    unmoved = quietly(chosen.model, start, maxiter=0)
    assert unmoved.penalty is None and unmoved.params[-1] == pytest.approx(start[-1])


def test_the_calls_on_a_chosen_fit_work(chosen):
    estimate, (low, high) = chosen.params[1], chosen.profile("x1").conf_int()
    assert low < estimate < high and np.isfinite(chosen.bootstrap(4, random_state=0).params).all()
    prediction = chosen.get_prediction([[1, 0, 0]], "quantile", q=0.9)
    assert prediction.conf_int()[0, 0] < prediction.predicted[0] < prediction.conf_int()[0, 1]
    assert np.isfinite(chosen.get_margeff().margeff_se).all() and len(chosen.impute_draws(1, random_state=0)) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_diets_of_the_rats():
    """lme4's maximum-likelihood fit gives diet 2 a standard error of 20.4. At an infinite lam it seemed to be 8.8."""
    model = CensoredMixedESN.from_formula("weight ~ Time*C(Diet)", public("rats"), groups="Rat", re_formula="~ Time")
    assert 15 < model.fit().bse["C(Diet)[T.2]"] < 25 and model.fit(penalty=None).bse.isna().all()
