"""EM accelerated by SQUAREM (Varadhan and Roland 2008)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.jit import Array
from .ascent import rough_inverse
from .path import Iterate, Path

Update = Callable[[Any, Any], Array]  # one plain EM step, from a function and its iterate
_LITTLE, _CRAWL = 10.0, 0.5  # a cycle's gain, and its ratio to the last one's, at which EM hands over
_PATIENCE = 20  # cycles that raise neither the likelihood nor the precision


def _cycle(path: Path, update: Update, longest: float) -> float | None:
    """A plain step and an extrapolated one, of a stride up to `longest`. Returns the stride; None if EM is stuck."""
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
        step, bend = first.theta - start.theta, second - 2 * first.theta + start.theta
        speed, turn = np.linalg.norm(step / scales), np.linalg.norm(bend / scales)
        stride = min(longest, speed / max(turn, 2 * speed**2, 1e-300))  # at most about one scale in all
        while stride > 1:
            # The extrapolation magnifies the errors that EM removes fastest, so it gets one more step if it falls.
            leap = objective.at(start.theta + 2 * stride * step + stride**2 * bend)
            if leap and (leap := leap if leap.value >= first.value else higher(update(objective, leap), first)):
                path.advance(leap, "em")
                return float(stride)
            stride /= 4
    except np.linalg.LinAlgError:  # the residuals have collapsed onto a plane; the fit reports it
        return None
    if not (plain := higher(second, first)):
        return None
    path.advance(plain, "em")
    return 1.0


def em_while_fast(path: Path, update: Update) -> None:
    """Take cycles along `path` until EM starts to crawl."""
    last_gain = math.inf
    while path.budget > 0:
        before = path.value
        if _cycle(path, update, 4.0) is None or not _LITTLE < (gain := path.value - before) < _CRAWL * last_gain:
            return
        last_gain = gain


def accelerated_em(path: Path, update: Update, tol: float, stop: Callable[[Path], bool] | None = None) -> None:
    """Take cycles to within `tol` standard errors. The information only measures that distance."""
    longest, idle, nearest = 4.0, 0, math.inf
    while not (stop and stop(path)):
        if path.inverse is None:
            path.inverse = rough_inverse(path)
        score, before = path.iterate.score, path.value
        path.distance = math.sqrt(abs(score @ path.inverse @ score))
        idle, nearest = (0, path.distance) if path.distance < nearest else (idle + 1, nearest)
        if path.distance <= tol or path.budget == 0 or idle > _PATIENCE:
            return
        if (stride := _cycle(path, update, longest)) is None:
            return
        longest = max(4.0, 4 * stride, longest / 2)
        idle *= path.value - before <= path.iterate.noise
