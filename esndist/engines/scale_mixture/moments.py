"""Moments of scale mixtures, from those of the ESN with covariance over W at each node of a rule in ``u = log W``.

In a box, the density lies between two multiples of ``(1 + |x|)^-(nu + p)``, whatever Sigma, lam and tau are. So a
product of powers is integrable over a part of the box exactly if its order in the coordinates that are unbounded there
is below the *decay*: the tail index nu plus the number of the others. A moment is +inf if that fails only where the
product is positive, -inf if only where it is negative, and undefined if in both.
"""

from typing import NamedTuple

import numpy as np

from ...gaussian.box import shared_or, table_size
from ...mixing.over_boxes import Region, integrate_scales
from ...runtime.arrays import Array, Ints
from ...runtime.threads import slices
from .. import choice
from ..estimates import Estimate, Moments, Point
from ..fast_path import fast_or_general
from ..folding import Folding, unfolded
from ..moments import exponents
from ..parameters import Parameters
from ..truncation import NUMBERS_A_PIECE, Truncation
from .engine import TYPICAL_NODES, AnyMixture, ScaleMixture, folded_like

_NODE_SHARE = 0.5  # the share of the tolerance that the integrals at each node may use


class _AtNodes(NamedTuple):
    """The ESN distributions at some nodes, one after another. Their unit is their own scale, ``scale / sqrt(W)``."""

    engine: choice.Engine
    log_mass: Estimate  # (rows, count), of the box and the selection together
    moments: Moments
    origin: Point
    offsets: Array  # their means less the origin


def _infinite_table(engine: AnyMixture, origin: Point, kappa: Ints) -> Array:
    """The inf or NaN that each moment about ``origin`` is if not finite. A column of ``kappa`` is its exponents."""
    mixture, scale = unfolded(engine), engine.params.scale
    lower, upper = ((limit - origin.base) / scale - origin.offset for limit in (engine.a, engine.b))
    down, up = np.isinf(engine.a), np.isinf(engine.b)
    # An odd power changes sign inside the box if its coordinate has values on both sides of the origin. With two
    # limits or none, the two sides are alike. With one limit, the short side makes the coordinate bounded, which takes
    # its power from the order and adds one to the decay.
    excess = mixture.open @ kappa - mixture.region.decay[:, None]
    both_diverge = (down == up)[:, :, None] | (excess[:, None, :] >= kappa + 1)
    undefined = (both_diverge & ((lower < 0) & (upper > 0))[:, :, None] & (kappa % 2 == 1)).any(axis=1)
    negative = np.where(mixture.open, down, upper <= 0) @ kappa % 2 == 1
    return np.where(undefined, np.nan, np.where(negative, -np.inf, np.inf))


def _with_infinite_moments(engine: AnyMixture, moments: Moments) -> Moments:
    """The mean and covariance, with inf or NaN where they do not exist. An infinite mean leaves no covariance.

    As in `scipy.stats.t`, the undefined mean of a coordinate with no limit is +inf.
    """
    mixture, (base, offset), diagonal = unfolded(engine), moments.mean, np.arange(engine.p)
    order, decay = mixture.open.astype(int), mixture.region.decay[:, None]
    if (2 * order < decay).all():
        return moments
    sides = np.isinf(engine.b) * 1.0 - np.isinf(engine.a)  # of the only tail, or zero
    infinite = sides[:, :, None] * sides[:, None, :] * np.inf
    infinite[:, diagonal, diagonal] = np.inf
    cov = np.where(order[:, :, None] + order[:, None, :] < decay[:, :, None], moments.cov, infinite)
    offset = np.where(order < decay, offset, np.where(sides < 0, -np.inf, np.inf))
    return Moments(Point(base, offset), np.where(decay[:, :, None] > 1, cov, np.nan), moments.error)


def _at_nodes(engine: AnyMixture, origin: Point, rows: Ints, u: Array, method: str) -> _AtNodes:
    mixture, owners = unfolded(engine), rows.repeat(u.shape[1])
    normal, halvings = mixture.given(u, _NODE_SHARE * engine.tol, rows)
    log_mass = Estimate(*(part.reshape(u.shape) for part in normal.joint_log_mass()))
    given = folded_like(engine, normal)
    moments = choice.mean_and_cov(given, method)
    origin = Point(np.ldexp(origin.base[owners], -halvings), origin.offset[owners] * np.exp(0.5 * u.reshape(-1, 1)))
    offsets = (moments.mean.base - origin.base) / normal.params.scale + moments.mean.offset - origin.offset
    return _AtNodes(given, log_mass, moments, origin, offsets)


def _extended(mixture: ScaleMixture, lengths: Array) -> Region:
    """The `Region` for an integrand that is no pure power of W until the spread exceeds these lengths too."""
    region = mixture.region
    return region._replace(log_extent=np.maximum(region.log_extent, mixture.log_beyond(lengths).max(axis=1)))


def _integrated(engine: AnyMixture, method: str) -> Moments:
    """The mean and covariance by the trapezoid rule in u, from the moments about the mode at each node."""
    mixture, p = unfolded(engine), engine.p
    normal, halvings = mixture.nearest
    base, offset = np.ldexp(normal.mode.base, halvings), normal.mode.offset / np.exp(-mixture.log_gap[:, None])
    signs = np.where(base < 0, -1.0, 1.0) if isinstance(engine, Folding) else 1.0
    origin = Point(signs * base, signs * offset)
    tol = engine.tol if mixture.normal.truncated else min(engine.tol, choice.default_tolerance(1))
    region = _extended(mixture, engine.params.loc) if isinstance(engine, Folding) else mixture.region  # to the fold
    order, decay = mixture.open.astype(int), region.decay[:, None]  # order is 1 for an unbounded coordinate
    highest = np.where(2 * order < decay, 2, np.where(order < decay, 1, 0))  # the highest power that has a moment

    def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
        _, (log_mass, mass_error), moments, _, offsets = _at_nodes(engine, origin, rows, u, method)
        offsets, cov = offsets.reshape(*u.shape, p), moments.cov.reshape(*u.shape, p, p)
        sizes = np.log(np.hypot(offsets, np.sqrt(np.diagonal(cov, 0, 2, 3)))) - 0.5 * u[:, :, None]
        sizes = np.concatenate([highest[rows, None] * sizes, np.zeros((*u.shape, 1))], axis=2)
        return log_mass, sizes, offsets, cov, moments.error.reshape(u.shape), mass_error

    powers = highest[:, None] * np.eye(p + 1, p)  # the last size is the mass
    nodes = integrate_scales(region, evaluate, powers, tol / 3)  # sizes exceed standard deviations
    _, offsets, covs, errors, mass_errors = nodes.results  # what `evaluate` gave after the log mass
    log_shares = (nodes.log_weights - nodes.log_total(decay[:, 0])[:, None])[:, :, None]
    log_sqrt_w = 0.5 * nodes.u[:, :, None]

    def weights(power: Array | int) -> Array:
        """The nodes' shares, with the factor that takes this power of their units to those of W = 1."""
        return np.exp(log_shares - power * log_sqrt_w)

    def average(values: Array, weights: Array, orders: Array) -> Array:  # the sum over nodes and all smaller W
        more = nodes.beyond(decay.reshape(-1, *[1] * (orders.ndim - 1)) - orders) - 1
        weighted = np.where(weights == 0, 0.0, weights * values)
        return np.asarray(weighted.sum(axis=1) + more * weighted[:, -1])

    mean, pairs = average(offsets, weights(1), order), order[:, :, None] + order[:, None, :]
    second = average(covs + offsets[:, :, :, None] * offsets[:, :, None, :], weights(2)[..., None], pairs)
    cov = second - mean[:, :, None] * mean[:, None, :]  # E[Cov(X | W)] + Cov(E[X | W])
    # Errors are judged on the highest moment of each coordinate: its variance, or else its mean deviation.
    sd, power, orders = np.sqrt(np.diagonal(covs, 0, 2, 3)), highest[:, None], highest * order
    away = np.abs(offsets - np.nan_to_num(mean)[:, None] * np.exp(log_sqrt_w))
    spread, scaled = np.hypot(sd, away), weights(power)
    unit = average(spread**power, scaled, orders)
    # The error comes from the nodes' moments, then from their masses, and then from the rule.
    moved = average(errors[:, :, None] * sd * (spread + away) ** (power - 1), scaled, orders) / unit
    parts, shares = scaled * spread**power / unit[:, None], weights(0)  # of that moment, and of the mass
    moved += average(mass_errors[:, :, None], np.abs(parts - shares) + 0.3 * parts, orders)
    rule = nodes.error[:, None] * average(np.hypot(sd, offsets) ** power, scaled, orders) / unit
    error = np.where(highest > 0, moved + rule, 0.0).max(axis=1)
    return _with_infinite_moments(engine, Moments(Point(origin.base, origin.offset + mean), cov, error))


def _closed_form(engine: ScaleMixture) -> Moments:
    """The moments with no truncation: ``Delta T`` plus noise of covariance ``Gamma E[1 / W]``; see `selection`."""
    one, tau_tilde, mixing = np.ones((1, 1)), engine.tau_tilde[:, None], engine.mixing
    standard = Parameters(0 * tau_tilde, one, one[None], 0 * one, 0 * engine.tau_tilde)
    of_t = ScaleMixture(Truncation(standard, -tau_tilde, np.inf + tau_tilde, min(engine.tol, 1e-11)), mixing)
    selection = _integrated(of_t, "auto")  # the moments of T, the truncated symmetric error
    mean, variance = selection.mean.to_data(0.0, one), selection.cov
    root, delta = engine.params.gamma_root(), engine.params.selection().delta
    inverse_mean = mixing.selected_inverse_mean(tau_tilde[:, :, None], variance + mean[:, :, None] ** 2)
    cov = inverse_mean * (root @ root.swapaxes(1, 2)) + variance * (delta[:, :, None] * delta[:, None, :])
    return _with_infinite_moments(engine, Moments(Point(engine.params.loc, mean * delta), cov, 3 * selection.error))


def mean_and_cov(engine: AnyMixture, method: str) -> Moments:
    def general(rest: AnyMixture) -> Moments:
        return choice.in_pieces(rest, lambda part: _integrated(part, method), TYPICAL_NODES * (engine.p + 1) ** 2)

    if not isinstance(engine, ScaleMixture) or method != "auto":
        return general(engine)
    if not engine.normal.truncated and engine.mixing.nu > 1 and engine.n:
        return _closed_form(engine)
    return fast_or_general(engine, lambda fast: fast.moments(engine.params.loc), general)


def _table(engine: AnyMixture, origin: Point, powers: Ints, method: str) -> Estimate:  # product moments about `origin`
    mixture, kappa = unfolded(engine), exponents(powers).T
    orders, decay = mixture.open @ kappa, mixture.region.decay[:, None]

    def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
        given, (log_mass, mass_error), moments, about, offsets = _at_nodes(engine, origin, rows, u, "auto")
        unit = np.hypot(offsets, moments.variance() ** 0.5)
        scale = shared_or(engine.params.scale, rows.repeat(u.shape[1]))
        table, error = choice.scaled_moments(given, about, unit, powers, method)
        size = np.maximum(np.abs(table), 1.0)
        log_sizes = np.log(size) + (np.log(unit) + np.log(scale) - 0.5 * u.reshape(-1, 1)) @ kappa
        parts = np.column_stack([log_sizes, np.zeros(u.size)]), table / size
        return log_mass, *(part.reshape(*u.shape, -1) for part in parts), error.reshape(u.shape) + 2 * mass_error

    loc, point = engine.params.loc, origin.to_data(0.0, engine.params.scale)
    lengths = np.abs(loc) + np.abs(point) if isinstance(engine, Folding) else point - loc
    region = _extended(mixture, np.where(powers[1] > 0, lengths, 0.0))  # to the origin, and to any fold
    region = region._replace(dimension=int((mixture.normal.bounded | (powers[1] > 0)).sum()) + 1)
    nodes = integrate_scales(region, evaluate, np.vstack([kappa.T, np.zeros(engine.p)])[None], engine.tol)
    log_sizes, values, errors = nodes.results
    logs = (nodes.log_weights - nodes.log_total(decay[:, 0])[:, None])[:, :, None] + log_sizes[:, :, :-1]
    sizes = np.exp(logs - (top := logs.max(axis=1))[:, None])
    sizes[:, -1] *= nodes.beyond(decay - orders)
    node_errors = np.where(sizes > 0, sizes * errors[:, :, None], 0.0).sum(axis=1) / sizes.sum(axis=1)
    exists, table = orders < decay, (sizes * values).sum(axis=1) * np.exp(top)
    if not exists.all():
        table = np.where(exists, table, _infinite_table(engine, origin, kappa))
    return Estimate(table, nodes.error + np.where(exists, node_errors, 0.0).max(axis=1))


def product_table(engine: AnyMixture, moments: Moments, powers: Ints, central: bool, method: str) -> Estimate:
    """Moments with exponents between the rows of `powers`, and relative errors; NaN about a mean that is not finite."""
    no_mean, size = central & ~np.isfinite(moments.mean.offset), table_size(powers)
    origin = Point(*(np.where(no_mean | (not central), 0.0, part) for part in moments.mean))
    table, error = np.empty((engine.n, size)), np.empty(engine.n)
    for rows in slices(engine.n, NUMBERS_A_PIECE // (TYPICAL_NODES * (size + (engine.p + 1) ** 2))):
        table[rows], error[rows] = _table(engine.take(rows), origin.take(rows), powers, method)
    table[no_mean @ exponents(powers).T > 0] = np.nan
    return Estimate(table, error + moments.error * min(0.4 * powers[1].sum(), 5.0) if central else error)
