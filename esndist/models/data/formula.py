"""Formulas, by patsy, with every row kept in place so that limits and masks stay aligned."""

import sys
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .arrays import numbers, shared_index
from .cautions import caution
from .dataset import Data
from .factor_checks import across_rows, empty_cells, made_missing, unmeant_categories
from .factors import Columns, Factor
from .grammar import described, idle_powers, is_bare, names_in
from .named_columns import names_columns, resolve
from .reading import Origin, from_limits
from .tables import as_pandas, like, plain, plain_columns


class Built(NamedTuple):
    exog: np.ndarray  # NaN where a row has a missing value, or a level that was dropped
    design: patsy.DesignInfo
    emptied: dict[str, list[Any]]  # the levels of each factor that only unused rows have


@dataclass
class Formula:
    """What it takes to build covariates and limits for new rows."""

    text: str
    frame: pd.DataFrame  # the columns that the right side names, which fix its categories and transforms
    variables: dict[str, Any]  # the other names in it
    limit_columns: dict[str, Any]  # `left` and `right`, where they were given by name
    design: patsy.DesignInfo | None = None  # cannot be stored, so a loaded model builds it again

    def build(
        self, used: np.ndarray, fallback: Mapping[str, Any] | None = None, doubts: list[str] | None = None
    ) -> Built:
        """The covariates of the stored rows. A list given as `doubts` collects what is suspicious in them."""
        terms = _own_factors(patsy.ModelDesc.from_formula(self.text).rhs_termlist, takes_times=doubts is None)
        environment = patsy.EvalEnvironment([self.variables, fallback or {}])
        design, emptied = _design(terms, self.frame, environment), {}
        categorical = [info for info in design.factor_infos.values() if info.type == "categorical"]
        for info in categorical:
            if doubts is not None:
                doubts.extend(unmeant_categories(info, self.frame))
            if levels := info.factor.settle(info, self.frame, used):
                emptied[info.factor.code] = levels
        try:
            design = _design(terms, self.frame, environment) if categorical else design
        except patsy.PatsyError as error:  # the same design had no error with every level
            raise ValueError(
                f"a level that the formula names has no row that is used: {error.message}. Name another."
            ) from None
        return Built(_matrix(design, self.frame), design, emptied)

    def design_for(self, fitted: Data) -> patsy.DesignInfo:
        """After loading, the design is recovered with the user's own functions taken from the main module."""
        if self.design is not None:
            return self.design
        try:
            exog, design, _ = self.build(fitted.kept, vars(sys.modules["__main__"]))
            values = exog[fitted.kept]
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
        return design

    def covariates(self, data: pd.DataFrame, fitted: Data) -> np.ndarray:
        design = self.design_for(fitted)
        absent = [name for name in self.frame if name not in data]
        if absent:
            raise ValueError(f"exog lacks the columns {absent}, which the formula uses.")
        by_row = [name for name, value in self.variables.items() if _length(value) == len(self.frame)]
        frame = plain_columns(data, [*self.frame, *(name for name in by_row if name in data)])
        for name, column in self.frame.items():
            if column.dtype.kind in "iuf" and frame[name].dtype == object:  # blank in every row, or text
                frame[name] = numbers(frame[name], f"exog column {name!r}")
            frame[name] = like(frame[name], column).array
        exog = _matrix(design, frame)
        if self._across_rows and not frame.equals(self.frame):
            caution(
                f"{', '.join(self._across_rows)} depends on the other rows of its table, so it means something else "
                "in the new rows than in the fit. Use center(), standardize() or fixed numbers, or make it a column."
            )
        return exog

    @cached_property
    def _across_rows(self) -> list[str]:
        assert self.design is not None
        return [factor.code for factor, info in self.design.factor_infos.items() if across_rows(info, self.frame)]

    def empty_cells(self, fitted: Data) -> list[str]:
        return list(empty_cells(self.design_for(fitted), self.frame, fitted.kept))


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, Sized) and getattr(value, "ndim", None) != 0 else None


def _own_factors(terms: list[patsy.Term], takes_times: bool = False) -> list[patsy.Term]:
    factors = {factor.code: Factor(factor.code, takes_times) for term in terms for factor in term.factors}
    return [patsy.Term([factors[factor.code] for factor in term.factors]) for term in terms]


def _design(terms: list[patsy.Term], frame: pd.DataFrame, environment: patsy.EvalEnvironment) -> patsy.DesignInfo:
    with np.errstate(all="ignore"):
        return patsy.design_matrix_builders([terms], lambda: iter([Columns(frame)]), environment)[0]


def _matrix(design: patsy.DesignInfo, frame: pd.DataFrame, missing: Any = "drop") -> np.ndarray:
    """A row for each of the table's. Unless `missing` keeps them, it is all NaN if any of its values is missing."""
    if not design.factor_infos:
        return np.ones((len(frame), 1))
    for factor, info in design.factor_infos.items():
        is_outside = is_bare(factor.code) and factor.code not in frame
        if is_outside and len(values := factor.values(info.state, frame)[0]) != len(frame):
            raise ValueError(f"{factor.code} has {len(values)} rows, but the table has {len(frame)}. Make it a column.")
    (matrix,) = patsy.build_design_matrices([design], Columns(frame), missing, "dataframe")
    if len(matrix) > len(frame):
        raise ValueError(f"the formula gives {len(matrix)} rows, but the table has {len(frame)}.")
    return matrix.reindex(range(len(frame))).to_numpy()


def _scope(
    terms: list[patsy.Term], data: pd.DataFrame, namespace: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that the terms name, and the other variables."""
    names = names_in(terms)
    variables: dict[str, Any] = {"np": np} | {
        name: namespace[name] for name in names if name not in data and name in namespace
    }
    for name, value in variables.items():
        converted = as_pandas(value)
        if isinstance(converted, pd.Series | pd.DataFrame) and len(converted) == len(data):
            shared_index({"data": data, name: value})
            converted = converted.set_axis(data.index).copy()
            variables[name] = plain(converted) if isinstance(converted, pd.Series) else converted
    return plain_columns(data, [name for name in names if name in data]), variables


def _responses(
    terms: list[patsy.Term], frame: pd.DataFrame, variables: dict[str, Any]
) -> tuple[pd.DataFrame, list[np.ndarray | None]]:
    """The responses, and for each that is a transform of one column, that column."""
    for name, column in frame.items():
        if column.dtype == object:
            frame[name] = numbers(column, f"response {name!r}")
    design = _design(_own_factors(terms), frame, patsy.EvalEnvironment([variables]))
    for factor, info in design.factor_infos.items():
        if info.type != "numerical":
            raise ValueError(f"response {factor.code!r} must be numeric, but has the categories {info.categories[:3]}.")
    sources: list[np.ndarray | None] = []
    for term, columns in design.term_slices.items():
        used = [frame[name] for name in names_in([term]) if name in frame]
        is_transform = len(used) == 1 and used[0].dtype.kind in "iuf" and not is_bare(term.name())
        sources += [used[0].to_numpy(float) if is_transform else None] * (columns.stop - columns.start)
    endog = _matrix(design, frame, patsy.NAAction(NA_types=[]))
    return pd.DataFrame(endog, frame.index, design.column_names), sources


def from_formula(
    text: str, data: pd.DataFrame, namespace: Mapping[str, Any], censoring: dict[str, Any], missing: str
) -> tuple[Data, Formula]:
    description = described(text, data)
    if not len(data):
        raise ValueError("too few rows: data, or its subset, has none.")
    endog, sources = _responses(description.lhs_termlist, *_scope(description.lhs_termlist, data, namespace))
    named = {side: censoring[side] for side in ("left", "right") if names_columns(censoring[side], side, len(data))}
    formula = Formula(text, *_scope(description.rhs_termlist, data, namespace), named)
    doubts = list(idle_powers(text))
    built = formula.build(np.ones(len(data), dtype=bool), doubts=doubts)
    doubts.extend(made_missing(built.design, formula.frame))
    censoring = {name: resolve(value, name, data) for name, value in censoring.items()}
    exog = pd.DataFrame(built.exog, data.index, built.design.column_names)
    checked = from_limits(endog, exog, censoring, missing, Origin(sources, formula.frame, doubts))
    if not checked.kept.all():
        built = formula.build(checked.kept)
        notes = [
            f"{code} has no coefficient for {', '.join(map(repr, levels))}, whose rows were all dropped."
            for code, levels in built.emptied.items()
        ]
        names = list(built.design.column_names)
        checked = replace(checked, exog=built.exog[checked.kept], xnames=names, notes=(*checked.notes, *notes))
    if not checked.xnames:
        raise ValueError(f"the formula needs an intercept or a covariate: {text!r}.")
    formula.design = built.design
    return checked, formula
