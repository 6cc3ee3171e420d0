"""What an E-step over groups takes and gives. It knows the parameters only through these, and has no units.

Row t of a group says that ``residuals[t] + o = loadings[t] @ z + r[t]`` for some ``lower[t] <= o <= upper[t]``. The
group's `z` and `e` are standard normal, and so are the errors `r`, which form a Markov chain. With a skew, the group is
seen only if ``tau + lam_chol @ z + e > 0``.

"""

from typing import Any, NamedTuple, Self

import numpy as np

from ....mixing.over_units import Dimensions
from ....runtime.jit import Array, Ints, Mask
from ...likelihood.mixture import AtNodes, Integrator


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


class GroupInputs(NamedTuple):
    residuals: Array
    lower: Array  # both are 0 in an exact row
    upper: Array
    loadings: Array  # (rows, q)
    links: Array | None  # the correlation of each error with the one before; None if they are independent
    lam_chol: Array
    taus: Array  # (groups,)


class GroupMoments(NamedTuple):
    """Given the data. Without a skew, `e` is independent of the rest."""

    loglikes: Array  # of each group: the density of its exact rows, times the probability of its bounds and selection
    seconds: Array  # (groups, q + 2, q + 2), E[w w'] for w = (z, e, 1)
    mean: Array  # of each row's r
    square: Array
    lagged: Array  # E[r[t] r[t - 1]] where they are linked
    with_z: Array  # (rows, q), E[r z]
    error: float  # of the sum of `loglikes`, unless it is smooth
    nu_scores: Array | None = None  # if the scale variable W varies; w then ends in sqrt(W), and `mean` is E[sqrt(W) r]


class GroupIntegrator(Integrator):
    """What the mixed model's two integrators share. The units are groups with q random effects each.

    If they are copies, `repeats` gives the original of each group and `source` that of each row.
    """

    finest: int  # as in `Likelihood`
    curvature_nodes = 8

    def __init__(self, pattern: Pattern, q: int, skewed: bool, repeats: Ints | None = None, source: Any = None) -> None:
        self.pattern, self.q, self.skewed = pattern, q, skewed
        self.repeats = np.arange(len(pattern.sizes)) if repeats is None else repeats
        self.source: Any = slice(None) if source is None else source
        self._prepare()

    def _prepare(self) -> None:
        """Do the work that no parameter changes."""

    def dimensions(self, inputs: GroupInputs) -> Dimensions:
        exact = self.pattern.sizes - self.pattern.n_latent
        return Dimensions(exact, exact + self.pattern.n_bounded + self.skewed)

    def repeated(self, owners: Ints) -> Self:
        old, sizes = self.pattern, self.pattern.sizes[owners]
        source = np.arange(sizes.sum()) + np.repeat(old.starts[owners] - (np.cumsum(sizes) - sizes), sizes)
        return type(self)(Pattern(sizes, old.exact[source], old.bounded[source]), self.q, self.skewed, owners, source)

    def scaled(self, inputs: GroupInputs, sqrt_w: Array) -> GroupInputs:
        source, by_row = self.source, sqrt_w[self.pattern.owners]
        residuals, lower, upper = (part[source] * by_row for part in (inputs.residuals, inputs.lower, inputs.upper))
        links = None if inputs.links is None else inputs.links[source]
        taus = inputs.taus[self.repeats] * sqrt_w
        return GroupInputs(residuals, lower, upper, inputs.loadings[source], links, inputs.lam_chol, taus)

    def slopes(self, inputs: GroupInputs, moments: GroupMoments) -> Array:
        """They are half the sum of ``1 - E[x^2]`` over a group's standard normal variables x."""
        own = (1 - moments.seconds.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
        return np.asarray((own + self.pattern.sums(1 - squared_innovations(moments, inputs.links))) / 2)

    def weighted_sum(self, at: AtNodes, weights: Array, unit: Array) -> GroupMoments:
        """The sum of the copies' moments with these weights, where the last entry of w is `unit` in the place of 1."""
        given, owners = at.moments, self.pattern.owners
        if (empty := given.loglikes == -np.inf).any():  # a node with no probability has no moments
            given.seconds[empty] = 0.0
            for by_row in (given.mean, given.square, given.lagged, given.with_z):
                by_row[empty[owners]] = 0.0

        def by_original(weights: Array, values: Array) -> Array:
            return np.asarray(np.bincount(self.source, weights[owners] * values), float)

        factors = np.repeat(np.sqrt(weights)[:, None], given.seconds.shape[1], axis=1)
        factors[:, -1] *= unit
        seconds = np.add.reduceat(given.seconds * factors[:, :, None] * factors[:, None], at.nodes.starts)
        square, lagged, *with_z = (by_original(weights, part) for part in (given.square, given.lagged, *given.with_z.T))
        mean = by_original(weights * unit, given.mean)
        return GroupMoments(at.loglikes, seconds, mean, square, lagged, np.column_stack(with_z), at.error)

    def averaged(self, at: AtNodes) -> GroupMoments:
        moments = self.weighted_sum(at, at.shares, at.nodes.sqrt_w)
        return moments._replace(nu_scores=at.nu_scores())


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


def squared_innovations(moments: GroupMoments, links: Array | None) -> Array:
    """Each row's expected one, at these links."""
    if links is None:
        return moments.square
    before = np.roll(moments.square, 1)
    return np.asarray((moments.square - links * (2 * moments.lagged - links * before)) / ((1 - links) * (1 + links)))
