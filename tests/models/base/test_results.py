"""Residuals, tests and tables, against quadrature, simulation and least squares."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_cases import mixed, row_integral
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import ESN, CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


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
        distribution = ESN(results.model.exog @ results.beta, results.Sigma, results.lam, results.tau)
        assert_allclose(results.predict(), distribution.mean())
        assert_allclose(results.get_distribution().cov(), distribution.cov())
        assert_allclose(results.fittedvalues, distribution.mean())
        assert_allclose(results.predict(which="linear"), results.model.exog @ results.beta)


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
    distribution = stats.skewnorm(skew.lam, skew.predict(which="linear"), np.sqrt(skew.Sigma))
    resid, exact, below = skew.resid_quantile(0), frame.u.between(0.8, 3.5), frame.u < 0.8
    assert_allclose(resid[exact], stats.norm.ppf(distribution.cdf(frame.u)[exact]), atol=1e-8)
    assert (resid[below] < stats.norm.ppf(distribution.cdf(0.8)[below])).all()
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


def test_a_model_on_some_rows(skew, frame):
    rows = np.arange(300) // 2
    expected = CensoredESN.from_formula("u ~ zone + x", frame.iloc[rows], left=0.8, right=3.5)
    assert skew.model._on(skew.model._data.take(rows)).loglike(skew.params) == expected.loglike(skew.params)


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


def test_the_summary(skew, tobit, frame):
    text = " ".join(skew.summary().as_text().split())
    counts = frame.u.between(0.8, 3.5).sum(), (frame.u < 0.8).sum(), (frame.u > 3.5).sum()
    assert "u {} {} {} 0 0".format(*counts) in text
    assert f"lam {skew.lam:.4f} {skew.bse['lam']:.3f}" in text
    for phrase in ("Converged: True", "sigma", "location, not a mean", "usual chi-square", "compare_lr_test"):
        assert phrase in text
    assert "location" not in tobit.summary().as_text()
    assert "slope" in skew.summary(xname=["a", "b", "c", "slope"], alpha=0.1).as_html()
    assert "left-censored" in skew.summary().as_latex()


def test_parts_of_the_covariance(skew, pair):
    for results in (skew, pair):
        whole, names = results.cov_params(), list(results.params.index)
        cov, r = whole.to_numpy(), np.arange(2.0 * len(names)).reshape(2, -1)
        assert list(whole.index) == list(whole.columns) == names
        assert_allclose(results.cov_params(r_matrix=r), r @ cov @ r.T)
        assert_allclose(results.cov_params(r[0], other=r[1]), r[0] @ cov @ r[1])
        assert results.cov_params(column=1) == results.cov_params(column=names[1]) == cov[1, 1]
        for column in ([3, 1], [names[3], names[1]]):
            pd.testing.assert_frame_equal(results.cov_params(column=column), whole.iloc[[3, 1], [3, 1]])
    with pytest.raises(ValueError, match="not 'depth'"):
        skew.cov_params(column="depth")


def test_a_design_may_be_given_in_place_of_a_table(skew):
    design = pd.DataFrame(skew.model.exog[:3], ["a", "b", "c"], skew.model.exog_names[:4])
    expected = design @ skew.beta
    pd.testing.assert_series_equal(skew.predict(design, "linear", transform=False), expected, check_names=False)
    assert_allclose(skew.get_prediction(design, "linear", transform=False).predicted, expected)


def test_the_null_model(skew, frame):
    results, ols = CensoredESN.from_formula("u ~ zone", frame, lam=0).fit(), smf.ols("u ~ zone", frame).fit()
    null = smf.ols("u ~ 1", frame).fit()
    assert (results.llnull, results.prsquared) == pytest.approx((null.llf, 1 - ols.llf / null.llf))
    assert (results.llr, results.llr_pvalue) == pytest.approx(ols.compare_lr_test(null)[:2])
    assert skew.llnull == pytest.approx(CensoredESN(frame.u, left=0.8, right=3.5).fit().llf)
    assert np.isnan(CensoredESN.from_formula("u ~ 0 + x + v", frame, lam=0).fit().llr_pvalue)


def test_the_second_summary(pair):
    summary = pair.summary2(alpha=0.1)
    expected = np.column_stack([pair.params, pair.bse, pair.tvalues, pair.pvalues, pair.conf_int(0.1)])
    assert_allclose(summary.tables[1], expected)
    assert list(summary.tables[1].index) == list(pair.params.index)
    assert all(phrase in summary.as_text() for phrase in ("left-censored", f"{pair.llf:.3f}", "tau = -0.5"))


@pytest.mark.parametrize(
    ("unit", "x_unit"), [(1e200, 1), (1e-200, 1), (1, 1e200), (1, 1e-200), (1e140, 1), (1e-140, 1)]
)
def test_extreme_units_are_right_or_warn(frame, unit, x_unit):
    def fit(unit, x_unit):
        exog = np.column_stack([np.ones(300), frame.x * x_unit])
        return CensoredESN(frame.u.to_numpy() * unit, exog, left=0.8 * unit, lam=0).fit(cov_type="HC0")

    beyond, units = min(unit, x_unit) < 1e-150 or max(unit, x_unit) > 1e150, np.array([unit, unit / x_unit, unit])
    with pytest.warns(ConvergenceWarning, match="beyond the range of a float") if beyond else nullcontext():
        unscaled, results = fit(1, 1), fit(unit, x_unit)
    assert np.isnan(results.cov_params()[1, 1]) == beyond
    assert_allclose(results.bse / units, unscaled.bse, rtol=1e-6)
    assert_allclose(
        results.bootstrap(3, random_state=0).bse / units, unscaled.bootstrap(3, random_state=0).bse, rtol=1e-4
    )
    assert_allclose(results.profile("x1").conf_int() / units[1], unscaled.profile("x1").conf_int(), rtol=1e-4)
    with pytest.raises(ValueError, match="Rescale") if beyond and unit != 1 else nullcontext():
        assert_allclose(results.predict() / unit, unscaled.predict(), atol=1e-6)


def test_units_in_which_no_coefficient_fits_are_refused(frame):
    with pytest.raises(ValueError, match="coefficient of 'x' for 'u' is beyond the range"):
        CensoredESN(frame.u * 1e-200, frame.x * 1e200)
