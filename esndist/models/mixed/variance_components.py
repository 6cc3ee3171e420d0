"""Confidence limits of a mixed model's variances and correlations, for `conf_int`, `summary` and their warnings.

``VarianceUnits(number, fitted)`` counts the independent groups or rows that measure a variance, and the means fitted to
them; the difference is its degrees of freedom. `layout` gives positions in `params`. `z` is two critical values, such
as (-1.96, 1.96). `scale` is the errors' variance, and `phi` their correlation one unit of time apart. Each
interval holds the values that a test does not reject, so it ends at the edge of a range only if the data allow that.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr

from ...runtime.arrays import Array, Mask
from ..data.dataset import Data
from ..inference.small_samples import VarianceUnits, group_units
from ..skew.results import SkewResults
from .prediction.predictive import MixedPredictive


def _variance_limits(estimate: float, se: float, z: Array, n_units: float, n_fitted: float) -> Array:
    """Confidence limits of a variance from `n_units` independent groups or rows, to which `n_fitted` means are fitted.

    In a balanced normal design, the estimate plus the noise in one unit is a mean square, ``total``, and
    ``n_units * total / E[total]`` is chi-square on ``n_units - n_fitted`` degrees of freedom. Any other design is
    matched to such a one through the standard error, ``se = total * sqrt(2 / n_units)`` (Satterthwaite 1946).
    """
    if not se > 0:
        return np.full(2, math.nan)
    df = max(n_units, 2 * (estimate / se) ** 2)  # the noise cannot be negative
    total = se * math.sqrt(df / 2)
    noise = total - estimate
    return np.maximum(df * total / chdtri(df - n_fitted, ndtr(z)) - noise, 0.0)


def _correlation_limits(estimate: float, se: float, z: Array) -> Array:
    """Confidence limits of a correlation r, symmetric in Fisher's ``atanh(r)``, whose error is ``se / (1 - r^2)``."""
    return np.asarray(np.tanh(math.atanh(estimate) + z * se / (1 - estimate**2)))


def _phi_limits(estimate: float, se: float, z: Array, gap: float) -> Array:
    """Confidence limits of phi, the errors' correlation at lag 1, from ``r = phi^gap`` at a typical `gap` of time."""
    if not se > 0:
        return np.full(2, math.nan)
    correlation = estimate**gap  # unlike phi, it does not depend on the unit of time
    limits = _correlation_limits(correlation, gap * correlation * (se / estimate), z)  # dr = gap r dphi / phi
    return np.asarray(np.maximum(limits, 0.0) ** (1 / gap))


def _effect_units(data: Data) -> list[VarianceUnits]:
    """The levels that measure each random effect's variance, counted by their frequency weights."""
    assert data.exog_re is not None
    factors, repeats = np.array(data.re_factors), float(data.counts().mean())
    by_factor = (
        group_units(data.exog, data.levels(f)[0], data.exog_re[:, factors == f]) for f in range(data.n_factors)
    )
    return [VarianceUnits(repeats * number, fitted) for units in by_factor for number, fitted in units]


def _component_units(data: Data) -> list[VarianceUnits]:
    """The groups that measure each random effect's variance; and last the exact rows left over to measure `scale`."""
    data = data.take(data.responded())  # without the rows whose response is missing
    effects, q = _effect_units(data), data.re_factors.count(0)
    within_first = np.maximum(np.bincount(data.levels(0)[0]) - q, 0).sum() * data.counts().mean()
    within_groups = (within_first - sum(units.number for units in effects[q:])) * data.kinds()["exact"].mean()
    fitted = max(len(data.xnames) - sum(units.fitted for units in effects), 0.0)  # the coefficients within groups
    return [*effects, VarianceUnits(max(within_groups, fitted + 1), fitted)]


class VarianceComponentResults(SkewResults):
    """The confidence limits of variances and `phi`, and the table of standard deviations and correlations."""

    _predictive: MixedPredictive

    @property
    def _has_no_variance(self) -> Mask:
        """A mask of the random effects whose variance is negligible beside its standard error, and so counts as 0."""
        return np.asarray(self.model._layout.zero_variances(self._predictive.parameters))

    @property
    def _has_no_z_test(self) -> Mask:
        untested, layout = super()._has_no_z_test, self.model._layout  # a mask of the `params` with no p-value
        untested[layout.variances] = untested[layout.scale_and_phi] = True  # 0 is on their boundary
        return untested

    def _undercovering_intervals(self) -> dict[str, Mask]:
        """The variances, if `cov_re` is singular: their standard errors take it to stay so, and are too small."""
        layout, too_narrow = self.model._layout, np.zeros(len(self.params), dtype=bool)
        too_narrow[layout.variances] = layout.panel.same_term @ layout.zero_pivots(self._predictive.parameters)
        return {"where cov_re is singular": too_narrow}

    def _variance_units(self, data: Data) -> list[VarianceUnits]:
        """The groups' counts, for the warning of a small sample. Correlated effects cost one more mean in all."""
        has_partner = np.bincount(data.re_terms)[list(data.re_terms)] > 1
        pairs = zip(_effect_units(data), has_partner.tolist(), strict=True)
        return [self._unbiased(VarianceUnits(number, fitted + more)) for (number, fitted), more in pairs]

    def _unbiased(self, units: VarianceUnits) -> VarianceUnits:
        """REML divides by the degrees of freedom, as if there were only that many units and no means."""
        return VarianceUnits(units.number - units.fitted, 0.0) if self._options.reml else units

    def _mean_units(self) -> VarianceUnits:
        """The counts that give a predicted mean its degrees of freedom: those of the effect that leaves the fewest."""
        return min(_effect_units(self.model._data), key=lambda units: units.number - units.fitted)

    def _limits(self, z: Array) -> Array:
        limits, layout = super()._limits(z), self.model._layout  # Wald's confidence limits, some of which are replaced
        for i, units in zip([*layout.variances, layout.scale], _component_units(self.model._data), strict=True):
            limits[i] = _variance_limits(self.params[i], self.bse[i], z, *self._unbiased(units))
        if (phi := layout.phi) is not None:
            median_gap = layout.panel.least_gap * layout.panel.median_step  # in time, between a group's successive rows
            limits[phi] = _phi_limits(self.params[phi], self.bse[phi], z, median_gap)
        return limits

    def _model_table(self, z: Array) -> pd.DataFrame:
        """The summary's table of standard deviations and correlations, with their confidence limits."""
        layout, names, limits = self.model._layout, self.model._data.re_names, self._limits(z)
        variances, is_zero = layout.variances, self._has_no_variance
        labels = [f"{name} SD" for name in names]
        rows: list[Any] = [np.sqrt([self.params[i], *limits[i]]) for i in variances]
        for position, (i, j) in enumerate(zip(*layout.tril, strict=True), layout.cov.start):  # cov_re[i, j], i >= j
            if i != j:
                labels.append(f"{names[j]} x {names[i]} Corr")
                positions = [position, variances[i], variances[j]]
                rows.append([math.nan] * 3 if is_zero[i] or is_zero[j] else self._correlation(positions, z))
        rows.append(np.sqrt([self.params[layout.scale], *limits[layout.scale]]))
        return pd.DataFrame(rows, [*labels, "Residual SD"])

    def _correlation(self, positions: list[int], z: Array) -> list[float]:
        """The correlation from the covariance and the two variances at these `positions`, and its confidence limits."""
        covariance, first, second = self.params[positions]
        spread = math.sqrt(first) * math.sqrt(second)
        r = covariance / spread
        if 1 - abs(r) < 1e-6:  # on the boundary
            return [r, math.nan, math.nan]
        gradient = np.array([1 / spread, -r / (2 * first), -r / (2 * second)])  # of r, for the delta method
        se = math.sqrt(gradient @ self._record.cov[np.ix_(positions, positions)] @ gradient)
        return [r, *_correlation_limits(r, se, z)]
