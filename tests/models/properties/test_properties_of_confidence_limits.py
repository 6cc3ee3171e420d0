"""Standard errors and confidence limits of predictions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from model_strategies import (
    MIXED,
    allow_cautions,
    alphas,
    assert_close,
    assert_nested,
    differences,
    examples,
    for_both_models,
    for_the_simplest_designs,
    probabilities,
    regular,
    studies,
    units,
)
from scipy import stats

pytestmark = allow_cautions


def questions(study):
    """The arguments of a prediction of any kind that the study's model has."""
    values = st.floats(-0.5, 2).map(study.in_units)
    kinds = [
        st.fixed_dictionaries({"which": st.just("quantile"), "q": st.floats(0.05, 0.95)}),
        st.fixed_dictionaries({"which": st.just("exceedance"), "threshold": values}),
        st.fixed_dictionaries({"which": st.just("prob_censored"), "left": values, "right": st.just(np.inf)}),
        st.fixed_dictionaries({"which": st.just("observed"), "left": values, "right": st.just(study.in_units(3))}),
        st.just({"which": "linear"}),
    ]
    return st.one_of(kinds + [st.just({"which": "mean"})] * study.has_mean)


@for_both_models()
@examples(2)
@given(data=st.data())
def test_the_standard_error_of_a_prediction_is_that_of_the_delta_method(designs, data):
    study = data.draw(studies(designs))
    results, new, question = regular(study.fit()), study.new_rows(), data.draw(questions(study))
    gradient = differences(lambda at: results.model.predict(at, new, **question), results.params, 1e-4 * results.bse)
    expected = np.sqrt(np.einsum("...i,ij,...j", gradient, results.cov_params(), gradient))
    assert_close(results.get_prediction(new, **question).se, expected, 2e-3 * expected)


@for_both_models()
@examples(2)
@given(data=st.data(), alpha=alphas)
def test_delta_limits_are_nested_hold_the_prediction_and_keep_to_its_range(designs, data, alpha):
    study = data.draw(studies(designs))
    question = data.draw(questions(study))
    prediction = regular(study.fit()).get_prediction(study.new_rows(), **question)
    narrow, wide = (prediction.conf_int(level, method="delta") for level in (alpha, alpha / 3))
    assert_nested(prediction.predicted, narrow, wide)
    if question["which"] in ("exceedance", "prob_censored"):
        assert wide.min() >= 0 and wide.max() <= 1
    elif study.log and question["which"] in ("mean", "quantile"):
        assert wide.min() > 0
    elif question["which"] != "observed":
        assert_close(
            narrow[..., 1], prediction.predicted + stats.norm.isf(alpha / 2) * prediction.se, 1e-6 * prediction.se
        )
    frame = prediction.summary_frame(alpha, method="delta").to_numpy().reshape(*prediction.predicted.shape, 4)
    np.testing.assert_allclose(
        frame, np.stack([prediction.predicted, prediction.se, narrow[..., 0], narrow[..., 1]], -1)
    )


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), alpha=alphas, average=st.booleans())
def test_profile_limits_are_nested_and_hold_the_prediction(designs, data, alpha, average):
    study = data.draw(studies(designs, refitted=True))
    results, new = regular(study.fit()), study.new_rows(1 + 2 * average)
    prediction = results.get_prediction(new, **data.draw(questions(study)), average=average)
    assert_nested(prediction.predicted, *(prediction.conf_int(level, method="profile") for level in (alpha, alpha / 3)))


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), alpha=alphas, unit=units, side=st.sampled_from(["upper", "lower"]), q=probabilities)
def test_a_one_sided_limit_in_any_units_is_an_end_of_the_interval_with_twice_the_error_rate(
    designs, data, alpha, unit, side, q
):
    study = data.draw(studies(designs, refitted=True))
    first, second = (
        regular(each.fit()).get_prediction(study.new_rows(1), "quantile", q=q)
        for each in (study, study.but(unit=study.unit * unit))
    )
    for method in ("profile", "delta"):
        ((low, high),) = unit * first.conf_int(alpha, method=method)
        expected = [low, np.inf] if side == "lower" else [0.0 if study.log else -np.inf, high]
        (limits,) = second.conf_int(alpha / 2, side, method=method)
        np.testing.assert_allclose(limits, expected, rtol=0, atol=5e-3 * (high - low), equal_nan=False)


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), alpha=alphas, q=st.floats(0.5, 0.95))
def test_at_an_upper_tolerance_limit_the_upper_limit_of_the_exceedance_is_the_tail_probability(designs, data, alpha, q):
    study = data.draw(studies(designs, refitted=True, lam=0))
    results, row = regular(study.fit()), study.new_rows(1)
    limit = results.get_prediction(row, "quantile", q=q).conf_int(alpha, "upper")[0, 1]
    exceedance = results.get_prediction(row, "exceedance", threshold=limit).conf_int(alpha, "upper")[0, 1]
    assert_close(stats.norm.isf(exceedance), stats.norm.ppf(q), 0.01)


@examples(3)
@given(studies(MIXED), alphas)
def test_the_limits_for_a_group_are_nested_and_for_an_unseen_one_are_wider_than_for_the_population(study, alpha):
    results, new = regular(study.fit()), study.new_rows(1)
    seen, unseen = (
        results.get_prediction(rows, "linear", **study.own_group()) for rows in (new, new.assign(site="unseen"))
    )
    for prediction in (seen, unseen):
        assert_nested(prediction.predicted, prediction.conf_int(alpha), prediction.conf_int(alpha / 3))
    population = results.get_prediction(new, "linear")
    assert_close(unseen.predicted, population.predicted, 1e-6 * population.se)
    assert np.ptp(unseen.conf_int(alpha)) > np.ptp(population.conf_int(alpha))
