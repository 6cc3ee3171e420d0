"""Smooth maps under which a maximum at a limit, or at infinity, is an ordinary one."""

import math


def stretch(u: float, limit: float) -> tuple[float, float]:
    """``sinh(reach sin(u / reach))`` and its slope: it grows exponentially, and turns back at ``limit``."""
    reach = math.asinh(limit)
    inner = reach * math.sin(u / reach)
    return math.sinh(inner), math.cosh(inner) * math.cos(u / reach)


def unstretch(value: float, limit: float) -> float:
    """The inverse of `stretch`. A value beyond the limit is taken to it."""
    reach = math.asinh(limit)
    return reach * math.asin(max(-1 + 1e-9, min(1 - 1e-9, math.asinh(value) / reach)))
