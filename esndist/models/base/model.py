"""The base of every censored model: its likelihood as statsmodels asks for it, and `fit`.

`params` is the public vector, `theta` the optimiser's, and `parameters` the likelihood's own structure of them. The
likelihood's ``reported.units`` are `offset`, `matrix` and its inverse, where ``params = offset + matrix @ theta``.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...exceptions import AccuracyWarning
from ...runtime.blas import one_thread
from ...runtime.progress import progress
from .. import storage
from ..data.checks.choices import as_bool
from ..data.dataset import Data
from ..data.formulas.formula import Formula
from ..data.new_rows import KINDS, NewRows, new_rows
from ..fit.local_search import Options
from ..fit.problem import Problem
from ..fit.search import Search
from ..inference.predictive import Predictive
from ..inference.quantities import predicted
from ..inference.record import FitRecord, fit_record
from ..inference.robust import Sandwich, requested
from ..likelihood.basis import Aliased
from ..likelihood.objective import Evaluation, Objective
from ..likelihood.protocols import Likelihood, error_scale
from .arguments import checked_options, checked_params
from .results import FitResults, FitResultsWrapper

_FAR = 0.25  # the distance from the maximum, in standard errors, above which a fit warns
_MATTERS = 0.05  # the error in the log-likelihood above which there is a warning; `error_scale` raises it with n


class CensoredModel(LikelihoodModel):
    """A subclass reads its input into a `Data`, and makes the `Problem` and the results that go with it."""

    _PUBLIC_NAME: ClassVar[str]  # the name by which a saved file finds the class
    _VALID: ClassVar[str] = "values within their ranges"  # what valid `params` have, for an error message
    _SEARCH: ClassVar[type[Search]] = Search
    _formula: Formula | None = None
    _settings: Any = None  # what specifies the model besides its data, in the subclass's own type

    @classmethod
    def _of(cls, data: Data, settings: Any, formula: Formula | None = None) -> Self:
        model = cls.__new__(cls)
        try:
            model._set_up(data, settings)
        except Aliased as error:  # collinear columns; say so if a combination of categories has no rows
            if not (formula and (causes := formula.empty_cells(data))):
                raise
            fault = f"{'; '.join(causes)}. So the columns {error.columns} are aliased, and have no estimate."
            remedy = "Merge levels, drop the interaction, or make one column of the combinations that occur."
            raise ValueError(f"{fault} {remedy}") from None
        if formula is not None:
            model._formula, model.formula = formula, formula.written or formula.text
            if len(data.ynames) == 1 and formula.design is not None:  # statsmodels' name depends on its version
                model.data.design_info = model.data.model_spec = formula.design
        return model

    def _set_up(self, data: Data, settings: Any) -> None:
        """Check that the data determine the model, and `_adopt` them."""
        raise NotImplementedError

    def _adopt(self, data: Data, problem: Problem, names: list[str]) -> None:
        """Keep the data and the problem, and initialise statsmodels' model. `names` label `params`."""
        self._data, self._problem, values, p = data, problem, data.values(), len(data.ynames)
        exog = data.exog if data.index is None else pd.DataFrame(data.exog, data.index, data.xnames, copy=False)
        super().__init__(self._by_row(values), exog)
        self.data.ynames, self.data.xnames = data.ynames[0] if p == 1 else list(data.ynames), names  # `exog_names`
        self.data.missing_row_idx = np.flatnonzero(~data.kept).tolist()
        self.nobs = data.total(data.responded())
        self.k_extra = len(names) - len(data.xnames) * p
        self.df_model = (len(data.xnames) - self.k_constant) * p
        self.df_resid = data.total((~np.isnan(values)).sum(axis=1)) - len(names)

    def _results(self, record: FitRecord, options: Options) -> FitResults:
        raise NotImplementedError

    def _search(self, options: Options) -> Search:
        return self._SEARCH(self._problem, options)

    def _check_units(self, what: str) -> None:
        """Raise ValueError, which names `what` was asked for, unless the data have independent rows or groups."""

    def _on(self, data: Data) -> Self:
        """A model of this specification on other data, such as ``self._data.take(rows)``. May raise ValueError."""
        return self._of(data, self._settings)

    def _stored(self) -> dict[str, Any]:
        """What a saved file holds of the model besides its data and formula, as built-in values."""
        return {}

    @classmethod
    def _restored(cls, data: Data, formula: Formula | None, state: dict[str, Any]) -> Self:
        """The inverse of `_stored`, for the `state` of any format."""
        return cls._of(data, None, formula)

    def _nests_on_boundary(self, restricted: Any) -> bool:
        """Whether `restricted` holds a parameter at an end of its range. Raises ValueError if it is not nested here."""
        return False

    def _predictive(self, params: np.ndarray) -> Predictive:
        """The distribution of new rows at valid `params`, or just beyond a boundary. Only predictions need it."""
        raise NotImplementedError

    def _predictive_of(self, parameters: Any) -> Predictive:
        """The distribution of new rows at parameters as the likelihood takes them."""
        raise NotImplementedError

    def _difference_scales(self, params: np.ndarray) -> np.ndarray:
        """For each of `params`, a change that moves the predictions by about one standard deviation."""
        raise NotImplementedError

    def _jacobian(self, function: Callable[[Any], np.ndarray], params: np.ndarray) -> np.ndarray:
        """Central differences in `params` of a function of the `Predictive` distribution, along a new last axis."""
        columns = []
        for j, move in enumerate(np.diag(1e-5 * self._difference_scales(params))):
            up, down = params + move, params - move
            columns.append((function(self._predictive(up)) - function(self._predictive(down))) / (up[j] - down[j]))
        return np.stack(columns, axis=-1)

    def _predict(self, params: Any, exog: Any, which: str, transform: bool, **given: Any) -> Any:
        """The body of a model's ``predict``."""
        self._standard_parameters(params)  # which checks their ranges
        predictive = self._predictive(checked_params(params, "params", self.exog_names))
        rows = self._asked_rows(exog, which, transform, **given)
        return self._by_row(predicted(predictive, rows, which), rows)

    def _rows(self, exog: Any, which: str = "linear", transform: bool = True, **given: Any) -> NewRows:
        """The rows that a prediction is for; the fitted rows if `exog` is None."""
        return new_rows(self._data, self._formula, exog, which, transform, **given)

    def _asked_rows(self, exog: Any, which: str, transform: bool, **given: Any) -> NewRows:
        """`_rows`, where one row with several levels of a quantile or an exceedance stands for a row at each."""
        rows = self._rows(exog, which, transform, **given)
        if len(rows.level) == len(rows.exog):
            return rows
        name = KINDS[which][0]
        index = None if rows.index is None else pd.Index(np.asarray(given[name], float), name=name)
        return rows.take(np.zeros(len(rows.level), dtype=int))._replace(level=rows.level, index=index)

    def _spread_of(self, exog: Any, transform: bool, given: dict[str, Any]) -> dict[str, Any]:
        """The fields of `NewRows` that only the spread of new rows depends on, by name. May raise ValueError."""
        names = ["exog_scale"] * bool(self._data.scale_names) + ["random"] * (self._data.groups is not None)
        if not names:
            return {}
        rows = self._rows(exog, "quantile", transform, **given | {"q": 0.5, "offset": 0.0})
        return {name: getattr(rows, name) for name in names}

    def _sandwich(self, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> Sandwich | None:
        return requested(cov_type, cov_kwds, self._data, len(self.exog_names))

    @property
    def _likelihood(self) -> Likelihood:
        return self._problem.likelihood

    def _theta(self, params: Any, name: str = "params") -> np.ndarray:
        offset, _, inverse = self._likelihood.reported.units
        return inverse @ (checked_params(params, name, self.exog_names) - offset)

    def _standard_parameters(self, params: Any, name: str = "params") -> Any:
        """`params` as the likelihood's parameters, in its standardised units. Raises ValueError if they are invalid."""
        if (located := self._likelihood.reported.locate(self._theta(params, name))) is None:
            raise ValueError(f"{name} must have {self._VALID}.")
        return located[0]

    def _loglikes(self, params: Any) -> np.ndarray:
        if (located := self._likelihood.reported.locate(self._theta(params))) is None:
            return np.full(len(self._likelihood.counts), -np.inf)
        values, error = self._likelihood.loglikes(located[0])  # `located` begins with the `parameters`
        self._check_accuracy(error)
        return values

    def _evaluated(self, params: Any) -> tuple[Objective, Evaluation]:
        likelihood, parameters = self._likelihood, self._standard_parameters(params)
        objective = Objective.near(likelihood, parameters, likelihood.finest, False, likelihood.reported)
        if (iterate := objective.at(self._theta(params))) is None:
            raise ValueError("the likelihood underflows at these params, so it has no derivatives.")
        return objective, iterate

    def _check_accuracy(self, error: float, distance: float = 0.0) -> None:
        """Warn, two calls below a public method, if the integrals missed their tolerance by enough to matter."""
        if not error <= _MATTERS * error_scale(self._likelihood.n):
            message = f"the integrals over censored cells leave an error of up to {error:.1g} in the log-likelihood"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        if self._likelihood.levels > 1 and distance > _FAR:  # several levels: the integrals are quasi-Monte Carlo
            message = f"the estimates may be up to {distance:.1g} standard errors from the maximum"
            warnings.warn(message, AccuracyWarning, stacklevel=4)

    def _by_row(self, cells: np.ndarray, rows: NewRows | None = None) -> Any:
        """A value for each cell (one response in one row), shaped and labelled like the input, or like `rows`."""
        index, names = (rows or self._data).index, self._data.ynames
        if index is None:
            return cells[:, 0] if len(names) == 1 else cells
        return pd.Series(cells[:, 0], index, name=names[0]) if len(names) == 1 else pd.DataFrame(cells, index, names)

    def loglikeobs(self, params: Any) -> np.ndarray:
        """The log-likelihood of each row, times any frequency weight; ``-inf`` where `params` give no valid `Sigma`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).loglikeobs([0, 1]).round(3)
        array([-0.693, -1.419, -2.919])
        """
        self._check_units("loglikeobs")
        return self._loglikes(params)

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without any penalty.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> round(CensoredESN([0, 1, 2], left=0, lam=0).loglike([0, 1]), 3)
        -5.031
        """
        return float(self._loglikes(params).sum())

    def score_obs(self, params: Any) -> np.ndarray:
        """The analytic gradient of each row's log-likelihood, shape ``(n, len(params))``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).score_obs([0, 1])[:, 0].round(3)
        array([-0.798,  1.   ,  2.   ])
        """
        self._check_units("score_obs")
        objective, iterate = self._evaluated(params)
        return self._likelihood.counts[:, None] * objective.unit_scores(iterate) @ self._likelihood.reported.units[2]

    def score(self, params: Any) -> np.ndarray:
        """The analytic gradient of the log-likelihood.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).score([0, 1]).round(3)
        array([2.202, 3.   ])
        """
        return self._evaluated(params)[1].score @ self._likelihood.reported.units[2]

    def hessian(self, params: Any) -> np.ndarray:
        """The Hessian of the log-likelihood, from differences of the analytic score.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).hessian([0, 1]).round(3)
        array([[ -2.637,  -5.202],
               [ -5.202, -13.   ]])
        """
        (objective, iterate), inverse = self._evaluated(params), self._likelihood.reported.units[2]
        return -inverse.T @ objective.information(iterate) @ inverse

    def information(self, params: Any) -> np.ndarray:
        """The observed information, which is minus `hessian`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).information([0, 1]).diagonal().round(3)
        array([ 2.637, 13.   ])
        """
        return -self.hessian(params)

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "em",
        maxiter: int = 1000,
        tol: float = 1e-6,
        penalty: str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        disp: bool = False,
        use_t: bool | None = None,
    ) -> FitResultsWrapper:
        """Fit by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start. By default several starts are tried. They run in any case: to take over if this one
            stalls at ``lam = 0``, and to warn if it leads to a lower maximum.
        method : {"em", "em-only", "bfgs"}, default "em"
            Accelerated EM while it gains quickly, then BFGS and Newton steps; accelerated EM all the way; or no
            EM. ``mle_retvals`` counts the steps of each kind.
        maxiter : int, default 1000
            The most steps from any one start.
        tol : float, default 1e-6
            Stop when the score puts the maximum within this many standard errors. Rounding and the
            error of the integrals set a floor.
        penalty : {None, "azzalini", "auto"}, optional
            "azzalini" is the penalty of Azzalini and Arellano-Valle (2013), which keeps `lam` finite. "auto" uses it
            only where the likelihood is highest at an infinite `lam`; ``results.penalty`` says whether it did.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}, default "nonrobust"
            The observed information, or a sandwich. "HC1" is "HC0" times ``nobs / (nobs - len(params))``; "HC2" and
            "HC3" allow for each row's leverage.
        cov_kwds : dict, optional
            As in statsmodels: ``groups`` and ``df_correction`` for "cluster", ``maxlags`` and ``kernel`` for "HAC",
            and ``use_correction`` for either.
        disp : bool, default False
            Print how the fit ended.
        use_t : bool, default False
            Use the t and F distributions in tests and intervals, on ``df_resid`` degrees of freedom, or with clusters
            on one less than their number.

        Returns
        -------
        CensoredESNResults

        Raises
        ------
        ValueError
            If the exact values of a response can be fitted perfectly, so that `Sigma` becomes singular.

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the fit does not converge, `lam` diverges, a parameter is not identified, or the likelihood is
            higher elsewhere. Standard errors that would not be valid are NaN.
        esndist.AccuracyWarning
            If the integrals over censored cells leave an error that matters.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> results = CensoredESN([0, 0, 0.4, 0.9, 1.1, 1.6, 2.5, 4.1], left=0, lam=0).fit()
        >>> results.converged
        True
        """
        options = checked_options(method, maxiter, tol, penalty)
        return self._fit_and_warn(options, start_params, cov_type, cov_kwds, disp, use_t)

    def _fit_and_warn(
        self, options: Options, start_params: Any, cov_type: str, cov_kwds: Any, disp: bool, use_t: bool | None
    ) -> FitResultsWrapper:
        """The body of `fit`, so that a model can override `fit` itself to give its own defaults."""
        sandwich = self._sandwich(cov_type, cov_kwds)
        use_t = use_t is not None and as_bool(use_t, "use_t")
        with progress("fitting", "E-steps"):
            results = self._fit(options, start_params, sandwich, use_t)
        for message in results.mle_retvals["messages"]:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        distance = results._record.distance if results.converged and results._record.distance > options.tol else 0.0
        self._check_accuracy(results._record.llf_error, distance)
        if disp:
            outcome = "Converged" if results.converged else "Stopped without converging"
            print(f"{outcome} after {results.mle_retvals['iterations']} steps; log-likelihood {results.llf:.6f}")
        return results._wrapped()

    def _fit(
        self, options: Options, start_params: Any = None, sandwich: Sandwich | None = None, use_t: bool = False
    ) -> FitResults:
        """A fit that gives no warning."""
        start = None if start_params is None else self._standard_parameters(start_params, "start_params")
        with one_thread:
            record = fit_record(self._search(options), start, self.exog_names, sandwich, use_t)
            return self._results(record, options)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.restore, (storage.model_state(self),)
