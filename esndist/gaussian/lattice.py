"""Mass and moments of one centred box by randomly shifted lattice rules: the samplers and estimators to try.

`ep` is the normal approximation, by expectation propagation, to the box (`box.Box`) of d coordinates. `complete` maps
their moments to those that the caller wants, on which the error is measured. `samplers.py` defines *dependents*.
`averages` holds means over the nodes: entry 0 pools the random shifts, and each later entry is one shift's.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from threading import get_ident
from typing import Any

import numpy as np

from ..runtime.arrays import Array, aligned
from ..runtime.kernels import In1, In2, Index1, Out2, kernel
from . import stein, stein_twice
from .box import LOWER, TILT, UPPER, WIDTH, Box
from .expectation_propagation import EPApproximation, normal_approximation
from .points import NodeRange, QMCEstimator, error_bound, generator, refine
from .samplers import BLOCK, SPARE_ROWS, Sampler, ep_sampler, minimax_sampler, weighted_block
from .stein_twice import Linearisation

Complete = Callable[[Array, Array], tuple[Array, Array]]
_SINGLE_ERROR = 5e-6  # the rounding error of a rule in single precision, on the boxes that may use it


def _samplers(box: Box, ep: EPApproximation | None) -> Iterator[Sampler]:
    """The samplers that suit this box, the likeliest to be best first."""
    limits = box.limits[0]
    extreme = ep is None or np.abs(limits[TILT]).max() > 30 or limits[WIDTH].min() < 0.01
    if extreme:  # EP failed, or the box is far out or thin
        yield minimax_sampler(box)
    if ep is None:
        return
    by_variance = np.argsort(ep.variance, kind="stable")
    yield ep_sampler(box, ep, by_variance)
    # Sort by (variance in the box) / (variance given the others), and then move the last coordinate, which the others
    # fix most sharply, to the front. The next two sharpest are then drawn last, where one can be the other's dependent.
    sharp = np.roll(np.argsort((np.linalg.inv(box.factor[0]) ** 2).sum(axis=0) * ep.variance, kind="stable"), 1)
    seen = set()
    for order, min_ratio in (sharp, 2.0), (by_variance, 2.0), (by_variance, 50.0):  # see `ep_sampler`
        sampler = ep_sampler(box, ep, order, min_ratio)
        if sampler.has_dependents() and (key := (*sampler.order, *sampler.ends)) not in seen:
            seen.add(key)
            yield sampler
    if not extreme:
        yield minimax_sampler(box)


def _pilot_nodes(d: int) -> NodeRange:
    """One block of nodes, whose largest weight becomes the unit of all weights."""
    return NodeRange(generator(251, d), np.full(d, 0.25), 0, 251)  # 251 nodes: the smallest lattice


class _NodeSums:
    """Calls a kernel that sums over a sampler's nodes. Single precision is three times as fast, where it is enough.

    `kernels` holds its double and its single version. It takes the arrays `more` before the nodes, and a call's own
    arguments after them. A first call, with the arguments `pilot`, finds `bound`: weights are divided by exp(bound).
    """

    def __init__(self, sampler: Sampler, kernels: Sequence[Any], tol: float, more: Sequence[Array], *pilot: Any):
        d, table = len(sampler.factor), sampler.table
        mild = np.abs(more[0]).max() < 30 and np.abs(table[WIDTH:]).max() < 300  # or digits would cancel
        single = tol >= 10 * _SINGLE_ERROR and mild and (table[UPPER] - table[LOWER]).min() > 0.05
        self.kernel, kind = (kernels[1], np.float32) if single else (kernels[0], np.float64)
        self.floor = _SINGLE_ERROR * single
        self.problem = [x if x is sampler.ends else x.astype(kind, order="C") for x in (*sampler.arrays(), *more)]
        dependents = d - np.count_nonzero(sampler.ends)
        self.cost = (1.0 if single else 3.0) * (6 * d + 0.1 * d * d + dependents * d)  # nanoseconds a node
        self.workspaces: dict[int, Array] = defaultdict(lambda: aligned(3 * d + 1 + SPARE_ROWS, BLOCK, kind))
        self.bound = self.kernel(*self.problem, np.nan, *_pilot_nodes(d), *pilot, self.workspaces[get_ident()])

    def __call__(self, nodes: NodeRange, *rest: Any) -> Any:
        return self.kernel(*self.problem, self.bound, *nodes, *rest, self.workspaces[get_ident()])  # one a thread


def lattice_mass(box: Box, tol: float, effort: float) -> tuple[float, float]:
    """The log integral of the box, and its absolute error."""

    def rule(sampler: Sampler) -> QMCEstimator:
        add_up = _NodeSums(sampler, stein.SUM_NODES, tol, stein.axes(sampler), False, np.zeros((1, 1)))

        def estimate(averages: Array, _: int) -> tuple[float, float]:
            mass = averages[:, 0, 0]
            return np.log(mass[0]) + add_up.bound + sampler.log_unit(), float(error_bound(mass) / mass[0])

        cost = 0.6 * add_up.cost  # the mass alone is cheaper than the moments
        return QMCEstimator((1, 1), lambda nodes, sums: add_up(nodes, False, sums), estimate, cost, add_up.floor)

    return refine(box.limits.shape[2], map(rule, _samplers(box, normal_approximation(box))), tol, effort)


def _with_error(sampler: Sampler, complete: Complete, mean: Array, cov: Array) -> tuple[tuple[Array, Array], float]:
    """The pooled moments in the box's order, after ``complete``, and their error in standard deviations."""
    back = np.argsort(sampler.order)
    mean, cov = complete(mean[:, back], cov[:, back[:, None], back])
    sd = np.sqrt(np.diagonal(cov[0]))
    error = np.maximum((error_bound(mean) / sd).max(), (error_bound(cov) / (sd[:, None] * sd)).max())
    return (mean[0], cov[0]), error if error >= 0 else np.inf  # NaN becomes infinity


def _stein_rule(sampler: Sampler, complete: Complete, tol: float) -> QMCEstimator:
    """An estimator of moments with Stein's control variates or without, whichever errs less. If worse, they stop."""
    (dz_du, dy_du), d, controlled = stein.axes(sampler), len(sampler.factor), True
    add_up = _NodeSums(sampler, stein.SUM_NODES, tol, (dz_du, dy_du), False, np.zeros((1, 1)))

    def estimate(averages: Array, n_nodes: int) -> tuple[tuple[Array, Array], float]:
        nonlocal controlled
        found = stein.estimates(averages, controlled)
        if sampler.has_dependents():
            found = [(mean @ dy_du, dy_du.T @ cov @ dy_du) for mean, cov in found]
            found = [(mean, np.tril(cov) + np.tril(cov, -1).swapaxes(1, 2)) for mean, cov in found]
        candidates = [_with_error(sampler, complete, *moments) for moments in found]
        if len(candidates) > 1:
            candidates[1] = candidates[1][0], candidates[1][1] + stein.unseen_error(averages, n_nodes)
        controlled = controlled and not candidates[-1][1] > 1.2 * candidates[0][1]
        return min(candidates, key=lambda candidate: candidate[1])

    add = lambda nodes, sums: add_up(nodes, controlled, sums)  # noqa: E731
    return QMCEstimator((1 + 3 * d, 1 + d), add, estimate, 1.3 * add_up.cost, add_up.floor)


def _stein_twice_rule(sampler: Sampler, linear: Linearisation, complete: Complete, tol: float) -> QMCEstimator:
    shape = stein_twice.SINGLES + 2 * len(sampler.factor), len(sampler.factor)
    add_up = _NodeSums(sampler, stein_twice.SUM_NODES, tol, (linear.dz_dx, linear.table), np.zeros(shape))
    estimate = lambda averages, _: _with_error(sampler, complete, *stein_twice.estimate(averages, linear))  # noqa: E731
    return QMCEstimator(shape, add_up, estimate, add_up.cost, add_up.floor)


def lattice_moments(box: Box, complete: Complete, tol: float) -> tuple[tuple[Array, Array], float]:
    """The mean and covariance, after ``complete``, and their error in standard deviations."""

    def rules() -> Iterator[QMCEstimator]:
        for position, sampler in enumerate(_samplers(box, ep := normal_approximation(box))):
            if not position and ep and (linear := stein_twice.linearise(sampler, ep)):  # only for the first sampler
                yield _stein_twice_rule(sampler, linear, complete, tol)
            yield _stein_rule(sampler, complete, tol)

    return refine(box.limits.shape[2], rules(), tol, 1.0)


@kernel
def _list_nodes(
    factor: In2, table: In2, coefs: In2, ends: Index1, bound: float,
    steps: In1, offsets: In1, start: int, stop: int, work: Out2,
) -> float:  # fmt: skip
    return weighted_block(factor, table, coefs, ends, bound, steps, offsets, start, stop, work)


def lattice_averages(box: Box, total: Callable[[Array, Array], Array], count: int, tol: float) -> tuple[Array, float]:
    """The `count` expectations that ``total(nodes, weights)`` sums, and their error, relative where they exceed one."""
    d = box.limits.shape[2]

    def estimate(averages: Array, _: int) -> tuple[Array, float]:
        values = averages[:, 1:] / averages[:, :1]
        return values[0], float((error_bound(values) / np.maximum(np.abs(values[0]), 1.0)).max())

    def rule(sampler: Sampler) -> QMCEstimator:
        back, n_rows = np.argsort(sampler.order), 2 * d + 1 + SPARE_ROWS
        bound = _list_nodes(*sampler.arrays(), np.nan, *_pilot_nodes(d), np.empty((n_rows, BLOCK)))

        def add(nodes: NodeRange, sums: Array) -> None:
            work = np.empty((n_rows, min(nodes.stop - nodes.start, 2048)))
            for start in range(nodes.start, nodes.stop, work.shape[1]):
                _list_nodes(*sampler.arrays(), bound, nodes.steps, nodes.offsets, start, nodes.stop, work)
                sums[0] += work[0].sum()  # row 0 holds the weights, and the next d rows the draws
                sums[1:] += total(work[1 + back], work[0]).ravel()

        return QMCEstimator((1 + count,), add, estimate, 30 * d + 0.2 * d * d)

    return refine(d, map(rule, _samplers(box, normal_approximation(box))), tol, min(1.0, 1000 / count))
