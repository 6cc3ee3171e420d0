"""Imputation, residuals and simulation for the rows of a fitted mixed model.

In units of sigma, a row is ``residual + o = (loadings @ z + r) / sqrt(W)``: z are its group's effects, W its scale
variable, r its error, and o the response's offset from its anchor, which is a point of its censoring interval.
"""

import numpy as np

from ....gaussian.draws import Random
from ....runtime.arrays import Array
from ...data.dataset import Data, to_data_units
from ...inference.fitted import within_bounds
from ..e_step.groups import innovations
from ..e_step.lattice import LatticeGroups
from ..e_step.posterior import drawn_sqrt_w, log_tilted
from ..e_step.propagation import PropagationGroups
from .predictive import MixedPredictive


class FittedGroups:
    """Draws and conditional means of the fitted responses; `FittedRows` in inference/fitted.py defines them."""

    def __init__(self, predictive: MixedPredictive, data: Data) -> None:
        self.likelihood, self.parameters, self.inputs = predictive.likelihood, predictive.parameters, predictive.inputs
        self.panel, self.sigma, self.mixing = self.likelihood.panel, self.parameters.sigma, predictive.mixing
        self.data = data

    def new_draw(self, rng: Random) -> Array:
        panel, inputs, pattern = self.panel, self.inputs, self.panel.pattern
        z, e = rng.standard_normal((len(panel.groups), panel.q)), rng.standard_normal(len(panel.groups))
        z[z @ inputs.lam_chol + e < 0] *= -1  # reflecting z where it is not selected makes it skew-normal
        errors = rng.standard_normal(len(panel.x))
        for place in range(1, 0 if inputs.lag_corr is None else pattern.sizes.max()):  # the autoregression
            rows = pattern.starts[pattern.sizes > place] + place
            c = inputs.lag_corr[rows]  # type: ignore[index]
            errors[rows] = c * errors[rows - 1] + np.sqrt(1 - c**2) * errors[rows]
        errors += np.einsum("ti,ti->t", inputs.loadings[:, : panel.q], z[pattern.owners])
        for j in range(panel.q, panel.n_effects):  # the other factors' effects
            errors += (
                inputs.loadings[:, j] * rng.standard_normal(panel.n_levels[j])[panel.levels.codes[:, panel.factors[j]]]
            )
        errors /= np.sqrt(self.mixing.draws(rng, len(z)))[pattern.owners]
        offsets = self.sigma * (errors - inputs.residuals)
        values = panel.sample.on_model_scale(panel.by_data_row(panel.middle + offsets)[:, None])
        return to_data_units(values, self.data.log)

    def _drawn(self, rng: Random) -> tuple[Array, Array]:
        """A draw given the data of each row's error, times its group's sqrt(W), and of its offset from its anchor."""
        sqrt_w = drawn_sqrt_w(self.likelihood.integrator, self.inputs, self.mixing, rng)
        panel, likelihood = self.panel, self.likelihood
        groups = (
            likelihood.sampler()
            if panel.has_other_factors
            else LatticeGroups(panel.pattern, panel.q, likelihood.skewed)
        )
        errors, offsets = groups.draws(groups.scaled(self.inputs, sqrt_w), rng)
        return errors, offsets / sqrt_w[self.panel.pattern.owners]

    def means(self) -> Array:
        moments = self.likelihood.moments(self.parameters, 1)
        effects = np.einsum("ti,ti->t", self.inputs.loadings, moments.row_effects(self.panel.pattern.owners))
        return self.panel.on_model_scale(self.sigma * (moments.mean + effects - self.inputs.residuals))

    def conditional_draw(self, rng: Random) -> Array:
        return within_bounds(self.panel.on_model_scale(self.sigma * self._drawn(rng)[1]), self.data)

    def drawn_innovations(self, rng: Random) -> Array:
        """The innovations of one draw of the errors given the data; under the model they are independent N(0, 1)."""
        values = self.panel.by_data_row(innovations(self._drawn(rng)[0], self.inputs.lag_corr))[:, None]
        return np.where(self.data.kinds()["missing"], np.nan, values)

    def log_arithmetic_means(self) -> Array:
        """Under ``log=True``, the log of each response's mean given the data, from ``E[exp(t o)]``."""
        pattern, inputs, sample = self.panel.pattern, self.inputs, self.panel.sample
        stretch = np.ones(sample.n) if sample.stretch is None else sample.stretch[self.panel.rows, 0]  # var_weights
        t, integrator = self.sigma * sample.scale[0] / stretch, self.likelihood.integrator
        if isinstance(integrator, PropagationGroups):
            if not self.mixing.is_constant:
                raise ValueError(
                    "under log=True, with a finite nu and several grouping factors, impute is not offered: the "
                    "arithmetic means rest on the tail of each group's scale variable. Use impute_draws."
                )
            with np.errstate(all="ignore"):
                return self.panel.on_model_scale(
                    self.sigma * integrator.log_tilted_offsets(integrator.solved(inputs), t) / t
                )
        owners, latent = pattern.owners, ~pattern.exact
        infinite = latent & (inputs.upper == np.inf) & (not self.mixing.is_constant)  # heavy tails have no such mean
        logs, latent = np.where(infinite, np.inf, 0.0), latent & ~infinite
        places = np.cumsum(latent) - 1 - (np.cumsum(latent) - latent)[pattern.starts][owners]  # within the group
        with np.errstate(all="ignore"):
            whole = self.likelihood.moments(self.parameters, 0).loglikes
            for place in range(places.max() + 1):  # tilt one row of every group; the mean is a ratio of likelihoods
                rows, chosen = np.flatnonzero(latent & (places == place)), pattern.starts.copy()
                tilts = np.zeros(len(chosen))
                chosen[owners[rows]], tilts[owners[rows]] = rows, t[rows]
                correlations = 1.0 * (chosen[owners] == np.arange(len(owners)))  # of each error with the chosen one
                if (time := self.panel.time) is not None and inputs.lag_corr is not None:
                    correlations = inputs.lag_corr.max() ** (np.abs(time - time[chosen[owners]]) / self.panel.least_gap)
                tilted = log_tilted(integrator, inputs, self.mixing, chosen, tilts, correlations)
                logs[rows] = (tilted - whole)[owners[rows]] - (t * inputs.residuals)[rows]
        return self.panel.on_model_scale(self.sigma * logs / t)
