"""Models for censored responses."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# A pickle names a class by its module. These modules of earlier releases have moved, and their names must still load.
_MOVED = {name: f".inference.{name}" for name in ("margins", "prediction", "profile", "resampling")}
_MOVED |= {"model": ".regression.model", "results": ".regression.results"}
_MOVED |= {"mixed_model": ".mixed.model", "mixed_results": ".mixed.results", "data.parsing": ".data.laboratory.parsing"}
_MOVED |= {"inference.terms": ".inference.text", "inference.skew_t": "..distributions.skew_t_generator"}


class _MovedModule(ModuleType):
    """Stands under a former name, and imports the present module when something in it is first asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that scan all modules ask for these, and must not set off an import
            raise AttributeError(name)
        return getattr(import_module(_MOVED[self.__name__.removeprefix(f"{__name__}.")], __name__), name)


sys.modules.update({f"{__name__}.{name}": _MovedModule(f"{__name__}.{name}") for name in _MOVED})
