"""Exact draws of ``u = log W`` given that a scale mixture lies in its box, by rejection; W divides its covariance.

A candidate u comes from a step function, the envelope. One importance draw from the normal box at that u then accepts
it with probability weight / envelope. The envelope lies above every possible weight, so the accepted u are exact.
The *excess* is how far a log weight has exceeded the envelope, which should be 0.
"""

import math
from typing import Any

import numpy as np

from ...gaussian.draws import Random, accept_once
from ...gaussian.proposal import propose
from ...mixing.over_boxes import Region
from ...mixing.variable import ScaleVariable
from ...runtime.arrays import Array
from ...runtime.threads import slices
from ..truncation import NUMBERS_A_PIECE, Truncation

_DIGITS = 40.0  # no sample is large enough to show a share of exp(-40)
_STEPS = 600  # the number of steps of the envelope
_MARGINS = 0.1, 1.0, 3.0  # added to the log weights at a step's ends; the next is tried if a weight exceeds that
_MOST_TRIES = 1e4  # proposals for each draw


def _log_factor(normal: Truncation, u: Array, mixing: ScaleVariable) -> Array:
    """The log density of u, times the factor that centring takes out of the normal box."""
    return np.asarray(mixing.log_density(u) + normal.centred.log_peak - 0.5 * normal.selection.mode**2)


def _edges(region: Region) -> Array:
    """The steps' falling ends: even where the mass is, then ever wider, until sqrt(W) times every limit is 1e-17."""
    top, length = region.ends(_DIGITS, region.decay.min())
    body = min(length, _STEPS * region.step(1e-10) / 2)  # the length in u of the even steps
    rest = np.maximum(top - body - 2 * (math.log(1e-17) - region.log_extent), 1e-9)
    near = top[:, None] - np.linspace(0.0, body, _STEPS // 2, endpoint=False)
    far = np.expm1(np.log1p(rest / body * 50)[:, None] * np.linspace(0.0, 1.0, _STEPS // 2)) * body / 50
    return np.hstack([near, (top - body)[:, None] - far])


def draw_scales(engine: Any, count: int, random: Random) -> tuple[Array, Array, float]:
    """``count`` draws of u for each row of a `ScaleMixture`; the u below which only X's scale changes; the excess."""
    region, mixing = engine.region, engine.mixing
    edges = _edges(region)
    n, least, rates = len(edges), edges[:, -1], region.decay / 2
    normal = engine.given(edges, engine.tol).normal
    bounds = (_log_factor(normal, edges.ravel(), mixing) + propose(normal.centred.box).log_bound).reshape(n, -1)
    bounds = np.where(np.isnan(bounds), -np.inf, bounds)
    # The last step is an exponential tail.
    log_steps = np.column_stack([np.maximum(bounds[:, :-1], bounds[:, 1:]), bounds[:, -1]])
    widths = np.column_stack([-np.diff(edges), 1 / rates])
    areas = (np.exp(log_steps - log_steps.max(axis=1, keepdims=True)) * widths).cumsum(axis=1)
    areas = (areas / areas[:, -1:] + np.arange(n)[:, None]).ravel()  # one rising table for all rows
    for margin in _MARGINS:
        out, pending, excess, tried = np.empty(n * count), np.arange(n * count), 0.0, 0
        while len(pending) and excess <= 1e-6:  # an excess below 1e-6 is rounding
            if (tried := tried + len(pending)) > _MOST_TRIES * (n * count - len(pending) + 10):
                raise RuntimeError("exact draws from this box are out of reach: hardly any proposal is accepted")
            slots = pending.repeat(math.ceil(64 / len(pending)))  # at least 64 candidates a round
            accepted = np.empty(len(slots), bool)
            for some in slices(len(slots), NUMBERS_A_PIECE // (normal.p + 1) ** 2):
                rows, (pick, within) = slots[some] // count, random.random((2, some.stop - some.start))
                step = np.minimum(np.searchsorted(areas, rows + pick, "right") - rows * _STEPS, _STEPS - 1)
                u = edges[rows, step] - widths[rows, step] * np.where(step == _STEPS - 1, -np.log1p(-within), within)
                at = engine.given(kept := np.maximum(u, least[rows]), engine.tol, rows).normal
                ceilings = log_steps[rows, step] + margin - _log_factor(at, kept, mixing)
                accepted[some], new_excess = accept_once(at.centred.box, ceilings, random)
                out[slots[some][accepted[some]]], excess = u[accepted[some]], max(excess, new_excess)
            pending = np.setdiff1d(pending, slots[accepted])
        if excess <= 1e-6:
            return out.reshape(n, count), least[:, None], excess
    raise RuntimeError("exact draws from this box are out of reach: the weights of its proposals have no steady bound")
