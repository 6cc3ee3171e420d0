"""Extended skew-normal distributions, truncated and folded, and censored skew regression."""

from importlib import import_module
from typing import TYPE_CHECKING

from .exceptions import AccuracyWarning

if TYPE_CHECKING:
    from .distributions.esn import ESN
    from .distributions.est import EST
    from .distributions.fesn import FESN
    from .distributions.fest import FEST
    from .distributions.generators import esn, fesn, tesn
    from .distributions.tesn import TESN
    from .distributions.truncated_est import TEST
    from .models.data.laboratory.parsing import parse_censored
    from .models.inference.comparison import compare_fits
    from .models.mixed.model import CensoredMixedESN
    from .models.regression.model import CensoredESN

__version__ = "0.1.0"
__all__ = [
    "ESN",
    "EST",
    "FESN",
    "FEST",
    "TESN",
    "TEST",
    "AccuracyWarning",
    "CensoredESN",
    "CensoredMixedESN",
    "compare_fits",
    "esn",
    "fesn",
    "parse_censored",
    "tesn",
]

# Resolved on first use: scipy.stats, pandas and statsmodels each take up to a second to import.
_HOMES = {
    "ESN": "distributions.esn",
    "TESN": "distributions.tesn",
    "FESN": "distributions.fesn",
    "EST": "distributions.est",
    "TEST": "distributions.truncated_est",
    "FEST": "distributions.fest",
    "esn": "distributions.generators",
    "tesn": "distributions.generators",
    "fesn": "distributions.generators",
    "CensoredESN": "models.regression.model",
    "CensoredMixedESN": "models.mixed.model",
    "compare_fits": "models.inference.comparison",
    "parse_censored": "models.data.laboratory.parsing",
}

if not TYPE_CHECKING:  # hidden, so that type checkers still report a misspelt name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'esndist' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
