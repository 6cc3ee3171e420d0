"""The results of a `CensoredMixedESN`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper

from ...distributions.inputs import as_random
from ...distributions.skew_t_generator import distribution_by_row
from ..base.results import FitResults, FitResultsWrapper
from ..data.checks.choices import as_bool
from ..data.dataset import to_data_units, to_model_scale
from ..data.groups.factors import named_factors
from ..data.groups.grouping import chosen_groups, group_counts, time_axis
from ..fit.local_search import Options
from ..inference.prediction import Prediction
from ..inference.quantities import location_slope, predicted
from ..inference.record import FitRecord
from ..inference.summary import Entries
from ..skew.results import SkewResults
from .effects import EffectResults
from .plots import trajectory_plots
from .prediction.fitted import FittedGroups
from .prediction.limits import location_sd, own_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CensoredMixedESNResults(EffectResults):
    """A fitted `CensoredMixedESN`. It has what the results of a `CensoredESN` have, with groups as its units.

    Attributes
    ----------
    fe_params, bse_fe, beta : ndarray or Series
        The fixed effects and their standard errors. `beta` has no labels.
    cov_re : ndarray or DataFrame
        The covariance of the random effects: with several grouping factors, of the first. See `random_terms`.
    bse_re : ndarray or Series
        The standard errors of the variances and covariances of all random effects, in the order of `params`.
    scale : float
        The variance of the errors.
    nu : float
        As for `CensoredESN`. If it is finite, `cov_re` and `scale` are those before the scale variable divides the
        effects and errors, and exist at any `nu`; ``re_distribution.cov()`` is the covariance after it.
    lam : ndarray, shape (q,)
        The skewness of the random effects.
    phi : float or None
        The correlation of errors one unit of time apart; None without `correlation`.
    llf, aic, bic, penalty, nobs, converged, mle_retvals, llf_history
        As for `CensoredESN`. `nobs` and `bic` count rows. After ``reml=True``, `llf` is the restricted log-likelihood,
        and `aic` and `bic` are NaN, as in ``MixedLM``: `compare_fits` gives them for fits that they can compare.

    Examples
    --------
    >>> from esndist import CensoredMixedESN
    >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit()
    >>> results.fe_params.round(3), results.cov_re.round(3), round(results.scale, 3)
    (array([6.]), array([[9.667]]), 2.0)
    """

    _TITLE = "Censored Mixed Linear Model Regression Results"
    _UNITS, _HAS_TAU, _NORMAL_FIT = "groups", False, "normal"

    def __init__(self, model: Any, record: FitRecord, options: Options) -> None:
        super().__init__(model, record, options)
        data, layout, params = model._data, model._layout, self.params
        self.cov_params_default = record.cov  # or statsmodels would multiply it by `scale`
        self.beta, self.lam = params[layout.beta].copy(), layout.lam_of(params).copy()
        self.scale, self.phi = float(params[layout.scale]), None if layout.phi is None else float(params[layout.phi])
        self.fe_params, self.bse_fe, self.bse_re = (
            self.beta.copy(),
            self.bse[layout.beta].copy(),
            self.bse[layout.cov].copy(),
        )
        self.cov_re, names = layout.cov_of(params)[: model.k_re, : model.k_re], list(data.re_names[: model.k_re])
        if options.reml:
            self.aic = self.bic = math.nan
        if data.index is not None:
            self.fe_params, self.bse_fe = (pd.Series(part, data.xnames) for part in (self.fe_params, self.bse_fe))
            self.cov_re = pd.DataFrame(self.cov_re, names, names)
            self.bse_re = pd.Series(self.bse_re, model.exog_names[layout.cov])

    def _wrapped(self) -> "CensoredMixedESNResultsWrapper":
        return CensoredMixedESNResultsWrapper(self)

    def _notes_on_meaning(self) -> list[str]:
        scales = "Var, Cov and scale are those before each group's scale variable divides its effects and errors."
        data, notes = self.model._data, [scales] * (not self._predictive.mixing.is_constant)
        if data.n_factors > 1 and not self.model._shape.is_symmetric:
            notes.append(f"The effects of {data.group_labels.name} are skewed; those of the other factors are not.")
        if self._options.reml:
            notes.append("REML likelihoods compare only between fits with the same fixed effects; see compare_fits.")
        if self.use_t and self.cov_type == "nonrobust":
            df = ", ".join(f"{name} {df:.3g}" for name, df in zip(data.xnames, self._df_fe, strict=True))
            notes.append(f"Satterthwaite's degrees of freedom: {df}.")
        return [
            *notes,
            "A variance or phi of 0 is on the boundary, and has no z test. To test the random effects, pass the "
            f"CensoredESN fit with lam=0 to compare_lr_test{', with reml=False' * self._options.reml}.",
        ]

    def _with_own_heading(self, left: Entries, right: Entries) -> tuple[Entries, Entries]:
        """The two columns of the summary's heading, with the distributions and the groups' sizes added."""
        data, shape = self.model._data, self.model._shape
        sizes, tails = np.bincount(data.groups, data.responded()), shape.mixing().NAME  # such as "normal" or "t"
        sizes, counts = sizes[sizes > 0], group_counts(data)[sizes > 0]
        left.insert(1, ("Random effects:", [tails if shape.is_symmetric else f"skew-{tails}"]))
        left.insert(2, ("Errors:", [tails if data.time is None else f"{tails}, CAR(1)"]))
        left += [("Scale:", [f"{self.scale:.5g}"]), right.pop(2)]  # which moves the model's degrees of freedom
        if data.n_factors > 1:
            factors = (data.levels(factor)[1] for factor in range(data.n_factors))
            right[1:1] = [(f"Levels of {labels.name}:", [str(len(labels))]) for labels in factors]
            return left, right
        right[1:1] = [
            ("No. Groups:", [f"{counts.sum():.10g}"]),
            ("Min. group size:", [f"{sizes.min():.0f}"]),
            ("Max. group size:", [f"{sizes.max():.0f}"]),
            ("Mean group size:", [f"{np.average(sizes, weights=counts):.1f}"]),
        ]
        return left, right

    def _may_contain(self, restricted: Any) -> bool:
        """Whether a test of nested fits may take `restricted`: a mixed model, or a regression with no groups."""
        is_pooled = isinstance(restricted, SkewResults) and restricted.model._data.groups is None
        return is_pooled or super()._may_contain(restricted)

    @property
    def _delta_cov(self) -> np.ndarray:
        """The covariance for the delta method, which takes a parameter on a boundary as given, as `bse_fe` does."""
        cov = self._record.cov
        given = np.isnan(cov.diagonal()) & (np.arange(len(cov)) >= len(self.beta))  # below, "lam" means lam diverged
        return np.where((given | given[:, None]) & (self._record.status in ("converged", "lam")), 0.0, cov)

    @property
    def _wald_advice(self) -> str:
        if self._options.reml and self.use_t:
            return ""
        return f"{super()._wald_advice} So do those of fit(reml=True, use_t=True)."

    @cached_property
    def _unrestricted(self) -> "CensoredMixedESNResults":
        """The fit by maximum likelihood, for the profiles of predictions: r* corrects what REML would."""
        return self.model._fit(replace(self._options, reml=False))  # type: ignore[no-any-return]

    @property
    def _has_r_star(self) -> bool:
        return bool(self.model._data.n_factors == 1)  # it needs each group's exact likelihood and score

    def _regular_fit(self, j: int) -> FitResults | None:
        if not self._has_r_star:
            return None
        return self._unrestricted._regular_fit(j) if self._options.reml else super()._regular_fit(j)

    def _profiled_fit(self) -> FitResults:
        return self._unrestricted._profiled_fit() if self._options.reml else super()._profiled_fit()

    def _share_of_means(self, in_fitted_group: np.ndarray) -> np.ndarray:
        number, fitted = self._mean_units()  # a new value in a fitted group varies mostly by its own error
        return np.where(in_fitted_group, len(self.beta) / self.nobs, fitted / number)

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        groups: Any = None,
        time: Any = None,
        exog_re: Any = None,
        left: Any = None,
        right: Any = None,
        transform: bool = True,
        q: Any = None,
        threshold: Any = None,
        offset: Any = None,
        var_weights: Any = None,
    ) -> Any:
        """Predict a new measurement, in the data's own units: in the population, or in a group given its data.

        Parameters
        ----------
        exog, which, left, right, transform, q, threshold, offset, var_weights
            As for `CensoredESN`. With `groups`, "linear" is the mean on the model's scale given the group's data.
        groups : array_like, str or label, optional
            A label for each row, one for all, or the name of a column. A label matches a fitted one of the same value
            in another type, as "308" does 308. A group that the fit has not seen gets the population's answer.
            With random terms in the formula, also a list of grouping factors, such as ``["site", "lab"]``: the
            prediction is given the effects of those, and averages over the others. Labels are the first factor's.
        time : array_like, str or scalar, optional
            Under "car1", with `groups`: a time for each row, one for all, or the name of a column; numbers, dates or
            durations, as in the fit. The prediction is then also given the group's errors at its other times, and at
            the time of a measurement it is that measurement. Without `time` the new error is independent of the
            group's others, and there is a warning.
        exog_re : array_like, optional
            That of the new rows. It is needed only if neither `re_formula` nor the columns of `exog` give it.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit()
        >>> results.predict([1, 1], groups=["c", "new"]).round(3)
        array([9.625, 6.   ])
        """
        given = {"left": left, "right": right, "q": q, "threshold": threshold, "offset": offset, "exog_re": exog_re}
        given |= {"groups": groups, "time": time, "var_weights": var_weights}
        return self.model.predict(self.params, exog, which, transform=transform, **given)

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        groups: Any = None,
        time: Any = None,
        exog_re: Any = None,
        left: Any = None,
        right: Any = None,
        transform: bool = True,
        q: Any = None,
        threshold: Any = None,
        offset: Any = None,
        average: bool = False,
        var_weights: Any = None,
    ) -> Prediction:
        """What `predict` gives, with standard errors and confidence limits, as for `CensoredESN`.

        With `groups`, the limits are for the group's own value: the mean, quantile or probability that it has given
        its true effects, its scale variable if `nu` is finite, and with `time` its true errors at the fitted times.
        For one new measurement, use ``conf_int(obs=True)``. The prediction averages over what the data leave unknown of
        those, and the standard error includes it, so a group that the fit has not seen has the population's
        prediction with far wider limits. The limits also allow for the error in the estimated variances, so they are
        wider than the standard error suggests, and need not be centred on the prediction.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit()
        >>> results.get_prediction([1]).se.round(3)
        array([1.886])
        """
        if (average := as_bool(average, "average")) and groups is not None:
            raise ValueError("average=True is for the population, so it takes no groups.")
        given = {"left": left, "right": right, "q": q, "threshold": threshold, "offset": offset, "exog_re": exog_re}
        given |= {"groups": groups, "time": time, "var_weights": var_weights}
        prediction = self._asked_prediction(exog, which, transform, average, **given)
        if groups is not None:  # add the uncertainty of the group's own location, by the delta method
            self.model._check_distribution_in_groups("get_prediction")
            assert prediction._question is not None
            rows = prediction._question.rows
            data, formula = self.model._data, self.model._formula if transform else None
            is_own = np.isin(data.re_factors, named_factors(groups, data, formula) or [0])
            slope = location_slope(self._predictive, rows, which)[:, 0]
            spread = location_sd(self._predictive, rows, is_own)
            prediction.se = np.hypot(prediction.se, slope * np.where(slope == 0, 0.0, spread))
            prediction._own = own_values(self, rows, is_own)
        return prediction

    def get_distribution(
        self, exog: Any = None, *, exog_re: Any = None, offset: Any = None, var_weights: Any = None
    ) -> Any:
        """The population distribution of each row, or under ``log=True`` of its log, as a frozen `esn` or skew-t.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit()
        >>> results.get_distribution([1]).var().round(3)
        array([11.667])
        """
        given = {"exog_re": exog_re, "offset": offset, "var_weights": var_weights}
        predictive, rows = self._predictive, self.model._rows(exog, "quantile", q=0.5, **given)
        exog_re = rows.random[:, :-1]  # the last column is the group
        # A row is `along` times a skew-normal plus `rest` times a normal.
        along, rest = predictive.along_skew(exog_re, predictive.sigmas(rows))
        length = np.linalg.norm(predictive.parameters.lam_chol)
        location = predicted(predictive, rows, "linear")[:, 0] - exog_re @ predictive.shift
        if np.isnan(location).any():
            raise ValueError("exog has missing values, for which there is no distribution.")
        lam = along * length / np.hypot(along, rest * math.hypot(1, length))  # the skewness of that sum
        return distribution_by_row(predictive.mixing, lam, 0.0, location, np.hypot(along, rest))

    def _fitted_rows(self, params: np.ndarray) -> FittedGroups:
        return FittedGroups(self.model._predictive_of(self.model._standard_parameters(params)), self.model._data)

    def _in_groups(self, which: str) -> np.ndarray:
        """A prediction for each fitted row, given the effects of its levels of all factors."""
        data = self.model._data
        rows = self.model._rows(None)._replace(random=np.column_stack([data.exog_re, data.groups]))
        rows = rows if data.other_groups is None else rows._replace(other_groups=data.other_groups)
        return predicted(self._predictive, rows, which)

    @cached_property
    def fittedvalues(self) -> np.ndarray:
        """The mean of the latent response in each fitted row, with its group's effects, as in ``MixedLM``."""
        return self._in_groups("mean")[:, 0]

    def _medians(self) -> tuple[np.ndarray, str]:
        """For plots: each row's fitted curve in its group, which is near its median and far quicker; and a label."""
        return to_data_units(self._in_groups("linear"), self.model._data.log), "fitted curve"

    @cached_property
    def resid(self) -> np.ndarray:
        """The mean of each row's error given the data: `impute` less `fittedvalues`, or its analogue for the log."""
        return np.asarray(self._means() - self._in_groups("linear"))[:, 0]

    def resid_quantile(self, random_state: Any = None) -> Any:
        """Randomised residuals, which are independent and standard normal if the model is right.

        Each group's effects and censored values are drawn given its data, seeded by `random_state`. The errors that
        they leave are standardised, and under "car1" freed of their correlation. A missing value gets NaN.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit()
        >>> results.resid_quantile(random_state=0).shape
        (6,)
        """
        return self.model._by_row(self._fitted_rows(self.params).drawn_innovations(as_random(random_state)))

    def plot_trajectories(self, x: Any = None, groups: Any = None, fig: "Figure | None" = None) -> "Figure":
        """Draw groups' values, with the censored ones marked, under their own fitted curves and the population's.

        The curves are the "linear" predictions; under ``log=True``, their exponentials on a log axis.

        Parameters
        ----------
        x : str or array_like, optional
            What to plot against: a column that the model uses, or a value for each row. The default is `time`, or
            else the first covariate that varies within groups.
        groups : list, optional
            The labels of those to draw. The default is up to 12, from the lowest to the highest. The title says how
            many of all the groups are shown.
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), left=1, lam=0).fit()
        >>> figure = results.plot_trajectories([0, 1] * 3)
        """
        model, data = self.model, self.model._data
        in_groups = self._in_groups("linear")[:, 0]
        population = predicted(self._predictive, model._rows(None), "linear")[:, 0]
        codes, varies = chosen_groups(groups, data, self._elevations(population)), not self._has_no_variance.all()
        curves = to_data_units(in_groups, data.log) if varies else None, to_data_units(population, data.log)
        return trajectory_plots(data, codes, *time_axis(x, data, model._formula), *curves, fig)

    def _elevations(self, population: np.ndarray) -> np.ndarray:
        """How far each group lies above the population: by its effects or, if those do not differ, by its values."""
        data, sigma = self.model._data, self._predictive.sigma
        q = self.model.k_re
        effects = np.where(self._has_no_variance[:q], 0.0, self._predictive.effects[0])
        above = pd.Series((data.exog_re[:, :q] * effects[data.groups]).sum(axis=1) / sigma).groupby(data.groups).mean()
        if not above.std() > 1e-3:  # in standard deviations of the error
            values = to_model_scale(data.values()[:, 0], data.log)
            above = pd.Series((values - population) / sigma).groupby(data.groups).mean()
        return np.asarray(above.round(6))  # so that rounding breaks no tie


class CensoredMixedESNResultsWrapper(FitResultsWrapper):
    """Labels the results where the input was labelled."""


wrapper.populate_wrapper(CensoredMixedESNResultsWrapper, CensoredMixedESNResults)
