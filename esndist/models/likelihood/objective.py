"""The log-likelihood, less any penalty, as a function of the optimiser's vector `theta`; its score and information.

A unit is a row or a group of rows. A level is an accuracy of the integrals. protocols.py defines the other terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...optimize.path import Renewal
from ...runtime.arrays import Array
from ...runtime.progress import tick
from .protocols import Coordinates, EStep, Expectation, Likelihood, PullBack

CURVATURE_NOISE = 0.03  # the quasi-Monte Carlo noise in an eigenvalue of the information, measured in `scales`
_UNITS_PER_PARAMETER = 10  # with fewer, the outer product of the scores is a poor estimate of the information
_TILT_STEP, _TILT_REACH = 0.2, 2.0  # in rough standard errors: the step that measures a tilt, and how far it holds
_REPLAN_DISTANCE = 0.6  # from `theta0`, in `scales`, beyond which the quasi-Monte Carlo nodes are chosen again


@dataclass
class Evaluation:
    """The objective at one point: the E-step there, the value and the score."""

    theta: Array
    parameters: Any
    expectation: Expectation
    value: float  # the log-likelihood less any penalty
    noise: float  # two values that differ by less cannot be told apart
    penalise: Callable[[Any], Any] | None  # subtracts the penalty's gradient from a gradient
    pull_back: PullBack
    penalty: float = 0.0
    tilt_score: Array | None = None  # the gradient of the objective's tilt

    @cached_property
    def score(self) -> Array:
        gradient = self.expectation.gradient()
        score = self.pull_back(self.penalise(gradient) if self.penalise else gradient)
        return score if self.tilt_score is None else score + self.tilt_score


@dataclass(frozen=True)
class Objective:
    """The `Function` that a fit maximises, in one set of coordinates and at one level."""

    likelihood: Likelihood
    coordinates: Coordinates
    e_step: EStep
    level: int
    penalised: bool
    theta0: Array  # the `theta` at which `e_step` was set up, and is most accurate
    tilt: Array | None = None  # a slope to add at `theta0`, which corrects that of an approximate likelihood

    @classmethod
    def near(
        cls,
        likelihood: Likelihood,
        parameters: Any,
        level: int,
        penalised: bool = False,
        coordinates: Coordinates | None = None,
    ) -> "Objective":
        """The objective that is most accurate near `parameters`, in the given coordinates or in ones made for them."""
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
        value, tilt_score = expectation.loglike - penalty, None
        if self.tilt is not None:  # tilt d exp(-d^2 / (2 reach^2)); it fades, or a flat direction would rise for ever
            d = theta - self.theta0
            squares = (d / (_TILT_REACH * self._rough_errors)) ** 2
            faded = self.tilt * np.exp(-squares / 2)
            value, tilt_score = value + float(faded @ d), faded * (1 - squares)
        return Evaluation(
            theta, parameters, expectation, value, expectation.noise, penalise, pull_back, penalty, tilt_score
        )

    @cached_property
    def _rough_errors(self) -> Array:
        """Each coordinate's standard error, roughly, and at most its scale."""
        typical = self.coordinates.unit_information()
        information = self.likelihood.n * (1.0 if typical is None else typical)
        return np.asarray(self.scales(self.theta0) / np.sqrt(np.maximum(information, 1.0)))

    def scales(self, theta: Array) -> Array:
        return self.coordinates.scales(theta)

    def renewed(self, iterate: Evaluation) -> Renewal | None:
        """A new objective if `iterate` is too far from `theta0` for these coordinates or nodes; otherwise None."""
        if self.tilt is None and self.coordinates.is_stale(iterate.theta):  # a tilt holds in these coordinates only
            objective = Objective.near(self.likelihood, iterate.parameters, self.level, self.penalised)
            moved = objective.at(objective.theta0)
            return Renewal(objective, moved, False) if moved else None
        if self.likelihood.levels == 1:
            return None
        distance = np.abs((iterate.theta - self.theta0) / self.scales(self.theta0)).max()
        return self.at_level(iterate, self.level) if distance > _REPLAN_DISTANCE else None

    def at_level(self, iterate: Evaluation, level: int) -> Renewal | None:
        """This objective in the same coordinates, with integrals of this level whose nodes are chosen at `iterate`."""
        e_step = self.likelihood.e_step(iterate.parameters, level)
        objective = replace(self, e_step=e_step, level=level, theta0=iterate.theta)
        moved = objective.at(iterate.theta)
        return Renewal(objective, moved, True) if moved else None

    def corrected(self, iterate: Evaluation) -> Renewal | None:
        """This objective, tilted so that at `iterate` it has the slope of the likelihood that it approximates."""
        correction, theta = self.likelihood.correction(), iterate.theta
        tilt, steps = np.zeros(len(theta)), _TILT_STEP * self._rough_errors
        for j, move in enumerate(np.diag(steps)):
            tick()
            if (up := self.coordinates.locate(theta + move)) and (down := self.coordinates.locate(theta - move)):
                tilt[j] = (correction(up[0]) - correction(down[0])) / (2 * steps[j])
        objective = replace(self, theta0=theta, tilt=tilt)
        return Renewal(objective, moved, True) if (moved := objective.at(theta)) else None

    def unit_scores(self, iterate: Evaluation) -> Array:
        """The score of each unit's log-likelihood, not weighted by its count."""
        scores = np.empty((len(self.likelihood.counts), len(iterate.theta)))
        for units, gradients in iterate.expectation.unit_gradients():
            scores[units] = iterate.pull_back(gradients)
        return scores

    def rough_information(self, iterate: Evaluation) -> Array:
        """The sum of the outer products of the units' scores (BHHH), or a diagonal guess if the units are too few."""
        n, counts, size = self.likelihood.n, self.likelihood.counts, len(iterate.theta)
        typical = self.coordinates.unit_information()
        are_few = min(n, len(counts)) < _UNITS_PER_PARAMETER * size and size > 6
        if typical is not None and (are_few or not self.likelihood.has_units):
            return np.diag(n * typical)
        unweighted = (counts == 1).all()
        batches = ((units, iterate.pull_back(gradients)) for units, gradients in iterate.expectation.unit_gradients())
        parts = (scores if unweighted else scores * np.sqrt(counts[units, None]) for units, scores in batches)
        return np.asarray(sum(part.T @ part for part in parts))

    def information(self, iterate: Evaluation) -> Array:
        """The observed information, which is minus the Hessian; NaN on the boundary of the parameter space.

        A standard error needs fewer quasi-Monte Carlo nodes than an estimate, so a low level serves, though a steep
        density and few units make it noisy. Higher levels are tried while the noise shows as a negative eigenvalue.
        """
        if self.tilt is not None:  # a tilt is a slope, and tells nothing of the curvature
            return replace(self, tilt=None).information(iterate)
        if self.likelihood.has_draft:  # such a likelihood also has a quicker rule over its scale variable
            smooth = replace(self, e_step=self.likelihood.e_step(iterate.parameters, 0, for_curvature=True))
            return smooth._by_differences(smooth.at(iterate.theta) or iterate)
        if self.likelihood.levels == 1:
            return self._by_differences(iterate)
        few_and_skewed = self.likelihood.n <= 1000 and self.likelihood.sharpness(iterate.parameters) > 0
        first = 2 if few_and_skewed or self.level > 2 else 1
        scales = self.scales(iterate.theta)
        for level in range(first, first + 3):
            smooth = replace(self, e_step=self.likelihood.e_step(iterate.parameters, level, for_curvature=True))
            information = smooth._by_differences(iterate)
            scaled = information * np.outer(scales, scales)
            if not np.isfinite(information).all() or np.linalg.eigvalsh(scaled)[0] > -CURVATURE_NOISE:
                break
        return information

    def _by_differences(self, iterate: Evaluation) -> Array:
        """Minus the Hessian, from central differences of the analytic score.

        The coefficients' block comes from `coef_hessian`, so the E-steps here do not grow with the covariates. With
        quasi-Monte Carlo integrals its noise does not cancel the differences', so it is used only for many covariates.
        """
        size, n_coef = len(iterate.theta), self.likelihood.reported.n_coef
        hessian = np.full((size, size), np.nan)
        is_qmc = self.likelihood.levels > 1
        if is_qmc and 2 * n_coef < size:
            n_coef = 0  # the coefficients are under half of the parameters, so differences give their block too
        elif centre := self.at(iterate.theta) if is_qmc else iterate:  # on the nodes that the differences use
            hessian[:n_coef, :n_coef] = centre.expectation.coef_hessian(self.coordinates.base)
        # The step balances the truncation error, which grows with `sharpness`, against the error of the integrals.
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
