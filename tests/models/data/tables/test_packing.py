"""Labels and columns of every kind come back from a saved fit as they were."""

import copy
import datetime
import pickle
import pickletools
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import relativedelta, tz
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_index_equal, assert_series_equal

from esndist import CensoredESN
from esndist.models.data.tables.packing import pack, unpack

pytestmark = pytest.mark.filterwarnings("error", "ignore::pandas.errors.PerformanceWarning")

Y, offsets = [1, 2, 3, 6, 4, 2.5], pd.offsets
FREQUENCIES = [
    "D", "36h", "W-WED", "-1D", "ME", "QS-FEB", "B", "SMS-10", "WOM-2TUE", "250ms",
    pd.DateOffset(months=1, days=2), 2 * pd.DateOffset(weeks=1), pd.DateOffset(3),
    offsets.CustomBusinessDay(holidays=["2020-03-31"], weekmask="Mon Tue Thu"),
    offsets.CustomBusinessDay(calendar=np.busdaycalendar("1011100", ["2020-04-01"])),
    offsets.CustomBusinessMonthEnd(holidays=["2020-03-31"]), offsets.BusinessHour(start="08:00", end="11:00"),
    offsets.FY5253(weekday=2, startingMonth=3), offsets.Easter(),
]  # fmt: skip
ZONES = [
    None, "UTC", "Europe/Paris", tz.gettz("Asia/Tokyo"), tz.tzutc(), tz.tzoffset("X", -3600), tz.tzoffset(None, 19800),
    tz.tzlocal(), datetime.timezone(datetime.timedelta(hours=5), "PKT"),
    datetime.timezone(datetime.timedelta(hours=-3)),
]  # fmt: skip


def six(values, *dtypes):
    def column(entries, dtype):
        return pd.Index(entries, dtype=dtype, tupleize_cols=False)

    return st.builds(column, st.lists(values, min_size=6, max_size=6), st.sampled_from(dtypes))


days = st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2035, 1, 1))
small, words = st.integers(0, 100), st.text("ab \xe9<", max_size=3)
plain = st.one_of(
    six(small, "int64", "uint8", "float32", "complex128", object),
    six(small | st.none(), "Int64", "UInt16", "Float64", "int32[pyarrow]", "category", pd.SparseDtype(float)),
    six(st.floats(), "float64", object),
    six(st.booleans() | st.none(), "boolean", "bool[pyarrow]", object),
    six(words | st.none(), object, "str", "string[python]", "string[pyarrow]", pd.ArrowDtype(pa.string()), "category"),
    six(days | st.none(), "datetime64[ns]", "datetime64[us]", "timestamp[us][pyarrow]", object),
    six(days.map(datetime.datetime.date), object, "date32[pyarrow]"),
    six(small.map(Decimal), object, pd.ArrowDtype(pa.decimal128(5, 1))),
    six(small.map(lambda n: pd.Timedelta(hours=n)), "timedelta64[ns]", "timedelta64[s]"),
    six(st.one_of(small, words, st.tuples(small, words), days.map(pd.Timestamp), st.just(pd.NA)), object),
    st.builds(lambda start, step: pd.RangeIndex(start, start + 6 * step, step), small, st.sampled_from([1, 3, -2])),
    st.builds(
        lambda day, freq: pd.period_range(day, periods=6, freq=freq), days, st.sampled_from(["Q-MAR", "2D", "W"])
    ),
    st.builds(lambda closed: pd.interval_range(0, 6, closed=closed), st.sampled_from(["left", "right", "both"])),
    st.builds(
        lambda i, zone: i.tz_localize("UTC").tz_convert(zone), six(days, "datetime64[us]"), st.sampled_from(ZONES)
    ),
    st.just(pd.CategoricalIndex(list("abcabc"), list("dcba"), ordered=True)),
)
named = st.builds(pd.Index.rename, plain, st.sampled_from([None, "site", 0]))
levels = six(small, "int64", "Int64") | six(words | st.none(), object, "category") | six(days, "datetime64[us]")
indices = named | st.builds(pd.MultiIndex.from_arrays, st.lists(levels, min_size=2, max_size=3))


def assert_survives(index):
    results = CensoredESN(pd.Series(Y, index), lam=0).fit()
    for loaded in (pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert_index_equal(loaded.resid.index, index, exact=True)
        assert getattr(loaded.resid.index, "freq", None) == getattr(index, "freq", None)
    return results


@settings(max_examples=max(150, settings.default.max_examples))
@given(indices)
def test_row_labels_survive(index):
    assert_survives(index)


@settings(max_examples=max(150, settings.default.max_examples))
@given(plain, indices)
def test_columns_survive(values, index):
    column = pd.Series(values, index, dtype=values.dtype, name="x")
    assert_series_equal(unpack(pickle.loads(pickle.dumps(pack(column)))), column, check_exact=True)


@pytest.mark.parametrize(
    ("frequency", "zone"), [*((f, None) for f in FREQUENCIES), *(("D", zone) for zone in ZONES)], ids=str
)
def test_calendars_survive_as_built_in_values(frequency, zone):
    results = assert_survives(pd.date_range("2020-03-27", periods=6, freq=frequency, tz=zone, name="day"))
    assert sum(op.name.endswith("GLOBAL") for op, _, _ in pickletools.genops(pickle.dumps(results))) == 1


@pytest.mark.parametrize(
    "frequency",
    [pd.DateOffset(months=1, weekday=relativedelta.MO(2)), offsets.BusinessDay(offset=datetime.timedelta(hours=1))],
)
def test_labels_survive_even_where_pandas_would_refuse_their_frequency(frequency):
    index = pd.date_range("2020-03-27", periods=7, freq=frequency)
    assert unpack(pack(index)).equals(index)
    assert unpack(pack(index[:0])).freq == frequency


def test_workers_get_such_labels():
    index = pd.date_range("2020-03-27", periods=6, freq=pd.DateOffset(months=1), tz=tz.gettz("Asia/Tokyo"))
    results = CensoredESN(pd.Series(Y, index), lam=0).fit()
    assert results.bootstrap(2, n_jobs=2, random_state=0).params.equals(results.bootstrap(2, random_state=0).params)
