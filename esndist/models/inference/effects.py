"""The options of `get_margeff`, and its default effects: those of each column of the design with the others held."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..data.checks.choices import one_of
from ..data.dataset import Data
from ..data.new_rows import NewRows, covariates
from ..data.tables.arrays import numbers
from ..data.tables.conversion import as_pandas
from .predictive import Predictive
from .quantities import location_slope, predicted

_STEP = 1e-4  # the step of a central difference in the log of the scale
LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


def _weighted_median(column: np.ndarray, counts: np.ndarray) -> float:
    order = np.argsort(column)
    below = counts[order].cumsum()
    return float(np.mean([column[order][np.searchsorted(below, below[-1] / 2, side)] for side in ("left", "right")]))


CENTRES: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {  # the value of a covariate for each `at`
    "mean": lambda column, counts: float(np.average(column, weights=counts)),
    "median": _weighted_median,
    "zero": lambda column, counts: 0.0,
}


@dataclass(frozen=True)
class EffectOptions:
    """The arguments of `get_margeff`."""

    at: str
    method: str
    dummy: bool
    which: str
    atexog: Any
    count: bool
    by: str

    def __post_init__(self) -> None:
        one_of(self.at, "at", ("overall", *CENTRES))
        one_of(self.method, "method", tuple(LABELS))
        one_of(self.by, "by", ("column", "variable"))
        if (self.dummy or self.count) and self.in_log_x:
            option = "dummy" if self.dummy else "count"
            raise ValueError(f"{option}=True has no meaning with method={self.method!r}; use 'dydx' or 'eydx'.")

    @property
    def in_log_x(self) -> bool:
        return self.method.endswith("ex")

    @property
    def in_log_y(self) -> bool:
        return self.method.startswith("ey")

    def is_dummy(self, values: np.ndarray) -> bool:
        """Whether the effect of a covariate with these values is the change from 0 to 1."""
        return bool(self.dummy and np.isin(values, (0, 1)).all())

    def is_count(self, values: np.ndarray) -> bool:
        """Whether the effect of a covariate with these values is half the change from one less to one more."""
        return bool(self.count and ((values >= 0) & (values % 1 == 0)).all() and (values > 1).any())

    def outcome(self, predictive: Predictive, rows: NewRows) -> np.ndarray:
        """What a discrete change is measured in: the prediction, or its logarithm."""
        values = predicted(predictive, rows, self.which)
        return np.log(values) if self.in_log_y else values


class Effects(NamedTuple):
    """Marginal effects as a function of the fitted distribution, which the delta method differentiates."""

    names: list[str]
    rows: NewRows  # the rows that the effects are averaged over
    table: Callable[[Predictive], np.ndarray]  # a row for each name, and a column for each response
    changed: np.ndarray  # for each name, a mask of the columns of `exog` that its effect changes


def shared_columns(exog: np.ndarray, exog_scale: np.ndarray | None) -> np.ndarray:
    """For each column of `exog`, a mask of the columns of `exog_scale` that are the same covariate."""
    z = np.empty((len(exog), 0)) if exog_scale is None else exog_scale
    return np.array([(z == column[:, None]).all(axis=0) for column in exog.T])


def with_exog(rows: NewRows, exog: np.ndarray, shared: np.ndarray) -> NewRows:
    """The rows with a new `exog`, and with the columns that `exog_scale` shares with it changed to match."""
    return rows._replace(exog=exog, exog_scale=np.where(shared.any(axis=0), exog @ shared, rows.exog_scale))


def resized(rows: NewRows, size: int, others: list[np.ndarray], at: str) -> NewRows:
    """Rows to hold the `size` rows of `atexog`. They supply what it lacks: detection limits and the `others`."""
    if at == "zero":
        raise ValueError("at='zero' would replace all of atexog. Pass one of them.")
    if not size:
        raise ValueError("atexog has no rows.")
    if size in (1, len(rows.exog)):
        return rows
    if all((part == part[0]).all() for part in (rows.left, rows.right, *others)):
        return rows.take(np.zeros(size, dtype=int))._replace(counts=np.ones(size))
    what = "limits" if all((part == part[0]).all() for part in others) else "offsets or scales"
    raise ValueError(f"the {what} differ between the rows, so atexog must have one row or {len(rows.exog)}.")


def _rows_at(data: Data, rows: NewRows, options: EffectOptions, varying: np.ndarray, shared: np.ndarray) -> NewRows:
    """The rows to average the effects over, with the `varying` columns of `exog` set as `at` and `atexog` say."""
    at, atexog = options.at, options.atexog
    if atexog is not None and not isinstance(atexog, Mapping):
        given = covariates(as_pandas(atexog), data.xnames, "atexog")[0]
        others = [rows.exog_scale[:, ~shared.any(axis=0)], rows.var_weights, rows.offset, rows.level]
        rows = resized(rows, len(given), others, at)
        rows = rows._replace(exog=np.broadcast_to(given, rows.exog.shape))
    exog = rows.exog.copy()
    if at != "overall":
        exog[:, varying] = [CENTRES[at](exog[:, j], rows.counts) for j in varying]
        centres = [CENTRES[at](column, rows.counts) for column in rows.exog_scale.T]
        rows = rows._replace(exog_scale=np.broadcast_to(centres, rows.exog_scale.shape))
    for key, value in atexog.items() if isinstance(atexog, Mapping) else ():
        is_position = isinstance(key, Integral) and -len(data.xnames) <= int(key) < len(data.xnames)
        if key not in data.xnames and not is_position:
            raise ValueError(f"the keys of atexog must be among {data.xnames} or their positions, not {key!r}.")
        if (values := numbers(value, "atexog")).shape not in ((), (len(exog),)):
            raise ValueError(f"atexog[{key!r}] must be a number, or one for each row.")
        exog[:, data.xnames.index(key) if isinstance(key, str) else key] = values
    if not np.isfinite(exog).all():
        raise ValueError("atexog must be finite.")
    return with_exog(rows, exog, shared)


def column_effects(data: Data, fitted: NewRows, options: EffectOptions) -> Effects:
    """The effect on the prediction y of each column but the constant: ``dy/dlocation beta + dy/dlog(scale) gamma``."""
    varying, which = np.flatnonzero(np.ptp(data.exog, axis=0) > 0), options.which
    binary = [j for j in varying.tolist() if options.is_dummy(data.exog[:, j])]
    count_columns = [j for j in varying.tolist() if options.is_count(data.exog[:, j])]
    shared = shared_columns(data.exog, data.exog_scale)
    rows = _rows_at(data, fitted, options, varying, shared)
    shares = rows.counts / rows.counts.sum()

    def outcome(predictive: Predictive, j: int, value: float | np.ndarray) -> np.ndarray:
        exog = rows.exog.copy()
        exog[:, j] = value
        return options.outcome(predictive, with_exog(rows, exog, shared))

    def effects(predictive: Predictive) -> np.ndarray:
        weights = shares[:, None] * (rows.exog if options.in_log_x else np.ones_like(rows.exog))  # d/dlog(x) = x d/dx
        divisor = predicted(predictive, rows, which) if options.in_log_y else 1.0  # dlog(y) = dy / y
        table = predictive.coef * (weights.T @ (location_slope(predictive, rows, which) / divisor))
        if shared.any():  # the scale is proportional to var_weights^(-1/2), so these steps multiply it by exp(h)
            scaled = (rows._replace(var_weights=rows.var_weights * np.exp(-2 * h)) for h in (_STEP, -_STEP))
            wider, narrower = (predicted(predictive, moved, which) for moved in scaled)
            scale_slope = (wider - narrower) / (2 * _STEP * divisor)  # dy/dlog(scale)
            table += (shared @ predictive.scale_coef)[:, None] * (weights.T @ scale_slope)
        for j in binary:
            table[j] = shares @ (outcome(predictive, j, 1.0) - outcome(predictive, j, 0.0))
        for j in count_columns:
            x = rows.exog[:, j]
            table[j] = shares @ (outcome(predictive, j, x + 1) - outcome(predictive, j, x - 1)) / 2
        return np.asarray(table[varying])

    return Effects([data.xnames[j] for j in varying], rows, effects, np.eye(len(data.xnames), dtype=bool)[varying])
