"""The likelihood of the censored regression."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...gaussian.box import triangular
from ...runtime.jit import Array
from ...runtime.threads import each
from ..data.dataset import Data
from ..likelihood.protocols import Coordinates, EStep
from ..likelihood.sample import Sample
from ..skew.likelihood import SkewLikelihood
from .centred_coordinates import RegressionCentred, centred_moments
from .e_step.blocks import Blocks
from .e_step.lattice import LatticeBlocks
from .e_step.quadrature import QuadratureBlocks
from .e_step.rows import Covariances
from .expectation import RegressionExpectation, RowMoments
from .parameters import RegressionParameters
from .reported_coordinates import RegressionReported


def blocks_for(data: Data, shape: Shape) -> Blocks:
    """Quadrature needs a call for each pattern of censoring, and its work grows twentyfold with each censored cell."""
    sample = Sample(data)
    is_exact = sample.p == 1 or (sample.p == 2 and (shape.tau == 0 or not shape.is_scale_mixture))
    return QuadratureBlocks(sample) if is_exact else LatticeBlocks(sample, data)


class RegressionLikelihood(SkewLikelihood):
    """A `Likelihood` whose units are rows, and whose parameters are in the standard units of the sample."""

    reported: RegressionReported

    def __init__(self, blocks: Blocks, shape: Shape) -> None:
        self.blocks, self.sample, self.shape = blocks, blocks.sample, shape
        self.counts, self.n, self.n_skews = self.sample.counts, self.sample.total, self.sample.p
        self.levels, self.finest = blocks.levels, blocks.finest
        self.has_draft = (
            shape.is_scale_mixture and self.levels == 1 and self.sample.p > 1
        )  # one response is quick already
        self.reported = RegressionReported(self.sample, shape)
        self.positions = self.reported.layout.positions

    def coordinates_near(self, parameters: RegressionParameters, e_step: EStep) -> Coordinates:
        if self.shape.lam is not None and self.sample.p > 1 and not self.shape.is_symmetric:
            return self.reported  # the slant turns with Sigma
        factor = centred_moments(self.sample, parameters)[1]
        if self.levels == 1 or not isinstance(expectation := e_step(parameters), RegressionExpectation):
            return RegressionCentred(self.sample, self.shape, factor)
        return RegressionCentred(self.sample, self.shape, factor, _resolution(factor, expectation.hidden_cov()))

    def e_step(self, parameters: RegressionParameters, level: int, for_curvature: bool = False) -> EStep:
        def over(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
            with np.errstate(all="ignore"):  # a trial step may be absurd, and is then refused
                return each(function, items) if self.blocks.uses_threads else list(map(function, items))

        selects = self.shape.selects
        plans = over(
            lambda block: block.planned(parameters, selects, level, for_curvature), self.blocks.at_level(level)
        )

        @np.errstate(all="ignore")
        def expectation(parameters: RegressionParameters) -> RegressionExpectation | None:
            kept = over(lambda plan: plan(parameters, "rows"), plans) if self.blocks.keeps_rows(parameters) else None

            def by_row(covariances: Covariances = "rows") -> Iterable[RowMoments]:
                if kept and (covariances == "rows" or parameters.mixing.is_constant):
                    return kept
                return (over(lambda plan: plan(parameters, covariances), [plan])[0] for plan in plans)

            sums = [part.sums() for part in kept] if kept else over(lambda plan: plan(parameters, "sum").sums(), plans)
            return RegressionExpectation.of(parameters, sums, by_row)

        return expectation

    def loglikes(self, parameters: RegressionParameters) -> tuple[Array, float]:
        return self.blocks.measure(parameters, self.shape.selects)[:2]

    def conditional_means(self, parameters: RegressionParameters) -> Array:
        """Of every cell given its row, on the model's scale, if `nu` is infinite."""
        return self.sample.on_model_scale(self.blocks.measure(parameters, self.shape.selects).offsets)


def _resolution(factor: Array, hidden: Array) -> Array:
    """A Cholesky factor of the inverse information that a row has on its location: the covariance's, or wider.

    Where censoring hides a narrow direction of the covariance, the data tell no more as it narrows.
    """
    inverse = np.linalg.inv(factor)
    values, vectors = np.linalg.eigh(np.eye(len(factor)) - inverse @ hidden @ inverse.T)  # the share that is seen
    correlation_root = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    seen = vectors * np.abs(values) @ vectors.T + 0.1 * correlation_root.T @ correlation_root  # at most 3 sd wide
    return triangular(factor @ np.linalg.inv(np.linalg.cholesky(seen)).T)
