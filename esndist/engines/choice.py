"""Moments of truncated, folded and linearly constrained ESN distributions, in pieces that bound the memory.

An *engine* is a batch of n such distributions of p coordinates. A *flat table* has a row for each, with its product
moments ``E[prod(X**kappa)]`` for every vector of exponents kappa from ``powers[0]`` to ``powers[1]``.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ..gaussian.box import table_size
from ..runtime.arrays import Array, Ints
from ..runtime.blas import LARGE
from ..runtime.threads import each, for_each, interruptibly, slices
from . import folding as folded
from . import moments as truncated
from .estimates import Estimate, Moments, Point
from .folding import Folding
from .linear_truncation import LinearTruncation
from .truncation import NUMBERS_A_PIECE, Truncation

Engine = Truncation | Folding  # with a box for its support
AnyEngine = Engine | LinearTruncation
METHODS = ("auto", "recurrence", "normal", "integration")
_DEFAULTS = (3, 1e-9), (5, 1e-5), (10, 2e-4), (20, 1e-3), (50, 3e-3)  # (greatest dimension, default tolerance)


@cache
def default_tolerance(p: int) -> float:
    return next((tol for most, tol in _DEFAULTS if p <= most), 1e-2)


def mean_and_cov(engine: AnyEngine, method: str, full_cov: bool = True) -> Moments:
    """The means and covariances. Unless ``full_cov`` is set, a very large batch keeps only its variances."""
    n, p = engine.n, engine.p

    def compute(part: AnyEngine) -> Moments:
        if isinstance(part, Folding):
            return folded.mean_and_cov(part, method)
        if isinstance(part, LinearTruncation):
            return part.mean_and_cov(method)
        task = partial(truncated.mean_and_cov, part, method)
        return interruptibly(task) if p > LARGE else task()  # so that Ctrl-C can stop a long call

    return in_pieces(engine, compute, (p + 1) ** 2, full_cov or n * p * p < 2**24 or p == 1)


def in_pieces(engine: Any, compute: Callable[[Any], Moments], numbers_a_row: int, full_cov: bool = True) -> Moments:
    """The moments of a batch, computed for some rows at a time; unless ``full_cov``, with only the variances."""
    n, p = engine.n, engine.p
    if len(pieces := slices(n, NUMBERS_A_PIECE // numbers_a_row)) == 1:
        return compute(engine)
    out = Moments(Point(np.empty((n, p)), np.empty((n, p))), np.empty((n, p, p) if full_cov else (n, p)), np.empty(n))

    def run(rows: slice) -> None:
        part = compute(engine.take(rows))
        out.put(rows, part if full_cov else part._replace(cov=part.variance()))

    for_each(run, pieces)
    return out


def measured_errors(engine: AnyEngine, moments: Moments) -> Array:
    """The best estimate of each distribution's error. ``moments.error`` costs nothing, but may be only a bound."""
    if not isinstance(engine, Truncation) or engine.p == 1:
        return moments.error

    def measure(rows: slice) -> Array:
        part = moments.take(rows)
        return truncated.measured_errors(engine if len(part.error) == engine.n else engine.take(rows), part)

    return np.concatenate([np.empty(0), *each(measure, slices(engine.n, NUMBERS_A_PIECE // (engine.p + 1) ** 2))])


def scaled_moments(engine: Engine, origin: Point, unit: Array, powers: Ints, method: str) -> Estimate:
    """Flat tables of the product moments of ``(X - origin) / (scale * unit)``, and their relative errors."""
    if isinstance(engine, Folding):
        return folded.scaled_moments(engine, origin, unit, powers, method)
    return truncated.scaled_moments(engine, origin, unit, powers, method)


def scaled_table(engine: Engine, moments: Moments, powers: Ints, central: bool, method: str) -> tuple[Estimate, Array]:
    """Flat tables of the product moments of the coordinates, each over its root mean square `unit`; and `unit`."""
    origin = moments.mean if central else Point(np.zeros((1, 1)), np.zeros((1, 1)))
    distance = 0.0 if central else moments.mean.standardised(engine.params.scale)
    unit, size = np.hypot(distance, np.sqrt(moments.variance())), table_size(powers)
    table, error = np.empty((engine.n, size)), np.empty(engine.n)
    for rows in slices(engine.n, NUMBERS_A_PIECE // (size + (engine.p + 1) ** 2)):
        table[rows], error[rows] = scaled_moments(engine.take(rows), origin.take(rows), unit[rows], powers, method)
    # An error in the mean moves a moment by some 0.4 of it an order (at most 5), and less about a far origin.
    sd_share = np.where(powers[1] > 0, np.sqrt(moments.variance()) / unit, 0.0).max(axis=1)
    growth = sd_share * min(0.4 * powers[1].sum(), 5.0)
    moved = moments.error * growth
    if central and isinstance(engine, Truncation) and method in ("auto", "integration"):
        # The rounding that spoils a mean often shifts the whole distribution, which changes no central moment.
        inaccurate = np.flatnonzero((moments.error > engine.tol) & (moved < np.inf) & (error <= 5 * engine.tol))
        for some in slices(len(inaccurate), NUMBERS_A_PIECE // size):
            index = inaccurate[some]
            change = partial(truncated.change_in_central_table, table[index], unit[index], powers, method)
            observed = truncated.observed_rounding(engine.take(index), change)  # by perturbing the parameters
            moved[index] = np.minimum(moved[index], observed + engine.tol * growth[index])
    return Estimate(table, error + moved), unit
