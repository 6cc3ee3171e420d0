"""Whether another fit is a special case of a mixed model: one with fewer effects, or the pooled regression."""

from typing import Any

import numpy as np

from ..inference.nesting import spans


def has_effects_of(big: Any, small: Any) -> bool:
    """Whether one mixed model's data have the groups of another's, and span its times and its `exog_re`."""
    pairs = len(np.unique(np.column_stack([big.groups, small.groups]), axis=0))
    same_times = small.time is None or (big.time is not None and spans(np.c_[big.time, big.counts()], small.time))
    return (
        pairs == len(big.group_labels) == len(small.group_labels) and same_times and spans(big.exog_re, small.exog_re)
    )


def check_pooled(model: Any, pooled: Any) -> None:
    """A mixed model with no variance between groups is a regression with normal errors, whatever its `lam`."""
    if not pooled._shape.is_symmetric or pooled._shape.is_scale_mixture:
        raise ValueError(
            "restricted is not nested in this model, whose errors are not skewed, and whose heavy tails belong to "
            "whole groups. Fit the pooled model with lam=0 and nu=np.inf."
        )
    if model._shape.nu not in (None, np.inf):
        raise ValueError(
            "restricted is not nested in this model: with a fixed finite nu, a group's errors share a scale variable "
            'even without random effects. Fit this model with nu=np.inf or nu="free".'
        )
