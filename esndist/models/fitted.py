"""The half of the results that is about rows: predictions, residuals, imputation and simulation."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..distributions.esn import ESN
from ..distributions.inputs import as_random
from ..gaussian.draws import Random
from .censoring import censored_like, limits
from .data import Data
from .likelihood import FINE, row_moments
from .margins import MarginalEffects
from .prediction import Law, Prediction, jacobian, new_rows, predicted, quantile_residuals, split_invalid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .model import CensoredESN


class FittedRows:
    model: "CensoredESN"
    params: np.ndarray
    normalized_cov_params: np.ndarray

    @cached_property
    def _law(self) -> Law:
        return Law.of(self.model._layout, self.params)

    def predict(self, exog: Any = None, which: str = "mean", *, left: Any = None, right: Any = None) -> Any:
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
        return self.model.predict(self.params, exog, which, left=left, right=right)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, left: Any = None, right: Any = None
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
        rows = new_rows(model._data, model._formula, exog, which, left, right)
        gradient = jacobian(lambda law: predicted(law, rows, which), model._layout, self.params, model._data.exog)
        cov, affected = split_invalid(self.normalized_cov_params, gradient)
        se = np.where(affected, np.nan, np.sqrt((gradient @ cov * gradient).sum(axis=-1)))
        return Prediction(predicted(self._law, rows, which), se, rows.index, model._data.ynames)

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
        if len(law.lam) == 1:
            return ESN(exog @ law.beta[:, 0], law.root[0, 0] ** 2, law.lam[0], law.tau)
        return ESN(exog @ law.beta, law.root @ law.root.T, law.lam, law.tau)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False, which: str = "observed"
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
            model._data, model._layout, self.params, self.normalized_cov_params, at, method, dummy, which
        )

    def _imputed(self) -> np.ndarray:
        model = self.model
        sample, par, values = model._sample, model._parameters(self.params), model._data.lower.copy()
        for block, rows in row_moments(sample, par, FINE):
            if block.n_exact < sample.p:
                # Measured from a point of the cell, so that a thin interval holds its own mean.
                offset = (rows.mean[: sample.p] - (block.anchor - par.coef.T @ block.x)).T * sample.scale
                fitted = model._data.exog[block.rows] @ sample.origin
                values[block.rows] = np.clip(fitted, values[block.rows], model._data.upper[block.rows]) + offset
        return values

    def impute(self) -> Any:
        """The responses, with each censored or missing cell replaced by its mean given all of its row.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().impute().round(2)
        array([-1.56, -1.56,  1.  ,  2.  ,  4.  ])
        """
        return self.model._by_row(self._imputed())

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
        from . import plots

        return plots.diagnostics(self, fig=fig, random_state=random_state)
