"""A laboratory's phrases are read by their parts, and one that is not understood is refused."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_cases import assert_reads
from statsmodels.tools.sm_exceptions import ValueWarning

from esndist import CensoredESN, parse_censored

pytestmark = pytest.mark.filterwarnings("error")

INF, PRESENT = np.inf, "Present Below Quantification Limit"
BELOW = (
    "<BLQ|<LDL|Target Not Detected|BLLOQ|b.d.l.|b.d.|n. d.|N/D|<ND|TND|BMDL|<CRQL|<LLD|< L.O.Q.|≤LOQ|NOT_DETECTED|"
    "*Non-detect|nondetect|undetectable|None detected|No analyte detected|below detection|below detectable limits|"
    "Not detected at or above the reporting limit|ND (<LOD)|non-quantifiable|below the linear range|under range|"
    "less than or equal to the MDL|ND ug/L|ND cfu/100 mL"
)
DETECTED_BELOW = [PRESENT, "Detected, not quantified", "DNQ", "*Present <QL", "<LLOQ, detected", ">LOD <LOQ"]
ABOVE = (
    "ALQ|AQL|>ALQ|AULOQ|>UL|>UDL|Present Above Quantification Limit|above the upper limit of quantitation|over range|"
    "exceeds calibration range|too many to count|> upper limit"
)
BELOW_50 = (
    "BLQ<(50.0)|BLQ (50)|BLQ [<50]|(50) BLQ|(<50) ND|<50 (BLQ)|<50 ND|50 ND|ND 50|ND@50|<LOQ=50|<LOQ: 50|<50 (LOQ)|"
    "ND (LOD = 50)|not detected above 50|Detected <50|<50, detected|BLQ<(50 ng/mL)|<50 copies/mL Not Detected|"
    f"{PRESENT} (50)|ND (50) UJ|ND (50 ul)|BLQ (50 mg / dl)|belowLOD (50)"
)
REFUSED = (
    "Detected|Present|Target Detected|trace|negative|not determined|not reported|not quantified|NQ|LOD|LOQ|>LOQ|>LLOQ|"
    "<ULOQ|>BLQ|<ALQ|<TNTC|ADL|above detection limit|not below LOQ|not not detected|not undetected|below limit|<MCL|"
    "below action level|below target level|>URL|detected or not detected|maybe not detected|ND?|ND > 5|BLQ >5|"
    "TNTC <5|0.3 <LOQ|0.3 (BLQ)|DNQ (0.3)|Detected (35)|<2 LOQ|<2xLOD|ND - 5|ND-5|0 ND|ND to 5|BLQ (1) (2)|"
    "<LOQ (LOD 0.5)|BLQ (1,234)|ND B|not detected, present"
)


@pytest.mark.parametrize(
    ("entries", "interval"),
    [
        (BELOW.split("|") + DETECTED_BELOW, (-INF, 7)),
        (ABOVE.split("|"), (7, INF)),
        (BELOW_50.split("|"), (-INF, 50)),
        (["ALQ>(50.0)", ">50 (ULOQ)", "TNTC (>50)", "Detected >50", "(50) >ULOQ"], (50, INF)),
    ],
)
def test_readings(entries, interval):
    assert {entry: parse_censored(entry, limit=7) for entry in entries} == dict.fromkeys(entries, interval)


@pytest.mark.parametrize("entry", REFUSED.split("|"))
def test_what_is_not_understood_is_refused(entry):
    with pytest.raises(ValueError, match="cannot read"):
        parse_censored([entry], limit=7)


@given(
    st.sampled_from(["<", "< ", "below ", "Below the ", "less than ", "LOWER THAN THE "]),
    st.sampled_from(["", "lower ", "method ", "minimum ", "practical "]),
    st.sampled_from(
        [
            form.format(kind, noun)
            for form, kind, noun in product(
                ["{0} {1}", "{1} of {0}"], ["detection", "quantitation", "Reporting"], ["limit", "Level"]
            )
        ]
    ),
    st.sampled_from(["{0} ({1})", "{0}<({1})", "({1}) {0}", "{0} [<{1} mg/L]", "<{1} ({0})"]),
    st.floats(1e-9, 1e9),
    st.sampled_from(".,"),
)
def test_the_parts_combine(side, whose, limit, form, number, decimal):
    phrase = side + whose + limit
    assert parse_censored(phrase, limit=number) == (-INF, number)
    assert parse_censored(form.format(phrase, repr(number).replace(".", decimal)), decimal=decimal) == (-INF, number)
    with pytest.raises(ValueError, match="cannot read"):
        parse_censored(f"not {phrase}", limit=number)


def test_a_detect_below_a_limit_is_not_silently_a_non_detect():
    column = pd.Series(["Not Detected", PRESENT, "0.9", "1.4", "2"])
    for limit in (0.2, [0.2, 0.5, 0, 0, 0]):
        with pytest.warns(ValueWarning, match="detected but below a limit.*'0.2-0.5'"):
            parse_censored(column, limit=limit)
    with pytest.warns(ValueWarning, match="in response 'y', 1 value") as caught:
        CensoredESN.from_formula("y ~ 1", {"y": column}, left=0.5, lam=0)
    assert len(caught) == 1
    lower, upper = parse_censored(column.replace(PRESENT, "0.2-0.5"), limit=0.2)
    assert (lower[:2].tolist(), upper[:2].tolist()) == ([-INF, 0.2], [0.2, 0.5])
    assert parse_censored(["Target Not Detected", "<20 Detected"], limit=20)[1].tolist() == [20, 20]


def test_phrases_serve_as_flags():
    y, flags = np.array([1, 2, 3, 4, 5.0]), ["Target Not Detected", "<LOQ", "", "Detected", ""]
    assert parse_censored(y, flags=flags)[0].tolist() == [-INF, -INF, 3, 4, 5]
    assert_reads(CensoredESN(y, left_censored=flags, lam=0), y, np.ones((5, 1)), y < 3)
    assert parse_censored([None], flags=[PRESENT], limit=2)[1] == 2
    with pytest.raises(ValueError, match="an estimate or that limit"):
        parse_censored([0.3], flags=[PRESENT])
    with pytest.raises(ValueError, match="both to be detected and not"):
        parse_censored(["ND"], flags=[PRESENT], limit=2)
    with pytest.raises(ValueError, match=PRESENT):
        CensoredESN(y, left_censored=["ND", PRESENT, "", "", ""])
