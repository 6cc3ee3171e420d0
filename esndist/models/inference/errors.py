"""The error X of one response as an `ErrorDistribution`: an ESN(0, 1, lam, tau) variable over sqrt(W).

`mixing` is the distribution of the scale variable W, which gives heavy tails; W is 1 if `nu` is infinite. `norm` is
``sqrt(1 + lam^2)``. The ESN is a normal variable given that a correlated one, the selection variable, is positive.
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from ...distributions.est import EST
from ...distributions.frozen import warn_unless
from ...engines.choice import default_tolerance
from ...engines.parameters import Parameters
from ...engines.scale_mixture.engine import ScaleMixture, with_tails
from ...engines.scale_mixture.tilting import log_mgf
from ...engines.truncation import Truncation
from ...gaussian.special import LOG_SQRT_2PI
from ...mixing.variable import ScaleVariable
from ...runtime.arrays import Array, Mask

_INSTEAD = 'Ask for which="quantile", such as the median with q=0.5, or which="exceedance".'


def check_mean(mixing: ScaleVariable) -> None:
    if not mixing.has_mean(of_exponential=False):
        raise ValueError(f"the mean does not exist, since nu = {mixing.nu:.4g} is not above 1. {_INSTEAD}")


def check_arithmetic_mean(mixing: ScaleVariable, upper: Array | None) -> None:
    """Raise ValueError unless exp(X) has a mean. In a scale mixture it has one only below an `upper` bound."""
    if not mixing.has_mean(of_exponential=True) and (upper is None or np.isinf(upper).any()):
        cause = "under log=True it is infinite with any finite nu, unless a right limit bounds the values"
        raise ValueError(f"the mean does not exist: {cause}. {_INSTEAD}")


def checked_log_mgf(engine: Truncation | ScaleMixture, t: Array, given_box: bool) -> Array:
    """The log moment generating function of a truncated distribution, with a warning if it misses its tolerance."""
    (value, error), tol = log_mgf(engine, t, given_box)
    warn_unless(error, tol, "the log of an arithmetic mean")
    return value


@lru_cache(maxsize=64)
def _quantile(lam: float, tau: float, mixing: Any, q: float) -> float:
    """One quantile, cached because a profile asks for the same one as each coefficient moves."""
    return float(EST(0.0, 1.0, lam, tau, nu=mixing).ppf(q))


class SkewError:
    """The error of a regression, the same in every row. The protocol `ErrorDistribution` describes the methods."""

    def __init__(self, lam: float, tau: float, mixing: ScaleVariable) -> None:
        self.lam, self.tau, self.mixing, self._norm = lam, tau, mixing, math.hypot(1, lam)
        self._is_symmetric = not lam and (mixing.is_constant or not tau)

    @cached_property
    def _frozen(self) -> EST:
        return EST(0.0, 1.0, self.lam, self.tau, nu=self.mixing.argument)

    def take(self, rows: Mask) -> "SkewError":
        return self

    def pdf(self, x: Array) -> Array:
        return np.asarray(self._frozen.pdf(x))

    @np.errstate(divide="ignore")
    def logcdf(self, x: Array) -> Array:
        return self.mixing.log_cdf(x) if self._is_symmetric else np.asarray(self._frozen.logcdf(x))

    def logsf(self, x: Array) -> Array:
        return self.logcdf(-x) if self._is_symmetric else np.asarray(self._frozen.logsf(x))

    def ppf(self, q: Array) -> Array:
        x = self.mixing.ppf(q) if self._is_symmetric else np.full(len(q), np.nan)
        if len(rest := q[missed := np.isnan(x)]):  # those with no closed form need a search
            all_same = (rest == rest[0]).all()
            x[missed] = _quantile(self.lam, self.tau, self.mixing, rest[0]) if all_same else self._frozen.ppf(rest)
        return x

    def mean(self) -> float:
        check_mean(self.mixing)
        return self.lam / self._norm * self.mixing.mills_ratio(self.tau / self._norm, -1)

    @np.errstate(all="ignore")
    def _partial_mean(self, a: Array, b: Array) -> Array:
        """``E[X; a < X < b]``, by parts: at a and at b, a term for the density and one for the selection variable."""
        lam, norm, tau_tilde = self.lam, self._norm, self.tau / self._norm
        log_total = self.mixing.log_selection(tau_tilde) + LOG_SQRT_2PI

        def term(c: Array, index: Array) -> Array:
            """``E[phi(c sqrt(W)) Phi(index sqrt(W)) / sqrt(W)]``, over the probability of selection."""
            return np.where(np.isinf(c), 0.0, np.exp(self.mixing.log_expectation(-1, np.abs(c), index) - log_total))

        density = [term(x, self.tau + lam * x) for x in (a, b)]
        selection = [lam / norm * term(np.array([tau_tilde]), norm * x + lam * tau_tilde) for x in (a, b)]
        return np.asarray((density[0] - selection[0]) - (density[1] - selection[1]))

    def between(self, a: Array, b: Array) -> tuple[Array, Array]:
        if (np.isinf(a) | np.isinf(b)).any():
            check_mean(self.mixing)
        if not 1.001 <= self.mixing.nu < math.inf:  # the formula cancels in a normal tail, and is singular at nu = 1
            inside = self._frozen.truncate(a, b)
            return inside.mass(), inside.mean()
        mass, up = np.empty(len(a)), a > 0  # each mass is a difference in the smaller tail, which keeps its digits
        mass[up] = np.exp(self.logsf(a[up])) - np.exp(self.logsf(b[up]))
        mass[~up] = np.exp(self.logcdf(b[~up])) - np.exp(self.logcdf(a[~up]))
        return mass, self._partial_mean(a, b) / np.where(mass > 0, mass, 1.0)

    def log_mgf(self, t: Array, a: Array | None = None, b: Array | None = None) -> Array:
        check_arithmetic_mean(self.mixing, b)
        if a is None or b is None:  # the ESN's density times exp(t x) is a multiple of ESN(t, 1, lam, tau + lam t)
            tilted = (self.tau + self.lam * t) / self._norm
            return np.asarray(t * t / 2 + log_ndtr(tilted) - log_ndtr(self.tau / self._norm))
        one, lam = np.ones((1, 1)), np.array([self.lam])  # Sigma = 1, so it is its own Cholesky factor
        params = Parameters(np.zeros((len(t), 1)), one, one[None], lam[None], np.full(len(t), self.tau))
        normal = Truncation(params, a[:, None], b[:, None], default_tolerance(1), (one, lam) if len(t) == 1 else None)
        return checked_log_mgf(with_tails(normal, self.mixing), t[:, None], False)[:, 0] if len(t) else t
