"""The grouping factors of a formula's random terms: their levels, in the fitted rows and in new ones."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..builder import listed_rows
from ..dataset import Data
from ..formulas.formula import Formula
from ..formulas.random_terms import RandomTerm
from ..tables.conversion import column_of, label_of
from .labels import codes_of


def _text(label: Any) -> str:
    if isinstance(label, pd.Timestamp):
        return str(label).removesuffix(" 00:00:00")
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label).strip()


def _values(columns: Sequence[str], table: pd.DataFrame, what: str) -> list[pd.Series]:
    values = [column_of(table, name).reset_index(drop=True) for name in columns]
    for name, column in zip(columns, values, strict=True):
        if (absent := np.flatnonzero(column.isna())).size:
            raise ValueError(f"{what} has no label in {listed_rows(absent, table.index)}, where {name!r} is missing.")
    return values


def _labels(columns: Sequence[str], table: pd.DataFrame, what: str) -> pd.Series:
    """Each row's label: its value in the one column, or its values joined by colons."""
    values = _values(columns, table, what)
    if len(values) == 1:
        return values[0]
    combination = pd.MultiIndex.from_arrays(values)
    codes, distinct = combination.factorize()
    texts = [":".join(map(_text, parts)) for parts in distinct]
    if len(set(texts)) < len(texts):
        raise ValueError(f"two levels of {what} would have the same label once their parts are joined by a colon.")
    return pd.Series(np.array(texts, dtype=object)[codes])


def with_factors(data: Data, table: pd.DataFrame, terms: list[RandomTerm], widths: list[int]) -> Data:
    """The data set with the levels of the terms' factors. Its `exog_re` has this many columns for each term."""
    factors, table = list(dict.fromkeys(term.columns for term in terms)), table[data.kept]
    codes, labels = [], []
    for columns in factors:
        term = next(term for term in terms if term.columns == columns)
        positions, found = pd.factorize(_labels(columns, table, str(term)), sort=True)
        codes.append(positions.astype(np.int64))
        labels.append(pd.Index(found.tolist(), name=term.factor, tupleize_cols=False))
    by_column = [term for term, width in zip(terms, widths, strict=True) for _ in range(width)]
    begins = [k == 0 or not term.is_correlated for term, width in zip(terms, widths, strict=True) for k in range(width)]
    data = replace(
        data,
        groups=codes[0],
        group_labels=labels[0],
        other_groups=np.column_stack(codes[1:]) if codes[1:] else None,
        other_labels=tuple(labels[1:]),
        re_terms=tuple((np.cumsum(begins) - 1).tolist()),
        re_factors=tuple(factors.index(term.columns) for term in by_column),
    )
    _check_terms(data, [str(term) for term in by_column])
    return replace(data, re_names=_effect_names(data))


def level_parts(
    data: Data, table: pd.DataFrame, factors: Sequence[tuple[str, ...]]
) -> dict[str, list[tuple[Any, ...]]]:
    """For each factor of several columns, each level's values in them. New rows are matched by these, in any type."""
    parts = {}
    for factor, columns in enumerate(factors):
        if len(columns) > 1:
            codes, labels = data.levels(factor)
            examples = table[data.kept].iloc[np.unique(codes, return_index=True)[1]]
            parts[labels.name] = list(zip(*(column_of(examples, name).tolist() for name in columns), strict=True))
    return parts


def _effect_names(data: Data) -> tuple[str, ...]:
    """An intercept is named after its factor, as in statsmodels. A slope of a later factor is "year | lab"."""
    names = list[str]()
    for name, factor in zip(data.re_names, data.re_factors, strict=True):
        factor_name = data.levels(factor)[1].name
        name = factor_name if name == "Intercept" else f"{name} | {factor_name}" if factor else name
        names.append(name + "_" * sum(other.rstrip("_") == name for other in names))
    return tuple(names)


def _check_terms(data: Data, written: list[str]) -> None:
    """Refuse a factor whose effects the data cannot tell from others. `written` is the term of each effect."""
    assert data.exog_re is not None
    factors, seen = np.array(data.re_factors), data.responded()
    codes = [data.levels(factor)[0][seen] for factor in range(data.n_factors)]
    for factor, levels in enumerate(codes):
        term, count = written[data.re_factors.index(factor)], len(np.unique(levels))
        if count == 1:
            raise ValueError(f"the factor of {term} has one level, so nothing determines its variance. Leave it out.")
        if count == len(levels) > 0:
            raise ValueError(
                f"the factor of {term} has a level for each of the {count} rows, so its effects cannot be told from "
                "the errors. Leave it out."
            )
    sizes = np.abs(data.exog_re).max(axis=0)
    columns = data.exog_re / np.where(sizes > 0, sizes, 1.0)
    alike = {(f, g) for f, g in combinations(range(len(codes)), 2) if same_levels(codes[f], codes[g])}
    terms = [np.flatnonzero(np.array(data.re_terms) == term) for term in np.unique(data.re_terms)]
    for one, other in combinations(terms, 2):
        pair = factors[one[0]], factors[other[0]]
        if pair[0] == pair[1] or pair in alike:
            ranks = [np.linalg.matrix_rank(columns[:, at], rtol=1e-10) for at in (one, other, [*one, *other])]
            if ranks[2] < ranks[0] + ranks[1]:
                raise ValueError(
                    f"the random terms {written[one[0]]} and {written[other[0]]} give the same groups the same effect, "
                    "so their variances cannot be told apart. Leave one out, or write a slope alone as (0 + x | group)."
                )


def nests(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether the rows of each level of `inner` all have one level of `outer`."""
    of_level = np.zeros(inner.max(initial=0) + 1, dtype=outer.dtype)
    of_level[inner] = outer
    return bool((of_level[inner] == outer).all())


def same_levels(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two factors differ only in their labels."""
    return nests(one, other) and nests(other, one)


def crossed_factors(data: Data) -> list[str]:
    """The factors that do not nest in the first. Without any, the groups of the first are independent."""
    assert data.groups is not None
    others = (data.levels(factor) for factor in range(1, data.n_factors))
    return [labels.name for codes, labels in others if not nests(codes, data.groups)]


def named_factors(groups: Any, data: Data, formula: Formula | None) -> list[int] | None:
    """The factors that a prediction's `groups` names, by their own names or their columns'; None if it holds labels."""
    names = [groups] if isinstance(groups, str) else groups
    if not (formula and formula.factors and isinstance(names, list | tuple) and names):
        return None
    own = [":".join(columns) for columns in formula.factors]
    spellings = {frozenset(name.split(":")): name for name in own}  # R writes the inner factor first
    names = [spellings.get(frozenset(name.split(":")), name) if isinstance(name, str) else name for name in names]
    known = {*own, *(name for columns in formula.factors for name in columns)}
    if not any(is_known := [isinstance(name, str) and name in known for name in names]):
        return None
    if not all(is_known) or len(set(names)) < len(names):
        if len(names) > len(known) or any(name in data.group_labels for name in names):
            return None  # labels, one of which happens to be a factor's name
        raise ValueError(f"groups must name grouping factors among {own}, each once, not {list(names)}.")
    chosen = [f for f, columns in enumerate(formula.factors) if own[f] in names or set(columns) <= set(names)]
    if unused := set(names) - {name for f in chosen for name in (own[f], *formula.factors[f])}:
        raise ValueError(f"groups must name grouping factors among {own}, but {sorted(unused)} is only a part of one.")
    return chosen


def level_positions(chosen: list[int], data: Data, formula: Formula, table: pd.DataFrame | None, n: int) -> np.ndarray:
    """Each row's level of each factor, or -1 if that is new or not `chosen`. With no `table`, the fitted rows'."""
    positions = np.full((n, data.n_factors), -1)
    for factor in chosen:
        (codes, fitted), columns = data.levels(factor), formula.factors[factor]
        if table is not None:
            if absent := [name for name in columns if label_of(table, name) is None]:
                raise ValueError(f"groups names the column {absent[0]!r}, which is not in exog. Add it.")
            labels, *more = _values(columns, table, f"the factor {fitted.name!r}")
            if more:
                labels = pd.Series(list(zip(labels, *more, strict=True)), dtype=object)
                fitted = pd.Index(formula.level_parts[fitted.name], name=fitted.name, tupleize_cols=False)
            codes = codes_of(labels, fitted)
        positions[:, factor] = codes
    return positions
