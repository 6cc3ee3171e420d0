"""What a fit must not depend on, and what it says when the data do not determine it."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_cases import mixed, simulated
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN
from esndist.models.fit.local_search import Findings

pytestmark = pytest.mark.filterwarnings("error")

seeds = st.integers(0, 10_000)
skews = st.floats(-4, 4)
taus = st.sampled_from([0.0, -1.0, 0.5])


def quiet_fit(lower, upper, exog, penalty=None, **shape):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return CensoredESN.from_intervals(lower, upper, exog, **shape).fit(penalty=penalty)


def assert_same_fit(results, expected, transform=1.0, shift=0.0):
    assert results.mle_retvals["status"] == expected.mle_retvals["status"]
    if expected.converged:
        assert results.llf == pytest.approx(expected.llf + shift, abs=1e-3 if shift else 1e-7)
    if np.isfinite(expected.bse).all():
        assert_allclose((results.params / transform - expected.params) / expected.bse, 0, atol=1e-4)
        assert_allclose(results.bse / np.abs(transform), expected.bse, rtol=1e-3)


@given(seeds, skews, st.sampled_from([0.0, -1.0, "free"]))
def test_the_likelihood_rises_to_where_the_score_vanishes(seed, lam, tau):
    data = mixed(seed, lam=[lam])
    results = quiet_fit(*data, tau=tau)
    assert (np.diff(results.llf_history) >= -1e-9).all()  # a step may fall by the rounding of its value
    assert results.llf >= quiet_fit(*data, lam=0).llf - 1e-9
    assert results.mle_retvals["status"] in ("converged", "lam", "tau")
    if np.isfinite(results.bse).all():
        score = results.model.score(results.params)
        assert score @ results.cov_params() @ score < 1e-10


@given(seeds, skews, taus)
def test_row_order_does_not_matter(seed, lam, tau):
    data, order = mixed(seed, lam=[lam]), np.random.default_rng(seed).permutation(120)
    assert_same_fit(quiet_fit(*(part[order] for part in data), tau=tau), quiet_fit(*data, tau=tau))


@given(seeds, skews, taus)
def test_negating_the_response_swaps_left_and_right(seed, lam, tau):
    lower, upper, exog = mixed(seed, lam=[lam])
    assert_same_fit(quiet_fit(-upper, -lower, exog, tau=tau), quiet_fit(lower, upper, exog, tau=tau), [-1, -1, 1, -1])


@given(seeds, skews, st.floats(-13, -7))
def test_a_very_thin_interval_acts_as_an_exact_value(seed, lam, log_width):
    lower, upper, exog = mixed(seed, lam=[lam])
    exact = lower == upper
    widened = np.where(exact, upper + 10**log_width, upper)
    shift = np.log(widened[exact] - lower[exact]).sum()
    assert_same_fit(quiet_fit(lower, widened, exog), quiet_fit(lower, upper, exog), shift=shift)


@given(seeds, skews, st.floats(-12, 12), st.floats(-12, 12))
def test_units_do_not_matter(seed, lam, log_y, log_x):
    (lower, upper, exog), y, x = mixed(seed, lam=[lam]), 10**log_y, 10**log_x
    results, shift = quiet_fit(lower * y, upper * y, exog * [1, x]), -np.log(y) * (lower == upper).sum()
    assert_same_fit(results, quiet_fit(lower, upper, exog), np.array([y, y / x, y, 1]), shift)


@pytest.mark.parametrize("penalty", [None, "azzalini"])
def test_only_lam_notices_the_units_of_several_responses(penalty):
    (lower, upper, exog), units = mixed(0, lam=[3, -1]), np.array([1e-4, 1e4])
    original, scaled = (
        quiet_fit(lower, upper, exog, penalty),
        quiet_fit(lower * units, upper * units, exog, penalty),
    )
    assert original.converged
    assert_allclose(scaled.beta / units, original.beta, atol=1e-5)
    assert_allclose(scaled.Sigma / np.outer(units, units), original.Sigma, atol=1e-5)
    assert_allclose(scaled.predict() / units, original.predict(), atol=1e-5)
    assert np.linalg.norm(scaled.lam) == pytest.approx(np.linalg.norm(original.lam), rel=1e-5)


def test_a_far_origin_does_not_matter():
    lower, upper, exog = mixed()
    near, far = quiet_fit(lower, upper, exog), quiet_fit(lower + 1e8, upper + 1e8, exog + np.array([0, 1e8]))
    assert_allclose(far.params[1:], near.params[1:], rtol=1e-5)
    assert_allclose(far.bse[1:], near.bse[1:], rtol=1e-5)


@pytest.mark.parametrize(("lam", "tau"), [("free", 0.0), ("free", -1.0), ([2, -1], 0.0), (0, 0.0)])
def test_standard_errors_come_from_the_hessian(lam, tau):
    results = quiet_fit(*mixed(0, lam=[3, -1]), lam=lam, tau=tau)
    assert_allclose(results.cov_params(), np.linalg.inv(-results.model.hessian(results.params)), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("start", [[1, 1, 1, 0], [1, 1, 1, -2], [50, -20, 0.01, 30]])
@pytest.mark.parametrize("method", ["em", "bfgs"])
def test_no_start_stalls(start, method):
    model = CensoredESN.from_intervals(*mixed())
    assert_allclose(model.fit(start, method=method).params, model.fit().params, atol=1e-4)


def test_a_fit_that_reaches_the_maximum_in_its_last_steps_is_not_called_local():
    model = CensoredESN.from_intervals(*mixed())
    search = model.fit()._search()
    best, short = search.run().path, search.path(model._standard_parameters([1, 1, 1, 8]))
    assert short.value < best.value - 1
    diagnosis = search.diagnose(Findings(short, others=[best], from_given_start=True), model.exog_names)
    assert short.value == pytest.approx(best.value, abs=1e-4) and diagnosis.is_highest and not diagnosis.messages


@pytest.mark.parametrize("skewness", [-0.01, -0.002, 0.003, 0.02])
def test_a_slight_skew_is_not_mistaken_for_none(skewness):
    z = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    y = z + skewness / 6 * z**2
    results = CensoredESN(y).fit()
    lam = np.linspace(-0.6, 0.6, 25)[:, None]
    mean, var = stats.skewnorm.stats(lam)
    scale = y.std() / np.sqrt(var)
    matched = stats.skewnorm.logpdf(y, lam, y.mean() - mean * scale, scale).sum(axis=1)
    assert results.llf >= matched.max() > matched[12]


def test_a_skew_along_the_narrow_axis_is_found():
    y, exog = simulated(1, 400, [3, -3, 0])
    truth = [1, 1, 2, 0.25, 3, -0.5, 1, 1, 1, 0.4, 0.4, 0.4, 3, -3, 0]
    model = CensoredESN(y, exog)
    results = model.fit()
    assert results.llf == pytest.approx(model.fit(truth).llf)
    assert (np.abs(results.params - truth) < 3.5 * results.bse).all()


@pytest.mark.parametrize("lam", ["free", 3, 0])
@pytest.mark.parametrize(("side", "shift"), [("left", -50), ("right", 50)])
@pytest.mark.parametrize("p", [1, 2])
def test_a_censored_outlier_50_standard_deviations_out(p, side, shift, lam):
    y, exog = simulated(1, 400, [1.5, -1][:p])
    mask = np.zeros(y.shape, dtype=bool)
    y[0, 0], mask[0, 0] = y[0, 0] + shift * np.std(y[:, 0] - exog[:, 1]), True
    results = CensoredESN(y, exog, lam=lam, **{f"{side}_censored": mask}).fit()
    assert results.converged
    assert np.abs(results.model.score(results.params) * results.bse).max() < 1e-3
    assert np.sign(np.ravel(results.impute())[0] - y[0, 0]) == np.sign(shift)


@pytest.mark.parametrize(("lam", "tau"), [(1e4, 0), (-1e4, 0), ("free", -1e4), (3, 1e4)])
def test_extreme_fixed_values(lam, tau):
    results = CensoredESN.from_intervals(*mixed(), lam=lam, tau=tau).fit()
    assert results.converged
    assert (results.bse > 0).all()


def test_responses_that_are_almost_the_same():
    y, exog = simulated()
    twins = y + [0, 1e-4] * np.random.default_rng(0).standard_normal((200, 2))
    assert CensoredESN(twins, exog, left=1, lam=0).fit().params[-1] == pytest.approx(1 - 1e-8, abs=5e-9)


def test_current_status_data():
    y, exog = simulated(0, 400, [0])
    visit = np.random.default_rng(0).normal(1, 2, y.shape)
    results = CensoredESN(visit, exog, left_censored=y < visit, right_censored=y > visit, lam=0).fit()
    assert (np.abs(results.params - 1) < 3 * results.bse).all()


def test_a_tolerance_finer_than_rounding_still_converges(capsys):
    assert CensoredESN.from_intervals(*mixed()).fit(tol=1e-16, disp=True).converged
    assert capsys.readouterr().out.startswith("Converged")


@pytest.mark.parametrize("maxiter", [0, 2])
def test_running_out_of_steps_warns(maxiter):
    with pytest.warns(ConvergenceWarning, match=f"maxiter={maxiter}; the score is largest for") as caught:
        results = CensoredESN.from_intervals(*mixed()).fit(maxiter=maxiter)
    assert caught[0].filename == __file__
    assert not results.converged
    assert len(results.llf_history) == maxiter + 1
    assert np.isnan(results.bse).all()


def test_a_diverging_lam_warns():
    model = CensoredESN(stats.halfnorm.ppf(np.linspace(0.01, 0.99, 50)))
    with pytest.warns(ConvergenceWarning, match="lam diverges"):
        results = model.fit()
    assert not results.converged
    assert np.isnan(results.bse).all()
    assert "lam diverges" in results.summary().as_text()
    assert model.fit(penalty="azzalini").converged


def test_an_unidentified_tau_warns_and_keeps_the_slopes_errors():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(300), rng.standard_normal(300)])
    y = exog[:, 1] + rng.standard_normal(300) + rng.exponential(1, 300) ** 1.5
    with pytest.warns(ConvergenceWarning, match="tau is not identified.*Fix tau"):
        results = CensoredESN(y, exog, tau="free").fit()
    assert not results.converged
    assert np.isnan(results.bse).tolist() == [True, False, True, True, True]
    assert results.bse[1] == pytest.approx(CensoredESN(y, exog, tau=results.tau).fit().bse[1], rel=1e-2)
    assert results.t_test("x1 = 1").sd.item() == pytest.approx(results.bse[1])
    assert np.isnan(results.t_test("const + x1 = 1").sd).all()


def test_exactly_symmetric_data_have_singular_information():
    with pytest.warns(ConvergenceWarning, match="information is singular"):
        results = CensoredESN(stats.norm.ppf(np.linspace(0.02, 0.98, 41))).fit()
    assert abs(results.lam) < 0.1
    assert np.isnan(results.bse).all()


@pytest.mark.parametrize("lam", [0, "free"])
def test_a_wholly_censored_group_is_named(lam):
    y, exog = simulated()
    group = (y[:, 0] < 1) & (np.arange(200) % 3 == 0)
    with pytest.warns(ConvergenceWarning, match="do not determine x2:"):
        results = CensoredESN(y, np.column_stack([exog, group]), left=1, lam=lam).fit()
    without = CensoredESN(y[~group], exog[~group], left=1, lam=lam).fit()
    assert not results.converged
    assert_allclose(results.bse, np.insert(without.bse, 2, np.nan), rtol=1e-3)


def test_a_perfect_fit_is_an_error():
    y, exog = simulated()
    for model in (
        CensoredESN(np.column_stack([y, 2 * y + 1]), exog),
        CensoredESN(exog @ [1, 2], exog, left=0),
        CensoredESN([0, 0, 0, 0, 1.5], np.vander(np.arange(5), 2), left=0, lam=0),
    ):
        with pytest.raises(ValueError, match="Sigma becomes singular"):
            model.fit()
