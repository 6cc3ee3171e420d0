"""The E-step for independent errors: quadrature over the random effects, whose work is linear in the rows."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ....gaussian.density import half_line_moments
from ....gaussian.special import LOG_SQRT_2PI
from ....runtime.jit import Array
from ....runtime.threads import for_each
from .adaptive_trapezoid import (
    LOADING,
    MEAN,
    MOST_PANEL_CELLS,
    N_STATES,
    RESIDUAL,
    SQUARE,
    UPPER,
    WIDTH,
    WITH_X,
    integrate_groups,
)
from .groups import GroupInputs, GroupIntegrator, GroupMoments

# For each number of effects: the grid's spacing, the fall at which it ends, and the relative error that these leave.
_GRIDS = {
    1: (0.8, 25.0, 1e-11),
    2: (0.9, 21.0, 1e-9),
    3: (1.05, 17.0, 2e-7),
    4: (1.3, 13.0, 1e-4),
    5: (1.4, 12.0, 5e-4),
}
MOST_EFFECTS = max(_GRIDS)
_PRECISE = 30.0  # a loading: the effect is this many times the error
_NODES_A_PIECE = 300_000  # times cells: a few milliseconds


class QuadratureGroups(GroupIntegrator):
    """An `Integrator`. Groups whose rows are all exact have a closed form, with any number of effects."""

    levels, finest = 1, 0

    def _prepare(self) -> None:
        pattern, q, skewed = self.pattern, self.q, self.skewed
        self.step, self.depth, self.accuracy = _GRIDS[min(q, MOST_EFFECTS)]
        self.groups, self.rows = np.flatnonzero(pattern.n_latent), np.flatnonzero(~pattern.exact)
        # Each of those groups has a run of cells: its rows that are not exact, and then its selection.
        counts = pattern.n_latent[self.groups] + skewed
        self.starts, self.most = np.append(0, np.cumsum(counts)), int(counts.max(initial=0))
        self.places = np.arange(len(self.rows)) + skewed * np.searchsorted(self.groups, pattern.owners[self.rows])
        ends = np.searchsorted(self.starts, np.arange(0, self.starts[-1], max(_NODES_A_PIECE // 16**q, 1)))
        self.pieces = [slice(*pair) for pair in pairwise(np.union1d(ends, len(self.groups)).tolist())]

    def planned(self, near: GroupInputs, level: int, for_curvature: bool) -> Callable[[GroupInputs], GroupMoments]:
        return self.measured

    def _axes(self, cells: GroupInputs) -> tuple[Array, Array]:
        """With ``z = centre + axes @ x``, x is standard normal given all the rows, and the skew lies along x[0]."""
        pattern, q = self.pattern, len(cells.lam_chol)
        turn, corner = np.linalg.qr(cells.lam_chol[:, None], mode="complete")
        turn *= math.copysign(1.0, corner[0, 0])
        turned = cells.loadings @ turn
        cov = np.linalg.inv(np.eye(q) + pattern.products(turned, turned))
        centre = np.einsum("gij,gj->gi", cov, pattern.sums(turned * cells.residuals[:, None]))
        root = np.linalg.cholesky(cov)
        if np.abs(turned).max() > _PRECISE:  # the normal equations have lost digits, which a second pass restores
            whitened = np.einsum("ti,tij->tj", turned, root[pattern.owners])
            root = root @ np.linalg.cholesky(np.linalg.inv(root.mT @ root + pattern.products(whitened, whitened)))
            for _ in range(2):
                left = cells.residuals - np.einsum("ti,ti->t", turned, centre[pattern.owners])
                slope = pattern.sums(turned * left[:, None]) - centre
                centre = centre + (root @ (root.mT @ slope[:, :, None]))[:, :, 0]
        return centre @ turn.T, turn @ root

    def measured(self, cells: GroupInputs) -> GroupMoments:
        pattern, q, owners = self.pattern, len(cells.lam_chol), self.pattern.owners
        centre, axes = self._axes(cells)
        loadings = np.einsum("ti,tij->tj", cells.loadings, axes[owners])  # r = residuals + o - loadings @ x
        residuals = cells.residuals - np.einsum("ti,ti->t", cells.loadings, centre[owners])
        steepness, margin = axes[:, :, 0] @ cells.lam_chol, cells.taus + centre @ cells.lam_chol
        loglikes = (
            np.linalg.slogdet(axes)[1]
            - (np.einsum("gi,gi->g", centre, centre) + pattern.sums(pattern.exact * residuals**2)) / 2
            - (pattern.sizes - pattern.n_latent) * LOG_SQRT_2PI
        )
        log_masses, seconds = self._all_exact(q, steepness, margin)
        by_cell, error = np.empty((0, WITH_X + q)), 0.0
        if len(self.groups):
            given = loadings * pattern.exact[:, None]
            precisions = axes.mT @ axes + pattern.products(given, given)
            pulls = pattern.sums(given * residuals[:, None]) - np.einsum("gi,gij->gj", centre, axes)
            table = np.zeros((self.starts[-1], LOADING + q))
            table[self.places] = np.column_stack([residuals, cells.lower, cells.upper, loadings])[self.rows]
            if self.skewed:  # e = V - margin - steepness x[0], for a positive V
                own = self.starts[1:] - 1
                table[own, RESIDUAL], table[own, UPPER] = (
                    -margin[self.groups],
                    np.inf,
                )
                table[own, LOADING] = steepness[self.groups]
            found = self._marched(table, precisions[self.groups], pulls[self.groups])
            log_masses[self.groups], seconds[self.groups], by_cell, error = found

        # An exact row's r is linear in x.
        mean_x, own = seconds[owners, :q, -1], seconds[owners, :q, :q]
        with_x = residuals[:, None] * mean_x - np.einsum("tij,tj->ti", own, loadings)
        mean = residuals - np.einsum("ti,ti->t", loadings, mean_x)
        square = residuals * mean - np.einsum("ti,ti->t", loadings, with_x)
        mean[self.rows], square[self.rows] = by_cell[:, MEAN], by_cell[:, SQUARE]
        with_x[self.rows] = by_cell[:, WITH_X:]
        with_z = mean[:, None] * centre[owners] + np.einsum("tij,tj->ti", axes[owners], with_x)
        to_w = np.tile(np.eye(q + 2), (len(centre), 1, 1))
        to_w[:, :q, :q], to_w[:, :q, -1] = axes, centre
        return GroupMoments(loglikes + log_masses, to_w @ seconds @ to_w.mT, mean, square, 0 * mean, with_z, error)

    def _all_exact(self, q: int, steepness: Array, margin: Array) -> tuple[Array, Array]:
        """The log probability of the selection, and the second moments of (x, e, 1), if x is standard normal."""
        seconds = np.tile(np.eye(q + 2), (len(margin), 1, 1))
        if not self.skewed:
            return np.zeros(len(margin)), seconds
        norm, along = np.hypot(1.0, steepness), np.zeros((len(margin), q + 2))
        along[:, 0], along[:, q] = steepness / norm, 1 / norm  # T = along @ (x, e) is standard normal above a floor
        log_masses, mean, variance = half_line_moments(-margin / norm, 0.0, 0.0)
        seconds += (variance + mean**2 - 1)[:, None, None] * along[:, :, None] * along[:, None, :]
        seconds[:, -1, :-1] = seconds[:, :-1, -1] = mean[:, None] * along[:, :-1]
        return log_masses, seconds

    def _marched(self, table: Array, precisions: Array, pulls: Array) -> tuple[Array, Array, Array, float]:
        """The same for the other groups; then the moments of their rows that are not exact, and the error."""
        n, q = pulls.shape
        log_masses, errors, lower = np.empty(n), np.empty(n), np.zeros((n, q + 1, q + 1))
        by_cell = np.zeros((len(table), WITH_X + q))
        n_limits = 2 * self.most  # each has a bend, and with two effects each pair has a corner
        n_spare = 2 * n_limits + (q == 2) * min(n_limits, 2 * MOST_PANEL_CELLS) ** 2

        def run(piece: slice) -> None:
            integrate_groups(
                self.starts[piece.start : piece.stop + 1], table, precisions[piece], pulls[piece], self.skewed,
                self.step, self.depth, log_masses[piece], errors[piece], lower[piece], by_cell,
                np.zeros((N_STATES, q)), np.empty((self.most + 1, WIDTH)), np.empty((n_spare, 3)),
            )  # fmt: skip

        for_each(run, self.pieces)
        seconds, known = np.tile(np.eye(q + 2), (n, 1, 1)), np.array([*range(q), q + 1])
        seconds[:, known[:, None], known] = lower + np.tril(lower, -1).mT
        if self.skewed:
            e = by_cell[self.starts[1:] - 1]
            seconds[:, q] = seconds[:, :, q] = e[
                :,
                [
                    *range(WITH_X, WITH_X + q),
                    SQUARE,
                    MEAN,
                ],
            ]
        return log_masses - q * LOG_SQRT_2PI, seconds, by_cell[self.places], float(errors.sum() + n * self.accuracy)
