"""The left side of a formula: numbers, a laboratory's text, and ``interval(low, high)``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..laboratory.parsing import read_entries
from ..tables.arrays import numbers, per_cell
from .factors import Factor
from .formula import design_of, matrix_of, scope_of
from .grammar import interval_ends, is_column_name, names_in

_TEXT_HELP = "For another decimal mark, limits of words or codes for no value, call parse_censored and use interval()."


class Response(NamedTuple):
    name: str
    values: np.ndarray  # NaN throughout if the response has `bounds`
    source: np.ndarray | None = None  # the untransformed column, if the response is a transform of one
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # (lower, upper), if it is text or an interval
    warnings: tuple[str, ...] = ()  # from reading its text


def _is_text(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return False
    entries = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return any(isinstance(entry, str | bytes) for entry in entries)


def _numeric_responses(term: patsy.Term, frame: pd.DataFrame, variables: dict[str, Any]) -> list[Response]:
    """Evaluate a numeric term on the left of a formula, and return a response for each of its columns."""
    used = [name for name in names_in([term]) if name in frame]
    for name in used:
        if frame[name].dtype == object:
            if _is_text(frame[name]):
                remedy = "Name the column alone, to have it read by parse_censored; for its logarithm, pass log=True."
                raise ValueError(f"response {name!r} must be numeric inside a calculation, but holds text. {remedy}")
            frame = frame.assign(**{name: numbers(frame[name], f"response {name!r}")})
    factors, environment = [Factor(factor.code, False) for factor in term.factors], patsy.EvalEnvironment([variables])
    is_column = len(used) == 1 and frame[used[0]].dtype.kind in "iuf"
    if is_column and is_column_name(term.name()):
        return [Response(term.name(), frame[used[0]].to_numpy(float))]
    design = design_of([patsy.Term(factors)], frame, environment)
    for factor, info in design.factor_infos.items():
        if info.type != "numerical":
            raise ValueError(f"response {factor.code!r} must be numeric, but has the categories {info.categories[:3]}.")
    source = frame[used[0]].to_numpy(float) if is_column else None
    columns = matrix_of(design, frame, patsy.NAAction(NA_types=[]))
    return [Response(name, column, source) for name, column in zip(design.column_names, columns.T, strict=True)]


def _interval_response(name: str, ends: list[str], frame: pd.DataFrame, variables: dict[str, Any]) -> Response:
    """The response ``interval(low, high)``. NaN is an open end, but an error if a transform made it of a number."""
    bounds = []
    for code, no_bound in zip(ends, (-np.inf, np.inf), strict=True):
        end, *others = _numeric_responses(patsy.Term([patsy.EvalFactor(code)]), frame, variables)
        if others:
            raise ValueError(f"each end of {name} must be one column.")
        if end.source is not None and (lost := np.isnan(end.values) & np.isfinite(end.source)).any():
            first = frame.index[lost].tolist()[0]
            raise ValueError(f"{code} is NaN in {lost.sum()} row(s) that have a bound, first in row {first!r}.")
        bounds.append(np.where(np.isnan(end.values), no_bound, end.values))
    return Response(name, np.full(len(frame), np.nan), bounds=(bounds[0], bounds[1]))


def _text_response(name: str, column: pd.Series, limits: dict[str, np.ndarray]) -> Response:
    """A response read from text, in which ``ND`` stands for the "left" of the `limits` and ``TNTC`` for the "right"."""
    try:
        limit = None
        if limits:  # a first reading, with dummy limits that all differ, finds the right-censored entries
            is_high = read_entries(column, limit=np.arange(len(column)))[1] == np.inf
            limit = np.where(is_high, limits.get("right", np.nan), limits.get("left", np.nan))
        lower, upper, warnings = read_entries(column, limit=limit)
    except ValueError as error:
        message = str(error).replace("Pass it as limit=", "Pass it as left= or right=")
        message = message.replace("limit= must be", "left= or right= must be")
        raise ValueError(f"response {name!r} is text, and parse_censored {message}\n{_TEXT_HELP}") from None
    labelled = tuple(f"in response {name!r}, {message}" for message in warnings)
    return Response(name, np.full(len(column), np.nan), bounds=(lower, upper), warnings=labelled)


def responses(
    terms: list[patsy.Term], data: pd.DataFrame, namespace: Mapping[str, Any], limits: dict[str, Any]
) -> list[Response]:
    """The responses that a formula's left `terms` give. `limits` holds the values of `left` and `right`."""
    frame, variables = scope_of(terms, data, namespace)
    found, texts = list[Response](), {}  # texts, by position, are read last: their limits need all the names
    for term in terms:
        name, used = term.name(), [name for name in names_in([term]) if name in frame]
        if len(term.factors) == 1 and not callable(variables.get("interval")) and (ends := interval_ends(name)):
            found.append(_interval_response(name, ends, frame, variables))
        elif is_column_name(name) and len(used) == 1 and _is_text(frame[used[0]]):
            texts[len(found)] = frame[used[0]]
            found.append(Response(name, np.empty(0)))
        else:
            found += _numeric_responses(term, frame, variables)
    names = [response.name for response in found]
    sides = [side for side in ("left", "right") if limits[side] is not None]
    for j, column in texts.items():
        own_limits = {side: per_cell(limits[side], side, len(data), len(found), names)[:, j] for side in sides}
        found[j] = _text_response(names[j], column, own_limits)
    return found
