"""Checks of the arguments that are not data."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..data.checks.choices import one_of
from ..data.formulas.named_columns import restricted
from ..data.tables.arrays import numbers
from ..data.tables.conversion import as_frame
from ..fit.local_search import Options


def formula_table(formula: Any, data: Any, subset: Any, given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """For `from_formula`: the rows that `subset` picks, of `data` and of the other arguments, which are `given`."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    frame = as_frame(data, "data")
    return (frame, given) if subset is None else restricted(frame, given, subset)


def namespace_of(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use. As in patsy, an integer counts frames up from `from_formula`'s caller."""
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
    labels = list(params.index) if isinstance(params, pd.Series) else names  # only a misplaced name is refused
    if any(label != expected and label in names for label, expected in zip(labels, names, strict=True)):
        raise ValueError(f"the labels of {name}, {labels}, are not aligned with {names}.")
    return array.ravel()
