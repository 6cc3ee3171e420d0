"""The E-step over groups with a finite `nu`: that without, averaged over each group's scale variable W.

A group is repeated once for each node of W, with its residuals and bounds multiplied by sqrt(W).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ....gaussian.draws import Random
from ....runtime.jit import Array, Ints
from ...likelihood.scale_rule import (
    DRAFT,
    EXACT,
    ON_POINTS,
    GaussRule,
    Nodes,
    Slope,
    Units,
    gauss_count,
    integrated,
    peaks,
    trapezoid,
)
from ..panel import integrator_for
from .groups import Cells, Moments, Pattern, squared_innovations, tilted

_FOR_CURVATURE = 8  # Gauss nodes, for a Hessian beside exact integrals
_BARELY = 0.1  # a moment this close to not existing is beyond the rule's reach
_STEEPEST = 3e3  # of a tilt over sqrt(W). What is left out beyond it is below 1 / that^(nu + 1)


class Averaged(NamedTuple):
    moments: Moments  # with sqrt(W) in the place of the 1 in w, and with `mean` that of sqrt(W) r
    nu_scores: Array | None = None


def scaled(cells: Cells, roots: Array) -> Cells:
    """With sqrt(W) for each row."""
    return cells._replace(residuals=cells.residuals * roots, lower=cells.lower * roots, upper=cells.upper * roots)


def _slopes(pattern: Pattern, moments: Moments, links: Array | None) -> Array:
    """Of each group's log-likelihood in log W: half the sum of ``1 - E[x^2]`` over its standard normal variables."""
    own = (1 - moments.seconds.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
    return np.asarray((own + pattern.sums(1 - squared_innovations(moments, links))) / 2)


class _Repeated:
    """The groups that `owners` names, in turn."""

    def __init__(self, groups: "ScaledGroups", owners: Ints) -> None:
        old, sizes = groups.pattern, groups.pattern.sizes[owners]
        self.source = np.arange(sizes.sum()) + np.repeat(old.starts[owners] - (np.cumsum(sizes) - sizes), sizes)
        self.pattern, self.owners = Pattern(sizes, old.exact[self.source], old.bounded[self.source]), owners
        self.integrator = integrator_for(self.pattern, *groups.kind, owners)

    def cells(self, cells: Cells, roots: Array) -> Cells:
        residuals, lower, upper, loadings = (field[self.source] for field in cells[:4])
        links = None if cells.links is None else cells.links[self.source]
        own = Cells(residuals, lower, upper, loadings, links, cells.slant, cells.taus[self.owners] * roots)
        return scaled(own, roots[self.pattern.owners])

    def log_jacobians(self, u: Array) -> Array:
        return np.asarray((self.pattern.sizes - self.pattern.n_latent) * (u / 2))


class _AtNodes(NamedTuple):
    loglikes: Array
    moments: Moments
    repeated: _Repeated
    links: Array | None

    @classmethod
    def of(cls, repeated: _Repeated, nodes: Nodes, cells: Cells, integrate: Callable[[Cells], Moments]) -> "_AtNodes":
        moments = integrate(own := repeated.cells(cells, nodes.roots))
        loglikes = moments.loglikes + repeated.log_jacobians(nodes.u)
        if (empty := loglikes == -np.inf).any():
            moments.seconds[empty] = 0.0
            for by_row in moments[2:6]:
                by_row[empty[repeated.pattern.owners]] = 0.0
        return cls(loglikes, moments, repeated, own.links)

    def by_row(self, weights: Array, values: Array) -> Array:
        """The sum over each row's repeats, with a weight for each node."""
        return np.asarray(np.bincount(self.repeated.source, weights[self.repeated.pattern.owners] * values), float)

    def summed(self, nodes: Nodes, error: float, times_mean: Array, times_w: Array) -> tuple[Moments, Array]:
        """With factors at each node on the errors' `mean` and on the entries of w; and the nodes' shares."""
        (loglikes, shares), moments = nodes.weighed(self.loglikes), self.moments
        weighted = np.sqrt(shares)[:, None] * times_w
        seconds = np.add.reduceat(moments.seconds * weighted[:, :, None] * weighted[:, None], nodes.starts)
        mean, square, lagged = (
            self.by_row(*pair)
            for pair in ((shares * times_mean, moments.mean), (shares, moments.square), (shares, moments.lagged))
        )
        with_z = np.column_stack([self.by_row(shares, column) for column in moments.with_z.T])
        # The errors of the repeats are averaged: in quadrature on lattices, where they are independent.
        copies = len(nodes.u) / len(loglikes)
        error += moments.error / (math.sqrt(copies) if self.repeated.integrator.levels > 1 else copies)
        return Moments(loglikes, seconds, mean, square, lagged, with_z, error), shares

    def averaged(self, nodes: Nodes, error: float) -> Averaged:
        times_w = np.ones(self.moments.seconds.shape[:2])
        times_w[:, -1] = nodes.roots
        moments, shares = self.summed(nodes, error, nodes.roots, times_w)
        return Averaged(moments, nodes.nu_scores(shares, _slopes(self.repeated.pattern, self.moments, self.links)))


class ScaledGroups:
    """What an `Integrator` does, for any finite `nu`."""

    def __init__(self, pattern: Pattern, q: int, skewed: bool, correlated: bool) -> None:
        self.pattern, self.kind, exact = pattern, (q, skewed, correlated), pattern.sizes - pattern.n_latent
        self.units, self.plain = Units(exact, exact + pattern.n_bounded + skewed), integrator_for(pattern, *self.kind)
        self.is_exact = self.plain.levels == 1
        self.digits = EXACT if self.is_exact else ON_POINTS

    def _slope(self, cells: Cells) -> Slope:
        def slope(u: Array) -> Array:
            own = scaled(cells, np.exp(0.5 * u)[self.pattern.owners])
            return _slopes(self.pattern, self.plain.planned(own, 0, False)(own), cells.links)

        return slope

    def _measured_at(self, cells: Cells, nodes: Nodes) -> _AtNodes:
        repeated = _Repeated(self, nodes.owners)
        return _AtNodes.of(repeated, nodes, cells, repeated.integrator.measured)

    def _integrated(
        self, cells: Cells, nu: float, digits: float, order: Array | int = 0
    ) -> tuple[Nodes, _AtNodes, float]:
        at = lambda nodes: self._measured_at(cells, nodes)  # noqa: E731
        return integrated(nu, self.units, self._slope(cells), at, digits, order)

    def _averaged(self, digits: float, cells: Cells, nu: float) -> Averaged:
        nodes, found, error = self._integrated(cells, nu, digits)
        return found.averaged(nodes, error)

    def planned(self, near: Cells, nu: float, level: int, for_curvature: bool) -> Callable[[Cells, float], Averaged]:
        if self.is_exact and not for_curvature:
            return partial(self._averaged, DRAFT if level < 0 else EXACT)
        rule = GaussRule(nu, self.units, self._slope(near), _FOR_CURVATURE if self.is_exact else gauss_count(level))
        repeated = _Repeated(self, rule.owners)
        integrate = repeated.integrator.planned(repeated.cells(near, rule.nodes(nu).roots), level, for_curvature)
        return lambda cells, nu: _AtNodes.of(repeated, rule.nodes(nu), cells, integrate).averaged(rule.nodes(nu), 0.0)

    def unscaled(self, cells: Cells, nu: float, order: int = 2) -> Moments:
        """`mean` and `seconds` of the errors and effects themselves, which are r and z over sqrt(W), up to an order.

        Each exact row, and each with two bounds, raises by one the order that exists. The others are NaN.
        """
        two_sided = self.pattern.sums((self.pattern.bounded & np.isfinite(cells.upper - cells.lower)).astype(float))
        exists = np.minimum(np.ceil(nu + self.units.exact + two_sided - _BARELY) - 1, order)
        nodes, found, error = self._integrated(cells, nu, self.digits, np.maximum(exists - two_sided, 0))
        times_w = np.ones(found.moments.seconds.shape[:2])
        times_w[:, :-1] = 1 / nodes.roots[:, None]
        moments = found.summed(nodes, error, 1 / nodes.roots, times_w)[0]
        moments.seconds[exists < 2, :-1, :-1] = np.nan
        moments.seconds[exists < 1] = moments.mean[(exists < 1)[self.pattern.owners]] = np.nan
        return moments

    def log_tilted(self, cells: Cells, nu: float, chosen: Ints, t: Array, correlations: Array) -> Array:
        """What `tilted` gives, for the effects and errors themselves. Each chosen row that has a t has an upper bound.

        The tilt can move the mass to a W small enough to reach that bound, so the rule goes down that far.
        """
        lift = np.minimum(t * np.where(t > 0, np.maximum((cells.residuals + cells.upper)[chosen], 0.0), 0.0), 700.0)
        nodes = trapezoid(nu, self.units, peaks(nu, self.units, self._slope(cells)), self.digits, lift + 3)
        tilts, logs = t[nodes.owners] / nodes.roots, np.full(len(nodes.u), -np.inf)
        kept = tilts < _STEEPEST
        repeated = _Repeated(self, owners := nodes.owners[kept])
        places = repeated.pattern.starts + (chosen - self.pattern.starts)[owners]
        own = repeated.cells(cells, nodes.roots[kept])
        moved, gain = tilted(own, repeated.pattern, places, tilts[kept], correlations[repeated.source])
        logs[kept] = repeated.integrator.measured(moved).loglikes + gain + repeated.log_jacobians(nodes.u[kept])
        return nodes.weighed(logs)[0]

    def drawn_roots(self, cells: Cells, nu: float, random: Random) -> Array:
        """Each group's sqrt(W) given its data: a node, by its share, of a rule that is shifted at random."""
        n = len(self.pattern.sizes)
        centres = peaks(nu, self.units, self._slope(cells))
        nodes = trapezoid(nu, self.units, centres, self.digits, 3.0, phases=random.uniform(size=n))
        below = np.cumsum(nodes.weighed(self._measured_at(cells, nodes).loglikes)[1])
        return nodes.roots[np.searchsorted(below, (np.arange(n) + random.uniform(size=n)) * (below[-1] / n))]
