"""`lam`, `tau` and `nu` in any fit: which are free, where they run off, and what is said then."""

import math
from typing import NamedTuple

import numpy as np

TT_LIMIT = 40.0  # of tau / sqrt(1 + lam'lam); the law is then its limit, for any sample of practical size
NU_LIMIT = 1e8  # the tails are then normal
RAN_OFF = 0.8  # of its limit, beyond which a parameter counts as infinite


class Shape(NamedTuple):
    """The fixed values of `lam`, `tau` and `nu`; None where they are free."""

    lam: np.ndarray | None
    tau: float | None
    nu: float | None = math.inf

    @property
    def is_normal(self) -> bool:
        """Whether the law is, given its scale variable."""
        return self.lam is not None and not self.lam.any()

    @property
    def is_heavy(self) -> bool:
        return self.nu != math.inf

    @property
    def selects(self) -> bool:
        """Whether the selection changes the law. With heavy tails `tau` does, even if `lam` is zero."""
        return not self.is_normal or (self.is_heavy and self.tau != 0)

    def n_free(self, n_skews: int) -> int:
        """Of `lam` and `tau`."""
        return n_skews * (self.lam is None) + (self.tau is None)

    @property
    def typical_lam(self) -> float:
        """A length of `lam` that gives a clear but moderate skew at this `tau`."""
        tau = self.tau or 0.0
        return math.sqrt(4 + (tau**2 if tau > 0 else -1.2 * tau))

    @property
    def steep_lam(self) -> float:
        """Where a look at infinite `lam` begins."""
        return 4 * self.typical_lam

    @property
    def lam_limit(self) -> float:
        return 500 * self.typical_lam

    def lam_ran_off(self, length: float) -> bool:
        return self.lam is None and length > RAN_OFF * self.lam_limit

    def tau_ran_off(self, tt: float) -> bool:
        return self.tau is None and abs(tt) > RAN_OFF * TT_LIMIT

    def nu_ran_off(self, nu: float) -> bool:
        return self.nu is None and nu > RAN_OFF * NU_LIMIT

    def reported_nu(self, nu: float) -> float:
        return math.inf if self.nu_ran_off(nu) else nu


def diverging_lam(how: str, length: float) -> str:
    return f"lam diverges: the likelihood {how} at |lam| = {length:.0f}, where the density has a sharp edge."


def unidentified_tau(reason: str) -> str:
    return f"tau is not identified: {reason}."
