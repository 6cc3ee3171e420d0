"""The parameters of a batch of ESN laws, and the laws derived from them."""

from typing import NamedTuple

import numpy as np

from ..gaussian.box import Rows, shared_or, triangular
from ..gaussian.density import innovations
from ..runtime.blas import LARGE, reproducible
from ..runtime.jit import Array, Ints
from ..runtime.threads import interruptibly
from .frames import Selection, selection_of
from .roots import correlation_root
from .selection import lam_of, slant_of


class Parameters(NamedTuple):
    """``loc + scale * (root @ z)`` given ``tau + slant @ z + e > 0``, for standard normal z and e.

    ``root`` is the Cholesky factor of a correlation matrix, and ``slant`` is lam rotated to match it. Each
    field has a first axis: the batch for ``loc`` and ``tau``, and the batch or of length one for the others.
    """

    loc: Array
    scale: Array
    root: Array
    slant: Array
    tau: Array

    @classmethod
    def of(cls, mu: Array, Sigma: Array, lam: Array, tau: Array) -> "Parameters":
        def build() -> Parameters:
            scale, root = correlation_root(Sigma)
            slant = slant_of(scale[:, None] * root, lam) if np.count_nonzero(lam) else lam
            return cls(mu, scale[None], root[None], slant[None], tau)

        with reproducible(len(Sigma)):
            return interruptibly(build) if len(Sigma) > LARGE else build()

    def public(self) -> tuple[Array, Array]:
        """Sigma and lam, for a batch that shares them."""
        root = self.scale[0, :, None] * self.root[0]
        return root @ root.T, lam_of(root, self.slant[0]) if self.slant.any() else self.slant[0]

    def take(self, rows: Rows) -> "Parameters":
        scale, root, slant = (shared_or(part, rows) for part in (self.scale, self.root, self.slant))
        return Parameters(self.loc[rows], scale, root, slant, self.tau[rows])

    def _joint(self) -> Array:
        """The factor of the standardised coordinates and of ``slant @ z + e``."""
        m, p = self.slant.shape
        factor = np.zeros((m, p + 1, p + 1))
        factor[:, :p, :p], factor[:, p, :p], factor[:, p, p] = self.root, self.slant, 1.0
        return factor

    def stretch(self) -> Array:
        """sqrt(1 + lam'lam)."""
        return np.sqrt(1.0 + np.einsum("ij,ij->i", self.slant, self.slant))

    def selection(self) -> Selection:
        return selection_of(self.root, self.slant, self.tau)

    def gamma_root(self) -> Array:
        """A square root of Gamma, the covariance of the standardised coordinates given T."""
        stretch = self.stretch()[:, None, None]
        return self.root - self.root @ self.slant[:, :, None] * self.slant[:, None, :] / (stretch * (stretch + 1))

    @classmethod
    def of_factor(cls, loc: Array, scale: Array, factor: Array, tau: Array) -> "Parameters":
        """From a triangular factor like `_joint`, whose rows may have any length."""
        lengths, noise = np.linalg.norm(factor[:, :-1], axis=2), factor[:, -1, -1]
        root = factor[:, :-1, :-1] / lengths[:, :, None]
        return cls(loc, scale * lengths, root, factor[:, -1, :-1] / noise[:, None], tau / noise)

    def marginal(self, index: Ints | list[int]) -> "Parameters":
        """Proposition 2."""
        factor = triangular(self._joint()[:, [*index, -1]])
        return self.of_factor(self.loc[:, index], self.scale[:, index], factor, self.tau)

    def singles(self) -> "Parameters":
        """The univariate marginals of every row and coordinate, in that order."""
        along = np.einsum("ijk,ik->ij", self.root, self.slant)
        noise = np.sqrt(1 + np.sum((self.slant[:, None] - along[:, :, None] * self.root) ** 2, axis=2))
        scale, slant = (np.broadcast_to(part, self.loc.shape).reshape(-1, 1) for part in (self.scale, along / noise))
        tau = (self.tau[:, None] / noise).ravel()
        return Parameters(self.loc.reshape(-1, 1), scale, np.ones((1, 1, 1)), slant, tau)

    def pairs(self, rows: Ints, index: Ints) -> "Parameters":
        """For a shared ``root``, the marginal of each of these rows on the two coordinates in its row of ``index``."""
        p = self.loc.shape[1]
        joint = np.zeros((len(rows), 3, p + 1))
        joint[:, :2, :p], joint[:, 2, :p], joint[:, 2, p] = self.root[0, index], self.slant[0], 1.0
        scale = np.broadcast_to(self.scale, self.loc.shape)[rows[:, None], index]
        return self.of_factor(self.loc[rows[:, None], index], scale, triangular(joint), self.tau[rows])

    def conditional(self, index: Ints | list[int], values: Array) -> "Parameters":
        """Proposition 2: the other coordinates, given these. ``values`` has a row for each law."""
        k, rest = len(index), np.setdiff1d(np.arange(self.loc.shape[1]), index)
        factor = triangular(self._joint()[:, [*index, *rest, -1]])
        z = innovations(factor, (values - self.loc[:, index]) / self.scale[:, index])
        moved = np.einsum("ijk,ik->ij", factor[:, k:, :k], z)
        loc, scale = self.loc[:, rest] + self.scale[:, rest] * moved[:, :-1], self.scale[:, rest]
        return self.of_factor(loc, scale, factor[:, k:, k:], self.tau + moved[:, -1])

    def affine(self, matrix: Array, shift: Array) -> "Parameters":
        """The law of ``matrix @ X + shift``, for a shared Sigma."""
        joint = self._joint()
        rows = np.concatenate([(matrix * self.scale) @ joint[:, :-1], joint[:, -1:]], axis=1)
        return self.of_factor(self.loc @ matrix.T + shift, np.ones((1, 1)), triangular(rows), self.tau)
