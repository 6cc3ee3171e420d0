"""Confidence limits for predictions, from the profile likelihood with a small-sample correction.

It needs three things of a results object: `_peak()`; `_linked(rows, j, which)`, the prediction as a function of the
likelihood's law; and `_regular(j)`, the fit that the correction is worked out in.
"""

import contextlib
import math
import warnings
from dataclasses import replace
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
from .small_samples import SEVERAL_MAXIMA, Units, group_units, has_penalised_skew, is_small


def _student_root(z: float, results: Any) -> float:
    """The root of the deviance at which the t test of a mean rejects, with n units, k means and nothing censored."""
    data = results.model._data
    n, k = Units(results.nobs, len(data.xnames))
    if data.groups is not None:
        n, k = min(group_units(data.exog, data.groups, data.exog_re), key=lambda units: units.number - units.fitted)
    t = stdtrit(n - k, ndtr(-abs(z)))
    return math.copysign(math.sqrt(n * math.log1p(t * t / (n - k))), z)


def _allowance(results: Any) -> float:
    """A factor on the critical root. A free skew overfits a small sample; simulation chose the size of this remedy."""
    return 1 + 0.2 * min(1.0, math.sqrt(100 / results.nobs)) if results.model._shape.lam is None else 1.0


def _unpenalised(results: Any) -> Any:
    """The penalty favours ``lam = 0``, and limits that count it cover too rarely. Wide tables need it all the same."""
    if has_penalised_skew(results) and results.model._likelihood.levels == 1:
        with contextlib.suppress(ValueError):
            if (fit := results.model._fit(replace(results._options, penalty=None)))._record.status != "unfinished":
                return fit
    return results


def _is_interior(fit: Any, peak: Peak) -> bool:
    """On a boundary or a ridge, the determinants that the correction divides are only rounding errors."""
    return not (np.isnan(fit.bse).any() or peak.objective.coordinates.at_singularity(peak.top.theta))


class _Limits:
    """Those of one fit, and a count of what went wrong with them."""

    def __init__(self, results: Any, which: str) -> None:
        self.results, self.which, self.profiled = results, which, _unpenalised(results)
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
            ends.append(own.end(root * _allowance(results)))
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
    if has_penalised_skew(limits.profiled):
        warn_user("these limits count the penalty, which favours lam = 0, so they may be too narrow.")
    if limits.unfinished:
        message = f"the search for the limits of {limits.unfinished} prediction(s) did not converge; they may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    elif limits.profiled._record.status == "lam" and results.model._likelihood.n_skews > 1:
        message = f"{SEVERAL_MAXIMA}, so these limits may be too narrow."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    elif limits.profiled._record.status == "lam" and results.model._data.groups is None and is_small(results):
        warn_user(
            "lam diverges, and with so few rows these limits cover too rarely if the errors are in truth nearly "
            "normal. Compare them with those of a fit with lam=0."
        )
    return ends
