"""The proposal of the importance sampler, on axes in which expectation propagation finds a standard normal vector.

The effect of a level whose rows are nearly all censored is cut off on one side, and has its prior's long tail on the
other. A normal proposal would give weights of infinite variance. So on such an axis the proposal follows the true
density, which is evaluated at `NODES` with the other axes at 0. The axes are drawn independently.

A cluster with one axis gets a logistic proposal. Its weights vanish smoothly at both ends, so evenly spaced uniform
points act as a trapezoid rule, which converges far faster than a sample.
"""

import numpy as np
from scipy.special import logit, ndtri

from ....gaussian.special import LOG_SQRT_2PI
from ....runtime.arrays import Array, Ints, Mask

NODES = np.array([-12, -7, -4.5, -3, -2.1, -1.4, -0.7, 0, 0.7, 1.4, 2.1, 3, 4.5, 7, 12])
_EDGES = 2 * np.sinh(np.linspace(-1, 1, 257) * np.arcsinh(NODES[-1] / 2))  # of cells with a constant density
_CENTRES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)
_INTERPOLATION = np.array([np.interp(_CENTRES, NODES, row) for row in np.eye(len(NODES))])
_LEAST_LOG_RATIO = -3.0  # a sharp edge may lie anywhere between two nodes, so the proposal keeps some mass beyond it


class AxisDensities:
    """Standard normal, times ``exp(log_ratios)`` on the `chosen` axes; logistic on those that are `alone`."""

    def __init__(self, alone: Mask, chosen: Ints, log_ratios: Array) -> None:
        logs = np.fmax(log_ratios, _LEAST_LOG_RATIO) @ _INTERPOLATION - _CENTRES**2 / 2
        masses = np.exp(logs - logs.max(axis=1, keepdims=True)) * _WIDTHS
        self.chosen, self.masses = chosen, masses / masses.sum(axis=1, keepdims=True)
        self.alone, self.below = alone, np.cumsum(self.masses, axis=1) - self.masses

    def at(self, uniforms: Array) -> tuple[Array, Array]:
        """The points with these probabilities below them, a row for each axis, and the log density at each."""
        points = ndtri(uniforms)
        log_densities = -(points**2) / 2 - LOG_SQRT_2PI
        own = uniforms[self.alone]
        points[self.alone], log_densities[self.alone] = logit(own), np.log(own * (1 - own))
        own, rows = uniforms[self.chosen], np.arange(len(self.chosen))[:, None]
        cells = np.zeros(own.shape, dtype=np.int64)
        for step in 2 ** np.arange(7, -1, -1):  # a binary search in each row, for the last cell that begins below
            cells += step * (self.below[rows, cells + step] <= own)
        masses = self.masses[rows, cells]
        points[self.chosen] = _EDGES[cells] + _WIDTHS[cells] * (own - self.below[rows, cells]) / masses
        log_densities[self.chosen] = np.log(masses / _WIDTHS[cells])
        return points, log_densities


def latin_hypercube(size: int, points: int, seed: int) -> Array:
    """Uniform points with their mirror images, a row for each axis. They suit weights that are nearly a product."""
    random, half = np.random.RandomState(seed), points // 2  # the same in every version of NumPy
    strata = random.random_sample((size, half)).argsort(axis=1) + random.uniform(1e-9, 1 - 1e-9, (size, 1))
    return np.hstack([strata / half, 1 - strata / half])
