"""Users' text is read back from HTML, CSV, LaTeX and plots as it was written."""

import csv
import io
import re
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from esndist import CensoredESN
from esndist.models.inference.text import TextSafeSummary, TextSafeSummary2, plot_label

AWKWARD = ["<b>x</b>", "<a year", "rho[y,z]", '"a", b', "[0, 1)", "*", r"_%$#&{}~^\<>|", "$$", "&amp;", r"$\frac$ \$"]
TEXTS = st.text(r"""ab1µ _%$#&{}~^\<>|[]*,;"'/""", min_size=1, max_size=8).map(lambda text: text.strip() or "a")
WORDS = {"asciitilde": "~", "asciicircum": "^", "backslash": "\\", "less": "<", "greater": ">", "bar": "|"}
LATEX_TOKEN = re.compile(r"\\([_%$#&{}])|\\text(" + "|".join(WORDS) + r")\{\}|\{([\[*])\}|([^_%$#&{}~^\\<>|])")


def with_awkward_examples(test):
    for text in AWKWARD:
        test = example(text)(test)
    return test


def html_texts(source):
    """The text between the tags, which must be those of a table."""
    texts, parser = [], HTMLParser()
    parser.handle_data = lambda text: texts.append(text.strip())
    parser.handle_starttag = lambda tag, _: tag in ("table", "caption", "tr", "th", "td", "br") or pytest.fail(tag)
    parser.feed(source)
    parser.close()
    return [text for text in texts if text]


def csv_texts(source, delimiter=","):
    return [cell for row in csv.reader(io.StringIO(source), delimiter=delimiter, strict=True) for cell in row if cell]


def latex_texts(source):
    """The text of the cells, captions and notes, in which nothing may be markup."""
    texts = []
    for line in source.split("\n"):
        assert not line.lstrip().startswith(("[", "*"))
        if re.match(r"\\(begin|end|label|toprule|midrule|bottomrule|hline|bigskip)", line):
            continue
        for cell in re.sub(r" (\\\\|\\newline) ?$", "", line).split(" & "):
            cell = re.sub(r"^(?:%?\\caption|\\textbf)\{(.*)\}$", r"\1", cell.strip())
            assert not LATEX_TOKEN.sub("", cell), cell
            texts.append(LATEX_TOKEN.sub(lambda token: WORDS.get(token[2]) or token[token.lastindex], cell))
    return [text for text in texts if text]


def drawn(fig):
    """Each string that matplotlib draws as plain text."""
    texts, output = [], io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        FigureCanvasSVG(fig).print_svg(output)
    parser = HTMLParser()
    parser.handle_data = lambda text: texts.append(text.strip())
    parser.feed(output.getvalue())
    return texts


def filled(summary, text):
    """With `text` in eight places."""
    summary.tables.append(SimpleTable([[text, text], [1.5, 2]], [text, text], [text, "b"], title=text))
    summary.tables.append(SimpleTable([[text, 3]]))
    summary.add_extra_txt(["Notes:", text])
    return summary


def filled2(summary, text):
    """With `text` in the title and in seven other places."""
    summary.add_title(text)
    summary.add_dict({text: text})
    summary.add_df(pd.DataFrame([[text, text], [1.5, 2]], [text, "b"], [text, "c"]))
    summary.add_text(text)
    return summary


@with_awkward_examples
@given(TEXTS)
def test_a_summary_is_read_back_from_every_output(text):
    summary, others = filled(TextSafeSummary(), text), ["b", "1.5", "2", "3", "Notes:"]
    expected = sorted([text] * 8 + others)
    assert sorted(html_texts(summary._repr_html_())) == expected
    assert sorted(csv_texts(summary.as_csv())) == expected
    assert sorted(latex_texts(summary._repr_latex_())) == expected
    assert summary.as_text() == filled(Summary(), text).as_text()


@with_awkward_examples
@given(TEXTS)
def test_the_other_summary_is_read_back_from_every_output(text):
    summary, others = filled2(TextSafeSummary2(), text), ["b", "c", "1.5000", "2.0000"]
    assert sorted(html_texts(summary._repr_html_())) == sorted([text] * 7 + others)
    assert sorted(latex_texts(summary._repr_latex_())) == sorted([text] * 8 + others)
    assert summary.as_text() == filled2(summary2.Summary(), text).as_text()


@pytest.mark.parametrize("text", AWKWARD)
def test_one_table_of_a_summary_is_safe_by_itself(text):
    table = filled(TextSafeSummary(), text).tables[0]
    assert html_texts(table._repr_html_()).count(text) == 6
    assert latex_texts(table._repr_latex_()).count(text) == 6
    assert csv_texts(table.as_csv(colsep=";"), ";").count(text) == 6


def test_a_line_break_stays_in_its_cell():
    summary = TextSafeSummary()
    summary.tables.append(SimpleTable([["1"]], stubs=["a\n\nb"], title="c\nd"))
    assert csv_texts(summary.as_csv()) == ["c\nd", "a\n\nb", "1"]
    assert latex_texts(summary.as_latex()) == ["a  b", "1", "c d"]


@pytest.mark.parametrize("parse_math", [True, False])
def test_a_label_is_drawn_as_it_reads(parse_math):
    with matplotlib.rc_context({"text.parse_math": parse_math}):
        ax = Figure().subplots()
        for text in AWKWARD:
            ax.plot([], label=plot_label(text))
        ax.legend()
        assert set(AWKWARD) <= set(drawn(ax.figure))


def test_a_label_is_escaped_for_tex():
    with matplotlib.rc_context({"text.usetex": True}):
        assert latex_texts(plot_label("\n".join(AWKWARD))) == AWKWARD


def test_the_tables_and_plots_of_a_fit_keep_its_names():
    rng, name, response = np.random.default_rng(0), r"<b>$\x$,_1", r"$\y$ & z"
    exog = pd.DataFrame({"const": 1.0, name: rng.normal(size=30)})
    results = CensoredESN(pd.Series(rng.normal(size=30), name=response), exog, lam=0).fit()
    summary, table = results.get_margeff(which="mean").summary(), results.t_test([0, 1, 0]).summary([name])
    assert name in html_texts(summary.as_html()) and name in html_texts(table.as_html())
    assert name in csv_texts(summary.as_csv()) and name in csv_texts(table.as_csv())
    assert name in latex_texts(summary.as_latex()) and name in latex_texts(table.as_latex_tabular())
    assert name in drawn(results.profile(name).plot(Figure().subplots()).figure)
    assert response in drawn(results.plot_distribution(fig=Figure()))
