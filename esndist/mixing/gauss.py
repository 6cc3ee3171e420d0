"""Rules over the scale variable W with nodes placed once, so that a log-likelihood is smooth in the parameters.

Each *unit* (a row or a group) has its own W, which divides its covariance; u is log W, and `nu` the tail index.
`slope(u)` is the derivative in u of each unit's log-likelihood given W.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import gammainccinv, ndtr, roots_hermitenorm

from ..runtime.arrays import Array
from .over_units import QMC_DIGITS, Dimensions, Slope, UnitNodes, posterior_modes, unit_nodes
from .student import StudentScale
from .variable import NU_STEP, ScaleVariable

_SECANT = 0.3  # the distance in u between the two slopes that give d and q; for exact normal data any would do


class _GaussRule:
    """A Gauss rule for Student's t, whose nodes move smoothly with `nu`.

    Given d exact coordinates at a squared distance q, W is ``Gamma((nu + d) / 2, rate (nu + q) / 2)``. A censored unit
    takes the d and q that match its slope. The nodes are that Gamma's quantiles at the Gauss-Hermite probabilities.
    """

    def __init__(self, mixing: ScaleVariable, dimensions: Dimensions, slope: Slope, count: int) -> None:
        points, weights = roots_hermitenorm(count)
        self.tails, self.log_weights = ndtr(-points), np.log(weights / weights.sum())
        u = posterior_modes(mixing.nu, dimensions, slope)
        here, below = 2 * slope(u), 2 * slope(u - _SECANT)  # each is d - q W
        d = np.rint(np.nan_to_num(here + (below - here) / -math.expm1(-_SECANT)))
        self.d = np.minimum(np.maximum(d, dimensions.exact), dimensions.most)  # from its exact coordinates to all
        self.q = np.maximum(np.nan_to_num(self.d - here), 0.0) * np.exp(-u)
        self.distinct, self.which = np.unique(self.d, return_inverse=True)  # quantiles are found once for each d
        self.starts, self.owners = count * np.arange(len(u)), np.repeat(np.arange(len(u)), count)
        self._last: UnitNodes | None = None

    def _placed(self, nu: float) -> Array:
        """Each node's log W and log weight. The weight includes the ratio of W's density to that of the Gamma."""
        shapes = (nu + self.distinct[:, None]) / 2
        centred = np.log(gammainccinv(shapes, self.tails) / shapes)  # log W for the Gamma of mean 1
        log_gammas = np.array([StudentScale(nu + d).log_density(centred[i]) for i, d in enumerate(self.distinct)])
        u = centred[self.which] - np.log1p((self.q - self.d) / (nu + self.d))[:, None]
        return np.array([u, self.log_weights - log_gammas[self.which] + StudentScale(nu).log_density(u)]).reshape(2, -1)

    def __call__(self, mixing: ScaleVariable) -> UnitNodes:
        if (last := self._last) is None or last.mixing != mixing:
            (u, log_weights), up, down = (self._placed(mixing.nu * (1 + side * NU_STEP)) for side in (0, 1, -1))
            motion = (up - down) / (2 * NU_STEP * mixing.nu)  # the derivatives of u and of the log weights in nu
            self._last = last = UnitNodes(mixing, self.owners, self.starts, u, log_weights, motion)
        return last


def fixed_rule(near: ScaleVariable, dimensions: Dimensions, slope: Slope, count: int) -> Callable[..., UnitNodes]:
    """A function from any member of a family of W to its nodes, which are placed to suit the member `near`.

    Student's t has `count` nodes a unit. Any other family keeps a coarse trapezoid rule, and changes its weights.
    """
    if isinstance(near, StudentScale):
        return _GaussRule(near, dimensions, slope, count)
    nodes = unit_nodes(near, dimensions, slope, QMC_DIGITS, extra=2.0)  # error exp(-12); `extra` lets the mode move
    log_spacings = nodes.log_weights - near.log_density(nodes.u)
    return lambda mixing: replace(nodes, mixing=mixing, log_weights=log_spacings + mixing.log_density(nodes.u))
