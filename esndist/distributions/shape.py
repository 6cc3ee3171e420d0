"""`lam` and `tau` in a fit of any model or generator: which are free, where they run off, and what is said then."""

import math
from typing import NamedTuple

import numpy as np

TT_LIMIT = 40.0  # of tau / sqrt(1 + lam'lam); the law is then its limit, for any sample of practical size
RAN_OFF = 0.8  # of its limit, beyond which a parameter counts as infinite


class Shape(NamedTuple):
    """The fixed values of `lam` and `tau`; None where they are free."""

    lam: np.ndarray | None
    tau: float | None

    @property
    def is_normal(self) -> bool:
        return self.lam is not None and not self.lam.any()

    def n_free(self, n_skews: int) -> int:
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


def diverging_lam(how: str, length: float) -> str:
    return f"lam diverges: the likelihood {how} at |lam| = {length:.0f}, where the density has a sharp edge."


def unidentified_tau(reason: str) -> str:
    return f"tau is not identified: {reason}."
