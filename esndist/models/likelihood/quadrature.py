"""The regression's E-step for one or two responses, exact to rounding: one call of the engines
for the rows that have the same exact cells.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engines.latent import latent_moments
from ...engines.selection import triangular_form
from ...runtime.threads import each
from .base import EStep
from .law import Law
from .moments import Measured, RegressionExpectation, RowMoments
from .sample import Sample

_FEW = 8000  # rows, up to which their moments are kept and threads do not pay


_BLOCK_ROWS = 8192  # above 10,000, OpenBLAS starts threads that cost more than these thin products
_BLOCK_CELLS = 2_000_000  # bounds a block's table of scores


class Block(NamedTuple):
    """Rows whose exact cells are the same responses. Rows lie along the last axis of `x` and `anchor`."""

    rows: np.ndarray
    order: np.ndarray  # the exact responses, then the others
    latent: np.ndarray  # where the other responses and the selection stand in (responses, selection)
    x: np.ndarray
    anchor: np.ndarray
    a: np.ndarray  # of the other cells
    b: np.ndarray
    log_jacobian: float


def _blocks(sample: Sample) -> Iterator[Block]:
    exact, p = sample.exact, sample.p
    size = max(16, min(_BLOCK_ROWS, _BLOCK_CELLS // (p * (sample.k + p))))
    by_pattern = np.lexsort(exact.T)
    changes = np.flatnonzero(np.diff(exact[by_pattern], axis=0).any(axis=1)) + 1
    for group in np.split(by_pattern, changes):
        known, other = np.flatnonzero(exact[group[0]]), np.flatnonzero(~exact[group[0]])
        for start in range(0, len(group), size):
            rows = group[start : start + size]
            yield Block(
                rows=rows,
                order=np.concatenate([known, other]),
                latent=np.append(other, p),
                x=np.ascontiguousarray(sample.x[rows].T),
                anchor=np.ascontiguousarray(sample.anchor[rows].T),
                a=sample.a[np.ix_(rows, other)],
                b=sample.b[np.ix_(rows, other)],
                log_jacobian=-float(np.log(sample.scale[known]).sum()),
            )


def _block_moments(law: Law, block: Block) -> RowMoments:
    p = len(law.slant)
    w = np.empty((p + 2, len(block.rows)))
    np.subtract(block.anchor, law.coef.T @ block.x, out=w[:p])
    root, slant = triangular_form(law.root[block.order], law.slant)
    log_density, mean, cov, error = latent_moments(root, slant, law.tau, w[block.order], block.a, block.b)
    w[p], w[p + 1] = 0.0, 1.0
    w[block.latent] += mean
    return RowMoments(block.rows, block.x, log_density + block.log_jacobian, w, block.latent, cov, error)


class QuadratureRows:
    """A sample, grouped by which cells are exact."""

    levels, finest = 1, 0

    def __init__(self, sample: Sample) -> None:
        self.sample, self.blocks = sample, list(_blocks(sample))

    def e_step(self, law: Law, level: int, skewed: bool, for_curvature: bool) -> EStep:
        return self._expectation

    def _expectation(self, law: Law) -> RegressionExpectation | None:
        moments, blocks = partial(_block_moments, law), self.blocks
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be absurd, and is then refused
            if self.sample.n > _FEW:
                terms = each(lambda block: moments(block).sums(), blocks)
                return RegressionExpectation.of(law, terms, lambda: map(moments, blocks))
            kept = list(map(moments, blocks))
            return RegressionExpectation.of(law, (part.sums() for part in kept), lambda: kept)

    def measure(self, law: Law, skewed: bool) -> Measured:
        loglikes, offsets, error = np.empty(self.sample.n), np.zeros(self.sample.anchor.shape), 0.0
        for block in self.blocks:
            part = _block_moments(law, block)
            loglikes[block.rows], error = part.loglike, error + part.error
            offsets[block.rows] = (part.mean[:-2] - (block.anchor - law.coef.T @ block.x)).T
        return Measured(loglikes, float(error), offsets)
