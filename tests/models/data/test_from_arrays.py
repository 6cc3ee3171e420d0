"""Input as people bring it: its forms, its labels, and its mistakes."""

import numpy as np
import pandas as pd
import pytest
from model_cases import simulated
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import MissingDataError

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")

Y, X = (np.round(10 * part) for part in simulated(0, 40, [2, 1]))
X[:, 0] = 1
y = Y[:, 0]
ONE, TWO = [10, 1, 9, 2], [10, 1, 20, -0.5, 9, 8, 0.3, 2, 1]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def labelled(dtype):
    return lambda array: (pd.Series if array.ndim == 1 else pd.DataFrame)(array).astype(dtype)


FORMS = {
    "list": np.ndarray.tolist,
    "int": lambda array: array.astype(int),
    "float32": lambda array: array.astype(np.float32),
    "object": lambda array: array.astype(object),
    "read-only": read_only,
    "strided": lambda array: np.repeat(array, 2, axis=0)[::2],
    "fortran": np.asfortranarray,
    "column": lambda array: array.reshape(40, -1),
    "masked": np.ma.masked_invalid,
    "Int64": labelled("Int64"),
    "Float64": labelled("Float64"),
}


@pytest.fixture
def frame():
    zone = np.array(["a", "b", "c"])[np.arange(40) % 3]
    columns = {"u": Y[:, 0], "v": Y[:, 1], "x": X[:, 1], "zone": zone, "limit": 5.0 + np.arange(40) % 4}
    return pd.DataFrame(columns, index=np.arange(140, 100, -1)).assign(below=lambda d: d.u <= d.limit)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("endog", "params"), [(y, ONE), (Y, TWO)], ids=["one", "two"])
def test_every_form_gives_the_same_likelihood(form, endog, params):
    left, mask = np.full(endog.shape, 8.0), (endog > 28).astype(float)
    expected = CensoredESN(endog, X, left=left, right_censored=mask).loglikeobs(params)
    model = CensoredESN(form(endog), form(X), left=form(left), right_censored=form(mask))
    assert_array_equal(model.loglikeobs(params), expected)
    assert model.endog.shape == endog.shape


def test_limits_masks_and_intervals_agree():
    recorded, below, above = np.clip(Y, [8, 15], 28), Y <= [8, 15], Y >= 28
    expected = CensoredESN(Y, X, left=[8, 15], right=28).loglike(TWO)
    lower, upper = np.where(below, -np.inf, recorded), np.where(above, np.inf, recorded)
    for model in (
        CensoredESN(recorded, X, left_censored=below, right_censored=above),
        CensoredESN(np.where(below, -np.inf, Y), X, left=[8, 15], right=[28, 28]),
        CensoredESN(recorded, X, left=[8, -np.inf], left_censored=below & [False, True], right=28),
        CensoredESN.from_intervals(lower, upper, X),
    ):
        assert model.loglike(TWO) == pytest.approx(expected, rel=1e-13)
        assert_array_equal(model.endog, recorded)


def test_inputs_are_copied_and_left_alone():
    endog, exog = y.copy(), X.copy()
    model = CensoredESN(endog, exog, left=8, lam=0)
    llf = model.fit().llf
    assert_array_equal(endog, y)
    endog[:], exog[:] = 0, 0
    assert model.fit().llf == llf


def test_every_kind_of_missing_cell_is_integrated_out():
    gap = np.arange(80).reshape(40, 2) % 7 == 0
    holes = np.where(gap, np.nan, Y)
    expected = CensoredESN.from_intervals(np.where(gap, -np.inf, Y), np.where(gap, np.inf, Y), X).loglike(TWO)
    for endog in (
        holes,
        np.where(gap, None, Y).tolist(),
        np.ma.array(Y, mask=gap),
        pd.DataFrame(holes).astype("Int64"),
    ):
        assert CensoredESN(endog, X).loglike(TWO) == expected
    assert CensoredESN.from_intervals(holes, holes, X).loglike(TWO) == expected


def test_a_row_without_a_response_stays_among_intervals():
    lower, upper = np.append(y, -np.inf), np.append(y, np.inf)
    results, reference = CensoredESN.from_intervals(lower, upper, lam=0).fit(), CensoredESN(y, lam=0).fit()
    assert (results.nobs, results.bic) == (40, pytest.approx(reference.bic))
    assert results.impute()[-1] == pytest.approx(y.mean())


def test_limits_masks_and_groups_follow_their_rows_when_some_are_dropped(frame):
    frame.loc[[138, 120], "x"], frame.loc[131, "u"], frame.loc[110, "zone"] = np.nan, np.nan, None
    frame["above"], frame["group"] = frame.u > 25, np.arange(40) // 4
    clean = frame.dropna()
    exog = pd.get_dummies(clean.zone).assign(x=clean.x, a=1)
    expected = CensoredESN(clean.u, exog, left=clean.limit, right_censored=clean.above, lam=0)
    expected = expected.fit(cov_type="cluster", cov_kwds={"groups": clean.group})
    for table, left, above in [
        (frame, "limit", "above"),
        (frame.convert_dtypes(), "limit", "above"),
        (frame.astype({"zone": "category"}), frame.limit, frame.above.to_numpy()),
    ]:
        model = CensoredESN.from_formula("u ~ zone + x", table, left=left, right_censored=above, lam=0)
        for groups in (frame.group, clean.group, frame.group.astype(str).tolist()):
            results = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
            assert_allclose(results.bse, expected.bse)
        assert results.resid.index.equals(clean.index)
    with pytest.raises(MissingDataError, match="row 138"):
        CensoredESN.from_formula("u ~ x", frame, missing="raise")


def test_missing_rows_in_arrays():
    exog, endog = X.copy(), Y.copy()
    exog[3, 1], endog[5] = np.nan, np.nan
    with pytest.raises(MissingDataError, match=r"exog has missing values.*row 3"):
        CensoredESN(Y, exog)
    with pytest.raises(MissingDataError, match=r"no response.*row 5"):
        CensoredESN(endog, X)
    keep = np.delete(np.arange(40), [3, 5])
    dropped = CensoredESN(endog, exog, left_censored=Y < 9, missing="drop")
    assert dropped.loglike(TWO) == CensoredESN(Y[keep], X[keep], left_censored=Y[keep] < 9).loglike(TWO)


def test_formulas(frame):
    def halved(values):
        return values / 2

    frame.loc[139, "v"] = np.nan
    frame = frame.rename(columns={"x": "odd name"}).set_axis([0, 1] * 20)
    model = CensoredESN.from_formula(
        'halved(u) + v ~ Q("odd name")', frame, left_censored=["below", None], right=[20, 30]
    )
    mask = np.column_stack([frame.below, np.zeros(40)])
    reference = CensoredESN(frame[["u", "v"]] / [2, 1], X, left_censored=mask, right=[20, 30])
    assert model.loglike(TWO) == reference.loglike(TWO)
    assert model.exog_names[-3:] == ["rho[halved(u),v]", "lam[halved(u)]", "lam[v]"]


def test_a_subset_takes_its_limits_along(frame):
    chosen = frame.zone != "b"
    table = frame.astype({"zone": "category"})
    model = CensoredESN.from_formula(
        "u ~ zone", table, chosen, left=frame.limit.to_numpy(), right_censored=frame.u > 25
    )
    expected = CensoredESN.from_formula("u ~ zone", frame[chosen], left="limit", right_censored=frame.u[chosen] > 25)
    assert model.loglike(ONE) == expected.loglike(ONE)


def test_names(frame):
    assert CensoredESN(y).exog_names == ["const", "sigma", "lam"]
    assert CensoredESN(y, X[:, ::-1], lam=1, tau="free").exog_names == ["x1", "const", "sigma", "tau"]
    assert CensoredESN(frame.u, frame.x.rename("lam")).exog_names == ["lam", "sigma", "lam_"]
    assert CensoredESN(frame[["u", "v"]]).endog_names == ["u", "v"]


def test_labels_that_disagree_are_refused(frame):
    both, turned = frame[["u", "v"]], frame.iloc[::-1]
    model = CensoredESN(frame.u, frame[["x", "limit"]], lam=0)
    results = model.fit()
    for attempt in (
        lambda: CensoredESN(frame.u, turned.x),
        lambda: CensoredESN(frame.u, left=turned.limit),
        lambda: CensoredESN(y, frame.x, left_censored=turned.below),
        lambda: CensoredESN.from_formula("u ~ x", frame, left=turned.limit),
        lambda: CensoredESN.from_intervals(frame.u, turned.u + 1),
        lambda: CensoredESN.from_intervals(both, both[["v", "u"]] + 100),
        lambda: CensoredESN(both, left=pd.Series({"v": 1, "u": 2})),
        lambda: CensoredESN(both, lam=pd.Series({"v": 1, "u": 2})),
        lambda: CensoredESN(both, left_censored=both[["v", "u"]] < 9),
        lambda: model.fit(results.params.iloc[::-1]),
        lambda: model.fit(cov_type="cluster", cov_kwds={"groups": turned.zone}),
        lambda: results.predict(frame[["limit", "x"]]),
        lambda: results.predict(which="observed", left=turned.limit),
    ):
        with pytest.raises(ValueError, match=r"(?i)align"):
            attempt()


HALVES = np.where(np.arange(40)[:, None] % 2 == [0, 1], Y, np.nan)
TEXT = ["<0.5", *y[1:]]
MISTAKES = [
    (
        lambda: CensoredESN(y, np.column_stack([X, Y[:, 1], 3 - X[:, 1]])),
        r"collinear.*\['const', 'x1', 'x3'\]",
    ),
    (lambda: CensoredESN(y, X * [1, 0]), "collinear|distinct"),
    (lambda: CensoredESN(Y, left=[0, 99]), "'y2' is censored in every row"),
    (lambda: CensoredESN(y, left=10, right=10.5), "censored in every row"),
    (lambda: CensoredESN(y[:3], X[:3]), "too few rows"),
    (lambda: CensoredESN([]), "too few rows"),
    (lambda: CensoredESN(Y * [1, np.nan]), "too few rows: response 'y2'"),
    (lambda: CensoredESN(HALVES), "never occur in the same row"),
    (lambda: CensoredESN(np.full(9, 0.1)), "no variation"),
    (lambda: CensoredESN.from_intervals(y, y - (np.arange(40) == 7)), "lower exceeds upper.*row 7"),
    (lambda: CensoredESN.from_intervals(y, y * np.nan), "only one of lower and upper"),
    (lambda: CensoredESN.from_intervals(y + np.inf, y + np.inf), "same infinity"),
    (lambda: CensoredESN.from_intervals(y, Y), "one shape"),
    (lambda: CensoredESN(TEXT), "endog must be numeric.*'<0.5'.*parse_censored"),
    (lambda: CensoredESN(y, pd.DataFrame({"depth": TEXT})), "exog column 'depth' must be numeric"),
    (lambda: CensoredESN.from_formula("np.log(c) ~ 1", {"c": list(map(str, TEXT))}), "'c' must be numeric.*log=True"),
    (lambda: CensoredESN.from_formula("y ~ c", {"y": y, "c": list(map(str, TEXT))}), "'c' must be numeric"),
    (lambda: CensoredESN.from_formula("y ~ 1", {"y": y}, left="lod"), "column 'lod'"),
    (lambda: CensoredESN.from_formula("~ y", {"y": y}), "needs a response"),
    (lambda: CensoredESN(y + 0j), "real numbers"),
    (lambda: CensoredESN(np.append(y, np.inf)), "endog is infinite.*row 40"),
    (lambda: CensoredESN(y, X * [1, np.inf][::-1]), "exog is infinite"),
    (lambda: CensoredESN(y, X[1:]), "40 rows, but exog has 39"),
    (lambda: CensoredESN(Y[None]), "endog must have shape"),
    (lambda: CensoredESN(Y, left=[1, 2, 3]), "left must be a scalar"),
    (lambda: CensoredESN(y, left=np.nan), "left is NaN"),
    (lambda: CensoredESN(y, left=y < 9), "left_censored"),
    (lambda: CensoredESN(y, left=20, right=10), "left is not below right"),
    (lambda: CensoredESN(y, left_censored=y), "neither true nor false"),
    (lambda: CensoredESN(y, left_censored=0), "a flag for each cell"),
    (lambda: CensoredESN(y, left_censored=y < 9, right_censored=y < 9), "both"),
    (lambda: CensoredESN(y, lam="fixed"), 'lam must be "free"'),
    (lambda: CensoredESN(Y, lam=[1, 2, 3]), "or 2 of them"),
    (lambda: CensoredESN(y, tau=np.inf), 'tau must be "free"'),
    (lambda: CensoredESN(y, lam=0, tau="free"), "no effect"),
    (lambda: CensoredESN(y, missing="omit"), "missing must be"),
    (lambda: CensoredESN(y).fit(method="EM algorithm"), "method must be"),
    (lambda: CensoredESN(y).fit(penalty="ridge"), "penalty must be"),
    (lambda: CensoredESN(y).fit(maxiter=-1), "maxiter must be"),
    (lambda: CensoredESN(y).fit(tol=0), "tol must be"),
    (lambda: CensoredESN(y).fit([0, -1, 1]), "start_params must have a positive sigma"),
    (lambda: CensoredESN(y).fit(cov_type="sandwich"), "cov_type must be"),
    (lambda: CensoredESN(y).fit(cov_type="cluster"), r"must have \['groups'\]"),
    (lambda: CensoredESN(y).fit(cov_kwds={"groups": y}), "cov_type='nonrobust'"),
    (lambda: CensoredESN(y).fit(cov_type="cluster", cov_kwds={"groups": y[1:]}), "must have 40 rows"),
    (lambda: CensoredESN(y).fit(cov_type="cluster", cov_kwds={"groups": 0 * y}), "two clusters"),
]


@pytest.mark.parametrize(("attempt", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize("term", ["zone", "C(zone)", "pd.cut(x, [-99, 0, 99])", "band"])
def test_new_rows_may_hold_only_some_categories(frame, term):
    table = frame.assign(zone=frame.zone.astype("category"), band=pd.cut(frame.x, [-99, 0, 99]))
    results = CensoredESN.from_formula(f"u ~ {term}", table, lam=0).fit()
    assert_allclose(results.predict(table.iloc[:1]), results.predict().iloc[:1])


def test_a_series_from_outside_the_table_is_matched_by_its_labels(frame):
    outside, turned = frame.x, frame.x.iloc[::-1]
    namespace = {"outside": outside, "turned": turned}
    model = CensoredESN.from_formula("u ~ outside", frame, eval_env=namespace)
    assert model.loglike(ONE) == CensoredESN(y, X).loglike(ONE)
    with pytest.raises(ValueError, match="not aligned"):
        CensoredESN.from_formula("u ~ turned", frame, eval_env=namespace)
