"""Tests of a formula's terms. statsmodels' own know one response, and read the design by whichever engine is set."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults, t_test_multi

from .text import TextSafeTable


class TextSafeContrast(ContrastResults):
    """What `t_test` returns, with a table that keeps its names and title as text."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__ = vars(test)

    def summary(self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None) -> Any:
        return TextSafeTable.of(super().summary(xname, alpha, title))


def _blocks(design: patsy.DesignInfo, ynames: Sequence[str]) -> dict[str, tuple[patsy.Term, np.ndarray]]:
    """Each response's terms, named as `params` are, with their positions there."""
    k = len(design.column_names)
    return {
        f"{response}:" * (len(ynames) > 1) + term.name(): (term, j * k + np.arange(k)[columns])
        for j, response in enumerate(ynames)
        for term, columns in design.term_slices.items()
        if columns.stop > columns.start
    }


def term_tests(
    results: Any,
    design: patsy.DesignInfo | None,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]],
    combine_terms: Sequence[str],
) -> WaldTestResults:
    """A Wald test of each term in each response, then in all of them; without a formula, of each parameter."""
    ynames, names = results.model._data.ynames, results.model.exog_names
    if design is None:
        tested = {name: np.array([j]) for j, name in enumerate(names)}
    else:
        blocks = _blocks(design, ynames)
        tested = {name: positions for name, (_, positions) in blocks.items()}
    combined = []
    for part in combine_terms:
        if not (matches := [positions for name, positions in tested.items() if part in name]):
            raise ValueError(f"combine_terms has {part!r}, which is in none of the terms {list(tested)}.")
        combined.append((part, np.concatenate(matches)))
    listed = list(tested.items())
    if design is not None and len(ynames) > 1:
        terms = dict.fromkeys(term for term, _ in blocks.values())
        listed += [(term.name(), np.concatenate([at for own, at in blocks.values() if own == term])) for term in terms]
    listed = [(name, positions) for name, positions in listed if len(positions) > 1 or not skip_single] + combined

    rows = []
    for _, positions in listed:
        valid = np.isfinite(results.normalized_cov_params.diagonal()[positions]).all()
        standardised = np.eye(len(names))[positions] / results.bse[positions, None]  # or units would decide the rank
        rows.append(_row(results, standardised) if valid else [np.nan, np.nan, len(positions), np.nan])
    rows += [_row(results, constraint) for _, constraint in extra_constraints]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(rows, [name for name, _ in [*listed, *extra_constraints]], columns)
    return WaldTestResults(None, "F" if results.use_t else "chi2", None, table=table.iloc[:, : 3 + results.use_t])


def _row(results: Any, constraint: Any) -> list[float]:
    test = results.wald_test(constraint, scalar=True)
    return [test.statistic, float(test.pvalue), int(test.df_num if results.use_t else test.df_denom), test.df_denom]


def pairwise_tests(
    results: Any, design: patsy.DesignInfo, term_name: str, method: str, alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    """The difference between each two levels of a categorical term."""
    blocks = {
        name: (term, positions)
        for name, (term, positions) in _blocks(design, results.model._data.ynames).items()
        if [design.factor_infos[factor].type for factor in term.factors] == ["categorical"]
    }
    if term_name not in blocks:
        raise ValueError(f"term_name must be one of the categorical terms {list(blocks)}, not {term_name!r}.")
    term, positions = blocks[term_name]
    levels = design.factor_infos[term.factors[0]].categories
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels must have {len(levels)} entries, for {list(levels)}.")
    labels = levels if labels is None else labels
    coding = design.term_codings[term][0].contrast_matrices[term.factors[0]].matrix
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.zeros((len(pairs), len(results.params)))
    contrasts[:, positions] = [coding[j] - coding[i] for i, j in pairs]
    names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=term, contrast_labels=names, term_encoding_matrix=coding
    )
