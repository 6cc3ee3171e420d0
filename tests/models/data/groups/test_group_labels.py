"""A group's label in another type finds its group, and a label that finds none does not pass in silence."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esndist import CensoredMixedESN
from esndist.models.data.groups.labels import codes_of

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ModelWarning")
DAYS = list(pd.to_datetime(["2021-03-04", "2021-04-03"]))
TABLE = pd.DataFrame({"y": [1.0, 3, 5, 7, 9, 11], "id": [308, 308, 309, 309, 310, 310], "x": [0, 1, 1, 0, 0, 1]})


def code(label, fitted):
    return codes_of(pd.Series([label]), pd.Index(fitted, tupleize_cols=False)).item()


@pytest.mark.parametrize(
    ("fitted", "labels"),
    [
        ([7, 308], ["308", " 308 ", "0308", "308.0", 308.0, np.float32(308), Decimal(308), b"308"]),
        (["7", "0308"], [308, 308.0, "0308 "]),
        (["A", "B  "], ["B", " B", b"B"]),
        ([0.1, 0.3], ["0.3", ".30"]),
        ([2**60, 2**60 + 1], [str(2**60 + 1)]),
        ([False, True], ["True", 1]),
        (DAYS, ["2021-04-03", datetime.date(2021, 4, 3), np.datetime64("2021-04-03"), pd.Period("2021-04-03")]),
        ([day.date() for day in DAYS], [DAYS[1], "2021-04-03 00:00"]),
        (["2021-03-04", "2021-04-03"], [DAYS[1]]),
        ([("a", 1), ("a", 2)], [("a ", "2")]),
    ],
)
def test_the_same_value_in_another_type(fitted, labels):
    assert [code(label, fitted) for label in labels] == [1] * len(labels)


@given(st.lists(st.integers(-(10**12), 10**12), min_size=2, unique=True), st.permutations([int, float, str]))
def test_types_do_not_change_which_labels_are_new(numbers, kinds):
    fitted, labels = pd.Index(map(kinds[0], numbers[1:])), pd.Series(map(kinds[1], numbers))
    assert codes_of(labels, fitted).tolist() == list(range(-1, len(fitted)))


@pytest.mark.parametrize(
    ("label", "fitted", "message"),
    [
        ("1.10", ["1.1", "1.2"], "resembles the fitted '1.1'"),
        ("well a", ["Well A", "Well B"], "resembles"),
        (float(np.float32(0.1)), [0.1, 0.2], "resembles"),
        (DAYS[0].tz_localize("UTC"), DAYS, "resembles"),
        ("04/03/2021", DAYS, "another type"),
        (308, ["S308", "S309"], "another type"),
        ("S308", [308, 309], "another type"),
    ],
)
def test_a_near_miss_is_new_with_a_warning(label, fitted, message):
    with pytest.warns(UserWarning, match=message):
        assert code(label, fitted) == -1


def test_an_ambiguous_label_is_refused():
    assert code("07", ["7", "07"]) == 1
    with pytest.raises(ValueError, match=r"may mean any of the fitted groups \['7', '07'\]"):
        code(7, ["7", "07"])


@pytest.fixture(scope="module")
def results():
    return CensoredMixedESN.from_formula("y ~ x", TABLE, groups=TABLE["id"], lam=0).fit()


def test_every_call_matches_labels(results):
    for labels in TABLE["id"].astype(str), TABLE["id"].astype(str).astype("category"), TABLE["id"].astype("Float64"):
        assert_allclose(results.predict(TABLE.assign(id=labels), groups="id"), results.fittedvalues)
        assert_allclose(results.get_prediction(groups=labels).predicted, results.fittedvalues)
    assert_allclose(results.predict(TABLE[:2], groups="308"), results.fittedvalues[:2])
    assert_allclose(results.predict(TABLE[:2], groups=[999, "new"]), results.predict(TABLE[:2]))
    assert [ax.get_title() for ax in results.plot_trajectories(groups=["310", 308.0]).axes] == ["310", "308"]


def test_a_name_is_never_a_new_group_in_silence(results):
    assert_allclose(results.predict(groups="id"), results.fittedvalues)
    with pytest.raises(ValueError, match="names the column 'id', which is not in exog"):
        results.predict(TABLE[["x"]], groups="id")
    unnamed = CensoredMixedESN(TABLE["y"], None, TABLE["id"].to_numpy(), lam=0).fit()
    with pytest.warns(UserWarning, match="neither a column of exog nor a fitted group"):
        assert_allclose(unnamed.predict(groups="id"), unnamed.predict())


@pytest.mark.parametrize("absent", [None, np.nan, pd.NA, pd.NaT])
def test_a_missing_label_is_refused(results, absent):
    with pytest.raises(ValueError, match="groups is missing in row 1"):
        results.predict(TABLE[:2], groups=[308, absent])
    with pytest.raises(ValueError, match="one is missing"):
        results.plot_trajectories(groups=[308, absent])
