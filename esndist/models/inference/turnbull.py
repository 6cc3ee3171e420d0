"""The distribution of censored values, with no model: Turnbull's (1976) estimate.

With detection limits on one side only, it is the Kaplan-Meier estimate.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array

_TOL, _MOST_STEPS = 1e-6, 20_000  # EM stops when the mean log-likelihood can gain less, or after this many steps


class Turnbull(NamedTuple):
    """The probability lies in these intervals, some of which are points. The data do not say where in them."""

    lower: Array
    upper: Array
    mass: Array
    converged: bool


def turnbull(lower: Array, upper: Array, counts: Array) -> Turnbull:
    """The nonparametric MLE. A censored value is an open interval, so that ``<1`` lies below an exact 1."""
    edges, exact = np.unique([lower, upper]), lower == upper
    # Each value spans a first and a last position, where 2 i is edge i, and 2 i + 1 is the gap after it.
    spans = np.column_stack([2 * np.searchsorted(edges, lower) + ~exact, 2 * np.searchsorted(edges, upper) - ~exact])
    spans, codes = np.unique(spans, axis=0, return_inverse=True)
    shares = np.bincount(codes.ravel(), counts) / counts.sum()  # of the data, for each distinct span
    starts, stops = np.unique(spans[:, 0]), np.unique(spans[:, 1])
    stops = stops[np.searchsorted(stops, starts)]
    innermost = np.append(starts[1:] > stops[:-1], True)  # no other span starts inside; only these can have mass
    starts, stops = starts[innermost], stops[innermost]
    first, last, m = np.searchsorted(starts, spans[:, 0]), np.searchsorted(stops, spans[:, 1], "right"), len(starts)
    mass, converged = np.full(m, 1 / m), False
    for _ in range(_MOST_STEPS):  # EM: mass_j *= the sum of share_i / P(span i) over the spans that hold interval j
        cdf = np.append(0.0, mass.cumsum())
        ratio = shares / (cdf[last] - cdf[first])  # span i holds the innermost intervals first[i] to last[i] - 1
        growth = (np.bincount(first, ratio, m + 1) - np.bincount(last, ratio, m + 1)).cumsum()[:-1]
        mass *= growth
        if converged := bool(growth.max() < 1 + _TOL):  # which bounds what the mean log-likelihood can still gain
            break
    return Turnbull(edges[starts // 2], edges[(stops + 1) // 2], mass, converged)
