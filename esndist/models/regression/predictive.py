"""The regression's distribution of new rows, and of fitted rows given their data. A cell is one response in one row."""

from collections.abc import Callable

import numpy as np

from ...distributions.esn import ESN
from ...distributions.est import EST
from ...distributions.truncated_est import TEST
from ...engines.parameters import Parameters
from ...engines.selection import lam_of
from ...gaussian.draws import Random
from ...runtime.arrays import Array
from ..data.dataset import Data, to_data_units
from ..data.new_rows import NewRows, new_rows
from ..inference.delta import SMALLEST_SCALE
from ..inference.errors import SkewError, checked_log_mgf
from ..inference.fitted import within_bounds
from ..inference.predictive import CellDistribution
from .parameters import RegressionParameters

_TOL = 1e-3  # the tolerance of the integrals of a row that has 4 to 20 unknown cells; above that the default is looser


class RegressionPredictive:
    """The `Predictive` distribution of new rows, from which `predict` works. The parameters are in the data's units."""

    def __init__(self, parameters: RegressionParameters) -> None:
        self.parameters = parameters
        self.coef, self.scale_coef, self.mixing = parameters.coef, parameters.gamma, parameters.mixing

    def standardised(self) -> tuple[Array, Array]:
        """Each response's scale `sigma`, and `sigma_root` divided by it: a square root of Sigma's correlations."""
        with np.errstate(over="ignore"):
            sigma = np.sqrt((self.parameters.sigma_root**2).sum(axis=1))
        if ((sigma > SMALLEST_SCALE) & (sigma < 1 / SMALLEST_SCALE)).all():
            return sigma, self.parameters.sigma_root / sigma[:, None]
        raise ValueError("in these units Sigma is beyond the range of a float. Rescale the responses, and fit again.")

    def locations(self, rows: NewRows) -> Array:
        return np.asarray(rows.exog @ self.coef + rows.offset)

    def relative_scales(self, rows: NewRows) -> Array:
        """The factor that multiplies `sigma` in each row."""
        return np.asarray(np.exp(rows.exog_scale @ self.scale_coef) / np.sqrt(rows.var_weights))

    def cells(self, rows: NewRows, j: int) -> CellDistribution:
        """Response j's marginal distribution in each row, with its censoring limits and any `q` or `threshold`."""
        sigma, corr_root = self.standardised()
        lam_chol, tau = self.parameters.lam_chol, self.parameters.tau
        if len(sigma) == 1:
            error = SkewError(float(lam_chol[0] * np.sign(corr_root[0, 0])), tau, self.mixing)
        else:  # each margin is an ESN, with a lam and a tau of its own
            joint = Parameters(0 * sigma[None], sigma[None], corr_root[None], lam_chol[None], np.array([tau]))
            margins = joint.singles()
            error = SkewError(float(margins.lam_chol[j, 0]), float(margins.tau[j]), self.mixing)
        location, scale = rows.exog @ self.coef[:, j] + rows.offset[:, j], sigma[j] * self.relative_scales(rows)
        return CellDistribution(error, rows.log, location, scale, rows.left[:, j], rows.right[:, j], rows.level[:, j])


class FittedResponses:
    """Simulates and imputes the fitted rows. A response, or its log under `log`, is ``location + scale * error``."""

    def __init__(self, predictive: RegressionPredictive, data: Data) -> None:
        parameters, rows = predictive.parameters, new_rows(data, None, None)
        sigma, corr_root = predictive.standardised()
        self.data, self.mixing = data, parameters.mixing
        self.location, self.scale = predictive.locations(rows), predictive.relative_scales(rows)[:, None] * sigma
        # The distribution of the error given that the scale variable W is 1.
        self.esn = ESN(0.0, corr_root @ corr_root.T, lam_of(corr_root, parameters.lam_chol), parameters.tau)

    def new_draw(self, rng: Random) -> Array:  # new latent responses, whatever was recorded
        shape = self.esn.Sigma, self.esn.lam, self.esn.tau
        if self.mixing.is_constant:  # drawn as a batch, so that a seed gives the same values in every release
            errors = ESN(np.zeros(self.location.shape), *shape).rvs(random_state=rng)
        else:
            errors = EST(0.0, *shape, nu=self.mixing.argument).rvs(len(self.location), random_state=rng)
        return to_data_units(self.location + self.scale * errors, self.data.log)

    def conditional_draw(self, rng: Random) -> Array:  # the latent responses, given what was recorded
        return within_bounds(self._filled(lambda error, scale: scale * error.rvs(random_state=rng)), self.data)

    def means(self) -> Array:  # E[y | the row's data], where y is the log of the response under `log`
        return self._filled(lambda error, scale: scale * error.mean())

    def log_arithmetic_means(self) -> Array:  # log E[exp(y) | the row's data], for a model of the logs
        return self._filled(lambda error, scale: checked_log_mgf(error._engine, scale, True))

    def _filled(self, excess: Callable[[TEST, Array], Array]) -> Array:
        """The responses, with the censored and missing cells of a row at ``centre + excess(X, scale)``.

        Given the row's data, those cells are ``centre + scale * X``, where X is a truncated extended skew-t.
        """
        bounds = self.data.model_bounds()
        lower, upper = ((bound - self.location) / self.scale for bound in bounds)  # of the errors
        values = np.array(bounds[0])
        patterns, codes = np.unique(lower == upper, axis=0, return_inverse=True)  # of which cells are exact
        for code in np.flatnonzero(~patterns.all(axis=1)):
            exact, members = patterns[code], np.flatnonzero(codes.ravel() == code)
            known, n_unknown = lower[members][:, exact], int((~exact).sum())
            given = self.esn.conditional(np.flatnonzero(exact), known) if exact.any() else self.esn
            mu, tau = np.broadcast_to(given.mu, (len(members), n_unknown)), np.broadcast_to(given.tau, len(members))
            z = np.linalg.solve(np.linalg.cholesky(self.esn.Sigma[np.ix_(exact, exact)]), known.T)
            tol = _TOL if 3 < n_unknown <= 20 else None
            # The Mahalanobis distance |z| of the exact cells tells of W, which widens the others by a factor `spread`.
            for rows, mixing, spread in self.mixing.conditionals(len(z), np.linalg.norm(z, axis=0)):
                at = np.ix_(members[rows], ~exact)
                a, b = ((bound[at] - mu[rows]) / spread[:, None] for bound in (lower, upper))
                error = TEST(0.0, given.Sigma, given.lam, tau[rows] / spread, a, b, nu=mixing.argument, tol=tol)
                centre = self.location[at] + self.scale[at] * mu[rows]
                values[at] = centre + excess(error, self.scale[at] * spread[:, None])
        return values
