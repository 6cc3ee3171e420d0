"""What a mixed model says of the rows that it was fitted to, and of new groups like them."""

import numpy as np

from ...gaussian.draws import Random
from ...runtime.jit import Array, Ints
from ..data.dataset import Data
from ..data.units import to_data_units
from ..likelihood.mixed.cells import innovations
from ..likelihood.mixed.chain import ChainGroups
from ..likelihood.mixed.law import MixedLaw
from ..likelihood.mixed.likelihood import MixedLikelihood
from .fitted import within_bounds


class FittedGroups:
    """Has the methods of `FittedRows`."""

    def __init__(self, likelihood: MixedLikelihood, law: MixedLaw, data: Data) -> None:
        self.likelihood, self.panel, self.sigma, self.data = likelihood, likelihood.panel, law.sigma, data
        self.cells = self.panel.cells(law)

    def _values(self, offsets: Array) -> Array:
        return within_bounds(to_data_units(self.panel.on_model_scale(self.sigma * offsets), self.data.log), self.data)

    def new_draw(self, rng: Random) -> Array:
        """With new effects and errors."""
        panel, cells, pattern = self.panel, self.cells, self.panel.pattern
        z, e = rng.standard_normal((len(panel.groups), panel.q)), rng.standard_normal(len(panel.groups))
        z[z @ cells.slant + e < 0] *= -1  # the selection is symmetric
        errors = rng.standard_normal(len(panel.x))
        for place in range(1, 0 if cells.links is None else pattern.sizes.max()):
            rows = pattern.starts[pattern.sizes > place] + place
            link = cells.links[rows]  # type: ignore[index]
            errors[rows] = link * errors[rows - 1] + np.sqrt(1 - link**2) * errors[rows]
        offsets = self.sigma * (np.einsum("ti,ti->t", cells.loadings, z[pattern.owners]) + errors - cells.residuals)
        return to_data_units(
            panel.sample.on_model_scale(panel.by_data_row(panel.middle + offsets)[:, None]), self.data.log
        )

    def _drawn(self, rng: Random) -> tuple[Array, Array]:
        return ChainGroups(self.panel.pattern, self.panel.q, self.likelihood.skewed).draws(self.cells, rng)

    def conditional_draw(self, rng: Random) -> Array:
        return self._values(self._drawn(rng)[1])

    def drawn_innovations(self, rng: Random) -> Array:
        """Of the errors of one draw given the data. Under the model they are independent and standard normal."""
        values = self.panel.by_data_row(innovations(self._drawn(rng)[0], self.cells.links))[:, None]
        return np.where(self.data.kinds()["missing"], np.nan, values)

    def arithmetic_means(self) -> Array:
        """``E[exp(t o)]`` of a row is a ratio of likelihoods: the tilt shifts z by t loadings, and r by t correlations.

        Each pass tilts one row of every group.
        """
        pattern, cells, measured = self.panel.pattern, self.cells, self.likelihood.integrator.measured
        t, owners, logs = self.sigma * self.panel.sample.scale[0], pattern.owners, np.zeros(len(cells.residuals))
        latent = np.flatnonzero(~pattern.exact)
        places = np.arange(len(latent)) - (np.cumsum(pattern.n_latent) - pattern.n_latent)[owners[latent]]
        with np.errstate(all="ignore"):
            whole = measured(cells).loglikes
            for place in range(pattern.n_latent.max()):
                rows, chosen = latent[places == place], pattern.starts.copy()
                chosen[owners[rows]] = rows
                shift = t * cells.loadings[chosen]
                moved = np.einsum("ti,ti->t", cells.loadings, shift[owners]) + t * self._correlations(chosen[owners])
                tilted = measured(cells._replace(residuals=cells.residuals - moved, taus=shift @ cells.slant)).loglikes
                logs[rows] = (tilted - whole + (t * t + (shift**2).sum(axis=1)) / 2)[
                    owners[rows]
                ] - t * cells.residuals[rows]
        return self._values(logs / t)

    def _correlations(self, others: Ints) -> Array:
        """Of each row's error with that of another row of its group."""
        if self.data.time is None or self.cells.links is None:
            return np.asarray(1.0 * (others == np.arange(len(others))))
        time = self.data.time[self.panel.rows]
        return np.asarray(self.cells.links.max() ** (np.abs(time - time[others]) / self.panel.gap))
