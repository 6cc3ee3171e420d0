"""The censored regression's likelihood, of p responses with any censoring. A cell is one response in one row."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...gaussian.box import triangular
from ...runtime.arrays import Array
from ...runtime.threads import each
from ..data.dataset import Data
from ..likelihood.protocols import Coordinates, EStep
from ..likelihood.sample import Sample
from ..skew.likelihood import SkewLikelihood
from .centred_coordinates import RegressionCentred, centred
from .e_step.blocks import Blocks
from .e_step.lattice import LatticeBlocks
from .e_step.quadrature import QuadratureBlocks
from .e_step.rows import Covariances
from .expectation import RegressionExpectation, RowMoments, Sums
from .parameters import RegressionParameters
from .reported_coordinates import RegressionReported


def blocks_for(data: Data, shape: Shape) -> Blocks:
    """The rows, set up for quadrature or for quasi-Monte Carlo: each censored cell makes quadrature 20 times slower."""
    sample = Sample(data)
    by_quadrature = sample.p == 1 or (sample.p == 2 and (shape.tau == 0 or not shape.is_scale_mixture))
    return QuadratureBlocks(sample) if by_quadrature else LatticeBlocks(sample, data)


class RegressionLikelihood(SkewLikelihood):
    """The likelihood of independent rows, for the standardised data in `sample`. `Likelihood` explains each member."""

    reported: RegressionReported

    def __init__(self, blocks: Blocks, shape: Shape) -> None:
        self.blocks, self.sample, self.shape = blocks, blocks.sample, shape
        self.counts, self.n, self.n_skews = self.sample.counts, self.sample.total, self.sample.p
        self.levels, self.finest = blocks.levels, blocks.finest  # of accuracy; quadrature has only one level
        # With heavy tails, a search's first steps use a rougher quadrature. One response is quick without that.
        self.has_draft = shape.is_scale_mixture and self.levels == 1 and self.sample.p > 1
        self.reported = RegressionReported(self.sample, shape)
        self.layout = self.reported.layout

    def coordinates_near(self, parameters: RegressionParameters, e_step: EStep) -> Coordinates:  # for a local search
        if self.shape.lam is not None and self.sample.p > 1 and not self.shape.is_symmetric:
            return self.reported  # a fixed lam turns with Sigma, which the centred coordinates do not allow
        chol, base = centred(self.sample, parameters)[1], None
        if self.levels > 1 and isinstance(expectation := e_step(parameters), RegressionExpectation):
            base = _inverse_information_chol(chol, expectation.mean_conditional_cov())
        return RegressionCentred(self.sample, self.reported.layout, chol, base)

    @np.errstate(all="ignore")
    def e_step(self, parameters: RegressionParameters, level: int, for_curvature: bool = False) -> EStep:
        """The E-step as a function of trial parameters, with its integration nodes chosen at `parameters`."""
        map_blocks: Callable[..., Iterable[Any]] = each if self.blocks.uses_threads else map
        blocks, selects = self.blocks.at_level(level), self.shape.selects
        plans = list(map_blocks(lambda block: block.planned(parameters, selects, level, for_curvature), blocks))

        @np.errstate(all="ignore")  # a trial step may be absurd, and is then refused
        def expectation(trial: RegressionParameters) -> RegressionExpectation | None:
            kept = list(map_blocks(lambda plan: plan(trial, "rows"), plans)) if self.blocks.keeps_rows(trial) else None

            def by_row(covariances: Covariances = "rows") -> Iterable[RowMoments]:
                if kept and (covariances == "rows" or trial.mixing.is_constant):
                    return kept  # they serve a Hessian too, unless the tails are heavy
                return (np.errstate(all="ignore")(plan)(trial, covariances) for plan in plans)

            sums = [part.sums() for part in kept] if kept else map_blocks(lambda plan: plan(trial, "sum").sums(), plans)
            total = reduce(lambda one, other: Sums(*map(operator.add, one, other)), sums)
            is_finite = math.isfinite(total.loglike + total.error + total.second.sum())
            return RegressionExpectation(trial, self.n, total, by_row) if is_finite else None

        return expectation

    def loglikes(self, parameters: RegressionParameters) -> tuple[Array, float]:
        measured = self.blocks.measure(parameters, self.shape.selects)  # more accurate than an E-step
        return measured.loglikes, measured.error

    def conditional_means(self, parameters: RegressionParameters) -> Array:
        """The mean of each cell, or under `log` of its log, given its row's data. `nu` must be infinite."""
        return self.sample.on_model_scale(self.blocks.measure(parameters, self.shape.selects).offsets)


def _inverse_information_chol(chol: Array, conditional_cov: Array) -> Array:
    """The Cholesky factor of a row's inverse information on its location, given that of its covariance, L = `chol`.

    It scales a search's steps better than L: where censoring hides a narrow direction, the data tell little of it.
    """
    inverse = np.linalg.inv(chol)
    # The whitened observed information is the complete less the missing (Louis 1982): I - L^-1 Cov(y | data) L^-T.
    values, vectors = np.linalg.eigh(np.eye(len(chol)) - inverse @ conditional_cov @ inverse.T)
    corr_chol = chol / np.linalg.norm(chol, axis=1, keepdims=True)
    information = vectors * np.abs(values) @ vectors.T + 0.1 * corr_chol.T @ corr_chol  # caps it near 3 sd
    return triangular(chol @ np.linalg.inv(np.linalg.cholesky(information)).T)
