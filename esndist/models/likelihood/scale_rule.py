"""Rules for the integral over each unit's scale variable, ``W ~ Gamma(nu / 2, rate nu / 2)``, in any model.

Given W, a unit is one of the model without `nu`, once its residuals, its bounds and `tau` are multiplied by sqrt(W).
So an E-step is that model's, at some nodes in ``u = log W``. Given a point of d coordinates at a squared distance q,
W is ``Gamma((nu + d) / 2, rate (nu + q) / 2)``, so every integrand is a mixture of such curves.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammainccinv, ndtr, roots_hermitenorm

from ...engines.scales import log_scale_density, log_t_cdf, trapezoid_step
from ...runtime.jit import Array, Ints

# Minus the log of a unit's error: beside exact integrals, beside a lattice's, and in the early steps of a search.
EXACT, ON_POINTS, DRAFT = 21.0, 12.0, 9.0
_COUNTS = (3, 4, 6, 8, 10)  # of Gauss nodes, at each level of a lattice
_DEEPEST = 500.0  # in u; squares underflow soon after
_NUDGE = 1e-4  # in log(nu)

Slope = Callable[[Array], Array]  # from a u for each unit to the derivative in u of its log-likelihood given W


class Units(NamedTuple):
    """How many coordinates each has: exact ones, and exact or bounded ones, among which a selection counts."""

    exact: Ints
    most: Ints


@dataclass(frozen=True)
class Nodes:
    """A run of nodes for each unit. Sums are along the last axis."""

    nu: float
    owners: Ints
    starts: Ints
    u: Array
    log_weights: Array
    motion: tuple[Array, Array] | None = None  # the derivatives of `log_weights` and `u` in nu, for a fixed rule

    @cached_property
    def roots(self) -> Array:
        """sqrt(W)."""
        return np.exp(0.5 * self.u)

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def weighed(self, loglikes: Array) -> tuple[Array, Array]:
        """From those given W: each unit's log-likelihood, and each node's share in it."""
        logs = loglikes + self.log_weights
        top = np.maximum.reduceat(logs, self.starts)
        weights = np.exp(logs - top[self.owners])
        total = self.sums(weights)
        return top + np.log(total), weights / total[self.owners]

    def nu_scores(self, shares: Array, slopes: Array) -> Array:
        """Each unit's derivative in nu.

        Fisher's identity would give it as a difference of terms nu times its size. They cancel beforehand if the
        nodes are taken to move, as ``1 / sqrt(nu)``.
        """
        if self.motion is not None:
            return self.sums(shares * (self.motion[0] + self.motion[1] * slopes))
        nu, u, grown = self.nu, self.u, np.expm1(self.u)
        # (log(nu / 2) - digamma(nu / 2) - 1 / nu) / 2
        rest = (math.log(nu / 2) - digamma(nu / 2) - 1 / nu) / 2 if nu < 500 else (1 / 6 - 1 / 15 / nu / nu) / nu / nu
        return np.asarray(rest + self.sums(shares * ((u - grown) / 2 + u * (grown / 4 - slopes / (2 * nu)))))


def log_selection(tt: float, nu: float) -> float:
    """The log of the probability that a unit is seen."""
    return float(log_t_cdf(np.array([tt]), nu)[0]) if tt else -math.log(2)


def log_selection_slope(tt: float, nu: float) -> float:
    """Its derivative in nu."""
    return (log_selection(tt, nu * (1 + _NUDGE)) - log_selection(tt, nu * (1 - _NUDGE))) / (2 * _NUDGE * nu)


def peaks(nu: float, units: Units, slope: Slope) -> Array:
    """Roughly the mode of each unit's u, where ``nu W + E[W q] = nu + d``. The secant method, on the logs of these."""
    total, u = nu + units.most, np.zeros(len(units.most))
    step = miss = rate = 0 * u
    for count in range(30):
        before, square, own = miss, units.most - 2 * slope(u), nu * np.exp(u)
        miss = np.log((own + square) / total)
        if count:
            rate = np.where(np.abs(step) > 1e-3, (miss - before) / step, rate)
        else:  # a bounded coordinate adds about 1 to the square, at any W
            rate = (own + np.maximum(square - (units.most - units.exact), 0.0)) / (own + square)
        rate = np.minimum(np.maximum(rate, (nu + units.exact) / (2 * total)), 1.0)
        step = -miss - np.minimum(np.maximum(miss / rate - miss, -2.0), 2.0)
        step[~np.isfinite(step)] = 0.0  # such a unit has no likelihood, as the nodes will show
        u = u + step
        # A step of 0.6 standard deviations leaves a small part of that, unless it began on the plateau of a small nu.
        if (step * step * total).max() < 0.7 and not (total - own - square > 0.4 * (nu + units.exact)).any():
            break
    return u


def trapezoid(
    nu: float, units: Units, centres: Array, digits: float, reach: Any = 0.0, order: Any = 0, phases: Any = 0.0
) -> Nodes:
    """The trapezoid rule about these modes, for the likelihood over ``sqrt(W)^order``.

    The step suits the narrowest curve, and the ends the widest: they lie where it has fallen by ``digits + reach``.
    Where its left tail is long, the nodes spread out along it, since less of the integral is at stake there.
    """
    counts, kinds = np.unique(units.most, return_inverse=True)
    step = np.array([trapezoid_step((nu + count) / 2, math.exp(-digits)) for count in counts.tolist()])[kinds]
    decay = nu + units.exact
    fall = 2 * (digits + reach) / np.maximum(decay - order, 1e-3)
    # The two roots of exp(u) - 1 - u = fall. That on the right has a margin for an error in the mode.
    left = np.minimum(fall - np.expm1(-np.sqrt(2 * fall) - fall / 3), _DEEPEST)
    right = np.log1p((rise := 2 * (digits + reach + 2) / decay * (1 + 1 / (1 + decay))) + np.sqrt(2 * rise))
    width = 0.15 * left * (left > 2.2 * right)
    first = np.floor(np.where(width > 0, -0.65 * left, -left) / step - phases)
    sizes = (np.ceil(right / step - phases - 0.5) - first + 1).astype(np.int64)
    starts, owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    t = (np.arange(len(owners)) + (first + phases - starts)[owners]) * step[owners]
    spread = np.exp((t / left[owners] + 0.5) * (-1 / 0.15)) * (width > 0)[owners]  # du / dt - 1
    # u is the centre where t is 0, and just beyond the left end at the first t.
    u = centres[owners] + t - width[owners] * (spread - math.exp(-0.5 / 0.15))
    density = log_scale_density(u, nu) if nu > 1e6 else log_scale_density(np.zeros(1), nu) - nu / 2 * (np.expm1(u) - u)
    return Nodes(nu, owners, starts, u, density + np.log(step[owners] * (1 + spread)))


def integrated(
    nu: float, units: Units, slope: Slope, evaluate: Callable[[Nodes], Any], digits: float, order: Any = 0
) -> tuple[Nodes, Any, float]:
    """Nodes that reach far enough, what `evaluate` gives there, and the rule's error in the sum over the units.

    The first field of what it gives is the log-likelihood at each node.
    """
    centres, error = peaks(nu, units, slope), math.exp(-digits)
    for reach in (0.0, digits, 4 * digits):
        nodes = trapezoid(nu, units, centres, digits, reach, order)
        found = evaluate(nodes)
        shares = nodes.weighed(found[0])[1]
        ends = shares[nodes.starts] + shares[nodes.starts - 1]
        if not ends.max() > 30 * error:
            break
        centres = np.log(nodes.sums(shares * nodes.roots**2))
    return nodes, found, float(ends.sum()) / 3 + len(centres) * error


def gauss_count(level: int) -> int:
    return _COUNTS[min(level, len(_COUNTS) - 1)]


@cache
def _normal_rule(count: int) -> tuple[Array, Array]:
    """The upper tail at each Gauss-Hermite node, and the log of its weight."""
    points, weights = roots_hermitenorm(count)
    return ndtr(-points), np.log(weights / weights.sum())


class GaussRule:
    """A few nodes for each unit, which move smoothly with nu: for integrals on fixed points, planned at one law.

    Each unit's W is close to ``Gamma((nu + d) / 2, rate (nu + q) / 2)`` for some d and q. The nodes are the quantiles
    of that law which match those of Gauss and Hermite's rule.
    """

    def __init__(self, nu: float, units: Units, slope: Slope, count: int) -> None:
        u, self.count = peaks(nu, units, slope), count
        here, below = 2 * slope(u), 2 * slope(u - 0.3)  # each is d - q W
        d = np.rint(np.nan_to_num(here + (below - here) / -math.expm1(-0.3)))
        self.d = np.minimum(np.maximum(d, units.exact), units.most)
        self.q = np.maximum(np.nan_to_num(self.d - here), 0.0) * np.exp(-u)
        self.distinct, self.kinds = np.unique(self.d, return_inverse=True)
        self.starts, self.owners = self.count * np.arange(len(u)), np.repeat(np.arange(len(u)), self.count)
        self._last: Nodes | None = None

    def _placed(self, nu: float) -> tuple[Array, Array]:
        (tails, log_weights), shapes = _normal_rule(self.count), (nu + self.distinct[:, None]) / 2
        own = np.log(gammainccinv(shapes, tails) / shapes)
        densities = np.array([log_scale_density(row, nu + d) for row, d in zip(own, self.distinct, strict=True)])
        u = own[self.kinds] - np.log1p((self.q - self.d) / (nu + self.d))[:, None]
        return (log_weights - densities[self.kinds] + log_scale_density(u, nu)).ravel(), u.ravel()

    def nodes(self, nu: float) -> Nodes:
        if (last := self._last) is None or last.nu != nu:
            (log_weights, u), up, down = (self._placed(nu * (1 + side * _NUDGE)) for side in (0, 1, -1))
            motion = (up[0] - down[0]) / (2 * _NUDGE * nu), (up[1] - down[1]) / (2 * _NUDGE * nu)
            self._last = last = Nodes(nu, self.owners, self.starts, u, log_weights, motion)
        return last
