"""What a model must supply to predict: the distribution of each cell (one response in one row)."""

from typing import NamedTuple, Protocol

import numpy as np

from ...mixing.variable import ScaleVariable
from ...runtime.arrays import Array, Mask
from ..data.new_rows import NewRows


class ErrorDistribution(Protocol):
    """The distribution of ``X = (response - location) / scale``. Every argument has an entry for each row."""

    def take(self, rows: Mask) -> "ErrorDistribution": ...

    def pdf(self, x: Array) -> Array: ...

    def logcdf(self, x: Array) -> Array: ...

    def logsf(self, x: Array) -> Array: ...

    def ppf(self, q: Array) -> Array: ...

    def mean(self) -> float:
        """The mean, which is the same in every row. Raises ValueError if it does not exist."""

    def between(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The probability of an interval, and the mean in it."""

    def log_mgf(self, t: Array, a: Array | None = None, b: Array | None = None) -> Array:
        """``log E[exp(t X); a < X < b]``. Raises ValueError if it is infinite."""


class CellDistribution(NamedTuple):
    """One response in some rows, as ``location + scale * error``, with the arguments of a prediction on that scale."""

    error: ErrorDistribution
    log: bool  # whether that is the logarithm of the response
    location: Array
    scale: Array
    left: Array  # `left` and `right` are the detection limits
    right: Array
    level: Array  # the probability of a quantile, or the threshold of an exceedance

    def standard(self, values: Array | float) -> Array:
        return np.asarray((values - self.location) / self.scale)

    def known(self) -> np.ndarray:
        """A mask of the rows in which no input is NaN."""
        return np.asarray(~np.isnan(self[2:]).any(axis=0))  # the arrays: all fields but `error` and `log`

    def take(self, rows: np.ndarray) -> "CellDistribution":
        return CellDistribution._make([self.error.take(rows), self.log, *(array[rows] for array in self[2:])])


class Predictive(Protocol):
    """A model's distribution of new rows at given parameters, in the data's units."""

    coef: Array  # a column for each response; the location is ``exog @ coef + offset``, plus terms free of `exog`
    scale_coef: Array  # the log of its scale has the term ``exog_scale @ scale_coef``
    mixing: ScaleVariable  # the distribution of the scale variable that gives heavy tails

    def cells(self, rows: NewRows, j: int) -> CellDistribution:
        """The distribution of response j in these rows."""
