"""EM accelerated by SQUAREM (Varadhan and Roland 2008)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.jit import Array
from .path import Path

# EM hands over once a cycle gains little, or not much less than the one before.
_LITTLE, _CRAWL = 10.0, 0.5


def accelerated_em(path: Path, update: Callable[[Any], Array]) -> None:
    """Take SQUAREM cycles along `path` until EM starts to crawl."""
    objective, last_gain = path.objective, math.inf
    while path.budget > 0:
        start = path.iterate
        try:
            first = objective.at(update(start))
            if first is None or first.value <= start.value:
                return
            path.advance(first)
            second = update(first)
        except np.linalg.LinAlgError:  # the residuals have collapsed onto a plane; the fit reports it
            return
        if path.budget == 0:
            return
        scales = objective.scales(start.theta)
        step, bend = first.theta - start.theta, second - 2 * first.theta + start.theta
        speed, turn = np.linalg.norm(step / scales), np.linalg.norm(bend / scales)
        stride = max(1.0, speed / max(turn, 2 * speed**2, 1e-300))  # at most about one scale in all
        iterate = objective.at(start.theta + 2 * stride * step + stride**2 * bend)
        if stride > 1 and (iterate is None or iterate.value < first.value):
            iterate = objective.at(second)
        if iterate is None or iterate.value < first.value:
            return
        path.advance(iterate)
        gain = iterate.value - start.value
        if not _LITTLE < gain < _CRAWL * last_gain:
            return
        last_gain = gain
