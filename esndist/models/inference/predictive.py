"""The fitted law of each cell: a location, a scale and an error, on the model's scale."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ...runtime.jit import Array
from ..data.new_rows import NewRows
from ..regression.parameters import Law
from .errors import marginal


def locations(law: Law, rows: NewRows) -> Array:
    return np.asarray(rows.exog @ law.coef + rows.offset)


def relative_scales(law: Law, rows: NewRows) -> Array:
    """What multiplies `sigma` in each row."""
    return np.asarray(np.exp(rows.exog_scale @ law.gamma) / np.sqrt(rows.var_weights))


class Cells(NamedTuple):
    """One response in some rows, as ``location + scale * error``, with what is asked of it."""

    error: Any  # an `Error`, or what has its methods
    log: bool  # whether that is the logarithm of the response
    location: Array
    scale: Array
    left: Array
    right: Array
    level: Array

    @classmethod
    def of(cls, law: "Law | Predictive", rows: NewRows, j: int) -> "Cells":
        if not isinstance(law, Law):
            return law.cells(rows)
        (sigma, error), location = marginal(law, j), rows.exog @ law.coef[:, j] + rows.offset[:, j]
        scale = sigma * relative_scales(law, rows)
        return cls(error, rows.log, location, scale, rows.left[:, j], rows.right[:, j], rows.level[:, j])

    def standard(self, values: Array | float) -> Array:
        return np.asarray((values - self.location) / self.scale)

    def known(self) -> np.ndarray:
        """A mask of the rows in which no input is NaN."""
        return np.asarray(~np.isnan(self[2:]).any(axis=0))

    def take(self, rows: np.ndarray) -> "Cells":
        return Cells._make([self.error.take(rows), self.log, *(array[rows] for array in self[2:])])


class Predictive(Protocol):
    """The law of another model, of one response."""

    def cells(self, rows: NewRows) -> Cells: ...
