"""The shape parameters in a fit: which are free, when they count as diverged, and the warnings for that.

`lam` is the skewness, `tau` the extension and `nu` the tail index; ``tau_tilde = tau / sqrt(1 + lam'lam)``. The
errors and a correlated selection variable are normal, with variances divided by a scale variable (`mixing`; for
Student's t, chi-square(nu) / nu). Errors are kept where the selection variable exceeds ``-tau_tilde``.
"""

import math
from typing import NamedTuple

import numpy as np

from ..mixing.student import StudentScale
from ..mixing.variable import CONSTANT, ScaleVariable

MOST_TAU_TILDE = 40.0  # the bound on |tau_tilde|; no sample of practical size tells it from infinity
DIVERGED = 0.8  # the fraction of its bound beyond which a parameter counts as infinite


class Shape(NamedTuple):
    """The fixed values of `lam`, `tau` and `nu`; None where they are free."""

    lam: np.ndarray | None
    tau: float | None
    nu: float | None = math.inf
    family: type[ScaleVariable] = StudentScale

    @property
    def is_symmetric(self) -> bool:
        """Whether `lam` is fixed at zero, so that the errors are normal given their scale variable."""
        return self.lam is not None and not self.lam.any()

    @property
    def is_scale_mixture(self) -> bool:
        """Whether the scale variable can vary."""
        return self.nu != math.inf

    def mixing(self, nu: float | None = None) -> ScaleVariable:
        """The scale variable with this `nu`. By default it is the fixed one, or that at which a fit starts."""
        nu = (self.nu or self.family.FIRST_NU) if nu is None else nu
        return CONSTANT if nu == math.inf else self.family(nu)

    def mixing_at(self, theta: np.ndarray) -> tuple[ScaleVariable, float]:
        """The scale variable and ``d nu / d theta[-1]``, where the optimiser's vector ends with a free `nu`."""
        return self.family.from_coordinate(min(max(theta[-1], -9.0), 9.0)) if self.nu is None else (self.mixing(), 0.0)

    @property
    def selects(self) -> bool:
        """Whether selection changes the distribution. With heavy tails it does even at ``lam = 0``, unless tau is 0."""
        return not self.is_symmetric or (self.is_scale_mixture and self.tau != 0)

    def n_free(self, n_skews: int) -> int:
        """The number of free parameters in `tau` and a `lam` of `n_skews` entries."""
        return n_skews * (self.lam is None) + (self.tau is None)

    @property
    def typical_lam(self) -> float:
        """A length of `lam` that gives a clear but moderate skew: 2 at tau = 0, and more as `tau` hides the skew."""
        tau = self.tau or 0.0
        return math.sqrt(4 + (tau**2 if tau > 0 else -1.2 * tau))

    @property
    def steep_lam(self) -> float:
        """The length of `lam` at which a boundary profile begins."""
        return 4 * self.typical_lam

    @property
    def lam_limit(self) -> float:
        """The bound on the length of `lam`, which stands for infinity."""
        return 500 * self.typical_lam

    def lam_diverges(self, length: float) -> bool:
        return self.lam is None and length > DIVERGED * self.lam_limit

    def tau_diverges(self, tau_tilde: float) -> bool:
        return self.tau is None and abs(tau_tilde) > DIVERGED * MOST_TAU_TILDE

    def nu_diverges(self, mixing: ScaleVariable) -> bool:
        return self.nu is None and mixing.nu > DIVERGED * self.family.MOST_NU

    def nu_is_least(self, mixing: ScaleVariable, bound: float = 0.0) -> bool:
        """Whether a free `nu` has come as close to its lower `bound` as a fit may take it."""
        return self.nu is None and mixing.nu < bound + 2 * self.family.LEAST_NU

    def reported_mixing(self, mixing: ScaleVariable) -> ScaleVariable:
        """The scale variable as results report it: constant if a free `nu` has diverged."""
        return CONSTANT if self.nu_diverges(mixing) else mixing


def diverging_lam(how: str, length: float) -> str:  # `how` is a verb, such as "still rises"
    return f"lam diverges: the likelihood {how} at |lam| = {length:.0f}, where the density has a sharp edge."


def unidentified_tau(reason: str) -> str:
    return f"tau is not identified: {reason}."
