"""The likelihood of a model with `lam`, `tau` and `nu`, and the penalty that keeps `lam` finite.

Its parameters are a named tuple with `lam_chol`, which is `lam` in the axes of a root of the covariance; with
``tau_tilde = tau / sqrt(1 + lam'lam)``; and with `mixing`, the scale variable.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...distributions.shape import Shape
from ...optimize.boundary import DivergingParameter
from ...runtime.jit import Mask
from ..likelihood.protocols import Likelihood

# Azzalini and Arellano-Valle (2013, arXiv 1203.2376) penalise by c1 log(1 + c2 lam'lam),
# with c1 = 1 / (4 e2), c2 = e2 / e1, e1 = 1 / 3 and this e2.
_E2 = 0.2854166


def azzalini_penalty(lam2: float) -> tuple[float, float]:
    """The penalty at ``lam'lam``, and its slope."""
    return math.log1p(3 * _E2 * lam2) / (4 * _E2), 0.75 / (1 + 3 * _E2 * lam2)


class ShapePositions(NamedTuple):
    """Where the free `lam`, `tau` and `nu` stand, in `params` and in every system of coordinates."""

    lam: slice
    tau: int | None
    nu: int | None

    def masks(self, size: int) -> tuple[Mask, Mask, Mask]:
        """Among this many parameters: `lam` and `tau` together, `tau` alone, and `nu`."""
        positions = np.arange(size)
        is_lam = (positions >= self.lam.start) & (positions < self.lam.stop)
        return is_lam | (positions == self.tau), positions == self.tau, positions == self.nu


class SkewLikelihood(Likelihood):
    """A `Likelihood` with these three parameters, each of which may be free or fixed."""

    shape: Shape
    n_skews: int  # the length of `lam`
    positions: ShapePositions

    def lam_coordinates(self) -> DivergingParameter:
        """The coordinates of a free `lam`, for a profile towards infinity."""
        return DivergingParameter(self.positions.lam, self.shape.lam_limit)

    def penalty(self, parameters: Any) -> tuple[float, Callable[[Any], Any]]:
        value, slope = azzalini_penalty(parameters.lam_chol @ parameters.lam_chol)
        return value, lambda gradient: gradient._replace(lam_chol=gradient.lam_chol - 2 * slope * parameters.lam_chol)

    def sharpness(self, parameters: Any) -> float:
        return float(np.linalg.norm(parameters.lam_chol))
