"""The regression's E-step by the library's engines, one call for the rows that have the same exact cells.

Given a row's exact cells, its other cells and `V` are one truncated normal vector (Proposition 2).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import log_ndtr

from ...engines.latent import latent_moments
from ...engines.selection import selection_moments, triangular_form
from .law import Law
from .moments import RegressionExpectation, RowMoments, Sums
from .sample import Block, Sample

# Integration tolerance by the number of censored cells in a row; the last entry serves all higher numbers.
FINE = (1e-12, 1e-12, 1e-11, 1e-9, 1e-7, 1e-5, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-3)
COARSE = (1e-12, 1e-12, 1e-11, 1e-5, 1e-4, 1e-3, 3e-3)
Accuracy = tuple[float, ...]

_KEPT = 500_000  # numbers
_CERTAIN = 9.0  # a mean of V beyond which the mean of e is below the rounding error of V


def tolerance(block: Block, accuracy: Accuracy) -> float:
    return accuracy[min(block.n_bounded, len(accuracy) - 1)]


def row_moments(sample: Sample, law: Law, accuracy: Accuracy) -> Iterator[RowMoments]:
    """Each block, with the log-likelihood of its rows and the moments of `w` given the data."""
    p = sample.p
    log_selected = float(log_ndtr(law.tt))
    for block in sample.blocks:
        o, m = block.n_exact, len(block.rows)
        root, slant = triangular_form(law.root[block.order], law.slant)
        w = np.empty((p + 2, m))
        np.subtract(block.anchor, law.coef.T @ block.x, out=w[:p])
        w[p + 1] = 1.0
        other = block.order[o:]
        if o:
            z = np.dot(dtrtri(root[:o, :o], lower=1)[0], w[block.order[:o]])
            tau = np.dot(slant[:o], z) + law.tau
            constant = block.log_jacobian - log_selected - sum(map(math.log, root.diagonal()[:o]))
            loglike = constant - 0.5 * np.einsum("ij,ij->j", z, z)
            if o == p:
                log_prob, mean, var = selection_moments(tau)
                w[p] = (mean - tau) * (tau < _CERTAIN)
                yield RowMoments(
                    block.rows, block.x, loglike + log_prob, w, block.latent, var[:, None, None], np.zeros(m)
                )
                continue
            loc = np.dot(root[o:, :o], z) - w[other]
            loglike += log_ndtr(tau / math.sqrt(1 + slant[o:] @ slant[o:]))
        else:
            loc, tau, loglike = -w[:p], np.full(m, law.tau), np.zeros(m)
        tol = tolerance(block, accuracy)
        box = latent_moments(loc.T.copy(), root[o:, o:].copy(), slant[o:], tau, block.a, block.b, tol)
        w[other] += box.mean.T[:-1]
        w[p] = box.mean[:, -1]
        yield RowMoments(block.rows, block.x, loglike + box.log_mass, w, block.latent, box.cov, box.error)


def quadrature_e_step(sample: Sample, accuracy: Accuracy, law: Law) -> RegressionExpectation | None:
    second, cross = np.zeros((sample.p + 2, sample.p + 2)), np.zeros((sample.k, sample.p + 2))
    loglike = error = 0.0
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be absurd; it is refused below
        kept = list(row_moments(sample, law, accuracy)) if sample.n * (sample.p + 2) ** 2 <= _KEPT else []
        for part in kept or row_moments(sample, law, accuracy):
            loglike += part.loglike.sum()
            error += part.error.sum()
            second += part.mean @ part.mean.T
            second[part.latent[:, None], part.latent] += np.einsum("ijk->jk", part.cov)
            cross += part.x @ part.mean.T
        if not math.isfinite(loglike + error + second.sum()):
            return None
    sums = Sums(float(loglike), second, cross, float(error))
    return RegressionExpectation(law, sums, lambda: kept or row_moments(sample, law, accuracy))
