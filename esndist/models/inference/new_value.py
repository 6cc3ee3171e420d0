"""Limits for one new value of the response, which allow for the error of the estimates.

Let Q(z) be the fitted quantile at the probability Phi(z). The error of Q(z), over its slope in z, has a variance
``h + 2 g z + v z^2``: h is from the location, v from the scale, and g from their correlation, which censoring causes.
A scale with the relative variance v has ``1 / (2 v)`` degrees of freedom, less the share ``k / n`` that the means take.
The limit is Q(z) at the z which solves ``z = t sqrt(1 + h + 2 g z)``, for Student's critical value t on those, times
``sqrt(n / (n - k))`` to undo the bias of a maximum-likelihood scale. For a normal sample that is not censored, this is
the exact limit of least squares.

A small sample says little of a skew, and its estimate may give one tail almost no width. The limits then also hold
those of the fit without a skew.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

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
    below, h, above = map(variance, (-reach, 0.0, reach))
    g, v = (above - below) / (4 * reach), ((above + below) / 2 - h) / reach**2
    share, is_unbiased = results._share_of_means(rows.has_fitted_level()[: shape[0], None]), results._options.reml
    df = (1 if is_unbiased else 1 - share) / (2 * np.maximum(v, 0.5 / results.nobs))  # no more than there are rows
    df, ends = np.where(df < least_df, np.nan, df), []
    for level in levels:
        t = stdtrit(df, level) / (1 if is_unbiased else np.sqrt(1 - share))
        z = t * (g * t + np.sqrt((g * t) ** 2 + 1 + h))  # the root of z^2 = t^2 (1 + h + 2 g z) with the sign of t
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
