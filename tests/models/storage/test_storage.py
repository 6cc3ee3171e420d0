"""Saved results open whole, in this release and in every later one."""

import copy
import pickle
import pickletools
import subprocess
import sys
import warnings

import design_cases
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from mixed_cases import quietly
from model_cases import FIXTURES, creek, mixed, said
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import CensoredESN, CensoredMixedESN
from esndist.models import storage

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*cover too rarely")  # the stored samples are small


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


def test_a_file_holds_built_in_values_and_nothing_cached(results):
    before = pickle.dumps(results, 4)
    results.summary(), results.resid, results.get_distribution().mean()
    assert pickle.dumps(results, 4) == before
    assert sum(op.name.endswith("GLOBAL") for op, _, _ in pickletools.genops(before)) == 1
    assert storage.results_state(results)["format"] == 8


def test_a_newer_or_foreign_or_damaged_file_is_refused(results, tmp_path):
    with pytest.raises(ValueError, match="Upgrade"):
        storage.restore(storage.results_state(results) | {"format": storage.FORMAT + 1})
    for content, message in [(pickle.dumps([1]), "does not hold"), (pickle.dumps(results)[:900], "damaged")]:
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            results.load(tmp_path / "file")


def test_models_and_unlabelled_results_pickle():
    model = CensoredESN.from_intervals(*mixed(), lam=2, tau=-1)
    fitted = model.fit()
    assert pickle.loads(pickle.dumps(model)).loglike(fitted.params) == model.loglike(fitted.params)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).bse, fitted.bse)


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


def old_files(number):
    """Each entry is a file as that format's release wrote it."""
    return pickle.loads((FIXTURES / f"labels_format_{number}.pickle").read_bytes())


OLD_CALENDARS = {
    "offset": {"freq": pd.DateOffset(months=1, days=2)},
    "twice": {"freq": 2 * pd.DateOffset(weeks=1)},
    "holidays": {"freq": pd.offsets.CustomBusinessDay(holidays=["2020-03-31"])},
    "tzfile": {"tz": tz.gettz("Europe/Paris")},
    "tzutc": {"tz": tz.tzutc()},
    "tzoffset": {"tz": tz.tzoffset("X", -3600)},
}


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("name", OLD_CALENDARS)
def test_files_that_their_own_release_could_not_read_open(number, name):
    loaded, index = pickle.loads(old_files(number)[name]), pd.date_range("2020-03-27", periods=6, **OLD_CALENDARS[name])
    assert [day.isoformat() for day in loaded.resid.index] == [day.isoformat() for day in index]
    assert loaded.resid.index.freq == (None if name == "holidays" else index.freq)  # the holidays were never written
    assert_allclose(loaded.resid + loaded.params["const"], [1, 2, 3, 6, 4, 2.5])


@pytest.mark.parametrize("number", [1, 2])
def test_what_an_old_file_lacks_is_said(number):
    files = old_files(number)
    with pytest.warns(ValueWarning, match="'PKT' is not known"):
        assert pickle.loads(files["named"]).resid.index[0] == pd.Timestamp("2020-03-27 00:00+05:00")
    robust, clustered = pickle.loads(files["HC3"]), pickle.loads(files["cluster"])
    assert "computed HC3 as HC0" in said(robust) and "Dropped 1 of 8 rows" in said(robust)
    assert_allclose(robust.bse, robust.model.fit(cov_type="HC0").bse, rtol=1e-6)
    assert robust.predict({"x": [0], "g": ["high"]})[0] == pytest.approx(robust.beta[0] + robust.beta[1])
    with pytest.warns((ValueWarning, ConvergenceWarning)) as caught:
        clustered.bootstrap(2, random_state=0)
    assert "rows as independent" in str(caught[0].message)


@pytest.mark.parametrize("number", [1, 2])
def test_what_results_returned_without_a_number_still_opens(number):
    pytest.importorskip("pandas", "3", reason="these hold the pickles of pandas 3 itself")
    files = old_files(number)
    for name in ("profile", "prediction", "margins"):
        companion, interval = pickle.loads(files[name])
        assert_allclose(companion.conf_int(), interval, rtol=1e-9)


def third_format():
    """What results_format_3.pickle was made from."""
    days = pd.date_range("2020-03-27", periods=90, freq=OLD_CALENDARS["holidays"]["freq"], tz=tz.tzoffset("X", -3600))
    data = creek().set_axis(days).astype({"zone": pd.CategoricalDtype(["none", "low", "mid", "high"], ordered=True)})
    data.loc[days[5], "flow"] = np.nan
    model = CensoredESN.from_formula("np.log(conc) ~ I(zone > 'low') + flow", data, left_censored="below", lam=0)
    fitted = model.fit(cov_type="cluster", cov_kwds={"groups": data.year}, use_t=True)
    return {
        "results": fitted,
        "profile": fitted.profile("flow"),
        "prediction": fitted.get_prediction(data[:4]),
        "margins": fitted.get_margeff(),
        "bootstrap": fitted.bootstrap(5, random_state=0),
    }


def test_the_third_format_still_opens():
    stored, fresh = pickle.loads((FIXTURES / "results_format_3.pickle").read_bytes()), third_format()
    for name, value in fresh.items():
        assert_allclose(stored[name].conf_int(), value.conf_int(), rtol=1e-5)
    assert stored["results"].resid.index.freq == fresh["results"].resid.index.freq
    assert "Dropped 1 of 90 rows: 1 with a missing covariate (flow)" in said(stored["results"])
    assert_allclose(stored["results"].bootstrap(5, random_state=0).params, stored["bootstrap"].params, rtol=1e-5)


def test_what_results_return_is_stored_numbered_and_as_built_in_values():
    for name, value in third_format().items():
        content = pickle.dumps(value, 4)
        assert sum(op.name.endswith("GLOBAL") for op, _, _ in pickletools.genops(content)) == 1
        assert_array_equal(pickle.loads(content).conf_int(), value.conf_int())
        if name != "results":
            state = value.__getstate__()
            with pytest.raises(ValueError, match="later esndist"):
                copy.copy(value).__setstate__(state | {"format": state["format"] + 1})


def test_save_takes_the_arguments_of_statsmodels(results, tmp_path):
    results.save(fname=tmp_path / "fit", remove_data=False)
    with pytest.raises(NotImplementedError, match="remove_data cannot apply"):
        results.save(tmp_path / "fit", remove_data=True)
    assert results.load(fname=tmp_path / "fit").params.equals(results.params)
    with pytest.raises(TypeError, match="pass the file once"):
        results.save(tmp_path / "a", fname=tmp_path / "b")


def fourth_format():
    """What results_format_4.pickle was made from."""
    data = creek().assign(n=[1, 2] * 45, w=lambda d: 1 + d.flow, low=lambda d: d.conc.where(~d.below))
    terms = {"offset": "limit", "freq_weights": "n", "var_weights": "w", "exog_scale_formula": "~ zone"}
    fitted = CensoredESN.from_formula("interval(low, conc) ~ flow", data, lam=0, log=True, **terms).fit()
    return data, {"results": fitted, "prediction": fitted.get_prediction(data[:4], "quantile", q=0.9, average=True)}


def test_the_fourth_format_still_opens():
    data, fresh = fourth_format()
    for content in (FIXTURES / "results_format_4.pickle").read_bytes(), pickle.dumps(fresh):
        stored = pickle.loads(content)
        for name, value in fresh.items():
            assert_allclose(stored[name].conf_int(), value.conf_int(), rtol=1e-4)
        assert_allclose(stored["results"].predict(data), fresh["results"].fittedvalues, rtol=1e-5)
        assert stored["results"].model.loglike(stored["results"].params) == pytest.approx(fresh["results"].llf)


def test_save_does_not_replace_a_read_only_file(results, tmp_path):
    (path := tmp_path / "fit").write_text("kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError):
        results.save(path)
    assert path.read_text() == "kept" and list(tmp_path.iterdir()) == [path]


def steep_model():
    """Its lam diverges. diverged_format_6.pickle is the default fit of that format's release."""
    who, visit = np.divmod(np.arange(80), 4)
    y = 4 * (who / 20) ** 5 + 0.2 * visit + 0.3 * np.sin(np.arange(80.0) ** 2)
    days = pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * visit, "D")
    data = pd.DataFrame({"y": y, "visit": visit, "who": who, "day": days})
    return CensoredMixedESN.from_formula("y ~ visit", data, groups="who", left=0.2, correlation="car1", time="day")


def seventh_format():
    """What results_format_7.pickle was made from."""
    fitted = quietly(steep_model())
    return {"results": fitted, "bootstrap": CensoredESN([1, 2, 3, 6, 4], lam=0).fit().bootstrap(9, random_state=0)}


def eighth_format():
    """What results_format_8.pickle was made from."""
    data = design_cases.table(n=60)
    fitted = design_cases.model("(x || site) + (1 | site:well) + (1 | lab)", data, 0.2).fit(reml=True, use_t=True)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {
            "prediction": fitted.get_prediction(data[:2], groups=["site", "lab"]),
            "effects": fitted.get_margeff(),
            "results": fitted,
        }


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_eighth_format_still_opens():
    stored, fresh = pickle.loads((FIXTURES / "results_format_8.pickle").read_bytes()), eighth_format()
    old, new = stored["results"], fresh["results"]
    assert old.model.formula == new.model.formula and "REML" in said(old)
    assert_allclose(old.df_fe, new.df_fe, rtol=0.02)
    asked = {"exog": design_cases.table()[:3], "groups": ["site", "site:well", "lab"]}
    assert_allclose(old.predict(**asked), new.predict(**asked), atol=0.01)
    assert_allclose(*(one["prediction"].summary_frame(obs=True) for one in (stored, fresh)), atol=0.02)
    assert_allclose(stored["effects"].conf_int(), fresh["effects"].conf_int(), atol=0.01)


def test_a_diverged_fit_of_the_sixth_format_keeps_its_errors_and_says_what_they_are_worth():
    stored = pickle.loads((FIXTURES / "diverged_format_6.pickle").read_bytes())
    assert stored.penalty is None and np.isfinite(stored.bse_fe).all() and "They are too small" in said(stored)
    assert stored.model.loglike(stored.params) == pytest.approx(stored.llf, abs=0.02)


def test_the_seventh_format_still_opens():
    stored, fresh = pickle.loads((FIXTURES / "results_format_7.pickle").read_bytes()), seventh_format()
    old, new = stored["results"], fresh["results"]
    assert old.penalty == "azzalini" and old.llr == pytest.approx(new.llr, abs=0.05)
    asked = {"exog": {"visit": [4]}, "groups": [3], "time": pd.Timestamp("2021-03-24")}
    assert_allclose(old.predict(**asked), new.predict(**asked), rtol=0.01)
    with pytest.warns(ValueWarning, match="too rarely"):
        assert_allclose(stored["bootstrap"].conf_int(), fresh["bootstrap"].conf_int(), rtol=1e-5)


@pytest.mark.parametrize(
    "path",
    [
        "model.CensoredESN",
        "results.CensoredESNResults",
        "mixed_model.CensoredMixedESN",
        "mixed_results.CensoredMixedESNResults",
        "data.parsing.parse_censored",
        "inference.terms.TextSafeContrast",
        "inference.skew_t.SkewT",
    ],
)
def test_a_new_process_finds_what_a_release_pickled_under_its_former_module(path):
    module, name = f"esndist.models.{path}".rsplit(".", 1)
    stored = f"c{module}\n{name}\n.".encode()
    code = f"import pickle; print(pickle.loads({stored!r}).__name__)"
    if "skew_t" in path:  # a new process is slow, and the deepest name shows that the first import serves
        assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == name
    assert pickle.loads(stored).__name__ == name
