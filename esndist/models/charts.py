"""Coordinates for the free parameters: centred ones to climb in, and direct ones to report in.

Both start with the coefficients, one response after another.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..engines.roots import polar_rotation
from ..engines.selection import Widening, lam_of, mean_and_factor, triangular_form
from .layout import Layout, Shape
from .likelihood import Gradient, Parameters
from .sample import Sample

TT_LIMIT = 40.0  # of tau / sqrt(1 + lam'lam); the law is then its limit, for any sample of practical size
SINGULAR = 1e-7  # least standard deviation of a response given the earlier ones, relative to its own

PullBack = Callable[[Gradient], np.ndarray]


class Chart(Protocol):
    base: np.ndarray  # the coefficients move by ``base @`` their coordinates, arranged as (p, k)

    def locate(self, theta: np.ndarray) -> tuple[Parameters, PullBack] | None:
        """The model at `theta` and the chain rule there, or None outside the parameter space."""

    def coordinates(self, par: Parameters) -> np.ndarray:
        """The inverse of `locate`."""

    def scales(self, theta: np.ndarray) -> np.ndarray:
        """For each coordinate, a change that is large but not absurd."""


def independence(root: np.ndarray) -> float:
    """How far from singular a Cholesky factor is, whatever the units."""
    return float((root.diagonal() / np.abs(root).max(axis=1)).min())


def _stretch(u: float, limit: float) -> tuple[float, float]:
    """A value and its slope. It grows exponentially and turns back at `limit`.

    A likelihood that rises without end thus has an ordinary maximum in `u`, at the limit.
    """
    reach = math.asinh(limit)
    inner = reach * math.sin(u / reach)
    return math.sinh(inner), math.cosh(inner) * math.cos(u / reach)


def _unstretch(value: float, limit: float) -> float:
    reach = math.asinh(limit)
    return reach * math.asin(max(-1 + 1e-9, min(1 - 1e-9, math.asinh(value) / reach)))


class Centred:
    """Mean coefficients, a Cholesky factor of the response's covariance, a skewness vector and `tt`.

    Location, scale and skewness trade off along a curved ridge; mean and covariance hardly move along it.
    The first two are measured against `base`, a factor of a covariance near the fitted one.
    A fixed `lam` must be zero or belong to a single response.
    """

    def __init__(self, sample: Sample, shape: Shape, base: np.ndarray) -> None:
        self.sample, self.shape, self.base = sample, shape, base
        p = sample.p
        self._lower = np.tril_indices(p)
        self.factor = slice(sample.k * p, sample.k * p + p * (p + 1) // 2)
        self._skew = slice(self.factor.stop, self.factor.stop + (p if shape.lam is None else 0))
        self._lam_limit = shape.lam_limit

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(len(theta))

    def locate(self, theta: np.ndarray) -> tuple[Parameters, PullBack] | None:
        p, shape, base, constant = self.sample.p, self.shape, self.base, self.sample.constant
        relative = np.zeros((p, p))
        relative[self._lower] = theta[self.factor]
        logs = relative.diagonal().tolist()
        if max(map(abs, logs)) > 30:
            return None
        relative.flat[:: p + 1] = [math.exp(value) for value in logs]
        factor = base @ relative
        if p > 1 and independence(factor) < SINGULAR:
            return None

        # slant = stretch(|u|) u / |u|
        u = theta[self._skew]
        radius = math.sqrt(u @ u)
        length, length_slope = _stretch(radius, self._lam_limit)
        ratio = length / radius if radius else length_slope
        slant = ratio * u if shape.lam is None else shape.lam
        q = float(slant @ slant)
        norm = math.sqrt(1 + q)
        tt, tt_slope = _stretch(theta[-1], TT_LIMIT) if shape.tau is None else (shape.tau / norm, 0.0)

        # coef = mean coefficients - constant (shift d)', and root = factor + extra d slant'
        d, (shift, extra, shift_slopes, extra_slopes) = factor @ slant, Widening.at(q, tt)
        coef = (base @ theta[: self.factor.start].reshape(p, -1)).T - constant[:, None] * (shift * d)
        tau = tt * norm if shape.tau is None else shape.tau
        par = Parameters(coef, factor + (extra * d)[:, None] * slant, slant, tau)

        def pull_back(g: Gradient) -> np.ndarray:
            """The lines above, in reverse: g_x is the derivative in x."""
            out = np.empty(g.tau.shape + theta.shape)
            out[..., : self.factor.start] = (g.coef @ base).mT.reshape((*g.tau.shape, -1))
            g_offset, g_along = -(constant @ g.coef), g.root @ slant  # in shift d, and in extra d
            g_d = shift * g_offset + extra * g_along
            g_relative = base.T @ (g.root + g_d[..., None] * slant)
            g_relative.reshape(-1, p * p)[:, :: p + 1] *= relative.diagonal()  # its diagonal is exp(theta)
            out[..., self.factor] = g_relative[..., self._lower[0], self._lower[1]]
            if shape.lam is not None and shape.tau is not None:
                return out

            g_shift, g_extra = g_offset @ d, g_along @ d
            g_q = g_shift * shift_slopes[0] + g_extra * extra_slopes[0]
            g_tt = g_shift * shift_slopes[1] + g_extra * extra_slopes[1]
            if shape.tau is None:  # tau = tt sqrt(1 + q)
                out[..., -1] = (g_tt + g.tau * norm) * tt_slope
                g_q = g_q + g.tau * (tt / (2 * norm))
            else:  # tt = tau / sqrt(1 + q)
                g_q = g_q - g_tt * (tt / (2 * (1 + q)))
            if shape.lam is None:
                g_slant = g.slant + g_d @ factor + extra * (d @ g.root) + g_q[..., None] * (2 * slant)
                bend = (length_slope - ratio) / radius**2 if radius > 1e-8 else 0.0  # d ratio / d|u|, over |u|
                out[..., self._skew] = ratio * g_slant + (g_slant @ u)[..., None] * (bend * u)
            return out

        return par, pull_back

    def coordinates(self, par: Parameters) -> np.ndarray:
        return self.assemble(*centred_moments(self.sample, par), par.tt)

    def assemble(self, mean_coef: np.ndarray, factor: np.ndarray, h: np.ndarray, tt: float) -> np.ndarray:
        inverse = np.linalg.inv(self.base)
        relative = inverse @ factor
        np.fill_diagonal(relative, np.log(relative.diagonal()))
        parts = [(inverse @ mean_coef.T).ravel(), relative[self._lower]]
        if self.shape.lam is None:
            length = math.sqrt(h @ h)
            parts.append(h * (_unstretch(length, self._lam_limit) / length) if length else h)
        if self.shape.tau is None:
            parts.append([_unstretch(tt, TT_LIMIT)])
        return np.concatenate(parts)


def centred_moments(sample: Sample, par: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients of the mean, the covariance's Cholesky factor, and the slant in that factor's axes."""
    mean, factor, slant = mean_and_factor(par.root, par.slant, par.tau)
    return par.coef + sample.constant[:, None] * mean, factor, slant


class Direct:
    """Coefficients, scales, correlations, `lam` and `tau`: `params`, but for an affine change of units."""

    def __init__(self, sample: Sample, shape: Shape) -> None:
        self.sample, self.shape, self.base = sample, shape, np.eye(sample.p)
        self.layout = Layout(sample.k, sample.p, shape)

    def scales(self, theta: np.ndarray) -> np.ndarray:
        layout, scales = self.layout, np.hypot(1, theta)
        scales[layout.beta] = np.repeat(theta[layout.sigma], self.sample.k)
        scales[layout.sigma] = theta[layout.sigma]
        scales[layout.rho] = np.linalg.eigvalsh(layout.correlation(theta))[0]
        return scales

    def locate(self, theta: np.ndarray) -> tuple[Parameters, PullBack] | None:
        layout, units = self.layout, self.sample.scale[:, None]
        root = layout.root(theta)
        if root is None:
            return None
        coef, lam, tau = layout.coefficients(theta), layout.lam_of(theta), layout.tau_of(theta)
        sigma = theta[layout.sigma]
        rotation = polar_rotation(units * root) if len(lam) > 1 else self.base

        def pull_back(g: Gradient) -> np.ndarray:
            g_lam, g_root = g.slant @ rotation.T, g.root
            if len(lam) > 1 and lam.any():  # lam is tied to the symmetric root, which turns as Sigma changes
                torque = lam[:, None] * g_lam[..., None, :]
                g_root = g_root + units * _sylvester(units * root @ rotation.T, torque - torque.mT) @ rotation
            g_cov = g_root @ np.linalg.inv(root) * np.outer(sigma, sigma)
            out = np.empty(g.tau.shape + theta.shape)
            out[..., layout.beta] = g.coef.mT.reshape((*g.tau.shape, -1))
            out[..., layout.sigma] = (g_root * root).sum(axis=-1) / sigma
            out[..., layout.rho] = (g_cov + g_cov.mT)[..., layout.pairs[0], layout.pairs[1]] / 2
            if self.shape.lam is None:
                out[..., layout.lam] = g_lam
            if self.shape.tau is None:
                out[..., -1] = g.tau
            return out

        return Parameters(coef, root, lam @ rotation, tau), pull_back

    def coordinates(self, par: Parameters) -> np.ndarray:
        root, slant = triangular_form(par.root, par.slant)
        sigma = np.sqrt((root**2).sum(axis=1))
        unit = root / sigma[:, None]
        parts = [par.coef.T.ravel(), sigma, (unit @ unit.T)[self.layout.pairs]]
        if self.shape.lam is None:
            parts.append(lam_of(self.sample.scale[:, None] * root, slant))
        if self.shape.tau is None:
            parts.append([par.tau])
        return np.concatenate(parts)

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`offset`, `matrix` and its inverse, with ``params = offset + matrix @ theta``."""
        sample, layout = self.sample, self.layout
        offset, matrix, inverse = np.zeros(layout.size), np.eye(layout.size), np.eye(layout.size)
        offset[layout.beta] = sample.origin.T.ravel()
        for j, scale in enumerate(sample.scale):
            own, sigma = slice(j * sample.k, (j + 1) * sample.k), layout.sigma.start + j
            matrix[own, own], inverse[own, own] = sample.to_beta * scale, sample.from_beta / scale
            matrix[sigma, sigma], inverse[sigma, sigma] = scale, 1 / scale
        return offset, matrix, inverse


def _sylvester(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`Y` with ``root @ Y + Y @ root = right``, for a symmetric root whose rows may differ widely in size."""
    size, eye = root.diagonal(), np.eye(len(root))
    root = np.where(size[:, None] <= size, root, root.T)  # an entry is accurate in the smaller of its two rows
    operator = cho_factor(np.kron(root, eye) + np.kron(eye, root))
    return cho_solve(operator, right.reshape(-1, root.size).T, check_finite=False).T.reshape(right.shape)
