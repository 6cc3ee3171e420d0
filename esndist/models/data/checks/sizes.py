"""Bounds on the size of a model, checked before anything of that size is allocated."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import patsy

MOST_RESPONSES = 100  # the most responses in a model; they have 4,950 correlations
MOST_COEFFICIENTS = 5_000  # the most coefficients; their covariance takes 200 MB, and a fit holds several such
MOST_DESIGN_ENTRIES = 500_000_000  # the most entries in a design matrix that a formula builds, which is 4 GB
MOST_TERMS = 50_000  # the most terms that a formula expands to, before patsy merges those that repeat


class FactorSize(NamedTuple):
    columns: int  # the factor's columns in a design that has an intercept
    levels: int | None = None  # None for a numeric factor


def check_response_count(p: int, argument: str) -> None:
    if p > MOST_RESPONSES:
        raise ValueError(
            f"{argument} has {p:,} responses, and the limit is {MOST_RESPONSES}, since every pair has a correlation to "
            "estimate. Fit fewer at a time. If the columns are the observations, transpose the table."
        )


def check_column_count(columns: int, argument: str, responses: int = 1) -> None:
    if columns * responses > MOST_COEFFICIENTS:
        each = f" for each of {responses} responses" * (responses > 1)
        raise ValueError(
            f"{argument} has {columns:,} columns{each}, and the limit is {MOST_COEFFICIENTS:,} coefficients. Use fewer "
            "covariates; for a column of IDs, use the groups of CensoredMixedESN."
        )


def _term_width(term: patsy.Term, sizes: Mapping[str, FactorSize]) -> int:
    """The number of columns that a term spans, together with the lower-order terms that it contains."""
    factor_sizes = [sizes[factor.code] for factor in term.factors]
    return math.prod(size.columns + (size.levels is not None) for size in factor_sizes)


def _design_width(terms: list[patsy.Term], sizes: Mapping[str, FactorSize]) -> int:
    """The columns in a design. patsy codes each subset of a term's categorical factors once, times its numeric ones."""
    blocks = set()
    for term in terms:
        codes = [factor.code for factor in term.factors]
        numeric = [code for code in codes if sizes[code].levels is None]
        categorical = [code for code in codes if sizes[code].levels is not None and sizes[code].columns]
        for count in range(len(categorical) + 1):
            blocks |= {frozenset([*numeric, *subset]) for subset in combinations(categorical, count)}
        if len(blocks) > MOST_TERMS:
            break
    return sum(math.prod(sizes[code].columns for code in block) for block in blocks)


def check_design(
    terms: list[patsy.Term], sizes: Mapping[str, FactorSize], rows: int, argument: str, responses: int = 1
) -> None:
    """Refuse a formula whose design would be too large, from the `sizes` of its factors."""
    widest = max(terms, key=lambda term: _term_width(term, sizes))
    columns = _term_width(widest, sizes)
    if columns <= MOST_COEFFICIENTS:  # otherwise the full count, which is slow, is not needed
        columns = _design_width(terms, sizes)
    if columns * responses > MOST_COEFFICIENTS:
        each = f" for each of {responses} responses" * (responses > 1)
        excess = f"{each}, and the limit is {MOST_COEFFICIENTS:,} coefficients"
    elif columns * rows > MOST_DESIGN_ENTRIES:
        excess = f" of {rows:,} rows, and the limit is {MOST_DESIGN_ENTRIES:,} cells"
    else:
        return
    levels = [f"{f.code} has {sizes[f.code].levels:,} levels" for f in widest.factors if sizes[f.code].levels]
    cause = f"Its widest term is {widest.name()}" + f", where {' and '.join(levels)}" * bool(levels)
    raise ValueError(
        f"{argument} would give {columns:,} columns or more{excess}. {cause}. Merge levels or drop terms. For a column "
        'of IDs, use the groups of CensoredMixedESN, or fit(cov_type="cluster").'
    )
