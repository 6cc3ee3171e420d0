"""What the results of any model say of new rows: predictions, their confidence limits, and marginal effects."""

from typing import Any

import numpy as np
from patsy import PatsyError

from ..data.new_rows import NewRows
from ..inference.delta import split_invalid, standard_errors
from ..inference.effects import EffectOptions
from ..inference.margins import MarginalEffects
from ..inference.prediction import Prediction, Question
from ..inference.predictive import Predictive
from ..inference.quantities import link_of, population, predicted
from ..inference.small_samples import VarianceUnits, informative_rows, warn_of_wald
from .results import FitResults


class PredictionResults(FitResults):
    """Results that predict. `inference.prediction` calls the private methods to profile a prediction's limits."""

    _predictive: Predictive

    @property
    def _delta_cov(self) -> np.ndarray:
        """The covariance of `params` that the delta method uses."""
        return self._record.cov

    def _prediction(self, rows: NewRows, which: str, average: bool) -> Prediction:
        rows = population(rows, which) if average else rows
        gradient = self.model._jacobian(lambda predictive: predicted(predictive, rows, which, average), self.params)
        cov, has_no_se = split_invalid(self._delta_cov, gradient)
        has_no_se |= np.isnan(self.bse).all()  # where the density is cut off, a gradient of 0 does not mean certainty
        se = standard_errors(np.where(has_no_se, np.nan, (gradient @ cov * gradient).sum(axis=-1)))
        question = Question(self, rows, which, average, link_of(which, rows.log))
        return Prediction(predicted(self._predictive, rows, which, average), se, self._df_of(gradient), question)

    def _asked_prediction(self, exog: Any, which: str, transform: bool, average: bool, **given: Any) -> Prediction:
        """The body of a model's ``get_prediction``."""
        rows = self.model._asked_rows(exog, which, transform, **given)
        lacks = None
        if exog is not None and which in ("linear", "mean") and given.get("groups") is None:
            try:  # these need nothing of a row's spread, but the limits for a new value do
                spread = self.model._spread_of(exog, transform, given)
            except (ValueError, PatsyError) as error:
                lacks = str(error)
            else:
                known = ~np.isnan(rows.exog).any(axis=1)
                if any(np.isnan(values[known]).any() for values in spread.values()):
                    lacks = "a covariate of the scale or of the random effects is missing in some rows."
                else:
                    rows = rows._replace(**spread)
        prediction = self._prediction(rows, which, average)
        prediction._lacks = lacks
        if exog is not None and self.model._data.var_weights is not None and given.get("var_weights") is None:
            prediction._assumes_weights = bool((rows.var_weights == 1).all())  # or they came from a column
        return prediction

    @property
    def _has_r_star(self) -> bool:
        """Whether profile limits are meant to have the correction r*, so that its absence is worth a warning."""
        return True

    def _fit_of_free_skew(self) -> FitResults | None:
        """If the model estimates a skew, the fit for the limits of a new value. `_symmetric_fit` is then needed too."""
        return None

    def _share_of_means(self, in_fitted_group: np.ndarray) -> np.ndarray:
        """The share that the fitted means take of the units on which each new value's scale rests."""
        return np.full(in_fitted_group.shape, len(self.model._data.xnames) / informative_rows(self.model._data))

    def _regular_fit(self, j: int) -> FitResults | None:
        """A fit of response j alone, if any, regular enough for Barndorff-Nielsen's small-sample correction r*."""
        return self if len(self.model._data.ynames) == 1 else None

    def _profiled_fit(self) -> FitResults:
        """The fit whose likelihood is profiled for the confidence limits of a prediction."""
        return self

    def _mean_units(self) -> VarianceUnits:
        """The independent rows or groups, and the means fitted to them, for Student's correction where r* fails."""
        return VarianceUnits(self.nobs, len(self.model._data.xnames))

    @property
    def _signed_root_factor(self) -> float:
        """A factor on the critical signed root of the deviance, for a model that overfits a small sample."""
        return 1.0

    def _warn_of_limits(self, profiled: Any, converged: bool) -> None:
        """Warn if the `_profiled_fit`'s confidence limits cover too rarely. `converged` is whether all were found."""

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
            `exog_scale`. The detection limits stay. `at`, `dummy` and `count` then apply to the variables, and a
            categorical one gives the change from its reference level to each other level, whatever the `method`.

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
        options = EffectOptions(at, method, dummy, which, atexog, count, by)
        effects = MarginalEffects(self, self.model._rows(None, which, q=q, threshold=threshold), options)
        warn_of_wald(self, "")
        return effects
