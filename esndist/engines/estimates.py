"""Values and moments of a batch of distributions, one a row, each with an estimate of its error."""

from typing import NamedTuple

import numpy as np

from ..gaussian.box import Rows, shared_or
from ..gaussian.integrate import ROUNDING
from ..runtime.arrays import Array, Ints
from .frames import FARTHEST


class Estimate(NamedTuple):
    value: Array
    error: Array

    def put(self, rows: Ints, other: "Estimate") -> None:  # overwrites these rows
        self.value[rows], self.error[rows] = other


class Point(NamedTuple):
    """``base + scale * offset``, left unsummed: the sum would round away a small offset from a far base."""

    base: Array
    offset: Array

    def take(self, rows: Rows) -> "Point":
        return Point(shared_or(self.base, rows), shared_or(self.offset, rows))

    def to_data(self, y: Array | float, scale: Array) -> Array:  # the point y scales from this one
        return self.base + scale * (self.offset + y)

    def standardised(self, scale: Array) -> Array:
        return self.base / scale + self.offset

    def from_data(self, x: Array | float, scale: Array) -> Array:  # the inverse of `to_data`
        y = (x - self.base) / scale - self.offset
        return np.where(np.abs(y) > FARTHEST, np.inf * y, y)


class Moments(NamedTuple):
    """A mean and covariance in units of ``sqrt(diag Sigma)``, and their error in the result's standard deviations."""

    mean: Point
    cov: Array  # (n, p, p), or only the variances (n, p)
    error: Array

    def take(self, rows: Rows) -> "Moments":
        return Moments(self.mean.take(rows), self.cov[rows], self.error[rows])

    def put(self, rows: Rows, other: "Moments") -> None:
        (self.mean.base[rows], self.mean.offset[rows]), self.cov[rows], self.error[rows] = other

    def variance(self) -> Array:
        return np.diagonal(self.cov, 0, 1, 2) if self.cov.ndim == 3 else self.cov


def keep_inside(x: Array, a: Array, b: Array, scale: Array) -> Array:
    """Clip to [a, b], in place, each x that is outside only by rounding. Returns errors: inf for one further out."""
    if not ((x < a) | (x > b)).any():
        return np.zeros(1)
    nearest = np.clip(x, a, b)
    wrong = np.abs(x - nearest) > 4 * np.abs(np.spacing(nearest)) + 1e-11 * np.minimum(scale, b - a)
    np.copyto(x, nearest, where=~wrong)
    return np.where(wrong, np.inf, 0.0)


def as_log_probability(value: Array, error: Array) -> Estimate:
    """Log probabilities, with 0 for any that is positive within its error. Any larger one has an infinite error."""
    excess = value > error + ROUNDING
    return Estimate(np.where((value > 0) & ~excess, 0.0, value), np.where(excess, np.inf, error))
