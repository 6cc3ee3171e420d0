"""What a mixed model says of the rows that it was fitted to, and of new groups like them."""

import numpy as np

from ....gaussian.draws import Random
from ....runtime.jit import Array, Ints
from ...data.dataset import Data
from ...data.units import to_data_units
from ...inference.fitted import within_bounds
from ..e_step.conditional import drawn_sqrt_w, log_tilted
from ..e_step.groups import innovations
from ..e_step.lattice import LatticeGroups
from ..likelihood import MixedLikelihood
from ..parameters import MixedParameters


class FittedGroups:
    """The `FittedRows` of a mixed model."""

    def __init__(self, likelihood: MixedLikelihood, parameters: MixedParameters, data: Data) -> None:
        self.likelihood, self.panel, self.sigma, self.data = likelihood, likelihood.panel, parameters.sigma, data
        self.mixing = likelihood.shape.reported_mixing(parameters.mixing)
        self.parameters = parameters._replace(mixing=self.mixing)
        self.cells = self.panel.cells(self.parameters)

    def new_draw(self, rng: Random) -> Array:
        """With new effects and errors."""
        panel, cells, pattern = self.panel, self.cells, self.panel.pattern
        z, e = rng.standard_normal((len(panel.groups), panel.q)), rng.standard_normal(len(panel.groups))
        z[z @ cells.lam_chol + e < 0] *= -1  # the selection is symmetric
        errors = rng.standard_normal(len(panel.x))
        for place in range(1, 0 if cells.links is None else pattern.sizes.max()):
            rows = pattern.starts[pattern.sizes > place] + place
            link = cells.links[rows]  # type: ignore[index]
            errors[rows] = link * errors[rows - 1] + np.sqrt(1 - link**2) * errors[rows]
        errors += np.einsum("ti,ti->t", cells.loadings, z[pattern.owners])
        errors /= np.sqrt(self.mixing.draws(rng, len(z)))[pattern.owners]
        offsets = self.sigma * (errors - cells.residuals)
        return to_data_units(
            panel.sample.on_model_scale(panel.by_data_row(panel.middle + offsets)[:, None]), self.data.log
        )

    def _drawn(self, rng: Random) -> tuple[Array, Array]:
        """A draw given the data of each row's error, times its group's sqrt(W), and of its offset from its anchor."""
        sqrt_w = drawn_sqrt_w(self.likelihood.integrator, self.cells, self.mixing, rng)
        groups = LatticeGroups(self.panel.pattern, self.panel.q, self.likelihood.skewed)
        errors, offsets = groups.draws(groups.scaled(self.cells, sqrt_w), rng)
        return errors, offsets / sqrt_w[self.panel.pattern.owners]

    def means(self) -> Array:
        return self.likelihood.conditional_means(self.parameters)

    def conditional_draw(self, rng: Random) -> Array:
        return within_bounds(self.panel.on_model_scale(self.sigma * self._drawn(rng)[1]), self.data)

    def drawn_innovations(self, rng: Random) -> Array:
        """Of the errors of one draw given the data. Under the model they are independent and standard normal."""
        values = self.panel.by_data_row(innovations(self._drawn(rng)[0], self.cells.links))[:, None]
        return np.where(self.data.kinds()["missing"], np.nan, values)

    def log_arithmetic_means(self) -> Array:
        """``E[exp(t o)]`` of a row is a ratio of likelihoods. Each pass tilts one row of every group."""
        pattern, cells, t = self.panel.pattern, self.cells, self.sigma * self.panel.sample.scale[0]
        owners, latent = pattern.owners, ~pattern.exact
        endless = latent & (cells.upper == np.inf) & (not self.mixing.is_constant)
        logs, latent = np.where(endless, np.inf, 0.0), latent & ~endless
        places = np.cumsum(latent) - 1 - (np.cumsum(latent) - latent)[pattern.starts][owners]  # among the group's
        with np.errstate(all="ignore"):
            whole = self.likelihood.moments(self.parameters, 0).loglikes
            for place in range(places.max() + 1):
                rows, chosen = np.flatnonzero(latent & (places == place)), pattern.starts.copy()
                tilts = np.zeros(len(chosen))
                chosen[owners[rows]], tilts[owners[rows]] = rows, t
                correlations = self._correlations(chosen[owners])
                tilted = log_tilted(self.likelihood.integrator, cells, self.mixing, chosen, tilts, correlations)
                logs[rows] = (tilted - whole)[owners[rows]] - t * cells.residuals[rows]
        return self.panel.on_model_scale(self.sigma * logs / t)

    def _correlations(self, others: Ints) -> Array:
        """Of each row's error with that of another row of its group."""
        if self.data.time is None or self.cells.links is None:
            return np.asarray(1.0 * (others == np.arange(len(others))))
        time = self.data.time[self.panel.rows]
        return np.asarray(self.cells.links.max() ** (np.abs(time - time[others]) / self.panel.gap))
