"""Confidence limits of a mixed model's prediction for a group, where a row is normal with uncertain mean and scale.

The limits are the quantity's range over an ellipse of the location and the log scale, whose radius is a quantile of
Student's t. For a linear function that is the usual interval.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...mixing.variable import CONSTANT
from ...runtime.arrays import Array
from ..data.dataset import to_data_units
from ..data.new_rows import NewRows
from .errors import SkewError
from .predictive import CellDistribution
from .quantities import in_data_units

_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)  # a linear function's range is then short by at most 0.12%


class OwnValues(NamedTuple):
    """Each row's estimated location and scale, with their errors, on the model's scale. The names are stored keys."""

    location: Array
    scale: Array  # 0 at the time of a fitted row, where the row is its own location
    location_se: Array
    log_scale_se: Array
    correlation: Array  # between the errors of the location and of the log scale
    df: Array  # the degrees of freedom of Student's t
    lower: Array  # `lower` and `upper` are bounds that the location is known to lie between
    upper: Array
    rounding: Array  # the rounding error of the location

    def limits(self, rows: NewRows, which: str, levels: list[float]) -> Array:
        """Confidence limits in the data's units, by row and by level (such as 0.975); NaN where an input is NaN."""
        known = ~np.isnan(np.column_stack([*self, rows.left, rows.right, rows.level])).any(axis=1)  # by row
        own, rows = OwnValues._make(field[known] for field in self), rows.take(known)
        ends = np.full((len(known), len(levels)), np.nan)
        for j, level in enumerate(levels):
            values = own._on_ellipse(rows, which, np.abs(stdtrit(own.df, level)))
            ends[known, j] = values.max(axis=0) if level > 0.5 else values.min(axis=0)
        return ends

    def _on_ellipse(self, rows: NewRows, which: str, radius: Array) -> Array:
        """The quantity `which` at each angle of the ellipse, down the first axis."""
        along, across = radius * np.cos(_ANGLES)[:, None], radius * np.sin(_ANGLES)[:, None]
        across = self.correlation * along + np.sqrt(1 - self.correlation**2) * across
        location = np.clip(self.location + self.location_se * along, self.lower, self.upper)  # known bounds
        scale = self.scale * np.exp(self.log_scale_se * across)
        asked = [np.broadcast_to(part[:, 0], location.shape) for part in (rows.left, rows.right, rows.level)]
        with np.errstate(over="ignore"):
            cells = CellDistribution(SkewError(0.0, 0.0, CONSTANT), rows.log, location, scale, *asked)
            values = _without_spread(cells, which, self.rounding)
            if (varies := scale > 0).any():
                values[varies] = in_data_units(cells.take(varies), which)
        return values


def _without_spread(c: CellDistribution, which: str, rounding: Array) -> Array:
    """The quantity `which`, for a response that equals its location."""
    if which == "exceedance":  # `level` is the threshold, and `left` and `right` are the detection limits
        return (c.location > c.level + rounding).astype(float)
    if which == "prob_censored":
        return ((c.location <= c.left + rounding) | (c.location >= c.right - rounding)).astype(float)
    return np.array(to_data_units(np.clip(c.location, c.left, c.right), c.log and which != "linear"))
