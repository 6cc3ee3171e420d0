"""The penalty that keeps `lam` finite."""

import math

# Azzalini and Arellano-Valle (2013, arXiv 1203.2376) penalise by c1 log(1 + c2 lam'lam),
# with c1 = 1 / (4 e2), c2 = e2 / e1, e1 = 1 / 3 and this e2.
_E2 = 0.2854166


def azzalini_penalty(lam2: float) -> tuple[float, float]:
    """The penalty at ``lam'lam``, and its slope."""
    return math.log1p(3 * _E2 * lam2) / (4 * _E2), 0.75 / (1 + 3 * _E2 * lam2)
