"""The regression's E-step for p = 1 or 2 responses, by closed forms and quadrature. A cell is one response in a row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ....engines.latent import latent_moments
from ....engines.selection import triangular_form
from ....runtime.arrays import Ints
from ....runtime.threads import slices
from ...likelihood.sample import Sample
from ..parameters import RegressionParameters
from .blocks import Block, Measured
from .rows import RowInputs, RowIntegrals, RowIntegrator

_SERIAL_ROWS = 2000  # the number of rows up to which threads do not pay
_KEPT_ROWS = 50_000  # the number of rows up to which an E-step keeps each row's moments
_BLOCK_ROWS = 8192  # the most in a block; above 10,000, OpenBLAS starts threads that cost more than these thin products
_BLOCK_SCORES = 2_000_000  # the most entries in a block's table of scores


@dataclass(frozen=True)
class QuadratureRows(RowIntegrator):
    """Gives the moments of ``w = (y - coef' x, e, 1)`` by quadrature. e is the noise in the selection variable."""

    order: Ints  # the responses that are exact in every row, and then the others
    latent: Ints  # where the other responses and e stand in w
    levels = 1  # of accuracy: the integrals are exact to rounding

    def planned(self, near: RowInputs, level: int, for_curvature: bool) -> Callable[[RowInputs], RowIntegrals]:
        return self.measured  # there are no nodes to choose in advance

    def measured(self, inputs: RowInputs) -> RowIntegrals:
        chol, lam_chol = triangular_form(inputs.sigma_root.take(self.order, axis=0), inputs.lam_chol)
        residuals = inputs.residuals.take(self.order, axis=0)
        loglikes, mean, cov, error = latent_moments(chol, lam_chol, inputs.tau, residuals, inputs.a, inputs.b)
        w = np.empty((len(lam_chol) + 2, len(loglikes)))
        w[:-2], w[-2], w[-1] = inputs.residuals, 0.0, 1.0
        w[self.latent] += mean  # an unknown entry's mean is measured from the value just set
        return RowIntegrals(loglikes, w, self.latent, cov, error)


def _blocks(sample: Sample) -> Iterator[Block]:
    exact, p = sample.exact, sample.p  # `sample` holds the standardised data
    # Each group has the responses that are exact in it, the others, and a mask of its rows.
    groups: list[tuple[list[int], list[int], np.ndarray]] = [([], [0], np.ones(sample.n, dtype=bool))]
    if p == 2:
        groups = [([0], [1], exact[:, 0]), ([1], [0], exact[:, 1] & ~exact[:, 0]), ([], [0, 1], ~exact.any(axis=1))]
    for known, other, mask in groups:
        members = np.flatnonzero(mask)
        integrator = QuadratureRows(np.array(known + other), np.array([*other, p]))
        size = min(_BLOCK_ROWS, max(sample.n // 4 + 1, _SERIAL_ROWS), _BLOCK_SCORES // (p * (sample.k + p)))
        size //= 16 if len(other) > 1 and sample.n > _SERIAL_ROWS else 1  # two unknown cells take 100 times as long
        for part in slices(len(members), max(size, 16)):
            rows = members[part]
            x, anchor = np.ascontiguousarray(sample.x[rows].T), np.ascontiguousarray(sample.anchor[rows].T)
            a, b = sample.a[rows][:, other], sample.b[rows][:, other]
            counts = sample.counts[rows] if sample.is_weighted else None
            x_scale, n_exact = (sample.scaling.z[rows], exact[rows].sum(axis=1)) if sample.scaling else (None, None)
            yield Block(integrator, rows, x, anchor, a, b, sample.log_jacobian[rows], counts, x_scale, n_exact)


class QuadratureBlocks:
    """`Blocks` of rows that have the same exact responses."""

    levels, finest = 1, 0  # there is one level of accuracy, numbered 0

    def __init__(self, sample: Sample) -> None:
        self.sample, self.blocks, self.uses_threads = sample, list(_blocks(sample)), sample.n > _SERIAL_ROWS

    def at_level(self, level: int) -> list[Block]:  # the same blocks at any accuracy
        return self.blocks

    def keeps_rows(self, parameters: RegressionParameters) -> bool:  # whether all rows' moments fit in memory
        return self.sample.n <= _KEPT_ROWS

    @np.errstate(all="ignore")
    def measure(self, parameters: RegressionParameters, selects: bool) -> Measured:
        """Each row's log-likelihood, and each cell's conditional mean less its anchor, a point within its bounds."""
        loglikes, offsets, error = np.empty(self.sample.n), np.zeros(self.sample.anchor.shape), 0.0
        for block in self.blocks:
            part = block.planned(parameters, selects, level=0, for_curvature=False)(parameters, "rows")
            loglikes[block.rows], error = part.counted(part.loglikes), error + part.error
            scales = 1.0 if block.x_scale is None else np.exp(block.x_scale @ parameters.gamma)
            offsets[block.rows] = (part.mean[:-2] * scales - (block.anchor - parameters.coef.T @ block.x)).T
        return Measured(loglikes, float(error), offsets)
