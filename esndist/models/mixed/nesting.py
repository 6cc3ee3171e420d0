"""For `compare_lr_test`: whether one model's random terms are a special case of another's."""

import numpy as np

from ..data.dataset import Data
from ..data.groups.factors import nests
from ..inference.nesting import spans


def _terms(data: Data) -> list[tuple[int, np.ndarray]]:
    """The grouping factor and the covariates of each random term."""
    assert data.exog_re is not None
    terms = np.array(data.re_terms)
    return [(data.re_factors[data.re_terms.index(term)], data.exog_re[:, terms == term]) for term in np.unique(terms)]


def _same_levels(big: Data, one: int, small: Data, other: int) -> bool:
    """Whether two factors differ only in their labels."""
    first, second = big.levels(one)[0], small.levels(other)[0]
    return nests(first, second) and nests(second, first)


def contains_terms(big: Data, small: Data, first_matters: bool) -> bool:
    """Whether each term of `small` lies within one of `big`. A skew, `nu` or `time` makes the first matter."""
    if first_matters and not _same_levels(big, 0, small, 0):
        return False
    return all(
        any(_same_levels(big, one, small, other) and spans(basis, covariates) for one, basis in _terms(big))
        for other, covariates in _terms(small)
    )
