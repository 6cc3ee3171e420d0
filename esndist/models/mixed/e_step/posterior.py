"""The posterior of a group's standardised effects z, errors r, and the scale variable W that divides their variance.

A row is ``(loadings @ z + r) / sqrt(W)``, and equals its residual plus an offset between `lower` and `upper`. The skew
keeps a group only if ``tau + lam_chol @ z + e > 0``, for a standard normal e. An integrator's `measured` gives moments
at W = 1. W is integrated out by a rule in u = log W, on `copies`: one rescaled copy of each group for each node.
"""

from typing import NamedTuple

import numpy as np

from ....gaussian.draws import Random
from ....mixing.variable import ScaleVariable
from ....runtime.arrays import Array, Ints
from ...likelihood.mixture import MixtureIntegrator
from .groups import GroupInputs, GroupIntegrator, GroupMoments

_BARELY = 0.1  # a moment whose order is within this of the tail index converges too slowly for the rule over W
_MARGIN = 3.0  # a rule with unchecked ends goes on until the integrand has fallen by a further exp(-3)
_STEEPEST = 3e3  # the largest t / sqrt(W) of an exponential tilt; what is left out is below _STEEPEST^-(nu + 1)


class Posterior(NamedTuple):
    """Each group given its data: the moments of its effects and errors (z and r over sqrt(W)), and of W."""

    moments: GroupMoments
    log_mean: Array  # E[log W]
    log_variance: Array  # var(log W)
    df: Array  # 2 E[W]^2 / var(W); for Student's t with every row exact, it is nu plus the number of rows


@np.errstate(all="ignore")
def posterior(
    integrator: GroupIntegrator, inputs: GroupInputs, mixing: ScaleVariable, order: int, power: int = 0
) -> Posterior:
    """The moments up to an order, under the distribution given the data times ``W^power``. Those that diverge are NaN.

    Each exact row, and each with two bounds, raises by one the order that exists.
    """
    if mixing.is_constant:
        zeros = np.zeros(len(inputs.taus))
        return Posterior(integrator.measured(inputs), zeros, zeros, zeros + np.inf)
    pattern, mixture = integrator.pattern, MixtureIntegrator(integrator)
    two_sided = pattern.sums((pattern.bounded & np.isfinite(inputs.upper - inputs.lower)).astype(float))
    tail_index = mixing.nu + pattern.n_exact + two_sided + 2 * power  # moments of a lower order exist
    exists = np.minimum(np.ceil(tail_index - _BARELY) - 1, order)  # the highest order computed for each group
    growth = np.maximum(exists - two_sided - 2 * power, 0)  # in powers of 1 / sqrt(W), net of what damps it at W = 0
    at = mixture.integrated(inputs, mixing, mixture.digits, growth)
    nodes, shares, w = at.nodes, at.shares, at.nodes.sqrt_w**2  # `shares` are the nodes' posterior probabilities
    weights = shares * w**power / nodes.sums(shares * w**power)[nodes.owners]
    moments = at.copies.weighted_sum(at, weights / w, nodes.sqrt_w)  # products of (z, e, sqrt(W), r), over W
    moments.seconds[exists < 2, :-1, :-1] = np.nan  # each group's E[w w'] for w = (z, e, 1); `mean` is each row's r
    moments.seconds[exists < 1] = moments.mean[(exists < 1)[pattern.owners]] = np.nan
    if moments.other_effects is not None:
        moments.other_effects[(exists < 1)[pattern.owners]] = np.nan
    log_mean, mean = nodes.sums(shares * nodes.u), nodes.sums(shares * w)
    log_variance = nodes.sums(shares * (nodes.u - log_mean[nodes.owners]) ** 2)
    return Posterior(moments, log_mean, log_variance, 2 / nodes.sums(shares * (w / mean[nodes.owners] - 1) ** 2))


@np.errstate(all="ignore")
def log_tilted(
    integrator: GroupIntegrator, inputs: GroupInputs, mixing: ScaleVariable, chosen: Ints, t: Array, correlations: Array
) -> Array:
    """``log E[exp(t (loadings @ z + r) / sqrt(W)); the group's data]``, for a `chosen` row of each group.

    The group's errors have these `correlations` with that row's. Given W, the tilt shifts z by t times the row's
    loadings, and r by t times the correlations. If W varies, each row that has a t must have an upper bound. The tilt
    can move the mass to a W small enough to reach that bound, so the rule goes down that far.
    """

    def log_integrals(groups: GroupIntegrator, given: GroupInputs, tilts: Array) -> Array:
        # A copy's original group is its entry of `repeats`, and a row's original row is its entry of `source`.
        owners, shift = groups.pattern.owners, tilts[:, None] * inputs.loadings[chosen[groups.repeats]]
        moved = np.einsum("ti,ti->t", given.loadings, shift[owners]) + tilts[owners] * correlations[groups.source]
        tilted = given._replace(residuals=given.residuals - moved, taus=given.taus + shift @ given.lam_chol)
        return np.asarray(groups.measured(tilted).loglikes + (tilts * tilts + (shift**2).sum(axis=1)) / 2)

    if mixing.is_constant:
        return log_integrals(integrator, inputs, t)
    reach = np.minimum(t * np.where(t > 0, np.maximum((inputs.residuals + inputs.upper)[chosen], 0.0), 0.0), 700.0)
    nodes = MixtureIntegrator(integrator).nodes(inputs, mixing, reach + _MARGIN)  # the tilt gains at most exp(reach)
    kept = t[nodes.owners] / nodes.sqrt_w < _STEEPEST
    owners, sqrt_w = nodes.owners[kept], nodes.sqrt_w[kept]
    copies = integrator.repeated(owners)
    logs, log_jacobians = np.full(len(nodes.u), -np.inf), copies.pattern.n_exact * (nodes.u[kept] / 2)
    logs[kept] = log_integrals(copies, copies.scaled(inputs, sqrt_w), t[owners] / sqrt_w) + log_jacobians
    return nodes.weighed(logs)[0]  # the log of each group's weighted sum over its nodes


@np.errstate(all="ignore")
def drawn_sqrt_w(integrator: GroupIntegrator, inputs: GroupInputs, mixing: ScaleVariable, random: Random) -> Array:
    """Draw each group's sqrt(W) given its data: a node of a randomly shifted rule, by its posterior probability."""
    n, mixture = len(inputs.taus), MixtureIntegrator(integrator)
    if mixing.is_constant:
        return np.ones(n)
    at = mixture.at_nodes(inputs, mixture.nodes(inputs, mixing, _MARGIN, phases=random.uniform(size=n)))
    below = np.cumsum(at.shares)  # each group's shares sum to 1, so group i has the range from i to i + 1
    return at.nodes.sqrt_w[np.searchsorted(below, (np.arange(n) + random.uniform(size=n)) * (below[-1] / n))]
