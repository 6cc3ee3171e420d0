"""The E-step, and the likelihood and its derivatives that follow from it.

A row is ``y = coef' x + root @ z``, seen only if ``V = tau + slant @ z + e`` is positive, with `z` and `e`
standard normal. Given the row's exact cells, its other cells and `V` are one truncated normal vector
(Proposition 2). The complete-data score is quadratic in ``w = (y - coef' x, e, 1)``, so by Fisher's
identity two moments of `w` give the score.
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import log_ndtr

from ..engines.latent import latent_moments
from ..engines.selection import inverse_mills, selection_moments, triangular_form
from ..exceptions import AccuracyWarning
from .sample import Block, Sample

# Integration tolerance by the number of censored cells in a row; the last entry serves all higher numbers.
FINE = (1e-12, 1e-12, 1e-11, 1e-9, 1e-7, 1e-5, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-3)
COARSE = (1e-12, 1e-12, 1e-11, 1e-5, 1e-4, 1e-3, 3e-3)
Accuracy = tuple[float, ...]

_KEPT = 500_000  # numbers
_CERTAIN = 9.0  # a mean of V beyond which the mean of e is below the rounding error of V


class Parameters(NamedTuple):
    """A model in the units of a `Sample`. `root` is any square root of Sigma, and ``|slant| = |lam|``."""

    coef: np.ndarray
    root: np.ndarray
    slant: np.ndarray
    tau: float

    @property
    def tt(self) -> float:
        return self.tau / math.sqrt(1 + self.slant @ self.slant)


class Gradient(NamedTuple):
    """Derivatives in each field of `Parameters`, with a leading axis if they are by row."""

    coef: np.ndarray
    root: np.ndarray
    slant: np.ndarray
    tau: np.ndarray


class RowMoments(NamedTuple):
    loglike: np.ndarray
    mean: np.ndarray  # of w, (p + 2, rows)
    cov: np.ndarray  # of w[block.latent], (rows, d, d)
    error: float  # of the integrals, summed over the rows


class Statistics(NamedTuple):
    """All that the M-step and the score need, summed over the rows."""

    loglike: float
    second: np.ndarray  # E[w w']
    cross: np.ndarray  # x E[w]'
    error: float
    rows: list[tuple[Block, RowMoments]]  # the terms of the sums, unless they would take much memory


def _tolerance(block: Block, accuracy: Accuracy) -> float:
    return accuracy[min(block.n_bounded, len(accuracy) - 1)]


def check_accuracy(sample: Sample, error: float) -> None:
    """Warn, on behalf of a public method, if the integrals missed their tolerance by enough to matter."""
    if not error <= 1e-6 + 10 * sum(len(block.rows) * _tolerance(block, FINE) for block in sample.blocks):
        message = f"the integrals over censored cells leave an error of up to {error:.1g} in the log-likelihood"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def row_moments(sample: Sample, par: Parameters, accuracy: Accuracy) -> Iterator[tuple[Block, RowMoments]]:
    """Each block, with the log-likelihood of its rows and the moments of `w` given the data."""
    p = sample.p
    log_selected = float(log_ndtr(par.tt))
    for block in sample.blocks:
        o, m = block.n_exact, len(block.rows)
        root, slant = triangular_form(par.root[block.order], par.slant)
        w = np.empty((p + 2, m))
        np.subtract(block.anchor, par.coef.T @ block.x, out=w[:p])
        w[p + 1] = 1.0
        other = block.order[o:]
        if o:
            z = np.dot(dtrtri(root[:o, :o], lower=1)[0], w[block.order[:o]])
            tau = np.dot(slant[:o], z) + par.tau
            constant = block.log_jacobian - log_selected - sum(map(math.log, root.diagonal()[:o]))
            loglike = constant - 0.5 * np.einsum("ij,ij->j", z, z)
            if o == p:
                log_prob, mean, var = selection_moments(tau)
                w[p] = (mean - tau) * (tau < _CERTAIN)
                yield block, RowMoments(loglike + log_prob, w, var[:, None, None], 0.0)
                continue
            loc = np.dot(root[o:, :o], z) - w[other]
            loglike += log_ndtr(tau / math.sqrt(1 + slant[o:] @ slant[o:]))
        else:
            loc, tau, loglike = -w[:p], np.full(m, par.tau), np.zeros(m)
        tol = _tolerance(block, accuracy)
        box = latent_moments(loc.T.copy(), root[o:, o:].copy(), slant[o:], tau, block.a, block.b, tol)
        w[other] += box.mean.T[:-1]
        w[p] = box.mean[:, -1]
        yield block, RowMoments(loglike + box.log_mass, w, box.cov, float(box.error.sum()))


def statistics(sample: Sample, par: Parameters, accuracy: Accuracy) -> Statistics:
    """The E-step."""
    second, cross = np.zeros((sample.p + 2, sample.p + 2)), np.zeros((sample.k, sample.p + 2))
    loglike = error = 0.0
    kept = list(row_moments(sample, par, accuracy)) if sample.n * (sample.p + 2) ** 2 <= _KEPT else []
    for block, rows in kept or row_moments(sample, par, accuracy):
        loglike += rows.loglike.sum()
        error += rows.error
        second += rows.mean @ rows.mean.T
        second[block.latent[:, None], block.latent] += np.einsum("ijk->jk", rows.cov)
        cross += block.x @ rows.mean.T
    return Statistics(float(loglike), second, cross, error, kept)


def _innovations(par: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that take `w` to `z`, and to the complete-data score of the location."""
    p = len(par.slant)
    to_z = np.zeros((p, p + 2))
    to_z[:, :p] = inverse = np.linalg.inv(par.root) if p > 1 else 1 / par.root
    to_location = inverse.T @ to_z
    to_location[:, p] = -par.slant @ inverse
    return to_z, to_location


def gradient(par: Parameters, second: np.ndarray, cross: np.ndarray) -> Gradient:
    """The score, from the moments of `w` summed over rows or stacked by row."""
    to_z, to_location = _innovations(par)
    count = second[..., -1, -1]
    with_z = second @ to_z.T
    norm2 = 1 + par.slant @ par.slant
    pull = count * (inverse_mills(par.tau / math.sqrt(norm2)) / math.sqrt(norm2))
    return Gradient(
        coef=cross @ to_location.T,
        root=to_location @ with_z - count[..., None, None] * to_z[:, :-2].T,
        slant=with_z[..., -2, :] + pull[..., None] * (par.slant * (par.tau / norm2)),
        tau=second[..., -2, -1] - pull,
    )


def row_gradient(par: Parameters, block: Block, rows: RowMoments) -> Gradient:
    mean = rows.mean.T
    second = mean[:, :, None] * mean[:, None, :]
    second[:, block.latent[:, None], block.latent] += rows.cov
    return gradient(par, second, block.x.T[:, :, None] * mean[:, None, :])


def coef_hessian(par: Parameters, blocks: Iterable[tuple[Block, RowMoments]]) -> np.ndarray:
    """Second derivatives in `coef`, as ``(k, p, k, p)``: complete less missing information (Louis 1982)."""
    k, p = par.coef.shape
    to_location = _innovations(par)[1]
    complete = to_location[:, :p] + np.outer(to_location[:, p], to_location[:, p])
    hessian = np.zeros((k, p, k, p))
    for block, rows in blocks:
        part = to_location[:, block.latent]
        curvature = np.einsum("ia,nab,jb->ijn", part, rows.cov, part, optimize=p > 2)
        for i, j in np.ndindex(p, p):
            hessian[:, i, :, j] += (block.x * (curvature[i, j] - complete[i, j])) @ block.x.T
    return hessian
