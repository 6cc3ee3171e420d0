"""Rules over W whose few nodes are placed once, so that an integral is a smooth function of the parameters."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import gammainccinv, ndtr, roots_hermitenorm

from ..runtime.jit import Array
from .over_units import QMC_DIGITS, Dimensions, Slope, UnitNodes, posterior_modes, unit_nodes
from .student import StudentScale
from .variable import NU_STEP, ScaleVariable


@cache
def _normal_rule(count: int) -> tuple[Array, Array]:
    """The upper tail at each Gauss-Hermite node, and the log of its weight."""
    points, weights = roots_hermitenorm(count)
    return ndtr(-points), np.log(weights / weights.sum())


class _GaussRule:
    """A Gauss rule for Student's t, whose nodes move smoothly with `nu`.

    Each unit's W is close to ``Gamma((nu + d) / 2, rate (nu + q) / 2)`` for some d and q. The nodes are the quantiles
    of that distribution which match those of the Gauss-Hermite rule.
    """

    def __init__(self, mixing: ScaleVariable, dimensions: Dimensions, slope: Slope, count: int) -> None:
        u, self.count = posterior_modes(mixing.nu, dimensions, slope), count
        here, below = 2 * slope(u), 2 * slope(u - 0.3)  # each is d - q W
        d = np.rint(np.nan_to_num(here + (below - here) / -math.expm1(-0.3)))
        self.d = np.minimum(np.maximum(d, dimensions.exact), dimensions.most)
        self.q = np.maximum(np.nan_to_num(self.d - here), 0.0) * np.exp(-u)
        self.distinct, self.kinds = np.unique(self.d, return_inverse=True)
        self.starts, self.owners = count * np.arange(len(u)), np.repeat(np.arange(len(u)), count)
        self._last: UnitNodes | None = None

    def _placed(self, nu: float) -> Array:
        """Each node's log W and log weight. The weight includes the ratio of W's density to that of the Gamma."""
        (tails, log_weights), shapes = _normal_rule(self.count), (nu + self.distinct[:, None]) / 2
        own = np.log(gammainccinv(shapes, tails) / shapes)
        densities = np.array([StudentScale(nu + d).log_density(row) for row, d in zip(own, self.distinct, strict=True)])
        u = own[self.kinds] - np.log1p((self.q - self.d) / (nu + self.d))[:, None]
        return np.array([u, log_weights - densities[self.kinds] + StudentScale(nu).log_density(u)]).reshape(2, -1)

    def __call__(self, mixing: ScaleVariable) -> UnitNodes:
        if (last := self._last) is None or last.mixing != mixing:
            (u, log_weights), up, down = (self._placed(mixing.nu * (1 + side * NU_STEP)) for side in (0, 1, -1))
            motion = (up - down) / (2 * NU_STEP * mixing.nu)
            self._last = last = UnitNodes(mixing, self.owners, self.starts, u, log_weights, motion)
        return last


def fixed_rule(
    near: ScaleVariable, dimensions: Dimensions, slope: Slope, count: int
) -> Callable[[ScaleVariable], UnitNodes]:
    """The nodes for any member of a family, placed for the member `near`.

    Student's t has `count` nodes a unit. Any other family keeps the nodes of the trapezoid rule, and changes weights.
    """
    if isinstance(near, StudentScale):
        return _GaussRule(near, dimensions, slope, count)
    nodes = unit_nodes(near, dimensions, slope, QMC_DIGITS, extra=2.0)
    log_spacings = nodes.log_weights - near.log_density(nodes.u)
    return lambda mixing: replace(nodes, mixing=mixing, log_weights=log_spacings + mixing.log_density(nodes.u))
