"""Marginal effects by variable, against differences of predictions from a changed table."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_cases import differences
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import CensoredESN, CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("error")
MROZ = Path(__file__).parents[4] / "shared" / "data" / "mroz.csv"


def make_table(n=120):
    rng = np.random.default_rng(4)
    columns = {"x": rng.uniform(1, 4, n), "a b": rng.normal(size=n), "zone": rng.choice(list("abc"), n)}
    columns |= {"kids": rng.integers(0, 4, n), "d": rng.integers(0, 2, n), "times": rng.integers(1, 4, n)}
    table = pd.DataFrame(columns, [f"r{i // 2}" for i in range(n)])
    table["dose"], table["id"] = np.exp(4 * rng.normal(size=n)), np.arange(n) // 6
    table["day"] = pd.date_range("2020-01-01", periods=n)
    table["y"] = 2 - (table.x - 2.5) ** 2 + table.d + (table.zone == "b") + rng.normal(size=n) * table.x**0.5
    table["v"] = 0.5 * table.y + table.x + rng.normal(size=n)
    return table


TABLE = make_table()


def fit(formula, table=TABLE, **options):
    return CensoredESN.from_formula(formula, table, **{"left": 1.0, "lam": 0} | options).fit()


def effects(results, *args, **options):
    return results.get_margeff(*args, by="variable", **options).summary_frame().iloc[:, 0]


def slope(predict, table, name, weights=None):
    """The average derivative, from steps in proportion to each value."""
    step = 1e-5 * table[name].abs().to_numpy()
    up, down = (np.asarray(predict(table.assign(**{name: table[name] + sign * step}))) for sign in (1, -1))
    return np.average((up - down).T / (2 * step), axis=-1, weights=weights)


def observed(results):
    return lambda table: results.predict(table, "observed")


@pytest.mark.parametrize(
    ("formula", "options", "names"),
    [
        ("y ~ x + I(x ** 2)", {"lam": 2}, ["x"]),
        ("y ~ center(x) * standardize(Q('a b')) + cr(x, df=3, constraints='center'):d", {}, ["x", "a b"]),
        ("y ~ np.log(dose) + zone * x", {"nu": 5}, ["dose", "x"]),
        ("y ~ x", {"exog_scale_formula": "~ np.log(x) + Q('a b')", "lam": 1}, ["x", "a b"]),
        ("y ~ np.log(x)", {"exog_scale": ["x", "a b"]}, ["x", "a b"]),
        ("y ~ np.log(x)", {"offset": "x", "var_weights": "x", "freq_weights": "times"}, ["x"]),
        ("y ~ x + np.maximum(x - 2.5, 0)", {"log": True}, ["x"]),
        ("y + v ~ x + I(x ** 2)", {"offset": [None, "x"]}, ["x"]),
    ],
)
def test_an_effect_is_the_slope_of_the_predictions(formula, options, names):
    results = fit(formula, **options)
    found, weights = effects(results), TABLE.times if "freq_weights" in options else None
    for name in names:
        labels = [label for label in found.index if label.split(":")[-1] == name]
        assert_allclose(found[labels], slope(observed(results), TABLE, name, weights), rtol=1e-6)


@pytest.mark.parametrize(
    ("which", "question"),
    [("mean", {}), ("linear", {}), ("prob_censored", {}), ("quantile", {"q": 0.9}), ("exceedance", {"threshold": 3})],
)
def test_every_kind_of_prediction(which, question):
    results = fit("y ~ x + I(x ** 2)", exog_scale_formula="~ np.log(x)", lam=1)
    expected = slope(lambda table: results.predict(table, which, **question), TABLE, "x")
    assert effects(results, which=which, **question)["x"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_a_spline_is_the_polynomial_that_it_spans_also_at_its_ends(at):
    spline, cubic = fit("y ~ bs(kids, df=3) + x"), fit("y ~ kids + I(kids ** 2) + I(kids ** 3) + x")
    assert_allclose(*(one.get_margeff(at, by="variable").summary_frame() for one in (spline, cubic)), rtol=1e-4)


@settings(max_examples=5, deadline=None)
@given(st.floats(-1e3, 1e3), st.floats(-6, 6), st.sampled_from(["overall", "mean", "median"]))
def test_an_effect_follows_the_units_of_its_variable(origin, log_unit, at):
    unit = 10**log_unit
    moved = fit("y ~ standardize(x) + I(standardize(x) ** 2)", TABLE.assign(x=(TABLE.x + origin) * unit))
    assert_allclose(effects(moved, at) * unit, effects(fit("y ~ x + I(x ** 2)"), at), rtol=1e-4, atol=1e-7)


def test_a_variable_in_single_precision():
    single = TABLE.astype({"x": "float32"})
    assert_allclose(effects(fit("y ~ x + np.log(x)", single)), effects(fit("y ~ x + np.log(x)")), rtol=1e-4)


def test_the_covariance_is_that_of_the_delta_method():
    results, design = fit("y ~ x * zone", exog_scale_formula="~ x"), patsy.dmatrix("x * zone", TABLE).design_info
    tables = [TABLE.assign(x=TABLE.x + h) for h in (1e-3, -1e-3)] + [TABLE.assign(zone=zone) for zone in "abc"]
    arrays = [(np.asarray(patsy.dmatrix(design, table)), table[["x"]].to_numpy()) for table in tables]

    def exact(params):
        up, down, a, b, c = (results.model.predict(params, x, "observed", exog_scale=z).mean() for x, z in arrays)
        return np.array([(up - down) / 2e-3, b - a, c - a])

    found, gradient = results.get_margeff(by="variable"), differences(exact, results.params.to_numpy())
    assert list(found.summary_frame().index) == ["x", "zone[T.b]", "zone[T.c]"]
    assert_allclose(found.margeff, exact(results.params), rtol=1e-5)
    assert_allclose(found.margeff_cov, gradient @ results.cov_params().to_numpy() @ gradient.T, rtol=1e-4)


@pytest.mark.parametrize(
    ("term", "name", "reference", "levels"),
    [
        ("C(zone, Treatment('b'))", "zone", "b", {"zone[T.a]": "a", "zone[T.c]": "c"}),
        ("C(zone, Sum)", "zone", "a", {"zone[T.b]": "b", "zone[T.c]": "c"}),
        ("C(kids)", "kids", 0, {f"kids[T.{k}]": k for k in (1, 2, 3)}),
        ("I(kids > 1)", "kids", 0, {"I(kids > 1)[T.True]": 3}),
        ("I(x * (zone == 'c'))", "zone", "a", {"zone[T.b]": "b", "zone[T.c]": "c"}),
    ],
)
def test_a_level_is_compared_with_the_reference_level(term, name, reference, levels):
    results = fit(f"y ~ x * {term}")
    found, base = effects(results), observed(results)(TABLE.assign(**{name: reference}))
    assert list(found.index) == ["x", *levels]
    for label, value in levels.items():
        assert found[label] == pytest.approx((observed(results)(TABLE.assign(**{name: value})) - base).mean())


@pytest.mark.parametrize(
    "options",
    [{"at": at} for at in ("overall", "mean", "zero")]
    + [{"method": method} for method in ("eyex", "dyex", "eydx")]
    + [{"dummy": True}, {"count": True, "method": "eydx"}, {"at": "mean", "atexog": {"x": 2.0}}],
)
def test_variables_that_are_columns_have_the_effects_of_the_columns(options):
    results = fit("y ~ zone + x + d + kids", exog_scale=TABLE[["x", "a b"]].to_numpy(), freq_weights="times")
    by_column, by_variable = (results.get_margeff(**options, by=by).summary_frame() for by in ("column", "variable"))
    assert_allclose(by_variable.iloc[2:, :2], by_column.iloc[2:, :2], rtol=1e-5)


def test_at_and_atexog_set_the_variables_and_not_the_columns():
    results = fit("y ~ zone * x + I(x ** 2)")
    commonest, few = TABLE.zone.mode()[0], TABLE.iloc[:7]
    for options, table in [
        ({"at": "median"}, TABLE.assign(x=TABLE.x.median(), zone=commonest)),
        ({"at": "mean", "atexog": {"zone": "c"}}, TABLE.assign(x=TABLE.x.mean(), zone="c")),
        ({"atexog": {"x": 5.0}}, TABLE.assign(x=5.0)),
        ({"atexog": {"x": TABLE.x.to_numpy()[::-1]}}, TABLE.assign(x=TABLE.x.to_numpy()[::-1])),
        ({"atexog": few}, few),
        ({"atexog": few.iloc[:1]}, few.iloc[:1]),
    ]:
        assert effects(results, **options)["x"] == pytest.approx(slope(observed(results), table, "x"), rel=1e-6)


def test_discrete_changes_and_elasticities_pass_through_every_term():
    results = fit("y ~ d * x + kids + I(kids ** 2)")
    predict, found = observed(results), effects(results, dummy=True, count=True)
    assert found["d"] == pytest.approx((predict(TABLE.assign(d=1)) - predict(TABLE.assign(d=0))).mean())
    more, fewer = (predict(TABLE.assign(kids=TABLE.kids + step)) for step in (1, -1))
    assert found["kids"] == pytest.approx((more - fewer).mean() / 2)
    elasticity = differences(lambda t: np.log(predict(TABLE.assign(x=TABLE.x * np.exp(t)))).mean(), np.zeros(1))
    assert effects(results, method="eyex")["x"] == pytest.approx(elasticity[0])


def test_dropped_rows_outside_arrays_and_saved_fits():
    table, depth = TABLE.assign(x=TABLE.x.mask(TABLE.kids == 3)), TABLE["a b"].to_numpy()
    results = CensoredESN.from_formula("y ~ x * center(depth) + C(kids)", table, left=1.0, lam=0).fit()
    kept, found = table.assign(depth=depth).dropna(), effects(results)
    assert list(found.index) == ["x", "depth", "kids[T.1]", "kids[T.2]"]
    assert_allclose(found[:2], [slope(observed(results), kept, name) for name in ("x", "depth")], rtol=1e-6)
    assert_allclose(effects(pickle.loads(pickle.dumps(results))), found)
    assert_allclose(pickle.loads(pickle.dumps(results.get_margeff(by="variable"))).margeff, found)


def test_a_variable_also_moves_the_random_slopes():
    rng = np.random.default_rng(0)
    table = TABLE.assign(y=TABLE.y + (rng.normal(size=(20, 2))[TABLE.id] * np.c_[np.ones(120), TABLE.x]).sum(axis=1))
    model = CensoredMixedESN.from_formula("y ~ x + I(x ** 2)", table, groups="id", re_formula="~ 0 + x", left=1, lam=0)
    results = model.fit()
    assert effects(results)["x"] == pytest.approx(slope(observed(results), table, "x"), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [(f"y ~ {terms}", {}) for terms in ("x + I(x ** 2)", "bs(x, df=4)", "x * d", "zone:x", "x + np.log(x)")]
    + [("y ~ x", {"exog_scale_formula": "~ np.log(x)"}), ("y ~ x", {"offset": "x"})],
)
def test_effects_by_column_warn_of_a_variable_in_several(formula, options):
    with pytest.warns(ValueWarning, match=r'but .*\bx\b.* through several columns.*by="variable"'):
        fit(formula, **options).get_margeff()


def test_effects_by_column_do_not_warn_of_one_factor_or_one_transform():
    fit("y ~ zone + C(kids) + np.log(x) + Q('a b')", exog_scale_formula="~ zone + np.log(x) + d").get_margeff()


@pytest.mark.parametrize(
    ("terms", "options", "reason"),
    [
        ("kids + I(kids > 1)", {}, "changes in steps"),
        ("np.floor(dose ** 0.1)", {}, "changes in steps"),
        ("np.sqrt(kids)", {}, "no finite derivative in it at 0"),
        ("np.log(times)", {"count": True}, "not all finite"),
        ("bs(kids, df=3)", {"count": True}, "cannot be evaluated"),
        ("day.dt.month", {}, "dates"),
    ],
)
def test_an_effect_that_does_not_exist_is_nan_and_spares_the_others(terms, options, reason):
    results = fit(f"y ~ x + {terms}")
    with pytest.warns(ValueWarning, match=reason):
        found = results.get_margeff(by="variable", **options).summary_frame()
    assert found.iloc[1].isna().all() and found.iloc[0].notna().all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"by": "term"}, "by must be one of"),
        ("y ~ 1", {}, "no covariates"),
        ("y ~ I(x - x.mean())", {}, "depends on the other rows"),
        ("y ~ np.log(x)", {"at": "zero"}, "not all finite at the values of at='zero'"),
        ("y ~ bs(x, df=3)", {"atexog": {"x": 9}}, "cannot be evaluated"),
        ("y ~ zone", {"atexog": {"zone": "z"}}, "'z'"),
        ("y ~ np.log(x)", {"atexog": {"np.log(x)": 1}}, "keys of atexog"),
        ("y ~ x", {"atexog": {"x": [1, 2]}}, "one for each row"),
        ("y ~ x + zone", {"at": "mean", "atexog": {"x": TABLE.x}}, "must be one value"),
        ("y ~ x", {"atexog": np.ones((3, 2))}, "a table with the columns"),
    ],
)
def test_what_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula).get_margeff(**{"by": "variable"} | options)


@pytest.mark.parametrize("by", ["column", "variable"])
def test_a_level_that_is_always_censored_has_no_standard_error(by):
    with pytest.warns(ConvergenceWarning, match="do not determine"):
        results = fit("y ~ zone + d", TABLE.assign(y=TABLE.y.mask(TABLE.zone == "c", 0)))
    found = results.get_margeff(dummy=True, atexog={"d": -5}, by=by)  # where its prediction is the limit, to rounding
    assert np.isfinite(found.margeff[1]) and np.isnan(found.margeff_se[1])


def test_arrays_have_no_variables():
    with pytest.raises(ValueError, match="from_formula"):
        CensoredESN(TABLE.y, TABLE[["x"]], lam=0).fit().get_margeff(by="variable")


@pytest.mark.skipif(not MROZ.exists(), reason="the public data sets are not here")
def test_the_effect_of_age_on_hours_of_work():
    table = pd.read_csv(MROZ)
    results = fit("whrs ~ kidslt6 + age + I(age ** 2) + educ + exp", table, left=0)
    assert effects(results)["age"] == pytest.approx(slope(observed(results), table, "age"), rel=1e-6)
