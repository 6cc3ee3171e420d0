"""What the data leave unknown of a group's own distribution, at given parameters.

Given its effects, its scale variable W and its errors at the fitted times, a new row of a group is normal. The mean and
standard deviation of that normal distribution are the row's own location and scale.
"""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.jit import Array
from ...data.new_rows import NewRows
from ..e_step.conditional import Posterior, posterior
from ..e_step.groups import GroupMoments
from .neighbours import Neighbours, own_mean, own_variance
from .predictive import MixedPredictive


def _given_data(predictive: MixedPredictive, power: int) -> Posterior:
    return posterior(predictive.likelihood.integrator, predictive.group_cells, predictive.mixing, 2, power)


def _seen_variance(predictive: MixedPredictive, moments: GroupMoments, near: Neighbours, z: Array) -> Array:
    lower, upper = predictive.support(near)
    return np.where(
        lower == upper, 0.0, predictive.sigma**2 * own_variance(moments, near, z @ predictive.root / predictive.sigma)
    )


def own_errors(predictive: MixedPredictive, rows: NewRows) -> Array:
    """The standard deviation of each row's own location given the data. A small `nu` can make it infinite."""
    z, near, mixing = rows.random[:, :-1], predictive.placed(rows), predictive.mixing
    # b = root @ z / sqrt(W) - shift has mean 0, with E[z z'] = I.
    second = ((z @ predictive.root) ** 2).sum(axis=1)
    variance = second * np.where(second > 0, mixing.moment(-2), 0.0) - (z @ predictive.shift) ** 2
    if (seen := near.owners >= 0).any():
        moments = _given_data(predictive, 0).moments
        own = _seen_variance(predictive, moments, near, z)
        variance = np.where(seen, np.where(np.isnan(moments.seconds[near.owners, 0, 0]), np.inf, own), variance)
    return np.asarray(np.sqrt(variance))


class Unknown(NamedTuple):
    """Each row's own location is about ``centre + sqrt(variance) t``, with t from Student's distribution on `df`.

    With a finite `nu` the moments are weighted by W, which gives a Student's t its own centre and squared scale.
    """

    centre: Array
    variance: Array
    df: Array
    prior_variance: Array  # what `variance` is for a group with no data
    spread: Array  # the own scale is ``spread * exp(log_sigma)``
    log_sigma: Array  # the mean of log(sigma / sqrt(W))
    log_variance: Array
    lower: Array  # what the own location is known to lie between
    upper: Array


def unknown(predictive: MixedPredictive, rows: NewRows) -> Unknown:
    z, near, mixing = rows.random[:, :-1], predictive.placed(rows), predictive.mixing
    origin = predictive.fixed_part(rows) - z @ predictive.shift
    # The shift has the factor E[1 / sqrt(W)]. Weighted by W, that becomes E[sqrt(W)] / E[W], and E[1 / W] is 1 / E[W].
    mean_w = mixing.moment(2)
    mean = (z @ predictive.shift) * (mixing.moment(1) / (mean_w * mixing.moment(-1)))
    prior = ((z @ predictive.root) ** 2).sum(axis=1) / mean_w - mean**2
    with np.errstate(divide="ignore"):
        prior_df = np.divide(2, mixing.moment(4) / mean_w**2 - 1)  # as in `Posterior`
    parts = np.array(np.broadcast_arrays(mean, prior, prior_df, *mixing.log_moments()))
    if (seen := near.owners >= 0).any():
        given, owners = _given_data(predictive, 1), near.owners
        mean = predictive.sigma * own_mean(given.moments, near, z @ predictive.root / predictive.sigma)
        variance = _seen_variance(predictive, given.moments, near, z)
        own = [mean, variance, given.df[owners], given.log_mean[owners], given.log_variance[owners]]
        parts = np.where(seen, own, parts)
    mean, variance, df, log_mean, log_variance = parts
    bounds = (origin + predictive.sigma * bound for bound in predictive.support(near))
    log_sigma = math.log(predictive.sigma) - log_mean / 2
    return Unknown(origin + mean, variance, df, prior, near.spread, log_sigma, log_variance / 4, *bounds)
