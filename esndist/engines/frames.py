"""Compiled changes of coordinates between the data's units and the normal box of Theorem 2 of Galarza et al.

That box holds the standardised coordinates and, last, the selection variable T (see `selection`); a and b are the
truncation limits. Measuring a variable v from its mode leaves a factor ``exp(-tilt v)`` in its density (see `Box`).
"""

from typing import NamedTuple

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, Box, Centred
from ..gaussian.density import half_line_moments
from ..gaussian.special import EPS
from ..runtime.arrays import Array
from ..runtime.intrinsics import select
from ..runtime.kernels import In1, In2, In3, Out1, Out2, Out3, kernel

FARTHEST = 1e140  # standard deviations; a truncation limit beyond it is infinite, so that no square overflows


class Selection(NamedTuple):
    """The selection variable T, a standard normal truncated below at ``-tau_tilde``, measured from its mode."""

    factor: Array  # (1 or n, p + 1, p + 1), the Cholesky factor of the standardised coordinates and T
    delta: Array  # (1 or n, p), the correlations of the coordinates with T
    mode: Array  # (n,), max(-tau_tilde, 0)
    lower: Array  # (n,), the truncation limit less the mode, min(-tau_tilde, 0)

    def moments(self) -> Array:
        """``log P(T > -tau_tilde) + mode^2 / 2``, then the mean and the variance of ``T - mode``."""
        return half_line_moments(self.lower, self.mode, 0.0)


@kernel
def selection_rows(chols: In3, lam_chols: In2, tau: In1, factor: Out3, delta: Out2, mode: Out1, lower: Out1) -> None:
    """Fill in the fields of a `Selection`, of which `factor` and `delta` must start as zeros."""
    p = lam_chols.shape[1]
    for row in range(len(lam_chols)):
        chol, square = chols[row % len(chols)], 1.0  # square is 1 + lam'lam
        for i in range(p):
            square += lam_chols[row, i] ** 2
        factor[row, p, p] = 1.0 / np.sqrt(square)
        for i in range(p):
            factor[row, p, i] = lam_chols[row, i] * factor[row, p, p]
            for j in range(i + 1):
                factor[row, i, j] = chol[i, j]
                delta[row, i] += chol[i, j] * factor[row, p, j]
    for row in range(len(tau)):
        limit = -tau[row] * factor[min(row, len(lam_chols) - 1), p, p]  # -tau_tilde
        mode[row], lower[row] = max(limit, 0.0), min(limit, 0.0)


@kernel
def _limit_rows(
    loc: In2, scale: In2, delta: In2, t_mode: In1, t_lower: In1, a: In2, b: In2, width: In2, limits: Out3
) -> int:
    p, too_far = loc.shape[1], 0  # `too_far`, which is returned, counts the intervals beyond FARTHEST
    for row in range(len(loc)):
        box = limits[row]
        for i in range(p):
            unit, mode = scale[min(row, len(scale) - 1), i], t_mode[row] * delta[min(row, len(delta) - 1), i]
            lower, upper = (a[row, i] - loc[row, i]) / unit - mode, (b[row, i] - loc[row, i]) / unit - mode
            too_far += (lower > FARTHEST) | (upper < -FARTHEST)
            box[LOWER, i] = lower = select(lower < -FARTHEST, -np.inf, lower)
            box[UPPER, i] = upper = select(upper > FARTHEST, np.inf, upper)
            box[WIDTH, i], box[TILT, i] = select(upper - lower == np.inf, np.inf, width[row, i] / unit), 0.0
        box[LOWER, p], box[UPPER, p], box[WIDTH, p], box[TILT, p] = t_lower[row], np.inf, np.inf, t_mode[row]
    return too_far


def selection_box(selection: Selection, loc: Array, scale: Array, a: Array, b: Array, width: Array) -> Box:
    """The normal box of Theorem 2, standardised and measured from the mode before truncation."""
    limits = np.empty((len(loc), 4, loc.shape[1] + 1))
    if _limit_rows(loc, scale, selection.delta, selection.mode, selection.lower, a, b, width, limits):
        raise ValueError(f"a, b: the box is more than {FARTHEST:g} standard deviations from mu")
    return Box(selection.factor, limits)


@kernel
def mode_rows(loc: In2, scale: In2, a: In2, b: In2, delta: In2, t_mode: In1, mode: In2, limits: In3, out: Out3) -> None:
    """Fill in the truncated mode, from which `limits` are measured, in the data's units; then its rounding residual."""
    for row in range(len(loc)):
        for i in range(loc.shape[1]):
            base, offset = loc[row, i], t_mode[row] * delta[min(row, len(delta) - 1), i] + mode[row, i]
            if abs(limits[row, LOWER, i]) <= abs(offset):
                base, offset = a[row, i], -limits[row, LOWER, i]
            if abs(limits[row, UPPER, i]) <= abs(offset):
                base, offset = b[row, i], -limits[row, UPPER, i]
            unit = scale[min(row, len(scale) - 1), i]
            out[0, row, i] = base + unit * offset
            out[1, row, i] = offset - (out[0, row, i] - base) / unit


@kernel
def _rounding_rows(factors: In3, limits: In3, noise: In3, t_mode: In1, cov: In3, out: Out1) -> None:
    p = cov.shape[1]
    for row in range(len(cov)):
        factor = factors[min(row, len(factors) - 1)]
        worst, least, most, pivot = 0.0, np.inf, 0.0, factor[p, p]  # the worst error; the least and greatest sd
        for i in range(p):
            sd, moved = np.sqrt(cov[row, i, i]), noise[row, 0, i]  # noise: the rounding of the mode, then the tilt
            moved += select(limits[row, TILT, i] == 0.0, EPS * t_mode[row], 0.0)  # an interior mode moves with T's
            worst = max(worst, max(select(moved > 0.0, moved / sd, 0.0), noise[row, 1, i] * sd))
            least, most, pivot = min(least, sd), max(most, sd), min(pivot, factor[i, i])
            worst = select((sd > 1e-150) & (moved + noise[row, 1, i] >= 0.0), worst, np.inf)  # underflow, or NaN
        near = limits[row, LOWER, p] > -10 * (factor[p, p] + most)  # T matters only near its limit
        out[row] = worst + select(near, noise[row, 0, p] / (factor[p, p] + least), 0.0) + 4 * EPS / pivot


def rounding_errors(selection: Selection, centred: Centred, cov: Array) -> Array:
    """How far the rounding of the mode, the tilt and the factor may move the moments, in standard deviations."""
    out = np.empty(len(cov))
    _rounding_rows(*centred.box, centred.noise, selection.mode, cov, out)
    return out
