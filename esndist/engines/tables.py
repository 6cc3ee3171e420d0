"""Piecewise Chebyshev interpolation, for many probabilities or quantiles of one univariate distribution."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ..runtime.jit import Array

WORTHWHILE = 1500  # the number of points from which a table is faster than an integral for each
_PANELS, _DEGREE = 48, 14
_POINTS = chebyshev.chebpts2(_DEGREE + 1)  # they include the ends, where a sharp edge could otherwise hide
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, _DEGREE))[: _DEGREE + 1] for row in np.eye(_DEGREE + 1)]).T


def tabulated(function: Callable[[Array], tuple[Array, Array]], start: float, stop: float, x: Array) -> Array:
    """A function at ``x`` from a table on [start, stop]; NaN outside it and where it is not accurate enough.

    ``function`` returns its values and the error allowed in each. A panel is used only if its last two coefficients are
    below that. A value that has itself missed its tolerance is allowed no error, so its panel is left to the caller.
    """
    step = (stop - start) / _PANELS
    nodes = start + step * (np.arange(_PANELS) + 0.5 * (1 + _POINTS[:, None]))
    values, allowed = (part.reshape(nodes.shape) for part in function(nodes.ravel()))
    series = _TO_SERIES @ (values - values[0])
    powers = np.full((_DEGREE + 1, _PANELS + 2), np.nan)
    powers[:, 1:-1] = _TO_POWERS @ series
    powers[0, 1:-1] += np.where(np.abs(series[-2:]).sum(axis=0) < allowed.min(axis=0), values[0], np.nan)
    position = np.clip(np.nan_to_num((x - start) / step, nan=-1.0), -1, _PANELS)
    panel = np.floor(position)
    t, panel = 2 * (position - panel) - 1, panel.astype(np.intp) + 1
    out = powers[-1].take(panel)
    for row in powers[-2::-1]:  # Horner's rule
        out *= t
        out += row.take(panel)
    return out
