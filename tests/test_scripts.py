"""The coverage study and the benchmark run, on a small scale."""

import runpy
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

ROOT = Path(__file__).resolve().parents[1]


def test_the_coverage_study():
    script = runpy.run_path(str(ROOT / "examples" / "coverage_study.py"))
    table, statuses = script["run"](script["STUDIES"]["coverage"]._replace(nrep=30))
    slopes = table.loc[["x1", "x2"]]
    assert sum(statuses.values()) == 30
    assert (np.abs(slopes["Mean"] - slopes["True"]) < 3 * slopes["SD"] / np.sqrt(30)).all()
    assert (slopes["Coverage, %"] >= 80).all()


def test_the_study_of_confidence_limits():
    script = runpy.run_path(str(ROOT / "benchmarks" / "limits.py"))
    limits, draws = script["upper_limits"](150, [(30, 0.5)]), script["imputation"](25, [(100, 0.5)], m=5)
    profile, delta = (limits.filter(like=method).to_numpy() for method in ("profile", "delta"))
    assert (profile > 95 - 3 * 1.8).all() and (profile > delta + 3).all()  # a standard error is 1.8 points
    assert (draws.filter(like="draws") >= 84).all(axis=None)
    assert draws["Intercept, means"][0] < draws["Intercept, draws"][0] - 10


def test_the_benchmark(capsys, tmp_path):
    """benchmarks/fitting.py runs on made-up tables with the columns of the public ones."""
    random, speed = np.random.default_rng(0), runpy.run_path(str(ROOT / "benchmarks" / "fitting.py"))["speed"]
    table = pd.DataFrame(random.normal(size=(80, 6)), columns=["whrs", "kidslt6", "kidsge6", "age", "educ", "exp"])
    table.assign(whrs=table["whrs"].clip(0)).to_csv(tmp_path / "mroz.csv")
    metals = pd.DataFrame(np.exp(table[["age", "exp"]].to_numpy()), columns=["Cu", "Zn"])
    metals.clip(0.5).join((metals < 0.5).add_suffix("Cen")).to_csv(tmp_path / "cuzn.csv")
    speed.__globals__["DATA"] = tmp_path
    speed(rounds=1)
    assert "| skew, cuzn |" in capsys.readouterr().out


def test_the_benchmark_of_many_responses(capsys, tmp_path):
    """The benchmark's tables and peer come from a script outside the project; a simulated table stands in."""
    script = runpy.run_path(str(ROOT / "benchmarks" / "panels.py"))
    script["accuracy"](count=1)
    assert "| Tobit | 1 |" in capsys.readouterr().out
    (tmp_path / "check_panels.py").write_text(
        "import model_cases\npanel, loglike = lambda name: model_cases.panel(n=60, p=4), lambda *given: 0.0\n"
    )
    script["times"].__globals__["SHARED"] = tmp_path
    script["times"](["simulated"], rounds=1)
    assert "| simulated | 60 x 4 |" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_benchmark_of_mixed_models(tmp_path):
    script = runpy.run_path(str(ROOT / "benchmarks" / "mixed.py"))
    found = script["study"]((("intercept", 25),)).loc["intercept"]
    ours, halved = found.loc["esndist"], found.loc["half the limit"]
    assert (ours["bias"].abs() < 3 * ours["+-"]).all() and (ours["cover"] >= 80).all()
    assert halved.loc["t", "bias"] > 3 * halved.loc["t", "+-"]
    assert (script["growth"](((20, 4, 0.3),)) > 0).all(axis=None)
    table, limit = script["simulated"]("slope", 20, 4, 0.2)
    columns = {"Patid": table["id"], "Fup": 12 * table["t"], "RNA": 10 ** table["y"].clip(limit)}
    pd.DataFrame(columns | {"RNAcens": 1 * (table["y"] < limit)}).to_csv(tmp_path / "uti.csv")
    script["speed"].__globals__["DATA"] = tmp_path
    assert (script["speed"](rounds=1) > 0).all(axis=None)


def test_the_benchmark_of_skew_t_fits():
    script = runpy.run_path(str(ROOT / "benchmarks" / "skew_t_fits.py"))
    table = script["speed"]({"small": script["simulated"](300, 1)}, rounds=1)
    assert table.shape == (1, 6) and (table > 0).all(axis=None)


@pytest.fixture
def intervals(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return runpy.run_path(str(ROOT / "benchmarks" / "intervals.py"))


def test_the_default_mixed_fit_covers_a_treatment_in_twelve_groups(intervals):
    """A diverged fit's intervals would cover about half the time. At 91%, P(at least 31 of 40 cover) is 0.998."""
    study = intervals["STUDIES"]["mixed"]
    intervals["STUDIES"]["mixed"] = study._replace(truths=("normal",), sizes=(12,), intervals=study.intervals[:1])
    found = intervals["run"]("mixed", 40)
    arm = found[found["interval"] == "arm"]
    assert arm["given"].sum() == 40 and arm["covers"].sum() >= 31 and (arm["penalty"] == "azzalini").sum() > 20


def test_the_study_of_intervals_fails_on_a_silent_miss(intervals):
    found = intervals["run"]("tobit", 20)
    assert len(list(intervals["table_lines"](found))) == 2 and intervals["silent_failures"](found).empty
    assert found.groupby("interval")["warned"].all()[["sigma", "mean"]].tolist() == [True, False]
    assert not intervals["silent_failures"](found.assign(covers=found["seed"] % 2 == 0)).empty


def test_the_benchmark_of_random_terms(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    script = import_module("components")
    with parallel_config(backend="sequential"):
        assert (script.new(nrep=1)["two-sided"] > 50).all()
    assert script._small_row(0, 5, "free", {"reml": True, "use_t": True}) in (0, 1)
    _, error, reported = script._error_row(0, script.TERMS[0], 0, 0.3, 1.0)
    assert error < reported + 1e-3 and script._large("nested", 20)[0] == 240
