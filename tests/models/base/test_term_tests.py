"""Tests of a formula's terms, against the quadratic form written out and against least squares."""

import pickle

import numpy as np
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):  # before statsmodels 0.15 there is only patsy
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)


def wald(results, names):
    estimate = results.params[names]
    statistic = estimate @ np.linalg.solve(results.cov_params().loc[names, names], estimate)
    return [statistic, stats.chi2.sf(statistic, len(names)), len(names)]


@pytest.mark.usefixtures("engine")
def test_each_term_in_each_response_and_in_all(frame):
    fitted = CensoredESN.from_formula("u + v ~ zone + x", frame, left=[0.5, 1.2], lam=0).fit()
    u, v = ([f"{response}:zone[T.{level}]" for level in "bc"] for response in "uv")
    for results in (fitted, pickle.loads(pickle.dumps(fitted))):
        table = results.wald_test_terms().table
        for term, names in {"u:zone": u, "v:zone": v, "zone": u + v, "v:x": ["v:x"], "x": ["u:x", "v:x"]}.items():
            assert_allclose(table.loc[term], wald(results, names))
        assert list(results.wald_test_terms(skip_single=True).table.index) == [
            "u:zone",
            "v:zone",
            "Intercept",
            "zone",
            "x",
        ]
        assert results.t_test_pairwise("v:zone").result_frame.coef["c-b"] == pytest.approx(
            results.params[v].diff().iloc[1]
        )


@pytest.mark.usefixtures("engine")
def test_one_response(tobit):
    extra = [("equal", [[0, 1, -1, 0, 0]])]
    tests = tobit.wald_test_terms(extra_constraints=extra, combine_terms=["e"])
    assert_allclose(tests.table.loc["zone"], wald(tobit, ["zone[T.b]", "zone[T.c]"]))
    assert_allclose(tests.table.loc["e"], wald(tobit, ["Intercept", "zone[T.b]", "zone[T.c]"]))
    assert tests.table.pvalue["equal"] == pytest.approx(tobit.t_test("zone[T.b] = zone[T.c]").pvalue)
    assert "P>chi2" in str(tests)


def test_they_are_those_of_least_squares(frame):
    options = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": np.arange(300) // 10, "use_correction": False},
        "use_t": True,
    }
    ours, theirs = (
        CensoredESN.from_formula("u ~ zone * x", frame, lam=0).fit(**options),
        smf.ols("u ~ zone * x", frame).fit(**options),
    )
    assert_allclose(ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table.astype(float), rtol=1e-5)
    columns = ["coef", "std err", "pvalue-hs"]
    assert_allclose(*(fit.t_test_pairwise("zone").result_frame[columns] for fit in (ours, theirs)), rtol=1e-5)


def test_units_do_not_decide_the_rank(frame):
    unscaled, scaled = (
        CensoredESN.from_formula("u + v ~ zone", frame.assign(v=frame.v * unit), lam=0).fit().wald_test_terms().table
        for unit in (1, 1e12)
    )
    assert_allclose(scaled, unscaled, rtol=1e-5)
