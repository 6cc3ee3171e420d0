"""EM accelerated by SQUAREM (Varadhan and Roland 2008), on the parameter vector `theta` of a `Path` (path.py)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.arrays import Array
from .ascent import rough_inverse
from .path import Iterate, Path

Update = Callable[[Any, Any], Array]  # one EM step: the next theta, from a function and its iterate
_LEAST_GAIN, _SLOW_RATE = 10.0, 0.5  # EM is slow if a cycle gains less log-likelihood, or more of the last gain
_PATIENCE = 20  # the most cycles in a row that neither raise the likelihood nor come nearer the maximum


def _cycle(path: Path, update: Update, longest: float) -> float | None:
    """Take an EM step and an extrapolated one. Returns the step length alpha <= `longest`; None if EM must end."""
    path.renew()
    objective, start = path.objective, path.iterate

    def higher(theta: Array, than: Iterate) -> Any:
        iterate = objective.at(theta)
        return iterate if iterate and iterate.value >= than.value - than.noise else None

    try:
        if not (first := higher(update(objective, start), start)):
            return None
        path.advance(first, "em")
        if path.budget == 0:
            return None
        second, scales = update(objective, first), objective.scales(start.theta)
        # SQUAREM moves to theta + 2 alpha r + alpha^2 v, with the step length alpha = |r| / |v|.
        r, v = first.theta - start.theta, second - 2 * first.theta + start.theta
        norm_r, norm_v = np.linalg.norm(r / scales), np.linalg.norm(v / scales)
        alpha = min(longest, norm_r / max(norm_v, 2 * norm_r**2, 1e-300))  # a move of at most about one scale
        while alpha > 1:
            # The extrapolation magnifies the errors that EM removes fastest, so it gets one more step if it falls.
            trial = objective.at(start.theta + 2 * alpha * r + alpha**2 * v)
            if trial and (trial := trial if trial.value >= first.value else higher(update(objective, trial), first)):
                path.advance(trial, "em")
                return float(alpha)
            alpha /= 4
    except np.linalg.LinAlgError:  # the residuals lie in a hyperplane; the fit reports an unbounded likelihood
        return None
    if not (em_step := higher(second, first)):
        return None
    path.advance(em_step, "em")
    return 1.0  # no extrapolation helped; alpha = 1 is the second EM step


def em_while_fast(path: Path, update: Update) -> None:
    """Extend `path` by SQUAREM cycles until their gains are small, or shrink slowly."""
    last_gain = math.inf
    while path.budget > 0:
        before = path.value
        if not (_cycle(path, update, 4.0) and _LEAST_GAIN < (gain := path.value - before) < _SLOW_RATE * last_gain):
            return
        last_gain = gain


def accelerated_em(path: Path, update: Update, tol: float, stop: Callable[[Path], bool] | None = None) -> None:
    """Take SQUAREM cycles to within `tol` standard errors of a maximum. The information only measures that distance."""
    longest, idle, nearest = 4.0, 0, math.inf
    while not (stop and stop(path)):
        if path.inverse is None:
            path.inverse = rough_inverse(path)
        score, before = path.iterate.score, path.value
        path.distance = math.sqrt(abs(score @ path.inverse @ score))
        idle, nearest = (0, path.distance) if path.distance < nearest else (idle + 1, nearest)
        if path.distance <= tol or path.budget == 0 or idle > _PATIENCE:
            return
        if (alpha := _cycle(path, update, longest)) is None:
            return
        longest = max(4.0, 4 * alpha, longest / 2)  # the bound on alpha rises fast after long steps, and falls slowly
        idle = 0 if path.value - before > path.iterate.noise else idle
