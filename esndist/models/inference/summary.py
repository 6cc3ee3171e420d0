"""The tables that ``summary()`` and ``summary2()`` print."""

import textwrap
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary, forg
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from .delta import critical_values
from .record import STEP_KINDS, FitRecord
from .small_samples import PROFILE_INSTEAD, parameter_warnings, wald_warning
from .text import TextSafeSummary, TextSafeSummary2

_WIDTH = 78
_COUNTS = ["exact", "left-censored", "right-censored", "interval", "missing"]
_OPTIONS = {
    "log": "The parameters are those of the natural log of the response. The log-likelihood is that of the values "
    "themselves.",
    "offset": "The location is exog @ beta plus an offset.",
    "freq_weights": "Each row counts as often as its frequency weight says.",
    "var_weights": "A row's Sigma is divided by its variance weight.",
    "exog_scale": "A row's scale is sigma * exp(exog_scale @ gamma).",
}
Entries = list[tuple[str, list[str]]]


def _names(results: Any, xname: Sequence[str] | None) -> list[str]:
    model = results.model
    names = list(model.exog_names if xname is None else xname)
    if len(names) == len(model._data.xnames) and len(model._data.ynames) == 1:
        names += model.exog_names[len(names) :]
    if len(names) != len(results.params):
        raise ValueError(f"xname must have {len(results.params)} names, for {model.exog_names}.")
    return names


def _counts(results: Any) -> np.ndarray:
    data = results.model._data
    return np.array([[f"{data.total(column):.10g}" for column in cells.T] for cells in data.kinds().values()]).T


def _heading(results: Any, yname: str | None) -> tuple[Entries, Entries]:
    data, record = results.model._data, results._record
    yname = yname or ", ".join(data.ynames)
    left = [
        ("Dep. Variable:", [yname if len(yname) <= 40 else f"{len(data.ynames)} responses"]),
        ("Method:", ["penalised ML" if results.penalty else "ML"]),
        ("Converged:", [str(results.converged) + ", local" * (results.converged and not record.is_highest)]),
        ("Steps:", [_steps(record)]),
        ("Covariance Type:", [results.cov_type]),
    ]
    right = [
        ("No. Observations:", [f"{results.nobs:.10g}"]),
        ("Df Residuals:", [f"{results.df_resid:.10g}"]),
        ("Df Model:", [str(results.df_model)]),
        ("Log-Likelihood:", [f"{results.llf:.3f}"]),
        ("AIC:", [f"{results.aic:.2f}"]),
        ("BIC:", [f"{results.bic:.2f}"]),
    ]
    return results._with_own_heading(left, right)  # type: ignore[no-any-return]


def _estimates(results: Any, z: np.ndarray) -> SimpleNamespace:
    """What statsmodels' tables read of the results, whose own `conf_int` would warn of what the notes say."""
    columns = {name: getattr(results, name) for name in ("model", "params", "bse", "tvalues", "pvalues")}
    return SimpleNamespace(**columns, conf_int=lambda alpha: results._limits(z))


def _interval_headers(alpha: float) -> list[str]:
    return ["estimate", f"[{alpha / 2}", f"{1 - alpha / 2}]"]


def _appended(summary: Summary, cells: Any, headers: list[str], stubs: Sequence[str], widths: list[int]) -> None:
    """Add a table that is as wide as that of the estimates."""
    stub = len(summary.tables[1].as_text().splitlines()[0]) - sum(widths) - len(widths)
    style = {**fmt_params, "data_fmts": ["%s"], "colwidths": [stub, *widths]}
    summary.tables.append(SimpleTable(cells, headers, list(stubs), txt_fmt=style))


def summary_tables(results: Any, yname: str | None, xname: Sequence[str] | None, title: str, alpha: float) -> Summary:
    names, (left, right), ynames = _names(results, xname), _heading(results, yname), results.model._data.ynames
    summary, yname, z = TextSafeSummary(), yname or ", ".join(ynames), critical_values(alpha, results._df)
    summary.add_table_2cols(results, gleft=left, gright=right, yname=yname, xname=names, title=title)
    summary.add_table_params(_estimates(results, z), yname=yname, xname=names, alpha=alpha, use_t=results.use_t)
    for row, has_no_test in zip(summary.tables[1][1:], results._has_no_z_test, strict=True):
        if has_no_test:
            row[3].data = row[4].data = ""
    _appended(summary, _counts(results).tolist(), _COUNTS, ynames, [8, 14, 15, 9, 8])
    if (own := results._own_table(z)) is not None:
        cells = [[forg(value, prec=4) for value in row] for row in own.to_numpy()]
        _appended(summary, cells, _interval_headers(alpha), own.index, [10, 11, 11])
    notes = [
        textwrap.fill(f"[{number}] {note}", _WIDTH, subsequent_indent="    ")
        for number, note in enumerate(_notes(results), start=1)
    ]
    if notes:
        summary.add_extra_txt(["Notes:", *notes])
    return summary


def summary_frames(
    results: Any, yname: str | None, xname: Sequence[str] | None, title: str, alpha: float, float_format: str
) -> summary2.Summary:
    """The same content, as statsmodels' other kind of summary."""
    summary, (left, right), z = TextSafeSummary2(), _heading(results, yname), critical_values(alpha, results._df)
    summary.add_title(title)
    summary.add_dict({label: value for label, (value,) in left + right})
    estimates = summary2.summary_params(_estimates(results, z), alpha=alpha, use_t=results.use_t)
    summary.add_df(estimates.set_axis(_names(results, xname)), float_format=float_format)
    summary.add_df(pd.DataFrame(_counts(results), results.model._data.ynames, _COUNTS))
    if (own := results._own_table(z)) is not None:
        summary.add_df(own.set_axis(_interval_headers(alpha), axis=1), float_format=float_format)
    for number, note in enumerate(_notes(results), start=1):
        summary.add_text(f"[{number}] {note}")
    return summary


def _steps(record: FitRecord) -> str:
    if not record.steps or not record.iterations:
        return str(record.iterations)
    return ", ".join(f"{count} {STEP_KINDS[kind]}" for kind, count in record.steps.items() if count)


def _notes(results: Any) -> list[str]:
    data = results.model._data
    notes = [*results._record.messages, *results._notes_on_estimate(), *results._record.notes, *data.notes]
    if empty := (~data.responded()).sum():
        notes.append(f"{empty} row(s) with no response are kept to be imputed, but dropped from the fit.")
    notes += [
        note for name, note in _OPTIONS.items() if getattr(data, name) is not None and getattr(data, name) is not False
    ]
    notes += results._own_notes()
    notes += filter(None, [wald_warning(results, PROFILE_INSTEAD), *parameter_warnings(results)])
    notes += results._notes_on_tests()
    if results.penalty:
        notes.append("The standard errors allow for the penalty; the log-likelihood does not include it.")
    if (error := results._record.llf_error) > 1e-6:
        notes.append(f"The integrals over censored cells leave an error of up to {error:.1g} in the log-likelihood.")
    if results.cov_type != "nonrobust":
        notes.append(results.cov_kwds["description"].rstrip(".") + ".")
    return notes
