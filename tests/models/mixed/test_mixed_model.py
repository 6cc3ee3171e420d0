"""What a mixed model reads, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from mixed_cases import design, quietly, visits
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from esndist import CensoredMixedESN

TABLE = visits(7, 25, q=2, phi=0.1)


def formula(table=TABLE, text="y ~ t + x", **options):
    return CensoredMixedESN.from_formula(text, table, **{"groups": "id", "lam": 0} | options)


def test_every_constructor_gives_one_model():
    y, X, before = TABLE["y"].to_numpy(), design(TABLE), TABLE.copy()
    car1, below, labels = {"correlation": "car1", "lam": 0}, y < 0, list(TABLE["id"])
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE["t"], "D")
    text = TABLE.assign(y=np.where(below, "<0", y.astype(str)), day=days)
    models = [
        CensoredMixedESN(y, X, labels, X[:, :2], left=0, time=X[:, 1], **car1),
        CensoredMixedESN(y.clip(0), X, pd.Categorical(labels), X[:, :2], left_censored=below, time=days, **car1),
        CensoredMixedESN.from_intervals(
            np.where(below, -np.inf, y), y.clip(0), X, labels, X[:, :2], time=X[:, 1], **car1
        ),
        formula(re_formula="~ t", left=0, time="t", **car1),
        formula(text, groups=labels, re_formula="1 + t", time="day", **car1),
        formula(groups=[(label, 1) for label in labels], re_formula="t", left=0, time=list(TABLE["t"]), **car1),
    ]
    values = [model.loglike([1, 0.5, -0.4, 1, 0.2, 0.5, 0.4, 0.2]) for model in models]
    assert_allclose(values, values[0], atol=1e-3)
    assert_frame_equal(TABLE, before)


def test_log_and_offset():
    table = TABLE.assign(
        conc=np.exp(TABLE["y"] + TABLE["x"] ** 2), shift=TABLE["x"] ** 2, limit=np.exp(TABLE["x"] ** 2)
    )
    logged, unlogged = (
        formula(table, "conc ~ t + x", left="limit", log=True, offset="shift").fit(),
        formula(left=0).fit(),
    )
    assert_allclose(logged.params, unlogged.params, atol=1e-6)
    assert logged.llf == pytest.approx(unlogged.llf - np.log(table["conc"])[TABLE["y"] > 0].sum())
    assert_allclose(logged.resid, unlogged.resid, atol=1e-6)
    assert_allclose(logged.predict(table, "linear", groups="id"), unlogged.fittedvalues + table["shift"], atol=1e-6)


def test_dropped_rows_and_a_subset_take_their_groups_along():
    table = TABLE.assign(w=TABLE["t"])
    table.loc[[3, 10], "w"], table.loc[table["id"] == "p4", "y"] = np.nan, np.nan
    options = {"re_formula": "~ w", "groups": table["id"].to_numpy(), "subset": table["x"] < 1.5}
    found, clean = (
        quietly(formula(table, **options)),
        quietly(formula(table[table["x"] < 1.5].dropna(), re_formula="~ w")),
    )
    assert found.llf == pytest.approx(clean.llf) and "p4" not in found.random_effects
    assert "no exog_re" in found.summary().as_text()


def test_a_group_with_no_response_counts_for_nothing():
    y, labels = TABLE["y"].to_numpy(), TABLE["id"].to_numpy()
    absent = labels == "p3"
    whole = CensoredMixedESN.from_intervals(
        np.where(absent, -np.inf, y), np.where(absent, np.inf, y), None, labels, lam=2
    )
    results, rest = (
        whole.fit(cov_type="HC1"),
        CensoredMixedESN(y[~absent], None, labels[~absent], lam=2).fit(cov_type="HC1"),
    )
    assert_allclose([results.params, results.bse], [rest.params, rest.bse], rtol=1e-5)
    assert_allclose(results.impute()[absent], results.beta[0])


def changed(column, rows, value):
    table = TABLE.copy()
    table.loc[rows, column] = value
    return table


CAR1 = {"correlation": "car1", "time": "t"}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed("id", [4, 9], None), {}, "groups is missing in rows (4, 9|9, 4)"),
        (changed("t", [1, 2], 9.0), CAR1, "time repeats within a group in rows (1, 2|2, 1), the first in group 'p0'"),
        (changed("t", [1, 2], [9.3, 9.3 + 2e-15]), CAR1, "time repeats"),
        (TABLE.assign(id="only"), {}, "single label 'only'"),
        (TABLE.assign(id=TABLE.index), {}, "no group has two rows"),
        (visits(0, 3, (130, 130)), CAR1 | {"left": 2.5}, "at most 60 censored .* group 'p.' has 1.."),
        (TABLE, {"groups": "subject"}, "groups names the column 'subject'"),
        (TABLE, {"groups": [1, 2]}, "groups must have one label for each"),
        (TABLE, {"groups": TABLE["id"].sort_index()}, "groups"),
        (TABLE, {"correlation": "car1"}, "needs time"),
        (TABLE, {"time": "t"}, "time has no effect"),
        (TABLE, {"correlation": "ar1", "time": "t"}, "correlation must be"),
        (TABLE, {"correlation": "car1", "time": "id"}, "time"),
        (TABLE.assign(u=np.inf), {"correlation": "car1", "time": "u"}, "time is infinite"),
        (TABLE, {"re_formula": "~ t + I(2 * t)"}, "exog_re is collinear"),
        (TABLE, {"re_formula": "~ 0"}, "re_formula needs"),
        (TABLE, {"re_formula": "~ t", "lam": [1, 2, 3]}, "lam must be .* or 2 of them"),
        (TABLE, {"text": "y + x ~ t"}, "one response"),
        (TABLE.assign(y=TABLE["y"] * 1e200), {}, "beyond the range of a float"),
        (TABLE, {"left": 100}, "censored in every row"),
        (TABLE, {"log": True}, "zero or negative in rows"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(ValueError, match=message):
        formula(table, **options)


def test_rows_without_labels_are_named_by_position():
    with pytest.raises(ValueError, match="groups is missing in row 2"):
        CensoredMixedESN([np.nan, 2, 3, 4, 5.5, 7], None, [1, 1, np.nan, 2, 2, 1], missing="drop")


@pytest.mark.parametrize("params", [[1, 0, 0, -1, 1], [1, 0, 0, 1, 0]])
def test_params_out_of_range(params):
    assert formula().loglike(params) == -np.inf
    with pytest.raises(ValueError, match="start_params must have a positive scale"):
        formula().fit(params)
