"""Smooth reparametrisations under which a maximum on a bound, or at infinity, is an interior one in u."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.arrays import Array


def stretch(u: float, limit: float) -> tuple[float, float]:
    """``sinh(reach sin(u / reach))`` with ``reach = asinh(limit)``, and its slope. Its greatest size is `limit`."""
    reach = math.asinh(limit)
    inner = reach * math.sin(u / reach)
    return math.sinh(inner), math.cosh(inner) * math.cos(u / reach)


def unstretch(value: float, limit: float) -> float:
    """The inverse of `stretch`. A value larger than `limit` in size is taken to that bound."""
    reach = math.asinh(limit)
    return reach * math.asin(max(-1 + 1e-9, min(1 - 1e-9, math.asinh(value) / reach)))


def stretch_length(u: Array, limit: float) -> tuple[Array, Callable[[Array], Array]]:
    """``stretch(|u|) u / |u|``, and the chain rule that takes derivatives in it, on the last axis, to those in u."""
    radius = math.sqrt(u @ u)
    length, slope = stretch(radius, limit)
    ratio = length / radius if radius else slope
    ratio_slope = (slope - ratio) / radius**2 if radius > 1e-8 else 0.0  # d ratio / d|u|, over |u|
    return ratio * u, lambda g: ratio * g + (g @ u)[..., None] * (ratio_slope * u)


def unstretch_length(vector: Array, limit: float) -> Array:
    """The inverse of `stretch_length`."""
    length = math.sqrt(vector @ vector)
    return vector * (unstretch(length, limit) / length) if length else vector


def within(u: Array, low: Any, high: Any, otherwise: Array) -> Array:
    """Map `u` onto ``[low, high]``, with zero slope at each finite end. If neither is finite, give `otherwise`."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    one_sided = np.where(has_low, low + u * u, np.where(has_high, high - u * u, otherwise))
    return np.where(has_low & has_high, low + (high - low) * np.sin(u) ** 2, one_sided)


def unwithin(x: Array, low: Any, high: Any, otherwise: Array) -> Array:
    """The inverse of `within`. A value outside is taken to the nearer end."""
    has_low, has_high, x = np.isfinite(low), np.isfinite(high), np.clip(x, low, high)
    one_sided = np.where(has_low, np.sqrt(x - low), np.where(has_high, np.sqrt(high - x), otherwise))
    return np.where(has_low & has_high, np.arcsin(np.sqrt((x - low) / (high - low))), one_sided)
