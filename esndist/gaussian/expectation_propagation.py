"""A normal approximation to the y of a centred `box.Box`, by expectation propagation, EP (Minka 2001).

Each coordinate's limits and its tilt, the term exp(-tilt y), are replaced by a normal factor, which EP calls a *site*:
``exp(slope (y - mean) - precision (y - mean)^2 / 2)``. It guides proposals, so its errors cost time, not accuracy.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.kernels import In2, Out1, Out2, kernel
from .box import LOWER, TILT, UPPER, Box
from .proposal import scalar_moments

_LEAST_RATIO = 1e-4  # the least ratio of a variance with its site to that without; less would cancel in the updates


class EPApproximation(NamedTuple):
    """The marginal means and variances of the approximation, and the slope and precision of each site."""

    mean: Array
    variance: Array
    slope: Array
    precision: Array


@kernel
def _propagate(box: In2, cov: Out2, mean: Out1, slope: Out1, precision: Out1, column: Out1) -> None:
    """Match each site in turn to its coordinate's truncated moments. `slope` is taken at y = 0 until the end."""
    d = len(mean)
    for _ in range(8):  # sweeps; a rough fit is enough
        change = 0.0
        for i in range(d):
            variance = cov[i, i]
            cavity_precision = 1.0 / variance - precision[i]  # the cavity is the marginal without this site
            cavity_slope = mean[i] / variance - slope[i]
            scale = 1.0 / np.sqrt(cavity_precision)
            lower, upper = box[LOWER, i] / scale, box[UPPER, i] / scale
            t, ratio, _ = scalar_moments((box[TILT, i] - cavity_slope) * scale, lower, upper)
            new_precision = cavity_precision / max(min(ratio, 1.0), _LEAST_RATIO)  # of the truncated cavity
            gap = t * scale - mean[i]  # t and ratio are the truncated mean and variance, in units of `scale`
            change = max(change, abs(gap) * np.sqrt(new_precision) + abs(new_precision * variance - 1.0))
            precision[i], slope[i] = new_precision - cavity_precision, t * scale * new_precision - cavity_slope
            for j in range(d):
                column[j] = cov[i, j] / variance
            for j in range(d):  # all coordinates follow this one along their regression on it
                mean[j] += column[j] * gap
                row, step = cov[j], column[j] * (1.0 / new_precision - variance)
                for k in range(d):
                    row[k] += step * column[k]
        if change < 0.03:  # no mean moved by 3% of its standard deviation, and no variance by 3%
            break
    for i in range(d):
        slope[i] -= precision[i] * mean[i]


def normal_approximation(box: Box) -> EPApproximation | None:
    """The EP approximation to a batch of one box, or None if rounding has spoilt it."""
    cov = box.factor[0] @ box.factor[0].T
    mean, slope, precision, column = np.zeros((4, len(cov)))
    _propagate(box.limits[0], cov, mean, slope, precision, column)
    variance = cov.diagonal()
    is_valid = variance.min() > 0 and np.isfinite(slope).all()
    return EPApproximation(mean, variance, slope, precision) if is_valid else None
