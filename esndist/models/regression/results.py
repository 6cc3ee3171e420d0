"""The results of a `CensoredESN`, and its parameters."""

import math
from typing import Any

import numpy as np
from statsmodels.base import wrapper

from ...engines.selection import mean_and_factor
from ...runtime.jit import Mask
from ..base.fitted_rows import OnFittedRows
from ..base.predictions import OnNewRows
from ..base.results import FitResultsWrapper
from ..base.term_tests import OnTerms
from ..fit.local_search import Options
from ..inference.errors import marginal
from ..inference.record import FitRecord
from ..inference.small_samples import FEW_UNITS, informative_rows


class CensoredESNResults(OnNewRows, OnFittedRows, OnTerms):
    """A fitted `CensoredESN`, with all of statsmodels' ``LikelihoodModelResults``.

    Attributes
    ----------
    beta : ndarray, shape (k,) or (k, p)
    Sigma, lam, tau : float or ndarray
        As `ESN` takes them; floats for one response.
    nu : float
        As `EST` takes it. A free one that ran off is infinite here, and 1e8 in `params`.
    gamma : ndarray
        The coefficients of `exog_scale`; empty without it.
    llf, aic, bic : float
        None of them includes the penalty.
    penalty : str or None
        The one that was used: "azzalini" or None, also after ``fit(penalty="auto")``.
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
        self.tau, self.gamma, self.nu = law.tau, law.gamma.copy(), law.nu

    def _wrapped(self) -> "CensoredESNResultsWrapper":
        return CensoredESNResultsWrapper(self)

    def _doubtful_intervals(self) -> dict[str, Mask]:
        """The skewness trades off against the intercept and `sigma`, and has two maxima where it is slight."""
        layout, shape = self.model._layout, self.model._shape
        of_spread, of_shape = np.zeros((2, layout.size), dtype=bool)
        if informative_rows(self.model._data) < FEW_UNITS * (1 + (shape.nu is None)):
            of_spread[layout.sigma] = of_spread[layout.rho] = of_spread[layout.gamma] = True
            of_spread[-1] |= shape.nu is None
            of_spread |= shape.n_free(1) + (shape.nu is None) > 1  # two free shapes leave even the slopes in doubt
        if shape.n_free(1):
            of_shape[: layout.gamma.start] = ~self.model._problem.slopes()[: layout.gamma.start]
        return {
            "in a sample this small": of_spread & ~of_shape,
            "unless the sample is large and clearly skewed": of_shape,
        }

    def _own_notes(self) -> list[str]:
        law, data = self._law, self.model._data
        if self.model._shape.is_normal or law.nu <= 1:
            return [] if law.nu == math.inf else ["sigma is a scale, not a standard deviation."]
        if law.nu == math.inf:
            means = list(mean_and_factor(law.root, law.slant, law.tau)[0])
        else:
            means = [sigma * error.mean() for sigma, error in (marginal(law, j) for j in range(len(law.slant)))]
        shift = ", ".join(f"{mean:.6g}" for mean in means)
        if data.var_weights is not None or data.exog_scale is not None:
            shift += ", times the row's scale over sigma"
        return [
            "The intercept is a location, not a mean, and sigma is a scale, not a standard deviation. "
            f"The mean{' of the log' * data.log} is exog @ beta plus {shift}."
        ]


class CensoredESNResultsWrapper(FitResultsWrapper):
    """Labels the results where the input was labelled."""


wrapper.populate_wrapper(CensoredESNResultsWrapper, CensoredESNResults)
