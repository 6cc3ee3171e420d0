"""REML and Satterthwaite's degrees of freedom, against the analysis of variance, lmerTest and their definitions."""

import numpy as np
import pandas as pd
import pytest
from design_cases import joint_normal, model, table
from mixed_cases import quietly
from numpy.testing import assert_allclose
from scipy import stats

from esndist import CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("ignore:Intervals for")


def split_plot():
    """Twelve groups in three arms, each measured at five times."""
    random, group = np.random.RandomState(0), np.repeat(np.arange(12), 5)
    data = pd.DataFrame({"id": group, "arm": group % 3, "t": np.tile(np.arange(5.0), 12)})
    return data.assign(y=0.5 * data["arm"] + 0.2 * data["t"] + random.randn(12)[group] + 0.5 * random.randn(60))


def test_a_balanced_design_has_the_tests_of_its_analysis_of_variance():
    data = split_plot()
    fit = model("(1 | id)", data, fixed="y ~ C(arm) + t").fit(reml=True, use_t=True)
    means = [rows.groupby("id")["y"].mean() for _, rows in data.groupby("arm")]
    assert_allclose(fit.df_fe[1:], [9, 9, 47], rtol=1e-4)
    test, expected = fit.f_test("C(arm)[T.1], C(arm)[T.2]"), stats.f_oneway(*means)
    assert_allclose([test.fvalue, test.pvalue, test.df_denom], [*expected, 9], rtol=1e-4)
    assert_allclose(
        fit.wald_test_terms().table.loc["C(arm)", ["pvalue", "df_denom"]].astype(float), [expected[1], 9], rtol=1e-4
    )
    pair = stats.tukey_hsd(*means).statistic[1, 0], np.sqrt(np.mean([np.var(m, ddof=1) for m in means]) / 2)
    assert_allclose(fit.conf_int().iloc[1], stats.t(9, *pair).interval(0.95), rtol=1e-4)
    assert fit.pvalues.iloc[1] == pytest.approx(2 * stats.t.sf(abs(pair[0] / pair[1]), 9), rel=1e-4)
    both = fit.t_test("C(arm)[T.1], t")
    assert_allclose(both.df_denom, [9, 47], rtol=1e-4)
    assert_allclose(both.summary_frame().iloc[:, 3:], np.c_[fit.pvalues, fit.conf_int()][[1, 3]], rtol=1e-9)
    assert "C(arm)[T.1] 9," in " ".join(fit.summary().as_text().split()) and "P>|t|" in str(both.summary())
    assert fit.t_test_pairwise("C(arm)").result_frame["P>|t|"].iloc[0] == pytest.approx(fit.pvalues.iloc[1])
    assert_allclose(fit.get_margeff(which="linear").conf_int(), fit.conf_int()[1:4], rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_an_f_test_does_not_depend_on_units():
    fits = (model("(1 | id)", split_plot(), fixed=f"y ~ arm + I({unit} * t)").fit(reml=True) for unit in (1, 1e9))
    usual, other = (fit.f_test(np.eye(5)[1:3]) for fit in fits)
    assert_allclose([other.fvalue, other.df_num, other.df_denom], [usual.fvalue, 2, usual.df_denom], rtol=1e-4)


def test_an_unbalanced_crossed_design_is_lmertests():
    """From lmerTest 3.1.3: ``lmer(y ~ x + arm + (x | site) + (1 | lab), data)``, and ``contest`` of x and arm."""
    fit = model("(x | site) + (1 | lab)", table(sites=14, labs=6, n=200), fixed="y ~ x + arm").fit(
        reml=True, use_t=True
    )
    assert fit.llf == pytest.approx(-290.7189644, abs=1e-6)
    assert_allclose(fit.fe_params, [1.191169, 0.4350827, -0.1851971], rtol=1e-5)
    assert_allclose(fit.bse_fe, [0.2879535, 0.1262723, 0.3302473], rtol=1e-4)
    assert_allclose([*fit.df_fe, fit.f_test("x, arm").df_denom], [15.09939, 13.95118, 11.31889, 12.46907], rtol=1e-3)


def test_without_censoring_llf_is_the_density_of_the_residuals():
    data = table().assign(w=lambda rows: 1 + rows["well"], x=lambda rows: 1e3 * rows["x"])
    fit = quietly(model("(1 | site/well)", data, var_weights="w", correlation="car1", time="t"), reml=True)
    x, cov = fit.model.exog, joint_normal(fit)[1][:120, :120]
    contrasts = np.linalg.svd(x)[0][:, 2:]
    expected = stats.multivariate_normal(cov=contrasts.T @ cov @ contrasts).logpdf(data["y"] @ contrasts)
    assert fit.llf == pytest.approx(expected - np.linalg.slogdet(x.T @ x)[1] / 2, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"lam": 3}, {"nu": 5}])
def test_a_censored_fit_maximises_the_adjusted_likelihood(options):
    built = model("(1 | id)", split_plot(), 0.3, "y ~ arm + t", **options)
    fit = built.fit(reml=True)

    def adjusted(params):
        return built.loglike(params) - np.linalg.slogdet(built.information(params)[:3, :3] / (2 * np.pi))[1] / 2

    assert fit.converged and fit.llf == pytest.approx(adjusted(fit.params), abs=1e-3)
    slopes = [adjusted(fit.params + step) - adjusted(fit.params - step) for step in 0.02 * np.diag(fit.bse)]
    assert np.abs(slopes).max() / 0.04 < 0.01
    assert fit.params["id Var"] > 1.1 * built.fit().params["id Var"]


def test_only_fits_of_the_same_fixed_effects_compare():
    def fit(fixed, terms="(1 | site/well)", reml=True):
        return model(terms, fixed=fixed).fit(reml=reml)

    full, simpler = fit("y ~ x"), fit("y ~ x", "(1 | site)")
    assert full.compare_lr_test(simpler)[::2] == (pytest.approx(2 * (full.llf - simpler.llf)), 1)
    assert np.isnan([full.aic, full.bic]).all() and "AIC" not in full.summary().as_text()
    for other in fit("y ~ 1"), fit("y ~ I(2 * x)", "(1 | site)"), fit("y ~ x", "(1 | site)", reml=False):
        with pytest.raises(ValueError, match="Fit both with reml=False"):
            full.compare_lr_test(other)
    with pytest.raises(ValueError, match="reml=False"):
        full.llr  # noqa: B018


def test_a_factor_with_one_level_that_is_not_wholly_censored_is_refused():
    data = table(labs=2).assign(y=lambda rows: rows["y"] - 20 * rows["lab"])
    built = model("(1 | site) + (1 | lab)", data, left=-10)
    with pytest.raises(ValueError, match="variance of 'lab', since all its levels but one are wholly censored"):
        built.fit(reml=True)
    assert quietly(built).converged


def test_a_category_with_no_information_is_refused():
    data = split_plot().assign(y=lambda rows: rows["y"] - 9 * (rows["arm"] == 0))
    with pytest.raises(ValueError, match=r"only censored or missing values. Merge or drop it"):
        CensoredMixedESN.from_formula("y ~ C(arm) + (1 | id)", data, left=-4, lam=0).fit(reml=True)
