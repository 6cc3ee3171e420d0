"""Checks for factors (variables, such as ``x`` or ``log(x)``) that patsy accepts, but that were probably not meant."""

import datetime
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import patsy

from ..tables.arrays import NoRowsLeft
from .factors import level_codes, time_error
from .grammar import is_column_name, names_in
from .numeric_text import numeric_text

_MANY = 10  # a number of levels that few covariates exceed if they are meant as categories
# A day is "2020-01-31", "31/1/20", "31 Jan 2020" or "Jan 31, 2020". A date may also be "2020-01", and add " 12:30".
_DAY = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ](\d\d){1,2}|[a-z]{3,9}\.? \d\d?,? \d{4}"
_DATE = re.compile(rf"\s*({_DAY}|\d{{4}}-\d\d)([ t]\d\d?:\d\d.*)?\s*", re.IGNORECASE)
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


def unintended_categories(info: patsy.FactorInfo, data: pd.DataFrame) -> Iterator[str]:
    """Refuse, or yield warnings about, numbers and dates that patsy would give a dummy variable each."""
    code, levels = info.factor.code, info.categories
    value, c_call = info.factor.values(info.state, data)
    texts = [level for level in levels if isinstance(level, str)]
    trimmed = Counter(text.strip() for text in texts)
    if padded := [text for text in texts if trimmed[text.strip()] > 1]:
        yield f"{code} has levels that differ only by spaces, {padded[:4]}. If they are one, use .str.strip()."
    if c_call is not None or not levels:  # C(x) asks for categories
        return
    is_categorical = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)  # so perhaps on purpose
    is_dated_text = sum(_DATE.fullmatch(text) is not None for text in texts) > len(levels) / 2
    is_dated = is_dated_text or any(isinstance(level, _TIMES) for level in levels)
    if is_dated and not is_categorical:
        if not is_dated_text or len(levels) > _MANY:  # a few dates as text may be labels, and get only a warning
            raise time_error(code)
        yield str(time_error(code))
    elif not is_dated and (texts or not is_categorical) and (found := numeric_text(levels)):
        remedy = f"{found.remedy}. For categories, write C({code})."
        # Refuse many measurements, if they are most of the levels. Warn of fewer, unless they seem to be labels.
        if texts and (found.parsable if is_categorical else found.measured) > max(_MANY, len(levels) / 2):
            raise ValueError(f"covariate {code!r} must be numeric, but holds text such as {found.example!r}. {remedy}")
        if found.numbers > _MANY or not (is_categorical or found.is_coded):
            problem = f"{code} holds numbers such as {found.example!r}, but not in a numeric dtype"
            yield f"{problem}, so each is a category. {remedy}"
    elif not is_categorical and len(levels) > max(_MANY, len(data) / 2):
        yield (
            f"{code} is not numeric, and has {len(levels)} levels in {len(data)} rows, such as {levels[0]!r}, so most "
            f"rows get a coefficient of their own. If it holds numbers, convert it; for categories, write C({code})."
        )


def unusable_columns(terms: list[patsy.Term], data: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence on each column that may have made a calculation in `terms` fail: it is empty, or text."""
    factors = [factor for term in terms for factor in term.factors]
    calculations = [patsy.Term([f]) for f in factors if not re.fullmatch(r"\w+|C\(.*", f.code)]  # not "x" or "C(x)"
    for name in (name for name in names_in(calculations) if name in data):
        if data[name].isna().all():
            yield f"{name!r} is missing in every row."
        elif data[name].dtype == object and (found := numeric_text(data[name].dropna().astype(str).unique())):
            yield f"{name!r} holds numbers as text, such as {found.example!r}. {found.remedy}."


def refuse_empty(info: patsy.FactorInfo, data: pd.DataFrame, argument: str) -> None:
    """Refuse a factor that has no value in any row."""
    code = info.factor.code
    if not np.asarray(pd.isna(info.factor.values(info.state, data)[0])).all():
        return
    names = [name for name in names_in([patsy.Term([info.factor])]) if name in data]
    remedy = "Leave it out, or check how the file was read."
    if not is_column_name(code) and all(data[name].notna().any() for name in names):
        remedy = "Check the calculation. One such as center() is NaN throughout if any value is: drop those rows first."
    raise NoRowsLeft(f"{code}, in {argument}, is missing in every row, so no rows are left. {remedy}")


def empty_cells(design: patsy.DesignInfo, data: pd.DataFrame, used: np.ndarray) -> Iterator[str]:
    """Yield, for each interaction of categorical factors, a sentence on a combination of levels that no row has."""
    for term in design.terms:
        infos = [info for factor in term.factors if (info := design.factor_infos[factor]).type == "categorical"]
        if len(infos) < 2:
            continue
        counts = np.zeros([len(info.categories) for info in infos])
        codes = [level_codes(info.factor.values(info.state, data)[0], info.categories)[0][used] for info in infos]
        np.add.at(counts, tuple(codes), 1)
        if len(empty := np.argwhere(counts == 0)):
            cell = " and ".join(f"{i.factor.code} = {i.categories[j]!r}" for i, j in zip(infos, empty[0], strict=True))
            yield f"the interaction {term.name()} has {len(empty)} empty cell(s): no row that is used has {cell}"


def depends_on_other_rows(info: patsy.FactorInfo, data: pd.DataFrame) -> bool:
    """Whether a factor, such as ``I(x - x.mean())``, changes its values when some rows are left out."""
    if is_column_name(info.factor.code):
        return False
    n, whole = len(data), np.asarray(info.factor.values(info.state, data)[0])
    for rows in (np.arange(n // 2), np.arange(n // 2, n), np.arange(1)):  # each half, and the first row alone
        try:
            part = np.asarray(info.factor.values(info.state, data.iloc[rows])[0])
        except (patsy.PatsyError, ValueError):
            continue
        if part.shape == whole[rows].shape and not _agree(part.ravel(), whole[rows].ravel()):
            return True
    return False


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    if a.dtype.kind == "f" and b.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.abs(b[np.isfinite(b)]).max(initial=0), equal_nan=True))
    return bool(pd.Series(a, dtype=object).equals(pd.Series(b, dtype=object)))


def nan_from_transform(design: patsy.DesignInfo, data: pd.DataFrame) -> Iterator[str]:
    """Warn of covariates that are NaN where their columns are not, as the log of a negative is. Lags are exempt."""
    for factor, info in design.factor_infos.items():
        names = [name for name in names_in([patsy.Term([factor])]) if name in data]
        if names and not is_column_name(factor.code):
            absent = np.asarray(pd.isna(factor.values(info.state, data)[0])).reshape(len(data), -1).any(axis=1)
            count = (absent & data[names].notna().all(axis=1).to_numpy()).sum()
            if count and not depends_on_other_rows(info, data):
                yield f"{factor.code} is NaN in {count} row(s) that have {', '.join(names)}. They count as missing."
