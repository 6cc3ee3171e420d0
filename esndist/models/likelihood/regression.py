"""The likelihood of the censored regression."""

from functools import partial

import numpy as np

from ...engines.truncation import Estimate
from ...runtime.jit import Array
from ..data.dataset import Data
from .base import Coordinates, EStep
from .centred import CentredCoordinates, centred_moments
from .direct import DirectCoordinates
from .law import Law
from .quadrature import COARSE, FINE, quadrature_e_step, row_moments, tolerance
from .sample import Sample
from .shape import Shape


class RegressionLikelihood:
    """A `Likelihood` whose units are rows, and whose law is a `Law` in the units of the sample."""

    def __init__(self, sample: Sample, shape: Shape) -> None:
        self.sample, self.shape, self.n, self.n_skews = sample, shape, sample.n, sample.p
        self.direct = DirectCoordinates(sample, shape)
        self.levels = 1 + (FINE[: sample.n_bounded + 1] != COARSE[: sample.n_bounded + 1])

    def coordinates_near(self, law: Law) -> Coordinates:
        if self.shape.lam is not None and self.sample.p > 1 and not self.shape.is_normal:
            return self.direct  # the slant turns with Sigma
        return CentredCoordinates(self.sample, self.shape, centred_moments(self.sample, law)[1])

    def e_step(self, law: Law, level: int) -> EStep:
        return partial(quadrature_e_step, self.sample, FINE if level == self.levels - 1 else COARSE)

    def loglikes(self, law: Law) -> Estimate:
        values, errors = np.empty(self.n), np.empty(self.n)
        for part in row_moments(self.sample, law, FINE):
            values[part.rows], errors[part.rows] = part.loglike, part.error
        return Estimate(values, errors)

    def allowed_error(self) -> float:
        return 1e-6 + 10 * sum(len(block.rows) * tolerance(block, FINE) for block in self.sample.blocks)

    def conditional_means(self, law: Law, data: Data) -> Array:
        """Of every cell given its row, in the data's units."""
        sample, values = self.sample, data.lower.copy()
        for block, part in zip(sample.blocks, row_moments(sample, law, FINE), strict=True):
            if block.n_exact < sample.p:
                # Measured from a point of the cell, so that a thin interval holds its own mean.
                offset = (part.mean[: sample.p] - (block.anchor - law.coef.T @ block.x)).T * sample.scale
                fitted = data.exog[block.rows] @ sample.origin
                values[block.rows] = np.clip(fitted, values[block.rows], data.upper[block.rows]) + offset
        return values
