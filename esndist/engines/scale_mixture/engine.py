"""A batch of scale mixtures of the ESN, such as the extended skew-t, truncated to boxes.

Given the scale variable W, each is the ESN with ``scale / sqrt(W)`` and ``tau * sqrt(W)`` (Arellano-Valle and Genton
2010). Its *spread* is that scale, and u is log W. The *selection* is the event that skews the ESN (see `selection`).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...gaussian.box import Rows, shared_or
from ...gaussian.density import innovations
from ...gaussian.draws import Random
from ...gaussian.special import LOG_SQRT_2PI
from ...mixing.over_boxes import Region, integrate_scales
from ...mixing.variable import ScaleVariable
from ...runtime.arrays import Array, Ints, Mask
from ...runtime.threads import each, slices
from ..estimates import Estimate, as_log_probability
from ..fast_path import FastPath, fast_or_general
from ..folding import Folding
from ..parameters import Parameters
from ..truncation import NUMBERS_A_PIECE, Truncation, lazy, owners_of
from .draws import draw_scales
from .fast_path import MixtureFastPath

TYPICAL_NODES = 32  # the usual number of nodes in W, by which a batch is cut into pieces
_MOST_BITS = 800  # log2 of the largest scale or standardised point; a larger one is halved, which is exact
_LOG_2 = math.log(2)
_LOG_THINNEST = -230.0  # log(width / spread) across which no density changes; a thinner interval may underflow


class GivenW(NamedTuple):
    """The ESN distributions given W. Each is that of ``X / 2^halvings``, so that no W makes its scale overflow."""

    normal: Truncation
    halvings: Ints  # (n, 1)


def _halvings(log_sizes: Array) -> Ints:
    """How often each row must be halved to bring its largest entry, given as a log, below ``2^_MOST_BITS``."""
    return np.maximum(np.ceil(log_sizes.max(axis=1, keepdims=True) / _LOG_2) - _MOST_BITS, 0.0).astype(np.int64)


def conditionals(
    params: Parameters, mixing: ScaleVariable, index: Ints | list[int], values: Array
) -> Iterator[tuple[Rows, Parameters, ScaleVariable]]:
    """The distributions of the other coordinates given these values, for some rows that share a scale variable."""
    z = innovations(params.marginal(index).chol, (values - params.loc[:, index]) / params.scale[:, index])
    given = params.conditional(index, values)
    for rows, variable, widening in mixing.conditionals(len(index), np.hypot.reduce(z, axis=1, initial=0.0)):
        part = given.take(rows)
        yield rows, part._replace(scale=part.scale * widening[:, None], tau=part.tau / widening), variable


class ScaleMixture:
    """Scale mixtures over the W ``mixing``, with the methods of a `Truncation`. At W = 1 they are the ESNs `normal`."""

    def __init__(self, normal: Truncation, mixing: ScaleVariable) -> None:
        self.normal, self.mixing = normal, mixing
        self.params, self.a, self.b, self.tol = normal.params, normal.a, normal.b, normal.tol
        self.n, self.p = normal.n, normal.p

    def take(self, rows: Rows) -> "ScaleMixture":
        return ScaleMixture(self.normal.take(rows), self.mixing)

    def given(self, u: Array, tol: float, rows: Ints | None = None) -> GivenW:
        """The ESN distributions at ``log W = u``: one u, or a row of them, for each of ``rows`` (by default all)."""
        owners = np.arange(self.n) if rows is None else rows
        owners = owners.repeat(u.shape[1]) if u.ndim > 1 else owners
        params, a, b = self.params.take(owners), self.a[owners], self.b[owners]
        log_sqrt_w = 0.5 * u.reshape(-1, 1)
        sqrt_w, halvings = np.exp(log_sqrt_w), np.zeros(log_sqrt_w.shape, np.int64)
        params = params._replace(tau=params.tau * sqrt_w[:, 0])
        if math.log(params.scale.max(initial=1.0)) - log_sqrt_w.min(initial=0.0) > _MOST_BITS * _LOG_2:
            halvings = _halvings(np.log(np.maximum(params.scale, 1.0)) - log_sqrt_w)
            loc, a, b = (np.ldexp(part, -halvings) for part in (params.loc, a, b))
            params, sqrt_w = params._replace(loc=loc), np.exp(log_sqrt_w + _LOG_2 * halvings)
        params = params._replace(scale=params.scale / sqrt_w)
        return GivenW(Truncation(params, a, b, tol, self.normal.sigma_lam if self.p > 1 else None), halvings)

    @lazy
    def fast_path(self) -> MixtureFastPath | None:  # a quicker integral for one ordinary problem
        if self.n != 1 or not self.normal.sigma_lam or not self.normal.truncated:
            return None
        numbers = np.concatenate([*self.normal.sigma_lam, self.params.loc, self.a, self.b, self.params.tau], axis=None)
        return MixtureFastPath(numbers, self.p, self.tol, self.mixing)

    @lazy
    def open(self) -> Mask:
        """For each row and coordinate, whether a truncation limit is infinite."""
        return np.isinf(self.a) | np.isinf(self.b)

    @lazy
    def tau_tilde(self) -> Array:  # the selection variable's lower limit is minus this
        return self.params.tau / self.params.selection_sd()

    @lazy
    def log_gap(self) -> Array:
        """The log of the greatest distance from mu to the box along a coordinate, in scales; at least zero."""
        gaps = np.maximum(np.maximum(self.a - self.params.loc, self.params.loc - self.b), self.params.scale)
        return np.asarray((np.log(gaps) - np.log(self.params.scale)).max(axis=1))

    @lazy
    def nearest(self) -> GivenW:
        """The ESN at ``sqrt(W) = exp(-log_gap)``, whose box is within a spread. Its mode is that at any W."""
        return self.given(-2 * self.log_gap, self.tol)

    def log_beyond(self, lengths: Array) -> Array:
        """The log of a spread beside which these lengths along each coordinate are small, given any of the others."""
        pivot = np.diagonal(self.nearest.normal.selection.factor, 0, 1, 2).min(axis=1, keepdims=True)
        scale = self.params.scale
        return np.asarray(np.log(scale + np.abs(lengths)) - np.log(scale * pivot / self.p))  # (1 + |z|) p / pivot

    @lazy
    def region(self) -> Region:  # what the trapezoid rule in u needs to know of the boxes
        normal, params = self.nearest.normal, self.params
        log_distance = 0.5 * np.log(np.abs(normal.selection.mode**2 - 2 * normal.centred.log_peak)) + self.log_gap
        limits = np.abs(np.stack([self.a, self.b]) - params.loc)
        farthest = np.where(limits < np.inf, limits, 0.0).max(axis=0)
        logs = self.log_beyond(np.maximum(farthest, np.abs(self.tau_tilde)[:, None] * params.scale))
        spans = np.where(self.open, np.inf, logs)
        return Region(self.mixing, self.normal.truncated + 1, log_distance, logs.max(axis=1), spans)

    def _log_mass(self, tol: float) -> Estimate:
        """``log E[P(the box and the selection | W)] - log P(selection)``, by the trapezoid rule in log W."""
        if not self.normal.truncated:
            return Estimate(np.zeros(self.n), np.zeros(self.n))
        if len(pieces := slices(self.n, NUMBERS_A_PIECE // (TYPICAL_NODES * (self.p + 1)))) > 1:
            return Estimate(*np.hstack(each(lambda rows: self.take(rows)._log_mass(tol), pieces)))
        if self.normal.truncated < self.p:  # the coordinates with no limit leave the integral
            return ScaleMixture(self.normal.marginal(np.flatnonzero(self.normal.bounded)), self.mixing)._log_mass(tol)
        thinnest = np.exp(self.log_gap + _LOG_THINNEST)[:, None] * self.params.scale
        if (thin := self.b - self.a < thinnest / 2).any():  # its mass is in proportion to its width
            b = np.where(thin, self.a + thinnest, self.b)
            wider = Truncation(self.params, self.a, b, tol, self.normal.sigma_lam)
            value, error = ScaleMixture(wider, self.mixing)._log_mass(tol)
            log_ratios = np.where(thin, np.log(self.b - self.a) - np.log(b - self.a), 0.0)
            return Estimate(value + log_ratios.sum(axis=1), error)

        def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
            value, error = self.given(u, tol, rows).normal.joint_log_mass()
            return value.reshape(u.shape), np.zeros((*u.shape, 1)), error.reshape(u.shape)

        powers = np.zeros((1, 1, self.p))  # the only integrand is the mass, a moment of order 0
        nodes = integrate_scales(self.region, evaluate, powers, min(tol, 1e-12) if self.p == 1 else tol)
        value, error = nodes.log_integral(self.region.decay, nodes.results[1])  # results[1] is each node's error
        return Estimate(value - self.mixing.log_cdf(self.tau_tilde), error)

    @lazy
    def log_total(self) -> Estimate:
        """The log mass, by which every density and probability is divided."""
        return fast_or_general(self, FastPath.log_mass, lambda part: part._log_mass(0.6 * self.tol))

    def log_mass(self) -> Estimate:  # the log probability of each box before truncation
        return as_log_probability(*self.log_total)

    def log_density_at(self, rows: Rows, y: Array, log_unit: Array | float = 0.0) -> Array:
        """The log density before truncation of the standardised coordinates, at ``y * exp(log_unit)`` from ``loc``."""
        params = self.params.take(rows)
        z = innovations(params.chol, y)
        index = params.tau * np.exp(-log_unit) + np.einsum("ij,ij->i", params.lam_chol, z)  # the argument of Phi
        joint = self.mixing.log_expectation(self.p, np.hypot.reduce(z, axis=1, initial=0.0), index, log_unit)
        volume = np.log(np.diagonal(params.chol, 0, 1, 2)).sum(axis=1)
        return np.asarray(joint - self.p * LOG_SQRT_2PI - volume - self.mixing.log_cdf(self.tau_tilde[rows]))

    def log_density(self, rows: Rows, x: Array) -> Estimate:
        a, b, loc, scale = (shared_or(part, rows) for part in (self.a, self.b, self.params.loc, self.params.scale))
        total, error = (shared_or(part, rows) for part in self.log_total)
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
        """The log probabilities of rectangles."""
        owners = owners_of(self.n, rows, len(lower))
        a, b = self.a[owners], self.b[owners]
        lower, upper = np.maximum(lower, a), np.minimum(upper, b)
        everything = ((lower == a) & (upper == b)).all(axis=1)
        value, error = np.where(everything, 0.0, -np.inf), np.zeros(len(lower))
        if len(index := np.flatnonzero((lower < upper).all(axis=1) & ~everything)):
            some, total = owners[index], self.log_total
            rectangles = Truncation(self.params.take(some), lower[index], upper[index], self.tol)
            part = ScaleMixture(rectangles, self.mixing).log_total
            value[index], error[index] = part.value - total.value[some], part.error + total.error[some]
        return Estimate(value, error)

    def log_marginal_density(self, rows: Rows, x: Array, index: int) -> Estimate:
        """The log density of one coordinate: its density before truncation, times the others' mass given it."""
        if self.p == 1:
            return self.log_density(rows, x[:, None])
        owners, others = owners_of(self.n, rows, len(x)), np.arange(self.p) != index
        value, error = np.full(len(x), -np.inf), np.zeros(len(x))
        if len(inside := np.flatnonzero((x >= self.a[owners, index]) & (x <= self.b[owners, index]) & np.isfinite(x))):
            some, x = owners[inside], x[inside, None]
            params, a, b = self.params.take(some), self.a[some][:, others], self.b[some][:, others]
            marginal = ScaleMixture(Truncation.untruncated(params.marginal([index]), self.tol), self.mixing)
            alone = marginal.log_density(slice(None), x)
            value[inside], error[inside] = alone.value - self.log_total.value[some], self.log_total.error[some]
            for part, given, variable in conditionals(params, self.mixing, [index], x):
                rest = ScaleMixture(Truncation(given, a[part], b[part], self.tol), variable).log_total
                value[inside[part]] += rest.value
                error[inside[part]] += rest.error
        return Estimate(value, error)

    def draw(self, count: int, random: Random) -> tuple[Array, float]:
        """Exact draws: W from its distribution given the box, and then X from the truncated ESN given W."""
        out, excess = np.empty((count, self.n, self.p)), 0.0
        index = np.flatnonzero(self.normal.bounded) if self.normal.truncated else [0]
        confined = ScaleMixture(self.normal.marginal(index), self.mixing)  # only bounded coordinates inform W
        for rows in slices(self.n, 64):
            part = self.take(rows)
            u, least, w_excess = draw_scales(confined.take(rows), count, random)
            for some in slices(count, NUMBERS_A_PIECE // (part.n * (self.p + 1))):
                # Below the least W the open coordinates only grow, in proportion, and the others do not change.
                normal, halvings = part.given(np.maximum(u[:, some], least), self.tol)
                x, x_excess = normal.draw(1, random)
                x, loc = np.ldexp(x, halvings).reshape(part.n, -1, self.p), part.params.loc[:, None]
                growth = np.exp(0.5 * (least - u[:, some]))[:, :, None]
                x = np.where((growth > 1) & part.open[:, None], loc + (x - loc) * growth, x)
                out[some, rows] = x.swapaxes(0, 1)
                excess = max(excess, w_excess, x_excess)
        return out, excess


class FoldedScaleMixture(Folding):
    """The absolute values of a batch of untruncated scale mixtures."""

    def __init__(self, params: Parameters, mixing: ScaleVariable, tol: float) -> None:
        super().__init__(params, tol)
        self.mixing, self.unfolded = mixing, ScaleMixture(self.unfolded, mixing)  # type: ignore[assignment]

    def take(self, rows: Rows) -> "FoldedScaleMixture":
        return FoldedScaleMixture(self.params.take(rows), self.mixing, self.tol)


AnyMixture = ScaleMixture | FoldedScaleMixture


def folded_like(engine: AnyMixture, normal: Truncation) -> Truncation | Folding:
    """These ESN distributions, folded if the scale mixture is."""
    return Folding(normal.params, normal.tol) if isinstance(engine, Folding) else normal


def with_tails(normal: Truncation | Folding, mixing: ScaleVariable) -> Any:
    """The batch of scale mixtures of `normal` over this scale variable; `normal` itself if that is constant."""
    if mixing.is_constant:
        return normal
    if isinstance(normal, Folding):
        return FoldedScaleMixture(normal.params, mixing, normal.tol)
    return ScaleMixture(normal, mixing)
