"""Profile likelihoods, against closed forms and fits with the value fixed."""

import numpy as np
import pytest
from model_cases import panel, simulated
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


def test_profiles_of_the_normal_model_have_closed_forms():
    y = simulated(0, 25)[0][:, 0]
    results, cut = CensoredESN(y, lam=0).fit(), stats.chi2.ppf(0.95, 1)
    half = y.std() * np.sqrt(np.expm1(cut / 25))
    assert_allclose(results.profile("const").conf_int(), y.mean() + np.array([-half, half]), atol=1e-3 * half)
    ends = [optimize.brentq(lambda r: 25 * (2 * np.log(r) + r**-2 - 1) - cut, *side) for side in [(0.1, 1), (1, 9)]]
    assert_allclose(results.profile("sigma").conf_int(), y.std() * np.array(ends), rtol=1e-3)
    assert np.isnan(results.profile("sigma", y.std() * np.array([0.99, 1.01])).conf_int()).all()


def test_a_profile_is_the_fit_with_that_value_fixed(skew, frame):
    def llf(formula="u ~ zone + x", data=frame, **shape):
        return CensoredESN.from_formula(formula, data, left=0.8, right=3.5, **shape).fit().llf

    assert_allclose(skew.profile("lam", [5, 0, -1]).llf, [llf(lam=-1), llf(lam=0), llf(lam=5)], atol=1e-6)
    assert skew.profile("zone[T.c]", [0]).llf == pytest.approx(llf("u ~ I(zone == 'b') + x"), abs=1e-6)
    model = CensoredESN.from_formula("u ~ zone + x", frame, left=0.8, right=3.5, tau="free")
    free = model._fit(skew._options)
    assert_allclose(free.profile("tau", [-2, 0]).llf, [llf(tau=-2), skew.llf], atol=1e-6)
    with pytest.raises(ValueError, match="free parameters"):
        skew.profile("tau")
    with pytest.raises(ValueError, match="strictly between"):
        skew.profile("sigma", [-1])


def test_the_profile_of_a_correlation_at_zero_is_two_separate_fits(frame):
    joint = CensoredESN.from_formula("u + v ~ x", frame, left=1.2, lam=0).fit()
    alone = sum(CensoredESN.from_formula(f"{y} ~ x", frame, left=1.2, lam=0).fit().llf for y in "uv")
    assert joint.profile("rho[u,v]", [0]).llf == pytest.approx(alone, abs=1e-6)


def test_the_profile_of_a_diverging_lam_is_open_above():
    with pytest.warns(ConvergenceWarning):
        results = CensoredESN(stats.halfnorm.ppf(np.linspace(0.01, 0.99, 50))).fit()
    with pytest.warns(ConvergenceWarning, match="too rarely"):
        low, high = results.profile("lam").conf_int()
    assert high == np.inf
    at_low = CensoredESN(results.model.endog, lam=low).fit()
    assert 2 * (results.llf - at_low.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_the_profile_of_a_diverging_lam_of_several_responses_is_open_outward():
    with pytest.warns(ConvergenceWarning, match="lam diverges"):
        results = CensoredESN.from_intervals(*panel(n=30, p=3)).fit()
    j = np.argsort(np.abs(results.lam))[1]
    with pytest.warns(ConvergenceWarning, match="too narrow|too low"):
        profile = results.profile(f"lam[y{j + 1}]", results.lam[j] * np.array([1.5, 3, 10]))
    assert (profile.deviance < 0.1).all()
