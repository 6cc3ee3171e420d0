"""The parameters of a batch of ESN distributions, and of their marginals, conditionals and affine images.

Propositions and theorems are those of Galarza, Matos, Dey and Lachos. `selection` defines T, Delta and Gamma.
"""

from typing import NamedTuple

import numpy as np

from ..gaussian.box import Rows, shared_or, triangular
from ..gaussian.density import innovations
from ..runtime.arrays import Array, Ints
from ..runtime.blas import LARGE, reproducible
from ..runtime.threads import interruptibly
from .frames import Selection, selection_rows
from .roots import correlation_chol
from .selection import lam_chol_of, lam_of


class Parameters(NamedTuple):
    """``loc + scale * (chol @ z)`` given ``tau + lam_chol @ z + e > 0``, for standard normal z and e.

    ``chol`` is the Cholesky factor of a correlation matrix, and ``lam_chol`` is the skewness lam rotated to match it.
    The first axis of each field is the batch. That of ``scale``, ``chol`` or ``lam_chol`` has length one if shared.
    """

    loc: Array
    scale: Array
    chol: Array
    lam_chol: Array
    tau: Array

    @classmethod
    def of(cls, mu: Array, Sigma: Array, lam: Array, tau: Array) -> "Parameters":  # a batch with one Sigma and lam
        def build() -> Parameters:
            scale, chol = correlation_chol(Sigma)
            lam_chol = lam_chol_of(scale[:, None] * chol, lam) if np.count_nonzero(lam) else lam
            return cls(mu, scale[None], chol[None], lam_chol[None], tau)

        with reproducible(len(Sigma)):
            return interruptibly(build) if len(Sigma) > LARGE else build()

    def public(self) -> tuple[Array, Array]:
        """The Sigma and lam that a user would give, for a batch that shares them."""
        chol = self.scale[0, :, None] * self.chol[0]
        return chol @ chol.T, lam_of(chol, self.lam_chol[0]) if self.lam_chol.any() else self.lam_chol[0]

    def take(self, rows: Rows) -> "Parameters":
        scale, chol, lam_chol = (shared_or(part, rows) for part in (self.scale, self.chol, self.lam_chol))
        return Parameters(self.loc[rows], scale, chol, lam_chol, self.tau[rows])

    def _joint(self) -> Array:
        """The Cholesky factor of the covariance of ``(chol @ z, lam_chol @ z + e)`` before selection."""
        m, p = self.lam_chol.shape
        factor = np.zeros((m, p + 1, p + 1))
        factor[:, :p, :p], factor[:, p, :p], factor[:, p, p] = self.chol, self.lam_chol, 1.0
        return factor

    def selection_sd(self) -> Array:
        """``sqrt(1 + lam'lam)``, the standard deviation of ``lam_chol @ z + e`` before selection."""
        return np.sqrt(1.0 + np.einsum("ij,ij->i", self.lam_chol, self.lam_chol))

    def selection(self) -> Selection:
        (m, p), n = self.lam_chol.shape, len(self.tau)
        selection = Selection(np.zeros((m, p + 1, p + 1)), np.zeros((m, p)), np.empty(n), np.empty(n))
        selection_rows(self.chol, self.lam_chol, self.tau, *selection)
        return selection

    def gamma_root(self) -> Array:
        """A square root of Gamma, the covariance of the standardised coordinates given T."""
        stretch = self.selection_sd()[:, None, None]
        return self.chol - self.chol @ self.lam_chol[:, :, None] * self.lam_chol[:, None, :] / (stretch * (stretch + 1))

    @classmethod
    def of_factor(cls, loc: Array, scale: Array, factor: Array, tau: Array) -> "Parameters":
        """The parameters from a Cholesky factor laid out like `_joint`, whose rows may have any length."""
        lengths, noise = np.linalg.norm(factor[:, :-1], axis=2), factor[:, -1, -1]
        chol = factor[:, :-1, :-1] / lengths[:, :, None]
        return cls(loc, scale * lengths, chol, factor[:, -1, :-1] / noise[:, None], tau / noise)

    def marginal(self, index: Ints | list[int]) -> "Parameters":
        """The marginal distributions of these coordinates (Proposition 2)."""
        factor = triangular(self._joint()[:, [*index, -1]])
        return self.of_factor(self.loc[:, index], self.scale[:, index], factor, self.tau)

    def singles(self) -> "Parameters":
        """The univariate marginals of every row and coordinate, in that order."""
        along = np.einsum("ijk,ik->ij", self.chol, self.lam_chol)  # lam_chol along each coordinate; the rest joins e
        noise = np.sqrt(1 + np.sum((self.lam_chol[:, None] - along[:, :, None] * self.chol) ** 2, axis=2))
        scale, lam_chol = (np.broadcast_to(part, self.loc.shape).reshape(-1, 1) for part in (self.scale, along / noise))
        tau = (self.tau[:, None] / noise).ravel()
        return Parameters(self.loc.reshape(-1, 1), scale, np.ones((1, 1, 1)), lam_chol, tau)

    def pairs(self, rows: Ints, index: Ints) -> "Parameters":
        """For a shared ``chol``, the marginal of each of these rows on the two coordinates in its row of ``index``."""
        joint = self._joint()[0, np.column_stack([index, np.full(len(rows), -1)])]  # each pair, and the selection
        scale = np.broadcast_to(self.scale, self.loc.shape)[rows[:, None], index]
        return self.of_factor(self.loc[rows[:, None], index], scale, triangular(joint), self.tau[rows])

    def conditional(self, index: Ints | list[int], values: Array) -> "Parameters":
        """The other coordinates given these (Proposition 2). ``values`` has a row for each distribution."""
        k, rest = len(index), np.setdiff1d(np.arange(self.loc.shape[1]), index)
        factor = triangular(self._joint()[:, [*index, *rest, -1]])
        z = innovations(factor, (values - self.loc[:, index]) / self.scale[:, index])
        moved = np.einsum("ijk,ik->ij", factor[:, k:, :k], z)  # the shifts of the other coordinates, and last of tau
        loc, scale = self.loc[:, rest] + self.scale[:, rest] * moved[:, :-1], self.scale[:, rest]
        return self.of_factor(loc, scale, factor[:, k:, k:], self.tau + moved[:, -1])

    def affine(self, matrix: Array, shift: Array) -> "Parameters":
        """The distribution of ``matrix @ X + shift``, for a shared Sigma."""
        joint = self._joint()
        rows = np.concatenate([(matrix * self.scale) @ joint[:, :-1], joint[:, -1:]], axis=1)
        return self.of_factor(self.loc @ matrix.T + shift, np.ones((1, 1)), triangular(rows), self.tau)
