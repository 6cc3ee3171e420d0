"""Expectations and the entropy of univariate scale mixtures.

They are integrals over ``v = asinh(t)``, with ``t = (x - centre) / width``. A tail of index nu is exponential in v, so
what lies beyond the last panel (interval of quadrature) has a closed form. A *size* is a sum of absolute values.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import exprel, gammainc

from ...runtime.arrays import Array
from ..expectations import Function, over_panels, unfolded_parts
from ..folding import Folding, unfolded
from .engine import AnyMixture, ScaleMixture
from .univariate import centre_and_width

_ENDS = 160.0, 340.0, 700.0  # the v up to which t^4, t^2 and t are finite
_CUTS = np.array([0.0, -2.0, 2.0, -5.0, 5.0, -15.0, 15.0, -50.0, 50.0])  # the panel ends, in v
_FRACTIONS = 0.97 ** np.arange(180)  # the fractions of an end that are tried in its place
_LEAST_LOG_WEIGHT = -660.0  # the log density of v below which it nearly underflows
_FLAT = 1e-9  # a rate of decay in v that rounding cannot tell from zero
_RATE_ROUNDING = 1e-13  # a change in that rate which shows no trend


class _Standardised:
    """One distribution in the coordinates t and v."""

    def __init__(self, engine: ScaleMixture) -> None:
        centre, width = centre_and_width(engine)
        self.engine, self.width, self.base, self.offset = engine, width.item(), centre.base.item(), centre.offset.item()
        self.log_total, self.mass_error = (part.item() for part in engine.log_total)
        self.limits = [self.v_of(limit.item()) for limit in (engine.a, engine.b)]
        scale = engine.params.scale.item()
        self._unit = max(self.width, scale)  # in which the distance from mu cannot overflow
        self._log_unit = math.log(self._unit) - math.log(scale)
        self._shift = (self.base - engine.params.loc.item()) / self._unit
        self._log_factor = float(np.log(self.width)) - math.log(scale) - self.log_total

    def t_of(self, x: Array | float) -> Array:
        return np.asarray(np.subtract(x, self.base) / self.width - self.offset)

    def v_of(self, x: float) -> float:
        if np.isfinite(t := self.t_of(x)):
            return math.asinh(t)
        return math.copysign(np.log(abs(x - self.base)) - np.log(self.width / 2), t)

    def x_of(self, v: float) -> float:
        return np.float64(self.base + self.width * (self.offset + math.sinh(v)))

    def log_density(self, t: Array) -> Array:
        """The log density of t, as if t were inside the truncation limits."""
        y = self._shift + self.width / self._unit * (self.offset + t)
        return self.engine.log_density_at(slice(None), y.reshape(-1, 1), self._log_unit) + self._log_factor

    def skew_edge(self) -> Array:
        """Some t about the point where the density's skewing factor rises, if it is steep. Far out, it is wider."""
        params, nu = self.engine.params, self.engine.mixing.nu
        if abs(lam := params.lam_chol.item()) <= 3:
            return np.empty(0)
        z = -params.tau.item() / lam  # where tau + lam z = 0
        rise = math.sqrt((nu + z * z) / (nu + 1)) / lam
        return self.t_of(params.loc.item() + params.scale.item() * (z + rise * np.array([-30.0, -3.0, 0.0, 3.0, 30.0])))


def _between(integrand: Function, low: float, high: float, edge: Array) -> Array:  # the integral, its error and size
    cuts = np.unique(np.clip([low, high, *_CUTS, *np.arcsinh(edge)], low, high))
    return over_panels(integrand, cuts, cuts[1:-1], most_panels=400) if len(cuts) > 1 else np.full(3, np.nan)


def _end(axis: _Standardised, function: Function, wanted: float, limit: float) -> float:
    """The v nearest to ``wanted``, up to ``limit``, where the density does not underflow and nothing overflows."""
    tried = (wanted if abs(wanted) < abs(limit) else limit) * _FRACTIONS
    log_weights = axis.log_density(np.sinh(tried)) + np.log(np.cosh(tried))  # the log density of v
    kept = (log_weights > _LEAST_LOG_WEIGHT) & (axis.width * np.cosh(tried) + abs(axis.base) < 1e308)
    if tried[0] == limit and kept[0]:
        return limit
    for index, end in enumerate(ends := tried[kept].tolist()):
        with suppress(OverflowError):
            if (size := abs(function(axis.x_of(end)))) < np.inf:
                return end if not index or size > 1e150 else ends[0]  # an infinite value that is no overflow counts
    return ends[0] if ends else math.nan


def _beyond(integrand: Function, end: float, limit: float, nu: float) -> Array:
    """The integral from ``end`` to ``limit``, its error and its size, if the integrand goes on falling as it does."""
    if end == limit:
        return np.zeros(3)
    step, length = abs(end) / 20, abs(limit - end)
    values = np.array([integrand(end * share) for share in (0.9, 0.95, 1.0)])
    if not np.isfinite(values).all() or abs(np.sign(values).sum()) < 3:  # no power of x: only the density surely falls
        return np.array([0.0, np.abs(values).max() * min(length, 1 / min(nu, 1.0)), 0.0])
    earlier, rate = np.log(values[:-1] / values[1:]) / step  # the rates of decay in v over the last two steps
    if length == np.inf and rate <= _FLAT:
        # With a logarithmic factor the rate is c - k / v, and the integral is infinite only if c is not positive.
        certain = rate + 19 * max(rate - earlier, 0.0) <= _FLAT and max(nu, -rate) > 10 * _FLAT  # the sum estimates c
        return np.array([values[-1] * np.inf, 0.0 if certain else np.nan, np.inf])
    span = 1 / rate if length == np.inf else length * exprel(-rate * length)  # the integral of exp(-rate v)
    horizon = min(length, 1 / rate) if rate > 0 else length  # over which the change of the rate adds up
    rest, change = values[-1] * span, abs(rate - earlier)
    drift = max(change - _RATE_ROUNDING, 0.0) * horizon / step
    return np.array([rest, abs(rest) * (change + drift) * horizon, abs(rest)])


def _integral(engine: ScaleMixture, function: Function) -> Array:
    """The expectation under one distribution, its error, and its size."""
    axis = _Standardised(engine)

    def integrand(v: float) -> float:
        weight = math.exp(axis.log_density(np.array([math.sinh(v)])).item() + math.log(math.cosh(v)))
        return weight * function(axis.x_of(v)) if weight else 0.0

    ends = [_end(axis, function, math.copysign(_ENDS[0], limit), limit) for limit in axis.limits]
    sums = _between(integrand, ends[0], ends[1], axis.skew_edge())
    for end, limit in zip(ends, axis.limits, strict=True):
        rest = _beyond(integrand, end, limit, engine.mixing.nu)
        for wanted in _ENDS[1:]:  # further, while the rest matters or the probability there exceeds exp(-37)
            if end == limit or (rest[1] + rest[2] <= 1e-12 * sums[2] and engine.mixing.nu * abs(end) > 37):
                break
            if abs(further := _end(axis, function, math.copysign(wanted, limit), limit)) > abs(end):
                sums += _between(integrand, min(end, further), max(end, further), np.empty(0))
                end, rest = further, _beyond(integrand, further, limit, engine.mixing.nu)
        sums += rest
    return sums


def expectation(engine: Any, function: Function, lower: float, upper: float, conditional: bool) -> tuple[float, float]:
    """The expectation of a function on an interval inside the support of a batch of one, and its relative error."""
    normal, function = unfolded_parts(engine, function, lower, upper)
    with np.errstate(all="ignore"):
        parts = [ScaleMixture(normal.take(slice(row, row + 1)), engine.mixing) for row in range(normal.n)]
        logs, errors = np.hstack([part.log_total for part in parts])
        total, mass_error = (np.logaddexp.reduce(logs), 0.0) if conditional else unfolded(engine).log_total
        sums = np.array([_integral(part, function) for part in parts])
        sums[:, 1] += np.where(sums[:, 2] < np.inf, sums[:, 2] * (errors + mass_error), 0.0)
        # A probability may underflow where its product with the integral does not.
        value, error, size = (np.sign(sums) * np.exp(np.log(np.abs(sums)) + (logs - total)[:, None])).sum(axis=0)
        return value, error / size if error else 0.0


def entropy(engine: AnyMixture) -> tuple[float, float]:
    """The entropy of a batch of one, and its error relative to 1 or, if it is larger, to the entropy of t."""
    axis, nu, folded = _Standardised(unfolded(engine)), engine.mixing.nu, isinstance(engine, Folding)
    limits, edge, farthest = axis.limits, axis.skew_edge(), _ENDS[0]
    zero = axis.t_of(0.0).item()
    if folded:  # only the side of zero on which the centre lies, with the other mirrored onto it
        limits = [-np.inf, math.asinh(zero)] if zero > 0 else [math.asinh(zero), np.inf]
        edge, farthest = np.append(edge, 2 * zero - edge), max(farthest, 45 + math.asinh(abs(zero)))

    def weight_and_log_density(v: float) -> tuple[float, float]:
        t = np.sinh(v)
        log_density = np.logaddexp.reduce(axis.log_density(np.array([t, 2 * zero - t] if folded else [t])))
        return np.exp(log_density + np.log(np.cosh(v))), log_density

    def integrand(v: float) -> float:
        weight, log_density = weight_and_log_density(v)
        return -weight * log_density if weight else 0.0

    ends = np.clip(limits, -farthest, farthest)  # in v
    value, error, size = _between(integrand, ends[0], ends[1], edge)
    for end, length in zip(ends, np.abs(limits - ends), strict=True):
        if length > 0:  # at s beyond the end, the weight has fallen by exp(-nu s), and the log density by (nu + 1) s
            weight, log_density = weight_and_log_density(end)
            surprise = -log_density * gammainc(1, nu * length) + (1 + 1 / nu) * gammainc(2, nu * length)
            rest = weight / nu * surprise if weight else 0.0
            value, size = value + rest, size + abs(rest)
    return value + np.log(axis.width), error / max(size, 1.0) + 2 * axis.mass_error
