"""The distribution of a new row of a mixed model about its location, given the data of its group.

A new row is one more row of its group. So the probability that it falls in an interval is a ratio of two likelihoods,
and the E-step gives it. A row of no fitted group is a group by itself. Under "car1" a row with a time joins the chain
of errors there; at the time of a fitted row it is that row, whose bounds it narrows.

In units of the errors' standard deviation, z are a group's effects, r a row's error, and W the group's scale variable.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ....mixing.variable import ScaleVariable
from ....runtime.arrays import Array, Ints, Mask
from ...inference.errors import check_arithmetic_mean, check_mean
from ..e_step.choice import integrator_for
from ..e_step.groups import ONE, CensoringPattern, GroupInputs, Z
from ..e_step.posterior import log_tilted, posterior
from ..panel import Panel

_ROWS_A_PIECE = 200_000  # the most rows in one E-step, counting their copies at the nodes of W
_NODES = 30  # the typical number of nodes of the scale variable W
_NEAREST = 1 - 5e-9  # the largest correlation of a new row's error with a neighbour's, so that the chain has a density


class ObservedGroups(NamedTuple):
    """The fitted groups to which new rows are added. `panel` is None if no new row belongs to one."""

    panel: Panel | None
    inputs: GroupInputs
    skewed: bool
    mixing: ScaleVariable
    rho: float = 0.0  # errors at t and s have the correlation ``rho ** (abs(t - s) / panel.least_gap)``


class AddedRows(NamedTuple):
    """New rows. The deviation of each from its location is ``X = loadings @ z + r - centre``, with its group's z."""

    owners: Ints  # its group, or -1 for no fitted group
    loadings: Array
    centre: Array
    variance: Array  # roughly the variance of X
    place: Ints  # its position among the rows of its group, once added
    time: Array  # infinite where r is independent of the group's errors
    repeats: Mask  # whether it is the fitted row in that place
    lower: Array  # the bounds of X, which are both 0 where it repeats an exact row
    upper: Array
    rounding: Array  # a value this close to a bound is that bound


class AddedRowErrors:
    """The distribution of each new row's X given its group's data. inference/errors.py defines the public methods."""

    def __init__(self, fitted: ObservedGroups, rows: AddedRows) -> None:
        self.fitted, self.rows, self.owners = fitted, rows, rows.owners

    def take(self, rows: Any) -> "AddedRowErrors":
        return AddedRowErrors(self.fitted, AddedRows._make(field[rows] for field in self.rows))

    def _layout(self) -> tuple[Ints, Ints, Ints]:
        """Add each new row to a copy of its group: their sizes, the new rows' places, and each other row's original."""
        new, n = self.rows, len(self.owners)
        if self.fitted.panel is None:
            return np.ones(n, dtype=np.int64), np.arange(n), np.zeros(n, dtype=np.int64)
        old = self.fitted.panel.pattern
        sizes = (self.owners >= 0) * old.sizes[self.owners] + ~new.repeats
        starts, owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(n), sizes)
        places = np.arange(len(owners)) - starts[owners]
        source = old.starts[self.owners][owners] + places - ((places >= new.place[owners]) & ~new.repeats[owners])
        return sizes, starts + new.place, source

    def _chain(self, pattern: CensoringPattern, added: Ints, source: Ints) -> tuple[Array | None, Array]:
        """The correlation of each error of the joined groups with the one before, and with the new row's."""
        panel, rho, is_new = self.fitted.panel, self.fitted.rho, np.isin(np.arange(len(source)), added)
        if panel is None or panel.time is None:
            return None, is_new.astype(float)
        time = panel.time[source]
        time[added] = self.rows.time
        follows = np.diff(pattern.owners, prepend=-1) == 0
        lag_corr = np.where(follows, rho ** (np.diff(time, prepend=0.0) / panel.least_gap), 0.0)
        is_added = is_new & ~self.rows.repeats[pattern.owners]
        lag_corr = np.where(is_added | np.roll(is_added, 1), np.minimum(lag_corr, _NEAREST), lag_corr)
        distance = np.abs(time - self.rows.time[pattern.owners]) / panel.least_gap
        return lag_corr, np.where(is_new, 1.0, rho**distance)

    def _joined(self, a: Array, b: Array, tilt: Array, order: int) -> tuple[Array, Array]:
        """The log of ``E[exp(tilt X); a < X < b]`` times the group's likelihood, and the mean of X there.

        The row is exact if its bounds are equal. The mean is that with no tilt, and may need an `order` of 1.
        """
        inputs, mixing, new = self.fitted.inputs, self.fitted.mixing, self.rows
        sizes, added, source = self._layout()
        residuals, loadings = inputs.residuals[source], inputs.loadings[source]
        lower, upper = inputs.lower[source], inputs.upper[source]
        anchor = np.clip(0.0, a, b)  # the point of the interval that is nearest to the mean
        residuals[added], lower[added], upper[added] = anchor + new.centre, a - anchor, b - anchor
        loadings[added] = new.loadings
        exact = lower == upper
        pattern = CensoringPattern(sizes, exact, ~exact & (np.isfinite(lower) | np.isfinite(upper)))
        lag_corr, correlations = self._chain(pattern, added, source)
        integrator = integrator_for(pattern, len(inputs.lam_chol), self.fitted.skewed, lag_corr is not None)
        inputs = GroupInputs(residuals, lower, upper, loadings, lag_corr, inputs.lam_chol, np.zeros(len(a)))
        if tilt.any():
            return log_tilted(integrator, inputs, mixing, added, tilt, correlations) - tilt * new.centre, 0 * tilt
        found = posterior(integrator, inputs, mixing, order).moments
        mean = found.mean[added] + np.einsum("ti,ti->t", new.loadings, found.seconds[:, ONE, Z]) - new.centre
        return found.loglikes, mean

    def _integrals(self, a: Any, b: Any, tilt: Any = 0.0, order: int = 0) -> tuple[Array, Array]:
        """Evaluate `_joined` once for each distinct case, in pieces. The last axis of the arguments is by row."""
        new = self.rows
        with np.errstate(invalid="ignore"):
            for bound in (new.lower, new.upper):  # a value that only rounding parts from a bound is that bound
                a, b = (np.where(np.abs(x - bound) <= new.rounding, bound, x) for x in (a, b))
        rows, a, b, tilt = np.broadcast_arrays(np.arange(len(self.owners)), a, b, tilt)
        is_known, is_density = (new.lower == new.upper)[rows], (a == b) & np.isfinite(a)
        logs, means = np.where(is_known & (a < 0) & (b >= 0), 0.0, -np.inf), np.zeros(a.shape)  # a known X is 0
        a, b = np.maximum(a, new.lower), np.minimum(b, new.upper)
        valid = ~is_known & ((a < b) | (is_density & (a == b)))
        rows, a, b, tilt = rows[valid], a[valid], b[valid], tilt[valid]
        table = np.column_stack([self.owners[rows], new.time[rows], new.loadings[rows], a, b, tilt])
        _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
        size = 1 if self.fitted.panel is None else self.fitted.panel.pattern.sizes.max()
        size *= 1 if self.fitted.mixing.is_constant else _NODES
        if len(first):
            with np.errstate(all="ignore"):
                pieces = np.array_split(first, math.ceil(min(len(first) * size / _ROWS_A_PIECE, len(first))))
                found = np.hstack([self.take(rows[i])._joined(a[i], b[i], tilt[i], order) for i in pieces])
            logs[valid], means[valid] = found[:, inverse.ravel()]
        return logs, means

    @cached_property
    def _log_total(self) -> Array:
        """The log-likelihood of each row's group."""
        if self.fitted.panel is None:
            return np.full(len(self.owners), -math.log(2) * self.fitted.skewed)  # P(selection) = 1/2
        return self._integrals(-np.inf, np.inf)[0]

    def _log_ratio(self, a: Any, b: Any, tilt: Any = 0.0) -> Array:
        """The log of ``E[exp(tilt X); a < X < b]`` given the group's data, or of the density where ``a == b``."""
        return np.asarray(self._integrals(a, b, tilt)[0] - self._log_total)

    def pdf(self, x: Array) -> Array:
        return np.exp(self._log_ratio(x, x))

    def _log_tail(self, x: Array, is_lower: Mask | bool) -> Array:
        """The log of a tail probability. The smaller tail is integrated, so that one near 1 keeps its digits."""
        below = x < 0
        small = self._log_ratio(np.where(below, -np.inf, x), np.where(below, x, np.inf))
        with np.errstate(divide="ignore"):  # a known value lies wholly in one tail
            return np.where(below == is_lower, small, np.log1p(-np.exp(small)))

    def logcdf(self, x: Array) -> Array:
        return self._log_tail(x, True)

    def logsf(self, x: Array) -> Array:
        return self._log_tail(x, False)

    def ppf(self, q: Array) -> Array:
        """Quantiles, by Newton's method on the smaller tail's log against asinh(x), which straightens power tails."""
        if (is_known := self.rows.lower == self.rows.upper).any():
            x = np.zeros(len(q))
            x[~is_known] = self.take(~is_known).ppf(q[~is_known])
            return x
        # The log of a normal tail is best solved in x itself, so its unit is wide enough for asinh to be linear.
        width = 100.0 if self.fitted.mixing.is_constant and not self.rows.repeats.any() else 1.0
        unit, is_lower, target = width * np.sqrt(self.rows.variance), q <= 0.5, np.log(np.minimum(q, 1 - q))
        symmetric = self.fitted.mixing.ppf(q)  # the start for a row of no fitted group, if it has a closed form
        v = np.arcsinh(np.where((self.owners < 0) & ~np.isnan(symmetric), symmetric, ndtri(q)) / width)
        low, high = np.arcsinh(self.rows.lower / unit), np.arcsinh(self.rows.upper / unit)
        v = np.where(v <= low / 2, low / 2, np.where(v >= high / 2, high / 2, v))  # the mean, 0, is within the bounds
        for count in range(60):
            tail = self._log_tail(x := unit * np.sinh(v), is_lower)
            step = np.where(is_lower, 1, -1) * (target - tail) * np.exp(tail - self._log_ratio(x, x))
            step = np.clip(step / (unit * np.cosh(v)), -2 - count, 2 + count)  # short steps first, within a bracket
            low, high = np.where(step > 0, v, low), np.where(step < 0, v, high)
            with np.errstate(invalid="ignore"):
                v = np.where((low <= v + step) & (v + step <= high), v + step, (low + high) / 2)
            if not (np.abs(step) > 1e-5 / width).any():  # the next step would be its square
                break
        return np.asarray(unit * np.sinh(v))

    def mean(self) -> float:
        if (self.owners < 0).any():
            check_mean(self.fitted.mixing)
        return 0.0  # X is centred; the check raises an error if the tails leave it no mean

    def between(self, a: Array, b: Array) -> tuple[Array, Array]:
        if ((self.owners < 0) & np.isinf(b - a)).any():
            check_mean(self.fitted.mixing)
        logs, means = self._integrals(a, b, order=1)
        return np.exp(logs - self._log_total), means

    def log_mgf(self, t: Array, a: Array | None = None, b: Array | None = None) -> Array:
        check_arithmetic_mean(self.fitted.mixing, b)
        return self._log_ratio(-np.inf if a is None else a, np.inf if b is None else b, t)
