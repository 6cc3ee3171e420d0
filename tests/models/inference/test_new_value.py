"""Limits for one new value, and several levels for one row."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from design_cases import model, table
from hypothesis import given
from hypothesis import strategies as st
from mixed_cases import quietly
from numpy.testing import assert_allclose
from scipy import stats

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("ignore:With so few")


@given(st.integers(4, 60), st.integers(0, 99), st.sampled_from([0.01, 0.05, 0.5]), st.booleans())
def test_without_censoring_they_are_those_of_least_squares(n, seed, alpha, log):
    random, new = np.random.default_rng(seed), np.array([[1, 0.0], [1, 3.0], [1, -1.0]])
    x, y, weights = sm.add_constant(random.normal(size=n)), random.normal(size=n), random.uniform(0.5, 2, n)
    fit = CensoredESN(np.exp(y) if log else y, x, lam=0, log=log, var_weights=weights).fit()
    expected = (
        sm.WLS(y, x, weights).fit().get_prediction(new, weights=np.array([1, 4, 2])).conf_int(obs=True, alpha=alpha)
    )
    prediction, scale = fit.get_prediction(new, var_weights=[1, 4, 2]), np.log if log else np.asarray
    assert_allclose(scale(prediction.conf_int(alpha, obs=True)), expected, atol=1e-4 * np.ptp(expected))
    upper = prediction.conf_int(alpha / 2, "upper", obs=True)
    assert_allclose(scale(upper[:, 1]), expected[:, 1], atol=1e-4 * np.ptp(expected))
    assert (upper[:, 0] == (0 if log else -np.inf)).all()


def test_they_cover_at_twenty_rows_half_censored_where_the_fitted_quantiles_do_not():
    """Each sample gives the true probability within its limits, so the mean of 150 has an error of 0.4 points."""
    random, found = np.random.default_rng(0), []
    for y in random.normal(size=(150, 20)):
        fit = CensoredESN(y, left=np.median(y), lam=0).fit()
        limits = fit.get_prediction([1]).conf_int(obs=True)[0], fit.predict([1], "quantile", q=[0.025, 0.975])
        found.append(np.diff(stats.norm.cdf(limits))[:, 0])
    allowing, plain = np.mean(found, axis=0)
    assert 0.938 < allowing < 0.968 and plain < 0.92


def test_under_heavy_censoring_they_stay_beyond_the_fitted_quantiles():
    fit = CensoredESN([1] * 17 + [2, 3, 5], left=1, log=True, lam=0).fit()
    limits = [fit.get_prediction([1]).conf_int(alpha, "upper", obs=True)[0, 1] for alpha in (0.05, 0.01, 0.001)]
    assert (np.diff(limits / fit.predict([1], "quantile", q=[0.95, 0.99, 0.999]), prepend=1) > 0).all()


def test_rows_without_the_weights_of_the_fit_draw_a_warning():
    fit = CensoredESN.from_formula("y ~ x", table().assign(w=100), lam=0, var_weights="w").fit()
    with pytest.warns(UserWarning, match="the new rows have none"):
        fit.get_prediction({"x": [0]}).conf_int(obs=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_free_skew_in_a_small_sample_never_narrows_them(seed):
    y = np.random.default_rng(seed).normal(size=20)
    free, tobit = (
        quietly(CensoredESN(y, left=-0.5, lam=lam)).get_prediction([1]).conf_int(obs=True)[0] for lam in ("free", 0)
    )
    assert np.isfinite(free).all() and free[0] <= tobit[0] + 1e-6 and free[1] >= tobit[1] - 1e-6


def test_in_a_large_skewed_sample_they_are_nearly_its_quantiles():
    y = stats.skewnorm.rvs(5, size=(3000, 2), random_state=0)
    fit = CensoredESN(y[:, 0], left=0.1).fit()
    assert_allclose(
        fit.get_prediction([1]).conf_int(obs=True)[0], fit.predict([1], "quantile", q=[0.025, 0.975]), atol=0.01
    )
    both = CensoredESN(y, lam=0).fit().get_prediction([1]).summary_frame(obs=True)
    assert_allclose(both.xs("obs_ci_upper", axis=1, level=1).iloc[0], y.mean(axis=0) + 1.96 * y.std(axis=0), atol=0.01)


def test_they_use_the_spread_that_a_mean_does_not_need():
    data, new = table(), pd.DataFrame({"x": [0.0, 2.0], "t": [0.0, 9.0]})
    scaled = CensoredESN.from_formula("y ~ x", data, lam=0, exog_scale_formula="~ t").fit()
    for fit in scaled, quietly(model("(t | site) + (1 | lab)")):
        expected = fit.get_prediction(new, "quantile", q=0.5).conf_int(obs=True)
        for which in "mean", "linear":
            assert_allclose(fit.get_prediction(new, which).conf_int(obs=True), expected)
        with pytest.raises(ValueError, match=r"needs the spread of the new rows, but exog lacks the columns \['t'\]"):
            fit.get_prediction(new[["x"]]).conf_int(obs=True)


def test_what_they_are_for_each_kind_of_prediction():
    fit = CensoredESN([1, 1, 2, 3, 3.5, 4, 6, 9, 14, 22], left=1, lam=0, log=True).fit()
    limits = fit.get_prediction([1]).conf_int(obs=True)
    assert_allclose(np.exp(fit.get_prediction([1], "linear").conf_int(obs=True)), limits)
    assert_allclose(fit.get_prediction([1], "observed").conf_int(obs=True), [[1, limits[0, 1]]])
    assert_allclose(fit.get_prediction(average=True).conf_int(obs=True), limits, rtol=1e-5)
    assert np.isnan(fit.get_prediction([np.nan]).conf_int(obs=True)).all()
    with pytest.raises(ValueError, match="not a probability"):
        fit.get_prediction([1], "exceedance", threshold=3).conf_int(obs=True)


@pytest.mark.parametrize(("which", "name"), [("quantile", "q"), ("exceedance", "threshold")])
def test_several_levels_for_one_row(which, name):
    data, levels = table(), [0.1, 0.5, 0.9]
    fits = [(CensoredESN.from_formula("y ~ x", data, lam=0).fit(), {}), (model("(1 | site)").fit(), {"groups": "site"})]
    for fit, more in fits:
        found = fit.predict(data[:1], which, **{name: levels}, **more)
        assert found.index.tolist() == levels and found.index.name == name
        assert_allclose(found, [fit.predict(data[:1], which, **{name: level}, **more).item() for level in levels])
        assert fit.get_prediction(data[:1], which, **{name: levels}, **more).summary_frame(method="delta").shape == (
            3,
            4,
        )
        with pytest.raises(ValueError, match=name):
            fit.predict(data[:2], which, **{name: levels}, **more)
    two = CensoredESN.from_formula("y + t ~ x", data, lam=0).fit()
    assert [two.predict(data[:1], which, **{name: levels[:m]}).shape for m in (2, 3)] == [(1, 2), (3, 2)]
