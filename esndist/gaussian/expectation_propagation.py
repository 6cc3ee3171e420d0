"""A normal approximation to a centred box, by expectation propagation (Minka 2001).

Each coordinate's limits and tilt are replaced by a *site*, ``exp(force (y - mean) - precision (y - mean)^2 / 2)``.
It only guides proposals, so its errors cost points and never accuracy.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, In2, Out1, Out2, kernel
from .box import LOWER, TILT, UPPER, Box
from .proposal import scalar_moments

_MOST_SHRINKING = 1e-4  # of a variance by its own site; more would cancel in the updates


class Sites(NamedTuple):
    mean: Array
    variance: Array
    force: Array
    precision: Array


@kernel
def _propagate(box: In2, cov: Out2, mean: Out1, force: Out1, precision: Out1, column: Out1) -> None:
    """Match each site in turn to its coordinate's truncated moments. ``force`` is the slope at zero until the end."""
    d = len(mean)
    for _ in range(8):
        change = 0.0
        for i in range(d):
            variance = cov[i, i]
            rest, pull = 1.0 / variance - precision[i], mean[i] / variance - force[i]  # the law without this site
            scale = 1.0 / np.sqrt(rest)
            t, share, _ = scalar_moments((box[TILT, i] - pull) * scale, box[LOWER, i] / scale, box[UPPER, i] / scale)
            wanted = rest / max(min(share, 1.0), _MOST_SHRINKING)  # the precision with it
            gap = t * scale - mean[i]
            change = max(change, abs(gap) * np.sqrt(wanted) + abs(wanted * variance - 1.0))
            precision[i], force[i] = wanted - rest, t * scale * wanted - pull
            for j in range(d):
                column[j] = cov[i, j] / variance
            for j in range(d):  # all coordinates follow this one along their regression on it
                mean[j] += column[j] * gap
                row, step = cov[j], column[j] * (1.0 / wanted - variance)
                for k in range(d):
                    row[k] += step * column[k]
        if change < 0.03:
            break
    for i in range(d):
        force[i] -= precision[i] * mean[i]


def normal_approximation(box: Box) -> Sites | None:
    """For a batch of one box. None where rounding has spoilt them."""
    cov = box.factor[0] @ box.factor[0].T
    mean, force, precision, column = np.zeros((4, len(cov)))
    _propagate(box.limits[0], cov, mean, force, precision, column)
    variance = cov.diagonal()
    return Sites(mean, variance, force, precision) if variance.min() > 0 and np.isfinite(force).all() else None
