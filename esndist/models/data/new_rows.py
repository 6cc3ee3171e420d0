"""The covariates, limits and row terms of the rows that a prediction is for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .censoring import limits
from .checks.choices import one_of
from .checks.user_warnings import warn_user
from .dataset import Data
from .formulas.formula import Formula
from .formulas.named_columns import resolve
from .laboratory.flags import holds_flags
from .row_terms import invalid_rows, read_row_term
from .tables.arrays import check_responses, column_names, per_cell, shared_index, table
from .tables.conversion import as_frame, as_pandas, unlabelled
from .units import to_model_scale

# Each kind of prediction, and the arguments that it alone takes.
KINDS = {"mean": (), "linear": (), "quantile": ("q",), "exceedance": ("threshold",)} | dict.fromkeys(
    ("observed", "prob_censored"), ("left", "right")
)


class NewRows(NamedTuple):
    """Offsets, limits and thresholds are on the model's scale."""

    exog: np.ndarray
    exog_scale: np.ndarray  # (n, m), where m may be 0
    var_weights: np.ndarray  # (n,)
    counts: np.ndarray
    offset: np.ndarray  # (n, p)
    left: np.ndarray
    right: np.ndarray
    level: np.ndarray  # q, or the threshold
    random: np.ndarray  # in a mixed model `exog_re`, and last the fitted group's number or -1; otherwise no columns
    time: np.ndarray  # (n, 1) on the fit's scale, if a group's correlated errors are to be used; otherwise no columns
    log: bool
    index: pd.Index | None  # type: ignore[assignment]

    def take(self, rows: Any) -> "NewRows":
        return NewRows._make([*(array[rows] for array in self[:-2]), self.log, None])

    def of(self, j: int) -> "NewRows":
        """For response j alone."""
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
    """All that `which` needs, checked. No `exog` means the rows that were fitted.

    `given` may hold `left`, `right`, `q`, `threshold`, `offset`, `var_weights` and `exog_scale`.
    """
    one_of(which, "which", tuple(KINDS))
    given = {name: unlabelled(value) for name, value in given.items() if value is not None}
    for names in dict.fromkeys(KINDS.values()):
        if names != KINDS[which] and set(names) & set(given):
            raise ValueError(f"{' and '.join(names)} {'have' if names[1:] else 'has'} no effect on which={which!r}.")
    frame, needs_scale = None, needs_scale and which != "linear"
    if exog is None:
        x, index = data.exog, data.index
    elif formula is not None and transform and not is_matrix(exog):
        frame = as_frame(exog, "exog")
        x, index = formula.covariates(frame, data), frame.index
        given = _with_columns(given, which, needs_scale, formula, frame, data)
    else:
        x, index = covariates(as_pandas(exog), data.xnames, "exog")
    if np.isinf(x).any():
        raise ValueError("exog must be finite; a NaN gives a NaN prediction.")
    rows = _Rows(data, given, index, len(x), exog is None)
    left, right = rows.limits() if "left" in KINDS[which] else (rows.filled(-np.inf), rows.filled(np.inf))
    terms = rows.exog_scale(needs_scale), rows.term("var_weights"), rows.term("freq_weights"), rows.term("offset")
    absent = np.empty((len(x), 0))
    return NewRows(x, *terms, left, right, rows.level(which), absent, absent, data.log, index)


def _with_columns(
    given: dict[str, Any], which: str, needs_scale: bool, formula: Formula, frame: pd.DataFrame, data: Data
) -> dict[str, Any]:
    """`given` with columns for names, and with what the fit took from columns. Absent weights are 1."""
    taken = {
        name: value
        for name, value in formula.named.items()
        if name in KINDS[which]
        or name == "offset"
        or (name == "exog_scale" and needs_scale)
        or (name.endswith("weights") and isinstance(value, str) and value in frame)
    }
    given = {name: resolve(value, name, frame) for name, value in (taken | given).items()}
    if formula.scale and "exog_scale" not in given and needs_scale:
        given["exog_scale"] = formula.scale.covariates(frame, data)
    return given


class _Rows:
    """Reads each argument for n rows, or takes what the fit had."""

    def __init__(self, data: Data, given: dict[str, Any], index: pd.Index | None, n: int, are_fitted: bool) -> None:
        self.data, self.given, self.are_fitted, self.shape = data, given, are_fitted, (n, len(data.ynames))
        for name, value in given.items():
            by_row = isinstance(value, pd.DataFrame) or (
                isinstance(value, pd.Series) and (self.shape[1] == 1 or n != self.shape[1])
            )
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
                    raise ValueError(
                        f"the {side} limits differ between the fitted rows, so pass {side}= for the new ones."
                    )
                limit = limit[0]
            if self.data.log and ((limit < 0) & (limit > -np.inf)).any():
                raise ValueError(f"{side} is negative, but under log=True a limit is in the data's own units.")
            sides.append(self.filled(to_model_scale(limit, self.data.log)))
        if (sides[0] >= sides[1]).any():
            raise ValueError("left must be below right.")
        return sides[0], sides[1]

    def level(self, which: str) -> np.ndarray:
        if len(KINDS[which]) != 1:
            return self.filled(0.0)
        if (name := KINDS[which][0]) not in self.given:
            raise ValueError(f"which={which!r} needs {name}=.")
        level = self._cells(name)
        if name == "threshold":
            if level.size and np.isnan(level).all():
                raise ValueError("threshold must be a number, not NaN.")
            return to_model_scale(level, self.data.log)
        if not (valid := (level > 0) & (level < 1)).all():
            raise ValueError(f"q must lie strictly between 0 and 1, as 0.95 does; it is {level[~valid][0]:g}.")
        return level

    def term(self, name: str) -> np.ndarray:
        """An offset or weights."""
        fitted = getattr(self.data, name)
        if name in self.given:
            return _valid(read_row_term(self.given[name], name, self.shape[0], self.data.ynames), name)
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
            return _valid(np.broadcast_to(z, (n, len(names))), "exog_scale")
        if self.are_fitted and self.data.exog_scale is not None:
            return self.data.exog_scale
        if names and is_needed:
            raise ValueError(f"the scale depends on {names}, so pass exog_scale= for the new rows.")
        return np.zeros((n, len(names)))


def _valid(array: np.ndarray, name: str) -> np.ndarray:
    invalid, problem = invalid_rows(array, name)
    if invalid.any():
        raise ValueError(f"{problem} in {invalid.sum()} row(s).")
    return array


def is_matrix(exog: Any) -> bool:
    return isinstance(exog, list) or (isinstance(exog, np.ndarray) and not exog.dtype.names)


def covariates(exog: Any, names: list[str], argument: str) -> tuple[np.ndarray, pd.Index | None]:
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = exog.to_frame().T
    x = table([exog] if np.isscalar(exog) else exog, argument)
    if len(names) > 1 and np.ndim(exog) == 1:
        x = x.T
    if x.shape[1] != len(names):
        raise ValueError(f"{argument} must have {len(names)} column(s), for {names}; its shape is {x.shape}.")
    labels = (
        column_names(exog) if isinstance(exog, pd.DataFrame) and not isinstance(exog.columns, pd.RangeIndex) else None
    )
    was_named = set(names) - {"const", *(f"{letter}{j + 1}" for j in range(len(names)) for letter in "xz")}
    if labels is not None and labels != names and (was_named or set(labels) == set(names)):
        raise ValueError(f"the columns of {argument}, {labels}, are not aligned with those fitted, {names}.")
    return x, exog.index if isinstance(exog, pd.Series | pd.DataFrame) else None
