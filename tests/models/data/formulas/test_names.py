"""Columns with odd names, and columns with no values."""

import pickle

import numpy as np
import pytest
from model_cases import assert_reads, with_constant
from numpy.testing import assert_allclose

from esndist import CensoredESN, CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("error")

MICRO, MU = "\N{MICRO SIGN}g", "\N{GREEK SMALL LETTER MU}g"


@pytest.mark.parametrize(
    ("name", "code"),
    [
        (MICRO, MICRO),
        (MICRO, MU),
        (MU, MICRO),
        (MICRO, f"center({MICRO})"),
        (f"Zn ({MICRO}/L)", f"Q('Zn ({MU}/L)')"),
        ("Nº", "Nº"),
        ("de\N{COMBINING ACUTE ACCENT}bit", "débit"),
        ("flow\n(m³/s)", "Q('flow\n(m³/s)')"),
        ("flow\r\n(m³/s)", "Q('flow\r\n(m³/s)')"),
        ("flow\n(m³/s)", r"Q('flow\n(m³/s)')"),
        ("flow\n(m³/s)", "Q('flow (m³/s)')"),
        *((name, f"Q({name!r})") for name in ["5' 3\" | a^2 ~ b", "a\\b", "it's", "`a`", "a\tb"]),
    ],
)
def test_an_odd_name_is_fitted_saved_and_predicted(record, name, code):
    table = record.drop(columns="flow").assign(**{name: record.flow - record.flow.mean(), "Q": 1.0})
    model = CensoredESN.from_formula(f"conc ~ {code}", table, lam=0)
    assert_reads(model, table.conc, with_constant(table[name]), False)
    results = pickle.loads(pickle.dumps(model.fit()))
    assert_allclose(results.predict(table[:5]), with_constant(table[name][:5]) @ results.beta)
    if "center" not in code:
        for response in (code, f"interval({code}, {code})"):
            model = CensoredESN.from_formula(f"{response} ~ 1", table, lam=0)
            assert_reads(model, table[name], np.ones((90, 1)), False)


def test_names_that_look_alike_are_never_confused(record):
    table = record.assign(**{MICRO: record.flow, MU: record.limit, "a\nb": record.flow, "a b": record.limit})
    model = CensoredESN.from_formula(f"conc ~ {MICRO} + {MU}", table, lam=0)
    assert_reads(model, record.conc, with_constant(record.flow, record.limit), False)
    for code in (f"I({MICRO} - {MU})", "Q('a\nb')", "`a b`"):
        with pytest.raises(ValueError, match=r"Write.* Q\("):
            CensoredESN.from_formula(f"conc ~ {code}", table)
    with pytest.raises(ValueError, match="may mean any"):
        CensoredESN.from_formula("conc ~ Q('a  b')", table)


@pytest.mark.parametrize("missing", ["drop", "raise"])
@pytest.mark.parametrize("dtype", [float, object, "string", "Int64", "category"])
def test_a_covariate_with_no_values_is_named(record, dtype, missing):
    table = record.assign(x=np.nan).astype({"x": dtype})
    mixed, exog = {"groups": table.year, "missing": missing}, table[["flow", "x"]]
    for make in (
        *(
            lambda term=term: CensoredESN.from_formula(f"conc ~ flow + {term}", table, missing=missing)
            for term in ("x", "C(x)", "zone:x", "np.log(x)", "bs(x, df=4)")
        ),
        lambda: CensoredESN.from_formula("conc ~ 1", table, exog_scale_formula="~ x", missing=missing),
        lambda: CensoredMixedESN.from_formula("conc ~ x", table, **mixed),
        lambda: CensoredMixedESN.from_formula("conc ~ 1", table, re_formula="~ x", **mixed),
        lambda: CensoredESN(table.conc, exog, missing=missing),
        lambda: CensoredESN(table.conc, offset=table.x, missing=missing),
        lambda: CensoredMixedESN(table.conc, exog, **mixed),
        lambda: CensoredMixedESN(table.conc, table.flow, exog_re=exog, **mixed),
    ):
        with pytest.raises(ValueError, match=r"\bx\b.* is missing in every row"):
            make()


def test_gaps_that_leave_no_row_are_named(record):
    table = record.assign(a=record.flow.where(record.below), b=record.flow.mask(record.below))
    with pytest.raises(ValueError, match=r"all 90 were dropped.*\(a, b\)"):
        CensoredMixedESN.from_formula("conc ~ a + b + zone", table, groups="year")
    with pytest.raises(ValueError, match="drop those rows first"):
        CensoredESN.from_formula("conc ~ center(a)", table)
