"""polars, pyarrow and pandas' nullable dtypes give what a plain pandas table does."""

import datetime
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from model_cases import assert_reads, creek, with_constant
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from esndist import CensoredESN, CensoredMixedESN, parse_censored

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = creek().reset_index(drop=True).assign(wet=lambda d: d.flow > 1, sign=lambda d: np.where(d.below, "<", None))
COLUMNS = {name: [None if pd.isna(value) else value for value in column.tolist()] for name, column in PLAIN.items()}
for row, name in enumerate(["flow", "zone", "year", "wet"]):
    COLUMNS[name][row] = None
USED = PLAIN[4:]
EXOG = with_constant(USED.zone == "low", USED.zone == "mid", USED.wet, USED.flow, USED.year - 2010)
FORMULA = "np.log(conc) ~ zone + wet + flow + I(year - 2010)"
TABLES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow-backed": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
}
each_table = pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)


@pytest.mark.parametrize("make", [*TABLES.values(), pl.LazyFrame, pa.RecordBatch.from_pydict])
@pytest.mark.parametrize("mask", ["below", "sign"])
def test_formulas(make, mask):
    model = CensoredESN.from_formula(FORMULA, make(COLUMNS), left_censored=mask, lam=0)
    assert_reads(model, np.log(USED.conc), EXOG, USED.below)
    results = model.fit()
    for fitted in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(fitted.predict(make(COLUMNS)), np.append([np.nan] * 4, EXOG @ results.beta))


@each_table
def test_columns_as_arguments(make):
    table, exog = make(COLUMNS), make({"one": [1] * 90, "flow": COLUMNS["flow"]})
    model = CensoredESN(table["conc"], exog, left=table["limit"], left_censored=table["sign"], lam=0, missing="drop")
    assert_reads(model, PLAIN.conc[1:], with_constant(PLAIN.flow[1:]), PLAIN.below[1:])
    assert model.exog_names == ["one", "flow", "sigma"]
    groups = [f"site {row % 9}" for row in range(90)]
    results, expected = (
        model.fit(cov_type="cluster", cov_kwds={"groups": g}) for g in (make({"g": groups})["g"], groups)
    )
    assert_array_equal(results.bse, expected.bse)
    assert_allclose(results.predict(exog)[1:], with_constant(PLAIN.flow[1:]) @ results.beta)


@each_table
def test_a_subset_and_outside_masks(make):
    table, keep = make(COLUMNS), make({"keep": (PLAIN.index >= 4).tolist()})["keep"]
    model = CensoredESN.from_formula(FORMULA, table, keep, left_censored=table["below"], lam=0)
    assert_reads(model, np.log(USED.conc), EXOG, USED.below)


@each_table
def test_laboratory_text(make):
    lower, upper = parse_censored(make({"zinc": ["<1", None, "2.5"]})["zinc"])
    assert_array_equal([lower, upper], [[-np.inf, -np.inf, 2.5], [1, np.inf, 2.5]])


@each_table
def test_dates_are_refused_in_each(make):
    days = pd.date_range("2020", periods=90).date.tolist()
    with pytest.raises(ValueError, match="dates or times"):
        CensoredESN.from_formula("conc ~ day", make(COLUMNS | {"day": days}))


def test_their_categories_keep_their_order():
    order = ["low", "mid", "high"]
    arrow = pa.table({"conc": PLAIN.conc, "zone": pa.array(pd.Categorical(PLAIN.zone, order, ordered=True))})
    polars = pl.DataFrame({"conc": COLUMNS["conc"], "zone": pl.Series(PLAIN.zone.tolist(), dtype=pl.Enum(order))})
    for table in (arrow, polars, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        model = CensoredESN.from_formula("conc ~ I(zone > 'mid')", table, lam=0)
        assert_reads(model, PLAIN.conc, with_constant(PLAIN.zone == "high"), False)


def test_a_column_without_labels_is_matched_by_position(record):
    model = CensoredESN(record.conc, left_censored=pl.Series(record.below.tolist()), lam=0)
    assert_reads(model, record.conc, np.ones((90, 1)), record.below)


INSTANTS = pd.date_range("2021-03-01", periods=90, freq="7h", tz="UTC")  # the clocks change among them


def zoned(library, zone):
    column = pl.Series(INSTANTS.tz_localize(None).to_numpy("M8[us]")).dt.replace_time_zone("UTC")
    table = pl.DataFrame({"conc": COLUMNS["conc"], "t": column.dt.convert_time_zone(zone)})
    return table if library == "polars" else table.to_arrow()


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_a_time_zone_is_kept(library):
    hour, table = INSTANTS.tz_convert("America/New_York").hour, zoned(library, "America/New_York")
    model = CensoredESN.from_formula("conc ~ t.dt.hour", table, lam=0)
    assert_reads(model, PLAIN.conc, with_constant(hour), False)
    results = pickle.loads(pickle.dumps(model.fit()))
    for rows in (table, zoned(library, "Asia/Tokyo"), {"t": table["t"]}):
        assert_allclose(results.predict(rows), with_constant(hour) @ results.beta)
    by_time = {"groups": PLAIN.year.to_numpy(), "correlation": "car1", "lam": 0}
    mixed = CensoredMixedESN(PLAIN.conc, np.ones(90), time=table["t"], **by_time)
    assert_allclose(mixed._data.time, np.arange(90) * 7 / 24)


def test_a_time_zone_that_the_fit_lacked_warns():
    results = CensoredESN.from_formula("conc ~ t.dt.hour", PLAIN.assign(t=INSTANTS.tz_localize(None)), lam=0).fit()
    with pytest.warns(ValueWarning, match="fitted times had none"):
        results.predict(zoned("polars", "Asia/Tokyo"))
    assert_allclose(results.predict({"t": INSTANTS.tz_convert("UTC").tz_localize(None)}), results.predict())


def test_unused_columns_never_matter():
    used = {"conc": COLUMNS["conc"], "flow": PLAIN.flow.tolist()}
    odd = {"struct": [{"a": 1, "b": "x"}] * 90, "list": [[1], [2, 3]] * 45, "binary": [b"\xff"] * 90}
    odd |= {"null": [None] * 90, "decimal": [Decimal("1.5")] * 90, "time": [datetime.time(1)] * 90}
    polars = pl.DataFrame(odd | used).with_columns(
        pl.Series("object", [object()] * 90, pl.Object),
        pl.Series("array", [[1, 2]] * 90, pl.Array(pl.Int8, 2)),
        pl.Series("far", [2**30] * 90).cast(pl.Date),
    )
    arrow = pa.table(odd | used).append_column("far", pa.array([2**30] * 90, pa.date32()))
    union = pa.UnionArray.from_sparse(pa.array([0] * 90, pa.int8()), [pa.array(range(90))])
    for table in (polars, arrow.append_column("union", union), arrow.to_pandas(types_mapper=pd.ArrowDtype), odd | used):
        results = CensoredESN.from_formula("conc ~ flow", table, lam=0).fit()
        assert_allclose(results.predict(table), with_constant(PLAIN.flow) @ results.beta)
        for name in ("struct", "list"):
            with pytest.raises(ValueError, match=f"{name}.*Make a column of numbers"):
                CensoredESN.from_formula(f"conc ~ {name}", table)


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import datetime, polars as pl
from esndist import CensoredESN
t = pl.Series([datetime.datetime(2021, 1, 1, hour) for hour in range(12, 18)]).dt.replace_time_zone("Asia/Tokyo")
table = pl.DataFrame({"y": [1, 3, 2, 5, 4, 7], "t": t, "s": [{"a": 1, "b": 2}] * 6, "z": list("ababab")})
assert CensoredESN.from_formula("y ~ z + t.dt.hour", table, lam=0).exog[:, 2].tolist() == list(range(12, 18))
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
