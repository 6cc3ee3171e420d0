"""The covariates of the scale, as the likelihood sees them: centred and orthonormal."""

import numpy as np

from ..data.dataset import Data
from .basis import Aliased, orthonormal


class Scaling:
    """Coefficients `g` of `z` stand for ``gamma = origin + to_gamma @ g``, where `origin` is a rough fit.

    A law's root is that of a row at the covariates' `mean`, which is ``exp(mean @ gamma)`` times the baseline's.
    `filled` has a number for each cell.
    """

    def __init__(self, data: Data, filled: np.ndarray) -> None:
        assert data.exog_scale is not None
        counts = data.counts() * data.responded()
        try:
            with_ones = np.column_stack([np.ones(len(counts)), data.exog_scale])
            basis, r = orthonormal(with_ones, ["the constant", *data.scale_names], counts)
        except Aliased as error:
            raise ValueError(
                f"exog_scale is collinear: its columns {error.columns} are constant, or follow from a constant and the "
                "others. sigma is the baseline, so leave out a constant, and one level of each category."
            ) from None
        self.z, self.from_gamma, self.mean = basis[:, 1:], r[1:, 1:], r[0, 1:] / r[0, 0]
        self.to_gamma = np.linalg.inv(self.from_gamma)
        rough = _rough_fit(data, filled, basis, counts)
        self.origin, self.rough_stretch = self.to_gamma @ rough, np.exp(-self.z @ rough)[:, None]
        self.lever = self.mean @ self.to_gamma  # the slope of `log_typical`

    def log_typical(self, g: np.ndarray) -> float:
        """The log of the scale at the covariates' mean, over the baseline."""
        return float(self.mean @ self.origin + self.lever @ g)


def _rough_fit(data: Data, filled: np.ndarray, basis: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The slopes of the log of the least-squares residuals' size, in the cells that are bounded on both sides."""
    root = np.sqrt(1.0 if data.var_weights is None else data.var_weights[:, None])
    weights, size = root * np.sqrt(counts)[:, None], np.abs(data.exog).max(axis=0)
    exog = data.exog / np.where(size > 0, size, 1.0)
    resid = np.abs(filled - exog @ np.linalg.lstsq(weights * exog, weights * filled)[0]) * root
    tells = np.isfinite(data.lower) & np.isfinite(data.upper) & (resid > 1e-10 * resid.max(axis=0))
    rows, columns = np.nonzero(tells)
    weights = np.sqrt(counts[rows])
    design = np.column_stack([np.eye(filled.shape[1])[columns], basis[rows, 1:]]) * weights[:, None]
    return np.linalg.lstsq(design, np.log(resid[tells]) * weights, rcond=1e-3)[0][filled.shape[1] :]
