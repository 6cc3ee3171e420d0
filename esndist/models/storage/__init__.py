"""Saved models and results: a pickle of one call, ``restore(state)``, whose state is built-in values.

Every file ever saved names this module and that function, so neither may move. A change to the state
needs a new `FORMAT`, and a migration from the old ones.
"""

import contextlib
import importlib
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.dataset import Data
from ..data.formulas.formula import Formula
from ..data.tables.packing import as_series, pack, pack_column, pack_variable, unpack
from ..fit.local_search import Options
from ..inference.record import FitRecord
from .files import write_file

FORMAT = 8
_PROTOCOL = 4  # the pickle protocol
_HOME = b"esndist.models.storage"  # the module that every saved file names

# The fields of `Data` that formats 4, 5 and 8 added, with their values in an earlier file.
ADDED_IN_4 = {"log": False, "scale_names": ()} | dict.fromkeys(("offset", "freq_weights", "var_weights", "exog_scale"))
ADDED_IN_5 = {"re_names": ()} | dict.fromkeys(("groups", "group_labels", "exog_re", "time"))
ADDED_IN_8 = {"re_factors": (), "re_terms": (), "other_groups": None, "other_labels": ()}

# The schema: each key of a saved dictionary, and the attribute that it holds. Keys are never renamed.
_DATA = {key: key for key in ("lower", "upper", "left", "right", "exog", "ynames", "xnames", "index", "kept")}
_DATA |= {key: key for key in ("notes", *ADDED_IN_4, *ADDED_IN_5, *ADDED_IN_8)}  # "notes" from format 3
_RECORD = {key: key for key in ("params", "cov", "llf", "history", "iterations", "distance", "status", "messages")}
_RECORD |= {"error": "llf_error", "cov_type": "cov_type", "cov_kwds": "cov_kwds"}
_RECORD |= {key: key for key in ("steps", "notes", "is_highest")} | {"ran_off": "diverged"}  # from format 2
_RECORD |= {key: key for key in ("bse", "use_t")}  # from format 3
_RECORD |= {key: key for key in ("penalty", "supremum")}  # from format 7
_OPTIONS = {key: key for key in ("method", "maxiter", "tol", "penalty", "reml")}  # "reml" from format 8

_COMPUTED_AS_HC0 = "The release that made this fit computed {} as HC0. Fit again for it."
_ERRORS_TOO_SMALL = (
    "The release that made this fit gave standard errors although lam diverged. They are too small. Fit again with "
    'penalty="auto".'
)


def _saved(instance: Any, schema: dict[str, str]) -> dict[str, Any]:
    return {key: getattr(instance, attribute) for key, attribute in schema.items()}


def _arguments(saved: dict[str, Any], schema: dict[str, str]) -> dict[str, Any]:
    return {attribute: saved[key] for key, attribute in schema.items()}


def _formula_state(formula: Formula | None) -> dict[str, Any] | None:
    if formula is None:
        return None
    return {
        "text": formula.text,
        "index": pack(formula.frame.index),  # from format 3
        "columns": {name: pack_column(column) for name, column in formula.frame.items()},
        "variables": {name: packed for name, v in formula.variables.items() if (packed := pack_variable(v))},
        "limit_columns": {name: pack(value) for name, value in formula.named.items()},  # format 4 added offsets etc.
        "scale": _formula_state(formula.scale),  # from format 4
        "terms": [_formula_state(part) for part in formula.effects],  # formats 5 to 7 have one at most, as "effects"
        "first_effect": formula.first_effect,  # this and the next three from format 8
        "written": formula.written,
        "factors": formula.factors,
        "level_parts": pack(formula.level_parts),
    }


def _restored_formula(saved: dict[str, Any] | None, data: Data, key: str = "") -> Formula | None:
    if not saved:
        return None
    rows = pd.RangeIndex(len(data.kept))  # all that a formula saw of the index before format 3
    frame = pd.DataFrame({name: as_series(column, rows) for name, column in saved["columns"].items()}, rows)
    frame = frame.set_axis(unpack(saved["index"])) if "index" in saved else frame
    variables = {}
    for name, packed in saved["variables"].items():
        with contextlib.suppress(ImportError):  # a function of the formula may be gone; only new rows need it
            variables[name] = unpack(packed)
    named = {name: unpack(value) for name, value in saved["limit_columns"].items()}
    scale, terms = _restored_formula(saved.get("scale"), data, "scale"), saved.get("terms", [saved.get("effects")])
    effects = tuple(filter(None, (_restored_formula(term, data, "effects") for term in terms)))
    added: dict[str, Any] = {name: saved[name] for name in ("first_effect", "written", "factors") if name in saved}
    added |= {"level_parts": unpack(saved["level_parts"])} if added else {}
    formula = Formula(saved["text"], frame, variables, named, scale, key == "scale", effects, key == "effects", **added)
    with contextlib.suppress(ValueError):  # only new rows need the formula, and they will report this
        formula.design_for(data)
    return formula


def model_state(model: Any) -> dict[str, Any]:
    state = {"format": FORMAT, "model": model._PUBLIC_NAME, "data": pack(_saved(model._data, _DATA))}
    return {**state, "formula": _formula_state(model._formula), **model._stored()}


def results_state(results: Any) -> dict[str, Any]:
    fit = {"estimate": pack(_saved(results._record, _RECORD)), "options": _saved(results._options, _OPTIONS)}
    return model_state(results.model) | fit


def _migrated_data(state: dict[str, Any]) -> dict[str, Any]:
    """The saved fields of the `Data`, with those that later formats added."""
    fields = unpack(state["data"])
    if state["format"] < 3:  # the reasons were not kept
        dropped, given = (~fields["kept"]).sum(), len(fields["kept"])
        note = f"Dropped {dropped} of {given} rows: a covariate or the response was missing."
        fields["notes"] = (note,) if dropped else ()
    if state["format"] < 8:  # a mixed model had one random term
        fields |= dict.fromkeys(("re_factors", "re_terms"), (0,) * len(fields.get("re_names", ())))
    return ADDED_IN_4 | ADDED_IN_5 | ADDED_IN_8 | fields  # type: ignore[no-any-return]


def _migrated_record(state: dict[str, Any], n_responses: int) -> dict[str, Any]:
    """The saved fields of the `FitRecord`, with those that later formats added or changed."""
    estimate: dict[str, Any] = unpack(state["estimate"])
    variances, status, cov_type = estimate["cov"].diagonal(), estimate["status"], estimate["cov_type"]
    if state["format"] == 1:  # a regression, with no count of steps by kind and no search for other local maxima
        n_shape = n_responses * (unpack(state["lam"]) is None) + (state["tau"] is None)  # None means estimated
        from_end = np.arange(len(variances))[::-1]  # any estimated shape parameters come last
        diverged = {"lam": from_end < n_shape, "tau": from_end == 0, "flat": np.isnan(variances)}
        estimate |= {"steps": None, "notes": [], "ran_off": diverged.get(status, from_end < 0), "is_highest": True}
    if state["format"] < 3:  # standard errors were the square roots of the variances, even of invalid ones
        bse = np.sqrt(np.where((variances > 0) & (variances < np.inf), variances, np.nan))
        estimate |= {"bse": bse, "use_t": False}
        if cov_type in ("HC1", "HC2", "HC3"):
            estimate["notes"] = [*estimate["notes"], _COMPUTED_AS_HC0.format(cov_type)]
    if state["format"] < 7:  # the penalty was always the one asked for
        estimate |= {"penalty": state["options"]["penalty"], "supremum": None}
        if status == "lam" and np.isfinite(estimate["bse"]).any():
            estimate["notes"] = [*estimate["notes"], _ERRORS_TOO_SMALL]
    return estimate


def restore(state: dict[str, Any]) -> Any:
    """The model or results that `state` describes."""
    if (number := state["format"]) > FORMAT:
        raise ValueError(f"this was saved in format {number}, but esndist reads up to {FORMAT}. Upgrade esndist.")
    data = Data(**_arguments(_migrated_data(state), _DATA))
    # A model is found by its public name, as pickle finds a class. Format 1 had only one model.
    model_class = getattr(importlib.import_module("esndist"), state.get("model", "CensoredESN"))
    model = model_class._restored(data, _restored_formula(state["formula"], data), state)
    if "estimate" not in state:
        return model
    record = FitRecord(**_arguments(_migrated_record(state, len(data.ynames)), _RECORD))
    return model._results(record, Options(**_arguments({"reml": False} | state["options"], _OPTIONS)))._wrapped()


def one_path(path: Any, fname: Any) -> Any:
    if (path is None) == (fname is None):
        raise TypeError("pass the file once: as path, or as fname, which is statsmodels' name for it.")
    return fname if path is None else path


def save(results: Any, path: Any) -> None:
    content = pickle.dumps(results, _PROTOCOL)
    if hasattr(path, "write"):
        path.write(content)
    else:
        write_file(path, content)


def load(path: Any) -> Any:
    content = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    if _HOME not in content[:100]:  # the pickle begins with that name
        raise ValueError(f"{path} does not hold results saved by esndist.")
    try:
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
