"""A new row's place among the fitted rows of its group, and what their errors say of its error.

The standardised errors r are a Markov chain, so given the fitted ones a new one depends only on its neighbours in time:
``r = from_before r[before] + from_after r[after] + spread e``, with e standard normal. The row's group-specific
location, in units of sigma, is ``loadings @ z + r - spread e``, for its group's standardised effects z.
"""

from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array, Ints, Mask
from ...data.groups.times import SAME_TIME
from ...data.new_rows import NewRows
from ..e_step.groups import ONE, GroupMoments, Z
from ..panel import Panel

_ROUNDING = 1e-9  # a relative difference that counts as rounding


class Neighbours(NamedTuple):
    """The neighbours of new rows, numbered as in the panel. One that does not exist has a weight of 0."""

    owners: Ints  # each new row's group, or -1 for no fitted group
    place: Ints  # how many of the group's rows come before it
    time: Array  # infinite if it has none
    before: Ints  # the last row that is not later
    after: Ints  # the first row that is later
    from_before: Array
    from_after: Array
    spread: Array
    repeats: Mask  # whether it has the time and the `exog_re` of the row `before`


def neighbours(panel: Panel, rho: float, rows: NewRows) -> Neighbours:
    """Find the new rows' neighbours. `rho` is the errors' correlation at the least gap between a group's times."""
    pattern, codes = panel.pattern, rows.random[:, -1].astype(np.int64)  # `random` is exog_re, then the group or -1
    seen, zeros = codes >= 0, np.zeros(len(codes))
    owners = np.where(seen, np.argsort(panel.groups)[codes], -1)
    starts, sizes = pattern.starts[owners], seen * pattern.sizes[owners]
    if panel.time is None or not rows.time.size:  # the new errors are independent of the fitted ones
        return Neighbours(owners, sizes, zeros + np.inf, starts, starts, zeros, zeros, zeros + 1, zeros > 0)
    known, same = panel.time, SAME_TIME * panel.least_gap  # the fitted times, and a difference that counts as none
    time = np.where(seen & ~np.isnan(rows.time[:, 0]), rows.time[:, 0], np.inf)
    order = np.lexsort([np.append(known, time + same), np.append(pattern.owners, owners)])  # fitted and new together
    n_not_later = np.cumsum(order < len(known))[np.argsort(order)][len(known) :]  # the fitted rows before each new one
    place = seen * (n_not_later - starts)
    has_before, has_after = place > 0, place < sizes
    before, after = starts + has_before * (place - 1), starts + has_after * place
    coincides = has_before & (time - known[before] <= same)
    time = np.where(coincides, known[before], time)

    # With correlations u and v with its neighbours, the weights are u (1 - v^2) / d and v (1 - u^2) / d, where
    # d = 1 - u^2 v^2, and the variance that remains is (1 - u^2) (1 - v^2) / d.
    u = rho ** (np.where(has_before, time - known[before], np.inf) / panel.least_gap)
    v = rho ** (np.where(has_after, known[after] - time, np.inf) / panel.least_gap)
    rest_u, rest_v, d = (1 - u) * (1 + u), (1 - v) * (1 + v), (1 - u * v) * (1 + u * v)
    x_re = rows.random[:, :-1] @ panel.to_effects / panel.sample.scale[0]  # exog_re, in the panel's orthonormal basis
    x_re *= np.sqrt(rows.var_weights)[:, None]
    repeats = coincides & (np.abs(x_re - panel.x_re[before]) <= _ROUNDING).all(axis=1)
    weights = u * rest_v / d, v * rest_u / d
    return Neighbours(owners, place - repeats, time, before, after, *weights, np.sqrt(rest_u * rest_v / d), repeats)


def location_mean(moments: GroupMoments, near: Neighbours, loadings: Array) -> Array:
    """The mean of each row's group-specific location, given the data of its group."""
    mean = np.einsum("ti,ti->t", loadings, moments.seconds[near.owners, ONE, Z])
    for weights, rows in ((near.from_before, near.before), (near.from_after, near.after)):
        mean += np.where(weights == 0, 0.0, weights * moments.mean[rows])  # 0 also removes a mean that does not exist
    return np.asarray(mean)


def location_variance(moments: GroupMoments, near: Neighbours, loadings: Array) -> Array:
    """The variance of each row's group-specific location given the data; NaN if negative by more than rounding."""
    a, c = near.from_before, near.from_after
    squares = np.einsum("ti,tij,tj->t", loadings, moments.seconds[near.owners, Z, Z], loadings)
    squares += a * a * moments.square[near.before] + c * c * moments.square[near.after]
    with_z = a[:, None] * moments.with_z[near.before] + c[:, None] * moments.with_z[near.after]
    products = a * c * moments.lagged[near.after] + np.einsum("ti,ti->t", loadings, with_z)
    variance = squares + 2 * products - location_mean(moments, near, loadings) ** 2
    return np.where(variance >= -_ROUNDING * squares, np.maximum(variance, 0.0), np.nan)
