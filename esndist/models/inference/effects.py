"""What marginal effects share, whether they are of the design's columns or of a formula's variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.checks.choices import one_of
from ..data.new_rows import NewRows
from .predictive import Predictive
from .quantities import predicted

LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


def _median(column: np.ndarray, counts: np.ndarray) -> float:
    order = np.argsort(column)
    below = counts[order].cumsum()
    return float(np.mean([column[order][np.searchsorted(below, below[-1] / 2, side)] for side in ("left", "right")]))


CENTRES: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "mean": lambda column, counts: float(np.average(column, weights=counts)),
    "median": _median,
    "zero": lambda column, counts: 0.0,
}


@dataclass(frozen=True)
class EffectOptions:
    """The arguments of `get_margeff`."""

    at: str
    method: str
    dummy: bool
    which: str
    atexog: Any
    count: bool
    by: str

    def __post_init__(self) -> None:
        one_of(self.at, "at", ("overall", *CENTRES))
        one_of(self.method, "method", tuple(LABELS))
        one_of(self.by, "by", ("column", "variable"))
        if (self.dummy or self.count) and self.in_log_x:
            raise ValueError(
                f"{'dummy' if self.dummy else 'count'}=True has no meaning with method={self.method!r}; "
                "use 'dydx' or 'eydx'."
            )

    @property
    def in_log_x(self) -> bool:
        return self.method.endswith("ex")

    @property
    def in_log_y(self) -> bool:
        return self.method.startswith("ey")

    def is_dummy(self, values: np.ndarray) -> bool:
        """Whether the effect of a covariate with these values is the change from 0 to 1."""
        return bool(self.dummy and np.isin(values, (0, 1)).all())

    def is_count(self, values: np.ndarray) -> bool:
        """Whether it is half the change from one less to one more."""
        return bool(self.count and ((values >= 0) & (values % 1 == 0)).all() and (values > 1).any())

    def outcome(self, predictive: Predictive, rows: NewRows) -> np.ndarray:
        """What a discrete change is measured in: the prediction, or its logarithm."""
        values = predicted(predictive, rows, self.which)
        return np.log(values) if self.in_log_y else values


class Effects(NamedTuple):
    """Marginal effects as a function of the fitted distribution, which the delta method differentiates."""

    names: list[str]
    rows: NewRows  # those that the effects are averaged over
    table: Callable[[Predictive], np.ndarray]  # a row for each name, and a column for each response
    changed: np.ndarray  # for each name, a mask of the columns of `exog` that its effect changes


def shared_columns(exog: np.ndarray, exog_scale: np.ndarray | None) -> np.ndarray:
    """For each column of `exog`, a mask of the columns of `exog_scale` that are the same covariate."""
    z = np.empty((len(exog), 0)) if exog_scale is None else exog_scale
    return np.array([(z == column[:, None]).all(axis=0) for column in exog.T])


def with_exog(rows: NewRows, exog: np.ndarray, shared: np.ndarray) -> NewRows:
    """A covariate that the scale has too changes there as well."""
    return rows._replace(exog=exog, exog_scale=np.where(shared.any(axis=0), exog @ shared, rows.exog_scale))


def resized(rows: NewRows, size: int, others: list[np.ndarray], at: str) -> NewRows:
    """Rows for the `size` rows of `atexog` to go in. It does not give their limits, or the row terms in `others`."""
    if at == "zero":
        raise ValueError("at='zero' would replace all of atexog. Pass one of them.")
    if not size:
        raise ValueError("atexog has no rows.")
    if size in (1, len(rows.exog)):
        return rows
    if all((part == part[0]).all() for part in (rows.left, rows.right, *others)):
        return rows.take(np.zeros(size, dtype=int))._replace(counts=np.ones(size))
    what = "limits" if all((part == part[0]).all() for part in others) else "offsets or scales"
    raise ValueError(f"the {what} differ between the rows, so atexog must have one row or {len(rows.exog)}.")
