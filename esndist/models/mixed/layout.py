"""The mixed model's `params`: which are free, where each stands, and which lie on a boundary."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...distributions.shape import Shape
from ...engines.roots import polar_rotation, sylvester
from ...engines.selection import Widening, triangular_form
from ...runtime.jit import Array, Mask
from ..likelihood.basis import distinct_names
from ..skew.likelihood import ShapePositions
from .panel import Panel
from .parameters import MixedGradient, MixedParameters

# A pivot of the reported covariance is at least this share of its effect's standard deviation, or of one that could be
# seen. That is finer than the search resolves, and keeps b an ESN, whose Sigma must be positive definite.
LEAST_PIVOT = 3e-7
_UNSEEN = 2e-3  # standard errors: a variance or correlation that is this close to zero lies on the boundary
COLLAPSED = 1e-6  # of the responses' spread: a sigma that only a likelihood without a bound leads to


def least_sigma(resolution: float) -> float:
    """What stands for a sigma of 0, at which the E-step is not defined.

    It costs about ``1e-5 sqrt(rows)`` in log-likelihood at most. Below it, the score would be lost in rounding.
    """
    return min(3e-4, max(3e-3 * resolution, min(2 * COLLAPSED, resolution / 3)))


class MixedLayout:
    """`beta`, the lower triangle of `cov_re` by rows, `scale`, then `phi`, `lam` and `nu` if they are free."""

    def __init__(self, panel: Panel, shape: Shape) -> None:
        k, q = panel.x.shape[1], panel.q
        self.panel, self.shape, self.lower = panel, shape, np.tril_indices(q)
        self.beta, self.cov = slice(0, k), slice(k, k + q * (q + 1) // 2)
        self.scale, self.phi = self.cov.stop, None if panel.steps is None else self.cov.stop + 1
        first = self.scale + 1 + (self.phi is not None)
        self.lam = slice(first, first + q * (shape.lam is None))
        self.size = self.lam.stop + (shape.nu is None)
        self.positions = ShapePositions(self.lam, None, self.size - 1 if shape.nu is None else None)
        self.least_nu = 0.0 if shape.is_symmetric else 1.0  # skewed effects are located by their mean
        self.is_tied = (
            q > 1 and shape.lam is not None and not shape.is_symmetric
        )  # the slant then turns with the factor

    def names(self, xnames: Sequence[str], re_names: Sequence[str]) -> list[str]:
        """As `MixedLM` has them."""
        pairs = np.transpose(self.lower).tolist()
        extra = [f"{re_names[i]} Var" if i == j else f"{re_names[j]} x {re_names[i]} Cov" for i, j in pairs]
        extra += ["scale"] + ["phi"] * (self.phi is not None)
        extra += [f"lam[{name}]" if len(re_names) > 1 else "lam" for name in re_names if self.shape.lam is None]
        return distinct_names(xnames, extra + ["nu"] * (self.shape.nu is None))

    def cov_of(self, params: Array) -> Array:
        cov = np.empty((self.panel.q,) * 2)
        cov[self.lower] = cov[self.lower[::-1]] = params[self.cov]
        return cov

    def lam_of(self, params: Array) -> Array:
        return params[self.lam] if self.shape.lam is None else self.shape.lam

    def nu_of(self, params: Array) -> float:
        return float(params[-1]) if self.shape.nu is None else self.shape.nu

    def joined(self, g: MixedGradient, factor: Array, phi: Array, lam: Array, nu_slope: float) -> Array:
        """Derivatives in this order; `factor` is a whole matrix."""
        parts = [g.coef, factor[..., self.lower[0], self.lower[1]], g.sigma[..., None]]
        parts += [phi[..., None]] * (self.phi is not None) + [lam] * (self.shape.lam is None)
        if self.shape.nu is None and g.nu is not None:
            parts.append(nu_slope * g.nu[..., None])
        return np.concatenate(parts, -1)

    @cached_property
    def sizes(self) -> Array:
        """For each effect, a standard deviation at which it would be as large as the sample's scale."""
        return np.asarray(1 / np.linalg.norm(np.linalg.inv(self.panel.to_effects), axis=0))

    @cached_property
    def to_standard(self) -> Array:
        """From the effects of the orthonormal covariates to those of the data's, over `sizes`."""
        return self.panel.to_effects / self.sizes[:, None]

    def reported_factor(self, parameters: MixedParameters) -> tuple[Array, Array]:
        """The Cholesky factor of `cov_re` over `sizes`, and the slant in its axes."""
        factor, lam_chol = triangular_form(self.to_standard @ parameters.factor, parameters.lam_chol)
        least = LEAST_PIVOT * np.maximum(np.linalg.norm(factor, axis=1), parameters.sigma)
        return factor + np.diag(np.maximum(least - factor.diagonal(), 0.0)), lam_chol

    def vanished(self, parameters: MixedParameters) -> tuple[Mask, bool]:
        """Which pivots of the factor are zero, and whether rho is."""
        panel = self.panel
        pivots = (
            (parameters.factor.diagonal() / panel.resolution(parameters)) ** 2
            * len(panel.x)
            / math.sqrt(len(panel.groups))
        )
        links = panel.links(parameters.rho)
        return pivots < _UNSEEN, links is not None and bool(np.linalg.norm(links) < _UNSEEN)

    def is_zero(self, parameters: MixedParameters) -> Mask:
        """Which effects have no variance."""
        variances = ((self.to_standard @ parameters.factor / self.panel.resolution(parameters)) ** 2).sum(axis=1)
        return np.asarray(variances * len(self.panel.x) / math.sqrt(len(self.panel.groups)) < _UNSEEN)

    def has_no_scale(self, parameters: MixedParameters) -> bool:
        return self.panel.scale_may_vanish and parameters.sigma < 3 * least_sigma(self.panel.resolution(parameters))

    def off_boundary(self, parameters: MixedParameters) -> MixedParameters:
        """A start near `parameters`. The boundary is stationary, so a climb that starts on it would stay there."""
        resolution = self.panel.resolution(parameters)
        least = 0.2 * resolution * math.sqrt(len(self.panel.groups) ** 0.5 / len(self.panel.x))
        factor = parameters.factor + np.diag(np.maximum(least - parameters.factor.diagonal(), 0.0))
        rho = 0.0 if self.phi is None else max(parameters.rho, 0.01)
        return parameters._replace(factor=factor, sigma=max(parameters.sigma, 0.2 * resolution), rho=rho)

    def tied(self, factor: Array, lam: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """The slant that `lam` has in the axes of a factor of `cov_re` over `sizes`, and the chain rule to those two.

        With S the symmetric root of Sigma and N that of the covariance of ``S^-1 b``, the factor is ``S N Q`` for a
        rotation Q, and the slant is ``lam Q``. So ``N factor = (N S N) Q`` is a polar decomposition.
        """
        if len(lam) == 1:
            return lam, lambda by_lam_chol: (np.zeros((*by_lam_chol.shape, 1)), by_lam_chol)
        q, units = float(lam @ lam), self.sizes[:, None] / self.sizes.max()
        _, extra, _, (extra_slope, _) = Widening.at(q, 0.0)
        shrink, shrink_slope = extra / (1 + extra * q), (extra_slope - extra**2) / (1 + extra * q) ** 2
        narrow, whole = np.eye(len(lam)) - shrink * np.outer(lam, lam), units * factor
        rotation = polar_rotation(narrow @ whole)

        def pull_back(by_lam_chol: Array) -> tuple[Array, Array]:
            by_lam = by_lam_chol @ rotation.T
            torque = lam[:, None] * by_lam[..., None, :]
            by_product = sylvester(narrow @ whole @ rotation.T, torque - torque.mT) @ rotation
            by_narrow = by_product @ whole.T
            along = (by_narrow + by_narrow.mT) @ lam
            return units * (narrow @ by_product), by_lam - shrink * along - (along @ lam)[
                ..., None
            ] * shrink_slope * lam

        return lam @ rotation, pull_back


def in_cholesky_axes(root: Array, lam_chol: Array) -> tuple[Array, Array, Array]:
    """The triangular ``root @ turn``, ``lam_chol @ turn``, and the rotation `turn`."""
    turn, upper = np.linalg.qr(root.T)
    signs = np.copysign(1.0, upper.diagonal())
    return upper.T * signs, lam_chol @ (turn * signs), turn * signs
