"""Marginal effects are differences of predictions."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from model_strategies import (
    LIMITS,
    allow_cautions,
    alphas,
    assert_close,
    assert_nested,
    differences,
    examples,
    for_both_models,
    regular,
    studies,
)

pytestmark = allow_cautions

STEP = 1e-4


def questions(study):
    kinds = [
        st.fixed_dictionaries({"which": st.just("quantile"), "q": st.floats(0.05, 0.95)}),
        st.fixed_dictionaries({"which": st.just("exceedance"), "threshold": st.floats(0, 2).map(study.in_units)}),
        st.just({"which": "linear"}),
    ]
    if study.has_mean:
        kinds.append(st.just({"which": "mean"}))
    if study.has_mean and study.censoring in ("left", "right", "both sides"):
        kinds.insert(0, st.sampled_from([{"which": "observed"}, {"which": "prob_censored"}]))
    return st.one_of(kinds)


def change(results, question, before, after):
    """Of each row's prediction, from one table to another."""
    return (results.predict(after, **question) - results.predict(before, **question)).to_numpy()


def slope(results, question, table, name="x"):
    before, after = (table.assign(**{name: table[name] + step}) for step in (-STEP, STEP))
    return change(results, question, before, after) / (2 * STEP)


def assert_effect(effects, position, by_row):
    assert_close(effects.margeff[position], by_row.mean(axis=0), 1e-3 * effects.margeff_se[position])


@for_both_models()
@examples(3)
@given(data=st.data(), at=st.sampled_from(["overall", "mean", "median", "zero"]))
def test_a_marginal_effect_is_the_derivative_of_the_prediction(designs, data, at):
    study = data.draw(studies([design for design in designs if at == "overall" or design != "random slope"]))
    results, question, table = regular(study.fit("x + doses")), data.draw(questions(study)), study.table
    if at != "overall":
        table = table[:1].assign(**{name: 0.0 if at == "zero" else table[name].agg(at) for name in ("x", "doses")})
    effects = results.get_margeff(at, **question)
    for position, name in enumerate(["x", "doses"]):
        assert_effect(effects, position, slope(results, question, table, name))


@for_both_models()
@examples(2)
@given(data=st.data(), method=st.sampled_from(["eyex", "eydx", "dyex"]), threshold=st.floats(0, 1.5))
def test_an_elasticity_is_the_derivative_on_logarithmic_scales(designs, data, method, threshold):
    study = data.draw(studies(designs))
    results, table = regular(study.fit("x")), study.table
    question = {"which": "exceedance", "threshold": study.in_units(threshold)}
    by_row = slope(results, question, table)
    if method.startswith("ey"):
        by_row = by_row / results.predict(table, **question).to_numpy()
    if method.endswith("ex"):
        by_row = (by_row.T * table.x.to_numpy()).T
    assert_effect(results.get_margeff(method=method, **question), 0, by_row)


@for_both_models()
@examples(2)
@given(data=st.data(), x=st.floats(0.5, 3), by=st.sampled_from(["column", "variable"]))
def test_the_effects_of_a_dummy_and_of_a_count_are_whole_steps_with_a_covariate_held(designs, data, x, by):
    study = data.draw(studies(designs))
    results, question = regular(study.fit("treated + doses + x")), data.draw(questions(study))
    effects, held = (
        results.get_margeff(dummy=True, count=True, atexog={"x": x}, by=by, **question),
        study.table.assign(x=x),
    )
    assert_effect(effects, 0, change(results, question, held.assign(treated=0.0), held.assign(treated=1.0)))
    fewer, more = held.assign(doses=held.doses - 1), held.assign(doses=held.doses + 1)
    assert_effect(effects, 1, change(results, question, fewer, more) / 2)


@for_both_models()
@examples(2)
@given(
    data=st.data(),
    terms=st.sampled_from(["x + I(x ** 2) + zone", "np.log(x) + zone", "x + x:t + zone", "center(x) + C(zone, Sum)"]),
)
def test_a_variable_changes_in_every_term_that_it_enters(designs, data, terms):
    study = data.draw(studies(designs))
    results, question, table = regular(study.fit(terms)), data.draw(questions(study)), study.table
    effects = results.get_margeff(by="variable", **question)
    names = [name.rpartition(":")[2] for name in effects.summary_frame().index]
    assert_effect(effects, names.index("x"), slope(results, question, table))
    for level in "bc":
        expected = change(results, question, table.assign(zone="a"), table.assign(zone=level))
        assert_effect(effects, names.index(f"zone[T.{level}]"), expected)


@examples(3)
@given(st.data())
def test_a_covariate_of_the_scale_acts_through_the_scale_too(data):
    study = data.draw(studies(["one response"], nu=math.inf))
    results, question = regular(study.fit("x", exog_scale_formula="~ x")), data.draw(questions(study))
    assert_effect(results.get_margeff(**question), 0, slope(results, question, study.table))


@for_both_models()
@examples(2)
@given(data=st.data(), alpha=alphas)
def test_marginal_effects_have_the_standard_errors_of_the_delta_method(designs, data, alpha):
    study = data.draw(studies(designs, censoring=st.sampled_from(LIMITS), nu=math.inf))
    results, question, table = regular(study.fit("treated + x")), data.draw(questions(study)), study.table

    def effect(params):
        treated, control = (results.model.predict(params, table.assign(treated=value), **question) for value in (1, 0))
        return np.mean(np.asarray(treated - control), axis=0)

    gradient = differences(effect, results.params, 1e-4 * results.bse)
    expected = np.sqrt(np.einsum("...i,ij,...j", gradient, results.cov_params(), gradient))
    effects = results.get_margeff(dummy=True, **question)
    assert_close(effects.margeff_se[0], expected, 2e-3 * expected)
    assert_nested(effects.margeff, effects.conf_int(alpha), effects.conf_int(alpha / 3))


@for_both_models()
@examples(2)
@given(data=st.data(), alpha=alphas, use_t=st.booleans())
def test_the_effects_on_the_linear_predictor_are_the_slopes_with_their_tests(designs, data, alpha, use_t):
    results = regular(data.draw(studies(designs)).model().fit(penalty="auto", use_t=use_t))
    effects = results.get_margeff(which="linear")
    frame = effects.summary_frame(alpha)
    expected = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        *(end for _, end in results.conf_int(alpha).items()),
    ]
    scales = [results.bse, results.bse, 1.0, 1.0, results.bse, results.bse]
    for (_, column), values, scale in zip(frame.items(), expected, scales, strict=True):
        assert_close(((column - values) / scale)[frame.index], 0.0, 1e-4)
    assert all(name in effects.summary(alpha).as_text() for name in frame.index)
