"""Confidence limits for predictions, from the profile likelihood with a small-sample correction.

What it needs of a model's results is in `base.predictions`.
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...runtime.blas import one_thread
from ...runtime.jit import Array
from ...runtime.progress import progress, tick, uncounted
from ..data.checks.user_warnings import warn_user
from ..data.new_rows import NewRows
from .level_set import LevelSet, Peak


def _student_root(z: float, results: Any) -> float:
    """The root of the deviance at which the t test of a mean rejects, with n units, k means and nothing censored."""
    n, k = results._mean_units()
    t = stdtrit(n - k, ndtr(-abs(z)))
    return math.copysign(math.sqrt(n * math.log1p(t * t / (n - k))), z)


def _is_interior(fit: Any, peak: Peak) -> bool:
    """On a boundary or a ridge, the determinants that the correction divides are only rounding errors."""
    return not (np.isnan(fit.bse).any() or peak.objective.coordinates.at_singularity(peak.top.theta))


class _Limits:
    """Those of one fit, and a count of what went wrong with them."""

    def __init__(self, results: Any, which: str) -> None:
        self.results, self.which, self.profiled = results, which, results._profiled_fit()
        self.peak = self.profiled._peak()
        self.fitted_peak = self.peak if self.profiled is results else results._peak()
        fits = [results._regular(j) for j in range(len(results.model._data.ynames))]
        self.peaks = [self.peak if fit is results else fit and fit._peak() for fit in fits]
        self.regular = [fit if fit and _is_interior(fit, self.peaks[j]) else None for j, fit in enumerate(fits)]
        self.unfinished = self.uncorrected = 0

    def ends(self, rows: NewRows, j: int, levels: list[float], se: float) -> list[float]:
        results, fit = self.results, self.regular[j]
        own = LevelSet(self.peak, results._linked(rows, j, self.which))
        reference = own if fit is results else fit and LevelSet(self.peaks[j], fit._linked(rows.of(j), 0, self.which))
        widening = None  # of the standard error, by a sandwich
        if results.cov_type != "nonrobust" and own.se:
            widening = se / LevelSet(self.fitted_peak, own.function).se
        ends = []
        for level in levels:
            z = float(ndtri(level))
            if widening is not None:
                z = widening * (z if results._df is None else float(stdtrit(results._df, level)))
            if math.isnan(z):
                ends.append(z)
                continue
            if math.isnan(root := reference.corrected(z) if reference else math.nan):
                self.uncorrected += 1
                root = _student_root(z, results)
            ends.append(own.end(root * results._root_allowance))
        self.unfinished += not own.is_finished
        return ends


def likelihood_limits(results: Any, groups: list[NewRows], which: str, levels: list[float], se: Array) -> Array:
    """On the link's scale, for each population in `groups`, each response and each level of confidence.

    `se` has a standard error on that scale for each group and response, and is infinite where there is no estimate.
    """
    ends = np.full((*se.shape, len(levels)), np.nan)
    if (status := results._record.status) in ("unfinished", "sigma"):
        warnings.warn(f"the fit has no maximum (status {status!r}), so there are no limits.", ConvergenceWarning, 4)
        return ends
    with one_thread, progress("limits", "predictions", se.size):
        with uncounted():
            limits = _Limits(results, which)
        for i, j in np.ndindex(se.shape):
            if not np.isinf(se[i, j]):
                with uncounted():
                    ends[i, j] = limits.ends(groups[i], j, levels, float(se[i, j]))
            tick()
    if limits.uncorrected:
        warn_user(
            f"the small-sample correction is not defined for {limits.uncorrected} limit(s), as where few rows differ "
            "or a parameter is not determined. They have Student's correction for uncensored means instead."
        )
    results._warn_of_limits(limits.profiled, not limits.unfinished)
    if limits.unfinished:
        message = f"the search for the limits of {limits.unfinished} prediction(s) did not converge; they may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return ends
