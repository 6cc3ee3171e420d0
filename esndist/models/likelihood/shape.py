"""The parameters of skewness, which every model has."""

import math
from typing import NamedTuple

import numpy as np

TT_LIMIT = 40.0  # of tau / sqrt(1 + lam'lam); the law is then its limit, for any sample of practical size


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
    def lam_limit(self) -> float:
        return 500 * self.typical_lam


# Azzalini and Arellano-Valle (2013, arXiv 1203.2376) penalise by c1 log(1 + c2 lam'lam),
# with c1 = 1 / (4 e2), c2 = e2 / e1, e1 = 1 / 3 and this e2.
_E2 = 0.2854166


def azzalini_penalty(lam2: float) -> tuple[float, float]:
    """The penalty at ``lam'lam``, and its slope."""
    return math.log1p(3 * _E2 * lam2) / (4 * _E2), 0.75 / (1 + 3 * _E2 * lam2)
