"""The results of a `CensoredESN`: its parameters, and the tests of its terms."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc
from statsmodels.base import wrapper
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..engines.selection import mean_and_factor
from .base_results import FitResultsWrapper
from .fit.climber import Options
from .inference.record import FitRecord
from .inference.terms import pairwise_tests, term_tests
from .results_fitted_rows import OnFittedRows
from .results_new_rows import OnNewRows


class CensoredESNResults(OnNewRows, OnFittedRows):
    """A fitted `CensoredESN`, with all of statsmodels' ``LikelihoodModelResults``.

    Attributes
    ----------
    beta : ndarray, shape (k,) or (k, p)
    Sigma, lam, tau : float or ndarray
        As `ESN` takes them; floats for one response.
    gamma : ndarray
        The coefficients of `exog_scale`; empty without it.
    llf, aic, bic : float
        None of them includes the penalty.
    nobs : int
        The rows that have a response, or the sum of their `freq_weights`.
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
        self.tau, self.gamma = law.tau, law.gamma.copy()

    def _wrapped(self) -> "CensoredESNResultsWrapper":
        return CensoredESNResultsWrapper(self)

    def _own_notes(self) -> list[str]:
        if self.model._shape.is_normal:
            return []
        law, data = self._law, self.model._data
        shift = ", ".join(f"{mean:.6g}" for mean in mean_and_factor(law.root, law.slant, law.tau)[0])
        if data.var_weights is not None or data.exog_scale is not None:
            shift += ", times the row's scale over sigma"
        return [
            "The intercept is a location, not a mean, and sigma is a scale, not a standard deviation. "
            f"The mean{' of the log' * data.log} is exog @ beta plus {shift}."
        ]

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
        """The log-likelihood with an intercept as `exog`, and all else the same. It is fitted on first use.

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
        if not self.df_model or not self.model.k_constant:
            return np.nan
        return float(chdtrc(self.df_model, self.llr)) if self.llr > 0 else 1.0

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``. With exact values it depends on their units, and may leave [0, 1]."""
        return 1 - self.llf / self.llnull


class CensoredESNResultsWrapper(FitResultsWrapper):
    """Labels the results where the input was labelled."""


wrapper.populate_wrapper(CensoredESNResultsWrapper, CensoredESNResults)
