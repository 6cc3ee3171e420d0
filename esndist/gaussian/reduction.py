"""Coordinates of a `box.Box` without limits leave its integral: they are a regression on the rest (paper, sec. 4)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints, Mask
from .box import LOWER, UPPER, Box, Rows


def by_groups(box: Box, compute: Callable[[Rows, Ints], tuple], also: Mask | None = None) -> tuple[Any, ...]:
    """Gather ``compute(rows, index)`` over the groups of rows (boxes) that have limits on the same coordinates.

    ``index`` holds those coordinates, any marked in ``also``, the last, and at least one besides the last.
    """
    n, _, d = box.limits.shape
    if d == 2 or (d == 3 and n == 1):  # less work than dropping a coordinate
        return compute(slice(None), np.arange(d))
    finite = np.isfinite(box.limits)
    bounded = finite[:, LOWER] | finite[:, UPPER] if also is None else finite[:, LOWER] | finite[:, UPPER] | also
    if np.count_nonzero(bounded) == bounded.size:
        return compute(slice(None), np.arange(d))
    bounded[:, -1] = True
    bounded[:, 0] |= ~bounded[:, :-1].any(axis=1)  # the rules need two coordinates
    if n == 1 or (bounded == bounded[0]).all():
        return compute(slice(None), np.flatnonzero(bounded[0]))
    keys = np.packbits(bounded, axis=1)  # each row's pattern as bytes, which `unique` sorts quickly
    _, group = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)
    order = np.argsort(group, kind="stable")
    members, back = np.split(order, np.cumsum(np.bincount(group))[:-1]), np.argsort(order)
    results = [compute(rows, np.flatnonzero(bounded[rows[0]])) for rows in members]
    return tuple(np.concatenate(parts)[back] for parts in zip(*results, strict=True))


class Regression(NamedTuple):
    """Coordinates as ``slope @ x + noise @ e``, for regressors x and an independent standard normal vector e."""

    slope: Array
    noise: Array

    def apply(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The mean and covariance of the coordinates, from those of the regressors."""
        full = self.slope @ cov @ self.slope.swapaxes(1, 2) + self.noise @ self.noise.swapaxes(1, 2)
        return (self.slope @ mean[:, :, None])[:, :, 0], np.tril(full) + np.tril(full, -1).swapaxes(1, 2)


def reduce(box: Box, index: Ints, innovations: bool) -> tuple[Box, Regression]:
    """The box of the coordinates in ``index``, and all coordinates as a regression on those.

    The regressors are the smaller box's y or, with `innovations`, (y, z), where ``y = factor @ z`` for standard normal
    z. The dropped coordinates then depend on z alone, and stay accurate however collinear the kept ones are.
    """
    basis, upper = np.linalg.qr(box.factor[:, index].swapaxes(1, 2))
    signs = np.sign(np.diagonal(upper, 0, 1, 2))[:, None, :]
    basis, factor = basis * signs, upper.swapaxes(1, 2) * signs
    slope = box.factor @ basis  # on the smaller box's z
    noise = box.factor - slope @ basis.swapaxes(1, 2)
    if innovations:
        slope = np.concatenate([np.zeros_like(slope), slope], axis=2)
    else:
        slope = np.linalg.solve(factor.swapaxes(1, 2), slope.swapaxes(1, 2)).swapaxes(1, 2)
    slope[:, index], noise[:, index] = np.eye(len(index), slope.shape[2]), 0.0  # a kept coordinate is exactly itself
    return Box(factor, box.limits[:, :, index]), Regression(slope, noise)
