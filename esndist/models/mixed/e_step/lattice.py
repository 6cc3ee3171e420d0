"""The E-step for correlated errors, or for many effects: a quasi-Monte Carlo lattice over each group's censored rows.

A row is ``residual + o = loadings @ z + r``, as in `groups`. Given a group's exact rows, its q effects z and the
offsets o of its other (latent) rows are one normal vector, whose precision takes work linear in the rows. With the
selection variable ``V = tau + lam_chol @ z + e > 0``, it is a truncated normal vector, which `gaussian.rows` takes.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....gaussian.box import Box, triangular
from ....gaussian.draws import Random, draw
from ....gaussian.rows import SIZES, propose_rows, row_moments
from ....gaussian.special import LOG_SQRT_2PI
from ....runtime.arrays import Array, Ints
from ....runtime.threads import each, slices
from ...likelihood.lattice_rules import ERROR, SAFETY, SHIFTS, fitting_rule
from ...likelihood.protocols import error_scale
from .groups import CensoringPattern, GroupInputs, GroupIntegrator, GroupMoments

MOST_CELLS = 60  # the most censored or missing rows in a group
_NUMBERS_A_PIECE = 2**16  # array entries in one batch of groups


class _GivenExact(NamedTuple):
    """Some groups, given their exact rows: ``(z, o, V - tau, e) = centre + factor @ normals``, within bounds."""

    loglikes: Array  # the log density of the exact rows
    centre: Array
    box: tuple[Array, Array, Array]  # `factor`, and the lower and upper bounds less the centre
    residuals: Array  # r = residuals + design @ (z, o)
    design: Array


class _GroupBatch:
    """Groups of like size, padded to one shape."""

    def __init__(self, pattern: CensoringPattern, groups: Ints, skewed: bool) -> None:
        sizes, self.groups, self.skewed = pattern.sizes[groups], groups, skewed
        self.real = np.arange(sizes.max()) < sizes[:, None]  # False in the padding
        self.rows = np.where(self.real, pattern.starts[groups, None] + np.arange(sizes.max()), 0)
        latent = self.real & ~pattern.exact[self.rows]
        self.n_exact, self.width = sizes - latent.sum(axis=1), int(latent.sum(axis=1).max())
        self.owner, self.place = np.nonzero(latent)  # each latent row's group, and its position there
        self.slot = (latent.cumsum(axis=1) - 1)[latent]  # its position in o, which has `width` entries
        self.n_bounded = pattern.n_bounded[groups] + skewed

    def given(self, inputs: GroupInputs) -> _GivenExact:
        n, q = len(self.groups), len(inputs.lam_chol)
        d, owner, slot = q + self.width, self.owner, q + self.slot
        both = np.zeros((*self.rows.shape, d + 1))  # r = both @ (z, o, 1)
        both[:, :, :q], both[:, :, d] = -inputs.loadings[self.rows], inputs.residuals[self.rows]
        both[owner, self.place, slot] = 1.0
        both[~self.real] = 0.0
        lag_corr = (0.0 if inputs.lag_corr is None else inputs.lag_corr[self.rows]) * self.real
        pivots = np.sqrt((1 - lag_corr) * (1 + lag_corr))
        white = (both - lag_corr[:, :, None] * np.roll(both, 1, axis=1)) / pivots[:, :, None]  # the innovations
        prior = np.ones((n, d))  # the prior precision: 1 for z and for padding, 0 for an offset
        prior[owner, slot] = 0.0
        gram = white.mT @ white
        precision = gram[:, :d, :d] + prior[:, :, None] * np.eye(d)
        # Factorising the precision in reverse order gives the Cholesky factor of its inverse.
        chol = np.tril(np.linalg.inv(np.linalg.cholesky(precision[:, ::-1, ::-1])).mT[:, ::-1, ::-1])
        mean = -chol @ (chol.mT @ gram[:, :d, d:])
        misfit = ((white[:, :, d:] + white[:, :, :d] @ mean) ** 2).sum(axis=(1, 2)) + (mean[:, :q, 0] ** 2).sum(axis=1)
        log_ratio = np.log(chol.diagonal(0, 1, 2)).sum(axis=1) - np.log(pivots).sum(axis=1)

        centre, factor = np.zeros((n, d + 2)), np.zeros((n, d + 2, d + 2))
        centre[:, :d], centre[:, d] = mean[:, :, 0], mean[:, :q, 0] @ inputs.lam_chol
        factor[:, :d, :d], factor[:, d, :d], factor[:, d:, d] = chol, inputs.lam_chol @ chol[:, :q], 1.0
        lower, upper, rows = np.full((n, d + 2), -np.inf), np.full((n, d + 2), np.inf), self.rows[owner, self.place]
        lower[owner, slot], upper[owner, slot] = inputs.lower[rows], inputs.upper[rows]
        if self.skewed:
            lower[:, d] = -inputs.taus[self.groups]
        loglikes = log_ratio - misfit / 2 - self.n_exact * LOG_SQRT_2PI
        return _GivenExact(loglikes, centre, (factor, lower - centre, upper - centre), both[:, :, d], both[:, :, :d])

    def moments(self, given: _GivenExact, log_masses: Array, means: Array, covs: Array) -> GroupMoments:
        """The groups' moments, from the mean (about its centre) and the covariance of the truncated normal vector."""
        d, means, design = given.design.shape[2], given.centre + means, given.design
        q = d - self.width
        w = np.array([*range(q), d + 1])  # the positions of z and e
        seconds = np.ones((len(means), q + 2, q + 2))
        seconds[:, :-1, :-1] = covs[:, w[:, None], w] + means[:, w, None] * means[:, None, w]
        seconds[:, -1, :-1] = seconds[:, :-1, -1] = means[:, w]
        mean, spread = given.residuals + (design @ means[:, :d, None])[:, :, 0], design @ covs[:, :d, :d]
        square = mean**2 + (spread * design).sum(axis=2)
        lagged = mean * np.roll(mean, 1, axis=1) + (spread * np.roll(design, 1, axis=1)).sum(axis=2)
        with_z = mean[:, :, None] * means[:, None, :q] + spread[:, :, :q]
        by_row = mean[self.real], square[self.real], lagged[self.real], with_z[self.real]
        return GroupMoments(given.loglikes + log_masses, seconds, *by_row, 0.0)


class LatticeGroups(GroupIntegrator):
    """The groups' moments on lattices. Each group has a different random shift, so that the errors largely cancel.

    In a fit, the copies of a group, one for each node of the scale variable, share their lattice nodes.
    """

    def _prepare(self) -> None:
        pattern, q, skewed = self.pattern, self.q, self.skewed
        self.pieces = list[_GroupBatch]()
        most = int(pattern.n_bounded.max()) + skewed
        self.most = max(most, 1)  # the largest dimension of an integral
        self.levels, self.finest = (5, 3) if most > 1 else (1, 0)  # levels of accuracy; one dimension is exact
        widths = np.where(pattern.n_latent, np.frexp(np.maximum(pattern.n_latent, 4) - 1)[1], 0)  # ceil(log2)
        kinds = 64 * widths + np.frexp(np.maximum(pattern.sizes, 16) - 1)[1]  # alike to a factor of 2 in both counts
        for kind in np.unique(kinds):
            groups = np.flatnonzero(kinds == kind)
            width = q + pattern.n_latent[groups].max()
            count = _NUMBERS_A_PIECE // (width * (pattern.sizes[groups].max() + width))
            self.pieces += [_GroupBatch(pattern, groups[part], skewed) for part in slices(len(groups), count)]
        self.group_order = np.argsort(np.concatenate([piece.groups for piece in self.pieces]))
        self.row_order = np.argsort(np.concatenate([piece.rows[piece.real] for piece in self.pieces]))

    def _offsets(self, count: int) -> Array:
        """Shifts of the lattice, which are the same on every call and in every version of numpy."""
        return np.random.RandomState(count).random_sample((count, self.most))

    def _joined(self, parts: Sequence[GroupMoments]) -> GroupMoments:
        orders = dict.fromkeys(("loglikes", "seconds"), self.group_order)
        orders |= dict.fromkeys(("mean", "square", "lagged", "with_z"), self.row_order)
        joined = {name: np.concatenate([getattr(part, name) for part in parts])[at] for name, at in orders.items()}
        return parts[0]._replace(**joined, error=math.hypot(*(part.error for part in parts)))

    def planned(self, near: GroupInputs, level: int, for_curvature: bool) -> Callable[[GroupInputs], GroupMoments]:
        """The moments as a smooth function of the inputs, on nodes that are chosen at `near` and then held fixed."""
        offsets = self._offsets(int(self.repeats[-1]) + 1)[self.repeats]

        def prepared(piece: _GroupBatch) -> Callable[[GroupInputs], GroupMoments]:
            plan = propose_rows(*piece.given(near).box)
            size_index = np.maximum(np.searchsorted(SIZES, 3 * piece.n_bounded), level)  # 3 or more nodes a dimension
            rule = fitting_rule(plan, size_index, offsets[piece.groups], for_curvature)

            def moments(inputs: GroupInputs) -> GroupMoments:
                given = piece.given(inputs)
                return piece.moments(given, *row_moments(*given.box, plan, rule, len(piece.groups)))

            return moments

        by_piece = each(prepared, self.pieces)
        return lambda inputs: self._joined(each(lambda moments: moments(inputs), by_piece))

    def measured(self, inputs: GroupInputs) -> GroupMoments:
        """The moments to report: a mean over shifts, on lattices enlarged until each batch is accurate enough."""
        n = len(self.group_order)
        offsets, shifts = self._offsets(n), self._offsets(SHIFTS) if self.levels > 1 else np.zeros((1, self.most))
        allowed = (ERROR * error_scale(n) / SAFETY) ** 2 / max(self.pattern.n_bounded.sum(), 1)  # variance a row
        allowed *= n / (self.repeats[-1] + 1)  # the copies of a group are averaged, so each may err more
        least_size = 1 + (n < 500)  # an index of SIZES; the errors of few groups cancel less

        def run(piece: _GroupBatch) -> GroupMoments:
            given, size = piece.given(inputs), len(piece.groups)
            plan = propose_rows(*given.box)
            size_index = np.maximum(np.searchsorted(SIZES, 3 * piece.n_bounded), least_size)
            while True:
                rules = (plan.rule(size_index, offsets[piece.groups] + shift, 0.0) for shift in shifts)
                found = (row_moments(*given.box, plan, rule, size) for rule in rules)
                logs, means, covs = (np.array(part) for part in zip(*found, strict=True))
                variances = logs.var(axis=0) / max(len(shifts) - 1, 1)
                worth = (variances > allowed * piece.n_bounded) & (size_index < len(SIZES) - 2)
                if variances.sum() <= allowed * piece.n_bounded.sum() or not worth.any():
                    break
                size_index += worth
            moments = piece.moments(given, logs.mean(axis=0), means.mean(axis=0), covs.mean(axis=0))
            return moments._replace(error=SAFETY * math.sqrt(variances.sum()))

        return self._joined(each(run, self.pieces))

    def draws(self, inputs: GroupInputs, random: Random) -> tuple[Array, Array]:
        """One exact draw given the data, of each row's error r and offset o."""
        errors, offsets = np.empty(len(inputs.residuals)), np.zeros(len(inputs.residuals))
        for piece in self.pieces:
            given, q = piece.given(inputs), len(inputs.lam_chol)
            factor, lower, upper = (part[:, :-1] for part in given.box)  # without e
            scale = np.linalg.norm(factor, axis=2)
            bounds = np.stack([lower, upper, upper - lower, np.zeros_like(lower)], axis=1) / scale[:, None]
            values = draw(Box(triangular(factor / scale[:, :, None]), bounds), 1, random)[0][:, 0] * scale
            values = (given.centre[:, :-1] + values)[:, :-1]
            errors[piece.rows[piece.real]] = (given.residuals + (given.design @ values[:, :, None])[..., 0])[piece.real]
            offsets[piece.rows[piece.owner, piece.place]] = values[piece.owner, q + piece.slot]
        return errors, offsets
