"""The E-step with a finite `nu` on fixed lattices. The nodes of a row's scale variable share its points."""

import math
from functools import partial

import numpy as np

from ...gaussian.rows import RowPlan, plan_rows, row_moments
from ...gaussian.sequential import LatticeRule
from ...runtime.jit import Array, Ints
from ...runtime.threads import each
from ..likelihood.protocols import EStep
from ..likelihood.scale_rule import ON_POINTS, GaussRule, Slope, Units, gauss_count, log_selection, peaks, trapezoid
from .averaging import GivenScales, averaged, completed, spread
from .expectation import RegressionExpectation, RowMoments
from .lattice import LatticeRows, fitting_rule, joint_factor
from .parameters import Law


class HeavyLatticeRows(LatticeRows):
    """Also serves ``nu = inf``."""

    def _limits_given(self, law: Law, skewed: bool, rows: Ints, u: Array) -> tuple[Array, Array]:
        (lower, upper), roots = self._limits(law, skewed, rows), np.exp(0.5 * u)[:, None]
        return lower * roots, upper * roots

    def _plan(self, law: Law, skewed: bool, rows: Ints, u: Array) -> RowPlan:
        return plan_rows(joint_factor(law), *self._limits_given(law, skewed, rows, u))

    def _given(self, law: Law, skewed: bool, rows: Ints, u: Array, planned: RowPlan, rule: LatticeRule) -> GivenScales:
        """`rows` has the row of each node."""
        limits = self._limits_given(law, skewed, rows, u)
        loglikes, means, latent, covs = self._of_w(*row_moments(joint_factor(law), *limits, planned, rule, len(u)))
        means[-1] = np.exp(0.5 * u)
        loglikes += 0.5 * self.n_thin[rows] * u - math.log(2) * (not skewed)
        return GivenScales(loglikes, means, latent, covs, 0.0).finite()

    def _guides(self, law: Law, skewed: bool, rows: Ints) -> tuple[Units, Slope]:
        """What the rules need to place the nodes of these rows."""

        def slope(u: Array) -> Array:
            planned = self._plan(law, skewed, rows, u)
            rule = fitting_rule(planned, self.first_rungs[rows], self.offsets[rows], False)
            return self._given(law, skewed, rows, u, planned, rule).slopes(law)

        return Units(self.n_thin[rows], self.n_thin[rows] + self.n_bounded[rows] + skewed), slope

    def e_step(self, law: Law, level: int, skewed: bool, for_curvature: bool) -> EStep:
        if law.nu == math.inf:
            return super().e_step(law, level, skewed, for_curvature)
        rungs = self._rungs(level)

        def prepared(piece: slice) -> tuple[Ints, GaussRule, RowPlan, LatticeRule]:
            rows = np.arange(piece.start, piece.stop)
            scales = GaussRule(law.nu, *self._guides(law, skewed, rows), gauss_count(level))
            planned = self._plan(law, skewed, owners := rows[scales.owners], scales.nodes(law.nu).u)
            return rows, scales, planned, fitting_rule(planned, rungs[owners], self.offsets[owners], for_curvature)

        def moments(law: Law, piece: tuple[Ints, GaussRule, RowPlan, LatticeRule]) -> RowMoments:
            rows, scales, planned, rule = piece

            nodes, constants = scales.nodes(law.nu), self._constants(law, False, rows)
            given = np.errstate(all="ignore")(
                partial(self._given, law, skewed, rows[nodes.owners], nodes.u, planned, rule)
            )
            table = averaged(law, nodes, given())
            labelled = self._labelled(law, rows, constants, table, np.arange(len(law.slant) + 1), table)
            return completed(law, labelled, table, lambda: spread(law, nodes, given()))

        def expectation(law: Law) -> RegressionExpectation | None:
            with np.errstate(all="ignore"):  # a trial step may be absurd, and is then refused
                kept = each(partial(moments, law), pieces)
                return RegressionExpectation.of(law, (part.sums() for part in kept), lambda: kept)

        with np.errstate(all="ignore"):
            pieces = each(prepared, self._pieces(rungs))
        return expectation

    def _shifted(self, law: Law, skewed: bool, rows: Ints, rungs: Ints) -> tuple[Array, Array]:
        """With a finite `nu` a cell may have no mean, and none is given."""
        if law.nu == math.inf:
            return super()._shifted(law, skewed, rows, rungs)
        units, slope = self._guides(law, skewed, rows)
        nodes = trapezoid(law.nu, units, peaks(law.nu, units, slope), ON_POINTS, 2.0)
        limits = self._limits_given(law, skewed, owners := rows[nodes.owners], nodes.u)
        logs = self._over_shifts(law, limits, owners, rungs[nodes.owners])[0] + 0.5 * self.n_thin[owners] * nodes.u
        constants = self._constants(law, False, rows) - skewed * log_selection(law.tt, law.nu)
        logs = np.array([nodes.weighed(shift)[0] for shift in logs]) + constants
        return logs, np.full((len(rows), self.sample.p), np.nan)
