"""Saved results open whole, in this release and in every later one."""

import copy
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from model_cases import FIXTURES, mixed
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal
from statsmodels.iolib.smpickle import load_pickle

from esndist import CensoredESN
from esndist.models import storage

pytestmark = pytest.mark.filterwarnings("error")


def table():
    data = pd.read_csv(FIXTURES / "selm_data.csv").assign(zone=["b", "a", "c"] * 50, limit=[0.0, 0.5] * 75)
    data.loc[3, "x"], data.loc[7, "v"] = np.nan, np.nan
    return data.set_axis([f"site {i}" for i in range(150)])


def saved_fit():
    """The fit in results_format_1.pickle. Never write that file again; add one for each new format."""
    formula = "u + v ~ center(np.nan_to_num(x)) + C(zone, Treatment('b')) + I(x > 1)"
    model = CensoredESN.from_formula(formula, table(), left=["limit", 1])
    return model.fit(penalty="azzalini", cov_type="cluster", cov_kwds={"groups": np.arange(150) // 5})


@pytest.fixture(scope="module")
def results():
    return saved_fit()


def test_a_round_trip_keeps_everything(results, tmp_path):
    path = tmp_path / "fit.pickle"
    path.write_text("an earlier file")
    results.save(path)
    assert list(tmp_path.iterdir()) == [path]
    for loaded in (type(results).load(str(path)), load_pickle(str(path)), copy.deepcopy(results)):
        assert_frame_equal(loaded.cov_params(), results.cov_params())
        assert_frame_equal(loaded.impute(), results.impute())
        assert_frame_equal(loaded.predict(table()[:5], "observed"), results.predict(table()[:5], "observed"))
        assert loaded.summary().as_text() == results.summary().as_text()
        assert_array_equal(loaded.llf_history, results.llf_history)


def test_the_first_format_still_opens(results):
    loaded = results.load(FIXTURES / "results_format_1.pickle")
    assert loaded.converged and loaded.mle_retvals["em_steps"] is None
    assert loaded.llf == pytest.approx(results.llf, abs=1e-5)
    assert loaded.model.loglike(loaded.params) == pytest.approx(loaded.llf, abs=1e-8)
    assert list(loaded.params.index) == list(results.params.index)
    assert list(loaded.resid.index) == list(results.resid.index)
    assert_allclose(loaded.bse, results.bse, rtol=1e-4)
    assert_allclose(loaded.predict(table()[:3], "observed"), results.predict(table()[:3], "observed"), atol=1e-5)


def test_a_file_holds_plain_values_and_nothing_cached(results):
    before = pickle.dumps(results, 4)
    results.summary(), results.resid, results.get_distribution().mean()
    assert pickle.dumps(results, 4) == before
    assert sum(op.name.endswith("GLOBAL") for op, _, _ in pickletools.genops(before)) == 1
    assert storage.results_state(results)["format"] == 2


def test_a_newer_or_foreign_or_damaged_file_is_refused(results, tmp_path):
    with pytest.raises(ValueError, match="Upgrade"):
        storage.restore(storage.results_state(results) | {"format": 3})
    for content, message in [(pickle.dumps([1]), "does not hold"), (pickle.dumps(results)[:900], "damaged")]:
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            results.load(tmp_path / "file")


def test_models_and_unlabelled_results_pickle():
    model = CensoredESN.from_intervals(*mixed(), lam=2, tau=-1)
    fitted = model.fit()
    assert pickle.loads(pickle.dumps(model)).loglike(fitted.params) == model.loglike(fitted.params)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).bse, fitted.bse)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 14, 2, name="n"),
        pd.Index([1, "a", (2, 3), 4.5, None, "b"]),
        pd.Index([5, 1, 1, None, 2, 3], dtype="Int64"),
        pd.date_range("2020-03-27", periods=6, name="day"),
        pd.date_range("2020-03-27", periods=6, tz="Europe/Paris"),
        pd.period_range("2020", periods=6, freq="Q"),
        pd.timedelta_range("1h", periods=6),
        pd.interval_range(0, 6),
        pd.CategoricalIndex(list("abcabc"), list("cba"), ordered=True),
        pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["site", "visit"]),
    ],
    ids=lambda index: f"{type(index).__name__}-{index.dtype}",
)
def test_row_labels_survive(index):
    fitted = CensoredESN(pd.Series([1, 2, 3, 6, 4, 2], index), lam=0).fit()
    assert_index_equal(pickle.loads(pickle.dumps(fitted)).resid.index, index)


def test_a_formula_with_the_users_own_function(monkeypatch):
    power, data = 2, table()

    def bend(x):
        return np.abs(x)

    fitted = CensoredESN.from_formula("u ~ I(bend(x) ** power)", data, lam=0).fit()
    loaded = pickle.loads(pickle.dumps(fitted))
    assert loaded.predict().equals(fitted.predict())
    with pytest.raises(ValueError, match="Define its functions"):
        loaded.predict(data)
    monkeypatch.setattr(sys.modules["__main__"], "bend", np.sin, raising=False)
    with pytest.raises(ValueError, match="no longer gives"):
        loaded.predict(data)
    monkeypatch.setattr(sys.modules["__main__"], "bend", bend)
    assert_allclose(
        loaded.predict(data),
        fitted.predict(which="linear").iloc[0] + fitted.beta[1] * (data.x**power - data.x.iloc[0] ** power),
    )


def test_everything_else_that_the_first_release_stored_still_opens():
    """The file also holds each object's ``conf_int()``, as that release gave it."""
    stored = pickle.loads((FIXTURES / "companions_format_1.pickle").read_bytes())
    for name, expected in stored["expected"].items():
        assert_allclose(stored[name].conf_int(), expected, rtol=1e-12)
    assert stored["model"].fit().params["x"] == pytest.approx(stored["profile"].estimate)
    assert stored["three"].model.loglike(stored["three"].params) == pytest.approx(stored["three"].llf, abs=1e-5)
    assert "lam diverges" in stored["diverged"].summary().as_text()


def test_a_new_process_opens_a_file_with_nothing_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).converged)"
    assert subprocess.check_output([sys.executable, "-c", code, FIXTURES / "results_format_1.pickle"]).split() == [
        b"True"
    ]


def test_the_second_format_still_opens():
    stored = pickle.loads((FIXTURES / "results_format_2.pickle").read_bytes())
    results, expected = stored["results"], stored["expected"]
    assert expected["mle_retvals"].items() <= results.mle_retvals.items()
    assert "True, local" in results.summary().as_text()
    assert_allclose(stored["bootstrap"].conf_int(), expected["conf_int"], rtol=1e-12)
