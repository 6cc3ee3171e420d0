"""The likelihood of the censored regression."""

import numpy as np

from ...distributions.shape import Shape
from ...gaussian.box import triangular
from ...optimize.boundary import Edge
from ...runtime.jit import Array
from ..data.dataset import Data
from ..likelihood.protocols import Coordinates, EStep
from ..likelihood.sample import Sample
from .centred_coordinates import CentredCoordinates, centred_moments
from .expectation import RegressionExpectation
from .heavy_lattice import HeavyLatticeRows
from .heavy_quadrature import HeavyQuadratureRows
from .lattice import LatticeRows
from .parameters import Law
from .quadrature import QuadratureRows
from .reported_coordinates import DirectCoordinates

Integrator = QuadratureRows | LatticeRows


def integrator_for(data: Data, shape: Shape) -> Integrator:
    """Quadrature needs a call for each pattern of censoring, and its work grows twentyfold with each censored cell."""
    sample = Sample(data)
    if shape.is_heavy:
        is_exact = sample.p == 1 or (sample.p == 2 and shape.tau == 0)
        return HeavyQuadratureRows(sample) if is_exact else HeavyLatticeRows(sample, data)
    return QuadratureRows(sample) if sample.p <= 2 else LatticeRows(sample, data)


class RegressionLikelihood:
    """A `Likelihood` whose units are rows, and whose law is a `Law` in the units of the sample."""

    def __init__(self, integrator: Integrator, shape: Shape) -> None:
        self.integrator, self.sample, self.shape = integrator, integrator.sample, shape
        self.counts, self.n, self.n_skews = self.sample.counts, self.sample.total, self.sample.p
        self.levels, self.finest = integrator.levels, integrator.finest
        self.has_draft = shape.is_heavy and self.levels == 1 and self.sample.p > 1  # one response is quick already
        self.direct = DirectCoordinates(self.sample, shape)

    def edge(self) -> Edge:
        return Edge(self.direct.layout.lam, self.shape.lam_limit)

    def coordinates_near(self, law: Law, e_step: EStep) -> Coordinates:
        if self.shape.lam is not None and self.sample.p > 1 and not self.shape.is_normal:
            return self.direct  # the slant turns with Sigma
        factor = centred_moments(self.sample, law)[1]
        if self.levels == 1 or not isinstance(expectation := e_step(law), RegressionExpectation):
            return CentredCoordinates(self.sample, self.shape, factor)
        return CentredCoordinates(self.sample, self.shape, factor, _resolution(factor, expectation.hidden_cov()))

    def e_step(self, law: Law, level: int, for_curvature: bool = False) -> EStep:
        return self.integrator.e_step(law, level, self.shape.selects, for_curvature)

    def loglikes(self, law: Law) -> tuple[Array, float]:
        return self.integrator.measure(law, self.shape.selects)[:2]

    def conditional_means(self, law: Law) -> Array:
        """Of every cell given its row, on the model's scale, if `nu` is infinite."""
        return self.sample.on_model_scale(self.integrator.measure(law, self.shape.selects).offsets)


def _resolution(factor: Array, hidden: Array) -> Array:
    """A Cholesky factor of the inverse information that a row has on its location: the covariance's, or wider.

    Where censoring hides a narrow direction of the covariance, the data tell no more as it narrows.
    """
    inverse = np.linalg.inv(factor)
    values, vectors = np.linalg.eigh(np.eye(len(factor)) - inverse @ hidden @ inverse.T)  # the share that is seen
    correlation_root = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    seen = vectors * np.abs(values) @ vectors.T + 0.1 * correlation_root.T @ correlation_root  # at most 3 sd wide
    return triangular(factor @ np.linalg.inv(np.linalg.cholesky(seen)).T)
