"""The censoring that new values would meet, worked out from the censoring on record.

A mask or an interval gives a limit only for the cells that it censored. Of any other cell we know only
that its limit did not reach its value.
"""

from dataclasses import replace

import numpy as np

from ...gaussian.draws import Random
from .dataset import Data
from .units import opened


def limits(data: Data, rng: Random | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A left and a right limit for every cell.

    One that is not on record comes from the product-limit estimate of the law of the limits, given that it
    did not censor its cell: the median or, with `rng`, a draw.
    """
    left, right = (np.broadcast_to(side, data.lower.shape).copy() for side in (data.left, data.right))
    counts = data.counts()
    for j in range(left.shape[1]):
        left[:, j] = _completed(left[:, j], data.lower[:, j], data.upper[:, j], counts, rng)
        right[:, j] = -_completed(-right[:, j], -data.upper[:, j], -data.lower[:, j], counts, rng)
    # Two guesses that cross would leave no value uncensored.
    crossed = left >= right
    left[crossed & np.isnan(data.left)] = -np.inf
    right[crossed & np.isnan(data.right)] = np.inf
    return left, right


def _completed(
    left: np.ndarray, lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, rng: Random | None
) -> np.ndarray:
    unknown = np.isnan(left)
    if not unknown.any():
        return left
    censored = np.isinf(lower) & np.isfinite(upper) & (counts > 0)
    levels, codes = np.unique(upper[censored], return_inverse=True)
    at_level = np.bincount(codes, counts[censored], len(levels))
    ceiling = np.where(np.isfinite(lower), lower, np.inf)
    highest = np.searchsorted(levels, ceiling[unknown], side="right")  # 0 stands for no limit
    order = np.argsort(ceiling)
    uncensored_below = np.append(0.0, counts[order].cumsum())[np.searchsorted(ceiling[order], levels)]
    hazard = at_level / (at_level.cumsum() + uncensored_below)
    cdf = np.append(np.cumprod(1 - hazard[::-1])[::-1], 1.0)
    quantile = 0.5 if rng is None else 1 - rng.random(len(highest))
    choice = np.searchsorted(cdf, quantile * cdf[highest])
    completed = left.copy()
    completed[unknown] = np.append(-np.inf, levels)[choice]
    return completed


def censored_like(data: Data, latent: np.ndarray, rng: Random) -> Data:
    """`latent` as it would have been recorded: with the same limits, rounding and missing cells."""
    kinds, (left, right) = data.kinds(), limits(data, rng)
    lower, upper = latent.copy(), latent.copy()
    for j in np.flatnonzero(kinds["interval"].any(axis=0)):
        lower[:, j], upper[:, j] = _binned(data.lower[:, j], data.upper[:, j], kinds["interval"][:, j], latent[:, j])
    below, above = latent <= left, latent >= right
    lower = np.where(below, -np.inf, np.where(above, right, np.maximum(lower, left)))
    upper = np.where(above, np.inf, np.where(below, left, np.minimum(upper, right)))
    lower[kinds["missing"]], upper[kinds["missing"]] = -np.inf, np.inf
    return replace(data, lower=opened(lower, upper, data.log), upper=upper, left=left, right=right)


def _binned(lower: np.ndarray, upper: np.ndarray, interval: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intervals for the new values `y` of one response.

    If the recorded intervals are classes that no other cell cuts into, they serve every row. Otherwise a
    row that had an interval gets one of the same width.
    """
    starts, stops = np.unique(np.column_stack([lower, upper])[interval], axis=0).T
    exact = lower[lower == upper]

    def class_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.maximum(np.searchsorted(starts, values) - 1, 0)
        return nearest, (starts[nearest] < values) & (values < stops[nearest])

    slack = 1e-9 * (stops - starts)[:-1]  # classes such as 0.1 * i +- 0.05 overlap by rounding
    shared = len(starts) < interval.sum() and (stops[:-1] <= starts[1:] + slack).all()
    if shared and not class_of(exact)[1].any():
        if not exact.size:
            edges = np.concatenate([[-np.inf], np.union1d(starts, stops), [np.inf]])
            above = np.searchsorted(edges, y)
            return edges[above - 1], edges[above]
        nearest, inside = class_of(y)
        return np.where(inside, starts[nearest], y), np.where(inside, stops[nearest], y)
    low, high = y.copy(), y.copy()
    width = upper[interval] - lower[interval]
    low[interval] = y[interval] - (y[interval] - lower[interval]) % width
    high[interval] = low[interval] + width
    return low, high
