"""The E-step for correlated errors, or for many effects: a lattice over each group's censored cells.

Given a group's exact rows, its effects z and the offsets o of its other rows are one normal vector, whose precision
takes work linear in the rows. With the selection, that vector is a partly seen row of `gaussian.rows`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....gaussian.box import Box, triangular
from ....gaussian.draws import Random, draw
from ....gaussian.rows import SIZES, RowProposal, propose_rows, row_moments
from ....gaussian.sequential import LatticeRule
from ....gaussian.special import LOG_SQRT_2PI
from ....runtime.jit import Array, Ints
from ....runtime.threads import each, slices
from ...likelihood.lattice_rules import ERROR, SAFETY, SHIFTS, fitting_rule
from ...likelihood.protocols import error_scale
from .groups import GroupInputs, GroupIntegrator, GroupMoments, Pattern

MOST_CELLS = 60  # bounded ones in a group
_NUMBERS_A_PIECE = 2**16


class _Given(NamedTuple):
    """Some groups, given their exact rows: ``(z, o, V - tau, e) = centre + factor @ normals``, within limits."""

    loglikes: Array
    centre: Array
    factor: Array
    lower: Array  # less the centre
    upper: Array
    residuals: Array  # r = residuals + design @ (z, o)
    design: Array


class _GroupBatch:
    """Groups of like size, padded to one shape."""

    def __init__(self, pattern: Pattern, groups: Ints, skewed: bool) -> None:
        sizes, self.groups, self.skewed = pattern.sizes[groups], groups, skewed
        self.real = np.arange(sizes.max()) < sizes[:, None]
        self.rows = np.where(self.real, pattern.starts[groups, None] + np.arange(sizes.max()), 0)
        latent = self.real & ~pattern.exact[self.rows]
        self.n_exact, self.width = sizes - latent.sum(axis=1), int(latent.sum(axis=1).max())
        self.owner, self.place = np.nonzero(latent)
        self.slot = (latent.cumsum(axis=1) - 1)[latent]
        self.n_bounded = pattern.n_bounded[groups] + skewed

    def given(self, cells: GroupInputs) -> _Given:
        n, q = len(self.groups), len(cells.lam_chol)
        d, owner, slot = q + self.width, self.owner, q + self.slot
        both = np.zeros((*self.rows.shape, d + 1))
        both[:, :, :q], both[:, :, d] = -cells.loadings[self.rows], cells.residuals[self.rows]
        both[owner, self.place, slot] = 1.0
        both[~self.real] = 0.0
        links = (0.0 if cells.links is None else cells.links[self.rows]) * self.real
        pivots = np.sqrt((1 - links) * (1 + links))
        white = (both - links[:, :, None] * np.roll(both, 1, axis=1)) / pivots[:, :, None]
        prior = np.ones((n, d))  # of z, and of the slots that only pad
        prior[owner, slot] = 0.0
        gram = white.mT @ white
        precision = gram[:, :d, :d] + prior[:, :, None] * np.eye(d)
        root = np.tril(np.linalg.inv(np.linalg.cholesky(precision[:, ::-1, ::-1])).mT[:, ::-1, ::-1])  # of its inverse
        mean = -root @ (root.mT @ gram[:, :d, d:])
        misfit = ((white[:, :, d:] + white[:, :, :d] @ mean) ** 2).sum(axis=(1, 2)) + (mean[:, :q, 0] ** 2).sum(axis=1)
        log_ratio = np.log(root.diagonal(0, 1, 2)).sum(axis=1) - np.log(pivots).sum(axis=1)

        centre, factor = np.zeros((n, d + 2)), np.zeros((n, d + 2, d + 2))
        centre[:, :d], centre[:, d] = mean[:, :, 0], mean[:, :q, 0] @ cells.lam_chol
        factor[:, :d, :d], factor[:, d, :d], factor[:, d:, d] = root, cells.lam_chol @ root[:, :q], 1.0
        lower, upper, rows = np.full((n, d + 2), -np.inf), np.full((n, d + 2), np.inf), self.rows[owner, self.place]
        lower[owner, slot], upper[owner, slot] = cells.lower[rows], cells.upper[rows]
        if self.skewed:
            lower[:, d] = -cells.taus[self.groups]
        loglikes = log_ratio - misfit / 2 - self.n_exact * LOG_SQRT_2PI
        return _Given(loglikes, centre, factor, lower - centre, upper - centre, both[:, :, d], both[:, :, :d])

    def moments(self, given: _Given, log_masses: Array, means: Array, covs: Array) -> GroupMoments:
        """From those of the normal vector, about its centre."""
        d, means, design = given.design.shape[2], given.centre + means, given.design
        q = d - self.width
        w = np.array([*range(q), d + 1])
        seconds = np.ones((len(means), q + 2, q + 2))
        seconds[:, :-1, :-1] = covs[:, w[:, None], w] + means[:, w, None] * means[:, None, w]
        seconds[:, -1, :-1] = seconds[:, :-1, -1] = means[:, w]
        mean, spread = given.residuals + (design @ means[:, :d, None])[:, :, 0], design @ covs[:, :d, :d]
        square = mean**2 + (spread * design).sum(axis=2)
        lagged = mean * np.roll(mean, 1, axis=1) + (spread * np.roll(design, 1, axis=1)).sum(axis=2)
        with_z = mean[:, :, None] * means[:, None, :q] + spread[:, :, :q]
        by_row = (part[self.real] for part in (mean, square, lagged, with_z))
        return GroupMoments._make([given.loglikes + log_masses, seconds, *by_row, 0.0, None])


class LatticeGroups(GroupIntegrator):
    """An `Integrator`. Each group has its own shift of the lattice, so that their errors largely cancel.

    In a fit, the copies of a group share their points.
    """

    def _prepare(self) -> None:
        pattern, q, skewed = self.pattern, self.q, self.skewed
        self.pieces = list[_GroupBatch]()
        most = int(pattern.n_bounded.max()) + skewed
        self.levels, self.finest = (5, 3) if most > 1 else (1, 0)
        widths = np.where(pattern.n_latent, np.frexp(np.maximum(pattern.n_latent, 4) - 1)[1], 0)
        kinds = 64 * widths + np.frexp(np.maximum(pattern.sizes, 16) - 1)[1]  # within a factor of two in each
        for kind in np.unique(kinds):
            groups = np.flatnonzero(kinds == kind)
            width = q + pattern.n_latent[groups].max()
            count = _NUMBERS_A_PIECE // (width * (pattern.sizes[groups].max() + width))
            self.pieces += [_GroupBatch(pattern, groups[part], skewed) for part in slices(len(groups), count)]
        self.group_order = np.argsort(np.concatenate([piece.groups for piece in self.pieces]))
        self.row_order = np.argsort(np.concatenate([piece.rows[piece.real] for piece in self.pieces]))
        self.most = max(most, 1)

    def _offsets(self, count: int) -> Array:
        """Their stream never changes."""
        return np.random.RandomState(count).random_sample((count, self.most))

    def _joined(self, parts: Sequence[GroupMoments]) -> GroupMoments:
        *fields, errors, _ = zip(*parts, strict=True)
        orders = [self.group_order] * 2 + [self.row_order] * 4
        joined = (np.concatenate(field)[order] for field, order in zip(fields, orders, strict=True))
        return GroupMoments._make([*joined, math.hypot(*errors), None])

    def planned(self, near: GroupInputs, level: int, for_curvature: bool) -> Callable[[GroupInputs], GroupMoments]:
        offsets = self._offsets(int(self.repeats[-1]) + 1)[self.repeats]

        def prepared(piece: _GroupBatch) -> tuple[_GroupBatch, RowProposal, LatticeRule]:
            plan = propose_rows(*piece.given(near)[2:5])
            size_index = np.maximum(np.searchsorted(SIZES, 3 * piece.n_bounded), level)
            return piece, plan, fitting_rule(plan, size_index, offsets[piece.groups], for_curvature)

        def moments(cells: GroupInputs, prepared: tuple[_GroupBatch, RowProposal, LatticeRule]) -> GroupMoments:
            piece, plan, rule = prepared
            given = piece.given(cells)
            return piece.moments(given, *row_moments(*given[2:5], plan, rule, len(piece.groups)))

        plans = each(prepared, self.pieces)
        return lambda cells: self._joined(each(partial(moments, cells), plans))

    def measured(self, cells: GroupInputs) -> GroupMoments:
        """Several shifts of each group's lattice, which grows while its piece has more than its share of the error."""
        n = len(self.group_order)
        offsets, shifts = self._offsets(n), self._offsets(SHIFTS) if self.levels > 1 else np.zeros((1, self.most))
        allowed = (ERROR * error_scale(n) / SAFETY) ** 2 / max(self.pattern.n_bounded.sum(), 1)  # a bounded cell
        allowed *= n / (self.repeats[-1] + 1)

        def run(piece: _GroupBatch) -> GroupMoments:
            given, size = piece.given(cells), len(piece.groups)
            plan, size_index = (
                propose_rows(*given[2:5]),
                np.maximum(np.searchsorted(SIZES, 3 * piece.n_bounded), 1 + (n < 500)),
            )
            while True:
                rules = (plan.rule(size_index, offsets[piece.groups] + shift, 0.0) for shift in shifts)
                found = (row_moments(*given[2:5], plan, rule, size) for rule in rules)
                logs, means, covs = (np.array(part) for part in zip(*found, strict=True))
                variances = logs.var(axis=0) / max(len(shifts) - 1, 1)
                worth = (variances > allowed * piece.n_bounded) & (size_index < len(SIZES) - 2)
                if variances.sum() <= allowed * piece.n_bounded.sum() or not worth.any():
                    break
                size_index += worth
            moments = piece.moments(given, logs.mean(axis=0), means.mean(axis=0), covs.mean(axis=0))
            return moments._replace(error=SAFETY * math.sqrt(variances.sum()))

        return self._joined(each(run, self.pieces))

    def draws(self, cells: GroupInputs, random: Random) -> tuple[Array, Array]:
        """One exact draw given the data, of each row's error r and offset o."""
        errors, offsets = np.empty(len(cells.residuals)), np.zeros(len(cells.residuals))
        for piece in self.pieces:
            given, q = piece.given(cells), len(cells.lam_chol)
            factor, lower, upper = (part[:, :-1] for part in given[2:5])  # without e
            scale = np.linalg.norm(factor, axis=2)
            limits = np.stack([lower, upper, upper - lower, np.zeros_like(lower)], axis=1) / scale[:, None]
            values = draw(Box(triangular(factor / scale[:, :, None]), limits), 1, random)[0][:, 0] * scale
            values = (given.centre[:, :-1] + values)[:, :-1]
            errors[piece.rows[piece.real]] = (given.residuals + (given.design @ values[:, :, None])[..., 0])[piece.real]
            offsets[piece.rows[piece.owner, piece.place]] = values[piece.owner, q + piece.slot]
        return errors, offsets
