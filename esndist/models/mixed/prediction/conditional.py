"""What the data leave unknown of a group's own distribution, at given parameters.

Given its effects, its scale variable W and its errors at the fitted times, a new row of a group is normal. The mean and
standard deviation of that normal distribution are the row's own location and scale.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from ....runtime.jit import Array
from ...data.new_rows import NewRows
from ..e_step.conditional import ScaledGroups
from ..e_step.groups import Cells, Moments
from .neighbours import Neighbours, own_mean, own_variance
from .predictive import MixedPredictive

_BARELY = 0.1  # a moment this close to not existing is beyond the reach of the rule over W


class _GivenData(NamedTuple):
    """Of each group: the moments of its effects and errors, and those of its W."""

    moments: Moments
    log_mean: Array  # of log W
    log_variance: Array
    df: Array  # 2 E[W]^2 / var(W), which is nu plus the number of rows where all are exact


class _OverScales(ScaledGroups):
    def given_data(self, cells: Cells, nu: float, power: int) -> _GivenData:
        """The moments are under the distribution given the data, times ``W^power``. With a power of 1 all exist."""
        two_sided = self.pattern.sums((self.pattern.bounded & np.isfinite(cells.upper - cells.lower)).astype(float))
        exists = nu + self.units.exact + two_sided + 2 * power > 2 + _BARELY
        order = np.where(exists, np.maximum(2 - 2 * power - two_sided, 0), 0)
        nodes, found, error = self._integrated(cells, nu, self.digits, order)
        shares, w, at = nodes.weighed(found.loglikes)[1], nodes.roots**2, found.moments
        weights = shares * w**power / nodes.sums(shares * w**power)[nodes.owners]
        # The E-step's effects and errors are the group's own, times sqrt(W).
        back = np.ones(at.seconds.shape[:2])
        back[:, :-1] = 1 / nodes.roots[:, None]
        seconds = np.add.reduceat(weights[:, None, None] * at.seconds * back[:, :, None] * back[:, None], nodes.starts)
        seconds[~exists, :-1, :-1] = np.nan
        square, lagged, *with_z = (found.by_row(weights / w, part) for part in (at.square, at.lagged, *at.with_z.T))
        mean = found.by_row(weights / nodes.roots, at.mean)
        moments = Moments(np.empty(0), seconds, mean, square, lagged, np.column_stack(with_z), error)
        log_mean, w_mean = nodes.sums(shares * nodes.u), nodes.sums(shares * w)
        log_variance = nodes.sums(shares * (nodes.u - log_mean[nodes.owners]) ** 2)
        df = 2 / nodes.sums(shares * (w / w_mean[nodes.owners] - 1) ** 2)
        return _GivenData(moments, log_mean, log_variance, df)


def _given_data(law: MixedPredictive, power: int) -> _GivenData:
    likelihood, panel = law.likelihood, law.likelihood.panel
    if law.law.nu == math.inf:
        zeros = np.zeros(len(panel.groups))
        return _GivenData(law.moments, zeros, zeros, zeros + np.inf)
    groups = _OverScales(panel.pattern, panel.q, likelihood.skewed, law.time is not None)
    with np.errstate(all="ignore"):
        return groups.given_data(law.group_cells, law.law.nu, power)


def _seen_variance(law: MixedPredictive, moments: Moments, near: Neighbours, z: Array) -> Array:
    lower, upper = law.support(near)
    return np.where(lower == upper, 0.0, law.sigma**2 * own_variance(moments, near, z @ law.root / law.sigma))


def own_errors(law: MixedPredictive, rows: NewRows) -> Array:
    """The standard deviation of each row's own location given the data. A small `nu` can make it infinite."""
    z, near, nu = rows.random[:, :-1], law.placed(rows), law.law.nu
    # b = root @ z / sqrt(W) - shift has mean 0, with E[z z'] = I and E[1 / W] = nu / (nu - 2).
    second = ((z @ law.root) ** 2).sum(axis=1)
    variance = second / (1 - 2 / nu) - (z @ law.shift) ** 2 if nu > 2 else np.where(second > 0, np.inf, second)
    if (seen := near.owners >= 0).any():
        moments = _given_data(law, 0).moments
        own = _seen_variance(law, moments, near, z)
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


def unknown(law: MixedPredictive, rows: NewRows) -> Unknown:
    z, near, nu = rows.random[:, :-1], law.placed(rows), law.law.nu
    origin = law.fixed_part(rows) - z @ law.shift
    mean = (z @ law.shift) * (1 - 1 / nu)  # E[sqrt(W)] = (1 - 1 / nu) E[1 / sqrt(W)]
    prior = ((z @ law.root) ** 2).sum(axis=1) - mean**2
    log_w = (0.0, 0.0) if nu == math.inf else (digamma(nu / 2) - math.log(nu / 2), polygamma(1, nu / 2))
    parts = np.array(np.broadcast_arrays(mean, prior, nu, *log_w))
    if (seen := near.owners >= 0).any():
        given, owners = _given_data(law, 1), near.owners
        mean = law.sigma * own_mean(given.moments, near, z @ law.root / law.sigma)
        variance = _seen_variance(law, given.moments, near, z)
        own = [mean, variance, given.df[owners], given.log_mean[owners], given.log_variance[owners]]
        parts = np.where(seen, own, parts)
    mean, variance, df, log_mean, log_variance = parts
    bounds = (origin + law.sigma * bound for bound in law.support(near))
    log_sigma = math.log(law.sigma) - log_mean / 2
    return Unknown(origin + mean, variance, df, prior, near.spread, log_sigma, log_variance / 4, *bounds)
