"""The mixed model's parameters, as everything below the public `params` uses them."""

from typing import NamedTuple

import numpy as np

from ....engines.selection import Widening
from ....runtime.jit import Array


class MixedLaw(NamedTuple):
    """A row is ``x @ coef + z @ b + sigma r``, where b has mean zero and the covariance ``factor @ factor.T``.

    `factor` is lower triangular, and may be singular. `slant` is `lam` turned to match it. A gradient has the same
    fields, with a leading axis if it is by group.
    """

    coef: Array
    factor: Array
    slant: Array
    sigma: float
    rho: float  # the correlation of errors that are the least gap in time apart

    @property
    def tt(self) -> float:
        return 0.0

    @property
    def widening(self) -> Widening:
        return Widening.at(float(self.slant @ self.slant), 0.0)

    def standard_effects(self) -> tuple[Array, Array]:
        """`root` and `shift` with ``factor^-1 b = root @ z - shift``, for z of density ``2 phi Phi(slant @ z)``."""
        widening, slant = self.widening, self.slant
        return np.eye(len(slant)) + widening.extra * np.outer(slant, slant), widening.shift * slant

    def effects(self) -> tuple[Array, Array]:
        """The same for b itself."""
        root, shift = self.standard_effects()
        return self.factor @ root, self.factor @ shift


class MixedGradient(NamedTuple):
    coef: Array
    factor: Array
    slant: Array
    sigma: Array
    rho: Array
