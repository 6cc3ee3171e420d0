"""Checks of the arguments that are not data."""

import inspect
from collections import ChainMap
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...distributions.shape import Shape
from ..data.checks.choices import one_of
from ..data.formulas.named_columns import restricted
from ..data.tables.arrays import check_responses, numbers
from ..data.tables.conversion import as_frame
from ..fit.local_search import Options


def checked_shape(lam: Any, tau: Any, nu: Any, ynames: Sequence[str]) -> Shape:
    p = len(ynames)
    check_responses(lam, "lam", ynames)
    lam, tau = _fixed(lam, "lam", p), _fixed(tau, "tau", 1)
    shape = Shape(lam, None if tau is None else float(tau[0]), _checked_nu(nu))
    if shape.is_normal and shape.tau is None:
        effect = "only trades off against nu and sigma" if shape.is_heavy else "has no effect"
        raise ValueError(f'tau {effect} when lam=0, so it cannot be "free". Free lam too, or fix tau.')
    return shape


def _checked_nu(nu: Any) -> float | None:
    if isinstance(nu, str) and nu == "free":
        return None
    value = np.array(np.nan) if nu is None or isinstance(nu, str | bool | np.bool_) else numbers(nu, "nu")
    if value.size != 1 or not value.item() > 0:
        raise ValueError(f'nu must be "free", one positive number, or np.inf for normal tails, not {nu!r}.')
    return float(value.item())


def _fixed(value: Any, name: str, size: int) -> np.ndarray | None:
    if isinstance(value, str) and value == "free":
        return None
    array = np.array(np.nan) if isinstance(value, str | bool) else numbers(value, name)
    if array.size not in (1, size) or array.ndim > 2 or not np.isfinite(array).all():
        each = f", or {size} of them" if size > 1 else ""
        raise ValueError(f'{name} must be "free" or a finite number{each}, not {value!r}.')
    return np.broadcast_to(array.ravel(), size).copy()


def formula_table(formula: Any, data: Any, subset: Any, given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows that `subset` picks, of the table and of the arguments that go with it."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    frame = as_frame(data, "data")
    return (frame, given) if subset is None else restricted(frame, given, subset)


def namespace_of(eval_env: Any) -> Mapping[str, Any]:
    """A number counts frames from the caller of the function that calls this one."""
    if isinstance(eval_env, int):
        caller = inspect.currentframe()
        for _ in range(eval_env + 2):
            caller = caller and caller.f_back
        return ChainMap(caller.f_locals, caller.f_globals) if caller and eval_env >= 0 else {}
    return eval_env if isinstance(eval_env, Mapping) else eval_env.namespace  # type: ignore[no-any-return]


def checked_options(method: str, maxiter: int, tol: float, penalty: str | None) -> Options:
    one_of(method, "method", ("em", "em-only", "bfgs"))
    one_of(penalty, "penalty", (None, "azzalini", "auto"))
    if not isinstance(maxiter, Real) or not 0 <= maxiter < np.inf or maxiter != int(maxiter):
        raise ValueError(f"maxiter must be a whole number, not {maxiter!r}.")
    if not isinstance(tol, Real) or not 0 < tol < np.inf:
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    return Options(method, int(maxiter), float(tol), penalty)


def checked_params(params: Any, name: str, names: list[str]) -> np.ndarray:
    array = numbers(params, name)
    if array.shape not in ((len(names),), (len(names), 1)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {len(names)} finite numbers, for {names}; got {array}.")
    if isinstance(params, pd.Series) and any(
        label != own and label in names for label, own in zip(params.index, names, strict=True)
    ):
        raise ValueError(f"the labels of {name}, {list(params.index)}, are not aligned with {names}.")
    return array.ravel()
