"""The positions of a formula's terms in `params`, and the result of a t test of contrasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from .text import TextSafeTable


class TextSafeContrast(ContrastResults):
    """What `t_test` returns, with a table that keeps its names and title as text."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__ = vars(test)

    def summary(self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None) -> Any:
        return TextSafeTable.of(super().summary(xname, alpha, title))


def term_blocks(design: patsy.DesignInfo, ynames: Sequence[str]) -> dict[str, tuple[patsy.Term, np.ndarray]]:
    """Each response's terms, named as `params` are, with their positions there."""
    k = len(design.column_names)
    return {
        f"{response}:" * (len(ynames) > 1) + term.name(): (term, j * k + np.arange(k)[columns])
        for j, response in enumerate(ynames)
        for term, columns in design.term_slices.items()
        if columns.stop > columns.start
    }
