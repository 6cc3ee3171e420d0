"""Moments of a truncated normal from the probabilities of its faces: Theorem 3 of the paper, and its recurrence.

A *face* of a box holds some coordinates at one of their limits; its *mass* is their density there times the probability
that the rest are in the box. Arrays have a row for each of n boxes, and kappa is a vector of exponents. The formulas
subtract, so every value carries a running bound on its error.
"""

import itertools
import math
from collections.abc import Generator
from typing import Any, NamedTuple, Self

import numpy as np

from ..runtime.arrays import Array, Ints
from .box import LOWER, UPPER, WIDTH, Box, triangular
from .integrate import BoxMoments, log_integral
from .special import EPS, LOG_SQRT_2PI

MOST_FACES = 100_000  # the most integrals, or moments, that one call may need
FaceCache = dict[frozenset[tuple[int, int]], Any]  # the faces of one box, by the coordinates and sides they hold
_EFFORT = 0.01  # the share of the lattice rule's usual bound on work that each of the many integrals gets


class Inexact(NamedTuple):
    """A value, and a bound on its absolute error."""

    value: Array
    error: Array


class FaceIntegrator:
    """Integrates the faces of one box, relative to the mass of the whole box, and counts the integrals."""

    def __init__(self, tol: float) -> None:
        self.tol, self.integrals, self.pivot = tol, 0, np.ones(1)
        self.log_total: Array | None = None

    def share(self, log_weight: Array, box: Box | None = None) -> Inexact:
        """A weight times the integral of `box`, over the first call's product: the whole box's mass."""
        value = error = np.zeros(len(log_weight))
        if box is not None:
            self.integrals += 1
            if self.log_total is None:  # a small pivot magnifies the rounding of every conditional limit
                self.pivot = np.diagonal(box.factor, 0, 1, 2).min(axis=1)
            n_bounded = np.isfinite(box.limits[:, [LOWER, UPPER], :-1]).any(axis=(0, 1)).sum()
            goal = 1e-14 if n_bounded <= 3 else self.tol * (1e-3 if n_bounded <= 5 else 0.01)  # tighter where cheap
            value, error = log_integral(box, goal if n_bounded <= 5 else 0.1, _EFFORT)  # above 5, a rough first pass
            size = 1.0 if self.log_total is None else np.exp(log_weight + value - self.log_total)
            if n_bounded > 5 and np.max(size * error) > goal:  # the smaller a face's share, the looser its tolerance
                value, error = log_integral(box, goal / np.max(size), _EFFORT if self.integrals > 1 else 0.2)
        if self.log_total is None:
            self.log_total = log_weight + value
        share = np.exp(log_weight + value - self.log_total)
        error = error + EPS * (32 + 8 / self.pivot) * (np.abs(log_weight) + np.abs(value))
        return Inexact(share, np.where(share > 0, share * error, 0.0))


class Face:
    """A density on a box, times a weight, with some coordinates held at a limit.

    ``mean`` (n, k), ``cov`` (1 or n, k, k) and ``limits`` (n, 4, k) describe the k coordinates in ``free``.
    A row whose limit is infinite has weight zero. `family` caches the faces of the same box.
    """

    free: tuple[int, ...]
    mean: Array
    cov: Array
    limits: Array
    log_weight: Array
    mass: Inexact

    def __init__(self, integrator: FaceIntegrator, family: FaceCache | None = None) -> None:
        self.integrator, self.family = integrator, {} if family is None else family
        self.held: frozenset[tuple[int, int]] = frozenset()
        self._sides: list[tuple[int, int]] | None = None

    def condition(self, position: int, values: Array, log_weight: Array) -> Self:
        """The face on which one more coordinate has these values, with this weight times their density."""
        raise NotImplementedError

    def companion(self) -> "tuple[Array, Face] | None":
        """The recurrence's skewness term, if any: its coefficients (n, k), and the face whose moments they multiply."""
        return None

    def sides(self) -> list[tuple[int, int]]:
        """The pairs (position in `free`, `LOWER` or `UPPER`) at which some row has a finite limit."""
        if self._sides is None:
            finite = np.isfinite(self.limits[:, [LOWER, UPPER]]).any(axis=0)
            self._sides = [(int(position), int(side)) for side, position in np.argwhere(finite)]
        return self._sides

    def child(self, position: int, side: int) -> tuple[Array, Self]:
        """The limit at this position and side, zero where it is infinite, and the face that also holds that limit."""
        limit = self.limits[:, side, position]
        values, held = np.where(np.isfinite(limit), limit, 0.0), self.held | {(self.free[position], side)}
        if held not in self.family:
            log_weight = np.where(np.isfinite(limit), self.log_weight, -np.inf)
            self.family[held] = self.condition(position, values, log_weight)
            self.family[held].held = held
        return values, self.family[held]


class NormalFace(Face):
    """A face whose free coordinates are normal, with Cholesky factor `factor`."""

    def __init__(
        self, integrator: FaceIntegrator, mean: Array, factor: Array, limits: Array, log_weight: Array,
        free: tuple[int, ...] | None = None, family: FaceCache | None = None,
    ) -> None:  # fmt: skip
        super().__init__(integrator, family)
        n, k = mean.shape
        self.mean, self.factor, self.cov = mean, factor, factor @ factor.swapaxes(1, 2)
        self.limits, self.log_weight = limits, log_weight
        self.free = tuple(range(k)) if free is None else free
        if not self.sides():
            self.mass = integrator.share(log_weight)
            return
        d = max(k + bool((limits[:, UPPER, -1] < np.inf).any()), 2)  # padded until the last is a half-line
        box = Box(np.tile(np.eye(d), (len(factor), 1, 1)), np.zeros((n, 4, d)))
        box.factor[:, :k, :k], box.limits[:, LOWER], box.limits[:, [UPPER, WIDTH]] = factor, -np.inf, np.inf
        box.limits[:, :, :k] = limits
        box.limits[:, : UPPER + 1, :k] -= mean[:, None]
        self.mass = integrator.share(log_weight, box)

    def condition(self, position: int, values: Array, log_weight: Array) -> Self:
        rest = [i for i in range(len(self.free)) if i != position]
        factor = triangular(self.factor[:, [position, *rest]])
        z = (values - self.mean[:, position]) / factor[:, 0, 0]
        log_weight = log_weight - 0.5 * z * z - np.log(factor[:, 0, 0]) - LOG_SQRT_2PI
        mean, free = self.mean[:, rest] + factor[:, 1:, 0] * z[:, None], tuple(self.free[i] for i in rest)
        limits = self.limits[:, :, rest]
        return type(self)(self.integrator, mean, factor[:, 1:, 1:], limits, log_weight, free, self.family)


def _refuse_too_many(face: Face, order: int) -> None:
    counts = np.ones(1)  # of faces by the number of coordinates held: a polynomial with one factor a coordinate
    for sides in np.bincount([position for position, _ in face.sides()], minlength=1):
        counts = np.convolve(counts, [1, sides])[: order + 1]
    if counts.sum() > MOST_FACES:
        raise ValueError(
            f"method: the formulas need {counts.sum():.2g} integrals here and at most {MOST_FACES} are allowed; "
            "use method='integration'"
        )


def _summary(mean: Inexact, second: Inexact, mass: Inexact) -> BoxMoments:
    """Mean, covariance and their error in standard deviations, from the first two moments about the origin."""
    size, relative = np.abs(mean.value), mass.error + 2 * EPS
    mean_error = mean.error + size * relative[:, None]
    cov = second.value - mean.value[:, :, None] * mean.value[:, None, :]
    cross = mean_error[:, :, None] * size[:, None, :]
    cov_error = second.error + np.abs(second.value) * relative[:, None, None] + cross + cross.swapaxes(1, 2)
    sd = np.sqrt(np.diagonal(cov - cov_error, 0, 1, 2))  # NaN, and so a warning, if the variance is all error
    error = np.maximum((mean_error / sd).max(axis=1), (cov_error / sd[:, :, None] / sd[:, None, :]).max(axis=(1, 2)))
    return BoxMoments(mean.value, np.tril(cov) + np.tril(cov, -1).swapaxes(1, 2), np.nan_to_num(error, nan=np.inf))


def moments_by_theorem_3(face: NormalFace) -> BoxMoments:
    """Mean and covariance of N(0, R) in a box, for a correlation matrix R: E[y] = R q and E[y y'] = R + R H R.

    q[i] and H[i, j] are signed sums of the masses of the faces that hold i, and both i and j, over that of the box.
    """
    _refuse_too_many(face, 2)
    n, k = face.mean.shape
    q, limit_terms, h = np.zeros((2, n, k)), np.zeros((2, n, k)), np.zeros((2, n, k, k))  # values, then errors
    for i, side in face.sides():
        limit, child = face.child(i, side)
        sign = 1 - 2 * side  # 1 at a lower limit, -1 at an upper
        q[:, :, i] += sign * child.mass.value, child.mass.error
        limit_terms[:, :, i] += sign * limit * child.mass.value, np.abs(limit) * child.mass.error
        for position, other_side in child.sides():
            if (j := child.free[position]) > i:
                corner = child.child(position, other_side)[1].mass
                h[:, :, i, j] += sign * (1 - 2 * other_side) * corner.value, corner.error
    h += h.swapaxes(2, 3)
    r, size = face.cov, np.abs(face.cov)
    # H[i, i] = sum of (sign limit mass) over the faces that hold i, less sum_j R[i, j] H[i, j].
    h[:, :, range(k), range(k)] = limit_terms[0] - (r * h[0]).sum(axis=2), limit_terms[1] + (size * h[1]).sum(axis=2)
    mean = Inexact((r @ q[0][:, :, None])[:, :, 0], (size @ q[1][:, :, None])[:, :, 0])
    return _summary(mean, Inexact(r + r @ h[0] @ r, EPS * size + size @ h[1] @ size), face.mass)


Request = tuple[Face, tuple[int, ...]]  # a face, and the kappa from which a step is wanted
Steps = Generator[Request, Inexact, Inexact]


class Recurrence:
    """Product moments of ``shift + y``, by the recurrence of the paper's Theorem 1, which includes the normal case."""

    def __init__(self, face: Face, shift: Array | None = None) -> None:
        self.face, self.shift = face, np.zeros(face.mean.shape) if shift is None else shift
        self._done: dict[Request, Inexact] = {}

    def _moment(self, face: Face, kappa: tuple[int, ...]) -> Steps:
        """F(kappa), the integral of prod (shift + y)^kappa over a face, read from the step that reaches it."""
        i = next((i for i, power in enumerate(kappa) if power), None)
        if i is None:
            return face.mass
        step = yield face, (*kappa[:i], kappa[i] - 1, *kappa[i + 1 :])
        return Inexact(step.value[:, i], step.error[:, i])

    def _step(self, face: Face, kappa: tuple[int, ...]) -> Steps:
        """The moments F at kappa + e_i, for every i: (mean + shift) F(kappa) + cov @ d, plus the companion's term."""
        d, d_error = np.zeros((2, *face.mean.shape))  # e_i is the i-th unit vector
        for j in (j for j, power in enumerate(kappa) if power):  # d[j] = kappa[j] F(kappa - e_j) + boundary terms
            term = yield from self._moment(face, (*kappa[:j], kappa[j] - 1, *kappa[j + 1 :]))
            d[:, j], d_error[:, j] = kappa[j] * term.value, kappa[j] * (term.error + EPS * np.abs(term.value))
        for j, side in face.sides():
            limit, child = face.child(j, side)
            term = yield from self._moment(child, kappa[:j] + kappa[j + 1 :])
            at_limit = np.where(child.mass.value > 0, (limit + self.shift[:, face.free[j]]) ** kappa[j], 0.0)
            d[:, j] += (1 - 2 * side) * at_limit * term.value
            d_error[:, j] += np.abs(at_limit) * (term.error + EPS * (1 + kappa[j]) * np.abs(term.value))
        value, error = (face.cov @ d[:, :, None])[:, :, 0], (np.abs(face.cov) @ d_error[:, :, None])[:, :, 0]
        shift = self.shift[:, face.free]
        for coefficients, other in filter(None, [(face.mean + shift, face), face.companion()]):
            term = yield from self._moment(other, kappa)
            value += coefficients * term.value[:, None]
            size = np.abs(face.mean) + np.abs(shift) if other is face else np.abs(coefficients)
            error += np.abs(coefficients) * term.error[:, None] + 2 * EPS * size * np.abs(term.value)[:, None]
        return Inexact(value, error)

    def _run(self, steps: Steps) -> Inexact:
        """Drive a generator that yields the earlier steps it needs, on a stack, since recursion could overflow."""
        stack: list[tuple[Request | None, Steps]] = [(None, steps)]
        answer = None
        while True:
            try:
                request = stack[-1][1].send(answer)  # type: ignore[arg-type]
            except StopIteration as finished:
                key, answer = stack.pop()[0], finished.value
                if key is None:
                    return finished.value
                self._done[key] = finished.value
            else:
                if (answer := self._done.get(request)) is None:
                    stack.append((request, self._step(*request)))

    def table(self, powers: Ints) -> Inexact:
        """The moments with exponents from ``powers[0]`` to ``powers[1]``, as flat tables."""
        _refuse_too_many(self.face, int(powers[1].sum()))
        if math.prod(int(power) + 1 for power in powers[1]) > MOST_FACES:
            raise ValueError(f"kappa: the recurrence would pass through more than {MOST_FACES} moments")
        kappas = itertools.product(*(range(low, high + 1) for low, high in powers.T))
        value, error = np.stack([self._run(self._moment(self.face, kappa)) for kappa in kappas], axis=2)
        return Inexact(value, error + np.abs(value) * self.face.mass.error[:, None])

    def summary(self) -> BoxMoments:
        """The mean and covariance, from two steps of the recurrence (the paper's section 3.3)."""
        _refuse_too_many(self.face, 2)
        k = len(self.face.free)
        mean = self._run(self._step(self.face, (0,) * k))
        second = [self._run(self._step(self.face, (0,) * j + (1,) + (0,) * (k - 1 - j))) for j in range(k)]
        return _summary(mean, Inexact(*np.stack(second, axis=3)), self.face.mass)
