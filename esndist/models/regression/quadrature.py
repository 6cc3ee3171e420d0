"""The regression's E-step for one or two responses, exact to rounding."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engines.latent import latent_moments
from ...engines.selection import triangular_form
from ...runtime.threads import each, slices
from ..likelihood.protocols import EStep
from ..likelihood.sample import Sample
from .expectation import Measured, RegressionExpectation, RowMoments
from .parameters import Law

_FEW, _KEPT = 2000, 50_000  # rows: up to which threads do not pay, and up to which their moments are kept


_BLOCK_ROWS = 8192  # above 10,000, OpenBLAS starts threads that cost more than these thin products
_BLOCK_CELLS = 2_000_000  # bounds a block's table of scores


class Block(NamedTuple):
    """Rows that one call can integrate. Rows lie along the last axis of `x` and `anchor`."""

    rows: np.ndarray
    order: np.ndarray  # the responses that are exact in all of them, then the others
    latent: np.ndarray  # where the other responses and the selection stand in (responses, selection)
    x: np.ndarray
    anchor: np.ndarray
    a: np.ndarray  # of the other cells
    b: np.ndarray
    log_jacobian: np.ndarray
    counts: np.ndarray | None
    z: np.ndarray | None
    n_exact: np.ndarray | None  # in each row, if there is a `z`

    def over_scales(self, gamma: np.ndarray) -> "Block":
        """Each row divided by its scale, ``exp(z @ gamma)``."""
        if self.z is None:
            return self
        log_scale = self.z @ gamma
        t, log_jacobian = np.exp(-log_scale), self.log_jacobian - self.n_exact * log_scale
        a, b = self.a * t[:, None], self.b * t[:, None]
        return self._replace(x=self.x * t, anchor=self.anchor * t, a=a, b=b, log_jacobian=log_jacobian)


def _blocks(sample: Sample) -> Iterator[Block]:
    exact, p = sample.exact, sample.p
    # The responses known to be exact, the others, and the rows.
    groups: list[tuple[list[int], list[int], np.ndarray]] = [([], [0], np.ones(sample.n, dtype=bool))]
    if p == 2:
        groups = [([0], [1], exact[:, 0]), ([1], [0], exact[:, 1] & ~exact[:, 0]), ([], [0, 1], ~exact.any(axis=1))]
    for known, other, mask in groups:
        members = np.flatnonzero(mask)
        size = min(_BLOCK_ROWS, max(sample.n // 4 + 1, _FEW), _BLOCK_CELLS // (p * (sample.k + p)))
        size //= 16 if len(other) > 1 and sample.n > _FEW else 1  # such a row takes a hundred times as long
        for part in slices(len(members), max(size, 16)):
            rows = members[part]
            yield Block(
                rows=rows,
                order=np.array(known + other),
                latent=np.array([*other, p]),
                x=np.ascontiguousarray(sample.x[rows].T),
                anchor=np.ascontiguousarray(sample.anchor[rows].T),
                a=sample.a[rows][:, other],
                b=sample.b[rows][:, other],
                log_jacobian=sample.log_jacobian[rows],
                counts=sample.counts[rows] if sample.is_weighted else None,
                z=sample.scaling.z[rows] if sample.scaling else None,
                n_exact=exact[rows].sum(axis=1) if sample.scaling else None,
            )


def _block_moments(law: Law, block: Block) -> RowMoments:
    p, block = len(law.slant), block.over_scales(law.gamma)
    w = np.empty((p + 2, len(block.rows)))
    np.subtract(block.anchor, law.coef.T @ block.x, out=w[:p])
    root, slant = triangular_form(law.root[block.order], law.slant)
    log_density, mean, cov, error = latent_moments(root, slant, law.tau, w[block.order], block.a, block.b)
    w[p], w[p + 1] = 0.0, 1.0
    w[block.latent] += mean
    error *= 1.0 if block.counts is None else block.counts.mean()
    loglikes = log_density + block.log_jacobian
    return RowMoments(block.rows, block.x, loglikes, w, block.latent, cov, error, block.counts, block.z)


class QuadratureRows:
    """A sample, in blocks."""

    levels, finest = 1, 0

    def __init__(self, sample: Sample) -> None:
        self.sample, self.blocks = sample, list(_blocks(sample))

    def block_moments(self, law: Law, block: Block) -> RowMoments:
        return _block_moments(law, block)

    def e_step(self, law: Law, level: int, skewed: bool, for_curvature: bool) -> EStep:
        return partial(self._expectation, self.block_moments)

    def _expectation(self, of_block: Callable[[Law, Block], RowMoments], law: Law) -> RegressionExpectation | None:
        moments, blocks, n = partial(of_block, law), self.blocks, self.sample.n
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be absurd, and is then refused
            if n > _KEPT:
                terms = each(lambda block: moments(block).sums(), blocks)
                return RegressionExpectation.of(law, terms, lambda: map(moments, blocks))
            kept = each(moments, blocks) if n > _FEW else list(map(moments, blocks))
            return RegressionExpectation.of(law, (part.sums() for part in kept), lambda: kept)

    def measure(self, law: Law, skewed: bool) -> Measured:
        loglikes, offsets, error = np.empty(self.sample.n), np.zeros(self.sample.anchor.shape), 0.0
        for block in self.blocks:
            part = self.block_moments(law, block)
            loglikes[block.rows], error = part.counted(part.loglike), error + part.error
            scales = 1.0 if block.z is None else np.exp(block.z @ law.gamma)
            offsets[block.rows] = (part.mean[:-2] * scales - (block.anchor - law.coef.T @ block.x)).T
        return Measured(loglikes, float(error), offsets)
