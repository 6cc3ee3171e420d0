"""The regression's score and Hessian, from the moments that an E-step gives.

The complete-data score is quadratic in ``w = (y - coef' x, e, 1)``, so by Fisher's identity two moments of `w` give
the score. If the scale variable W varies, the same holds of the w that `e_step.rows` defines.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from ...runtime.jit import Array, Ints
from .parameters import RegressionGradient, RegressionParameters


class Sums(NamedTuple):
    """The E-step, summed over rows."""

    loglike: float
    second: Array  # E[w w']
    cross: Array  # x E[w]'
    error: float
    n: float  # rows, each as often as it counts


class RowMoments(NamedTuple):
    """The E-step on some rows."""

    rows: Ints
    x: Array  # (k, rows)
    loglike: Array
    mean: Array  # of w, (p + 2, rows)
    latent: Ints  # the entries of w that may be unknown
    cov: Array  # of those, (rows, d, d)
    error: float
    counts: Array | None = None  # if the rows have frequency weights
    z: Array | None = None  # (rows, m), the covariates of the scale; `x` and `w` are then over each row's scale
    nu_scores: Array | None = None  # if W varies; `x` is then times sqrt(E[W]), and `mean` is as in `RowIntegrals`

    def counted(self, by_row: Array) -> Array:
        """Times the count of each row, which is the last axis."""
        return by_row if self.counts is None else by_row * self.counts

    def cov_sum(self) -> Array:
        return np.einsum("ijk->jk", self.cov) if self.counts is None else np.tensordot(self.counts, self.cov, 1)

    def seconds(self) -> Array:
        """Each row's ``E[w w']``."""
        mean = self.mean.T
        second = mean[:, :, None] * mean[:, None, :]
        second[:, self.latent[:, None], self.latent] += self.cov
        return second

    def quadratic(self, form: Array) -> Array:
        """Each row's ``E[w' form w]``."""
        hidden = np.tensordot(self.cov, form[self.latent[:, None], self.latent])
        return np.asarray((form @ self.mean * self.mean).sum(axis=0) + hidden)

    def sums(self) -> Sums:
        counted = self.counted(self.mean)
        second = counted @ self.mean.T
        second[self.latent[:, None], self.latent] += self.cov_sum()
        n = len(self.rows) if self.counts is None else float(self.counts.sum())
        return Sums(float(self.counted(self.loglike).sum()), second, self.x @ counted.T, self.error, n)


class RegressionExpectation:
    """One E-step. Its terms are computed again by `by_row` when they are wanted, unless that keeps them."""

    def __init__(
        self, parameters: RegressionParameters, sums: Sums, by_row: Callable[..., Iterable[RowMoments]]
    ) -> None:
        self.parameters, self.by_row = parameters, by_row
        self.loglike, self.second, self.cross, self.error, self.n = sums
        self.noise = self.error + 2e-15 * (abs(self.loglike) + self.n * (1 + min(parameters.tau_tilde, 0.0) ** 2))

    @classmethod
    def of(
        cls, parameters: RegressionParameters, terms: Iterable[Sums], by_row: Callable[..., Iterable[RowMoments]]
    ) -> Self | None:
        """From the sums of some rows at a time; None if they are not finite."""
        sums = reduce(lambda total, term: Sums(*map(operator.add, total, term)), terms)
        return cls(parameters, sums, by_row) if math.isfinite(sums.loglike + sums.error + sums.second.sum()) else None

    def gradient(self) -> RegressionGradient:
        gradient = _gradient(self.parameters, self.second, self.cross, self.n)
        if not self.parameters.mixing.is_constant:
            gradient = gradient._replace(nu=np.asarray(self.nu_score() - self.n * self._selection_score))
        if not self.parameters.gamma.size:
            return gradient
        terms = [part.counted(self._scale_scores(part)) @ part.z for part in self.by_row() if part.z is not None]
        return gradient._replace(gamma=np.sum(terms, axis=0))

    def gram(self) -> Array:
        """The sum of ``E[W] x x'``."""
        return np.asarray(sum(part.counted(part.x) @ part.x.T for part in self.by_row()))

    def nu_score(self) -> float:
        """Of the rows and their selections together."""
        return float(sum(part.counted(part.nu_scores).sum() for part in self.by_row() if part.nu_scores is not None))

    @property
    def _selection_score(self) -> float:
        return self.parameters.mixing.log_selection_score(self.parameters.tau_tilde)

    def _scale_scores(self, part: RowMoments) -> Array:
        """The derivative of each row's log-likelihood in the log of its scale, ``E[(z - lam_chol e)' z] - p``."""
        to_z, to_location = _innovations(self.parameters)
        return part.quadratic(to_z.T @ self.parameters.sigma_root.T @ to_location) - len(self.parameters.lam_chol)

    def unit_gradients(self) -> Iterator[tuple[Ints, RegressionGradient]]:
        for part in self.by_row():
            gradient = _gradient(self.parameters, part.seconds(), part.x.T[:, :, None] * part.mean.T[:, None, :], 1)
            if part.nu_scores is not None:
                gradient = gradient._replace(nu=part.nu_scores - self._selection_score)
            if part.z is not None:
                gradient = gradient._replace(gamma=self._scale_scores(part)[:, None] * part.z)
            yield part.rows, gradient

    def hidden_cov(self) -> Array:
        """The covariance of the responses given their row, averaged over the rows."""
        total = np.zeros(self.second.shape)
        for part in self.by_row():
            total[part.latent[:, None], part.latent] += part.cov_sum()
        return np.asarray(total[:-2, :-2] / self.n)

    def coef_hessian(self, base: Array) -> Array:
        """The variance of the complete-data score, less the complete information (Louis 1982)."""
        k, p = self.parameters.coef.shape
        to_location = _innovations(self.parameters)[1]
        complete = base.T @ (to_location[:, :p] + np.outer(to_location[:, p], to_location[:, p])) @ base
        hessian = np.zeros((p, k, p, k))
        for part in self.by_row("hessian"):
            to_score, cov = base.T @ to_location[:, part.latent], part.cov
            curvature = np.einsum("ia,nab,jb->ijn", to_score, cov, to_score, optimize=p > 2) - complete[:, :, None]
            curvature = part.counted(curvature)
            for i in range(p):
                hessian[i] += ((curvature[i, :, None] * part.x) @ part.x.T).swapaxes(0, 1)  # sum of curvature x x'
        return hessian.reshape(p * k, p * k)


def _innovations(parameters: RegressionParameters) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that take `w` to `z`, and to the complete-data score of the location, ``sigma_root'^-1 (z - lam_chol e)``."""
    p = len(parameters.lam_chol)
    to_z = np.zeros((p, p + 2))
    to_z[:, :p] = inverse = np.linalg.inv(parameters.sigma_root) if p > 1 else 1 / parameters.sigma_root
    to_location = inverse.T @ to_z
    to_location[:, p] = -parameters.lam_chol @ inverse
    return to_z, to_location


def _gradient(parameters: RegressionParameters, second: np.ndarray, cross: np.ndarray, n: float) -> RegressionGradient:
    """The score, from the moments of `w` summed over n rows, or stacked by row."""
    to_z, to_location = _innovations(parameters)
    count = np.full(second.shape[:-2], n)
    with_z = second @ to_z.T
    norm2 = 1 + parameters.lam_chol @ parameters.lam_chol
    # Each row is divided by the probability of its selection, whose log has this slope in tau.
    pull = count * (parameters.mixing.mills_ratio(parameters.tau / math.sqrt(norm2), 1) / math.sqrt(norm2))
    return RegressionGradient(
        coef=cross @ to_location.T,
        sigma_root=to_location @ with_z - count[..., None, None] * to_z[:, :-2].T,  # root'^-1 E[(z - slant e) z' - I]
        lam_chol=with_z[..., -2, :]
        + pull[..., None] * (parameters.lam_chol * (parameters.tau / norm2)),  # E[e z], and through tt
        tau=second[..., -2, -1] - pull,
    )
