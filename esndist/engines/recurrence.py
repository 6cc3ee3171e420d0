"""The methods ``"recurrence"`` and ``"normal"``: the formulas of Galarza et al. for the moments of an ESN in a box.

The first (Theorem 1) gives them from lower moments on the box's faces. A face holds some coordinates at a truncation
limit. The paper's univariate, untruncated and folded recurrences are cases of it, with fewer faces. The second
(Theorem 2) takes them from a normal vector in a box of one more dimension, that of the selection variable T.
"""

from typing import Self

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, Box, triangular
from ..gaussian.formulas import Face, FaceIntegrator, NormalFace, moments_by_theorem_3
from ..gaussian.integrate import BoxMoments
from ..gaussian.reduction import reduce
from ..gaussian.special import LOG_SQRT_2PI
from ..runtime.arrays import Array
from .estimates import Point
from .frames import selection_box
from .parameters import Parameters
from .truncation import Truncation, lazy


class SkewFace(Face):
    """A weight times the ESN density of the `free` coordinates, given those held at a limit (Proposition 2)."""

    def __init__(
        self, integrator: FaceIntegrator, params: Parameters, limits: Array, log_weight: Array, free: tuple[int, ...]
    ) -> None:
        super().__init__(integrator)
        self.params, self.limits, self.log_weight, self.free = params, limits, log_weight, free
        chol, self.selection = params.scale[:, :, None] * params.chol, params.selection()
        self.mean, self.cov = params.loc, chol @ chol.swapaxes(1, 2)
        if not self.sides():  # no free coordinate has a limit
            self.mass = integrator.share(log_weight)
            return
        box = selection_box(self.selection, params.loc, params.scale, *limits.swapaxes(0, 1)[:TILT])
        self.mass = integrator.share(log_weight - self.selection.moments()[0], box)

    def condition(self, position: int, values: Array, log_weight: Array) -> Self:  # holds one more coordinate
        rest, marginal = [i for i in range(len(self.free)) if i != position], self.params.marginal([position])
        log_weight = log_weight + Truncation.untruncated(marginal, 0.0).log_density(slice(None), values[:, None]).value
        params, free = self.params.conditional([position], values[:, None]), tuple(self.free[i] for i in rest)
        face = type(self)(self.integrator, params, self.limits[:, :, rest], log_weight, free)
        face.family = self.family  # the faces of one box share a cache
        return face

    @lazy
    def _normal_term(self) -> tuple[Array, Face] | None:
        """Theorem 1's delta, and the normal face with mean mu - mu_b and covariance Gamma; None if lam = 0."""
        if not self.params.lam_chol.any():
            return None
        params, selection = self.params, self.selection
        hazard = np.exp(-0.5 * selection.lower**2 - LOG_SQRT_2PI - selection.moments()[0])  # phi / Phi at tau_tilde
        mean = params.loc + (selection.mode + selection.lower)[:, None] * params.scale * selection.delta
        factor = params.scale[:, :, None] * triangular(params.gamma_root())
        face = NormalFace(self.integrator, mean, factor, self.limits, self.log_weight, self.free)
        return hazard[:, None] * params.scale * selection.delta, face

    def companion(self) -> tuple[Array, Face] | None:  # the term that `Recurrence` adds to those of a normal vector
        return self._normal_term


def standard_limits(truncation: Truncation) -> Array:
    """The truncation limits laid out as `Box.limits`, (n, 4, p), in standard deviations from mu."""
    scale, limits = truncation.params.scale, np.zeros((truncation.n, TILT + 1, truncation.p))
    mu = Point(truncation.params.loc, np.zeros((1, 1)))
    limits[:, LOWER], limits[:, UPPER] = mu.from_data(truncation.a, scale), mu.from_data(truncation.b, scale)
    limits[:, WIDTH] = (truncation.b - truncation.a) / scale
    return limits


def skew_face(truncation: Truncation) -> SkewFace:
    """The face with no coordinate held, from which the recurrence starts, in standard deviations from mu."""
    n, p = truncation.n, truncation.p
    params = truncation.params._replace(loc=np.zeros((n, p)), scale=np.ones((1, p)))
    return SkewFace(FaceIntegrator(truncation.tol), params, standard_limits(truncation), np.zeros(n), tuple(range(p)))


def untilted_box(truncation: Truncation) -> Box:
    """The normal box of the coordinates and T, in standard deviations from mu and not from the mode."""
    selection, zeros = truncation.selection, np.zeros((truncation.n, truncation.p))
    untilted = selection._replace(lower=selection.lower + selection.mode, mode=zeros[:, 0])
    return selection_box(untilted, zeros, zeros + 1, *standard_limits(truncation).swapaxes(0, 1)[:TILT])


def normal_face(box: Box, integrator: FaceIntegrator) -> NormalFace:  # with no coordinate held at a limit
    return NormalFace(integrator, np.zeros(box.limits[:, LOWER].shape), *box, np.zeros(len(box.limits)))


def normal_summary(truncation: Truncation, integrator: FaceIntegrator) -> BoxMoments:
    """The mean and covariance in standard deviations from mu: Theorem 3, and a regression for unbounded coordinates."""
    index = np.flatnonzero(np.append(truncation.bounded, True))  # the bounded coordinates, and T
    kept, regression = reduce(untilted_box(truncation), index, innovations=False)
    face = normal_face(kept, integrator)
    mean, cov, error = moments_by_theorem_3(face)
    explained_sd = (np.abs(regression.slope) @ np.sqrt(np.diagonal(cov, 0, 1, 2))[:, :, None])[:, :-1, 0]
    mean, cov = regression.apply(mean, cov)
    growth = (explained_sd**2 / np.diagonal(cov, 0, 1, 2)[:, :-1]).max(axis=1)  # the regression magnifies errors
    return BoxMoments(mean[:, :-1], cov[:, :-1, :-1], error * np.maximum(growth, 1.0))
