"""Moments of the coordinates together with the selection variable, which is what an E-step needs."""

from typing import NamedTuple

import numpy as np

from ..gaussian.density import half_line_moments
from ..gaussian.integrate import log_integral, summarise
from ..gaussian.strip import strip_moments
from ..runtime.jit import Array
from .parameters import Parameters
from .truncation import Truncation


class LatentMoments(NamedTuple):
    log_mass: Array  # (n,), of the box under the ESN
    mean: Array  # (n, p + 1)
    cov: Array  # (n, p + 1, p + 1)
    error: Array  # (n,), in standard deviations


def selection_moments(tau: Array) -> tuple[Array, Array, Array]:
    """For V ~ N(tau, 1): log P(V > 0), and the mean and variance of V given V > 0."""
    log_probability, mean, variance = half_line_moments(0.0, 0.0, tau)
    return log_probability, mean, variance


def latent_moments(loc: Array, root: Array, slant: Array, tau: Array, a: Array, b: Array, tol: float) -> LatentMoments:
    """Of ``X = loc + root @ z`` and ``V = tau + slant @ z + e``, given ``a <= X <= b`` and ``V > 0``."""
    n, p = loc.shape
    scale = np.sqrt(np.einsum("ij,ij->i", root, root))
    law = Parameters(loc, scale[None], (root / scale[:, None])[None], slant[None], tau)
    truncation, units = Truncation(law, a, b, tol), np.append(scale, law.stretch())
    if n == 0:
        return LatentMoments(np.empty(0), np.empty((0, p + 1)), np.empty((0, p + 1, p + 1)), np.empty(0))
    with np.errstate(all="ignore"):
        selection = truncation.selection
        if p == 1:  # the strip centres each row itself
            origin = truncation.free_mode
            log_mass, mean, cov = strip_moments(truncation.box(), 2)
            error, floor = np.where(np.isnan(cov[:, 0, 0]), np.inf, 0.0), selection.floor
        else:
            origin, (box, mode, log_peak, _) = truncation.mode, truncation.centred
            log_mass, (mean, cov, error) = summarise(box, p + 1, tol)
            if len(rows := np.flatnonzero(np.isnan(log_mass))):
                log_mass[rows], mass_error = log_integral(box.take(rows), tol)
                error[rows] = np.maximum(error[rows], mass_error)
            log_mass, floor = log_mass + log_peak, selection.floor - mode[:, -1]
        mean = np.column_stack([origin.to_data(mean[:, :p], scale), units[p] * (mean[:, p] - floor)])
        return LatentMoments(log_mass - selection.moments()[0], mean, cov * (units[:, None] * units), error)
