"""Confidence limits for a group's own mean, quantile or probability.

Each is a function of the row's own location and scale (see `mixed_own`). Their errors have two parts: what the data
leave unknown at given parameters, and the delta method's for the parameters. The limits are the function's range over
an ellipse of the two, whose radius is a quantile of Student's t. For a linear function that is the usual interval.

References
----------
Kackar and Harville (1984), Journal of the American Statistical Association 79, 853-862.
Morris and Tang (2011), Statistical Science 26, 271-287.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ....runtime.jit import Array
from ...data.new_rows import NewRows
from ...data.units import to_data_units
from ...inference.delta import law_jacobian, split_invalid, standard_errors
from ...inference.errors import Error
from ...inference.predictive import Cells
from ...inference.quantities import in_data_units
from ..e_step.groups import innovations
from ..panel import Panel
from .conditional import unknown
from .predictive import MixedPredictive

_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)  # a linear function's range is then short by at most 0.12%


class OwnValues(NamedTuple):
    """Of each row, on the model's scale. A stored `Prediction` has these names as its keys."""

    location: Array
    scale: Array  # 0 at the time of a fitted row, where the row is its own location
    location_se: Array
    log_scale_se: Array
    correlation: Array
    df: Array
    lower: Array  # what the location is known to lie between
    upper: Array
    rounding: Array

    def limits(self, rows: NewRows, which: str, levels: list[float]) -> Array:
        """In the data's units, for each row and each level of confidence; NaN where an input is."""
        known = ~np.isnan(np.column_stack([*self, rows.left, rows.right, rows.level])).any(axis=1)
        own, rows = OwnValues._make(field[known] for field in self), rows.take(known)
        ends = np.full((len(known), len(levels)), np.nan)
        for j, level in enumerate(levels):
            radius = stdtrit(own.df, level)
            values = own._on_ellipse(rows, which, np.abs(radius))
            ends[known, j] = values.max(axis=0) if level > 0.5 else values.min(axis=0)
        return ends

    def _on_ellipse(self, rows: NewRows, which: str, radius: Array) -> Array:
        """The function at each angle, down the first axis."""
        along, across = radius * np.cos(_ANGLES)[:, None], radius * np.sin(_ANGLES)[:, None]
        across = self.correlation * along + np.sqrt(1 - self.correlation**2) * across
        location = np.clip(self.location + self.location_se * along, self.lower, self.upper)  # the rest is impossible
        scale = self.scale * np.exp(self.log_scale_se * across)
        asked = [np.broadcast_to(part[:, 0], location.shape) for part in (rows.left, rows.right, rows.level)]
        with np.errstate(over="ignore"):
            values = _without_spread(Cells(None, rows.log, location, scale, *asked), which, self.rounding)
            if (varies := scale > 0).any():
                cells = Cells(Error(0.0, 0.0), rows.log, location, scale, *asked)
                values[varies] = in_data_units(cells.take(varies), which)
        return values


def _without_spread(c: Cells, which: str, rounding: Array) -> Array:
    """The quantity, for a response that equals its location."""
    if which == "exceedance":
        return (c.location > c.level + rounding).astype(float)
    if which == "prob_censored":
        return ((c.location <= c.left + rounding) | (c.location >= c.right - rounding)).astype(float)
    return np.array(to_data_units(np.clip(c.location, c.left, c.right), c.log and which != "linear"))


def _degrees_of_freedom(panel: Panel) -> tuple[int, int]:
    """Between and within groups, as in an analysis of variance."""
    pattern = panel.pattern
    within = panel.x - (pattern.sums(panel.x) / pattern.sizes[:, None])[pattern.owners]
    n_within = int(np.linalg.matrix_rank(within, tol=1e-8 * np.sqrt(len(within))))  # x is orthonormal
    responses = pattern.sums((pattern.exact | pattern.bounded).astype(float))
    n_groups, n_between = np.count_nonzero(responses), panel.x.shape[1] - n_within
    return max(int(n_groups - n_between), 1), max(int(responses.sum() - n_groups - n_within), 1)


def _adjusted(law: MixedPredictive, df: int) -> MixedPredictive:
    """With the effects' covariance adjusted as by Morris and Tang, since its estimate is too small and often 0.

    In units of the error in one group's effects, let d be an eigenvalue of the covariance. Its estimate has a variance
    of about ``V = 2 (1 + d)^2 / df``, and d times a normal likelihood is highest at ``(d + sqrt(d^2 + 4 V)) / 2``.
    """
    panel, own = law.likelihood.panel, law.law
    whitened = innovations(panel.z, panel.links(own.rho)) / own.sigma
    to_units = np.linalg.cholesky(whitened.T @ whitened / len(panel.groups)).T
    vectors, roots, _ = np.linalg.svd(to_units @ own.factor)
    d = roots**2
    root = np.linalg.solve(to_units, vectors * np.sqrt((d + np.sqrt(d**2 + 8 * (1 + d) ** 2 / df)) / 2))
    factor = np.linalg.cholesky(root @ root.T)
    return MixedPredictive(law.likelihood, law.time, own._replace(factor=factor), law.coef[:, 0])


def own_values(results: Any, rows: NewRows) -> OwnValues:
    """What the limits of a prediction for groups need."""
    model, law = results.model, results._law
    between, within = _degrees_of_freedom(law.likelihood.panel)

    def estimates(law: Any) -> Array:
        found = unknown(_adjusted(law, between), rows)
        return np.column_stack([found.centre, found.log_sigma + np.log(np.where(found.spread > 0, found.spread, 1.0))])

    gradient = law_jacobian(estimates, model._layout, results.params, model._data)
    cov, affected = split_invalid(results._delta_cov, gradient)
    delta = np.where(affected.any(axis=1)[:, None, None], np.nan, gradient @ cov @ gradient.mT)
    found = unknown(_adjusted(law, between), rows)
    is_known = found.lower == found.upper
    location_se = standard_errors(np.where(is_known, 0.0, found.variance + delta[:, 0, 0]))
    log_scale_se = standard_errors(found.log_variance + delta[:, 1, 1])
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.where(location_se > 0, delta[:, 0, 1] / (location_se * log_scale_se), 0.0)
        # The less a group's own data tell, the more the variance rests on the few degrees of freedom between groups.
        share = np.where(found.variance < found.prior_variance, found.variance / found.prior_variance, 1.0)
    estimated = np.maximum(share / between + (1 - share) / within, 1 / (results._df or np.inf))
    df, scale = 1 / (estimated + 1 / found.df), found.spread * np.exp(found.log_sigma)
    bounds = found.lower, found.upper, law.rounding(found.centre)
    return OwnValues(found.centre, scale, location_se, log_scale_se, correlation, df, *bounds)
