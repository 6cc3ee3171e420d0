"""Sandwich covariances, by statsmodels, from the rows' scores and the inverse information."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.covtype import descriptions
from statsmodels.stats import sandwich_covariance

from ..data.dataset import Data

# Each type's required and optional keywords. As in statsmodels' likelihood models, HC0 to HC3 are the same.
_KEYWORDS = {
    **{name: ((), ()) for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3")},
    "cluster": (("groups",), ("use_correction",)),
    "HAC": (("maxlags",), ("use_correction",)),
}


class Sandwich:
    """A checked request for a robust covariance."""

    def __init__(self, cov_type: str, keywords: Mapping[str, Any], data: Data, n_params: int) -> None:
        self.cov_type, self.report = cov_type, {"description": descriptions[cov_type]}
        if cov_type.startswith("HC"):
            return
        self.corrected = bool(keywords.get("use_correction", cov_type == "cluster"))
        self.report["use_correction"] = self.corrected
        if self.corrected and len(data.exog) <= n_params:
            raise ValueError("cov_kwds: use_correction needs more rows than parameters; set it to False.")
        if cov_type == "cluster":
            self.groups = _group_codes(keywords["groups"], data)
            self.report["n_groups"] = int(self.groups.max(axis=0).min()) + 1
            if self.report["n_groups"] < 2:
                raise ValueError("cov_kwds: groups must hold at least two clusters.")
        else:
            self.maxlags = keywords["maxlags"]
            if not isinstance(self.maxlags, int | np.integer) or self.maxlags < 0:
                raise ValueError(f"cov_kwds: maxlags must be a whole number, not {self.maxlags!r}.")
            self.report["maxlags"] = int(self.maxlags)
            self.report["description"] = descriptions["HAC"].format(
                maxlags=self.maxlags, correction="with" if self.corrected else "without"
            )

    def covariance(self, scores: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        parts = (scores, inverse)
        if self.cov_type == "HAC":
            return sandwich_covariance.cov_hac_simple(parts, nlags=self.maxlags, use_correction=self.corrected)
        if self.cov_type != "cluster":
            return sandwich_covariance.cov_white_simple(parts, use_correction=False)
        if self.groups.shape[1] == 2:
            return sandwich_covariance.cov_cluster_2groups(parts, self.groups, use_correction=self.corrected)[0]
        return sandwich_covariance.cov_cluster(parts, self.groups[:, 0], use_correction=self.corrected)


def requested(cov_type: str, cov_kwds: Mapping[str, Any] | None, data: Data, n_params: int) -> Sandwich | None:
    """The sandwich that `fit` was asked for, or None for the observed information."""
    name = {name.lower(): name for name in _KEYWORDS}.get(str(cov_type).lower())
    if name is None:
        raise ValueError(f"cov_type must be one of {list(_KEYWORDS)}, not {cov_type!r}.")
    keywords, (required, optional) = dict(cov_kwds or {}), _KEYWORDS[name]
    if not set(required) <= set(keywords) <= {*required, *optional}:
        raise ValueError(
            f"cov_kwds for cov_type={name!r} must have {list(required)} and may have {list(optional)}; "
            f"it has {list(keywords)}."
        )
    return None if name == "nonrobust" else Sandwich(name, keywords, data, n_params)


def _group_codes(groups: Any, data: Data) -> np.ndarray:
    """One or two columns of cluster numbers, from labels for the rows given or for the rows used."""
    n = len(data.exog)
    labelled = isinstance(groups, pd.Series | pd.DataFrame)
    if not labelled and np.ndim(groups) == 0:
        raise ValueError(f"cov_kwds: groups must hold a label for each row, not {groups!r}.")
    table = pd.DataFrame(groups)
    if isinstance(groups, list | tuple) and len(table) == 2 < table.shape[1]:
        table = table.T
    if len(table) == len(data.kept) > n:
        table = table[data.kept]
    if len(table) != n or table.shape[1] > 2:
        raise ValueError(f"cov_kwds: groups must have {n} rows and one or two columns, not shape {table.shape}.")
    if labelled and data.index is not None and not table.index.equals(data.index):
        raise ValueError("cov_kwds: the index of groups differs from that of the data. Align them first.")
    codes = np.column_stack([pd.factorize(column)[0] for _, column in table.items()]).astype(int)
    if (codes < 0).any():
        raise ValueError("cov_kwds: groups has missing labels.")
    return codes
