"""The variables of a model's formulas, which ``get_margeff(by="variable")`` changes one at a time.

In patsy's words, ``age`` is a variable, ``I(age > 40)`` a factor (categorical or not), and a product of factors a term.
A row term is an offset, weight or scale covariate; `Formula.named` has those that were given as names of columns.
"""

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


def _variable_values(formula: Formula) -> dict[str, Any]:
    """What a formula names that has a value for each row: its table's columns, and arrays from outside the table."""
    types = list | tuple | np.ndarray | pd.Series | pd.DataFrame
    arrays = {name: a for name, a in formula.variables.items() if isinstance(a, types) and getattr(a, "ndim", 1) > 0}
    return dict(formula.frame.items()) | {name: a for name, a in arrays.items() if len(a) == len(formula.frame)}


def _named_columns(formula: Formula, term: str) -> dict[str, list[int] | slice]:
    """The names that a row term was given by, each with the columns of that term which it fills."""
    given = formula.named.get(term, [])
    if isinstance(given, str):
        return {given: slice(None)}
    names = [entry if isinstance(entry, str) else None for entry in given]
    return {name: [j for j, other in enumerate(names) if other == name] for name in names if name is not None}


def in_several_columns(formula: Formula, data: Data) -> list[str]:
    """The variables that cannot change in one column of `exog` alone. The dummies of a factor count as one column."""
    terms = terms_of(formula.text).rhs_termlist
    found = {name for name in names_in(terms) if sum(name in names_in([term]) for term in terms) > 1}
    with contextlib.suppress(ValueError):  # a saved formula whose functions are gone still has its terms
        design = formula.design_for(data)
        for term, columns in design.term_slices.items():
            if columns.stop - columns.start > 1 and not is_categorical(term, design):  # such as a spline
                found.update(names_in([term]))
    found.update(_named_columns(formula, "offset"), _named_columns(formula, "var_weights"))
    # A column of `exog_scale` that equals one of `exog` is changed with it, so it does not count as another.
    is_shared = shared_columns(data.exog, data.exog_scale).any(axis=0)
    if not is_shared.all():
        found.update(name for name, at in _named_columns(formula, "exog_scale").items() if not is_shared[at].all())
        if formula.scale:
            found.update(names_in([term for term in terms_of(formula.scale.text).rhs_termlist if term not in terms]))
    return [name for name, values in _variable_values(formula).items() if name in found and np.ndim(values) == 1]


class Levels(NamedTuple):
    """The levels of a categorical variable, with the reference level first."""

    labels: list[str]  # such as "zone[T.b]", as patsy names a treatment contrast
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
        self._uses: dict[str, list[_FactorUse]] = {}  # for each variable, the factors that it enters
        columns = {}
        for part in filter(None, (formula, formula.scale, *formula.effects)):
            for name, values, use in self._uses_in(part):
                self._uses.setdefault(name, []).append(use)
                columns[name] = plain(pd.Series(values))[data.kept].reset_index(drop=True)
        for name, at in self._named["exog_scale"].items():
            assert data.exog_scale is not None
            columns.setdefault(name, pd.Series(data.exog_scale[:, at][:, 0]))
        self.table = pd.DataFrame(columns, pd.RangeIndex(len(data.exog)))  # a column for each variable
        self.varying = [name for name in columns if self.table[name].nunique() > 1]
        self.in_row_terms = [name for names in self._named.values() for name in names]  # names of variables
        self.levels = {name: levels for name in self.varying if (levels := self._levels(name))}
        self._shared = shared_columns(data.exog, data.exog_scale)

    def _uses_in(self, part: Formula) -> Iterator[tuple[str, Any, _FactorUse]]:
        """Yield the name, values and factor of each use of a variable in this formula, in the order of its text."""
        design, by_row = part.design_for(self._data), _variable_values(part)
        infos = {factor.code: info for factor, info in design.factor_infos.items()}
        for code in dict.fromkeys(factor.code for term in terms_of(part.text).rhs_termlist for factor in term.factors):
            if depends_on_other_rows(infos[code], part.frame):
                cause = f'by="variable" changes one row at a time, but {code} depends on the other rows of its table.'
                raise ValueError(f"{cause} Use center(), standardize() or fixed numbers, or make it a column.")
            for name in (name for name in names_in([patsy.Term([infos[code].factor])]) if name in by_row):
                if np.ndim(by_row[name]) != 1:
                    cause = f'by="variable" needs variables of one column, but {name} in {code} has several.'
                    raise ValueError(f"{cause} Name each as a column of the data.")
                yield name, by_row[name], _FactorUse(infos[code], design)

    def is_number(self, name: str) -> bool:
        return self.table[name].dtype.kind in "iuf"

    def _levels(self, name: str) -> Levels | None:
        """The levels that a variable's effects compare; None for numbers and dates that no factor makes categorical.

        A categorical factor of this variable alone, such as ``C(dose)``, gives them if the variable enters nothing
        else, or if each value is a level of its own. Otherwise each distinct text or Boolean value is a level.
        """
        column, uses = self.table[name], self._uses.get(name, [])
        has_one_factor = len({use.info.factor.code for use in uses}) == 1 and name not in self.in_row_terms
        for use in uses:
            variables = [other for other in names_in([patsy.Term([use.info.factor])]) if other in self.table]
            if use.info.type != "categorical" or variables != [name]:
                continue
            codes, first = np.unique(level_codes(use.values(self.table), use.info.categories)[0], return_index=True)
            if (is_one_to_one := len(codes) == column.nunique()) or has_one_factor:
                order = np.argsort(codes != use.reference(), kind="stable")  # the reference level first
                levels, values = [use.info.categories[i] for i in codes[order]], column.iloc[first[order]].tolist()
                prefix = name if is_one_to_one and levels == values else use.info.factor.code
                return Levels([f"{prefix}[T.{level}]" for level in levels], values)
        values = None if column.dtype.kind in "iufmM" else pd.factorize(column, sort=True)[1].tolist()
        return None if values is None else Levels([f"{name}[T.{value}]" for value in values], values)

    def step_function(self, name: str) -> str | None:
        """The text of a factor that is a step function of this numerical variable, such as ``I(age > 40)``, if any."""
        column = self.table[name]  # it is moved a little toward its mean, which keeps it within a spline's range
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
                if not ((change > 0) & (change < 1e-3 * np.ptp(before, axis=0))).any():  # no row changes smoothly
                    return code
        return None

    def rows(self, table: pd.DataFrame, rows: NewRows) -> NewRows:
        """`rows` with the covariates and row terms that the variables in `table` give. Detection limits stay."""
        formula, data = self._formula, self._data
        rows = with_exog(rows, formula.covariates(table, data), self._shared)
        if formula.scale:
            rows = rows._replace(exog_scale=formula.scale.covariates(table, data))
        if formula.effects:
            exog_re = formula.exog_re(table, data)
            group = rows.random[:, exog_re.shape[1] :]  # `random` is `exog_re`, and then a column for the row's group
            rows = rows._replace(random=np.hstack([exog_re, group]))
        for term, named in self._named.items():
            values = np.array(getattr(rows, term), dtype=float)
            for name in named.keys() & set(table):
                (values[:, None] if values.ndim == 1 else values)[:, named[name]] = table[[name]].to_numpy(float)
            rows = rows._replace(**{term: values})  # type: ignore[arg-type]
        return rows


def is_categorical(term: patsy.Term, design: patsy.DesignInfo) -> bool:
    return [design.factor_infos[factor].type for factor in term.factors] == ["categorical"]  # not an interaction
