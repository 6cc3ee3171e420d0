"""One pass of quadrature over a batch of boxes: the choice of rule, and the error that it leaves."""

import math
from collections.abc import Callable
from functools import reduce as fold
from typing import NamedTuple

import numpy as np

from .box import Box, centre
from .jit import Array, Ints
from .lattice import lattice_averages, lattice_mass, lattice_moments
from .nested import nested_moments, nested_powers
from .proposal import plan
from .reduction import bounded_groups, reduce
from .strip import strip_moments

ROUNDING = 5e-14  # what the sums of any rule may lose
_DEEPEST = 7  # levels of nested quadrature; each multiplies the work by about twenty
_MARGIN = 0.7  # the share of the tolerance that the nested rule aims at


class Summary(NamedTuple):
    mean: Array  # (n, size)
    cov: Array  # (n, size, size)
    error: Array  # (n,), in standard deviations


def _digits(tol: float) -> float:
    return -math.log(_MARGIN * min(max(tol, 1e-15), 1e-3))


def _choose(
    levels: int,
    tol: float,
    effort: float,
    by_nesting: Callable[[slice], tuple[Array, ...]],
    by_lattice: Callable[[slice], tuple[tuple[Array | float, ...], float]],
    out: tuple[Array, ...],
) -> Array:
    """Fill ``out`` by the rule that is cheaper for this tolerance, or the other where it fails. Returns errors."""
    errors = np.full(len(out[0]), np.inf)
    nested_first = levels <= 5 or (levels <= _DEEPEST and tol < 10.0 ** (1 - levels) and effort == 1)

    def nest(rows: slice) -> None:
        results = by_nesting(rows)
        good = np.isfinite(results[0]).reshape(len(results[0]), -1).all(axis=1)
        errors[rows][good] = _MARGIN * min(tol, 1e-3) + ROUNDING
        for part, result in zip(out, results, strict=False):
            part[rows][good] = result[good]

    if nested_first:
        nest(slice(None))
    for row in np.flatnonzero(errors == np.inf):
        rows = slice(row, row + 1)
        results, errors[row] = by_lattice(rows)
        for part, result in zip(out, results, strict=False):
            part[row] = result
        if not errors[row] <= tol and not nested_first and levels <= _DEEPEST and effort == 1:
            nest(rows)
    return errors


def _log_integral(box: Box, tol: float, effort: float) -> tuple[Array, Array]:
    n, _, d = box.limits.shape
    if d == 2:
        return strip_moments(box, 0)[0], np.full(n, ROUNDING)
    if d - (not box.factor[:, -1, :-1].any()) <= 4:
        tol = min(tol, 1e-12)
    box, _, values, _ = centre(box)
    errors = np.where(np.isnan(values), np.inf, ROUNDING)
    near = np.flatnonzero(values > -1e17)  # further out, the rest is lost in rounding
    box, rest = box.take(near), np.empty(len(near))

    def by_lattice(rows: slice) -> tuple[tuple[float], float]:
        value, error = lattice_mass(plan(box.take(rows)), tol, effort)
        return (value,), error

    if len(near):
        by_nesting = lambda rows: nested_moments(box.take(rows), _digits(tol), 0)  # noqa: E731
        errors[near] = _choose(d - 1, tol, effort, by_nesting, by_lattice, (rest,))
        values[near] += rest
    return values, errors


def log_integral(box: Box, tol: float, effort: float = 1.0) -> tuple[Array, Array]:
    """The log of each integral and its absolute error, which is 1e-12 at most in up to four dimensions."""
    values, errors = np.empty((2, len(box.limits)))
    for rows, index in bounded_groups(box):
        group = box.take(rows)
        group = group if len(index) == box.limits.shape[2] else group.keep(index)
        values[rows], errors[rows] = _log_integral(group, tol, effort)
    return values, errors


def _summarise(box: Box, index: Ints, size: int, tol: float) -> tuple[Array, Array, Array, Array]:
    n, _, d = box.limits.shape
    whole = len(index) == d

    def by_nesting(rows: slice) -> tuple[Array, Array, Array]:
        if whole:
            log_mass, mean, cov = nested_moments(box.take(rows), _digits(tol), 2)
        else:
            kept, regression = reduce(box.take(rows), index, innovations=True)
            log_mass, mean, cov = nested_moments(kept, _digits(tol), 2, innovations=True)
            mean, cov = regression.apply(mean, cov)
        return log_mass, mean[:, :size], cov[:, :size, :size]

    def by_lattice(rows: slice) -> tuple[tuple[float, Array, Array], float]:
        kept, regression = (box.take(rows), None) if whole else reduce(box.take(rows), index, innovations=False)

        def complete(mean: Array, cov: Array) -> tuple[Array, Array]:
            mean, cov = regression.apply(mean, cov) if regression else (mean, cov)
            return mean[:, :size], cov[:, :size, :size]

        moments, error = lattice_moments(plan(kept), complete, tol)
        return (np.nan, *moments), error

    out = np.empty(n), np.empty((n, size)), np.empty((n, size, size))
    return *out, _choose(len(index) - 1, tol, 1.0, by_nesting, by_lattice, out)


def summarise(box: Box, size: int, tol: float) -> tuple[Array, Summary]:
    """Log integrals of centred boxes, and the mean and covariance of their first ``size`` coordinates.

    The log integral is a by-product. It is NaN where it would need a run of its own to meet ``tol``.
    """
    n, _, d = box.limits.shape
    if d == 2:
        log_mass, mean, cov = strip_moments(box, 2)
        return log_mass, Summary(mean[:, :size], cov[:, :size, :size], np.full(n, ROUNDING))
    log_mass, mean, cov, error = np.empty(n), np.empty((n, size)), np.empty((n, size, size)), np.empty(n)
    for rows, index in bounded_groups(box):
        log_mass[rows], mean[rows], cov[rows], error[rows] = _summarise(box.take(rows), index, size, tol)
    return log_mass, Summary(mean, cov, error)


def _power_sums(x: Array, weights: Array, powers: Ints) -> Array:
    """Weighted sums of a table of product powers, as one matrix product between its two halves."""
    lists, ranged = [], powers[0] < powers[1]
    for k in np.flatnonzero(powers[0]):
        weights = weights * x[k] ** powers[0, k]
    for k in np.flatnonzero(ranged):
        lists.append(np.vander(x[k], powers[1, k] - powers[0, k] + 1, increasing=True).T)

    def outer(left: Array, right: Array) -> Array:
        return (left[:, None] * right).reshape(-1, len(weights))

    half = len(lists) // 2
    return fold(outer, lists[:half], weights[None]) @ fold(outer, lists[half:], np.ones((1, len(weights)))).T


def _product_moments(box: Box, scalings: Array, powers: Ints, tol: float) -> tuple[Array, Array]:
    table = np.empty((len(scalings), np.prod(powers[1] - powers[0] + 1)))

    def by_nesting(rows: slice) -> tuple[Array]:
        return (nested_powers(box.take(rows), scalings[rows], powers, _digits(tol)),)

    def by_lattice(rows: slice) -> tuple[tuple[Array], float]:
        shift, unit = scalings[rows][0, :, :, None]
        total = lambda y, weights: _power_sums((shift + y[:-1]) / unit, weights, powers)  # noqa: E731
        values, error = lattice_averages(plan(box.take(rows)), total, table.shape[1], tol)
        return (values,), error

    return table, _choose(powers.shape[1], tol, 1.0, by_nesting, by_lattice, (table,))


def product_moments(box: Box, scalings: Array, powers: Ints, tol: float) -> tuple[Array, Array]:
    """The tables of `nested_powers` for centred boxes of any dimension, and their relative errors.

    The scalings should give each coordinate a root mean square near one.
    """
    table, errors = np.empty((len(scalings), np.prod(powers[1] - powers[0] + 1))), np.empty(len(scalings))
    for rows, index in bounded_groups(box, also=np.append(powers[1] > 0, True)):
        group = box.take(rows)
        group = group if len(index) == box.limits.shape[2] else group.keep(index)
        kept = np.ascontiguousarray(scalings[rows][:, :, index[:-1]]), np.ascontiguousarray(powers[:, index[:-1]])
        table[rows], errors[rows] = _product_moments(group, *kept, tol)
    return table, errors
