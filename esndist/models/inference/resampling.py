"""Repeated fits: the bootstrap, the parameters of multiple imputation, and likelihood-ratio tests by simulation."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from ...distributions.inputs import as_random
from ...runtime.arrays import Array
from ...runtime.progress import progress, tick, uncounted
from ..data.checks.choices import check_alpha
from ..data.checks.sizes import MOST_DESIGN_ENTRIES
from ..data.checks.user_warnings import warn_user
from ..data.dataset import Data
from ..data.groups.factors import crossed_factors
from ..data.groups.grouping import group_counts, repeated_groups, resampled_groups
from .delta import binary_units
from .small_samples import bootstrap_warning
from .stored import Stored

_TIE = 1e-4  # likelihood ratios closer than this differ by the error of the fits
_MOST_REPLICATES = 1_000_000  # this many fits take hours for the smallest model
_FAILED = ("refused", "unfinished")
_warn = partial(warnings.warn, category=ConvergenceWarning, stacklevel=3)  # at the line that called the results

Replicate = tuple[Any, str, str]  # a value (None if the fit failed), the fit's status, and the reason for a failure


class Bootstrap(Stored):
    """Estimates from resampled rows or clusters, as ``results.bootstrap`` returns them.

    Attributes
    ----------
    params : ndarray or DataFrame, shape (nrep, len(results.params))
        A row for each replicate; NaN where it failed.
    bse : ndarray or Series
        The standard deviation of each parameter over the replicates that did not fail. NaN if it diverged in any.
    status : ndarray of str
        How each ended. "refused" (its rows determine no fit) and "unfinished" are failures. With "lam", "tau",
        "sigma" and "flat" a parameter diverged: `params` shows where the search stopped, and intervals count it as
        infinitely far out.
    n_failed : int

    Examples
    --------
    >>> from esndist import CensoredESN
    >>> results = CensoredESN([1, 2, 3, 6, 4, 3.5, 0.5, 2.5], lam=0).fit()
    >>> replicates = results.bootstrap(20, random_state=0)
    >>> replicates.params.shape, replicates.conf_int(0.1).shape, replicates.n_failed
    ((20, 2), (2, 2), 0)
    """

    _FORMAT, _FIRST_PACKED = 4, 3  # versions of the pickled state; see `Stored`

    def __init__(self, values: Array, status: np.ndarray, names: Any, extended: Array, warning: str | None) -> None:
        """`extended` is `values` with an infinity for each that diverged, and NaN for a parameter with no estimate."""
        self._values, self.status, self._names, self._extended, self._warning = values, status, names, extended, warning
        failed = np.isin(status, _FAILED)
        self._kept, self.n_failed = extended[~failed], int(failed.sum())
        finite = np.where(np.isinf(self._kept), np.nan, self._kept)
        units = binary_units(finite.T)  # powers of two, which keep the squares in range
        bse = (finite / units).std(axis=0, ddof=1) * units if len(finite) > 1 else np.full(values.shape[1], np.nan)
        self.params = values if names is None else pd.DataFrame(values, columns=names)
        self.bse = bse if names is None else pd.Series(bse, names)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Percentile intervals of level ``1 - alpha``, a row for each parameter. See the class's example.

        An end is infinite if it falls among replicates that diverged. A parameter that diverged in the fit itself has
        no interval: NaN. In a small sample a warning names the intervals that cover too rarely.
        """
        check_alpha(alpha)
        if self._warning:
            warn_user(self._warning)
        ends = np.full((self._values.shape[1], 2), np.nan)
        if len(self._kept) > 1:
            quantiles = partial(np.quantile, q=[alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
            sides = np.where(np.isinf(self._kept), np.sign(self._kept), 0.0)
            reached = quantiles(sides).T  # not zero where an infinite value has a share in the quantile
            ends = np.where(reached == 0, quantiles(np.clip(self._kept, -1e300, 1e300)).T, np.copysign(np.inf, reached))
        return ends if self._names is None else pd.DataFrame(ends, self._names)

    def _state(self) -> dict[str, Any]:
        state = {"values": self._values, "status": self.status, "names": self._names, "limits": self._extended}
        return state | {"doubt": self._warning}  # from format 4; stored keys are never renamed

    def _restore(self, state: dict[str, Any]) -> None:
        extended = state.get("limits", state["values"])  # format 1 did not record what diverged
        self.__init__(state["values"], state["status"], state["names"], extended, state.get("doubt"))  # type: ignore[misc]

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.status)} replicates: {_tally(self.status)}; {self.n_failed} failed>"


def _tally(statuses: Any) -> str:
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).most_common())


def portable(results: Any, data: Data | None = None) -> Any:
    """A copy of a fit without its formula, whose functions another process may be unable to import."""
    model = results.model
    return type(results)(model._on(data or model._data), results._record, results._options)


def _attempt(task: Callable[[np.random.Generator], tuple[Any, list[Any]]], seed: Any) -> Replicate:
    try:
        with uncounted():  # by the progress bar, which counts whole replicates
            value, fits = task(np.random.default_rng(seed))  # what the replicate gives, and the fits that it took
    except ValueError as error:
        return None, "refused", str(error)
    if unfinished := [fit for fit in fits if fit._record.status == "unfinished"]:
        return None, "unfinished", unfinished[0]._record.messages[0]
    return value, fits[0]._record.status, ""


def _check_count(count: Any, name: str, most: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise ValueError(f"{name} must be a positive integer, not {count!r}.")
    if int(count) > most:
        raise ValueError(f"{name} is {count:,}, and the limit is {most:,}: each replicate is a whole fit, and is kept.")


def _repeat(task: Callable[..., Any], nrep: Any, n_jobs: Any, random_state: Any, title: str) -> list[Replicate]:
    """Run `task` `nrep` times, each on its own random stream, so that it does not matter where or when it runs."""
    from joblib import Parallel, delayed  # only here, since a fit does not need it

    _check_count(nrep, "nrep", _MOST_REPLICATES)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a number of processes, or -1 for all cores, not {n_jobs!r}.")
    seeds = np.random.SeedSequence(int.from_bytes(as_random(random_state).bytes(16))).spawn(int(nrep))
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the "multiprocessing" backend gives its results only all at once
        parallel = Parallel(n_jobs)
    replicates = []
    with progress(title, "fits", len(seeds)):
        for replicate in parallel(delayed(_attempt)(task, seed) for seed in seeds):
            replicates.append(replicate)
            tick()
    return replicates


def _failures(replicates: list[Replicate]) -> str:
    failed = [(status, reason) for value, status, reason in replicates if value is None]
    statuses, reasons = zip(*failed, strict=True)
    return f"{len(failed)} of {len(replicates)} replicates failed ({_tally(statuses)}). The first: {reasons[0]}"


def _warn_if_dependent(results: Any) -> None:
    if results.cov_type in ("cluster", "HAC"):
        message = f"the replicates treat rows as independent, although the fit has cov_type={results.cov_type!r}."
        warnings.warn(message, ValueWarning, stacklevel=4)


def _bootstrap_sample(results: Any, rng: np.random.Generator) -> Data:
    """A bootstrap sample. Two ways of clustering are each drawn alone, and the counts multiply (Owen 2007)."""
    data = results.model._data
    if data.groups is not None and crossed_factors(data):  # no rows are independent, so the bootstrap is parametric
        return results._simulated_data(rng)  # type: ignore[no-any-return]
    if data.groups is not None:  # a mixed model's groups; those in `cov_kwds` are the clusters of a sandwich
        return resampled_groups(data, results.cov_kwds.get("groups"), rng)
    rows = np.flatnonzero(data.counted())
    if "groups" in results.cov_kwds:
        counts = np.ones(len(rows), dtype=int)
        for codes in results.cov_kwds["groups"].T:
            size = codes.max() + 1
            counts *= np.bincount(rng.integers(size, size=size), minlength=size)[codes]
        return data.take(np.repeat(rows, counts))
    if data.freq_weights is None:
        return data.take(rows[rng.integers(len(rows), size=len(rows))])
    total = data.freq_weights[rows].sum()
    counts = rng.multinomial(round(total), data.freq_weights[rows] / total)
    return replace(data.take(rows[counts > 0]), freq_weights=counts[counts > 0].astype(float))


def _reweighted(results: Any, rng: np.random.Generator) -> Data:
    """The data with Bayesian bootstrap weights on rows or clusters. No weight is zero, so that no category is lost."""
    data = results.model._data
    if data.groups is not None:  # a mixed model's groups are resampled
        return _bootstrap_sample(results, rng)
    data = data.take(data.counted())
    if "groups" in results.cov_kwds:
        draws = [rng.standard_exponential(codes.max() + 1)[codes] for codes in results.cov_kwds["groups"].T]
        weights = data.counts() * np.prod(draws, axis=0)
    else:
        weights = rng.standard_gamma(data.counts())
    return replace(data, freq_weights=weights * (data.counts().sum() / weights.sum()))


def _one_imputation(results: Any, rng: np.random.Generator) -> tuple[np.ndarray, list[Any]]:
    fit = results._refit(results.model._on(_reweighted(results, rng)))
    return results._fitted_rows(fit.params).conditional_draw(rng), [fit]


def imputations(results: Any, m: int, random_state: Any) -> list[np.ndarray]:
    """`m` imputations, each at the estimates from reweighted data (Newton and Raftery 1994). Failures are redrawn."""
    _check_count(m, "m", min(_MOST_REPLICATES, MOST_DESIGN_ENTRIES // results.model._data.lower.size))
    if "groups" not in results.cov_kwds:
        _warn_if_dependent(results)
    rng, replicates, draws = as_random(random_state), list[Replicate](), list[np.ndarray]()
    while len(draws) < m:
        if len(replicates) >= 3 * m + 5:  # about two fits in three have failed, so give up
            raise ValueError(f"cannot draw the parameters: {_failures(replicates)}")
        replicates += _repeat(partial(_one_imputation, results), m - len(draws), 1, rng, "imputing")
        draws = [value for value, _, _ in replicates if value is not None]
    if len(replicates) > m:
        _warn(f"{_failures(replicates)} They were drawn again, so the imputations may vary too little.")
    if "flat" in (status for _, status, _ in replicates):  # the likelihood is flat in some direction
        _warn("the data do not determine some parameters, so draws that depend on those are arbitrary.")
    return draws


def _one_bootstrap_fit(results: Any, rng: np.random.Generator) -> tuple[np.ndarray, list[Any]]:
    fit = results._refit(results.model._on(_bootstrap_sample(results, rng)))
    infinities = np.copysign(np.inf, fit.params - results.params)  # for the second row: `Bootstrap`'s `extended`
    return np.array([fit.params, np.where(fit._record.diverged, infinities, fit.params)]), [fit]


def bootstrap(results: Any, nrep: int, n_jobs: int | None, random_state: Any) -> Bootstrap:
    """Draw rows or clusters with replacement, with their detection limits, and fit from the usual starts."""
    if "groups" not in results.cov_kwds:  # also a clustered fit from a file of format 1 or 2, which kept no clusters
        _warn_if_dependent(results)
    replicates = _repeat(partial(_one_bootstrap_fit, portable(results)), nrep, n_jobs, random_state, "bootstrap")
    names, diverged = np.array(results.model.exog_names), results._record.diverged
    failure = np.full((2, len(names)), np.nan)
    values, extended = np.stack([failure if pair is None else pair for pair, _, _ in replicates], axis=1)
    extended[:, diverged] = np.nan
    status = np.array([status for _, status, _ in replicates])
    labels = None if results.model._data.index is None else list(results.model.exog_names)
    found = Bootstrap(values, status, labels, extended, bootstrap_warning(results))
    if lost := ", ".join(names[diverged]):
        _warn(f"{lost} diverged in the fit itself, so the bootstrap gives no interval or standard error for that.")
    if found.n_failed:
        _warn(f"{_failures(replicates)} They are NaN in params, and bse and conf_int leave them out.")
    consequence = "It has no bse, and its interval counts them as infinite."
    if len(irregular := status[~np.isin(status, ("converged", *_FAILED))]):
        what = f"a parameter diverged or was not identified ({_tally(irregular)})"
        _warn(f"in {len(irregular)} of {nrep} replicates {what}. {consequence} {results._REMEDY}")
    for j in np.flatnonzero(results._may_be_infinite & np.isinf(extended).any(axis=0)):
        _warn(f"in {np.isinf(extended[:, j]).sum()} of {nrep} replicates {names[j]} diverged. {consequence}")
    return found


def _repeated(data: Data) -> Data:
    """The data with each row repeated as its frequency weight says, since each occurrence is simulated anew."""
    if data.freq_weights is None:
        return data
    repeats = data.repeats("simulating")
    if data.groups is not None:
        return repeated_groups(data, np.repeat(np.arange(len(data.group_labels)), group_counts(data).astype(np.int64)))
    return replace(data.take(np.repeat(np.arange(len(data.exog)), repeats)), freq_weights=None)


def _one_simulated_ratio(full: Any, restricted: Any, rng: np.random.Generator) -> tuple[float, list[Any]]:
    data = restricted._simulated_data(rng)
    full_data = replace(full.model._data, lower=data.lower, upper=data.upper, left=data.left, right=data.right)
    fits = [full._refit(full.model._on(full_data)), restricted._refit(restricted.model._on(data))]
    return 2 * (fits[0]._ratio_llf - fits[1]._ratio_llf), fits


def simulated_pvalue(full: Any, restricted: Any, statistic: float, nrep: int, n_jobs: Any, random_state: Any) -> float:
    """The share of data sets from `restricted`, counting the real one, whose ratio is at least `statistic`.

    A replicate in which a parameter diverges counts: its likelihood is still close to the supremum.
    """
    _warn_if_dependent(full)
    task = partial(_one_simulated_ratio, *(portable(fit, _repeated(fit.model._data)) for fit in (full, restricted)))
    replicates = _repeat(task, nrep, n_jobs, random_state, "likelihood-ratio test")
    ratios = np.array([value for value, _, _ in replicates if value is not None])
    extreme, failed = 1 + int((ratios >= statistic - _TIE).sum()), nrep - len(ratios)
    if failed:
        bounds = f"{extreme / (nrep + 1):.3g} and {(extreme + failed) / (nrep + 1):.3g}"
        _warn(f"{_failures(replicates)} The p-value leaves them out; with them it would lie between {bounds}.")
    return extreme / (len(ratios) + 1) if len(ratios) else math.nan
