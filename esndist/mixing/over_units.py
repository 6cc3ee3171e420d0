"""The trapezoid rule over W for the units of a model, each of which has its own W and its own range of nodes.

A unit is a row of a regression or a group of a mixed model, and W divides its covariance. The nodes lie about the mode
of ``u = log W`` given its data. With d coordinates at a squared Mahalanobis distance q, and a tail index nu, that
density is near the "Gamma curve" ``exp((nu + d) u / 2 - (nu + q) W / 2)``. *Digits* are minus the log of an error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..runtime.arrays import Array, Ints
from .trapezoid import trapezoid_step
from .variable import ScaleVariable

# The digits for a unit whose normal integrals are exact, for one that uses quasi-Monte Carlo, and early in a search.
EXACT_DIGITS, QMC_DIGITS, DRAFT_DIGITS = 21.0, 12.0, 9.0
_DEEPEST = 500.0  # the most that u goes below its mode; squares underflow soon after

Slope = Callable[[Array], Array]  # from a u for each unit to the derivative in u of its log-likelihood given W
Found = TypeVar("Found")
Evaluate = Callable[["UnitNodes"], tuple[Array, Found]]  # gives each node's posterior probability, and any result


class Dimensions(NamedTuple):
    """How many normal coordinates each unit has."""

    exact: Ints  # those observed exactly
    most: Ints  # the exact ones, the censored ones and any selection variable


@dataclass(frozen=True)
class UnitNodes:
    """A run of nodes for each unit, one run after another. Sums are along the last axis."""

    mixing: ScaleVariable
    owners: Ints  # the unit of each node
    starts: Ints  # the first node of each unit
    u: Array
    log_weights: Array
    motion: Array | None = None  # the derivatives of `u` and of `log_weights` in nu, if the nodes move with it

    @cached_property
    def sqrt_w(self) -> Array:
        return np.exp(0.5 * self.u)

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def weighed(self, loglikes: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood and each node's posterior probability, from the log-likelihoods given W."""
        logs = loglikes + self.log_weights
        top = np.maximum.reduceat(logs, self.starts, axis=-1)
        weights = np.exp(logs - top.take(self.owners, axis=-1))
        total = self.sums(weights)
        return top + np.log(total), weights / total.take(self.owners, axis=-1)

    def nu_scores(self, shares: Array, slopes: Array) -> Array:
        """Each unit's derivative in `nu`, from the nodes' posterior probabilities and their `Slope`."""
        if self.motion is None:
            return self.sums(shares * self.mixing.complete_scores(self.u, slopes))
        return self.sums(shares * (self.motion[0] * slopes + self.motion[1]))


def posterior_modes(nu: float, dimensions: Dimensions, slope: Slope) -> Array:
    """Roughly the mode of each unit's u, where ``nu W + E[W q] = nu + d``, by the secant method on the log ratio."""
    total, u = nu + dimensions.most, np.zeros(len(dimensions.most))
    step = residual = rate = 0 * u  # `rate` is the slope of `residual` in u
    for count in range(30):
        before, square, nu_w = residual, dimensions.most - 2 * slope(u), nu * np.exp(u)  # square is E[W q]
        residual = np.log((nu_w + square) / total)
        if count:
            rate = np.where(np.abs(step) > 1e-3, (residual - before) / step, rate)
        else:  # a bounded coordinate adds about 1 to the square, at any W
            rate = (nu_w + np.maximum(square - (dimensions.most - dimensions.exact), 0.0)) / (nu_w + square)
        rate = np.minimum(np.maximum(rate, (nu + dimensions.exact) / (2 * total)), 1.0)
        step = -residual - np.minimum(np.maximum(residual / rate - residual, -2.0), 2.0)  # about -residual / rate
        step[~np.isfinite(step)] = 0.0  # such a unit has no likelihood, as the nodes will show
        u = u + step
        # After a step below 0.6 sd (u has variance 2 / total) the mode is near, unless u is on a small nu's flat tail.
        if (step * step * total).max() < 0.7 and not (total - nu_w - square > 0.4 * (nu + dimensions.exact)).any():
            break
    return u


def _rule_about(
    mixing: ScaleVariable, dimensions: Dimensions, modes: Array, digits: float, extra: Any, order: Any, phases: Any
) -> UnitNodes:
    """The trapezoid rule about these modes, for the likelihood over ``sqrt(W)^order``.

    The step suits the narrowest curve, and the ends the widest: they lie where it has fallen by ``digits + extra``.
    Where its left tail is long, the nodes spread out along it, since less of the integral is at stake there.
    """
    nu, centres = mixing.nu, np.minimum(modes, mixing.largest)
    counts, which = np.unique(dimensions.most, return_inverse=True)
    step = np.array([trapezoid_step((nu + count) / 2, math.exp(-digits)) for count in counts.tolist()])[which]
    decay = nu + dimensions.exact  # the likelihood falls as this power of sqrt(W) towards W = 0
    fall = 2 * (digits + extra) / np.maximum(decay - order, 1e-3)
    # The two roots of exp(u) - 1 - u = fall. That on the right has a margin for an error in the mode.
    left = np.minimum(fall - np.expm1(-np.sqrt(2 * fall) - fall / 3), _DEEPEST)
    right = np.log1p((rise := 2 * (digits + extra + 2) / decay * (1 + 1 / (1 + decay))) + np.sqrt(2 * rise))
    width = 0.15 * left * (left > 2.2 * right)  # of the exponential stretch of a long left tail, or 0
    first = np.floor(np.where(width > 0, -0.65 * left, -left) / step - phases)  # the stretch covers the rest of `left`
    right = mixing.last_point(centres + right, step, digits + extra) - centres
    sizes = (np.ceil(right / step - phases - 0.5) - first + 1).astype(np.int64)
    starts, owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    t = (np.arange(len(owners)) + (first + phases - starts)[owners]) * step[owners]
    spread = np.exp((t / left[owners] + 0.5) * (-1 / 0.15)) * (width > 0)[owners]  # du / dt - 1
    # u is the centre where t is 0, and just beyond the left end at the first t.
    points = centres[owners] + t - width[owners] * (spread - math.exp(-0.5 / 0.15))
    u, log_weights = mixing.nodes(points, step[owners])
    return UnitNodes(mixing, owners, starts, u, log_weights + np.log1p(spread))


def unit_nodes(
    mixing: ScaleVariable, dimensions: Dimensions, slope: Slope, digits: float, extra: Any = 0.0, phases: Any = 0.0
) -> UnitNodes:
    """A rule whose ends are not checked, but allow for `extra` more digits; shifted by `phases` times its step."""
    if mixing.is_constant:
        units = np.arange(len(dimensions.most))
        return UnitNodes(mixing, units, units, np.zeros(len(units)), np.zeros(len(units)))
    return _rule_about(mixing, dimensions, posterior_modes(mixing.nu, dimensions, slope), digits, extra, 0, phases)


def integrate_units(
    mixing: ScaleVariable, dimensions: Dimensions, slope: Slope, evaluate: Evaluate[Found], digits: float, order: Any
) -> tuple[Found, float]:
    """What `evaluate` finds on a rule that reaches far enough, and the rule's error in the sum over the units.

    The rule is lengthened while its end nodes have too much posterior probability. It also serves ``W^(-order / 2)``.
    """
    modes, error = posterior_modes(mixing.nu, dimensions, slope), math.exp(-digits)
    for extra in (0.0, digits, 4 * digits):
        nodes = _rule_about(mixing, dimensions, modes, digits, extra, order, 0.0)
        shares, found = evaluate(nodes)
        ends = shares[nodes.starts] + shares[nodes.starts - 1]  # the first and the last nodes
        if not ends.max() > 30 * error:
            break
        modes = np.log(nodes.sums(shares * nodes.sqrt_w**2))
    return found, float(ends.sum()) / 3 + len(modes) * error
