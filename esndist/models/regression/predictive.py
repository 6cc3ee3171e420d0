"""The regression's predictive distribution of new rows. A cell is one response in one row."""

import numpy as np

from ...engines.parameters import Parameters
from ...runtime.jit import Array
from ..data.new_rows import NewRows
from ..inference.delta import SMALLEST_SCALE
from ..inference.errors import SkewError
from ..inference.predictive import CellDistribution
from .parameters import RegressionParameters


class RegressionPredictive:
    """A `Predictive` distribution, for parameters in the data's units."""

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

    def _marginal(self, j: int) -> tuple[float, SkewError]:
        """The `sigma` of response j, and the marginal distribution of its standardised error."""
        sigma, corr_root = self.standardised()
        lam_chol, tau = self.parameters.lam_chol, self.parameters.tau
        if len(sigma) == 1:
            return float(sigma[0]), SkewError(float(lam_chol[0] * np.sign(corr_root[0, 0])), tau, self.mixing)
        marginals = Parameters(0 * sigma[None], sigma[None], corr_root[None], lam_chol[None], np.array([tau])).singles()
        return float(sigma[j]), SkewError(float(marginals.lam_chol[j, 0]), float(marginals.tau[j]), self.mixing)

    def cells(self, rows: NewRows, j: int) -> CellDistribution:
        sigma, error = self._marginal(j)
        location, scale = rows.exog @ self.coef[:, j] + rows.offset[:, j], sigma * self.relative_scales(rows)
        return CellDistribution(error, rows.log, location, scale, rows.left[:, j], rows.right[:, j], rows.level[:, j])
