"""The likelihood of a model with a skewness `lam`, an extension `tau` and a tail index `nu`, and its penalty on `lam`.

Its `parameters` are a named tuple that has `lam_chol`, which is `lam` in the axes of the model's factor of `Sigma`;
``tau_tilde = tau / sqrt(1 + lam'lam)``; and `mixing`, the distribution of the scale variable behind heavy tails.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ...optimize.boundary import DivergingParameter
from ...runtime.arrays import Mask
from ..likelihood.protocols import Likelihood

# Azzalini and Arellano-Valle (2013, arXiv 1203.2376) penalise by c1 log(1 + c2 lam'lam),
# with c1 = 1 / (4 e2), c2 = e2 / e1, e1 = 1 / 3 and this e2.
_E2 = 0.2854166


def azzalini_penalty(lam2: float) -> tuple[float, float]:
    """The penalty ``c1 log(1 + c2 lam2)`` at ``lam2 = lam'lam``, and its derivative in `lam2`."""
    return math.log1p(3 * _E2 * lam2) / (4 * _E2), 0.75 / (1 + 3 * _E2 * lam2)


class ShapeLayout:
    """Where a free `lam`, `tau` and `nu` stand, in `params` and in the optimiser's vector. A model adds its own."""

    def __init__(self, shape: Shape, start: int, n_skews: int, n_between: int = 0) -> None:
        """From `start` come `lam`, `tau`, `n_between` others, and last `nu`. A fixed one has no position."""
        self.shape, self.lam = shape, slice(start, start + n_skews * (shape.lam is None))  # in `shape`, None is free
        self.size = self.lam.stop + (shape.tau is None) + n_between + (shape.nu is None)
        self.tau = self.lam.stop if shape.tau is None else None
        self.nu = self.size - 1 if shape.nu is None else None

    def lam_of(self, params: np.ndarray) -> np.ndarray:
        return params[self.lam] if self.shape.lam is None else self.shape.lam

    def tau_of(self, params: np.ndarray) -> float:
        return float(params[self.tau]) if self.shape.tau is None else self.shape.tau

    def nu_of(self, params: np.ndarray) -> float:
        return float(params[self.nu]) if self.shape.nu is None else self.shape.nu

    def masks(self) -> tuple[Mask, Mask, Mask]:
        """Three masks of the parameters: of `lam` and `tau` together, of `tau` alone, and of `nu`."""
        positions = np.arange(self.size)
        is_lam = (positions >= self.lam.start) & (positions < self.lam.stop)
        return is_lam | (positions == self.tau), positions == self.tau, positions == self.nu


class SkewLikelihood(Likelihood):
    """A `Likelihood` with `lam`, `tau` and `nu`, each of which is free or fixed as `shape` says."""

    shape: Shape
    n_skews: int  # the number of components of `lam`
    layout: ShapeLayout

    def lam_coordinates(self) -> DivergingParameter:
        """The position and the largest length of a free `lam`, for a profile likelihood towards an infinite length."""
        return DivergingParameter(self.layout.lam, self.shape.lam_limit)

    def penalty(self, parameters: Any) -> tuple[float, Callable[[Any], Any]]:
        """The penalty that keeps `lam` finite, and a function that subtracts its gradient from a gradient."""
        value, slope = azzalini_penalty(parameters.lam_chol @ parameters.lam_chol)
        return value, lambda gradient: gradient._replace(lam_chol=gradient.lam_chol - 2 * slope * parameters.lam_chol)

    def sharpness(self, parameters: Any) -> float:  # how many times steeper the density's short side is than its bulk
        return float(np.linalg.norm(parameters.lam_chol))
