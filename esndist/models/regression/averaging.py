"""The regression's E-step with a finite `nu`: that without, averaged over each row's scale variable W.

The complete data are then ``w = sqrt(W) (y - coef' x, e / sqrt(W), 1)``, and the covariates count as ``sqrt(W) x``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...distributions.shape import NU_LIMIT
from ...runtime.jit import Array, Ints
from ..likelihood.scale_rule import Nodes, log_selection
from .expectation import RowMoments, Tails
from .parameters import Law


class GivenScales(NamedTuple):
    """The E-step at each node."""

    loglikes: Array  # of the row and its selection together
    mean: Array  # of w, (p + 2, nodes)
    latent: Ints
    cov: Array  # (nodes, d, d)
    errors: float  # summed over the nodes

    def slopes(self, law: Law) -> Array:
        """Of `loglikes` in log W: ``(p + 1 - E[z'z + e^2]) / 2``."""
        p = len(law.slant)
        whiten = np.eye(p + 1)
        whiten[:p, :p] = np.linalg.inv(law.root) if p > 1 else 1 / law.root
        white, hidden = whiten @ self.mean[:-1], whiten[:, self.latent]
        square = np.einsum("in,in->n", white, white) + self.cov.reshape(len(self.cov), -1) @ (hidden.T @ hidden).ravel()
        return np.asarray((p + 1 - square) / 2)

    def finite(self) -> "GivenScales":
        """With zeros for the moments at the nodes that have no probability."""
        if (empty := self.loglikes == -np.inf).any():
            self.mean[:, empty], self.cov[empty] = 0.0, 0.0
        return self


def spread(law: Law, nodes: Nodes, given: GivenScales) -> Array:
    """A column for each row: ``Cov(sqrt(W) w) / E[W]``, without the last entry of w."""
    shares, mean, latent = nodes.weighed(given.loglikes)[1], given.mean[:-1] * nodes.roots, given.latent
    weights, mean = shares * nodes.roots**2, mean - nodes.sums(shares * mean)[:, nodes.owners]
    total = nodes.sums(shares * mean[:, None] * mean)
    total[latent[:, None], latent] += nodes.sums(weights * given.cov.T)
    return np.asarray(total.reshape(len(mean) ** 2, -1) / nodes.sums(weights))


def averaged(law: Law, nodes: Nodes, given: GivenScales) -> Array:
    """A column for each row: its log-likelihood, its score in nu, and the `mean` and `cov` of `RowMoments`."""
    loglikes, shares = nodes.weighed(given.loglikes)
    with_root = nodes.sums(shares * nodes.roots * given.mean)  # E[sqrt(W) w], whose last entry is E[W]
    mean, unknown = with_root / np.sqrt(with_root[-1]), given.mean[given.latent]
    own = mean[given.latent]
    cov = nodes.sums(shares * (given.cov.T + unknown[:, None] * unknown)) - own[:, None] * own
    # The score is taken in log(nu) where that is small, and in 1 / sqrt(nu) where it is large: so it is of order 1.
    scores = nodes.nu_scores(shares, given.slopes(law)) * _lever(law.nu)
    return np.vstack([loglikes, scores, mean, cov.reshape(len(own) ** 2, -1)])


def _lever(nu: float) -> float:
    return nu * math.sqrt(1 + min(nu, NU_LIMIT))


def completed(law: Law, rows: RowMoments, table: Array, spreads: Callable[[], Array]) -> RowMoments:
    """`rows`, whose `loglike` holds their constants, with the table from `averaged` and the way to that of `spread`."""
    p, d = len(law.slant), len(rows.latent)
    return rows._replace(
        x=rows.x * table[p + 3],
        loglike=rows.loglike + table[0] - log_selection(law.tt, law.nu),
        mean=table[2 : p + 4],
        cov=table[p + 4 :].T.reshape(-1, d, d),
        tails=Tails(table[1] / _lever(law.nu), lambda: spreads().T.reshape(-1, p + 1, p + 1)),
    )
