"""Satterthwaite's degrees of freedom for the fixed effects, and the t and F tests that use them.

The variance v of a contrast is a function of the other parameters. Its estimate is taken to be a multiple of a
chi-square variable, on ``2 v^2 / var(v)`` degrees of freedom, where the delta method gives var(v).

References
----------
Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
Fai and Cornelius (1996), Journal of Statistical Computation and Simulation 54, 363-378.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy.special import fdtrc, ndtri, stdtr, stdtrit
from statsmodels.stats.contrast import ContrastResults

from ...runtime.arrays import Array
from ...runtime.blas import one_thread
from ..inference.delta import split_invalid
from ..inference.text import TextSafeContrast
from .restricted import coef_cov_root, coef_step
from .variance_components import VarianceComponentResults

_STEP, _WIDE_STEP = 1e-4, 3e-3  # in a parameter's scale. The second is for an information that integrals make noisy.


class Satterthwaite(NamedTuple):
    """The coefficients' covariance as a function of the other parameters, in the standardised data's units."""

    cov: Array
    slopes: Array  # (k, k, m), its derivatives in the m other parameters
    others_cov: Array
    to_coef: Array  # turns a contrast of the fixed effects into one of these coefficients

    def df(self, contrasts: Array) -> Array:
        contrasts = contrasts @ self.to_coef
        contrasts = contrasts / np.abs(contrasts).max(axis=1, keepdims=True)
        variances = np.einsum("ci,ij,cj->c", contrasts, self.cov, contrasts)
        gradients = np.einsum("ci,ijm,cj->cm", contrasts, self.slopes, contrasts)
        return np.asarray(2 * variances**2 / np.einsum("cm,mn,cn->c", gradients, self.others_cov, gradients))

    def joint_df(self, contrasts: Array) -> float:
        """The denominator's degrees of freedom of the F distribution that has the mean of a sum of squared t's."""
        if np.isnan(self.cov).any():
            return np.nan
        root = np.linalg.cholesky(self.cov)
        standardised = contrasts @ self.to_coef @ root
        rank = np.linalg.matrix_rank(standardised / np.abs(standardised).max(axis=1, keepdims=True), rtol=1e-8)
        principal = np.linalg.svd(standardised)[2][:rank] @ np.linalg.inv(root)  # independent contrasts
        df = self._replace(to_coef=np.eye(len(root))).df(principal)
        if len(df) == 1 or not df.min() > 2:  # a squared t then has no mean
            return float(df.min())
        mean = (df / (df - 2)).sum()
        return float(2 * mean / (mean - len(df)))


class SatterthwaiteResults(VarianceComponentResults):
    """Results whose t and F tests of the fixed effects each have their own degrees of freedom."""

    @cached_property
    def _satterthwaite(self) -> Satterthwaite:
        model, likelihood, k = self.model, self.model._likelihood, len(self.model._data.xnames)
        (_, matrix, inverse), theta = likelihood.reported.units, model._theta(self.params)
        cov = (inverse.diagonal() * (split_invalid(self._delta_cov, theta)[0] * inverse.diagonal()).T)[k:, k:]
        e_step = likelihood.e_step(
            likelihood.reported.nearest_parameters(theta), likelihood.finest, likelihood.levels > 1
        )

        def coef_cov(theta: Array) -> Array:
            try:
                if (found := e_step(likelihood.reported.nearest_parameters(theta))) is None:
                    raise np.linalg.LinAlgError
                root = coef_cov_root(found, coef_step(likelihood))
            except np.linalg.LinAlgError:  # some coefficient is not determined
                return np.full((k, k), np.nan)
            return np.asarray(root @ root.T)

        steps = (_STEP if likelihood.is_normal else _WIDE_STEP) * likelihood.reported.scales(theta)
        slopes = np.zeros((k, k, len(cov)))
        with one_thread:
            for j in np.flatnonzero(cov.diagonal() > 0):  # a parameter on a boundary is taken as given
                move = np.eye(len(theta))[k + j] * steps[k + j]
                slopes[:, :, j] = (coef_cov(theta + move) - coef_cov(theta - move)) / (2 * move[k + j])
            return Satterthwaite(coef_cov(theta), slopes, cov, matrix[:k, :k])

    @property
    def _robust_df(self) -> float | None:
        """The degrees of freedom of a sandwich: one less than its clusters or groups."""
        if self.cov_type == "nonrobust":
            return None
        if self.cov_type == "cluster":
            return float(getattr(self, "df_resid_inference", self.df_resid))
        return float(self.model._likelihood.n - 1)

    @cached_property
    def _df_fe(self) -> Array:
        k = len(self.model._data.xnames)
        if np.isnan(self.bse[:k]).all():
            return np.full(k, np.nan)
        df = self._robust_df or self._satterthwaite.df(np.eye(k))
        return np.where(np.isnan(self.bse[:k]), np.nan, df)

    @property
    def df_fe(self) -> Any:
        """Satterthwaite's degrees of freedom of each fixed effect, which ``use_t=True`` uses.

        After a robust fit they are one less than the number of clusters or groups.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit(reml=True).df_fe.round(2)
        array([2.])
        """
        data = self.model._data
        return self._df_fe.copy() if data.index is None else pd.Series(self._df_fe, data.xnames, copy=True)

    @property
    def _fewest_df(self) -> float:
        return float(np.fmin.reduce(self._df_fe, initial=self.nobs))

    @property
    def _df(self) -> float | None:
        """For whatever does not depend on the fixed effects: the fewest that any of those has."""
        return self._fewest_df if self.use_t else None

    def _df_of(self, gradient: Array) -> Any:
        """A prediction or a marginal effect has those of the contrast that its slopes in the fixed effects make."""
        if not self.use_t or self._robust_df:
            return self._df
        contrasts, df = gradient[..., : len(self._df_fe)], np.full(gradient.shape[:-1], self._df)
        if (is_contrast := np.isfinite(contrasts).all(axis=-1) & contrasts.any(axis=-1)).any():
            df[is_contrast] = self._satterthwaite.df(contrasts[is_contrast])
        return df

    @property
    def _df_by_parameter(self) -> Array:
        df = np.full(len(self.params), self._df)
        df[: len(self._df_fe)] = self._df_fe
        return df

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of `tvalues`."""
        df = self._df_by_parameter if self.use_t else None
        return np.asarray(super().pvalues if df is None else 2 * stdtr(df, -np.abs(self.tvalues)))

    def _limits(self, z: Array) -> Array:
        if not self.use_t:
            return super()._limits(z)
        levels = stdtr(self._df, z)  # `z` are Student's critical values here
        wald = self.params[:, None] + self.bse[:, None] * stdtrit(self._df_by_parameter[:, None], levels)
        # The limits of a variance count its own degrees of freedom.
        return np.where(self._has_no_z_test[:, None], super()._limits(ndtri(levels)), wald)

    def _contrast_df(self, r_matrix: Any, jointly: bool) -> Any:
        """The degrees of freedom of each row of a test's matrix, or of all together."""
        rows, k = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix).coefs, len(self._df_fe)
        is_fixed = rows[:, :k].any(axis=1) & ~rows[:, k:].any(axis=1) & (self._robust_df is None)
        if jointly:
            return self._satterthwaite.joint_df(rows[:, :k]) if is_fixed.all() else self._fewest_df
        df = np.full(len(rows), self._fewest_df)
        df[is_fixed] = self._satterthwaite.df(rows[is_fixed, :k]) if is_fixed.any() else []
        return df[0] if len(df) == 1 else df

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test each of some linear functions of `params`. Under `use_t`, each has its own ``df_denom``.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit(reml=True, use_t=True)
        >>> round(float(results.t_test("const = 1").df_denom), 2)
        2.0
        """
        test = super().t_test(r_matrix, cov_p, use_t)
        if test.distribution != "t":
            return test
        df = self._contrast_df(r_matrix, jointly=False)
        return TextSafeContrast(ContrastResults(effect=test.effect, t=test.tvalue, sd=test.sd, df_denom=df))

    def _with_own_df(self, test: ContrastResults, r_matrix: Any) -> ContrastResults:
        """Refer an F test to the degrees of freedom of all the rows of `r_matrix` together.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit(reml=True)
        >>> round(results.f_test("const = 1").df_denom, 2)
        2.0
        """
        test.df_denom = float(self._contrast_df(r_matrix, jointly=True))
        test.dist_args = test.df_num, test.df_denom
        test.pvalue = np.squeeze(fdtrc(*test.dist_args, test.fvalue))[()]
        return test
