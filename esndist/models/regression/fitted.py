"""What a regression says of the rows that it was fitted to, and of new ones like them."""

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
from .parameters import RegressionParameters
from .predictive import locations, relative_scales, sigmas

_FEW, _TOL = 3, 1e-3  # unknown cells in a row, and the tolerance of its integrals if it has more


class FittedResponses:
    """The `FittedRows` of a regression, each as ``location + scale * error`` on the model's scale."""

    def __init__(self, parameters: RegressionParameters, data: Data) -> None:
        rows, sigma = new_rows(data, None, None), sigmas(parameters)
        sigma_root = parameters.sigma_root / sigma[:, None]
        self.data, self.mixing = data, parameters.mixing
        self.normal = ESN(
            0.0, sigma_root @ sigma_root.T, lam_of(sigma_root, parameters.lam_chol), parameters.tau
        )  # the error, given W = 1
        self.location, self.scale = locations(parameters, rows), relative_scales(parameters, rows)[:, None] * sigma

    def new_draw(self, rng: Random) -> Array:
        shape = self.normal.Sigma, self.normal.lam, self.normal.tau
        if self.mixing.is_constant:  # as a batch, with which a seed gives what it has in every release
            errors = ESN(np.zeros(self.location.shape), *shape).rvs(random_state=rng)
        else:
            errors = EST(0.0, *shape, nu=self.mixing.argument).rvs(len(self.location), random_state=rng)
        return to_data_units(self.location + self.scale * errors, self.data.log)

    def conditional_draw(self, rng: Random) -> Array:
        return within_bounds(self._filled(lambda error, scale: scale * error.rvs(random_state=rng)), self.data)

    def means(self) -> Array:
        return self._filled(lambda error, scale: scale * error.mean())

    def log_arithmetic_means(self) -> Array:
        return self._filled(lambda error, scale: checked_log_mgf(error, scale, True))

    def _given(self, exact: Mask, lower: Array, upper: Array) -> Iterator[tuple[Rows, Array, Array, TEST]]:
        """The unknown cells' errors given the `exact` ones, as ``mu + widening * X``, for some rows at a time."""
        normal, values, unknown = self.normal, lower[:, exact], int((~exact).sum())
        given = normal.conditional(np.flatnonzero(exact), values) if exact.any() else normal
        mu, tau = np.broadcast_to(given.mu, (len(lower), unknown)), np.broadcast_to(given.tau, len(lower))
        z = np.linalg.solve(np.linalg.cholesky(normal.Sigma[np.ix_(exact, exact)]), values.T)
        tol = _TOL if _FEW < unknown <= 20 else None  # beyond that the default is looser
        for rows, mixing, widening in self.mixing.conditionals(len(z), np.linalg.norm(z, axis=0)):
            a, b = ((bound[rows][:, ~exact] - mu[rows]) / widening[:, None] for bound in (lower, upper))
            error = TEST(0.0, given.Sigma, given.lam, tau[rows] / widening, a, b, nu=mixing.argument, tol=tol)
            yield rows, mu[rows], widening[:, None], error

    def _filled(self, excess: Callable[[TEST, Array], Array]) -> Array:
        """The responses, with each unknown cell at its conditional location plus ``excess(X, its scale)``."""
        lower, upper = ((bound - self.location) / self.scale for bound in self.data.model_bounds())
        values = np.array(self.data.model_bounds()[0])
        patterns, codes = np.unique(lower == upper, axis=0, return_inverse=True)
        for code in np.flatnonzero(~patterns.all(axis=1)):
            exact, members = patterns[code], np.flatnonzero(codes.ravel() == code)
            for rows, mu, widening, error in self._given(exact, lower[members], upper[members]):
                cells = np.ix_(members[rows], ~exact)
                values[cells] = (
                    self.location[cells] + self.scale[cells] * mu + excess(error, self.scale[cells] * widening)
                )
        return values
