"""`compare_fits`."""

import numpy as np
import pytest
from design_cases import model, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esndist import CensoredESN, compare_fits

DATA = table()


@pytest.fixture(scope="module")
def fits():
    pooled = CensoredESN.from_formula("y ~ x", DATA, lam=0).fit()
    return [pooled, *(model(terms).fit() for terms in ("(1 | site)", "(1 | site/well)", "(1 | site) + (1 | lab)"))]


@given(order=st.permutations(range(4)))
def test_each_row_is_tested_against_the_one_above_if_they_nest(fits, order):
    found = compare_fits(*(fits[i] for i in order))
    assert found.index.tolist() == [fits[i].model.formula for i in order]
    assert_allclose(found.iloc[:, :4], [[len(fits[i].params), fits[i].llf, fits[i].aic, fits[i].bic] for i in order])
    assert found.iloc[0, 4:].isna().all()
    for row in range(1, 4):
        small, large = sorted(order[row - 1 : row + 1])
        expected = [np.nan] * 3 if small == 2 else fits[large].compare_lr_test(fits[small])
        assert_allclose(found.iloc[row][["statistic", "pvalue", "df"]], expected)


def test_the_same_values_compare_with_and_without_their_log():
    data = DATA.assign(y=np.exp(DATA["y"]))
    found = compare_fits(*(CensoredESN.from_formula("y ~ x", data, lam=0, log=log).fit() for log in (False, True)))
    assert (
        found.index.tolist() == ["0: y ~ x", "1: y ~ x"] and found["aic"].argmin() == 1 and found["pvalue"].isna().all()
    )


def test_reml_fits_get_their_criteria_only_with_the_same_fixed_effects(fits):
    small, large, other = (
        model(terms, fixed=fixed).fit(reml=True)
        for fixed, terms in [("y ~ x", "(1 | site)"), ("y ~ x", "(1 | site/well)"), ("y ~ 1", "(1 | site)")]
    )
    assert_allclose(compare_fits(small, large)["aic"], [8 - 2 * small.llf, 10 - 2 * large.llf])
    for pair in (small, other), (fits[0], small):
        with pytest.raises(ValueError, match="reml=False"):
            compare_fits(*pair)


def test_fits_of_other_data_are_refused(fits):
    for other in model("(1 | site)", DATA[1:]), model("(1 | site)", DATA, 0.1):
        with pytest.raises(ValueError, match="fits 0 and 2 are of different data"):
            compare_fits(*fits[:2], other.fit())
    for arguments in (), (fits,), (fits[0], fits[1].model):
        with pytest.raises(TypeError):
            compare_fits(*arguments)
