"""What an E-step over groups takes and gives. It knows the parameters only through these, and has no units.

Row t of a group says that ``residuals[t] + o = loadings[t] @ z + r[t]`` for some ``lower[t] <= o <= upper[t]``. The
group's `z` and `e` are standard normal, and so are the errors `r`, which form a Markov chain. With a skew, the group is
seen only if ``tau + slant @ z + e > 0``.

To divide a group's effects and errors alike by a number, multiply its residuals and bounds by it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ....runtime.jit import Array, Ints, Mask


class Pattern:
    """What no parameter changes: each group's run of rows, and which of them are exact or bounded."""

    def __init__(self, sizes: Ints, exact: Mask, bounded: Mask) -> None:
        self.sizes, self.exact, self.bounded = sizes, exact, bounded
        self.starts, self.owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.n_latent, self.n_bounded = (np.add.reduceat(1 * rows, self.starts) for rows in (~exact, bounded))

    def sums(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, self.starts)

    def products(self, left: Array, right: Array) -> Array:
        """Each group's sum of its rows' outer products."""
        return np.stack([self.sums(column[:, None] * right) for column in left.T], axis=1)


class Cells(NamedTuple):
    residuals: Array
    lower: Array  # both are 0 in an exact row
    upper: Array
    loadings: Array  # (rows, q)
    links: Array | None  # the correlation of each error with the one before; None if they are independent
    slant: Array
    taus: Array  # (groups,)


class Moments(NamedTuple):
    """Given the data. Without a skew, `e` is independent of the rest."""

    loglikes: Array  # of each group: the density of its exact rows, times the probability of its bounds and selection
    seconds: Array  # (groups, q + 2, q + 2), E[w w'] for w = (z, e, 1)
    mean: Array  # of each row's r
    square: Array
    lagged: Array  # E[r[t] r[t - 1]] where they are linked
    with_z: Array  # (rows, q), E[r z]
    error: float  # of the sum of `loglikes`, unless it is smooth


class Integrator(Protocol):
    levels: int  # of accuracy, as in `Likelihood`
    finest: int

    def planned(self, near: Cells, level: int, for_curvature: bool) -> Callable[[Cells], Moments]:
        """A smooth function of the cells, at its most accurate near these."""

    def measured(self, cells: Cells) -> Moments:
        """As accurately as they are ever reported."""


def tilted(cells: Cells, pattern: Pattern, chosen: Ints, t: Array, correlations: Array) -> tuple[Cells, Array]:
    """Cells, and a gain in their log-likelihoods, that give ``log E[exp(t (loadings @ z + r)); the group's data]``.

    Each group has a t and a `chosen` row, with whose error its rows' have these `correlations`. The tilt shifts z by
    t times that row's loadings, and r by t times the correlations.
    """
    shift = t[:, None] * cells.loadings[chosen]
    moved = np.einsum("ti,ti->t", cells.loadings, shift[pattern.owners]) + t[pattern.owners] * correlations
    gain = (t * t + (shift**2).sum(axis=1)) / 2
    return cells._replace(residuals=cells.residuals - moved, taus=cells.taus + shift @ cells.slant), gain


def innovations(values: Array, links: Array | None) -> Array:
    """``(v[t] - link v[t - 1]) / sqrt(1 - link^2)`` down the first axis, which makes the errors independent."""
    if links is None:
        return values
    links = links.reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray((values - links * np.roll(values, 1, axis=0)) / np.sqrt((1 - links) * (1 + links)))


def precision_times(values: Array, links: Array | None) -> Array:
    """The inverse of the errors' correlation matrix, times `values`."""
    if links is None:
        return values
    column = links.reshape(-1, *[1] * (values.ndim - 1))
    scaled = innovations(values, links) / np.sqrt((1 - column) * (1 + column))
    return np.asarray(scaled - np.roll(column * scaled, -1, axis=0))


def squared_innovations(moments: Moments, links: Array | None) -> Array:
    """Each row's expected one, at these links."""
    if links is None:
        return moments.square
    before = np.roll(moments.square, 1)
    return np.asarray((moments.square - links * (2 * moments.lagged - links * before)) / ((1 - links) * (1 + links)))
