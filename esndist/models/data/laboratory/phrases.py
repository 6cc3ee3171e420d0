"""A laboratory's phrases, such as ``Target Not Detected`` or ``BLQ<(50.0)``, read by their parts.

Each word or abbreviation becomes one or more symbols, and a small grammar over the symbols gives the meaning.

    N  not          D  detected       d  detection         L  limit or level    <  below
    P  present      Q  quantifiable   q  quantification    G  range             >  the sign, or "greater than"
    T  too many     V  quantified     r  reporting         l  lower             A  the word "above"
    #  the number   =  at, or equals  c  calibration       u  upper             (  any opening bracket

So ``<LLOQ`` is ``<lLq``, and ``Present Below Quantification Limit`` is ``P<qL``. The meanings are BELOW or ABOVE a
limit and, for a value below one, perhaps ABSENT (not detected) or PRESENT (detected, but too low to quantify).
"""

import re
from functools import lru_cache
from typing import NamedTuple

from .qualifiers import ABOVE, ABSENT, BELOW, MARKS, PRESENT, qualifiers_in, unit_and_qualifiers

NUMBER_MARK = "\0"  # stands for the number in the text of a phrase

_WORDS = {
    "N": "not non no none nothing",
    "D": "detect detects detected detectable",
    "P": "present",
    "Q": "quantifiable quantitatable",
    "V": "quantified quantitated",
    "d": "detection",
    "q": "quantification quantitation quantitative",
    "r": "reporting reportable report",
    "c": "calibration calibrated linear linearity measuring measurement measurable",
    "L": "limit limits level levels threshold",
    "G": "range",
    "l": "lower lowest low minimum min",
    "u": "upper highest high maximum max",
    "<": "< below under beneath less lt",
    ">": "> greater more higher gt",
    "A": "above over exceeds exceeded",
    "=": "= : @ at",
    "(": "( [",
    "#": NUMBER_MARK,
    "T": "tntc tnc",
    "ND": "nd n/d tnd",
    "DNV": "dnq",
    "<d": "bd",
    "ALq": "alo",
    # These say whose limit it is, or what was sought, and leave the meaning as it is.
    "": ") ] , ; the of than but and is was target analyte compound result value concentration rna dna "
    "method instrument instrumental practical estimated sample laboratory lab analytical assay",
}
_SYMBOLS = {word: symbols for symbols, words in _WORDS.items() for word in words.split()}
_SPELLINGS = {  # patterns, and what replaces them before the text is split into words
    r"^\*|\bat or\b|\bor equal to\b": " ",  # "*nd", "at or below", "less than or equal to"
    r"\blower than\b|<=|=<": "<",  # "lower than lod", "<=lod"
    r">=|=>": ">",  # ">=uloq"
    r"\btoo (?:numerous|many) to count\b": "tntc",  # "too many to count"
    r"\bn[./]? d\b": "nd",  # "n. d", "n d"
    r"\b(?:un|non|not)(?=detect|quanti)": "not ",  # "undetected", "nonquantifiable"
    r"\b(below|above|than)(?=\w)": r"\1 ",  # "belowlod"
    r"\s*(?:/|\bper\b)\s*(?=\w)": "/",  # so that the "dl" of "mg / dl" is no detection limit
}
# Initials: below or above; lower or upper; then "limit of detection" (lod, loq, lq, lor) or "detection limit" (dl, ql,
# rl), perhaps after whose it is (method, instrument, practical, ...). So "lod", "blq", "uloq", "mdl", "pql", "bmrl".
_INITIALS = re.compile(
    r"(?P<side>[ab])?(?P<end>[lu])??(?:lo?(?P<of>[dq])|lo(?P<of_r>r)|(?:[mipesr]|cr)?(?P<kind>[dq])l|m?(?P<r>r)l)"
)

_LOWER_LIMIT = r"(?:l?(?:[dqrcDQ][LG]|L[dqr]|G[dq]?|[dq])|lL)"  # "detection limit", "LLOQ", "range", "lower limit"
_UPPER_LIMIT = r"(?:u[dqrcQ]?[LG][dqrc]?|[qrcQ]?Gq?|cL)"  # "ULOQ", "linear range", "calibration limit"
_IS_BELOW = rf"(?:<+{_LOWER_LIMIT})"  # "<LOD", "below reporting limit"
# As in "detected, not quantifiable" or "present <LOQ"; "<LOQ, detected"; ">LOD <LOQ".
_IS_UNQUANTIFIED = rf"[DP](?:N[QV]{_IS_BELOW}?|{_IS_BELOW})|{_IS_BELOW}[DP]|[DP]?[>A](?:Ld|dL)<(?:Lq|qL)"
_GRAMMAR = {
    re.compile(rf"<?N[Dd](?:[=>A<]*{_LOWER_LIMIT})?|{_IS_BELOW}N[Dd]"): {BELOW, ABSENT},  # "ND", "ND at LOD"
    re.compile(rf"{_IS_BELOW}{{1,2}}|NQ{_IS_BELOW}?|NV{_IS_BELOW}"): {BELOW},  # "<LOD", "not quantifiable"
    re.compile(_IS_UNQUANTIFIED): {BELOW, PRESENT},
    # Laboratories write "above the quantification limit" for the upper one, but ">LOQ" also for the lower.
    re.compile(rf">?T|[DP]?(?:[>A]+{_UPPER_LIMIT}|>?A(?:qL|Lq))"): {ABOVE},  # "TNTC", ">ULOQ", "above LOQ"
}


class Phrase(NamedTuple):
    meanings: frozenset[str]
    unit: str


def _word_symbols(word: str) -> str | None:
    """The symbols that a word or abbreviation stands for, or None if it is unknown."""
    word = word.replace(".", "")
    if word in _SYMBOLS:
        return _SYMBOLS[word]
    if match := _INITIALS.fullmatch(word):
        side = {"a": "A", "b": "<", None: ""}[match["side"]]
        kind = match["of"] or match["of_r"] or match["kind"] or match["r"]
        return None if word == "url" else f"{side}{match['end'] or ''}L{kind}"  # URL: upper reference limit
    if word in ("ll", "ul"):
        return f"{word[0]}L"
    if len(pieces := re.split("[-_]", word)) == 1:  # "non-detect"
        return None
    symbols = [_word_symbols(piece) for piece in pieces]
    return None if None in symbols else "".join(filter(None, symbols))


def _meanings(symbols: str) -> set[str] | None:
    """The meanings of a phrase with no number, from its symbols; None if no rule of the grammar matches."""
    return next((meanings for rule, meanings in _GRAMMAR.items() if rule.fullmatch(symbols.replace("(", ""))), None)


def _meanings_with_limit(symbols: str) -> set[str] | None:
    """The meanings of a phrase whose number is a detection limit; None if that may be an estimate of the value."""
    before, after = symbols.split("#")  # "ND (<0.5)" is "ND(<#", of which `words` is "ND" and `signs` is "(<"
    words = before.rstrip("(<>A=")
    signs, rest = before[len(words) :], (words + after).replace("(", "")
    is_below, is_above = "<" in signs, ">" in signs or "A" in signs
    if is_below and is_above:
        return None
    if (meanings := _meanings(rest)) is None:
        # The sign must give the side, as in "Detected <20" and "<0.5 (LOQ)". But "<2 LOQ" may be twice the limit.
        is_set_apart = not after or "(" in symbols
        names_limit = is_set_apart and re.fullmatch(_LOWER_LIMIT if is_below else f"{_UPPER_LIMIT}|Lq", rest)
        if not (is_below or is_above) or not (names_limit or rest in ("D", "P")):
            return None
        return {ABOVE} if is_above else {BELOW} if names_limit else {BELOW, PRESENT}
    if is_below or is_above:
        is_not_above = ABSENT in meanings and signs == "A"  # "not detected above 0.5"
        return meanings if is_not_above or is_below == (BELOW in meanings) else None
    if not before:  # "0.5 ND" is like "0.5 U", but "0.3 <LOQ" may be a reading that lies below its limit
        return meanings if rest == "ND" else None
    return None if PRESENT in meanings and not {"L", "G"} & set(words) else meanings  # "DNQ (0.3)" is an estimate


@lru_cache(maxsize=1024)
def read_phrase(text: str) -> Phrase | None:
    """The meanings and unit of lower-case text with `NUMBER_MARK` for any number; None unless all is understood."""
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    symbols, others = "", []  # the text is split at spaces and signs: "nd(<lod)" gives "nd", "(", "<", "lod", ")"
    for word in re.findall(rf"[<>=:@()\[\],;{NUMBER_MARK}]|[^\s<>=:@()\[\],;{NUMBER_MARK}]+", text):
        found = None if word == "ul" and symbols.endswith("#") else _word_symbols(word)  # microlitres
        if found is None:
            others.append(word)
        symbols += found or ""
    if symbols.count("#") > 1 or not (meanings := (_meanings_with_limit if "#" in symbols else _meanings)(symbols)):
        return None
    try:
        unit, qualifiers = unit_and_qualifiers(" ".join(others))
    except ValueError:
        return None
    return Phrase(frozenset(meanings | qualifiers), unit)


def read_mark(text: str) -> set[str] | None:
    """The meanings of a lower-case entry in a column of flags: codes, signs or a phrase. None if it is unknown."""
    if (meanings := qualifiers_in(text, MARKS)) is not None:
        return meanings
    phrase = None if NUMBER_MARK in text else read_phrase(text)
    return set(phrase.meanings) if phrase and not phrase.unit else None
