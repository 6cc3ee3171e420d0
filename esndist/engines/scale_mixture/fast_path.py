"""The fast path for one ordinary scale mixture: a fixed trapezoid rule in log W, and `FastPath` at each node.

W divides the covariance, and nu is the tail index. The last node also stands for all smaller W, as a geometric series.
Far boxes, thin ones, and moments that hardly exist miss the tolerance here, and are left to `ScaleMixture`.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...gaussian.plackett import ERROR, MASS, MEAN, follow_paths
from ...gaussian.special import EPS
from ...mixing.over_boxes import Region
from ...mixing.trapezoid import geometric_sum
from ...mixing.variable import ScaleVariable
from ...runtime.arrays import Array
from ...runtime.kernels import In1, In2, In3, Out2, kernel
from ..fast_path import FastPath

_SHARE = 0.03  # the share of the tolerance for the step, and for each end of the rule
_GROUPS = (3e-3, 0.6), (3e-6, 20.0), (0.0, 2e4)  # a node with at least this share of a moment gets this many tolerances
_NARROW = 1.6  # minus the log W below which a typical interval is narrow, and its mass falls with sqrt(W)
_MOST_FACES = 5000  # the most faces of a box that the fast path takes


class _RankedNodes(NamedTuple):
    """Nodes by falling importance, so that the least W comes last."""

    sqrt_w: Array
    weights: Array  # (3, count), for integrands that grow as 1 / sqrt(W) to the powers 0, 1 and 2
    groups: list[tuple[slice, float]]  # nodes and their tolerance


@lru_cache(maxsize=64)
def _rule(mixing: ScaleVariable, p: int, faces: int, tol: float) -> _RankedNodes | None:
    """The rule for a box that holds the centre. `faces` is ``3^(two-sided coordinates) 2^(one-sided ones)``."""
    closed = next(k for k in range(p + 1) if faces % 3 ** (k + 1))  # the number of two-sided coordinates
    decay, dimension = mixing.nu + closed, closed + int(math.log2(faces // 3**closed))
    if (slowest := decay - 2 * (closed < p)) < 0.5 or faces > _MOST_FACES:  # the power of sqrt(W) in a variance
        return None
    centre = np.full(1, -np.inf)  # a log distance: the box holds the centre
    region = Region(mixing, dimension, centre, centre, centre[None])
    step = region.step(_SHARE * tol)
    with np.errstate(all="ignore"):
        top, length = region.ends(-math.log(_SHARE * tol), slowest, step)
    count = math.ceil((length + _NARROW * closed / (slowest + 1)) / step) + 2
    u, log_weights = mixing.nodes(top - step * np.arange(count), step)
    weights = np.exp(log_weights)
    shares = weights * np.exp(0.5 * closed * np.minimum(u + _NARROW, 0.0) - (closed < p) * np.minimum(u, 0.0))
    shares[-1] = 0.0  # `shares` guesses each node's importance; this puts the least W last
    order, weights = np.argsort(-shares, kind="stable"), np.tile(weights, (3, 1))
    weights[:, -1] *= geometric_sum(step, np.maximum(decay - np.arange(3), slowest))
    ends = [0, *(np.count_nonzero(shares >= least * shares.sum()) for least, _ in _GROUPS)]
    groups = [(slice(*ends[i : i + 2]), min(times * tol, max(tol, 2e-4))) for i, (_, times) in enumerate(_GROUPS)]
    groups = [(nodes, group_tol) for nodes, group_tol in groups if nodes.start < nodes.stop]
    return _RankedNodes(np.exp(0.5 * u[order]), weights[:, order], groups)


@kernel
def _mix(found: In3, sqrt_w: In1, weights: In2, box: In2, out: Out2) -> float:
    """Sum the results of `follow_paths` at the nodes into ``out``, laid out like one of them. Returns the error."""
    p, total, extent, worst, before = found.shape[2], 0.0, 1.0, 0.0, 0
    for j in range(len(sqrt_w)):
        total += weights[0, j] * found[j, MASS, 0]
        before = j if sqrt_w[-1] < sqrt_w[j] < sqrt_w[before] else before  # the node next to the last
    ratio = sqrt_w[before] / sqrt_w[-1]  # `box` has the lower limits in row p + 1, and the upper in row p + 2
    growth = found[before, MASS, 0] / found[-1, MASS, 0]  # the ratio of masses, over what the series assumes
    for i in range(p):
        growth /= ratio if box[p + 2, i] - box[p + 1, i] < np.inf else 1.0
    for i in range(p + 1):
        for side in range(2):
            extent += abs(box[p + 1 + side, i]) if abs(box[p + 1 + side, i]) < np.inf else 0.0
    for i in range(p):
        order, mean = np.int64(box[p + 2, i] - box[p + 1, i] == np.inf), 0.0  # order 1: it grows as 1 / sqrt(W)
        for j in range(len(sqrt_w)):
            mean += weights[order, j] * found[j, MASS, 0] * found[j, MEAN, i] / (sqrt_w[j] * total)
        out[MEAN, i] = mean
        for k in range(i + 1):
            both, second = order + (box[p + 2, k] - box[p + 1, k] == np.inf), 0.0
            for j in range(len(sqrt_w)):
                product = found[j, i, k] + found[j, MEAN, i] * found[j, MEAN, k]
                second += weights[both, j] * found[j, MASS, 0] * product / (sqrt_w[j] * sqrt_w[j] * total)
            out[i, k] = out[k, i] = second - mean * out[MEAN, k]
        error, share = 8 * EPS * mean * mean / out[i, i], 0.0
        for j in range(len(sqrt_w)):  # a node's share of the mass or of the variance, whichever is more
            spread = (found[j, i, i] / sqrt_w[j] ** 2 + (found[j, MEAN, i] / sqrt_w[j] - mean) ** 2) / out[i, i]
            share = abs(found[j, MASS, 0] / total) * max(weights[0, j], weights[2 * order, j] * spread)
            error += share * found[j, ERROR, 0]
        # The series beyond the last node is off by a term in sqrt(W). The limits give its usual size. A high
        # correlation or a steep skew magnifies it, which shows in the change between the last two nodes.
        square = (found[before, i, i] + found[before, MEAN, i] ** 2) / (found[-1, i, i] + found[-1, MEAN, i] ** 2)
        change = max(abs(growth - 1), abs(growth * square / ratio ** (2 - 2 * order) - 1)) / (ratio - 1)
        error += share * min(max(sqrt_w[-1] * extent, change), 1.0)
        # The maximum, but the terms in 0.0 make it NaN if any error is NaN or any variance negative.
        worst = worst if 0.0 <= error <= worst else abs(error) + 0.0 * math.sqrt(out[i, i]) + 0.0 * worst
    out[MASS, 0] = total
    return worst


class MixtureFastPath(FastPath):
    """The mass, mean and covariance of one truncated scale mixture, laid out as in `FastPath`."""

    def __init__(self, numbers: Array, p: int, tol: float, mixing: ScaleVariable) -> None:
        super().__init__(numbers, 1, p, tol)
        self.mixing, self.tol = mixing, tol
        if self.faces and self.boxes[0, p + 1, p] == -np.inf and numbers[-1]:
            self.boxes[0, p + 1, p] = -numbers[-1]  # without lam, tau still selects on the scale variable

    def _solve(self) -> tuple[Array, float]:
        out = np.full((1, self.p + 3, self.p), np.nan)
        if not self.faces or not (rule := _rule(self.mixing, self.p, self.faces, self.tol)):
            return out, np.nan
        boxes = self.boxes.repeat(len(rule.sqrt_w), axis=0)
        boxes[:, -2:] *= rule.sqrt_w[:, None, None]
        found = np.concatenate([follow_paths(boxes[nodes], self.p, self.faces, tol)[0] for nodes, tol in rule.groups])
        out[0, ERROR, 0] = error = _mix(found, rule.sqrt_w, rule.weights, self.boxes[0], out[0]) + 2 * _SHARE * self.tol
        return out, error
