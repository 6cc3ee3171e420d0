"""For `compare_lr_test`: whether one model's random terms and errors are a special case of another's."""

from typing import Any

import numpy as np

from ..data.dataset import Data
from ..data.groups.factors import same_levels
from ..inference.nesting import spans


def _terms(data: Data) -> list[tuple[int, np.ndarray]]:
    """The grouping factor and the covariates of each random term."""
    assert data.exog_re is not None
    terms = np.array(data.re_terms)
    return [(data.re_factors[data.re_terms.index(term)], data.exog_re[:, terms == term]) for term in np.unique(terms)]


def _contains_terms(big: Data, small: Data, first_matters: bool) -> bool:
    """Whether each term of `small` lies within one of `big`. A skew, `nu` or `time` makes the first matter."""
    if first_matters and not same_levels(big.levels(0)[0], small.levels(0)[0]):
        return False
    return all(
        any(
            same_levels(big.levels(one)[0], small.levels(other)[0]) and spans(basis, covariates)
            for one, basis in _terms(big)
        )
        for other, covariates in _terms(small)
    )


def loses_variance(model: Any, restricted: Any) -> bool:
    """Raise ValueError unless the random part of `restricted` is nested. Return whether it lacks a variance."""
    big, small = model._data, restricted._data
    if small.groups is None:  # a pooled regression, which must be this model with no variance between groups
        if not restricted._shape.is_symmetric or restricted._shape.is_scale_mixture:
            raise ValueError(
                "restricted is not nested in this model, whose errors are not skewed, and whose heavy tails belong "
                "to whole groups. Fit the pooled model with lam=0 and nu=np.inf."
            )
        if model._shape.nu not in (None, np.inf):
            raise ValueError(
                "restricted is not nested in this model: with a fixed finite nu, a group's errors share a scale "
                'variable even without random effects. Fit this model with nu=np.inf or nu="free".'
            )
        return True
    first_matters = small.time is not None or restricted._shape.is_scale_mixture or not restricted._shape.is_symmetric
    same_times = small.time is None or (
        big.time is not None and spans(np.c_[big.time, np.ones(len(big.time))], small.time)
    )
    if not (same_times and _contains_terms(big, small, first_matters)):
        raise ValueError("restricted is not nested in this model: its groups, exog_re or time lie outside it.")
    return len(small.re_names) < len(big.re_names) or (small.time is None and big.time is not None)
