"""The inputs and results of an E-step over the rows of a regression, and their average over the scale variable W.

A row is ``y = coef' x + sigma_root @ z``, seen only if the selection variable ``V = tau + lam_chol @ z + e`` is
positive, for standard normal z and e. A cell is one of the p entries of y. The complete data are
``w = (y - coef' x, e, 1)``. Heavy tails divide z and e by sqrt(W), for a random W. The complete data are then
``w = sqrt(W) (y - coef' x, e / sqrt(W), 1)``, and the covariates count as ``sqrt(W) x``.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from ....mixing.over_units import Dimensions
from ....runtime.arrays import Array, Ints
from ...likelihood.mixture import AtNodes, Integrator

# Which covariance is wanted of w: only its sum over the rows, each row's, or what each row adds to the Hessian.
Covariances = Literal["sum", "rows", "hessian"]


class RowInputs(NamedTuple):
    """Some rows, each divided by its scale. A cell is its residual plus an unknown offset between `a` and `b`."""

    sigma_root: Array
    lam_chol: Array
    tau: Array  # one for all, or one for each row
    residuals: Array  # (p, rows)
    a: Array  # (rows, d), for the d responses that may be censored; equal to `b` in an exact cell
    b: Array
    selects: bool  # whether the selection can change the distribution
    covariances: Covariances


class RowIntegrals(NamedTuple):
    """The log-likelihoods of some rows, and the moments of w given their data."""

    loglikes: Array  # of each row jointly with its selection
    mean: Array  # of w, (p + 2, rows); if W varies it is ``E[sqrt(W) w] / sqrt(E[W])``
    latent: Ints  # the entries of w that may be unknown
    cov: Array  # a matrix for each row, over the `latent` entries; with `mean`, it gives ``E[w w']`` there
    error: float  # of the sum of `loglikes`
    nu_scores: Array | None = None  # each row's score in nu, if W varies


@dataclass(frozen=True)
class RowIntegrator(Integrator):
    """What `MixtureIntegrator` needs to integrate over W. It copies row ``owners[i]`` for each node i of W."""

    owners: Ints | None = field(default=None, kw_only=True)
    curvature_nodes = 14  # the nodes of W for a Hessian

    def dimensions(self, inputs: RowInputs) -> Dimensions:  # each row's exact, and exact or bounded, coordinates
        p, missing = len(inputs.lam_chol), (np.isinf(inputs.a) & np.isinf(inputs.b)).sum(axis=1)
        return Dimensions(p - (inputs.a < inputs.b).sum(axis=1), p - missing + inputs.selects)

    def repeated(self, owners: Ints) -> Self:
        return replace(self, owners=owners)

    def scaled(self, inputs: RowInputs, sqrt_w: Array) -> RowInputs:  # the copies, which have normal tails
        owners = np.arange(len(sqrt_w)) if self.owners is None else self.owners
        a, b = (bound.take(owners, axis=0) * sqrt_w[:, None] for bound in (inputs.a, inputs.b))
        residuals = inputs.residuals.take(owners, axis=1) * sqrt_w
        return inputs._replace(tau=inputs.tau * sqrt_w, residuals=residuals, a=a, b=b)

    def slopes(self, inputs: RowInputs, moments: RowIntegrals) -> Array:
        """The derivative of each row's log-likelihood in log W, which is ``(p + 1 - E[z'z + e^2]) / 2``."""
        p = len(inputs.lam_chol)
        whiten = np.eye(p + 1)
        whiten[:p, :p] = np.linalg.inv(inputs.sigma_root) if p > 1 else 1 / inputs.sigma_root
        means, loadings = whiten @ moments.mean[:-1], whiten[:, moments.latent]  # of (z, e)
        variances = moments.cov.reshape(len(moments.cov), -1) @ (loadings.T @ loadings).ravel()  # tr Cov(z, e)
        return np.asarray((p + 1 - (np.einsum("in,in->n", means, means) + variances)) / 2)

    def averaged(self, at: AtNodes) -> RowIntegrals:
        """The original rows' integrals: those `given` each node of W, averaged with its posterior probability."""
        nodes, posterior, given = at.nodes, at.shares, at.moments
        given.mean[-1] = nodes.sqrt_w  # the last entry of w
        if (empty := given.loglikes == -np.inf).any():  # a node with no probability has no moments
            given.mean[:, empty], given.cov[empty] = 0.0, 0.0
        weighted = nodes.sums(posterior * nodes.sqrt_w * given.mean)  # E[sqrt(W) w], whose last entry is E[W]
        mean, latent = weighted / np.sqrt(weighted[-1]), given.latent
        if at.inputs.covariances == "hessian":
            latent, cov = np.arange(len(mean) - 1), _score_covariance(at)
        else:  # E[w w'] - mean mean'
            by_node, overall = given.mean[latent], mean[latent]
            cov = nodes.sums(posterior * (given.cov.T + by_node[:, None] * by_node)) - overall[:, None] * overall
        return RowIntegrals(at.loglikes, mean, latent, cov.T, at.error, at.nu_scores())


def _score_covariance(at: AtNodes) -> Array:
    """``Cov(sqrt(W) w) / E[W]``, for a Hessian. It lacks the last entry of w, and has the rows on the last axis."""
    nodes, posterior, given = at.nodes, at.shares, at.moments
    weights, mean = posterior * nodes.sqrt_w**2, given.mean[:-1] * nodes.sqrt_w
    mean = mean - nodes.sums(posterior * mean)[:, nodes.owners]
    total = nodes.sums(posterior * mean[:, None] * mean)  # the variance of the means, plus the mean of the variances
    total[given.latent[:, None], given.latent] += nodes.sums(weights * given.cov.T)
    return np.asarray(total / nodes.sums(weights))
