"""The function that a fit maximises, for any model, with its first and second derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...runtime.jit import Array, Ints
from .base import Coordinates, EStep, Expectation, Likelihood, PullBack
from .shape import azzalini_penalty


@dataclass
class Evaluation:
    """One E-step, and what follows from it."""

    theta: Array
    law: Any
    expectation: Expectation
    value: float  # the log-likelihood less any penalty
    noise: float
    penalty_slope: float
    pull_back: PullBack

    @cached_property
    def score(self) -> Array:
        g = self.expectation.gradient()
        if self.penalty_slope:
            g = g._replace(slant=g.slant - 2 * self.penalty_slope * self.law.slant)
        return self.pull_back(g)


@dataclass(frozen=True)
class Objective:
    """A `Function` for the fitter."""

    likelihood: Likelihood
    coordinates: Coordinates
    e_step: EStep
    level: int
    penalised: bool

    @classmethod
    def near(
        cls,
        likelihood: Likelihood,
        law: Any,
        level: int,
        penalised: bool = False,
        coordinates: Coordinates | None = None,
    ) -> "Objective":
        """The objective that suits a law, in its own coordinates unless others are given."""
        coordinates = coordinates or likelihood.coordinates_near(law)
        return cls(likelihood, coordinates, likelihood.e_step(law, level), level, penalised)

    def at(self, theta: Array) -> Evaluation | None:
        located = self.coordinates.locate(theta)
        if located is None or (expectation := self.e_step(located[0])) is None:
            return None
        law, pull_back = located
        penalty, slope = azzalini_penalty(law.slant @ law.slant) if self.penalised else (0.0, 0.0)
        return Evaluation(theta, law, expectation, expectation.loglike - penalty, expectation.noise, slope, pull_back)

    def scales(self, theta: Array) -> Array:
        return self.coordinates.scales(theta)

    def _scores(self, iterate: Evaluation) -> Iterator[tuple[Ints, Array]]:
        for units, gradients in iterate.expectation.unit_gradients():
            yield units, iterate.pull_back(gradients)

    def unit_scores(self, iterate: Evaluation) -> Array:
        """The score of each unit's log-likelihood."""
        scores = np.empty((self.likelihood.n, len(iterate.theta)))
        for units, part in self._scores(iterate):
            scores[units] = part
        return scores

    def rough_information(self, iterate: Evaluation) -> Array:
        """The outer product of the units' scores."""
        return np.asarray(sum(part.T @ part for _, part in self._scores(iterate)))

    def information(self, iterate: Evaluation) -> Array:
        """Minus the Hessian; NaN on the edge of the parameter space.

        The coefficients' block is analytic. The rest needs fourth moments, and comes from central
        differences of the analytic score, so the number of E-steps does not grow with the covariates.
        """
        block = iterate.expectation.coef_hessian(self.coordinates.base)
        size, n_coef = len(iterate.theta), len(block)
        hessian = np.empty((size, size))
        hessian[:n_coef, :n_coef] = block
        # The step balances truncation, which grows with the sharpness of the density's edge, against the
        # error of the integrals.
        step = max(2e-5, 0.2 * (iterate.expectation.error / self.likelihood.n) ** (1 / 3))
        steps = self.scales(iterate.theta) * step / max(1.0, np.linalg.norm(iterate.law.slant) / 10)
        for j in range(n_coef, size):
            move = np.zeros(size)
            move[j] = steps[j]
            up, down = self.at(iterate.theta + move), self.at(iterate.theta - move)
            hessian[j] = (up.score - down.score) / (up.theta[j] - down.theta[j]) if up and down else np.nan
        hessian[:n_coef, n_coef:] = hessian[n_coef:, :n_coef].T
        return -(hessian + hessian.T) / 2  # each mixed derivative was estimated twice
