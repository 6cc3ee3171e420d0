"""Distributions whose moments are known from quadrature of the density."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from strategies import Case

DATA = Path(__file__).parents[1] / "data"
ALL = [known for name in ("moments", "hard") for known in json.loads((DATA / f"{name}.json").read_text("utf-8"))]
SMALL = [known for known in ALL if known["group"] == "ordinary" and known["p"] <= 3]


def each_of(cases):
    return pytest.mark.parametrize("known", cases, ids=[known["name"] for known in cases])


def case_of(known):
    arguments = {name: np.array(known[name], float) for name in Case._fields[1:] if name in known}
    return Case.of(known["family"], **arguments)


def size_of(known, moment):
    rms = np.sqrt(np.diag(known["cov"]) + np.square(known["mean"]))
    return max(abs(moment["value"]), np.prod(rms ** moment["kappa"]))


def test_no_case_is_missing():
    assert len(ALL) == 82 and {known["p"] for known in SMALL} == {1, 2, 3}


@each_of(ALL)
def test_default_method_meets_the_default_tolerance(known):
    case, sd = case_of(known), np.sqrt(np.diag(known["cov"]))
    X, tol, mean_tol = case.frozen(), case.tol, case.mean_tol
    assert X.mean().shape == (case.p,) and X.cov().shape == (case.p, case.p)
    assert (np.abs(X.mean() - known["mean"]) <= mean_tol * sd + 4 * np.spacing(np.abs(known["mean"]))).all()
    assert (np.abs(X.cov() - known["cov"]) <= mean_tol * np.outer(sd, sd)).all()
    if "log_mass" in known:
        assert abs(X.log_mass() - known["log_mass"]) <= tol + 1e-13 * abs(known["log_mass"])
    allowed = 10 * (1e-5 if case.family == "FESN" and case.p > 3 else mean_tol)
    for moment in known["moments"]:
        assert abs(X.moment(moment["kappa"]) - moment["value"]) <= allowed * size_of(known, moment)


@each_of(SMALL)
def test_the_three_methods_agree(known):
    X, sd = case_of(known).frozen(), np.sqrt(np.diag(known["cov"]))
    for one, other in itertools.combinations(["recurrence", "normal", "integration"], 2):
        assert (np.abs(X.mean(method=one) - X.mean(method=other)) <= 1e-8 * sd).all()
        assert (np.abs(X.cov(method=one) - X.cov(method=other)) <= 1e-8 * np.outer(sd, sd)).all()
        for moment in known["moments"]:
            first, second = (X.moment(moment["kappa"], method=method) for method in (one, other))
            assert abs(first - second) <= 1e-8 * size_of(known, moment)
