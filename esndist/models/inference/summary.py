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

from ..data.dataset import Data
from .delta import critical_values
from .record import STEP_KINDS
from .small_samples import parameter_warnings, wald_warning
from .text import TextSafeSummary, TextSafeSummary2

_WIDTH = 78  # characters in a line of the notes
_COUNTS = ["exact", "left-censored", "right-censored", "interval", "missing"]
_OPTIONS = {  # the note for each option of the model, if it was used
    "log": "The parameters are those of the natural log of the response. The log-likelihood is that of the values "
    "themselves.",
    "offset": "The location is exog @ beta plus an offset.",
    "freq_weights": "Each row counts as often as its frequency weight says.",
    "var_weights": "A row's Sigma is divided by its variance weight.",
    "exog_scale": "A row's scale is sigma * exp(exog_scale @ gamma).",
}
Entries = list[tuple[str, list[str]]]  # a column of the heading, as statsmodels takes it: pairs of label and [value]


def _names(results: Any, xname: Sequence[str] | None) -> list[str]:
    model = results.model
    names = list(model.exog_names if xname is None else xname)
    if len(names) == len(model._data.xnames) and len(model._data.ynames) == 1:  # only the coefficients are named
        names += model.exog_names[len(names) :]
    if len(names) != len(results.params):
        raise ValueError(f"xname must have {len(results.params)} names, for {model.exog_names}.")
    return names


def _heading(results: Any, yname: str | None) -> tuple[Entries, Entries]:
    data, record = results.model._data, results._record
    yname = yname or ", ".join(data.ynames)
    steps = ", ".join(f"{count} {STEP_KINDS[kind]}" for kind, count in (record.steps or {}).items() if count)
    left = [
        ("Dep. Variable:", [yname if len(yname) <= 40 else f"{len(data.ynames)} responses"]),
        ("Method:", ["penalised " * bool(results.penalty) + ("REML" if results._options.reml else "ML")]),
        ("Converged:", [str(results.converged) + ", local" * (results.converged and not record.is_highest)]),
        ("Steps:", [steps or str(record.iterations)]),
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
    right = [entry for entry in right if entry[1] != ["nan"]]  # REML has no AIC
    return results._with_own_heading(left, right)  # type: ignore[no-any-return]


def _estimates(results: Any, alpha: float) -> SimpleNamespace:
    """A stand-in for the results in statsmodels' tables. Their own `conf_int` would repeat the notes as warnings."""
    limits = results._limits(critical_values(alpha, results._df))
    columns = {name: getattr(results, name) for name in ("model", "params", "bse", "tvalues", "pvalues")}
    return SimpleNamespace(**columns, conf_int=lambda alpha: limits)


def _counts(data: Data) -> pd.DataFrame:
    """The number of each response's values that are exact, censored in each way, and missing, as text."""
    totals = [[f"{data.total(column):.10g}" for column in cells.T] for cells in data.kinds().values()]
    return pd.DataFrame(np.array(totals).T, data.ynames, _COUNTS)


def _model_table(results: Any, alpha: float) -> pd.DataFrame | None:
    table = results._model_table(critical_values(alpha, results._df))  # such as a mixed model's standard deviations
    return None if table is None else table.set_axis(["estimate", f"[{alpha / 2}", f"{1 - alpha / 2}]"], axis=1)


def _append(summary: Summary, table: pd.DataFrame, widths: list[int]) -> None:
    """Add a table of text that is as wide as the table of the estimates."""
    stub = len(summary.tables[1].as_text().splitlines()[0]) - sum(widths) - len(widths)  # the labels' width
    style = {**fmt_params, "data_fmts": ["%s"], "colwidths": [stub, *widths]}
    summary.tables.append(SimpleTable(table.to_numpy().tolist(), list(table), list(table.index), txt_fmt=style))


def summary_tables(results: Any, yname: str | None, xname: Sequence[str] | None, title: str, alpha: float) -> Summary:
    estimates, names = _estimates(results, alpha), _names(results, xname)
    left, right = _heading(results, yname)
    summary = TextSafeSummary()
    summary.add_table_2cols(results, gleft=left, gright=right, title=title)
    summary.add_table_params(estimates, xname=names, alpha=alpha, use_t=results.use_t)
    for row, has_no_test in zip(summary.tables[1][1:], results._has_no_z_test, strict=True):
        if has_no_test:
            row[3].data = row[4].data = ""  # the statistic and its p-value
    _append(summary, _counts(results.model._data), [8, 14, 15, 9, 8])  # widths in characters
    if (table := _model_table(results, alpha)) is not None:
        _append(summary, table.map(forg, prec=4), [10, 11, 11])
    if notes := _notes(results):
        summary.add_extra_txt(["Notes:", *(textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in notes)])
    return summary


def summary_frames(
    results: Any, yname: str | None, xname: Sequence[str] | None, title: str, alpha: float, float_format: str
) -> summary2.Summary:
    """The heading, tables and notes of the summary, as statsmodels' ``summary2.Summary``."""
    estimates = summary2.summary_params(_estimates(results, alpha), alpha=alpha, use_t=results.use_t)
    left, right = _heading(results, yname)
    summary = TextSafeSummary2()
    summary.add_title(title)
    summary.add_dict({label: value for label, (value,) in left + right})
    summary.add_df(estimates.set_axis(_names(results, xname)), float_format=float_format)
    summary.add_df(_counts(results.model._data))
    if (table := _model_table(results, alpha)) is not None:
        summary.add_df(table, float_format=float_format)
    for note in _notes(results):
        summary.add_text(note)
    return summary


def _notes(results: Any) -> list[str]:
    data = results.model._data
    notes = [*results._record.messages, *results._notes_on_estimate(), *results._record.notes, *data.notes]
    if empty := (~data.responded()).sum():
        notes.append(f"{empty} row(s) with no response are kept to be imputed, but dropped from the fit.")
    given = {name: getattr(data, name) for name in _OPTIONS}
    notes += [_OPTIONS[name] for name, value in given.items() if value is not None and value is not False]
    notes += results._model_notes()
    notes += filter(None, [wald_warning(results, results._wald_advice), *parameter_warnings(results)])
    notes += results._notes_on_tests()
    if results.penalty:
        notes.append("The standard errors allow for the penalty; the log-likelihood does not include it.")
    if (error := results._record.llf_error) > 1e-6:
        notes.append(f"The integrals over censored cells leave an error of up to {error:.1g} in the log-likelihood.")
    if results.cov_type != "nonrobust":
        notes.append(results.cov_kwds["description"].rstrip(".") + ".")
    return [f"[{number}] {note}" for number, note in enumerate(notes, start=1)]
