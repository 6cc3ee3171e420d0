"""The results of a fit of any model. Tests, intervals and tables are statsmodels' own."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial, wraps
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .. import storage
from ..data.checks.user_warnings import warn_user
from ..data.tables.arrays import numbers
from ..fit.local_search import Options
from ..fit.search import Search
from ..inference.delta import critical_values, is_indefinite, split_invalid
from ..inference.nesting import check_same_criterion, ratio_pvalue, restrictions
from ..inference.profile import Profile
from ..inference.profiler import Profiler
from ..inference.record import STEP_KINDS, FitRecord
from ..inference.resampling import bootstrap, simulated_pvalue
from ..inference.small_samples import is_small, parameter_warnings, profile_warning, warn_of_wald
from ..inference.summary import summary_frames, summary_tables
from .reporting import Reporting

_KEEPS_DATA = (
    "remove_data cannot apply: a saved fit holds its data, from which the model is built again. To store less, keep "
    "params and cov_params()."
)
_warn = partial(warnings.warn, category=ConvergenceWarning, stacklevel=2)


class _Saved:  # saving and loading, which the results and their labelled wrapper share
    def save(self, path: Any = None, remove_data: bool = False, *, fname: Any = None) -> None:
        """Write the results, with the data, to a file that every later release can read.

        Parameters
        ----------
        path : str, path or binary file
        remove_data : bool, default False
            True is refused, and nothing is written: the model is built again from its data.
        fname
            statsmodels' name for `path`.

        Examples
        --------
        >>> import io
        >>> from esndist import CensoredESN
        >>> results, file = CensoredESN([1, 2, 3, 6], lam=0).fit(), io.BytesIO()
        >>> results.save(file)
        >>> results.load(io.BytesIO(file.getvalue())).llf == results.llf
        True
        """
        path = storage.one_path(path, fname)
        if remove_data:
            raise NotImplementedError(_KEEPS_DATA)
        storage.save(self, path)

    @classmethod
    def load(cls, path: Any = None, *, fname: Any = None) -> "FitResultsWrapper":
        """Read what `save` wrote; see its example. The file is a pickle, so load only what you trust."""
        return storage.load(storage.one_path(path, fname))

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.restore, (storage.results_state(self),)


class FitResults(_Saved, Reporting, LikelihoodModelResults):
    """What the results of every model have."""

    _PROFILER: ClassVar[type[Profiler]] = Profiler

    def __init__(self, model: Any, record: FitRecord, options: Options) -> None:
        LikelihoodModelResults.__init__(self, model, record.params, record.cov, use_t=record.use_t)
        self._record, self._options = record, options
        self._cache: dict[str, Any] = {}
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.aic, self.bic = self._information_criteria()
        self.converged, self.llf_history = record.status == "converged", record.history
        self.cov_type, self.penalty = record.cov_type, record.penalty
        self.cov_kwds = record.cov_kwds or {"description": "Standard errors are from the observed information."}
        if "n_groups" in self.cov_kwds and self.cov_kwds.get("adjust_df", True):
            self.df_resid_inference = self.cov_kwds["n_groups"] - 1
        self.mle_settings = asdict(options)
        self.mle_settings["optimizer"] = self.mle_settings.pop("method")
        copied = ("status", "messages", "notes", "iterations", "distance", "llf_error")
        self.mle_retvals: dict[str, Any] = {"converged": self.converged} | {key: getattr(record, key) for key in copied}
        self.mle_retvals |= {f"{kind}_steps": record.steps and record.steps[kind] for kind in STEP_KINDS}

    def _information_criteria(self) -> tuple[float, float]:
        return 2 * (len(self.params) - self.llf), math.log(self.nobs) * len(self.params) - 2 * self.llf

    def _wrapped(self) -> "FitResultsWrapper":
        return FitResultsWrapper(self)

    @property
    def llf(self) -> float:
        return self._record.llf

    @property
    def bse(self) -> np.ndarray:
        return self._record.bse

    @property
    def tvalues(self) -> np.ndarray:
        """``params / bse``; NaN for `nu` and for a mixed model's variances and `phi`, which have no Wald test of 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._has_no_z_test, np.nan, self.params / self.bse)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> np.ndarray:
        """Confidence intervals of level ``1 - alpha``, a row for each of `params`.

        They are Wald's, but for `nu`, whose interval is symmetric in ``1 / nu``, and for a mixed model's variances and
        `phi`, whose intervals stay within their ranges. `summary` names those that cover too rarely in a fit like this
        one, and in a small sample so does a warning. `cols` picks rows by position.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().conf_int()[0].round(2)
        array([1.17, 4.83])
        """
        limits = self._limits(critical_values(alpha, self._df))
        wanted = slice(None) if cols is None else cols
        warn_of_wald(self, self._wald_advice)
        for message in parameter_warnings(self, wanted) if is_small(self) else ():
            warn_user(message)
        return limits[wanted]

    @property
    def _df(self) -> float | None:
        """The degrees of freedom of Student's t in tests and intervals, or None for the normal distribution."""
        return getattr(self, "df_resid_inference", self.df_resid) if self.use_t else None

    def _df_of(self, gradient: np.ndarray) -> Any:
        """The degrees of freedom of functions of `params`, whose gradients lie along the last axis."""
        return self._df

    def _refit(self, model: Any, start_params: Any = None) -> Self:
        """Fit `model` with this fit's options and no warning. May raise ValueError.

        ``mle_retvals["status"]`` is "converged", "unfinished", or what diverged or is not identified: "lam",
        "tau", "sigma", or "flat" for anything else. In those four cases `llf` is still close to its supremum.
        """
        return model._fit(self._options, start_params)

    @property
    def _ratio_llf(self) -> float:
        """What a likelihood ratio compares: `llf`, or the supremum where ``penalty="auto"`` chose the penalty."""
        return self.llf if self._record.supremum is None else self._record.supremum

    def _search(self) -> Search:
        """The search for the function that this fit maximised, with the penalty that it used."""
        return self.model._search(replace(self._options, penalty=self.penalty))  # type: ignore[no-any-return]

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of `params`, or of linear functions of them, as in statsmodels.

        A parameter with no valid standard error has NaN entries, which spoil only the functions that use it.
        `column` may hold names.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().cov_params().diagonal().round(4)
        array([0.875 , 0.4375])
        """
        cov_p = None if cov_p is None else np.asarray(cov_p)
        if r_matrix is None or column is not None or np.ndim(r_matrix) == 0:
            positions = None if column is None else self._positions(column)
            return super().cov_params(r_matrix, positions, scale, cov_p, other)
        cov = np.asarray(super().cov_params(scale=scale, cov_p=cov_p))
        valid, rows = split_invalid(cov, np.asarray(r_matrix))  # `rows` and `columns` mark the NaN functions
        columns = split_invalid(cov, np.asarray(r_matrix if other is None else other))[1]
        product = super().cov_params(r_matrix, cov_p=valid, other=other)
        if other is None and is_indefinite(np.atleast_2d(product)):
            warn_user("the covariance gives a combination of these functions a negative variance, so no test is valid.")
        return np.where(np.logical_or.outer(rows, columns), np.nan, product)

    def _positions(self, column: Any) -> np.ndarray:
        """The positions in `params` that names, a mask or positions select."""
        names, wanted = self.model.exog_names, np.asarray(column)
        if wanted.dtype.kind not in "OU":  # not text
            return np.flatnonzero(wanted) if wanted.dtype == bool else wanted
        if unknown := [name for name in wanted.ravel().tolist() if name not in names]:
            raise ValueError(f"column must hold positions or names among {names}, not {unknown[0]!r}.")
        return np.reshape([names.index(name) for name in wanted.flat], wanted.shape)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The estimates with intervals of level ``1 - alpha``, the counts of censored cells, and any notes.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> "left-censored" in CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().summary().as_text()
        True
        """
        return summary_tables(self, yname, xname, title or self._TITLE, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """What `summary` shows, with its tables as DataFrames.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().summary2().tables[1].iloc[:, :2].round(2)
               Coef.  Std.Err.
        const   3.00      0.94
        sigma   1.87      0.66
        """
        return summary_frames(self, yname, xname, title or self._TITLE, alpha, float_format)

    def compare_lr_test(
        self, restricted: Any, nrep: int | None = None, *, n_jobs: int | None = None, random_state: Any = None
    ) -> tuple[float, float, int]:
        """Test a nested model by the likelihood ratio.

        Parameters
        ----------
        restricted : CensoredESNResults or CensoredMixedESNResults
            A fit to the same responses, with fewer covariates or random effects, or with `lam`, `tau` or `nu` fixed.
            To test all of a mixed model's random effects, pass the pooled ``CensoredESN`` fit with ``lam=0``.
        nrep : int, optional
            Take the p-value from this many data sets simulated from `restricted`, and not from the
            chi-square distribution. Use it to test ``lam = 0``, where the information is singular, and for
            fits with ``penalty="azzalini"``.
        n_jobs : int, optional
            Processes for the simulation, as joblib counts them.
        random_state : int or numpy.random.Generator, optional
            Seeds the simulation.

        Returns
        -------
        statistic, pvalue : float
        df_diff : int

        Notes
        -----
        A variance or `phi` of 0 and an infinite `nu` lie on a boundary. The p-value is then the mean of those on
        `df_diff` and ``df_diff - 1`` degrees of freedom. Where ``penalty="auto"`` chose the penalty, the statistic
        uses the supremum of the likelihood, and not `llf`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> data = {"y": [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1], "x": range(8)}
        >>> full, null = (CensoredESN.from_formula(f, data, left=0, lam=0).fit() for f in ("y ~ x", "y ~ 1"))
        >>> [round(value, 3) for value in full.compare_lr_test(null)]
        [10.895, 0.001, 1]
        """
        restricted = getattr(restricted, "_results", restricted)
        if not self._may_contain(restricted):
            kind = type(self.model).__name__
            raise TypeError(f"restricted must be the results of a {kind}, not {type(restricted).__name__}.")
        check_same_criterion(self, restricted)
        df_diff, on_boundary = restrictions(self.model, restricted.model)
        statistic = 2 * (self._ratio_llf - restricted._ratio_llf)
        error = 1e-4 + 2 * (self._record.llf_error + restricted._record.llf_error)  # of the searches and integrals
        is_negative = statistic < -error and self._options.penalty != "azzalini"  # a penalty can make it so
        if is_negative or "unfinished" in (self._record.status, restricted._record.status):
            _warn("a fit has not reached its maximum, so the likelihood-ratio test is not valid.")
        if nrep is not None:
            return statistic, simulated_pvalue(self, restricted, statistic, nrep, n_jobs, random_state), df_diff
        if self.cov_type != "nonrobust":
            warn_user("the likelihood-ratio test does not use the robust covariance; wald_test does.")
        return statistic, ratio_pvalue(statistic, df_diff, on_boundary), df_diff

    def _may_contain(self, restricted: Any) -> bool:
        """Whether results are of a kind that can be nested in these."""
        return isinstance(restricted, type(self))

    def profile(self, name: str, values: Any = None) -> Profile:
        """The likelihood with one parameter held at each of several values, and the others refitted.

        Its intervals cover more often than those from the standard errors, above all for `lam`, `tau`, the intercept
        and the scale. Where `lam` diverges or is penalised they may not, and a warning says so.

        Parameters
        ----------
        name : str
            An entry of ``model.exog_names``.
        values : array_like, optional
            Where to hold it. The default spans its 99.9% interval.

        Returns
        -------
        Profile
            With ``values``, ``llf``, ``deviance``, ``conf_int()`` and ``plot()``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().profile("const").conf_int().round(1)
        array([0.6, 5.4])
        """
        model = self.model
        if name not in model.exog_names:
            raise ValueError(f"name must be one of the free parameters {model.exog_names}, not {name!r}.")
        index = model.exog_names.index(name)  # `exog_names` names all the parameters
        profiler = self._PROFILER(self._search(), self.params, index, self.bse[index])
        profile = profiler.trace(name) if values is None else profiler.at(name, numbers(values, "values").ravel())
        if profiler.unfinished:
            where = ", ".join(f"{value:.4g}" for value in sorted(profiler.unfinished))
            _warn(f"the fits at {name} = {where} did not converge, so the profile is too low there.")
        if message := self._profile_warning(index) or profile_warning(self):
            _warn(message)
        if self.converged and profile.deviance.min() < -1e-2 - 4 * self._record.llf_error:  # beyond its error
            better = profile.values[profile.deviance.argmin()]
            _warn(f"the likelihood is higher at {name} = {better:.4g}: the fit is a local maximum.")
        return profile

    def bootstrap(self, nrep: int, *, n_jobs: int | None = None, random_state: Any = None) -> Any:
        """Refit the model to `nrep` resampled data sets: of rows or, after a clustered fit, of whole clusters.

        A mixed model's groups are resampled whole. With crossed factors, the data sets are simulated from the fit.

        Parameters
        ----------
        nrep : int
            The number of replicates. Those that fail are counted and reported.
        n_jobs : int, optional
            Processes, as joblib counts them. The samples do not depend on it.
        random_state : int or numpy.random.Generator, optional
            Seeds the replicates.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> results = CensoredESN([1, 2, 3, 6, 4, 3.5, 0.5, 2.5], lam=0).fit()
        >>> replicates = results.bootstrap(20, random_state=0)
        """
        return bootstrap(self, nrep, n_jobs, random_state)

    def remove_data(self) -> None:
        """Not offered: a saved fit holds its data, from which the model is built again."""
        raise NotImplementedError(_KEEPS_DATA)


class FitResultsWrapper(_Saved, LikelihoodResultsWrapper):
    """Labels the results where the input was labelled."""

    _wrap_methods: ClassVar[dict[str, str]] = {"conf_int": "columns"}

    @wraps(FitResults.cov_params)  # statsmodels would put every name on a part of the matrix
    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        cov = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is not None or np.ndim(cov) < 2 or self.model._data.index is None:
            return cov
        names = np.array(self.model.exog_names)[slice(None) if column is None else self._results._positions(column)]
        return pd.DataFrame(cov, names.tolist(), names.tolist())


wrapper.populate_wrapper(FitResultsWrapper, FitResults)
