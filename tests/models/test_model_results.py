"""Predictions, residuals, tests and tables, against quadrature, simulation and least squares."""

import numpy as np
import pandas as pd
import pytest
from model_cases import differences, mixed, row_integral, simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.regression.linear_model import OLS
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import ESN, CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def frame():
    y, exog = simulated(2, 300, [3, 1])
    columns = {"u": y[:, 0], "v": y[:, 1], "x": exog[:, 1], "zone": ["a", "b", "c"] * 100}
    return pd.DataFrame(columns, index=[f"r{i}" for i in range(300)])


@pytest.fixture(scope="module")
def skew(frame):
    return CensoredESN.from_formula("u ~ zone + x", frame, left=0.8, right=3.5).fit()


@pytest.fixture(scope="module")
def tobit(frame):
    return CensoredESN.from_formula("u ~ zone + x", frame, left=0.8, right=3.5, lam=0).fit()


@pytest.fixture(scope="module")
def pair(frame):
    return CensoredESN.from_formula("u + v ~ x", frame, left=[0.5, 1.2], tau=-0.5).fit()


def test_it_is_a_statsmodels_model(skew):
    assert isinstance(skew.model, LikelihoodModel)
    assert isinstance(skew._results, LikelihoodModelResults)
    assert list(skew.params.index) == ["Intercept", "zone[T.b]", "zone[T.c]", "x", "sigma", "lam"]
    assert (skew.nobs, skew.df_model, skew.df_resid) == (300, 3, 294)
    assert (skew.aic, skew.bic) == pytest.approx((12 - 2 * skew.llf, 6 * np.log(300) - 2 * skew.llf))
    assert skew.conf_int().loc["x", 1] == pytest.approx(skew.params["x"] + 1.959964 * skew.bse["x"])
    assert skew.t_test("x = 0").tvalue.item() == pytest.approx(skew.tvalues["x"])
    joint = skew.wald_test("zone[T.b] = 0, zone[T.c] = 0", scalar=True)
    assert skew.wald_test_terms(scalar=True).table.loc["zone", "pvalue"] == pytest.approx(joint.pvalue)


def test_the_estimates_go_straight_into_esn(skew, pair):
    assert (skew.beta.shape, np.shape(skew.Sigma), np.shape(skew.lam)) == ((4,), (), ())
    assert (pair.beta.shape, pair.Sigma.shape, pair.lam.shape, pair.tau) == ((2, 2), (2, 2), (2,), -0.5)
    assert_array_equal(pair.beta.T.ravel(), pair.params.iloc[:4])
    for results in (skew, pair):
        law = ESN(results.model.exog @ results.beta, results.Sigma, results.lam, results.tau)
        assert_allclose(results.predict(), law.mean())
        assert_allclose(results.get_distribution().cov(), law.cov())
        assert_allclose(results.fittedvalues, law.mean())
        assert_allclose(results.predict(which="linear"), results.model.exog @ results.beta)


def test_predictions_are_integrals_of_the_density(pair):
    new, left, everywhere = pd.DataFrame({"x": [-0.4]}, index=["new"]), [0.5, 1.2], np.full(2, np.inf)
    law = (np.array([1, -0.4]) @ pair.beta, pair.Sigma, pair.lam, pair.tau)
    for j, name in enumerate("uv"):
        cut = np.where(np.arange(2) == j, left, np.inf)
        below = row_integral(-everywhere, cut, *law)
        rest = row_integral(np.where(np.isfinite(cut), cut, -np.inf), everywhere, *law, lambda y, j=j: y[j])
        assert pair.predict(new, "prob_censored").loc["new", name] == pytest.approx(below)
        assert pair.predict(new, "observed").loc["new", name] == pytest.approx(left[j] * below + rest)


def test_new_rows_in_every_form(skew, frame):
    expected = skew.predict(which="observed").iloc[1]
    x = frame.x.iloc[1]
    for exog in (
        frame.iloc[[1]],
        frame.iloc[1],
        {"zone": "b", "x": x},
        {"zone": ["b"], "x": [x]},
        [1, 1, 0, x],
    ):
        assert np.asarray(skew.predict(exog, "observed")) == pytest.approx([expected])
    holes = frame.iloc[:3].assign(x=[np.nan, x, 0], zone=["a", "b", None])
    assert_allclose(skew.predict(holes, "observed"), [np.nan, expected, np.nan])
    assert skew.predict(frame.iloc[:0], "observed").shape == (0,)
    assert_allclose(skew.predict(which="observed", left=-np.inf, right=np.inf), skew.predict())
    with pytest.raises(ValueError, match="which must be"):
        skew.predict(which="median")
    with pytest.raises(ValueError, match=r"lacks the columns \['zone'\]"):
        skew.predict(frame[["x"]])


def test_new_rows_need_limits_if_the_fitted_ones_differ(frame):
    data = frame.assign(limit=[0.5, 1.0] * 150)
    named = CensoredESN.from_formula("u ~ x", data, left="limit", lam=0).fit()
    assert_allclose(named.predict(data.iloc[:4], "prob_censored"), named.predict(which="prob_censored").iloc[:4])
    unnamed = CensoredESN.from_formula("u ~ x", data, left=data.limit, lam=0).fit()
    with pytest.raises(ValueError, match="pass left="):
        unnamed.predict(data.iloc[:4], "prob_censored")


def test_a_mask_with_one_limit_predicts_like_that_limit(frame):
    masked = CensoredESN(frame.u.clip(lower=1), left_censored=frame.u <= 1, lam=0).fit()
    assert masked.predict([1], "prob_censored") == pytest.approx(stats.norm.cdf(1, *masked.params))


def test_prediction_intervals_without_censoring_are_those_of_least_squares():
    y, exog = simulated()
    ours = CensoredESN(y, exog, lam=0).fit().get_prediction(exog[:5])
    theirs = OLS(y[:, 0], exog).fit().get_prediction(exog[:5])
    assert_allclose(ours.predicted, theirs.predicted_mean, atol=1e-7)
    assert_allclose(ours.se, theirs.se_mean * np.sqrt(198 / 200), rtol=1e-6)
    assert_allclose(ours.conf_int(0.1)[:, 1], ours.predicted + stats.norm.isf(0.05) * ours.se)


def test_the_delta_method_for_several_responses(pair, frame):
    new, cov = frame.iloc[:2], pair.cov_params().to_numpy()
    gradient = differences(lambda p: pair.model.predict(p, new, "observed").to_numpy(), pair.params.to_numpy())
    table = pair.get_prediction(new, "observed").summary_frame()
    assert_allclose(table["v", "se"], np.sqrt(np.diag(gradient[:, 1] @ cov @ gradient[:, 1].T)), rtol=1e-6)
    assert table.index.equals(new.index)


@pytest.mark.parametrize("which", ["mean", "observed", "prob_censored"])
def test_marginal_effects_are_slopes_of_predictions(pair, frame, which):
    def average(shift):
        return pair.predict(frame.assign(x=frame.x + shift), which).mean().to_numpy()

    assert_allclose(pair.get_margeff(which=which).margeff, differences(average, np.zeros(1)).T, rtol=1e-6)


def test_marginal_effects_of_tobit(tobit):
    def effects(params):
        location = tobit.model.exog.mean(axis=0) @ params[:4]
        return params[1:4] * np.diff(stats.norm.cdf([0.8, 3.5], location, params[4]))

    params, found = tobit.params.to_numpy(), tobit.get_margeff("mean")
    gradient = differences(effects, params)
    assert_allclose(found.margeff, effects(params))
    assert_allclose(found.margeff_cov, gradient @ tobit.cov_params().to_numpy() @ gradient.T, rtol=1e-5)
    assert list(found.summary_frame().index) == ["zone[T.b]", "zone[T.c]", "x"]
    assert "zone[T.c]" in found.summary().as_text()


def test_elasticities_and_dummies(skew):
    exog = skew.model.exog

    def changed(column, values):
        return skew.predict(np.where(np.arange(4) == column, np.reshape(values, (-1, 1)), exog), "observed")

    elasticity = differences(lambda t: np.log(changed(3, exog[:, 3] * np.exp(t))).mean(), np.zeros(1))
    assert skew.get_margeff(method="eyex").margeff[2] == pytest.approx(elasticity[0])
    assert skew.get_margeff(dummy=True).margeff[0] == pytest.approx((changed(1, 1) - changed(1, 0)).mean())


def test_impute_gives_conditional_means():
    lower, upper, exog = mixed(0, 90, [2, 1])
    results = CensoredESN.from_intervals(lower, upper, exog, lam=[2, 1], tau=0.5).fit()
    imputed = results.impute()
    assert_array_equal(imputed[lower == upper], lower[lower == upper])
    assert_allclose(results.resid, imputed - results.fittedvalues)
    assert_array_equal(np.isnan(results.resid_quantile(0)), np.isinf(lower) & np.isinf(upper))
    for i, j in np.argwhere(lower < upper)[:12]:
        row = (lower[i], upper[i], exog[i] @ results.beta, results.Sigma, results.lam, results.tau)
        assert imputed[i, j] == pytest.approx(row_integral(*row, lambda y, j=j: y[j]) / row_integral(*row))


def test_quantile_residuals(skew, pair, frame):
    law = stats.skewnorm(skew.lam, skew.predict(which="linear"), np.sqrt(skew.Sigma))
    resid, exact, below = skew.resid_quantile(0), frame.u.between(0.8, 3.5), frame.u < 0.8
    assert_allclose(resid[exact], stats.norm.ppf(law.cdf(frame.u)[exact]), atol=1e-8)
    assert (resid[below] < stats.norm.ppf(law.cdf(0.8)[below])).all()
    assert resid.equals(skew.resid_quantile(0))
    assert not resid.equals(skew.resid_quantile(1))
    assert (stats.kstest(pair.resid_quantile(0), "norm").pvalue > 0.05).all()


def test_the_quantile_residual_of_a_far_outlier_is_finite():
    y = np.append(stats.norm.ppf(np.linspace(0.001, 0.999, 3000)), 500)
    assert CensoredESN(y, lam=0).fit().resid_quantile()[-1] == pytest.approx(stats.zscore(y)[-1])


def test_simulate_follows_the_fit(skew, frame):
    draws = np.array([skew.simulate(random_state=seed) for seed in range(60)])
    assert (draws.min(), draws.max()) == (0.8, 3.5)
    assert draws.mean() == pytest.approx(skew.predict(which="observed").mean(), abs=0.02)
    assert np.isin(draws, [0.8, 3.5]).mean() == pytest.approx(skew.predict(which="prob_censored").mean(), abs=0.01)
    assert skew.simulate(random_state=0).equals(pd.Series(draws[0], frame.index))


def test_simulated_data_meet_the_limits_that_a_mask_only_partly_shows():
    rng = np.random.default_rng(0)
    y, limit = rng.standard_normal(4000), rng.choice([-1, 0, 1.5], 4000, p=[0.6, 0.3, 0.1])
    results = CensoredESN(np.maximum(y, limit), left_censored=y <= limit, lam=0).fit()
    data = results._simulated_data(rng)
    assert_allclose([(data.left == level).mean() for level in (-1, 0, 1.5)], [0.6, 0.3, 0.1], atol=0.04)
    assert data.kinds()["left"].mean() == pytest.approx((y <= limit).mean(), abs=0.03)
    assert_allclose(results._refit(results.model._on(data)).params, [0, 1], atol=0.08)


@pytest.mark.parametrize("kind", ["classes", "one class", "own widths"])
def test_simulated_data_are_rounded_like_the_fitted(kind):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(2000)
    if kind == "own widths":
        lower = y - 0.5 * rng.random(2000)
        upper = lower + 0.5
    else:
        coarse = (kind == "classes") | (np.floor(y) == 0)
        lower, upper = np.where(coarse, np.floor(y), y), np.where(coarse, np.floor(y) + 1, y)
    results = CensoredESN.from_intervals(lower, upper, lam=0).fit()
    data = results._simulated_data(rng)
    interval = data.kinds()["interval"]
    assert_allclose((data.upper - data.lower)[interval], (upper - lower).max())
    assert interval.mean() == pytest.approx((lower < upper).mean(), abs=0.04)
    assert_allclose(results._refit(results.model._on(data)).params, results.params, atol=0.08)


def test_a_model_on_some_rows(skew, frame):
    rows = np.arange(300) // 2
    expected = CensoredESN.from_formula("u ~ zone + x", frame.iloc[rows], left=0.8, right=3.5)
    assert skew.model._take(rows).loglike(skew.params) == expected.loglike(skew.params)


def test_likelihood_ratio_tests(skew, tobit, frame):
    statistic = 2 * (skew.llf - tobit.llf)
    assert skew.compare_lr_test(tobit) == pytest.approx((statistic, stats.chi2.sf(statistic, 1), 1))

    def fit(formula, left=0.8, cov_type="nonrobust", **shape):
        return CensoredESN.from_formula(formula, frame, left=left, right=3.5, **shape).fit(cov_type=cov_type)

    assert skew.compare_lr_test(fit("u ~ x", lam=0))[2] == 3
    for full, restricted, message in [
        (tobit, skew, "fewer parameters"),
        (skew, fit("u ~ x", left=1), "other responses"),
        (skew, fit("u ~ v"), "not nested"),
        (skew, fit("u ~ x", tau=1), "not nested"),
        (tobit, fit("u ~ x"), "not nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(restricted)
    with pytest.warns(ValueWarning, match="robust"):
        fit("u ~ zone + x", cov_type="HC0").compare_lr_test(tobit)


def test_robust_errors_are_a_sandwich_of_the_scores(skew, frame):
    groups, bread = np.arange(300) // 10, skew.cov_params().to_numpy()
    scores = skew.model.score_obs(skew.params)
    assert_allclose(skew.model.fit(cov_type="HC0").cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-5)
    sums = scores.reshape(30, 10, -1).sum(axis=1)
    clustered = skew.model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(clustered.cov_params(), bread @ sums.T @ sums @ bread * (30 / 29) * (299 / 294), rtol=1e-5)
    two_way = skew.model.fit(cov_type="cluster", cov_kwds={"groups": np.column_stack([groups, np.arange(300)])})
    assert_allclose(two_way.bse, clustered.bse, rtol=1e-5)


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
    low, high = results.profile("lam").conf_int()
    assert high == np.inf
    at_low = CensoredESN(results.model.endog, lam=low).fit()
    assert 2 * (results.llf - at_low.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_the_summary(skew, tobit, frame):
    text = " ".join(skew.summary().as_text().split())
    counts = frame.u.between(0.8, 3.5).sum(), (frame.u < 0.8).sum(), (frame.u > 3.5).sum()
    assert "u {} {} {} 0 0".format(*counts) in text
    assert f"lam {skew.lam:.4f} {skew.bse['lam']:.3f}" in text
    for phrase in ("Converged: True", "sigma", "location, not a mean", "chi-square law", "compare_lr_test"):
        assert phrase in text
    assert "location" not in tobit.summary().as_text()
    assert "slope" in skew.summary(xname=["a", "b", "c", "slope"], alpha=0.1).as_html()
    assert "left-censored" in skew.summary().as_latex()
