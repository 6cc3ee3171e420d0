"""A checked data set: an interval for every cell, the limits that censored it, and the covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .row_terms import ROW_TERMS
from .units import to_model_scale


@dataclass(frozen=True)
class Data:
    """Bounds and limits are in the data's own units. Under `log`, a lower bound is positive or ``-inf``."""

    lower: np.ndarray  # (n, p); equal to `upper` in an exact cell
    upper: np.ndarray
    left: np.ndarray  # (1, p) or (n, p); NaN where a cell's limit is not on record
    right: np.ndarray
    exog: np.ndarray
    ynames: list[str]
    xnames: list[str]
    index: pd.Index | None  # None if the input had no labels
    kept: np.ndarray  # which of the rows that were given are here
    notes: tuple[str, ...] = ()  # for the summary: what was dropped in reading, and what was suspicious
    log: bool = False  # whether the model is for the logarithm of the responses
    offset: np.ndarray | None = None  # (n, p), on the model's scale
    freq_weights: np.ndarray | None = None  # (n,)
    var_weights: np.ndarray | None = None
    exog_scale: np.ndarray | None = None  # (n, m)
    scale_names: tuple[str, ...] = ()

    def model_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """`lower` and `upper` on the model's scale."""
        return to_model_scale(self.lower, self.log), to_model_scale(self.upper, self.log)

    def counts(self) -> np.ndarray:
        """How many times each row occurs."""
        return np.ones(len(self.lower)) if self.freq_weights is None else self.freq_weights

    def total(self, by_row: np.ndarray) -> int | float:
        """The sum over the rows, each as often as it occurs; an int if it is whole."""
        total = float(by_row.sum() if self.freq_weights is None else self.freq_weights @ by_row)
        return round(total) if abs(total - round(total)) <= 1e-12 * total else total

    def counted(self) -> np.ndarray:
        """A mask of the rows that bear on a fit."""
        return self.responded() if self.freq_weights is None else self.responded() & (self.freq_weights > 0)

    def repeats(self, purpose: str) -> np.ndarray:
        """`counts` as integers."""
        if (self.counts() % 1).any():
            raise ValueError(f"{purpose} repeats each row, so it needs freq_weights that are whole numbers.")
        return self.counts().astype(np.int64)

    def kinds(self) -> dict[str, np.ndarray]:
        """A mask of the cells of each kind."""
        has_lower, has_upper, exact = (np.isfinite(self.lower), np.isfinite(self.upper), self.lower == self.upper)
        return {
            "exact": exact,
            "left": has_upper & ~has_lower,
            "right": has_lower & ~has_upper,
            "interval": has_lower & has_upper & ~exact,
            "missing": ~has_lower & ~has_upper,
        }

    def responded(self) -> np.ndarray:
        """A mask of the rows that have a response. The others are there to be imputed, and count for nothing."""
        return np.asarray((np.isfinite(self.lower) | np.isfinite(self.upper)).any(axis=1))

    def values(self) -> np.ndarray:
        """A number for each cell: its value, its limit, the middle of its interval, or NaN."""
        low = np.where(np.isfinite(self.lower), self.lower, np.where(np.isfinite(self.upper), self.upper, np.nan))
        return np.where(np.isfinite(self.upper) & (low != self.upper), low / 2 + self.upper / 2, low)

    def of(self, j: int) -> "Data":
        """Response j alone."""
        cells = {name: getattr(self, name) for name in ("lower", "upper", "left", "right", "offset")}
        own: dict[str, Any] = {name: table[:, [j]] for name, table in cells.items() if table is not None}
        return replace(self, ynames=[self.ynames[j]], **own)

    def take(self, rows: np.ndarray) -> "Data":
        """The given rows, by position or by mask."""
        lower = self.lower[rows]
        return replace(
            self,
            lower=lower,
            upper=self.upper[rows],
            left=self.left[rows] if len(self.left) > 1 else self.left,
            right=self.right[rows] if len(self.right) > 1 else self.right,
            exog=self.exog[rows],
            index=None if self.index is None else self.index[rows],
            kept=np.ones(len(lower), dtype=bool),
            **{name: term[rows] for name in ROW_TERMS if (term := getattr(self, name)) is not None},
        )


def check_informative(data: Data, n_shape: int) -> None:
    """Refuse data that cannot determine a model with `n_shape` parameters of skewness for each response."""
    dropped = len(data.kept) - len(data.lower)
    data = data if data.freq_weights is None else data.take(data.freq_weights > 0)
    kinds, p, n = data.kinds(), len(data.ynames), data.total(np.ones(len(data.lower)))
    needed = data.exog.shape[1] + p + n_shape + len(data.scale_names)
    if n < needed:
        raise ValueError(
            f"too few rows: this model needs at least {needed}, and there are {n}"
            + " by their freq_weights" * (data.freq_weights is not None)
            + (f" after {dropped} with missing values were dropped." if dropped else ".")
        )
    present = (~kinds["missing"]).astype(float)
    together = present.T @ present
    for j, name in enumerate(data.ynames):
        seen = data.total(present[:, j])
        if seen < needed:
            raise ValueError(f"too few rows: response {name!r} needs {needed}, but is missing in all but {seen}.")
        if j and not together[j, :j].all():
            raise ValueError(
                f"responses {data.ynames[together[j, :j].argmin()]!r} and {name!r} never occur in the same "
                "row, so nothing determines their correlation. Fit them separately."
            )
        if not (kinds["exact"][:, j] | kinds["interval"][:, j]).any():
            # Limits on both sides that overlap, as in current-status data, do determine a scale.
            highest_left = data.upper[kinds["left"][:, j], j].max(initial=-np.inf)
            if not (data.lower[kinds["right"][:, j], j] < highest_left).any():
                raise ValueError(
                    f"response {name!r} is censored in every row, so nothing determines its location and "
                    "scale. Check its limits, or leave it out."
                )
