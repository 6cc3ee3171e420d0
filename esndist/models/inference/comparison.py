"""The table that compares several fits of the same data."""

import math
from contextlib import suppress
from itertools import pairwise
from typing import Any

import pandas as pd

from .nesting import check_same_criterion, has_same_responses

_NO_TEST = math.nan, math.nan, math.nan


def _test(one: Any, other: Any) -> tuple[float, float, float]:
    """The likelihood-ratio statistic, its degrees of freedom and its p-value, if either fit is nested in the other."""
    restricted, full = sorted([one, other], key=lambda fit: len(fit.params))
    with suppress(ValueError, TypeError):  # they are not nested
        statistic, pvalue, df = full.compare_lr_test(restricted)
        return statistic, df, pvalue
    return _NO_TEST


def compare_fits(*results: Any) -> pd.DataFrame:
    """Compare fits of the same data by their information criteria, and each with the one before by a likelihood ratio.

    Parameters
    ----------
    *results : CensoredESNResults or CensoredMixedESNResults
        Fits of the same responses and limits, in the same rows. They may differ in anything else, `log` included.

    Returns
    -------
    DataFrame
        A row for each fit, labelled by its formula, or its position. The columns are
        ``parameters``, ``llf``, ``aic`` and ``bic``; and ``statistic``, ``df`` and ``pvalue`` from `compare_lr_test`
        against the row above, which are NaN unless one of the two is nested in the other. Where ``penalty="auto"``
        chose the penalty, the statistic compares suprema of the likelihood, and not `llf`.

    Raises
    ------
    ValueError
        If the data differ; or if a fit has ``reml=True``, unless all have, with the same fixed effects.

    Examples
    --------
    >>> from esndist import CensoredESN, compare_fits
    >>> data = {"y": [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1], "x": range(8)}
    >>> fits = [CensoredESN.from_formula(f, data, left=0, lam=0).fit() for f in ("y ~ 1", "y ~ x")]
    >>> compare_fits(*fits).round(3)
           parameters     llf     aic     bic  statistic   df  pvalue
    y ~ 1           2 -11.496  26.991  27.150        NaN  NaN     NaN
    y ~ x           3  -6.048  18.097  18.335     10.895  1.0   0.001
    """
    if not results:
        raise TypeError("compare_fits needs at least one fit.")
    fits = [getattr(fit, "_results", fit) for fit in results]
    for position, fit in enumerate(fits):
        if not hasattr(fit, "_record"):
            raise TypeError(f"each argument must be what an esndist model's fit returns, not a {type(fit).__name__}.")
        if not has_same_responses(fits[0].model._data, fit.model._data):
            raise ValueError(
                f"fits 0 and {position} are of different data: their responses, rows, limits or freq_weights differ, "
                "so their likelihoods do not compare. Look for rows that only one of them dropped."
            )
        check_same_criterion(fits[0], fit)
    tests = [_NO_TEST, *(_test(*pair) for pair in pairwise(fits))]
    rows = [
        [len(fit.params), fit.llf, *fit._information_criteria(), *test] for fit, test in zip(fits, tests, strict=True)
    ]
    formulas = [getattr(fit.model, "formula", None) for fit in fits]
    labels = formulas if len(set(formulas)) == len(fits) else [f"{i}: {text}" for i, text in enumerate(formulas)]
    return pd.DataFrame(
        rows, labels if all(formulas) else None, ["parameters", "llf", "aic", "bic", "statistic", "df", "pvalue"]
    )
