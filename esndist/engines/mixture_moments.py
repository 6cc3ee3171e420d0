"""Moments of extended skew-t laws, from those of the ESN laws at each node of the scale variable.

A moment exists if its order in the coordinates that have an open side is below nu plus the number of the others.
"""

import numpy as np

from ..gaussian.box import table_size
from ..gaussian.plackett import MEAN
from ..runtime.jit import Array, Ints
from ..runtime.threads import slices
from . import choice
from .folding import Folding
from .mixture import TYPICAL_NODES, FoldedMixture, Mixture, Student, unfolded
from .moments import Moments, exponents
from .parameters import Parameters
from .scales import integrate_scales
from .truncation import NUMBERS_A_PIECE, Estimate, Point, Truncation

_NODE_SHARE = 0.5  # of the tolerance


def laws_at(engine: Student, roots: Array) -> tuple[choice.Engine, Truncation]:
    """The ESN laws at these sqrt(W), and the same before any folding."""
    normal = unfolded(engine).given(roots, _NODE_SHARE * engine.tol)
    return Folding(normal.law, normal.tol) if isinstance(engine, FoldedMixture) else normal, normal


def _at_nodes(engine: Student, roots: Array, method: str) -> tuple[choice.Engine, Estimate, Moments]:
    """Those laws, their joint log masses, and their moments."""
    laws, normal = laws_at(engine, roots)
    return laws, unfolded(engine).joint_log_mass(normal, roots.shape), choice.mean_and_cov(laws, method)


def mode_of(engine: Student) -> Point:
    normal, roots = unfolded(engine).nearest
    base, offset = normal.mode.base, normal.mode.offset / roots[:, None]
    signs = np.where(base < 0, -1.0, 1.0) if isinstance(engine, FoldedMixture) else 1.0
    return Point(signs * base, signs * offset)


def _offsets(engine: Student, origin: Point, mean: Point, roots: Array) -> Array:
    """Of the nodes' means from ``origin``, in the laws' own scale; shape (n, count, p)."""
    base, offset = (part.reshape(*roots.shape, -1) for part in mean)
    moved = (base - origin.base[:, None]) / engine.law.scale[:, None]
    return np.asarray(moved + offset / roots[:, :, None] - origin.offset[:, None])


def _with_missing(engine: Student, origin: Point, mean: Array, cov: Array, error: Array) -> Moments:
    """With the moments that do not exist as `scipy.stats.t` gives them."""
    whole, diagonal = unfolded(engine), np.arange(engine.p)
    order, decay = whole.open.astype(int), whole.region.decay[:, None]
    cov = np.where(order[:, :, None] + order[:, None, :] < decay[:, :, None], cov, np.nan)
    cov[:, diagonal, diagonal] = np.where((order < decay) & (2 * order >= decay), np.inf, cov[:, diagonal, diagonal])
    mean = np.where(order < decay, origin.offset + mean, np.where(engine.b < np.inf, -np.inf, np.inf))
    return Moments(Point(origin.base, mean), cov, error)


def _integrated(engine: Student, method: str) -> Moments:
    whole, origin, p = unfolded(engine), mode_of(engine), engine.p
    tol = engine.tol if whole.bounded.any() else min(engine.tol, choice.default_tolerance(1))
    order, decay = whole.open.astype(int), whole.region.decay[:, None]
    highest = np.where(2 * order < decay, 2, np.where(order < decay, 1, 0))  # the highest power that has a moment

    def evaluate(roots: Array) -> tuple[Array, ...]:
        _, (log_mass, mass_error), moments = _at_nodes(engine, roots, method)
        offsets, cov = _offsets(engine, origin, moments.mean, roots), moments.cov.reshape(*roots.shape, p, p)
        cov = cov / roots[:, :, None, None] / roots[:, :, None, None]
        sizes = highest[:, None] * np.log(np.hypot(offsets, np.sqrt(np.diagonal(cov, 0, 2, 3))))
        sizes = np.concatenate([sizes, np.zeros((*roots.shape, 1))], axis=2)
        return log_mass, sizes, offsets, cov, moments.error.reshape(roots.shape), mass_error

    orders = np.column_stack([highest * order, np.zeros(engine.n)])
    nodes = integrate_scales(whole.region, evaluate, orders, tol / 3)  # sizes exceed standard deviations
    (_, offsets, covs, errors, mass_errors), shares = nodes.results, nodes.shares(decay[:, 0])

    def average(values: Array, orders: Array) -> Array:
        more = nodes.beyond(decay.reshape(-1, *[1] * (orders.ndim - 1)) - orders) - 1
        weighted = shares.reshape(*shares.shape, *[1] * (orders.ndim - 1)) * values
        weighted[shares == 0] = 0.0
        return np.asarray(weighted.sum(axis=1) + more * weighted[:, -1])

    mean, pairs = average(offsets, order), order[:, :, None] + order[:, None, :]
    cov = average(covs + offsets[:, :, :, None] * offsets[:, :, None, :], pairs) - mean[:, :, None] * mean[:, None, :]
    # Errors are judged on the highest moment of each coordinate: its variance, or else its mean deviation.
    sd, power = np.sqrt(np.diagonal(covs, 0, 2, 3)), highest[:, None]
    spread = np.hypot(sd, offsets - np.nan_to_num(mean)[:, None])
    unit = average(spread**power, highest * order)
    slips = errors[:, :, None] * sd * (spread + np.abs(offsets - mean[:, None])) ** (power - 1)
    slips += mass_errors[:, :, None] * (np.abs(spread**power - unit[:, None]) + 0.3 * spread**power)
    rule = nodes.error[:, None] * average(np.hypot(sd, offsets) ** power, highest * order)
    error = np.where(highest > 0, (average(slips, highest * order) + rule) / unit, 0.0).max(axis=1)
    return _with_missing(engine, origin, mean, cov, error)


def _closed_form(engine: Mixture) -> Moments:
    """``Delta T`` plus noise of covariance ``Gamma E[1 / W]``, where ``E[1 / W] = (nu + E[T^2]) / (nu - 1)``."""
    one, tt, nu = np.ones((1, 1)), engine.tt[:, None], engine.nu
    standard = Parameters(0 * tt, one, one[None], 0 * one, 0 * engine.tt)
    selection = _integrated(Mixture(standard, nu, -tt, np.inf + tt, min(engine.tol, 1e-11)), "auto")
    mean, variance = selection.mean.to_data(0.0, one), selection.cov
    root, delta = engine.law.gamma_root(), engine.law.selection().delta
    noise = (1 + (1 + variance + mean[:, :, None] ** 2) / (nu - 1)) * (root @ root.swapaxes(1, 2))
    cov = noise + variance * (delta[:, :, None] * delta[:, None, :])
    return _with_missing(engine, Point(engine.law.loc, 0 * engine.law.loc), mean * delta, cov, 3 * selection.error)


def mean_and_cov(engine: Student, method: str) -> Moments:
    if isinstance(engine, Mixture) and method == "auto" and not engine.bounded.any() and engine.nu > 1 and engine.n:
        return _closed_form(engine)
    if isinstance(engine, Mixture) and method == "auto" and (direct := engine.direct) and direct.is_solved():
        found = direct.solution()[0]
        return Moments(Point(engine.law.loc, found[:, MEAN]), found[:, :MEAN], direct.errors())
    pieces = slices(engine.n, NUMBERS_A_PIECE // (TYPICAL_NODES * (engine.p + 1) ** 2))
    if len(pieces) == 1:
        return _integrated(engine, method)
    return choice.in_pieces(lambda rows: _integrated(engine.take(rows), method), pieces, engine.n, engine.p)


def _table(engine: Student, origin: Point, powers: Ints, method: str) -> Estimate:
    whole, kappa = unfolded(engine), exponents(powers).T
    orders, decay = whole.open @ kappa, whole.region.decay[:, None]

    def evaluate(roots: Array) -> tuple[Array, ...]:
        laws, (log_mass, mass_error), moments = _at_nodes(engine, roots, "auto")
        flat, owners = roots.reshape(-1, 1), np.arange(engine.n).repeat(roots.shape[1])
        unit = np.hypot(
            _offsets(engine, origin, moments.mean, roots).reshape(len(flat), -1) * flat, moments.variance() ** 0.5
        )
        table, error = choice.scaled_moments(
            laws, Point(origin.base[owners], origin.offset[owners] * flat), unit, powers, method
        )
        size = np.maximum(np.abs(table), 1.0)
        log_sizes = np.log(size) + np.log(unit * laws.law.scale) @ kappa
        parts = np.column_stack([log_sizes, np.zeros(len(flat))]), table / size
        return (
            log_mass,
            *(part.reshape(*roots.shape, -1) for part in parts),
            error.reshape(roots.shape) + 2 * mass_error,
        )

    region = whole.region._replace(dimension=int((whole.bounded | (powers[1] > 0)).sum()) + 1)
    nodes = integrate_scales(region, evaluate, np.column_stack([orders, np.zeros(engine.n)]), engine.tol)
    log_sizes, values, errors = nodes.results
    logs = (nodes.log_weights - nodes.log_total(decay[:, 0])[:, None])[:, :, None] + log_sizes[:, :, :-1]
    sizes = np.exp(logs - (top := logs.max(axis=1))[:, None])
    sizes[:, -1] *= nodes.beyond(decay - orders)
    slips = np.where(sizes > 0, sizes * errors[:, :, None], 0.0).sum(axis=1) / sizes.sum(axis=1)
    # An infinite moment has a sign unless an odd power is of a coordinate that is open on both sides.
    odd, exists = kappa % 2, orders < decay
    undecided = (np.isinf(engine.a) & np.isinf(engine.b)) @ odd + (~whole.open & (engine.a < origin.base)) @ odd > 0
    signs = np.where(undecided, np.nan, 1 - 2 * (np.isinf(engine.a) @ odd % 2))
    table = np.where(exists, (sizes * values).sum(axis=1) * np.exp(top), signs * np.inf)
    return Estimate(table, nodes.error + np.where(exists, slips, 0.0).max(axis=1))


def product_table(engine: Student, moments: Moments, powers: Ints, central: bool, method: str) -> Estimate:
    """As `choice.product_table`. About a mean that does not exist, there is no moment."""
    lost, size = central & ~np.isfinite(moments.mean.offset), table_size(powers)
    origin = Point(*(np.where(lost | (not central), 0.0, part) for part in moments.mean))
    table, error = np.empty((engine.n, size)), np.empty(engine.n)
    for rows in slices(engine.n, NUMBERS_A_PIECE // (TYPICAL_NODES * (size + (engine.p + 1) ** 2))):
        table[rows], error[rows] = _table(engine.take(rows), origin.take(rows), powers, method)
    table[lost @ exponents(powers).T > 0] = np.nan
    return Estimate(table, error + central * moments.error * min(0.4 * powers[1].sum(), 5.0))
