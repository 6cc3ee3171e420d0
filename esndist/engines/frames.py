"""Compiled changes of frame between the data's units and the normal box of Theorem 2.

In NumPy these few lines would cost more than the whole integral of a bivariate problem.
"""

from typing import NamedTuple

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, Box, Centred
from ..gaussian.density import half_line_moments
from ..gaussian.elementary import select
from ..gaussian.special import EPS
from ..runtime.jit import Array, In1, In2, In3, Out1, Out2, Out3, kernel

FARTHEST = 1e140  # standard deviations; a limit beyond it counts as infinite, and its square cannot overflow


class Selection(NamedTuple):
    """The selection variable T, a standard normal kept above ``-tau_tilde``, measured from its mode ``depth``."""

    factor: Array  # (1 or n, p + 1, p + 1), of the standardised coordinates and T
    delta: Array  # (1 or n, p), their correlations with T
    depth: Array  # (n,), max(-tt, 0)
    floor: Array  # (n,), min(-tt, 0)

    def moments(self) -> Array:
        """The log of the integral of T's law, relative to its density at the mode; then mean and variance."""
        return half_line_moments(self.floor, self.depth, 0.0)


@kernel
def _selection_rows(roots: In3, lam_chols: In2, tau: In1, factor: Out3, delta: Out2, depth: Out1, floor: Out1) -> None:
    p = lam_chols.shape[1]
    for row in range(len(lam_chols)):
        root, square = roots[row % len(roots)], 1.0
        for i in range(p):
            square += lam_chols[row, i] ** 2
        factor[row, p, p] = 1.0 / np.sqrt(square)
        for i in range(p):
            factor[row, p, i] = lam_chols[row, i] * factor[row, p, p]
            for j in range(i + 1):
                factor[row, i, j] = root[i, j]
                delta[row, i] += root[i, j] * factor[row, p, j]
    for row in range(len(tau)):
        limit = -tau[row] * factor[min(row, len(lam_chols) - 1), p, p]
        depth[row], floor[row] = max(limit, 0.0), min(limit, 0.0)


def selection_of(root: Array, lam_chol: Array, tau: Array) -> Selection:
    (m, p), n = lam_chol.shape, len(tau)
    selection = Selection(np.zeros((m, p + 1, p + 1)), np.zeros((m, p)), np.empty(n), np.empty(n))
    _selection_rows(root, lam_chol, tau, *selection)
    return selection


@kernel
def _limit_rows(
    loc: In2, scale: In2, delta: In2, depth: In1, floor: In1, a: In2, b: In2, width: In2, limits: Out3
) -> int:
    p, lost = loc.shape[1], 0
    for row in range(len(loc)):
        box = limits[row]
        for i in range(p):
            unit, mode = scale[min(row, len(scale) - 1), i], depth[row] * delta[min(row, len(delta) - 1), i]
            lower, upper = (a[row, i] - loc[row, i]) / unit - mode, (b[row, i] - loc[row, i]) / unit - mode
            lost += (lower > FARTHEST) | (upper < -FARTHEST)
            box[LOWER, i] = lower = select(lower < -FARTHEST, -np.inf, lower)
            box[UPPER, i] = upper = select(upper > FARTHEST, np.inf, upper)
            box[WIDTH, i], box[TILT, i] = select(upper - lower == np.inf, np.inf, width[row, i] / unit), 0.0
        box[LOWER, p], box[UPPER, p], box[WIDTH, p], box[TILT, p] = floor[row], np.inf, np.inf, depth[row]
    return lost


def selection_box(selection: Selection, loc: Array, scale: Array, a: Array, b: Array, width: Array) -> Box:
    """The normal box of Theorem 2, standardised and measured from the mode before truncation."""
    limits = np.empty((len(loc), 4, loc.shape[1] + 1))
    if _limit_rows(loc, scale, *selection[1:], a, b, width, limits):
        raise ValueError(f"a, b: the box is more than {FARTHEST:g} standard deviations from mu")
    return Box(selection.factor, limits)


@kernel
def _anchor_rows(
    loc: In2, scale: In2, a: In2, b: In2, delta: In2, depth: In1, mode: In2, limits: In3, out: Out3
) -> None:
    for row in range(len(loc)):
        for i in range(loc.shape[1]):
            base, offset = loc[row, i], depth[row] * delta[min(row, len(delta) - 1), i] + mode[row, i]
            if abs(limits[row, LOWER, i]) <= abs(offset):
                base, offset = a[row, i], -limits[row, LOWER, i]
            if abs(limits[row, UPPER, i]) <= abs(offset):
                base, offset = b[row, i], -limits[row, UPPER, i]
            unit = scale[min(row, len(scale) - 1), i]
            out[0, row, i] = base + unit * offset
            out[1, row, i] = offset - (out[0, row, i] - base) / unit


def anchors(selection: Selection, centred: Centred, loc: Array, scale: Array, a: Array, b: Array) -> Array:
    """Each mode in the data's units, reached from the nearest of ``loc``, ``a`` and ``b``; then its rounding error."""
    out = np.empty((2, *loc.shape))
    _anchor_rows(loc, scale, a, b, selection.delta, selection.depth, centred.mode, centred.box.limits, out)
    return out


@kernel
def _rounding_rows(factors: In3, limits: In3, noise: In3, depth: In1, cov: In3, out: Out1) -> None:
    p = cov.shape[1]
    for row in range(len(cov)):
        factor = factors[min(row, len(factors) - 1)]
        worst, least, most, pivot = 0.0, np.inf, 0.0, factor[p, p]
        for i in range(p):
            sd, moved = np.sqrt(cov[row, i, i]), noise[row, 0, i]
            moved += select(limits[row, TILT, i] == 0.0, EPS * depth[row], 0.0)
            worst = max(worst, max(select(moved > 0.0, moved / sd, 0.0), noise[row, 1, i] * sd))
            least, most, pivot = min(least, sd), max(most, sd), min(pivot, factor[i, i])
            worst = select((sd > 1e-150) & (moved + noise[row, 1, i] >= 0.0), worst, np.inf)  # underflow, or NaN
        near = limits[row, LOWER, p] > -10 * (factor[p, p] + most)  # T matters only near its limit
        out[row] = worst + select(near, noise[row, 0, p] / (factor[p, p] + least), 0.0) + 4 * EPS / pivot


def rounding_errors(selection: Selection, centred: Centred, cov: Array) -> Array:
    """How far the rounding of the mode, the tilt and the factor may move the moments, in standard deviations."""
    out = np.empty(len(cov))
    _rounding_rows(*centred.box, centred.noise, selection.depth, cov, out)
    return out
