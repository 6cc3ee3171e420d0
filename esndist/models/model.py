"""Censored extended skew-normal regression, as a statsmodels likelihood model."""

import inspect
import warnings
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from . import formula as formulas
from . import storage
from .arguments import checked_options, checked_params, checked_shape
from .charts import Direct
from .data import Data, check_informative, from_intervals, from_limits
from .estimate import estimate
from .layout import Shape
from .likelihood import FINE, Parameters, check_accuracy, row_moments
from .objective import Objective, Point
from .prediction import Law, Rows, new_rows, predicted
from .results import CensoredESNResults, CensoredESNResultsWrapper
from .robust import Sandwich, requested
from .sample import Sample
from .search import Options, Search


class CensoredESN(LikelihoodModel):
    """Regression with extended skew-normal errors, for censored responses.

    Row ``i`` is ``ESN(exog[i] @ beta, Sigma, lam, tau)``. Each cell may be exact, censored on the left, on
    the right or to an interval, or missing.

    Parameters
    ----------
    endog : array_like, shape (n,) or (n, p)
        The responses. A NaN among several is a missing cell, and is integrated out.
    exog : array_like, shape (n, k), optional
        The covariates; no constant is added. The default is an intercept alone.
    left, right : array_like, optional
        Limits on the scale of `endog`: a scalar, one per response, or one per cell. A value at or past its
        limit is censored there.
    left_censored, right_censored : array_like of bool, optional
        A mask of the cells in which `endog` holds a limit and not a value.
    lam : "free" or array_like, default "free"
        The skewness, or its fixed value. 0 gives the Tobit model.
    tau : "free" or float, default 0
        The extension parameter. 0 gives skew-normal errors.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have a NaN in `exog`, or no response.

    Notes
    -----
    ``params`` holds `beta`, response by response; ``sigma``, the square roots of the diagonal of `Sigma`;
    its correlations ``rho``; then `lam` and `tau` if they are free. `exog_names` names them all.

    Examples
    --------
    >>> import numpy as np
    >>> from esndist import CensoredESN
    >>> y = [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1]
    >>> exog = np.column_stack([np.ones(8), np.arange(8)])
    >>> CensoredESN(y, exog, left=0, lam=0).fit().beta.round(3)
    array([-1.371,  0.546])
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        left: Any = None,
        right: Any = None,
        left_censored: Any = None,
        right_censored: Any = None,
        lam: Any = "free",
        tau: float | str = 0.0,
        missing: str = "raise",
    ) -> None:
        censoring = {"left": left, "right": right, "left_censored": left_censored, "right_censored": right_censored}
        data = from_limits(endog, exog, censoring, missing)
        self._set_up(data, checked_shape(lam, tau, data.ynames))

    @classmethod
    def from_intervals(
        cls,
        lower: Any,
        upper: Any,
        exog: Any = None,
        *,
        lam: Any = "free",
        tau: float | str = 0.0,
        missing: str = "raise",
    ) -> Self:
        """Make a model from an interval for each cell.

        Parameters
        ----------
        lower, upper : array_like, shape (n,) or (n, p)
            Equal bounds are an exact value, and ``(-inf, inf)`` is a missing one. A row with no response
            stays in place, to be imputed, but does not count in ``nobs``.
        exog, lam, tau, missing
            As in `CensoredESN`.

        Examples
        --------
        >>> from math import inf
        >>> from esndist import CensoredESN
        >>> lower, upper = [-inf, 1, 2, 2.5, 4], [1, 2, 3, 2.5, inf]
        >>> CensoredESN.from_intervals(lower, upper, lam=0).fit().beta.round(2)
        array([2.29])
        """
        data = from_intervals(lower, upper, exog, missing)
        return cls._of(data, checked_shape(lam, tau, data.ynames))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        left: Any = None,
        right: Any = None,
        left_censored: Any = None,
        right_censored: Any = None,
        lam: Any = "free",
        tau: float | str = 0.0,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment = 0,
    ) -> Self:
        """Make a model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula. Join several responses with ``+``.
        data : DataFrame or dict
            The columns.
        subset : array_like, optional
            The rows to use, as ``data.loc`` takes them.
        left, right, left_censored, right_censored
            As in `CensoredESN`, or the name of a column, or a list of names with one for each response.
            A limit is on the scale of the response, after any transform in the formula.
        lam, tau, missing
            As in `CensoredESN`, but incomplete rows are dropped by default, as statsmodels' formulas do.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where to look up names that are not columns: that many frames above the caller, or a namespace.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> data = {"conc": [1, 1, 2, 2, 5, 9], "below": [1, 1, 0, 1, 0, 0], "depth": [9, 7, 6, 4, 3, 1]}
        >>> model = CensoredESN.from_formula("np.log(conc) ~ depth", data, left_censored="below", lam=0)
        >>> model.exog_names
        ['Intercept', 'depth', 'sigma']
        """
        if not isinstance(formula, str):
            raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
        frame = formulas.as_frame(data, "data")
        censoring = {"left": left, "right": right, "left_censored": left_censored, "right_censored": right_censored}
        if subset is not None:
            frame, censoring = formulas.restricted(frame, censoring, subset)
        if isinstance(eval_env, int):
            caller = inspect.currentframe()
            for _ in range(eval_env + 1):
                caller = caller and caller.f_back
            eval_env = ChainMap(caller.f_locals, caller.f_globals) if caller and eval_env >= 0 else {}
        namespace = eval_env if isinstance(eval_env, Mapping) else eval_env.namespace
        endog, exog, recipe = formulas.evaluate(formula, frame, namespace, {"left": left, "right": right})
        censoring = {name: formulas.resolve(value, name, frame) for name, value in censoring.items()}
        checked = from_limits(endog, exog, censoring, missing)
        return cls._of(checked, checked_shape(lam, tau, checked.ynames), recipe)

    @classmethod
    def _of(cls, data: Data, shape: Shape, formula: formulas.Formula | None = None) -> Self:
        model = cls.__new__(cls)
        model._set_up(data, shape, formula)
        return model

    def _set_up(self, data: Data, shape: Shape, formula: formulas.Formula | None = None) -> None:
        check_informative(data, (shape.lam is None) + (shape.tau is None))
        self._data, self._shape, self._formula = data, shape, formula
        self._sample = Sample(data.lower, data.upper, data.exog, data.ynames, data.xnames)
        self._chart = Direct(self._sample, shape)
        self._layout = layout = self._chart.layout

        values = data.values()
        exog = data.exog if data.index is None else pd.DataFrame(data.exog, data.index, data.xnames, copy=False)
        super().__init__(self._by_row(values), exog)
        self.data.ynames = data.ynames[0] if layout.p == 1 else list(data.ynames)
        self.data.xnames = layout.names(data.ynames, data.xnames)
        self.data.missing_row_idx = np.flatnonzero(~data.kept).tolist()
        self.nobs = int((~np.isnan(values)).any(axis=1).sum())
        self.k_extra = layout.size - layout.beta.stop
        self.df_model = (layout.k - self.k_constant) * layout.p
        self.df_resid = int((~np.isnan(values)).sum()) - layout.size
        if formula is not None:
            self.formula = formula.text
            if layout.p == 1 and formula.design is not None:  # for tests by term; the name depends on the version
                self.data.design_info = self.data.model_spec = formula.design

    def _by_row(self, cells: np.ndarray, rows: Rows | None = None) -> Any:
        """A value for each cell, shaped and labelled like the input, or like `rows`."""
        index, names = (rows or self._data).index, self._data.ynames
        if index is None:
            return cells[:, 0] if len(names) == 1 else cells
        return pd.Series(cells[:, 0], index, name=names[0]) if len(names) == 1 else pd.DataFrame(cells, index, names)

    def _on(self, data: Data) -> Self:
        """The same specification on other data, such as ``self._data.take(rows)``. May raise ValueError."""
        return self._of(data, self._shape)

    def _take(self, rows: np.ndarray) -> Self:
        """The same specification on the given rows, which may repeat. May raise ValueError."""
        return self._on(self._data.take(rows))

    def _theta(self, params: Any, name: str = "params") -> np.ndarray:
        offset, _, inverse = self._chart.units
        return inverse @ (checked_params(params, name, self.exog_names) - offset)

    def _parameters(self, params: Any, name: str = "params") -> Parameters:
        located = self._chart.locate(self._theta(params, name))
        if located is None:
            raise ValueError(f"{name} must have a positive sigma, and correlations that make Sigma positive definite.")
        return located[0]

    def _point(self, params: Any) -> tuple[Objective, Point]:
        self._parameters(params)
        objective = Objective(self._sample, self._chart)
        point = objective.at(self._theta(params))
        if point is None:
            raise ValueError("the likelihood underflows at these params, so it has no derivatives.")
        return objective, point

    def loglikeobs(self, params: Any) -> np.ndarray:
        """The log-likelihood of each row; ``-inf`` where `params` give no valid `Sigma`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).loglikeobs([0, 1]).round(3)
        array([-0.693, -1.419, -2.919])
        """
        located, values = self._chart.locate(self._theta(params)), np.full(self._sample.n, -np.inf)
        if located is not None:
            error = 0.0
            for block, rows in row_moments(self._sample, located[0], FINE):
                values[block.rows], error = rows.loglike, error + rows.error
            check_accuracy(self._sample, error)
        return values

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without any penalty.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> round(CensoredESN([0, 1, 2], left=0, lam=0).loglike([0, 1]), 3)
        -5.031
        """
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> np.ndarray:
        """The analytic gradient of each row's log-likelihood, shape ``(n, len(params))``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).score_obs([0, 1])[:, 0].round(3)
        array([-0.798,  1.   ,  2.   ])
        """
        objective, point = self._point(params)
        return objective.row_scores(point) @ self._chart.units[2]

    def score(self, params: Any) -> np.ndarray:
        """The analytic gradient of the log-likelihood.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).score([0, 1]).round(3)
        array([2.202, 3.   ])
        """
        return self._point(params)[1].score @ self._chart.units[2]

    def hessian(self, params: Any) -> np.ndarray:
        """The Hessian of the log-likelihood: analytic in `beta`, and from differences of the score elsewhere.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).hessian([0, 1]).round(3)
        array([[ -2.637,  -5.202],
               [ -5.202, -13.   ]])
        """
        (objective, point), inverse = self._point(params), self._chart.units[2]
        return -inverse.T @ objective.information(point) @ inverse

    def information(self, params: Any) -> np.ndarray:
        """The observed information, which is minus `hessian`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).information([0, 1]).diagonal().round(3)
        array([ 2.637, 13.   ])
        """
        return -self.hessian(params)

    def predict(
        self, params: Any, exog: Any = None, which: str = "mean", *, left: Any = None, right: Any = None
    ) -> Any:
        """Predictions at any `params`; the other arguments are those of the results' ``predict``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).predict([0, 1], which="prob_censored")
        array([0.5, 0.5, 0.5])
        """
        self._parameters(params)
        law = Law.of(self._layout, checked_params(params, "params", self.exog_names))
        rows = new_rows(self._data, self._formula, exog, which, left, right)
        return self._by_row(predicted(law, rows, which), rows)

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
    ) -> CensoredESNResultsWrapper:
        """Fit by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start. By default several starts compete; they are also tried if this one stalls at
            ``lam = 0``.
        method : {"em", "bfgs"}, default "em"
            Accelerated EM, then BFGS and Newton steps; or the last two alone.
        maxiter : int, default 1000
            The most steps from any one start.
        tol : float, default 1e-6
            Stop when the score puts the maximum within this many standard errors. Rounding and the
            error of the integrals set a floor.
        penalty : {None, "azzalini"}, optional
            The penalty of Azzalini and Arellano-Valle (2013), which keeps `lam` finite.
        cov_type : {"nonrobust", "HC0", "cluster", "HAC"}, default "nonrobust"
            The observed information, or a sandwich. "HC1" to "HC3" are the same as "HC0".
        cov_kwds : dict, optional
            ``groups`` for "cluster", ``maxlags`` for "HAC", and ``use_correction`` for either.
        disp : bool, default False
            Print how the fit ended.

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
            If the fit does not converge, `lam` diverges, or a parameter is not identified. Standard errors
            that would not be valid are NaN.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> results = CensoredESN([0, 0, 0.4, 0.9, 1.1, 1.6, 2.5, 4.1], left=0).fit(penalty="azzalini")
        >>> results.converged
        True
        """
        options = checked_options(method, maxiter, tol, penalty)
        sandwich = requested(cov_type, cov_kwds, self._data, self._layout.size)
        results = self._fit(options, start_params, sandwich)
        for message in results.mle_retvals["messages"]:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        check_accuracy(self._sample, results._estimate.error)
        if disp:
            outcome = "Converged" if results.converged else "Stopped without converging"
            print(f"{outcome} after {results.mle_retvals['iterations']} steps; log-likelihood {results.llf:.6f}")
        return CensoredESNResultsWrapper(results)

    def _fit(self, options: Options, start_params: Any = None, sandwich: Sandwich | None = None) -> CensoredESNResults:
        """A fit that gives no warning."""
        start = None if start_params is None else self._parameters(start_params, "start_params")
        search = Search(self._sample, self._shape, options)
        return CensoredESNResults(self, estimate(search, start, self.exog_names, sandwich), options)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.restore, (storage.model_state(self),)
