"""The random terms of a formula, written as in lme4: ``(1 | a)``, ``(x | a)``, ``(x || a)`` and ``(1 | a/b)``."""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..tables.conversion import label_of
from .grammar import STRING

_WRAPPED = re.compile(r"(?:C|factor|as\.factor)\s*\((.*)\)", re.DOTALL)  # a grouping factor is categorical in any case
_QUOTED = re.compile(rf"Q\s*\(\s*({STRING.pattern})\s*\)", re.DOTALL)


class RandomTerm(NamedTuple):
    covariates: str  # the text before the bar, as the right side of a formula
    columns: tuple[str, ...]  # the columns whose combinations are the levels of the grouping factor
    is_correlated: bool  # False for a double bar, which gives each column of the covariates a term of its own

    @property
    def factor(self) -> str:
        return ":".join(self.columns)

    def __str__(self) -> str:
        return f"({self.covariates} {'|' if self.is_correlated else '||'} {self.factor})"


def _characters(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character outside the strings, with its position and the number of brackets around it."""
    depth = 0
    for position, character in enumerate(STRING.sub(lambda string: "_" * len(string[0]), text)):
        depth -= character in ")]}"
        yield position, character, depth
        depth += character in "([{"


def _split(text: str, separator: str) -> list[str]:
    """The parts of a text between the separators that lie outside all brackets and strings."""
    cuts = [position for position, character, depth in _characters(text) if character == separator and not depth]
    return [text[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _column(code: str, term: str, data: pd.DataFrame) -> str:
    name = wrapped[1].strip() if (wrapped := _WRAPPED.fullmatch(code)) else code
    name = ast.literal_eval(quoted[1]) if (quoted := _QUOTED.fullmatch(name)) else name
    if label_of(data, name) is None:
        raise ValueError(
            f"the grouping factor of {term} must be columns of the data, joined by : or /, but {name!r} is none. "
            'Make it a column, and write an odd name as Q("name").'
        )
    return name


def _expanded(term: str, data: pd.DataFrame) -> list[RandomTerm]:
    """The terms that one pair of brackets stands for: ``(1 | a/b)`` is ``(1 | a) + (1 | a:b)``."""
    covariates, *between, factor = _split(term[1:-1], "|")
    if not covariates or not factor or between not in ([], [""]):
        raise ValueError(f"cannot read the random term {term}. Write it as (1 | group), (x | group) or (x || group).")
    terms, columns = [], list[str]()
    for level in _split(factor, "/"):
        columns += [_column(code, term, data) for code in _split(level, ":")]
        terms.append(RandomTerm(covariates, tuple(dict.fromkeys(columns)), not between))
    return terms


def _is_logical_or(inside: str, data: pd.DataFrame) -> bool:
    return all(name in data and pd.api.types.is_bool_dtype(data[name]) for name in _split(inside, "|"))


def split_formula(text: str, data: pd.DataFrame, has_groups: bool) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those terms by grouping factor, in the order of the text.

    If the call `has_groups`, a bar between two Boolean columns is their logical or, as in a regression.
    """
    outermost = [(position, character) for position, character, depth in _characters(text) if not depth]
    opened = [position for position, character in outermost if character in "([{"]
    closed = [position + 1 for position, character in outermost if character in ")]}"]
    fixed, done, terms = "", 0, list[RandomTerm]()
    for start, stop in zip(opened, closed, strict=False):  # patsy reports brackets that do not match
        before, term, after = text[:start].rstrip(), text[start:stop], text[stop:].lstrip()
        is_call = term[0] != "(" or re.search(r"[\w\]]$", before)
        if is_call or len(_split(term[1:-1], "|")) < 2 or (has_groups and _is_logical_or(term[1:-1], data)):
            continue
        if "~" not in before or before[-1] not in "+~" or after[:1] not in ("", "+", "-"):
            raise ValueError(f"the random term {term} must be added to the right side of the formula, with +.")
        fixed, done = fixed + text[done : len(before) - (before[-1] == "+")].rstrip(), stop
        terms += _expanded(term, data)
    fixed += text[done:]
    first_spelling: dict[frozenset[str], tuple[str, ...]] = {}  # a:b and b:a are one factor
    terms = [term._replace(columns=first_spelling.setdefault(frozenset(term.columns), term.columns)) for term in terms]
    terms.sort(key=lambda term: list(first_spelling.values()).index(term.columns))
    return fixed + " 1" * (bool(terms) and fixed.rstrip().endswith("~")), terms


def _spelled(name: str) -> str:
    return name if name.isidentifier() else f"Q({name!r})"


def _component_terms(vc_formula: Any, first: str) -> list[str]:
    """The terms that stand for statsmodels' variance components, which nest in the groups."""
    terms = []
    for text in vc_formula.values() if isinstance(vc_formula, Mapping) else ["C(subgroup)"]:
        covariates = str(text).removeprefix("~").strip()
        factor = _WRAPPED.fullmatch(re.sub(r"^0\s*\+\s*", "", covariates))
        terms.append(f"(1 | {first}:{factor[1]})" if factor else f"({covariates} | {first})")
    return terms


def checked_design(
    formula: str, data: pd.DataFrame, groups: Any, re_formula: Any, vc_formula: Any
) -> tuple[str, list[RandomTerm]]:
    """`split_formula`, after refusing the arguments that do not go with it. The errors show what to write."""
    effects = re_formula.strip().removeprefix("~").strip() if isinstance(re_formula, str) else "1"
    if vc_formula is not None:
        first = _spelled(groups) if isinstance(groups, str) else "group"
        better = " + ".join([formula, f"({effects} | {first})", *_component_terms(vc_formula, first)])
        raise ValueError(
            f"vc_formula is not offered. Leave out groups too, and write the terms in the formula: {better!r}."
        )
    is_list = isinstance(groups, list | tuple) and 0 < len(groups) != len(data)
    if is_list and all(isinstance(name, str) and name in data for name in groups):
        names = [_spelled(name) for name in groups]
        crossed = " + ".join([formula, f"({effects} | {names[0]})", *(f"(1 | {name})" for name in names[1:])])
        nested = f", or for nested factors {f'{formula} + (1 | ' + '/'.join(names) + ')'!r}" * (len(names) > 1)
        raise ValueError(
            f"groups takes one column. Leave it out, and write the terms in the formula: {crossed!r}{nested}."
        )
    fixed, terms = split_formula(formula, data, has_groups=groups is not None)
    if terms and (groups is not None or re_formula is not None):
        raise ValueError(f"the formula has the random term {terms[0]}, so leave out groups and re_formula.")
    if not terms and groups is None and len(_split(formula, "|")) > 1:
        raise ValueError(f"put each random term of {formula!r} in brackets, as in 'y ~ x + (1 | site)'.")
    if not terms and groups is None:
        raise ValueError(
            f"give the groups: add a random term, as in {formula + f' + ({effects} | site)'!r}, or pass groups=."
        )
    return fixed, terms
