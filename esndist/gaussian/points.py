"""Quasi-Monte Carlo nodes: rank-1 lattices with fixed random shifts in d dimensions, grown to meet a tolerance."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints
from ..runtime.threads import abandoned, for_each, slices

MOST_DIMENSIONS = 512  # the most coordinates that a lattice may have
# Numbers of nodes: primes in ratios of about 1.4, each one more than a product of small primes, for a fast FFT.
_SIZES = (
    *(251, 487, 769, 1009, 1459, 2017, 2917, 4051, 5881, 8101, 11251, 16001, 22051, 32401, 45361, 65537),
    *(131221, 259201, 525001, 1053697),
)
_FEWEST_SHIFTS, _MOST_SHIFTS = 16, 64  # random shifts of one lattice, whose scatter gives the error
_SAFETY = 3.0  # standard errors; Student's t on 15 degrees of freedom exceeds it less than once in 100
_MOST_WORK = 7e9  # nanoseconds of one core for the largest rule, roughly
_LEAST_WORK = 4e5  # nanoseconds; less is not worth the cost of an estimate
_THREAD_WORK = 3e6  # nanoseconds; less is not worth sharing among threads
_COMPARE_ABOVE = 5.0  # times the tolerance: a first error above this has the other estimators tried too
# The random shifts. The legacy generator's stream never changes.
_OFFSETS = np.random.RandomState(0).random_sample((_MOST_SHIFTS, MOST_DIMENSIONS))
# Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise every estimate from a rule would
# get its arrays afresh from the system, which adds a quarter to a call in 50 dimensions. No page is touched here.
np.empty(2**20)


class NodeRange(NamedTuple):
    """The nodes ``j * steps + offsets`` modulo one, for j from ``start`` up to ``stop``."""

    steps: Array
    offsets: Array
    start: int
    stop: int


@lru_cache(maxsize=256)
def generator(size: int, d: int) -> Array:
    """A lattice's generating vector divided by `size`, built component by component (Nuyens and Cools 2006)."""
    half = (size - 1) // 2  # a component and its negative are equally good
    primitive = next(g for g in range(2, size) if all(pow(g, 2 * half // q, size) > 1 for q in (2, 3, 5, 7)))
    powers = np.ones(1, np.int64)  # of a primitive root: in this order the criterion is a convolution, for the FFT
    while len(powers) < half:
        powers = np.append(powers, powers * pow(primitive, len(powers), size) % size)[:half]
    x = powers / size  # the coordinates get equal weights below, as every pair has a covariance to get right
    terms = 2 * np.pi**2 * (x * x - x + 1 / 6) * min(0.08, 0.6 / d)  # Bernoulli's B_2(x), weighted
    spectrum, products, chosen = np.fft.rfft(terms), 1 + terms, [0]
    for _ in range(d - 1):
        errors = np.fft.irfft(np.conj(np.fft.rfft(products)) * spectrum, half)  # the criterion of every candidate
        chosen.append(int(np.argmax(errors <= errors.min() + 1e-12 * np.ptp(errors))))  # the first of a tie
        products *= 1 + np.roll(terms, -chosen[-1])
    return x[chosen]


@lru_cache(maxsize=64)
def _permutations(d: int) -> Ints:
    """For each shift, the component of the lattice that each coordinate takes.

    In many dimensions every lattice is poor in a few directions. Shuffling keeps them from falling on the same result
    each time. In few, the first components are the best, and the first coordinates need them.
    """
    return np.argsort(_OFFSETS[::-1, -d:], axis=1) if d > 12 else np.tile(np.arange(d), (_MOST_SHIFTS, 1))


def error_bound(estimates: Array) -> Array:
    """An error bound for ``estimates[0]``, the pooled estimate: `_SAFETY` standard errors over the shifts after it."""
    shifts = len(estimates) - 1
    gaps = estimates[1:] - estimates[0]
    return np.asarray(np.sqrt(np.einsum("i...,i...", gaps, gaps) * (_SAFETY**2 / (shifts * (shifts - 1)))))


class QMCEstimator(NamedTuple):
    """An estimator of some quantity from sums over quasi-Monte Carlo nodes.

    `add` adds the sums over a range of nodes to an array of this `shape`. `estimate` is given their averages, pooled
    and then for each shift, and the number of nodes. It returns the result and its error. `floor` is the rounding
    error, which no number of nodes removes.
    """

    shape: tuple[int, ...]
    add: Callable[[NodeRange, Array], None]
    estimate: Callable[[Array, int], tuple[Any, float]]
    cost: float  # nanoseconds a node
    floor: float = 0.0


class _Attempt(NamedTuple):
    rule: QMCEstimator
    size: int
    sums: Array  # one entry for each shift
    result: Any
    error: float  # without the estimator's floor


def _attempt(rule: QMCEstimator, d: int, size: int, shifts: int = _FEWEST_SHIFTS, old: Array | None = None) -> _Attempt:
    """Apply an estimator on `shifts` shifts of a lattice of `size` nodes. `old` holds the sums of earlier shifts."""
    steps, sums = generator(size, d)[_permutations(d)], np.zeros((1 + shifts, *rule.shape))
    first = 0 if old is None else len(old)
    pieces = slices(size, int(3e7 / rule.cost))  # about 30 ms each, so that an interrupt is seen
    if old is not None:
        sums[1 : 1 + first] = old

    def run(some: slice) -> None:
        for shift in range(first + some.start, first + some.stop):
            for piece in pieces:
                if not abandoned():
                    rule.add(NodeRange(steps[shift], _OFFSETS[shift], piece.start, piece.stop), sums[1 + shift])

    each_shift = size * rule.cost
    shifts_a_task = int(3e5 / each_shift) if (shifts - first) * each_shift > _THREAD_WORK else shifts
    for_each(run, slices(shifts - first, shifts_a_task))
    sums[0] = sums[1:].sum(axis=0) / shifts
    result, error = rule.estimate(sums / size, size * shifts)
    return _Attempt(rule, size, sums[1:], result, error if error >= 0 else np.inf)


def refine(d: int, rules: Iterator[QMCEstimator], tol: float, effort: float) -> tuple[Any, float]:
    """A result and its error, from a lattice grown until that is below `tol` or a share `effort` of the work is spent.

    If the first estimator's error is far above `tol`, the others are tried too, and the one that promises the least
    work is kept. An error slightly too large gets more shifts, and one much too large a larger lattice.
    """
    sizes = [size for size in _SIZES if size > 4 * d]  # each shift estimates a whole covariance

    def error_ratio(attempt: _Attempt) -> float:
        return attempt.error / (tol - attempt.rule.floor)

    rule = next(rules)
    last = _attempt(rule, d, sizes[0] if _FEWEST_SHIFTS * sizes[0] * rule.cost > _LEAST_WORK else sizes[1])
    if error_ratio(last) > _COMPARE_ABOVE:
        tried = [last]
        while error_ratio(tried[-1]) > 1 and (other := next(rules, None)):
            tried.append(_attempt(other, d, last.size))
        last = min(tried, key=lambda attempt: attempt.rule.cost * error_ratio(attempt) ** 1.5)  # time to meet `tol`
    rule, budget = last.rule, _MOST_WORK * effort / last.rule.cost  # in nodes
    sizes = [size for size in sizes if size * _FEWEST_SHIFTS <= budget] or sizes[:1]
    # An infinite error means no valid estimate, for which only small lattices are worth another try.
    while error_ratio(last) > 1 and not abandoned() and (last.error < np.inf or last.size < 5000):
        shifts, over = len(last.sums), min(error_ratio(last), 1e6) if last.error < np.inf else 8.0
        wanted = 2 * math.ceil(shifts * (0.55 * over**2 + 0.1))  # the error falls as 1 / sqrt(shifts)
        most = _MOST_SHIFTS if last.size * rule.cost > _LEAST_WORK / 4 else _MOST_SHIFTS // 2  # each costs an estimate
        if wanted <= most and wanted * last.size <= 2 * budget:
            last = _attempt(rule, d, last.size, wanted, last.sums)
        elif last.size < sizes[-1]:
            growth = (1.15 * over * math.sqrt(shifts / _FEWEST_SHIFTS)) ** (1.05 if d < 8 else 1.3)
            goal = last.size * min(growth, 128.0)  # the error falls almost as 1 / size; more slowly in many dimensions
            last = _attempt(rule, d, next((s for s in sizes if s > max(goal, last.size)), sizes[-1]))
        else:
            break
    return last.result, last.error + rule.floor
