"""What the results of a `CensoredESN` add: predictions, residuals, imputation and simulation."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc
from statsmodels.base import wrapper
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..distributions.esn import ESN
from ..distributions.inputs import as_random
from ..engines.selection import mean_and_factor
from ..gaussian.draws import Random
from .base_results import FitResults, FitResultsWrapper
from .data.censoring import censored_like, limits
from .data.dataset import Data
from .data.new_rows import new_rows
from .fit.climber import Options
from .inference.delta import split_invalid, standard_errors
from .inference.margins import MarginalEffects
from .inference.plots import diagnostic_plots
from .inference.prediction import Prediction, law_jacobian, predicted, quantile_residuals
from .inference.record import FitRecord
from .inference.terms import pairwise_tests, term_tests

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CensoredESNResults(FitResults):
    """A fitted `CensoredESN`, with all of statsmodels' ``LikelihoodModelResults``.

    Attributes
    ----------
    beta : ndarray, shape (k,) or (k, p)
    Sigma, lam, tau : float or ndarray
        As `ESN` takes them; floats for one response.
    llf, aic, bic : float
        None of them includes the penalty.
    nobs : int
        The rows that have a response.
    converged : bool
        Whether the fit reached a maximum inside the parameter space.
    mle_retvals : dict
        ``status``; the warnings given, in ``messages``, and lesser cautions, in ``notes``; ``iterations``, which is
        the sum of ``em_steps``, ``bfgs_steps`` and ``newton_steps``; ``distance`` from the maximum, in standard
        errors; and ``llf_error``, the error that the integrals leave in `llf`.
    llf_history : ndarray
        The function maximised, at the best start and after each step from it: the log-likelihood, less any penalty.
        It can dip by the error of the integrals, which are refined along the way.

    Examples
    --------
    >>> from esndist import CensoredESN
    >>> results = CensoredESN([1, 2, 3, 6], lam=0).fit()
    >>> results.beta.round(3), round(results.Sigma, 3), results.bse.round(3)
    (array([3.]), 3.5, array([0.935, 0.661]))
    """

    beta: np.ndarray
    Sigma: Any
    lam: Any

    _TITLE = "Censored ESN Regression Results"

    def __init__(self, model: Any, record: FitRecord, options: Options) -> None:
        super().__init__(model, record, options)
        self._law = law = model._layout.law(self.params)
        with np.errstate(over="ignore"):  # the fit warns of such units
            beta, Sigma, lam = law.coef.copy(), law.root @ law.root.T, model._layout.lam_of(self.params).copy()
        single = (beta[:, 0], float(Sigma[0, 0]), float(lam[0]))
        self.beta, self.Sigma, self.lam = single if len(lam) == 1 else (beta, Sigma, lam)
        self.tau = law.tau

    def _wrapped(self) -> "CensoredESNResultsWrapper":
        return CensoredESNResultsWrapper(self)

    def _own_notes(self) -> list[str]:
        if self.model._shape.is_normal:
            return []
        shift = ", ".join(f"{mean:.6g}" for mean in mean_and_factor(*self._law[1:])[0])
        return [
            "The intercept is a location, not a mean, and sigma is a scale, not a standard deviation. "
            f"The mean is exog @ beta plus {shift}."
        ]

    def predict(
        self, exog: Any = None, which: str = "mean", *, left: Any = None, right: Any = None, transform: bool = True
    ) -> Any:
        """Predict each response.

        Parameters
        ----------
        exog : array_like or DataFrame, optional
            New covariates; for a formula, a table of its variables. The default is the fitted rows.
        which : {"mean", "linear", "observed", "prob_censored"}, default "mean"
            The mean of the latent response; the location ``exog @ beta``; the mean of the response when
            censored values are recorded at their limits; or the probability of reaching a limit.
        left, right : array_like, optional
            Limits for the last two kinds, in place of the model's. New rows need them if the model's
            differ by row. Where a mask leaves a fitted cell's limit unknown, it is taken to be the median
            of the limits that would not have censored the cell.
        transform : bool, default True
            With False, a table given as `exog` holds the columns of the design, and the formula is not applied.

        Returns
        -------
        ndarray, Series or DataFrame
            Shape ``(n,)`` or ``(n, p)``, labelled if the rows are.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> results = CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit()
        >>> [results.predict([1], which).round(2) for which in ("mean", "observed", "prob_censored")]
        [array([0.77]), array([1.35]), array([0.37])]
        """
        return self.model.predict(self.params, exog, which, left=left, right=right, transform=transform)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, left: Any = None, right: Any = None, transform: bool = True
    ) -> Prediction:
        """What `predict` gives, with delta-method standard errors and confidence intervals.

        For an interval that holds a new value, use ``get_distribution(exog).interval``.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().get_prediction([1]).conf_int().round(2)
        array([[1.17, 4.83]])
        """
        model = self.model
        rows = new_rows(model._data, model._formula, exog, which, left, right, transform)
        gradient = law_jacobian(lambda law: predicted(law, rows, which), model._layout, self.params, model._data.exog)
        cov, affected = split_invalid(self.normalized_cov_params, gradient)
        se = standard_errors(np.where(affected, np.nan, (gradient @ cov * gradient).sum(axis=-1)))
        return Prediction(predicted(self._law, rows, which), se, rows.index, model._data.ynames, self._df)

    def get_distribution(self, exog: Any = None) -> ESN:
        """The fitted law of the latent response, as an `ESN` with one member for each row of `exog`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().get_distribution([1]).sf(3.0).round(2)
        array([0.16])
        """
        law, exog = self._law, new_rows(self.model._data, self.model._formula, exog).exog
        if np.isnan(exog).any():
            raise ValueError("exog has missing values, for which there is no distribution.")
        Sigma, lam = law.root @ law.root.T, self.model._layout.lam_of(self.params)
        if len(lam) == 1:
            return ESN(exog @ law.coef[:, 0], Sigma[0, 0], lam[0], law.tau)
        return ESN(exog @ law.coef, Sigma, lam, law.tau)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        which: str = "observed",
        atexog: Any = None,
        count: bool = False,
    ) -> MarginalEffects:
        """Marginal effects of each column of `exog` but the constant.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, default "overall"
            Average the effect over the rows, or take it at one value of the covariates.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            A derivative, an elasticity or a semi-elasticity, as in statsmodels.
        dummy : bool, default False
            For a column of zeros and ones, give the change from 0 to 1.
        which : str, default "observed"
            The prediction that changes; see `predict`. The effects on "mean" are `beta` itself.
        atexog : dict or array_like, optional
            Values to hold some columns of `exog` at, by name or position; or rows to use in place of `exog`.
        count : bool, default False
            For any other column of whole numbers, none negative, give half the change from one less to one more.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``conf_int()``, ``summary_frame()`` and ``summary()``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> data = {"y": [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1], "x": range(8)}
        >>> CensoredESN.from_formula("y ~ x", data, left=0, lam=0).fit().get_margeff().margeff.round(2)
        array([0.34])
        """
        model = self.model
        return MarginalEffects(
            model._data,
            model._layout,
            self.params,
            self.normalized_cov_params,
            at,
            method,
            dummy,
            which,
            atexog,
            count,
            self._df,
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """A Wald test of each term of the formula, with the arguments of statsmodels. The table holds scalars.

        With several responses a term is tested in each, as ``"zinc:zone"``, and in all together, as ``"zone"``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> data = {"y": [1, 2, 4, 2, 4, 7, 0, 3, 5], "zone": list("abcabcabc")}
        >>> CensoredESN.from_formula("y ~ zone", data, lam=0).fit().wald_test_terms().table.df_constraint.to_dict()
        {'Intercept': 1, 'zone': 2}
        """
        formula = self.model._formula
        design = formula and formula.design_for(self.model._data)
        return term_tests(self, design, skip_single, extra_constraints or (), combine_terms or ())

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Sequence[str] | None = None
    ) -> MultiCompResult:
        """Compare each two levels of a term, as in statsmodels. With several responses, name it as ``"zinc:zone"``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> data = {"y": [1, 2, 3, 2, 4, 7, 0, 3, 5], "zone": list("abcabcabc")}
        >>> pairs = CensoredESN.from_formula("y ~ zone", data, lam=0).fit().t_test_pairwise("zone")
        >>> pairs.result_frame["coef"].round(2).to_dict()
        {'b-a': 2.0, 'c-a': 4.0, 'c-b': 2.0}
        """
        if self.model._formula is None:
            raise ValueError("t_test_pairwise needs the terms of a model made by from_formula.")
        design = self.model._formula.design_for(self.model._data)
        return pairwise_tests(self, design, term_name, method, alpha, factor_labels)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with an intercept alone, and the same `lam`, `tau` and options. It is fitted on first use.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> data = {"y": [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1], "x": range(8)}
        >>> results = CensoredESN.from_formula("y ~ x", data, left=0, lam=0).fit()
        >>> [round(value, 3) for value in (results.llnull, results.llr, results.llr_pvalue, results.prsquared)]
        [-11.496, 10.895, 0.001, 0.474]
        """
        data = self.model._data
        null = self._refit(self.model._on(replace(data, exog=np.ones((len(data.exog), 1)), xnames=["const"])))
        if null._record.status == "unfinished" or not null._record.is_highest:
            message = f"llnull may be too low. In the fit of an intercept alone: {null._record.messages[-1]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return null.llf

    @property
    def llr(self) -> float:
        """Twice the gain of `llf` over `llnull`; see its example."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square test of `llr`; NaN if the model has no covariate or no constant. See `llnull`."""
        if not self.df_model or not self.model._problem.has_constant():
            return np.nan
        return float(chdtrc(self.df_model, self.llr)) if self.llr > 0 else 1.0

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``. With exact values it depends on their units, and may leave [0, 1]."""
        return 1 - self.llf / self.llnull

    def impute(self) -> Any:
        """The responses, with each censored or missing cell replaced by its mean given all of its row.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().impute().round(2)
        array([-1.56, -1.56,  1.  ,  2.  ,  4.  ])
        """
        model = self.model
        return model._by_row(model._likelihood.conditional_means(model._standard_law(self.params), model._data))

    @cached_property
    def fittedvalues(self) -> np.ndarray:
        """The mean of the latent response in each fitted row."""
        return np.asarray(self.predict())

    @cached_property
    def resid(self) -> np.ndarray:
        """Generalised residuals: `impute` less `fittedvalues`."""
        return np.asarray(self.impute()) - self.fittedvalues

    def resid_quantile(self, random_state: Any = None) -> Any:
        """Randomised quantile residuals (Dunn and Smyth 1996), standard normal if the model is right.

        Each response is judged by its own marginal law. A censored cell gets a draw from its range, seeded
        by `random_state`, and a missing cell gets NaN.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().resid_quantile(random_state=0).round(2)[[0, 3]]
        array([-1.07,  1.6 ])
        """
        return self.model._by_row(quantile_residuals(self._law, self.model._data, as_random(random_state)))

    def _latent_draw(self, rng: Random) -> np.ndarray:
        return self.get_distribution().rvs(random_state=rng).reshape(self.model._data.lower.shape)

    def simulate(self, random_state: Any = None) -> Any:
        """New responses for the fitted rows, recorded at the limit where they reach it.

        A limit that a mask leaves unknown is drawn from the estimated law of the recorded ones.
        For latent values, use ``get_distribution().rvs()``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> y = CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().simulate(random_state=0)
        >>> y.shape, bool(y.min() >= 0)
        ((5,), True)
        """
        rng = as_random(random_state)
        return self.model._by_row(np.clip(self._latent_draw(rng), *limits(self.model._data, rng)))

    def _simulated_data(self, rng: Random) -> Data:
        """Data drawn from this fit and censored like the fitted data, for any model's ``_on``."""
        return censored_like(self.model._data, self._latent_draw(rng), rng)

    def plot_diagnostics(self, fig: "Figure | None" = None, random_state: Any = None) -> "Figure":
        """Draw a QQ plot of quantile residuals, residuals against fitted values, and the likelihood trace.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.
        random_state : int or numpy.random.Generator, optional
            Seeds the residuals of censored cells and the envelope.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> results = CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit()
        >>> figure = results.plot_diagnostics(random_state=0)
        """
        return diagnostic_plots(self, fig=fig, random_state=random_state)


class CensoredESNResultsWrapper(FitResultsWrapper):
    """Labels the results where the input was labelled."""


wrapper.populate_wrapper(CensoredESNResultsWrapper, CensoredESNResults)
