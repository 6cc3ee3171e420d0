"""What the models with `lam`, `tau` and `nu` share: how those are checked, stored, and compared between models."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ...distributions.shape import Shape
from ...mixing.student import StudentScale
from ...mixing.variable import ScaleVariable
from ..base.model import CensoredModel
from ..data.dataset import Data
from ..data.formulas.formula import Formula
from ..data.tables.arrays import check_responses, numbers
from ..data.tables.packing import pack, unpack
from .problem import SkewProblem
from .search import SkewSearch


def checked_shape(lam: Any, tau: Any, nu: Any, ynames: Sequence[str]) -> Shape:
    p = len(ynames)
    check_responses(lam, "lam", ynames)
    lam, tau = _fixed(lam, "lam", p), _fixed(tau, "tau", 1)
    shape = Shape(lam, None if tau is None else float(tau[0]), *_checked_nu(nu))
    if shape.is_symmetric and shape.tau is None:
        effect = "only trades off against nu and sigma" if shape.is_scale_mixture else "has no effect"
        raise ValueError(f'tau {effect} when lam=0, so it cannot be "free". Free lam too, or fix tau.')
    return shape


def _checked_nu(nu: Any) -> tuple[float | None, type[ScaleVariable]]:
    """The fixed `nu` (None if free) and the family of W. Internal callers may pass a `ScaleVariable` or its class."""
    if isinstance(nu, ScaleVariable):
        return nu.nu, type(nu)
    if isinstance(nu, type) and issubclass(nu, ScaleVariable):
        return None, nu
    if isinstance(nu, str) and nu == "free":
        return None, StudentScale
    value = np.array(np.nan) if nu is None or isinstance(nu, str | bool | np.bool_) else numbers(nu, "nu")
    if value.size != 1 or not value.item() > 0:
        raise ValueError(f'nu must be "free", one positive number, or np.inf for normal tails, not {nu!r}.')
    return float(value.item()), StudentScale


def _fixed(value: Any, name: str, size: int) -> np.ndarray | None:
    if isinstance(value, str) and value == "free":
        return None
    array = np.array(np.nan) if isinstance(value, str | bool) else numbers(value, name)
    if array.size not in (1, size) or array.ndim > 2 or not np.isfinite(array).all():
        each = f", or {size} of them" if size > 1 else ""
        raise ValueError(f'{name} must be "free" or a finite number{each}, not {value!r}.')
    return np.broadcast_to(array.ravel(), size).copy()


class SkewModel(CensoredModel):
    """A model whose settings are a `Shape`."""

    _SEARCH = SkewSearch
    _problem: SkewProblem

    @property
    def _shape(self) -> Shape:
        return self._problem.likelihood.shape

    _settings = _shape

    def _stored(self) -> dict[str, Any]:
        lam, tau, nu, family = self._shape
        if family is not StudentScale:
            raise TypeError(f"no format of saved files holds the {family.NAME} family.")
        return {"lam": pack(lam), "tau": tau, "nu": nu}  # nu from format 6

    @classmethod
    def _restored(cls, data: Data, formula: Formula | None, state: dict[str, Any]) -> Self:
        return cls._of(data, Shape(unpack(state["lam"]), state["tau"], state.get("nu", math.inf)), formula)

    def _check_contains(self, restricted: Any) -> bool:
        free, held = self._shape, restricted._shape
        has_lam = free.lam is None or np.array_equal(free.lam, held.lam) or (free.is_symmetric and held.is_symmetric)
        has_tau = free.tau in (None, held.tau) or not (held.is_scale_mixture or held.selects)
        has_nu = free.nu in (None, held.nu) and (free.family is held.family or not held.is_scale_mixture)
        if not (has_lam and has_tau and has_nu):
            raise ValueError("restricted is not nested in this model: its lam, tau or nu lie outside it.")
        return free.nu is None and not held.is_scale_mixture
