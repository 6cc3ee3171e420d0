"""A `Data` from a formula and its table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..builder import FormulaContext
from ..checks.sizes import check_response_count
from ..dataset import Data
from ..from_arrays import from_limits
from ..groups.factors import level_parts, with_factors
from ..groups.grouping import check_one_response
from ..row_terms import ROW_TERMS
from .factor_checks import nan_from_transform
from .formula import Formula, scope_of
from .grammar import checked_terms, ineffective_powers
from .named_columns import names_columns, resolve
from .random_terms import RandomTerm
from .responses import responses


def _one_sided(
    text: Any, data: pd.DataFrame, namespace: Mapping[str, Any], is_scale: bool, written: str | None = None
) -> Formula | None:
    """The formula of the scale or of the random effects; None if there is none, or if the scale is constant."""
    if text is None:
        return None
    argument, example = ("exog_scale_formula", "~ zone") if is_scale else ("re_formula", "~ month")
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a string such as {example!r}, not {type(text).__name__}.")
    terms = checked_terms(text, data, written or argument).rhs_termlist
    if is_scale and not any(term.factors for term in terms):
        return None
    return Formula(
        text, *scope_of(terms, data, namespace), {}, is_scale=is_scale, is_effects=not is_scale, written=written
    )


def _first_build(formula: Formula, index: pd.Index, warnings: list[str], p: int = 1) -> pd.DataFrame:
    """The covariates of every row, before it is known which rows are dropped. Adds to `warnings`."""
    warnings.extend(ineffective_powers(formula.text))
    built = formula.build(np.ones(len(index), dtype=bool), warnings=warnings, p=p)
    warnings.extend(nan_from_transform(built.design, formula.frame))
    formula.design = built.design
    return pd.DataFrame(built.exog, index, built.names)


def _without_lost_levels(formula: Formula, data: Data) -> Data:
    """The data set with the formula's columns rebuilt, without the levels that only dropped rows had."""
    built = formula.build(data.kept)
    formula.design, columns = built.design, built.exog[data.kept]
    notes = [
        f"{code} has no coefficient for {', '.join(map(repr, levels))}, whose rows were all dropped."
        for code, levels in built.emptied.items()
    ]
    data = replace(data, notes=tuple(dict.fromkeys([*data.notes, *notes])))
    if formula.is_effects:  # the terms come in order, so this one follows those that have been rebuilt
        assert data.exog_re is not None
        first = formula.first_effect
        exog_re = np.hstack([data.exog_re[:, :first], columns])
        return replace(data, exog_re=exog_re, re_names=(*data.re_names[:first], *built.names))
    if formula.is_scale:
        return replace(data, exog_scale=columns, scale_names=tuple(built.names))
    return replace(data, exog=columns, xnames=built.names)


def from_formula(
    text: str,
    data: pd.DataFrame,
    namespace: Mapping[str, Any],
    given: dict[str, Any],
    missing: str,
    log: Any = False,
    scale_text: Any = None,  # the user's exog_scale_formula
    effects_text: Any = None,  # the user's re_formula
    terms: Sequence[RandomTerm] = (),  # the random terms that were taken out of `text`
) -> tuple[Data, Formula]:
    """Build a `Data` and its `Formula`. `given` holds detection limits, masks, offset and weights, or column names."""
    description = checked_terms(text, data)
    if not len(data):
        raise ValueError("too few rows: data, or its subset, has none.")
    named = {key: given[key] for key in ("left", "right", *ROW_TERMS) if names_columns(given.get(key), key, len(data))}
    given = {name: resolve(value, name, data) for name, value in given.items()}
    found = responses(description.lhs_termlist, data, namespace, given)
    check_response_count(len(found), "the formula")
    if terms:
        check_one_response([one.name for one in found])
    endog = pd.DataFrame(np.column_stack([one.values for one in found]), data.index, [one.name for one in found])
    bounds = None  # (lower, upper), each (n, p), with NaN for a response that is given as plain numbers
    if any(one.bounds for one in found):
        bounds = tuple(np.stack([one.bounds or np.full((2, len(data)), np.nan) for one in found], axis=-1))
    warnings = [message for one in found for message in one.warnings]
    if isinstance(scale_text, str) and given.get("exog_scale") is not None:
        raise ValueError("pass exog_scale or exog_scale_formula, not both.")
    scale = _one_sided(scale_text, data, namespace, is_scale=True)
    formula = Formula(text, *scope_of(description.rhs_termlist, data, namespace), named, scale)
    exog = _first_build(formula, data.index, warnings, len(found))
    if scale:
        given["exog_scale"] = _first_build(scale, data.index, warnings)
    texts: list[tuple[Any, Any]] = [(f"~ {term.covariates}", str(term)) for term in terms] or [(effects_text, None)]
    effects = tuple(filter(None, (_one_sided(text, data, namespace, False, written) for text, written in texts)))
    if effects:
        given["exog_re"] = pd.concat([_first_build(part, data.index, warnings) for part in effects], axis=1)
    parts = list(filter(None, (formula, scale, *effects)))
    columns = {name: column for part in parts for name, column in part.frame.items()}
    context = FormulaContext([one.source for one in found], columns, list(dict.fromkeys(warnings)), bounds, data)
    checked = from_limits(endog, exog, given, missing, log, context)
    if effects:
        formula.effects, checked = effects, replace(checked, re_names=tuple(given["exog_re"].columns))
    n_effects = 0
    for part in parts:
        part.first_effect = n_effects
        checked = checked if checked.kept.all() else _without_lost_levels(part, checked)
        n_effects += len(part.design_for(checked).column_names) * part.is_effects
    if terms:
        formula.factors = tuple(dict.fromkeys(term.columns for term in terms))
        widths = [len(part.design_for(checked).column_names) for part in effects]
        checked = with_factors(checked, data, list(terms), widths)
        formula.level_parts = level_parts(checked, data, formula.factors)
    if not checked.xnames:
        raise ValueError(f"the formula needs an intercept or a covariate: {text!r}.")
    if scale and not checked.scale_names:  # its factor has one level left
        formula.scale, checked = None, replace(checked, exog_scale=None)
    return checked, formula
