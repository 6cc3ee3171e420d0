"""The covariates, detection limits, offsets and weights of the rows that a prediction is for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .censoring import limits
from .checks.choices import one_of
from .checks.user_warnings import warn_user
from .dataset import Data, to_model_scale
from .formulas.formula import Formula
from .formulas.named_columns import resolve
from .laboratory.flags import holds_flags
from .row_terms import invalid_rows, read_row_term
from .tables.arrays import check_responses, column_names, per_cell, shared_index, table
from .tables.conversion import as_frame, as_pandas, unlabelled

# Each kind of prediction, and the arguments that it alone takes.
KINDS: dict[str, tuple[str, ...]] = {"mean": (), "linear": (), "quantile": ("q",), "exceedance": ("threshold",)}
KINDS |= dict.fromkeys(("observed", "prob_censored"), ("left", "right"))


class NewRows(NamedTuple):
    """The n rows that a prediction of p responses is for. Field names are keys of saved files.

    exog : (n, k) covariates of the location. A NaN gives a NaN prediction.
    exog_scale : (n, m) covariates that multiply the scale by ``exp(exog_scale @ gamma)``; m may be 0.
    var_weights : (n,); row i has the scale matrix ``Sigma / var_weights[i]``.
    counts : (n,), the weight of each row in an average over the rows, such as its frequency weight.
    offset : (n, p), added to the location, on the model's scale.
    left, right : (n, p) detection limits on the model's scale; -inf and inf if the prediction takes none.
    level : (n, p), the probability of a quantile, or the threshold of an exceedance on the model's scale; otherwise 0.
    random : in a mixed model, the columns of `exog_re` and then one with the position of the row's group among the
        fitted groups, or -1 for a new group or none. In other models it has no columns.
    time : (n, 1) times in the units of `Data.time`, if a group's correlated errors are used; otherwise no columns.
    other_groups : for each later grouping factor, the position of the row's level among the fitted ones, or -1.
    log : whether the model's scale is the logarithm of the data's own units.
    index : the row labels, or None.
    """

    exog: np.ndarray
    exog_scale: np.ndarray
    var_weights: np.ndarray
    counts: np.ndarray
    offset: np.ndarray
    left: np.ndarray
    right: np.ndarray
    level: np.ndarray
    random: np.ndarray
    time: np.ndarray
    other_groups: np.ndarray
    log: bool
    index: pd.Index | None  # type: ignore[assignment]

    def take(self, rows: Any) -> "NewRows":
        """The rows that `rows` selects, without their labels."""
        *arrays, log, _ = self  # every field but the last two, `log` and `index`, has a row for each row
        return NewRows._make([*(array[rows] for array in arrays), log, None])

    def has_fitted_level(self) -> np.ndarray:
        """A mask of the rows that are given the effects of a fitted group, of any factor."""
        return np.asarray((self.random[:, -1:] >= 0).any(axis=1) | (self.other_groups >= 0).any(axis=1))

    def of(self, j: int) -> "NewRows":
        """The rows with the offset, detection limits and level of response j alone."""
        return self._replace(**{name: getattr(self, name)[:, [j]] for name in ("offset", "left", "right", "level")})


def new_rows(
    data: Data,
    formula: Formula | None,
    exog: Any,
    which: str = "linear",
    transform: bool = True,
    needs_scale: bool = True,
    **given: Any,
) -> NewRows:
    """The checked rows for a prediction of the kind `which`. If `exog` is None, they are the rows that were fitted.

    `given` may hold `left`, `right`, `q`, `threshold`, `offset`, `var_weights` and `exog_scale`. With `transform`, a
    table goes through the formula. Unless `needs_scale`, the covariates of the scale may be absent.
    """
    one_of(which, "which", tuple(KINDS))
    given = {name: unlabelled(value) for name, value in given.items() if value is not None}
    for names in dict.fromkeys(KINDS.values()):
        if names != KINDS[which] and set(names) & set(given):
            raise ValueError(f"{' and '.join(names)} {'have' if names[1:] else 'has'} no effect on which={which!r}.")
    needs_scale = needs_scale and which != "linear"
    if exog is None:
        x, index = data.exog, data.index
    elif formula is not None and transform and not is_matrix(exog):
        frame = as_frame(exog, "exog")
        x, index = formula.covariates(frame, data), frame.index
        given = _named_in_fit(formula, frame, which, needs_scale) | given
        given = {name: resolve(value, name, frame) for name, value in given.items()}
        if formula.scale and needs_scale and "exog_scale" not in given:
            given["exog_scale"] = formula.scale.covariates(frame, data)
    else:
        x, index = covariates(as_pandas(exog), data.xnames, "exog")
    if np.isinf(x).any():
        raise ValueError("exog must be finite; a NaN gives a NaN prediction.")
    rows = _RowArguments(data, given, index, len(x), exog is None)
    left, right = rows.limits() if "left" in KINDS[which] else (rows.filled(-np.inf), rows.filled(np.inf))
    terms = rows.exog_scale(needs_scale), rows.term("var_weights"), rows.term("freq_weights"), rows.term("offset")
    no_columns = np.empty((len(x), 0))
    return NewRows(x, *terms, left, right, rows.level(which), no_columns, no_columns, no_columns, data.log, index)


def _named_in_fit(formula: Formula, frame: pd.DataFrame, which: str, needs_scale: bool) -> dict[str, Any]:
    """The arguments that the fit took from columns and this prediction needs. Weights count if `frame` has them."""
    needed = [*KINDS[which], "offset", *(["exog_scale"] if needs_scale else [])]
    in_frame = [name for name, value in formula.named.items() if isinstance(value, str) and value in frame]
    needed += [name for name in in_frame if name.endswith("weights")]
    return {name: value for name, value in formula.named.items() if name in needed}


class _RowArguments:
    """Reads each argument of a prediction for n rows, or takes the fit's value if it was not given."""

    def __init__(self, data: Data, given: dict[str, Any], index: pd.Index | None, n: int, are_fitted: bool) -> None:
        self.data, self.given, self.are_fitted = data, given, are_fitted
        p = len(data.ynames)
        self.shape = n, p
        for name, value in given.items():
            # A Series of n = p > 1 values may be labelled by response.
            by_row = isinstance(value, pd.DataFrame) or (isinstance(value, pd.Series) and (p == 1 or n != p))
            if index is not None and by_row and len(value) == n:
                shared_index({"exog": pd.DataFrame(index=index), name: value})

    def filled(self, value: Any) -> np.ndarray:
        return np.broadcast_to(value, self.shape)

    def _cells(self, name: str) -> np.ndarray:
        if holds_flags(values := self.given[name]):
            raise ValueError(f"{name} must hold {'limits' if name in ('left', 'right') else 'numbers'}, not flags.")
        check_responses(values, name, self.data.ynames)
        return self.filled(per_cell(values, name, *self.shape, self.data.ynames))

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        sides = []
        for side, limit in zip(("left", "right"), limits(self.data), strict=True):
            if side in self.given:
                limit = self._cells(side)
            elif not self.are_fitted:
                if not (limit == limit[0]).all():
                    problem = f"the {side} limits differ between the fitted rows"
                    raise ValueError(f"{problem}, so pass {side}= for the new ones.")
                limit = limit[0]
            if self.data.log and ((limit < 0) & (limit > -np.inf)).any():
                raise ValueError(f"{side} is negative, but under log=True a limit is in the data's own units.")
            sides.append(self.filled(to_model_scale(limit, self.data.log)))
        if (sides[0] >= sides[1]).any():
            raise ValueError("left must be below right.")
        return sides[0], sides[1]

    def level(self, which: str) -> np.ndarray:
        if len(KINDS[which]) != 1:  # only a quantile and an exceedance have a level, which is their one argument
            return self.filled(0.0)
        if (name := KINDS[which][0]) not in self.given:
            raise ValueError(f"which={which!r} needs {name}=.")
        (n, p), values = self.shape, self.given[name]
        if n == 1 and np.ndim(values) == 1 and len(values) not in (0, 1, p):  # several levels for the one row
            table = np.repeat(np.asarray(values)[:, None], p, axis=1)
            return _RowArguments(self.data, {name: table}, None, len(table), False).level(which)
        level = self._cells(name)
        if name == "threshold":
            if level.size and np.isnan(level).all():
                raise ValueError("threshold must be a number, not NaN.")
            return to_model_scale(level, self.data.log)
        if not (valid := (level > 0) & (level < 1)).all():
            raise ValueError(f"q must lie strictly between 0 and 1, as 0.95 does; it is {level[~valid][0]:g}.")
        return level

    def term(self, name: str) -> np.ndarray:
        """The offset or weights called `name`: as given, as fitted, or else 0 for an offset and 1 for weights."""
        fitted = getattr(self.data, name)
        if name in self.given:
            return _checked_term(read_row_term(self.given[name], name, self.shape[0], self.data.ynames), name)
        if fitted is not None and self.are_fitted:
            return np.asarray(fitted)
        if fitted is not None and name == "offset":
            warn_user("the fit had an offset, but the new rows have none, so theirs is 0. Pass offset=.")
        return self.filled(0.0) if name == "offset" else np.broadcast_to(1.0, self.shape[0])

    def exog_scale(self, is_needed: bool) -> np.ndarray:
        names, n = list(self.data.scale_names), self.shape[0]
        if "exog_scale" in self.given:
            if not names:
                raise ValueError("exog_scale has no effect, since the model has none.")
            z = covariates(self.given["exog_scale"], names, "exog_scale")[0]
            if len(z) not in (1, n):
                raise ValueError(f"exog_scale must have {n} rows, but has {len(z)}.")
            return _checked_term(np.broadcast_to(z, (n, len(names))), "exog_scale")
        if self.are_fitted and self.data.exog_scale is not None:
            return self.data.exog_scale
        if names and is_needed:
            raise ValueError(f"the scale depends on {names}, so pass exog_scale= for the new rows.")
        return np.zeros((n, len(names)))


def _checked_term(array: np.ndarray, name: str) -> np.ndarray:
    invalid, problem = invalid_rows(array, name)
    if invalid.any():
        raise ValueError(f"{problem} in {invalid.sum()} row(s).")
    return array


def is_matrix(exog: Any) -> bool:
    return isinstance(exog, list) or (isinstance(exog, np.ndarray) and not exog.dtype.names)


def covariates(exog: Any, names: list[str], argument: str) -> tuple[np.ndarray, pd.Index | None]:
    """The matrix of new covariates, checked against the fitted columns `names`, and its row labels."""
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = exog.to_frame().T
    x = table([exog] if np.isscalar(exog) else exog, argument)
    if len(names) > 1 and np.ndim(exog) == 1:  # a vector is one row
        x = x.T
    if x.shape[1] != len(names):
        raise ValueError(f"{argument} must have {len(names)} column(s), for {names}; its shape is {x.shape}.")
    has_labels = isinstance(exog, pd.DataFrame) and not isinstance(exog.columns, pd.RangeIndex)
    labels = column_names(exog) if has_labels else None
    # Labels must match, unless the fit's names were defaults (const, x1, z1) and the labels are no reordering of them.
    was_named = set(names) - {"const", *(f"{letter}{j + 1}" for j in range(len(names)) for letter in "xz")}
    if labels is not None and labels != names and (was_named or set(labels) == set(names)):
        raise ValueError(f"the columns of {argument}, {labels}, are not aligned with those fitted, {names}.")
    return x, exog.index if isinstance(exog, pd.Series | pd.DataFrame) else None
