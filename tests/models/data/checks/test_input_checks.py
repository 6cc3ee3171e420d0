"""Valid input that is not what its owner meant, and right input that only seems wrong."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_cases import assert_reads, creek, with_constant
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from esndist import CensoredESN, parse_censored

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("dtype", [bool, int, float, "Int64", "boolean", str])
@pytest.mark.parametrize("formula", ["conc ~ flow", "np.log(conc) ~ flow"])
def test_a_flag_is_not_taken_for_limits(record, formula, dtype):
    table = record.assign(flag=record.below.astype(dtype))
    for left in ("flag", table.flag):
        with pytest.raises(ValueError, match="left_censored"):
            CensoredESN.from_formula(formula, table, left=left)


def test_codes_for_both_sides_warn_as_limits(record):
    with pytest.warns(ValueWarning, match="only 0, 1, 2, as a flag"):
        CensoredESN(record.conc + 3, left=record.below + 2 * (record.conc > 3))


def test_real_limits_of_0_and_1_are_taken(record):
    limit = (record.year % 2).astype(float)
    y = np.maximum(record.flow - 0.5, limit)
    assert_reads(CensoredESN(y, left=limit, lam=0), y, np.ones((90, 1)), y == limit)


@pytest.mark.parametrize("log", ["np.log", "np.log10"])
def test_a_limit_on_another_scale_warns(record, log):
    zeros = record.assign(conc=record.conc.mask(record.below, 0))
    for attempt in (
        lambda: CensoredESN.from_formula(f"{log}(conc) ~ flow", record, left=0.4),
        lambda: CensoredESN.from_formula(f"{log}(conc) ~ flow", record, left="limit"),
        lambda: CensoredESN.from_formula(f"{log}(conc) ~ flow", record, left=0.555),
        lambda: CensoredESN.from_formula(f"{log}(conc) ~ flow", record, right=4.444),
        lambda: CensoredESN.from_formula(f"{log}(conc) ~ flow", zeros, left=0),
        lambda: CensoredESN.from_formula(f"{log}(100 * conc) ~ flow", zeros, left=0),
        lambda: CensoredESN(eval(log)(record.conc), left=0.4),
    ):
        with pytest.warns(ValueWarning, match="transformed as the response is"):
            attempt()


def test_zeros_may_stand_for_a_limit_of_1(record):
    table = record.assign(conc=record.conc.where(record.conc > 1, 0))
    model = CensoredESN.from_formula("np.log(conc) ~ flow", table, left=0, lam=0)
    assert_reads(model, np.log(table.conc.clip(lower=1)), with_constant(table.flow), table.conc == 0)


@pytest.mark.parametrize("code", [-999, -9999, -99, -9, -99.9, -888, 9999])
def test_a_code_for_missing_warns(record, code):
    coded = record.conc.mask(record.index % 30 == 0, code)
    for attempt in (
        lambda: CensoredESN(coded),
        lambda: CensoredESN(coded, left=0.4),
        lambda: CensoredESN(record.flow, with_constant(coded)),
        lambda: CensoredESN.from_intervals(coded, coded),
        lambda: CensoredESN.from_formula("flow ~ I(coded ** 2)", record.assign(coded=coded)),
    ):
        with pytest.warns(ValueWarning, match=f"is {code} in 3 row.*replace it with NaN"):
            attempt()


def test_values_that_a_transform_loses_are_counted(record):
    table = record.assign(less=record.conc.mask(record.index % 30 == 0, -0.02))
    for formula in ("np.log(less) ~ flow", "flow ~ np.log(less)"):
        with pytest.warns(ValueWarning, match=r"np.log\(less\) is NaN in 3 row"):
            assert CensoredESN.from_formula(formula, table).nobs == 87


def test_a_mask_of_the_detects_warns(record):
    with pytest.warns(ValueWarning, match="may be reversed"):
        CensoredESN(record.conc, left_censored=~record.below)


def test_a_mask_that_flags_none_of_many_values_at_the_limit_warns(record):
    with pytest.warns(ValueWarning, match="flags none"):
        model = CensoredESN(record.conc, left=record.limit, left_censored=record.below & False, lam=0)
    assert_reads(model, record.conc, np.ones((90, 1)), False)


@pytest.mark.parametrize("pattern", ["{}Cen", "{}_below", "nd_{}"])
def test_masks_in_another_order_than_their_responses_warn(record, pattern):
    other, masks = creek(seed=1), [pattern.format(name) for name in ("C", "Cu")]
    table = pd.DataFrame(
        dict(zip(["C", "Cu", *masks], [record.conc, other.conc, record.below, other.below], strict=True))
    )
    for make in (
        lambda names: CensoredESN.from_formula("np.log(C) + np.log(Cu) ~ 1", table, left_censored=names),
        lambda names: CensoredESN(table[["C", "Cu"]], left_censored=table[names]),
    ):
        assert make(masks)._data.notes == ()
        with pytest.warns(ValueWarning, match="in another order than the responses"):
            make(masks[::-1])


def test_upper_bounds_in_another_order_warn(record):
    lower = pd.DataFrame({"a_lo": record.flow, "b_lo": record.flow + record.conc / 100})
    with pytest.warns(ValueWarning, match="'a_hi' is not in the place of 'a_lo'"):
        CensoredESN.from_intervals(lower, pd.DataFrame({"b_hi": lower.b_lo + 1, "a_hi": lower.a_lo + 1}))


def test_a_series_of_limits_is_not_guessed_at_in_a_square_table():
    table = pd.DataFrame("ND", ["r", "s", "t"], ["a", "b", "c"])
    by_column = parse_censored(table, limit=pd.Series([1, 2, 3], table.columns))[1]
    assert_array_equal(by_column, [[1, 2, 3]] * 3)
    for index in (table.index, pd.RangeIndex(3)):
        with pytest.raises(ValueError, match=r"each row or for each column|not aligned"):
            parse_censored(table.set_axis(index), limit=pd.Series([1, 2, 3], index))
    with pytest.raises(ValueError, match="each row or for each column"):
        CensoredESN(pd.DataFrame(np.eye(3) + 5), left=pd.Series([1, 2, 3]))


@given(st.integers(0, 10**6), st.integers(20, 300), st.sampled_from([0.01, 1, 2.5, 10, 1000]))
def test_right_input_draws_no_warning(seed, n, unit):
    table = creek(n, seed)
    table = table.assign(conc=table.conc * unit, limit=table.limit * unit, change=(table.flow * 7 - 9).round())
    for formula, limit in (("conc", table.limit), ("np.log(conc)", np.log(table.limit))):
        for censoring in ({"left": limit}, {"left_censored": "below"}, {"left": limit, "left_censored": "below"}):
            model = CensoredESN.from_formula(f"{formula} ~ change + year + zone", table, lam=0, **censoring)
            assert model._data.notes == ()
