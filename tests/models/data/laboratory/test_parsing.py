"""`parse_censored`: what it reads, and what it refuses to guess."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from esndist import CensoredESN, parse_censored

INF, MINUS, DASH, NBSP = np.inf, "\N{MINUS SIGN}", "\N{EN DASH}", "\N{NO-BREAK SPACE}"
READINGS = {
    (-INF, 0.5): [
        *(
            "<0.5",
            "< 0.5",
            "<=0.5",
            "=<.5",
            "≤0.5",
            f"{NBSP}<{NBSP}0.5 ",
            "<5E-1",
            f"<5e{MINUS}1",
            "\ufeff<0.5",
        ),
        *("\uff1c\uff10.\uff15", "less than 0.5", "ND (<0.5)", "nd<0.5", "<LOD (0.5)", b"<0.5", "<  0.5\r\n"),
    ],
    (1000, INF): [
        ">1E3",
        ">= 1000",
        "≥1e+3",
        ">1 000",
        f">1{NBSP}000",
        ">1,000.0",
        ">1'000",
        ">1x10^3",
        ">1\xd710³",
    ],
    (-2.5, -2.5): ["-2.5", f"{MINUS}2.5", f"{DASH}2.5", "= -2.5", -2.5, np.float32(-2.5), Decimal("-2.5")],
    (1234567, 1234567): ["1,234,567", "+1234567.", 1234567],
    (1.234, 1.234): ["1.234"],
    (1, 2): ["1-2", "1 - 2", f"1{DASH}2", "1 to 2", "1.0 TO 2.0"],
    (-2, -1): ["-2--1", f"{MINUS}2 {DASH} {MINUS}1", "-2 to -1"],
    (0.001, 0.002): ["1e-3-2e-3"],
    (-INF, INF): ["", "  ", NBSP, "NA", "n/a", "N.A.", "#N/A", "NaN", None, np.nan, pd.NA],
    (-INF, 7): ["ND", "nd", "N.D.", "BDL", "bdl", "<LOD", "< lod", "<LOQ", "Not Detected", "non-detect"],
}


@pytest.mark.parametrize(("interval", "entries"), READINGS.items(), ids=repr)
def test_readings(interval, entries):
    assert list(zip(*parse_censored(entries, limit=7), strict=True)) == [interval] * len(entries)


def test_decimal_comma():
    lower, upper = parse_censored(
        ["<0,5", "1,234", "1.234,5", "1 234,5", "1.234.567", "1,5-2,5", "1,5E3", 0.25], decimal=","
    )
    assert_array_equal(lower, [-INF, 1.234, 1234.5, 1234.5, 1234567, 1.5, 1500, 0.25])
    assert_array_equal(upper, [0.5, 1.234, 1234.5, 1234.5, 1234567, 2.5, 1500, 0.25])


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_every_float_comes_back_exactly(x, decimal):
    text = repr(x).replace(".", decimal)
    lower, upper = parse_censored([text, f"<{text}", f">{text}", f"{text}-{text}"], decimal=decimal)
    assert (lower.tolist(), upper.tolist()) == ([x, -INF, x, x], [x, x, INF, x])


@pytest.mark.parametrize(
    ("entry", "decimal", "remedy"),
    [
        ("1,234", ".", "thousands separator. Pass decimal=','"),
        ("<1.234", ",", "thousands separator. Pass decimal='.'"),
        ("0,5", ".", "decimal=','"),
        ("1.234,5", ".", "decimal=','"),
        ("0.5", ",", "decimal='.'"),
        ("1,23,4", ".", "threes"),
        ("1.2.3", ".", "threes"),
        ("12 34", ".", "threes"),
        ("1  234", ".", "not a number"),
        ("ND", ".", "limit="),
        ("-", ".", "'NA' or 'ND'"),
        ("5-2", ".", "smaller number first"),
        ("3 mg/L", ".", "mixed units"),
        ("0.5 B", ".", "no known unit or qualifier"),
        (">5 U", ".", "below a limit"),
        ("1-2 U", ".", "below a limit"),
        ("U", ".", "limit="),
        ("TNTC", ".", "upper limit"),
        ("10³", ".", "not a number"),
        ("1_000", ".", "not a number"),
        ("<>1", ".", "not a number"),
        (">LOD", ".", "not a number"),
        ("inf", ".", "not a number"),
        ("2024-01-02", ".", "not a number"),
        ("1e999", ".", "too large"),
        ("≤1".encode().decode("cp1252"), ".", "encoding="),
        (INF, ".", "infinite"),
        (True, ".", "neither"),
        (datetime.date(2024, 1, 2), ".", "spreadsheet"),
    ],
)
def test_an_error_names_the_row_the_text_and_the_remedy(entry, decimal, remedy):
    with pytest.raises(ValueError, match=remedy) as caught:
        parse_censored(pd.Series(["1", entry], ["well 1", "well 2"]), decimal=decimal)
    assert f"{entry!r} in row 'well 2'" in str(caught.value)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_series_keeps_its_labels_and_is_not_changed(dtype):
    column = pd.Series(["<1", None, "2"], [7, 7, 3], dtype, "zinc")
    lower, upper = parse_censored(column)
    pd.testing.assert_series_equal(lower, pd.Series([-INF, -INF, 2.0], [7, 7, 3], name="zinc"))
    pd.testing.assert_series_equal(upper, pd.Series([1.0, INF, 2.0], [7, 7, 3], name="zinc"))
    pd.testing.assert_series_equal(column, pd.Series(["<1", None, "2"], [7, 7, 3], dtype, "zinc"))


def test_tables_and_limits_by_row_or_column():
    table = pd.DataFrame({"cu": ["ND", "2", "ND"], "zn": [3.0, "bdl", "ND"]}, list("abc"))
    expected = pd.DataFrame({"cu": [1.0, 2, 1], "zn": [3.0, 10, 10]}, list("abc"))
    pd.testing.assert_frame_equal(parse_censored(table, limit=[1, 10])[1], expected)
    assert parse_censored(table.cu, limit=pd.Series([4, np.nan, 5], list("abc")))[1].tolist() == [4, 2, 5]
    with pytest.raises(ValueError, match=r"row 'b', column 'zn'.*finite"):
        parse_censored(table, limit=[1, np.nan])
    with pytest.raises(ValueError, match="not aligned"):
        parse_censored(table.cu, limit=pd.Series([4, 1, 5], list("cba")))
    with pytest.raises(ValueError, match="not aligned"):
        parse_censored(table, limit=pd.Series({"zn": 10, "cu": 1}))


def test_other_containers():
    assert parse_censored("<1") == (-INF, 1)
    assert parse_censored([])[0].shape == (0,)
    assert parse_censored(np.ma.array([1.0, 2.0], mask=[0, 1]))[1].tolist() == [1, INF]
    assert parse_censored(np.array([["1", "<2"]]))[0].tolist() == [[1, -INF]]
    with pytest.raises(ValueError, match="'x' in row 1:"):
        parse_censored(np.array(["1", "x"]))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["1"], {"decimal": ";"}, "decimal must"),
        (["ND"], {"limit": "0.5"}, "limit must"),
        (["ND"] * 3, {"limit": [1, 2]}, "limit must"),
        (np.zeros((1, 1, 1)), {}, "column or a table"),
        (np.array(["2024-01-02"], "M8[ns]"), {}, "not times"),
    ],
)
def test_bad_arguments(values, options, message):
    with pytest.raises(ValueError, match=message):
        parse_censored(values, **options)


def test_the_intervals_fit_like_a_mask():
    parsed = CensoredESN.from_intervals(*parse_censored(["<1", "2", "3.5", "<2", "", "1.5", "5"]), lam=0)
    masked = CensoredESN([1, 2, 3.5, 2, 1.5, 5], left_censored=[1, 0, 0, 1, 0, 0], lam=0)
    assert_allclose(parsed.fit().params, masked.fit().params, rtol=1e-6)


@pytest.mark.parametrize(
    ("interval", "entries"),
    [
        ((-INF, 0.5), ["0.5 U", "0.5U", "0.5 uj", "U 0.5", "<0.5 J", "0.5 (U)", "0.5 J,U", "5e-1 U", "U"]),
        ((0.5, 0.5), ["0.5 J", "0.5E", "E0.5", "0.5 J+", "5E-1 E"]),
        ((0.5, INF), [">0.5 E", "TNTC", ">ULOQ", "> uloq (0.5)", "too numerous to count"]),
        ((-INF, INF), ["0.5 R", "<0.5 R", "R"]),
        ((-INF, 0.5), ["<0.5 \xb5g/L", "0.5 U ug/l", "0.5 \u03bcg / L U", "<0.5mcg/L", "ND (<0.5 ug/L)", "ND"]),
        ((0.5, 0.5), ["0.5 U/L", "0.5 U/L J"]),
        ((1, 2), ["1-2 CFU/100 mL", "1 to 2 cfu/100ml"]),
    ],
)
def test_qualifiers_and_units(interval, entries):
    assert list(zip(*parse_censored(entries, limit=0.5), strict=True)) == [interval] * len(entries)


def test_a_column_of_qualifiers_and_codes_for_no_value():
    values = pd.Series([0.5, "0.5", "<0.5", 2, 3, "junk", None, 9, -999, "-999.0", "ns", "-"])
    flags = pd.Series(["U", " uj", "U", "J", np.nan, "R", "<", ">", "", None, "", ""])
    lower, upper = parse_censored(values, flags=flags, limit=0.1, missing=[-999, "NS", "-"])
    assert lower.tolist() == [-INF, -INF, -INF, 2, 3, -INF, -INF, 9, *[-INF] * 4]
    assert upper.tolist() == [0.5, 0.5, 0.5, 2, 3, INF, 0.1, INF, *[INF] * 4]
    for wrong, message in (flags[::-1], "not aligned"), (["U"], "an entry for each"), ([True] * 12, "True, is unknown"):
        with pytest.raises(ValueError, match=message):
            parse_censored(values, flags=wrong)


def test_one_limit_cannot_serve_both_sides():
    with pytest.raises(ValueError, match=r"'TNTC' in row 1.*cannot be both"):
        parse_censored(["ND", "TNTC"], limit=200)
    assert_array_equal(parse_censored(["ND", "TNTC"], limit=[1, 200]), [[-INF, 200], [1, INF]])


def test_every_fault_is_reported_at_once():
    table = pd.DataFrame({"cu": ["1 mg/L", "2 mg/L", "3 ug/L", "ND"], "zn": ["x", "1 ppb", "x", "2 ppb B"]})
    with pytest.raises(ValueError, match="cannot read 5 entries") as caught:
        parse_censored(table)
    for place in (
        "'3 ug/L' in row 2, column 'cu'",
        "'ND' in row 3",
        "'x' in rows 0, 2, column 'zn'",
        "'2 ppb B' in row 3",
    ):
        assert place in str(caught.value)
