"""Marginal effects of k covariates on p responses, with standard errors and tests, for `get_margeff`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ..data.checks.user_warnings import warn_user
from ..data.new_rows import NewRows
from .delta import critical_values, split_invalid, standard_errors
from .effects import LABELS, EffectOptions, Effects, column_effects
from .quantities import predicted
from .stored import Stored
from .text import TextSafeSummary
from .variable_effects import variable_effects
from .variables import Variables, in_several_columns


def _effects(model: Any, fitted: NewRows, options: EffectOptions) -> Effects:
    data, formula = model._data, model._formula
    if options.by == "variable":
        if formula is None:
            raise ValueError('by="variable" needs a model made by from_formula: arrays do not say what a column is of.')
        return variable_effects(Variables(formula, data, fitted), options)
    effects = column_effects(data, fitted, options)
    if formula and (names := in_several_columns(formula, data)):
        enter, them = ("enter", "those variables") if len(names) > 1 else ("enters", "that variable")
        warn_user(
            f"each effect is that of one column with the others held, but {', '.join(names)} {enter} the model through "
            f'several columns, so none of these is the effect of {them}. Pass by="variable".'
        )
    return effects


class MarginalEffects(Stored):
    """Marginal effects with delta-method standard errors, as ``get_margeff`` returns them.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        One for each row of the table: a column of `exog`, a variable or a level. With several responses, a column
        for each.
    margeff_cov : ndarray
        The covariance of the effects, response by response.

    Examples
    --------
    >>> from esndist import CensoredESN
    >>> data = {"y": [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1], "x": range(8)}
    >>> effects = CensoredESN.from_formula("y ~ x", data, left=0, lam=0).fit().get_margeff()
    >>> effects.summary_frame().iloc[:, :2].round(2)
       dy/dx  Std. Err.
    x   0.34       0.06
    """

    _FORMAT = 3
    _KEPT = ("margeff", "margeff_se", "margeff_cov", "tvalues", "pvalues", "_names", "_label", "_title", "_df")
    _df: Any = None  # the degrees of freedom of Student's t: none in format 1, and from format 3 perhaps one an effect

    def __init__(self, results: Any, fitted: NewRows, options: EffectOptions) -> None:
        model, params, cov = results.model, results.params, results._delta_cov
        data, predictive = model._data, model._predictive(params)
        k, p = predictive.coef.shape
        names, rows, table, changed = _effects(model, fitted, options)
        if not names:
            raise ValueError("the model has no covariates, so it has no marginal effects.")
        if options.in_log_y and not (predicted(predictive, rows, options.which) > 0).all():
            raise ValueError(f"method={options.method!r} takes logarithms, but not every prediction is positive.")
        gradient = model._jacobian(lambda predictive: table(predictive).T.ravel(), params)  # response by response
        valid_cov, has_no_se = split_invalid(cov, gradient)
        # A coefficient that diverged may have taken its rows' predictions to an asymptote, where the gradient is zero.
        coef_has_no_se = np.isnan(cov.diagonal()[: p * k]).reshape(p, k)
        has_no_se = has_no_se | (coef_has_no_se @ changed.T).ravel()  # `changed` marks each effect's columns of exog
        self.margeff_cov = np.where(has_no_se | has_no_se[:, None], np.nan, gradient @ valid_cov @ gradient.T)
        shape = (len(names),) if p == 1 else (len(names), p)
        self.margeff = table(predictive).reshape(shape)
        self.margeff_se = standard_errors(self.margeff_cov.diagonal()).reshape(shape, order="F")
        with np.errstate(invalid="ignore"):  # an effect that is identically zero has no test
            self.tvalues = self.margeff / self.margeff_se
        self._df = df = results._df_of(gradient)
        self.pvalues = 2 * (ndtr(-np.abs(self.tvalues)) if df is None else stdtr(df, -np.abs(self.tvalues)))
        self._names = [f"{response}:" * (p > 1) + name for response in data.ynames for name in names]
        self._label, self._title = LABELS[options.method], f"Marginal effects on {options.which!r}, at {options.at}"
        self._title += " and atexog" * (options.atexog is not None) + ", by variable" * (options.by == "variable")

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Wald intervals of level ``1 - alpha``, with the two ends on the last axis."""
        return np.asarray(self.margeff[..., None] + self.margeff_se[..., None] * critical_values(alpha, self._df))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their standard errors, tests and intervals."""
        interval, statistic = self.conf_int(alpha), "z" if self._df is None else "t"
        headers = [self._label, "Std. Err.", statistic, f"Pr(>|{statistic}|)", "Conf. Int. Low", "Conf. Int. Hi."]
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, interval[..., 0], interval[..., 1]]
        return pd.DataFrame(np.column_stack([values.ravel(order="F") for values in columns]), self._names, headers)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects with their standard errors, tests and intervals, as a table to print."""
        frame = self.summary_frame(alpha)
        statistic = frame.columns[2]
        headers = [self._label, "std err", statistic, f"P>|{statistic}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        formats = ("#10.4g", "#10.4g", "9.3f", "9.3f", "#10.4g", "#10.4g")
        cells = [list(map(format, row, formats)) for row in frame.to_numpy()]
        summary = TextSafeSummary()
        summary.tables.append(SimpleTable(cells, headers, self._names, title=self._title))
        return summary
