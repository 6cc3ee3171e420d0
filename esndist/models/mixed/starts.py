"""Starting values of the mixed model's covariance, for a multistart.

With few groups the likelihood can have several maxima, which share the variance out in different ways: to the errors,
to one combination of the effects or another, or to serial correlation. With any number of groups it can have two if a
covariate's slope within groups differs from its slope between them.
"""

import math
from itertools import combinations

import numpy as np

from ...gaussian.box import triangular
from ...runtime.jit import Array
from .identification import within_fit
from .panel import Panel
from .parameters import MixedParameters

_FEW_GROUPS = 10  # groups count as few up to this many for each covariance parameter, the errors' included
_MOST_AXES = 9  # the most starts with a covariance of nearly rank one
_MOST_EXCESS = 0.5  # the share that the pooled slopes may add to the residual sum of squares within groups
_SAME = 0.2  # a relative difference in the covariance that does not tell two maxima apart


def serial_rho(panel: Panel, correlation: float) -> float:
    """The `rho` at which errors a typical gap apart have this correlation."""
    return 0.0 if panel.steps is None else correlation ** (1 / panel.median_step)


def _axes(q: int) -> Array:
    """Unit vectors: each effect alone, then the sums and differences of two."""
    alone = np.eye(q)
    pairs = [(one + sign * other) / math.sqrt(2) for one, other in combinations(alone, 2) for sign in (1, -1)]
    return np.array([*alone, *pairs][:_MOST_AXES])


def with_shared_errors(panel: Panel, parameters: MixedParameters, share: float) -> MixedParameters:
    """Add this share of the errors' variance to the variance of a random intercept."""
    shared = parameters.sigma * math.sqrt(share) * panel.z.mean(axis=0)
    return parameters._replace(factor=triangular(np.column_stack([parameters.factor, shared])))


def covariance_starts(panel: Panel, fit: MixedParameters) -> list[MixedParameters]:
    """Starts with the shape and about the total variance of `fit`. There are none if one maximum is likely."""
    q, pattern, is_serial = panel.q, panel.pattern, panel.steps is not None
    within = within_fit(pattern, pattern.observed, panel.anchor, panel.x, panel.z)
    are_few = len(panel.groups) <= _FEW_GROUPS * (q * (q + 1) // 2 + 1 + 3 * is_serial)
    if not (are_few or within.explained > _MOST_EXCESS * within.squares):
        return []
    total = math.hypot(fit.sigma, np.linalg.norm(fit.factor))

    def start(coef: Array, cov: Array, scale: float, correlation: float = 0.3) -> MixedParameters:
        """A start in which `cov` and `scale` are these shares of the total variance."""
        factor, sigma = total * np.linalg.cholesky(cov), total * math.sqrt(scale)
        return fit._replace(coef=coef, factor=factor, sigma=sigma, rho=serial_rho(panel, correlation))

    even, pooled = np.eye(q) / q, np.zeros(len(fit.coef))  # the panel's responses are residuals of a pooled fit
    apart = max(np.mean((panel.anchor - panel.x @ within.coef) ** 2) / total**2, 1.0)
    starts = [start(pooled, 0.01 * even, 1.0), start(within.coef, 2 * apart * even, 0.1, 0.05)]
    if are_few and q > 1:
        starts += [start(fit.coef, 0.7 * np.outer(axis, axis) + 0.002 * even, 0.4) for axis in _axes(q)]
    if are_few and (lag_corr := panel.lag_corr(fit.rho)) is not None:
        starts += [start(fit.coef, 0.02 * even, 1.0, 0.85), start(fit.coef, 0.5 * even, 0.5, 0.01)]
        share = float(lag_corr[panel.follows].mean())  # the errors' correlation, which the next start removes
        starts.append(with_shared_errors(panel, fit, share)._replace(sigma=fit.sigma * math.sqrt(1 - share), rho=1e-4))
    return starts


def same_covariance(panel: Panel, one: MixedParameters, other: MixedParameters) -> bool:
    """Whether two points differ little in their covariances, against the sampling error of one group's effects."""
    first, second = one.factor @ one.factor.T, other.factor @ other.factor.T
    noise = other.sigma**2 * len(panel.groups) / len(panel.x)  # the variance of one group's estimate of an effect
    change = np.linalg.solve(second + noise * np.eye(panel.q), first - second)
    gap = panel.median_step
    least = _SAME**2 * second.trace() / 10  # so that two scales near 0 count as equal
    scales = math.log((one.sigma**2 + least) / (other.sigma**2 + least))
    return bool(max(math.sqrt(abs(np.sum(change * change.T))), abs(scales), abs(one.rho**gap - other.rho**gap)) < _SAME)
