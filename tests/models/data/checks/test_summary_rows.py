"""A spreadsheet's totals and means are found by label or by value, and ordinary rows are left alone."""

import numpy as np
import pandas as pd
import pytest
from model_cases import PUBLIC, public, said
from statsmodels.tools.sm_exceptions import ValueWarning

from esndist import CensoredESN, CensoredMixedESN
from esndist.models.data.checks.summary_rows import Column, summary_rows

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table(record):
    return record.reset_index(drop=True).assign(site=[f"W{i}" for i in range(90)])


def with_row(table, at=None, **cells):
    """A copy of the first row, with these cells, put in the given place or last."""
    at = len(table) if at is None else at
    return pd.concat([table[:at], table[:1].assign(below=False, **cells), table[at:]], ignore_index=True)


def tobit(table, formula="conc ~ 1"):
    return CensoredESN.from_formula(formula, table, left_censored="below", lam=0)


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
@pytest.mark.parametrize("label", ["Total", " GRAND TOTAL:", "Sum (n=90)", "Annual mean", "Gesamt", "合计", "Std dev"])
def test_a_label_in_an_unused_column(table, label, dtype):
    with pytest.warns(ValueWarning, match="row 90 may sum up other rows.*its 'site' is"):
        tobit(with_row(table, site=label, conc=1.5).astype({"site": dtype}))


@pytest.mark.parametrize("index", ["site", ["zone", "site"]])
def test_a_label_in_the_index(table, index):
    table = with_row(table, 30, site="Total", conc=1.5).set_index(index)
    for make in (tobit, lambda t: CensoredESN(t.conc), lambda t: CensoredESN.from_intervals(t.conc, t.conc + 1)):
        with pytest.warns(ValueWarning, match="its label is 'Total'"):
            make(table)


@pytest.mark.parametrize("at", [0, 40, 90])
@pytest.mark.parametrize("digits", [2, 0])
def test_a_sum_with_no_label(table, at, digits):
    table = with_row(table, at, conc=round(table.conc.sum(), digits))
    for make in (
        lambda: tobit(table, "np.log(conc) ~ flow"),
        lambda: CensoredESN(np.log(table.conc.to_numpy())),
        lambda: CensoredESN(table.conc, log=True),
        lambda: CensoredMixedESN.from_formula("flow ~ conc", table, groups="year"),
    ):
        with pytest.warns(ValueWarning, match=f"row {at} may sum up.*the sum of the other rows"):
            make()


def test_a_sum_that_skips_text_and_an_unrounded_mean(table):
    text = table.assign(conc=np.where(table.below, "<", "") + table.conc.astype(str))
    for value, statistic in (table.conc[~table.below].sum(), "sum"), (table.conc.mean(), "mean"):
        with pytest.warns(ValueWarning, match=f"is the {statistic} of the other rows"):
            model = CensoredESN.from_formula("conc ~ 1", with_row(text, conc=str(value)), lam=0)
    assert "row 90 may sum up" in said(model.fit())


def test_subtotals(table):
    first, second = table.conc[:45].sum(), table.conc[45:].sum()
    with pytest.warns(ValueWarning, match="row 45 may.*rows above it"):
        tobit(with_row(table, 45, conc=first))
    with pytest.warns(ValueWarning, match="rows 45, 91 may"):
        tobit(with_row(with_row(table, conc=second, site="South total"), 45, conc=first, site="North total"))


def test_a_total_in_the_middle_of_a_long_table():
    y = np.random.default_rng(0).lognormal(size=5000)
    y[2500] = 1e3
    with pytest.warns(ValueWarning, match="row 2500 may"):
        CensoredESN.from_formula("y ~ 1", {"y": y, "site": np.where(y == 1e3, "Total", "A")}, lam=0)


def test_ordinary_rows_draw_no_warning(table):
    names = [f"{a}{b}" for a in "ABCDEFGHI" for b in "abcdefghij"]
    for labels in (
        ["Total", "Dissolved"] * 45,
        ["Total nitrogen", *names[1:]],
        [*names[1:], "Max"],
        [*["good", "poor"] * 22, "average", *["good"] * 45],
    ):
        tobit(table.assign(site=labels))
    tobit(with_row(table, site="Total", conc=table.conc.sum(), flow=np.nan), "conc ~ flow")  # which is dropped
    CensoredESN([1, 1, 2, 4, 8, 16, 32], lam=0)


@pytest.mark.parametrize("lowest", [-7, 1])
def test_counts_in_another_unit_seldom_draw_one(lowest):
    weeks, blank = np.random.default_rng(0).integers(lowest, 12, (500, 6)) / 7, pd.DataFrame(index=range(6))
    assert sum(bool(summary_rows([Column("y", y, True)], blank)) for y in weeks) <= 2


@pytest.mark.parametrize("n", [6, 12, 40])
def test_skewed_samples_seldom_draw_one(n):
    samples, blank = np.random.default_rng(n).lognormal(0, 2, (1000, n)).round(1), pd.DataFrame(index=range(n))
    assert sum(bool(summary_rows([Column("y", y, True)], blank)) for y in samples) <= 5


def test_public_files():
    olympic, name = public("olympic"), "NH4.Orig.mg.per.L"
    total = pd.DataFrame({name: [f"{olympic['NH4.mg.per.L'].sum():.2f}"]})
    with pytest.warns(ValueWarning, match="row 102 may sum up"):
        CensoredESN.from_formula(f"Q('{name}') ~ 1", pd.concat([olympic, total], ignore_index=True), log=True)
    for path in PUBLIC.glob("*.csv"):
        data = pd.read_csv(path)
        columns = [Column(name, column.to_numpy(float), True) for name, column in data.select_dtypes("number").items()]
        assert not summary_rows(columns, data), path.name
