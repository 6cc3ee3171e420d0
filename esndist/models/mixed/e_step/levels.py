"""Several grouping factors as one sparse normal vector v: which variable is which, and the equations that join them.

Row t has the standardised error ``r[t] = residuals[t] + o[t] - loadings[t] @ u[t]``. The offset o[t] is how far a
censored value lies from its detection limit, and u[t] holds the standardised effects of the row's level of each factor.
A skew keeps a group of the first factor only if ``lam_chol @ z + e > 0``, for its effects z and a standard normal e.
That *selection* is one more censored row, whose error is e. v holds the offsets o of the rows that are not exact, and
then the effects, factor by factor. The factor with the most levels comes first, since its part of the precision is
block-diagonal (Bates et al. 2015): nested factors then cause no fill-in, and crossed ones only among the smaller
factors' levels. With serially correlated errors, the first grouping factor leads instead.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....gaussian.sparse import SparsePattern, TooDense
from ....runtime.arrays import Array, Ints
from .groups import CensoringPattern, GroupInputs

MOST_WORK = 2e8  # steps of one factorisation. A dense block of 1,000 effects takes nearly that.
_MOST_PAIRS = 5e7  # rows times the square of the variables in each, which bounds the memory taken


class Levels(NamedTuple):
    codes: Ints  # (rows, factors): each row's level, numbered from 0 without gaps. The first factor's is its group.
    factors: Ints  # the factor of each of a row's effects, in rising order
    is_serial: bool  # whether the errors are correlated within the groups of the first factor

    @property
    def counts(self) -> Ints:
        return np.asarray(self.codes.max(axis=0) + 1)

    def copied(self, source: Ints, owners: Ints) -> "Levels":
        """The levels of rows that are copies of `source`, in the groups `owners`. All factors nest in the first."""
        keys = owners[:, None] * self.counts + self.codes[source]
        return self._replace(codes=np.column_stack([np.unique(key, return_inverse=True)[1] for key in keys.T]))


class Equations(NamedTuple):
    """The rows and then the selections. Coefficients are those of ``SparseDesign.variables``."""

    residuals: Array  # the error is ``residuals + own @ v``
    own: Array
    before: Array  # the same coefficients for the error of the row before
    lag_corr: Array
    pivots: Array  # sqrt(1 - lag_corr^2)
    limits: Array  # (2, offsets)

    def innovations(self) -> tuple[Array, Array]:
        """The constant and the coefficients of ``(r[t] - c r[t - 1]) / sqrt(1 - c^2)``, which is standard normal."""
        constant = (self.residuals - self.lag_corr * np.roll(self.residuals, 1)) / self.pivots
        return constant, (self.own - self.lag_corr[:, None] * self.before) / self.pivots[:, None]


class SparseDesign:
    """The variables of each row and selection, and the pattern of their precision. `inner` is the leading factor."""

    def __init__(self, pattern: CensoringPattern, levels: Levels) -> None:
        self.rows, self.levels, counts, n_groups = pattern, levels, levels.counts, len(pattern.sizes)
        self.widths = np.bincount(levels.factors)  # the effects of one level of each factor
        sizes, self.is_latent = counts * self.widths, np.append(~pattern.exact, np.ones(n_groups, dtype=bool))
        order = np.argsort(-counts, kind="stable")
        self.inner = 0 if levels.is_serial else int(order[0])  # correlated errors tie a group's rows together
        order = np.append(self.inner, order[order != self.inner])
        self.n_offsets, self.n_outer = int(self.is_latent.sum()), int(sizes.sum() - sizes[self.inner])
        self.firsts = np.empty_like(sizes)  # the first variable of each factor
        self.firsts[order] = self.n_offsets + np.cumsum(sizes[order]) - sizes[order]

        effects = self.effect_variables(levels.codes)
        selections = np.where(levels.factors == 0, effects[pattern.starts], effects[pattern.starts, :1])
        effects = np.vstack([effects, selections])  # an entry that is not needed repeats the first, with coefficient 0
        own = np.column_stack([effects, np.where(self.is_latent, np.cumsum(self.is_latent) - 1, effects[:, 0])])
        self.follows = np.append(np.diff(pattern.owners, prepend=-1) == 0, np.zeros(n_groups, dtype=bool))
        before = np.where(self.follows[:, None], np.roll(own, 1, axis=0), own)
        self.variables = np.hstack([own, before]) if levels.is_serial else own
        try:
            if self.variables.size * self.variables.shape[1] > _MOST_PAIRS:
                raise TooDense
            self.pattern = SparsePattern(self.variables, self.n_offsets + int(sizes.sum()), MOST_WORK)
        except TooDense:
            raise ValueError(
                f"this design is too large: it has {len(levels.codes):,} rows, and its factors have "
                f"{' and '.join(f'{size:,}' for size in sizes)} effects. Crossed factors may have about 1,000 effects "
                f"besides those of the largest, and rows times (effects a row + 1)^2 may be {_MOST_PAIRS:,.0f}, or a "
                "quarter of that with correlated errors. Use fewer terms, or fit parts of the table."
            ) from None

    def effect_variables(self, codes: Ints) -> Ints:
        """The variable of each effect of rows with these levels."""
        factors = self.levels.factors
        places = np.arange(len(factors)) - np.searchsorted(factors, factors)  # among the effects of the same factor
        return np.asarray(self.firsts[factors] + codes[:, factors] * self.widths[factors] + places)

    @cached_property
    def groups_of_variables(self) -> Ints:
        """The group of each variable. A level of a crossed factor is counted with one of the groups that it meets."""
        groups = np.empty(self.pattern.size, dtype=np.int64)
        groups[self.variables] = np.append(self.rows.owners, np.arange(len(self.rows.sizes)))[:, None]
        return groups

    @cached_property
    def clusters(self) -> Ints:
        """For each variable, the independent part of the table that it lies in."""
        others = self.variables[:, 1:]
        links = np.ones(others.size), (np.repeat(self.variables[:, 0], others.shape[1]), others.ravel())
        return np.asarray(connected_components(sparse.coo_array(links, (self.pattern.size,) * 2), directed=False)[1])

    def equations(self, inputs: GroupInputs) -> Equations:
        (n, width), n_groups, latent = inputs.loadings.shape, len(inputs.taus), ~self.rows.exact
        own = np.zeros(self.variables.shape)
        own[:n, :width], own[n:, : len(inputs.lam_chol)] = -inputs.loadings, -inputs.lam_chol
        own[:, width] = self.is_latent
        before, lag_corr = np.zeros(own.shape), np.zeros(len(own))
        if inputs.lag_corr is not None:
            before[1:, width + 1 :], lag_corr[:n] = own[:-1, : width + 1] * self.follows[1:, None], inputs.lag_corr
        limits = np.hstack([[inputs.lower[latent], inputs.upper[latent]], np.tile([[0.0], [np.inf]], n_groups)])
        pivots = np.sqrt((1 - lag_corr) * (1 + lag_corr))
        return Equations(np.append(inputs.residuals, -inputs.taus), own, before, lag_corr, pivots, limits)
