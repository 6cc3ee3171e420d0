"""The mixed model's public vector `params`: which are free, where each stands, and which lie on a boundary.

The q random effects b have the covariance `cov_re`; a pivot is a diagonal entry of its Cholesky `factor`. The errors
have the variance ``scale = sigma^2``, and the serial correlation `phi` a unit of time apart, or `rho` at the least gap.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...distributions.shape import Shape
from ...engines.roots import polar_rotation, sylvester
from ...engines.selection import Widening, triangular_form
from ...runtime.arrays import Array, Mask
from ..likelihood.basis import distinct_names
from ..skew.likelihood import ShapeLayout
from .panel import Panel
from .parameters import MixedGradient, MixedParameters, padded

# A pivot of the reported covariance is at least this share of its effect's standard deviation, or of the errors' if
# that is larger. That is finer than the search resolves, and keeps b an ESN, whose Sigma is positive definite.
LEAST_PIVOT = 3e-7
_NEGLIGIBLE = 2e-3  # a variance or correlation within this many standard errors of zero lies on the boundary
DEGENERATE_SIGMA = 1e-6  # a sigma, over the responses' spread, that only an unbounded likelihood leads to


def least_sigma(resolution: float) -> float:
    """The value that stands for a sigma of 0, at which the E-step is not defined; see `Panel.resolution`.

    It costs about ``1e-5 sqrt(rows)`` in log-likelihood at most. Below it, the score would be lost in rounding.
    """
    return min(3e-4, max(3e-3 * resolution, min(2 * DEGENERATE_SIGMA, resolution / 3)))


class MixedLayout(ShapeLayout):
    """Positions in `params`: `beta`, `cov_re`'s lower triangle by rows, `scale`, any free `phi`, `lam` and `nu`.

    With several random terms, `cov_re` here has a block for each, and only the entries within the blocks are `params`.
    """

    def __init__(self, panel: Panel, shape: Shape) -> None:
        k, q = panel.x.shape[1], panel.q
        self.panel, self.tril = panel, np.nonzero(np.tril(panel.same_term))
        self.beta, self.cov = slice(0, k), slice(k, k + len(self.tril[0]))
        self.scale, self.phi = self.cov.stop, None if panel.steps is None else self.cov.stop + 1
        first = self.scale + 1 + (self.phi is not None)
        self.scale_and_phi = slice(self.scale, first)
        super().__init__(shape, first, q)
        self.least_nu = 0.0 if shape.is_symmetric else 1.0  # skewed effects are located by their mean
        self.variances = k + np.flatnonzero(self.tril[0] == self.tril[1])  # the positions of the diagonal of cov_re
        # A fixed vector lam refers to the symmetric root of Sigma, so its `lam_chol` changes with the factor.
        self.has_fixed_lam_vector = q > 1 and shape.lam is not None and not shape.is_symmetric
        # `sizes` are standard deviations at which the effects would be as large as the sample's scale. `to_standard`
        # maps the effects of the orthonormal covariates to those of the data's, over `sizes`.
        self.sizes: Array = 1 / np.linalg.norm(np.linalg.inv(panel.to_effects), axis=0)
        self.to_standard: Array = panel.to_effects / self.sizes[:, None]

    def names(self, xnames: Sequence[str], re_names: Sequence[str]) -> list[str]:
        """The names of `params`, in the style of `MixedLM`."""
        pairs, q = np.transpose(self.tril).tolist(), self.panel.q
        extra = [f"{re_names[i]} Var" if i == j else f"{re_names[j]} x {re_names[i]} Cov" for i, j in pairs]
        extra += ["scale"] + ["phi"] * (self.phi is not None)
        extra += [f"lam[{name}]" if q > 1 else "lam" for name in re_names[:q] if self.shape.lam is None]
        return distinct_names(xnames, extra + ["nu"] * (self.shape.nu is None))

    def stands_alone(self, index: int) -> bool:
        """Whether this entry of `cov_re` is the variance of a term with one effect, and one coordinate gives it."""
        return not self.has_fixed_lam_vector and self.panel.same_term[self.tril[0][index - self.cov.start]].sum() == 1

    def cov_of(self, params: Array) -> Array:
        cov = np.zeros(self.panel.same_term.shape)
        cov[self.tril] = cov[self.tril[::-1]] = params[self.cov]
        return cov

    def joined(self, g: MixedGradient, factor: Array, phi: Array, lam: Array, nu_slope: float) -> Array:
        """Join derivatives into a vector in the order of `params`; `factor` is a whole matrix."""
        parts = [g.coef, factor[..., self.tril[0], self.tril[1]], g.sigma[..., None]]
        parts += [phi[..., None]] * (self.phi is not None) + [lam] * (self.shape.lam is None)
        if self.shape.nu is None and g.nu is not None:
            parts.append(nu_slope * g.nu[..., None])
        return np.concatenate(parts, -1)

    def reported_factor(self, parameters: MixedParameters) -> tuple[Array, Array]:
        """The Cholesky factor of `cov_re` over `sizes`, and `lam_chol` in its axes."""
        factor, lam_chol = triangular_form(self.to_standard @ parameters.factor, parameters.full_lam_chol)
        least = LEAST_PIVOT * np.maximum(np.linalg.norm(factor, axis=1), parameters.sigma)
        return factor + np.diag(np.maximum(least - factor.diagonal(), 0.0)), lam_chol[: self.panel.q]

    def _is_negligible(self, variances: Array, parameters: MixedParameters) -> Mask:
        """Whether each variance of an effect is far below the standard error that it would have at 0."""
        standard_error = self.panel.resolution(parameters) ** 2 * np.sqrt(self.panel.n_levels) / len(self.panel.x)
        return variances < _NEGLIGIBLE * standard_error

    def zero_pivots(self, parameters: MixedParameters) -> Mask:
        return self._is_negligible(parameters.factor.diagonal() ** 2, parameters)

    def zero_variances(self, parameters: MixedParameters) -> Mask:
        return self._is_negligible(((self.to_standard @ parameters.factor) ** 2).sum(axis=1), parameters)

    def has_zero_rho(self, parameters: MixedParameters) -> bool:
        lag_corr = self.panel.lag_corr(parameters.rho)
        return lag_corr is not None and bool(np.linalg.norm(lag_corr) < _NEGLIGIBLE)

    def has_no_scale(self, parameters: MixedParameters) -> bool:
        return self.panel.scale_may_vanish and parameters.sigma < 3 * least_sigma(self.panel.resolution(parameters))

    def off_boundary(self, parameters: MixedParameters) -> MixedParameters:
        """A start near `parameters` but off the boundary, which is stationary, so a search would never leave it."""
        resolution = self.panel.resolution(parameters)
        least = 0.2 * resolution * np.sqrt(self.panel.n_levels**0.5 / len(self.panel.x))
        factor = parameters.factor + np.diag(np.maximum(least - parameters.factor.diagonal(), 0.0))
        rho = 0.0 if self.phi is None else max(parameters.rho, 0.01)
        return parameters._replace(factor=factor, sigma=max(parameters.sigma, 0.2 * resolution), rho=rho)

    def lam_chol_of(self, factor: Array, lam: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """Rotate `lam` to the axes of a factor of `cov_re` over `sizes`; also return the chain rule to those two.

        With S the symmetric root of b's Sigma and N that of the covariance of ``S^-1 b``, the factor is ``S N Q`` for a
        rotation Q, and `lam_chol` is ``lam Q``. So ``N factor = (N S N) Q`` is a polar decomposition.
        """
        q, size = len(lam), len(factor)
        if q == 1:
            return lam, lambda by_lam_chol: (np.zeros((*by_lam_chol.shape[:-1], size, size)), by_lam_chol)
        length2, units = float(lam @ lam), self.sizes[:q, None] / self.sizes[:q].max()
        _, extra, _, (extra_slope, _) = Widening.at(length2, 0.0)  # N = I - shrink lam lam' = (I + extra lam lam')^-1
        shrink, shrink_slope = extra / (1 + extra * length2), (extra_slope - extra**2) / (1 + extra * length2) ** 2
        narrow, whole = np.eye(len(lam)) - shrink * np.outer(lam, lam), units * factor[:q, :q]
        rotation = polar_rotation(narrow @ whole)

        def pull_back(by_lam_chol: Array) -> tuple[Array, Array]:
            by_lam = by_lam_chol @ rotation.T  # a name by_a is the derivative in a
            by_rotation = lam[:, None] * by_lam[..., None, :]
            by_product = sylvester(narrow @ whole @ rotation.T, by_rotation - by_rotation.mT) @ rotation
            by_narrow = by_product @ whole.T
            along = (by_narrow + by_narrow.mT) @ lam
            by_lam = by_lam - shrink * along - (along @ lam)[..., None] * shrink_slope * lam
            return padded(padded(units * (narrow @ by_product), size).mT, size).mT, by_lam

        return lam @ rotation, pull_back


def in_cholesky_axes(factor: Array, lam_chol: Array) -> tuple[Array, Array, Array]:
    """The triangular ``factor @ rotation``, ``lam_chol @ rotation``, and the `rotation`."""
    rotation, upper = np.linalg.qr(factor.T)
    signs, q = np.copysign(1.0, upper.diagonal()), len(lam_chol)
    return upper.T * signs, lam_chol @ (rotation * signs)[:q, :q], rotation * signs
