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
    """The user's skewness `lam`, extension `tau` and degrees of freedom `nu` as a `Shape`, in which None means free."""
    check_responses(lam, "lam", ynames)
    lam, tau = _fixed(lam, "lam", len(ynames)), _fixed(tau, "tau", 1)
    shape = Shape(lam, None if tau is None else float(tau[0]), *_checked_nu(nu))
    if shape.is_symmetric and shape.tau is None:
        effect = "only trades off against nu and sigma" if shape.is_scale_mixture else "has no effect"
        raise ValueError(f'tau {effect} when lam=0, so it cannot be "free". Free lam too, or fix tau.')
    return shape


def _checked_nu(nu: Any) -> tuple[float | None, type[ScaleVariable]]:
    """The fixed `nu` (None if free) and the family of tails. The package may give a `ScaleVariable` or its class."""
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


def _fixed(value: Any, name: str, size: int) -> np.ndarray | None:  # None if it is free
    if isinstance(value, str) and value == "free":
        return None
    array = np.array(np.nan) if isinstance(value, str | bool) else numbers(value, name)
    if array.size not in (1, size) or array.ndim > 2 or not np.isfinite(array).all():
        each = f", or {size} of them" if size > 1 else ""
        raise ValueError(f'{name} must be "free" or a finite number{each}, not {value!r}.')
    return np.broadcast_to(array.ravel(), size).copy()


class SkewModel(CensoredModel):
    """A model specified by a `Shape`: the value of each of `lam`, `tau` and `nu`, or None where it is free."""

    _SEARCH = SkewSearch
    _problem: SkewProblem

    @property
    def _shape(self) -> Shape:
        return self._problem.likelihood.shape

    _settings = _shape  # what the base class passes on to a model of other data

    def _stored(self) -> dict[str, Any]:  # what a saved file holds besides the data and the formula
        lam, tau, nu, family = self._shape
        if family is not StudentScale:
            raise TypeError(f"no format of saved files holds the {family.NAME} family.")
        return {"lam": pack(lam), "tau": tau, "nu": nu}  # files before format 6 have no nu

    @classmethod
    def _restored(cls, data: Data, formula: Formula | None, state: dict[str, Any]) -> Self:
        return cls._of(data, Shape(unpack(state["lam"]), state["tau"], state.get("nu", math.inf)), formula)

    def _nests_on_boundary(self, restricted: Any) -> bool:
        """Raise ValueError unless `restricted` is nested in this model. Return whether it lies on the boundary."""
        full, inner = self._shape, restricted._shape
        has_lam = full.lam is None or np.array_equal(full.lam, inner.lam) or (full.is_symmetric and inner.is_symmetric)
        has_tau = full.tau in (None, inner.tau) or not (inner.is_scale_mixture or inner.selects)  # or it has no effect
        has_nu = full.nu in (None, inner.nu) and (full.family is inner.family or not inner.is_scale_mixture)
        if not (has_lam and has_tau and has_nu):
            raise ValueError("restricted is not nested in this model: its lam, tau or nu lie outside it.")
        return full.nu is None and not inner.is_scale_mixture  # the boundary is nu = inf
