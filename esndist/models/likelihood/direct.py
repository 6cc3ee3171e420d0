"""The regression's `params` in standard units: the coordinates to report in, and to hold one of."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...distributions.shape import Shape
from ...engines.roots import polar_rotation
from ...engines.selection import lam_of, triangular_form
from .base import GlobalCoordinates, PullBack
from .law import Gradient, Law
from .layout import Layout
from .sample import Sample


class DirectCoordinates(GlobalCoordinates):
    """Coefficients, scales, correlations, `lam` and `tau`: `params`, but for an affine change of units."""

    def __init__(self, sample: Sample, shape: Shape) -> None:
        self.sample, self.shape, self.base = sample, shape, np.eye(sample.p)
        self.layout, self.n_coef = Layout(sample.k, sample.p, shape), sample.k * sample.p

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return self.layout.scales(theta, np.ones(self.sample.k))

    def range_of(self, index: int) -> tuple[float, float]:
        return self.layout.range_of(index)

    def locate(self, theta: np.ndarray) -> tuple[Law, PullBack] | None:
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
                # The rotation turns by Y, with S Y + Y S = d(root) Q' - Q d(root)' for the symmetric root S.
                torque = lam[:, None] * g_lam[..., None, :]
                g_root = g_root + units * _sylvester(units * root @ rotation.T, torque - torque.mT) @ rotation
            # Sigma = root root' = D R D, so the derivative in R is D (g_root root^-1 / 2) D, taken on both triangles.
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

        return Law(coef, root, lam @ rotation, tau), pull_back

    def theta_of(self, law: Law) -> np.ndarray:
        root, slant = triangular_form(law.root, law.slant)
        sigma = np.sqrt((root**2).sum(axis=1))
        unit = root / sigma[:, None]
        parts = [law.coef.T.ravel(), sigma, (unit @ unit.T)[self.layout.pairs]]
        if self.shape.lam is None:
            parts.append(lam_of(self.sample.scale[:, None] * root, slant))
        if self.shape.tau is None:
            parts.append([law.tau])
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
