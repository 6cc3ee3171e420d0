"""Truncated ESN distributions whose structure reduces their moments to sums, with none of the library's formulas.

Each is the distribution of a standardised z with density ``N(0, correlation) * Phi(tau + alpha @ z)``. Its `answer`
takes truncation limits and a grid density, so that the caller can refine the grid until the answer converges.
`alpha` is Azzalini's shape vector.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize_scalar
from scipy.special import erfcx, log_ndtr, logsumexp, roots_legendre

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
DEPTH = 42  # a grid ends where the log density has fallen by this much
legendre = functools.cache(roots_legendre)


class Answer(NamedTuple):
    """The mean is measured from `anchors`, so that a thin interval keeps its digits."""

    log_mass: float
    offset: np.ndarray
    cov: np.ndarray


def anchors(a, b):
    return np.where(np.isfinite(a), a, np.where(np.isfinite(b), b, 0.0))


def panels(cuts, count):
    """Gauss-Legendre nodes and weights, ``count`` between each two cuts."""
    nodes, weights = legendre(int(count))
    parts = [(left + (right - left) * (nodes + 1) / 2, (right - left) * weights / 2) for left, right in pairwise(cuts)]
    return tuple(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))


def normal_nodes(mean, sd, lower, upper, cut_count, count):
    """Nodes on an interval for normals with these means, their weights over a peak density, and its log."""
    mode = np.clip(mean, lower, upper)[:, None]
    slope = (mode - mean[:, None]) / sd
    reach = 2 * DEPTH * sd / (np.abs(slope) + np.sqrt(slope**2 + 2 * DEPTH))
    cuts = np.linspace(np.maximum(mode - reach, lower), np.minimum(mode + reach, upper), cut_count + 1)
    x, weights = panels(cuts, count)
    step = (x - mode) / sd
    return x, weights / sd * np.exp(-step * (slope + step / 2)), -(slope[:, 0] ** 2) / 2 - LOG_SQRT_2PI


def mix(weights, means, variances):
    """Mean and covariance of a mixture, in each part of which the coordinates are independent."""
    mean = weights @ means
    return mean.real, ((means - mean).T * weights @ (means - mean) + np.diag(weights @ variances)).real


class Distribution:
    correlation: np.ndarray
    alpha: np.ndarray
    tau: float

    def log_selected(self):
        return log_ndtr(self.tau / np.sqrt(1 + self.alpha @ self.correlation @ self.alpha))

    def joint_mode(self, a, b):
        """z at the joint mode of z and the selection variable ``alpha @ z + e``, which is above ``-tau``."""
        whitener = np.linalg.inv(np.linalg.cholesky(self.correlation))
        matrix = np.block([[whitener, np.zeros((len(a), 1))], [-self.alpha, 1.0]])
        bounds = np.append(a, -self.tau), np.append(b, np.inf)
        return np.clip(lsq_linear(matrix, np.zeros(len(matrix)), bounds, method="bvls", tol=1e-14).x[:-1], a, b)

    def log_skew(self, origin, step):
        """log Phi at ``step`` from its argument at ``origin``, as a constant and a part that stays small."""
        start = self.tau + self.alpha @ origin
        if start > -10:
            return 0.0, log_ndtr(start + step)
        u = start + step
        below = np.log(erfcx(np.abs(u) / np.sqrt(2)) / 2) - step * (start + step / 2)
        return -(start**2) / 2, np.where(u < 0, below, log_ndtr(u) + start**2 / 2)


class Factors(Distribution):
    """Coordinates that are independent given one or two factors.

    The last row of ``loadings`` is that of the selection variable.
    """

    def __init__(self, loadings, threshold):
        self.loadings, self.threshold, self.noise = (loadings, threshold, np.sqrt(1 - (loadings**2).sum(axis=1)))
        own, last = loadings[:-1], loadings[-1]
        self.correlation = own @ own.T + np.diag(self.noise[:-1] ** 2)
        weighted = own / self.noise[:-1, None] ** 2
        solved = np.linalg.solve(np.eye(len(last)) + own.T @ weighted, last)
        residual = np.sqrt(self.noise[-1] ** 2 + last @ solved)
        self.alpha, self.tau = weighted @ solved / residual, -threshold / residual

    def _given(self, axes, a, b, count):
        """A grid of the factors, their log density on it, and each coordinate's mean and variance given them."""
        f = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        logs = log_ndtr((f @ self.loadings[-1] - self.threshold) / self.noise[-1]) - (f**2).sum(axis=1) / 2
        means, variances = np.empty((2, len(f), len(a)))
        for i, anchor in enumerate(anchors(a, b)):
            x, w, peak = normal_nodes(
                f @ self.loadings[i] - anchor, self.noise[i], a[i] - anchor, b[i] - anchor, 1, count
            )
            total = w.sum(axis=1)
            logs += peak + np.log(total)
            means[:, i] = (w * x).sum(axis=1) / total
            variances[:, i] = (w * (x - means[:, i, None]) ** 2).sum(axis=1) / total
        return f, logs, means, variances

    def answer(self, a, b, density):
        k = self.loadings.shape[1]
        window = np.tile([-300.0, 300.0], (k, 1))
        for _ in range(5):  # close in on where the factors lie
            f, logs, *_ = self._given([np.linspace(*ends, 25) for ends in window], a, b, 20)
            kept, step = f[logs > logs.max() - DEPTH], np.diff(window)[:, 0] / 24
            window = np.column_stack([kept.min(axis=0) - 1.5 * step, kept.max(axis=0) + 1.5 * step])
        count = int(density * (600 if k == 1 else 56))
        _, logs, means, variances = self._given([np.linspace(*ends, count) for ends in window], a, b, 44 + 4 * density)
        log_cell = np.log(np.diff(window) / (count - 1)).sum() - k * LOG_SQRT_2PI
        weights = np.exp(logs - logs.max())
        return Answer(logsumexp(logs) + log_cell - self.log_selected(), *mix(weights / weights.sum(), means, variances))


class Chain(Distribution):
    """A Markov chain with correlation ``links[i]`` from each coordinate to the next.

    Only coordinate ``at`` and the one before it are skewed, so the skew is one more factor of a transition.
    """

    def __init__(self, links, alpha, tau, at):
        self.links, self.alpha, self.tau, self.at = links, alpha, tau, at
        steps = np.triu(np.tile(np.append(1.0, links), (len(alpha), 1)), 1) + np.tri(len(alpha))
        self.correlation = np.triu(np.cumprod(steps, axis=1)) + np.triu(np.cumprod(steps, axis=1), 1).T

    def _grid(self, i, window, anchor, count):
        cuts = list(window)
        if i == self.at and np.count_nonzero(self.alpha) == 1:  # panels that narrow towards the edge of the skew
            edge = (np.array([-40, -9, -3, 3, 9]) - self.tau) / self.alpha[i] - anchor
            cuts = sorted([*cuts, *edge[(edge > window[0]) & (edge < window[1])]])
        return panels(cuts, count)

    def _passes(self, windows, origin, count):
        """Grids, the log mass, each coordinate's distribution, and the backward transitions."""
        grids = [self._grid(i, window, origin[i], count) for i, window in enumerate(windows)]
        before, logs, log_mass, backwards = np.zeros(1), np.zeros(1), 0.0, []
        for i, ((y, w), link) in enumerate(zip(grids, np.append(0.0, self.links), strict=True)):
            gap, step, variance = (
                origin[i] - link * origin[i - 1],
                y[:, None] - link * before,
                (1 - link) * (1 + link),
            )
            joint, log_mass = logs - step * (gap + step / 2) / variance, log_mass - gap**2 / (2 * variance)
            if i == self.at:
                constant, skew = self.log_skew(origin, self.alpha[i] * y[:, None] + self.alpha[i - 1] * before)
                joint, log_mass = joint + skew, log_mass + constant
            top = joint.max(axis=1)
            joint = np.exp(joint - top[:, None])
            backwards.append(joint / joint.sum(axis=1, keepdims=True))
            logs = top + np.log(joint.sum(axis=1) * w) - np.log(variance) / 2 - LOG_SQRT_2PI
            before, log_mass, logs = y, log_mass + logsumexp(logs), logs - logsumexp(logs)
        margins = [np.exp(logs) / np.exp(logs).sum()]
        for matrix in backwards[:0:-1]:
            margins.insert(0, margins[0] @ matrix)
        return grids, log_mass, margins, backwards

    def answer(self, a, b, density):
        origin, p = self.joint_mode(a, b), len(a)
        windows = np.column_stack([np.maximum(a - origin, -11), np.minimum(b - origin, 11)])
        count, widths = density * max(50, 30 / np.sqrt(1 - np.max(self.links**2, initial=0))), np.inf
        while (np.diff(windows) < widths / 4).any():  # close in on each coordinate
            (grids, _, margins, _), widths = self._passes(windows, origin, count), np.diff(windows)
            for window, (y, w), margin in zip(windows, grids, margins, strict=True):
                kept, ends = (
                    np.flatnonzero(margin / w > np.exp(-DEPTH) * max(margin / w)),
                    np.r_[window[0], y, window[1]],
                )
                window[:] = ends[max(kept[0] - 1, 0)], ends[min(kept[-1] + 3, len(ends) - 1)]
        grids, log_mass, margins, backwards = self._passes(windows, origin, count)
        mean, cov = (np.array([margin @ y for margin, (y, _) in zip(margins, grids, strict=True)]), np.zeros((p, p)))
        carried = np.zeros((0, len(margins[-1])))
        for i in reversed(range(p)):
            centred = grids[i][0] - mean[i]
            carried = np.vstack([margins[i] * centred, carried])
            cov[i, i:] = cov[i:, i] = carried @ centred
            carried = carried @ backwards[i]
        return Answer(log_mass - self.log_selected(), mean + (origin - anchors(a, b)), cov)


class Independent(Distribution):
    """Uncorrelated coordinates, skewed in any direction.

    Phi(u) is the integral of exp(t u + t^2 / 2) / (2 pi i t) up a line Re t = c > 0, and at each t the
    coordinates are independent.
    """

    def __init__(self, alpha, tau):
        self.correlation, self.alpha, self.tau = np.eye(len(alpha)), alpha, tau

    def answer(self, a, b, density):
        origin, size = anchors(a, b), np.sqrt(1 + self.alpha @ self.alpha)

        def tilted(c, i, cut_count):
            x, w, peak = normal_nodes(
                c * self.alpha[[i]] - origin[i], 1.0, a[i] - origin[i], b[i] - origin[i], cut_count, 48
            )
            return x[0], w[0] / w.sum(), peak[0] + np.log(w.sum())

        def log_peak(c):
            return c * self.tau + (c * size) ** 2 / 2 + sum(tilted(c, i, 1)[2] for i in range(len(a)))

        c = np.exp(minimize_scalar(lambda s: log_peak(np.exp(s)) - s, bounds=(-np.log(size), 8), method="bounded").x)
        step = 2 * np.pi / (density * max(32 / c, 9 * size))
        y = np.arange(0, 9, step)
        weights = np.exp(1j * y * (self.tau + c + self.alpha @ origin) - y**2 / 2) / (c + 1j * y) * np.where(y, 2, 1)
        means, variances = np.empty((2, len(y), len(a)), complex)
        for i, alpha in enumerate(self.alpha):
            x = tilted(c, i, 1)[0]
            x, w, _ = tilted(c, i, int(density * (1 + abs(alpha) * np.ptp(x) / 16)) + 1)
            sums = np.exp(1j * alpha * np.outer(y, x)) @ (w * (x - w @ x) ** np.arange(3)[:, None]).T
            weights, shift = weights * sums[:, 0], sums[:, 1] / sums[:, 0]
            means[:, i], variances[:, i] = w @ x + shift, sums[:, 2] / sums[:, 0] - shift**2
        total = weights.sum().real
        both = (np.concatenate([part, part.conj()]) for part in (weights / total / 2, means, variances))
        return Answer(log_peak(c) + np.log(total * step / (2 * np.pi)) - self.log_selected(), *mix(*both))


class Dense(Distribution):
    """Any correlation and skew, on a full grid: for up to three dimensions."""

    def __init__(self, correlation, alpha, tau):
        self.correlation, self.alpha, self.tau = correlation, alpha, tau

    def _density(self, windows, origin, count):
        grids = [panels(window, count) for window in windows]
        y = np.stack(np.meshgrid(*(nodes for nodes, _ in grids), indexing="ij"), axis=-1).reshape(-1, len(origin))
        cell = functools.reduce(np.multiply.outer, (weights for _, weights in grids)).ravel()
        precision, (constant, skew) = np.linalg.inv(self.correlation), self.log_skew(origin, y @ self.alpha)
        return (
            y,
            cell,
            skew - (y @ precision * (origin + y / 2)).sum(axis=1),
            constant - origin @ precision @ origin / 2,
        )

    def answer(self, a, b, density):
        origin = self.joint_mode(a, b)
        windows = np.column_stack([np.maximum(a - origin, -11), np.minimum(b - origin, 11)])
        for _ in range(3):  # close in on the mass
            y, _, logs, _ = self._density(windows, origin, 40)
            kept, margin = y[logs > logs.max() - DEPTH], np.diff(windows)[:, 0] / 20
            wanted = np.column_stack([kept.min(axis=0) - margin, kept.max(axis=0) + margin])
            windows = np.clip(wanted, windows[:, :1], windows[:, 1:])
        y, cell, logs, constant = self._density(windows, origin, min(48 * density, 140))
        weights = cell * np.exp(logs - logs.max())
        constant -= len(a) * LOG_SQRT_2PI + np.linalg.slogdet(self.correlation)[1] / 2 + self.log_selected()
        mean, cov = mix(weights / weights.sum(), y, 0 * y)
        return Answer(constant + logs.max() + np.log(weights.sum()), mean + (origin - anchors(a, b)), cov)
