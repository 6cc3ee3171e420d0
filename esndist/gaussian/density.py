"""Closed forms: a normal density times exp(-tilt v) on a half-line, and the integrand of a `box.Box`."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from ..runtime.arrays import Array
from ..runtime.kernels import In1, In2, Out1, Out2, kernel
from .box import LOWER, TILT, Box
from .elementary import log
from .special import LOG_SQRT_2PI, half_line, upper_quantile


@kernel
def _half_line_rows(problems: In2, out: Out2) -> None:
    lowers, tilts, centres, scales = problems[0], problems[1], problems[2], problems[3]
    logs, means, variances = out[0], out[1], out[2]
    for i in range(len(lowers)):
        exponent, factor, mean, _, variance = half_line(lowers[i], tilts[i], centres[i], scales[i])
        logs[i], means[i], variances[i] = (exponent + log(factor) - LOG_SQRT_2PI, mean, variance * scales[i] ** 2)


def half_line_moments(
    lower: Array | float, tilt: Array | float, centre: Array | float, scale: Array | float = 1.0
) -> Array:
    """Three rows: the log integral of exp(-tilt v) N(v; centre, scale^2) over v > lower, v's mean, its variance."""
    problems = np.empty((4, np.broadcast(lower, tilt, centre, scale).size))
    problems[0], problems[1], problems[2], problems[3] = lower, tilt, centre, scale
    out = np.empty((3, problems.shape[1]))
    _half_line_rows(problems, out)
    return out


@kernel
def _quantile_rows(tails: In1, out: Out1) -> None:
    for i in range(len(tails)):
        out[i] = upper_quantile(max(tails[i], 1e-300))


def normal_isf(tails: Array) -> Array:
    """The values that a standard normal exceeds with these probabilities, from 1e-300 to one half."""
    out = np.empty(len(tails))
    _quantile_rows(tails, out)
    return out


def innovations(factor: Array, y: Array) -> Array:
    """The z with ``factor @ z = y``, for each row of ``y`` and triangular factors, shared or one a row."""
    z = np.empty((max(len(factor), len(y)), y.shape[1]))
    for k in range(y.shape[1]):
        z[:, k] = (y[:, k] - np.einsum("ij,ij->i", factor[:, k, :k], z[:, :k])) / factor[:, k, k]
    return z


def log_density(box: Box, y: Array) -> Array:
    """The log of the integrand at rows ``y`` of all but the last coordinate, with the last integrated out."""
    factor, tilt = box.factor, box.limits[:, TILT]
    z = innovations(factor, y)
    centre = np.einsum("ij,ij->i", factor[:, -1, :-1], z)  # the last coordinate's mean given the others
    last = half_line_moments(box.limits[:, LOWER, -1], tilt[:, -1], centre, factor[:, -1, -1])[0]
    log_norm = np.log(np.diagonal(factor, 0, 1, 2)[:, :-1]).sum(axis=1) + y.shape[1] * LOG_SQRT_2PI
    return np.asarray(last - np.einsum("ij,ij->i", tilt[:, :-1], y) - 0.5 * np.einsum("ij,ij->i", z, z) - log_norm)


@kernel
def _log_density_at(y: float, tilt: float, loading: float, pivot: float, lower: float, last_tilt: float) -> float:
    exponent, factor, _, _, _ = half_line(lower, last_tilt, loading * y, pivot)
    return exponent + log(factor) - y * (tilt + 0.5 * y) - 2 * LOG_SQRT_2PI


def scalar_log_density(box: Box) -> Callable[[float], float]:
    """`log_density` as a fast function of one number, for one bivariate box with a first variance of one."""
    (loading, pivot), (tilt, last_tilt) = box.factor[0, 1].tolist(), box.limits[0, TILT].tolist()
    lower = box.limits.item(0, LOWER, 1)  # of the last coordinate, loading * y + pivot * z for a standard normal z
    return lambda y: _log_density_at(y, tilt, loading, pivot, lower, last_tilt)


def inverse_mills(x: float) -> float:
    """The inverse Mills ratio, phi(x) / Phi(x), which is the mean of a standard normal variable above -x."""
    return math.sqrt(2 / math.pi) / float(erfcx(-x / math.sqrt(2)))
