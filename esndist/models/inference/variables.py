"""The variables of a model's formulas: which terms each enters, its levels, and the rows that a table of them gives."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..data.dataset import Data
from ..data.formulas.factor_checks import depends_on_other_rows
from ..data.formulas.factors import level_codes
from ..data.formulas.formula import Formula
from ..data.formulas.grammar import is_column_name, names_in, terms_of
from ..data.new_rows import NewRows
from ..data.tables.conversion import plain
from .effects import shared_columns, with_exog

_ROW_TERMS = ("exog_scale", "offset", "var_weights")  # the arguments of a prediction that may name columns


def _by_row(formula: Formula) -> dict[str, Any]:
    """What a formula names that has a value for each row: its table's columns, and arrays from outside the table."""
    arrays = {
        name: value
        for name, value in formula.variables.items()
        if isinstance(value, list | tuple | np.ndarray | pd.Series | pd.DataFrame) and getattr(value, "ndim", 1) > 0
    }
    return dict(formula.frame.items()) | {name: a for name, a in arrays.items() if len(a) == len(formula.frame)}


def _named_columns(formula: Formula, term: str) -> dict[str, list[int] | slice]:
    """The names that a row term was given by, each with the columns of that term which it fills."""
    given = formula.named.get(term, [])
    if isinstance(given, str):
        return {given: slice(None)}
    names = [entry if isinstance(entry, str) else None for entry in given]
    return {name: [j for j, other in enumerate(names) if other == name] for name in names if name is not None}


def _terms(formula: Formula) -> list[patsy.Term]:
    return list(terms_of(formula.text).rhs_termlist)


def in_several_columns(formula: Formula, data: Data) -> list[str]:
    """The variables that cannot change in one column of `exog` alone. The dummies of a factor count as one column."""
    terms, wide = _terms(formula), set()
    with contextlib.suppress(ValueError):  # a saved formula whose functions are gone still has its terms
        design = formula.design_for(data)
        for term, columns in design.term_slices.items():
            is_factor = [design.factor_infos[factor].type for factor in term.factors] == ["categorical"]
            if columns.stop - columns.start > 1 and not is_factor:
                wide.update(names_in([term]))
    elsewhere = {*_named_columns(formula, "offset"), *_named_columns(formula, "var_weights")}
    is_shared = shared_columns(data.exog, data.exog_scale).any(axis=0)  # such a column follows that of `exog`
    if not is_shared.all():
        elsewhere.update(name for name, at in _named_columns(formula, "exog_scale").items() if not is_shared[at].all())
        if formula.scale:
            elsewhere.update(names_in([term for term in _terms(formula.scale) if term not in terms]))
    return [
        name
        for name, values in _by_row(formula).items()
        if np.ndim(values) == 1
        and (name in wide or name in elsewhere or sum(name in names_in([term]) for term in terms) > 1)
    ]


class Levels(NamedTuple):
    """The levels of a categorical variable, with the reference level first."""

    labels: list[str]  # as patsy names a treatment contrast
    values: list[Any]  # for each level, a value of the variable that has it


class _FactorUse(NamedTuple):
    """A factor in one of the formulas."""

    info: patsy.FactorInfo
    design: patsy.DesignInfo

    def values(self, table: pd.DataFrame) -> Any:
        return self.info.factor.values(self.info.state, table)[0]

    def reference(self) -> int:
        """The position of the level whose dummies are all zero, or else of the first."""
        for subterm in (subterm for subterms in self.design.term_codings.values() for subterm in subterms):
            if (coding := subterm.contrast_matrices.get(self.info.factor)) is not None:
                is_zero = ~coding.matrix.any(axis=1)
                if is_zero.sum() == 1 and np.isin(coding.matrix, (0, 1)).all():
                    return int(is_zero.argmax())
        return 0


class Variables:
    """The variables of the formulas for the location, the scale and the random effects, in the fitted rows."""

    def __init__(self, formula: Formula, data: Data, fitted: NewRows) -> None:
        self._formula, self._data, self.fitted = formula, data, fitted
        self._named = {term: _named_columns(formula, term) for term in _ROW_TERMS}
        self._uses: dict[str, list[_FactorUse]] = {}
        columns = {}
        for part in filter(None, (formula, formula.scale, formula.effects)):
            for name, values, use in self._uses_in(part):
                self._uses.setdefault(name, []).append(use)
                columns[name] = plain(pd.Series(values))[data.kept].reset_index(drop=True)
        for name, at in self._named["exog_scale"].items():
            assert data.exog_scale is not None
            columns.setdefault(name, pd.Series(data.exog_scale[:, at][:, 0]))
        self.table = pd.DataFrame(columns, pd.RangeIndex(len(data.exog)))
        self.varying = [name for name in columns if self.table[name].nunique() > 1]
        self.row_terms = [name for names in self._named.values() for name in names]
        self.levels = {name: levels for name in self.varying if (levels := self._levels(name))}
        self._shared = shared_columns(data.exog, data.exog_scale)

    def _uses_in(self, part: Formula) -> Iterator[tuple[str, Any, _FactorUse]]:
        """Each variable in each factor, in the order of the formula's text."""
        design, by_row = part.design_for(self._data), _by_row(part)
        infos = {factor.code: info for factor, info in design.factor_infos.items()}
        for code in dict.fromkeys(factor.code for term in _terms(part) for factor in term.factors):
            if depends_on_other_rows(infos[code], part.frame):
                raise ValueError(
                    f'by="variable" changes one row at a time, but {code} depends on the other rows of its table. '
                    "Use center(), standardize() or fixed numbers, or make it a column."
                )
            for name in (name for name in names_in([patsy.Term([infos[code].factor])]) if name in by_row):
                if np.ndim(by_row[name]) != 1:
                    raise ValueError(
                        f'by="variable" needs variables of one column, but {name} in {code} has several. '
                        "Name each as a column of the data."
                    )
                yield name, by_row[name], _FactorUse(infos[code], design)

    def is_number(self, name: str) -> bool:
        return self.table[name].dtype.kind in "iuf"

    def _levels(self, name: str) -> Levels | None:
        """The levels of a factor that holds all that the model uses of the variable; else its text or flag values."""
        column, uses = self.table[name], self._uses.get(name, [])
        has_one_factor = len({use.info.factor.code for use in uses}) == 1 and name not in self.row_terms
        for use in uses:
            code, categories = use.info.factor.code, use.info.categories
            has_no_other = [other for other in names_in([patsy.Term([use.info.factor])]) if other in self.table] == [
                name
            ]
            if use.info.type != "categorical" or not has_no_other:
                continue
            codes, first = np.unique(level_codes(use.values(self.table), categories)[0], return_index=True)
            if has_one_factor or len(codes) == column.nunique():
                order = np.argsort(codes != use.reference(), kind="stable")
                levels, values = [categories[i] for i in codes[order]], column.iloc[first[order]].tolist()
                prefix = name if len(codes) == column.nunique() and levels == values else code
                return Levels([f"{prefix}[T.{level}]" for level in levels], values)
        if column.dtype.kind in "iufmM":
            return None
        values = pd.factorize(column, sort=True)[1].tolist()
        return Levels([f"{name}[T.{value}]" for value in values], values)

    def step_function(self, name: str) -> str | None:
        """A factor that changes only in steps as a numerical variable does, such as ``I(age > 40)``."""
        column = self.table[name]
        perturbed = self.table.assign(**{name: column + 1e-7 * (column.mean() - column.astype(float))})
        for use in self._uses.get(name, []):
            code: str = use.info.factor.code
            if use.info.type == "categorical":
                return code
            if not is_column_name(code):
                try:
                    before, after = (np.asarray(use.values(table), dtype=float) for table in (self.table, perturbed))
                except patsy.PatsyError:  # it takes only whole numbers, as an index does
                    return code
                change = np.abs(after - before)
                if not ((change > 0) & (change < 1e-3 * np.ptp(before, axis=0))).any():
                    return code
        return None

    def rows(self, table: pd.DataFrame, rows: NewRows) -> NewRows:
        """`rows` with all that the variables determine taken from `table`. Detection limits and counts stay."""
        formula, data = self._formula, self._data
        rows = with_exog(rows, formula.covariates(table, data), self._shared)
        if formula.scale:
            rows = rows._replace(exog_scale=formula.scale.covariates(table, data))
        if formula.effects:
            z = formula.effects.covariates(table, data)
            rows = rows._replace(random=np.hstack([z, rows.random[:, z.shape[1] :]]))
        for term, named in self._named.items():
            values = np.array(getattr(rows, term), dtype=float)
            for name in named.keys() & set(table):
                (values[:, None] if values.ndim == 1 else values)[:, named[name]] = table[[name]].to_numpy(float)
            rows = rows._replace(**{term: values})  # type: ignore[arg-type]
        return rows
