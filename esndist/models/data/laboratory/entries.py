"""One entry of a laboratory's column, read into an interval. Its meanings are those of `qualifiers`, such as BELOW."""

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .phrases import NUMBER_MARK, read_mark, read_phrase
from .qualifiers import ABOVE, ABSENT, BELOW, KNOWN, PRESENT, QUALIFIERS, REJECTED, qualifiers_in, unit_and_qualifiers

# One form of each character. Unicode's own normalisation would turn 10^3, written with a superscript, into 103.
_NORMAL_FORMS = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys("\xa0\u2002\u2003\u2007\u2008\u2009\u200a\u202f\u3000", " ")  # spaces
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")  # invisible marks
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")  # dashes and the minus sign
    | dict.fromkeys("\u2264\u2266\u2a7d", "<")  # less than or equal to
    | dict.fromkeys("\u2265\u2267\u2a7e", ">")  # greater than or equal to
    | {"\xd7": "x", "\u2019": "'"}  # the times sign and the curly apostrophe
)
_SUPERSCRIPTS = "\u2070\xb9\xb2\xb3\u2074\u2075\u2076\u2077\u2078\u2079\u207a\u207b"  # 0 to 9, + and -
_FROM_SUPERSCRIPTS = str.maketrans(_SUPERSCRIPTS, "0123456789+-")
_LONGEST = 200  # the most characters in an entry; the patterns may be slow on longer text, which is no result

_MISSING = re.compile(r"|n\.? ?a\.?|#?n/a|nan|<na>|null|missing|not (?:analy[sz]ed|measured|available)")  # "", "n.a."
_BELOW, _ABOVE = r"<=?|=<|less than|below", r">=?|=>|(?:greater|more) than|above"  # "<=", "more than"
_NUMBER = r"[-+]? ?[.,]?[0-9](?:[0-9.,']| (?=[0-9]))*(?:(?:e| ?[x*] ?10\^)[-+]?[0-9]+)?"  # "-.5", "1 250,5", "2 x 10^3"
_REST = r"\s*(?P<rest>[^\W\d_].*|[%\u2030(\[].*)?"  # a unit and qualifiers: " mg/l u", "%", " (j)"
_SINGLE = re.compile(  # a qualifier, a sign, a number and the rest: "3", "u 0.5", "<0.5 mg/l"
    rf"(?:(?P<code>uj|[ujer])\s*)?(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE})|=)?\s*(?P<number>(?>{_NUMBER})){_REST}"
)
_RANGE = re.compile(rf"({_NUMBER})\s*(?:-|to)\s*((?>{_NUMBER})){_REST}")  # "2-3", "2 to 3 mg/l"
_LIMIT_IN_PHRASE = re.compile(rf"(?<![\w/^.-])(?>{_NUMBER})")  # the 0.5 of "nd (0.5)", not the 100 of "cfu/100ml"


class Entry(NamedTuple):
    """The interval of one result, with NaN for an end that is an unstated detection limit, as in ``ND``."""

    low: float
    high: float
    unit: str | None = None  # None unless the entry is text with a number
    finding: str | None = None  # ABSENT or PRESENT, if a phrase says which


NO_VALUE = Entry(-math.inf, math.inf)


def _number(text: str, decimal: str) -> float:
    other = "." if decimal == "," else ","
    digits, power = re.split(r"e| ?[x*] ?10\^", f"{text}e0")[:2]  # "2e3" or "2 x 10^3"; the power is 0 if absent
    sign, digits = "-" * digits.startswith("-"), digits.lstrip("+- ")
    whole, mark, fraction = digits.partition(decimal)
    if grouped := re.fullmatch(rf"[1-9][0-9]{{0,2}}([ '{other}])[0-9]{{3}}(\1[0-9]{{3}})*", whole):  # "1 250"
        if grouped[1] == other and not (mark or grouped[2]):  # a lone "1,250"
            remedy = f"Pass decimal={other!r} for the first; remove it for the second"
            raise ValueError(f"its {other!r} may be a decimal mark or a thousands separator. {remedy}")
        whole = whole.replace(grouped[1], "")
    if not (whole + fraction).isdecimal():
        if digits.count(other) == 1 and decimal not in digits.partition(other)[2]:
            raise ValueError(
                f"it seems to have {other!r} as its decimal mark. Pass decimal={other!r}, and use one mark throughout"
            )
        raise ValueError("its digits are not grouped in threes. Remove the separators")
    if math.isinf(value := float(f"{sign}{whole}.{fraction}e{power}")):
        raise ValueError("it is too large for a float. Correct it")
    return value


def normalise(text: str | bytes) -> str:
    """The text in lower case, with one form of each sign, digit and space. A raised 3 becomes "^3"."""
    text = text if isinstance(text, str) else text.decode("utf-8", "replace")
    text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda raised: "^" + raised[0].translate(_FROM_SUPERSCRIPTS), text)
    return re.sub("  +", "\t", text.translate(_NORMAL_FORMS).strip().lower())  # a wide gap joins no digits


def is_missing(text: str) -> bool:
    """Whether text, as `normalise` gives it, stands for a missing value."""
    return _MISSING.fullmatch(text) is not None


def qualified(entry: Entry, meanings: set[str]) -> Entry:
    """The entry after the `meanings` of its qualifiers are applied. A contradiction raises ValueError."""
    low, high, unit, finding = entry
    if REJECTED in meanings:
        return NO_VALUE
    if BELOW in meanings:
        if ABOVE in meanings or not (low == high or low == -math.inf):
            raise ValueError("its qualifier says that it is below a limit, but it is not written so. Correct one")
        findings = {finding, *meanings} & {ABSENT, PRESENT}  # what the entry and its qualifiers say of detection
        if len(findings) > 1:
            raise ValueError("it is said both to be detected and not to be. Correct one")
        if low == high and PRESENT in meanings:
            remedy = "Write the limit like '<0.5', or qualify an estimate with J"
            raise ValueError(f"it is detected below a limit, so its number may be an estimate or that limit. {remedy}")
        return Entry(-math.inf, math.nan if high == math.inf else high, unit, next(iter(findings), None))
    if ABOVE in meanings:
        if not (low == high or high == math.inf):
            raise ValueError("its qualifier says that it is above a limit, but it is not written so. Correct one")
        return Entry(math.nan if low == -math.inf else low, math.inf, unit)
    return entry


def read_flag(flag: Any) -> set[str]:
    """The meanings of an entry in a column of qualifiers."""
    is_text = isinstance(flag, str | bytes)
    if is_missing(normalise(flag)) if is_text else pd.isna(flag) is True:
        return set()
    if not is_text or (meanings := read_mark(normalise(flag))) is None:
        raise ValueError(f"its qualifier in flags, {flag!r}, is unknown. {KNOWN}; replace any other")
    return meanings


def _phrase(text: str, decimal: str) -> tuple[Entry, set[str]] | None:
    """The entry and meanings of a phrase such as ``ND (<0.5)``, with any detection limit in it; None if no phrase."""
    if NUMBER_MARK in text:
        return None
    if not (match := _LIMIT_IN_PHRASE.search(text)):
        phrase = read_phrase(text)
        return (NO_VALUE, set(phrase.meanings)) if phrase else None
    before, number = text[: match.start()], match[0].rstrip(",")
    if not (phrase := read_phrase(before + NUMBER_MARK + text[match.end() :])):
        return None
    limit = _number(number.strip(), decimal)
    follows_sign = re.search(r"[<>(\[]\s*=?\s*$", before)  # as in "nd <0" or "nd (0)"
    if limit <= 0 and not follows_sign:  # "ND - 0.5" is a range, and "0 ND" has no limit
        return None
    entry = Entry(-math.inf, limit, phrase.unit) if BELOW in phrase.meanings else Entry(limit, math.inf, phrase.unit)
    return entry, set(phrase.meanings)


def _entry_and_meanings(text: str, decimal: str) -> tuple[Entry, set[str]] | None:
    if found := _phrase(text, decimal):
        return found
    if match := _RANGE.fullmatch(text):
        low, high = _number(match[1], decimal), _number(match[2], decimal)
        if low > high:
            raise ValueError("as a range, it ends below its start. Put the smaller number first")
        unit, meanings = unit_and_qualifiers(match["rest"] or "")
        return Entry(low, high, unit), meanings
    if match := _SINGLE.fullmatch(text):
        value = _number(match["number"], decimal)
        unit, meanings = unit_and_qualifiers(match["rest"] or "")
        meanings |= {QUALIFIERS[match["code"]]} if match["code"] else set()
        return Entry(-math.inf if match["below"] else value, math.inf if match["above"] else value, unit), meanings
    alone = qualifiers_in(text, QUALIFIERS)  # a qualifier with no number, such as "u" or "r"
    return (NO_VALUE, alone) if alone and alone & {BELOW, REJECTED} else None


def read_text(text: str, decimal: str) -> Entry:
    """The interval that text, as `normalise` gives it, stands for. Raises ValueError if it is unreadable."""
    if is_missing(text):
        return NO_VALUE
    if len(text) <= _LONGEST and (found := _entry_and_meanings(text, decimal)):
        return qualified(*found)
    if not text.strip("-"):
        raise ValueError("a dash may mean not measured or not detected. Replace it with 'NA' or 'ND'")
    if re.fullmatch(r"detect(?:ed)?|present|positive|trace", text):
        remedy = "Write what is known of the value, like '0.2-0.5' or '>0.2'"
        raise ValueError(f"it is not a number, and says only that something was found. {remedy}")
    if not text.isascii() and re.search("[\xc2\xc3\xe2\ufffd]", text):  # as UTF-8 looks when read as Latin-1
        raise ValueError("it looks wrongly decoded. Read the file again with the right encoding=")
    remedy = "Write it like '3', '<3', '3 U', '>3', '2-3' or 'ND'; if it stands for no value, list it in missing="
    raise ValueError(f"it is not a number, a limit, a range or a known phrase. {remedy}")


def read_non_text(value: Any) -> Entry:
    """The interval that a number or a missing value stands for. Raises ValueError for any other value."""
    if value is None or value is pd.NA or value is pd.NaT or value is np.ma.masked:
        return NO_VALUE
    if hasattr(value, "year"):
        raise ValueError("it is a date, perhaps a range that a spreadsheet converted. Import it as text")
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
        raise ValueError("it is neither a number nor text. Pass a column of results, or a table of them")
    if math.isinf(number := float(value)):
        raise ValueError("it is infinite. Give the limit that was passed, like '>100'")
    return NO_VALUE if math.isnan(number) else Entry(number, number)
