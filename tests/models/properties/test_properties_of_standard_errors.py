"""Sandwich estimators, Wald tests and the bootstrap."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from model_strategies import (
    REGRESSIONS,
    allow_cautions,
    alphas,
    assert_close,
    examples,
    for_both_models,
    regular,
    seeds,
    studies,
    units,
)
from scipy import stats

pytestmark = allow_cautions


def assert_sandwich(results, meat):
    """`meat` gives the middle of the sandwich from the scores of the independent units."""
    model, bse = results.model, results.bse.to_numpy()
    bread = np.linalg.inv(model.information(results.params) * np.outer(bse, bse))
    expected = bread @ meat(model.score_obs(results.params) * bse) @ bread
    assert_close(results.cov_params() / np.outer(bse, bse), expected, 5e-3)


@for_both_models()
@examples(2)
@given(data=st.data(), cov_type=st.sampled_from(["HC0", "HC1"]))
def test_robust_errors_are_the_sandwich_of_the_scores_of_the_independent_units(designs, data, cov_type):
    results = regular(data.draw(studies(designs)).model().fit(penalty=None, cov_type=cov_type))
    k = len(results.params)
    assert_sandwich(results, lambda scores: scores.T @ scores / (1 - (cov_type == "HC1") * k / len(scores)))


@for_both_models()
@examples(2)
@given(data=st.data(), count=st.integers(5, 14), corrected=st.booleans())
def test_clustered_errors_sum_the_scores_within_each_cluster(designs, data, count, corrected):
    study = data.draw(studies(designs))
    clusters = pd.factorize(study.table.site)[0] % count
    options = {"groups": clusters, "use_correction": corrected}
    results = regular(study.model().fit(penalty=None, cov_type="cluster", cov_kwds=options, use_t=True))
    n, k = len(clusters), 1 if study.is_mixed else len(results.params)
    of_units = np.arange(study.size) % count if study.is_mixed else clusters

    def meat(scores):
        sums = pd.DataFrame(scores).groupby(of_units).sum().to_numpy()
        return sums.T @ sums * (count / (count - 1) * (n - 1) / (n - k) if corrected else 1)

    assert_sandwich(results, meat)
    assert results.pvalues.iloc[1] == pytest.approx(2 * stats.t.sf(abs(results.tvalues.iloc[1]), count - 1))


@examples(3)
@given(studies(REGRESSIONS), st.integers(0, 6))
def test_newey_west_errors_add_the_autocovariances_of_the_scores(study, lags):
    results = regular(study.model().fit(cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": False}))
    rows = np.arange(len(study.table))
    bartlett = np.maximum(1 - np.abs(rows - rows[:, None]) / (lags + 1), 0)
    assert_sandwich(results, lambda scores: scores.T @ bartlett @ scores)


@examples(5)
@given(studies(["one response"], censoring="none", lam=0, nu=math.inf), st.sampled_from(["HC3", "HC2", "HC0"]))
def test_with_normal_errors_and_no_censoring_robust_errors_are_those_of_least_squares(study, cov_type):
    results = study.model().fit(cov_type=cov_type)
    expected = smf.ols("y ~ x + zone", study.table.assign(y=study.on_model_scale(study.table.y))).fit(cov_type=cov_type)
    assert_close(results.params[expected.params.index], expected.params, 1e-4 * expected.bse)
    assert_close(results.bse[expected.params.index], expected.bse, 1e-4 * expected.bse)


@for_both_models()
@examples(2)
@given(data=st.data(), weights=st.tuples(st.floats(0.1, 3), st.floats(-3, 3)), null=st.floats(-2, 2))
def test_a_contrast_has_the_z_test_of_its_variance_and_the_square_of_that_as_its_wald_test(
    designs, data, weights, null
):
    results = regular(data.draw(studies(designs)).fit())
    contrast = np.zeros((1, len(results.params)))
    contrast[0, [1, 3]] = weights
    effect, se = (
        (contrast @ results.params).item(),
        math.sqrt((contrast @ results.cov_params().to_numpy() @ contrast.T).item()),
    )
    hypothesis = contrast, [null * se]
    assert results.cov_params(contrast).item() == pytest.approx(se**2, rel=1e-6, abs=0)
    assert results.t_test(hypothesis).tvalue.item() == pytest.approx(effect / se - null, abs=1e-8)
    assert results.wald_test(hypothesis, scalar=True).statistic == pytest.approx((effect / se - null) ** 2, abs=1e-8)


@for_both_models()
@examples(2)
@given(data=st.data(), coding=st.sampled_from(["Sum", "Treatment('c')", "Helmert", "Poly"]))
def test_the_tests_of_a_factor_and_of_its_pairs_of_levels_do_not_depend_on_its_coding(designs, data, coding):
    study, term = data.draw(studies(designs)), f"C(zone, {coding})"
    plain, coded = regular(study.fit()), regular(study.fit(f"x + {term}"))
    prefix = f"{plain.model.endog_names[0]}:" if len(study.responses) > 1 else ""
    names = [name for name in plain.params.index if "zone" in name]
    z = (plain.params / plain.bse)[names]
    expected = z @ np.linalg.solve((plain.cov_params() / np.outer(plain.bse, plain.bse)).loc[names, names], z)
    for row in (plain.wald_test_terms().table.loc["zone"], coded.wald_test_terms().table.loc[term]):
        assert (row.statistic, row.df_constraint) == (pytest.approx(expected, rel=1e-2, abs=1e-3), len(names))
    b, c = plain.params[names[:2]]
    for pairs in (plain.t_test_pairwise(f"{prefix}zone"), coded.t_test_pairwise(prefix + term)):
        assert_close(pairs.result_frame["coef"], [b, c, c - b], 2e-3 * plain.bse[names[0]])


@for_both_models(mixed=["random intercept"])
@examples(2)
@given(data=st.data(), unit=units, seed=seeds, alpha=alphas)
def test_a_longer_bootstrap_in_other_units_begins_with_the_same_replicates(designs, data, unit, seed, alpha):
    study = data.draw(studies(designs, lam=0, nu=math.inf, log=False, size=st.integers(24, 36)))
    results = regular(study.fit("x"))
    short = results.bootstrap(3, random_state=seed)
    long = study.but(unit=study.unit * unit).fit("x").bootstrap(6, random_state=seed)
    names = results.params.index[: results.beta.size]
    assert_close(long.params[names][:3] / unit, short.params[names], 2e-3 * results.bse[names].to_numpy())
    assert long.n_failed == 0
    assert long.params[names[0]].nunique() == 6
    np.testing.assert_allclose(long.bse[names], long.params[names].std())
    percentiles = np.quantile(long.params[names], [alpha, 1 - alpha], axis=0, method="weibull")
    np.testing.assert_allclose(long.conf_int(2 * alpha).loc[names].T, percentiles)
