"""What an E-step needs of rows of one or two ESN coordinates: their likelihoods, and the moments of what is unknown.

A row is ``root @ z`` given ``V = tau + lam_chol @ z + e > 0``, for a Cholesky factor `root`. Its first coordinates are
exact, and the others lie in a box. The exact ones fix their z, which moves the others' location and V's mean
(Proposition 2). What is left is a truncated normal vector.

Where `lam_chol` is long, ``e = V - tau - lam_chol @ z`` is a difference that cancels. Integrating by parts instead,
``E[e g] = E[dg/de] + f E[g | V = 0]``, where f is the density of V at zero; and given V = 0 the coordinates are normal.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..gaussian.bivariate import DEPTHS, integrate_bivariate
from ..gaussian.elementary import log, select
from ..gaussian.integrate import log_integral
from ..gaussian.special import LOG_SQRT_2PI, SQRT_2PI, half_line
from ..runtime.jit import Array, In1, In2, Out1, Out2, Out3, kernel
from .frames import FARTHEST
from .moments import one_pass
from .parameters import Parameters
from .selection import triangular_form
from .truncation import Truncation

_TOLERANCE = 1e-11
_SHARP = 400.0  # a variance of V beside which that of e is lost in the error of the integrals
_CERTAIN = 9.0  # a mean of V beyond which the mean of e is below the rounding error of V


class LatentMoments(NamedTuple):
    log_density: Array  # (n,): the density of the exact coordinates times the probability of the box and selection
    mean: Array  # (d + 1, n), of the d coordinates in the box, from their anchors, and of e
    cov: Array  # (n, d + 1, d + 1)
    error: float  # summed over the rows


@kernel
def _last_unknown(
    root: In2, lam_chol: In1, tau: In1, anchors: In2, a: In2, b: In2,
    log_density: Out1, mean: Out2, cov: Out3, z: Out1,
) -> None:  # fmt: skip
    """Every coordinate but the last is exact, and so is the last where its limits are equal."""
    last, constant = len(lam_chol) - 1, 0.0
    for i in range(last):
        constant -= np.log(root[i, i]) + LOG_SQRT_2PI
    sigma, lean = root[last, last], lam_chol[last]
    norm, exact_constant = np.sqrt(1.0 + lean**2), -np.log(sigma) - 2 * LOG_SQRT_2PI
    for row in range(len(log_density)):
        total, own_tau, loc = constant, tau[min(row, len(tau) - 1)], -anchors[last, row]
        for i in range(last):
            z[i] = anchors[i, row]
            for j in range(i):
                z[i] -= root[i, j] * z[j]
            z[i] /= root[i, i]
            total, own_tau, loc = total - 0.5 * z[i] ** 2, own_tau + lam_chol[i] * z[i], loc + root[last, i] * z[i]
        if a[row, 0] == b[row, 0]:
            y = (a[row, 0] - loc) / sigma
            own_tau += lean * y
            exponent, factor, v, _, cov[row, 1, 1] = half_line(0.0, 0.0, own_tau, 1.0)
            log_density[row] = total + exact_constant - 0.5 * y * y + exponent + log(factor)
            mean[0, row], mean[1, row] = a[row, 0], (v - own_tau) * (own_tau < _CERTAIN)
            continue
        # The strip of y = z[-1] and t = T, both measured from their mode before truncation, (depth link, depth).
        depth, floor, link = max(-own_tau / norm, 0.0), min(-own_tau / norm, 0.0), lean / norm
        lower, upper = (a[row, 0] - loc) / sigma - depth * link, (b[row, 0] - loc) / sigma - depth * link
        lower, upper = select(lower < -FARTHEST, -np.inf, lower), select(upper > FARTHEST, np.inf, upper)
        width = select(upper - lower == np.inf, np.inf, (b[row, 0] - a[row, 0]) / sigma)
        log_mass, y, t, yy, yt, tt = integrate_bivariate(
            link, 1.0 / norm, 0.0, floor, depth, lower, upper, width, DEPTHS[1]
        )
        # e = norm t - lean y + depth / norm
        e, ye, ee = (
            norm * t - lean * y + depth / norm,
            norm * yt - lean * yy,
            norm * (norm * tt - 2.0 * lean * yt) + lean**2 * yy,
        )
        if lean**2 > _SHARP and norm**2 * tt > _SHARP:  # given V = 0, y is normal about floor link with sd 1 / norm
            low, high = (lower - floor * link) * norm, (upper - floor * link) * norm
            log_edge, u = integrate_bivariate(0.0, 1.0, 0.0, -1e100, 0.0, low, high, width * norm, DEPTHS[1])[:2]
            e = np.exp(log_edge - log_mass - 0.5 * floor**2 - LOG_SQRT_2PI) / norm  # f
            ye, ee = e * (floor * link + u / norm - y), 1.0 + e * ((floor + depth) / norm - link * u - e)
        log_density[row] = total + log_mass - 0.5 * depth**2
        mean[0, row], mean[1, row] = loc + sigma * (depth * link + y), e
        cov[row, 0, 0], cov[row, 0, 1], cov[row, 1, 0], cov[row, 1, 1] = sigma**2 * yy, sigma * ye, sigma * ye, ee


def _with_selection(loc: Array, root: Array, lam_chol: Array, tau: Array, a: Array, b: Array) -> tuple[Array, ...]:
    """The log probability of a box and the selection, and the mean, covariance and error of (X, V) given both."""
    scale = np.sqrt(np.einsum("ij,ij->i", root, root))
    params = Parameters(loc, scale[None], (root / scale[:, None])[None], lam_chol[None], tau)
    truncation, units = Truncation(params, a, b, _TOLERANCE), np.append(scale, params.stretch())
    log_mass, (centre, cov, error) = one_pass(truncation, with_selection=True)
    if len(rows := np.flatnonzero(np.isnan(log_mass))):
        log_mass[rows], mass_error = log_integral(truncation.centred.box.take(rows), _TOLERANCE)
        error[rows] = np.maximum(error[rows], mass_error)
    log_mass += truncation.centred.log_peak - 0.5 * truncation.selection.depth**2
    return log_mass, centre.to_data(0.0, units), cov * (units[:, None] * units), error


def _none_exact(root: Array, lam_chol: Array, tau: Array, loc: Array, a: Array, b: Array) -> LatentMoments:
    log_mass, mean, cov, error = _with_selection(loc, root, lam_chol, tau, a, b)
    to_e = np.concatenate([-lam_chol @ dtrtri(root, lower=1)[0], [1.0]])  # e = to_e @ (X - loc, V - tau)
    sharp = np.flatnonzero(cov[:, -1, -1] > _SHARP) if lam_chol @ lam_chol > _SHARP else ()
    mean[:, -1] += np.dot(mean[:, :-1] - loc, to_e[:-1]) - tau
    with_e = np.dot(cov.reshape(-1, len(to_e)), to_e).reshape(mean.shape)
    with_e[:, -1] = np.dot(with_e, to_e)
    if len(sharp):
        loc, norm, delta = loc[sharp], math.sqrt(1 + lam_chol @ lam_chol), root @ lam_chol
        flat = triangular_form(root - np.outer(delta, lam_chol / (norm * (norm + 1))), lam_chol)[0]  # of Cov(X | V)
        tau = tau[sharp]
        on_edge = loc - tau[:, None] / norm**2 * delta
        log_edge, edge, _, edge_error = _with_selection(on_edge, flat, 0 * lam_chol, 0 * tau, a[sharp], b[sharp])
        mean[sharp, -1] = f = 2 * np.exp(log_edge - log_mass[sharp] - (tau / norm) ** 2 / 2) / (norm * SQRT_2PI)
        edge[:, -1] = (edge[:, :-1] - loc) @ to_e[:-1] - tau
        with_e[sharp] = f[:, None] * (edge - mean[sharp])
        with_e[sharp, -1] += 1
        error[sharp] += np.where(f > 0, f * edge_error, 0.0)
    cov[:, -1] = cov[:, :, -1] = with_e
    return LatentMoments(log_mass, mean.T, cov, float(error.sum()))


def latent_moments(root: Array, lam_chol: Array, tau: Array, anchors: Array, a: Array, b: Array) -> LatentMoments:
    """`anchors`, of shape (p, n), holds the exact coordinates, then the origins of `a` and `b`. `tau` has 1 or n."""
    (n, d), p = a.shape, len(lam_chol)
    if d == p > 1:
        with np.errstate(all="ignore"):
            return _none_exact(root, lam_chol, tau + np.zeros(n), -anchors.T.copy(), a, b)
    out = np.empty(n), np.empty((2, n)), np.zeros((n, 2, 2))
    _last_unknown(root, lam_chol, tau, anchors, a, b, *out, np.empty(p))
    return LatentMoments(*out, 0.0)
