"""What the results of a mixed model say of its random effects: their distribution, and each level's prediction."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...distributions.esn import ESN
from ...distributions.est import EST
from ..data.checks.user_warnings import warn_user
from .parameters import padded
from .plots import effect_plots
from .satterthwaite import SatterthwaiteResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RandomEffects(NamedTuple):
    """One grouping factor's effects: their covariance, and each level's mean given the data."""

    cov: pd.DataFrame
    effects: pd.DataFrame


class EffectResults(SatterthwaiteResults):
    """Results with random effects."""

    lam: np.ndarray

    def _distribution_of(self, size: int) -> ESN | EST:
        """The distribution of this many effects, counted from the first factor's."""
        sigma_root = self._predictive.sigma_root[:size, :size]
        return self._frozen(-self._predictive.shift[:size], sigma_root @ sigma_root.T, padded(self.lam, size))

    @cached_property
    def re_distribution(self) -> ESN | EST:
        """The fitted distribution of the random effects, with a matrix `Sigma`, mean zero and covariance `cov_re`.

        With a finite `nu` it is an `EST`, whose covariance is larger, if it has one.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit()
        >>> results.re_distribution.std().round(2)
        array([3.11])
        """
        return self._distribution_of(self.model.k_re)

    def _warn_of_nan(self, moments: np.ndarray, name: str) -> np.ndarray:
        if lost := np.isnan(moments.reshape(len(moments), -1)).any(axis=1).sum():
            warn_user(
                f"with nu = {self.nu:.4g}, the {name} of the effects does not exist, or barely, in {lost} group(s) "
                "with too few exact values. It is NaN there."
            )
        return moments

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """For each group's label, the mean of its random effects given its data.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> results = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit()
        >>> results.random_effects["c"].round(3).to_dict(), results.random_effects_cov["c"].round(3).to_numpy()
        ({'Group': 3.625}, array([[0.906]]))
        """
        names = pd.Index(self.model._data.re_names[: self.model.k_re])
        means = self._warn_of_nan(self._predictive.effects[0], "mean")
        return {label: pd.Series(means[i], names, copy=True) for i, label in enumerate(self.model.group_labels)}

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """For each group's label, the covariance of its random effects given its data. See `random_effects`."""
        covs = self._warn_of_nan(self._predictive.effects[1], "covariance")
        names, labels = pd.Index(self.model._data.re_names[: self.model.k_re]), self.model.group_labels
        return {label: pd.DataFrame(cov, names, names, copy=True) for label, cov in zip(labels, covs, strict=True)}

    def _level_means(self, factor: int) -> np.ndarray:
        return self._predictive.levels.of_factor(factor) if factor else self._predictive.effects[0]

    @cached_property
    def random_terms(self) -> dict[str, RandomEffects]:
        """For each grouping factor, the `cov` of its effects and each level's mean `effects` given the data.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> data = {"y": [1, 3, 2, 5, 8, 6, 9, 11, 11], "site": list("aaabbbccc"), "lab": list("xyzxyzxyz")}
        >>> results = CensoredMixedESN.from_formula("y ~ (1 | site) + (1 | lab)", data, lam=0).fit(reml=True)
        >>> results.random_terms["lab"].effects.round(2)["lab"].to_dict()
        {'x': -1.14, 'y': 1.04, 'z': 0.1}
        """
        data, cov, terms = self.model._data, self.model._layout.cov_of(self.params), {}
        for factor in range(data.n_factors):
            labels, at = data.levels(factor)[1], np.flatnonzero(np.array(data.re_factors) == factor)
            names = [data.re_names[j].removesuffix(f" | {labels.name}" * bool(factor)) for j in at]
            means = pd.DataFrame(self._warn_of_nan(self._level_means(factor), "mean"), labels, names, copy=True)
            terms[labels.name or "Group"] = RandomEffects(pd.DataFrame(cov[np.ix_(at, at)], names, names), means)
        return terms

    def plot_random_effects(self, fig: "Figure | None" = None) -> "Figure":
        """Draw the predicted random effects against their fitted density.

        Predictions shrink towards zero, so where groups are small their histogram is the narrower. An effect whose
        variance is estimated as 0 has a note in the place of its histogram.

        Examples
        --------
        >>> from esndist import CensoredMixedESN
        >>> figure = CensoredMixedESN([1, 3, 5, 7, 9, 11], None, list("aabbcc"), lam=0).fit().plot_random_effects()
        """
        data, cov = self.model._data, self.model._layout.cov_of(self.params)
        by_effect = [column for factor in range(data.n_factors) for column in self._level_means(factor).T]
        return effect_plots(data, by_effect, self._distribution_of(len(cov)), cov, self._has_no_variance, fig)
