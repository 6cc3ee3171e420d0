"""Imputation, residuals and simulation for the rows of a fitted mixed model.

In units of sigma, a row is ``residual + o = (loadings @ z + r) / sqrt(W)``: z are its group's effects, W its scale
variable, r its error, and o the response's offset from its anchor, which is a point of its censoring interval.
"""

import numpy as np

from ....gaussian.draws import Random
from ....runtime.arrays import Array
from ...data.dataset import Data, to_data_units
from ...inference.fitted import within_bounds
from ..e_step.groups import ONE, Z, innovations
from ..e_step.lattice import LatticeGroups
from ..e_step.posterior import drawn_sqrt_w, log_tilted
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
        errors += np.einsum("ti,ti->t", inputs.loadings, z[pattern.owners])
        errors /= np.sqrt(self.mixing.draws(rng, len(z)))[pattern.owners]
        offsets = self.sigma * (errors - inputs.residuals)
        values = panel.sample.on_model_scale(panel.by_data_row(panel.middle + offsets)[:, None])
        return to_data_units(values, self.data.log)

    def _drawn(self, rng: Random) -> tuple[Array, Array]:
        """A draw given the data of each row's error, times its group's sqrt(W), and of its offset from its anchor."""
        sqrt_w = drawn_sqrt_w(self.likelihood.integrator, self.inputs, self.mixing, rng)
        groups = LatticeGroups(self.panel.pattern, self.panel.q, self.likelihood.skewed)
        errors, offsets = groups.draws(groups.scaled(self.inputs, sqrt_w), rng)
        return errors, offsets / sqrt_w[self.panel.pattern.owners]

    def means(self) -> Array:
        moments = self.likelihood.moments(self.parameters, 1)
        effects = np.einsum("ti,ti->t", self.inputs.loadings, moments.seconds[self.panel.pattern.owners, ONE, Z])
        return self.panel.on_model_scale(self.sigma * (moments.mean + effects - self.inputs.residuals))

    def conditional_draw(self, rng: Random) -> Array:
        return within_bounds(self.panel.on_model_scale(self.sigma * self._drawn(rng)[1]), self.data)

    def drawn_innovations(self, rng: Random) -> Array:
        """The innovations of one draw of the errors given the data; under the model they are independent N(0, 1)."""
        values = self.panel.by_data_row(innovations(self._drawn(rng)[0], self.inputs.lag_corr))[:, None]
        return np.where(self.data.kinds()["missing"], np.nan, values)

    def log_arithmetic_means(self) -> Array:
        """Under ``log=True``, the log of each response's mean given the data, from ``E[exp(t o)]``."""
        pattern, inputs, t = self.panel.pattern, self.inputs, self.sigma * self.panel.sample.scale[0]
        owners, latent = pattern.owners, ~pattern.exact
        infinite = latent & (inputs.upper == np.inf) & (not self.mixing.is_constant)  # heavy tails have no such mean
        logs, latent = np.where(infinite, np.inf, 0.0), latent & ~infinite
        places = np.cumsum(latent) - 1 - (np.cumsum(latent) - latent)[pattern.starts][owners]  # within the group
        with np.errstate(all="ignore"):
            whole = self.likelihood.moments(self.parameters, 0).loglikes
            for place in range(places.max() + 1):  # tilt one row of every group; the mean is a ratio of likelihoods
                rows, chosen = np.flatnonzero(latent & (places == place)), pattern.starts.copy()
                tilts = np.zeros(len(chosen))
                chosen[owners[rows]], tilts[owners[rows]] = rows, t
                correlations = 1.0 * (chosen[owners] == np.arange(len(owners)))  # of each error with the chosen one
                if (time := self.panel.time) is not None and inputs.lag_corr is not None:
                    correlations = inputs.lag_corr.max() ** (np.abs(time - time[chosen[owners]]) / self.panel.least_gap)
                tilted = log_tilted(self.likelihood.integrator, inputs, self.mixing, chosen, tilts, correlations)
                logs[rows] = (tilted - whole)[owners[rows]] - t * inputs.residuals[rows]
        return self.panel.on_model_scale(self.sigma * logs / t)
