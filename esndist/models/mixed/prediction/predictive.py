"""A mixed model's distribution of new rows: in the population, or in a fitted group given its data."""

from functools import cached_property

import numpy as np

from ....runtime.jit import Array
from ...data.new_rows import NewRows
from ...inference.predictive import CellDistribution
from ..e_step.groups import GroupInputs, GroupMoments
from ..likelihood import MixedLikelihood
from ..parameters import MixedParameters
from .errors import Fitted, Joining, JoiningError
from .neighbours import Neighbours, neighbours, own_mean, own_variance

_SAME = 1e-9  # of a standard deviation: values that differ by less differ by rounding


class MixedPredictive:
    """A `Predictive` distribution, in the data's units. `time` is that of the fitted rows, if they have one."""

    scale_coef: Array = np.empty(0)

    def __init__(
        self, likelihood: MixedLikelihood, time: Array | None, parameters: MixedParameters, beta: Array | None = None
    ) -> None:
        self.mixing = likelihood.shape.reported_mixing(parameters.mixing)
        parameters = parameters._replace(mixing=self.mixing)
        self.likelihood, self.parameters, panel = likelihood, parameters, likelihood.panel
        self.time = time
        offset, matrix, _ = likelihood.reported.units
        k = len(parameters.coef)
        self.coef = (offset[:k] + matrix[:k, :k] @ parameters.coef if beta is None else beta)[:, None]
        self.sigma = parameters.sigma * float(panel.sample.scale[0])
        self.root, self.shift = (panel.to_effects @ part for part in parameters.effects())  # b = root @ z - shift

    @cached_property
    def moments(self) -> GroupMoments:
        return self.likelihood.moments(self.parameters)

    @cached_property
    def effects(self) -> tuple[Array, Array]:
        """The mean and covariance of each group's b given its data, in the order of the labels."""
        seconds = self.likelihood.panel.by_data_group(self.moments.seconds)
        mean = seconds[:, -1, :-2]
        cov = seconds[:, :-2, :-2] - mean[:, :, None] * mean[:, None, :]
        return mean @ self.root.T - self.shift, self.root @ cov @ self.root.T

    def along_skew(self, z: Array) -> tuple[Array, Array]:
        """For each row, the loading of ``z @ b`` on the skewed axis, and the spread of the rest with the error."""
        lam_chol, loadings = self.parameters.lam_chol, z @ self.root
        axis = lam_chol / np.linalg.norm(lam_chol) if lam_chol.any() else lam_chol
        along = loadings @ axis
        return along, np.hypot(self.sigma, np.linalg.norm(loadings - along[:, None] * axis, axis=1))

    @cached_property
    def group_cells(self) -> GroupInputs:
        return self.likelihood.panel.cells(self.parameters)

    def fixed_part(self, rows: NewRows) -> Array:
        """``x @ beta + offset``; NaN where any input of the row is missing."""
        unknown = 0 * (rows.random.sum(axis=1) + rows.time.sum(axis=1))
        return np.asarray(rows.exog @ self.coef[:, 0] + rows.offset[:, 0] + unknown)

    def placed(self, rows: NewRows) -> Neighbours:
        """Where the rows lie among those of their groups."""
        return neighbours(self.likelihood.panel, self.time, self.parameters.rho, rows)

    def support(self, near: Neighbours) -> tuple[Array, Array]:
        """The bounds of each row's ``loadings @ z + r``, which are finite only where it repeats a fitted row."""
        cells, at = self.group_cells, near.before
        lower, upper = cells.residuals[at] + cells.lower[at], cells.residuals[at] + cells.upper[at]
        return np.where(near.repeats, lower, -np.inf), np.where(near.repeats, upper, np.inf)

    def rounding(self, location: Array) -> Array:
        """How far a value on the model's scale may be from another that it is meant to equal."""
        return np.asarray(_SAME * self.sigma + 16 * np.spacing(np.abs(location)))

    def cells(self, rows: NewRows, j: int) -> CellDistribution:
        error, location, scale = self._in_groups(rows) if (rows.random[:, -1] >= 0).any() else self._alone(rows)
        return CellDistribution(error, rows.log, location, scale, rows.left[:, 0], rows.right[:, 0], rows.level[:, 0])

    def _alone(self, rows: NewRows) -> tuple[JoiningError, Array, Array]:
        """Of rows in no fitted group, where one effect does for all."""
        z, one, lam_chol = rows.random[:, :-1], np.zeros(1), np.array([np.linalg.norm(self.parameters.lam_chol)])
        along, scale = self.along_skew(z)
        cells = GroupInputs(one, one, one, one[:, None], None, lam_chol, one)
        loadings, centre = along / scale, z @ self.shift / scale
        variance = 1 + loadings**2 - centre**2 * self.mixing.is_constant
        fitted = Fitted(None, cells, self.likelihood.skewed, self.mixing)
        return JoiningError(fitted, Joining.alone(loadings[:, None], centre, variance)), self.fixed_part(rows), scale

    def _in_groups(self, rows: NewRows) -> tuple[JoiningError, Array, Array]:
        panel, z, near = self.likelihood.panel, rows.random[:, :-1], self.placed(rows)
        seen, loadings, shift = near.owners >= 0, z @ self.root / self.sigma, z @ self.shift / self.sigma
        centre = np.where(seen, own_mean(self.moments, near, loadings), shift)
        location = self.fixed_part(rows) + self.sigma * (centre - shift)
        variance = 1 + ~seen * (loadings**2).sum(axis=1)  # a finite nu may leave none, and it only starts a search
        if self.mixing.is_constant:
            variance = np.where(seen, near.spread**2 + own_variance(self.moments, near, loadings), variance - shift**2)
        lower, upper = self.support(near)
        lower, upper = np.where(lower == upper, 0.0, [lower - centre, upper - centre])
        joining = Joining(
            near.owners, loadings, centre, variance, near.place, near.time, near.repeats, lower, upper,
            self.rounding(location) / self.sigma,
        )  # fmt: skip
        time = None if self.time is None else self.time[panel.rows]
        fitted = Fitted(
            panel.pattern, self.group_cells, self.likelihood.skewed, self.mixing, time, self.parameters.rho, panel.gap
        )
        return JoiningError(fitted, joining), location, np.full(len(z), self.sigma)
