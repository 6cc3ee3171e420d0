"""Predictions agree with one another and with the fitted distribution."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from model_strategies import (
    LIMITS,
    MIXED,
    allow_cautions,
    assert_close,
    examples,
    for_both_models,
    probabilities,
    regular,
    seeds,
    studies,
    units,
)
from scipy import integrate, stats

pytestmark = allow_cautions


def marginals(study, results, rows):
    """The fitted distribution of each response in these rows."""
    joint = results.get_distribution(rows)
    return [joint] if len(study.responses) == 1 else [joint.marginal(j) for j in range(2)]


def by_response(values):
    return np.asarray(values).reshape(len(values), -1).T


@for_both_models()
@examples(3)
@given(data=st.data(), q=probabilities | st.sampled_from([1e-4, 0.9999]))
def test_a_predicted_quantile_is_exceeded_with_the_complementary_probability(designs, data, q):
    study = data.draw(studies(designs))
    results, new = study.fit(), study.new_rows()
    for group in ({}, study.own_group())[: 1 + study.is_mixed]:
        quantile = results.predict(new, "quantile", q=q, **group)
        assert_close(results.predict(new, "exceedance", threshold=quantile, **group), 1 - q, 1e-4 * min(q, 1 - q))


@for_both_models()
@examples(3)
@given(data=st.data(), q=probabilities, left=st.floats(-2, 1), width=st.floats(0.1, 3))
def test_predictions_are_those_of_the_fitted_distribution(designs, data, q, left, width):
    study = data.draw(studies(designs))
    results, new, (left, right) = study.fit(), study.new_rows(), study.in_units([left, left + width])
    quantiles = by_response(study.on_model_scale(results.predict(new, "quantile", q=q)))
    censored = by_response(results.predict(new, "prob_censored", left=left, right=right))
    for j, fitted in enumerate(marginals(study, results, new)):
        assert_close(fitted.cdf(quantiles[j]), q, 1e-6)
        assert_close(censored[j], fitted.cdf(study.on_model_scale(left)) + fitted.sf(study.on_model_scale(right)), 1e-7)
        if not study.log:
            assert_close(by_response(results.predict(new))[j], fitted.mean(), 1e-6 * study.unit)


@for_both_models(regressions=["one response"])
@examples(2)
@given(data=st.data(), left=st.floats(-2, 1), width=st.floats(0.1, 3), in_group=st.booleans())
def test_the_mean_between_two_limits_is_the_integral_of_the_exceedance(designs, data, left, width, in_group):
    study = data.draw(studies(designs))
    results, row, (left, right) = regular(study.fit()), study.new_rows(1), study.in_units([left, left + width])
    group = study.own_group() if in_group else {}

    def exceedance(values):
        return results.predict(
            row.iloc[[0] * len(values)].reset_index(), "exceedance", threshold=values, **group
        ).to_numpy()

    expected = left + integrate.fixed_quad(exceedance, left, right, n=40)[0]
    assert_close(results.predict(row, "observed", left=left, right=right, **group), expected, 1e-4 * (right - left))


@for_both_models(regressions=["one response"])
@examples(2)
@given(data=st.data())
def test_a_model_of_the_logarithm_predicts_the_arithmetic_mean(designs, data):
    study = data.draw(studies(designs, log=True, nu=math.inf))
    results, row = regular(study.fit()), study.new_rows(1)
    fitted = results.get_distribution(row)
    grid = (fitted.mean() + fitted.std() * np.linspace(-12, 12, 4001)).ravel()
    expected = np.trapezoid(np.exp(grid) * fitted.pdf(grid), grid)
    assert_close(results.predict(row), expected, 1e-6 * expected)


@for_both_models()
@examples(2)
@given(data=st.data(), rows=st.lists(st.integers(0, 40), min_size=1, max_size=6), q=probabilities)
def test_a_fitted_row_has_the_same_prediction_as_a_new_row_and_as_a_row_of_the_design(designs, data, rows, q):
    study = data.draw(studies(designs))
    results, table = study.fit(), study.table.iloc[rows]
    expected = results.predict(which="quantile", q=q).iloc[rows]
    design = {name: value for name, value in study.arrays(table).items() if name in ("exog", "exog_re")}
    tolerance = 1e-7 * (np.abs(expected) + study.unit)
    assert_close(results.predict(table, "quantile", q=q), expected, tolerance)
    assert_close(results.predict(**design, which="quantile", q=q, transform=False), expected, tolerance)
    linear = results.predict(table, "linear")
    assert_close(linear, design["exog"] @ results.beta, 1e-9 * np.abs(design["exog"]) @ np.abs(results.beta))


@for_both_models()
@examples(2)
@given(data=st.data(), unit=units, origin=st.floats(-50, 50), q=probabilities)
def test_predictions_and_their_errors_follow_a_change_of_units(designs, data, unit, origin, q):
    study = data.draw(studies(designs))
    other = study.but(unit=study.unit * unit, origin=study.origin + origin)
    shift = 0.0 if study.log else other.unit * origin
    first, second = (
        regular(each.fit()).get_prediction(study.new_rows(), "quantile", q=q, **study.own_group())
        for each in (study, other)
    )
    assert_close(second.predicted, unit * first.predicted + shift, 2e-3 * second.se)
    assert_close(second.se, unit * first.se, 5e-3 * second.se)


@for_both_models()
@examples(2)
@given(data=st.data(), q=probabilities, count=st.integers(2, 9))
def test_an_average_prediction_is_for_the_mixture_of_the_rows(designs, data, q, count):
    study = data.draw(studies(designs))
    results, new = study.fit(), study.new_rows(count)
    quantile = results.get_prediction(new, "quantile", q=q, average=True).predicted[0]
    assert_close(results.predict(new, "exceedance", threshold=quantile).mean(), 1 - q, 1e-6)
    assert_close(results.get_prediction(new, "exceedance", threshold=quantile, average=True).predicted, 1 - q, 1e-6)
    if study.has_mean:
        np.testing.assert_allclose(results.get_prediction(new, average=True).predicted[0], results.predict(new).mean())


@for_both_models()
@examples(2)
@given(data=st.data(), seed=seeds)
def test_simulated_responses_exceed_a_threshold_as_often_as_predicted(designs, data, seed):
    study = data.draw(studies(designs, censoring=st.sampled_from(LIMITS)))
    results, rng, count = study.fit(), np.random.default_rng(seed), 60
    draws = np.array([results.simulate(random_state=rng) for _ in range(count)])
    left, right = study.columns("_left"), study.columns("_right")
    for q in (0.3, 0.6, 0.9):
        threshold = results.predict(which="quantile", q=q).to_numpy()
        expected = np.select([threshold < left, threshold >= right], [1.0, 0.0], 1 - q)
        # A group has at most five rows, so the values are worth at least this many independent ones.
        independent = count * threshold.size / (1 + 4 * study.is_mixed) / len(study.responses)
        assert_close((draws > threshold).mean(), expected.mean(), 5 * math.sqrt(q * (1 - q) / independent))


@examples(4)
@given(studies(MIXED), probabilities)
def test_a_group_that_the_fit_has_not_seen_gets_the_prediction_for_the_population(study, q):
    results, new = study.fit(), study.new_rows().assign(site="unseen")
    population = results.predict(new, "quantile", q=q)
    assert_close(results.predict(new, "exceedance", threshold=population, **study.own_group()), 1 - q, 1e-6)


@examples(4)
@given(studies(["random intercept", "random slope"], log=False))
def test_the_fitted_value_of_a_row_adds_the_effects_of_its_group_to_the_fixed_effects(study):
    results, table = study.fit(), study.table
    effects = np.array([results.random_effects[site] for site in table.site])
    exog_re = study.arrays().get("exog_re", 1.0)
    expected = study.arrays()["exog"] @ results.fe_params.to_numpy() + (exog_re * effects).sum(axis=1)
    assert_close(results.fittedvalues, expected, 1e-6 * study.unit)
    assert_close(results.predict(table, groups="site"), expected, 1e-6 * study.unit)


@examples(4)
@given(studies(MIXED, censoring="none", lam=0, nu=math.inf), st.integers(0, 13))
def test_normal_effects_without_censoring_are_the_best_linear_unbiased_predictors(study, group):
    results, site = regular(study.fit()), f"s{group:02d}"
    rows = study.table[study.table.site == site]
    arrays, t, D = study.arrays(rows), rows.t.to_numpy(), results.cov_re.to_numpy()
    Z = arrays.get("exog_re", np.ones((len(rows), 1)))
    V = Z @ D @ Z.T + results.scale * (results.phi or 0.0) ** np.abs(t - t[:, None])
    gain, spread = D @ Z.T @ np.linalg.inv(V), np.sqrt(D.diagonal())
    errors = study.on_model_scale(rows.y.to_numpy()) - arrays["exog"] @ results.beta
    assert_close(results.random_effects[site], gain @ errors, 1e-6 * spread)
    assert_close(results.random_effects_cov[site], D - gain @ Z @ D, 1e-6 * np.outer(spread, spread))


@examples(4)
@given(studies(MIXED))
def test_the_distribution_of_the_effects_has_mean_zero_and_the_reported_covariance(study):
    results = regular(study.fit())
    effects, spread = results.re_distribution, np.sqrt(np.diag(results.cov_re))
    assert_close(effects.mean(), 0.0, 1e-7 * spread)
    if study.nu == math.inf or study.lam == 0:
        inflation = 1.0 if study.nu == math.inf else stats.t.var(study.nu)
        assert_close(effects.cov(), inflation * results.cov_re, 1e-7 * np.outer(spread, spread))
