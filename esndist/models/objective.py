"""The function that a fit maximises, in given coordinates, with its first and second derivatives."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .charts import Chart, PullBack
from .likelihood import (
    FINE,
    Accuracy,
    Parameters,
    RowMoments,
    Statistics,
    coef_hessian,
    gradient,
    row_gradient,
    row_moments,
    statistics,
)
from .sample import Block, Sample

# Azzalini and Arellano-Valle (2013, arXiv 1203.2376) penalise by c1 log(1 + c2 lam'lam),
# with c1 = 1 / (4 e2), c2 = e2 / e1, e1 = 1 / 3 and this e2.
_E2 = 0.2854166


def azzalini_penalty(lam2: float) -> tuple[float, float]:
    """The penalty at ``lam'lam``, and its slope."""
    return math.log1p(3 * _E2 * lam2) / (4 * _E2), 0.75 / (1 + 3 * _E2 * lam2)


@dataclass
class Point:
    """One E-step, and what follows from it."""

    theta: np.ndarray
    par: Parameters
    stats: Statistics
    value: float  # the log-likelihood less any penalty
    noise: float  # two values that differ by less cannot be told apart
    penalty_slope: float
    pull_back: PullBack

    @cached_property
    def score(self) -> np.ndarray:
        g = gradient(self.par, self.stats.second, self.stats.cross)
        if self.penalty_slope:
            g = g._replace(slant=g.slant - 2 * self.penalty_slope * self.par.slant)
        return self.pull_back(g)


@dataclass(frozen=True)
class Objective:
    sample: Sample
    chart: Chart
    penalised: bool = False
    accuracy: Accuracy = FINE

    def at(self, theta: np.ndarray) -> Point | None:
        """The point at `theta`, or None where the likelihood is zero or undefined."""
        located = self.chart.locate(theta)
        if located is None:
            return None
        par, pull_back = located
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be absurd; it is refused below
            stats = statistics(self.sample, par, self.accuracy)
            if not math.isfinite(stats.loglike + stats.error + stats.second.sum()):
                return None
        penalty, slope = azzalini_penalty(par.slant @ par.slant) if self.penalised else (0.0, 0.0)
        noise = stats.error + 2e-15 * (abs(stats.loglike) + self.sample.n * (1 + min(par.tt, 0.0) ** 2))
        return Point(theta, par, stats, stats.loglike - penalty, noise, slope, pull_back)

    def rows(self, point: Point) -> Iterable[tuple[Block, RowMoments]]:
        return point.stats.rows or row_moments(self.sample, point.par, self.accuracy)

    def _block_scores(self, point: Point) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for block, rows in self.rows(point):
            yield block.rows, point.pull_back(row_gradient(point.par, block, rows))

    def row_scores(self, point: Point) -> np.ndarray:
        """The score of each row's log-likelihood."""
        scores = np.empty((self.sample.n, len(point.theta)))
        for rows, block in self._block_scores(point):
            scores[rows] = block
        return scores

    def outer_product(self, point: Point) -> np.ndarray:
        """An estimate of the information that is cheap and never indefinite."""
        return np.asarray(sum(block.T @ block for _, block in self._block_scores(point)))

    def information(self, point: Point) -> np.ndarray:
        """Minus the Hessian; NaN if `point` is on the edge of the parameter space.

        The coefficients' block is analytic. The rest needs fourth moments, and comes from central
        differences of the analytic score, so the number of E-steps does not grow with the covariates.
        """
        size, n_coef, base = len(point.theta), self.sample.k * self.sample.p, self.chart.base
        hessian = np.empty((size, size))
        block = coef_hessian(point.par, self.rows(point))
        hessian[:n_coef, :n_coef] = (
            (base.T @ block.transpose(0, 2, 1, 3) @ base).transpose(2, 0, 3, 1).reshape(n_coef, -1)
        )
        # The step balances truncation, which grows with the sharpness of the density's edge, against the
        # error of the integrals.
        step = max(2e-5, 0.2 * (point.stats.error / self.sample.n) ** (1 / 3))
        steps = self.chart.scales(point.theta) * step / max(1.0, np.linalg.norm(point.par.slant) / 10)
        for j in range(n_coef, size):
            move = np.zeros(size)
            move[j] = steps[j]
            up, down = self.at(point.theta + move), self.at(point.theta - move)
            hessian[j] = (up.score - down.score) / (up.theta[j] - down.theta[j]) if up and down else np.nan
        hessian[:n_coef, n_coef:] = hessian[n_coef:, :n_coef].T
        return -(hessian + hessian.T) / 2  # each mixed derivative was estimated twice
