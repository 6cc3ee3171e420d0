"""The mixed model's parameters, as everything below the public `params` uses them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from ...engines.scales import log_t_density
from ...engines.selection import Widening
from ...runtime.jit import Array


def mean_widening(nu: float) -> tuple[float, float]:
    """``E[1 / sqrt(W)]`` and its slope in nu. Only effects with no skew may have nu up to 1, and they need neither."""
    if not 1 < nu < math.inf:
        return 1.0, 0.0
    with np.errstate(divide="ignore"):
        value = nu / (nu - 1) * math.sqrt(2 * math.pi) * math.exp(log_t_density(np.zeros(1), nu)[0])
    log_slope = (1 / nu + digamma((nu - 1) / 2) - digamma(nu / 2)) / 2 if nu < 1e4 else -(0.75 + 1 / nu) / nu / nu
    return value, value * float(log_slope)


class MixedLaw(NamedTuple):
    """A row is ``x @ coef + z @ b + sigma r``, where b has mean zero and the covariance ``factor @ factor.T``.

    `factor` is lower triangular, and may be singular. `slant` is `lam` turned to match it. A gradient has the same
    fields, with a leading axis if it is by group.

    With a finite `nu`, the group's scale variable divides r, and b less its location, by sqrt(W). The covariance is
    that before the division, and the mean that after it.
    """

    coef: Array
    factor: Array
    slant: Array
    sigma: float
    rho: float  # the correlation of errors that are the least gap in time apart
    nu: float = math.inf

    @property
    def tt(self) -> float:
        return 0.0

    @property
    def widening(self) -> Widening:
        """Its shift is the mean of the effects about their location, after any division."""
        normal = Widening.at(float(self.slant @ self.slant), 0.0)
        if self.nu == math.inf:
            return normal
        wider = mean_widening(self.nu)[0]
        return normal._replace(shift=wider * normal.shift, shift_slopes=(wider * normal.shift_slopes[0], math.nan))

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
    nu: Array | None = None  # None if it is infinite
