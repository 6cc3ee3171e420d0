"""What the results of a `CensoredESN` say of any rows: predictions, their laws, and marginal effects."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...distributions.esn import ESN
from ...distributions.est import EST
from ...distributions.generators import esn
from ...distributions.shape import Shape
from ...distributions.skew_t_generator import skew_t
from ..data.checks.choices import as_bool
from ..data.new_rows import NewRows
from ..inference.delta import law_jacobian, split_invalid, standard_errors
from ..inference.effects import EffectOptions
from ..inference.margins import MarginalEffects
from ..inference.prediction import Prediction, Question
from ..inference.predictive import Cells, locations, relative_scales
from ..inference.quantities import link_of, linked, population, predicted
from ..inference.small_samples import warn_of_wald
from ..regression.parameters import Law
from .results import FitResults


class Predicting(FitResults):
    """What the predictions of every model share."""

    _law: Any  # in the data's units
    nu: float

    @property
    def _delta_cov(self) -> np.ndarray:
        """Of `params`, for the delta method."""
        return self._record.cov

    def _frozen(self, *parameters: Any) -> ESN | EST:
        return ESN(*parameters) if self.nu == math.inf else EST(*parameters, nu=self.nu)

    def _by_row_law(self, lam: Any, tau: float, loc: np.ndarray, scale: np.ndarray) -> Any:
        return esn(lam, tau, loc, scale) if self.nu == math.inf else skew_t(lam, tau, self.nu, loc, scale)

    def _prediction(self, rows: NewRows, which: str, average: bool) -> Prediction:
        model = self.model
        rows = population(rows, which) if average else rows
        gradient = law_jacobian(
            lambda law: predicted(law, rows, which, average), model._layout, self.params, model._data
        )
        cov, affected = split_invalid(self._delta_cov, gradient)
        affected |= np.isnan(self.bse).all()  # beyond a sharp edge a probability has a gradient of 0, but is not known
        se = standard_errors(np.where(affected, np.nan, (gradient @ cov * gradient).sum(axis=-1)))
        question = Question(self, rows, which, average, link_of(which, rows.log))
        return Prediction(predicted(self._law, rows, which, average), se, question)

    def _linked(self, rows: NewRows, j: int, which: str) -> Callable[[Law], float]:
        """The prediction for a population, on its link's scale, as a function of the likelihood's law."""
        in_data_units = self.model._in_data_units
        return lambda law: linked(Cells.of(in_data_units(law), rows, j), rows.counts, which)

    def _regular(self, j: int) -> FitResults | None:
        """This fit or, where a free shape or other responses would upset an expansion, response j's with no skew."""
        model = self.model
        if model._layout.p == 1 and not model._shape.n_free(1) and model._shape.nu is not None:
            return self
        data = model._data.of(j)
        n_skews = len(data.re_names) or 1
        try:
            fit = self._refit(model._of(data, Shape(np.zeros(n_skews), 0.0, self.nu)))
        except ValueError:
            return None
        return None if fit._record.status in ("unfinished", "sigma") else fit

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        which: str = "observed",
        atexog: Any = None,
        count: bool = False,
        q: Any = None,
        threshold: Any = None,
        by: str = "column",
    ) -> MarginalEffects:
        """Marginal effects of each column of `exog` but the constant, or of each variable of the formula.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, default "overall"
            Average the effect over the rows, or take it at one value of the covariates.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            A derivative, an elasticity or a semi-elasticity, as in statsmodels.
        dummy : bool, default False
            For a column of zeros and ones, give the change from 0 to 1.
        which : str, default "observed"
            The prediction that changes; see `predict`. The effects on "linear" are `beta` itself.
        atexog : dict or array_like, optional
            Values to hold some columns of `exog` at, by name or position; or rows to use in place of `exog`.
            With ``by="variable"``, values of variables by name, or a table of them.
        count : bool, default False
            For any other column of whole numbers, none negative, give half the change from one less to one more.
        q, threshold : array_like, optional
            As in `predict`.
        by : {"column", "variable"}, default "column"
            A column changes with the others held, but also in `exog_scale` if that has it. This warns if a variable
            enters several columns, as in ``age + I(age ** 2)``. A variable changes in every term that it enters: of
            the formula, `exog_scale_formula` and `re_formula`, and where it is named as `offset`, `var_weights` or
            `exog_scale`. The limits stay. `at`, `dummy` and `count` then apply to the variables, and a categorical
            one gives the change from its reference level to each other level, whatever the `method`.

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
        >>> curved = CensoredESN.from_formula("y ~ x + I(x ** 2)", data, left=0, lam=0).fit()
        >>> curved.get_margeff(by="variable").margeff.round(2)
        array([0.37])
        """
        model = self.model
        options = EffectOptions(at, method, dummy, which, atexog, count, by)
        rows = model._rows(None, which, q=q, threshold=threshold)
        effects = MarginalEffects(
            model._data, model._formula, rows, model._layout, self.params, self._delta_cov, options, self._df
        )
        warn_of_wald(self, "")
        return effects


class OnNewRows(Predicting):
    """A part of `CensoredESNResults`."""

    _law: Law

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
            Limits for the last two kinds, in place of the model's. New rows need them if the model's
            differ by row. Where a mask leaves a fitted cell's limit unknown, it is taken to be the median
            of the limits that would not have censored the cell.
        transform : bool, default True
            With False, a table given as `exog` holds the columns of the design, and the formula is not applied.
        q, threshold : array_like, optional
            A scalar, one per response, or one per cell.
        offset, var_weights, exog_scale : array_like, optional
            Those of the new rows. What the fit took from named columns, or from `exog_scale_formula`, is taken from
            `exog`. Otherwise the weights are 1, the offset is 0 with a warning, and `exog_scale` is needed.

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
        return self.model.predict(
            self.params, exog, which, left=left, right=right, transform=transform, q=q, threshold=threshold,
            offset=offset, var_weights=var_weights, exog_scale=exog_scale,
        )  # fmt: skip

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
        model, average = self.model, as_bool(average, "average")
        rows = model._rows(
            exog, which, transform, left=left, right=right, q=q, threshold=threshold,
            offset=offset, var_weights=var_weights, exog_scale=exog_scale,
        )  # fmt: skip
        return self._prediction(rows, which, average)

    def get_distribution(
        self, exog: Any = None, *, offset: Any = None, var_weights: Any = None, exog_scale: Any = None
    ) -> Any:
        """The fitted law of the latent response, or under ``log=True`` of its log, for each row of `exog`.

        It is a batched `ESN`. The members of one share `Sigma`, so rows of different scales give a frozen `esn` for
        one response, and an error for several. With a finite `nu` it is an `EST`, or a frozen scipy law of that kind.
        The other arguments are those of `predict`.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().get_distribution([1]).sf(3.0).round(2)
        array([0.16])
        """
        terms = {"offset": offset, "var_weights": var_weights, "exog_scale": exog_scale}
        law, rows = self._law, self.model._rows(exog, "mean", **terms)
        mu, scales, lam = locations(law, rows), relative_scales(law, rows), self.model._layout.lam_of(self.params)
        if np.isnan(mu).any() or np.isnan(scales).any():
            raise ValueError("exog has missing values, for which there is no distribution.")
        if (scales != scales[:1]).any():
            if len(lam) == 1:
                return self._by_row_law(lam[0], law.tau, mu[:, 0], law.root[0, 0] * scales)
            raise ValueError(
                "these rows differ in scale, but the members of an ESN share Sigma. Ask for one row, or for rows of "
                "one scale; predict gives quantiles and exceedances for any."
            )
        root = law.root * (scales[0] if len(scales) else 1.0)
        single = mu[:, 0], root[0, 0] ** 2, lam[0]
        return self._frozen(*(single if len(lam) == 1 else (mu, root @ root.T, lam)), law.tau)
