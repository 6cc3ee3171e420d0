"""Tests of a formula's terms, one by one and all together.

statsmodels' own tests know only one response, and read the design by whichever formula engine is set.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.special import chdtrc
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults, t_test_multi
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..inference.text import TextSafeContrast
from ..inference.variables import is_categorical
from .results import FitResults


def _term_blocks(design: patsy.DesignInfo, ynames: Sequence[str]) -> dict[str, tuple[patsy.Term, np.ndarray]]:
    """Each term and its positions in `params`, keyed by "zone" or, with several responses, by "zinc:zone"."""
    k = len(design.column_names)  # `params` begins with k coefficients for each response in turn
    return {
        f"{response}:" * (len(ynames) > 1) + term.name(): (term, j * k + np.arange(k)[columns])
        for j, response in enumerate(ynames)
        for term, columns in design.term_slices.items()
        if columns.stop > columns.start
    }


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

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = None,
    ) -> ContrastResults:
        """Test some linear functions of `params` together, with the arguments of statsmodels, in any units.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> round(float(CensoredESN([1, 2, 3, 6], lam=0).fit().wald_test("const = 1", scalar=True).statistic), 2)
        4.57
        """
        scaled = r_matrix
        if invcov is None and cov_p is None:  # divide each function by its rough error, or units would decide the rank
            constraint = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
            sizes = np.abs(constraint.coefs * np.nan_to_num(self.bse)).max(axis=1, keepdims=True)
            sizes = np.where(sizes > 0, sizes, 1.0)
            scaled = constraint.coefs / sizes, constraint.constants / sizes
        given = {} if scalar is None else {"scalar": scalar}  # its default depends on the version of statsmodels
        test = super().wald_test(scaled, cov_p, invcov, use_f, df_constraints, **given)
        return self._with_own_df(test, r_matrix) if test.distribution == "F" else test

    def _with_own_df(self, test: ContrastResults, r_matrix: Any) -> ContrastResults:
        """An F test of `r_matrix`. A model whose denominator's degrees of freedom vary by test sets them here."""
        return test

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
        formula, data, names = self.model._formula, self.model._data, self.model.exog_names  # the names of all `params`
        blocks = _term_blocks(formula.design_for(data), data.ynames) if formula else {}
        tested = {name: positions for name, (_, positions) in blocks.items()}
        if not formula:  # each parameter is then a term
            tested = {name: np.array([j]) for j, name in enumerate(names)}
        combined = []
        for part in combine_terms or ():
            if not (matches := [positions for name, positions in tested.items() if part in name]):
                raise ValueError(f"combine_terms has {part!r}, which is in none of the terms {list(tested)}.")
            combined.append((part, np.concatenate(matches)))
        listed = list(tested.items())
        if len(data.ynames) > 1:  # also test each term in all the responses together
            for term in dict.fromkeys(term for term, _ in blocks.values()):
                listed.append((term.name(), np.concatenate([at for other, at in blocks.values() if other == term])))
        listed = [(name, positions) for name, positions in listed if len(positions) > 1 or not skip_single] + combined

        rows = []
        for _, positions in listed:
            valid = np.isfinite(self.normalized_cov_params.diagonal()[positions]).all()
            rows.append(
                self._wald_row(np.eye(len(names))[positions]) if valid else [np.nan, np.nan, len(positions), np.nan]
            )
        rows += [self._wald_row(constraint) for _, constraint in extra_constraints or ()]
        labels = [name for name, _ in [*listed, *(extra_constraints or ())]]
        table = pd.DataFrame(rows, labels, ["statistic", "pvalue", "df_constraint", "df_denom"])
        table = table if self.use_t else table.drop(columns="df_denom")
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _wald_row(self, constraint: Any) -> list[float]:
        test = self.wald_test(constraint, scalar=True)  # statsmodels keeps a chi-square test's df in `df_denom`
        return [test.statistic, float(test.pvalue), int(test.df_num if self.use_t else test.df_denom), test.df_denom]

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
        blocks = _term_blocks(design, self.model._data.ynames)
        if term_name not in (allowed := [name for name, (term, _) in blocks.items() if is_categorical(term, design)]):
            raise ValueError(f"term_name must be one of the categorical terms {allowed}, not {term_name!r}.")
        term, positions = blocks[term_name]
        levels = design.factor_infos[term.factors[0]].categories
        labels = levels if factor_labels is None else factor_labels
        if len(labels) != len(levels):
            raise ValueError(f"factor_labels must have {len(levels)} entries, for {list(levels)}.")
        coding = design.term_codings[term][0].contrast_matrices[term.factors[0]].matrix  # a row for each level
        pairs = list(combinations(range(len(levels)), 2))
        contrasts = np.zeros((len(pairs), len(self.params)))
        contrasts[:, positions] = [coding[j] - coding[i] for i, j in pairs]
        names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame, contrasts=contrasts, term=term, contrast_labels=names, term_encoding_matrix=coding
        )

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
        if self._options.reml:
            raise ValueError(
                "REML likelihoods of different fixed effects do not compare. For llnull, fit with reml=False."
            )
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
