"""The censored mixed model as a `Likelihood`, whose units are groups."""

import math

import numpy as np

from ...distributions.shape import Shape
from ...runtime.jit import Array
from ..likelihood.mixture import MixtureIntegrator
from ..likelihood.protocols import EStep
from ..skew.likelihood import SkewLikelihood
from .centred_coordinates import MixedCentred
from .e_step.groups import GroupMoments
from .e_step.posterior import posterior
from .expectation import MixedExpectation, group_loglikes
from .layout import MixedLayout
from .panel import Panel, integrator_for
from .parameters import MixedParameters
from .reported_coordinates import MixedReported


class MixedLikelihood(SkewLikelihood):
    """A `Likelihood` whose parameters are in the standard units of the panel."""

    reported: MixedReported

    def __init__(self, panel: Panel, shape: Shape) -> None:
        self.panel, self.shape, self.skewed = panel, shape, not shape.is_symmetric
        self.integrator = integrator_for(panel.pattern, panel.q, self.skewed, panel.steps is not None)
        self.counts: Array = np.ones(len(panel.groups))
        self.n, self.n_skews = float(len(panel.groups)), panel.q
        self.levels, self.finest = self.integrator.levels, self.integrator.finest
        self.has_draft = shape.is_scale_mixture and self.levels == 1
        self.layout = MixedLayout(panel, shape)
        self.reported, self.positions = MixedReported(self.layout), self.layout.positions

    def coordinates_near(self, parameters: MixedParameters, e_step: EStep) -> MixedCentred:
        return MixedCentred(self.layout, parameters)

    def e_step(self, parameters: MixedParameters, level: int, for_curvature: bool = False) -> EStep:
        with np.errstate(all="ignore"):
            near = self.panel.inputs(parameters)
            integrate = MixtureIntegrator(self.integrator).planned(near, parameters.mixing, level, for_curvature)

        def expectation(parameters: MixedParameters) -> MixedExpectation | None:
            try:
                with np.errstate(all="ignore"):  # a trial step may be absurd, and is then refused
                    moments = integrate(self.panel.inputs(parameters), parameters.mixing)
                    found = MixedExpectation(self.panel, parameters, moments, self.skewed, expectation)
                    return found if math.isfinite(found.loglike + found.error + moments.square.sum()) else None
            except np.linalg.LinAlgError:
                return None

        return expectation

    def moments(self, parameters: MixedParameters, order: int = 2) -> GroupMoments:
        """The effects' and errors' moments up to an order, as accurately as they are ever reported."""
        return posterior(self.integrator, self.panel.inputs(parameters), parameters.mixing, order).moments

    def loglikes(self, parameters: MixedParameters) -> tuple[Array, float]:
        moments = self.moments(parameters, 0)
        return self.panel.by_data_group(group_loglikes(self.panel, parameters, moments, self.skewed)), moments.error
