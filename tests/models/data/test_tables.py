"""polars, pyarrow and pandas' nullable dtypes give what a plain pandas table does."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from model_cases import assert_reads, creek, with_constant
from numpy.testing import assert_allclose, assert_array_equal

from esndist import CensoredESN, parse_censored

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
