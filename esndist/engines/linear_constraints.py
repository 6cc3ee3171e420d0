"""Linear constraints ``lower <= A X <= upper`` on an ESN vector X: which rows of A matter, and which depend on others.

A dependent row would make ``A X`` singular. It gets a little independent normal noise, its *jitter*, which makes its
constraint soft. That moves a moment by about the square of the jitter, over the size of the region.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..runtime.arrays import Array, Mask
from .parameters import Parameters

_PARALLEL = 1e-14  # the angle, in radians, below which two rows are merged
_DEPENDENT = 1e-5  # a row is dependent if its standard deviation given the earlier rows is below this share
_THINNEST = 1e-8  # in standard deviations; the linear programme resolves no less
_EMPTY = "lower, upper: no region of any volume satisfies all the constraints"


class LinearConstraints(NamedTuple):
    """``lower <= matrix @ X <= upper``, with the independent rows first and no two parallel."""

    matrix: Array  # (k, p)
    lower: Array  # (n, k)
    upper: Array
    jitter: Array  # (k,), the standard deviation of each row's jitter, over that of the row
    bias: float  # how far the jitter may move a moment, in standard deviations
    pivot: float  # the least Cholesky pivot of the correlations of the independent rows


def _normalised(rows: Array) -> tuple[Array, Array]:  # the rows at length one, and their lengths, with no overflow
    largest = np.abs(rows).max(axis=1)
    lengths = largest * np.linalg.norm(rows / largest[:, None], axis=1)
    return rows / lengths[:, None], lengths


def _merged(matrix: Array, scale: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The constraints without the rows that are zero or unbounded, and with parallel rows merged."""
    zero = ~matrix.any(axis=1)
    if (lower[:, zero] > 0).any() or (upper[:, zero] < 0).any():
        raise ValueError(f"{_EMPTY}: a row of A is zero, and its limits exclude zero")
    kept = ~zero & (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
    if not kept.any():
        return np.eye(1, len(scale)), np.full((len(lower), 1), -np.inf), np.full((len(lower), 1), np.inf)
    matrix, lower, upper, first = matrix[kept], lower[:, kept], upper[:, kept], np.ones(kept.sum(), bool)
    normals, lengths = _normalised(matrix * scale)
    for i, j in np.argwhere(np.triu(np.abs(cosines := normals @ normals.T) > 1 - 1e-10, 1)):
        sign = np.sign(cosines[i, j])
        if first[i] and first[j] and np.linalg.norm(normals[i] - sign * normals[j]) < _PARALLEL:
            low, high = np.sort(np.array([lower[:, j], upper[:, j]]) * (sign * lengths[i] / lengths[j]), axis=0)
            lower[:, i], upper[:, i], first[j] = np.maximum(lower[:, i], low), np.minimum(upper[:, i], high), False
    if not (lower < upper).all():
        raise ValueError(f"{_EMPTY}: two parallel rows of A have limits that do not overlap")
    return matrix[first], lower[:, first], upper[:, first]


def _size(normals: Array, lower: Array, upper: Array, dependent: Mask) -> float:
    """The region's size: the greatest margin of a point in it from the dependent constraints, in sds, at most 1."""
    from scipy.optimize import linprog  # slow to import

    sides, limits = np.vstack([-normals, normals]), np.concatenate([-lower, upper])
    margins, finite, p = np.tile(dependent, 2), np.isfinite(limits), normals.shape[1]
    problem = np.eye(1, p + 1, p)[0] * -1, np.column_stack([sides, margins])[finite], limits[finite]
    options = {"primal_feasibility_tolerance": 1e-10}  # the unknowns are the point and, last, its margin
    found = linprog(*problem, bounds=[(None, None)] * p + [(None, 1.0)], options=options)
    if not found.success or found.x[-1] < _THINNEST:
        raise ValueError(f"{_EMPTY}, or it is thinner than {_THINNEST:g} standard deviations")
    return min(found.x[-1], 1 / max(1.0, -limits.min()))  # the mass keeps within 1 / distance of a far boundary


def linear_constraints(params: Parameters, matrix: Array, lower: Array, upper: Array, tol: float) -> LinearConstraints:
    """The constraints on distributions that share Sigma, with a row of limits each. An empty region is an error."""
    matrix, lower, upper = _merged(matrix, params.scale[0], lower, upper)
    normals, lengths = _normalised((matrix * params.scale) @ params.chol[0])
    widths = np.minimum(((upper - lower) / lengths).min(axis=0, initial=1.0), 1.0)
    triangle, order = qr(normals.T / widths, mode="r", pivoting=True)  # thin rows first, so they get no jitter
    pivots = np.zeros(len(order))  # each row's standard deviation given the earlier rows, over its own
    pivots[: min(normals.shape)] = np.abs(triangle.diagonal()) * widths[order[: min(normals.shape)]]
    independent_first = np.argsort(pivots < _DEPENDENT, kind="stable")
    order, pivots = order[independent_first], pivots[independent_first]
    matrix, normals, lengths = matrix[order], normals[order], lengths[order]
    lower, upper, dependent = lower[:, order], upper[:, order], pivots < _DEPENDENT
    if not dependent.any():
        return LinearConstraints(matrix, lower, upper, np.zeros(len(order)), 0.0, pivots.min())
    centres = params.loc @ matrix.T
    limits = np.unique(np.stack([lower - centres, upper - centres], axis=1) / lengths, axis=0)
    size = min((_size(normals, low, high, dependent) for low, high in limits), default=1.0)
    softness = np.clip(1e-3 * np.sqrt(tol), 1e-6, 1e-4)  # the jitter over the size; its square is far below tol
    # Two boundaries at a small angle stay within the jitter of each other for a long way.
    angle = np.sqrt(max(1 - np.abs(normals @ normals.T - np.eye(len(normals)))[dependent].max() ** 2, softness**2))
    jitter, bias = dependent * softness * size, 4 * softness**2 / angle
    return LinearConstraints(matrix, lower, upper, jitter, bias, pivots[~dependent].min())
