"""Coordinates without limits leave the integral: they are a regression on the others (paper, section 4)."""

from typing import NamedTuple

import numpy as np

from .box import LOWER, UPPER, Box, Rows
from .jit import Array, Ints


def bounded_groups(box: Box, also: Array | bool = False) -> list[tuple[Rows, Ints]]:
    """Rows that have limits on the same coordinates, and those coordinates.

    They include the last, those marked in ``also``, and at least one besides the last.
    """
    bounded = (box.limits[:, LOWER] > -np.inf) | (box.limits[:, UPPER] < np.inf) | also
    if bounded.all() or box.limits.shape[2] == 2:
        return [(slice(None), np.arange(bounded.shape[1]))]
    bounded[:, -1] = True
    bounded[:, 0] |= ~bounded[:, :-1].any(axis=1)
    if (bounded == bounded[0]).all():
        return [(slice(None), np.flatnonzero(bounded[0]))]
    keys = np.packbits(bounded, axis=1)
    _, group = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return [(rows, np.flatnonzero(bounded[rows[0]])) for rows in members]


class Regression(NamedTuple):
    """Coordinates as ``slope @ (something) + noise``, with the noise independent of it."""

    slope: Array
    noise_cov: Array

    def apply(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        full = self.slope @ cov @ self.slope.swapaxes(1, 2) + self.noise_cov
        return (self.slope @ mean[:, :, None])[:, :, 0], np.tril(full) + np.tril(full, -1).swapaxes(1, 2)


def reduce(box: Box, index: Ints, innovations: bool) -> tuple[Box, Regression]:
    """The box of the coordinates in ``index``, and all coordinates as a regression on those.

    With ``innovations``, the regressors are (y, z) of the smaller box. The dropped coordinates then depend on z
    alone, and stay accurate however collinear the kept ones are.
    """
    basis, upper = np.linalg.qr(box.factor[:, index].swapaxes(1, 2))
    signs = np.sign(np.diagonal(upper, 0, 1, 2))[:, None, :]
    basis, factor = basis * signs, np.ascontiguousarray(upper.swapaxes(1, 2) * signs)
    slope = box.factor @ basis
    noise = box.factor - slope @ basis.swapaxes(1, 2)
    if innovations:
        slope = np.concatenate([np.zeros_like(slope), slope], axis=2)
    else:
        slope = np.linalg.solve(factor.swapaxes(1, 2), slope.swapaxes(1, 2)).swapaxes(1, 2)
    slope[:, index], noise[:, index] = np.eye(len(index), slope.shape[2]), 0.0
    kept = Box(factor, np.ascontiguousarray(box.limits[:, :, index]))
    return kept, Regression(slope, noise @ noise.swapaxes(1, 2))
