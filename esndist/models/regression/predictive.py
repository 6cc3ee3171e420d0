"""The regression's distribution of new rows."""

import numpy as np

from ...engines.parameters import Parameters
from ...runtime.jit import Array
from ..data.new_rows import NewRows
from ..inference.delta import SMALLEST
from ..inference.errors import SkewError
from ..inference.predictive import CellDistribution
from .parameters import RegressionParameters


def sigmas(parameters: RegressionParameters) -> Array:
    with np.errstate(over="ignore"):
        sigma = np.sqrt((parameters.sigma_root**2).sum(axis=1))
    if not ((sigma > SMALLEST) & (sigma < 1 / SMALLEST)).all():
        raise ValueError("in these units Sigma is beyond the range of a float. Rescale the responses, and fit again.")
    return np.asarray(sigma)


def locations(parameters: RegressionParameters, rows: NewRows) -> Array:
    return np.asarray(rows.exog @ parameters.coef + rows.offset)


def relative_scales(parameters: RegressionParameters, rows: NewRows) -> Array:
    """What multiplies `sigma` in each row."""
    return np.asarray(np.exp(rows.exog_scale @ parameters.gamma) / np.sqrt(rows.var_weights))


class RegressionPredictive:
    """A `Predictive` distribution, for parameters in the data's units."""

    def __init__(self, parameters: RegressionParameters) -> None:
        self.parameters, self.coef, self.scale_coef, self.mixing = (
            parameters,
            parameters.coef,
            parameters.gamma,
            parameters.mixing,
        )

    def marginal(self, j: int) -> tuple[float, SkewError]:
        """The `sigma` of response j, and the distribution of its error alone."""
        parameters, sigma = self.parameters, sigmas(self.parameters)
        if len(sigma) == 1:
            return float(sigma[0]), SkewError(
                float(parameters.lam_chol[0] * np.sign(parameters.sigma_root[0, 0])), parameters.tau, parameters.mixing
            )
        sigma_root = parameters.sigma_root / sigma[:, None]
        alone = Parameters(
            0 * sigma[None], sigma[None], sigma_root[None], parameters.lam_chol[None], np.array([parameters.tau])
        ).singles()
        return float(sigma[j]), SkewError(float(alone.lam_chol[j, 0]), float(alone.tau[j]), parameters.mixing)

    def cells(self, rows: NewRows, j: int) -> CellDistribution:
        sigma, error = self.marginal(j)
        location, scale = (
            rows.exog @ self.coef[:, j] + rows.offset[:, j],
            sigma * relative_scales(self.parameters, rows),
        )
        return CellDistribution(error, rows.log, location, scale, rows.left[:, j], rows.right[:, j], rows.level[:, j])
