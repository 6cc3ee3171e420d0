"""The fast path: from mu, Sigma, lam and tau to a truncated ESN's mass, mean and covariance, in two kernel calls.

It integrates Plackett's identity along a path of correlations, and serves ordinary problems of few dimensions, where
setting up a `Truncation` costs many times the integral. It accepts only arguments that are clearly valid, and gives
only results that meet the tolerance. A *box* is the correlation matrix of the p coordinates and the selection variable
T, then a row of lower and one of upper limits. Its *faces* are the ways to hold some coordinates at a finite limit.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..gaussian.jacobi import diagonalise
from ..gaussian.plackett import ERROR, MASS, MEAN, MOST_BOUNDED, follow_paths
from ..gaussian.special import EPS
from ..mixing.variable import CONSTANT, ScaleVariable
from ..runtime.arrays import Array
from ..runtime.intrinsics import select
from ..runtime.kernels import Out1, Out2, Out3, kernel
from .estimates import Estimate, Moments, Point

Result = TypeVar("Result", Estimate, Moments)

MOST_DIMENSIONS = MOST_BOUNDED - 1  # T is bounded too
MOST_SKEW = 1e12  # the greatest size of lam and of tau
_SCALES, _NOISE = -2, -1  # the workspace's rows of standard deviations and, in column 0, of the rounding error


@kernel
def _standardise(numbers: Out1, boxes: Out3, work: Out2) -> int:
    """Fill in the boxes from `FastPath.numbers`. Returns the most faces of any, or 0 unless all is clearly valid."""
    p = work.shape[1]  # `work` has p rows each for Sigma, its eigenvectors, and the correlations' Cholesky factor
    valid, noise, square, most = True, 0.0, 1.0, 0  # noise is the rounding error, and square 1 + lam'lam
    for i in range(p):
        work[_SCALES, i] = math.sqrt(numbers[i * p + i])
        valid &= (work[_SCALES, i] > 1e-50) & (work[_SCALES, i] < 1e50)
        for j in range(i + 1):
            one, other, unit = numbers[i * p + j], numbers[j * p + i], work[_SCALES, i] * work[_SCALES, j]
            valid &= abs(one - other) < 1e-11 * unit  # symmetric but for rounding
            one = numbers[i * p + j] = numbers[j * p + i] = select(one == other, one, 0.5 * one + 0.5 * other)
            boxes[0, i, j] = boxes[0, j, i] = select(i == j, 1.0, one / unit)
            work[i, j] = work[j, i] = one
            work[p + i, j] = work[p + j, i] = 1.0 * (i == j)
            total = boxes[0, i, j]
            for k in range(j):  # Cholesky's method, to see how far the correlation matrix is from singular
                total -= work[2 * p + i, k] * work[2 * p + j, k]
            work[2 * p + i, j] = math.sqrt(total) if i == j else total / work[2 * p + j, j]
        valid &= work[2 * p + i, i] > 1e-5
        noise += 2 * EPS / work[2 * p + i, i] ** 2
        square += numbers[p * p + i] * numbers[p * p + i]
    diagonalise(work, p, 2 * p)
    for i in range(p):
        total = 0.0
        for k in range(p):
            for j in range(p):  # Sigma^(1/2) lam, from the eigenvectors
                total += work[p + i, k] * math.sqrt(work[k, k]) * work[p + j, k] * numbers[p * p + j]
        boxes[0, i, p] = boxes[0, p, i] = total / (work[_SCALES, i] * math.sqrt(square))
    boxes[0, p, p], work[_NOISE, 0] = 1.0, noise
    for row in range(len(boxes)):
        at, faces = p * p + p + row * (3 * p + 1), 2  # where the row starts in `numbers`; T has two faces
        for i in range(p):
            mu, a, b = numbers[at + i], numbers[at + p + i], numbers[at + 2 * p + i]
            valid &= (abs(mu) < np.inf) & (a < b)
            boxes[row, p + 1, i], boxes[row, p + 2, i] = (a - mu) / work[_SCALES, i], (b - mu) / work[_SCALES, i]
            faces *= 1 + (a > -np.inf) + (b < np.inf)
        valid &= abs(numbers[at + 3 * p]) < 0.5 * MOST_SKEW
        boxes[row, p + 1, p] = select(square > 1.0, -numbers[at + 3 * p] / math.sqrt(square), -np.inf)  # T's limit
        boxes[row, p + 2, p], most = np.inf, most + (faces - most) * (faces > most)
    return most * (valid & (square < 0.5 * MOST_SKEW**2))


class FastPath:
    """Truncated ESNs, from ``numbers``: Sigma, lam, and each row's mu, a, b and tau. Sigma is made symmetric."""

    mixing: ScaleVariable = CONSTANT  # normal tails
    _solution: tuple[Array, float] | None = None

    def __init__(self, numbers: Array, n: int, p: int, tol: float) -> None:
        self.numbers, self.boxes, self.work = numbers, np.empty((n, p + 3, p + 1)), np.empty((3 * p + 2, p))
        self.faces = _standardise(numbers, self.boxes, self.work)
        self.p, self.tol = p, tol if p > 2 else min(tol, 1e-10 if p == 2 else 2e-12)  # digits are nearly free there
        self.scale, self.rounding = self.work[_SCALES], self.work.item(_NOISE, 0)

    @classmethod
    def of_boxes(cls, boxes: Array, p: int, faces: int, tol: float) -> "FastPath":
        """The fast path for normal boxes as `follow_paths` takes them. With 0 `faces`, it gives no result."""
        self = cls.__new__(cls)
        self.boxes, self.p, self.faces, self.tol, self.rounding = boxes, p, faces, tol, 0.0
        return self

    def _solve(self) -> tuple[Array, float]:
        boxes, p = self.boxes, self.p
        if not self.faces:
            return np.full((len(boxes), p + 3, p), np.nan), np.nan
        if len(boxes) > 1:
            boxes[1:, : p + 1] = boxes[0, : p + 1]  # the correlations, which all rows share
        return follow_paths(boxes, p, self.faces, self.tol)

    def solution(self) -> tuple[Array, float]:
        """Each row's covariance, `MEAN`, `MASS` and `ERROR`, in units of `scale` from mu; and the sum of the errors."""
        if self._solution is None:
            self._solution = self._solve()
        return self._solution

    def is_solved(self) -> bool:
        """Whether a batch of one meets the tolerance; the quick form of ``errors() < inf``."""
        return self.solution()[1] + self.rounding <= 0.5 * self.tol

    def mean(self) -> Array:
        """The mean of a batch of one, in the data's units."""
        p = self.p
        return self.numbers[p * p + p : p * p + 2 * p] + self.scale * self.solution()[0][0, MEAN]

    def cov(self) -> Array:
        """The covariance of a batch of one, in the data's units."""
        return self.solution()[0][0, :MEAN] * (self.scale[:, None] * self.scale)

    def errors(self) -> Array:
        """The error of each row's moments and log mass; infinite where it is not safely within the tolerance."""
        errors = self.solution()[0][:, ERROR, 0] + self.rounding
        return np.where(errors <= 0.5 * self.tol, errors, np.inf)

    def log_mass(self) -> Estimate:
        log_selected = self.mixing.log_cdf(-self.boxes[:, -2, -1])  # log P(T > its lower limit)
        return Estimate(np.log(self.solution()[0][:, MASS, 0]) - log_selected, self.errors())

    def moments(self, loc: Array) -> Moments:
        found = self.solution()[0].copy()
        return Moments(Point(loc.copy(), found[:, MEAN]), found[:, :MEAN], self.errors())


def fast_or_general(engine: Any, fast: Callable[[FastPath], Result], general: Callable[[Any], Result]) -> Result:
    """A result for a batch: by the engine's fast path where that meets the tolerance, and by `general` elsewhere."""
    if not engine.fast_path or len(rest := np.flatnonzero(engine.fast_path.errors() == np.inf)) == engine.n > 0:
        return general(engine)
    result = fast(engine.fast_path)
    if len(rest):
        result.put(rest, general(engine.take(rest)))
    return result
