"""Fits that the tests of the results share."""

import pandas as pd
import pytest
from model_cases import creek, simulated

from esndist import CensoredESN


@pytest.fixture(scope="module")
def frame():
    y, exog = simulated(2, 300, [3, 1])
    columns = {"u": y[:, 0], "v": y[:, 1], "x": exog[:, 1], "zone": ["a", "b", "c"] * 100}
    return pd.DataFrame(columns, index=[f"r{i}" for i in range(300)])


@pytest.fixture(scope="module")
def skew(frame):
    return CensoredESN.from_formula("u ~ zone + x", frame, left=0.8, right=3.5).fit()


@pytest.fixture(scope="module")
def tobit(frame):
    return CensoredESN.from_formula("u ~ zone + x", frame, left=0.8, right=3.5, lam=0).fit()


@pytest.fixture(scope="module")
def pair(frame):
    return CensoredESN.from_formula("u + v ~ x", frame, left=[0.5, 1.2], tau=-0.5).fit()


@pytest.fixture
def record():
    return creek()
