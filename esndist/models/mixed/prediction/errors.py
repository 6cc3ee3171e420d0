"""The distribution of a new row of a mixed model about its location, given the data of its group.

A new row is one more row of its group. So the probability that it falls in an interval is a ratio of two likelihoods,
and the E-step gives it. A row of no fitted group is a group by itself. Under "car1" a row with a time joins the chain
of errors there; at the time of a fitted row it is that row, whose bounds it narrows.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ....mixing.variable import ScaleVariable
from ....runtime.jit import Array, Ints, Mask
from ...inference.errors import check_arithmetic_mean, check_mean
from ..e_step.conditional import log_tilted, posterior
from ..e_step.groups import GroupInputs, Pattern
from ..panel import integrator_for

_ROWS_A_PIECE = 200_000
_NODES = 30  # of a scale variable, as a rule
_NEAREST = 1 - 5e-9  # the largest correlation of a new row's error with a neighbour's, so that the chain has a density


class Fitted(NamedTuple):
    """The groups that new rows join."""

    pattern: Pattern | None
    cells: GroupInputs
    skewed: bool
    mixing: ScaleVariable
    time: Array | None = None  # errors at t and s have the correlation ``rho ** (abs(t - s) / gap)``
    rho: float = 0.0
    gap: float = 1.0


class Joining(NamedTuple):
    """New rows. The error of each is ``X = loadings @ z + r - centre``, with the z of group `owners`."""

    owners: Ints  # -1 for no fitted group
    loadings: Array
    centre: Array
    variance: Array  # roughly that of X
    place: Ints  # among the rows of its group, once it has joined them
    time: Array  # infinite where r is independent of the group's errors
    repeats: Mask  # whether it is the fitted row in that place
    lower: Array  # the bounds of X, which are both 0 where it repeats an exact row
    upper: Array
    rounding: Array  # a value this close to a bound is that bound

    @classmethod
    def alone(cls, loadings: Array, centre: Array, variance: Array) -> "Joining":
        zeros, far = np.zeros(len(centre), dtype=np.int64), np.full(len(centre), np.inf)
        return cls(zeros - 1, loadings, centre, variance, zeros, far, zeros > 0, -far, far, np.zeros(len(centre)))


class JoiningError:
    """The `ErrorDistribution` of new rows, each given the data of its group."""

    def __init__(self, fitted: Fitted, rows: Joining) -> None:
        self.fitted, self.rows, self.owners = fitted, rows, rows.owners

    def take(self, rows: Any) -> "JoiningError":
        return JoiningError(self.fitted, Joining._make(field[rows] for field in self.rows))

    def _layout(self) -> tuple[Ints, Ints, Ints]:
        """Of the joined groups: their sizes, the position of each new row, and the fitted row behind each other row."""
        old, new, n = self.fitted.pattern, self.rows, len(self.owners)
        if old is None:
            return np.ones(n, dtype=np.int64), np.arange(n), np.zeros(n, dtype=np.int64)
        sizes = (self.owners >= 0) * old.sizes[self.owners] + ~new.repeats
        starts, owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(n), sizes)
        places = np.arange(len(owners)) - starts[owners]
        source = old.starts[self.owners][owners] + places - ((places >= new.place[owners]) & ~new.repeats[owners])
        return sizes, starts + new.place, source

    def _chain(self, pattern: Pattern, own: Ints, source: Ints) -> tuple[Array | None, Array]:
        """The correlation of each error of the joined groups with the one before, and with the new row's."""
        fitted, is_own = self.fitted, np.isin(np.arange(len(source)), own)
        if fitted.time is None:
            return None, is_own.astype(float)
        time = fitted.time[source]
        time[own] = self.rows.time
        follows = np.diff(pattern.owners, prepend=-1) == 0
        links = np.where(follows, fitted.rho ** (np.diff(time, prepend=0.0) / fitted.gap), 0.0)
        is_added = is_own & ~self.rows.repeats[pattern.owners]
        links = np.where(is_added | np.roll(is_added, 1), np.minimum(links, _NEAREST), links)
        return links, np.where(is_own, 1.0, fitted.rho ** (np.abs(time - self.rows.time[pattern.owners]) / fitted.gap))

    def _joined(self, a: Array, b: Array, tilt: Array, order: int) -> tuple[Array, Array]:
        """The log of ``E[exp(tilt X); a < X < b]`` times the group's likelihood, and the mean of X there.

        The row is exact if its bounds are equal. The mean is that with no tilt, and may need an `order` of 1.
        """
        cells, mixing, new = self.fitted.cells, self.fitted.mixing, self.rows
        sizes, own, source = self._layout()
        residuals, lower, upper, loadings = (field[source] for field in cells[:4])
        anchor = np.clip(0.0, a, b)  # the point of the interval that is nearest to the mean
        residuals[own], lower[own], upper[own] = anchor + new.centre, a - anchor, b - anchor
        loadings[own] = new.loadings
        exact = lower == upper
        pattern = Pattern(sizes, exact, ~exact & (np.isfinite(lower) | np.isfinite(upper)))
        links, correlations = self._chain(pattern, own, source)
        integrator = integrator_for(pattern, len(cells.lam_chol), self.fitted.skewed, links is not None)
        cells = GroupInputs(residuals, lower, upper, loadings, links, cells.lam_chol, np.zeros(len(a)))
        if tilt.any():
            return log_tilted(integrator, cells, mixing, own, tilt, correlations) - tilt * new.centre, 0 * tilt
        found = posterior(integrator, cells, mixing, order).moments
        mean = found.mean[own] + np.einsum("ti,ti->t", new.loadings, found.seconds[:, -1, :-2]) - new.centre
        return found.loglikes, mean

    def _snapped(self, x: Array) -> Array:
        """A limit that was the fitted row's bound is that bound again, whatever the change of units did to it."""
        for bound in (self.rows.lower, self.rows.upper):
            with np.errstate(invalid="ignore"):
                x = np.where(np.abs(x - bound) <= self.rows.rounding, bound, x)
        return x

    def _integrals(self, a: Any, b: Any, tilt: Any = 0.0, order: int = 0) -> tuple[Array, Array]:
        """`_joined` for each distinct question, in pieces. The last axis of the arguments is by row."""
        new = self.rows
        rows, a, b, tilt = np.broadcast_arrays(np.arange(len(self.owners)), self._snapped(a), self._snapped(b), tilt)
        is_known, is_density = (new.lower == new.upper)[rows], (a == b) & np.isfinite(a)
        logs, means = np.where(is_known & (a < 0) & (b >= 0), 0.0, -np.inf), np.zeros(a.shape)
        a, b = np.maximum(a, new.lower), np.minimum(b, new.upper)
        valid = ~is_known & ((a < b) | (is_density & (a == b)))
        rows, a, b, tilt = rows[valid], a[valid], b[valid], tilt[valid]
        table = np.column_stack([self.owners[rows], new.time[rows], new.loadings[rows], a, b, tilt])
        _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
        size = 1 if self.fitted.pattern is None else self.fitted.pattern.sizes.max()
        size *= 1 if self.fitted.mixing.is_constant else _NODES
        if len(first):
            with np.errstate(all="ignore"):
                pieces = np.array_split(first, math.ceil(min(len(first) * size / _ROWS_A_PIECE, len(first))))
                found = np.hstack([self.take(rows[i])._joined(a[i], b[i], tilt[i], order) for i in pieces])
            logs[valid], means[valid] = found[:, inverse.ravel()]
        return logs, means

    @cached_property
    def _whole(self) -> Array:
        """The log-likelihood of each row's group."""
        if self.fitted.pattern is None:
            return np.full(len(self.owners), -math.log(2) * self.fitted.skewed)
        return self._integrals(-np.inf, np.inf)[0]

    def pdf(self, x: Array) -> Array:
        return np.exp(self._integrals(x, x)[0] - self._whole)

    def _log_tail(self, x: Array, is_lower: Mask | bool) -> Array:
        """The smaller tail is integrated, so that a probability near 1 keeps its digits."""
        below = x < 0
        small = self._integrals(np.where(below, -np.inf, x), np.where(below, x, np.inf))[0] - self._whole
        with np.errstate(divide="ignore"):  # a known value lies wholly in one tail
            return np.where(below == is_lower, small, np.log1p(-np.exp(small)))

    def logcdf(self, x: Array) -> Array:
        return self._log_tail(x, True)

    def logsf(self, x: Array) -> Array:
        return self._log_tail(x, False)

    def ppf(self, q: Array) -> Array:
        """Newton's method on the log of the smaller tail, which is concave: it converges from any start."""
        if (is_known := self.rows.lower == self.rows.upper).any():
            x = np.zeros(len(q))
            x[~is_known] = self.take(~is_known).ppf(q[~is_known])
            return x
        if not self.fitted.mixing.is_constant or self.rows.repeats.any():
            return self._bracketed_ppf(q)
        x, is_lower, aim = ndtri(q) * np.sqrt(self.rows.variance), q <= 0.5, np.log(np.minimum(q, 1 - q))
        for _ in range(30):
            tail = self._log_tail(x, is_lower)
            step = np.where(is_lower, 1, -1) * (aim - tail) * np.exp(tail + self._whole - self._integrals(x, x)[0])
            x = x + step
            if not (np.abs(step) > 1e-5).any():  # the next would be its square
                break
        return np.asarray(x)

    def _bracketed_ppf(self, q: Array) -> Array:
        """The same in asinh(x), in which a power tail is straight, and within a bracket."""
        unit, is_lower, aim = np.sqrt(self.rows.variance), q <= 0.5, np.log(np.minimum(q, 1 - q))
        symmetric = self.fitted.mixing.ppf(q)  # the start for a row of no fitted group, if it has a closed form
        v = np.arcsinh(np.where((self.owners < 0) & ~np.isnan(symmetric), symmetric, ndtri(q)))
        low, high = np.arcsinh(self.rows.lower / unit), np.arcsinh(self.rows.upper / unit)
        v = np.where(v <= low / 2, low / 2, np.where(v >= high / 2, high / 2, v))  # the mean, 0, is within the bounds
        for count in range(60):
            tail = self._log_tail(x := unit * np.sinh(v), is_lower)
            step = np.where(is_lower, 1, -1) * (aim - tail) * np.exp(tail + self._whole - self._integrals(x, x)[0])
            step = np.clip(step / (unit * np.cosh(v)), -2 - count, 2 + count)
            low, high = np.where(step > 0, v, low), np.where(step < 0, v, high)
            with np.errstate(invalid="ignore"):
                v = np.where((low <= v + step) & (v + step <= high), v + step, (low + high) / 2)
            if not (np.abs(step) > 1e-5).any():
                break
        return np.asarray(unit * np.sinh(v))

    def mean(self) -> float:
        if (self.owners < 0).any():
            check_mean(self.fitted.mixing)
        return 0.0

    def between(self, a: Array, b: Array) -> tuple[Array, Array]:
        if ((self.owners < 0) & np.isinf(b - a)).any():
            check_mean(self.fitted.mixing)
        logs, means = self._integrals(a, b, order=1)
        return np.exp(logs - self._whole), means

    def log_mgf(self, t: Array, a: Array | None = None, b: Array | None = None) -> Array:
        check_arithmetic_mean(self.fitted.mixing, b)
        return np.asarray(self._integrals(-np.inf if a is None else a, np.inf if b is None else b, t)[0] - self._whole)
