"""``get_margeff(by="variable")``: the marginal effect of each variable, through every term that it enters.

A prediction y depends on a variable x through its row's location ``exog @ beta + offset``, and through its spread s:
the row's `exog_scale`, `var_weights` and `exog_re` (which `NewRows` calls `random`). So

    dy/dx = dy/dlocation (dexog/dx @ beta + doffset/dx) + dy/ds ds/dx.

The derivatives of the terms in x hold no parameter, so they are taken once, by differences of the formula.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..data.checks.user_warnings import warn_user
from ..data.new_rows import NewRows
from ..data.tables.arrays import numbers
from ..data.tables.conversion import as_pandas, label_of, plain_columns
from .effects import CENTRES, EffectOptions, Effects, resized
from .predictive import Predictive
from .quantities import location_slope, predicted
from .variables import Variables

_TERMS = ("exog", "offset", "exog_scale", "var_weights", "random")  # fields of `NewRows`: location, then spread
_STEP = 1e-3  # the first step of a finite difference, in standard deviations
_REFINEMENTS = 16  # the most steps that are tried, each an eighth of the one before
_AGREEMENT = 1e-6  # the relative tolerance between two successive derivatives; the second errs 64 times less


class _Effect(NamedTuple):
    by_row: Callable[[Predictive, np.ndarray, Any], np.ndarray]  # takes dy/dlocation, and a divisor: y or 1
    changed: np.ndarray  # a mask of the columns of `exog` that the variable changes


class _UndefinedEffect(ValueError):
    """An effect of the kind that was asked for is not defined for a variable."""


def _stacked(rows: NewRows) -> np.ndarray:
    """All that a variable can change, as one matrix. The weights are logarithms, so that no step leaves their range."""
    with np.errstate(all="ignore"):
        return np.column_stack([np.log(rows.var_weights) if t == "var_weights" else getattr(rows, t) for t in _TERMS])


def _unstacked(matrix: np.ndarray, rows: NewRows) -> NewRows:
    ends = np.cumsum([rows.exog.shape[1], rows.offset.shape[1], rows.exog_scale.shape[1], 1])
    terms: dict[str, Any] = dict(zip(_TERMS, np.split(matrix, ends, axis=1), strict=True))
    terms["var_weights"] = np.exp(terms["var_weights"][:, 0])
    return rows._replace(**terms)


class _EvaluationPoint:
    """The values of the variables at which the effects are taken, in one row or many."""

    def __init__(self, variables: Variables, options: EffectOptions) -> None:
        self.variables, self.options = variables, options
        self.table, self._template = variables.table.copy(), variables.fitted  # it supplies what `table` does not
        self._averages_dummies = False  # whether each dummy is its level's share of the rows, as under at="mean"
        fixed = options.atexog if isinstance(options.atexog, Mapping) else {}
        if options.atexog is not None and not isinstance(options.atexog, Mapping):
            self._use_atexog_table(as_pandas(options.atexog))
        free = [name for name in variables.varying if name not in fixed]
        self._averages_dummies = options.at == "mean" and not all(map(self._is_numerical, free))
        if options.at != "overall":
            self._centre(free)
        for name, value in fixed.items():
            self._hold_at(name, value)
        self.rows = self._checked_rows(self.table)

    def _is_numerical(self, name: str) -> bool:
        variables = self.variables
        return name not in variables.table or (variables.is_number(name) and name not in variables.levels)

    def _use_atexog_table(self, given: Any) -> None:
        names = list(self.table)
        if not isinstance(given, pd.DataFrame) or any(label_of(given, name) is None for name in names):
            raise ValueError(f'with by="variable", atexog must be a dict, or a table with the columns {names}.')
        row_terms = [name for name in self.variables.in_row_terms if name in given]  # named as an offset or weights
        given = plain_columns(given, list(dict.fromkeys(names + row_terms)))
        # The template can take another number of rows only if nothing that the table lacks varies between its rows.
        first_repeated, others = np.zeros(len(self.table), dtype=int), []
        if len(given):  # so give every row the same variables; `level` is a quantile's probability, or a threshold
            others = [_stacked(self._checked_rows(given.iloc[first_repeated])), self._template.level]
        self._template = resized(self._template, len(given), others, self.options.at)
        self.table = (given.iloc[first_repeated] if len(given) == 1 else given).reset_index(drop=True)

    def _centre(self, names: list[str]) -> None:
        """Set variables as `at` says: a factor to its reference level for "zero", and to its mode for "median"."""
        at, counts, scale = self.options.at, self._template.counts, self._template.exog_scale
        centres = [CENTRES[at](column, counts) for column in scale.T]  # for an exog_scale that was given as an array
        self._template = self._template._replace(exog_scale=np.broadcast_to(centres, scale.shape))
        for name in names:
            if self._is_numerical(name):
                self.table[name] = CENTRES[at](self.table[name].to_numpy(float), counts)
            elif at == "zero" and name in self.variables.levels:
                self.table[name] = self._constant_column(self.variables.levels[name].values[0])
            elif at != "mean":
                codes, values = pd.factorize(self.table[name], use_na_sentinel=False)
                self.table[name] = self._constant_column(values[np.bincount(codes, counts).argmax()])

    def _constant_column(self, value: Any) -> pd.Series:
        return pd.Series([value] * len(self.table))

    def _hold_at(self, name: Any, value: Any) -> None:
        if name not in (names := list(dict.fromkeys([*self.table, *self.variables.in_row_terms]))):
            raise ValueError(f'with by="variable", the keys of atexog must be among {names}, not {name!r}.')
        value = numbers(value, f"atexog[{name!r}]") if self._is_numerical(name) else np.asarray(value, dtype=object)
        if value.shape != () and self._averages_dummies:
            raise ValueError(f"with at='mean' and a categorical variable, atexog[{name!r}] must be one value.")
        if value.shape not in ((), (len(self.table),)):
            raise ValueError(f"atexog[{name!r}] must be one value, or one for each row.")
        self.table[name] = pd.Series(np.broadcast_to(value, len(self.table)).tolist())

    def _rows_of(self, table: pd.DataFrame) -> NewRows:
        rows = self.variables.rows(table, self._template)
        if not self._averages_dummies:
            return rows
        means = (np.average(part, axis=0, weights=rows.counts) for part in (rows.exog, rows.exog_scale))
        exog, exog_scale = (np.tile(mean, (len(table), 1)) for mean in means)
        return rows._replace(exog=exog, exog_scale=exog_scale)

    def _checked_rows(self, table: pd.DataFrame) -> NewRows:
        where = f"at={self.options.at!r}" + " and atexog" * (self.options.atexog is not None)
        try:
            rows = self._rows_of(table)
        except patsy.PatsyError as error:
            raise ValueError(f"the formula cannot be evaluated at the values of {where}: {error.message}") from None
        if not np.isfinite(_stacked(rows)).all():
            raise ValueError(f"the formula's terms are not all finite at the values of {where}.")
        return rows

    def moved(self, name: str, values: Any) -> NewRows:
        """The rows with other values of one variable. Their terms may be NaN."""
        column = pd.Series(values) if isinstance(values, np.ndarray) else self._constant_column(values)
        try:
            return self._rows_of(self.table.assign(**{name: column}))
        except patsy.PatsyError as error:
            raise _UndefinedEffect(f"the formula cannot be evaluated when it changes ({error.message})") from None


def _term_slopes(point: _EvaluationPoint, name: str) -> np.ndarray:
    """The derivative of the `_stacked` terms in one variable, with the step cut in each row until it settles."""
    x, observed = point.table[name].to_numpy(float), point.variables.table[name].to_numpy(float)
    here = _stacked(point.moved(name, x))  # in double precision, whatever the column's
    typical = _stacked(point.variables.fitted).std(axis=0) / observed.std()  # the usual size of each slope
    slopes, previous, unsettled = np.zeros(here.shape), np.full(here.shape, np.nan), np.ones(len(x), dtype=bool)
    for step in _STEP * observed.std() / 8.0 ** np.arange(_REFINEMENTS):
        # A spline ends where the data do, so at either end both nodes lie on the inner side.
        first = np.where(x + step > observed.max(), x - 2 * step, x + step)
        second = np.where(x - step < observed.min(), x + 2 * step, x - step)
        a, b = (first - x)[:, None], (second - x)[:, None]
        with np.errstate(all="ignore"):
            rise_a, rise_b = (_stacked(point.moved(name, nodes)) - here for nodes in (first, second))
            slope = (rise_a * b / a - rise_b * a / b) / (b - a)  # the slope of the parabola through the three points
            rounding = 16 * np.finfo(float).eps * np.abs(here) / step
            agrees = np.abs(slope - previous) <= _AGREEMENT * (np.abs(slope) + 1e-2 * typical) + rounding
        slopes[unsettled], previous = slope[unsettled], slope
        unsettled &= ~(agrees & np.isfinite(slope)).all(axis=1)
        if not unsettled.any():
            return slopes
    raise _UndefinedEffect(f"the formula has no finite derivative in it at {x[unsettled][0]:g}")


def _derivative(point: _EvaluationPoint, name: str) -> _Effect:
    if code := point.variables.step_function(name):
        raise _UndefinedEffect(f"{code} changes in steps, which a derivative would miss. Make that factor a column")
    rows, which, slopes = point.rows, point.options.which, _term_slopes(point, name)
    k, p = rows.exog.shape[1], rows.offset.shape[1]  # `slopes` has k columns for exog, p for the offset, then s
    factor = point.table[[name]].to_numpy(float) if point.options.in_log_x else 1.0  # d/dlog(x) = x d/dx
    spread_slopes = np.where(np.arange(slopes.shape[1]) < k + p, 0.0, slopes)  # ds/dx
    sizes = _stacked(point.variables.fitted).std(axis=0)  # so `rate` is in standard deviations per unit of x
    rate = (np.abs(spread_slopes) / np.where(sizes > 0, sizes, np.inf)).max(axis=1, keepdims=True)
    step = _STEP / np.where(rate > 0, rate, 1.0)  # moves no term by more than _STEP standard deviations
    wider, narrower = (_unstacked(_stacked(rows) + sign * step * spread_slopes, rows) for sign in (1, -1))

    def effect(predictive: Predictive, dy_dlocation: np.ndarray, divisor: Any) -> np.ndarray:
        change = dy_dlocation * (slopes[:, :k] @ predictive.coef + slopes[:, k : k + p])
        if spread_slopes.any():
            change += (predicted(predictive, wider, which) - predicted(predictive, narrower, which)) / (2 * step)
        return np.asarray(factor * change / divisor)

    return _Effect(effect, slopes[:, :k].any(axis=0))


def _change(point: _EvaluationPoint, name: str, start: Any, end: Any, distance: float = 1.0) -> _Effect:
    """The change in the prediction as a variable goes from `start` to `end`, divided by `distance`."""
    before, after, outcome = point.moved(name, start), point.moved(name, end), point.options.outcome
    if not (np.isfinite(_stacked(before)).all() and np.isfinite(_stacked(after)).all()):
        raise _UndefinedEffect("the formula's terms are not all finite at the values that are compared")
    changed = (after.exog != before.exog).any(axis=0)
    return _Effect(lambda fit, *_: (outcome(fit, after) - outcome(fit, before)) / distance, changed)


def _numerical_effect(point: _EvaluationPoint, name: str) -> _Effect:
    if not point.variables.is_number(name):
        raise _UndefinedEffect("it holds dates or times. Make the number that the formula takes from it a column")
    observed, x = point.variables.table[name].to_numpy(float), point.table[name].to_numpy(float)
    if point.options.is_dummy(observed):
        return _change(point, name, 0, 1)
    if point.options.is_count(observed):
        return _change(point, name, x - 1, x + 1, distance=2.0)
    return _derivative(point, name)


def variable_effects(variables: Variables, options: EffectOptions) -> Effects:
    """The effect of each numerical variable, and of each level of a categorical one against its reference level."""
    point = _EvaluationPoint(variables, options)
    makers: list[tuple[str, Callable[[], _Effect]]] = []
    for name in variables.varying:
        if levels := variables.levels.get(name):
            for label, value in zip(levels.labels[1:], levels.values[1:], strict=True):
                makers.append((label, partial(_change, point, name, levels.values[0], value)))
        else:
            makers.append((name, partial(_numerical_effect, point, name)))
    effects, changed = {}, np.zeros((len(makers), point.rows.exog.shape[1]), dtype=bool)
    for position, (label, make) in enumerate(makers):
        try:
            effects[position], changed[position] = make()
        except _UndefinedEffect as reason:
            warn_user(f"the effect of {label} is NaN, because {reason}.")
    rows, shares = point.rows, point.rows.counts / point.rows.counts.sum()

    def table(predictive: Predictive) -> np.ndarray:
        dy_dlocation = location_slope(predictive, rows, options.which)
        divisor = predicted(predictive, rows, options.which) if options.in_log_y else 1.0
        averages = np.full((len(makers), rows.offset.shape[1]), np.nan)
        for position, effect in effects.items():
            averages[position] = shares @ effect(predictive, dy_dlocation, divisor)
        return averages

    return Effects([label for label, _ in makers], rows, table, changed)
