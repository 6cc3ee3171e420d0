"""The function that a fit maximises, for any model, with its first and second derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...optimize.path import Renewal
from ...runtime.jit import Array, Ints
from ...runtime.progress import tick
from .protocols import Coordinates, EStep, Expectation, Likelihood, PullBack

CURVATURE_NOISE = 0.03  # on fixed points, a negative information smaller than this is flatness and not a saddle
_PLENTY = 10  # units for each parameter
_FAR = 0.6  # scales from home, beyond which the integrals are planned again


@dataclass
class Evaluation:
    """One E-step, and what follows from it."""

    theta: Array
    parameters: Any
    expectation: Expectation
    value: float  # the log-likelihood less any penalty
    noise: float
    penalise: Callable[[Any], Any] | None  # takes the penalty from a gradient
    pull_back: PullBack

    @cached_property
    def score(self) -> Array:
        gradient = self.expectation.gradient()
        return self.pull_back(self.penalise(gradient) if self.penalise else gradient)


@dataclass(frozen=True)
class Objective:
    """A `Function` for the fitter."""

    likelihood: Likelihood
    coordinates: Coordinates
    e_step: EStep
    level: int
    penalised: bool
    home: Array  # where `e_step` is at its most accurate

    @classmethod
    def near(
        cls,
        likelihood: Likelihood,
        parameters: Any,
        level: int,
        penalised: bool = False,
        coordinates: Coordinates | None = None,
    ) -> "Objective":
        """The objective that suits a law, in its own coordinates unless others are given."""
        e_step = likelihood.e_step(parameters, level)
        coordinates = coordinates or likelihood.coordinates_near(parameters, e_step)
        return cls(likelihood, coordinates, e_step, level, penalised, coordinates.theta_of(parameters))

    def at(self, theta: Array) -> Evaluation | None:
        tick()
        located = self.coordinates.locate(theta)
        if located is None or (expectation := self.e_step(located[0])) is None:
            return None
        parameters, pull_back = located
        penalty, penalise = self.likelihood.penalty(parameters) if self.penalised else (0.0, None)
        value = expectation.loglike - penalty
        return Evaluation(theta, parameters, expectation, value, expectation.noise, penalise, pull_back)

    def scales(self, theta: Array) -> Array:
        return self.coordinates.scales(theta)

    def renewed(self, iterate: Evaluation) -> Renewal[Evaluation] | None:
        if self.coordinates.is_stale(iterate.theta):
            objective = Objective.near(self.likelihood, iterate.parameters, self.level, self.penalised)
            moved = objective.at(objective.home)
            return Renewal(objective, moved, False) if moved else None
        far = self.likelihood.levels > 1 and np.abs((iterate.theta - self.home) / self.scales(self.home)).max() > _FAR
        return self.at_level(iterate, self.level) if far else None

    def at_level(self, iterate: Evaluation, level: int) -> Renewal[Evaluation] | None:
        """The same function, with integrals of this accuracy that are planned at `iterate`."""
        objective = replace(
            self, e_step=self.likelihood.e_step(iterate.parameters, level), level=level, home=iterate.theta
        )
        moved = objective.at(iterate.theta)
        return Renewal(objective, moved, True) if moved else None

    def _scores(self, iterate: Evaluation) -> Iterator[tuple[Ints, Array]]:
        for units, gradients in iterate.expectation.unit_gradients():
            yield units, iterate.pull_back(gradients)

    def unit_scores(self, iterate: Evaluation) -> Array:
        """The score of each unit's log-likelihood, as if it occurred once."""
        scores = np.empty((len(self.likelihood.counts), len(iterate.theta)))
        for units, part in self._scores(iterate):
            scores[units] = part
        return scores

    def rough_information(self, iterate: Evaluation) -> Array:
        """The outer product of the units' scores, unless the units are too few for it."""
        n, typical = self.likelihood.n, self.coordinates.unit_information()
        size = len(iterate.theta)
        if typical is not None and min(n, len(self.likelihood.counts)) < _PLENTY * size and size > 6:
            return np.diag(n * typical)
        counts = self.likelihood.counts
        once = (counts == 1).all()
        parts = (part if once else part * np.sqrt(counts[units, None]) for units, part in self._scores(iterate))
        return np.asarray(sum(part.T @ part for part in parts))

    def information(self, iterate: Evaluation) -> Array:
        """Minus the Hessian; NaN on the edge of the parameter space.

        On fixed points a standard error needs fewer of them than an estimate, so a low level serves; though an edge
        makes it noisy where the units are few. Higher ones are tried if the noise shows as a negative curvature.
        """
        if self.likelihood.has_draft:  # and so a quicker rule for this too
            smooth = replace(self, e_step=self.likelihood.e_step(iterate.parameters, 0, for_curvature=True))
            return smooth._information(smooth.at(iterate.theta) or iterate)
        if self.likelihood.levels == 1:
            return self._information(iterate)
        noisy = self.likelihood.n <= 1000 and self.likelihood.sharpness(iterate.parameters) > 0
        first = 2 if noisy or self.level > 2 else 1
        for level in range(first, first + 3):
            smooth = replace(self, e_step=self.likelihood.e_step(iterate.parameters, level, for_curvature=True))
            information, scales = smooth._information(iterate), self.scales(iterate.theta)
            if (
                not np.isfinite(information).all()
                or np.linalg.eigvalsh(information * np.outer(scales, scales))[0] > -CURVATURE_NOISE
            ):
                break
        return information

    def _information(self, iterate: Evaluation) -> Array:
        """Central differences of the analytic score.

        The coefficients' block needs no fourth moments and is analytic, so the E-steps do not grow with the
        covariates. On fixed points it is used only if that matters, since its noise does not cancel the differences'.
        """
        size, n_coef = len(iterate.theta), self.likelihood.reported.n_coef
        hessian, fixed_points = np.full((size, size), np.nan), self.likelihood.levels > 1
        if fixed_points and 2 * n_coef < size:
            n_coef = 0
        elif centre := self.at(iterate.theta) if fixed_points else iterate:
            hessian[:n_coef, :n_coef] = centre.expectation.coef_hessian(self.coordinates.base)
        # The step balances truncation, which grows with the sharpness of the density's edge, against the
        # error of the integrals.
        step = max(2e-5, 0.2 * (iterate.expectation.error / self.likelihood.n) ** (1 / 3))
        steps = self.scales(iterate.theta) * step / max(1.0, self.likelihood.sharpness(iterate.parameters) / 10)
        for j in range(n_coef, size):
            move = np.zeros(size)
            move[j] = steps[j]
            up, down = self.at(iterate.theta + move), self.at(iterate.theta - move)
            if up and down:
                hessian[j] = (up.score - down.score) / (up.theta[j] - down.theta[j])
        hessian[:n_coef, n_coef:] = hessian[n_coef:, :n_coef].T
        return -(hessian + hessian.T) / 2  # each mixed derivative was estimated twice
