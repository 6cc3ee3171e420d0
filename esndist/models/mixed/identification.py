"""What the data alone say of the covariance parameters: which are determined, and whether `scale` can go to 0.

As `scale` goes to 0 the likelihood goes to 0 too, unless the covariates and each group's effects can meet every
value and interval. If they can, it behaves like ``sigma^-m``, where m counts the exact rows beyond those that the
effects of their groups absorb. So it is unbounded if m > 0. If m = 0 it converges, perhaps to its maximum.

`scale` is the errors' variance; x and z are the covariates of the fixed and of the q random effects.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import milp

from ...runtime.arrays import Array, Ints, Mask
from .e_step.groups import CensoringPattern

_ALIASED = 1e-9  # a column counts as spanned by the others if they leave less than this share of its length
_EXACTLY = 1e-7  # the root mean square of residuals that count as zero, in units of the responses' spread
_FIRST_GROUPS = 30  # how many groups are tried first; they nearly always show that the intervals cannot all be met


class WithinFit(NamedTuple):
    coef: Array  # 0 in the directions that the groups' effects absorb
    squares: float  # the residual sum of squares
    explained: float  # the sum of squares that `coef` accounts for
    ranks: Ints  # the rank of each group's z
    df: int  # the rows, less those ranks and the rank of what is left of x


def within_fit(pattern: CensoringPattern, used: Mask, y: Array, x: Array, z: Array) -> WithinFit:
    """The within-group regression: least squares of y on x, and on z with coefficients for each group apart."""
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


def surplus_rows(pattern: CensoringPattern, lower: Array, upper: Array, x: Array, z: Array) -> tuple[int, int] | None:
    """How many exact rows the effects leave over (m), and how many x leaves too; None if no exact fit exists."""
    exact = within_fit(pattern, pattern.exact, np.where(pattern.exact, lower, 0.0), x, z)
    if exact.squares > _EXACTLY**2 * pattern.exact.sum():
        return None
    if pattern.bounded.any():
        seen = pattern.observed  # a crowded group has more of these rows than its effects could meet at will
        crowded = np.flatnonzero(pattern.sums(seen.astype(float)) > within_fit(pattern, seen, x[:, 0], x, z).ranks)
        for groups in (crowded[:_FIRST_GROUPS], crowded) if len(crowded) else ():
            rows = seen & np.isin(pattern.owners, groups)
            owners = np.searchsorted(groups, pattern.owners[rows])
            if not _can_be_met(owners, lower[rows], upper[rows], x[rows], z[rows]):
                return None
    return int(pattern.exact.sum() - exact.ranks.sum()), exact.df


def _can_be_met(owners: np.ndarray, lower: Array, upper: Array, x: Array, z: Array) -> bool:
    """Whether ``lower <= x @ coef + z @ b[owner] <= upper`` has a solution, by linear programming."""
    n, q = z.shape
    effects = sparse.csr_matrix((z.ravel(), (q * owners[:, None] + np.arange(q)).ravel(), q * np.arange(n + 1)))
    design = sparse.hstack([sparse.csr_matrix(x), effects], format="csc")
    return bool(milp(np.zeros(design.shape[1]), constraints=(design, lower, upper), bounds=(-np.inf, np.inf)).success)


def confounded(pattern: CensoringPattern, z: Array, steps: Array | None, tril: tuple[Ints, ...]) -> Mask:
    """Which of the entries `tril` of `cov_re`, `scale` and any `phi` can change while no group's covariance does.

    Rows s and t of a group have the covariance ``z[s] @ cov_re @ z[t] + scale rho^distance``. Its derivatives in the
    parameters, over all such pairs, must have full rank. `steps` are the gaps in time, or None for independent errors.
    """
    seen, (i, j) = np.flatnonzero(pattern.observed), tril
    times = np.zeros(len(z)) if steps is None else np.cumsum(steps) / np.median(steps)
    size = len(i) + 1 + (steps is not None)
    slopes = np.zeros((0, size))
    for lag in range(min(int(pattern.sizes.max()), len(seen))):
        first, second = seen[: len(seen) - lag], seen[lag:]
        together = pattern.owners[first] == pattern.owners[second]
        first, second = first[together], second[together]
        by_cov = z[first][:, i] * z[second][:, j] + z[first][:, j] * z[second][:, i]
        distance = times[second] - times[first]  # the derivatives are taken at rho = 0.7, an arbitrary inner value
        by_errors = [np.full(len(first), lag == 0)] if steps is None else [0.7**distance, distance * 0.7**distance]
        slopes = np.linalg.qr(np.vstack([slopes, np.column_stack([by_cov, *by_errors])]), mode="r")
        if not (ridges := null_space(slopes, 1e-11)).size:  # the directions that change no covariance so far
            break
    return np.asarray(np.linalg.norm(ridges, axis=1) > 1e-6)
