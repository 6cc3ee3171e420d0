"""The positions of a formula's terms in `params`, and the result of a t test of contrasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from .text import TextSafeTable


class TextSafeContrast(ContrastResults):
    """What `t_test` returns. Its table escapes the names and the title in HTML, CSV and LaTeX."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__ = vars(test)

    def summary(self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None) -> Any:
        return TextSafeTable.of(super().summary(xname, alpha, title))


def is_categorical(term: patsy.Term, design: patsy.DesignInfo) -> bool:
    return [design.factor_infos[factor].type for factor in term.factors] == ["categorical"]  # not an interaction


def term_blocks(design: patsy.DesignInfo, ynames: Sequence[str]) -> dict[str, tuple[patsy.Term, np.ndarray]]:
    """Each term and its positions in `params`, keyed by "zone" or, with several responses, by "zinc:zone"."""
    k = len(design.column_names)  # `params` begins with k coefficients for each response in turn
    return {
        f"{response}:" * (len(ynames) > 1) + term.name(): (term, j * k + np.arange(k)[columns])
        for j, response in enumerate(ynames)
        for term, columns in design.term_slices.items()
        if columns.stop > columns.start
    }
