"""Imputation and simulation of the cells that a regression was fitted to. A cell is one response in one row."""

from collections.abc import Callable, Iterator

import numpy as np

from ...distributions.esn import ESN
from ...distributions.est import EST
from ...distributions.truncated_est import TEST
from ...engines.selection import lam_of
from ...gaussian.box import Rows
from ...gaussian.draws import Random
from ...runtime.jit import Array, Mask
from ..data.dataset import Data
from ..data.new_rows import new_rows
from ..data.units import to_data_units
from ..inference.errors import checked_log_mgf
from ..inference.fitted import within_bounds
from .predictive import RegressionPredictive

_TOL = 1e-3  # the tolerance of the integrals of a row that has 4 to 20 unknown cells; above that the default is looser


class FittedResponses:
    """The `FittedRows` of a regression, each as ``location + scale * error`` on the model's scale."""

    def __init__(self, predictive: RegressionPredictive, data: Data) -> None:
        parameters, rows = predictive.parameters, new_rows(data, None, None)
        sigma, corr_root = predictive.standardised()
        self.data, self.mixing = data, parameters.mixing
        self.location, self.scale = predictive.locations(rows), predictive.relative_scales(rows)[:, None] * sigma
        # The distribution of the error given that the scale variable W is 1.
        self.esn = ESN(0.0, corr_root @ corr_root.T, lam_of(corr_root, parameters.lam_chol), parameters.tau)

    def new_draw(self, rng: Random) -> Array:
        shape = self.esn.Sigma, self.esn.lam, self.esn.tau
        if self.mixing.is_constant:  # drawn as a batch, so that a seed gives the same values in every release
            errors = ESN(np.zeros(self.location.shape), *shape).rvs(random_state=rng)
        else:
            errors = EST(0.0, *shape, nu=self.mixing.argument).rvs(len(self.location), random_state=rng)
        return to_data_units(self.location + self.scale * errors, self.data.log)

    def conditional_draw(self, rng: Random) -> Array:
        return within_bounds(self._filled(lambda error, scale: scale * error.rvs(random_state=rng)), self.data)

    def means(self) -> Array:
        return self._filled(lambda error, scale: scale * error.mean())

    def log_arithmetic_means(self) -> Array:
        return self._filled(lambda error, scale: checked_log_mgf(error._engine, scale, True))

    def _given(self, exact: Mask, lower: Array, upper: Array) -> Iterator[tuple[Rows, Array, Array, TEST]]:
        """The unknown cells' errors given the `exact` ones, ``mu + spread * X``: yields rows, mu, spread and X."""
        values, n_unknown = lower[:, exact], int((~exact).sum())
        given = self.esn.conditional(np.flatnonzero(exact), values) if exact.any() else self.esn
        mu, tau = np.broadcast_to(given.mu, (len(lower), n_unknown)), np.broadcast_to(given.tau, len(lower))
        z = np.linalg.solve(np.linalg.cholesky(self.esn.Sigma[np.ix_(exact, exact)]), values.T)  # |z|: Mahalanobis
        tol = _TOL if 3 < n_unknown <= 20 else None
        for rows, mixing, spread in self.mixing.conditionals(len(z), np.linalg.norm(z, axis=0)):
            a, b = ((bound[rows][:, ~exact] - mu[rows]) / spread[:, None] for bound in (lower, upper))
            error = TEST(0.0, given.Sigma, given.lam, tau[rows] / spread, a, b, nu=mixing.argument, tol=tol)
            yield rows, mu[rows], spread[:, None], error

    def _filled(self, excess: Callable[[TEST, Array], Array]) -> Array:
        """The responses, with each unknown cell at its conditional location plus ``excess(X, its scale)``."""
        lower, upper = ((bound - self.location) / self.scale for bound in self.data.model_bounds())
        values = np.array(self.data.model_bounds()[0])
        patterns, codes = np.unique(lower == upper, axis=0, return_inverse=True)
        for code in np.flatnonzero(~patterns.all(axis=1)):
            exact, members = patterns[code], np.flatnonzero(codes.ravel() == code)
            for rows, mu, spread, error in self._given(exact, lower[members], upper[members]):
                at = np.ix_(members[rows], ~exact)
                values[at] = self.location[at] + self.scale[at] * mu + excess(error, self.scale[at] * spread)
        return values
