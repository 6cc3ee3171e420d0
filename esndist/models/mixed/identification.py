"""What the data alone say of the covariance parameters: which are determined, and whether `scale` can go to 0.

As `scale` goes to 0 the likelihood goes to 0 too, unless the covariates and each group's own effects can meet every
value and interval. If they can, it behaves like ``sigma^-m``, where m counts the exact rows beyond those that the
effects of their groups absorb. So it has no bound if m > 0, and a finite limit, which may be its maximum, if m = 0.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import milp

from ...runtime.jit import Array, Mask
from .e_step.groups import Pattern
from .within import within_fit

_EXACTLY = 1e-7  # of the responses' spread: the root mean square of residuals that count as zero
_FIRST_GROUPS = 30  # which nearly always show that the intervals cannot all be met


def surplus_rows(pattern: Pattern, lower: Array, upper: Array, x: Array, z: Array) -> tuple[int, int] | None:
    """That m, and the same less the rows that x absorbs. None if the bounds of the rows cannot all be met."""
    exact = within_fit(pattern, pattern.exact, np.where(pattern.exact, lower, 0.0), x, z)
    if exact.squares > _EXACTLY**2 * pattern.exact.sum():
        return None
    if pattern.bounded.any():
        seen = pattern.exact | pattern.bounded
        crowded = np.flatnonzero(pattern.sums(seen.astype(float)) > within_fit(pattern, seen, x[:, 0], x, z).ranks)
        for groups in (crowded[:_FIRST_GROUPS], crowded) if len(crowded) else ():
            rows = seen & np.isin(pattern.owners, groups)
            if not _can_be_met(
                np.searchsorted(groups, pattern.owners[rows]), lower[rows], upper[rows], x[rows], z[rows]
            ):
                return None
    return int(pattern.exact.sum() - exact.ranks.sum()), exact.df


def _can_be_met(owners: np.ndarray, lower: Array, upper: Array, x: Array, z: Array) -> bool:
    """Whether ``lower <= x @ coef + z @ b[owner] <= upper`` has a solution, by linear programming."""
    n, q = z.shape
    own = sparse.csr_matrix((z.ravel(), (np.repeat(np.arange(n), q), (q * owners[:, None] + np.arange(q)).ravel())))
    design = sparse.hstack([sparse.csr_matrix(x), own], format="csc")
    return bool(milp(np.zeros(design.shape[1]), constraints=(design, lower, upper), bounds=(-np.inf, np.inf)).success)


def confounded(pattern: Pattern, z: Array, steps: Array | None) -> Mask:
    """Which of the lower triangle of `cov_re`, `scale` and any `phi` can change while no group's covariance does.

    Rows s and t of a group have the covariance ``z[s] @ cov_re @ z[t] + scale rho^distance``. Its derivatives in the
    parameters, over all such pairs, must have full rank.
    """
    seen, (i, j) = np.flatnonzero(pattern.exact | pattern.bounded), np.tril_indices(z.shape[1])
    times = np.zeros(len(z)) if steps is None else np.cumsum(steps) / np.median(steps)
    size = len(i) + 1 + (steps is not None)
    slopes = np.zeros((0, size))
    for lag in range(min(int(pattern.sizes.max()), len(seen))):
        first, second = seen[: len(seen) - lag], seen[lag:]
        together = pattern.owners[first] == pattern.owners[second]
        first, second = first[together], second[together]
        by_cov, distance = (
            z[first][:, i] * z[second][:, j] + z[first][:, j] * z[second][:, i],
            times[second] - times[first],
        )
        by_errors = [np.full(len(first), lag == 0)] if steps is None else [0.7**distance, distance * 0.7**distance]
        slopes = np.linalg.qr(np.vstack([slopes, np.column_stack([by_cov, *by_errors])]), mode="r")
        if not (ridges := null_space(slopes, 1e-11)).size:
            break
    return np.asarray(np.linalg.norm(ridges, axis=1) > 1e-6)
