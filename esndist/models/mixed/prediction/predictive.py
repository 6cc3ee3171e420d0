"""A mixed model's distribution of new rows: in the population, or in a fitted group given its data.

A row is ``exog @ beta + exog_re @ b + sigma r``. Its effects are ``b = sigma_root @ z - shift``, for a standard
skew-normal z. `rows.random` holds `exog_re`, and then the index of the row's fitted group, or -1 if it has none.
"""

from functools import cached_property

import numpy as np

from ....runtime.arrays import Array
from ...data.new_rows import NewRows
from ...inference.predictive import CellDistribution
from ..e_step.groups import ONE, GroupInputs, GroupMoments, Z
from ..likelihood import MixedLikelihood
from ..parameters import MixedParameters
from .errors import AddedRowErrors, AddedRows, ObservedGroups
from .levels import LevelEffects
from .neighbours import Neighbours, location_mean, location_variance, neighbours

_SAME = 1e-9  # values that differ by fewer standard deviations than this differ only by rounding


class MixedPredictive:
    """A `Predictive`, in the data's units. `beta`, if it is given, spares the coefficients a change of units."""

    scale_coef: Array = np.empty(0)  # the model has no covariates of the scale

    def __init__(self, likelihood: MixedLikelihood, parameters: MixedParameters, beta: Array | None = None) -> None:
        self.mixing = likelihood.shape.reported_mixing(parameters.mixing)
        self.parameters = parameters._replace(mixing=self.mixing)
        self.likelihood, panel = likelihood, likelihood.panel
        offset, matrix, _ = likelihood.reported.units
        k = len(parameters.coef)
        self.coef = (offset[:k] + matrix[:k, :k] @ parameters.coef if beta is None else beta)[:, None]
        self.sigma = parameters.sigma * float(panel.sample.scale[0])
        self.sigma_root, self.shift = (panel.to_effects @ part for part in self.parameters.effects())

    @cached_property
    def moments(self) -> GroupMoments:
        return self.likelihood.moments(self.parameters)

    @cached_property
    def effects(self) -> tuple[Array, Array]:
        """The mean and covariance of each group's b given its data, in the order of the labels."""
        seconds = self.likelihood.panel.by_data_group(self.moments.seconds)
        mean = seconds[:, ONE, Z]
        cov = seconds[:, Z, Z] - mean[:, :, None] * mean[:, None, :]
        q = self.likelihood.panel.q  # the first grouping factor's effects
        sigma_root = self.sigma_root[:q, :q]
        return mean @ sigma_root.T - self.shift[:q], sigma_root @ cov @ sigma_root.T

    @cached_property
    def levels(self) -> LevelEffects:
        """The effects of every level, if there are several grouping factors."""
        return LevelEffects(self.likelihood, self.inputs, self.moments, self.sigma_root, self.shift)

    def sigmas(self, rows: NewRows) -> Array:
        """The standard deviation of each row's error."""
        return np.asarray(self.sigma / np.sqrt(rows.var_weights))

    def along_skew(self, exog_re: Array, sigmas: Array) -> tuple[Array, Array]:
        """Each row's loading of ``exog_re @ b`` on the skewed axis of z, and the SD of the rest and the error."""
        lam_chol, loadings = self.parameters.full_lam_chol, exog_re @ self.sigma_root
        axis = lam_chol / np.linalg.norm(lam_chol) if lam_chol.any() else lam_chol
        along = loadings @ axis
        return along, np.hypot(sigmas, np.linalg.norm(loadings - along[:, None] * axis, axis=1))

    @cached_property
    def inputs(self) -> GroupInputs:
        return self.likelihood.panel.inputs(self.parameters)

    def fixed_part(self, rows: NewRows) -> Array:
        """``x @ beta + offset``; NaN where any input of the row is missing."""
        missing = 0 * (rows.random.sum(axis=1) + rows.time.sum(axis=1))
        return np.asarray(rows.exog @ self.coef[:, 0] + rows.offset[:, 0] + missing)

    def placed(self, rows: NewRows) -> Neighbours:
        """Where the rows lie among those of their groups."""
        return neighbours(self.likelihood.panel, self.parameters.rho, rows)

    def support(self, near: Neighbours) -> tuple[Array, Array]:
        """The bounds of each row's ``loadings @ z + r``, which are finite only where it repeats a fitted row."""
        inputs, at = self.inputs, near.before
        lower, upper = inputs.residuals[at] + inputs.lower[at], inputs.residuals[at] + inputs.upper[at]
        return np.where(near.repeats, lower, -np.inf), np.where(near.repeats, upper, np.inf)

    def rounding(self, location: Array) -> Array:
        """How far a value on the model's scale may be from another that it is meant to equal."""
        return np.asarray(_SAME * self.sigma + 16 * np.spacing(np.abs(location)))  # 16 units in the last place

    def cells(self, rows: NewRows, j: int) -> CellDistribution:
        """The distribution of each row's response. The model has one, so its index j is 0."""
        if not rows.has_fitted_level().any():
            error, location, scale = self._alone(rows, rows.random[:, :-1], self.sigmas(rows))
        elif self.likelihood.panel.has_other_factors:  # what is unknown of the given effects joins the error
            given = self.levels.given(rows, with_variance=self.mixing.is_constant)
            error, location, scale = self._alone(rows, given.rest, np.sqrt(self.sigmas(rows) ** 2 + given.variance))
            location = location + given.mean
        else:
            error, location, scale = self._in_groups(rows)
        return CellDistribution(error, rows.log, location, scale, rows.left[:, 0], rows.right[:, 0], rows.level[:, 0])

    def _alone(self, rows: NewRows, exog_re: Array, sigmas: Array) -> tuple[AddedRowErrors, Array, Array]:
        """The error, location and scale of rows in no fitted group, whose effects reduce to one along the skew."""
        (along, scale), zero = self.along_skew(exog_re, sigmas), np.zeros(1)
        lam_chol = np.array([np.linalg.norm(self.parameters.lam_chol)])
        inputs = GroupInputs(zero, zero, zero, zero[:, None], None, lam_chol, zero)  # a placeholder, but for the skew
        loadings, centre = along / scale, exog_re @ self.shift / scale
        variance = 1 + loadings**2 - centre**2 * self.mixing.is_constant
        fitted = ObservedGroups(None, inputs, self.likelihood.skewed, self.mixing)
        first, far = np.zeros(len(scale), dtype=np.int64), np.full(len(scale), np.inf)  # no group and no time
        unbounded = -far, far, np.zeros(len(scale))
        added = AddedRows(first - 1, loadings[:, None], centre, variance, first, far, first > 0, *unbounded)
        return AddedRowErrors(fitted, added), self.fixed_part(rows), scale

    def _in_groups(self, rows: NewRows) -> tuple[AddedRowErrors, Array, Array]:
        """The error, location and scale of rows given their groups' data, where they have a fitted group."""
        panel, exog_re, near = self.likelihood.panel, rows.random[:, :-1], self.placed(rows)
        sigmas = self.sigmas(rows)
        loadings, shift = exog_re @ self.sigma_root / sigmas[:, None], exog_re @ self.shift / sigmas
        centre = np.where(seen := near.owners >= 0, location_mean(self.moments, near, loadings), shift)
        location = self.fixed_part(rows) + sigmas * (centre - shift)
        variance = 1 + ~seen * (loadings**2).sum(axis=1)  # a finite nu may leave none, and it only starts a search
        if self.mixing.is_constant:
            given_data = near.spread**2 + location_variance(self.moments, near, loadings)
            variance = np.where(seen, given_data, variance - shift**2)
        lower, upper = self.support(near)
        lower, upper = np.where(lower == upper, 0.0, [lower - centre, upper - centre])
        bounds = lower, upper, self.rounding(location) / sigmas
        added = AddedRows(near.owners, loadings, centre, variance, near.place, near.time, near.repeats, *bounds)
        fitted = ObservedGroups(panel, self.inputs, self.likelihood.skewed, self.mixing, self.parameters.rho)
        return AddedRowErrors(fitted, added), location, sigmas
