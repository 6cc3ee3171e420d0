"""A checked data set: an interval for every cell, the limits that censored it, and the covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Data:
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
        )


def check_informative(data: Data, n_shape: int) -> None:
    """Refuse data that cannot determine a model with `n_shape` parameters of skewness for each response."""
    kinds, (n, p) = data.kinds(), data.lower.shape
    needed = data.exog.shape[1] + p + n_shape
    if n < needed:
        dropped = len(data.kept) - n
        raise ValueError(
            f"too few rows: this model needs at least {needed}, and there are {n}"
            + (f" after {dropped} with missing values were dropped." if dropped else ".")
        )
    present = (~kinds["missing"]).astype(float)
    together = present.T @ present
    for j, name in enumerate(data.ynames):
        seen = n - kinds["missing"][:, j].sum()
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
