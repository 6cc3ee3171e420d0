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
from scipy.linalg.lapack import dgeqrf, dtrtri
from scipy.special import erfcx, log_ndtr

from ..engines.latent import LatentMoments, latent_moments, selection_moments
from ..exceptions import AccuracyWarning
from .sample import Block, Sample

# Integration tolerance by the number of censored cells in a row; the last entry serves all higher numbers.
FINE = (1e-12, 1e-12, 1e-11, 1e-9, 1e-7, 1e-5, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-3)
COARSE = (1e-12, 1e-12, 1e-11, 1e-5, 1e-4, 1e-3, 3e-3)
Accuracy = tuple[float, ...]

_KEPT = 500_000  # numbers
_SHARP = 400.0  # a variance of V beside which that of e is lost in the error of the integrals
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


def triangular(root: np.ndarray, slant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same model with `z` rotated so that `root` is a Cholesky factor. Sigma is never formed."""
    p = len(slant)
    if p == 1 and root[0, 0] > 0:
        return root, slant
    r = dgeqrf(np.concatenate([root, slant[None]]).T)[0]
    for i in range(1, p):
        r[i, :i] = 0.0
    both = np.ascontiguousarray(r.T * np.copysign(1.0, r.diagonal()))
    return both[:p], both[p]


def inverse_mills(tt: float) -> float:
    return math.sqrt(2 / math.pi) / float(erfcx(-tt / math.sqrt(2)))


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
        root, slant = triangular(par.root[block.order], par.slant)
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
        box = _box_moments(loc.T.copy(), root[o:, o:].copy(), slant[o:], tau, block.a, block.b, tol)
        w[other] += box.mean.T[:-1]
        w[p] = box.mean[:, -1]
        yield block, RowMoments(loglike + box.log_mass, w, box.cov, float(box.error.sum()))


def _box_moments(
    loc: np.ndarray, root: np.ndarray, slant: np.ndarray, tau: np.ndarray, a: np.ndarray, b: np.ndarray, tol: float
) -> LatentMoments:
    """`latent_moments`, with ``e = V - tau - slant @ z`` in the place of `V`."""
    box = latent_moments(loc, root, slant, tau, a, b, tol)
    mean, cov = box.mean, box.cov
    to_e = np.concatenate([-slant @ dtrtri(root, lower=1)[0], [1.0]])
    sharp = np.flatnonzero(cov[:, -1, -1] > _SHARP) if slant @ slant > _SHARP else ()
    mean[:, -1] += np.dot(mean[:, :-1] - loc, to_e[:-1]) - tau
    with_e = np.dot(cov.reshape(-1, len(to_e)), to_e).reshape(mean.shape)
    with_e[:, -1] = np.dot(with_e, to_e)
    if len(sharp):
        # Here that difference cancels. Integrating by parts, E[e g] = E[dg/de] + f E[g | V = 0], where f is
        # the density of V at zero; and given V = 0 the cells are normal.
        loc, tau, norm, delta = loc[sharp], tau[sharp], math.sqrt(1 + slant @ slant), root @ slant
        flat = triangular(root - np.outer(delta, slant / (norm * (norm + 1))), slant)[0]
        centre = loc - np.outer(tau / norm**2, delta)
        edge = latent_moments(centre, flat, 0 * slant, 0 * tau, a[sharp], b[sharp], tol)
        log_f = edge.log_mass - box.log_mass[sharp] - (tau / norm) ** 2 / 2 - log_ndtr(tau / norm)
        mean[sharp, -1] = f = np.exp(log_f) / (norm * math.sqrt(2 * math.pi))
        edge.mean[:, -1] = (edge.mean[:, :-1] - loc) @ to_e[:-1] - tau
        with_e[sharp] = f[:, None] * (edge.mean - mean[sharp])
        with_e[sharp, -1] += 1
    cov[:, -1] = cov[:, :, -1] = with_e
    return box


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
