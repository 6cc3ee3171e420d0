"""Expectation propagation (EP) for a normal vector with a sparse precision, whose first coordinates lie in a box.

The density is ``exp(linear @ v - v' Q v / 2)`` within the box. EP replaces each coordinate's limits by a *site*, the
factor ``exp(slope v - precision v^2 / 2)``. A coordinate's *cavity* is its marginal under all sites but its own. At the
fixed point each marginal has the mean and variance of its cavity within its limits (Minka 2001). With at most one
bounded coordinate among those that depend on each other, the result is exact.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.kernels import In1, In2, Index1, Out1, Out2, kernel
from .proposal import scalar_moments
from .sparse import SparsePattern, factorise, invert, solve
from .special import LOG_SQRT_2PI

# The rows of `sites`. The last two remember how the site has moved, to damp the parallel updates.
PRECISION, SLOPE, CAVITY_PRECISION, CAVITY_SLOPE, LOG_TERM, _DAMPING, _LAST_MISFIT = range(7)
TOLERANCE = 1e-10  # the largest misfit of a mean, in standard deviations, or of a variance, relative to itself
_MOST_SWEEPS = 2000
_STALLED = 60  # sweeps without a smaller misfit, after which it is taken to be rounding
_STEPS_A_CALL = 2_000_000  # entries of the factors times sweeps, between two chances to see Ctrl-C


@kernel
def _sweep(
    starts: Index1, rows: Index1, matrix: In1, linear: In1, limits: In2, sweeps: int, sites: Out2, factors: Out1,
    mean: Out1, cov: Out1,
) -> float:  # fmt: skip
    """Update all sites at once, up to `sweeps` times. Returns the largest misfit, or NaN on a failure."""
    n, largest = limits.shape[1], 0.0
    cavity, pull = sites[CAVITY_PRECISION], sites[CAVITY_SLOPE]
    for _ in range(sweeps):
        for entry in range(len(matrix)):
            factors[entry] = matrix[entry]
        for j in range(len(mean)):
            mean[j] = linear[j]
        for j in range(n):
            factors[starts[j]] += sites[PRECISION, j]
            mean[j] += sites[SLOPE, j]
            cavity[j], pull[j] = 0.0, linear[j]
        if not factorise(starts, rows, factors):
            return np.nan
        solve(starts, rows, factors, mean)
        invert(starts, rows, factors, cov)
        # The cavity's precision is (Q cov)[j, j] / cov[j, j], and its log slope at the mean (linear - Q mean)[j].
        # Subtracting the site from the marginal would give the same, but cancels where an interval is thin.
        for j in range(n):
            for entry in range(starts[j], starts[j + 1]):
                cavity[j] += matrix[entry] * cov[entry]
                pull[j] -= matrix[entry] * mean[rows[entry]]
                if j < rows[entry] < n:
                    cavity[rows[entry]] += matrix[entry] * cov[entry]
                    pull[rows[entry]] -= matrix[entry] * mean[j]
        largest = 0.0
        for j in range(n):
            variance = cov[starts[j]]
            cavity[j] /= variance
            pull[j] += cavity[j] * mean[j]  # now the slope at 0
            if not cavity[j] > 0.0:
                return np.nan
            if limits[0, j] == -np.inf and limits[1, j] == np.inf:
                continue
            unit = np.sqrt(cavity[j])  # t = unit * v has the cavity exp(-slope t - t^2 / 2)
            slope, t = -pull[j] / unit, unit * mean[j]
            t_mean, t_variance, depth = scalar_moments(slope, unit * limits[0, j], unit * limits[1, j])
            # log P(limits | cavity) - log E[site | cavity] + log site(mean), where depth = -log density(t_mean)
            rise = (t - t_mean) * (slope + 0.5 * (t + t_mean))
            sites[LOG_TERM, j] = depth + rise - LOG_SQRT_2PI - 0.5 * np.log(cavity[j] * variance)
            misfit = (t_mean - t) / np.sqrt(t_variance)
            largest = max(largest, abs(misfit), abs(cavity[j] * variance / t_variance - 1.0))
            overshot = misfit * sites[_LAST_MISFIT, j] < -0.3 * sites[_LAST_MISFIT, j] ** 2
            damping = 0.7 * sites[_DAMPING, j] if overshot else min(1.0, 1.05 * sites[_DAMPING, j])
            sites[_DAMPING, j], sites[_LAST_MISFIT, j] = max(damping, 0.01), misfit
            sites[PRECISION, j] += damping * (cavity[j] / t_variance - cavity[j] - sites[PRECISION, j])
            sites[SLOPE, j] += damping * (unit * t_mean / t_variance - pull[j] - sites[SLOPE, j])
        if not largest > TOLERANCE:
            break
    return largest


class Approximation(NamedTuple):
    """The normal distribution that EP finds. Matrices are stored on the pattern."""

    mean: Array
    cov: Array
    factors: Array  # of the precision, which includes the sites
    sites: Array  # (7, n): see the names of its rows
    misfit: float

    def log_terms(self, pattern: SparsePattern) -> Array:
        """By variable, EP's log of the integral over the box, less the exponent at `mean` and ``log sqrt(2 pi)``."""
        terms = -0.5 * np.log(self.factors[pattern.diagonal])
        terms[: self.sites.shape[1]] += self.sites[LOG_TERM]
        return terms


def propagate(
    pattern: SparsePattern, matrix: Array, linear: Array, limits: Array, start: Array | None
) -> Approximation:
    """EP for the precision `matrix` and the (2, n) `limits`, which hold 0, from the sites `start` if there are any."""
    sites = np.zeros((_LAST_MISFIT + 1, limits.shape[1]))
    sites[_DAMPING] = 0.8
    if start is None:  # those of a uniform distribution between two limits, which is nearly right if they are close
        with np.errstate(invalid="ignore"):
            sites[PRECISION] = 12 / (limits[1] - limits[0]) ** 2
            sites[SLOPE] = np.where(sites[PRECISION] > 0, sites[PRECISION] * limits.mean(axis=0), 0.0)
    else:
        sites[: SLOPE + 1] = start[: SLOPE + 1]
    factors, mean, cov = np.empty_like(matrix), np.empty_like(linear), np.empty_like(matrix)
    at_once = max(min(_STEPS_A_CALL // len(matrix), _STALLED // 2), 1)
    least, since = np.inf, 0
    for _ in range(0, _MOST_SWEEPS, at_once):
        misfit = _sweep(pattern.starts, pattern.rows, matrix, linear, limits, at_once, sites, factors, mean, cov)
        if np.isnan(misfit):
            raise np.linalg.LinAlgError("the precision is not positive definite")
        least, since = (misfit, 0) if misfit < least else (least, since + at_once)
        if misfit <= TOLERANCE or (since >= _STALLED and misfit < 1e-5):
            break
    return Approximation(mean, cov, factors, sites, misfit)
