"""What the results of a mixed model say of its variances and correlations."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.jit import Array, Mask
from ..data.dataset import Data
from ..inference.intervals import correlation_limits, phi_limits, variance_limits
from ..inference.small_samples import VarianceUnits, group_units
from ..skew.results import SkewResults
from .prediction.predictive import MixedPredictive


def _component_units(data: Data) -> list[VarianceUnits]:
    """Those of each random effect's variance, and then of `scale`, which has what is left within the groups."""
    data = data.take(data.responded())
    assert data.groups is not None and data.exog_re is not None
    effects = group_units(data.exog, data.groups, data.exog_re)
    within_groups = np.maximum(np.bincount(data.groups) - len(effects), 0).sum() * data.kinds()["exact"].mean()
    fitted = max(len(data.xnames) - sum(units.fitted for units in effects), 0.0)
    return [*effects, VarianceUnits(max(within_groups, fitted + 1), fitted)]


class VarianceComponentResults(SkewResults):
    """The limits of a mixed model's variances and `phi`, and its table of standard deviations and correlations."""

    _predictive: MixedPredictive

    @property
    def _variances(self) -> list[int]:
        """The positions in `params` of each random effect's variance, and then of `scale`."""
        layout = self.model._layout
        return [*(layout.cov.start + np.flatnonzero(layout.lower[0] == layout.lower[1])).tolist(), layout.scale]

    @property
    def _has_no_variance(self) -> Mask:
        """Of each random effect, by the rule that the fit's warning follows."""
        return np.asarray(self.model._layout.is_zero(self._predictive.parameters))

    @property
    def _has_no_z_test(self) -> Mask:
        untested, phi = super()._has_no_z_test, self.model._layout.phi
        untested[self._variances + [phi] * (phi is not None)] = True
        return untested

    def _undercovering_intervals(self) -> dict[str, Mask]:
        """On the boundary a variance moves only with a correlation of 1 or -1, so its standard error is too small."""
        layout, doubtful = self.model._layout, np.zeros(len(self.params), dtype=bool)
        doubtful[self._variances[:-1]] = layout.vanished(self._predictive.parameters)[0].any()
        return {"where cov_re is singular": doubtful}

    def _variance_units(self, data: Data) -> list[VarianceUnits]:
        """They are the groups. A random slope costs about as much as one more mean."""
        assert data.groups is not None and data.exog_re is not None
        units = group_units(data.exog, data.groups, data.exog_re)
        return [VarianceUnits(number, fitted + (len(units) > 1)) for number, fitted in units]

    def _mean_units(self) -> VarianceUnits:
        data = self.model._data
        return min(group_units(data.exog, data.groups, data.exog_re), key=lambda units: units.number - units.fitted)

    def _limits(self, z: Array) -> Array:
        limits, data, phi = super()._limits(z), self.model._data, self.model._layout.phi
        for i, units in zip(self._variances, _component_units(data), strict=True):
            limits[i] = variance_limits(self.params[i], self.bse[i], z, *units)
        if phi is not None:
            panel = self.model._problem.panel
            limits[phi] = phi_limits(self.params[phi], self.bse[phi], z, panel.gap * panel.median_step)
        return limits

    def _own_table(self, z: Array) -> pd.DataFrame:
        """The standard deviations and correlations, with their limits."""
        layout, names, limits = self.model._layout, self.model._data.re_names, self._limits(z)
        *effects, scale = self._variances
        is_zero = self._has_no_variance
        labels = [f"{name} SD" for name in names]
        rows: list[Any] = [np.sqrt([self.params[i], *limits[i]]) for i in effects]
        for position, (i, j) in enumerate(zip(*layout.lower, strict=True), layout.cov.start):
            if i != j:
                labels.append(f"{names[j]} x {names[i]} Corr")
                is_defined = not (is_zero[i] or is_zero[j])
                rows.append(self._correlation([position, effects[i], effects[j]], z) if is_defined else [math.nan] * 3)
        rows.append(np.sqrt([self.params[scale], *limits[scale]]))
        return pd.DataFrame(rows, [*labels, "Residual SD"])

    def _correlation(self, positions: list[int], z: Array) -> list[float]:
        """That of the covariance and the two variances at these `positions`, and its limits."""
        covariance, first, second = self.params[positions]
        spread = math.sqrt(first) * math.sqrt(second)
        r = covariance / spread
        if 1 - abs(r) < 1e-6:  # on the boundary
            return [r, math.nan, math.nan]
        gradient = np.array([1 / spread, -r / (2 * first), -r / (2 * second)])
        se = math.sqrt(gradient @ self._record.cov[np.ix_(positions, positions)] @ gradient)
        return [r, *correlation_limits(r, se, z)]
