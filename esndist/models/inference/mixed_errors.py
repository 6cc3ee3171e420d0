"""A mixed model's law for new rows: in the population, or in a fitted group given its data.

A new row is one more row of its group, with an error of its own. So the probability that it falls in an interval is
a ratio of two likelihoods, and the E-step gives it. A row of no fitted group is a group by itself.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ...runtime.jit import Array, Ints, Mask
from ..data.new_rows import NewRows
from ..likelihood.mixed.cells import Cells as GroupCells
from ..likelihood.mixed.cells import Moments, Pattern, tilted
from ..likelihood.mixed.law import MixedLaw
from ..likelihood.mixed.likelihood import MixedLikelihood
from ..likelihood.mixed.panel import integrator_for
from ..likelihood.mixed.scaled import ScaledGroups
from .cells import Cells
from .heavy_errors import no_arithmetic_mean, no_mean

_ROWS_A_PIECE = 200_000
_NODES = 30  # of a scale variable, as a rule


class _Fitted(NamedTuple):
    """The groups that new rows join."""

    pattern: Pattern | None
    cells: GroupCells
    skewed: bool
    nu: float


class JoiningError:
    """Has the methods of `Error`. For each row it is ``loadings @ z + r - centre``, with the z of group `owners`."""

    def __init__(self, fitted: _Fitted, owners: Ints, loadings: Array, centre: Array, variance: Array) -> None:
        self.fitted, self.owners, self.loadings, self.centre, self.variance = fitted, owners, loadings, centre, variance

    def take(self, rows: Any) -> "JoiningError":
        return JoiningError(self.fitted, self.owners[rows], self.loadings[rows], self.centre[rows], self.variance[rows])

    def _joined(self, a: Array, b: Array, tilt: Array, order: int) -> tuple[Array, Array]:
        """The log of ``E[exp(tilt X); a < X < b]`` times the group's likelihood, and the mean of X there.

        The row is exact if its bounds are equal. The mean is that with no tilt, and may need an `order` of 1.
        """
        (old, cells, skewed, nu), n, seen = self.fitted, len(a), self.owners >= 0
        sizes = np.ones(n, dtype=np.int64) + (0 if old is None else seen * old.sizes[self.owners])
        last, owners = np.cumsum(sizes) - 1, np.repeat(np.arange(n), sizes)
        source = (
            np.arange(len(owners))
            - (last + 1 - sizes)[owners]
            + (0 if old is None else old.starts[self.owners][owners])
        )
        source[last] = 0
        residuals, lower, upper, loadings = (field[source] for field in cells[:4])
        anchor = np.clip(0.0, a, b)
        residuals[last], lower[last], upper[last] = anchor + self.centre, a - anchor, b - anchor
        loadings[last] = self.loadings
        links = None if cells.links is None else cells.links[source]  # that of the first row is 0
        exact = lower == upper
        pattern = Pattern(sizes, exact, ~exact & (np.isfinite(lower) | np.isfinite(upper)))
        kind, is_last = (len(cells.slant), skewed, links is not None), np.zeros(len(owners))
        is_last[last] = 1.0
        cells, gain = GroupCells(residuals, lower, upper, loadings, links, cells.slant, np.zeros(n)), 0 * tilt
        if nu == math.inf:
            cells, gain = tilted(cells, pattern, last, tilt, is_last)
            found = integrator_for(pattern, *kind).measured(cells)
        elif tilt.any():
            return ScaledGroups(pattern, *kind).log_tilted(cells, nu, last, tilt, is_last) - tilt * self.centre, gain
        else:
            found = ScaledGroups(pattern, *kind).unscaled(cells, nu, order)
        mean = found.mean[last] + np.einsum("ti,ti->t", self.loadings, found.seconds[:, -1, :-2]) - self.centre
        return found.loglikes + gain - tilt * self.centre, mean

    def _integrals(self, a: Any, b: Any, tilt: Any = 0.0, order: int = 0) -> tuple[Array, Array]:
        """`_joined` for each distinct question, in pieces. The last axis of the arguments is by row."""
        rows, a, b, tilt = np.broadcast_arrays(np.arange(len(self.owners)), a, b, tilt)
        logs, means, valid = np.full(a.shape, -np.inf), np.zeros(a.shape), ~((a == b) & np.isinf(a))
        rows, a, b, tilt = rows[valid], a[valid], b[valid], tilt[valid]
        table = np.column_stack([self.owners[rows], self.loadings[rows], a, b, tilt])
        _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
        size = 1 if self.fitted.pattern is None else self.fitted.pattern.sizes.max()
        size *= 1 if self.fitted.nu == math.inf else _NODES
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
        return np.where(below == is_lower, small, np.log1p(-np.exp(small)))

    def logcdf(self, x: Array) -> Array:
        return self._log_tail(x, True)

    def logsf(self, x: Array) -> Array:
        return self._log_tail(x, False)

    def ppf(self, q: Array) -> Array:
        """Newton's method on the log of the smaller tail, which is concave: it converges from any start."""
        if self.fitted.nu < math.inf:
            return self._heavy_ppf(q)
        x, is_lower, aim = ndtri(q) * np.sqrt(self.variance), q <= 0.5, np.log(np.minimum(q, 1 - q))
        for _ in range(30):
            tail = self._log_tail(x, is_lower)
            step = np.where(is_lower, 1, -1) * (aim - tail) * np.exp(tail + self._whole - self._integrals(x, x)[0])
            x = x + step
            if not (np.abs(step) > 1e-5).any():  # the next would be its square
                break
        return np.asarray(x)

    def _heavy_ppf(self, q: Array) -> Array:
        """The same in asinh(x), in which a power tail is straight, and within a bracket."""
        unit, is_lower, aim = np.sqrt(self.variance), q <= 0.5, np.log(np.minimum(q, 1 - q))
        v = np.arcsinh(np.where(self.owners < 0, stdtrit(self.fitted.nu, q), ndtri(q)))
        low, high = np.full(len(q), -np.inf), np.full(len(q), np.inf)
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
        if self.fitted.nu <= 1 and (self.owners < 0).any():
            raise no_mean(self.fitted.nu)
        return 0.0

    def between(self, a: Array, b: Array) -> tuple[Array, Array]:
        if self.fitted.nu <= 1 and ((self.owners < 0) & np.isinf(b - a)).any():
            raise no_mean(self.fitted.nu)
        logs, means = self._integrals(a, b, order=1)
        return np.exp(logs - self._whole), means

    def log_mgf(self, t: Array, a: Array | None = None, b: Array | None = None) -> Array:
        if self.fitted.nu < math.inf and (b is None or np.isinf(b).any()):
            raise no_arithmetic_mean()
        return np.asarray(self._integrals(-np.inf if a is None else a, np.inf if b is None else b, t)[0] - self._whole)


class MixedPredictive:
    """A `Predictive` law, in the data's units."""

    def __init__(self, likelihood: MixedLikelihood, law: MixedLaw, beta: Array | None = None) -> None:
        law = law._replace(nu=likelihood.shape.reported_nu(law.nu))
        self.likelihood, self.law, panel = likelihood, law, likelihood.panel
        offset, matrix, _ = likelihood.direct.units
        k = len(law.coef)
        self.coef = (offset[:k] + matrix[:k, :k] @ law.coef if beta is None else beta)[:, None]
        self.sigma = law.sigma * float(panel.sample.scale[0])
        self.root, self.shift = (panel.to_effects @ part for part in law.effects())  # b = root @ z - shift

    @cached_property
    def _moments(self) -> Moments:
        return self.likelihood.moments(self.law)

    @cached_property
    def effects(self) -> tuple[Array, Array]:
        """The mean and covariance of each group's b given its data, in the order of the labels."""
        seconds = self.likelihood.panel.by_data_group(self._moments.seconds)
        mean = seconds[:, -1, :-2]
        cov = seconds[:, :-2, :-2] - mean[:, :, None] * mean[:, None, :]
        return mean @ self.root.T - self.shift, self.root @ cov @ self.root.T

    def effect_variances(self, rows: NewRows) -> Array:
        """Of each row's ``z @ b``, given the data of its group if it has one."""
        z, codes = rows.random[:, :-1], rows.random[:, -1].astype(int)
        factor = self.likelihood.panel.to_effects @ self.law.factor
        cov = np.where((codes >= 0)[:, None, None], self.effects[1][codes], factor @ factor.T)
        return np.asarray(np.einsum("ti,tij,tj->t", z, cov, z))

    def along_skew(self, z: Array) -> tuple[Array, Array]:
        """For each row, the loading of ``z @ b`` on the skewed axis, and the spread of the rest with the error."""
        slant, loadings = self.law.slant, z @ self.root
        axis = slant / np.linalg.norm(slant) if slant.any() else slant
        along = loadings @ axis
        return along, np.hypot(self.sigma, np.linalg.norm(loadings - along[:, None] * axis, axis=1))

    def cells(self, rows: NewRows) -> Cells:
        panel, skewed, z, codes = self.likelihood.panel, self.likelihood.skewed, rows.random[:, :-1], rows.random[:, -1]
        codes, seen = codes.astype(np.int64), codes >= 0
        location = rows.exog @ self.coef[:, 0] + rows.offset[:, 0] + 0 * z.sum(axis=1)  # NaN where z is
        if seen.any():
            effect = seen * np.einsum("ti,ti->t", z, self.effects[0][codes])
            fitted, scale = (
                _Fitted(panel.pattern, panel.cells(self.law), skewed, self.law.nu),
                np.full(len(z), self.sigma),
            )
            owners, loadings = np.where(seen, np.argsort(panel.groups)[codes], -1), z @ self.root / self.sigma
            variance = 1 + self.effect_variances(rows) / self.sigma**2
        else:  # one effect does for all
            (along, scale), effect, one = self.along_skew(z), 0.0, np.zeros(1)
            slant = np.array([np.linalg.norm(self.law.slant)])
            fitted = _Fitted(None, GroupCells(one, one, one, one[:, None], None, slant, one), skewed, self.law.nu)
            owners, loadings = codes, (along / scale)[:, None]
            variance = 1 + (along**2 - (z @ self.shift) ** 2) / scale**2
        if self.law.nu < math.inf:  # there may be none, and it only starts the search for a quantile
            variance = 1 + ~seen * (loadings**2).sum(axis=1)
        error = JoiningError(fitted, owners, loadings, (z @ self.shift + effect) / scale, variance)
        return Cells(error, rows.log, location + effect, scale, rows.left[:, 0], rows.right[:, 0], rows.level[:, 0])


class PredictiveLayout:
    """What the delta method and the marginal effects ask of a `Layout`."""

    p, gamma = 1, slice(0)

    def __init__(self, likelihood: MixedLikelihood, names: list[str]) -> None:
        self.likelihood, self.k, self._names = likelihood, likelihood.direct.n_coef, names

    def names(self, *_: Any) -> list[str]:
        return self._names

    def _theta(self, params: Array) -> Array:
        offset, _, inverse = self.likelihood.direct.units
        return np.asarray(inverse @ (params - offset))

    def law(self, params: Array) -> MixedPredictive:
        return MixedPredictive(
            self.likelihood, self.likelihood.direct.nearest_law(self._theta(params)), params[: self.k]
        )

    def scales(self, params: Array, exog_sizes: Array, *_: Any) -> Array:
        """Ten times the usual, since the integrals are not exact to rounding."""
        direct = self.likelihood.direct
        scales = direct.scales(self._theta(params)) * np.abs(direct.units[1].diagonal())
        scales[: self.k] = math.sqrt(params[self.likelihood.layout.scale]) / exog_sizes
        return np.asarray(10 * scales)
