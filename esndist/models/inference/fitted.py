"""Quantile residuals and imputed values of the fitted cells. A cell is one response in one row."""

import warnings
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import ndtri_exp

from ...exceptions import AccuracyWarning
from ...gaussian.draws import Random
from ...runtime.arrays import Array
from ..data.dataset import Data, to_data_units
from ..data.new_rows import new_rows
from .predictive import CellDistribution, Predictive
from .quantities import by_cell

_ROUNDING = 1e-12  # the rounding error of a change of units, relative to the numbers that it adds and subtracts
_NARROW = 1e-3  # the width on the log scale below which a censoring interval is narrow


def quantile_residuals(predictive: Predictive, data: Data, rng: Random) -> Array:
    """Normal scores of each cell under its marginal distribution, drawn uniformly within a censored cell's range."""

    def scores(c: CellDistribution) -> Array:
        u = rng.uniform(np.finfo(float).tiny, 1.0, len(c.location))
        a, b = c.standard(c.left), c.standard(c.right)  # the cell's bounds; the score is Phi^-1((1 - u) F(a) + u F(b))
        below = np.logaddexp(np.log1p(-u) + c.error.logcdf(a), np.log(u) + c.error.logcdf(b))
        above = np.logaddexp(np.log1p(-u) + c.error.logsf(a), np.log(u) + c.error.logsf(b))
        return np.asarray(np.sign(above - below) * ndtri_exp(np.minimum(below, above)))  # from the smaller tail

    lower, upper = data.model_bounds()
    values = by_cell(predictive, new_rows(data, None, None)._replace(left=lower, right=upper), scores)
    return np.where(data.kinds()["missing"], np.nan, values)


class FittedRows(Protocol):
    """What a model must supply to impute and simulate. Each method gives a value for every fitted cell."""

    def new_draw(self, rng: Random) -> Array:
        """A draw of the latent responses, whatever was recorded, in the data's units."""

    def conditional_draw(self, rng: Random) -> Array:
        """A draw of each cell given the data, in the data's units."""

    def means(self) -> Array:
        """The mean of each cell given the data, on the model's scale."""

    def log_arithmetic_means(self) -> Array:
        """The log of each cell's mean given the data, where the model is for the logarithm."""


def with_narrow_cells(log_means: Array, means_of_logs: Callable[[], Array], data: Data) -> Array:
    """`log_means`, the ``log E[Y]`` of each cell, replaced in intervals of so small a width w that integrals miss it.

    There it is ``E[log Y] + w^2 / 24`` if log Y is uniform, and within ``w^2 / 12`` of that in any case (Hoeffding).
    """
    lower, upper = data.model_bounds()
    narrow = (lower < upper) & (upper - lower < _NARROW)
    width = np.where(narrow, upper - lower, 0.0)
    return np.where(narrow, means_of_logs() + width**2 / 24, log_means) if narrow.any() else log_means


def within_bounds(values: Array, data: Data) -> Array:
    """Imputed `values`, taken from the model's scale to the data's units. An exact cell is its value to the last bit.

    One that rounding has put beyond a bound of its cell gets that bound. One that is farther out is left as it is,
    with a warning.
    """
    lower, upper = data.model_bounds()
    nearest, bounds = np.clip(values, lower, upper), np.abs(np.vstack([lower, upper]))
    sizes = (column[(column > 0) & (column < np.inf)] for column in bounds.T)
    typical = [np.median(finite) if len(finite) else 1.0 for finite in sizes]  # the usual size of each response
    # The size of the numbers that were rounded. A relative error in a value is an absolute one in its log, hence the 1.
    size = np.abs(nearest) + typical + int(data.log) + (0.0 if data.offset is None else np.abs(data.offset))
    with np.errstate(invalid="ignore"):  # a mean may be infinite
        excess = np.abs(values - nearest)
    if (outside := excess > _ROUNDING * size).any():
        most = f"{excess[outside].max():.2g}{' on the log scale' * data.log}"
        fault = f"{outside.sum()} imputed value(s) lie outside the bounds of their cells, by up to {most}"
        warnings.warn(f"{fault}, so they are off by at least that much.", AccuracyWarning, stacklevel=3)
    values = to_data_units(values, data.log)
    return np.where(outside, values, np.clip(values, data.lower, data.upper))
