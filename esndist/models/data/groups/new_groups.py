"""The groups and the covariates z of the random effects in the rows that a prediction is for."""

from typing import Any

import numpy as np
import pandas as pd

from ..builder import listed_rows
from ..checks.user_warnings import warn_user
from ..dataset import Data
from ..formulas.formula import Formula
from ..new_rows import NewRows, covariates, is_matrix
from ..tables.arrays import shared_index
from ..tables.conversion import as_frame, as_pandas, column_of, unlabelled
from .factors import level_positions, named_factors
from .grouping import as_labels, fitted_labels
from .labels import codes_of


def table_of(exog: Any, formula: Formula | None) -> pd.DataFrame | None:
    """The new rows `exog` as a DataFrame, whose columns other arguments may name; None if they are no table."""
    if formula and exog is not None and not is_matrix(exog):
        return as_frame(exog, "exog")
    return table if isinstance(table := as_pandas(exog), pd.DataFrame) else None


def with_random_effects(
    rows: NewRows, data: Data, formula: Formula | None, exog: Any, exog_re: Any, groups: Any, is_needed: bool
) -> NewRows:
    """The new rows with `random` set to z and each row's group. z is 0 if no groups are given and not `is_needed`."""
    assert data.exog_re is not None
    n, q = len(rows.exog), len(data.re_names)
    frame = table_of(exog, formula)
    # Entry (i, j) says whether column i of exog was column j of z in the fit.
    same = (data.exog[:, :, None] == data.exog_re[:, None, :]).all(axis=0) if exog is not None else np.empty((0, q))
    is_one = (data.exog_re == 1).all(axis=0)
    if exog_re is not None:
        z = covariates(as_pandas(exog_re), list(data.re_names), "exog_re")[0]
        if len(z) not in (1, n) or np.isinf(z).any():
            raise ValueError(f"exog_re must be finite and have {n} rows; it has {len(z)}.")
    elif exog is None:
        z = data.exog_re
    elif not is_needed and groups is None:
        z = np.zeros(q)
    elif (same.any(axis=0) | is_one).all():  # each column of z is an intercept, or can be copied from exog
        z = np.where(is_one, 1.0, rows.exog[:, same.argmax(axis=0)])
    elif formula and formula.effects and frame is not None:
        z = formula.exog_re(frame, data)
    else:
        raise ValueError(f"this prediction depends on the random effects {list(data.re_names)}, so pass exog_re=.")
    if formula and (chosen := named_factors(groups, data, formula)):
        if frame is None and exog is not None:
            raise ValueError(f"groups={groups!r} names grouping factors, so exog must be a table that has them.")
        positions = level_positions(chosen, data, formula, frame, n)
    else:
        positions = np.full((n, data.n_factors), -1)
        positions[:, 0] = _group_positions(groups, data, exog, frame, rows)
    random = np.column_stack([np.broadcast_to(z, (n, q)), positions[:, 0]])
    return rows._replace(random=random, other_groups=positions[:, 1:])


def _group_positions(groups: Any, data: Data, exog: Any, frame: pd.DataFrame | None, rows: NewRows) -> np.ndarray:
    """The position of each new row's group among the fitted groups, or -1 for a new group or none."""
    n = len(rows.exog)
    if groups is None:
        return np.full(n, -1)
    if isinstance(groups, str):
        if frame is not None and groups in frame:
            groups = column_of(frame, groups)
        elif groups != data.group_labels.name:
            return np.full(n, _code_of_text(groups, data))
        elif exog is None:
            return np.asarray(data.groups)
        else:
            raise ValueError(f"groups names the column {groups!r}, which is not in exog. Add it, or pass the labels.")
    if not pd.api.types.is_list_like(groups := unlabelled(groups)):
        groups = [groups[()] if isinstance(groups, np.ndarray) else groups] * n
    as_given = exog is None and len(groups) == len(data.kept)  # a label for each row of the fit, dropped ones too
    labels = fitted_labels(groups, data) if as_given else as_labels(groups, n)
    if isinstance(groups, pd.Series) and rows.index is not None:
        shared_index({"exog": pd.DataFrame(index=rows.index), "groups": labels})
    if (absent := labels.isna().to_numpy()).any():
        remedy = "Give those rows a label: a new one gets the population's answer."
        raise ValueError(f"groups is missing in {listed_rows(np.flatnonzero(absent), rows.index)}. {remedy}")
    return codes_of(labels, data.group_labels)


def _code_of_text(text: str, data: Data) -> int:
    """The position of the fitted group labelled `text`, or -1 with a warning, as a column name may have been meant."""
    code = int(codes_of(pd.Series([text]), data.group_labels)[0])
    if code < 0:
        hint = f"Is the column {data.group_labels.name!r} meant? " if data.group_labels.name else ""
        warn_user(
            f"groups={text!r} is neither a column of exog nor a fitted group, so it is taken as the label of a new "
            f"group, which gets the population's answer. {hint}To say that a new group is meant, pass a list with a "
            "label for each row."
        )
    return code
