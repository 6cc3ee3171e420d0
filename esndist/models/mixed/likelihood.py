"""The censored mixed model's log-likelihood, a sum over groups, and its score by Fisher's identity from an E-step.

A row is ``x @ coef + x_re @ b + sigma r``, with standard normal errors r and effects ``b = sigma_root @ z - shift``.
The z are standard normal; a skew selects those with ``lam_chol @ z + e > 0``, for a standard normal e. A name ``by_a``
is a derivative in a. likelihood/protocols.py defines the methods, and the levels of an E-step's accuracy.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...runtime.arrays import Array, Ints
from ..likelihood.mixture import MixtureIntegrator
from ..likelihood.protocols import EStep
from ..skew.likelihood import SkewLikelihood
from .centred_coordinates import MixedCentred
from .e_step.groups import E, GroupIntegrator, GroupMoments, Z, precision_times, squared_innovations
from .e_step.importance import SampledGroups
from .e_step.posterior import posterior
from .e_step.propagation import PropagationGroups
from .layout import MixedLayout
from .panel import Panel
from .parameters import MixedGradient, MixedParameters
from .reported_coordinates import MixedReported


def group_loglikes(panel: Panel, parameters: MixedParameters, moments: GroupMoments, skewed: bool) -> Array:
    """Each group's log-likelihood in the data's units, which for a skew is divided by P(selection) = 1/2."""
    log_sigmas = panel.pattern.n_exact * math.log(parameters.sigma)
    return np.asarray(moments.loglikes + panel.log_jacobians - log_sigmas + skewed * math.log(2))


class MixedExpectation:
    """The result of one E-step: the log-likelihood and its derivatives. `e_step` repeats it at other parameters."""

    def __init__(self, panel: Panel, parameters: MixedParameters, moments: GroupMoments, skewed: bool, e_step: EStep):
        self.panel, self.parameters, self.moments, self.e_step = panel, parameters, moments, e_step
        self.skewed = skewed
        self.loglike = float((panel.counts * group_loglikes(panel, parameters, moments, skewed)).sum())
        self.error = moments.error * panel.counts.max()
        self.noise = self.error + 4e-15 * (abs(self.loglike) + len(panel.x) / min(parameters.sigma, 1.0))  # rounding

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array, Array]:
        """By row: the score in its location, the mean of that score times z, and its part in those of sigma and rho."""
        panel, parameters, moments = self.panel, self.parameters, self.moments
        lag_corr = panel.lag_corr(parameters.rho)
        squares, by_rho = squared_innovations(moments, lag_corr), np.zeros(len(panel.x))
        if lag_corr is not None and panel.steps is not None:
            # The derivative in the correlation c of -(log(1 - c^2) + the squared innovation) / 2.
            by_c = (lag_corr * (1 - squares - np.roll(moments.square, 1)) + moments.lagged) / (1 - lag_corr**2)
            by_rho = by_c * panel.follows * panel.steps * parameters.rho ** (panel.steps - 1)
        location, with_z = (precision_times(m, lag_corr) / parameters.sigma for m in (moments.mean, moments.with_z))
        if moments.with_others is not None:
            with_z = np.hstack([with_z, moments.with_others / parameters.sigma])
        return location, with_z, (squares - 1) / parameters.sigma, by_rho

    def gradient(self) -> MixedGradient:
        (location, with_z, sigma, rho), panel = self._by_row, self.panel
        counts, by_row = panel.counts, panel.row_counts  # the frequency weights
        if panel.sample.is_weighted:
            location, with_z = by_row * location, by_row[:, None] * with_z
        e_z = counts @ self.moments.seconds[:, E, Z]  # E[e z], the selection's part in the score of lam_chol
        mean = location @ panel.x_re  # the score in the location of b
        nu = None if self.moments.nu_scores is None else counts @ self.moments.nu_scores
        return self._gradient(location @ panel.x, mean, panel.x_re.T @ with_z, e_z, by_row @ sigma, by_row @ rho, nu)

    def log_shift_score(self, mean: Array | None = None) -> Array:
        """The score in the log of the effects' shift, from that in their location, `mean`; by default, the total."""
        mean = self._by_row[0] @ self.panel.x_re if mean is None else mean
        return -self.parameters.widening.shift * (mean @ (self.parameters.factor @ self.parameters.full_lam_chol))

    def unit_gradients(self) -> Iterator[tuple[Ints, MixedGradient]]:
        (location, with_z, sigma, rho), panel = self._by_row, self.panel
        sums, e_z = panel.pattern.sums, self.moments.seconds[:, E, Z]
        coef, mean = (sums(location[:, None] * columns) for columns in (panel.x, panel.x_re))
        by_root = panel.pattern.products(panel.x_re, with_z)
        yield panel.groups, self._gradient(coef, mean, by_root, e_z, sums(sigma), sums(rho), self.moments.nu_scores)

    def _gradient(
        self, coef: Array, mean: Array, by_root: Array, e_z: Array, sigma: Any, rho: Any, nu: Any
    ) -> MixedGradient:
        """The chain rule from b's location ``-shift d`` (`mean`) and ``sigma_root = factor + extra d lam_chol'``."""
        factor, lam_chol = self.parameters.factor, self.parameters.full_lam_chol
        d, (shift, extra, shift_slopes, extra_slopes) = factor @ lam_chol, self.parameters.widening
        along = by_root @ lam_chol
        by_d = extra * along - shift * mean
        by_length = (extra_slopes[0] * along - shift_slopes[0] * mean) @ d  # in lam_chol @ lam_chol
        by_lam_chol = by_d @ factor + extra * (d @ by_root) + by_length[..., None] * (2 * lam_chol)
        by_lam_chol = e_z + by_lam_chol[..., : self.panel.q]
        if nu is not None:  # nu also moves the effects' location, so that their mean stays zero
            wider, slope = self.parameters.mixing.mean_widening
            nu = np.asarray(nu + self.log_shift_score(mean) * (slope / wider))
        by_factor = by_root + by_d[..., None] * lam_chol
        return MixedGradient(coef, by_factor, by_lam_chol, np.asarray(sigma), np.asarray(rho), nu)

    def coef_hessian(self, base: Array) -> Array:
        """The Hessian along the columns of `base`, by differences: a closed form needs every two rows' covariance."""
        hessian = np.full(base.shape, np.nan)
        step = max(1e-4, 0.2 * (self.error / len(self.panel.groups)) ** (1 / 3))  # balances step^2 and error / step
        coef, resolution = self.parameters.coef, self.panel.resolution(self.parameters)
        for j, move in enumerate(base.T):
            length = step * resolution / np.linalg.norm(move)
            up, down = (self.e_step(self.parameters._replace(coef=coef + side * length * move)) for side in (1, -1))
            if up and down:
                hessian[j] = (up.gradient().coef - down.gradient().coef) @ base / (2 * length)
        return hessian


class MixedLikelihood(SkewLikelihood):
    """The likelihood of the panel's standardised data. Its `n` units are the first factor's groups."""

    reported: MixedReported

    def __init__(self, panel: Panel, shape: Shape) -> None:
        self.panel, self.shape, self.skewed = panel, shape, not shape.is_symmetric
        self.integrator = panel.integrator(self.skewed)
        self.counts: Array = panel.by_data_group(panel.counts)
        self.n, self.n_skews, self.has_units = float(self.counts.sum()), panel.q, not panel.is_crossed
        self.is_normal = not (self.skewed or shape.is_scale_mixture or panel.pattern.bounded.any())  # and uncensored
        self.is_approximate = isinstance(self.integrator, PropagationGroups) and any(self.integrator.is_approximate)
        self.levels, self.finest = self.integrator.levels, self.integrator.finest
        self.has_draft = shape.is_scale_mixture and self.levels == 1  # a quicker rule over the scale variable
        self.layout: MixedLayout = MixedLayout(panel, shape)
        self.reported = MixedReported(self.layout)

    def coordinates_near(self, parameters: MixedParameters, e_step: EStep) -> MixedCentred:
        return MixedCentred(self.layout, parameters)

    def e_step(self, parameters: MixedParameters, level: int, for_curvature: bool = False) -> EStep:
        with np.errstate(all="ignore"):
            near = self.panel.inputs(parameters)
            integrate = MixtureIntegrator(self.integrator).planned(near, parameters.mixing, level, for_curvature)

        def expectation(parameters: MixedParameters) -> MixedExpectation | None:
            try:
                with np.errstate(all="ignore"):  # a trial step may be absurd, and is then refused
                    moments = integrate(self.panel.inputs(parameters), parameters.mixing)
                    found = MixedExpectation(self.panel, parameters, moments, self.skewed, expectation)
                    return found if math.isfinite(found.loglike + found.error + moments.square.sum()) else None
            except np.linalg.LinAlgError:
                return None

        return expectation

    def moments(self, parameters: MixedParameters, order: int = 2) -> GroupMoments:
        """The effects' and errors' moments given the data, up to an order, as accurately as they are ever reported."""
        return posterior(self.integrator, self.panel.inputs(parameters), parameters.mixing, order).moments

    def _loglikes_by(self, integrator: GroupIntegrator, parameters: MixedParameters) -> tuple[Array, float]:
        panel = self.panel
        moments = posterior(integrator, panel.inputs(parameters), parameters.mixing, 0).moments
        loglikes = panel.by_data_group(group_loglikes(panel, parameters, moments, self.skewed))
        return self.counts * loglikes, moments.error * panel.counts.max()

    def sampler(self) -> SampledGroups:
        return SampledGroups(self.panel.pattern, self.panel.levels, self.skewed)

    def loglikes(self, parameters: MixedParameters) -> tuple[Array, float]:
        return self._loglikes_by(self.sampler() if self.is_approximate else self.integrator, parameters)

    def correction(self) -> Callable[[MixedParameters], float]:
        sampler = self.sampler()
        sampler.for_slope = True

        def difference(parameters: MixedParameters) -> float:
            sampled, approximate = (self._loglikes_by(way, parameters)[0] for way in (sampler, self.integrator))
            return float((sampled - approximate).sum())

        return difference
