"""The mixed model's coordinates: those that it climbs in, and `params` in standard units."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...engines.roots import polar_rotation
from ...engines.selection import Widening, lam_of, triangular_form
from ...gaussian.box import triangular
from ...optimize.transforms import stretch_length, unstretch_length
from ...runtime.jit import Array, Mask
from ..likelihood.protocols import LEAST_NU, GlobalCoordinates, PullBack, nu_at, nu_coordinates
from ..regression.layout import distinct_names
from ..regression.reported_coordinates import sylvester
from .panel import Panel
from .parameters import MixedGradient, MixedLaw

# A pivot of the reported covariance is at least this share of its effect's standard deviation, or of one that could be
# seen. That is finer than the search resolves, and keeps b an ESN, whose Sigma must be positive definite.
_LEAST = 3e-7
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
        self.least_nu = 0.0 if shape.is_normal else 1.0  # skewed effects are located by their mean
        self.is_tied = q > 1 and shape.lam is not None and not shape.is_normal  # the slant then turns with the factor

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

    def reported(self, law: MixedLaw) -> tuple[Array, Array]:
        """The Cholesky factor of `cov_re` over `sizes`, and the slant in its axes."""
        factor, slant = triangular_form(self.to_standard @ law.factor, law.slant)
        least = _LEAST * np.maximum(np.linalg.norm(factor, axis=1), law.sigma)
        return factor + np.diag(np.maximum(least - factor.diagonal(), 0.0)), slant

    def vanished(self, law: MixedLaw) -> tuple[Mask, bool]:
        """Which pivots of the factor are zero, and whether rho is."""
        panel = self.panel
        pivots = (law.factor.diagonal() / panel.resolution(law)) ** 2 * len(panel.x) / math.sqrt(len(panel.groups))
        links = panel.links(law.rho)
        return pivots < _UNSEEN, links is not None and bool(np.linalg.norm(links) < _UNSEEN)

    def is_zero(self, law: MixedLaw) -> Mask:
        """Which effects have no variance."""
        variances = ((self.to_standard @ law.factor / self.panel.resolution(law)) ** 2).sum(axis=1)
        return np.asarray(variances * len(self.panel.x) / math.sqrt(len(self.panel.groups)) < _UNSEEN)

    def has_no_scale(self, law: MixedLaw) -> bool:
        return self.panel.scale_may_vanish and law.sigma < 3 * least_sigma(self.panel.resolution(law))

    def off_boundary(self, law: MixedLaw) -> MixedLaw:
        """A start near `law`. The boundary is stationary, so a climb that starts on it would stay there."""
        resolution = self.panel.resolution(law)
        least = 0.2 * resolution * math.sqrt(len(self.panel.groups) ** 0.5 / len(self.panel.x))
        factor = law.factor + np.diag(np.maximum(least - law.factor.diagonal(), 0.0))
        rho = 0.0 if self.phi is None else max(law.rho, 0.01)
        return law._replace(factor=factor, sigma=max(law.sigma, 0.2 * resolution), rho=rho)

    def tied(self, factor: Array, lam: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """The slant that `lam` has in the axes of a factor of `cov_re` over `sizes`, and the chain rule to those two.

        With S the symmetric root of Sigma and N that of the covariance of ``S^-1 b``, the factor is ``S N Q`` for a
        rotation Q, and the slant is ``lam Q``. So ``N factor = (N S N) Q`` is a polar decomposition.
        """
        if len(lam) == 1:
            return lam, lambda by_slant: (np.zeros((*by_slant.shape, 1)), by_slant)
        q, units = float(lam @ lam), self.sizes[:, None] / self.sizes.max()
        _, extra, _, (extra_slope, _) = Widening.at(q, 0.0)
        shrink, shrink_slope = extra / (1 + extra * q), (extra_slope - extra**2) / (1 + extra * q) ** 2
        narrow, whole = np.eye(len(lam)) - shrink * np.outer(lam, lam), units * factor
        rotation = polar_rotation(narrow @ whole)

        def pull_back(by_slant: Array) -> tuple[Array, Array]:
            by_lam = by_slant @ rotation.T
            torque = lam[:, None] * by_lam[..., None, :]
            by_product = sylvester(narrow @ whole @ rotation.T, torque - torque.mT) @ rotation
            by_narrow = by_product @ whole.T
            along = (by_narrow + by_narrow.mT) @ lam
            return units * (narrow @ by_product), by_lam - shrink * along - (along @ lam)[
                ..., None
            ] * shrink_slope * lam

        return lam @ rotation, pull_back


def _in_cholesky_axes(root: Array, slant: Array) -> tuple[Array, Array, Array]:
    """The triangular ``root @ turn``, ``slant @ turn``, and the rotation `turn`."""
    turn, upper = np.linalg.qr(root.T)
    signs = np.copysign(1.0, upper.diagonal())
    return upper.T * signs, slant @ (turn * signs), turn * signs


class MixedDirect(GlobalCoordinates):
    """`params`, but for an affine change of units."""

    def __init__(self, layout: MixedLayout) -> None:
        self.layout, self.n_coef, self.base = layout, layout.beta.stop, np.eye(layout.beta.stop)
        self.n_last = int(layout.shape.nu is None)

    def scales(self, theta: Array) -> Array:
        layout, scales, cov = self.layout, np.hypot(1, theta), self.layout.cov_of(theta)
        spread = np.sqrt(np.abs(cov.diagonal()))
        least = max(np.linalg.eigvalsh(cov / np.outer(spread, spread))[0], 1e-4) if spread.all() else 1.0
        scales[layout.beta], scales[layout.scale] = math.sqrt(theta[layout.scale] + cov.trace()), theta[layout.scale]
        if layout.panel.scale_may_vanish:
            scales[layout.scale] = layout.panel.resolution(self.nearest_law(theta)) ** 2
        spread = np.maximum(spread, 0.03 * math.sqrt(scales[layout.scale]))
        scales[layout.cov] = np.outer(spread, spread)[layout.lower] * min(1.0, 30 * least)
        if layout.phi is not None:
            phi = max(theta[layout.phi], 1e-2 ** (1 / layout.panel.gap), 1e-300)
            scales[layout.phi] = phi * min(-math.log(phi), 1.0)
        return scales

    def range_of(self, index: int) -> tuple[float, float]:
        layout = self.layout
        variances = layout.cov.start + np.flatnonzero(layout.lower[0] == layout.lower[1])
        if index == layout.phi:
            return 0.0, 1.0
        if index == layout.lam.stop:
            return layout.least_nu, math.inf
        return (0.0 if index == layout.scale or index in variances else -math.inf), math.inf

    def to_hold(self, index: int, value: float, near: MixedLaw) -> tuple[Any, float]:
        """The climb's own coordinates, where one of them is the parameter: those can reach the boundary."""
        layout = self.layout
        if index < self.n_coef:
            return _ToHold(layout, near), value
        if index == layout.scale:
            free = _ToHold(layout, near)
            return free, free.scale_coordinate(math.sqrt(value / self.units[1][index, index]))
        if index == layout.phi:
            return _ToHold(layout, near), math.atanh(value ** (layout.panel.gap / 2))
        if layout.panel.q == 1 and index == layout.cov.start:
            free = _ToHold(layout, near)
            return free, math.sqrt(value) / (free.unit @ layout.panel.to_effects).item()
        return self, value

    def nearest_law(self, theta: Array) -> MixedLaw:
        """Also just beyond a singular `cov_re` or a `scale` of 0, where a difference quotient may step."""
        return self._located(theta, self._factor(theta)[0])[0]

    def _factor(self, theta: Array) -> tuple[Array, bool]:
        """The Cholesky factor as `reported` has it, and whether `cov_re` is positive semidefinite, to rounding."""
        cov, valid = self.layout.cov_of(theta), True
        factor = np.zeros(cov.shape)
        for j in range(len(cov)):
            column, least = (
                cov[j:, j] - factor[j:, :j] @ factor[j, :j],
                _LEAST**2 * max(cov[j, j], theta[self.layout.scale]),
            )
            valid = valid and column[0] > -least
            column[0] = max(column[0], least / 4)
            factor[j:, j] = column / math.sqrt(column[0])
        return factor, valid

    def locate(self, theta: Array) -> tuple[MixedLaw, PullBack] | None:
        layout = self.layout
        if not (theta[layout.scale] > 0 and (layout.phi is None or 0 <= theta[layout.phi] < 1)):
            return None
        factor, valid = self._factor(theta)
        return self._located(theta, factor) if valid and layout.nu_of(theta) > layout.least_nu else None

    def _located(self, theta: Array, factor: Array) -> tuple[MixedLaw, PullBack]:
        layout, gap = self.layout, self.layout.panel.gap
        sigma, phi = math.sqrt(abs(theta[layout.scale])), 0.0 if layout.phi is None else abs(float(theta[layout.phi]))
        (slant, untie), nu = layout.tied(factor, layout.lam_of(theta)), layout.nu_of(theta)
        own, own_slant, turn = _in_cholesky_axes(np.asarray(np.linalg.solve(layout.to_standard, factor)), slant)

        def pull_back(g: MixedGradient) -> Array:
            # The likelihood does not change as the factor and the slant turn together, so `turn` may be held.
            by_factor, by_lam = untie(g.slant @ turn.T)
            by_factor = by_factor + np.linalg.inv(layout.to_standard).T @ g.factor @ turn.T
            inverse, half = np.linalg.inv(factor), 1 - np.eye(len(factor)) / 2
            by_cov = inverse.T @ (np.tril(factor.T @ by_factor) * half) @ inverse  # through Cholesky's method
            with np.errstate(divide="ignore"):
                by_phi = g.rho * gap * np.float64(phi) ** (gap - 1)
            g, nu_slope = g._replace(sigma=g.sigma / (2 * sigma)), float(not layout.shape.nu_ran_off(nu))
            return layout.joined(g, (by_cov + by_cov.mT) * half, by_phi, by_lam, nu_slope)

        return MixedLaw(theta[layout.beta], own, own_slant, sigma, phi**gap, nu), pull_back

    def theta_of(self, law: MixedLaw) -> Array:
        layout = self.layout
        factor, slant = layout.reported(law)
        parts: list[Any] = [law.coef, (factor @ factor.T)[layout.lower], [law.sigma**2]]
        if layout.phi is not None:
            parts.append([self._phi(law)])
        if layout.shape.lam is None:
            parts.append(lam_of(layout.sizes[:, None] * law._replace(factor=factor, slant=slant).effects()[0], slant))
        return np.concatenate([*parts, [law.nu] * (layout.shape.nu is None)])

    def _phi(self, law: MixedLaw) -> float:
        gap = self.layout.panel.gap
        phi = float(law.rho ** (1 / gap))
        if abs(phi**gap - law.rho) > 1e-6 * (1 - law.rho) and not self.layout.vanished(law)[1]:
            raise ValueError(
                f"in this unit of time a float cannot hold phi: errors {gap:g} apart have a correlation of "
                f"{law.rho:.3g}. Rescale time, so that its gaps are nearer to 1."
            )
        return phi

    @cached_property
    def units(self) -> tuple[Array, Array, Array]:
        """`offset`, `matrix` and its inverse, with ``params = offset + matrix @ theta``."""
        layout, sample = self.layout, self.layout.panel.sample
        offset, sizes, beta = np.zeros(layout.size), np.ones(layout.size), layout.beta
        sizes[layout.cov], sizes[layout.scale] = (
            np.outer(layout.sizes, layout.sizes)[layout.lower],
            sample.scale[0] ** 2,
        )
        offset[beta], matrix, inverse = sample.origin[:, 0], np.diag(sizes), np.diag(1 / sizes)
        matrix[beta, beta], inverse[beta, beta] = sample.to_beta * sample.scale, sample.from_beta / sample.scale
        return offset, matrix, inverse


class MixedCentred:
    """Coefficients, the factor of `cov_re`, the log of sigma, and numbers for rho, the skew and nu.

    Each boundary is an ordinary point: the factor's pivots may pass through zero, ``rho = tanh(u)^2``, and the skew
    turns back at its limit. The first two are measured against what one group tells of them at the law `near`.
    Where the maximum may be at a sigma of 0, ``sigma = hypot(least, resolution u)`` takes the place of ``exp(u)``. The
    variance ``least^2`` is then uncorrelated, or a climb would take rho to 1 to be rid of it.
    """

    def __init__(self, layout: MixedLayout, near: MixedLaw) -> None:
        panel, self.layout, self.near = layout.panel, layout, near
        pattern, n = panel.pattern, len(panel.groups)
        self._resolution = panel.resolution(near)
        self._least_sigma = least_sigma(self._resolution) if panel.scale_may_vanish else None
        self.unit = triangular(
            np.hstack([near.factor, self._resolution * math.sqrt(n / len(panel.x)) * np.eye(panel.q)])
        )
        # With independent errors and nothing censored, a group tells x' (sigma^2 I + loadings loadings')^-1 x.
        sigma = max(near.sigma, 0.1 * self._resolution)
        loadings = panel.z @ near.factor / sigma
        inner, cross = np.eye(panel.q) + pattern.products(loadings, loadings), pattern.products(loadings, panel.x)
        effects = np.linalg.solve(inner, cross)
        left = panel.x - np.einsum("ti,tik->tk", loadings, effects[pattern.owners])
        told = triangular(np.vstack([left, *effects.swapaxes(0, 1)]).T) / (sigma * math.sqrt(n))
        self.base: Array = np.asarray(np.linalg.inv(told.T))
        # A tied slant jumps as a pivot changes sign, so there the pivots are squares, which turn back at zero.
        self._squared = layout.cov.start + np.flatnonzero((layout.lower[0] == layout.lower[1]) & layout.is_tied)

    def scale_coordinate(self, sigma: float) -> float:
        if self._least_sigma is None:
            return math.log(sigma)
        return math.sqrt(max(sigma**2 - self._least_sigma**2, 0.0)) / self._resolution

    def _sigma(self, u: float) -> tuple[float, float]:
        """The inverse of `scale_coordinate`, and its slope."""
        if self._least_sigma is None:
            return math.exp(u), math.exp(u)
        sigma = math.hypot(self._least_sigma, self._resolution * u)
        return sigma, self._resolution**2 * u / sigma

    def _correlated_share(self, sigma: float) -> float:
        """Of the errors' variance. It multiplies rho."""
        return 1.0 if self._least_sigma is None else 1 - (self._least_sigma / sigma) ** 2

    def scales(self, theta: Array) -> Array:
        return np.ones(len(theta))

    def unit_information(self) -> Array:
        layout, information = self.layout, np.ones(self.layout.size)
        information[layout.scale : layout.lam.start] = len(layout.panel.x) / len(layout.panel.groups)
        information[layout.lam] = 0.05
        return information

    def _relative(self, theta: Array) -> Array:
        relative = np.zeros(self.unit.shape)
        entries = theta.copy()
        entries[self._squared] **= 2
        relative[self.layout.lower] = entries[self.layout.cov]
        return relative

    def at_singularity(self, theta: Array) -> list[int]:
        """A pivot that is zero takes with it the rest of its column, and the skew along it."""
        layout, located = self.layout, self.locate(theta)
        assert located is not None
        pivots, no_rho = layout.vanished(located[0])
        found = (layout.cov.start + np.flatnonzero(pivots[layout.lower[1]])).tolist()
        found += (layout.lam.start + np.flatnonzero(pivots)).tolist() if layout.shape.lam is None else []
        if layout.has_no_scale(located[0]):  # and so no correlation of the errors either
            return [*found, *range(layout.scale, layout.lam.start)]
        return found + ([layout.phi] if no_rho else [])  # type: ignore[no-any-return]

    def is_stale(self, theta: Array) -> bool:
        layout, relative = self.layout, self._relative(theta)
        law = self.near._replace(factor=self.unit @ relative, sigma=self._sigma(theta[layout.scale])[0])
        return bool(abs(math.log(layout.panel.resolution(law) / self._resolution)) > 1 or np.abs(relative).max() > 4)

    def locate(self, theta: Array) -> tuple[MixedLaw, PullBack] | None:
        layout, shape = self.layout, self.layout.shape
        u = 0.0 if layout.phi is None else float(theta[layout.phi])
        nu, nu_slope = nu_at(shape, theta)
        if abs(theta[layout.scale]) > 30 or abs(u) > 17 or (shape.nu is None and nu < layout.least_nu + LEAST_NU):
            return None
        relative, tanh = self._relative(theta), math.tanh(u)
        sigma, sigma_slope = self._sigma(theta[layout.scale])
        share = self._correlated_share(sigma)
        signs = np.copysign(1.0, relative.diagonal())  # turning an axis round changes nothing
        law = MixedLaw(
            self.base @ theta[layout.beta], self.unit @ relative * signs, 0 * signs, sigma, share * tanh**2, nu
        )
        if shape.lam is None:
            slant, unstretched = stretch_length(theta[layout.lam], shape.lam_limit)
            law = law._replace(slant=slant * signs)
        elif not shape.is_normal:
            reported = layout.reported(law)[0]
            turn = _in_cholesky_axes(layout.to_standard @ law.factor, law.slant)[2]
            slant, untie = layout.tied(reported @ turn.T, shape.lam)
            law = law._replace(slant=slant)

        def pull_back(g: MixedGradient) -> Array:
            by_factor, by_lam = g.factor, g.slant
            if shape.lam is None:
                by_lam = unstretched(g.slant * signs)
            elif not shape.is_normal:
                by_factor = by_factor + layout.to_standard.T @ untie(g.slant)[0]
            by_sigma = g.sigma + g.rho * (tanh**2 * 2 * (1 - share) / sigma)
            g = g._replace(coef=g.coef @ self.base, sigma=by_sigma * sigma_slope, rho=g.rho * share)
            out = layout.joined(
                g, self.unit.T @ by_factor * signs, g.rho * (2 * tanh * (1 - tanh**2)), by_lam, nu_slope
            )
            out[..., self._squared] *= 2 * theta[self._squared]
            return out

        return law, pull_back

    def theta_of(self, law: MixedLaw) -> Array:
        layout = self.layout
        relative = np.linalg.solve(self.unit, law.factor)[layout.lower]
        parts: list[Any] = [np.linalg.solve(self.base, law.coef), relative, [self.scale_coordinate(law.sigma)]]
        if layout.phi is not None:
            share = self._correlated_share(law.sigma)
            parts.append([math.atanh(math.sqrt(law.rho / share if law.rho < share else law.rho))])
        if layout.shape.lam is None:
            parts.append(unstretch_length(law.slant, layout.shape.lam_limit))
        theta = np.concatenate([*parts, nu_coordinates(layout.shape, law.nu)])
        theta[self._squared] = np.sqrt(theta[self._squared])
        return theta


class _ToHold(MixedCentred):
    """For a profile."""

    @property
    def units(self) -> tuple[Array, Array, None]:
        """Of the coefficients; the other coordinates stand for themselves."""
        (offset, matrix, _), beta, own = MixedDirect(self.layout).units, self.layout.beta, np.eye(self.layout.size)
        own[beta, beta] = matrix[beta, beta] @ self.base
        return offset, own, None

    def theta_of(self, law: MixedLaw) -> Array:
        return super().theta_of(self.layout.off_boundary(law))
