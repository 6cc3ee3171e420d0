"""The M-step of an ESN regression, from the second moments of its complete data. Any model with a skew uses it.

A row's error is ``sigma_root @ z`` given ``V = tau + lam_chol @ z + e > 0``, for standard normal z and e. With
``s = sqrt(1 + lam'lam)``, the latent variable is ``U = V / s > 0``, whose support is free of the parameters. With
``tau_tilde = tau / s`` and ``T = U - tau_tilde``, a row is ``coef' x + Delta T`` plus normal noise, and EM maximises

    Q = log s - log det(sigma_root) - E[z'z + e^2] / 2 - log P(V > 0),  where e = s T - lam_chol' z.

Given the length of `lam` and `tau_tilde` the rest has a closed form, which leaves a search over at most two numbers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ...distributions.shape import Shape
from ...engines.selection import lam_chol_of
from ...mixing.variable import ScaleVariable
from ...runtime.arrays import Array
from .likelihood import azzalini_penalty

_Update = tuple[Array, Array, float]  # sigma_root, lam_chol and tau_tilde


class SkewErrors(NamedTuple):
    """The errors' parameters: any square root of Sigma, `lam` rotated to match it, and `tau`."""

    sigma_root: np.ndarray
    lam_chol: np.ndarray
    tau: float

    def to_v(self) -> np.ndarray:
        """The matrix that takes ``w = (residuals, e, 1)`` to ``v = (residuals, V, 1)``."""
        p = len(self.lam_chol)
        to_v = np.eye(p + 2)
        to_v[p, :p], to_v[p, -1] = np.linalg.solve(self.sigma_root.T, self.lam_chol), self.tau
        return to_v


class Surrogate:
    """The expected complete-data log-likelihood of a row, Q, already maximised over the coefficients."""

    def __init__(self, old: SkewErrors, vv: Array, xv: Array, fit: Array, mixing: ScaleVariable, weight: float) -> None:
        """`vv` and `xv` are the means of ``v v'`` and ``x v'``, and `fit` is the regression of v on x.

        v is (residuals, V, 1). `weight` multiplies the penalty: it is one over the number of rows, or 0.
        """
        p, s = len(old.lam_chol), math.sqrt(1 + old.lam_chol @ old.lam_chol)
        self.fitted, self.mixing, self.weight = fit, mixing, weight
        self.to_u, self.old_tau_tilde = 1 / s, old.tau / s
        resid = vv - xv.T @ fit  # second moments of what the covariates leave
        self.chol = np.linalg.cholesky(resid[:p, :p])
        self.white_cross = np.linalg.solve(self.chol, resid[:p, p:])  # the whitened residuals' moments with (V, 1)
        self.forms = np.array([self.white_cross.T @ self.white_cross, resid[p:, p:], vv[p:, p:]])  # see `moments`

    def to_t(self, tau_tilde: float) -> np.ndarray:
        """The vector that gives ``T = to_t @ (V, 1)``."""
        return np.array([self.to_u, -tau_tilde])

    def moments(self, tau_tilde: float) -> list[float]:
        """Three second moments of T: the part that the residuals explain, the part that x leaves, and the whole."""
        to_t = self.to_t(tau_tilde)
        return (self.forms @ to_t @ to_t).tolist()

    def profile(self, length: float, tau_tilde: float) -> tuple[float, float]:
        """Q at the best Sigma and direction of skew, and the factor by which that Sigma scales z along the direction.

        `length` is that of `lam`. A negative one points the skew against the residuals.
        """
        explained, net, total = self.moments(tau_tilde)
        s2 = 1 + length**2
        cross = length * math.sqrt(abs(explained) / s2)
        # dQ = 0 where s2 (inverse_scale^2 - cross inverse_scale) = 1; this is the positive solution.
        inverse_scale = (cross + math.sqrt(cross**2 + 4 / s2)) / 2
        # E[z^2 + e^2] along the skew; the other directions give a constant.
        misfit = s2 * inverse_scale * (inverse_scale - 2 * cross) + length**2 * net + total
        value = math.log(inverse_scale) + (math.log(s2) - misfit) / 2 - self.mixing.log_selection(tau_tilde)
        return value - self.weight * azzalini_penalty(length**2)[0], inverse_scale


def _improved(function: Callable[[float], float], start: float) -> float:
    """The point within 1 of `start`, in asinh, at which `function` is highest; never one worse than `start`."""
    centre = math.asinh(start)
    bounds = centre - 1, centre + 1
    found = minimize_scalar(lambda u: -function(math.sinh(u)), bounds=bounds, method="bounded", options={"xatol": 1e-7})
    return math.sinh(found.x) if -found.fun > function(start) else start


def _free_direction(q: Surrogate, old: SkewErrors, shape: Shape) -> _Update:
    """The new `sigma_root`, `lam_chol` and `tau_tilde`, when the direction of the skew is not tied to Sigma."""
    length, tau_tilde = math.sqrt(old.lam_chol @ old.lam_chol), q.old_tau_tilde

    def tau_tilde_at(length: float) -> float:
        return tau_tilde if shape.tau is None else shape.tau / math.sqrt(1 + length**2)

    def signed(length: float, tau_tilde: float) -> float:  # a fixed lam keeps its sign, whatever the data favour
        return length if shape.lam is None else shape.lam[0] * math.copysign(1, q.white_cross[0] @ q.to_t(tau_tilde))

    if shape.lam is None:
        explained, net, _ = q.moments(tau_tilde)
        if not shape.tau and not q.weight and net > explained:  # tau is 0 or free, and there is no penalty
            length = math.sqrt(abs(explained) / (net * (net - explained)))  # the maximum, in closed form
        else:
            length = abs(_improved(lambda value: q.profile(abs(value), tau_tilde_at(value))[0], length))
    tau_tilde = tau_tilde_at(length)
    if shape.tau is None:
        tau_tilde = _improved(lambda t: q.profile(signed(length, t), t)[0], tau_tilde)
    length = signed(length, tau_tilde)
    with_t = q.white_cross @ q.to_t(tau_tilde)  # the best skew is along the whitened residuals' covariance with T
    size = math.sqrt(with_t @ with_t)
    direction = with_t / size if size else np.eye(len(with_t))[0]
    widening = 1 / q.profile(length, tau_tilde)[1] - 1
    sigma_root = q.chol + (widening * (q.chol @ direction))[:, None] * direction  # chol (I + widening d d')
    return sigma_root, length * direction, tau_tilde


def _tied_direction(q: Surrogate, old: SkewErrors, lam: Array, tau_is_free: bool, scales: Array) -> _Update:
    """The new `sigma_root`, `lam_chol` and `tau_tilde` by L-BFGS-B, for a fixed `lam` that turns with Sigma."""
    p, s = len(lam), math.sqrt(1 + lam @ lam)
    lower = np.tril_indices(p)

    def unpack(x: np.ndarray) -> _Update:  # x has the relative change in sigma_root, and then any in tau_tilde
        change = np.zeros((p, p))
        change[lower] = x[: len(lower[0])]
        np.fill_diagonal(change, np.exp(change.diagonal()))
        sigma_root = old.sigma_root @ change
        return sigma_root, lam_chol_of(scales[:, None] * sigma_root, lam), q.old_tau_tilde + tau_is_free * x[-1]

    def loss(x: np.ndarray) -> float:
        sigma_root, lam_chol, tau_tilde = unpack(x)
        whitened = np.linalg.solve(sigma_root, q.chol)
        along = lam_chol @ whitened
        _, net, total = q.moments(tau_tilde)
        with_t = 2 * s * q.white_cross @ q.to_t(tau_tilde)
        misfit = (whitened**2).sum() + along @ (along - with_t) + lam @ lam * net + total  # E[z'z + e^2]
        return float(np.log(sigma_root.diagonal()).sum() + misfit / 2 + q.mixing.log_selection(tau_tilde))

    size = len(lower[0]) + tau_is_free
    return unpack(minimize(loss, np.zeros(size), method="L-BFGS-B", bounds=[(-2, 2)] * size).x)


def maximised(q: Surrogate, old: SkewErrors, shape: Shape, scales: np.ndarray) -> tuple[np.ndarray, SkewErrors]:
    """The change in the coefficients, and the new errors, that raise Q.

    `scales` are the responses' scales in the data, with which a fixed `lam` of several responses is defined.
    """
    p = len(scales)
    if shape.is_symmetric:  # lam = 0: least squares
        return q.fitted[:, :p], old._replace(sigma_root=q.chol)
    if shape.lam is not None and p > 1:
        sigma_root, lam_chol, tau_tilde = _tied_direction(q, old, shape.lam, shape.tau is None, scales)
    else:
        sigma_root, lam_chol, tau_tilde = _free_direction(q, old, shape)
    s = math.sqrt(1 + lam_chol @ lam_chol)
    delta = sigma_root @ lam_chol / s
    change = q.fitted[:, :p] - (q.fitted[:, p:] @ q.to_t(tau_tilde))[:, None] * delta  # regress residuals - Delta T
    return change, SkewErrors(sigma_root, lam_chol, tau_tilde * s)
