"""What a fit says of the cells that it was fitted to, and of new ones like them."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri_exp

from ...gaussian.draws import Random
from ...runtime.jit import Array, Mask
from ..data.dataset import Data
from ..data.new_rows import new_rows
from ..data.units import to_data_units
from ..likelihood.law import Law
from .cells import Cells, locations, relative_scales
from .errors import JointError, sigmas
from .quantities import by_cell


def quantile_residuals(law: Law, data: Data, rng: Random) -> Array:
    """Normal scores of each cell under its marginal law, drawn uniformly within a censored cell's range."""

    def scores(c: Cells) -> Array:
        u = rng.uniform(np.finfo(float).tiny, 1.0, len(c.location))
        below, above = (
            np.logaddexp(np.log1p(-u) + tail(c.standard(c.left)), np.log(u) + tail(c.standard(c.right)))
            for tail in (c.error.logcdf, c.error.logsf)
        )
        return np.asarray(np.sign(above - below) * ndtri_exp(np.minimum(below, above)))

    lower, upper = data.model_bounds()
    values = by_cell(law, new_rows(data, None, None)._replace(left=lower, right=upper), scores)
    return np.where(data.kinds()["missing"], np.nan, values)


class FittedRows:
    """The rows as ``location + scale * error``, on the model's scale. Every method answers in the data's units."""

    def __init__(self, law: Law, data: Data) -> None:
        rows, self.data, self.error = new_rows(data, None, None), data, JointError(law)
        self.location, self.scale = locations(law, rows), relative_scales(law, rows)[:, None] * sigmas(law)

    def new_draw(self, rng: Random) -> Array:
        """Of the latent responses, whatever was recorded."""
        return to_data_units(self.location + self.scale * self.error.draws(len(self.location), rng), self.data.log)

    def conditional_draw(self, rng: Random) -> Array:
        """Of each cell, given its row."""
        return self._completed(lambda exact, a, b, scale: scale[:, ~exact] * self.error.draws_given(exact, a, b, rng))

    def arithmetic_means(self) -> Array:
        """Of each cell given its row, where the model is for the logarithm."""
        return self._completed(self.error.log_mgfs_given)

    def _completed(self, excess: Callable[[Mask, Array, Array, Array], Array]) -> Array:
        """`excess` is over the location, in the unknown cells of rows that have the same exact ones."""
        lower, upper = ((bound - self.location) / self.scale for bound in self.data.model_bounds())
        values = np.array(self.data.model_bounds()[0])
        patterns, codes = np.unique(lower == upper, axis=0, return_inverse=True)
        for code, exact in enumerate(patterns):
            if not exact.all():
                cells = np.ix_(rows := codes.ravel() == code, ~exact)
                values[cells] = self.location[cells] + excess(exact, lower[rows], upper[rows], self.scale[rows])
        return within_bounds(to_data_units(values, self.data.log), self.data)


def within_bounds(values: Array, data: Data) -> Array:
    """Undoes the rounding of a change of units, so that an exact cell is its value to the last bit."""
    return np.clip(values, data.lower, data.upper)
