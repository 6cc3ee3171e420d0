"""Exact draws of a Student law's scale variable, given that the law lies in its box.

A candidate W comes from a step function, and one tilted proposal of the normal box at that W decides on it. The steps
lie above the largest weight that such a proposal can have, so that the accepted W have exactly the law wanted.
"""

import math
from collections.abc import Callable

import numpy as np

from ...gaussian.draws import Random, accept_once
from ...gaussian.proposal import propose
from ...mixing.over_boxes import Region
from ...mixing.variable import ScaleVariable
from ...runtime.jit import Array, Ints
from ...runtime.threads import slices
from ..truncation import NUMBERS_A_PIECE, Truncation

_DIGITS = 40.0  # no sample is large enough to show a share of exp(-40)
_CELLS = 600
_MARGINS = 0.1, 1.0, 3.0  # above the weights at a step's ends; the next is tried if a weight is found above it
_MOST_TRIES = 1e4  # for each draw


def _log_height(normal: Truncation, u: Array, mixing: ScaleVariable) -> Array:
    """The log density of u, times the factor that centring takes out of the normal box."""
    return np.asarray(mixing.log_density(u) + normal.centred.log_peak - 0.5 * normal.selection.depth**2)


def _edges(region: Region) -> Array:
    """Falling values of u: close together in the bulk, then wider apart, down to where the box is a cone."""
    top, length = region.ends(_DIGITS, region.decay.min())
    bulk = min(length, _CELLS * region.step(1e-10) / 2)
    rest = np.maximum(top - bulk - 2 * (math.log(1e-17) - region.log_reach), 1e-9)
    near = top[:, None] - np.linspace(0.0, bulk, _CELLS // 2, endpoint=False)
    far = np.expm1(np.log1p(rest / bulk * 50)[:, None] * np.linspace(0.0, 1.0, _CELLS // 2)) * bulk / 50
    return np.hstack([near, (top - bulk)[:, None] - far])


def draw_scales(
    region: Region, given: Callable[[Array, Ints], Truncation], count: int, random: Random
) -> tuple[Array, Array, float]:
    """``count`` draws of log W for each box; the log W below which only the scale changes; and the excess weight.

    ``given(log W, rows)`` are the ESN laws of those rows.
    """
    edges, mixing = _edges(region), region.mixing
    n, least, rates = len(edges), edges[:, -1], region.decay / 2
    normal = given(edges.ravel(), np.arange(n).repeat(_CELLS))
    bounds = (_log_height(normal, edges.ravel(), mixing) + propose(normal.centred.box).log_bound).reshape(n, -1)
    bounds = np.where(np.isnan(bounds), -np.inf, bounds)
    # The last step is an exponential tail.
    heights = np.column_stack([np.maximum(bounds[:, :-1], bounds[:, 1:]), bounds[:, -1]])
    widths = np.column_stack([-np.diff(edges), 1 / rates])
    areas = (np.exp(heights - heights.max(axis=1, keepdims=True)) * widths).cumsum(axis=1)
    areas = (areas / areas[:, -1:] + np.arange(n)[:, None]).ravel()  # one rising table for all rows
    for margin in _MARGINS:
        out, pending, excess, tried = np.empty(n * count), np.arange(n * count), 0.0, 0
        while len(pending) and excess <= 1e-6:
            if (tried := tried + len(pending)) > _MOST_TRIES * (n * count - len(pending) + 10):
                raise RuntimeError("exact draws from this box are out of reach: hardly any proposal is accepted")
            slots = pending.repeat(math.ceil(64 / len(pending)))
            accepted = np.empty(len(slots), bool)
            for some in slices(len(slots), NUMBERS_A_PIECE // (normal.p + 1) ** 2):
                rows, (pick, within) = slots[some] // count, random.random((2, some.stop - some.start))
                cell = np.minimum(np.searchsorted(areas, rows + pick, "right") - rows * _CELLS, _CELLS - 1)
                u = edges[rows, cell] - widths[rows, cell] * np.where(cell == _CELLS - 1, -np.log1p(-within), within)
                at = given(kept := np.maximum(u, least[rows]), rows)
                ceilings = heights[rows, cell] + margin - _log_height(at, kept, mixing)
                accepted[some], over = accept_once(at.centred.box, ceilings, random)
                out[slots[some][accepted[some]]], excess = u[accepted[some]], max(excess, over)
            pending = np.setdiff1d(pending, slots[accepted])
        if excess <= 1e-6:
            return out.reshape(n, count), least[:, None], excess
    raise RuntimeError("exact draws from this box are out of reach: the weights of its proposals have no steady bound")
