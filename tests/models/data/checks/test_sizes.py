"""A model that is too large is refused before its design is made."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest

from esndist import CensoredESN, CensoredMixedESN
from esndist.models.data.checks import sizes

ROWS = np.arange(30_000)
TABLE = pd.DataFrame({"y": np.sin(ROWS), "x": np.cos(ROWS), "id": ROWS, "a": ROWS % 300, "b": ROWS // 100})
BINARY = [f"C(id // {2**j} % 2)" for j in range(30)]


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("x + C(id)", r"C\(id\) has 30,000 levels"),
        ("C(a) * C(b)", r"90,000 columns.*C\(a\) has 300 levels and C\(b\) has 300"),
        (":".join(BINARY[:15]), "32,768 columns"),
        ("*".join(BINARY), "1,073,741,823 terms"),
        (f"({'+'.join(BINARY)}) ** 8", "terms, and the limit"),
    ],
    ids=["id", "product", "high order", "crossed", "power"],
)
@pytest.mark.parametrize("argument", ["the formula", "exog_scale_formula", "re_formula"])
def test_a_huge_design_is_never_made(terms, cause, argument):
    model, options = (CensoredMixedESN, {"groups": "a"}) if argument == "re_formula" else (CensoredESN, {})
    formula, own = (f"y ~ {terms}", {}) if argument == "the formula" else ("y ~ 1", {argument: f"~ {terms}"})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{argument}.*{cause}"):
            model.from_formula(formula, TABLE, **options, **own)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_unused_levels_cost_nothing():
    table = TABLE.assign(id=pd.Categorical(ROWS % 3, ROWS))[:50]
    assert len(CensoredESN.from_formula("y ~ id", table, lam=0).exog_names) == 4


@pytest.mark.parametrize("terms", ["C(a) * C(b) + x", "0 + C(a):C(b)", "C(a) / x + C(b)", "(C(a) + C(b) + x) ** 2"])
def test_the_columns_are_counted_as_patsy_makes_them(monkeypatch, terms):
    table = TABLE[:200].assign(a=ROWS[:200] % 3, b=ROWS[:200] % 4)
    width = patsy.dmatrix(terms, table).shape[1]
    for limit, allowed in ("MOST_COEFFICIENTS", width), ("MOST_DESIGN_ENTRIES", 200 * width):
        with monkeypatch.context() as patch:
            patch.setattr(sizes, limit, allowed)
            CensoredESN.from_formula(f"y ~ {terms}", table, lam=0)
            patch.setattr(sizes, limit, allowed - 1)
            with pytest.raises(ValueError, match=f"the formula would give {width} columns"):
                CensoredESN.from_formula(f"y ~ {terms}", table, lam=0)


def test_responses_and_arrays():
    wide = pd.DataFrame(np.zeros((3, 520))).add_prefix("y")
    for make, message in (
        (lambda: CensoredESN(wide), "endog has 520 responses"),
        (lambda: CensoredESN.from_intervals(wide, wide), "lower has 520 responses"),
        (lambda: CensoredESN.from_formula(f"{'+'.join(wide)} ~ 1", wide), "the formula has 520 responses"),
        (lambda: CensoredESN.from_formula("m ~ 1", wide, eval_env={"m": wide}), "the formula has 520 responses"),
        (lambda: CensoredESN.from_formula(f"y0 ~ {'+'.join(wide)}", wide), "too long for patsy"),
        (lambda: CensoredESN(wide.iloc[:, :10], wide), "exog has 520 columns for each of 10"),
        (lambda: CensoredESN(wide.y0, exog_scale=np.ones((3, 5001))), "exog_scale has 5,001 columns"),
    ):
        with pytest.raises(ValueError, match=message):
            make()
