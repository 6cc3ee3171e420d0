"""Rank-1 lattices, their fixed shifts, and how a rule grows until it meets a tolerance."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array
from ..runtime.threads import Result, abandoned, for_each, slices

MOST_DIMENSIONS = 512
# Primes about 1.4 apart, each one more than a product of small primes so that its FFT is fast.
_SIZES = (
    *(251, 487, 769, 1009, 1459, 2017, 2917, 4051, 5881, 8101, 11251, 16001, 22051, 32401, 45361, 65537),
    *(131221, 259201, 525001, 1053697),
)
_FEWEST_SHIFTS, _MOST_SHIFTS = 16, 64
_SAFETY = 3.0  # standard errors; Student's t on 15 degrees of freedom exceeds it less than once in 100
_MOST_WORK = 1e10  # nanoseconds of one core for the largest rule, roughly
# The legacy generator's stream never changes.
_OFFSETS = np.random.RandomState(0).random_sample((_MOST_SHIFTS, MOST_DIMENSIONS))


class Run(NamedTuple):
    """The points ``j * steps + offsets`` modulo one, for j from ``start`` up to ``stop``."""

    steps: Array
    offsets: Array
    start: int
    stop: int


@lru_cache(maxsize=256)
def generator(size: int, d: int) -> Array:
    """A generating vector over ``size``, built component by component with FFTs (Nuyens and Cools 2006).

    Equal weights, because every pair of coordinates has a covariance to get right.
    """
    half = (size - 1) // 2
    root = next(g for g in range(2, size) if all(pow(g, 2 * half // q, size) > 1 for q in (2, 3, 5, 7)))
    powers = np.ones(1, np.int64)
    while len(powers) < half:
        powers = np.append(powers, powers * pow(root, len(powers), size) % size)[:half]
    x = powers / size
    terms = 2 * np.pi**2 * (x * x - x + 1 / 6) * min(0.08, 0.6 / d)
    spectrum, products, chosen = np.fft.rfft(terms), 1 + terms, [0]
    for _ in range(d - 1):
        errors = np.fft.irfft(np.conj(np.fft.rfft(products)) * spectrum, half)
        chosen.append(int(np.argmax(errors <= errors.min() + 1e-12 * np.ptp(errors))))  # the first of a tie
        products *= 1 + np.roll(terms, -chosen[-1])
    return x[chosen]


def spread(estimates: Array) -> Array:
    """A bound on the error of the first estimate, from the scatter of those of each shift, which follow it."""
    shifts = len(estimates) - 1
    scatter = np.sum((estimates[1:] - estimates[0]) ** 2, axis=0) / (shifts - 1)
    return np.asarray(_SAFETY * np.sqrt(scatter / shifts))


def refine(
    d: int,
    shape: tuple[int, ...],
    add: Callable[[Run, Array], None],
    judge: Callable[[Array], tuple[Result, float]],
    tol: float,
    effort: float,
    slowness: float = 4.0,
) -> tuple[Result, float]:
    """Grow a rule until ``judge`` finds its error below ``tol``, or a share ``effort`` of the work is spent.

    ``add`` adds the sums over a run of points to an array of this shape. ``judge`` is given their averages:
    pooled, then for each shift. A near miss gets more shifts, and a wide one a larger lattice.
    """
    cost = slowness * (12 * d + 0.05 * d * d)  # nanoseconds a point; the slowness is one in single precision
    sizes = [size for size in _SIZES if size > 4 * d]  # each shift estimates a whole covariance
    sizes = [size for size in sizes if size * _FEWEST_SHIFTS * cost <= _MOST_WORK * effort] or sizes[:1]
    size, shifts, done = sizes[0], _FEWEST_SHIFTS, np.empty((0, *shape))
    while True:
        steps, sums = generator(size, d), np.concatenate([done, np.zeros((shifts - len(done), *shape))])

        def run(shift: int, size: int = size, steps: Array = steps, sums: Array = sums) -> None:
            for piece in slices(size, int(3e7 / cost)):
                if not abandoned():
                    add(Run(steps, _OFFSETS[shift], piece.start, piece.stop), sums[shift])

        for_each(run, range(len(done), shifts))
        result, error = judge(np.concatenate([sums.mean(axis=0, keepdims=True), sums]) / size)
        if error <= tol or abandoned() or (not error < np.inf and size > 5000):
            return result, error
        miss = min(error / tol, 1e6) if error < np.inf else 8.0
        wanted = 2 * math.ceil(0.53 * shifts * miss**2)
        if wanted <= _MOST_SHIFTS and wanted * size * cost <= 2 * _MOST_WORK * effort:
            shifts, done = wanted, sums
        elif size < sizes[-1]:
            goal = size * min((miss * math.sqrt(shifts / _FEWEST_SHIFTS)) ** 1.05, 128.0)
            size = next((s for s in sizes if s > max(goal, size)), sizes[-1])
            shifts, done = _FEWEST_SHIFTS, sums[:0]
        else:
            return result, error
