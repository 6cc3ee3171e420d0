"""The results of a `CensoredESN`: its estimates and its predictions."""

import math
from typing import Any

import numpy as np
from statsmodels.base import wrapper

from ...distributions.skew_t_generator import distribution_by_row
from ...mixing.variable import CONSTANT
from ...runtime.arrays import Mask
from ..base.results import FitResultsWrapper
from ..data.checks.choices import as_bool
from ..data.dataset import Data
from ..fit.local_search import Options
from ..inference.prediction import Prediction
from ..inference.record import FitRecord
from ..inference.small_samples import FEW_UNITS, VarianceUnits, informative_rows
from ..inference.summary import Entries
from ..skew.results import SkewResults
from .predictive import FittedResponses, RegressionPredictive


class CensoredESNResults(SkewResults):
    """A fitted `CensoredESN`, with all of statsmodels' ``LikelihoodModelResults``.

    Attributes
    ----------
    beta : ndarray, shape (k,) or (k, p)
    Sigma, lam, tau : float or ndarray
        As `ESN` takes them; floats for one response.
    nu : float
        As `EST` takes it. A free one that diverged is infinite here, and 1e8 in `params`.
    gamma : ndarray
        The coefficients of `exog_scale`; empty without it.
    llf, aic, bic : float
        None of them includes the penalty.
    penalty : str or None
        The one that was used: "azzalini" or None, also after ``fit(penalty="auto")``.
    nobs : int
        The rows that have a response, or the sum of their `freq_weights`.
    converged : bool
        Whether the fit reached a maximum inside the parameter space.
    mle_retvals : dict
        ``status``; the warnings given, in ``messages``, and lesser remarks, in ``notes``; ``iterations``, which is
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
    _HAS_TAU, _NORMAL_FIT = True, "tobit"  # the user can set tau; the summary's name for the fit with lam=0
    _predictive: RegressionPredictive

    def __init__(self, model: Any, record: FitRecord, options: Options) -> None:
        super().__init__(model, record, options)
        parameters = self._predictive.parameters
        beta, lam = parameters.coef.copy(), model._layout.lam_of(self.params).copy()
        with np.errstate(over="ignore"):  # the fit warns of such units
            Sigma = parameters.sigma_root @ parameters.sigma_root.T
        single = (beta[:, 0], float(Sigma[0, 0]), float(lam[0]))
        self.beta, self.Sigma, self.lam = single if len(lam) == 1 else (beta, Sigma, lam)
        self.tau, self.gamma = parameters.tau, parameters.gamma.copy()

    def _wrapped(self) -> "CensoredESNResultsWrapper":
        return CensoredESNResultsWrapper(self)

    def _undercovering_intervals(self) -> dict[str, Mask]:
        """Masks of the `params` whose Wald intervals cover too rarely, keyed by the words that say when."""
        layout, shape = self.model._layout, self.model._shape
        small, skewed = np.zeros((2, layout.size), dtype=bool)
        if informative_rows(self.model._data) < FEW_UNITS * (1 + (shape.nu is None)):  # a free nu needs twice the rows
            small[layout.sigma] = small[layout.rho] = small[layout.gamma] = True
            small[-1] |= shape.nu is None  # a free nu is the last parameter
            small |= shape.n_free(1) + (shape.nu is None) > 1  # with two of lam, tau and nu free, every parameter
        if shape.n_free(1):  # a free lam or tau trades off with the intercept and sigma, but not with the slopes
            skewed[: layout.gamma.start] = ~self.model._problem.slopes()[: layout.gamma.start]
        return {"in a sample this small": small & ~skewed, "unless the sample is large and clearly skewed": skewed}

    def _notes_on_meaning(self) -> list[str]:  # the summary's notes on what the intercept and sigma stand for
        parameters, data = self._predictive.parameters, self.model._data
        if self.model._shape.is_symmetric or not parameters.mixing.has_mean(False):
            return [] if parameters.mixing.is_constant else ["sigma is a scale, not a standard deviation."]
        norm = math.sqrt(1 + parameters.lam_chol @ parameters.lam_chol)
        delta = parameters.sigma_root @ parameters.lam_chol / norm
        means = parameters.mixing.mills_ratio(parameters.tau_tilde, -1) * delta  # the errors' means
        shift = ", ".join(f"{mean:.6g}" for mean in means)
        if data.var_weights is not None or data.exog_scale is not None:
            shift += ", times the row's scale over sigma"
        return [
            "The intercept is a location, not a mean, and sigma is a scale, not a standard deviation. "
            f"The mean{' of the log' * data.log} is exog @ beta plus {shift}."
        ]

    def _with_own_heading(self, left: Entries, right: Entries) -> tuple[Entries, Entries]:
        """The two columns of the summary's heading, with the family of the errors as the second entry."""
        shape = self.model._shape
        tails = shape.mixing().NAME  # of the family of tails: t for Student's
        if shape.selects:  # the errors are skewed, or tau changes their tails
            family = f"skew-{tails}" if shape.tau == 0 else f"ES{tails[0].upper()}"
        else:
            family = tails if shape.is_scale_mixture else "normal (Tobit)"
        return [left[0], ("Errors:", ["log-" * self.model._data.log + family]), *left[1:]], right

    @property
    def _has_skewed_errors(self) -> bool:  # whether their skew is estimated, which small samples do poorly
        return self.model._shape.lam is None

    def _variance_units(self, data: Data) -> list[VarianceUnits]:
        """Degrees of freedom for small-sample warnings. A free `lam` costs the rows one, as does a free `tau`."""
        rows, *clusters = super()._variance_units(data)
        return [VarianceUnits(rows.number, rows.fitted + self.model._shape.n_free(1)), *clusters]

    def _fitted_rows(self, params: np.ndarray) -> FittedResponses:  # for `impute` and `simulate`
        return FittedResponses(self.model._predictive(params), self.model._data)

    def _means(self) -> np.ndarray:
        """Each response's mean given its row's data. With normal tails, one E-step gives it for every row."""
        if not self._predictive.mixing.is_constant:
            return super()._means()
        parameters = self.model._standard_parameters(self.params)._replace(mixing=CONSTANT)
        return np.asarray(self.model._likelihood.conditional_means(parameters))

    def predict(
        self,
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
        """Predict each response, in the data's own units.

        Parameters
        ----------
        exog : array_like or DataFrame, optional
            New covariates; for a formula, a table of its variables. The default is the fitted rows.
        which : {"mean", "linear", "quantile", "exceedance", "observed", "prob_censored"}, default "mean"
            The arithmetic mean of the latent response; the location ``exog @ beta + offset``, which under
            ``log=True`` is that of the log; the quantile `q`; the probability of exceeding `threshold`; the mean of the
            response when censored values are recorded at their limits; or the probability of reaching a limit.
            A mean that does not exist is an error: with `nu` up to 1, or with any finite `nu` under ``log=True``.
        left, right : array_like, optional
            Censoring limits for the last two kinds, in place of the model's. New rows need them if the model's
            differ by row. Where a mask leaves a fitted cell's limit unknown, it is taken to be the median
            of the limits that would not have censored the cell.
        transform : bool, default True
            With False, a table given as `exog` holds the columns of the design, and the formula is not applied.
        q, threshold : array_like, optional
            A scalar, one per response, or one per cell.
        offset, var_weights, exog_scale : array_like, optional
            Their values in the new rows. What the fit took from named columns, or from `exog_scale_formula`, is
            taken from `exog`. Otherwise weights are 1, the offset is 0 with a warning, and `exog_scale` is needed.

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
        given = {"left": left, "right": right, "q": q, "threshold": threshold}
        given |= {"offset": offset, "var_weights": var_weights, "exog_scale": exog_scale}
        return self.model.predict(self.params, exog, which, transform=transform, **given)

    def get_prediction(
        self,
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
        average: bool = False,
    ) -> Prediction:
        """What `predict` gives, with standard errors and confidence limits.

        With ``average=True``, there is one prediction for the population that the rows make up, each counted by its
        `freq_weights`: its mean, its exceedance, or its quantile, which is not the mean of the rows' quantiles.
        For an interval that holds a new value, use ``conf_int(obs=True)``.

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
        average = as_bool(average, "average")
        given = {"left": left, "right": right, "q": q, "threshold": threshold}
        given |= {"offset": offset, "var_weights": var_weights, "exog_scale": exog_scale}
        return self._asked_prediction(exog, which, transform, average, **given)

    def get_distribution(
        self, exog: Any = None, *, offset: Any = None, var_weights: Any = None, exog_scale: Any = None
    ) -> Any:
        """The fitted distribution of the latent response, or under ``log=True`` of its log, for each row of `exog`.

        It is a batched `ESN`. A batch shares one `Sigma`, so rows of different scales give a frozen `esn` for
        one response, and an error for several. With a finite `nu` it is an `EST`, or a frozen scipy distribution of
        that kind. The other arguments are those of `predict`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().get_distribution([1]).sf(3.0).round(2)
        array([0.16])
        """
        terms = {"offset": offset, "var_weights": var_weights, "exog_scale": exog_scale}
        parameters, rows = self._predictive.parameters, self.model._rows(exog, "mean", **terms)
        mu, scales = self._predictive.locations(rows), self._predictive.relative_scales(rows)
        chol, lam, tau = parameters.sigma_root, self.model._layout.lam_of(self.params), parameters.tau
        if np.isnan(mu).any() or np.isnan(scales).any():
            raise ValueError("exog has missing values, for which there is no distribution.")
        if (scales != scales[:1]).any():
            if len(lam) == 1:
                return distribution_by_row(parameters.mixing, lam[0], tau, mu[:, 0], chol[0, 0] * scales)
            raise ValueError(
                "these rows differ in scale, but the members of an ESN share Sigma. Ask for one row, or for rows of "
                "one scale; predict gives quantiles and exceedances for any."
            )
        chol = chol * (scales[0] if len(scales) else 1.0)
        single = mu[:, 0], chol[0, 0] ** 2, lam[0]
        return self._frozen(*(single if len(lam) == 1 else (mu, chol @ chol.T, lam)), tau)


class CensoredESNResultsWrapper(FitResultsWrapper):
    """Labels the results where the input was labelled."""


wrapper.populate_wrapper(CensoredESNResultsWrapper, CensoredESNResults)
