"""What an E-step needs of rows of ESN coordinates, the last or all censored: likelihoods, and moments of the unknown.

A row is ``chol @ z`` given ``V = tau + lam_chol @ z + e > 0``, for standard normal z and e. Its first coordinates are
exact, and the others are censored to a box. The exact ones fix their z, which moves the others' location and V's mean
(Proposition 2). What is left is a truncated normal vector. A censored coordinate and its limits a and b are measured
from its *anchor*, a point given for each row. T is V standardised, and Gamma the coordinates' covariance given V.

Where `lam_chol` is long, ``e = V - tau - lam_chol @ z`` is a difference that cancels. Integrating by parts instead,
``E[e g] = E[dg/de] + f E[g | V = 0]``, where f is the density of V at zero; and given V = 0 the coordinates are normal.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..gaussian.bivariate import DEPTHS, integrate_bivariate
from ..gaussian.elementary import log
from ..gaussian.integrate import log_integral
from ..gaussian.special import LOG_SQRT_2PI, SQRT_2PI, half_line
from ..runtime.arrays import Array
from ..runtime.intrinsics import select
from ..runtime.kernels import In1, In2, Out1, Out2, Out3, kernel
from .frames import FARTHEST
from .moments import one_pass
from .parameters import Parameters
from .selection import triangular_form
from .truncation import Truncation

_TOLERANCE = 1e-11  # of a log probability, and of moments in standard deviations
_STEEP = 400.0  # a variance of V above which that of e is lost in the error of the integrals
_CERTAIN = 9.0  # a mean of V beyond which the mean of e is below the rounding error of V


class LatentMoments(NamedTuple):
    log_density: Array  # (n,): the density of the exact coordinates times the probability of the box and selection
    mean: Array  # (d + 1, n), of the d censored coordinates less their anchors, and of e
    cov: Array  # (n, d + 1, d + 1)
    error: float  # summed over the rows


@kernel
def _last_unknown(
    chol: In2, lam_chol: In1, tau: In1, anchors: In2, a: In2, b: In2,
    log_density: Out1, mean: Out2, cov: Out3, z: Out1,
) -> None:  # fmt: skip
    """Fill in `LatentMoments` for rows that are exact but for the last coordinate, which is exact too if a = b."""
    last, constant = len(lam_chol) - 1, 0.0
    for i in range(last):
        constant -= np.log(chol[i, i]) + LOG_SQRT_2PI
    sigma, lam = chol[last, last], lam_chol[last]
    norm, exact_constant = np.sqrt(1.0 + lam**2), -np.log(sigma) - 2 * LOG_SQRT_2PI
    for row in range(len(log_density)):
        total, row_tau, loc = constant, tau[min(row, len(tau) - 1)], -anchors[last, row]
        for i in range(last):
            z[i] = anchors[i, row]
            for j in range(i):
                z[i] -= chol[i, j] * z[j]
            z[i] /= chol[i, i]
            total -= 0.5 * z[i] ** 2
            row_tau, loc = row_tau + lam_chol[i] * z[i], loc + chol[last, i] * z[i]  # Proposition 2
        if a[row, 0] == b[row, 0]:
            y = (a[row, 0] - loc) / sigma
            row_tau += lam * y
            exponent, factor, v, _, cov[row, 1, 1] = half_line(0.0, 0.0, row_tau, 1.0)  # v = E[V | V > 0]
            log_density[row] = total + exact_constant - 0.5 * y * y + exponent + log(factor)
            mean[0, row], mean[1, row] = a[row, 0], (v - row_tau) * (row_tau < _CERTAIN)
            continue
        # y = z[-1] and t = T have correlation delta. They are measured from (mode delta, mode), where `mode` is T's.
        mode, t_lower, delta = max(-row_tau / norm, 0.0), min(-row_tau / norm, 0.0), lam / norm
        lower, upper = (a[row, 0] - loc) / sigma - mode * delta, (b[row, 0] - loc) / sigma - mode * delta
        lower, upper = select(lower < -FARTHEST, -np.inf, lower), select(upper > FARTHEST, np.inf, upper)
        width = select(upper - lower == np.inf, np.inf, (b[row, 0] - a[row, 0]) / sigma)
        log_mass, y, t, var_y, cov_yt, var_t = integrate_bivariate(
            delta, 1.0 / norm, 0.0, t_lower, mode, lower, upper, width, DEPTHS[1]
        )
        # e = norm t - lam y + mode / norm. Its mean is `e`, its covariance with y `ye`, and its variance `ee`.
        e, ye = norm * t - lam * y + mode / norm, norm * cov_yt - lam * var_y
        ee = norm * (norm * var_t - 2.0 * lam * cov_yt) + lam**2 * var_y
        if lam**2 > _STEEP and norm**2 * var_t > _STEEP:  # by parts; given V = 0, y ~ N(t_lower delta, 1 / norm^2)
            low, high = (lower - t_lower * delta) * norm, (upper - t_lower * delta) * norm
            log_edge, u = integrate_bivariate(0.0, 1.0, 0.0, -1e100, 0.0, low, high, width * norm, DEPTHS[1])[:2]
            e = np.exp(log_edge - log_mass - 0.5 * t_lower**2 - LOG_SQRT_2PI) / norm  # f
            ye, ee = e * (t_lower * delta + u / norm - y), 1.0 + e * ((t_lower + mode) / norm - delta * u - e)
        log_density[row] = total + log_mass - 0.5 * mode**2
        mean[0, row], mean[1, row] = loc + sigma * (mode * delta + y), e
        cov[row, 0, 0], cov[row, 1, 1] = sigma**2 * var_y, ee
        cov[row, 0, 1] = cov[row, 1, 0] = sigma * ye


def _with_selection(loc: Array, chol: Array, lam_chol: Array, tau: Array, a: Array, b: Array) -> tuple[Array, ...]:
    """The log probability of a box and the selection, and the mean, covariance and error of (X, V) given both."""
    scale = np.sqrt(np.einsum("ij,ij->i", chol, chol))
    params = Parameters(loc, scale[None], (chol / scale[:, None])[None], lam_chol[None], tau)
    truncation, units = Truncation(params, a, b, _TOLERANCE), np.append(scale, params.selection_sd())
    log_mass, (centre, cov, error) = one_pass(truncation, with_selection=True)
    if len(rows := np.flatnonzero(np.isnan(log_mass))):
        log_mass[rows], mass_error = log_integral(truncation.centred.box.take(rows), _TOLERANCE)
        error[rows] = np.maximum(error[rows], mass_error)
    log_mass += truncation.centred.log_peak - 0.5 * truncation.selection.mode**2
    return log_mass, centre.to_data(0.0, units), cov * (units[:, None] * units), error


def _none_exact(chol: Array, lam_chol: Array, tau: Array, loc: Array, a: Array, b: Array) -> LatentMoments:
    """The `LatentMoments` of rows whose coordinates are all censored."""
    log_mass, mean, cov, error = _with_selection(loc, chol, lam_chol, tau, a, b)
    to_e = np.concatenate([-lam_chol @ dtrtri(chol, lower=1)[0], [1.0]])  # e = to_e @ (X - loc, V - tau)
    steep = np.flatnonzero(cov[:, -1, -1] > _STEEP) if lam_chol @ lam_chol > _STEEP else ()
    mean[:, -1] += np.dot(mean[:, :-1] - loc, to_e[:-1]) - tau  # E[e] in place of E[V]
    with_e = np.dot(cov.reshape(-1, len(to_e)), to_e).reshape(mean.shape)  # the covariances with e
    with_e[:, -1] = np.dot(with_e, to_e)
    if len(steep):  # by parts
        loc, norm, delta = loc[steep], math.sqrt(1 + lam_chol @ lam_chol), chol @ lam_chol
        gamma_chol = triangular_form(chol - np.outer(delta, lam_chol / (norm * (norm + 1))), lam_chol)[0]
        tau = tau[steep]
        at_0 = loc - tau[:, None] / norm**2 * delta  # given V = 0, X is N(at_0, Gamma)
        log_edge, edge, _, edge_error = _with_selection(at_0, gamma_chol, 0 * lam_chol, 0 * tau, a[steep], b[steep])
        mean[steep, -1] = f = 2 * np.exp(log_edge - log_mass[steep] - (tau / norm) ** 2 / 2) / (norm * SQRT_2PI)
        edge[:, -1] = (edge[:, :-1] - loc) @ to_e[:-1] - tau
        with_e[steep] = f[:, None] * (edge - mean[steep])
        with_e[steep, -1] += 1
        error[steep] += np.where(f > 0, f * edge_error, 0.0)
    cov[:, -1] = cov[:, :, -1] = with_e
    return LatentMoments(log_mass, mean.T, cov, float(error.sum()))


def latent_moments(chol: Array, lam_chol: Array, tau: Array, anchors: Array, a: Array, b: Array) -> LatentMoments:
    """The E-step of n rows. `anchors`, (p, n), holds the exact coordinates, then the anchors of the others."""
    (n, d), p = a.shape, len(lam_chol)
    if d == p > 1:
        with np.errstate(all="ignore"):
            return _none_exact(chol, lam_chol, tau + np.zeros(n), -anchors.T.copy(), a, b)
    out = np.empty(n), np.empty((2, n)), np.zeros((n, 2, 2))
    _last_unknown(chol, lam_chol, tau, anchors, a, b, *out, np.empty(p))
    return LatentMoments(*out, 0.0)
