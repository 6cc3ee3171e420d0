"""Moments of the coordinates together with the selection variable, which is what an E-step needs."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import log_ndtr

from ..gaussian.integrate import log_integral
from ..gaussian.strip import strip_moments
from ..runtime.jit import Array
from .moments import one_pass
from .parameters import Parameters
from .selection import triangular_form
from .truncation import Truncation

_SHARP = 400.0  # a variance of V beside which that of e is lost in the error of the integrals


class LatentMoments(NamedTuple):
    log_mass: Array  # (n,), of the box under the ESN
    mean: Array  # (n, p + 1)
    cov: Array  # (n, p + 1, p + 1)
    error: Array  # (n,), in standard deviations


def _with_selection(loc: Array, root: Array, slant: Array, tau: Array, a: Array, b: Array, tol: float) -> LatentMoments:
    """The moments of (X, V)."""
    p, scale = loc.shape[1], np.sqrt(np.einsum("ij,ij->i", root, root))
    law = Parameters(loc, scale[None], (root / scale[:, None])[None], slant[None], tau)
    truncation, units = Truncation(law, a, b, tol), np.append(scale, law.stretch())
    with np.errstate(all="ignore"):
        selection = truncation.selection
        if p == 1:  # the strip centres each row itself
            log_mass, mean, cov = strip_moments(truncation.box(), 2)
            mean[:, :1], mean[:, 1] = (
                truncation.free_mode.to_data(mean[:, :1], scale),
                units[1] * (mean[:, 1] - selection.floor),
            )
            error = np.where(np.isnan(cov[:, 0, 0]), np.inf, 0.0)
        else:
            log_mass, (centre, cov, error) = one_pass(truncation, with_selection=True)
            if len(rows := np.flatnonzero(np.isnan(log_mass))):
                log_mass[rows], mass_error = log_integral(truncation.centred.box.take(rows), tol)
                error[rows] = np.maximum(error[rows], mass_error)
            log_mass, mean = log_mass + truncation.centred.log_peak, centre.to_data(0.0, units)
        return LatentMoments(log_mass - selection.moments()[0], mean, cov * (units[:, None] * units), error)


def latent_moments(loc: Array, root: Array, slant: Array, tau: Array, a: Array, b: Array, tol: float) -> LatentMoments:
    """Of ``X = loc + root @ z`` and of e, given ``a <= X <= b`` and ``V = tau + slant @ z + e > 0``."""
    box = _with_selection(loc, root, slant, tau, a, b, tol)
    mean, cov = box.mean, box.cov
    to_e = np.concatenate([-slant @ dtrtri(root, lower=1)[0], [1.0]])  # e = to_e @ (X - loc, V - tau)
    sharp = np.flatnonzero(cov[:, -1, -1] > _SHARP) if slant @ slant > _SHARP else ()
    mean[:, -1] += np.dot(mean[:, :-1] - loc, to_e[:-1]) - tau
    with_e = np.dot(cov.reshape(-1, len(to_e)), to_e).reshape(mean.shape)
    with_e[:, -1] = np.dot(with_e, to_e)
    if len(sharp):
        # Here that difference cancels. Integrating by parts, E[e g] = E[dg/de] + f E[g | V = 0], where f is
        # the density of V at zero; and given V = 0 the cells are normal.
        loc, tau, norm, delta = loc[sharp], tau[sharp], math.sqrt(1 + slant @ slant), root @ slant
        flat = triangular_form(root - np.outer(delta, slant / (norm * (norm + 1))), slant)[0]
        centre = loc - np.outer(tau / norm**2, delta)
        edge = _with_selection(centre, flat, 0 * slant, 0 * tau, a[sharp], b[sharp], tol)
        log_f = edge.log_mass - box.log_mass[sharp] - (tau / norm) ** 2 / 2 - log_ndtr(tau / norm)
        mean[sharp, -1] = f = np.exp(log_f) / (norm * math.sqrt(2 * math.pi))
        edge.mean[:, -1] = (edge.mean[:, :-1] - loc) @ to_e[:-1] - tau
        with_e[sharp] = f[:, None] * (edge.mean - mean[sharp])
        with_e[sharp, -1] += 1
    cov[:, -1] = cov[:, :, -1] = with_e
    return box
