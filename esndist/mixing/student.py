"""The scale variable of Student's t, ``W ~ Gamma(nu / 2, rate nu / 2)``, with closed forms for `ScaleVariable`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, polygamma, stdtr, stdtrit

from ..gaussian.box import Rows
from ..gaussian.draws import Random
from ..gaussian.special import LOG_SQRT_2PI
from ..runtime.arrays import Array
from .trapezoid import log_stretch, log_widening
from .variable import ScaleVariable


def _stirling_rest(x: float) -> float:
    """``x log x - x - log Gamma(x)``, without the cancellation at a large x."""
    if x < 30:  # from 30 on, Stirling's series is exact to rounding
        return x * math.log(x) - x - float(gammaln(x))
    return 0.5 * math.log(x / (2 * math.pi)) - (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / x / x) / x / x) / x / x) / x


def _log_moment(nu: float, power: int) -> float:
    """``log E[sqrt(W)^power] = log Gamma((nu + power) / 2) - log Gamma(nu / 2) - (power / 2) log(nu / 2)``."""
    more = (nu + power) / 2
    return _stirling_rest(nu / 2) - _stirling_rest(more) + more * math.log1p(power / nu) - power / 2


class StudentScale(ScaleVariable):
    """The errors are Student's t, or skew-t, on `nu` degrees of freedom."""

    NAME = "t"

    @property
    def argument(self) -> float:  # what a distribution takes as its `nu`
        return self.nu

    def log_density(self, u: Array) -> Array:  # of u = log W
        excess = np.expm1(u) - u
        if self.nu > 1e4:  # the difference cancels near 0, which matters only where W is concentrated there
            series = np.polynomial.polynomial.polyval(u, [1 / math.factorial(k) for k in range(2, 10)]) * u * u
            excess = np.where(np.abs(u) < 0.03, series, excess)
        return _stirling_rest(self.nu / 2) - self.nu / 2 * excess

    def score(self, u: Array) -> Array:  # the derivative of `log_density` in nu
        return np.asarray((math.log(self.nu / 2) - digamma(self.nu / 2) + u - np.expm1(u)) / 2)

    def complete_scores(self, u: Array, slopes: Array) -> Array:
        """Terms whose posterior mean is the score in `nu`, with u moving as ``1 / sqrt(nu)``, so that less cancels."""
        nu, grown = self.nu, np.expm1(u)
        # (log(nu / 2) - digamma(nu / 2) - 1 / nu) / 2
        rest = (math.log(nu / 2) - digamma(nu / 2) - 1 / nu) / 2 if nu < 500 else (1 / 6 - 1 / 15 / nu / nu) / nu / nu
        return np.asarray(rest + (u - grown) / 2 + u * (grown / 4 - slopes / (2 * nu)))

    def draws(self, random: Random, size: int) -> Array:
        return random.standard_gamma(self.nu / 2, size) / (self.nu / 2)

    def log_expectation(self, power: int, distance: Array, index: Array, log_unit: Any = 0.0) -> Array:
        """``log E[sqrt(W)^power exp(-W distance^2 / 2) Phi(sqrt(W) index)]``: a t kernel times a t cdf."""
        nu, stretch = self.nu, log_stretch(distance, self.nu, log_unit)
        narrowed = index * np.exp(log_unit - 0.5 * (stretch - math.log1p(power / nu)))  # over `log_widening`
        return _log_moment(nu, power) - (nu + power) / 2 * stretch + self.at(nu + power).log_cdf(narrowed)

    def log_cdf(self, x: Array) -> Array:
        """The log t cdf. A far tail is ``density (nu + x^2) / (nu |x|) 2F1(1/2, 1; nu / 2 + 1; -nu / x^2)``."""
        nu, size = self.nu, np.abs(x)
        tail = np.log(stdtr(nu, -size))
        if (far := (size > 30) & (size < np.inf)).any():
            size, series = size[far], np.ones(np.count_nonzero(far))
            for k in range(11, -1, -1):
                series = 1 - series * ((k + 0.5) * (nu / (nu / 2 + 1 + k))) / size / size
            tail[far] = _log_moment(nu, 1) - LOG_SQRT_2PI - (nu - 1) / 2 * log_stretch(size, nu) + np.log(series / size)
        return np.where(x > 0, np.log1p(-np.exp(tail)), tail)

    def ppf(self, q: Array) -> Array:  # the quantiles of t, or NaN where they are inaccurate
        x, tail = stdtrit(self.nu, q), np.minimum(q, 1 - q)
        with np.errstate(all="ignore"):  # scipy's quantile stops short in the far tail of a small nu
            return np.where((tail == 0) | (np.abs(self.log_cdf(-np.abs(x)) - np.log(tail)) < 1e-8), x, np.nan)

    def selected_inverse_mean(self, tau_tilde: Array, square: Array) -> Array:  # E[1 / W] given selection
        return 1 + (1 + square) / (self.nu - 1)  # (nu + E[T^2]) / (nu - 1), for the selection variable T

    def moment(self, power: int) -> float:  # E[sqrt(W)^power]
        return math.exp(_log_moment(self.nu, power)) if self.nu + power > 0 else math.inf

    def log_moments(self) -> tuple[float, float]:  # the mean and variance of log W
        return float(digamma(self.nu / 2)) - math.log(self.nu / 2), float(polygamma(1, self.nu / 2))

    def _mean_widening_slope(self) -> float:  # the derivative of E[1 / sqrt(W)] in nu
        nu = self.nu
        log_slope = (1 / nu + digamma((nu - 1) / 2) - digamma(nu / 2)) / 2 if nu < 1e4 else -(0.75 + 1 / nu) / nu / nu
        return self.moment(-1) * float(log_slope)

    def conditionals(self, count: int, distances: Array) -> Iterator[tuple[Rows, ScaleVariable, Array]]:
        with np.errstate(divide="ignore"):
            widening = np.exp(log_widening(distances, self.nu, count))
        yield slice(None), self.at(self.nu + count), widening  # given `count` coordinates, W is a rescaled Gamma
