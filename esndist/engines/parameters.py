"""The parameters of a batch of ESN laws, and the laws derived from them."""

from typing import NamedTuple

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, Box, Rows, shared_or, triangular
from ..gaussian.density import half_line_moments, innovations
from ..gaussian.jit import Array, Ints
from .roots import correlation_root, polar_rotation

FARTHEST = 1e140  # standard deviations; a limit beyond it counts as infinite, and its square cannot overflow


class Selection(NamedTuple):
    """The selection variable T, a standard normal kept above ``-tt``, measured from its mode ``depth``."""

    factor: Array  # (1 or n, p + 1, p + 1), of the standardised coordinates and T
    delta: Array  # (1 or n, p), their correlations with T
    depth: Array  # (n,), max(-tt, 0)
    floor: Array  # (n,), min(-tt, 0)

    def moments(self) -> Array:
        """The log of the integral of T's law, relative to its density at the mode; then mean and variance."""
        return half_line_moments(self.floor, self.depth, 0.0)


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
        scale, root = correlation_root(Sigma)
        slant = lam @ polar_rotation(scale[:, None] * root) if lam.any() else lam
        return cls(mu, scale[None], root[None], slant[None], tau)

    def public(self) -> tuple[Array, Array]:
        """Sigma and lam, for a batch that shares them."""
        root = self.scale[0, :, None] * self.root[0]
        return root @ root.T, polar_rotation(root) @ self.slant[0]

    def take(self, rows: Rows) -> "Parameters":
        shared = (shared_or(part, rows) for part in (self.scale, self.root, self.slant))
        return Parameters(self.loc[rows], *shared, self.tau[rows])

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
        factor, stretch = self._joint(), self.stretch()
        factor[:, -1] /= stretch[:, None]
        limit = -self.tau / stretch
        delta = np.einsum("ijk,ik->ij", self.root, factor[:, -1, :-1])
        return Selection(factor, delta, np.maximum(limit, 0.0), np.minimum(limit, 0.0))

    def gamma_root(self) -> Array:
        """A square root of Gamma, the covariance of the standardised coordinates given T."""
        stretch = self.stretch()[:, None, None]
        return self.root - self.root @ self.slant[:, :, None] * self.slant[:, None, :] / (stretch * (stretch + 1))

    def _of_factor(self, loc: Array, scale: Array, factor: Array, tau: Array) -> "Parameters":
        lengths, noise = np.linalg.norm(factor[:, :-1], axis=2), factor[:, -1, -1]
        root = factor[:, :-1, :-1] / lengths[:, :, None]
        return Parameters(loc, scale * lengths, root, factor[:, -1, :-1] / noise[:, None], tau / noise)

    def marginal(self, index: Ints | list[int]) -> "Parameters":
        """Proposition 2."""
        factor = triangular(self._joint()[:, [*index, -1]])
        return self._of_factor(self.loc[:, index], self.scale[:, index], factor, self.tau)

    def singles(self) -> "Parameters":
        """The univariate marginals of every row and coordinate, in that order."""
        along = np.einsum("ijk,ik->ij", self.root, self.slant)
        noise = np.sqrt(1 + np.sum((self.slant[:, None] - along[:, :, None] * self.root) ** 2, axis=2))
        scale, slant = (np.broadcast_to(part, self.loc.shape).reshape(-1, 1) for part in (self.scale, along / noise))
        tau = (self.tau[:, None] / noise).ravel()
        return Parameters(self.loc.reshape(-1, 1), scale, np.ones((1, 1, 1)), slant, tau)

    def pairs(self, rows: Ints, first: Ints, second: Ints) -> "Parameters":
        """The bivariate marginals of these rows and coordinates, one for each entry, with a shared Sigma."""
        p, index = self.loc.shape[1], np.stack([first, second], axis=1)
        joint = np.zeros((len(rows), 3, p + 1))
        joint[:, :2, :p], joint[:, 2, :p], joint[:, 2, p] = self.root[0, index], self.slant[0], 1.0
        return self._of_factor(self.loc[rows[:, None], index], self.scale[0, index], triangular(joint), self.tau[rows])

    def conditional(self, index: Ints | list[int], values: Array) -> "Parameters":
        """Proposition 2: the other coordinates, given these. ``values`` has a row for each law."""
        k, rest = len(index), np.setdiff1d(np.arange(self.loc.shape[1]), index)
        factor = triangular(self._joint()[:, [*index, *rest, -1]])
        z = innovations(factor, (values - self.loc[:, index]) / self.scale[:, index])
        moved = np.einsum("ijk,ik->ij", factor[:, k:, :k], z)
        loc, scale = self.loc[:, rest] + self.scale[:, rest] * moved[:, :-1], self.scale[:, rest]
        return self._of_factor(loc, scale, factor[:, k:, k:], self.tau + moved[:, -1])

    def affine(self, matrix: Array, shift: Array) -> "Parameters":
        """The law of ``matrix @ X + shift``, for a shared Sigma."""
        joint = self._joint()
        rows = np.concatenate([(matrix * self.scale) @ joint[:, :-1], joint[:, -1:]], axis=1)
        return self._of_factor(self.loc @ matrix.T + shift, np.ones((1, 1)), triangular(rows), self.tau)


def selection_box(selection: Selection, lower: Array, upper: Array, width: Array) -> Box:
    """The normal box of Theorem 2, from standardised limits that are measured from the untruncated mode."""
    limits = np.empty((len(lower), 4, lower.shape[1] + 1))
    limits[:, LOWER, :-1], limits[:, UPPER, :-1], limits[:, WIDTH, :-1] = lower, upper, width
    limits[:, TILT], limits[:, UPPER:TILT, -1] = 0.0, np.inf
    limits[:, LOWER, -1], limits[:, TILT, -1] = selection.floor, selection.depth
    return Box(selection.factor, limits)
