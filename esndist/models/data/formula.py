"""Formulas, by patsy, with every row kept in place so that limits and masks stay aligned."""

import ast
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .arrays import numbers, shared_index, text_error
from .dataset import Data


@dataclass
class Formula:
    """What it takes to build covariates and limits for new rows."""

    text: str
    frame: pd.DataFrame  # the columns that the right side names, which fix its categories and transforms
    variables: dict[str, Any]  # the other names in it
    limit_columns: dict[str, Any]  # `left` and `right`, where they were given by name
    design: patsy.DesignInfo | None = None  # cannot be stored, so a loaded model builds it again

    def build(self, fallback: Mapping[str, Any] | None = None) -> tuple[pd.DataFrame, patsy.DesignInfo]:
        """The covariates of the stored rows, NaN where a row has a missing value, and their design."""
        environment = patsy.EvalEnvironment([self.variables, fallback or {}])
        terms = patsy.ModelDesc([], patsy.ModelDesc.from_formula(self.text).rhs_termlist)
        exog = patsy.dmatrix(terms, self.frame, eval_env=environment, return_type="dataframe")
        return exog.reindex(self.frame.index), exog.design_info

    def rebuild(self, fitted: Data) -> None:
        """Recover the design after loading, with the user's own functions taken from the main module."""
        try:
            exog, design = self.build(vars(sys.modules["__main__"]))
            values = exog.to_numpy()[fitted.kept]
            same = values.shape == fitted.exog.shape and np.allclose(values, fitted.exog, rtol=1e-9, atol=1e-12)
            problem = "" if same else "it no longer gives the covariates that were fitted"
        except patsy.PatsyError as error:
            problem = error.message
        if problem:
            raise ValueError(
                f"cannot apply the saved formula to new rows: {problem}. Define its functions in the main "
                f"module as they were, or pass exog as an array with the columns {fitted.xnames}."
            )
        self.design = design

    def covariates(self, data: pd.DataFrame, fitted: Data) -> np.ndarray:
        if self.design is None:
            self.rebuild(fitted)
        absent = [name for name in self.frame if name not in data]
        if absent:
            raise ValueError(f"exog lacks the columns {absent}, which the formula uses.")
        frame = _plain(data, list(self.frame))
        frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))  # the design knows the levels
        if self.design is not None and not self.design.factor_infos:
            return np.ones((len(frame), 1))
        (exog,) = patsy.build_design_matrices([self.design], frame, return_type="dataframe")
        return exog.reindex(frame.index).to_numpy()


def as_frame(data: Any, name: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        return pd.DataFrame([data] if all(np.ndim(value) == 0 for value in data.values()) else data)
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(f"with a formula, {name} must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def restricted(data: pd.DataFrame, censoring: dict[str, Any], subset: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows that `subset` picks, of the table and of each limit or mask with an entry for every row."""
    rows = pd.Series(np.arange(len(data)), data.index).loc[subset].to_numpy()

    def part(name: str, value: Any) -> Any:
        if not hasattr(value, "__len__") or _names_columns(value) or np.shape(value)[:1] != (len(data),):
            return value
        shared_index({"data": data, name: value})
        return value.iloc[rows] if isinstance(value, pd.Series | pd.DataFrame) else np.asanyarray(value)[rows]

    return data.iloc[rows], {name: part(name, value) for name, value in censoring.items()}


def _names(terms: list[patsy.Term]) -> set[str]:
    """Every variable that the terms mention, also inside ``Q("...")``."""
    names = set()
    for factor in (factor for term in terms for factor in term.factors):
        try:
            nodes = list(ast.walk(ast.parse(factor.code)))
        except SyntaxError:
            raise ValueError(f'cannot read {factor.code!r} in the formula. Write an odd name as Q("name").') from None
        names |= {node.id for node in nodes if isinstance(node, ast.Name)}
        names |= {match[1] for match in re.findall(r"\bQ\((['\"])(.*?)\1\)", factor.code)}
    return names


def _plain(data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The named columns on a default index, without the nullable types that patsy does not know."""
    columns = {}
    for name in names:
        column = data[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"data has more than one column named {name!r}.")
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif not isinstance(dtype, np.dtype) and dtype.kind in "iuf":
            whole = dtype.kind != "f" and not column.hasnans
            column = column.astype("int64") if whole else pd.Series(numbers(column, name))
        elif dtype.kind == "b" and not column.hasnans:
            column = column.astype(bool)
        elif dtype.kind in "bOU":
            column = column.astype(object).where(column.notna(), None)
        columns[name] = column.reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))


def evaluate(
    text: str, data: pd.DataFrame, namespace: Mapping[str, Any], limits: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame, Formula]:
    """The responses and covariates of every row of `data`."""
    description = patsy.ModelDesc.from_formula(text)
    if not description.lhs_termlist:
        raise ValueError(f"the formula needs a response to the left of '~': {text!r}.")
    if not description.rhs_termlist:
        raise ValueError(f"the formula needs an intercept or a covariate: {text!r}.")

    def scope(terms: list[patsy.Term]) -> tuple[pd.DataFrame, dict[str, Any]]:
        names = sorted(_names(terms))
        variables: dict[str, Any] = {"np": np} | {
            name: namespace[name] for name in names if name not in data and name in namespace
        }
        for name, value in variables.items():
            if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(data):
                shared_index({"data": data, name: value})
                variables[name] = value.reset_index(drop=True)
        return _plain(data, [name for name in names if name in data]), variables

    endog = _responses(description.lhs_termlist, *scope(description.lhs_termlist))
    named = {side: limit for side, limit in limits.items() if _names_columns(limit)}
    formula = Formula(text, *scope(description.rhs_termlist), named)
    exog, design = formula.build()
    formula.design = design
    for factor, info in design.factor_infos.items():
        if info.type == "categorical" and not factor.code.startswith("C("):
            _refuse_numbers_as_text(factor.code, info.categories)
    return endog.set_axis(data.index), exog.set_axis(data.index), formula


def _refuse_numbers_as_text(name: str, levels: tuple[Any, ...]) -> None:
    """One stray word makes a whole column text, and each of its numbers a category."""
    texts = [level for level in levels if isinstance(level, str)]
    numeric = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().sum()
    if texts and numeric > max(10, len(levels) / 2):
        raise ValueError(f"{text_error(f'covariate {name!r}', texts)} If they are categories, write C({name}).")


def _responses(terms: list[patsy.Term], frame: pd.DataFrame, variables: dict[str, Any]) -> pd.DataFrame:
    for name, column in frame.items():
        if column.dtype.kind == "O":
            frame[name] = numbers(column, f"response {name!r}")
    keep_missing = patsy.NAAction(NA_types=[])
    environment = patsy.EvalEnvironment([variables])
    endog = patsy.dmatrix(patsy.ModelDesc([], terms), frame, environment, keep_missing, "dataframe")
    for factor, info in endog.design_info.factor_infos.items():
        if info.type != "numerical":
            raise ValueError(f"response {factor.code!r} must be numeric, but has the categories {info.categories[:3]}.")
    return endog


def _names_columns(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list | tuple) and any(isinstance(v, str) for v in value))


def resolve(value: Any, name: str, data: pd.DataFrame) -> Any:
    """A limit or mask, with columns in the place of their names; None in a list means no censoring."""
    if not _names_columns(value):
        return value
    absent = {"left": -np.inf, "right": np.inf}.get(name, False)
    columns = []
    for entry in [value] if isinstance(value, str) else value:
        if isinstance(entry, str) and entry not in data:
            raise ValueError(f"{name} names the column {entry!r}, which is not in the data.")
        column = data[entry] if isinstance(entry, str) else absent if entry is None else entry
        if name in ("left", "right") and getattr(column, "dtype", np.dtype(float)).kind == "b":
            raise ValueError(f"{name} holds limits, but {entry!r} is boolean. Pass a mask as {name}_censored.")
        columns.append(np.broadcast_to(numbers(column, f"{name} column {entry!r}"), len(data)))
    return np.column_stack(columns)
