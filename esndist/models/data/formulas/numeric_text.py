"""Covariates that hold numbers as text, of which a formula would make a category each."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

from ..laboratory.entries import is_missing, normalise
from ..laboratory.qualifiers import is_unit

_DIGITS = r"[.,]?\d(?:[\d.,'_:/]| (?=\d))*(?:e[-+]?\d+)?"
_PREFIX = r"(?:[^\w#]|(?:usd|eur|gbp|chf|jpy|cad|aud|inr|kr|rs|ca|approx)\.?|[a-z]{1,2}\$)*?"
_NUMBER = re.compile(rf"(?P<prefix>{_PREFIX})(?P<digits>(?>{_DIGITS}))\s*(?P<suffix>.*)", re.DOTALL)
_CLASS = re.compile(r".*\d\s*(?:-|to)\s*<?\W?\d.*|[(\[].*\d\s*,\s*-?[\di].*[)\]]|.*\d\s*(?:\+|or \w+|and \w+).*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_ORDINALS = ("st", "nd", "rd", "th")


class NumericText(NamedTuple):
    """Counts of the levels of a categorical factor that are numbers, and the advice to give about them."""

    numbers: int  # how many are numbers, with or without a unit
    parsable: int  # how many of those Python would read as they are
    measured: int  # how many are `parsable`, or have a decimal mark or a thousands separator
    is_coded: bool  # whether they resemble labels: all whole numbers as text, or classes such as "<5" and "5-10"
    example: Any  # a level to quote in the message
    remedy: str  # how to make the column numeric


def numeric_text(levels: Sequence[Any]) -> NumericText | None:
    """Count and describe the levels that are numbers; None unless most of the levels are."""
    texts = {level: normalise(level) for level in levels if isinstance(level, str | bytes)}
    objects = [level for level in levels if isinstance(level, Real | Decimal) and not isinstance(level, bool)]
    classes = {level for level, text in texts.items() if _CLASS.fullmatch(text[:50]) and not _is_float(text)}
    matches = {level: m for level, text in texts.items() if level not in classes and (m := _NUMBER.fullmatch(text))}
    measured = {level for level, m in matches.items() if _is_float(m[0]) or re.search(r"\d[.,' ]\d", m["digits"])}
    suffixes = [m["suffix"].rstrip("s.") for m in matches.values()]
    middle = sorted(suffixes)[len(suffixes) // 2] if suffixes else ""  # a majority, if there is one, holds the middle
    shared = middle if suffixes.count(middle) > max(1, len(suffixes) / 2) and middle not in _ORDINALS else ""
    numbers = {
        level: m
        for (level, m), suffix in zip(matches.items(), suffixes, strict=True)
        if level in measured or suffix == shared or is_unit(m["suffix"]) or not re.search(r"\w", m["suffix"])
    }
    words = [level for level in texts if level not in numbers]
    count = len(numbers) + len(objects)
    if count < 2 or count <= sum(not is_missing(texts[word]) for word in words):
        return None
    is_whole = not objects and all(level.isdigit() for level in texts)
    unbounded = [m[0] for m in numbers.values() if not re.match("[<>]", m[0])]
    are_classes = not objects and (all(map(str.isdigit, unbounded)) if classes else not unbounded)
    example, remedy = _remedy(numbers, words) if texts else (objects[0], "Convert it with pd.to_numeric")
    parsable = len(objects) + sum(map(_is_float, texts.values()))
    return NumericText(count, parsable, len(objects) + len(measured), is_whole or are_classes, example, remedy)


def _is_float(text: str) -> bool:
    return re.fullmatch(r"[-+]?\d*\.?\d+\.?(?:e[-+]?\d+)?", text) is not None


def _remedy(numbers: dict[Any, re.Match[str]], words: list[Any]) -> tuple[Any, str]:
    """The first entry that keeps the column from being numeric, and a step for each kind of such entry."""
    steps: dict[str, Any] = {}
    commas = {level: m["digits"] for level, m in numbers.items() if "," in m["digits"]}
    grouped = [level for level, digits in commas.items() if _THOUSANDS.fullmatch(digits)]
    if decimal := [level for level, digits in commas.items() if not _THOUSANDS.fullmatch(digits)]:
        points = ', thousands="."' * any("." in digits for digits in commas.values())
        steps[f'read the file with decimal=","{points}'] = decimal[0]
    elif any(digits.count(",") > 1 or "." in digits for digits in commas.values()):
        steps['read the file with thousands=","'] = grouped[0]
    elif grouped:
        steps['read the file with decimal="," or thousands=",", whichever the comma is'] = grouped[0]
    for level, match in numbers.items():
        if re.search("[<>]", match["prefix"]):
            steps.setdefault("put a number in the place of each limit, since a covariate cannot be censored", level)
        elif match["prefix"].strip("+-") or match["suffix"] or re.search("[ '_]", match["digits"]):
            steps.setdefault("remove units, signs and spaces with .str.replace, once all are in one unit", level)
        elif re.search(r"[:/]|\..*\.", match["digits"]):
            steps.setdefault("write each as one decimal number", level)
    if words:
        steps[f"make NaN of {words[:3]} if that means no value"] = words[0]
    remedy = "; ".join([*steps, "convert it with pd.to_numeric"])
    return next(iter(steps.values()), next(iter(numbers), None)), remedy[0].upper() + remedy[1:]
