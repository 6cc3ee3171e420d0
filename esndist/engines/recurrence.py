"""Theorem 1: the recurrence on the ESN itself.

With p = 1, with no limits, or on the positive orthant, it is the paper's univariate, untruncated and folded
recurrence: the faces that those lack are never visited.
"""

from typing import Self

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, triangular
from ..gaussian.formulas import Face, Family, Ledger, NormalFace
from ..gaussian.special import LOG_SQRT_2PI
from ..runtime.jit import Array
from .estimates import Point
from .frames import selection_box
from .parameters import Parameters
from .truncation import Truncation, lazy


class SkewFace(Face):
    """An ESN on a box. Holding a coordinate at a limit leaves its conditional law (Proposition 2)."""

    def __init__(
        self,
        ledger: Ledger,
        law: Parameters,
        limits: Array,
        log_weight: Array,
        free: tuple[int, ...],
        family: Family | None = None,
    ) -> None:
        super().__init__(ledger, family)
        self.law, self.limits, self.log_weight, self.free = law, limits, log_weight, free
        root, self.selection = law.scale[:, :, None] * law.root, law.selection()
        self.mean, self.cov = law.loc, root @ root.swapaxes(1, 2)
        if not self.sides():
            self.mass = ledger.share(log_weight)
            return
        box = selection_box(self.selection, law.loc, law.scale, *limits.swapaxes(0, 1)[:TILT])
        self.mass = ledger.share(log_weight - self.selection.moments()[0], box)

    def condition(self, position: int, values: Array, log_weight: Array) -> Self:
        rest, marginal = [i for i in range(len(self.free)) if i != position], self.law.marginal([position])
        log_weight = log_weight + Truncation.whole(marginal, 0.0).log_density(slice(None), values[:, None]).value
        law, free = self.law.conditional([position], values[:, None]), tuple(self.free[i] for i in rest)
        return type(self)(self.ledger, law, self.limits[:, :, rest], log_weight, free, self.family)

    @lazy
    def _normal_term(self) -> tuple[Array, Face] | None:
        """delta, and the normal with mean mu - mu_b and covariance Gamma."""
        if not self.law.slant.any():
            return None
        law, (_, delta, depth, floor) = self.law, self.selection
        hazard = np.exp(-0.5 * floor * floor - LOG_SQRT_2PI - self.selection.moments()[0])
        mean = law.loc + (depth + floor)[:, None] * law.scale * delta
        factor = law.scale[:, :, None] * triangular(law.gamma_root())
        return hazard[:, None] * law.scale * delta, NormalFace(
            self.ledger, mean, factor, self.limits, self.log_weight, self.free
        )

    def companion(self) -> tuple[Array, Face] | None:
        return self._normal_term


def standard_limits(truncation: Truncation) -> Array:
    """Limits (n, 4, p), in standard deviations from mu."""
    scale, limits = truncation.law.scale, np.zeros((truncation.n, TILT + 1, truncation.p))
    mu = Point(truncation.law.loc, np.zeros((1, 1)))
    limits[:, LOWER], limits[:, UPPER] = mu.from_data(truncation.a, scale), mu.from_data(truncation.b, scale)
    limits[:, WIDTH] = (truncation.b - truncation.a) / scale
    return limits


def skew_face(truncation: Truncation) -> SkewFace:
    """The whole problem, in standard deviations from mu."""
    n, p = truncation.n, truncation.p
    law = truncation.law._replace(loc=np.zeros((n, p)), scale=np.ones((1, p)))
    return SkewFace(Ledger(truncation.tol), law, standard_limits(truncation), np.zeros(n), tuple(range(p)))
