"""The E-step with a finite `nu` for one response, or for two where `tau` is 0."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...engines.latent import latent_moments
from ...engines.selection import triangular_form
from ...gaussian.special import LOG_SQRT_2PI
from ...runtime.jit import Array, Ints
from ..likelihood.protocols import EStep
from ..likelihood.scale_rule import DRAFT, EXACT, GaussRule, Nodes, Slope, Units, integrated
from .averaging import GivenScales, averaged, completed, spread
from .expectation import RowMoments
from .interpolation import by_curves
from .parameters import Law
from .quadrature import Block, QuadratureRows

_FOR_CURVATURE = 14  # Gauss nodes
_LEVER = 2.0**40  # so long that the density of tau over it is that of 0

Summary = Callable[[Law, Nodes, GivenScales], Array]  # a table with a column for each row
Rule = Callable[[float, Units, Slope, Callable[[Nodes], GivenScales]], tuple[Nodes, GivenScales, float]]
_EXACT, _DRAFT = partial(integrated, digits=EXACT), partial(integrated, digits=DRAFT)


class _ForCurvature:
    """A `Rule` of few nodes for one block, planned at the first law that it is asked about."""

    gauss: GaussRule | None = None

    def __call__(
        self, nu: float, units: Units, slope: Slope, evaluate: Callable[[Nodes], GivenScales]
    ) -> tuple[Nodes, GivenScales, float]:
        self.gauss = self.gauss or GaussRule(nu, units, slope, _FOR_CURVATURE)
        return self.gauss.nodes(nu), evaluate(self.gauss.nodes(nu)), 0.0


def _summarised(
    summary: Summary, law: Law, block: Block, rule: Rule, residuals: Array, a: Array, b: Array
) -> tuple[Array, float]:
    """Of rows like the block's, with the sum of their errors."""
    p, (root, slant), constant = len(law.slant), triangular_form(law.root[block.order], law.slant), -math.log(2)
    n_exact, n_missing = p - (a < b).sum(axis=1), (np.isinf(a) & np.isinf(b)).sum(axis=1)
    if law.tau:  # each node has its own, so it enters as an exact coordinate on which only the selection depends
        root, slant, constant = np.diag([1.0, root.item()]), np.append(_LEVER, slant), constant + LOG_SQRT_2PI

    def given(owners: Ints, u: Array) -> GivenScales:
        w, roots = np.zeros((p + 2, len(u))), np.exp(0.5 * u)
        np.multiply(residuals.take(owners, axis=1), roots, out=w[:p])
        anchors = np.vstack([law.tau / _LEVER * roots, w[0]]) if law.tau else w[block.order]
        bounds = (bound.take(owners, axis=0) * roots[:, None] for bound in (a, b))
        log_density, mean, cov, error = latent_moments(root, slant, 0.0, anchors, *bounds)
        w[p + 1] = roots
        w[block.latent] += mean
        return GivenScales(log_density + (constant + 0.5 * n_exact[owners] * u), w, block.latent, cov, error).finite()

    units, each = Units(n_exact, p - n_missing + bool(law.tau or law.slant.any())), np.arange(len(a))
    nodes, found, error = rule(
        law.nu, units, lambda u: given(each, u).slopes(law), lambda nodes: given(nodes.owners, nodes.u)
    )
    return summary(law, nodes, found), error + found.errors * len(a) / len(nodes.u)


@np.errstate(all="ignore")  # a result that is not finite is refused
def _table(summary: Summary, law: Law, block: Block, rule: Rule) -> tuple[Array, float]:
    residuals, direct = block.anchor - law.coef.T @ block.x, partial(_summarised, summary, law, block, rule)
    if len(law.slant) > 1:
        return direct(residuals, block.a, block.b)
    width = abs(law.root.item()) * min(math.sqrt(law.nu), 3.0) / math.hypot(1, law.slant[0])
    return by_curves(
        lambda r, a, b: direct(r[None], a[:, None], b[:, None]), residuals[0], block.a[:, 0], block.b[:, 0], width
    )


class HeavyQuadratureRows(QuadratureRows):
    """Also serves ``nu = inf``."""

    def e_step(self, law: Law, level: int, skewed: bool, for_curvature: bool) -> EStep:
        rules: dict[int, Rule] = {
            id(block): _ForCurvature() if for_curvature else _DRAFT if level < 0 else _EXACT for block in self.blocks
        }
        return partial(self._expectation, lambda law, block: self.block_moments(law, block, rules[id(block)]))

    def block_moments(self, law: Law, block: Block, rule: Rule = _EXACT) -> RowMoments:
        if law.nu == math.inf:
            return super().block_moments(law, block)
        block = block.over_scales(law.gamma)
        table, error = _table(averaged, law, block, rule)
        error *= 1.0 if block.counts is None else block.counts.mean()
        rows = RowMoments(
            block.rows, block.x, block.log_jacobian, table, block.latent, table, error, block.counts, block.z
        )
        return completed(law, rows, table, lambda: _table(spread, law, block, rule)[0])
