"""What the rows say within their groups: a regression in which each group has its own coefficients of z."""

from typing import NamedTuple

import numpy as np

from ...runtime.jit import Array, Ints, Mask
from .e_step.groups import Pattern

_ALIASED = 1e-9  # of a column's length: what is left of one that the others span


class WithinFit(NamedTuple):
    coef: Array  # 0 in the directions that the groups' own effects absorb
    squares: float  # the residual sum of squares
    explained: float  # the sum of squares that `coef` accounts for
    ranks: Ints  # of each group's z
    df: int  # the rows, less those ranks and the rank of what is left of x


def within_fit(pattern: Pattern, used: Mask, y: Array, x: Array, z: Array) -> WithinFit:
    """Least squares of y on x and on each group's own z, over the rows that are `used`."""
    columns, ranks = np.column_stack([z, x, y]) * used[:, None], np.zeros(len(pattern.sizes), dtype=np.int64)
    lengths, q = np.sqrt(pattern.sums(columns[:, : z.shape[1]] ** 2)), z.shape[1]
    for j in range(q):  # Gram-Schmidt, in all the groups at once
        length = np.sqrt(pattern.sums(columns[:, j] ** 2))
        is_new = length > _ALIASED * lengths[:, j]
        unit = columns[:, j] / np.where(is_new, length, np.inf)[pattern.owners]
        columns -= unit[:, None] * pattern.sums(unit[:, None] * columns)[pattern.owners]
        ranks += is_new
    left, values, right = np.linalg.svd(columns[:, q:-1], full_matrices=False)
    kept = values > _ALIASED * np.sqrt(len(x))  # the columns of x have a mean square of 1
    along = columns[:, -1] @ left[:, kept]
    residuals = columns[:, -1] - left[:, kept] @ along
    coef, df = along / values[kept] @ right[kept], int(used.sum() - ranks.sum() - kept.sum())
    return WithinFit(coef, float(residuals @ residuals), float(along @ along), ranks, df)
