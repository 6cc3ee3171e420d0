"""What a fitted model says about rows old and new."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from ...distributions.esn import ESN
from ...engines.parameters import Parameters
from ...gaussian.draws import Random
from ..data.dataset import Data
from ..data.new_rows import NewRows
from ..likelihood.law import Law
from ..likelihood.layout import Layout
from .delta import SMALLEST, jacobian, wald_interval
from .stored import Stored


def error_laws(law: Law) -> list[ESN]:
    """The law of each response alone, about its location."""
    with np.errstate(over="ignore"):
        scale = np.linalg.norm(law.root, axis=1)
    if not ((scale > SMALLEST) & (scale < 1 / SMALLEST)).all():
        raise ValueError("in these units Sigma is beyond the range of a float. Rescale the responses, and fit again.")
    joint = Parameters(
        0 * scale[None], scale[None], (law.root / scale[:, None])[None], law.slant[None], np.array([law.tau])
    )
    alone = joint.singles()
    return [ESN(0.0, sigma**2, lam, tau) for sigma, lam, tau in zip(scale, alone.slant[:, 0], alone.tau, strict=True)]


def law_jacobian(
    function: Callable[[Law], np.ndarray], layout: Layout, params: np.ndarray, exog: np.ndarray
) -> np.ndarray:
    """The derivatives in `params` of a function of the law, along a new last axis."""
    return jacobian(lambda moved: function(layout.law(moved)), params, layout.scales(params, np.abs(exog).max(axis=0)))


def _by_cell(law: Law, rows: NewRows, function: Callable[[ESN, np.ndarray, np.ndarray, np.ndarray], Any]) -> np.ndarray:
    """``function(error law, location, left, right)`` for each response; NaN where an input is."""
    location = rows.exog @ law.coef
    values = np.full(location.shape, np.nan)
    known = ~(np.isnan(location) | np.isnan(rows.left) | np.isnan(rows.right))
    for j, error in enumerate(error_laws(law)):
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


def predicted(law: Law, rows: NewRows, which: str) -> np.ndarray:
    return _by_cell(law, rows, _VALUES[which])


def location_slope(law: Law, rows: NewRows, which: str) -> np.ndarray:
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

    values = _by_cell(law, NewRows(data.exog, data.lower, data.upper, None), scores)
    return np.where(data.kinds()["missing"], np.nan, values)


class Prediction(Stored):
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

    _FORMAT, _KEPT = 2, ("predicted", "se", "_index", "_ynames", "_df")
    _df: int | None = None  # of Student's t; format 1 had none

    def __init__(
        self, values: np.ndarray, se: np.ndarray, index: pd.Index | None, ynames: list[str], df: int | None
    ) -> None:
        self.predicted, self.se = (values[:, 0], se[:, 0]) if len(ynames) == 1 else (values, se)
        self._index, self._ynames, self._df = index, ynames, df

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Wald intervals of level ``1 - alpha``, with the two ends on the last axis."""
        return wald_interval(self.predicted, self.se, alpha, self._df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, standard errors and intervals, with a group of columns for each response."""
        cells = np.concatenate([self.predicted[..., None], self.se[..., None], self.conf_int(alpha)], axis=-1)
        columns = ["predicted", "se", "ci_lower", "ci_upper"]
        if len(self._ynames) > 1:
            columns = pd.MultiIndex.from_product([self._ynames, columns])
        return pd.DataFrame(cells.reshape(len(cells), len(columns)), self._index, columns)
