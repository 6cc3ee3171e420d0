"""The inputs and the moments of an E-step over groups, in units of the errors' standard deviation.

Row t of a group says that ``residuals[t] + o = loadings[t] @ z + r[t]`` for an offset ``lower[t] <= o <= upper[t]``.
The standardised effects z, the noise e and the errors r are standard normal, and the errors form a Markov chain. With
a skew, the group is seen only if its selection variable ``tau + lam_chol @ z + e`` is positive.
With heavy tails, a group's scale variable W divides z, e and r by sqrt(W); a copy of the group serves each node of W.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ....mixing.over_units import Dimensions
from ....runtime.arrays import Array, Ints, Mask
from ...likelihood.mixture import AtNodes, Integrator

Z, E, ONE = slice(-2), -2, -1  # positions in w = (z, e, 1): ``seconds[:, ONE, Z]`` is each group's E[z]


class CensoringPattern:
    """Each group's run of rows, and which are exact or bounded (censored). Latent rows are bounded or missing."""

    def __init__(self, sizes: Ints, exact: Mask, bounded: Mask) -> None:
        self.sizes, self.exact, self.bounded = sizes, exact, bounded  # below, `owners` is the group of each row
        self.starts, self.owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.n_latent, self.n_bounded = (np.add.reduceat(1 * rows, self.starts) for rows in (~exact, bounded))
        self.n_exact, self.observed = sizes - self.n_latent, exact | bounded

    def sums(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, self.starts)  # one for each group

    def products(self, left: Array, right: Array) -> Array:
        """Each group's sum of its rows' outer products."""
        return np.stack([self.sums(column[:, None] * right) for column in left.T], axis=1)


class GroupInputs(NamedTuple):
    residuals: Array  # (rows,), the response if it is exact, or else a point of its interval, less its location
    lower: Array  # both are 0 in an exact row
    upper: Array
    loadings: Array  # (rows, effects): those of z, and then those of any other grouping factors' effects u
    lag_corr: Array | None  # the correlation of each error with the one before; None if they are independent
    lam_chol: Array  # (q,), the skewness in the axes of z
    taus: Array  # (groups,), 0 unless an exponential tilt has moved z


class GroupMoments(NamedTuple):
    """Moments given each group's data. Without a skew, `e` is independent of the rest."""

    loglikes: Array  # each group's log of the density of its exact rows, times P(its bounds and selection)
    seconds: Array  # (groups, q + 2, q + 2), E[w w'] for w = (z, e, 1)
    mean: Array  # E[r] in each row
    square: Array  # E[r^2]
    lagged: Array  # E[r[t] r[t - 1]] where the errors are correlated
    with_z: Array  # (rows, q), E[r z]
    error: float  # the error of the sum of `loglikes`; 0 on quasi-Monte Carlo nodes that a fit holds fixed
    nu_scores: Array | None = None  # if the scale variable W varies; w then ends in sqrt(W), and `mean` is E[sqrt(W) r]
    other_effects: Array | None = None  # if there are other grouping factors: E[u] at each row's levels of them
    with_others: Array | None = None  # and E[u times the row's entry of (the errors' correlation matrix)^-1 r]

    def row_effects(self, owners: Ints) -> Array:
        """The mean of each row's standardised effects, of all factors."""
        first = self.seconds[owners, ONE, Z]
        return first if self.other_effects is None else np.hstack([first, self.other_effects])


class GroupIntegrator(Integrator):
    """What all integrators of groups share: the methods by which `MixtureIntegrator` integrates over W.

    If the groups are copies, `repeats` gives the original of each group and `source` that of each row.
    """

    finest: int  # the level of accuracy for a score that the user asks for
    curvature_nodes = 8  # Gauss nodes of W for a Hessian

    def __init__(
        self, pattern: CensoringPattern, q: int, skewed: bool, repeats: Ints | None = None, source: Any = None
    ) -> None:
        self.pattern, self.q, self.skewed = pattern, q, skewed
        self.repeats = np.arange(len(pattern.sizes)) if repeats is None else repeats
        self.source: Any = slice(None) if source is None else source
        self._prepare()

    def _prepare(self) -> None:
        """Do the work that no parameter changes."""

    def dimensions(self, inputs: GroupInputs) -> Dimensions:
        exact = self.pattern.n_exact
        return Dimensions(exact, exact + self.pattern.n_bounded + self.skewed)  # exact, and exact or bounded

    def repeated(self, owners: Ints) -> Self:
        old, sizes = self.pattern, self.pattern.sizes[owners]
        source = np.arange(sizes.sum()) + np.repeat(old.starts[owners] - (np.cumsum(sizes) - sizes), sizes)
        pattern = CensoringPattern(sizes, old.exact[source], old.bounded[source])
        return self._of_copies(pattern, owners, source)

    def _of_copies(self, pattern: CensoringPattern, owners: Ints, source: Ints) -> Self:
        return type(self)(pattern, self.q, self.skewed, owners, source)

    def scaled(self, inputs: GroupInputs, sqrt_w: Array) -> GroupInputs:
        source, by_row = self.source, sqrt_w[self.pattern.owners]
        residuals, lower, upper = (part[source] * by_row for part in (inputs.residuals, inputs.lower, inputs.upper))
        lag_corr = None if inputs.lag_corr is None else inputs.lag_corr[source]
        taus = inputs.taus[self.repeats] * sqrt_w
        return GroupInputs(residuals, lower, upper, inputs.loadings[source], lag_corr, inputs.lam_chol, taus)

    def slopes(self, inputs: GroupInputs, moments: GroupMoments) -> Array:
        """Each group's score in log W: half the sum of ``1 - E[x^2]`` over its standard normal variables x."""
        effects = (1 - moments.seconds.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
        if moments.with_others is not None:  # by Stein's identity, E[u^2] - 1 is the score in the log of u's loadings
            effects -= self.pattern.sums((inputs.loadings[:, self.q :] * moments.with_others).sum(axis=1))
        return np.asarray((effects + self.pattern.sums(1 - squared_innovations(moments, inputs.lag_corr))) / 2)

    def weighted_sum(self, at: AtNodes, weights: Array, last: Array) -> GroupMoments:
        """Each group's sum of its copies' moments, with these weights, and with w ending in `last` instead of 1."""
        given, owners = at.moments, self.pattern.owners
        if (empty := given.loglikes == -np.inf).any():  # a node with no probability has no moments
            given.seconds[empty] = 0.0
            for by_row in (given.mean, given.square, given.lagged, given.with_z):
                by_row[empty[owners]] = 0.0

        def by_original(weights: Array, values: Array) -> Array:
            return np.asarray(np.bincount(self.source, weights[owners] * values), float)

        factors = np.repeat(np.sqrt(weights)[:, None], given.seconds.shape[1], axis=1)
        factors[:, ONE] *= last
        seconds = np.add.reduceat(given.seconds * factors[:, :, None] * factors[:, None], at.nodes.starts)
        square, lagged, *with_z = (by_original(weights, part) for part in (given.square, given.lagged, *given.with_z.T))
        mean = by_original(weights * last, given.mean)
        moments = GroupMoments(at.loglikes, seconds, mean, square, lagged, np.column_stack(with_z), at.error)
        if given.other_effects is None or given.with_others is None:
            return moments
        return moments._replace(
            other_effects=np.column_stack([by_original(weights * last, part) for part in given.other_effects.T]),
            with_others=np.column_stack([by_original(weights, part) for part in given.with_others.T]),
        )

    def averaged(self, at: AtNodes) -> GroupMoments:
        return self.weighted_sum(at, at.shares, at.nodes.sqrt_w)._replace(nu_scores=at.nu_scores())


def innovations(values: Array, lag_corr: Array | None) -> Array:
    """``(v[t] - c v[t - 1]) / sqrt(1 - c^2)`` by row, for c in `lag_corr`. It makes the errors independent."""
    if lag_corr is None:
        return values
    c = lag_corr.reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray((values - c * np.roll(values, 1, axis=0)) / np.sqrt((1 - c) * (1 + c)))


def precision_times(values: Array, lag_corr: Array | None) -> Array:
    """The inverse of the errors' correlation matrix, times `values`."""
    if lag_corr is None:
        return values
    column = lag_corr.reshape(-1, *[1] * (values.ndim - 1))
    scaled = innovations(values, lag_corr) / np.sqrt((1 - column) * (1 + column))
    return np.asarray(scaled - np.roll(column * scaled, -1, axis=0))


def squared_innovations(moments: GroupMoments, lag_corr: Array | None) -> Array:
    """The expected square of each row's innovation, if successive errors have these correlations."""
    if lag_corr is None:
        return moments.square
    c, before = lag_corr, np.roll(moments.square, 1)
    return np.asarray((moments.square - c * (2 * moments.lagged - c * before)) / ((1 - c) * (1 + c)))
