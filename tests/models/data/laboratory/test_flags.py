"""Masks as people type them, and what a mask means beside a limit or a blank."""

import numpy as np
import pandas as pd
import pytest
from model_cases import assert_reads, said, with_constant
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")

SPELLINGS = [
    ("Yes", "No"), ("Y", "N"), ("TRUE", "FALSE"), (" true", "False "), ("T", "F"), ("1", "0"), (1, 0), (1.0, np.nan),
    ("<", ""), ("<", None), ("<", np.nan), ("< ", " "), ("<", "="), ("\u2264", ""), ("ND", ""), ("Y", ""), (b"y", b"n"),
]  # fmt: skip


def tobit(table, formula="np.log(conc) ~ flow", **censoring):
    return CensoredESN.from_formula(formula, table, lam=0, **censoring)


def assert_whole(model, record):
    assert_reads(model, np.log(record.conc), with_constant(record.flow), record.below)


@pytest.mark.parametrize(("yes", "no"), SPELLINGS)
def test_flags_are_read_as_typed(record, yes, no):
    flags = [yes if below else no for below in record.below]
    assert_whole(tobit(record.assign(flag=flags), left_censored="flag"), record)
    assert_whole(tobit(record.assign(flag=pd.Categorical(flags)), left_censored="flag"), record)
    assert_whole(tobit(record, left_censored=flags), record)
    assert_whole(CensoredESN(np.log(record.conc), with_constant(record.flow), left_censored=flags, lam=0), record)


def test_one_column_may_mark_both_sides(record):
    above = record.conc > 3
    table = record.assign(sign=np.where(record.below, "<", np.where(above, ">", "")))
    model = tobit(table, left_censored="sign", right_censored="sign")
    assert_reads(model, np.log(record.conc), with_constant(record.flow), record.below, above)
    with pytest.raises(ValueError, match=r"censored on the right.*as right_censored too"):
        tobit(table, left_censored="sign")


@pytest.mark.parametrize(("odd", "shown"), [("J", "'J'"), ("", "''"), (None, "nan|None"), (2, "2")])
def test_a_flag_that_says_neither_is_refused(record, odd, shown):
    table = record.assign(flag=np.where(record.below, "Yes", "No").astype(object)).astype({"flag": object})
    table.loc[150, "flag"] = odd
    with pytest.raises(ValueError, match=f"neither true nor false, but such as ({shown}).*row 150"):
        tobit(table, left_censored="flag")


def test_one_mask_does_not_serve_two_responses(record):
    with pytest.raises(ValueError, match=r"a flag for each cell of endog \(90 by 2\).*None"):
        tobit(record, "conc + flow ~ 1", left_censored="below")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_flagged_blank_takes_its_limit_or_is_refused(record, sign):
    side = "left" if sign > 0 else "right"
    table = record.assign(y=sign * record.conc.mask(record.below), limit=sign * record.limit.where(record.below))
    model = tobit(table, "y ~ flow", **{side: "limit", f"{side}_censored": "below"})
    flags = (record.below, False)[::sign]
    assert_reads(model, sign * record.conc, with_constant(record.flow), *flags)
    for attempt in (
        lambda: tobit(table, "y ~ flow", **{f"{side}_censored": "below"}),
        lambda: tobit(table, "y + flow ~ 1", **{f"{side}_censored": ["below", None]}),
        lambda: CensoredESN(table.y, missing="drop", **{f"{side}_censored": table.below}),
    ):
        with pytest.raises(ValueError, match=f"is true but endog is NaN in {record.below.sum()} .*pass it as {side}"):
            attempt()


@pytest.mark.parametrize("placeholder", [0.0, -999.0, np.nan])
def test_under_a_flag_any_placeholder_gives_way_to_the_limit(record, placeholder):
    table = record.assign(conc=record.conc.mask(record.below, placeholder))
    assert_whole(tobit(table, left=np.log(table.limit), left_censored="below"), record)


def test_an_unflagged_value_at_its_limit_is_exact(record):
    tied = record.index[~record.below][:8]
    record.loc[tied, "conc"] = record.limit[tied]
    assert_whole(tobit(record, left=np.log(record.limit), left_censored="below"), record)
    rounded = np.log(record.limit) * (1 - 2e-16)  # another logarithm, a last place higher
    assert_whole(tobit(record, left=rounded, left_censored="below"), record)
    mirrored = CensoredESN(-record.conc, right=-record.limit, right_censored=record.below, lam=0)
    assert_reads(mirrored, -record.conc, np.ones((90, 1)), False, record.below)


def test_a_response_with_no_mask_is_censored_at_its_limit(record):
    table = record.assign(twin=record.conc[::-1].to_numpy())
    table.loc[table.index[~record.below][:8], "conc"] = 0.4
    kinds = tobit(table, "conc + twin ~ 1", left=0.4, left_censored=["below", None])._data.kinds()
    assert_array_equal(kinds["left"], np.column_stack([record.below, table.twin == 0.4]))


def test_an_unflagged_value_beyond_its_limit_is_censored_with_a_warning(record):
    row = record.index[~record.below][0]
    record.loc[row, "conc"] = 0.1
    with pytest.warns(ValueWarning, match=f"beyond its limit.*1 cell.*row {row}") as caught:
        model = tobit(record, left=np.log(record.limit), left_censored="below")
    assert [warning.filename for warning in caught] == [__file__]
    record.loc[row, ["conc", "below"]] = record.limit[row], True
    assert_whole(model, record)
    assert "beyond its limit" in said(model.fit())


def test_the_summary_says_what_was_dropped_and_why(record):
    assert "Dropped" not in said(tobit(record, left_censored="below").fit())
    exact = record.index[~record.below]
    record.loc[exact[:3], "flow"], record.loc[exact[2:7], "conc"] = np.nan, np.nan
    text = said(tobit(record, left_censored="below").fit())
    assert "Dropped 7 of 90 rows: 3 with a missing covariate (flow); 4 with no response." in text
    assert "5 row(s) with no response" in said(CensoredESN.from_intervals(record.conc, record.conc, lam=0).fit())
