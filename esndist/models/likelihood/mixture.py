"""The integrals of an E-step under normal tails, and their scale mixture over the scale variable W.

Heavy-tailed errors are ESN errors over sqrt(W); for the skew-t, W is chi-square(nu) / nu. `mixing` is W's distribution.
Given its W, a unit (a row or a group) has normal tails once its residuals, bounds and selection threshold are
multiplied by sqrt(W). So a model supplies an `Integrator` for normal tails alone, and `MixtureIntegrator` runs it on
a copy of each unit for each quadrature node of ``u = log W``. protocols.py defines the levels of accuracy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...mixing import gauss, over_units
from ...mixing.over_units import DRAFT_DIGITS, EXACT_DIGITS, QMC_DIGITS, Dimensions, Slope, UnitNodes, unit_nodes
from ...mixing.variable import ScaleVariable
from ...runtime.arrays import Array, Ints

_GAUSS_NODES = (3, 4, 6, 8, 10)  # the nodes of W for one unit, at each level of quasi-Monte Carlo integrals
_COARSEST = -9  # a level below every other, which serves to place the nodes of W


class Integrator(Protocol):
    """The integrals over what is unobserved in some units with normal tails.

    `inputs` are the units' standardised residuals and bounds, in the model's own type. `moments` are the results, in
    another, which has the units' `loglikes` jointly with any selection, and the `error` of their sum.
    """

    levels: int  # the number of levels of accuracy, as in `Likelihood`
    curvature_nodes: int  # how many nodes of W a Hessian needs beside exact integrals

    def planned(self, near: Any, level: int, for_curvature: bool) -> Callable[[Any], Any]:
        """A smooth function from inputs to moments, best for inputs like `near`: in a score, or `for_curvature`."""

    def measured(self, inputs: Any) -> Any:
        """The moments of these inputs, at the accuracy that results report."""

    def dimensions(self, inputs: Any) -> Dimensions:
        """How many exact and bounded coordinates each unit has."""

    def repeated(self, owners: Ints) -> "Integrator":
        """An integrator for copies of the units, where copy i is of unit ``owners[i]``."""

    def scaled(self, inputs: Any, sqrt_w: Array) -> Any:
        """The inputs of this integrator's copies, from the original units' inputs and each copy's sqrt(W)."""

    def slopes(self, inputs: Any, moments: Any) -> Array:
        """The derivative of each unit's log-likelihood in log W."""

    def averaged(self, at: "AtNodes") -> Any:
        """The original units' moments, and scores in W's parameter, as posterior means over these copies."""


class AtNodes(NamedTuple):
    """An E-step for a copy of each unit at each node of W, with the posterior weights of the nodes."""

    nodes: UnitNodes
    copies: Any  # the `Integrator` of the copies, whose `inputs` and `moments` follow
    inputs: Any
    moments: Any
    loglikes: Array  # the original units' log-likelihoods, with W integrated out
    shares: Array  # each node's posterior probability
    error: float  # the integration error in the sum of `loglikes`

    def nu_scores(self) -> Array:
        return self.nodes.nu_scores(self.shares, self.copies.slopes(self.inputs, self.moments))

    def averaged(self) -> Any:
        return self.copies.averaged(self)


class MixtureIntegrator:
    """The integrals of an E-step with any scale variable, from an `Integrator` for normal tails."""

    def __init__(self, normal: Integrator) -> None:
        self.normal, self.is_exact = normal, normal.levels == 1
        self.digits = EXACT_DIGITS if self.is_exact else QMC_DIGITS

    def _slope(self, inputs: Any) -> Slope:
        """The derivative of each unit's log-likelihood in u, as a function of u. It serves to place the nodes."""

        def slope(u: Array) -> Array:
            given = self.normal.scaled(inputs, np.exp(0.5 * u))
            return self.normal.slopes(given, self.normal.planned(given, _COARSEST, False)(given))

        return slope

    def nodes(self, inputs: Any, mixing: ScaleVariable, extra_digits: Any, phases: Any = 0.0) -> UnitNodes:
        """A trapezoid rule in u, shifted by `phases` of a step and widened by `extra_digits`, with unchecked ends."""
        return unit_nodes(
            mixing, self.normal.dimensions(inputs), self._slope(inputs), self.digits, extra_digits, phases
        )

    def at_nodes(self, inputs: Any, nodes: UnitNodes, copies: Any = None, integrate: Any = None) -> AtNodes:
        """The E-step at these nodes, by the function `integrate` or else at the accuracy that results report."""
        copies = copies or self.normal.repeated(nodes.owners)
        given = copies.scaled(inputs, nodes.sqrt_w)
        moments = (integrate or copies.measured)(given)
        log_jacobians = self.normal.dimensions(inputs).exact[nodes.owners] * (nodes.u / 2)  # sqrt(W) per exact value
        # The copies' errors are averaged. Those of quasi-Monte Carlo integrals are independent, and partly cancel.
        count = len(nodes.u) / len(nodes.starts)  # the mean number of copies of a unit
        error = moments.error / (count if self.is_exact else math.sqrt(count))
        return AtNodes(nodes, copies, given, moments, *nodes.weighed(moments.loglikes + log_jacobians), error)

    def integrated(self, inputs: Any, mixing: ScaleVariable, digits: float, order: Any = 0) -> AtNodes:
        """The E-step on a trapezoid rule in u, good to these `digits`, and wide enough for moments of this order."""

        def evaluate(nodes: UnitNodes) -> tuple[Array, AtNodes]:
            at = self.at_nodes(inputs, nodes)
            return at.shares, at

        dimensions = self.normal.dimensions(inputs)
        at, error = over_units.integrate_units(mixing, dimensions, self._slope(inputs), evaluate, digits, order)
        return at._replace(error=at.error + error)

    def planned(self, near: Any, mixing: ScaleVariable, level: int, for_curvature: bool) -> Callable[..., Any]:
        """A smooth function from inputs and a scale variable to moments, at its most accurate near these."""
        if mixing.is_constant:
            normal = self.normal.planned(near, level, for_curvature)
            return lambda inputs, _: normal(inputs)
        if self.is_exact and not for_curvature:  # otherwise W gets a Gauss rule, whose few nodes are placed once
            digits = DRAFT_DIGITS if level < 0 else EXACT_DIGITS
            return lambda inputs, mixing: self.integrated(inputs, mixing, digits).averaged()
        count = self.normal.curvature_nodes if self.is_exact else _GAUSS_NODES[min(level, len(_GAUSS_NODES) - 1)]
        rule = gauss.fixed_rule(mixing, self.normal.dimensions(near), self._slope(near), count)
        nodes = rule(mixing)
        copies = self.normal.repeated(nodes.owners)
        integrate = copies.planned(copies.scaled(near, nodes.sqrt_w), level, for_curvature)
        return lambda inputs, mixing: self.at_nodes(inputs, rule(mixing), copies, integrate).averaged()
