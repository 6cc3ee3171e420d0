"""Limits for one new value of the response, which allow for the error of the estimates.

Let Q(z) be the fitted quantile at the probability Phi(z). The error of Q(z), over its slope in z, has a variance
``h + v (z - z0)^2``. It is least at z0, which is 0 unless censoring leaves some other quantile the best known, and v is
the relative variance of the estimated scale. In a location-scale model, ``(new value - Q(z0)) / scale`` is then
``sqrt(1 + h)`` times a noncentral t variable, with the noncentrality ``-z0 / sqrt(1 + h)``. The scale rests on
``n = 1 / (2 v)`` units, of which the means take a share s. So it has ``n (1 - s)`` degrees of freedom, and its
maximum-likelihood estimate is too small by a factor ``sqrt(1 - s)``. For a normal sample that is not censored, the
limit is exactly that of least squares.

A small sample says little of a skew, and its estimate may give one tail almost no width. The limits then also hold
those of the fit without a skew.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import nct

from ...runtime.arrays import Array
from ..data.new_rows import NewRows
from .quantities import predicted
from .small_samples import is_small

_FARTHEST = 7.0  # a z beyond which Phi(z) has lost its digits, and Q is continued along its tangent
_LEAST_DF = 2.0  # with fewer, the quantiles of a free shape are far from linear in its parameters
_STEP = 0.01  # in z, for the slope of Q


def _limits_of_fit(results: Any, rows: NewRows, average: bool, levels: list[float], least_df: float) -> Array:
    """The limits from one fit; NaN where a quantile has no error, or the degrees of freedom are too few."""
    rows = rows._replace(log=False)
    shape = (1 if average else len(rows.exog), rows.offset.shape[1])

    def at(z: Any) -> NewRows:
        return rows._replace(level=np.broadcast_to(ndtr(z), rows.offset.shape))

    def quantile(z: Any) -> Array:
        return predicted(results._predictive, at(z), "quantile", average)

    def slope(z: Any) -> Array:
        return np.asarray((quantile(z + _STEP) - quantile(z - _STEP)) / (2 * _STEP))

    def variance(z: float) -> Array:
        """That of the error of Q(z), over its slope. It is 0 for a row whose value is known."""
        se, rise = results._prediction(at(z), "quantile", average).se.reshape(shape), slope(z)
        return np.asarray((se / np.where(rise == 0, np.inf, rise)) ** 2)

    reach = max(abs(float(ndtri(levels[0]))), 1.0)  # the quadratic is fitted where the limits will lie
    below, middle, above = map(variance, (-reach, 0.0, reach))
    g, v = (above - below) / (4 * reach), ((above + below) / 2 - middle) / reach**2  # middle + 2 g z + v z^2
    # A free shape bends that curve. The scale has no more units than there are rows, and no variance is negative.
    v = np.maximum(np.maximum(v, 0.5 / results.nobs), g**2 / np.where(middle == 0, 1.0, middle))
    z0, spread, units = -g / v, np.sqrt(1 + middle - g**2 / v), 0.5 / v
    left = 1.0 if results._options.reml else 1 - results._share_of_means(rows.has_fitted_level()[: shape[0], None])
    df, ends = np.where(units * left > least_df, units * left, np.nan), []
    for level in levels:
        z = z0 + spread * nct.ppf(level, df, -z0 / spread) * np.sqrt(units / df)
        near = np.clip(z, -_FARTHEST, _FARTHEST)
        near = np.where(np.isnan(z), 0.0, near)
        beyond = (z - near) * slope(near - np.sign(near) * 2) if (np.abs(z) > _FARTHEST).any() else 0 * z
        ends.append(quantile(near) + beyond)
    return np.stack(ends, axis=-1)


def new_value_limits(results: Any, rows: NewRows, average: bool, levels: list[float]) -> Array:
    """The limits on the model's scale, by row, response and level."""
    if (skewed := results._fit_of_free_skew()) is None:
        return _limits_of_fit(results, rows, average, levels, 0.0)
    ends = _limits_of_fit(skewed, rows, average, levels, _LEAST_DF)
    for j in range(ends.shape[1]):
        if (is_small(results) or np.isnan(ends[:, j]).any()) and (symmetric := results._symmetric_fit(j)):
            own, other = ends[:, j], _limits_of_fit(symmetric, rows.of(j), average, levels, 0.0)[:, 0]
            outer = np.where(np.array(levels) > 0.5, np.fmax(own, other), np.fmin(own, other))
            ends[:, j] = outer if is_small(results) else np.where(np.isnan(own), other, own)
    return ends
