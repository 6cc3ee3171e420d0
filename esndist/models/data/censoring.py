"""The detection limits and rounding that new values would meet, estimated from those on record.

A mask or an interval gives a detection limit only for the cells (one response in one row) that it censored. Of any
other cell we know only that its detection limit did not reach its value.
"""

from dataclasses import replace

import numpy as np

from ...gaussian.draws import Random
from .dataset import Data, open_at_zero


def limits(data: Data, rng: Random | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A left and a right detection limit for every cell.

    One that is not on record comes from the product-limit estimate of the distribution of the detection limits, given
    that it did not censor its cell: the median or, with `rng`, a draw.
    """
    left, right = (np.broadcast_to(side, data.lower.shape).copy() for side in (data.left, data.right))
    counts = data.counts()
    for j in range(left.shape[1]):
        left[:, j] = _imputed_limits(left[:, j], data.lower[:, j], data.upper[:, j], counts, rng)
        right[:, j] = -_imputed_limits(-right[:, j], -data.upper[:, j], -data.lower[:, j], counts, rng)
    # Imputed detection limits that cross would leave no value uncensored.
    crossed = left >= right
    left[crossed & np.isnan(data.left)] = -np.inf
    right[crossed & np.isnan(data.right)] = np.inf
    return left, right


def _imputed_limits(
    left: np.ndarray, lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, rng: Random | None
) -> np.ndarray:
    """One response's left detection limits L, with each NaN imputed by the reverse Kaplan-Meier estimate F."""
    unknown = np.isnan(left)
    if not unknown.any():
        return left
    censored = np.isinf(lower) & np.isfinite(upper) & (counts > 0)
    levels, codes = np.unique(upper[censored], return_inverse=True)  # the known values l_1 < l_2 < ... of L
    at_level = np.bincount(codes, counts[censored], len(levels))  # d_k, the rows that are censored at l_k
    bound = np.where(np.isfinite(lower), lower, np.inf)  # an upper bound on the L of each row
    highest = np.searchsorted(levels, bound[unknown], side="right")  # the bound's place in (-inf, l_1, l_2, ...)
    order = np.argsort(bound)
    uncensored_below = np.append(0.0, counts[order].cumsum())[np.searchsorted(bound[order], levels)]
    hazard = at_level / (at_level.cumsum() + uncensored_below)  # h_k = d_k / (the rows known to have L <= l_k)
    cdf = np.append(np.cumprod(1 - hazard[::-1])[::-1], 1.0)  # F(l_k) = prod_{i > k} (1 - h_i), with l_0 = -inf
    quantile = 0.5 if rng is None else 1 - rng.random(len(highest))
    choice = np.searchsorted(cdf, quantile * cdf[highest])  # inverts F(l) / F(bound)
    completed = left.copy()
    completed[unknown] = np.append(-np.inf, levels)[choice]
    return completed


def censored_like(data: Data, latent: np.ndarray, rng: Random) -> Data:
    """The data set that would record the values `latent`, with the censoring, rounding and missing cells of `data`."""
    kinds = data.kinds()
    left, right = limits(data, rng)
    lower, upper = latent.copy(), latent.copy()
    for j in np.flatnonzero(kinds["interval"].any(axis=0)):
        lower[:, j], upper[:, j] = _as_intervals(data.lower[:, j], data.upper[:, j], latent[:, j])
    below, above = latent <= left, latent >= right
    lower = np.where(below, -np.inf, np.where(above, right, np.maximum(lower, left)))
    upper = np.where(above, np.inf, np.where(below, left, np.minimum(upper, right)))
    lower[kinds["missing"]], upper[kinds["missing"]] = -np.inf, np.inf
    return replace(data, lower=open_at_zero(lower, upper, data.log), upper=upper, left=left, right=right)


def _as_intervals(lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intervals for the new values `y` of one response, whose recorded bounds are `lower` and `upper`.

    If the recorded intervals are classes that no other cell cuts into, they serve every row. Otherwise a
    row that had an interval gets one of the same width.
    """
    interval = np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
    starts, stops = np.unique(np.column_stack([lower, upper])[interval], axis=0).T
    exact = lower[lower == upper]

    def class_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.maximum(np.searchsorted(starts, values) - 1, 0)  # the last class that starts below each value
        return nearest, (starts[nearest] < values) & (values < stops[nearest])

    tolerance = 1e-9 * (stops - starts)[:-1]  # classes such as 0.1 * i +- 0.05 overlap by rounding
    are_classes = len(starts) < interval.sum() and (stops[:-1] <= starts[1:] + tolerance).all()  # repeated, disjoint
    if are_classes and not class_of(exact)[1].any():
        if not exact.size:  # every value was put in a class, so gaps and tails are classes too
            edges = np.concatenate([[-np.inf], np.union1d(starts, stops), [np.inf]])
            above = np.searchsorted(edges, y)
            return edges[above - 1], edges[above]
        nearest, inside = class_of(y)
        return np.where(inside, starts[nearest], y), np.where(inside, stops[nearest], y)
    low, high = y.copy(), y.copy()
    width = upper[interval] - lower[interval]
    low[interval] = y[interval] - (y[interval] - lower[interval]) % width  # on the grid of the row's own interval
    high[interval] = low[interval] + width
    return low, high
