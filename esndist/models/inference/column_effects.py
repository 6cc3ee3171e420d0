"""Marginal effects of the columns of the design, each with the others held."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

from ..data.dataset import Data
from ..data.new_rows import NewRows, covariates
from ..data.tables.arrays import numbers
from ..data.tables.conversion import as_pandas
from .effects import CENTRES, EffectOptions, Effects, resized, shared_columns, with_exog
from .predictive import Predictive
from .quantities import location_slope, predicted

_STEP = 1e-4  # in the log of a scale


def _rows_at(data: Data, rows: NewRows, options: EffectOptions, varying: np.ndarray, shared: np.ndarray) -> NewRows:
    """The rows to average the effects over, each with its limits and row terms."""
    at, atexog = options.at, options.atexog
    fixed = atexog if isinstance(atexog, Mapping) else {}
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
    for key, value in fixed.items():
        if key not in data.xnames and not (
            isinstance(key, Integral) and -len(data.xnames) <= int(key) < len(data.xnames)
        ):
            raise ValueError(f"the keys of atexog must be among {data.xnames} or their positions, not {key!r}.")
        if (values := numbers(value, "atexog")).shape not in ((), (len(exog),)):
            raise ValueError(f"atexog[{key!r}] must be a number, or one for each row.")
        exog[:, data.xnames.index(key) if isinstance(key, str) else key] = values
    if not np.isfinite(exog).all():
        raise ValueError("atexog must be finite.")
    return with_exog(rows, exog, shared)


def column_effects(data: Data, fitted: NewRows, options: EffectOptions) -> Effects:
    """Of each column of `exog` but the constant."""
    varying, which = np.flatnonzero(np.ptp(data.exog, axis=0) > 0), options.which
    binary = [j for j in varying.tolist() if options.is_dummy(data.exog[:, j])]
    counts = [j for j in varying.tolist() if options.is_count(data.exog[:, j])]
    shared = shared_columns(data.exog, data.exog_scale)
    rows = _rows_at(data, fitted, options, varying, shared)
    shares = rows.counts / rows.counts.sum()

    def outcome(predictive: Predictive, j: int, value: float | np.ndarray) -> np.ndarray:
        exog = rows.exog.copy()
        exog[:, j] = value
        return options.outcome(predictive, with_exog(rows, exog, shared))

    def effects(predictive: Predictive) -> np.ndarray:
        weights = shares[:, None] * (rows.exog if options.in_log_x else np.ones_like(rows.exog))
        unit = predicted(predictive, rows, which) if options.in_log_y else 1.0
        table = predictive.coef * (weights.T @ (location_slope(predictive, rows, which) / unit))
        if shared.any():
            scaled = (rows._replace(var_weights=rows.var_weights * np.exp(-2 * h)) for h in (_STEP, -_STEP))
            wider, narrower = (predicted(predictive, moved, which) for moved in scaled)
            table += (shared @ predictive.scale_coef)[:, None] * (weights.T @ ((wider - narrower) / (2 * _STEP * unit)))
        for j in binary:
            table[j] = shares @ (outcome(predictive, j, 1.0) - outcome(predictive, j, 0.0))
        for j in counts:
            table[j] = (
                shares @ (outcome(predictive, j, rows.exog[:, j] + 1) - outcome(predictive, j, rows.exog[:, j] - 1)) / 2
            )
        return np.asarray(table[varying])

    return Effects([data.xnames[j] for j in varying], rows, effects, np.eye(len(data.xnames), dtype=bool)[varying])
