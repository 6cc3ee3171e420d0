"""The times of new rows are read on the fit's scale, or refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from mixed_cases import visits
from numpy.testing import assert_allclose

from esndist import CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("error")
TABLE = visits(2, 6, (3, 4)).assign(t=lambda table: 4 * table["t"] + 9)
TABLE.loc[0, "x"] = np.nan
NEW = pd.DataFrame({"id": ["p1", "p2"], "x": 0.0, "t": [11.0, 8.0]})
START, PARAMS = pd.Timestamp("2021-03-20"), [1, 0.5, 1, 0.4, 0.7]
KINDS = {
    "numbers": lambda t: t,
    "durations": lambda t: pd.to_timedelta(t, "D"),
    "dates": lambda t: START + pd.to_timedelta(t, "D"),
    "date objects": lambda t: (START + pd.to_timedelta(t, "D")).dt.date,
    "zoned": lambda t: (START.tz_localize("UTC") + pd.to_timedelta(t, "D")).dt.tz_convert("Europe/Paris"),
}


def model_with(kind, text="y ~ x"):
    table = TABLE.assign(when=KINDS[kind](TABLE["t"]))
    return CensoredMixedESN.from_formula(text, table, groups="id", correlation="car1", time="when", lam=0)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_time_gives_one_prediction(kind):
    expected = model_with("numbers").predict(PARAMS, NEW, groups="id", time="t")
    model, times = pickle.loads(pickle.dumps(model_with(kind))), KINDS[kind](NEW["t"])
    for time in "when", times, list(times), times.to_numpy(), times.to_frame():
        assert_allclose(model.predict(PARAMS, NEW.assign(when=times), groups="id", time=time), expected)
    assert_allclose(model.predict(PARAMS, NEW[:1], groups="id", time=times[0]), expected[:1])
    for time in "when", KINDS[kind](TABLE["t"]):  # of the fitted rows, one of which was dropped
        assert_allclose(model.predict(PARAMS, groups="id", time=time), TABLE.dropna()["y"])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("dates", {"time": "t"}, "must hold dates without a time zone, as it did in the fit, not numbers"),
        ("numbers", {"time": START}, "must hold numbers"),
        ("zoned", {"time": START}, "must hold dates with a time zone"),
        ("durations", {"time": START}, "must hold durations"),
        ("numbers", {"time": "day"}, "names the column 'day', which is not in exog"),
        ("numbers", {"time": [1, 2, 3]}, "one value for each of the 2 rows"),
        ("numbers", {"time": np.inf}, "must be finite"),
        ("dates", {"time": pd.NaT}, "missing in every row"),
        ("numbers", {"time": NEW["t"][::-1]}, "not aligned"),
        ("numbers", {"time": "t", "groups": None}, "no effect without groups"),
    ],
)
def test_bad_times(kind, options, message):
    with pytest.raises(ValueError, match=message):
        model_with(kind).predict(PARAMS, NEW, **{"groups": "id"} | options)


def test_time_needs_correlated_errors():
    with pytest.raises(ValueError, match="no correlation"):
        CensoredMixedESN.from_formula("y ~ x", TABLE, groups="id", lam=0).predict(PARAMS[:4], NEW, groups="id", time=1)


def test_a_fit_saved_without_its_origin():
    """As in formats 5 and 6. The origin is recovered if the formula kept the column; otherwise days are asked for."""
    new = NEW.assign(when=KINDS["dates"](NEW["t"]))
    kept, lost = model_with("dates", "y ~ I(when.dt.day)"), model_with("dates")
    expected = [model.predict(PARAMS, new, groups="id", time="when") for model in (kept, lost)]
    kept._time_scale = lost._time_scale = None
    assert_allclose(kept.predict(PARAMS, new, groups="id", time="when"), expected[0])
    with pytest.raises(ValueError, match="Pass the days since the earliest time"):
        lost.predict(PARAMS, new, groups="id", time="when")
    assert_allclose(lost.predict(PARAMS, new, groups="id", time=NEW["t"] - TABLE["t"].min()), expected[1])
