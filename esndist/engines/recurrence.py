"""The method ``"recurrence"``: Theorem 1, which gives an ESN's moments in a box from lower ones on its faces.

A face holds some coordinates at a truncation limit. With p = 1, with no limits, or on the positive orthant, it is the
paper's univariate, untruncated and folded recurrence: the faces that those lack are never visited.
"""

from typing import Self

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, triangular
from ..gaussian.formulas import Face, FaceCache, FaceIntegrator, NormalFace
from ..gaussian.special import LOG_SQRT_2PI
from ..runtime.jit import Array
from .estimates import Point
from .frames import selection_box
from .parameters import Parameters
from .truncation import Truncation, lazy


class SkewFace(Face):
    """An ESN on a box. Holding a coordinate at a limit leaves its conditional ESN (Proposition 2)."""

    def __init__(
        self,
        integrator: FaceIntegrator,
        params: Parameters,
        limits: Array,
        log_weight: Array,
        free: tuple[int, ...],
        family: FaceCache | None = None,
    ) -> None:
        super().__init__(integrator, family)
        self.params, self.limits, self.log_weight, self.free = params, limits, log_weight, free
        chol, self.selection = params.scale[:, :, None] * params.chol, params.selection()
        self.mean, self.cov = params.loc, chol @ chol.swapaxes(1, 2)
        if not self.sides():
            self.mass = integrator.share(log_weight)
            return
        box = selection_box(self.selection, params.loc, params.scale, *limits.swapaxes(0, 1)[:TILT])
        self.mass = integrator.share(log_weight - self.selection.moments()[0], box)

    def condition(self, position: int, values: Array, log_weight: Array) -> Self:
        rest, marginal = [i for i in range(len(self.free)) if i != position], self.params.marginal([position])
        log_weight = log_weight + Truncation.untruncated(marginal, 0.0).log_density(slice(None), values[:, None]).value
        params, free = self.params.conditional([position], values[:, None]), tuple(self.free[i] for i in rest)
        return type(self)(self.integrator, params, self.limits[:, :, rest], log_weight, free, self.family)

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

    def companion(self) -> tuple[Array, Face] | None:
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
