"""Sandwich covariances, by statsmodels, from the inverse information and the scores of the units (rows or groups)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import sandwich_covariance

from ..data.checks.choices import as_bool
from ..data.dataset import Data
from ..data.tables.conversion import unlabelled
from ..likelihood.objective import Evaluation, Objective

_KEYWORDS = {  # the required and the optional `cov_kwds` of each `cov_type`
    **{name: ((), ()) for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3")},
    "cluster": (("groups",), ("use_correction", "df_correction")),
    "HAC": (("maxlags",), ("use_correction", "kernel", "weights_func")),
}
_KERNELS = {"bartlett": sandwich_covariance.weights_bartlett, "uniform": sandwich_covariance.weights_uniform}
_LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0}  # each unit's score is divided by 1 - leverage to this power
_FULL_LEVERAGE = 1 - 1e-6  # a leverage that is 1 but for the error of the finite differences


class Undefined(ValueError):
    """The fit has no covariance of the type that was asked for."""


class Sandwich:
    """A checked request for a robust covariance. `units` is "rows" or "groups"; `report` becomes `cov_kwds`."""

    def __init__(self, cov_type: str, keywords: Mapping[str, Any], data: Data, n_params: int, units: str) -> None:
        self.cov_type, self.rows = cov_type, data.counted()
        self.counts, self.n_params = data.counts()[self.rows], n_params
        self.n_responses = (~data.kinds()["missing"]).sum(axis=1)  # recorded in each row
        self.corrected = as_bool(keywords.get("use_correction", cov_type in ("cluster", "HC1")), "use_correction")
        if self.corrected and self.counts.sum() <= n_params:
            remedy = 'Use cov_type="HC0"' if cov_type == "HC1" else "Set use_correction to False in cov_kwds"
            raise ValueError(f"the correction of cov_type={cov_type!r} needs more {units} than parameters. {remedy}.")
        self.report: dict[str, Any] = {"description": f"Standard errors are robust to heteroscedasticity ({cov_type})"}
        self.report["description"] += f", with whole {units} as the units" * (units != "rows")
        if cov_type == "cluster":
            self._read_clusters(keywords, data)
        elif cov_type == "HAC":
            self._read_lags(keywords)
            self.repeats = data.repeats('cov_type="HAC"')[self.rows]

    def _read_clusters(self, keywords: Mapping[str, Any], data: Data) -> None:
        self.groups = _group_codes(keywords["groups"], data)
        counts = (self.groups.max(axis=0) + 1).tolist()
        if min(counts) < 2:
            raise ValueError("cov_kwds: groups must hold at least two clusters.")
        self.report = {
            "description": f"Standard errors are robust to correlation in {' and '.join(map(str, counts))} clusters",
            "use_correction": self.corrected,
            "adjust_df": keywords.get("df_correction") is None or as_bool(keywords["df_correction"], "df_correction"),
            "n_groups": min(counts),
            "groups": self.groups,
        }

    def _read_lags(self, keywords: Mapping[str, Any]) -> None:
        lags = keywords["maxlags"]
        if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or lags < 0:
            raise ValueError(f"cov_kwds: maxlags must be a whole number, not {lags!r}.")
        if "kernel" in keywords and "weights_func" in keywords:
            raise ValueError("cov_kwds: kernel and weights_func are two names for one thing. Pass one.")
        kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
        if not callable(kernel) and not (isinstance(kernel, str) and kernel in _KERNELS):
            raise ValueError(f"cov_kwds: kernel must be one of {list(_KERNELS)} or a function, not {kernel!r}.")
        self.weights = np.asarray((kernel if callable(kernel) else _KERNELS[kernel])(lags), dtype=float)
        if self.weights.shape != (lags + 1,) or not np.isfinite(self.weights).all():
            raise ValueError(f"cov_kwds: kernel must give a finite weight for each lag from 0 to {lags}.")
        name = getattr(kernel, "__name__", "given") if callable(kernel) else kernel
        self.report = {
            "description": f"Standard errors are robust to heteroscedasticity and autocorrelation (HAC), with {lags} "
            f"lags, the {name} kernel and {'a' if self.corrected else 'no'} small-sample correction",
            "use_correction": self.corrected,
            "maxlags": int(lags),
            "kernel": name,
        }

    def covariance(self, objective: Objective, iterate: Evaluation, inverse: np.ndarray) -> np.ndarray:
        """The sandwich in the objective's coordinates, given the `inverse` information there. May raise `Undefined`."""
        scores = objective.unit_scores(iterate)[self.rows]
        if self.cov_type in _LEVERAGE_POWERS:
            leverage = _leverages(objective, iterate)[self.rows] / self.n_responses[self.rows]
            if not (leverage < _FULL_LEVERAGE).all():
                cause = "a row has a leverage of 1, as the only row of a category does"
                remedy = 'Merge that category, or use cov_type="HC1". No standard errors are given.'
                raise Undefined(f"{self.cov_type} is not defined, because {cause}. {remedy}")
            scores /= (1 - leverage[:, None]) ** _LEVERAGE_POWERS[self.cov_type]
        n, counts = self.counts.sum(), self.counts[:, None]
        if self.cov_type == "HAC":
            parts, lags = (np.repeat(scores, self.repeats, axis=0), inverse), len(self.weights) - 1
            return sandwich_covariance.cov_hac_simple(parts, lags, lambda _: self.weights, self.corrected)
        if self.cov_type != "cluster":
            cov = sandwich_covariance.cov_white_simple((scores * np.sqrt(counts), inverse), use_correction=False)
            return cov * (n / (n - self.n_params) if self.corrected else 1.0)

        def clustered(codes: np.ndarray) -> np.ndarray:
            cov = sandwich_covariance.cov_cluster((scores * counts, inverse), codes, use_correction=False)
            size = codes.max() + 1  # the number of clusters
            return cov * (size / (size - 1) * (n - 1) / (n - self.n_params) if self.corrected else 1.0)

        if self.groups.shape[1] == 1:
            return clustered(self.groups[:, 0])
        intersections = np.unique(self.groups, axis=0, return_inverse=True)[1].ravel()  # Cameron et al. (2011)
        return clustered(self.groups[:, 0]) + clustered(self.groups[:, 1]) - clustered(intersections)


def _leverages(objective: Objective, iterate: Evaluation) -> np.ndarray:
    """Each unit's generalised leverage ``tr(J_i J^-1)``, where J_i is its part of the coefficients' information J.

    With normal errors and no censoring, this is the diagonal of the hat matrix, once for each response.
    """
    n_coef, total = objective.likelihood.reported.n_coef, np.zeros(len(objective.likelihood.counts))
    values, vectors = np.linalg.eigh(-iterate.expectation.coef_hessian(objective.coordinates.base))
    identified = values > 1e-8 * values.max(initial=0.0)
    for direction in (vectors[:, identified] / np.sqrt(values[identified])).T:  # each v has v'Jv = 1; sum v'J_i v
        move = np.pad(direction, (0, len(iterate.theta) - n_coef))  # about one standard error
        up, down = objective.at(iterate.theta + 1e-4 * move), objective.at(iterate.theta - 1e-4 * move)
        assert up is not None and down is not None  # the coefficients have no bounds
        total += (objective.unit_scores(down) - objective.unit_scores(up)) @ move / 2e-4
    return total


def requested(cov_type: str, cov_kwds: Any, data: Data, n_params: int, units: str = "rows") -> Sandwich | None:
    """The sandwich that `fit` was asked for, or None for the observed information."""
    name = {name.lower(): name for name in _KEYWORDS}.get(str(cov_type).lower())
    if name is None:
        raise ValueError(f"cov_type must be one of {list(_KEYWORDS)}, not {cov_type!r}.")
    keywords, (required, optional) = dict(cov_kwds or {}), _KEYWORDS[name]
    if not set(required) <= set(keywords) <= {*required, *optional}:
        rule = f"must have {list(required)} and may have {list(optional)}"
        raise ValueError(f"cov_kwds for cov_type={name!r} {rule}; it has {list(keywords)}.")
    return None if name == "nonrobust" else Sandwich(name, keywords, data, n_params, units)


def _group_codes(groups: Any, data: Data) -> np.ndarray:
    """One or two columns of cluster numbers, for the rows that enter the likelihood."""
    n, groups = len(data.exog), unlabelled(groups)
    labelled = isinstance(groups, pd.Series | pd.DataFrame)
    if isinstance(groups, list | tuple) and len(groups) in (1, 2) and all(np.ndim(part) == 1 for part in groups):
        return np.hstack([_group_codes(part, data) for part in groups])
    if not labelled and np.ndim(groups) == 0:
        raise ValueError(f"cov_kwds: groups must hold a label for each row, not {groups!r}.")
    table = pd.DataFrame(groups)
    if len(table) == len(data.kept) > n:  # the labels include those of rows that were dropped
        table = table[data.kept]
    if len(table) != n or table.shape[1] > 2:
        raise ValueError(f"cov_kwds: groups must have {n} rows and one or two columns, not shape {table.shape}.")
    if labelled and data.index is not None and not table.index.equals(data.index):
        raise ValueError("cov_kwds: the index of groups differs from that of the data. Align them first.")
    codes = np.column_stack([pd.factorize(column)[0] for _, column in table[data.counted()].items()]).astype(int)
    if (codes < 0).any():
        raise ValueError("cov_kwds: groups has missing labels.")
    return codes
