"""Design matrices from patsy formulas, with every row kept in place so that detection limits and masks stay aligned."""

import sys
import unicodedata
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..checks.sizes import check_design
from ..checks.user_warnings import warn_user
from ..dataset import Data
from ..tables.arrays import numbers, shared_index
from ..tables.conversion import as_pandas, label_of, plain, plain_columns, with_fitted_dtype
from .factor_checks import depends_on_other_rows, empty_cells, refuse_empty, unintended_categories, unusable_columns
from .factors import Factor, PatsyTable
from .grammar import is_column_name, names_in, terms_of


class BuiltDesign(NamedTuple):
    exog: np.ndarray  # NaN where a row has a missing value, or a level that was dropped
    names: list[str]
    design: patsy.DesignInfo
    emptied: dict[str, list[Any]]  # the levels of each factor that only unused rows have


@dataclass
class Formula:
    """A formula, with all that builds new rows' covariates, detection limits and row terms (offset, weights)."""

    text: str
    frame: pd.DataFrame  # the columns that the right side names, which fix its categories and transforms
    variables: dict[str, Any]  # the other names in it, with their values from the caller's namespace
    named: dict[str, Any]  # the detection limits and row terms that were given by the names of their columns
    scale: "Formula | None" = None  # the formula for `exog_scale`
    is_scale: bool = False  # whether this is the formula for `exog_scale`, whose intercept gives no column
    effects: tuple["Formula", ...] = ()  # the formulas for `exog_re`: `re_formula`, or one for each random term
    is_effects: bool = False  # whether this is one of those
    first_effect: int = 0  # if so, the first column of `exog_re` that it gives
    written: str | None = None  # the user's own text, if this is the fixed part or a term of one with random terms
    factors: tuple[tuple[str, ...], ...] = ()  # the columns of each grouping factor of those terms
    level_parts: dict[str, list[Any]] = field(default_factory=dict)  # for a factor such as a:b, each level's (a, b)
    design: patsy.DesignInfo | None = None  # cannot be stored, so a loaded model builds it again

    @property
    def _argument(self) -> str:
        if self.is_effects:
            return self.written or "re_formula"
        return "exog_scale_formula" if self.is_scale else "the formula"

    def build(
        self, used: np.ndarray, fallback: dict[str, Any] | None = None, warnings: list[str] | None = None, p: int = 1
    ) -> BuiltDesign:
        """The design matrix of `frame` for p responses, with the levels that occur in the rows that `used` marks.

        On the first build, pass a list to collect the `warnings`. Only then is a design that cannot be fitted refused.
        A name that is in neither `frame` nor `variables` is looked up in `fallback`.
        """
        parsed = terms_of(self.text).rhs_termlist
        factors = {f.code: Factor(f.code, takes_times=warnings is None) for term in parsed for f in term.factors}
        terms = [patsy.Term([factors[f.code] for f in term.factors]) for term in parsed]
        environment = patsy.EvalEnvironment([self.variables, fallback or {}])
        # Each factor is first taken alone and without its contrasts, to learn the design's size before making it.
        alone = list(dict.fromkeys(patsy.Term(one) for term in terms for one in [[f] for f in term.factors] or [[]]))
        try:
            design, emptied = design_of(alone, self.frame, environment), {}
        except (patsy.PatsyError, TypeError, IndexError) as error:
            is_data_error = isinstance(error.__cause__ or error, TypeError | ValueError | IndexError)
            if warnings is not None and is_data_error and (causes := list(unusable_columns(terms, self.frame))):
                raise ValueError(f"cannot evaluate {self._argument}: {' '.join(causes)}") from error
            raise
        infos = sorted(design.factor_infos.values(), key=lambda info: info.factor.code)
        categorical = [info for info in infos if info.type == "categorical"]
        if warnings is not None:
            for info in infos:
                refuse_empty(info, self.frame, self._argument)
            warnings.extend(message for info in categorical for message in unintended_categories(info, self.frame))
        for info in categorical:
            if levels := info.factor.fix_levels(info, self.frame, used):
                emptied[info.factor.code] = levels
        if warnings is not None:
            sizes = {info.factor.code: info.factor.size(info) for info in infos}
            check_design(terms, sizes, len(self.frame), self._argument, p)
        try:
            if categorical or alone != terms:
                design = design_of(terms, self.frame, environment)
        except patsy.PatsyError as error:
            if all(info.factor.levels == info.categories for info in categorical):
                raise
            problem = "a level that the formula names has no row that is used"
            raise ValueError(f"{problem}: {error.message}. Name another.") from None
        first = self._first_column(design)
        return BuiltDesign(matrix_of(design, self.frame)[:, first:], design.column_names[first:], design, emptied)

    def _first_column(self, design: patsy.DesignInfo) -> int:
        return int(self.is_scale and patsy.INTERCEPT in design.terms)  # the scale's intercept only sets the coding

    def design_for(self, fitted: Data) -> patsy.DesignInfo:
        """The patsy design. After loading, it is rebuilt with the user's own functions taken from the main module."""
        if self.design is not None:
            return self.design
        argument, names = ("exog_scale", list(fitted.scale_names)) if self.is_scale else ("exog", fitted.xnames)
        argument, names = ("exog_re", list(fitted.re_names)) if self.is_effects else (argument, names)
        try:
            built = self.build(fitted.kept, vars(sys.modules["__main__"]))
            values, before = built.exog[fitted.kept], getattr(fitted, argument)
            before = before[:, self.first_effect :][:, : values.shape[1]] if self.is_effects else before
            same = values.shape == before.shape and np.allclose(values, before, rtol=1e-9, atol=1e-12)
            problem = "" if same else "it no longer gives the covariates that were fitted"
        except patsy.PatsyError as error:
            problem = error.message
        if problem:
            raise ValueError(
                f"cannot apply the saved formula to new rows: {problem}. Define its functions in the main "
                f"module as they were, or pass {argument} as an array with the columns {names}."
            )
        self.design = built.design
        return built.design

    def covariates(self, data: pd.DataFrame, fitted: Data) -> np.ndarray:
        """The design matrix of the new rows `data`, coded as in the `fitted` data set."""
        design = self.design_for(fitted)
        if absent := [name for name in self.frame if label_of(data, name) is None]:
            raise ValueError(f"exog lacks the columns {absent}, which {self._argument} uses.")
        sized = {name: v for name, v in self.variables.items() if isinstance(v, Sized) and getattr(v, "ndim", 1) != 0}
        by_row = [name for name, value in sized.items() if len(value) == len(self.frame)]  # `data` may replace these
        frame = plain_columns(data, [*self.frame, *(name for name in by_row if name in data)])
        for name, column in self.frame.items():
            if column.dtype.kind in "iuf" and frame[name].dtype == object:  # blank in every row, or text
                frame[name] = numbers(frame[name], f"exog column {name!r}")
            frame[name] = with_fitted_dtype(frame[name], column).array
        exog = matrix_of(design, frame)[:, self._first_column(design) :]
        if (codes := self._row_dependent_factors) and not frame.equals(self.frame):
            problem = f"{', '.join(codes)} depends on the other rows of its table"
            remedy = "Use center(), standardize() or fixed numbers, or make it a column."
            warn_user(f"{problem}, so it means something else in the new rows than in the fit. {remedy}")
        return exog

    def exog_re(self, data: pd.DataFrame, fitted: Data) -> np.ndarray:
        """The covariates of the random effects in the new rows `data`."""
        return np.hstack([part.covariates(data, fitted) for part in self.effects])

    @cached_property
    def _row_dependent_factors(self) -> list[str]:
        assert self.design is not None
        return [f.code for f, info in self.design.factor_infos.items() if depends_on_other_rows(info, self.frame)]

    def empty_cells(self, fitted: Data) -> list[str]:
        return list(empty_cells(self.design_for(fitted), self.frame, fitted.kept))


def design_of(terms: list[patsy.Term], frame: pd.DataFrame, environment: patsy.EvalEnvironment) -> patsy.DesignInfo:
    with np.errstate(all="ignore"):
        return patsy.design_matrix_builders([terms], lambda: iter([PatsyTable(frame)]), environment)[0]


def matrix_of(design: patsy.DesignInfo, frame: pd.DataFrame, missing: Any = "drop") -> np.ndarray:
    """The design matrix, with a row for each in `frame`. A row that patsy drops under `missing` is all NaN."""
    if not design.factor_infos:
        return np.ones((len(frame), 1))
    for factor, info in design.factor_infos.items():
        is_outside = is_column_name(factor.code) and factor.code not in frame  # a variable of the namespace
        if is_outside and len(values := factor.values(info.state, frame)[0]) != len(frame):
            raise ValueError(f"{factor.code} has {len(values)} rows, but the table has {len(frame)}. Make it a column.")
    if len(whole := patsy.build_design_matrices([design], PatsyTable(frame), missing)[0]) == len(frame):
        return np.asarray(whole)
    (matrix,) = patsy.build_design_matrices([design], PatsyTable(frame), missing, "dataframe")  # labels the kept rows
    if len(matrix) > len(frame):
        raise ValueError(f"the formula gives {len(matrix)} rows, but the table has {len(frame)}.")
    return matrix.reindex(range(len(frame))).to_numpy()


def scope_of(
    terms: list[patsy.Term], data: pd.DataFrame, namespace: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns of `data` that the terms name, and the variables that they take from `namespace`."""
    variables: dict[str, Any] = {"np": np}
    columns, operands = [], names_in(terms, functions=False)  # so a column Q or C does not hide patsy's function
    for name in names_in(terms):
        read = unicodedata.normalize("NFKC", name) if name.isidentifier() else name  # as Python reads it
        is_outside = read in namespace and name not in data and read not in data
        if name in operands and not is_outside and label_of(data, name) is not None:
            columns.append(name)
        elif read in namespace:
            variables[read] = namespace[read]
    for name, value in variables.items():
        converted = as_pandas(value)
        if isinstance(converted, pd.Series | pd.DataFrame) and len(converted) == len(data):
            shared_index({"data": data, name: value})
            converted = converted.set_axis(data.index).copy()
            variables[name] = plain(converted) if isinstance(converted, pd.Series) else converted
    return plain_columns(data, columns), variables
