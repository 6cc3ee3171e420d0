"""Different ways of stating the same data give the same model: flags, text, offsets, weights and formulas."""

import math

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from model_strategies import (
    LIMITS,
    REGRESSIONS,
    allow_cautions,
    assert_close,
    assert_same_fit,
    examples,
    for_both_models,
    llf_tolerance,
    regular,
    seeds,
    studies,
)

from esndist import parse_censored

pytestmark = allow_cautions

BELOW = ["<{}", "< {}", "≤{}", "{} U", "ND (<{})", "less than {}"]
FLAGS = [(True, False), (1, 0), ("Yes", "No"), ("y", "n"), ("TRUE", "FALSE")]


def assert_same_likelihood(model, results):
    """Unit by unit, at the estimate."""
    assert_close(model.loglikeobs(results.params.to_numpy()), results.model.loglikeobs(results.params), 1e-6)


def moved(study, move):
    """The table with a function applied to every value, bound and limit of the responses, on the model's scale."""
    table = study.table.copy()
    for name in table.columns[table.columns.str.fullmatch(r"[yz](_.*)?")]:
        finite = np.isfinite(table[name])
        values = move(study.on_model_scale(table[name].where(finite, 1.0)))
        table[name] = (np.exp(values) if study.log else values).where(finite, table[name])
    return table


def from_bounds(study, table, **options):
    """The model made from arrays of intervals."""
    bounds = study.columns("_low", table), study.columns("_high", table)
    return study.model_class.from_intervals(*bounds, **study.arrays(table) | study.shape | options)


def spread(study):
    """The order of the errors, on the model's scale."""
    return 0.5 if study.log else study.unit


@for_both_models()
@examples(2)
@given(data=st.data(), words=st.sampled_from(FLAGS))
def test_limits_flags_and_bounds_state_the_same_censoring(designs, data, words):
    study = data.draw(studies(designs, censoring=st.sampled_from(LIMITS)))
    results, table, names = study.fit(), study.table, study.responses
    masks = {"left_censored": np.isinf(study.columns("_low")), "right_censored": np.isinf(study.columns("_high"))}
    masks = {side: mask for side, mask in masks.items() if mask.any()}
    flags = {side: np.where(mask, *words) for side, mask in masks.items()}
    intervals = " + ".join(f"interval({name}_low, {name}_high)" for name in names)
    for model in (
        study.model_class(study.columns(), **study.arrays(), **study.shape, **masks),
        study.from_formula(f"{' + '.join(names)} ~ x + zone", table, **flags),
        study.from_formula(f"{intervals} ~ x + zone", table.replace([-np.inf, np.inf], np.nan)),
        from_bounds(study, table),
    ):
        assert_same_likelihood(model, results)


@for_both_models()
@examples(2)
@given(data=st.data(), below=st.sampled_from(BELOW), above=st.sampled_from([">{}", "≥ {}"]))
def test_the_text_of_a_laboratory_states_the_same_censoring_as_bounds(designs, data, below, above):
    study = data.draw(studies(designs))

    def entry(low, high):
        if low == high:
            return repr(low)
        return below.format(high) if low == -np.inf else above.format(low) if high == np.inf else f"{low} to {high}"

    table, results = study.table.copy(), study.fit()
    for name in study.responses:
        table[name] = list(map(entry, table[f"{name}_low"].tolist(), table[f"{name}_high"].tolist()))
    assert_same_likelihood(study.from_formula(f"{' + '.join(study.responses)} ~ x + zone", table), results)
    with_commas = table[study.responses].map(lambda text: text.replace(".", ",")).squeeze(axis=1)
    lower, upper = parse_censored(with_commas, decimal=",")
    assert_same_likelihood(study.model_class.from_intervals(lower, upper, **study.arrays(), **study.shape), results)


@for_both_models()
@examples(2)
@given(data=st.data(), size=st.floats(-5, 5), seed=seeds)
def test_an_offset_undoes_a_shift_of_the_response(designs, data, size, seed):
    study = data.draw(studies(designs))
    shift = size * spread(study) * np.random.default_rng(seed).normal(size=len(study.table))
    shift -= shift.mean()
    shifted = moved(study, lambda values: values + shift).assign(exposure=shift)
    results, plain = study.but(censoring="intervals").fit(table=shifted, offset="exposure"), regular(study.fit())
    assert_close(results.params, plain.params, 2e-3 * plain.bse)
    assert_close(results.bse, plain.bse, 5e-3 * plain.bse)
    new = study.new_rows().assign(exposure=shift[:3])
    expected = plain.predict(new, "linear").add(new.exposure, axis=0)
    assert_close(results.predict(new, "linear"), expected, 2e-3 * spread(study))


@for_both_models()
@examples(2)
@given(data=st.data())
def test_the_log_option_is_the_model_of_the_logarithm_with_its_jacobian(designs, data):
    study = data.draw(studies(designs, log=True))
    results, logs = regular(study.fit()), study.table.copy()
    names = logs.columns[logs.columns.str.fullmatch(r"[yz](_.*)?")]
    logs[names] = logs[names].map(lambda value: math.log(value) if value > 0 else -math.inf)
    plain = study.but(log=False).fit(table=logs)
    jacobian = study.columns(table=logs)[study.columns("_low") == study.columns("_high")].sum()
    assert_close(results.params, plain.params, 2e-3 * plain.bse)
    assert_close(results.llf, plain.llf - jacobian, llf_tolerance(results, plain))


@for_both_models()
@examples(2)
@given(data=st.data())
def test_a_negated_response_has_its_censoring_its_coefficients_and_its_skewness_reversed(designs, data):
    study = data.draw(studies(designs, log=False))
    results = regular(study.fit())
    shape = (study if study.lam == "free" else study.but(lam=-study.lam)).shape
    mirrored = -study.columns("_high"), -study.columns("_low")
    mirror = study.model_class.from_intervals(*mirrored, **study.arrays(), **shape).fit(penalty="auto")
    is_odd = (np.arange(len(results.params)) < results.beta.size) | results.params.index.str.startswith("lam")
    assert_close(mirror.llf, results.llf, 1e-3 + llf_tolerance(mirror, results))
    assert_close(np.where(is_odd, -1, 1) * mirror.params, results.params, 2e-3 * results.bse)


@examples(5)
@given(studies(REGRESSIONS), seeds, st.integers(0, 1), st.sampled_from(["nonrobust", "HC0", "HC1", "HC3"]))
def test_frequency_weights_are_repeated_rows(study, seed, least, cov_type):
    table = study.table.assign(count=np.random.default_rng(seed).integers(least, 4, len(study.table)))
    repeated = table.loc[table.index.repeat(table["count"])].reset_index(drop=True)
    expected = regular(study.model(table=repeated).fit(penalty="auto", cov_type=cov_type))
    results = study.model(table=table, freq_weights="count").fit(penalty="auto", cov_type=cov_type)
    assert_same_fit(results, expected)
    assert (results.nobs, results.df_resid) == (expected.nobs, expected.df_resid)
    first, second = (fit.get_prediction(which="quantile", q=0.8, average=True) for fit in (results, expected))
    assert_close(first.predicted, second.predicted, 2e-3 * second.se)


@examples(4)
@given(studies(REGRESSIONS, log=False), seeds)
def test_variance_weights_are_rows_multiplied_by_their_roots(study, seed):
    weights = np.random.default_rng(seed).uniform(0.2, 5, len(study.table))
    results = regular(study.fit(var_weights=weights))
    table, exog = moved(study, lambda values: values * np.sqrt(weights)), study.arrays()["exog"]
    scaled = from_bounds(study, table, exog=exog * np.sqrt(weights)[:, None])
    exact = (study.columns("_low") == study.columns("_high")).reshape(len(table), -1).sum(axis=1)
    expected = scaled.loglikeobs(results.params.to_numpy()) + exact * np.log(weights) / 2
    assert_close(results.model.loglikeobs(results.params), expected, 1e-6)
    assert_close(scaled.score(results.params.to_numpy()) * results.bse * (results.penalty is None), 0.0, 0.02)


@examples(4)
@given(studies(REGRESSIONS, lam=st.sampled_from([0, -2.0])), st.sampled_from(["t", "x", "treated"]))
def test_a_model_for_the_scale_is_the_fit_with_the_variance_weights_that_it_estimates(study, name):
    results = regular(study.fit(exog_scale_formula=f"~ {name}"))
    weighted = study.fit(var_weights=np.exp(-2 * results.gamma[0] * study.table[name]))
    assert_close(weighted.llf, results.llf, llf_tolerance(weighted, results))
    assert_close(weighted.params, results.params.iloc[:-1], 2e-3 * weighted.bse)
    assert_same_likelihood(study.model(exog_scale=study.table[[name]]), results)


@for_both_models()
@examples(2)
@given(data=st.data(), rows=st.sets(st.integers(0, 41), min_size=1, max_size=5), column=st.sampled_from(["x", "zone"]))
def test_rows_with_a_missing_covariate_or_outside_the_subset_are_as_if_absent(designs, data, rows, column):
    study = data.draw(studies(designs))
    kept = ~np.isin(np.arange(len(study.table)), list(rows))
    expected = study.fit(table=study.table[kept])
    with_gaps = study.table.assign(**{column: study.table[column].where(kept)})
    for model in (study.model(table=with_gaps), study.model(subset=kept)):
        assert model.nobs == kept.sum()
        assert_close(model.loglike(expected.params), expected.llf, llf_tolerance(expected))


@for_both_models()
@examples(2)
@given(
    data=st.data(),
    terms=st.sampled_from(["0 + zone + x", "standardize(x) + C(zone, Sum)", "I(1e6 * x) + zone", "I(x + 2000) + zone"]),
)
def test_formulas_that_span_the_same_columns_give_the_same_predictions(designs, data, terms):
    study = data.draw(studies(designs))
    plain, other = regular(study.fit()), study.fit(terms)
    expected, actual = (fit.get_prediction(study.new_rows(), "quantile", q=0.7) for fit in (plain, other))
    assert_close(other.llf, plain.llf, 1e-3 + llf_tolerance(other, plain))
    assert_close(actual.predicted, expected.predicted, 2e-3 * expected.se)
    assert_close(actual.se, expected.se, 5e-3 * expected.se)


@examples(3)
@given(
    studies(["serial errors"], nu=math.inf),
    st.sampled_from([lambda t: pd.Timestamp("2020-02-27") + pd.to_timedelta(t, "D"), lambda t: t - 1000]),
    st.sampled_from([lambda site: site.str[1:].astype(int), lambda site: site.astype("category")]),
)
def test_the_origin_of_time_and_the_type_of_the_group_labels_are_irrelevant(study, clock, labels):
    table = study.table.assign(t=clock(study.table.t), site=labels(study.table.site))
    assert_same_likelihood(study.model(table=table), regular(study.fit()))
