"""Censored extended skew-normal regression, as a statsmodels likelihood model."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import patsy

from ...distributions.shape import Shape
from ...runtime.blas import one_thread
from ..base.arguments import formula_table, namespace_of
from ..data.dataset import Data, check_informative
from ..data.formulas.from_formula import from_formula
from ..data.from_arrays import from_intervals, from_limits
from ..data.new_rows import NewRows
from ..data.row_terms import ROW_TERMS
from ..fit.local_search import Options
from ..inference.record import FitRecord
from ..skew.model import SkewModel, checked_shape
from .likelihood import blocks_for
from .parameters import RegressionParameters
from .predictive import RegressionPredictive
from .problem import RegressionProblem
from .results import CensoredESNResults


class CensoredESN(SkewModel):
    """Regression with extended skew-normal errors, for censored responses.

    Row ``i`` is ``ESN(exog[i] @ beta, Sigma, lam, tau)``. Each cell (one response in one row) may be exact,
    censored on the left, on the right or to an interval, or missing.

    Parameters
    ----------
    endog : array_like, shape (n,) or (n, p)
        The responses, at most 100. A NaN among several is a missing cell, and is integrated out.
    exog : array_like, shape (n, k), optional
        The covariates; no constant is added. The default is an intercept alone.
    left, right : array_like, optional
        Censoring limits on the scale of `endog`: a scalar, one per response, or one per cell. A value at or past its
        limit is censored there.
    left_censored, right_censored : array_like of bool, optional
        A mask of the cells in which `endog` holds a limit and not a value: booleans, 0 and 1, Yes and No, or among
        blanks "<" and a laboratory's qualifiers. A flagged NaN takes its limit from `left` or `right`. Where a
        response has a mask, a value without a flag that equals its limit is exact.
    lam : "free" or array_like, default "free"
        The skewness, or its fixed value. 0 gives the Tobit model.
    tau : "free" or float, default 0
        The extension parameter. 0 gives skew-normal errors.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have no response, or a NaN in `exog`, an offset or a weight.
    log : bool, default False
        Model the natural log of the responses. Data, limits, `llf` and predictions stay in their own units.
    offset : array_like, shape (n,) or (n, p), optional
        Added to ``exog @ beta``; so under `log`, it is on the log scale.
    freq_weights : array_like, shape (n,), optional
        Row ``i`` counts this many times.
    var_weights : array_like, shape (n,), optional
        Row ``i`` has ``Sigma / var_weights[i]``.
    exog_scale : array_like, shape (n, m), optional
        Row ``i`` has ``Sigma * exp(2 * exog_scale[i] @ gamma)``. It has no constant, since `sigma` is the baseline.
    nu : "free" or float, default inf
        The degrees of freedom. Row ``i`` is then an `EST`: skew-t, or with ``lam=0`` Student's t.

    Notes
    -----
    ``params`` holds `beta`, response by response; ``sigma``, the square roots of the diagonal of `Sigma`;
    its correlations ``rho``; `lam` and `tau` if they are free; `gamma`; then a free `nu`. `exog_names` names them all.

    Examples
    --------
    >>> import numpy as np
    >>> from esndist import CensoredESN
    >>> y = [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1]
    >>> exog = np.column_stack([np.ones(8), np.arange(8)])
    >>> CensoredESN(y, exog, left=0, lam=0).fit().beta.round(3)
    array([-1.371,  0.546])
    """

    _PUBLIC_NAME = "CensoredESN"
    _VALID = "a positive sigma and nu, and correlations that make Sigma positive definite"  # ends an error message
    _problem: RegressionProblem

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
        log: bool = False,
        offset: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        exog_scale: Any = None,
        nu: float | str = math.inf,
    ) -> None:
        censoring = {"left": left, "right": right, "left_censored": left_censored, "right_censored": right_censored}
        terms = dict(zip(ROW_TERMS, (offset, freq_weights, var_weights, exog_scale), strict=True))
        data = from_limits(endog, exog, censoring | terms, missing, log)
        self._set_up(data, checked_shape(lam, tau, nu, data.ynames))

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
        log: bool = False,
        offset: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        exog_scale: Any = None,
        nu: float | str = math.inf,
    ) -> Self:
        """Make a model from an interval for each cell.

        Parameters
        ----------
        lower, upper : array_like, shape (n,) or (n, p)
            Equal bounds are an exact value, and ``(-inf, inf)`` is a missing one. A row with no response
            stays in place, to be imputed, but does not count in ``nobs``. Under `log`, a lower bound of 0 is no bound.
        exog, lam, tau, missing, log, offset, freq_weights, var_weights, exog_scale, nu
            As in `CensoredESN`.

        Examples
        --------
        >>> from math import inf
        >>> from esndist import CensoredESN
        >>> lower, upper = [-inf, 1, 2, 2.5, 4], [1, 2, 3, 2.5, inf]
        >>> CensoredESN.from_intervals(lower, upper, lam=0).fit().beta.round(2)
        array([2.29])
        """
        terms = dict(zip(ROW_TERMS, (offset, freq_weights, var_weights, exog_scale), strict=True))
        data = from_intervals(lower, upper, exog, missing, log, **terms)
        return cls._of(data, checked_shape(lam, tau, nu, data.ynames))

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
        log: bool = False,
        offset: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        exog_scale: Any = None,
        exog_scale_formula: str | None = None,
        nu: float | str = math.inf,
    ) -> Self:
        """Make a model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula. Join several responses with ``+``. A response that is text is read by `parse_censored`.
            ``interval(low, high)`` takes its bounds from two columns, where NaN is an open end.
        data : DataFrame or dict
            The columns. A polars or pyarrow table serves too.
        subset : array_like, optional
            The rows to use, as ``data.loc`` takes them.
        left, right, left_censored, right_censored
            As in `CensoredESN`, or the name of a column, or a list of names with one for each response.
            A limit is on the scale of the response, after any transform in the formula. In a response that is
            text, words such as ``ND`` stand for `left`, and words such as ``TNTC`` for `right`.
        lam, tau, nu, missing
            As in `CensoredESN`, but incomplete rows are dropped by default, as statsmodels' formulas do.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where to look up names that are not columns: that many frames above the caller, or a namespace.
        log, offset, freq_weights, var_weights, exog_scale
            As in `CensoredESN`. The arrays may be named by their columns, which new rows then supply too.
        exog_scale_formula : str, optional
            Such as ``"~ zone"``, in the place of `exog_scale`. Its intercept is `sigma`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> data = {"conc": [1, 1, 2, 2, 5, 9], "below": [1, 1, 0, 1, 0, 0], "depth": [9, 7, 6, 4, 3, 1]}
        >>> model = CensoredESN.from_formula("np.log(conc) ~ depth", data, left_censored="below", lam=0)
        >>> model.exog_names
        ['Intercept', 'depth', 'sigma']
        """
        censoring = {"left": left, "right": right, "left_censored": left_censored, "right_censored": right_censored}
        given = censoring | dict(zip(ROW_TERMS, (offset, freq_weights, var_weights, exog_scale), strict=True))
        frame, given = formula_table(formula, data, subset, given)
        checked, recipe = from_formula(formula, frame, namespace_of(eval_env), given, missing, log, exog_scale_formula)
        return cls._of(checked, checked_shape(lam, tau, nu, checked.ynames), recipe)

    def _set_up(self, data: Data, shape: Shape) -> None:
        check_informative(data, shape.n_free(1) + (shape.nu is None))  # how many of lam, tau and nu are free
        with one_thread:
            problem = RegressionProblem(blocks_for(data, shape), shape)
        self._layout = layout = problem.likelihood.reported.layout
        self._adopt(data, problem, layout.names(data.ynames, data.xnames, data.scale_names))

    def _results(self, record: FitRecord, options: Options) -> CensoredESNResults:
        return CensoredESNResults(self, record, options)

    def _predictive(self, params: np.ndarray) -> RegressionPredictive:  # from the public vector
        return RegressionPredictive(self._layout.parameters(params))

    def _predictive_of(self, parameters: RegressionParameters) -> RegressionPredictive:
        """The distribution of new rows, from parameters for the standardised data, as the likelihood takes them."""
        return RegressionPredictive(self._problem.likelihood.reported.in_data_units(parameters))

    def _difference_scales(self, params: np.ndarray) -> np.ndarray:
        """For each of `params`, a change that moves a prediction by about a standard deviation, to size differences."""
        data = self._data
        x_scale = np.empty((len(data.exog), 0)) if data.exog_scale is None else data.exog_scale
        weights = 1.0 if data.var_weights is None else np.sqrt(data.var_weights)
        exog = data.exog * (np.exp(-x_scale @ params[self._layout.gamma]) * weights)[:, None]  # over each row's scale
        return self._layout.scales(params, np.abs(exog).max(axis=0), np.abs(x_scale).max(axis=0))

    def _rows(self, exog: Any, which: str = "linear", transform: bool = True, **given: Any) -> NewRows:
        """The rows to predict for. The mean of symmetric errors is their location, so it needs no scale."""
        is_location = self._shape.is_symmetric and not self._data.log and isinstance(which, str) and which == "mean"
        return super()._rows(exog, which, transform, needs_scale=not is_location, **given)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        *,
        left: Any = None,
        right: Any = None,
        transform: bool = True,
        q: Any = None,
        threshold: Any = None,
        offset: Any = None,
        var_weights: Any = None,
        exog_scale: Any = None,
    ) -> Any:
        """Predictions at any `params`; the other arguments are those of the results' ``predict``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 1, 2], left=0, lam=0).predict([0, 1], which="prob_censored")
        array([0.5, 0.5, 0.5])
        """
        given = {"left": left, "right": right, "q": q, "threshold": threshold}
        given |= {"offset": offset, "var_weights": var_weights, "exog_scale": exog_scale}
        return self._predict(params, exog, which, transform, **given)
