"""Rows that sum up others, such as a spreadsheet's totals, found by their labels or values. `Builder` warns of them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

# Lower-case words for a sum ("subtotal", "summe"), a mean ("avg"), another statistic ("std dev"), and their fillers.
_TOTAL = (
    r"(?:sub|grand)?tota(?:ls?|le|al|ux)|sums?|summe|somme|somma|suma|soma|(?:ins)?gesamt(?:summe|ergebnis)?|"
    r"итого|всего|[合总總小][计計]"
)
_MEAN = r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|среднее|平均值?"
_OTHER = r"median|geomean|min(?:imum)?|max(?:imum)?|std?(?: ?dev)?|sd|standard deviation|count|all|overall|summary"
_FILLER = r"grand|sub|overall|all|of|the|annual|yearly|monthly|weekly|arithmetic|column|row|general|général|n|\d+"
_MENTION = re.compile(rf"\b(?:{_TOTAL}|{_MEAN}|{_OTHER})\b")  # such a word anywhere: "north total", "max load"
# A total or a mean with nothing but fillers: "grand total", "annual mean 2020", but not "total zinc".
_WHOLE_LABEL = re.compile(rf"(?:(?:{_FILLER}) )*(?:(?P<total>{_TOTAL})|{_MEAN})(?: (?:{_FILLER}))*")
_WORD = re.compile(r"[^\W_]+")  # "grand" and "total" in "grand_total:"
_ARROW_TEXT = re.compile(r"(dictionary<values=)?(large_)?string\b")  # an Arrow dtype of text: "large_string[pyarrow]"
_SEARCHED = 1000  # rows whose labels are read in a long table: at each end, and with the largest responses
_END = 5  # the distance, in rows, within which a row is near an end of the table
_CHANCE = 1e-3  # the probability of a coincidence below which a row's values alone mark it as a summary
_LABELLED_CHANCE = 0.05  # the probability of a coincidence below which values confirm a label such as "North total"


class Column(NamedTuple):
    """A numeric column that is searched for totals and means."""

    name: str
    values: np.ndarray  # NaN where there is none
    is_response: bool
    is_censored: np.ndarray | None = None  # the cells that a spreadsheet may have skipped, as it does "<0.5"

    def versions(self) -> Iterator[np.ndarray]:
        """Yield the values as a spreadsheet may have summed them: all, and then without the censored ones."""
        yield self.values
        if self.is_censored is not None and self.is_censored.any():
            yield np.where(self.is_censored, np.nan, self.values)


def _last_place(values: np.ndarray) -> float:
    """The last decimal place that any of the values uses, down to the seventh digit of the largest."""
    places = 10.0 ** (np.floor(np.log10(np.abs(values).max())) - np.arange(7))
    multiples = np.abs(values) / places[:, None]
    is_whole = (np.abs(multiples - np.round(multiples)) <= 1e-7 * multiples).all(axis=1)  # also in single precision
    return float(places[is_whole.argmax() if is_whole.any() else -1])


def _resolution(values: np.ndarray, place: float) -> float:
    """The largest number of which all the values are multiples: such as 0.01 or 5, or 1/7 for days given in weeks."""
    whole = np.unique(np.round(np.abs(np.append(values, 0)) / place).astype(np.int64))
    gaps = np.diff(whole)
    parts = place * gaps[gaps > 1].min(initial=whole[-1]) / np.arange(1, 13)  # least gap beyond rounding / 1 to 12
    multiples = values / parts[:, None]
    fits = (np.abs(multiples - np.round(multiples)) < 1e-3).all(axis=1) & (np.abs(multiples) > 0.5).all(axis=1)
    return float(max(place * np.gcd.reduce(whole), parts[fits].max(initial=0)))


def _chance(value: float, others: np.ndarray, statistic: str) -> float:
    """Roughly the probability that an ordinary value comes this near the `statistic` of `others`; inf if not near.

    It is the width of the window that the value hits, over the width of the range in which it could have fallen.
    """
    sample = others[others != 0][:1000]  # enough to show how they were rounded
    if len(sample) < 3 or not value or not np.ptp(others):
        return np.inf
    place, own_place = _last_place(sample), _last_place(np.array([value]))
    step = _resolution(sample, place)
    # Near is within 5%, and within rounding: that of the value, and that of the others, which adds up in a sum.
    tolerance = own_place / 2 + place * (np.sqrt(len(others)) if statistic == "sum" else 0.5)
    if not (error := abs(value - getattr(np, statistic)(others))) <= min(tolerance, abs(value) / 20):
        return np.inf
    is_finer = own_place < place and abs(value / step - round(value / step)) > 1e-3  # more decimals than others
    window = max(2 * error, own_place if is_finer else step)
    if statistic != "sum":
        return float(window / np.abs(others - others.mean()).mean())
    outlying = min(1.0, 2 * np.abs(others).max() / abs(value)) ** 3  # few samples have a value many times the next
    return float(outlying * window / np.abs(others - value).min())


def _candidates(values: np.ndarray, is_response: bool) -> Iterator[tuple[int, np.ndarray, str, str]]:
    """Yield each possible summary: its position, the values it may sum up, the statistic, and a phrase for them."""
    n, running = len(values), np.cumsum(values)
    nearest = int(np.abs(values - running[-1] / 2).argmin())  # a total is half the sum of all
    if abs(values[nearest] - running[-1] / 2) <= abs(values[nearest]) / 40:  # so within 5% of the sum of the others
        yield nearest, np.delete(values, nearest), "sum", "the other rows"
    errors = np.abs(2 * values - running) / np.abs(values)  # |value - sum of those above| / |value|, 0 for a subtotal
    for i in (i for i in np.flatnonzero(errors < 0.01)[-10:].tolist() if _END <= i < n - 1):  # the last 10
        if abs(values[i]) > np.abs(values[:i]).max():  # a subtotal exceeds each of its terms
            yield i, values[:i], "sum", "the rows above it"
    if is_response and abs(values[-1] - running[-1] / n) <= abs(values[-1]) / 20:  # a mean is sought only at the end
        yield n - 1, values[:-1], "mean", "the other rows"


def _by_value(columns: list[Column], table: pd.DataFrame) -> Iterator[tuple[int, str]]:
    """Yield rows whose values are summaries. Columns' probabilities multiply; a row's place and blanks count too."""
    found: dict[int, dict[str, tuple[float, str]]] = {}  # by row and column, the least probability and its evidence
    for column in columns:
        for version in column.versions():
            if len(rows := np.flatnonzero(np.isfinite(version))) < 4:
                continue
            for i, others, statistic, which in _candidates(version[rows], column.is_response):
                chance = _chance(version[rows[i]], others, statistic)
                if statistic == "sum" and i in (0, len(rows) - 1) and not _is_nearly_sorted(others):
                    chance *= 2 / len(rows)  # the probability that the largest value stands at an end
                elif len(others) < len(rows) - _END:
                    chance *= 10  # any of many rows might have matched those above it
                if chance < found.get(rows[i], {}).get(column.name, (0.5,))[0]:  # 1/2 or more is no evidence
                    evidence = f"its {column.name} is the {statistic} of {which}"
                    found.setdefault(int(rows[i]), {})[column.name] = chance, evidence
    for row, by_column in found.items():
        chances = sorted({chance for chance, _ in by_column.values()})[:2]  # the two least; a copied column counts once
        if np.prod(chances) * (0.02 if _has_lone_blank(table, row) else 1) < _CHANCE:  # such a blank is 1 chance in 50
            yield row, min(by_column.values())[1]


def _is_nearly_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(min((steps < 0).mean(), (steps > 0).mean()) < 0.1)  # nine steps in ten go one way


def _has_lone_blank(table: pd.DataFrame, row: int) -> bool:
    """Whether the row is at an end, and blank in a column that is otherwise complete."""
    if row not in (0, len(table) - 1) or len(table) < 10:
        return False
    blank = table.isna().to_numpy(bool)
    return bool((blank[row] & (blank.sum(axis=0) == 1)).any())


def _label_columns(table: pd.DataFrame, rows: np.ndarray) -> Iterator[tuple[str, pd.Series | pd.Index]]:
    """Yield a phrase for each index level or column that may hold text, and its entries in the given `rows`."""
    for level in range(table.index.nlevels):
        if (labels := table.index.get_level_values(level)).dtype.kind in "OU":
            yield "its label", labels[rows]
    for j, (name, dtype) in enumerate(table.dtypes.items()):
        # An Arrow column that holds no text may fail to convert to Python objects.
        if dtype.kind in "OU" and (not isinstance(dtype, pd.ArrowDtype) or _ARROW_TEXT.match(str(dtype))):
            yield f"its {name!r}", table.iloc[rows, j]


def _rows_hold_statistic(rows: list[int], columns: list[Column]) -> bool:
    """Whether most of `rows` hold a response's sum, mean or median over the block of rows that each of them ends."""
    for version in (version for column in columns if column.is_response for version in column.versions()):
        blocks = [version[start + 1 : row] for start, row in zip([-1, *rows], rows, strict=False)]
        for statistic in ("sum", "mean", "median"):
            chances = [
                _chance(version[row], block[np.isfinite(block)], statistic) if np.isfinite(version[row]) else np.inf
                for row, block in zip(rows[:20], blocks, strict=False)
            ]
            near = [min(chance, 1) for chance in chances if chance < np.inf]
            if len(near) > len(chances) / 2 and np.prod(near) < _LABELLED_CHANCE:
                return True
    return False


def _by_label(columns: list[Column], table: pd.DataFrame) -> Iterator[tuple[int, str]]:
    """Yield the rows labelled as summaries. Values must usually confirm the label: "Total" may be total zinc."""
    n, rows = len(table), np.arange(len(table))
    if n > 3 * _SEARCHED:
        # A total is likely to be among the largest values of the first response, which is columns[0].
        largest = np.argpartition(-np.nan_to_num(columns[0].values, nan=-np.inf), _SEARCHED)[:_SEARCHED]
        rows = np.union1d(np.r_[rows[:_SEARCHED], rows[-_SEARCHED:]], largest)
    for place, labels in _label_columns(table, rows):
        pairs = zip(rows.tolist(), labels.tolist(), strict=True)
        texts = {row: label for row, label in pairs if isinstance(label, str)}
        if not _MENTION.search("\n".join(set(texts.values())).lower().replace("_", " ")):  # a quick first search
            continue
        words = {label: " ".join(_WORD.findall(label[:60].lower())) for label in set(texts.values())}
        mentions = {label: found[0] for label, text in words.items() if (found := _MENTION.search(text))}
        by_word: dict[str, list[int]] = {}  # the rows that mention each word, such as "total"
        for row, label in texts.items():
            if label in mentions:
                by_word.setdefault(mentions[label], []).append(row)
        for word, found_rows in by_word.items():
            is_at_end = found_rows[0] >= n - 2 * _END or found_rows == [0]
            is_footer = is_at_end and _ends_in_summaries(found_rows[0], texts, mentions, n)
            whole = _WHOLE_LABEL.fullmatch(words[texts[found_rows[0]]])
            is_bare = is_footer and words[texts[found_rows[0]]] == word and _other_labels_are_codes(texts, mentions)
            # A label that occurs once suffices if it is a total in any row, or a mean or a bare "max" in the footer.
            label_suffices = len(found_rows) == 1 and (is_bare or (whole and (whole["total"] or is_footer)))
            if label_suffices or (len(found_rows) < n / 3 and _rows_hold_statistic(found_rows, columns)):
                yield from ((row, f"{place} is {texts[row]!r}") for row in found_rows)


def _ends_in_summaries(row: int, texts: dict[int, str], mentions: dict[str, str], n: int) -> bool:
    """Whether the row is the first, or all below it are blank or summaries, which include describe()'s "25%"."""
    below = [texts.get(later, "").strip() for later in range(row + 1, n)] if row else []
    return all(not label or label in mentions or label.endswith("%") or label.lower() == "n" for label in below)


def _other_labels_are_codes(texts: dict[int, str], mentions: dict[str, str]) -> bool:
    """Whether the labels that mention no summary repeat or hold digits. Among people's names, "Max" is no maximum."""
    others = [label for label in texts.values() if label not in mentions]
    has_digits = sum(any(map(str.isdigit, label)) for label in others)
    return len(set(others)) <= len(others) / 2 or has_digits > len(others) / 2


def summary_rows(columns: list[Column], table: pd.DataFrame) -> dict[int, str]:
    """The positions of the rows that seem to sum up others, with the evidence. `table` holds the labels."""
    with np.errstate(all="ignore"):
        return dict(sorted((dict(_by_value(columns, table)) | dict(_by_label(columns, table))).items()))
