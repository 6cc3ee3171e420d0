"""Numbers held as text do not become dummies in silence, and labels that hold digits still do."""

import io

import numpy as np
import pandas as pd
import pytest
from model_cases import assert_reads, with_constant
from statsmodels.tools.sm_exceptions import ValueWarning

from esndist import CensoredESN, CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("error")

FORMS = ["{},25", "{},250", "{} 250", "{}.250,5", "{}'250", "{}.5 kg", "{}.5%", "${},250.00", "{},5 €", "EUR {}.5"]
FORMS += ["({}.25)", "\N{MINUS SIGN}{}.5", "~{}.5", "{}\N{NO-BREAK SPACE}250"]


def tobit(terms, table, values, **options):
    return CensoredESN.from_formula(f"conc ~ {terms}", table.assign(x=np.resize(values, 90)), lam=0, **options)


@pytest.mark.parametrize("form", FORMS)
def test_many_are_refused_and_few_warn(record, form):
    values = [form.format(i) for i in range(1, 16)]
    with pytest.raises(ValueError, match=r"'x' must be numeric.*C\(x\)"):
        tobit("x", record, values)
    with pytest.warns(ValueWarning, match=r"each is a category.*C\(x\)"):
        tobit("x", record, values[:3])
    assert len(tobit("C(x)", record, values).exog_names) == 16


@pytest.mark.parametrize(
    "values",
    [["0", "1", "n/a"], ["1", "2", "3", "-"], [1, 2, "?"], [1, 2, 3], ["5%", "10%"], ["1 day", "2 days", "7 days"],
     ["$5", "$9"], ["5 kg", "300 g", "2 mg"], ["1/2", "1/4"], ["1,5", "2,5", "3-4"],
     [f"{i} °C" for i in range(20)]],
)  # fmt: skip
def test_whole_numbers_with_a_unit_or_a_stray_word_warn(record, values):
    with pytest.warns(ValueWarning, match="each is a category"):
        tobit("x", record, np.array(values, dtype=object))


@pytest.mark.parametrize(
    "values",
    [["1", "2", "3"], ["1st", "2nd", "3rd", "4th"], ["<5", "5-10", ">10"], ["<65", ">=65"], ["0", "1", "2", "3+"],
     ["(0.0, 0.5]", "(0.5, 1.0]"], ["1 low", "2 mid", "3 high"], ["1A", "1B", "2A", "2B"], ["#1", "#2"],
     [f"W{i}" for i in range(30)], [f"{i}-{i + 4}" for i in range(0, 75, 5)]],
)  # fmt: skip
def test_labels_and_classes_are_categories(record, values):
    assert len(tobit("x", record, values).exog_names) == len(values) + 1


def test_declared_categories_with_units_only_warn(record):
    table = record.assign(x=pd.Categorical([f"{i % 12}.5 h" for i in range(90)]))
    with pytest.warns(ValueWarning, match="each is a category"):
        CensoredESN.from_formula("conc ~ x", table)


def test_text_of_another_kind_warns_if_most_rows_have_their_own(record):
    with pytest.warns(ValueWarning, match="60 levels in 90 rows"):
        tobit("x", record, [f"pH {i / 10}" for i in range(60)])


@pytest.mark.parametrize(
    ("spell", "advice", "options"),
    [
        (lambda x: f"{x:.2f}".replace(".", ","), 'with decimal=",";', {"decimal": ","}),
        (lambda x: f"{x:,.2f}", 'with thousands=",";', {"thousands": ","}),
        (lambda x: f"{x:,.0f}", 'decimal="," or thousands=","', {"thousands": ","}),
        (
            lambda x: f"{x:,.0f},0".replace(",", ".", 1),
            'decimal=",", thousands="."',
            {"decimal": ",", "thousands": "."},
        ),
    ],
)
def test_the_remedy_works(record, spell, advice, options):
    x = 1000 + 7.0 * np.arange(90)
    with pytest.raises(ValueError, match=advice):
        tobit("x", record, list(map(spell, x)))
    read = pd.read_csv(io.StringIO("\n".join(["x", *map(spell, x)])), sep=";", **options)
    assert_reads(tobit("I(x / 1000)", record, read.x), record.conc, with_constant(x / 1000), False)


def test_every_formula_is_checked(record):
    table = record.assign(x=record.flow.astype(str).str.replace(".", ","))
    for make in (
        lambda: CensoredESN.from_formula("conc ~ np.log(x)", table),
        lambda: CensoredESN.from_formula("conc ~ zone:x", table),
        lambda: CensoredESN.from_formula("conc ~ 1", table, exog_scale_formula="~ x"),
        lambda: CensoredMixedESN.from_formula("conc ~ 1", table, groups="year", re_formula="~ x"),
    ):
        with pytest.raises(ValueError, match='decimal=","'):
            make()
