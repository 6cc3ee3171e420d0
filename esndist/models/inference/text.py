r"""Escaping of users' names, so that they are never read as markup in HTML, CSV or LaTeX, or in a plot's labels.

statsmodels escapes nothing in HTML, and in LaTeX only some characters of some cells, so text that was escaped
beforehand would be escaped twice. Instead, each special character is swapped for a stand-in while statsmodels lays the
table out, and the stand-in is then swapped for the escape: ``_`` becomes U+FDD0 and then ``\_``.
"""

import copy
import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Number
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults

_FIRST_STAND_IN = 0xFDD0  # the first of 32 code points that Unicode keeps for a program's internal use


class _Markup:
    """The characters that are special in a markup language, with their escapes."""

    def __init__(self, escapes: dict[str, str]) -> None:
        stand_ins = [chr(_FIRST_STAND_IN + i) for i in range(len(escapes))]
        self._masks = str.maketrans(dict(zip(escapes, stand_ins, strict=True)))
        self._escapes = str.maketrans(dict(zip(stand_ins, escapes.values(), strict=True)))

    def mask(self, value: Any) -> Any:
        """The value's text, with stand-ins. A number is left for the table to format."""
        return value if value is None or isinstance(value, Number) else str(value).translate(self._masks)

    def unmask(self, output: str) -> str:
        return output.translate(self._escapes)

    def escape(self, text: str) -> str:
        return self.unmask(self.mask(text))


class _Latex(_Markup):
    def unmask(self, output: str) -> str:
        r"""Also brace a ``[`` or ``*`` that starts a row, which LaTeX would read as an option of the ``\\`` before."""
        return re.sub(r"(?m)^( *)([\[*])", r"\1{\2}", super().unmask(output))


_HTML = _Markup({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_LATEX = _Latex(
    {character: "\\" + character for character in "_%$#&{}"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | dict.fromkeys("\n\r\t", " ")
)


def _csv(rows: Iterable[Iterable[str]], separator: str = ",") -> str:
    output = io.StringIO()
    csv.writer(output, delimiter=separator, lineterminator="\n").writerows(rows)
    return output.getvalue().removesuffix("\n")


def plot_label(value: Any) -> str:
    """A title, axis label or legend entry that matplotlib draws as `value` reads. Wrap long text first."""
    from matplotlib import rcParams

    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", str(value))  # control characters but newline; fonts lack them
    if rcParams["text.usetex"]:
        return "\n".join(map(_LATEX.escape, text.split("\n")))
    if rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")  # outside mathematics, no other backslash has a meaning
    return " " + text if text.startswith("_") else text  # a legend leaves out a label that begins with an underscore


class TextSafeTable(SimpleTable):
    """A `SimpleTable` whose title and cells are text in every output."""

    @classmethod
    def of(cls, table: SimpleTable) -> "TextSafeTable":
        """A view of `table`, with the same rows, title and formats."""
        if isinstance(table, cls):
            return table
        view = cls.__new__(cls)
        view.__dict__ = vars(table)
        view.extend(table)
        return view

    def _masked(self, markup: _Markup) -> "TextSafeTable":
        table = copy.deepcopy(self)
        table.title = markup.mask(table.title)
        for row in table:
            for cell in row:
                cell.data = markup.mask(cell.data)
        return table

    def as_html(self, **fmt_dict: Any) -> str:
        return _HTML.unmask(SimpleTable.as_html(self._masked(_HTML), **fmt_dict))

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        return _LATEX.unmask(SimpleTable.as_latex_tabular(self._masked(_LATEX), center, **fmt_dict))

    def as_csv(self, **fmt_dict: Any) -> str:
        """The table as CSV, quoted where an entry needs it, and without the spaces that align the text."""
        separator = fmt_dict.get("colsep", self.output_formats["csv"]["colsep"])
        if len(separator) != 1:
            return super().as_csv(**fmt_dict)  # a layout of the user's own, which no CSV reader takes
        rows = [[cell.format(0, "csv", **fmt_dict).strip() for cell in row] for row in self]
        return _csv([[self.title], *rows] if self.title else rows, separator)


class TextSafeSummary(Summary):
    """statsmodels' `Summary`, in which the notes and each of `tables` are text in every output."""

    extra_txt: str | None

    @property
    def tables(self) -> list[TextSafeTable]:
        self._tables[:] = map(TextSafeTable.of, self._tables)  # statsmodels appends plain tables to this list
        return self._tables

    @tables.setter
    def tables(self, tables: Iterable[SimpleTable]) -> None:
        self._tables: list[Any] = list(tables)

    def _with_notes(self, write: Callable[[str], str]) -> Summary:
        """statsmodels' own `Summary` of these tables, with each line of the notes as `write` gives it."""
        summary = Summary()
        summary.tables = self.tables
        if self.extra_txt is not None:
            summary.add_extra_txt([write(line) for line in self.extra_txt.split("\n")])
        return summary

    def as_html(self) -> str:
        return self._with_notes(_HTML.escape).as_html()

    def as_latex(self) -> str:
        return self._with_notes(_LATEX.escape).as_latex()

    def as_csv(self) -> str:
        return self._with_notes(lambda line: _csv([[line]])).as_csv()


class TextSafeSummary2(summary2.Summary):
    """statsmodels' other `Summary`, whose title, notes and tables are text in every output. It has no CSV."""

    def _masked(self, markup: _Markup) -> summary2.Summary:
        def masked(frame: pd.DataFrame) -> pd.DataFrame:
            index, columns = ([markup.mask(str(label)) for label in axis] for axis in frame.axes)
            return frame.map(markup.mask).set_axis(index).set_axis(columns, axis=1)

        summary = summary2.Summary()
        vars(summary).update(vars(self))
        summary.title = markup.mask(self.title)
        summary.tables = [masked(frame) for frame in self.tables]
        summary.extra_txt = [markup.mask(note) for note in self.extra_txt]
        return summary

    def as_html(self) -> str:
        return _HTML.unmask(self._masked(_HTML).as_html())

    def as_latex(self, label: str = "") -> str:
        return _LATEX.unmask(self._masked(_LATEX).as_latex(label))


class TextSafeContrast(ContrastResults):
    """What `t_test` returns. Its table escapes the names and the title in HTML, CSV and LaTeX."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__ = vars(test)

    def summary(self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None) -> Any:
        return TextSafeTable.of(super().summary(xname, alpha, title))
