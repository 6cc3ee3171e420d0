"""A batch of extended skew-t laws kept in boxes, as mixtures of ESN laws over a scale variable.

Given W, the law is the ESN with ``scale / sqrt(W)`` and ``tau * sqrt(W)`` (Arellano-Valle and Genton 2010).
"""

import math
from typing import NamedTuple

import numpy as np

from ...gaussian.box import Rows, shared_or
from ...gaussian.density import innovations
from ...gaussian.draws import Random
from ...runtime.jit import Array, Ints, Mask
from ...runtime.threads import each, slices
from ..folding import Folding
from ..parameters import Parameters
from ..scales import Region, integrate_scales, log_t_cdf, log_t_density, log_widening
from ..truncation import NUMBERS_A_PIECE, Estimate, Truncation, as_log_probability, lazy, owners_of
from .draws import draw_scales
from .fast_path import DirectMixture

TYPICAL_NODES = 32
_MOST_BITS = 800  # of a scale or a standardised point; a larger one is divided by a power of two, which is exact
_LOG_2 = math.log(2)
_LOG_THINNEST = -230.0  # of an interval over the spread; no density changes across it, and a thinner one may underflow


class Given(NamedTuple):
    """The ESN distributions given W. Each is that of ``X / 2^halvings``, so that no W makes its scale overflow."""

    normal: Truncation
    halvings: Ints  # (n, 1)


def _halvings(log_sizes: Array) -> Ints:
    """How often each row must be halved for its largest entry to be moderate."""
    return np.maximum(np.ceil(log_sizes.max(axis=1, keepdims=True) / _LOG_2) - _MOST_BITS, 0.0).astype(np.int64)


def _length(z: Array) -> Array:
    return np.asarray(np.hypot.reduce(z, axis=1, initial=0.0))


def conditional(law: Parameters, nu: float, index: Ints | list[int], values: Array) -> Parameters:
    """The law of the other coordinates given these, which has ``nu + len(index)`` degrees of freedom."""
    z = innovations(law.marginal(index).root, (values - law.loc[:, index]) / law.scale[:, index])
    wider = np.exp(log_widening(_length(z), nu, len(index)))
    given = law.conditional(index, values)
    return given._replace(scale=given.scale * wider[:, None], tau=given.tau / wider)


class Mixture:
    """Offers what a `Truncation` does, for laws with ``nu`` degrees of freedom."""

    def __init__(
        self, law: Parameters, nu: float, a: Array, b: Array, tol: float, shape: tuple[Array, Array] | None = None
    ) -> None:
        self.law, self.nu, self.a, self.b, self.tol, self.shape = law, nu, a, b, tol, shape
        self.n, self.p = law.loc.shape

    @classmethod
    def of(cls, normal: Truncation, nu: float) -> "Mixture":
        return cls(normal.law, nu, normal.a, normal.b, normal.tol, normal.shape)

    def take(self, rows: Rows) -> "Mixture":
        return Mixture(self.law.take(rows), self.nu, self.a[rows], self.b[rows], self.tol, self.shape)

    def given(self, u: Array, tol: float, rows: Ints | None = None) -> Given:
        """At these log W: one, or a row of them, for each of ``rows``, which by default are all."""
        owners = np.arange(self.n) if rows is None else rows
        owners = owners.repeat(u.shape[1]) if u.ndim > 1 else owners
        law, a, b, log_roots = self.law.take(owners), self.a[owners], self.b[owners], 0.5 * u.reshape(-1, 1)
        roots, halvings = np.exp(log_roots), np.zeros(log_roots.shape, np.int64)
        law = law._replace(tau=law.tau * roots[:, 0])
        if math.log(law.scale.max(initial=1.0)) - log_roots.min(initial=0.0) > _MOST_BITS * _LOG_2:
            halvings = _halvings(np.log(np.maximum(law.scale, 1.0)) - log_roots)
            loc, a, b = (np.ldexp(part, -halvings) for part in (law.loc, a, b))
            law, roots = law._replace(loc=loc), np.exp(log_roots + _LOG_2 * halvings)
        law = law._replace(scale=law.scale / roots)
        return Given(Truncation(law, a, b, tol, self.shape if self.p > 1 else None), halvings)

    @lazy
    def direct(self) -> DirectMixture | None:
        if self.n != 1 or not self.shape or not self.bounded.any():
            return None
        numbers = np.concatenate([*self.shape, self.law.loc, self.a, self.b, self.law.tau], axis=None)
        return DirectMixture(numbers, self.p, self.tol, self.nu)

    @lazy
    def open(self) -> Mask:
        """Whether each coordinate is unbounded on some side."""
        return np.isinf(self.a) | np.isinf(self.b)

    @lazy
    def bounded(self) -> Mask:
        """Whether some row has a limit on each coordinate."""
        return np.asarray((np.isfinite(self.a) | np.isfinite(self.b)).any(axis=0))

    @lazy
    def tt(self) -> Array:
        return self.law.tau / self.law.stretch()

    @lazy
    def log_gap(self) -> Array:
        """The log of the longest way to the box along a coordinate, in units of its scale, or zero if that is more."""
        gaps = np.maximum(np.maximum(self.a - self.law.loc, self.law.loc - self.b), self.law.scale)
        return np.asarray((np.log(gaps) - np.log(self.law.scale)).max(axis=1))

    @lazy
    def nearest(self) -> Given:
        """At ``sqrt(W) = exp(-log_gap)``, which brings each box within reach. The mode is the same at any W."""
        return self.given(-2 * self.log_gap, self.tol)

    def log_beyond(self, lengths: Array) -> Array:
        """The log of a spread against which these lengths along each coordinate are small, whatever the others are."""
        pivot = np.diagonal(self.nearest.normal.selection.factor, 0, 1, 2).min(axis=1, keepdims=True)
        scale = self.law.scale
        return np.asarray(np.log(scale + np.abs(lengths)) - np.log(scale * pivot / self.p))  # (1 + |z|) p / pivot

    @lazy
    def region(self) -> Region:
        normal, law = self.nearest.normal, self.law
        log_distance = 0.5 * np.log(np.abs(normal.selection.depth**2 - 2 * normal.centred.log_peak)) + self.log_gap
        limits = np.abs(np.stack([self.a, self.b]) - law.loc)
        farthest = np.where(limits < np.inf, limits, 0.0).max(axis=0)
        logs = self.log_beyond(np.maximum(farthest, np.abs(self.tt)[:, None] * law.scale))
        spans = np.where(self.open, np.inf, logs)
        return Region(self.nu, int(self.bounded.sum()) + 1, log_distance, logs.max(axis=1), spans)

    def joint_log_mass(self, normal: Truncation, shape: tuple[int, ...]) -> Estimate:
        """Of the box and the selection together, for the distributions that `given` returns."""
        value, error = normal.log_mass() if normal.truncated else np.zeros((2, normal.n))
        value = value + normal.selection.moments()[0] - 0.5 * normal.selection.depth**2
        return Estimate(value.reshape(shape), (error + np.spacing(np.abs(value))).reshape(shape))

    def _log_mass(self, tol: float) -> Estimate:
        if not self.bounded.any():
            return Estimate(np.zeros(self.n), np.zeros(self.n))
        if len(pieces := slices(self.n, NUMBERS_A_PIECE // (TYPICAL_NODES * (self.p + 1)))) > 1:
            return Estimate(*np.hstack(each(lambda rows: self.take(rows)._log_mass(tol), pieces)))
        if not self.bounded.all():
            index = np.flatnonzero(self.bounded)
            return Mixture(self.law.marginal(index), self.nu, self.a[:, index], self.b[:, index], tol)._log_mass(tol)
        thinnest = np.exp(self.log_gap + _LOG_THINNEST)[:, None] * self.law.scale
        if (thin := self.b - self.a < thinnest / 2).any():  # its mass is in proportion to its width
            b = np.where(thin, self.a + thinnest, self.b)
            value, error = Mixture(self.law, self.nu, self.a, b, tol, self.shape)._log_mass(tol)
            return Estimate(
                value + np.where(thin, np.log(self.b - self.a) - np.log(b - self.a), 0.0).sum(axis=1), error
            )

        def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
            value, error = self.joint_log_mass(self.given(u, tol, rows).normal, u.shape)
            return value, np.zeros((*u.shape, 1)), error

        powers = np.zeros((1, 1, self.p))
        nodes = integrate_scales(self.region, evaluate, powers, min(tol, 1e-12) if self.p == 1 else tol)
        value, error = nodes.log_integral(self.region.decay, nodes.results[1])
        return Estimate(value - log_t_cdf(self.tt, self.nu), error)

    @lazy
    def log_total(self) -> Estimate:
        """The log mass, by which every density and probability is divided."""
        if self.direct and self.direct.is_solved():
            return Estimate(self.direct.log_mass(), self.direct.errors())
        return self._log_mass(0.6 * self.tol)

    def log_mass(self) -> Estimate:
        return as_log_probability(*self.log_total)

    def log_density_at(self, rows: Rows, y: Array, log_unit: Array | float = 0.0) -> Array:
        """Of the standardised coordinates before truncation, at ``y * exp(log_unit)`` from ``loc``."""
        law, nu, p = self.law.take(rows), self.nu, self.p
        length = _length(z := innovations(law.root, y))
        log_shrink = -log_widening(length, nu, p, log_unit)
        along = np.einsum("ij,ij->i", law.slant, z * np.exp(log_shrink + log_unit)[:, None])
        skew = log_t_cdf(law.tau * np.exp(log_shrink) + along, nu + p)
        volume = np.log(np.diagonal(law.root, 0, 1, 2)).sum(axis=1)
        return np.asarray(log_t_density(length, nu, p, log_unit) + skew - volume - log_t_cdf(self.tt[rows], nu))

    def log_density(self, rows: Rows, x: Array) -> Estimate:
        a, b, loc, scale, total, error = (
            shared_or(part, rows) for part in (self.a, self.b, self.law.loc, self.law.scale, *self.log_total)
        )
        y = (x - loc) / scale
        log_unit: Array | float = 0.0
        if np.abs(y).max(initial=0.0) > 2.0**_MOST_BITS:
            halvings = _halvings(np.log(np.nan_to_num(np.abs(x - loc))) - np.log(scale))
            y = (np.ldexp(x, -halvings) - np.ldexp(loc, -halvings)) / scale
            log_unit = np.asarray(_LOG_2 * halvings[:, 0], float)
        value = self.log_density_at(rows, y, log_unit) - np.log(scale).sum(axis=1) - total
        value = np.where(((x >= a) & (x <= b) & np.isfinite(y)).all(axis=1), value, -np.inf)
        return Estimate(value, np.where(np.isnan(value), np.inf, error))

    def log_probability(self, rows: Rows, lower: Array, upper: Array) -> Estimate:
        """Of rectangles."""
        owners = owners_of(self.n, rows, len(lower))
        a, b = self.a[owners], self.b[owners]
        lower, upper = np.maximum(lower, a), np.minimum(upper, b)
        everything = ((lower == a) & (upper == b)).all(axis=1)
        value, error = np.where(everything, 0.0, -np.inf), np.zeros(len(lower))
        if len(index := np.flatnonzero((lower < upper).all(axis=1) & ~everything)):
            some, total = owners[index], self.log_total
            part = Mixture(self.law.take(some), self.nu, lower[index], upper[index], self.tol).log_total
            value[index], error[index] = part.value - total.value[some], part.error + total.error[some]
        return Estimate(value, error)

    def log_marginal_density(self, rows: Rows, x: Array, index: int) -> Estimate:
        """The density of one coordinate before truncation, times the mass of the others' box given it."""
        if self.p == 1:
            return self.log_density(rows, x[:, None])
        owners, others = owners_of(self.n, rows, len(x)), np.arange(self.p) != index
        value, error = np.full(len(x), -np.inf), np.zeros(len(x))
        if len(inside := np.flatnonzero((x >= self.a[owners, index]) & (x <= self.b[owners, index]) & np.isfinite(x))):
            some, x = owners[inside], x[inside, None]
            law, a, b = self.law.take(some), self.a[some][:, others], self.b[some][:, others]
            alone = Mixture.of(Truncation.whole(law.marginal([index]), self.tol), self.nu).log_density(slice(None), x)
            rest = Mixture(conditional(law, self.nu, [index], x), self.nu + 1, a, b, self.tol).log_total
            value[inside] = alone.value + rest.value - self.log_total.value[some]
            error[inside] = rest.error + self.log_total.error[some]
        return Estimate(value, error)

    def draw(self, count: int, random: Random) -> tuple[Array, float]:
        """W is drawn exactly from its law given the box, and X from the ESN given W."""
        out, excess, kept = np.empty((count, self.n, self.p)), 0.0, np.flatnonzero(self.bounded)
        index = kept if len(kept) else [0]
        confined = Mixture(self.law.marginal(index), self.nu, self.a[:, index], self.b[:, index], self.tol)
        for rows in slices(self.n, 64):
            part, own = self.take(rows), confined.take(rows)
            given = lambda u, owners, own=own: own.given(u, own.tol, owners).normal  # noqa: E731
            u, least, over = draw_scales(own.region, given, count, random)
            for some in slices(count, NUMBERS_A_PIECE // (part.n * (self.p + 1))):
                # Below the least W the open coordinates only grow, in proportion, and the others do not change.
                normal, halvings = part.given(np.maximum(u[:, some], least), self.tol)
                x, slip = normal.draw(1, random)
                x, loc = np.ldexp(x, halvings).reshape(part.n, -1, self.p), part.law.loc[:, None]
                growth = np.exp(0.5 * (least - u[:, some]))[:, :, None]
                out[some, rows] = np.where((growth > 1) & part.open[:, None], loc + (x - loc) * growth, x).swapaxes(
                    0, 1
                )
                excess = max(excess, over, slip)
        return out, excess


class FoldedMixture(Folding):
    whole: Mixture  # type: ignore[assignment]

    def __init__(self, law: Parameters, nu: float, tol: float) -> None:
        super().__init__(law, tol)
        self.nu, self.whole = nu, Mixture.of(Truncation.whole(law, tol), nu)

    def take(self, rows: Rows) -> "FoldedMixture":
        return FoldedMixture(self.law.take(rows), self.nu, self.tol)


Student = Mixture | FoldedMixture


def unfolded(engine: Student) -> Mixture:
    return engine.whole if isinstance(engine, FoldedMixture) else engine
