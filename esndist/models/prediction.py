"""What a fitted model says about rows old and new, and the delta method for its uncertainty."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, ndtri_exp

from ..distributions.esn import ESN
from ..engines.roots import polar_rotation
from ..gaussian.draws import Random
from .arguments import check_alpha, one_of
from .censoring import limits
from .data import Data
from .formula import Formula, as_frame, resolve
from .inputs import check_responses, column_names, per_cell, shared_index, table
from .layout import Layout

KINDS = ("mean", "linear", "observed", "prob_censored")


class Law(NamedTuple):
    """A model in the data's units."""

    beta: np.ndarray
    root: np.ndarray
    lam: np.ndarray
    tau: float

    @classmethod
    def of(cls, layout: Layout, params: np.ndarray) -> "Law":
        root = layout.root(params)
        assert root is not None
        return cls(layout.coefficients(params), root, layout.lam_of(params), layout.tau_of(params))

    def errors(self) -> list[ESN]:
        """The law of each response alone, about its location (Proposition 2)."""
        slant, laws = self.lam @ polar_rotation(self.root), []
        for row in self.root:
            variance = row @ row
            along = row @ slant / math.sqrt(variance)
            across = math.hypot(1, *(slant - along * row / math.sqrt(variance)))
            laws.append(ESN(0.0, variance, along / across, self.tau / across))
        return laws


class Rows(NamedTuple):
    exog: np.ndarray
    left: np.ndarray  # (n, p)
    right: np.ndarray
    index: pd.Index | None  # type: ignore[assignment]


def new_rows(
    data: Data, formula: Formula | None, exog: Any, which: str = "linear", left: Any = None, right: Any = None
) -> Rows:
    """Checked covariates, and the limits if `which` needs them. No `exog` means the rows that were fitted."""
    one_of(which, "which", KINDS)
    given, frame = {"left": left, "right": right}, None
    if exog is None:
        x, index = data.exog, data.index
    elif formula is not None and not isinstance(exog, np.ndarray | list):
        frame = as_frame(exog, "exog")
        x, index = formula.covariates(frame, data), frame.index
    else:
        x, index = _covariates(exog, data.xnames)
    if np.isinf(x).any():
        raise ValueError("exog must be finite; a NaN gives a NaN prediction.")
    shape = (len(x), len(data.ynames))
    if which in ("mean", "linear"):
        if left is not None or right is not None:
            raise ValueError(f"left and right have no effect on which={which!r}.")
        return Rows(x, np.broadcast_to(-np.inf, shape), np.broadcast_to(np.inf, shape), index)

    sides = []
    for (side, limit), fitted in zip(given.items(), limits(data), strict=True):
        if formula is not None and frame is not None:
            limit = resolve(formula.limit_columns.get(side) if limit is None else limit, side, frame)
        if limit is not None:
            check_responses(limit, side, data.ynames)
            if index is not None and isinstance(limit, pd.Series | pd.DataFrame) and len(limit) == len(x):
                shared_index({"exog": pd.DataFrame(index=index), side: limit})
            limit = per_cell(limit, side, *shape)
        elif exog is None:
            limit = fitted
        elif (fitted == fitted[0]).all():
            limit = fitted[0]
        else:
            raise ValueError(f"the {side} limits differ between the fitted rows, so pass {side}= for the new ones.")
        sides.append(np.broadcast_to(limit, shape))
    if (sides[0] >= sides[1]).any():
        raise ValueError("left must be below right.")
    return Rows(x, sides[0], sides[1], index)


def _covariates(exog: Any, names: list[str]) -> tuple[np.ndarray, pd.Index | None]:
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = exog.to_frame().T
    x = table([exog] if np.isscalar(exog) else exog, "exog")
    if len(names) > 1 and np.ndim(exog) == 1:
        x = x.T
    if x.shape[1] != len(names):
        raise ValueError(f"exog must have {len(names)} column(s), for {names}; its shape is {x.shape}.")
    labels = (
        column_names(exog) if isinstance(exog, pd.DataFrame) and not isinstance(exog.columns, pd.RangeIndex) else None
    )
    was_named = set(names) - {"const", *(f"x{j + 1}" for j in range(len(names)))}
    if labels is not None and labels != names and (was_named or set(labels) == set(names)):
        raise ValueError(f"the columns of exog, {labels}, are not aligned with those fitted, {names}.")
    return x, exog.index if isinstance(exog, pd.Series | pd.DataFrame) else None


def _by_cell(law: Law, rows: Rows, function: Callable[[ESN, np.ndarray, np.ndarray, np.ndarray], Any]) -> np.ndarray:
    """``function(error law, location, left, right)`` for each response; NaN where an input is."""
    location = rows.exog @ law.beta
    values = np.full(location.shape, np.nan)
    known = ~(np.isnan(location) | np.isnan(rows.left) | np.isnan(rows.right))
    for j, error in enumerate(law.errors()):
        use = known[:, j]
        values[use, j] = function(error, location[use, j], rows.left[use, j], rows.right[use, j])
    return values


def _observed(error: ESN, location: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    inside = error.truncate(left - location, right - location)
    total = inside.mass() * (location + inside.mean())
    total += np.where(np.isfinite(left), left, 0.0) * error.cdf(left - location)
    return total + np.where(np.isfinite(right), right, 0.0) * error.sf(right - location)


# Each kind of prediction, and its derivative in the location.
_VALUES = {
    "linear": lambda error, location, left, right: location,
    "mean": lambda error, location, left, right: location + error.mean(),
    "observed": _observed,
    "prob_censored": lambda error, location, left, right: error.cdf(left - location) + error.sf(right - location),
}
_SLOPES = {
    "linear": lambda error, location, left, right: 1.0,
    "mean": lambda error, location, left, right: 1.0,
    "observed": lambda error, location, left, right: error.cdf(right - location, lower_limit=left - location),
    "prob_censored": lambda error, location, left, right: error.pdf(right - location) - error.pdf(left - location),
}


def predicted(law: Law, rows: Rows, which: str) -> np.ndarray:
    return _by_cell(law, rows, _VALUES[which])


def location_slope(law: Law, rows: Rows, which: str) -> np.ndarray:
    return _by_cell(law, rows, _SLOPES[which])


def quantile_residuals(law: Law, data: Data, rng: Random) -> np.ndarray:
    """Normal scores of each cell under its marginal law, drawn uniformly within a censored cell's range."""

    def scores(error: ESN, location: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        u = rng.uniform(np.finfo(float).tiny, 1.0, len(location))
        below, above = (
            np.logaddexp(np.log1p(-u) + tail(lower - location), np.log(u) + tail(upper - location))
            for tail in (error.logcdf, error.logsf)
        )
        return np.sign(above - below) * ndtri_exp(np.minimum(below, above))

    values = _by_cell(law, Rows(data.exog, data.lower, data.upper, None), scores)
    return np.where(data.kinds()["missing"], np.nan, values)


def jacobian(function: Callable[[Law], np.ndarray], layout: Layout, params: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """Central differences of `function` in `params`, along a new last axis."""
    scales, sigma = np.hypot(1, params), params[layout.sigma]
    scales[layout.beta] = np.outer(sigma, 1 / np.abs(exog).max(axis=0)).ravel()
    scales[layout.sigma] = sigma
    scales[layout.rho] = np.linalg.eigvalsh(layout.correlation(params))[0]
    columns = []
    for j, move in enumerate(np.diag(1e-5 * scales)):
        up, down = params + move, params - move
        columns.append((function(Law.of(layout, up)) - function(Law.of(layout, down))) / (up[j] - down[j]))
    return np.stack(columns, axis=-1)


def split_invalid(cov: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`cov` with zeros for the parameters that have no standard error, and which gradients involve those."""
    invalid = np.isnan(cov.diagonal())
    return np.where(invalid | invalid[:, None], 0.0, cov), (gradient[..., invalid] != 0).any(axis=-1)


def wald_interval(centre: np.ndarray, se: np.ndarray, alpha: float) -> np.ndarray:
    check_alpha(alpha)
    return centre[..., None] + se[..., None] * ndtri([alpha / 2, 1 - alpha / 2])


class Prediction:
    """Predictions with their standard errors, as ``get_prediction`` returns them.

    Attributes
    ----------
    predicted, se : ndarray, shape (n,) or (n, p)

    Examples
    --------
    >>> from esndist import CensoredESN
    >>> prediction = CensoredESN([1, 2, 3, 6], lam=0).fit().get_prediction([1])
    >>> prediction.summary_frame().round(2)
       predicted    se  ci_lower  ci_upper
    0        3.0  0.94      1.17      4.83
    """

    def __init__(self, values: np.ndarray, se: np.ndarray, index: pd.Index | None, ynames: list[str]) -> None:
        self.predicted, self.se = (values[:, 0], se[:, 0]) if len(ynames) == 1 else (values, se)
        self._index, self._ynames = index, ynames

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Wald intervals of level ``1 - alpha``, with the two ends on the last axis."""
        return wald_interval(self.predicted, self.se, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, standard errors and intervals, with a group of columns for each response."""
        cells = np.concatenate([self.predicted[..., None], self.se[..., None], self.conf_int(alpha)], axis=-1)
        columns = ["predicted", "se", "ci_lower", "ci_upper"]
        if len(self._ynames) > 1:
            columns = pd.MultiIndex.from_product([self._ynames, columns])
        return pd.DataFrame(cells.reshape(len(cells), len(columns)), self._index, columns)
