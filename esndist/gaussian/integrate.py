"""Mass and moments of normal boxes (`box.Box`): the choice of nested or lattice rule, and the error it leaves.

A batch has n boxes, one to a row, in d dimensions. Nested Gauss-Legendre quadrature has a *level* for each coordinate
but the last, which has a closed form. `index` lists the coordinates with limits; the rest follow by regression.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints
from .bivariate import bivariate_moments
from .box import Box, Rows, centre, table_size
from .lattice import lattice_averages, lattice_mass, lattice_moments
from .nested import nested_moments, nested_powers
from .reduction import Regression, by_groups, reduce

ROUNDING = 5e-14  # the relative error that rounding may leave in the sums of any rule
# For each number of nested levels, the tolerance below which they beat the lattice. A level multiplies the work by 20.
_NESTING_PAYS = {5: 6e-5, 6: 3e-6, 7: 3e-7}
_MARGIN = 0.7  # the share of the tolerance that the nested rule aims at
Rule = Callable[[slice], tuple[Any, ...]]  # from rows of a batch to their results


class BoxMoments(NamedTuple):
    """The mean and covariance of each box of a batch, and their largest error."""

    mean: Array  # (n, size)
    cov: Array  # (n, size, size)
    error: Array  # (n,), in standard deviations


def _accuracy(tol: float) -> float:
    return -math.log(_MARGIN * min(max(tol, 1e-15), 1e-3))  # the nested rule's error is exp(-accuracy)


def nests(levels: int, tol: float) -> bool:
    """Whether the nested rule is tried first. Its error is then an a priori bound, and not a measured one."""
    return tol <= _NESTING_PAYS.get(levels, np.inf if levels < 5 else 0.0)


def _choose(n: int, levels: int, tol: float, effort: float, by_nesting: Rule, by_lattice: Rule) -> tuple[Array, ...]:
    """The results of the rule that is cheaper for this tolerance, or of the other where it fails; then their errors.

    `by_nesting` takes any rows, and its first result is NaN where it fails. `by_lattice` takes one row, and returns its
    error last. `effort` is the share of the usual bound on work that may be spent.
    """
    nested_error, may_nest = _MARGIN * min(tol, 1e-3) + ROUNDING, levels <= max(_NESTING_PAYS) and effort == 1

    def for_one(row: int, may_nest: bool) -> tuple[Array | float, ...]:
        results = by_lattice(slice(row, row + 1))
        if may_nest and not results[-1] <= tol:  # the lattice missed the tolerance
            others = by_nesting(slice(row, row + 1))
            if np.isfinite(others[0]).all():
                return *(other[0] for other in others), nested_error
        return results

    if not nests(levels, tol) or (levels > 5 and not may_nest):  # deep nesting needs the full effort
        return tuple(map(np.array, zip(*(for_one(row, may_nest) for row in range(n)), strict=True)))
    out = *by_nesting(slice(None)), np.zeros(n) + nested_error
    if np.count_nonzero(good := np.isfinite(out[0])) < good.size:  # the lattice redoes the failed rows
        for row in np.flatnonzero(~good.reshape(n, -1).all(axis=1)).tolist():
            for part, result in zip(out, for_one(row, False), strict=True):
                part[row] = result
    return out


def _log_integral(box: Box, tol: float, effort: float) -> tuple[Array, Array]:
    n, _, d = box.limits.shape
    if d == 2:
        return bivariate_moments(box, 0)[0], np.full(n, ROUNDING)
    if d - (not box.factor[:, -1, :-1].any()) <= 4:  # the last coordinate does not count if it is independent
        tol = min(tol, 1e-12)
    box, _, values, _ = centre(box)  # `values` start as the log peaks
    errors = np.where(np.isnan(values), np.inf, ROUNDING)
    near = np.flatnonzero(values > -1e17)  # further out, the rest is lost in rounding
    if len(near):
        box = box.take(near)
        by_nesting = lambda rows: nested_moments(box.take(rows), _accuracy(tol), 0)[:1]  # noqa: E731
        by_lattice = lambda rows: lattice_mass(box.take(rows), tol, effort)  # noqa: E731
        rest, errors[near] = _choose(len(near), d - 1, tol, effort, by_nesting, by_lattice)
        values[near] += rest
    return values, errors


def log_integral(box: Box, tol: float, effort: float = 1.0) -> tuple[Array, Array]:
    """The log of each integral and its absolute error, which is 1e-12 at most in up to four dimensions."""
    return by_groups(box, lambda rows, index: _log_integral(box.take(rows).keep(index), tol, effort))


def _summarise(box: Box, index: Ints, size: int, tol: float) -> tuple[Array, ...]:
    n, _, d = box.limits.shape
    whole = len(index) == d  # no coordinate is dropped

    def complete(regression: Regression | None, mean: Array, cov: Array) -> tuple[Array, Array]:
        mean, cov = regression.apply(mean, cov) if regression else (mean, cov)
        return mean[:, :size], cov[:, :size, :size]

    def by_nesting(rows: slice) -> tuple[Array, Array, Array]:
        kept, regression = (box.take(rows), None) if whole else reduce(box.take(rows), index, innovations=True)
        log_mass, mean, cov = nested_moments(kept, _accuracy(tol), 2, innovations=not whole)
        return log_mass, *complete(regression, mean, cov)

    def by_lattice(rows: slice) -> tuple[float, Array, Array, float]:
        kept, regression = (box.take(rows), None) if whole else reduce(box.take(rows), index, innovations=False)
        moments, error = lattice_moments(kept, functools.partial(complete, regression), tol)
        return np.nan, *moments, error

    return _choose(n, len(index) - 1, tol, 1.0, by_nesting, by_lattice)


def summarise(box: Box, size: int, tol: float) -> tuple[Array, BoxMoments]:
    """Log integrals of centred boxes, and the mean and covariance of their first ``size`` coordinates.

    The log integral is a by-product. It is NaN where it would need a run of its own to meet ``tol``.
    """
    n, _, d = box.limits.shape
    if d == 2:
        log_mass, mean, cov = bivariate_moments(box, 2)
        return log_mass, BoxMoments(mean[:, :size], cov[:, :size, :size], np.full(n, ROUNDING))
    log_mass, mean, cov, error = by_groups(box, lambda rows, index: _summarise(box.take(rows), index, size, tol))
    return log_mass, BoxMoments(mean, cov, error)


def summarise_part(box: Box, index: Ints, size: int, tol: float) -> BoxMoments:
    """Moments of the first `size` coordinates when only those in `index` have limits; the factor need not be square."""
    return BoxMoments(*_summarise(box, index, size, tol)[1:])


def _power_sums(x: Array, weights: Array, powers: Ints) -> Array:
    """Weighted sums of a table of product powers, as one matrix product between its two halves."""
    counts = powers[1] - powers[0] + 1  # the number of powers of each coordinate
    for k in np.flatnonzero(powers[0]):
        weights = weights * x[k] ** powers[0, k]
    tables = [np.vander(x[k], counts[k], increasing=True).T for k in np.flatnonzero(counts > 1)]

    def outer(left: Array, right: Array) -> Array:
        return (left[:, None] * right).reshape(-1, len(weights))

    half = len(tables) // 2
    first = functools.reduce(outer, tables[:half], weights[None])
    return first @ functools.reduce(outer, tables[half:], np.ones((1, len(weights)))).T


def product_moments(box: Box, scalings: Array, powers: Ints, tol: float) -> tuple[Array, Array]:
    """Flat tables of product moments of centred boxes of any dimension, and their relative errors.

    The moments are of ``(scalings[:, 0] + y[:-1]) / scalings[:, 1]``, whose root mean squares should be near 1, with
    exponents from ``powers[0]`` to ``powers[1]``.
    """

    def for_group(members: Rows, index: Ints) -> tuple[Array, ...]:
        group, own = box.take(members).keep(index), scalings[members][:, :, index[:-1]]
        kept = np.ascontiguousarray(powers[:, index[:-1]])
        by_nesting = lambda rows: (nested_powers(group.take(rows), own[rows], kept, _accuracy(tol)),)  # noqa: E731

        def by_lattice(rows: slice) -> tuple[Array, float]:
            shift, unit = own[rows][0, :, :, None]
            total = lambda y, weights: _power_sums((shift + y[:-1]) / unit, weights, kept)  # noqa: E731
            return lattice_averages(group.take(rows), total, table_size(kept), tol)

        return _choose(len(own), len(index) - 1, tol, 1.0, by_nesting, by_lattice)

    return by_groups(box, for_group, also=np.append(powers[1] > 0, True))  # a coordinate with a power must stay too
