"""Confidence limits for a group-specific mean, quantile or probability.

Given its group's effects, scale variable W and errors at the fitted times, a new row is normal. Each quantity is a
function of that row's group-specific location and scale, whose errors have two parts: the posterior variance at given
parameters, and the delta method's for the parameters. `OwnValues` makes confidence limits of them.
The effects are ``b = sigma_root @ z / sqrt(W) - shift``, and `rows.random` holds their covariates and the group.
References
----------
Kackar and Harville (1984), Journal of the American Statistical Association 79, 853-862.
Morris and Tang (2011), Statistical Science 26, 271-287.
"""

from typing import Any, NamedTuple

import numpy as np

from ....runtime.arrays import Array, Mask
from ...data.new_rows import NewRows
from ...inference.delta import split_invalid, standard_errors
from ...inference.ellipse import OwnValues
from ..e_step.groups import GroupMoments, innovations
from ..e_step.posterior import posterior
from ..panel import Panel
from .neighbours import Neighbours, location_mean, location_variance
from .predictive import MixedPredictive

_ALL = np.ones(1, dtype=bool)  # a mask of every effect


def _seen_variance(predictive: MixedPredictive, moments: GroupMoments, near: Neighbours, rows: NewRows) -> Array:
    """The variance of each row's location given its group's data; 0 if it repeats an exact fitted row."""
    lower, upper = predictive.support(near)
    sigmas = predictive.sigmas(rows)
    loadings = rows.random[:, :-1] @ predictive.sigma_root / sigmas[:, None]
    return np.where(lower == upper, 0.0, sigmas**2 * location_variance(moments, near, loadings))


def location_sd(predictive: MixedPredictive, rows: NewRows, is_own: Mask = _ALL) -> Array:
    """The standard deviation of each row's location given the data. A small `nu` can make it infinite."""
    if predictive.likelihood.panel.has_other_factors:
        return np.sqrt(_posterior_of_levels(predictive, rows, is_own).variance)
    exog_re, near, mixing = rows.random[:, :-1], predictive.placed(rows), predictive.mixing
    second = ((exog_re @ predictive.sigma_root) ** 2).sum(axis=1)  # b has mean 0, and E[z z'] = I
    variance = second * np.where(second > 0, mixing.moment(-2), 0.0) - (exog_re @ predictive.shift) ** 2
    if (seen := near.owners >= 0).any():  # the rows of fitted groups
        is_infinite = np.isnan(predictive.moments.seconds[near.owners, 0, 0])
        given_data = np.where(is_infinite, np.inf, _seen_variance(predictive, predictive.moments, near, rows))
        variance = np.where(seen, given_data, variance)
    return np.asarray(np.sqrt(variance))


class RowPosterior(NamedTuple):
    """Each row's location is about ``centre + sqrt(variance) t``, with t from Student's distribution on `df`.

    With a finite `nu` the moments are weighted by W, which recovers the centre and squared scale of a Student's t.
    """

    centre: Array
    variance: Array
    df: Array
    prior_variance: Array  # what `variance` is for a group with no data
    spread: Array  # the row's scale is ``spread * exp(log_sigma)``
    log_sigma: Array  # the mean of log(sigma / sqrt(W))
    log_variance: Array  # its variance
    lower: Array  # bounds on the location, where the row repeats a fitted one
    upper: Array


def _posterior_of_levels(predictive: MixedPredictive, rows: NewRows, is_own: Mask) -> RowPosterior:
    """With several factors, the effects that are not a row's own join its error, as if they were normal."""

    def prior(exog_re: Array) -> Array:
        return np.asarray(((exog_re @ predictive.sigma_root) ** 2).sum(axis=1) - (exog_re @ predictive.shift) ** 2)

    exog_re, given = rows.random[:, :-1], predictive.levels.given(rows, with_variance=True)
    centre, variance = predictive.fixed_part(rows) + given.mean, given.variance + prior(given.rest * is_own)
    log_sigma, zeros = np.log(predictive.sigmas(rows) ** 2 + prior(exog_re * ~is_own)) / 2, np.zeros(len(centre))
    far = zeros + np.inf
    return RowPosterior(centre, variance, far, prior(exog_re * is_own), zeros + 1, log_sigma, zeros, -far, far)


def row_posterior(predictive: MixedPredictive, rows: NewRows, is_own: Mask = _ALL) -> RowPosterior:
    """`is_own` marks the effects that a row's own location includes: those of the factors that were asked for."""
    if predictive.likelihood.panel.has_other_factors:
        return _posterior_of_levels(predictive, rows, is_own)
    exog_re, near, mixing = rows.random[:, :-1], predictive.placed(rows), predictive.mixing
    sigma, shift = predictive.sigmas(rows), exog_re @ predictive.shift
    origin = predictive.fixed_part(rows) - shift
    # The shift has the factor E[1 / sqrt(W)]. Weighted by W, that becomes E[sqrt(W)] / E[W], and E[1 / W] is 1 / E[W].
    mean_w = mixing.moment(2)  # moment(k) is E[sqrt(W)^k]
    mean = shift * (mixing.moment(1) / (mean_w * mixing.moment(-1)))
    prior = ((exog_re @ predictive.sigma_root) ** 2).sum(axis=1) / mean_w - mean**2
    with np.errstate(divide="ignore"):
        prior_df = np.divide(2, mixing.moment(4) / mean_w**2 - 1)  # 2 E[W]^2 / var(W)
    parts = np.array(np.broadcast_arrays(mean, prior, prior_df, *mixing.log_moments()))
    if (seen := near.owners >= 0).any():
        given = posterior(predictive.likelihood.integrator, predictive.inputs, mixing, order=2, power=1)
        mean = sigma * location_mean(given.moments, near, exog_re @ predictive.sigma_root / sigma[:, None])
        variance = _seen_variance(predictive, given.moments, near, rows)
        of_w = (part[near.owners] for part in (given.df, given.log_mean, given.log_variance))
        parts = np.where(seen, [mean, variance, *of_w], parts)
    mean, variance, df, log_mean, log_variance = parts
    bounds = (origin + sigma * bound for bound in predictive.support(near))
    log_sigma = np.log(sigma) - log_mean / 2
    return RowPosterior(origin + mean, variance, df, prior, near.spread, log_sigma, log_variance / 4, *bounds)


def _degrees_of_freedom(panel: Panel) -> tuple[int, int]:
    """The degrees of freedom between and within groups, as in an analysis of variance."""
    pattern = panel.pattern
    within = panel.x - (pattern.sums(panel.x) / pattern.sizes[:, None])[pattern.owners]
    n_within = int(np.linalg.matrix_rank(within, tol=1e-8 * np.sqrt(len(within))))  # x is orthonormal
    responses = pattern.sums(pattern.observed.astype(float))
    n_groups, n_between = panel.counts @ (responses > 0), panel.x.shape[1] - n_within
    fewest = n_groups * panel.n_levels.min() / len(panel.groups)  # the levels of the smallest factor
    return max(int(fewest - n_between), 1), max(int(panel.counts @ responses - n_groups - n_within), 1)


def _adjusted(predictive: MixedPredictive, df: int) -> MixedPredictive:
    """Adjust the effects' covariance as Morris and Tang do, since its estimate is too small and often 0.

    In units of the error in one group's effects, let d be an eigenvalue of the covariance. Its estimate has a variance
    of about ``V = 2 (1 + d)^2 / df``, and d times a normal likelihood is highest at ``(d + sqrt(d^2 + 4 V)) / 2``.
    """
    panel, parameters = predictive.likelihood.panel, predictive.parameters
    whitened = innovations(panel.x_re, panel.lag_corr(parameters.rho)) / parameters.sigma
    factor = np.zeros(parameters.factor.shape)
    for term in np.unique(panel.same_term, axis=0):
        block, n_levels = np.ix_(term, term), panel.n_levels[term][0]
        own_df = df + n_levels - panel.n_levels.min()  # `df` is that of the smallest factor
        to_units = np.linalg.cholesky(whitened[:, term].T @ whitened[:, term] / n_levels).T
        vectors, singular_values, _ = np.linalg.svd(to_units @ parameters.factor[block])
        d = singular_values**2
        factor[block] = np.linalg.solve(
            to_units, vectors * np.sqrt((d + np.sqrt(d**2 + 8 * (1 + d) ** 2 / own_df)) / 2)
        )
    adjusted = parameters._replace(factor=np.linalg.cholesky(factor @ factor.T))
    return MixedPredictive(predictive.likelihood, adjusted, predictive.coef[:, 0])


def _pooled_df(predictive: MixedPredictive, rows: NewRows, is_own: Mask, df: int) -> Array | int:
    """Satterthwaite's degrees of freedom for the sum of the factors' variances, if the smallest factor has `df`."""
    panel = predictive.likelihood.panel
    if not panel.has_other_factors:
        return df
    factor = panel.to_effects @ _adjusted(predictive, df).parameters.factor
    variances = ((rows.random[:, :-1] * is_own) @ factor) ** 2 @ (panel.factors[:, None] == np.unique(panel.factors))
    shares = variances / np.where(variances.any(axis=1), variances.sum(axis=1), 1.0)[:, None]
    inverse = (shares**2 / (df + panel.levels.counts - panel.n_levels.min())).sum(axis=1)
    return np.asarray(1 / np.where(inverse > 0, inverse, 1 / df))


def own_values(results: Any, rows: NewRows, is_own: Mask) -> OwnValues:
    """For `get_prediction`: the rows' group-specific locations and scales, with errors and degrees of freedom."""
    model, predictive = results.model, results._predictive
    between, within = _degrees_of_freedom(predictive.likelihood.panel)

    def estimates(predictive: Any) -> Array:  # each row's location and log scale
        found = row_posterior(_adjusted(predictive, between), rows, is_own)
        return np.column_stack([found.centre, found.log_sigma + np.log(np.where(found.spread > 0, found.spread, 1.0))])

    gradient = model._jacobian(estimates, results.params)
    cov, affected = split_invalid(results._delta_cov, gradient)  # by a parameter that has no standard error
    delta = np.where(affected.any(axis=1)[:, None, None], np.nan, gradient @ cov @ gradient.mT)
    found = row_posterior(_adjusted(predictive, between), rows, is_own)
    is_known = found.lower == found.upper
    location_se = standard_errors(np.where(is_known, 0.0, found.variance + delta[:, 0, 0]))
    log_scale_se = standard_errors(found.log_variance + delta[:, 1, 1])
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.where(location_se > 0, delta[:, 0, 1] / (location_se * log_scale_se), 0.0)
        # The less a group's data tell, the more the variance rests on the few degrees of freedom between groups.
        share = np.where(found.variance < found.prior_variance, found.variance / found.prior_variance, 1.0)
    inverse_df = np.maximum(
        share / _pooled_df(predictive, rows, is_own, between) + (1 - share) / within,
        1 / (results._robust_df or np.inf) * results.use_t,
    )
    df, scale = 1 / (inverse_df + 1 / found.df), found.spread * np.exp(found.log_sigma)  # the inverses add
    bounds = found.lower, found.upper, predictive.rounding(found.centre)
    return OwnValues(found.centre, scale, location_se, log_scale_se, correlation, df, *bounds)
