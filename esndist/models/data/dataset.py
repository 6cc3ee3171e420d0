"""The checked data set that every model reads: bounds on the responses, detection limits and covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .row_terms import GROUP_TERMS, ROW_TERMS


@dataclass(frozen=True)
class Data:
    """A data set of n rows and p responses. A cell is one response in one row. Field names are keys of saved files.

    lower, upper : (n, p) bounds on each cell, in the data's own units. They are equal if the cell is exact; `lower` is
        -inf if it is left-censored, `upper` is inf if it is right-censored, and both are infinite if it is missing.
    left, right : (1, p) or (n, p) lower and upper detection limits, in the data's own units. They are -inf and inf
        where there is none, and NaN where a cell's is not on record.
    exog : (n, k) covariates of the location.
    ynames, xnames : the names of the responses, and of the columns of `exog`.
    index : the row labels, or None if the input had none.
    kept : a mask over the rows that the user gave, true for the n that are here.
    notes : sentences for the summary, on the rows that were dropped and the warnings about the input.
    log : whether the model is for the logarithm of the responses. If so, `lower` is positive or -inf.
    offset : (n, p), added to the location, on the model's scale. This and each array below is None if there is none.
    freq_weights : (n,), how many times each row occurs.
    var_weights : (n,); row i has the scale matrix ``Sigma / var_weights[i]``.
    exog_scale, scale_names : (n, m) covariates that multiply the scale by ``exp(exog_scale @ gamma)``, and their names.
    groups : (n,), in a mixed model, the position of each row's group in `group_labels`.
    group_labels : an Index of the groups' labels, named after their column if there was one.
    exog_re, re_names : (n, q) covariates of a mixed model's random effects, and their names.
    re_factors : for each of those columns, its grouping factor. That of `groups` is 0, and its columns come first.
    re_terms : for each of those columns, its random term. Only the effects of one term are correlated.
    other_groups, other_labels : as `groups` and `group_labels`, with a column and an Index for each later factor.
    time : (n,) times, if a group's errors are correlated. Dates and durations are in days since the earliest.
    """

    lower: np.ndarray
    upper: np.ndarray
    left: np.ndarray
    right: np.ndarray
    exog: np.ndarray
    ynames: list[str]
    xnames: list[str]
    index: pd.Index | None
    kept: np.ndarray
    notes: tuple[str, ...] = ()
    log: bool = False
    offset: np.ndarray | None = None
    freq_weights: np.ndarray | None = None
    var_weights: np.ndarray | None = None
    exog_scale: np.ndarray | None = None
    scale_names: tuple[str, ...] = ()
    groups: np.ndarray | None = None
    group_labels: Any = None
    exog_re: np.ndarray | None = None
    re_names: tuple[str, ...] = ()
    time: np.ndarray | None = None
    re_factors: tuple[int, ...] = ()
    re_terms: tuple[int, ...] = ()
    other_groups: np.ndarray | None = None
    other_labels: tuple[pd.Index, ...] = ()

    @property
    def n_factors(self) -> int:
        return (self.groups is not None) + len(self.other_labels)

    def levels(self, factor: int) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among the labels of a grouping factor, and those labels."""
        if factor and self.other_groups is not None:
            return self.other_groups[:, factor - 1], self.other_labels[factor - 1]
        assert self.groups is not None
        return self.groups, self.group_labels

    def model_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds `lower` and `upper` on the model's scale, which under `log` is that of the logarithm."""
        return to_model_scale(self.lower, self.log), to_model_scale(self.upper, self.log)

    def counts(self) -> np.ndarray:
        """The frequency weight of each row, which is 1 if there are no `freq_weights`."""
        return np.ones(len(self.lower)) if self.freq_weights is None else self.freq_weights

    def total(self, by_row: np.ndarray) -> int | float:
        """The sum of `by_row`, weighted by the frequency weights; an int if it is whole."""
        total = float(by_row.sum() if self.freq_weights is None else self.freq_weights @ by_row)
        return round(total) if abs(total - round(total)) <= 1e-12 * total else total

    def counted(self) -> np.ndarray:
        """A mask of the rows that enter the likelihood: those with a response and a positive frequency weight."""
        return self.responded() if self.freq_weights is None else self.responded() & (self.freq_weights > 0)

    def repeats(self, purpose: str) -> np.ndarray:
        """The frequency weights as integers. If one is fractional, the error says that `purpose` needs them whole."""
        if (self.counts() % 1).any():
            raise ValueError(f"{purpose} repeats each row, so it needs freq_weights that are whole numbers.")
        return self.counts().astype(np.int64)

    def kinds(self) -> dict[str, np.ndarray]:
        """Masks of the exact, left-censored, right-censored, interval-censored and missing cells."""
        has_lower, has_upper, exact = np.isfinite(self.lower), np.isfinite(self.upper), self.lower == self.upper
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
        """A number for each cell: its value, its detection limit, the middle of its interval, or NaN."""
        low = np.where(np.isfinite(self.lower), self.lower, np.where(np.isfinite(self.upper), self.upper, np.nan))
        return np.where(np.isfinite(self.upper) & (low != self.upper), low / 2 + self.upper / 2, low)

    def of(self, j: int) -> "Data":
        """The data set with response j alone."""
        names = "lower", "upper", "left", "right", "offset"
        columns = {name: cells[:, [j]] for name in names if (cells := getattr(self, name)) is not None}
        return replace(self, ynames=[self.ynames[j]], **columns)

    def take(self, rows: np.ndarray) -> "Data":
        """The data set of the rows that `rows` selects, by position or by mask. Its `kept` is all true."""
        names = ["lower", "upper", "exog", "index", "groups", "other_groups", *ROW_TERMS, *GROUP_TERMS]
        names += [side for side in ("left", "right") if len(getattr(self, side)) > 1]
        taken = {name: values[rows] for name in names if (values := getattr(self, name)) is not None}
        return replace(self, kept=np.ones(len(taken["lower"]), dtype=bool), **taken)


def check_informative(data: Data, n_shape: int) -> None:
    """Refuse data that cannot determine a model in which each response has `n_shape` shape parameters."""
    dropped = len(data.kept) - len(data.lower)
    data = data if data.freq_weights is None else data.take(data.freq_weights > 0)
    kinds, p, n = data.kinds(), len(data.ynames), data.total(np.ones(len(data.lower)))
    needed = data.exog.shape[1] + p + n_shape + len(data.scale_names)  # the parameters of one response
    if n < needed:
        weighted = "" if data.freq_weights is None else " by their freq_weights"
        after = f" after {dropped} with missing values were dropped" if dropped else ""
        raise ValueError(f"too few rows: this model needs at least {needed}, and there are {n}{weighted}{after}.")
    present = (~kinds["missing"]).astype(float)
    together = present.T @ present  # the number of rows that have both of two responses
    for j, name in enumerate(data.ynames):
        seen = data.total(present[:, j])
        if seen < needed:
            raise ValueError(f"too few rows: response {name!r} needs {needed}, but is missing in all but {seen}.")
        if j and not together[j, :j].all():
            problem = f"responses {data.ynames[together[j, :j].argmin()]!r} and {name!r} never occur in the same row"
            raise ValueError(f"{problem}, so nothing determines their correlation. Fit them separately.")
        if not (kinds["exact"][:, j] | kinds["interval"][:, j]).any():
            # Left and right detection limits that overlap, as in current-status data, do determine a scale.
            highest_left = data.upper[kinds["left"][:, j], j].max(initial=-np.inf)
            if not (data.lower[kinds["right"][:, j], j] < highest_left).any():
                problem = f"response {name!r} is censored in every row, so nothing determines its location and scale"
                raise ValueError(f"{problem}. Check its limits, or leave it out.")


def to_model_scale(values: np.ndarray, log: bool) -> np.ndarray:
    """Values or limits on the model's scale, which under `log` is their natural log, or -inf for zero or less."""
    if not log:
        return values
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.maximum(values, 0.0)))


def to_data_units(values: np.ndarray, log: bool) -> np.ndarray:
    return np.exp(values) if log else values


def open_at_zero(lower: np.ndarray, upper: np.ndarray, log: bool) -> np.ndarray:
    """The lower bounds, with -inf where, under `log`, an interval starts at zero or below."""
    return np.where((lower <= 0) & (lower < upper), -np.inf, lower) if log else lower
