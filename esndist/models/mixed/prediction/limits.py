"""Confidence limits for a group's own mean, quantile or probability.

Each is a function of the row's own location and scale (see `conditional`). Their errors have two parts: what the data
leave unknown at given parameters, and the delta method's for the parameters. `OwnValues` makes limits of them.

References
----------
Kackar and Harville (1984), Journal of the American Statistical Association 79, 853-862.
Morris and Tang (2011), Statistical Science 26, 271-287.
"""

from typing import Any

import numpy as np

from ....runtime.jit import Array
from ...data.new_rows import NewRows
from ...inference.delta import split_invalid, standard_errors
from ...inference.ellipse import OwnValues
from ..e_step.groups import innovations
from ..panel import Panel
from .conditional import unknown
from .predictive import MixedPredictive


def _degrees_of_freedom(panel: Panel) -> tuple[int, int]:
    """Between and within groups, as in an analysis of variance."""
    pattern = panel.pattern
    within = panel.x - (pattern.sums(panel.x) / pattern.sizes[:, None])[pattern.owners]
    n_within = int(np.linalg.matrix_rank(within, tol=1e-8 * np.sqrt(len(within))))  # x is orthonormal
    responses = pattern.sums((pattern.exact | pattern.bounded).astype(float))
    n_groups, n_between = np.count_nonzero(responses), panel.x.shape[1] - n_within
    return max(int(n_groups - n_between), 1), max(int(responses.sum() - n_groups - n_within), 1)


def _adjusted(predictive: MixedPredictive, df: int) -> MixedPredictive:
    """With the effects' covariance adjusted as by Morris and Tang, since its estimate is too small and often 0.

    In units of the error in one group's effects, let d be an eigenvalue of the covariance. Its estimate has a variance
    of about ``V = 2 (1 + d)^2 / df``, and d times a normal likelihood is highest at ``(d + sqrt(d^2 + 4 V)) / 2``.
    """
    panel, own = predictive.likelihood.panel, predictive.parameters
    whitened = innovations(panel.z, panel.links(own.rho)) / own.sigma
    to_units = np.linalg.cholesky(whitened.T @ whitened / len(panel.groups)).T
    vectors, roots, _ = np.linalg.svd(to_units @ own.factor)
    d = roots**2
    root = np.linalg.solve(to_units, vectors * np.sqrt((d + np.sqrt(d**2 + 8 * (1 + d) ** 2 / df)) / 2))
    factor = np.linalg.cholesky(root @ root.T)
    return MixedPredictive(predictive.likelihood, predictive.time, own._replace(factor=factor), predictive.coef[:, 0])


def own_values(results: Any, rows: NewRows) -> OwnValues:
    """What the limits of a prediction for groups need."""
    model, predictive = results.model, results._predictive
    between, within = _degrees_of_freedom(predictive.likelihood.panel)

    def estimates(predictive: Any) -> Array:
        found = unknown(_adjusted(predictive, between), rows)
        return np.column_stack([found.centre, found.log_sigma + np.log(np.where(found.spread > 0, found.spread, 1.0))])

    gradient = model._jacobian(estimates, results.params)
    cov, affected = split_invalid(results._delta_cov, gradient)
    delta = np.where(affected.any(axis=1)[:, None, None], np.nan, gradient @ cov @ gradient.mT)
    found = unknown(_adjusted(predictive, between), rows)
    is_known = found.lower == found.upper
    location_se = standard_errors(np.where(is_known, 0.0, found.variance + delta[:, 0, 0]))
    log_scale_se = standard_errors(found.log_variance + delta[:, 1, 1])
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.where(location_se > 0, delta[:, 0, 1] / (location_se * log_scale_se), 0.0)
        # The less a group's own data tell, the more the variance rests on the few degrees of freedom between groups.
        share = np.where(found.variance < found.prior_variance, found.variance / found.prior_variance, 1.0)
    estimated = np.maximum(share / between + (1 - share) / within, 1 / (results._df or np.inf))
    df, scale = 1 / (estimated + 1 / found.df), found.spread * np.exp(found.log_sigma)
    bounds = found.lower, found.upper, predictive.rounding(found.centre)
    return OwnValues(found.centre, scale, location_se, log_scale_se, correlation, df, *bounds)
