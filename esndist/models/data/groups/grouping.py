"""The groups of a mixed model and the covariates z of its q random effects, in fitted and resampled rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..builder import listed_rows
from ..dataset import Data
from ..formulas.formula import Formula
from ..tables.arrays import shared_index
from ..tables.conversion import column_of, unlabelled
from .factors import crossed_factors
from .labels import codes_of
from .times import SAME_TIME


def named_column(value: Any, name: str, data: pd.DataFrame) -> Any:
    """The column that a string names. A list becomes an array, so that it is not taken for a list of column names."""
    if not isinstance(value, str):
        return np.array(pd.Index(value, tupleize_cols=False)) if isinstance(value, list | tuple) else value
    if value not in data:
        raise ValueError(f"{name} names the column {value!r}, which is not in the data.")
    return column_of(data, value)


def as_labels(groups: Any, n: int, name: str = "groups") -> pd.Series:
    groups = unlabelled(groups)
    if isinstance(groups, list | tuple):
        groups = pd.Index(groups, tupleize_cols=False)
    elif np.ndim(groups) == 2 and groups.shape[1] == 1:
        groups = groups.iloc[:, 0] if isinstance(groups, pd.DataFrame) else groups[:, 0]
    if np.shape(groups) != (n,):
        raise ValueError(f"{name} must have one label for each of the {n} rows; its shape is {np.shape(groups)}.")
    return pd.Series(groups)


def fitted_labels(groups: Any, data: Data, name: str = "groups") -> pd.Series:
    """The labels of the rows that were kept, from `groups`, which has one for each row that the user gave."""
    labels = as_labels(groups, len(data.kept), name)[data.kept]
    if isinstance(unlabelled(groups), pd.Series | pd.DataFrame) and data.index is not None:
        shared_index({"endog": pd.DataFrame(index=data.index), name: labels})
    return labels


def _listed(data: Data, mask: np.ndarray) -> str:
    return listed_rows(np.flatnonzero(mask), np.flatnonzero(data.kept) if data.index is None else data.index)


def check_one_response(names: list[str]) -> None:
    if len(names) > 1:
        raise ValueError(f"a mixed model has one response, with a row for each measurement, not {names}.")


def with_groups(data: Data, groups: Any, re_names: Any, name: str | None = None) -> Data:
    """The data set with its groups, and `exog_re` or else an intercept. `name` is the groups' column in a formula."""
    check_one_response(data.ynames)
    labels = fitted_labels(groups, data)
    if (absent := labels.isna().to_numpy()).any():
        raise ValueError(f"groups is missing in {_listed(data, absent)}. Give those rows a group, or remove them.")
    codes, found = pd.factorize(labels, sort=True)
    z = np.ones((len(codes), 1)) if data.exog_re is None else data.exog_re
    intercept = name or "Group"  # a random intercept is named after the groups, as in statsmodels
    names = re_names or (["Intercept"] if data.exog_re is None else [f"x_re{j + 1}" for j in range(z.shape[1])])
    names = tuple(intercept if one == "Intercept" and intercept not in names else one for one in names)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"exog_re must have at least one column, and distinct names, not {list(names)}.")
    column = name or (labels.name if isinstance(labels.name, str) else None)
    group_labels = pd.Index(found.tolist(), name=column, tupleize_cols=False)
    one_term = (0,) * len(names)
    data = replace(data, groups=codes.astype(np.int64), group_labels=group_labels, exog_re=z, re_names=names)
    return replace(data, re_factors=one_term, re_terms=one_term)


def _check_weights(data: Data) -> None:
    assert data.groups is not None
    if crossed := crossed_factors(data):
        raise ValueError(f"freq_weights counts whole groups, so {crossed[0]!r} would have to nest in the first factor.")
    if (differs := group_counts(data)[data.groups] != data.counts()).any():
        raise ValueError(
            "freq_weights counts whole groups, so it must be constant within one, but it varies in group "
            f"{data.group_labels[data.groups[differs][0]]!r}. To weight single rows, use var_weights."
        )


def group_counts(data: Data) -> np.ndarray:
    """How many times each group occurs, by its frequency weight."""
    counts = np.ones(len(data.group_labels))
    counts[data.groups] = data.counts()
    return counts


def check_groups(data: Data) -> None:
    """Refuse groups that cannot tell random effects from errors, and times that repeat."""
    assert data.groups is not None
    sizes = np.bincount(data.groups, data.responded())
    if np.count_nonzero(sizes) < 2:
        raise ValueError(
            f"groups has the single label {data.group_labels[sizes.argmax()]!r} in all {sizes.sum():.0f} rows with a "
            "response, so nothing determines the variance between groups. Use CensoredESN."
        )
    if sizes.max() < 2:
        raise ValueError(
            f"no group has two rows: each of the {sizes.sum():.0f} rows with a response has a label of its own in "
            "groups, so random effects cannot be told from errors. Check groups, or use CensoredESN."
        )
    if data.freq_weights is not None:
        _check_weights(data)
    if data.time is None:
        return
    order = np.lexsort([data.time, data.groups])
    gaps, within = np.diff(data.time[order]), np.diff(data.groups[order]) == 0
    if (same := within & (gaps <= SAME_TIME * np.median(gaps[within]))).any():
        repeated = np.isin(np.arange(len(order)), [order[:-1][same], order[1:][same]])
        raise ValueError(
            f"time repeats within a group in {_listed(data, repeated)}, the first in group "
            f'{data.group_labels[data.groups[repeated][0]]!r}. Under correlation="car1" their errors would be equal. '
            "Merge those rows, or correct their times."
        )


def one_row_each(data: Data) -> Data:
    """A data set of one row from each group, with a response if it has any. Robust covariances count these rows."""
    assert data.groups is not None
    order = np.lexsort([~data.responded(), data.groups])
    return replace(data.take(order[np.unique(data.groups[order], return_index=True)[1]]), index=None)


def clusters_of_groups(clusters: Any, data: Data) -> np.ndarray:
    """The number of each group's cluster, from a label for each row."""
    assert data.groups is not None
    name, n = "cov_kwds: groups", len(data.groups)
    labels = as_labels(clusters, n, name) if np.shape(clusters)[:1] == (n,) else fitted_labels(clusters, data, name)
    if isinstance(clusters, pd.Series) and data.index is not None:
        shared_index({"endog": pd.DataFrame(index=data.index), name: labels})
    codes, by_group = pd.factorize(labels)[0], np.empty(len(data.group_labels), dtype=int)
    by_group[data.groups] = codes
    if (codes < 0).any() or (by_group[data.groups] != codes).any():
        raise ValueError(f"{name} must put all the rows of each of the model's groups in one cluster.")
    return by_group


def repeated_groups(data: Data, drawn: np.ndarray) -> Data:
    """The data set of these groups, without frequency weights. A group that occurs twice makes two, with own levels."""
    assert data.groups is not None
    sizes = np.bincount(data.groups)
    by_group = np.split(np.argsort(data.groups, kind="stable"), np.cumsum(sizes)[:-1])
    sample = data.take(np.concatenate([by_group[group] for group in drawn]))
    groups, others = np.repeat(np.arange(len(drawn)), sizes[drawn]), []
    for factor in range(1, data.n_factors):  # these nest in the first
        codes, labels = sample.levels(factor)
        others.append(np.unique(groups * len(labels) + codes, return_inverse=True)[1])
    return replace(
        sample,
        groups=groups,
        group_labels=pd.RangeIndex(len(drawn), name=data.group_labels.name),
        other_groups=np.column_stack(others) if others else None,
        other_labels=tuple(
            pd.RangeIndex(codes.max() + 1, name=labels.name)
            for codes, labels in zip(others, data.other_labels, strict=True)
        ),
        freq_weights=None,
    )


def resampled_groups(data: Data, clusters: np.ndarray | None, rng: np.random.Generator) -> Data:
    """A bootstrap sample of the groups that enter the likelihood, or of their `clusters`."""
    assert data.groups is not None
    present = np.flatnonzero(np.bincount(data.groups, data.counted()))
    counts = group_counts(data)[present]
    if clusters is None and data.freq_weights is not None:
        counts = rng.multinomial(round(counts.sum()), counts / counts.sum())
    else:
        codes = np.arange(len(present)) if clusters is None else clusters[:, 0]  # each group's cluster
        size = codes.max() + 1
        counts = counts * np.bincount(rng.integers(size, size=size), minlength=size)[codes]
    if data.freq_weights is None:
        return repeated_groups(data, np.repeat(present, counts.astype(np.int64)))
    sample = repeated_groups(data, present[counts > 0])
    return replace(sample, freq_weights=counts[counts > 0].astype(float)[sample.groups])


def chosen_groups(labels: Any, data: Data, means: np.ndarray) -> np.ndarray:
    """The positions of the groups to plot: those with these `labels`, or up to 12 evenly spread by rank of `means`."""
    if labels is None:
        places = np.unique(np.linspace(0, len(means) - 1, 12).round().astype(int))
        return np.argsort(means, kind="stable")[places]
    labels = list(labels) if pd.api.types.is_list_like(labels := unlabelled(labels)) else [labels]
    given = as_labels(labels, len(labels))
    if given.isna().any():
        raise ValueError("groups must hold labels of fitted groups, but one is missing.")
    codes = codes_of(given, data.group_labels)
    if not labels or (codes < 0).any():
        absent, example = given[codes < 0].drop_duplicates().tolist(), data.group_labels.tolist()[0]
        raise ValueError(f"groups must hold labels of fitted groups, such as {example!r}, not {absent[:10]}.")
    return np.asarray(pd.unique(codes))


def time_axis(x: Any, data: Data, formula: Formula | None) -> tuple[np.ndarray, str]:
    """The values that `plot_trajectories` plots the fitted rows against, and the name of that axis."""
    assert data.groups is not None and data.exog_re is not None
    columns = {} if data.time is None else {"time": data.time}
    for part in (*formula.effects, formula) if formula else ():
        columns |= {name: column.to_numpy()[data.kept] for name, column in part.frame.items()}
    design = zip([*data.re_names, *data.xnames], [*data.exog_re.T, *data.exog.T], strict=True)
    columns |= {name: v for name, v in design if name not in columns}
    if x is None:  # take the first number or date that varies within a group, but no dummy if a column varies more
        grouped = pd.DataFrame(columns).groupby(data.groups)
        varies = grouped.nunique().max()
        x = next((name for name, v in columns.items() if varies[name] > 1 and v.dtype.kind in "iufmM"), None)
        if x is None or (columns[x].dtype.kind == "f" and np.isin(columns[x], (0, 1)).all() and varies.max() > 2):
            return grouped.cumcount().to_numpy() + 1, "row within group"
    if isinstance(x, str):
        if x not in columns:
            raise ValueError(f"x must be among {list(columns)}, or hold a value for each row, not {x!r}.")
        return columns[x], x
    values = as_labels(x, len(data.groups), "x") if np.shape(x) == data.groups.shape else fitted_labels(x, data, "x")
    return values.to_numpy(), str(values.name or "x")
