"""The regression's score and Hessian, from the moments that an E-step gives. Every E[] is given the row's data.

A row of p responses is ``y = coef' x + sigma_root @ z`` given ``tau + lam_chol @ z + e > 0`` (its selection), for
standard normal z and e. The complete-data score is quadratic in ``w = (y - coef' x, e, 1)``, so by Fisher's identity
two moments of w give the score. With heavy tails a scale variable W varies, and `e_step.rows` redefines w to suit.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Array, Ints
from .parameters import RegressionGradient, RegressionParameters

ByRow = Callable[..., Iterable["RowMoments"]]  # gives each block's moments: those it kept, or else computed again


class Sums(NamedTuple):
    """The E-step, summed over rows."""

    loglike: float
    second: Array  # E[w w']
    cross: Array  # x E[w]'
    error: float  # that the integrals leave in `loglike`
    nu_score: float  # of the rows jointly with their selection; 0 if W is constant


class RowMoments(NamedTuple):
    """The E-step on some rows: their log-likelihoods, and the first two moments of w."""

    rows: Ints  # their positions in the data
    x: Array  # the k covariates, (k, rows)
    loglikes: Array
    mean: Array  # of w, (p + 2, rows)
    latent: Ints  # the entries of w that may be unknown
    cov: Array  # of the d `latent` entries, (rows, d, d)
    error: float  # of the sum of `loglikes`
    counts: Array | None = None  # the frequency weights, if there are any
    x_scale: Array | None = None  # (rows, m), the scale covariates; `x` and w are then divided by each row's scale
    nu_scores: Array | None = None  # if W varies; `x` is then times sqrt(E[W]), and `mean` as in `RowIntegrals`

    def counted(self, by_row: Array) -> Array:
        """Multiply by the frequency weights; the rows are on the last axis."""
        return by_row if self.counts is None else by_row * self.counts

    def cov_sum(self) -> Array:
        return np.einsum("ijk->jk", self.cov) if self.counts is None else np.tensordot(self.counts, self.cov, 1)

    def second_moments(self) -> Array:
        """Each row's ``E[w w']``."""
        mean = self.mean.T
        second = mean[:, :, None] * mean[:, None, :]
        second[:, self.latent[:, None], self.latent] += self.cov
        return second

    def quadratic(self, form: Array) -> Array:
        """Each row's ``E[w' form w]``."""
        trace = np.tensordot(self.cov, form[self.latent[:, None], self.latent])
        return np.asarray((form @ self.mean * self.mean).sum(axis=0) + trace)

    def sums(self) -> Sums:
        counted = self.counted(self.mean)
        second = counted @ self.mean.T
        second[self.latent[:, None], self.latent] += self.cov_sum()
        nu_score = 0.0 if self.nu_scores is None else float(self.counted(self.nu_scores).sum())
        return Sums(float(self.counted(self.loglikes).sum()), second, self.x @ counted.T, self.error, nu_score)


class RegressionExpectation:
    """The regression's `Expectation`: one E-step, and the derivatives that follow from it."""

    def __init__(self, parameters: RegressionParameters, n: float, sums: Sums, by_row: ByRow) -> None:
        self.parameters, self.n, self.by_row = parameters, n, by_row
        self.loglike, self.second, self.cross, self.error, self.nu_score = sums
        # The noise in `loglike` is integration error and rounding. A row's log P(selection) is about -tau_tilde^2 / 2.
        self.noise = self.error + 2e-15 * (abs(self.loglike) + self.n * (1 + min(parameters.tau_tilde, 0.0) ** 2))

    def gradient(self) -> RegressionGradient:
        gradient = _gradient(self.parameters, self.second, self.cross, self.nu_score, self.n)
        if not self.parameters.gamma.size:  # the scale has no covariates
            return gradient
        terms = [part.counted(self._scale_scores(part)) @ np.asarray(part.x_scale) for part in self.by_row()]
        return gradient._replace(gamma=np.sum(terms, axis=0))

    def _scale_scores(self, part: RowMoments) -> Array:
        """The derivative of each row's log-likelihood in the log of its scale, ``E[(z - lam_chol e)' z] - p``."""
        to_z, to_location = _maps_of_w(self.parameters)
        return part.quadratic(to_z.T @ self.parameters.sigma_root.T @ to_location) - len(self.parameters.lam_chol)

    def unit_gradients(self) -> Iterator[tuple[Ints, RegressionGradient]]:  # each row's score, a block at a time
        for part in self.by_row():
            cross = part.x.T[:, :, None] * part.mean.T[:, None, :]
            gradient = _gradient(self.parameters, part.second_moments(), cross, part.nu_scores, 1)
            if part.x_scale is not None:
                gradient = gradient._replace(gamma=self._scale_scores(part)[:, None] * part.x_scale)
            yield part.rows, gradient

    def mean_conditional_cov(self) -> Array:
        """The covariance of the responses given their row's data, averaged over the rows."""
        total = np.zeros(self.second.shape)
        for part in self.by_row():
            total[part.latent[:, None], part.latent] += part.cov_sum()
        return np.asarray(total[:-2, :-2] / self.n)  # without the last two entries of w, which are e and 1

    def coef_hessian(self, base: Array) -> Array:
        """The Hessian in c, for ``coef' = base @ c``: the missing information less the complete (Louis 1982)."""
        k, p = self.parameters.coef.shape
        to_location = _maps_of_w(self.parameters)[1]
        complete = base.T @ (to_location[:, :p] + np.outer(to_location[:, p], to_location[:, p])) @ base
        hessian = np.zeros((p, k, p, k))
        for part in self.by_row("hessian"):
            to_score = base.T @ to_location[:, part.latent]
            missing = np.einsum("ia,nab,jb->ijn", to_score, part.cov, to_score, optimize=p > 2)  # Var(score | data)
            curvature = part.counted(missing - complete[:, :, None])
            for i in range(p):
                hessian[i] += ((curvature[i, :, None] * part.x) @ part.x.T).swapaxes(0, 1)  # sum of curvature x x'
        return hessian.reshape(p * k, p * k)


def _maps_of_w(parameters: RegressionParameters) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that take w to z, and to the location's complete-data score ``sigma_root'^-1 (z - lam_chol e)``."""
    p = len(parameters.lam_chol)
    to_z = np.zeros((p, p + 2))
    to_z[:, :p] = inverse = np.linalg.inv(parameters.sigma_root) if p > 1 else 1 / parameters.sigma_root
    to_location = inverse.T @ to_z
    to_location[:, p] = -parameters.lam_chol @ inverse
    return to_z, to_location


def _gradient(parameters: RegressionParameters, second: Array, cross: Array, nu: Any, n: float) -> RegressionGradient:
    """The score, from ``E[w w']``, ``x E[w]'`` and the score in nu: of n rows, or by row. S is `sigma_root`."""
    lam_chol, tau, mixing = parameters.lam_chol, parameters.tau, parameters.mixing
    to_z, to_location = _maps_of_w(parameters)
    count = np.full(second.shape[:-2], n)
    with_z = second @ to_z.T  # E[w z']
    norm2 = 1 + lam_chol @ lam_chol
    # Each row's density is divided by the probability of selection. This is n d log P(selection) / d tau.
    selection = count * (mixing.mills_ratio(tau / math.sqrt(norm2), 1) / math.sqrt(norm2))
    return RegressionGradient(
        coef=cross @ to_location.T,  # x E[z - lam_chol e]' S^-1
        sigma_root=to_location @ with_z - count[..., None, None] * to_z[:, :-2].T,  # S'^-1 E[(z - lam_chol e) z' - I]
        lam_chol=with_z[..., -2, :] + selection[..., None] * (lam_chol * (tau / norm2)),  # E[e z] - d log P / d lam
        tau=second[..., -2, -1] - selection,  # E[e] - d log P / d tau
        nu=None if mixing.is_constant else np.asarray(nu - n * mixing.log_selection_score(parameters.tau_tilde)),
    )
