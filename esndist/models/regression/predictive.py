"""The regression's distribution of new rows."""

import numpy as np

from ...engines.parameters import Parameters
from ...runtime.jit import Array
from ..data.new_rows import NewRows
from ..inference.delta import SMALLEST
from ..inference.errors import SkewError
from ..inference.predictive import CellDistribution
from .parameters import Law


def sigmas(law: Law) -> Array:
    with np.errstate(over="ignore"):
        sigma = np.sqrt((law.root**2).sum(axis=1))
    if not ((sigma > SMALLEST) & (sigma < 1 / SMALLEST)).all():
        raise ValueError("in these units Sigma is beyond the range of a float. Rescale the responses, and fit again.")
    return np.asarray(sigma)


def locations(law: Law, rows: NewRows) -> Array:
    return np.asarray(rows.exog @ law.coef + rows.offset)


def relative_scales(law: Law, rows: NewRows) -> Array:
    """What multiplies `sigma` in each row."""
    return np.asarray(np.exp(rows.exog_scale @ law.gamma) / np.sqrt(rows.var_weights))


class RegressionPredictive:
    """A `Predictive` distribution, for parameters in the data's units."""

    def __init__(self, law: Law) -> None:
        self.law, self.coef, self.scale_coef, self.mixing = law, law.coef, law.gamma, law.mixing

    def marginal(self, j: int) -> tuple[float, SkewError]:
        """The `sigma` of response j, and the distribution of its error alone."""
        law, sigma = self.law, sigmas(self.law)
        if len(sigma) == 1:
            return float(sigma[0]), SkewError(float(law.slant[0] * np.sign(law.root[0, 0])), law.tau, law.mixing)
        root = law.root / sigma[:, None]
        alone = Parameters(0 * sigma[None], sigma[None], root[None], law.slant[None], np.array([law.tau])).singles()
        return float(sigma[j]), SkewError(float(alone.slant[j, 0]), float(alone.tau[j]), law.mixing)

    def cells(self, rows: NewRows, j: int) -> CellDistribution:
        sigma, error = self.marginal(j)
        location, scale = rows.exog @ self.coef[:, j] + rows.offset[:, j], sigma * relative_scales(self.law, rows)
        return CellDistribution(error, rows.log, location, scale, rows.left[:, j], rows.right[:, j], rows.level[:, j])
