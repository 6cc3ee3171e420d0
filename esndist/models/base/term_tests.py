"""What the results of any model say of the terms of its formula, one by one and all together."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..inference.terms import TextSafeContrast, pairwise_tests, term_tests
from .results import FitResults


class TermTestResults(FitResults):
    """Results that test the terms of a formula, and the model against an intercept alone."""

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test each of some linear functions of `params`, with the arguments of statsmodels.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().t_test("const = 1").tvalue.round(2)
        array([[2.14]])
        """
        return TextSafeContrast(super().t_test(r_matrix, cov_p, use_t))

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
        return null._ratio_llf

    @property
    def llr(self) -> float:
        """Twice the gain of `llf` over `llnull`; see its example."""
        return 2 * (self._ratio_llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square test of `llr`; NaN if the model has no covariate or no constant. See `llnull`."""
        if not self.df_model or not self.model.k_constant:
            return np.nan
        return float(chdtrc(self.df_model, self.llr)) if self.llr > 0 else 1.0

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``. With exact values it depends on their units, and may leave [0, 1]."""
        return 1 - self._ratio_llf / self.llnull
