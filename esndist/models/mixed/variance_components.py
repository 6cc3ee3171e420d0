"""Confidence limits of a mixed model's variances and correlations."""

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
    """The independent units behind each random effect's variance, and then behind `scale`, within the groups."""
    data = data.take(data.responded())
    assert data.groups is not None and data.exog_re is not None
    effects = group_units(data.exog, data.groups, data.exog_re)
    within_groups = np.maximum(np.bincount(data.groups) - len(effects), 0).sum() * data.kinds()["exact"].mean()
    fitted = max(len(data.xnames) - sum(units.fitted for units in effects), 0.0)
    return [*effects, VarianceUnits(max(within_groups, fitted + 1), fitted)]


class VarianceComponentResults(SkewResults):
    """The confidence limits of variances and `phi`, and the table of standard deviations and correlations."""

    _predictive: MixedPredictive

    @property
    def _has_no_variance(self) -> Mask:
        """Which random effects have a variance of 0, by the rule that the fit's warning follows."""
        return np.asarray(self.model._layout.zero_variances(self._predictive.parameters))

    @property
    def _has_no_z_test(self) -> Mask:
        untested, layout = super()._has_no_z_test, self.model._layout
        untested[layout.variances] = untested[layout.scale : layout.lam.start] = True  # the slice is scale and any phi
        return untested

    def _undercovering_intervals(self) -> dict[str, Mask]:
        """On the boundary a variance moves only with a correlation of 1 or -1, so its standard error is too small."""
        layout, too_narrow = self.model._layout, np.zeros(len(self.params), dtype=bool)
        too_narrow[layout.variances] = layout.zero_pivots(self._predictive.parameters).any()
        return {"where cov_re is singular": too_narrow}

    def _variance_units(self, data: Data) -> list[VarianceUnits]:
        """The units are the groups. A random slope costs about as much as one more mean."""
        assert data.groups is not None and data.exog_re is not None
        units = group_units(data.exog, data.groups, data.exog_re)
        return [VarianceUnits(number, fitted + (len(units) > 1)) for number, fitted in units]

    def _mean_units(self) -> VarianceUnits:
        data = self.model._data
        return min(group_units(data.exog, data.groups, data.exog_re), key=lambda units: units.number - units.fitted)

    def _limits(self, z: Array) -> Array:
        limits, layout = super()._limits(z), self.model._layout
        for i, units in zip([*layout.variances, layout.scale], _component_units(self.model._data), strict=True):
            limits[i] = variance_limits(self.params[i], self.bse[i], z, *units)
        if (phi := layout.phi) is not None:
            panel = self.model._problem.panel
            limits[phi] = phi_limits(self.params[phi], self.bse[phi], z, panel.gap * panel.median_step)
        return limits

    def _model_table(self, z: Array) -> pd.DataFrame:
        """The standard deviations and correlations, with their confidence limits."""
        layout, names, limits = self.model._layout, self.model._data.re_names, self._limits(z)
        effects, scale = layout.variances, layout.scale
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
        """The correlation from the covariance and the two variances at these `positions`, and its confidence limits."""
        covariance, first, second = self.params[positions]
        spread = math.sqrt(first) * math.sqrt(second)
        r = covariance / spread
        if 1 - abs(r) < 1e-6:  # on the boundary
            return [r, math.nan, math.nan]
        gradient = np.array([1 / spread, -r / (2 * first), -r / (2 * second)])
        se = math.sqrt(gradient @ self._record.cov[np.ix_(positions, positions)] @ gradient)
        return [r, *correlation_limits(r, se, z)]
