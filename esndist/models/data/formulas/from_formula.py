"""A `Data` from a formula and its table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..builder import FormulaContext
from ..checks.sizes import check_response_count
from ..dataset import Data
from ..from_arrays import from_limits
from ..row_terms import ROW_TERMS
from .factor_checks import nan_from_transform
from .formula import Formula, scope_of
from .grammar import checked_terms, ineffective_powers
from .named_columns import names_columns, resolve
from .responses import responses


def _scale_formula(text: Any, data: pd.DataFrame, namespace: Mapping[str, Any], exog_scale: Any) -> Formula | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise TypeError(f"exog_scale_formula must be a string such as '~ zone', not {type(text).__name__}.")
    if exog_scale is not None:
        raise ValueError("pass exog_scale or exog_scale_formula, not both.")
    terms = checked_terms(text, data, "exog_scale_formula").rhs_termlist
    has_covariates = any(term.factors for term in terms)
    return Formula(text, *scope_of(terms, data, namespace), {}, is_scale=True) if has_covariates else None


def _effects_formula(text: Any, data: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise TypeError(f"re_formula must be a string such as '~ month', not {type(text).__name__}.")
    terms = checked_terms(text, data, "re_formula").rhs_termlist
    return Formula(text, *scope_of(terms, data, namespace), {}, is_effects=True)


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
    if formula.is_effects:
        return replace(data, exog_re=columns, re_names=tuple(built.names))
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
    scale_text: Any = None,
    effects_text: Any = None,
) -> tuple[Data, Formula]:
    """Build a `Data` and its `Formula`. `given` holds detection limits, masks and row terms, or their column names."""
    description = checked_terms(text, data)
    if not len(data):
        raise ValueError("too few rows: data, or its subset, has none.")
    named = {key: given[key] for key in ("left", "right", *ROW_TERMS) if names_columns(given.get(key), key, len(data))}
    given = {name: resolve(value, name, data) for name, value in given.items()}
    found = responses(description.lhs_termlist, data, namespace, given)
    check_response_count(len(found), "the formula")
    endog = pd.DataFrame(np.column_stack([one.values for one in found]), data.index, [one.name for one in found])
    bounds = None
    if any(one.bounds for one in found):
        lower, upper = np.stack([one.bounds or np.full((2, len(data)), np.nan) for one in found], axis=-1)
        bounds = lower, upper

    warnings = [message for one in found for message in one.warnings]
    scale = _scale_formula(scale_text, data, namespace, given.get("exog_scale"))
    formula = Formula(text, *scope_of(description.rhs_termlist, data, namespace), named, scale)
    exog = _first_build(formula, data.index, warnings, len(found))
    if scale:
        given["exog_scale"] = _first_build(scale, data.index, warnings)
    if effects := _effects_formula(effects_text, data, namespace):
        given["exog_re"] = _first_build(effects, data.index, warnings)
    parts = list(filter(None, (formula, scale, effects)))
    columns = {name: column for part in parts for name, column in part.frame.items()}
    context = FormulaContext([one.source for one in found], columns, list(dict.fromkeys(warnings)), bounds, data)
    checked = from_limits(endog, exog, given, missing, log, context)
    if effects:
        formula.effects, checked = effects, replace(checked, re_names=tuple(given["exog_re"].columns))
    if not checked.kept.all():
        for part in parts:
            checked = _without_lost_levels(part, checked)
    if not checked.xnames:
        raise ValueError(f"the formula needs an intercept or a covariate: {text!r}.")
    if scale and not checked.scale_names:  # its factor has one level left
        formula.scale, checked = None, replace(checked, exog_scale=None)
    return checked, formula
