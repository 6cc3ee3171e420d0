"""Saved models and results: a pickle of one call, ``restore(state)``, whose state is built-in values.

Every file ever saved names this module and that function, so neither may move. A change to the state
needs a new `FORMAT`, and `restore` must go on reading the old ones.
"""

import contextlib
import importlib
import os
import pickle
import tempfile
from dataclasses import asdict, fields
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .data import Data
from .estimate import Estimate
from .formula import Formula
from .layout import Shape
from .search import Options

if TYPE_CHECKING:
    from .model import CensoredESN
    from .results import CensoredESNResults

FORMAT = 1
_PROTOCOL = 4


def model_state(model: "CensoredESN") -> dict[str, Any]:
    formula = model._formula
    return {
        "format": FORMAT,
        "data": _packed_fields(model._data),
        "lam": _pack(model._shape.lam),
        "tau": model._shape.tau,
        "formula": formula
        and {
            "text": formula.text,
            "columns": {name: _pack_column(column) for name, column in formula.frame.items()},
            "variables": {name: packed for name, v in formula.variables.items() if (packed := _pack_variable(v))},
            "limit_columns": {side: _pack(value) for side, value in formula.limit_columns.items()},
        },
    }


def results_state(results: "CensoredESNResults") -> dict[str, Any]:
    fit = {"estimate": _packed_fields(results._estimate), "options": asdict(results._options)}
    return model_state(results.model) | fit


def restore(state: dict[str, Any]) -> Any:
    """The model or results that `state` describes."""
    from .model import CensoredESN
    from .results import CensoredESNResults, CensoredESNResultsWrapper

    if state["format"] > FORMAT:
        raise ValueError(
            f"this was saved in format {state['format']}, but esndist reads up to {FORMAT}. Upgrade esndist."
        )
    data, formula = Data(**_unpack(state["data"])), None
    if saved := state["formula"]:
        columns = {name: pd.Series(_unpack_column(column)) for name, column in saved["columns"].items()}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(data.kept)))
        variables = {}
        for name, packed in saved["variables"].items():
            with contextlib.suppress(ImportError):
                variables[name] = _unpack(packed)
        formula = Formula(saved["text"], frame, variables, {k: _unpack(v) for k, v in saved["limit_columns"].items()})
        with contextlib.suppress(ValueError):  # only new rows need the formula, and they will report this
            formula.rebuild(data)
    model = CensoredESN._of(data, Shape(_unpack(state["lam"]), state["tau"]), formula)
    if "estimate" not in state:
        return model
    estimate = Estimate(**_unpack(state["estimate"]))
    return CensoredESNResultsWrapper(CensoredESNResults(model, estimate, Options(**state["options"])))


def save(results: Any, path: Any) -> None:
    content = pickle.dumps(results, _PROTOCOL)
    if hasattr(path, "write"):
        path.write(content)
        return
    target = Path(path).resolve()
    if not target.is_file():
        target.write_bytes(content)
        return
    # An earlier file stays whole until the new one is.
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder, target.name)
        draft.write_bytes(content)
        draft.chmod(target.stat().st_mode)
        os.replace(draft, target)


def load(path: Any) -> Any:
    content = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    if __name__.encode() not in content[:100]:
        raise ValueError(f"{path} does not hold results saved by esndist.")
    try:
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _packed_fields(instance: Any) -> tuple[str, Any]:
    return _pack({field.name: getattr(instance, field.name) for field in fields(instance)})


def _pack(value: Any) -> tuple[str, Any]:
    """A tag and built-in values, which no release of NumPy or pandas is needed to read."""
    if isinstance(value, dict):
        return "dict", {key: _pack(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return "list" if isinstance(value, list) else "tuple", [_pack(entry) for entry in value]
    if isinstance(value, pd.MultiIndex):
        return "multiindex", [_pack(value.get_level_values(level)) for level in range(value.nlevels)]
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.Index):
        return "index", (_pack_column(value), value.name, getattr(value, "freqstr", None))
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biufmM":
            return "array", (value.dtype.str, value.shape, value.tobytes())
        return "objects", ([_builtin(entry) for entry in value.flat], value.shape)
    return "value", _builtin(value)


def _builtin(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return None
    return value.item() if isinstance(value, np.generic) else value


def _pack_variable(value: Any) -> tuple[str, Any] | None:
    """A name that a formula takes from its surroundings; None for the user's own functions and objects."""
    if isinstance(value, ModuleType):
        return "import", (value.__name__, None)
    if callable(value):
        name = getattr(value, "__name__", "")
        for home in ("numpy", "math", "scipy.special"):
            if getattr(importlib.import_module(home), name, None) is value:
                return "import", (home, name)
        return None
    if isinstance(value, pd.Series | range):
        value = np.asarray(value)
    return (
        _pack(value) if isinstance(value, np.ndarray | np.generic | list | tuple | dict | str | int | float) else None
    )


def _unpack(packed: tuple[str, Any]) -> Any:
    match packed:
        case "dict", entries:
            return {key: _unpack(entry) for key, entry in entries.items()}
        case "list" | "tuple" as kind, entries:
            return (list if kind == "list" else tuple)(map(_unpack, entries))
        case "multiindex", levels:
            return pd.MultiIndex.from_arrays([_unpack(level) for level in levels])
        case "range", (start, stop, step, name):
            return pd.RangeIndex(start, stop, step, name=name)
        case "index", (column, name, freq):
            values = _unpack_column(column)
            index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
            return type(index)(index, freq=freq) if freq and not isinstance(index, pd.PeriodIndex) else index
        case "array", (dtype, shape, content):
            return np.frombuffer(content, dtype).reshape(shape).copy()
        case "objects", (entries, shape):
            return np.fromiter(entries, object, len(entries)).reshape(shape)
        case "import", (home, name):
            module = importlib.import_module(home)
            return module if name is None else getattr(module, name)
    return packed[1]


def _pack_column(column: pd.Series | pd.Index) -> tuple[str, Any]:
    dtype, values = column.dtype, column.array
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", (_pack(values.codes), _pack(dtype.categories), bool(dtype.ordered))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", (_pack(np.asarray(values.tz_convert(None))), str(dtype.tz))
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", (_pack(values.asi8), str(dtype))
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", (_pack(values.left), _pack(values.right), values.closed)
    if isinstance(dtype, np.dtype):
        return "plain", _pack(np.asarray(column))
    return "typed", (_pack(np.asarray(column, dtype=object)), str(dtype))


def _unpack_column(packed: tuple[str, Any]) -> Any:
    match packed:
        case "categorical", (codes, categories, ordered):
            return pd.Categorical.from_codes(_unpack(codes), _unpack(categories), ordered)
        case "zoned", (instants, zone):
            return pd.DatetimeIndex(_unpack(instants)).tz_localize("UTC").tz_convert(zone)
        case "periods", (ordinals, dtype):
            return pd.arrays.PeriodArray(_unpack(ordinals), dtype=pd.api.types.pandas_dtype(dtype))
        case "intervals", (left, right, closed):
            return pd.IntervalIndex.from_arrays(_unpack(left), _unpack(right), closed)
        case "typed", (entries, dtype):
            return pd.Series(_unpack(entries), dtype=dtype).array
    values = _unpack(packed[1])
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)
