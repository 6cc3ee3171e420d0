"""The trapezoid rule over W for a batch of boxes, whose distance from the centre is known beforehand.

W divides a normal covariance, so the *spread* is ``1 / sqrt(W)``; nu is the tail index. The distance gives the largest
``u = log W`` that matters. Nodes are added towards small W until the rest is negligible, or is a geometric series. So
the rule also serves the farthest tails, and moments that barely exist. *Digits* are minus the log of an error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints, Mask
from .trapezoid import gamma_curve_ends, geometric_sum, log_widening, trapezoid_step
from .variable import ScaleVariable

Evaluate = Callable[[Ints, Array], tuple[Array, ...]]  # from some boxes, and a row of u for each, to results there
_SHARE = 0.05  # the share of the tolerance for each of the step, the upper end and the lower end
_MOST_NODES = 12_000  # enough to go from the centre to the largest float, at any scale


class Region(NamedTuple):
    """What the rule needs to know of a batch of boxes, in standard deviations."""

    mixing: ScaleVariable
    dimension: int  # the most coordinates that have limits, the selection variable included
    log_distance: Array  # (n,), of the box from the centre
    log_extent: Array  # (n,), a length beyond every finite limit; at that scale, the box is nearly a cone
    log_spans: Array  # (n, p), a length beyond both limits of each coordinate; infinite if it has an open side

    @property
    def decay(self) -> Array:
        """nu plus the number of two-sided coordinates: in the end, the mass falls as this power of sqrt(W)."""
        return np.asarray(self.mixing.nu + (self.log_spans < np.inf).sum(axis=1))

    def likeliest(self, count: int) -> Array:
        """The mode of u given so many coordinates at the box's distance, ``log((nu + count) / (nu + distance^2))``."""
        return -2 * log_widening(np.ones(1), self.mixing.nu, count, self.log_distance)

    def decays(self, powers: Array, narrow: Mask) -> Array:
        """The powers of sqrt(W) with which product moments fall, where only the ``narrow`` coordinates are confined.

        The others grow as ``1 / sqrt(W)``. A narrow one does not grow, and its probability falls as sqrt(W).
        """
        return np.asarray(self.mixing.nu + narrow.sum(axis=1)[:, None] - (powers @ ~narrow[:, :, None])[:, :, 0])

    def step(self, error: float) -> float:  # the step in u at which the rule has this relative error
        return trapezoid_step((self.mixing.nu + self.dimension) / 2, error)

    def ends(self, digits: float, decay: float, step: float = 0.0) -> tuple[Array, float]:
        """The rule's greatest point, and the likely length of the range below it, for an integrand of this decay."""
        above, below = gamma_curve_ends((self.mixing.nu + self.dimension) / 2, decay, digits)
        unbounded = self.likeliest(self.dimension) + above  # the greatest point if W has no upper bound
        if self.mixing.largest == math.inf:
            return unbounded, above + below
        # A bounded W may not fall at all before its end. Then only the box's distance brings the rule's top lower.
        far = math.log(self.mixing.nu + self.dimension) - 2 * self.log_distance + above + 2 * step
        top = np.where(far < self.mixing.largest, far, self.mixing.last_point(unbounded, step, digits))
        return top, above + below + (top - np.minimum(unbounded, self.mixing.largest)).max(initial=0.0)


class BoxNodes(NamedTuple):
    """A rule for each box. The last node stands for all smaller W too, once it is multiplied by `beyond`.

    A box that needs fewer nodes than another begins with some of no weight.
    """

    u: Array  # (n, count)
    log_weights: Array  # (n, count), of the scale variable and the normal box together
    results: list[Array]  # what `evaluate` gave after the log masses, each (n, count, ...)
    step: float
    error: Array  # (n,), relative to the integral of each moment's size

    def beyond(self, decay: Array) -> Array:
        """The factor by which the last node stands for all smaller W too, if the integrand falls as sqrt(W)^decay."""
        return geometric_sum(self.step, decay)

    def log_total(self, decay: Array) -> Array:  # the log of the sum of the weights, all smaller W included
        top = self.log_weights.max(axis=1)
        weights = np.exp(self.log_weights - top[:, None])
        return np.asarray(top + np.log(weights.sum(axis=1) + weights[:, -1] * (self.beyond(decay) - 1)))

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
        for joined, part in zip(out, parts, strict=True):
            joined[rows[:, None], columns] = part
        starts[rows] += columns.shape[1]
    return out


def integrate_scales(region: Region, evaluate: Evaluate, powers: Array, tol: float, lowest: Any = np.inf) -> BoxNodes:
    """A rule that meets `tol` for m product moments, with exponents ``powers`` (n or 1, m, p), where they are finite.

    ``evaluate(rows, u)`` gives the normal boxes' log masses, the logs of those moments' sizes (on a last axis), and any
    other results. The nodes go down at least to the log W ``lowest``.
    """
    error, finite = _SHARE * tol, (decays := region.decays(powers, region.log_spans < np.inf)) > 0
    step = region.step(error)
    top, length = region.ends(-math.log(error), decays[finite].min(), step)
    spare = 4 * (region.log_spans.size == 1)  # for a single interval, a few more nodes cost less than a second round
    count, wanted = 0, min(max(math.ceil(max(length, np.max(top - lowest)) / step) + spare, 2), _MOST_NODES)
    rows, rounds = np.arange(len(top)), []
    log_sums, errors = np.full(decays.shape, -np.inf), np.empty(len(top))
    while True:
        u, log_weights = region.mixing.nodes(top[rows, None] - step * np.arange(count, count + wanted), step)
        log_mass, log_sizes, *results = evaluate(rows, u)
        log_weights = log_mass + log_weights
        rounds.append((rows, [u, log_weights, log_sizes, *results]))
        count, logs, log_sqrt_w = count + wanted, log_weights[:, :, None] + log_sizes, 0.5 * u[:, -1:]
        peak = np.maximum(logs.max(axis=1), log_sums[rows])
        log_sums[rows] = peak + np.log(np.exp(log_sums[rows] - peak) + np.exp(logs - peak[:, None]).sum(axis=1))
        # A limit that the spread has not reached yet does not hold its coordinate back, so a term that falls here may
        # rise again before it. The rest is judged by the slowest fall that is still possible.
        slowest = region.decays(powers[rows] if len(powers) > 1 else powers, log_sqrt_w + region.log_spans[rows] < 0)
        fall = np.minimum(logs[:, -2] - logs[:, -1], 0.5 * step * slowest)  # from one node to the next
        rest_share = np.where(fall > 0, np.exp(logs[:, -1] - log_sums[rows]) / np.expm1(fall), np.inf)
        # Once every limit is small against the spread, the series is right but for a term in sqrt(W).
        left = np.minimum(rest_share, 1.0) * np.exp(np.minimum(log_sqrt_w + region.log_extent[rows, None], 0.0))
        left = np.where(finite[rows] & (logs[:, -1] != -np.inf), left, 0.0)
        errors[rows], unfinished = left.max(axis=1) + 2 * error, left > error
        if not unfinished.any() or count >= _MOST_NODES:
            u, log_weights, *results = _joined(rounds)
            return BoxNodes(u, log_weights, results, step, errors)
        needed = np.log(left / error) / np.maximum(fall, 0.25 * step * decays[rows])  # how many more nodes
        wanted = math.ceil(min(needed[unfinished].max(), 40 / step, count)) + 1
        rows = rows[unfinished.any(axis=1)]
