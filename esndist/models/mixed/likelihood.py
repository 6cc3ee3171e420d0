"""The censored mixed model as a `Likelihood`, whose units are groups."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...distributions.shape import Shape
from ...optimize.boundary import Edge
from ...runtime.jit import Array
from ..likelihood.protocols import EStep
from .coordinates import MixedCentred, MixedDirect, MixedLayout
from .e_step.conditional import Averaged, ScaledGroups
from .e_step.groups import Cells, Moments
from .expectation import MixedExpectation, group_loglikes
from .panel import Panel, integrator_for
from .parameters import MixedLaw


class MixedLikelihood:
    """Its law is a `MixedLaw` in the units of the panel."""

    def __init__(self, panel: Panel, shape: Shape) -> None:
        self.panel, self.shape, self.skewed = panel, shape, not shape.is_normal
        self.integrator = integrator_for(panel.pattern, panel.q, self.skewed, panel.steps is not None)
        self.counts: Array = np.ones(len(panel.groups))
        self.n, self.n_skews = float(len(panel.groups)), panel.q
        self.levels, self.finest = self.integrator.levels, self.integrator.finest
        self.has_draft = shape.is_heavy and self.levels == 1
        self.layout = MixedLayout(panel, shape)
        self.direct = MixedDirect(self.layout)

    @cached_property
    def scaled(self) -> ScaledGroups:
        """What `integrator` is for an infinite `nu`."""
        return ScaledGroups(self.panel.pattern, self.panel.q, self.skewed, self.panel.steps is not None)

    def _planned(self, law: MixedLaw, level: int, for_curvature: bool) -> Callable[[Cells, float], Averaged]:
        if law.nu < math.inf:
            return self.scaled.planned(self.panel.cells(law), law.nu, level, for_curvature)
        integrate = self.integrator.planned(self.panel.cells(law), level, for_curvature)
        return lambda cells, _: Averaged(integrate(cells))

    def edge(self) -> Edge:
        return Edge(self.layout.lam, self.shape.lam_limit)

    def coordinates_near(self, law: MixedLaw, e_step: EStep) -> MixedCentred:
        return MixedCentred(self.layout, law)

    def e_step(self, law: MixedLaw, level: int, for_curvature: bool = False) -> EStep:
        with np.errstate(all="ignore"):
            integrate = self._planned(law, level, for_curvature)

        def expectation(law: MixedLaw) -> MixedExpectation | None:
            try:
                with np.errstate(all="ignore"):  # a trial step may be absurd, and is then refused
                    moments, nu_scores = integrate(self.panel.cells(law), law.nu)
                    found = MixedExpectation(self.panel, law, moments, nu_scores, self.skewed, expectation)
                    return found if math.isfinite(found.loglike + found.error + moments.square.sum()) else None
            except np.linalg.LinAlgError:
                return None

        return expectation

    def moments(self, law: MixedLaw, order: int = 2) -> Moments:
        """As accurately as they are ever reported. With a finite `nu`, see `ScaledGroups.unscaled`."""
        with np.errstate(all="ignore"):
            if law.nu < math.inf:
                return self.scaled.unscaled(self.panel.cells(law), law.nu, order)
            return self.integrator.measured(self.panel.cells(law))

    def conditional_means(self, law: MixedLaw) -> Array:
        """Of every row given its group, on the model's scale."""
        panel, cells, moments = self.panel, self.panel.cells(law), self.moments(law, 1)
        effects = np.einsum("ti,ti->t", cells.loadings, moments.seconds[panel.pattern.owners, -1, :-2])
        return panel.on_model_scale(law.sigma * (moments.mean + effects - cells.residuals))

    def loglikes(self, law: MixedLaw) -> tuple[Array, float]:
        moments = self.moments(law, 0)
        return self.panel.by_data_group(group_loglikes(self.panel, law, moments, self.skewed)), moments.error
