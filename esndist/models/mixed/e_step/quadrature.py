"""The E-step for independent errors: quadrature over the random effects, whose work is linear in the rows.

A row is ``loadings @ z + r``, with q standard normal effects z and an error r; `groups` has the details. A skew selects
the groups with ``tau + lam_chol @ z + e > 0``. A cell is a row that is not exact, or the group's selection.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ....gaussian.density import half_line_moments
from ....gaussian.special import LOG_SQRT_2PI
from ....runtime.arrays import Array
from ....runtime.threads import for_each
from . import adaptive_trapezoid as kernels
from .adaptive_trapezoid import LOADING, MEAN, RESIDUAL, SQUARE, UPPER, WITH_X
from .groups import GroupInputs, GroupIntegrator, GroupMoments

# For each number of effects: the grid's spacing, the fall in the log integrand at its ends, and the relative error.
_GRIDS = {
    1: (0.8, 25.0, 1e-11),
    2: (0.9, 21.0, 1e-9),
    3: (1.05, 17.0, 2e-7),
    4: (1.3, 13.0, 1e-4),
    5: (1.4, 12.0, 5e-4),
}
MOST_EFFECTS = max(_GRIDS)
_PRECISE = 30.0  # the loading, in standard deviations of the error, above which the normal equations lose digits
_NODES_A_PIECE = 300_000  # nodes times cells in one task of a thread, which takes a few milliseconds


class QuadratureGroups(GroupIntegrator):
    """The groups' moments by quadrature. Those whose rows are all exact have a closed form, for any q."""

    levels, finest = 1, 0  # there is one level of accuracy

    def _prepare(self) -> None:
        pattern, q, skewed = self.pattern, self.q, self.skewed
        self.step, self.depth, self.accuracy = _GRIDS[min(q, MOST_EFFECTS)]
        self.groups, self.rows = np.flatnonzero(pattern.n_latent), np.flatnonzero(~pattern.exact)  # those to integrate
        # Each of those groups has a run of cells: its rows that are not exact, and then its selection.
        counts = pattern.n_latent[self.groups] + skewed
        self.starts, self.most = np.append(0, np.cumsum(counts)), int(counts.max(initial=0))
        self.places = np.arange(len(self.rows)) + skewed * np.searchsorted(self.groups, pattern.owners[self.rows])
        # `places` are the rows' positions among the cells. A piece is one thread's task, at about 16 nodes an axis.
        ends = np.searchsorted(self.starts, np.arange(0, self.starts[-1], max(_NODES_A_PIECE // 16**q, 1)))
        self.pieces = [slice(*pair) for pair in pairwise(np.union1d(ends, len(self.groups)).tolist())]

    def planned(self, near: GroupInputs, level: int, for_curvature: bool) -> Callable[[GroupInputs], GroupMoments]:
        return self.measured  # the rule adapts at each call, so there are no nodes to fix for a fit

    def _axes(self, inputs: GroupInputs) -> tuple[Array, Array]:
        """The terms of ``z = centre + axes @ x``: x is standard normal if all rows are exact, and skewed along x[0]."""
        pattern, q = self.pattern, len(inputs.lam_chol)
        rotation, corner = np.linalg.qr(inputs.lam_chol[:, None], mode="complete")
        rotation *= math.copysign(1.0, corner[0, 0])
        rotated = inputs.loadings @ rotation
        cov = np.linalg.inv(np.eye(q) + pattern.products(rotated, rotated))
        centre = np.einsum("gij,gj->gi", cov, pattern.sums(rotated * inputs.residuals[:, None]))
        chol = np.linalg.cholesky(cov)
        if np.abs(rotated).max() > _PRECISE:  # the normal equations have lost digits, which a second pass restores
            whitened = np.einsum("ti,tij->tj", rotated, chol[pattern.owners])
            chol = chol @ np.linalg.cholesky(np.linalg.inv(chol.mT @ chol + pattern.products(whitened, whitened)))
            for _ in range(2):
                left = inputs.residuals - np.einsum("ti,ti->t", rotated, centre[pattern.owners])
                slope = pattern.sums(rotated * left[:, None]) - centre
                centre = centre + (chol @ (chol.mT @ slope[:, :, None]))[:, :, 0]
        return centre @ rotation.T, rotation @ chol

    def measured(self, inputs: GroupInputs) -> GroupMoments:
        pattern, q, owners = self.pattern, len(inputs.lam_chol), self.pattern.owners
        centre, axes = self._axes(inputs)
        loadings = np.einsum("ti,tij->tj", inputs.loadings, axes[owners])  # r = residuals + o - loadings @ x
        residuals = inputs.residuals - np.einsum("ti,ti->t", inputs.loadings, centre[owners])
        steepness, margin = axes[:, :, 0] @ inputs.lam_chol, inputs.taus + centre @ inputs.lam_chol
        squares = np.einsum("gi,gi->g", centre, centre) + pattern.sums(pattern.exact * residuals**2)
        loglikes = np.linalg.slogdet(axes)[1] - squares / 2 - pattern.n_exact * LOG_SQRT_2PI  # at x = 0
        log_masses, seconds = self._all_exact(q, steepness, margin)  # the selection is margin + steepness x[0] + e > 0
        by_cell, error = np.empty((0, WITH_X + q)), 0.0
        if len(self.groups):
            given = loadings * pattern.exact[:, None]  # the prior and the exact rows give the normal part in x
            precisions = axes.mT @ axes + pattern.products(given, given)
            linears = pattern.sums(given * residuals[:, None]) - np.einsum("gi,gij->gj", centre, axes)
            table = np.zeros((self.starts[-1], LOADING + q))
            table[self.places] = np.column_stack([residuals, inputs.lower, inputs.upper, loadings])[self.rows]
            if self.skewed:  # e = V - margin - steepness x[0], for the selection variable V > 0
                selection = self.starts[1:] - 1
                table[selection, RESIDUAL], table[selection, UPPER] = -margin[self.groups], np.inf
                table[selection, LOADING] = steepness[self.groups]
            found = self._integrate(table, precisions[self.groups], linears[self.groups])
            log_masses[self.groups], seconds[self.groups], by_cell, error = found

        # An exact row's r is linear in x.
        mean_x, second_x = seconds[owners, :q, -1], seconds[owners, :q, :q]
        with_x = residuals[:, None] * mean_x - np.einsum("tij,tj->ti", second_x, loadings)
        mean = residuals - np.einsum("ti,ti->t", loadings, mean_x)
        square = residuals * mean - np.einsum("ti,ti->t", loadings, with_x)
        mean[self.rows], square[self.rows] = by_cell[:, MEAN], by_cell[:, SQUARE]
        with_x[self.rows] = by_cell[:, WITH_X:]
        with_z = mean[:, None] * centre[owners] + np.einsum("tij,tj->ti", axes[owners], with_x)
        to_w = np.tile(np.eye(q + 2), (len(centre), 1, 1))  # from (x, e, 1) to (z, e, 1)
        to_w[:, :q, :q], to_w[:, :q, -1] = axes, centre
        return GroupMoments(loglikes + log_masses, to_w @ seconds @ to_w.mT, mean, square, 0 * mean, with_z, error)

    def _all_exact(self, q: int, steepness: Array, margin: Array) -> tuple[Array, Array]:
        """The log probability of the selection, and the second moments of (x, e, 1), if x is standard normal."""
        seconds = np.tile(np.eye(q + 2), (len(margin), 1, 1))
        if not self.skewed:
            return np.zeros(len(margin)), seconds
        norm, along = np.hypot(1.0, steepness), np.zeros((len(margin), q + 2))
        along[:, 0], along[:, q] = steepness / norm, 1 / norm  # T = along @ (x, e) is a truncated standard normal
        log_masses, mean, variance = half_line_moments(-margin / norm, 0.0, 0.0)
        seconds += (variance + mean**2 - 1)[:, None, None] * along[:, :, None] * along[:, None, :]
        seconds[:, -1, :-1] = seconds[:, :-1, -1] = mean[:, None] * along[:, :-1]
        return log_masses, seconds

    def _integrate(self, table: Array, precisions: Array, linears: Array) -> tuple[Array, Array, Array, float]:
        """Integrate the groups with cells: log masses, second moments of (x, e, 1), the cells' moments, the error."""
        n, q = linears.shape
        log_masses, errors, lower = np.empty(n), np.empty(n), np.zeros((n, q + 1, q + 1))
        by_cell = np.zeros((len(table), WITH_X + q))
        n_bounds = 2 * self.most  # the kernel's room: each bound, its knot, and with two effects each pair's corner
        n_spare = 2 * n_bounds + (q == 2) * min(n_bounds, 2 * kernels.MOST_PANEL_CELLS) ** 2

        def run(piece: slice) -> None:
            kernels.integrate_groups(
                self.starts[piece.start : piece.stop + 1], table, precisions[piece], linears[piece], self.skewed,
                self.step, self.depth, log_masses[piece], errors[piece], lower[piece], by_cell,
                np.zeros((kernels.N_STATES, q)), np.empty((self.most + 1, kernels.WIDTH)), np.empty((n_spare, 3)),
            )  # fmt: skip

        for_each(run, self.pieces)
        seconds, known = np.tile(np.eye(q + 2), (n, 1, 1)), np.array([*range(q), q + 1])  # the positions of x and 1
        seconds[:, known[:, None], known] = lower + np.tril(lower, -1).mT
        if self.skewed:
            e = by_cell[self.starts[1:] - 1]  # the error of a group's last cell, the selection
            seconds[:, q] = seconds[:, :, q] = np.column_stack([e[:, WITH_X:], e[:, SQUARE], e[:, MEAN]])
        return log_masses - q * LOG_SQRT_2PI, seconds, by_cell[self.places], float(errors.sum() + n * self.accuracy)
