"""A laboratory's file goes to a fit in one call: text, qualifiers and intervals in formulas."""

import numpy as np
import pandas as pd
import pytest
from model_cases import creek, public, said
from numpy.testing import assert_allclose

from esndist import CensoredESN, parse_censored

pytestmark = pytest.mark.filterwarnings("error")


def report():
    """One record, written in every way."""
    data = creek()
    number = data.conc.astype(str)
    return data.assign(
        signs=np.where(data.below, "<" + number, " " + number),
        suffixed=pd.Categorical(number + np.where(data.below, " U", " J") + " \N{MICRO SIGN}g/L"),
        words=number.where(~data.below, "ND"),
        dq=np.where(data.below, ["U", "uj"] * 45, ["", "J", "E"] * 30),
        low=data.conc.where(~data.below),
        zero=data.conc.where(~data.below, 0),
    )


def loglikes(formula, data, **options):
    return CensoredESN.from_formula(formula, data, lam=0, **{"log": True} | options).loglikeobs([-1, 0.5, 0.8])


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("signs", {}),
        ("Q('suffixed')", {}),
        ("words", {"left": "limit"}),
        ("signs", {"left": "limit"}),
        ("signs", {"left_censored": "dq"}),
        ("conc", {"left_censored": "dq"}),
        ("interval(low, conc)", {}),
        ("interval(zero, Q('conc'))", {}),
    ],
)
def test_every_way_of_writing_it_is_the_same_model(response, options):
    data = report()
    assert_allclose(
        loglikes(f"{response} ~ flow", data, **options), loglikes("conc ~ flow", data, left_censored="below")
    )


def test_intervals_text_and_numbers_together():
    data = pd.DataFrame({"a": [np.nan, 1, 2, np.nan, 4, 2, 1, 3], "b": [1, 2, 2, np.nan, np.nan, 3, 1, 5]})
    data = data.assign(text=["ND", "2", "1-3", "TNTC", "", "4", "2 R", "5"], y=[1.0, 3, 2, 5, 0, 4, 6, 2.5])
    ours = CensoredESN.from_formula(
        "interval(a, b) + text + y ~ 1", data, left=[-np.inf, 0.5, 1], right=[np.inf, 9, np.inf], lam=0
    )
    low, high = parse_censored(data.text, limit=data.text.map({"ND": 0.5, "TNTC": 9}))
    lower = np.column_stack([data.a.fillna(-np.inf), low, data.y.where(data.y > 1, -np.inf)])
    upper, params = np.column_stack([data.b.fillna(np.inf), high, data.y.clip(1)]), [2, 2, 2, 2, 3, 2, 0.3, 0.1, 0.2]
    assert_allclose(ours.loglikeobs(params), CensoredESN.from_intervals(lower, upper, lam=0).loglikeobs(params))
    assert ours.endog_names == ["interval(a, b)", "text", "y"]


def test_a_rejected_value_is_missing():
    data = report()
    data.loc[data.index[:3], "dq"] = "R"
    results = CensoredESN.from_formula("conc ~ flow", data, left_censored="dq", lam=0).fit()
    expected = CensoredESN.from_formula("conc ~ flow", data[3:], left_censored="below", lam=0).fit()
    assert results.llf == expected.llf and "3 value(s) have the qualifier R" in said(results)


def test_a_function_of_the_users_own_keeps_the_name_interval():
    def interval(a, b):
        return b - a

    model = CensoredESN.from_formula("interval(limit, conc) ~ flow", data := creek())
    assert_allclose(model.endog, interval(data.limit, data.conc))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("words ~ 1", {}, "'ND' in rows.*left="),
        ("interval(conc, limit) ~ 1", {}, "lower exceeds upper"),
        ("interval(conc) ~ 1", {}, "two columns"),
        ("interval(low, np.log(conc - 1)) ~ 1", {}, "NaN in .* that have a bound"),
        ("interval(zero - 1, conc) ~ 1", {"left_censored": "below"}, "true for an interval"),
        ("conc ~ 1", {"left_censored": "zone"}, "neither true nor false"),
        ("conc ~ 1", {"exog_scale_formula": "conc ~ zone"}, "nothing to the left"),
        ("conc ~ 1", {"exog_scale_formula": "~ 0 + zone"}, "exog_scale is collinear"),
        ("conc ~ 1", {"exog_scale_formula": "~ zone", "exog_scale": "flow"}, "not both"),
    ],
)
def test_a_mistake_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        CensoredESN.from_formula(formula, report(), **options)


@pytest.mark.parametrize(
    ("name", "column", "others"),
    [("skagit", "NH3_N", [{"left_censored": "DQ1"}]), ("olympic", "NH4", [])],
)
def test_public_files_as_they_come(name, column, others):
    data = public(name)
    expected = CensoredESN.from_formula(f"Q('{column}.Orig.mg.per.L') ~ 1", data, lam=0, log=True).fit()
    for options in {"left_censored": "Censored"}, *others:
        results = CensoredESN.from_formula(f"Q('{column}.mg.per.L') ~ 1", data, lam=0, log=True, **options).fit()
        assert results.llf == pytest.approx(expected.llf)
