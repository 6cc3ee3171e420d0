"""Covariates that hold numbers as text, of which a formula would make a level each. `factor_checks` warns of them."""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

from ..laboratory.entries import is_missing, normalise
from ..laboratory.qualifiers import is_unit

_DIGITS = r"[.,]?\d(?:[\d.,'_:/]| (?=\d))*(?:e[-+]?\d+)?"  # "12", "1 250,5", "1e-3", "1/2", "12:30"
# Signs, currencies and "about" before the digits: "<", "-$", "eur ", "us$", "ca. ". Not "#", since "#1" is a label.
_PREFIX = r"(?:[^\w#]|(?:usd|eur|gbp|chf|jpy|cad|aud|inr|kr|rs|ca|approx)\.?|[a-z]{1,2}\$)*?"
# A number between a prefix and a suffix, either of which may be empty: "3", "~3.5 kg", "$1,250".
_NUMBER = re.compile(rf"(?P<prefix>{_PREFIX})(?P<digits>(?>{_DIGITS}))\s*(?P<suffix>.*)", re.DOTALL)
# A class of values, which is a true category: "5-10" or "5 to <10"; "(0, 5]" or "[5, inf)"; "65+" or "3 or more".
_CLASS = re.compile(r".*\d\s*(?:-|to)\s*<?\W?\d.*|[(\[].*\d\s*,\s*-?[\di].*[)\]]|.*\d\s*(?:\+|or \w+|and \w+).*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")  # "1,250", "1,250,000.5"
_FLOAT = re.compile(r"[-+]?\d*\.?\d+\.?(?:e[-+]?\d+)?")  # what Python reads as it is: "3", "-.5", "1e-3"
_ORDINALS = ("st", "nd", "rd", "th")  # suffixes that are no unit, even if most levels share one


class NumericText(NamedTuple):
    """Counts of the levels of a categorical factor that are numbers, and the advice to give about them."""

    numbers: int  # how many are numbers, with or without a unit
    parsable: int  # how many of those Python would read as they are
    measured: int  # how many are `parsable`, or have a mark between digits as "1,5 kg" has: hardly labels
    is_coded: bool  # whether they resemble labels: all whole numbers as text, or classes such as "<5" and "5-10"
    example: Any  # a level to quote in the message
    remedy: str  # how to make the column numeric


def numeric_text(levels: Sequence[Any]) -> NumericText | None:
    """Count and describe the levels that are numbers; None unless they are two or more, and outnumber the words."""
    texts = {level: normalise(level) for level in levels if isinstance(level, str | bytes)}
    reals = [level for level in levels if isinstance(level, Real | Decimal) and not isinstance(level, bool)]
    floats = {level for level, text in texts.items() if _FLOAT.fullmatch(text)}
    classes = {level for level, text in texts.items() if _CLASS.fullmatch(text[:50])} - floats  # cut, for speed
    matches = {level: m for level, text in texts.items() if level not in classes and (m := _NUMBER.fullmatch(text))}
    measured = {level for level, m in matches.items() if level in floats or re.search(r"\d[.,' ]\d", m["digits"])}
    suffixes = {level: m["suffix"].rstrip("s.") for level, m in matches.items()}  # "days" is "day", and "hr." is "hr"
    usual, times = max(Counter(suffixes.values()).items(), key=lambda pair: pair[1], default=("", 0))
    unit = usual if times > max(1, len(suffixes) / 2) and usual not in _ORDINALS else ""  # the suffix of a majority
    # "1,5 a" is a number. Whole digits are one if bare, or before a unit or symbols: "2 days" and "2%", but not "2a".
    numbers = {
        level: m
        for level, m in matches.items()
        if level in measured or suffixes[level] == unit or is_unit(m["suffix"]) or not re.search(r"\w", m["suffix"])
    }
    words = [level for level in texts if level not in numbers]
    count = len(numbers) + len(reals)
    if count < 2 or count <= sum(not is_missing(texts[word]) for word in words):
        return None
    points = [m[0] for m in numbers.values() if not m[0].startswith(("<", ">"))]  # the numbers that are no open class
    # Labels are all whole ("1", "2"), or whole beside classes ("0", "1", "2-5"), or all open classes ("<65", ">=65").
    are_classes = all(map(str.isdigit, points)) if classes else not points
    is_coded = not reals and (are_classes or all(level.isdigit() for level in texts))
    example, remedy = _remedy(numbers, words) if texts else (reals[0], "Convert it with pd.to_numeric")
    return NumericText(count, len(reals) + len(floats), len(reals) + len(measured), is_coded, example, remedy)


def _remedy(numbers: dict[Any, re.Match[str]], words: list[Any]) -> tuple[Any, str]:
    """The first entry that keeps the column from being numeric, and a step for each kind of such entry."""
    steps: dict[str, Any] = {}  # each piece of advice, and the first level that calls for it
    commas = {level: m["digits"] for level, m in numbers.items() if "," in m["digits"]}
    grouped = [level for level, digits in commas.items() if _THOUSANDS.fullmatch(digits)]
    if decimal := [level for level, digits in commas.items() if not _THOUSANDS.fullmatch(digits)]:  # "1,5"
        points = ', thousands="."' * any("." in digits for digits in commas.values())
        steps[f'read the file with decimal=","{points}'] = decimal[0]
    elif any(digits.count(",") > 1 or "." in digits for digits in commas.values()):  # "1,250,000" or "1,250.5"
        steps['read the file with thousands=","'] = grouped[0]
    elif grouped:  # "1,250"
        steps['read the file with decimal="," or thousands=",", whichever the comma is'] = grouped[0]
    for level, match in numbers.items():
        if re.search("[<>]", match["prefix"]):  # "<5"
            steps.setdefault("put a number in the place of each limit, since a covariate cannot be censored", level)
        elif match["prefix"].strip("+-") or match["suffix"] or re.search("[ '_]", match["digits"]):  # "$5", "1 250"
            steps.setdefault("remove units, signs and spaces with .str.replace, once all are in one unit", level)
        elif re.search(r"[:/]|\..*\.", match["digits"]):  # "12:30", "1/2", "1.250.000"
            steps.setdefault("write each as one decimal number", level)
    if words:
        steps[f"make NaN of {words[:3]} if that means no value"] = words[0]
    remedy = "; ".join([*steps, "convert it with pd.to_numeric"])
    return next(iter(steps.values()), next(iter(numbers), None)), remedy[0].upper() + remedy[1:]
