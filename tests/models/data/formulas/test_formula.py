"""Formulas as R's users write them, and factors whose levels, order and index matter."""

import pickle

import numpy as np
import pandas as pd
import pytest
from model_cases import assert_reads, said, with_constant
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2019-12-01", periods=90, freq="5D")
GRADES = ["none", "low", "mid", "high", "top"]


def tobit(terms, table, **options):
    return CensoredESN.from_formula(f"conc ~ {terms}", table, left_censored="below", lam=0, eval_env=1, **options)


def assert_covariates(model, table, *columns):
    assert_reads(model, table.conc, with_constant(*columns), table.below)


@pytest.mark.parametrize("term", ["(1|year)", "(1 | zone)", "(1 + flow | year)", "(flow||year)", "(1|zone/year)"])
def test_a_random_effect_is_refused(record, term):
    with pytest.raises(ValueError, match=r"bitwise or.*CensoredMixedESN"):
        tobit(f"flow + {term}", record)


def test_a_logical_or_is_kept(record):
    table = record.assign(fast=record.flow > 2, late=record.year > 2016)
    for term in ("(fast | late)", "I((flow > 2) | (year > 2016))"):
        assert_covariates(tobit(term, table), table, table.fast | table.late)
    assert_covariates(tobit("Q('a|b')", table.assign(**{"a|b": table.flow})), table, table.flow)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("conc ~ I(year ^ 2)", r"exclusive or.*I\(x \*\* 2\)"),
        ("conc - limit ~ flow", r"inside I\(\)"),
        ("conc / flow ~ 1", r"inside I\(\)"),
        ("np.log(conc.mg) ~ flow", r'Write Q\("conc.mg"\)'),
    ],
)
def test_what_python_reads_otherwise_is_refused(record, formula, message):
    with pytest.raises(ValueError, match=message):
        CensoredESN.from_formula(formula, record.assign(**{"conc.mg": record.conc}))


def test_a_power_that_adds_nothing_warns(record):
    for term in ("flow ** 2", "np.sqrt(flow)**2", "(flow)**2"):
        with pytest.warns(ValueWarning, match="adds nothing"):
            tobit(f"year + {term}", record)
    assert_covariates(tobit("I(flow ** 2)", record), record, record.flow**2)
    assert_covariates(
        tobit("(flow + limit) ** 2", record), record, record.flow, record.limit, record.flow * record.limit
    )


@pytest.mark.parametrize(
    "dates",
    [DAYS, DAYS.tz_localize("UTC"), DAYS.date, DAYS.to_period("D"), DAYS - DAYS[0], DAYS.strftime("%Y-%m-%d"),
     DAYS.strftime("%d/%m/%Y"), DAYS.strftime("%d-%b-%y"), DAYS.strftime("%Y-%m-%d 08:30")],
)  # fmt: skip
def test_dates_are_no_dummies(record, dates):
    with pytest.raises(ValueError, match=r"day holds dates or times.*C\(day\)"):
        tobit("day", record.assign(day=dates))


def test_dates_serve_once_the_formula_says_how(record):
    table, start = record.assign(day=DAYS, visit=DAYS[np.arange(90) % 2]), DAYS[0]
    assert_covariates(tobit("I((day - start).dt.days)", table), table, (DAYS - start).days)
    for visit in (table.visit, table.visit.dt.to_period("D"), table.visit.dt.tz_localize("UTC")):
        results = tobit("C(visit)", table.assign(visit=visit)).fit()
        assert_covariates(results.model, table, np.arange(90) % 2)
        assert_allclose(results.predict({"visit": visit[1:2]}), results.beta.sum())


def test_numbers_stored_as_objects_are_numbers(record):
    assert_covariates(tobit("flow", record.astype({"flow": object})), record, record.flow)
    with pytest.warns(ValueWarning, match="each is a category"):
        tobit("depth", record.assign(depth=["<1", "1.5", "2.5"] * 30))


def test_levels_that_differ_by_spaces_warn(record):
    with pytest.warns(ValueWarning, match=r"only by spaces, \['low', 'low '\]"):
        tobit("C(zone)", record.assign(zone=record.zone.mask(record.year == 2011, "low ")))


def test_a_numeric_column_stays_numeric_in_new_rows(record):
    results = tobit("flow + zone", record).fit()
    assert np.isnan(results.predict({"flow": [None], "zone": ["low"]})).all()
    with pytest.raises(ValueError, match=r"'flow' must be numeric.*'<1'"):
        results.predict({"flow": ["<1"], "zone": ["low"]})


def test_an_empty_subset_is_named(record):
    with pytest.raises(ValueError, match="has none"):
        tobit("flow + zone", record, subset=record.year > 3000)


@pytest.mark.parametrize(
    "term", ["pd.get_dummies(zone, drop_first=True, dtype=float)", "C(zone, Poly)", "C(zone, contrast)", "zone.str[0]"]
)
def test_other_codings_of_a_factor_predict_its_group_means(record, term):
    namespace = {"pd": pd, "contrast": np.array([[1, 0], [0, 1], [-1, -1]])}
    results = CensoredESN.from_formula(f"conc ~ {term}", record, lam=0, eval_env=namespace).fit()
    assert_allclose(results.predict(record[:6]), record.groupby("zone").conc.transform("mean")[:6])


def test_small_integers_do_not_overflow(record):
    age = (record.flow * 30).round()
    assert_covariates(tobit("I(age ** 2)", record.assign(age=age.astype("int8"))), record, age**2)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(zone > 'low')", {"low": 0, "mid": 1, "high": 1}),
        ("zone.cat.codes", {"low": 1, "mid": 2, "high": 3}),
    ],
)
def test_order_and_unused_levels_survive(record, term, value):
    table = record.assign(zone=pd.Categorical(record.zone, GRADES, ordered=True))
    results = tobit(term, table).fit()
    assert_covariates(results.model, table, record.zone.map(value))
    new = record[record.zone != "low"]
    expected = with_constant(new.zone.map(value)) @ results.beta
    for fitted in (results, pickle.loads(pickle.dumps(results))):
        for rows in (new, table.loc[new.index], new.astype({"zone": "category"})):
            assert_allclose(fitted.predict(rows), expected)


def test_unused_levels_have_no_coefficient_and_no_prediction(record):
    table = record.assign(zone=pd.Categorical(record.zone, GRADES, ordered=True))
    results = tobit("zone", table).fit()
    assert list(results.params.index) == ["Intercept", "zone[T.mid]", "zone[T.high]", "sigma"]
    assert_covariates(tobit("I((zone > 'none') * flow)", table), table, table.flow)
    with pytest.raises(ValueError, match="'top' in a new row"):
        results.predict({"zone": ["top"]})


def test_a_formula_sees_the_tables_own_index(record):
    table = record.set_axis(DAYS)
    results = tobit("flow.index.month + flow.rolling('12D').mean()", table).fit()
    assert_covariates(results.model, table, DAYS.month, table.flow.rolling("12D").mean())
    results = tobit("flow.index.month", table).fit()
    for fitted in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(fitted.predict(table[40:50]), with_constant(DAYS.month[40:50]) @ results.beta)
    assert_covariates(tobit("I(flow.index - 100)", record), record, record.index - 100)


def test_a_lag_draws_no_warning_until_it_is_asked_of_new_rows(record):
    assert_covariates(tobit("flow.shift(1)", record), record[1:], record.flow[:-1])
    results = tobit("I(flow - flow.mean())", record).fit()
    assert results.predict(record).equals(results.predict())
    with pytest.warns(ValueWarning, match="depends on the other rows"):
        results.predict(record[:5])
    results = tobit("center(flow)", record).fit()
    assert_allclose(results.predict(record[:5]), results.predict()[:5])


@pytest.mark.parametrize("level", ["high", "mid"])
@pytest.mark.parametrize("blank", ["conc", "flow"])
@pytest.mark.parametrize("term", ["zone", "C(zone, Sum)", "zone * flow"])
def test_a_level_emptied_by_missing_rows_is_dropped(record, term, blank, level):
    gone = record.zone == level
    table = record.assign(**{blank: record[blank].mask(gone)}, below=record.below & ~gone)
    results, expected = (tobit(f"{term} + flow", rows).fit() for rows in (table, record[~gone]))
    pd.testing.assert_series_equal(results.params, expected.params)
    assert f"no coefficient for '{level}'" in said(results)
    for fitted in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(fitted.predict(record[~gone]), expected.predict())
        with pytest.raises(ValueError, match=f"'{level}' in a new row"):
            fitted.predict(record)


def test_an_emptied_reference_level_is_named(record):
    with pytest.raises(ValueError, match=r"has no row that is used.*'mid'"):
        tobit("C(zone, Treatment('mid')) + flow", record.assign(flow=record.flow.mask(record.zone == "mid")))


def test_an_empty_cell_of_an_interaction_is_named(record):
    table = record.assign(era=np.where(record.year > 2014, "new", "old")).query("zone != 'mid' or era != 'old'")
    with pytest.raises(ValueError, match=r"zone = 'mid' and era = 'old'.*\['zone\[T.mid\]:era\[T.old\]'\] are aliased"):
        tobit("zone * era", table)
    with pytest.raises(ValueError, match=r"collinear.*aliased ones, \['I\(flow - year\)'\]"):
        tobit("flow + year + I(flow - year) + limit", record)
