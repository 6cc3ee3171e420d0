"""Imputation, residuals, simulation and plots of the fitted rows. A cell is one response in one row."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...distributions.inputs import as_random
from ...gaussian.draws import Random
from ..data.censoring import censored_like, limits
from ..data.checks.user_warnings import warn_user
from ..data.dataset import Data
from ..inference.fitted import FittedRows, quantile_residuals, with_narrow_cells, within_bounds
from ..inference.plots import diagnostic_plots, distribution_plots
from ..inference.predictive import Predictive
from ..inference.quantities import predicted
from ..inference.resampling import imputations
from .results import FitResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedRowResults(FitResults):
    """Results that impute and simulate the fitted rows, and give their residuals."""

    _predictive: Predictive  # the fitted distribution of new rows; its `mixing` gives the heavy tails

    def _fitted_rows(self, params: np.ndarray) -> FittedRows:  # the distribution of the cells given the data
        raise NotImplementedError

    def impute(self) -> Any:
        """The responses, with each censored or missing cell replaced by its mean given all of its row.

        Under ``log=True`` that is the arithmetic mean. Means vary less than values do; for a further analysis, see
        `impute_draws`. With a finite `nu` a cell may have no mean, such as one with no upper bound under
        ``log=True``; it is then infinite or NaN, with a warning.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().impute().round(2)
        array([-1.56, -1.56,  1.  ,  2.  ,  4.  ])
        """
        data = self.model._data
        if data.log:
            means = with_narrow_cells(self._fitted_rows(self.params).log_arithmetic_means(), self._means, data)
        else:
            means = self._means()
        means, mixing = within_bounds(means, data), self._predictive.mixing
        if not mixing.is_constant and (lost := ~np.isfinite(means)).any():
            cause = f"with nu = {mixing.nu:.4g}, the mean of {lost.sum()} censored or missing cell(s) does not exist"
            warn_user(f"{cause}, so they are not finite. impute_draws gives values for them.")
        return self.model._by_row(means)

    def _means(self) -> np.ndarray:
        """The mean of each cell given the data, on the model's scale."""
        return self._fitted_rows(self.params).means()

    def impute_draws(self, m: int, *, random_state: Any = None) -> list[Any]:
        """Completed responses for multiple imputation, each with its own draw of the parameters.

        Each censored or missing cell is drawn given its row, within its bounds. The parameters are those of a fit
        with random weights on the rows or, after a clustered fit, on the clusters.

        Parameters
        ----------
        m : int
            How many.
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        list of ndarray, Series or DataFrame
            Each is shaped and labelled as `impute` gives it. Pool analyses of them by Rubin's rules.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> draws = CensoredESN([1, 1, 2, 3, 7], left=1, lam=0, log=True).fit().impute_draws(3, random_state=0)
        >>> [(bool(0 < y[0] <= 1), float(y[4])) for y in draws]
        [(True, 7.0), (True, 7.0), (True, 7.0)]
        """
        return [self.model._by_row(draw) for draw in imputations(self, m, random_state)]

    @cached_property
    def fittedvalues(self) -> np.ndarray:
        """The mean of the latent response in each fitted row; an error where a finite `nu` leaves it none."""
        return np.asarray(self.model.predict(self.params))

    def _centres(self) -> tuple[np.ndarray, str]:
        """What to plot residuals against, and its name."""
        if self._predictive.mixing.has_mean(self.model._data.log):
            return self.fittedvalues, "fitted mean"
        return self._medians()

    def _medians(self) -> tuple[np.ndarray, str]:
        return np.asarray(self.model.predict(self.params, which="quantile", q=0.5)), "fitted median"

    @cached_property
    def resid(self) -> np.ndarray:
        """Generalised residuals: `impute` less `fittedvalues`. Under ``log=True``, both are of the logs."""
        rows = self.model._rows(None)._replace(log=False)
        return np.asarray(self.model._by_row(self._means() - predicted(self._predictive, rows, "mean")))

    def resid_quantile(self, random_state: Any = None) -> Any:
        """Randomised quantile residuals (Dunn and Smyth 1996), standard normal if the model is right.

        Each response is judged by its own marginal distribution. A censored cell gets a draw from its range, seeded
        by `random_state`, and a missing cell gets NaN.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> CensoredESN([1, 2, 3, 6], lam=0).fit().resid_quantile(random_state=0).round(2)[[0, 3]]
        array([-1.07,  1.6 ])
        """
        return self.model._by_row(quantile_residuals(self._predictive, self.model._data, as_random(random_state)))

    def simulate(self, random_state: Any = None) -> Any:
        """New responses for the fitted rows, recorded at the detection limit where they reach it.

        A detection limit that a mask leaves unknown is drawn from the estimated distribution of the recorded ones.
        A row gets one draw, whatever its frequency weight. For latent values, use ``get_distribution().rvs()``.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> y = CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit().simulate(random_state=0)
        >>> y.shape, bool(y.min() >= 0)
        ((5,), True)
        """
        rng = as_random(random_state)
        latent = self._fitted_rows(self.params).new_draw(rng)
        return self.model._by_row(np.clip(latent, *limits(self.model._data, rng)))

    def _simulated_data(self, rng: Random) -> Data:
        """Data drawn from this fit and censored like the fitted data, for any model's ``_on``."""
        return censored_like(self.model._data, self._fitted_rows(self.params).new_draw(rng), rng)

    def plot_diagnostics(self, fig: "Figure | None" = None, random_state: Any = None) -> "Figure":
        """Draw a QQ plot of quantile residuals, residuals against fitted values, and the likelihood trace.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.
        random_state : int or numpy.random.Generator, optional
            Seeds the residuals of censored cells.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> results = CensoredESN([0, 0, 1, 2, 4], left=0, lam=0).fit()
        >>> figure = results.plot_diagnostics(random_state=0)
        """
        return diagnostic_plots(self, fig=fig, random_state=random_state)

    def plot_distribution(self, fig: "Figure | None" = None) -> "Figure":
        """Draw each response's fitted distribution function over the data's own, in the data's units.

        The first is that of the population which the rows make up. The second is Turnbull's estimate, which for
        detection limits on one side is Kaplan and Meier's; it assumes that these limits are unrelated to the values.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
            Where to draw; a new figure by default.

        Examples
        --------
        >>> from esndist import CensoredESN
        >>> figure = CensoredESN([1, 1, 2, 3, 7], left=1, lam=0, log=True).fit().plot_distribution()
        """
        return distribution_plots(self, fig)
