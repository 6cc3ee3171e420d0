"""The M-step in `nu`, for any model."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import digamma

from ...distributions.shape import NU_LIMIT
from ...engines.scales import log_scale_density
from ..likelihood.protocols import LEAST_NU


def better_nu(nu: float, score: float, rest: Callable[[float], float], least: float = LEAST_NU) -> float:
    """One at which the expected complete-data log-likelihood of a unit is no lower.

    That is ``E[log density(W)] + rest(nu)``, and `score` is the slope of its first term here, which by Fisher's
    identity gives ``E[log W - W + 1]``.
    """
    shortfall = 2 * score - (math.log(nu / 2) - float(digamma(nu / 2)))

    def loss(log_nu: float) -> float:
        value = math.exp(log_nu)
        return -float(log_scale_density(np.zeros(1), value)[0] + value / 2 * shortfall + rest(value))

    now = math.log(nu)
    bounds = max(now - 1, math.log(least)), min(now + 1, math.log(NU_LIMIT))
    if nu > 1e5 or bounds[0] >= bounds[1]:  # the complete data tell so much more of it that a step is lost in rounding
        return nu
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-9})
    return math.exp(found.x) if found.fun < loss(now) else nu
