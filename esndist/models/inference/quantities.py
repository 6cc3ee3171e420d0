"""What can be predicted of a response, in one row or in the population that several rows make up.

Probabilities, and values under ``log=True``, stay logarithms until the end. A cell is one response in one row. `left`
and `right` are its detection limits, and `level` is the probability of a quantile or the threshold of an exceedance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri_exp

from ...runtime.arrays import Array
from ..data.new_rows import NewRows
from .predictive import CellDistribution, Predictive


def link_of(which: str, log: bool) -> str:
    """The scale on which an estimate is nearly normal."""
    return "probit" if which in ("exceedance", "prob_censored") else "log" if log and which != "linear" else "identity"


def _observed(c: CellDistribution) -> Array:
    """The mean of the recorded value: E[Y; left < Y < right] + left P(Y <= left) + right P(Y >= right)."""
    a, b = c.standard(c.left), c.standard(c.right)
    left, right = (np.where(np.isfinite(limit), limit, 0.0) for limit in (c.left, c.right))
    below, above = c.error.logcdf(a), c.error.logsf(b)
    if c.log:
        return np.logaddexp(c.location + c.error.log_mgf(c.scale, a, b), np.logaddexp(left + below, right + above))
    mass, mean = c.error.between(a, b)
    return np.asarray(mass * (c.location + c.scale * mean) + left * np.exp(below) + right * np.exp(above))


def _observed_slope(c: CellDistribution) -> Array:
    a, b = c.standard(c.left), c.standard(c.right)  # the slope is P(a < error < b), or under a log E[Y; a < error < b]
    return np.exp(c.location + c.error.log_mgf(c.scale, a, b)) if c.log else c.error.between(a, b)[0]


_VALUES: dict[str, Callable[[CellDistribution], Array]] = {  # the prediction for each `which`
    "linear": lambda c: c.location,
    "mean": lambda c: c.location + (c.error.log_mgf(c.scale) if c.log else c.scale * c.error.mean()),
    "observed": _observed,
    "quantile": lambda c: c.location + c.scale * c.error.ppf(c.level),
    "exceedance": lambda c: c.error.logsf(c.standard(c.level)),
    "prob_censored": lambda c: np.logaddexp(c.error.logcdf(c.standard(c.left)), c.error.logsf(c.standard(c.right))),
}
_SLOPES: dict[str, Callable[[CellDistribution], Array]] = {  # derivatives in the location
    "observed": _observed_slope,
    "exceedance": lambda c: c.error.pdf(c.standard(c.level)) / c.scale,
    "prob_censored": lambda c: (c.error.pdf(c.standard(c.right)) - c.error.pdf(c.standard(c.left))) / c.scale,
}


def _log_average(logs: Array, shares: Array) -> float:
    """``log(shares @ exp(logs))``, accurate also for the logarithms of probabilities near one."""
    top = float(logs.max())
    if not np.isfinite(top):
        return top
    excess = shares @ np.expm1(logs - top)  # the average is exp(top) (1 + excess)
    return top + float(np.log1p(excess) if excess > -0.5 else np.log(shares @ np.exp(logs - top)))


def _pooled_quantile(c: CellDistribution, shares: Array) -> float:
    """The quantile of the mixture of the rows, which their own quantiles bracket. It is sought in the smaller tail."""
    q, by_row = float(c.level[0]), _VALUES["quantile"](c)
    tail, target = (c.error.logcdf, np.log(q)) if q <= 0.5 else (c.error.logsf, np.log1p(-q))
    low, high = by_row.min() - 1e-3 * c.scale.max(), by_row.max() + 1e-3 * c.scale.max()
    if not np.isfinite(high - low):
        return np.nan
    tol = 1e-13 * c.scale.min()
    return float(brentq(lambda y: _log_average(tail(c.standard(y)), shares) - target, low, high, xtol=tol))


def _pooled(c: CellDistribution, shares: Array, which: str) -> float:
    if len(shares) == 1:
        return float(_VALUES[which](c)[0])
    if which == "quantile":
        return _pooled_quantile(c, shares)
    values = _VALUES[which](c)
    return float(shares @ values) if link_of(which, c.log) == "identity" else _log_average(values, shares)


def distinct(rows: NewRows) -> tuple[NewRows, np.ndarray]:
    """The distinct rows, each with the sum of its counts, and the position among them of each given row."""
    terms = [rows.exog, rows.exog_scale, rows.var_weights, rows.offset]
    table = np.column_stack([*terms, rows.left, rows.right, rows.level, rows.random, rows.time, rows.other_groups])
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return rows.take(first)._replace(counts=np.bincount(inverse.ravel(), rows.counts, len(first))), inverse.ravel()


def population(rows: NewRows, which: str) -> NewRows:
    """The distinct rows that an average is over, with counts that sum to one."""
    rows = rows.take(rows.counts != 0)
    if not len(rows.exog):
        raise ValueError("average=True needs at least one row.")
    if (absent := np.isnan(np.column_stack(rows[:-2])).any(axis=1)).any():  # all fields but `log` and `index`
        raise ValueError(f"average=True needs complete rows, but {absent.sum()} have a missing value. Drop them.")
    if which == "quantile" and (rows.level != rows.level[0]).any():
        raise ValueError("with average=True, q must be the same in every row.")
    rows = distinct(rows)[0]
    return rows._replace(counts=rows.counts / rows.counts.sum())


def linked_prediction(model: Any, rows: NewRows, j: int, which: str) -> Callable[[Any], float]:
    """The prediction of response j in a `population`, on its link's scale, as a function of the parameters."""

    def prediction(parameters: Any) -> float:
        value = _pooled(model._predictive_of(parameters).cells(rows, j), rows.counts, which)
        return float(ndtri_exp(value)) if link_of(which, rows.log) == "probit" else value

    return prediction


def pooled_cdf(predictive: Predictive, rows: NewRows, j: int, values: Array) -> Array:
    """The distribution function of response j in a `population`, at values on the model's scale."""
    c = predictive.cells(rows, j)
    pieces = np.array_split(values, 1 + len(values) * len(rows.counts) // 10**6)  # a million entries at a time
    return np.concatenate([np.exp(c.error.logcdf(c.standard(piece[:, None]))) @ rows.counts for piece in pieces])


def by_cell(predictive: Predictive, rows: NewRows, function: Callable[[CellDistribution], Array]) -> Array:
    """Apply `function` to each response's distribution in these rows. A cell with a NaN input gets NaN."""
    values = np.full(rows.offset.shape, np.nan)
    for j in range(rows.offset.shape[1]):
        known = (cells := predictive.cells(rows, j)).known()
        values[known, j] = function(cells if known.all() else cells.take(known))
    return values


def predicted(predictive: Predictive, rows: NewRows, which: str, average: bool = False) -> Array:
    """Predictions in the data's units. With `average`, the rows are a `population`, and the result has one row."""
    if average:
        responses = (predictive.cells(rows, j) for j in range(rows.offset.shape[1]))
        values = np.array([[_pooled(c, rows.counts, which) for c in responses]])
    else:
        values = by_cell(predictive, rows, _VALUES[which])
    return values if link_of(which, rows.log) == "identity" else np.exp(values)


def in_data_units(c: CellDistribution, which: str) -> Array:
    """The prediction `which` for each of these cells, in the data's units."""
    values = _VALUES[which](c)
    return values if link_of(which, c.log) == "identity" else np.exp(values)


def location_slope(predictive: Predictive, rows: NewRows, which: str) -> Array:
    """The derivative of `predicted` in each cell's location. Outside `_SLOPES` it is 1, or under a log the value."""
    if which in _SLOPES:
        return by_cell(predictive, rows, _SLOPES[which])
    if which == "mean" and not rows.log and not predictive.mixing.has_mean(False):
        predicted(predictive, rows, which)  # raises that there is no mean, unless a group's own data give it one
    return predicted(predictive, rows, which) if link_of(which, rows.log) == "log" else np.ones(rows.offset.shape)
