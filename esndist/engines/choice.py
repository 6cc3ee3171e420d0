"""Moments of either kind of engine, in pieces that bound the memory they take."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..gaussian.box import table_size
from ..runtime.blas import LARGE, one_thread
from ..runtime.jit import Array, Ints
from ..runtime.threads import each, for_each, interruptibly, slices
from . import folded_moments as folded
from . import moments as truncated
from .constraint import LinearTruncation
from .estimates import Estimate, Moments, Point
from .folding import Folding
from .moments import times_powers
from .truncation import NUMBERS_A_PIECE, Truncation

Engine = Truncation | Folding  # with a box for its support
AnyEngine = Engine | LinearTruncation
METHODS = ("auto", "recurrence", "normal", "integration")
_DEFAULTS = (3, 1e-9), (5, 1e-5), (10, 2e-4), (20, 1e-3), (50, 3e-3)


@cache
def default_tolerance(p: int) -> float:
    return next((tol for most, tol in _DEFAULTS if p <= most), 1e-2)


def mean_and_cov(engine: AnyEngine, method: str, whole: bool = True) -> Moments:
    """Unless the ``whole`` covariance is wanted, a very large batch keeps only its variances."""
    n, p = engine.n, engine.p
    pieces = slices(n, NUMBERS_A_PIECE // (p + 1) ** 2)
    if len(pieces) == 1:
        if isinstance(engine, Folding):
            return folded.mean_and_cov(engine, method)
        if isinstance(engine, LinearTruncation):
            return engine.mean_and_cov(method)
        if p > LARGE:
            return interruptibly(lambda: truncated.mean_and_cov(engine, method))
        return truncated.mean_and_cov(engine, method)
    return in_pieces(
        lambda rows: mean_and_cov(engine.take(rows), method), pieces, n, p, whole or n * p * p < 2**24 or p == 1
    )


def in_pieces(compute: Callable[[slice], Moments], pieces: list[slice], n: int, p: int, whole: bool = True) -> Moments:
    """The moments of n laws from those of some rows at a time; unless ``whole``, with only the variances."""
    base, offset, error, cov = (np.empty((n, p)), np.empty((n, p)), np.empty(n), np.empty((n, p, p)[: 2 + whole]))

    def run(rows: slice) -> None:
        part = compute(rows)
        (base[rows], offset[rows]), cov[rows], error[rows] = (
            part.mean,
            part.cov if whole else part.variance(),
            part.error,
        )

    for_each(run, pieces)
    return Moments(Point(base, offset), cov, error)


def measured_errors(engine: AnyEngine, moments: Moments) -> Array:
    """The best estimate of each law's error. That in ``moments`` costs nothing, and may be only a bound."""
    if not isinstance(engine, Truncation) or engine.p == 1:
        return moments.error

    def measure(rows: slice) -> Array:
        part = moments.take(rows)
        return truncated.measured_errors(engine if len(part.error) == engine.n else engine.take(rows), part)

    return np.concatenate([np.empty(0), *each(measure, slices(engine.n, NUMBERS_A_PIECE // (engine.p + 1) ** 2))])


def scaled_moments(engine: Engine, origin: Point, unit: Array, powers: Ints, method: str) -> Estimate:
    if isinstance(engine, Folding):
        return folded.scaled_moments(engine, origin, unit, powers, method)
    return truncated.scaled_moments(engine, origin, unit, powers, method)


def scaled_table(engine: Engine, moments: Moments, powers: Ints, central: bool, method: str) -> tuple[Estimate, Array]:
    """Product moments of each coordinate over its root mean square; then that unit."""
    origin = moments.mean if central else Point(np.zeros((1, 1)), np.zeros((1, 1)))
    distance = 0.0 if central else moments.mean.standardised(engine.params.scale)
    unit, size = np.hypot(distance, np.sqrt(moments.variance())), table_size(powers)
    table, error = np.empty((engine.n, size)), np.empty(engine.n)
    for rows in slices(engine.n, NUMBERS_A_PIECE // (size + (engine.p + 1) ** 2)):
        table[rows], error[rows] = scaled_moments(engine.take(rows), origin.take(rows), unit[rows], powers, method)
    # An error in the mean moves a moment in proportion to its order, and one about a far origin hardly at all.
    reach = np.where(powers[1] > 0, np.sqrt(moments.variance()) / unit, 0.0).max(axis=1)
    growth = reach * min(0.4 * powers[1].sum(), 5.0)
    moved = moments.error * growth
    if central and isinstance(engine, Truncation) and method in ("auto", "integration"):
        # The rounding that spoils a mean often moves the law as a whole, and so no central moment.
        doubtful = np.flatnonzero((moments.error > engine.tol) & (moved < np.inf) & (error <= 5 * engine.tol))
        for some in slices(len(doubtful), NUMBERS_A_PIECE // size):
            index = doubtful[some]
            change = partial(truncated.change_in_central_table, table[index], unit[index], powers, method)
            observed = truncated.observed_rounding(engine.take(index), change)
            moved[index] = np.minimum(moved[index], observed + engine.tol * growth[index])
    return Estimate(table, error + moved), unit


def product_table(engine: Engine, moments: Moments, powers: Ints, central: bool, method: str) -> Estimate:
    """Flat tables of product moments with exponents from ``powers[0]`` to ``powers[1]``, and relative errors."""
    with one_thread:
        (table, error), unit = scaled_table(engine, moments, powers, central, method)
        return Estimate(times_powers(table, unit * engine.params.scale, powers), error)
