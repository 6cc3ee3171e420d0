"""Integrals over the scale variable of a Student law, ``W ~ Gamma(nu / 2, rate nu / 2)``, by the trapezoid rule.

Given a point of d coordinates at a squared distance q, W is ``Gamma((nu + d) / 2, rate (nu + q) / 2)``. So in
``u = log W`` every integrand is a mixture of such curves, and two things are known beforehand: the step at which the
rule meets a tolerance, and, from the least q in the box, the largest u that matters. Nodes are added towards small W
until the rest is negligible, or is a geometric series.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, stdtr

from ..runtime.jit import Array

_SHARE = 0.05  # of the tolerance, for each of the step, the upper end and the lower end
_MOST_NODES, _LEAST_U = 4000, -1380.0


def _stirling_rest(x: float) -> float:
    """``x log x - x - log Gamma(x)``, without the cancellation at a large x."""
    if x < 30:
        return x * math.log(x) - x - float(gammaln(x))
    return 0.5 * math.log(x / (2 * math.pi)) - (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / x / x) / x / x) / x / x) / x


def log_scale_density(u: Array, nu: float) -> Array:
    """Of ``u = log W``."""
    series = np.polynomial.polynomial.polyval(u, [1 / math.factorial(k) for k in range(2, 10)]) * u * u
    return _stirling_rest(nu / 2) - nu / 2 * np.where(np.abs(u) < 0.03, series, np.expm1(u) - u)


def log_stretch(length: Array, nu: float) -> Array:
    """``log(1 + length^2 / nu)``, with no overflow."""
    return np.logaddexp(0.0, 2 * np.log(length) - math.log(nu))


def log_widening(length: Array, nu: float, count: int) -> Array:
    """``log sqrt((nu + length^2) / (nu + count))``: what the scale gains, given so many coordinates this far out."""
    return 0.5 * (log_stretch(length, nu) - math.log1p(count / nu))


def log_t_density(length: Array, nu: float, d: int = 1) -> Array:
    """Of the standard t in d dimensions, at this distance from its centre."""
    half, more = nu / 2, (nu + d) / 2
    # log Gamma(more) - log Gamma(half) - (d / 2) log(half)
    gain = _stirling_rest(half) - _stirling_rest(more) + more * math.log1p(d / nu) - d / 2
    return gain - d / 2 * math.log(2 * math.pi) - more * log_stretch(length, nu)


def log_t_cdf(x: Array, nu: float) -> Array:
    """Far out, the tail is ``density (nu + x^2) / (nu |x|) 2F1(1/2, 1; nu / 2 + 1; -nu / x^2)``."""
    size = np.abs(x)
    tail = np.log(stdtr(nu, -size))
    if (far := (size > 30) & (size < np.inf)).any():
        size, series = size[far], np.ones(np.count_nonzero(far))
        for k in range(11, -1, -1):
            series = 1 - series * ((k + 0.5) * (nu / (nu / 2 + 1 + k))) / size / size
        tail[far] = log_t_density(size, nu) + log_stretch(size, nu) - np.log(size) + np.log(series)
    return np.where(x > 0, np.log1p(-np.exp(tail)), tail)


@lru_cache(maxsize=256)
def trapezoid_step(shape: float, error: float) -> float:
    """The step in u at which the rule has this error on a Gamma curve: ``2 |Gamma(shape + 2 pi i / step) / Gamma|``."""
    digits = math.log(2 / error)
    omega = math.sqrt(2 * shape * digits) + digits
    for _ in range(8):  # Newton's method on Stirling's formula
        ratio = omega / shape
        fall = omega * math.atan(ratio) - (shape - 0.5) / 2 * math.log1p(ratio * ratio)
        omega -= (fall - digits) / (math.atan(ratio) + 0.5 * ratio / shape / (1 + ratio * ratio))
    return 2 * math.pi / omega


def geometric_sum(step: float, decay: Array) -> Array:
    """A node and all below it, over that node, for an integrand that falls as this power of sqrt(W)."""
    return np.asarray(-1 / np.expm1(-0.5 * step * np.where(decay > 0, decay, np.nan)))


class Region(NamedTuple):
    """What the rule needs to know of a batch of boxes, in standard deviations."""

    nu: float
    dimension: int  # the most coordinates that have limits, the selection variable included
    distance: Array  # (n,), of the box from the centre
    reach: Array  # (n,), a length beyond every finite limit; from there, the box looks like a cone
    decay: Array  # (n,), nu plus the number of two-sided coordinates: the mass falls as this power of sqrt(W)

    def ends(self, digits: float, decay: float) -> tuple[Array, float]:
        """The largest u that matters, and the likely length of the range below it, for an integrand of this decay."""
        shape, slowest = (self.nu + self.dimension) / 2, (decay + 1) / 2
        above, below = math.sqrt(2 * digits / shape), math.sqrt(2 * digits / slowest)
        rise = math.log1p(above + above**2 / 2)
        top = math.log1p(self.dimension / self.nu) - log_stretch(self.distance, self.nu) + rise
        return top, rise + max(math.log(shape / slowest), 0.0) + below + 0.36 * below**2


class Nodes(NamedTuple):
    """A rule for each box. The last node stands for all smaller W too, once it is multiplied by `beyond`."""

    log_weights: Array  # (n, count), of the scale variable and the normal box together
    results: list[Array]  # each (n, count, ...)
    step: float
    error: Array  # (n,), relative to the integral of each size

    def beyond(self, decay: Array) -> Array:
        return geometric_sum(self.step, decay)

    def log_total(self, decay: Array) -> Array:
        top = self.log_weights.max(axis=1)
        weights = np.exp(self.log_weights - top[:, None])
        return np.asarray(top + np.log(weights.sum(axis=1) + weights[:, -1] * (self.beyond(decay) - 1)))

    def shares(self, decay: Array) -> Array:
        return np.exp(self.log_weights - self.log_total(decay)[:, None])


def integrate_scales(
    region: Region, evaluate: Callable[[Array], tuple[Array, ...]], orders: Array, tol: float
) -> Nodes:
    """``evaluate(sqrt(W))`` gives the normal boxes' log masses, the logs of some sizes, and any other results.

    Its argument has shape (n, count), and the sizes (n, count, m). As W vanishes, each size grows as ``sqrt(W)`` to
    minus its entry of ``orders``, which has shape (n, m). Those whose integral is infinite are ignored.
    """
    error, decays = _SHARE * tol, region.decay[:, None] - orders
    step, finite = trapezoid_step((region.nu + region.dimension) / 2, error), decays > 0
    top, length = region.ends(-math.log(error), decays[finite].min(initial=region.decay.min()))
    count, wanted, parts = 0, max(math.ceil(length / step), 2), []
    while True:
        u = top[:, None] - step * np.arange(count, count + wanted)
        log_mass, *rest = evaluate(np.exp(0.5 * u))
        parts.append([log_mass + log_scale_density(u, region.nu) + math.log(step), *rest])
        log_weights, log_sizes, *results = (
            parts[0] if not count else (np.hstack(same) for same in zip(*parts, strict=True))
        )
        count, logs = count + wanted, log_weights[:, :, None] + log_sizes
        terms = np.exp(logs - logs.max(axis=1, keepdims=True))
        fall = np.minimum(logs[:, -2] - logs[:, -1], 0.5 * step * decays)  # from one node to the next
        rest_share = np.where(fall > 0, terms[:, -1] / np.expm1(fall), np.inf) / terms.sum(axis=1)
        # Once every limit is small against the spread, the series is right but for a term in sqrt(W).
        left = np.minimum(rest_share, 1.0) * np.minimum(np.exp(0.5 * u[:, -1]) * region.reach, 1.0)[:, None]
        left = np.where(finite & (terms[:, -1] != 0), left, 0.0)
        if not (left > error).any() or count > _MOST_NODES or u.min() < _LEAST_U:
            return Nodes(log_weights, [log_sizes, *results], step, left.max(axis=1) + 2 * error)
        needed = np.log(left / error) / np.maximum(fall, 0.25 * step * decays)
        wanted = math.ceil(min(needed[left > error].max(), 40 / step, count)) + 1
