"""Predictions with their standard errors and confidence limits.

The confidence limits are the delta method's, or the profile likelihood's with the small-sample correction r* to the
signed root of the deviance, r (see `level_set`). Both are found on a link scale, where the estimate is nearly normal.
`levels` holds the probability below each limit, such as 0.025 and 0.975. `base.predictions` has the results' methods.
"""

import math
import pickle
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...runtime.arrays import Array
from ...runtime.blas import one_thread
from ...runtime.progress import progress, tick, uncounted
from ..data.checks.choices import as_bool, check_alpha, one_of
from ..data.checks.user_warnings import warn_user
from ..data.new_rows import NewRows
from .ellipse import OwnValues
from .level_set import FittedMaximum, LevelSet
from .new_value import new_value_limits
from .quantities import distinct, linked_prediction
from .resampling import portable
from .small_samples import warn_of_wald
from .stored import Stored

_MOST_PROFILES = 200  # the most predictions that are profiled without method="profile"; each takes several fits


class _Link(NamedTuple):
    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # the derivative of `back`


_LINKS = {
    "identity": _Link(np.asarray, np.asarray, np.ones_like),
    "log": _Link(np.log, np.exp, np.exp),
    "probit": _Link(ndtri, ndtr, lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi)),
}


class Question(NamedTuple):
    """What was predicted, and from which fit."""

    results: Any
    rows: NewRows
    which: str
    average: bool
    link: str

    def needs_profile(self, side: str) -> bool:
        """Whether the confidence limits are the profile's by default, since the delta method's would be poor."""
        return side != "both" or self.rows.log or self.average or self.which in ("quantile", "exceedance")


class Prediction(Stored):
    """Predictions with their standard errors, as ``get_prediction`` returns them.

    Attributes
    ----------
    predicted, se : ndarray, shape (n,) or (n, p)
        The standard errors are the delta method's; with ``groups`` they include what is unknown of each group. An
        average has one row.

    Examples
    --------
    >>> from esndist import CensoredESN
    >>> prediction = CensoredESN([1, 2, 3, 6], lam=0).fit().get_prediction([1])
    >>> prediction.summary_frame().round(2)
       predicted    se  ci_lower  ci_upper
    0        3.0  0.94      1.17      4.83
    """

    _FORMAT, _KEPT = 6, ("predicted", "se", "_index", "_ynames", "_df", "_lacks", "_assumes_weights")
    _df: Any = None  # the degrees of freedom of Student's t: none in format 1, and from format 6 perhaps one a cell
    _question: Question | None = None  # formats 1 and 2 had none
    _lacks: str | None = None  # why the rows have no limits for a new value; from format 6
    _assumes_weights = False  # whether the fit had variance weights, and the rows have none; from format 6
    _own: OwnValues | None = None  # each row's location and scale given its group, set by a mixed model; from format 5

    def __init__(self, values: Array, se: Array, df: Any, question: Question) -> None:
        self._ynames, self._df = question.results.model._data.ynames, df
        self.predicted, self.se = (values[:, 0], se[:, 0]) if len(self._ynames) == 1 else (values, se)
        self._index, self._question = question.rows.index, question

    def _state(self) -> dict[str, Any]:
        if self._question is None:
            return super()._state()
        results, rows, *rest = self._question
        question = [pickle.dumps(portable(results), 4), rows._asdict(), *rest]
        return super()._state() | {"question": question, "own": self._own and self._own._asdict()}

    def _restore(self, state: dict[str, Any]) -> None:
        if saved := state.pop("question", None):
            # Format 4 added the first two of these fields, and format 6 the third.
            added = dict.fromkeys(("random", "time", "other_groups"), np.empty((len(saved[1]["exog"]), 0)))
            state.setdefault("_lacks", "they were stored without it. Predict again.")
            rows = NewRows(**added | saved[1])
            self._question = Question(pickle.loads(saved[0])._results, rows, *saved[2:])
        if own := state.pop("own", None):
            self._own = OwnValues(**own)
        super()._restore(state)

    def conf_int(
        self, alpha: float = 0.05, side: str = "both", *, method: str | None = None, obs: bool = False
    ) -> np.ndarray:
        """Confidence limits of level ``1 - alpha``, with the two ends on the last axis.

        Parameters
        ----------
        alpha : float, default 0.05
        side : {"both", "upper", "lower"}, default "both"
            A one-sided limit has the end of the prediction's range as its other end. The upper limit of a quantile
            is a tolerance limit.
        method : {"profile", "delta"}, optional
            The profile likelihood with a small-sample correction, or the standard error. The default is "profile"
            for one-sided limits, quantiles, exceedances, averages, and under ``log=True``; but with a warning,
            "delta" for more than 200 distinct predictions. A prediction for groups has no profile: see the mixed
            model's ``get_prediction``.
        obs : bool, default False
            Give the limits for one new value of the response, which allow for the error of the estimates. They are in
            the data's units; for "linear" on the model's scale, and for "observed" within the detection limits.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> results = CensoredESN([1, 1, 2, 3, 3.5, 4, 6, 9, 14, 22], left=1, lam=0, log=True).fit()
        >>> results.get_prediction([1], "quantile", q=0.9).conf_int(side="upper").round()
        array([[ 0., 75.]])
        """
        check_alpha(alpha)
        one_of(side, "side", ("both", "upper", "lower"))
        one_of(method, "method", (None, "profile", "delta"))
        levels = {"both": [alpha / 2, 1 - alpha / 2], "upper": [1 - alpha], "lower": [alpha]}[side]
        if as_bool(obs, "obs"):
            return self._for_new_value(levels, side, method)
        question, values = self._question, self.predicted.reshape(len(self.predicted), len(self._ynames))
        if question is None and method == "profile":
            raise ValueError("this Prediction was stored without its fit, which a profile needs. Predict again.")
        if question and question.rows.has_fitted_level().any():
            if method == "profile":
                raise ValueError('a prediction for fitted groups has no profile. Use method="delta".')
            method = "delta"
        link = _LINKS[question.link if question else "identity"]
        if question and self._own:
            if method == "profile":
                warn_user("a group's effects have no profile, so these are the usual limits. Leave out method.")
            return self._with_sides(self._own.limits(question.rows, question.which, levels)[:, None], side, link)
        with np.errstate(divide="ignore", invalid="ignore"):  # a probability may be 0 or 1
            centre = link.forward(values)
            se = self.se.reshape(values.shape) / np.where(np.isinf(centre), np.inf, link.slope(centre))
        ends = None
        if question and (method == "profile" if method else question.needs_profile(side)):
            ends = _profiled(question, levels, np.where(np.isnan(values), np.inf, se), is_explicit=method is not None)
        if ends is None:
            z = ndtri(levels) if self._df is None else stdtrit(np.asarray(self._df)[..., None], levels)
            ends = centre[..., None] + se[..., None] * z
            if question and method is None:
                advice = 'Those of method="profile" cover more often.'
                warn_of_wald(question.results, advice, is_curved=question.which == "observed")
        with np.errstate(over="ignore"):
            return self._with_sides(link.back(ends), side, link)

    def _for_new_value(self, levels: list[float], side: str, method: str | None) -> Array:
        if self._question is None:
            raise ValueError("this Prediction was stored without its fit, which obs=True needs. Predict again.")
        results, rows, which, average, link = self._question
        if link == "probit":
            raise ValueError(
                f'obs=True is for a new value, not a probability. Predict with which="mean", not {which!r}.'
            )
        if self._lacks:
            raise ValueError(f"obs=True needs the spread of the new rows, but {self._lacks}")
        if method is not None:
            raise ValueError("method has no effect with obs=True.")
        if self._assumes_weights:
            warn_user("the fit had var_weights, but the new rows have none, so theirs are 1. Pass var_weights=.")
        ends = new_value_limits(results, rows, average, levels)
        if np.isnan(ends[~np.isnan(self.predicted).reshape(ends.shape[:2])]).any():
            warn_user("some limits are NaN: the fit has no standard errors, or too few exact values for a scale.")
        ends = self._with_sides(ends, side, _LINKS["identity"]).reshape(*ends.shape[:2], 2)
        if which == "observed" and not average:
            ends = np.clip(ends, rows.left[..., None], rows.right[..., None])
        with np.errstate(over="ignore"):
            return _LINKS[link].back(ends).reshape(*self.predicted.shape, 2)

    def _with_sides(self, ends: Array, side: str, link: _Link) -> Array:
        if side != "both":  # the other end is that of the prediction's range, such as 0 or infinity
            range_end = np.where(np.isnan(ends), np.nan, link.back(np.array(-np.inf if side == "upper" else np.inf)))
            ends = np.concatenate([range_end, ends] if side == "upper" else [ends, range_end], axis=-1)
        return ends.reshape(*self.predicted.shape, 2)

    def summary_frame(
        self, alpha: float = 0.05, side: str = "both", *, method: str | None = None, obs: bool = False
    ) -> pd.DataFrame:
        """The predictions, standard errors and `conf_int`, with a group of columns for each response.

        With `obs`, the limits for a new value follow, as ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        ends = self.conf_int(alpha, side, method=method)
        if obs := as_bool(obs, "obs"):
            ends = np.concatenate([ends, self.conf_int(alpha, side, obs=True)], axis=-1)
        cells = np.concatenate([self.predicted[..., None], self.se[..., None], ends], axis=-1)
        columns = ["predicted", "se", "ci_lower", "ci_upper"] + ["obs_ci_lower", "obs_ci_upper"] * obs
        if len(self._ynames) > 1:
            columns = pd.MultiIndex.from_product([self._ynames, columns])
        return pd.DataFrame(cells.reshape(len(cells), len(columns)), self._index, columns)


def _profiled(question: Question, levels: list[float], se: Array, is_explicit: bool) -> Array | None:
    """Profile confidence limits on the link's scale; None if they are only the default and would be too many."""
    results, rows, which, average, _ = question
    if average:  # the rows make up one population; otherwise each distinct row is a population of its own
        return _profile_limits(results, [rows], which, levels, se)
    rows, inverse = distinct(rows)
    se = se[np.unique(inverse, return_index=True)[1]]
    if not is_explicit and se.size > _MOST_PROFILES:
        warn_user(
            f"these {se.size} distinct predictions have the delta method's limits, which cover too rarely in small "
            'samples. Pass method="profile" for the slower ones, or method="delta" to accept these.'
        )
        return None
    populations = [rows.take([i])._replace(counts=np.ones(1)) for i in range(len(se))]
    return np.asarray(_profile_limits(results, populations, which, levels, se)[inverse])


def _profile_limits(results: Any, populations: list[NewRows], which: str, levels: list[float], se: Array) -> Array:
    """Confidence limits on the link's scale, for each of `populations`, each response and each confidence level.

    `se` has a standard error on that scale for each population and response; infinite where there is no estimate.
    """
    ends = np.full((*se.shape, len(levels)), np.nan)
    if (status := results._record.status) in ("unfinished", "sigma"):
        warnings.warn(f"the fit has no maximum (status {status!r}), so there are no limits.", ConvergenceWarning, 4)
        return ends
    with one_thread, progress("limits", "predictions", se.size):
        with uncounted():
            limits = _PredictionProfiles(results, which)
        for i, j in np.ndindex(se.shape):
            if not np.isinf(se[i, j]):
                with uncounted():
                    ends[i, j] = limits.ends(populations[i], j, levels, float(se[i, j]))
            tick()
    if limits.uncorrected and results._has_r_star:
        warn_user(
            f"the small-sample correction is not defined for {limits.uncorrected} limit(s), as where few rows differ "
            "or a parameter is not determined. They have Student's correction for uncensored means instead."
        )
    results._warn_of_limits(limits.profiled, not limits.unfinished)
    if limits.unfinished:
        message = f"the search for the limits of {limits.unfinished} prediction(s) did not converge; they may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return ends


class _PredictionProfiles:
    """The profiles of one fit's predictions, with counts of those that did not converge or have no correction."""

    def __init__(self, results: Any, which: str) -> None:
        self.results, self.which, self.profiled = results, which, results._profiled_fit()  # it may drop the penalty
        self.maximum = FittedMaximum(self.profiled)
        self.own_maximum = self.maximum if self.profiled is results else FittedMaximum(results)
        self.regular = {}  # for each response that has one, the fit in which r* is computed, and its maximum
        for j in range(len(results.model._data.ynames)):
            # On a boundary or a ridge, the determinants in r* are only rounding errors.
            if (fit := results._regular_fit(j)) and not np.isnan(fit.bse).any():
                maximum = self.maximum if fit is results else FittedMaximum(fit)
                if not maximum.objective.coordinates.at_singularity(maximum.best.theta):
                    self.regular[j] = fit, maximum
        self.unfinished = self.uncorrected = 0

    def ends(self, rows: NewRows, j: int, levels: list[float], se: float) -> list[float]:
        """The confidence limits of response j in the population `rows`, on the link's scale."""
        results, (fit, maximum) = self.results, self.regular.get(j, (None, self.maximum))
        profile = LevelSet(self.maximum, linked_prediction(results.model, rows, j, self.which))
        regular = profile if fit is results else None  # the profile in which r* is computed
        if fit and not regular:
            regular = LevelSet(maximum, linked_prediction(fit.model, rows.of(j), 0, self.which))
        widening = None  # the ratio of the sandwich standard error to that from the information
        if results.cov_type != "nonrobust" and profile.se:
            widening = se / LevelSet(self.own_maximum, profile.function).se
        ends = []
        for level in levels:
            z = float(ndtri(level))
            if widening is not None:
                z = widening * (z if results._df is None else float(stdtrit(results._df, level)))
            ends.append(z if math.isnan(z) else profile.confidence_limit(self._critical_r(z, regular)))
        self.unfinished += not profile.is_finished
        return ends

    def _critical_r(self, z: float, regular: LevelSet | None) -> float:
        """The r at which r* is z. Failing that, the r at which the t test of an uncensored normal mean rejects."""
        if math.isnan(r := regular.critical_r(z) if regular else math.nan):
            self.uncorrected += 1
            n, k = self.results._mean_units()  # n independent rows or groups, with k means fitted to them
            t = stdtrit(n - k, ndtr(-abs(z)))
            r = math.copysign(math.sqrt(n * math.log1p(t * t / (n - k))), z)  # r^2 = n log(1 + t^2 / (n - k))
        return float(r * self.results._signed_root_factor)
