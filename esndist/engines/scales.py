"""Integrals over the scale variable of a Student law, ``W ~ Gamma(nu / 2, rate nu / 2)``, by the trapezoid rule.

Given a point of d coordinates at a squared distance q, W is ``Gamma((nu + d) / 2, rate (nu + q) / 2)``. So in
``u = log W`` every integrand is a mixture of such curves, and two things are known beforehand: the step at which the
rule meets a tolerance, and, from the least q in the box, the largest u that matters. Nodes are added towards small W
until the rest is negligible, or is a geometric series. Lengths and W are held as logarithms, since a tail of a small
nu has mass beyond the range of a float.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, stdtr

from ..runtime.jit import Array, Ints, Mask

_SHARE = 0.05  # of the tolerance, for each of the step, the upper end and the lower end
_MOST_NODES = 12_000  # enough to go from the centre to the largest float, at any scale


def _stirling_rest(x: float) -> float:
    """``x log x - x - log Gamma(x)``, without the cancellation at a large x."""
    if x < 30:
        return x * math.log(x) - x - float(gammaln(x))
    return 0.5 * math.log(x / (2 * math.pi)) - (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / x / x) / x / x) / x / x) / x


def log_scale_density(u: Array, nu: float) -> Array:
    """Of ``u = log W``."""
    series = np.polynomial.polynomial.polyval(u, [1 / math.factorial(k) for k in range(2, 10)]) * u * u
    return _stirling_rest(nu / 2) - nu / 2 * np.where(np.abs(u) < 0.03, series, np.expm1(u) - u)


def log_stretch(length: Array, nu: float, log_unit: Array | float = 0.0) -> Array:
    """``log(1 + length^2 / nu)``, with no overflow. Here and below, the length is in units of ``exp(log_unit)``."""
    return np.logaddexp(0.0, 2 * np.log(length) + (2 * log_unit - math.log(nu)))


def log_widening(length: Array, nu: float, count: int, log_unit: Array | float = 0.0) -> Array:
    """``log sqrt((nu + length^2) / (nu + count))``: what the scale gains, given so many coordinates this far out."""
    return 0.5 * (log_stretch(length, nu, log_unit) - math.log1p(count / nu))


def log_t_density(length: Array, nu: float, d: int = 1, log_unit: Array | float = 0.0) -> Array:
    """Of the standard t in d dimensions, at this distance from its centre."""
    half, more = nu / 2, (nu + d) / 2
    # log Gamma(more) - log Gamma(half) - (d / 2) log(half)
    gain = _stirling_rest(half) - _stirling_rest(more) + more * math.log1p(d / nu) - d / 2
    return gain - d / 2 * math.log(2 * math.pi) - more * log_stretch(length, nu, log_unit)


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
    log_distance: Array  # (n,), of the box from the centre
    log_reach: Array  # (n,), a length beyond every finite limit; from there, the box looks like a cone
    log_spans: Array  # (n, p), a length beyond both limits of each coordinate; infinite if it has an open side

    @property
    def decay(self) -> Array:
        """nu plus the number of two-sided coordinates: in the end, the mass falls as this power of sqrt(W)."""
        return np.asarray(self.nu + (self.log_spans < np.inf).sum(axis=1))

    def likeliest(self, count: int) -> Array:
        """The mode of u given so many coordinates at the box's distance, ``log((nu + count) / (nu + distance^2))``."""
        return -2 * log_widening(np.ones(1), self.nu, count, self.log_distance)

    def decays(self, powers: Array, narrow: Mask) -> Array:
        """The powers of sqrt(W) with which product moments fall, where only the ``narrow`` coordinates are confined.

        The others grow as ``1 / sqrt(W)``. A narrow one does not grow, and its probability falls as sqrt(W).
        """
        return np.asarray(self.nu + narrow.sum(axis=1)[:, None] - (powers @ ~narrow[:, :, None])[:, :, 0])

    def ends(self, digits: float, decay: float) -> tuple[Array, float]:
        """The largest u that matters, and the likely length of the range below it, for an integrand of this decay."""
        shape, slowest = (self.nu + self.dimension) / 2, (decay + 1) / 2
        above, below = math.sqrt(2 * digits / shape), math.sqrt(2 * digits / slowest)
        rise = math.log1p(above + above**2 / 2)
        top = self.likeliest(self.dimension) + rise
        return top, rise + max(math.log(shape / slowest), 0.0) + below + 0.36 * below**2


class Nodes(NamedTuple):
    """A rule for each box. The last node stands for all smaller W too, once it is multiplied by `beyond`.

    A box that needs fewer nodes than another begins with some of no weight.
    """

    u: Array  # (n, count)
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

    def log_shares(self, decay: Array) -> Array:
        return self.log_weights - self.log_total(decay)[:, None]

    def log_integral(self, decay: Array, errors: Array) -> tuple[Array, Array]:
        """The log of the total weight, and its error, given the relative error of each node."""
        value = self.log_total(decay)
        shares = np.exp(self.log_weights - value[:, None])
        shares[:, -1] *= self.beyond(decay)
        error = self.error + np.where(shares > 0, shares * errors, 0.0).sum(axis=1)
        return value, np.where(np.isnan(value), np.inf, error)


def _joined(rounds: list[tuple[Ints, list[Array]]]) -> list[Array]:
    """The nodes of every round, each of which serves some rows of the round before. All rows end in the last column."""
    n, first = len(rounds[0][0]), rounds[0][1]
    if len(rounds) == 1:
        return first
    if len(rounds[-1][0]) == n:
        return [np.hstack(same) for same in zip(*(parts for _, parts in rounds), strict=True)]
    counts = np.zeros(n, np.int64)
    for rows, parts in rounds:
        counts[rows] += parts[0].shape[1]
    out, starts = [np.zeros((n, counts.max(), *part.shape[2:])) for part in first], counts.max() - counts
    out[1][:] = -np.inf  # the log weights
    for rows, parts in rounds:
        columns = starts[rows, None] + np.arange(parts[0].shape[1])
        for whole, part in zip(out, parts, strict=True):
            whole[rows[:, None], columns] = part
        starts[rows] += columns.shape[1]
    return out


def integrate_scales(
    region: Region,
    evaluate: Callable[[Ints, Array], tuple[Array, ...]],
    powers: Array,
    tol: float,
    least_length: float = 0.0,
) -> Nodes:
    """``evaluate(rows, u)`` gives the normal boxes' log masses, the logs of some sizes, and any other results.

    u has a row of nodes for each of those boxes, and the sizes a last axis of length m. Each size is that of a product
    of the coordinates, whose ``powers`` have shape (n, m, p) or (1, m, p). Those whose integral is infinite are
    ignored. The nodes span at least ``least_length``.
    """
    error, finite = _SHARE * tol, (decays := region.decays(powers, region.log_spans < np.inf)) > 0
    step = trapezoid_step((region.nu + region.dimension) / 2, error)
    top, length = region.ends(-math.log(error), decays[finite].min())
    spare = 4 * (region.log_spans.size == 1)  # for a single interval, a few more nodes cost less than a second round
    count, wanted = 0, min(max(math.ceil(max(length, least_length) / step) + spare, 2), _MOST_NODES)
    rows, rounds = np.arange(len(top)), []
    log_sums, errors = np.full(decays.shape, -np.inf), np.empty(len(top))
    while True:
        u = top[rows, None] - step * np.arange(count, count + wanted)
        log_mass, log_sizes, *results = evaluate(rows, u)
        log_weights = log_mass + log_scale_density(u, region.nu) + math.log(step)
        rounds.append((rows, [u, log_weights, log_sizes, *results]))
        count, logs, log_root = count + wanted, log_weights[:, :, None] + log_sizes, 0.5 * u[:, -1:]
        peak = np.maximum(logs.max(axis=1), log_sums[rows])
        log_sums[rows] = peak + np.log(np.exp(log_sums[rows] - peak) + np.exp(logs - peak[:, None]).sum(axis=1))
        # A limit that the spread has not reached yet does not hold its coordinate back, so a term that falls here may
        # rise again before it. The rest is judged by the slowest fall that is still possible.
        slowest = region.decays(powers[rows] if len(powers) > 1 else powers, log_root + region.log_spans[rows] < 0)
        fall = np.minimum(logs[:, -2] - logs[:, -1], 0.5 * step * slowest)  # from one node to the next
        rest_share = np.where(fall > 0, np.exp(logs[:, -1] - log_sums[rows]) / np.expm1(fall), np.inf)
        # Once every limit is small against the spread, the series is right but for a term in sqrt(W).
        left = np.minimum(rest_share, 1.0) * np.exp(np.minimum(log_root + region.log_reach[rows, None], 0.0))
        left = np.where(finite[rows] & (logs[:, -1] != -np.inf), left, 0.0)
        errors[rows], unfinished = left.max(axis=1) + 2 * error, left > error
        if not unfinished.any() or count >= _MOST_NODES:
            u, log_weights, *results = _joined(rounds)
            return Nodes(u, log_weights, results, step, errors)
        needed = np.log(left / error) / np.maximum(fall, 0.25 * step * decays[rows])
        wanted = math.ceil(min(needed[unfinished].max(), 40 / step, count)) + 1
        rows = rows[unfinished.any(axis=1)]
