"""The E-step with a finite `nu` for one response, or for two where `tau` is 0."""

import math

import numpy as np

from ...engines.latent import latent_moments
from ...engines.selection import triangular_form
from ...gaussian.special import LOG_SQRT_2PI
from ...runtime.jit import Array
from .heavy_rows import GivenScales, averaged
from .law import Law
from .moments import RowMoments
from .quadrature import Block, QuadratureRows
from .scale_rule import EXACT, Nodes, Units, integrated

_LEVER = 2.0**40  # so long that the density of tau over it is that of 0


def _given_scales(law: Law, block: Block, residuals: Array, n_exact: Array, owners: Array, u: Array) -> GivenScales:
    p, roots = len(law.slant), np.exp(0.5 * u)
    w = np.zeros((p + 2, len(u)))
    np.multiply(residuals.take(owners, axis=1), roots, out=w[:p])
    root, slant = triangular_form(law.root[block.order], law.slant)
    anchors, constant = w[block.order], -math.log(2)
    if law.tau:  # each node has its own, so it enters as an exact coordinate on which only the selection depends
        root, slant = np.diag([1.0, root.item()]), np.append(_LEVER, slant)
        anchors, constant = np.vstack([law.tau / _LEVER * roots, anchors]), constant + LOG_SQRT_2PI
    a, b = (bound.take(owners, axis=0) * roots[:, None] for bound in (block.a, block.b))
    log_density, mean, cov, error = latent_moments(root, slant, 0.0, anchors, a, b)
    w[p + 1] = roots
    w[block.latent] += mean
    return GivenScales(log_density + (constant + 0.5 * n_exact[owners] * u), w, block.latent, cov, error).finite()


class HeavyQuadratureRows(QuadratureRows):
    """Also serves ``nu = inf``."""

    def block_moments(self, law: Law, block: Block) -> RowMoments:
        if law.nu == math.inf:
            return super().block_moments(law, block)
        block, p = block.over_scales(law.gamma), len(law.slant)
        residuals, each = block.anchor - law.coef.T @ block.x, np.arange(len(block.rows))
        n_exact = p - (block.a < block.b).sum(axis=1)
        units = Units(
            n_exact, p - (np.isinf(block.a) & np.isinf(block.b)).sum(axis=1) + bool(law.tau or law.slant.any())
        )

        def slope(u: Array) -> Array:
            return _given_scales(law, block, residuals, n_exact, each, u).slopes(law)

        def at(nodes: Nodes) -> GivenScales:
            return _given_scales(law, block, residuals, n_exact, nodes.owners, nodes.u)

        nodes, given, error = integrated(law.nu, units, slope, at, EXACT)
        error = (error + given.errors * len(each) / len(nodes.u)) * (
            1.0 if block.counts is None else block.counts.mean()
        )
        rows = RowMoments(block.rows, block.x, block.log_jacobian, residuals, each, each, error, block.counts, block.z)
        return averaged(law, nodes, given, at, rows)
