"""Moments of extended skew-t laws, from those of the ESN laws at each node of the scale variable.

`infinite_moments` says which exist, and what the others are.
"""

from typing import NamedTuple

import numpy as np

from ...gaussian.box import shared_or, table_size
from ...mixing.over_boxes import Region, integrate_scales
from ...runtime.jit import Array, Ints
from ...runtime.threads import slices
from .. import choice
from ..estimates import Estimate, Moments, Point
from ..fast_path import fast_or_general
from ..folding import Folding
from ..moments import exponents
from ..parameters import Parameters
from ..truncation import NUMBERS_A_PIECE, Truncation
from .engine import TYPICAL_NODES, AnyMixture, FoldedScaleMixture, ScaleMixture, unfolded
from .infinite_moments import infinite_table, with_infinite_moments

_NODE_SHARE = 0.5  # of the tolerance


class _GivenW(NamedTuple):
    """The ESN distributions at some nodes, one after another. Their unit is their own scale, ``scale / sqrt(W)``."""

    engine: choice.Engine
    log_mass: Estimate  # (rows, count), of the box and the selection together
    moments: Moments
    origin: Point
    offsets: Array  # of their means from the origin


def as_folded_as(engine: AnyMixture, normal: Truncation) -> choice.Engine:
    return Folding(normal.params, normal.tol) if isinstance(engine, FoldedScaleMixture) else normal


def _at_nodes(engine: AnyMixture, origin: Point, rows: Ints, u: Array, method: str) -> _GivenW:
    whole, owners = unfolded(engine), rows.repeat(u.shape[1])
    normal, halvings = whole.given(u, _NODE_SHARE * engine.tol, rows)
    log_mass, given = (
        Estimate(*(part.reshape(u.shape) for part in normal.joint_log_mass())),
        as_folded_as(engine, normal),
    )
    moments = choice.mean_and_cov(given, method)
    origin = Point(np.ldexp(origin.base[owners], -halvings), origin.offset[owners] * np.exp(0.5 * u.reshape(-1, 1)))
    offsets = (moments.mean.base - origin.base) / normal.params.scale + moments.mean.offset - origin.offset
    return _GivenW(given, log_mass, moments, origin, offsets)


def _mode(engine: AnyMixture) -> Point:
    (normal, halvings), log_gap = unfolded(engine).nearest, unfolded(engine).log_gap
    base, offset = np.ldexp(normal.mode.base, halvings), normal.mode.offset / np.exp(-log_gap[:, None])
    signs = np.where(base < 0, -1.0, 1.0) if isinstance(engine, FoldedScaleMixture) else 1.0
    return Point(signs * base, signs * offset)


def _reaching(whole: ScaleMixture, lengths: Array) -> Region:
    """For an integrand that is no pure power of W until the spread exceeds these lengths too."""
    region = whole.region
    return region._replace(log_reach=np.maximum(region.log_reach, whole.log_beyond(lengths).max(axis=1)))


def _integrated(engine: AnyMixture, method: str) -> Moments:
    whole, origin, p = unfolded(engine), _mode(engine), engine.p
    tol = engine.tol if whole.bounded.any() else min(engine.tol, choice.default_tolerance(1))
    region = (
        _reaching(whole, engine.params.loc) if isinstance(engine, FoldedScaleMixture) else whole.region
    )  # to the fold
    order, decay = whole.open.astype(int), region.decay[:, None]
    highest = np.where(2 * order < decay, 2, np.where(order < decay, 1, 0))  # the highest power that has a moment

    def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
        _, (log_mass, mass_error), moments, _, offsets = _at_nodes(engine, origin, rows, u, method)
        offsets, cov = offsets.reshape(*u.shape, p), moments.cov.reshape(*u.shape, p, p)
        sizes = np.log(np.hypot(offsets, np.sqrt(np.diagonal(cov, 0, 2, 3)))) - 0.5 * u[:, :, None]
        sizes = np.concatenate([highest[rows, None] * sizes, np.zeros((*u.shape, 1))], axis=2)
        return log_mass, sizes, offsets, cov, moments.error.reshape(u.shape), mass_error

    powers = highest[:, None] * np.eye(p + 1, p)  # the last size is the mass
    nodes = integrate_scales(region, evaluate, powers, tol / 3)  # sizes exceed standard deviations
    _, offsets, covs, errors, mass_errors = nodes.results
    log_shares, log_roots = nodes.log_shares(decay[:, 0])[:, :, None], 0.5 * nodes.u[:, :, None]

    def weights(power: Array | int) -> Array:
        """The nodes' shares, with the factor that takes this power of their units to the distribution's own."""
        return np.exp(log_shares - power * log_roots)

    def average(values: Array, weights: Array, orders: Array) -> Array:
        more = nodes.beyond(decay.reshape(-1, *[1] * (orders.ndim - 1)) - orders) - 1
        weighted = np.where(weights == 0, 0.0, weights * values)
        return np.asarray(weighted.sum(axis=1) + more * weighted[:, -1])

    mean, pairs = average(offsets, weights(1), order), order[:, :, None] + order[:, None, :]
    second = average(covs + offsets[:, :, :, None] * offsets[:, :, None, :], weights(2)[..., None], pairs)
    cov = second - mean[:, :, None] * mean[:, None, :]
    # Errors are judged on the highest moment of each coordinate: its variance, or else its mean deviation.
    sd, power, orders = np.sqrt(np.diagonal(covs, 0, 2, 3)), highest[:, None], highest * order
    away = np.abs(offsets - np.nan_to_num(mean)[:, None] * np.exp(log_roots))
    spread, own = np.hypot(sd, away), weights(power)
    unit = average(spread**power, own, orders)
    moved = average(errors[:, :, None] * sd * (spread + away) ** (power - 1), own, orders) / unit
    parts, shares = own * spread**power / unit[:, None], weights(0)  # of that moment, and of the mass
    moved += average(mass_errors[:, :, None], np.abs(parts - shares) + 0.3 * parts, orders)
    rule = nodes.error[:, None] * average(np.hypot(sd, offsets) ** power, own, orders) / unit
    error = np.where(highest > 0, moved + rule, 0.0).max(axis=1)
    return with_infinite_moments(engine, Moments(Point(origin.base, origin.offset + mean), cov, error))


def _closed_form(engine: ScaleMixture) -> Moments:
    """``Delta T`` plus noise of covariance ``Gamma E[1 / W]``, where T and W are given the selection."""
    one, tau_tilde, mixing = np.ones((1, 1)), engine.tau_tilde[:, None], engine.mixing
    standard = Parameters(0 * tau_tilde, one, one[None], 0 * one, 0 * engine.tau_tilde)
    selection = _integrated(
        ScaleMixture(standard, mixing, -tau_tilde, np.inf + tau_tilde, min(engine.tol, 1e-11)), "auto"
    )
    mean, variance = selection.mean.to_data(0.0, one), selection.cov
    root, delta = engine.params.gamma_root(), engine.params.selection().delta
    noise = mixing.selected_inverse_mean(tau_tilde[:, :, None], variance + mean[:, :, None] ** 2) * (
        root @ root.swapaxes(1, 2)
    )
    cov = noise + variance * (delta[:, :, None] * delta[:, None, :])
    return with_infinite_moments(engine, Moments(Point(engine.params.loc, mean * delta), cov, 3 * selection.error))


def _general(engine: AnyMixture, method: str) -> Moments:
    pieces = slices(engine.n, NUMBERS_A_PIECE // (TYPICAL_NODES * (engine.p + 1) ** 2))
    if len(pieces) == 1:
        return _integrated(engine, method)
    return choice.in_pieces(lambda rows: _integrated(engine.take(rows), method), pieces, engine.n, engine.p)


def mean_and_cov(engine: AnyMixture, method: str) -> Moments:
    if not isinstance(engine, ScaleMixture) or method != "auto":
        return _general(engine, method)
    if not engine.bounded.any() and engine.mixing.nu > 1 and engine.n:
        return _closed_form(engine)
    return fast_or_general(engine, lambda fast: fast.moments(engine.params.loc), lambda whole: _general(whole, method))


def _table(engine: AnyMixture, origin: Point, powers: Ints, method: str) -> Estimate:
    whole, kappa = unfolded(engine), exponents(powers).T
    orders, decay = whole.open @ kappa, whole.region.decay[:, None]

    def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
        given, (log_mass, mass_error), moments, about, offsets = _at_nodes(engine, origin, rows, u, "auto")
        unit, scale = (
            np.hypot(offsets, moments.variance() ** 0.5),
            shared_or(engine.params.scale, rows.repeat(u.shape[1])),
        )
        table, error = choice.scaled_moments(given, about, unit, powers, method)
        size = np.maximum(np.abs(table), 1.0)
        log_sizes = np.log(size) + (np.log(unit) + np.log(scale) - 0.5 * u.reshape(-1, 1)) @ kappa
        parts = np.column_stack([log_sizes, np.zeros(u.size)]), table / size
        return log_mass, *(part.reshape(*u.shape, -1) for part in parts), error.reshape(u.shape) + 2 * mass_error

    loc, point = engine.params.loc, origin.to_data(0.0, engine.params.scale)
    lengths = np.abs(loc) + np.abs(point) if isinstance(engine, FoldedScaleMixture) else point - loc
    region = _reaching(whole, np.where(powers[1] > 0, lengths, 0.0))  # to the origin, and to any fold
    region = region._replace(dimension=int((whole.bounded | (powers[1] > 0)).sum()) + 1)
    nodes = integrate_scales(region, evaluate, np.vstack([kappa.T, np.zeros(engine.p)])[None], engine.tol)
    log_sizes, values, errors = nodes.results
    logs = nodes.log_shares(decay[:, 0])[:, :, None] + log_sizes[:, :, :-1]
    sizes = np.exp(logs - (top := logs.max(axis=1))[:, None])
    sizes[:, -1] *= nodes.beyond(decay - orders)
    slips = np.where(sizes > 0, sizes * errors[:, :, None], 0.0).sum(axis=1) / sizes.sum(axis=1)
    exists, table = orders < decay, (sizes * values).sum(axis=1) * np.exp(top)
    if not exists.all():
        table = np.where(exists, table, infinite_table(engine, origin, kappa))
    return Estimate(table, nodes.error + np.where(exists, slips, 0.0).max(axis=1))


def product_table(engine: AnyMixture, moments: Moments, powers: Ints, central: bool, method: str) -> Estimate:
    """As `choice.product_table`. About a mean that does not exist, there is no moment."""
    lost, size = central & ~np.isfinite(moments.mean.offset), table_size(powers)
    origin = Point(*(np.where(lost | (not central), 0.0, part) for part in moments.mean))
    table, error = np.empty((engine.n, size)), np.empty(engine.n)
    for rows in slices(engine.n, NUMBERS_A_PIECE // (TYPICAL_NODES * (size + (engine.p + 1) ** 2))):
        table[rows], error[rows] = _table(engine.take(rows), origin.take(rows), powers, method)
    table[lost @ exponents(powers).T > 0] = np.nan
    return Estimate(table, error + moments.error * min(0.4 * powers[1].sum(), 5.0) if central else error)
