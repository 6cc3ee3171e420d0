"""Multistart: local searches from many starts, and the distinct local maxima that they find."""

import math
from collections.abc import Callable, Iterable

from .path import Path

Stop = Callable[[Path], bool]  # whether to end a local search early
CLOSE = 1.92  # a small gap in log-likelihood: half the 95% point of chi-square on one degree of freedom
_UNSEEN = 0.02  # the share of starts that may lead to a maximum not yet found; w = 1 meets it at n = 11


def rank(path: Path) -> float:
    """A key that sorts the highest first, and leaves ties in their order. Symmetric data give ties, to rounding."""
    return -round(path.value, 7)


def multistart(
    paths: Iterable[Path], maximise: Callable[[Path, Stop], bool], same: Callable[..., bool], least: float = math.inf
) -> list[Path]:
    """The paths that end at distinct maxima, highest first.

    ``maximise(path, stop)`` extends a path, and returns False to discard it. ``same(one, other)`` tells whether two
    paths lead to one maximum; the lower is then stopped.
    After `least` starts, the search ends when more would probably find nothing new: with w maxima from n starts, the
    unseen ones are expected to draw a share w (w + 1) / (n (n - 1)) of starts (Boender and Rinnooy Kan 1987).
    """
    found: list[Path] = []

    def joins(path: Path) -> bool:
        return any(path.value <= other.value and same(path, other) for other in found)

    for count, path in enumerate(paths, start=1):
        if maximise(path, joins) and not joins(path):
            found = [path, *(other for other in found if not same(path, other))]
        if count >= least and 0 < len(found) * (len(found) + 1) < _UNSEEN * count * (count - 1):
            break
    return sorted(found, key=rank)
