"""Censored mixed models with skew-normal random effects, as a statsmodels likelihood model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import patsy

from ...distributions.shape import Shape
from ...runtime.blas import one_thread
from ..base.arguments import checked_options, formula_table, namespace_of
from ..base.results import FitResultsWrapper
from ..data.checks.choices import as_bool
from ..data.checks.user_warnings import warn_user
from ..data.dataset import Data, check_informative
from ..data.formulas.formula import Formula
from ..data.formulas.from_formula import from_formula
from ..data.formulas.random_terms import checked_design
from ..data.from_arrays import from_intervals, from_limits
from ..data.groups import grouping
from ..data.groups.factors import crossed_factors
from ..data.groups.new_groups import table_of, with_random_effects
from ..data.groups.times import TimeScale, checked_time, new_times
from ..data.new_rows import NewRows
from ..data.tables.arrays import column_names
from ..data.tables.conversion import as_frame, as_pandas
from ..data.tables.packing import pack, unpack
from ..fit.local_search import Options
from ..fit.search import Search
from ..inference.record import FitRecord
from ..inference.robust import Sandwich, requested
from ..skew.model import SkewModel, checked_shape
from .nesting import loses_variance
from .panel import Panel
from .parameters import MixedParameters
from .prediction.predictive import MixedPredictive
from .problem import MixedProblem
from .restricted import RestrictedProblem, RestrictedSearch
from .results import CensoredMixedESNResults


class CensoredMixedESN(SkewModel):
    """A linear mixed model with skew-normal random effects, for a censored response.

    Group ``i`` is ``y = X beta + Z b + e``. The effects `b` are skew-normal with mean zero, so `beta` is the
    population mean's. The errors `e` are normal with variance ``scale``. Data are long: one row a measurement, in
    any order. For nested, crossed or uncorrelated effects, write the random terms in `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The response.
    exog : array_like, shape (n, k)
        The covariates of the fixed effects; no constant is added. None is an intercept alone.
    groups : array_like, shape (n,)
        The label of each row's group.
    exog_re : array_like, shape (n, q), optional
        The covariates of the random effects. The default is a random intercept.
    correlation : {None, "car1"}, optional
        With "car1", a group's errors at times t and s have the correlation ``phi ** abs(t - s)``. A group may then
        have at most 60 censored values.
    time : array_like, shape (n,), optional
        For "car1". Dates and durations are counted in days.
    lam : "free" or array_like, default "free"
        The skewness of `b`, or its fixed value. 0 gives the normal censored mixed model.
    left, right, left_censored, right_censored, log, offset, missing
        As in `CensoredESN`. A missing group is an error, whatever `missing` is.
    nu : "free" or float, default inf
        The degrees of freedom. One scale variable then divides a group's `b` and `e` alike, so that the group is
        skew-t, or with ``lam=0`` multivariate t. With a skew it must exceed 1, for `b` to have a mean.
    var_weights : array_like, shape (n,), optional
        A row's error has the variance ``scale / var_weights``.
    freq_weights : array_like, shape (n,), optional
        How many times each row's whole group occurs; constant within a group.

    Notes
    -----
    ``params`` holds the fixed effects; the lower triangle of ``cov_re`` by rows, and then the same for any other
    grouping factors, without the covariances between terms; ``scale``; then `phi`, `lam` and `nu` if they are free.
    Unlike those of statsmodels' ``MixedLM``, the covariances are not divided by ``scale``. The units
    of `loglikeobs`, `score_obs`, robust errors and the bootstrap are groups, in the order of `group_labels`.

    Examples
    --------
    >>> from esndist import CensoredMixedESN
    >>> y = [1, 1, 1.5, 2, 3, 2.5, 4, 6, 5, 1, 2, 3]
    >>> results = CensoredMixedESN(y, None, list("aaabbbcccddd"), left=1, lam=0).fit()
    >>> results.fe_params.round(2), results.cov_re.round(2)
    (array([2.47]), array([[2.34]]))
    """

    _PUBLIC_NAME = "CensoredMixedESN"
    _VALID = "a positive scale, a positive semidefinite cov_re, any phi from 0 to below 1, and a valid nu"
    _problem: MixedProblem
    _time_scale: TimeScale | None = None  # how dates became numbers; files before format 7 have none

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        correlation: str | None = None,
        time: Any = None,
        lam: Any = "free",
        left: Any = None,
        right: Any = None,
        left_censored: Any = None,
        right_censored: Any = None,
        log: bool = False,
        offset: Any = None,
        missing: str = "raise",
        nu: float | str = math.inf,
        var_weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        given = {"left": left, "right": right, "left_censored": left_censored, "right_censored": right_censored}
        time, self._time_scale = checked_time(correlation, time)
        given |= {"offset": offset, "exog_re": exog_re, "time": time}
        given |= {"var_weights": var_weights, "freq_weights": freq_weights}
        data = from_limits(endog, exog, given, missing, log)
        data = grouping.with_groups(data, groups, column_names(as_pandas(exog_re)))
        self._set_up(data, checked_shape(lam, 0.0, nu, data.re_names))

    @classmethod
    def from_intervals(
        cls,
        lower: Any,
        upper: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        correlation: str | None = None,
        time: Any = None,
        lam: Any = "free",
        log: bool = False,
        offset: Any = None,
        missing: str = "raise",
        nu: float | str = math.inf,
        var_weights: Any = None,
        freq_weights: Any = None,
    ) -> Self:
        """Make a model from an interval for each row.

        Parameters
        ----------
        lower, upper : array_like, shape (n,)
            As in ``CensoredESN.from_intervals``.
        exog, groups, exog_re, correlation, time, lam, log, offset, missing, nu, var_weights, freq_weights
            As in `CensoredMixedESN`.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> lower, upper = [0, 1.5, 2, 3.5, 5, 7], [1, 1.5, 3, 3.5, 6, 7]
        >>> CensoredMixedESN.from_intervals(lower, upper, None, [1, 1, 2, 2, 3, 3], lam=0).exog_names
        ['const', 'Group Var', 'scale']
        """
        time, time_scale = checked_time(correlation, time)
        given = {"offset": offset, "var_weights": var_weights, "freq_weights": freq_weights}
        data = from_intervals(lower, upper, exog, missing, log, exog_re=exog_re, time=time, **given)
        data = grouping.with_groups(data, groups, column_names(as_pandas(exog_re)))
        model = cls._of(data, checked_shape(lam, 0.0, nu, data.re_names))
        model._time_scale = time_scale
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any = None,
        re_formula: str | None = None,
        correlation: str | None = None,
        time: Any = None,
        lam: Any = "free",
        left: Any = None,
        right: Any = None,
        left_censored: Any = None,
        right_censored: Any = None,
        log: bool = False,
        offset: Any = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment = 0,
        nu: float | str = math.inf,
        var_weights: Any = None,
        freq_weights: Any = None,
        vc_formula: Any = None,
    ) -> Self:
        """Make a model from a formula and a table.

        Random terms are written as in lme4: ``(1 | a)``, ``(x | a)``, ``(0 + x | a)``, ``(x || a)``, ``(1 | a/b)`` and
        ``(1 | a:b)``. The effects of the first grouping factor have the skew, and `correlation` applies within its
        groups. A finite `nu`, `freq_weights` and robust errors need every other factor to nest in it.

        Parameters
        ----------
        formula, data, subset, left, right, left_censored, right_censored, log, offset, missing, eval_env
            As in ``CensoredESN.from_formula``, for one response.
        groups, time, var_weights, freq_weights : str or array_like, optional
            The name of a column, or a value for each row. `groups` is for a formula without random terms.
        re_formula : str, optional
            With `groups`, the random effects, such as ``"~ month"`` for an intercept and a slope. The default is an
            intercept.
        correlation, lam, nu
            As in `CensoredMixedESN`.
        vc_formula
            Not offered: the error shows the random terms to write in its place.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> data = {"y": ["<1", "2", "2.5", "3", "5", "4.5"] * 2, "t": [0, 1, 2] * 4, "id": list("aaabbbcccddd")}
        >>> CensoredMixedESN.from_formula("y ~ t + (t | id)", data, lam=0).exog_names
        ['Intercept', 't', 'id Var', 'id x t Cov', 't Var', 'scale']
        """
        frame, name = as_frame(data, "data"), groups if isinstance(groups, str) else None
        given = {"left": left, "right": right, "left_censored": left_censored, "right_censored": right_censored}
        time, time_scale = checked_time(correlation, grouping.named_column(time, "time", frame))
        given |= {"offset": offset, "time": time, "groups": grouping.named_column(groups, "groups", frame)}
        given |= {"var_weights": var_weights, "freq_weights": freq_weights}
        frame, given = formula_table(formula, frame, subset, given)
        fixed, terms = checked_design(formula, frame, groups, re_formula, vc_formula)
        groups = given.pop("groups")
        read, recipe = from_formula(fixed, frame, namespace_of(eval_env), given, missing, log, None, re_formula, terms)
        read = read if terms else grouping.with_groups(read, groups, read.re_names, name)
        recipe.written = formula if terms else None
        model = cls._of(read, checked_shape(lam, 0.0, nu, read.re_names[: read.re_factors.count(0)]), recipe)
        model._time_scale = time_scale
        return model

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "em",
        maxiter: int = 1000,
        tol: float = 1e-6,
        penalty: str | None = "auto",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        disp: bool = False,
        use_t: bool | None = None,
        reml: bool = False,
    ) -> FitResultsWrapper:
        """Fit by maximum likelihood or, where that gives `lam` no finite estimate, by penalised likelihood.

        Parameters
        ----------
        start_params, method, maxiter, tol, disp
            As in ``CensoredESN.fit``. There are no EM steps with several random terms, `freq_weights` or `reml`.
        reml : bool, default False
            Maximise the restricted likelihood, ``llf - log det(information of beta) / 2``, whose variances allow for
            the fitted means. With ``lam=0`` and no censoring that is REML, and `llf` is lme4's.
        use_t : bool, default False
            Use the t and F distributions, on Satterthwaite's degrees of freedom. With few groups, use both.
        penalty : {"auto", None, "azzalini"}, default "auto"
            With few groups the likelihood is often highest at an infinite `lam`, where no standard error is valid.
            "auto" then uses the penalty of Azzalini and Arellano-Valle (2013); None never does, and "azzalini" always.
            ``results.penalty`` is the one that was used.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster"}, default "nonrobust"
            The observed information, or a sandwich of the scores of whole groups.
        cov_kwds : dict, optional
            For "cluster": ``groups``, if the clusters are larger than the model's groups; ``use_correction`` and
            ``df_correction``.

        Returns
        -------
        CensoredMixedESNResults

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the fit does not converge, ends on a boundary, or a parameter is not identified. Standard errors that
            would not be valid are NaN.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> y = [1, 1.2, 1.1, 1.4, 1.5, 1.2, 2, 2.3, 3.1, 2.9, 5.2, 5.6]
        >>> results = CensoredMixedESN(y, None, list("aabbccddeeff")).fit()
        >>> results.penalty, results.converged
        ('azzalini', True)
        """
        options = replace(checked_options(method, maxiter, tol, penalty), reml=as_bool(reml, "reml"))
        if method == "em-only" and not self._search(options).problem.has_m_step:
            raise ValueError(
                'with several random terms, freq_weights or reml=True there is no M-step. Use method="em".'
            )
        return self._fit_and_warn(options, start_params, cov_type, cov_kwds, disp, use_t)

    def _set_up(self, data: Data, shape: Shape) -> None:
        grouping.check_groups(data)
        if shape.nu is not None and shape.nu <= 1 and not shape.is_symmetric:
            raise ValueError(
                f"nu must exceed 1 unless lam=0, not {shape.nu:g}: skewed random effects are located by their mean."
            )
        if shape.is_scale_mixture and (crossed := crossed_factors(data)):
            raise ValueError(
                f"a finite or free nu gives each level of {data.group_labels.name!r} a scale variable, so the other "
                f"factors must nest in it, but {crossed[0]!r} does not. "
                "Put the outermost factor first, or use nu=np.inf."
            )
        q, sizes = data.re_factors.count(0), np.bincount(data.re_terms)  # the next line counts all but beta and scale
        check_informative(
            data, int(sizes @ (sizes + 1)) // 2 + shape.n_free(q) + (data.time is not None) + (shape.nu is None)
        )
        with one_thread:  # of BLAS
            problem = MixedProblem(Panel(data), shape, data.re_names)
        self._layout = problem.layout
        self._adopt(data, problem, problem.layout.names(data.xnames, data.re_names))
        self.group_labels, self.n_groups = data.group_labels.tolist(), len(data.group_labels)
        self.groups = data.group_labels.to_numpy()[data.groups]
        self.k_fe, self.k_re = len(data.xnames), q

    def _search(self, options: Options) -> Search:
        return RestrictedSearch(RestrictedProblem(self._problem), options) if options.reml else super()._search(options)

    def _check_units(self, what: str) -> None:
        if crossed := crossed_factors(self._data):
            raise ValueError(
                f"{what} needs independent groups, but {crossed[0]!r} does not nest in the first factor, "
                f"{self._data.group_labels.name!r}. If some factor holds all the others, write its term first."
            )

    def _check_distribution_in_groups(self, what: str) -> None:
        if self._data.n_factors > 1 and self._shape.is_scale_mixture:
            raise ValueError(
                f"with a finite nu and several grouping factors, {what} is not offered for groups, since their scale "
                'variables are not integrated out. predict(which="linear") is, and all is without groups.'
            )

    def _results(self, record: FitRecord, options: Options) -> CensoredMixedESNResults:
        return CensoredMixedESNResults(self, record, options)

    def _sandwich(self, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> Sandwich | None:
        """The sandwich covariance that is asked for, of the scores of whole groups."""
        kind, keywords = str(cov_type).lower(), dict(cov_kwds or {})
        if kind in ("hc2", "hc3", "hac"):
            raise ValueError(f'cov_type={cov_type!r} is for independent rows. Use "HC0", "HC1" or "cluster".')
        n_params = len(self.exog_names)
        if kind in ("hc0", "hc1", "cluster"):
            self._check_units(f"cov_type={cov_type!r}")
        if kind == "cluster":  # with n_params = 1 below, the small-sample correction is C / (C - 1), for C clusters
            keywords["groups"] = grouping.clusters_of_groups(keywords.get("groups", self._data.groups), self._data)
            n_params = 1
        return requested(cov_type, keywords, grouping.one_row_each(self._data), n_params, "groups")

    def _rows(self, exog: Any, which: str = "linear", transform: bool = True, **given: Any) -> NewRows:
        """The rows to predict, with their `exog_re`, groups and times."""
        exog_re, groups, time = (given.pop(name, None) for name in ("exog_re", "groups", "time"))
        rows, data = super()._rows(exog, which, transform, **given), self._data
        formula = self._formula if transform else None
        needs_exog_re = which != "linear" and (which != "mean" or data.log)  # the effects drop out of a plain mean
        rows = with_random_effects(rows, data, formula, exog, exog_re, groups, needs_exog_re)
        if needs_exog_re and rows.has_fitted_level().any():
            self._check_distribution_in_groups(f"which={which!r}" + " under log=True" * (which == "mean"))
        if time is not None and data.n_factors > 1:
            raise ValueError(
                "with several grouping factors, predictions are given the effects but not the errors at other times, "
                "since those depend on the effects of other levels too. Leave out time."
            )
        if time is not None:
            table = table_of(exog, formula)
            times = new_times(time, self._time_scale, rows, data, self._formula, table, exog is None)
            if groups is None:
                raise ValueError("time has no effect without groups: it places a row among its own group's errors.")
            return rows._replace(time=times[:, None])
        if data.time is not None and data.n_factors == 1 and rows.has_fitted_level().any():
            warn_user(
                'under correlation="car1" a group\'s errors predict its others, but without time these predictions '
                "use only its random effects, as if they were far from all its measurements. Pass time=."
            )
        return rows

    def _predictive(self, params: np.ndarray) -> MixedPredictive:
        likelihood = self._problem.likelihood
        parameters = likelihood.reported.nearest_parameters(self._theta(params))
        return MixedPredictive(likelihood, parameters, params[self._layout.beta])

    def _predictive_of(self, parameters: MixedParameters) -> MixedPredictive:
        return MixedPredictive(self._problem.likelihood, parameters)

    def _difference_scales(self, params: np.ndarray) -> np.ndarray:
        """Scales of `params` for the delta method's differences: tenfold, as the integrals are not exact."""
        reported, layout = self._problem.likelihood.reported, self._layout
        scales = reported.scales(self._theta(params)) * np.abs(reported.units[1].diagonal())  # in the data's units
        scales[layout.beta] = math.sqrt(params[layout.scale]) / np.abs(self._data.exog).max(axis=0)
        return np.asarray(10 * scales)

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {"time_scale": pack(self._time_scale)}  # from format 7

    @classmethod
    def _restored(cls, data: Data, formula: Formula | None, state: dict[str, Any]) -> Self:
        model = super()._restored(data, formula, state)
        if "time_scale" in state and (time_scale := unpack(state["time_scale"])):
            model._time_scale = TimeScale(*time_scale)
        return model

    def _nests_on_boundary(self, restricted: Any) -> bool:
        on_boundary = loses_variance(self, restricted)
        is_pooled = restricted._data.groups is None  # its lam and tau are those of the errors, and have been checked
        return is_pooled or super()._nests_on_boundary(restricted) or on_boundary

    def predict(
        self,
        params: Any,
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
        """Predictions at any `params`; the other arguments are those of the results' ``predict``.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> model = CensoredMixedESN([1, 3, 5, 7], None, list("aabb"), lam=0)
        >>> model.predict([4, 1, 2], groups=list("aabb")).round(3)
        array([3., 3., 5., 5.])
        """
        given = {"left": left, "right": right, "q": q, "threshold": threshold, "offset": offset}
        given |= {"var_weights": var_weights}
        return self._predict(params, exog, which, transform, groups=groups, time=time, exog_re=exog_re, **given)
