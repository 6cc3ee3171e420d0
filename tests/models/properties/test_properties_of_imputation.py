"""Imputed values and residuals."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from model_strategies import (
    LIMITS,
    REGRESSIONS,
    allow_cautions,
    assert_close,
    examples,
    for_both_models,
    regular,
    seeds,
    studies,
    units,
)
from scipy import stats

from esndist import CensoredESN

pytestmark = allow_cautions

CENSORED = st.sampled_from([*LIMITS, "intervals"])


def assert_completes(study, values):
    """Exact values are kept, and the others lie inside their intervals."""
    values, low, high = np.asarray(values), study.columns("_low"), study.columns("_high")
    exact = low == high
    np.testing.assert_allclose(values[exact], low[exact], rtol=1e-12)
    assert ((low < values) & (values < high))[~exact].all()
    assert not study.log or (values > 0).all()


@for_both_models()
@examples(3)
@given(data=st.data())
def test_imputed_means_lie_inside_their_censoring_intervals(designs, data):
    study = data.draw(studies(designs, censoring=CENSORED))
    study = study if study.has_mean or study.censoring not in ("right", "both sides") else study.but(log=False)
    assert_completes(study, study.fit().impute())


@for_both_models()
@examples(2)
@given(data=st.data(), m=st.integers(2, 3), seed=seeds)
def test_multiple_imputations_lie_inside_their_censoring_intervals_and_differ(designs, data, m, seed):
    study = data.draw(studies(designs, refitted=True, censoring=CENSORED))
    draws = study.fit().impute_draws(m, random_state=seed)
    assert len(draws) == m
    for draw in draws:
        assert draw.index.equals(study.table.index)
        assert_completes(study, draw)
    assert (draws[0] != draws[1]).to_numpy()[study.columns("_low") < study.columns("_high")].all()


@examples(5)
@given(studies(["one response"], censoring=CENSORED, log=False))
def test_an_imputed_value_is_the_mean_of_the_fitted_distribution_truncated_to_its_interval(study):
    results, rows = regular(study.fit()), study.table.query("y_low < y_high")[:5]
    expected = results.get_distribution(rows).truncate(rows.y_low.to_numpy(), rows.y_high.to_numpy()).mean()
    assert_close(results.impute()[rows.index], expected, 1e-5 * study.unit)


@examples(3)
@given(studies(["two responses"], censoring="none", log=False), st.integers(0, 40))
def test_a_missing_cell_is_imputed_by_its_mean_given_the_other_response(study, row):
    table = study.table.copy()
    table.loc[table.index[row], "z"] = np.nan
    results = regular(CensoredESN.from_formula("y + z ~ x", table, **study.shape).fit(penalty="auto"))
    given_y = results.get_distribution(table.iloc[[row]]).conditional([0], [table.y.iloc[row]])
    assert_close(results.impute().z.iloc[row], np.squeeze(given_y.mean()), 1e-5 * study.unit)


@for_both_models()
@examples(2)
@given(data=st.data(), unit=units)
def test_imputed_means_follow_a_change_of_units(designs, data, unit):
    study = data.draw(studies(designs, censoring=CENSORED, nu=math.inf))
    first, second = (regular(each.fit()).impute().to_numpy() for each in (study, study.but(unit=study.unit * unit)))
    assert_close(second, unit * first, 2e-3 * second.std())


@for_both_models(mixed=["random intercept", "random slope"])
@examples(2)
@given(data=st.data())
def test_the_residuals_of_a_normal_fit_are_orthogonal_to_the_covariates(designs, data):
    study = data.draw(studies(designs, lam=0, nu=math.inf))
    resid, exog = regular(study.fit()).resid.to_numpy(), study.arrays()["exog"]
    assert_close(exog.T @ resid, 0.0, 1e-4 * np.abs(exog.T) @ np.abs(resid))


@for_both_models()
@examples(2)
@given(data=st.data())
def test_a_residual_is_the_imputed_value_less_the_fitted_one(designs, data):
    study = data.draw(studies(designs, log=False))
    results = study.fit()
    assert_close(results.resid, results.impute() - results.fittedvalues, 1e-6 * study.unit)


@examples(5)
@given(studies(REGRESSIONS), seeds)
def test_a_quantile_residual_lies_between_the_fitted_probabilities_of_its_bounds(study, seed):
    results = study.fit()
    uniform, low, high = stats.norm.cdf(results.resid_quantile(seed)), study.columns("_low"), study.columns("_high")
    for bound, sign in ((low, 1), (high, -1)):
        finite = np.isfinite(bound)
        below = 1 - results.predict(which="exceedance", threshold=np.where(finite, bound, study.unit)).to_numpy()
        assert (sign * (uniform - below) > -1e-7)[finite].all()


@for_both_models()
@examples(2)
@given(data=st.data(), seed=seeds)
def test_quantile_residuals_of_the_right_model_are_standard_normal(designs, data, seed):
    lam, nu = data.draw(st.sampled_from([(0.0, math.inf), (3.0, math.inf), (0.0, 4.0)]))
    shape = {"true_lam": lam, "lam": "free" if lam else 0, "true_nu": nu, "nu": nu}
    study = data.draw(studies(designs, size=st.integers(40, 60), **shape))
    residuals = study.fit().resid_quantile(seed).to_numpy().reshape(len(study.table), -1)
    for column in residuals.T:
        assert stats.kstest(column, "norm").pvalue > 1e-5
