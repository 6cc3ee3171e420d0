"""Lattice rules with fixed random shifts, for a batch of one centred box: which to try, and in what order."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..runtime.jit import Array, In1, In2, Index1, Out2, aligned, kernel
from . import stein, stein_twice
from .box import LOWER, TILT, UPPER, WIDTH, Box
from .expectation_propagation import Sites, normal_approximation
from .points import LatticeRule, Run, generator, refine, spread
from .samplers import BLOCK, SPARE_ROWS, Sampler, looking_ahead, tilted, weighted_block

Complete = Callable[[Array, Array], tuple[Array, Array]]
_SINGLE_ERROR = 5e-6  # of a rule in single precision, on the boxes that may use it


def _samplers(box: Box, sites: Sites | None) -> Iterator[Sampler]:
    """The likeliest to be best comes first."""
    limits = box.limits[0]
    extreme = sites is None or np.abs(limits[TILT]).max() > 30 or limits[WIDTH].min() < 0.01
    if extreme:
        yield tilted(box)
    if sites is None:
        return
    confined = np.argsort(sites.variance, kind="stable")
    yield looking_ahead(box, sites, confined)
    # The coordinate that the others fix most sharply goes first, and the next two last. One of these then follows the
    # other, and with it the first has the least say.
    sharp = np.roll(np.argsort((np.linalg.inv(box.factor[0]) ** 2).sum(axis=0) * sites.variance, kind="stable"), 1)
    seen = set()
    for order, collapse in (sharp, 2.0), (confined, 2.0), (confined, 50.0):
        sampler = looking_ahead(box, sites, order, collapse)
        if sampler.has_followers() and (key := (*sampler.order, *sampler.ends)) not in seen:
            seen.add(key)
            yield sampler
    if not extreme:
        yield tilted(box)


def _trial_run(d: int) -> Run:
    """One block of points. Weights are taken relative to the largest of these."""
    return Run(generator(251, d), np.full(d, 0.25), 0, 251)


class _Summer:
    """Calls a kernel on a sampler's points. Single precision is three times as fast, where it is enough."""

    def __init__(self, sampler: Sampler, kernels: dict[Any, Any], tol: float, *more: Array) -> None:
        d, table = len(sampler.factor), sampler.table
        mild = np.abs(more[0]).max() < 30 and np.abs(table[WIDTH:]).max() < 300
        single = tol >= 10 * _SINGLE_ERROR and mild and (table[UPPER] - table[LOWER]).min() > 0.05
        self.kind: Any = np.float32 if single else np.float64
        self.floor = _SINGLE_ERROR * single
        self.kernel, self.shape = kernels[self.kind], (3 * d + 1 + SPARE_ROWS, BLOCK)
        self.problem = [x if x is sampler.ends else x.astype(self.kind, order="C") for x in (*sampler[:4], *more)]
        followers = d - np.count_nonzero(sampler.ends)
        self.cost, self.bound = (1.0 if single else 3.0) * (6 * d + 0.1 * d * d + followers * d), np.nan
        self.workspaces: dict[int, Array] = {}

    def __call__(self, run: Run, *rest: Any) -> Any:
        return self.kernel(*self.problem, self.bound, *run, *rest, self.workspace())

    def workspace(self) -> Array:
        """One for each thread."""
        if (thread := threading.get_ident()) not in self.workspaces:
            self.workspaces[thread] = aligned(*self.shape, self.kind)
        return self.workspaces[thread]

    def find_bound(self, *rest: Any) -> None:
        self.bound = self(_trial_run(len(self.problem[0])), *rest)


def lattice_mass(box: Box, tol: float, effort: float) -> tuple[float, float]:
    """The log integral, and its error."""

    def rule(sampler: Sampler) -> LatticeRule:
        summer = _Summer(sampler, stein.SUM_POINTS, tol, *stein.axes(sampler))
        summer.find_bound(False, np.zeros((1, 1)))

        def judge(averages: Array, _: int) -> tuple[float, float]:
            mass = averages[:, 0, 0]
            return np.log(mass[0]) + summer.bound + sampler.log_unit(), float(spread(mass) / mass[0])

        return LatticeRule((1, 1), lambda run, sums: summer(run, False, sums), judge, 0.6 * summer.cost, summer.floor)

    return refine(box.limits.shape[2], map(rule, _samplers(box, normal_approximation(box))), tol, effort)


def _scored(sampler: Sampler, complete: Complete, mean: Array, cov: Array) -> tuple[tuple[Array, Array], float]:
    """The pooled moments in the box's order, after ``complete``, and their error in standard deviations."""
    back = np.argsort(sampler.order)
    mean, cov = complete(mean[:, back], cov[:, back[:, None], back])
    sd = np.sqrt(np.diagonal(cov[0]))
    error = np.maximum((spread(mean) / sd).max(), (spread(cov) / (sd[:, None] * sd)).max())
    return (mean[0], cov[0]), error if error >= 0 else np.inf


def _stein_rule(sampler: Sampler, complete: Complete, tol: float) -> LatticeRule:
    """With the control variates or without, whichever scatters less. Once behind, they are dropped."""
    (of_z, of_y), d, controlled = stein.axes(sampler), len(sampler.factor), True
    summer = _Summer(sampler, stein.SUM_POINTS, tol, of_z, of_y)
    summer.find_bound(False, np.zeros((1, 1)))

    def judge(averages: Array, points: int) -> tuple[tuple[Array, Array], float]:
        nonlocal controlled
        found = stein.estimates(averages, controlled)
        if sampler.has_followers():
            found = [(mean @ of_y, of_y.T @ cov @ of_y) for mean, cov in found]
            found = [(mean, np.tril(cov) + np.tril(cov, -1).swapaxes(1, 2)) for mean, cov in found]
        scored = [_scored(sampler, complete, *moments) for moments in found]
        if len(scored) > 1:
            scored[1] = scored[1][0], scored[1][1] + stein.unseen_error(averages, points)
        controlled = controlled and not scored[-1][1] > 1.2 * scored[0][1]
        return min(scored, key=lambda candidate: candidate[1])

    add = lambda run, sums: summer(run, controlled, sums)  # noqa: E731
    return LatticeRule((1 + 3 * d, 1 + d), add, judge, 1.3 * summer.cost, summer.floor)


def _stein_twice_rule(sampler: Sampler, lines: stein_twice.Lines, complete: Complete, tol: float) -> LatticeRule:
    summer = _Summer(sampler, stein_twice.SUM_POINTS, tol, lines.of_z, lines.table)
    summer.find_bound(np.zeros(shape := stein_twice.sums_shape(len(sampler.factor))))
    judge = lambda averages, _: _scored(sampler, complete, *stein_twice.estimate(averages, lines))  # noqa: E731
    return LatticeRule(shape, summer, judge, summer.cost, summer.floor)


def lattice_moments(box: Box, complete: Complete, tol: float) -> tuple[tuple[Array, Array], float]:
    """The mean and covariance, after ``complete``, and their error in standard deviations."""

    def rules() -> Iterator[LatticeRule]:
        for turn, sampler in enumerate(_samplers(box, sites := normal_approximation(box))):
            if not turn and sites and (lines := stein_twice.lines_of(sampler, sites)):
                yield _stein_twice_rule(sampler, lines, complete, tol)
            yield _stein_rule(sampler, complete, tol)

    return refine(box.limits.shape[2], rules(), tol, 1.0)


@kernel
def _list_points(
    factor: In2, table: In2, pulls: In2, ends: Index1, bound: float,
    steps: In1, offsets: In1, start: int, stop: int, work: Out2,
) -> float:  # fmt: skip
    return weighted_block(factor, table, pulls, ends, bound, steps, offsets, start, stop, work)


def lattice_averages(box: Box, total: Callable[[Array, Array], Array], count: int, tol: float) -> tuple[Array, float]:
    """The ``count`` expectations that ``total(points, weights)`` sums, and their error, relative above one."""
    d = box.limits.shape[2]

    def judge(averages: Array, _: int) -> tuple[Array, float]:
        values = averages[:, 1:] / averages[:, :1]
        return values[0], float((spread(values) / np.maximum(np.abs(values[0]), 1.0)).max())

    def rule(sampler: Sampler) -> LatticeRule:
        back, height = np.argsort(sampler.order), 2 * d + 1 + SPARE_ROWS
        bound = _list_points(*sampler[:4], np.nan, *_trial_run(d), np.empty((height, BLOCK)))

        def add(run: Run, sums: Array) -> None:
            work = np.empty((height, min(run.stop - run.start, 2048)))
            for start in range(run.start, run.stop, work.shape[1]):
                _list_points(*sampler[:4], bound, run.steps, run.offsets, start, run.stop, work)
                sums[0] += work[0].sum()
                sums[1:] += total(work[1 + back], work[0]).ravel()

        return LatticeRule((1 + count,), add, judge, 30 * d + 0.2 * d * d)

    return refine(d, map(rule, _samplers(box, normal_approximation(box))), tol, min(1.0, 1000 / count))
