"""What a laboratory writes beside a number: qualifiers, in the cell or in a column of their own, and units."""

import re

BELOW, ABOVE, DETECTED, REJECTED = "below", "above", "detected", "rejected"
ABSENT, PRESENT = "absent", "present"  # what a phrase may say of a value that is below its reporting limit
QUALIFIERS = {"u": BELOW, "uj": BELOW, "r": REJECTED} | dict.fromkeys(("j", "j+", "j-", "e"), DETECTED)
# All that a column of flags may hold, besides phrases.
MARKS = QUALIFIERS | dict.fromkeys(("=", "d", "detect", "detected"), DETECTED)
MARKS |= dict.fromkeys(("<", "<=", "=<", "\u2264", "bdl"), BELOW)
MARKS["nd"] = ABSENT
MARKS |= dict.fromkeys((">", ">=", "=>", "\u2265"), ABOVE)
KNOWN = "U, UJ and < censor, J and E are estimated detects, and R is rejected"

# The denominator of a unit, once spaces are removed: "/l", "/100ml", "perkg", "/m^3", "/day".
_PER = r"(?:/|per)(?:[0-9]+)?(?:[kdcmunp]?(?:l|g|mol|m\^?[23]?)|lit(?:er|re)|s|min|hr?|d|day|ha|cc)"
_UNIT = re.compile(  # a ratio, or a unit with no denominator, such as "ppm", "%", "ntu", "cfu", "mg" or "umol"
    rf"[a-z][a-z0-9-]*?(?:{_PER})+(?:dw|ww|dry|wet|as[a-z0-9]+)?|[a-z]+[kdcmu]?(?:l|g)\^?-1"  # "mg/kgdw", "mgl-1"
    r"|pp[mbt]v?|%|\u2030|[nf][nt]u|cfu|mpn|pfu|iu|copies|cells|[kmunp](?:g|l)|[munp]m(?:ol)?|cm|[km]?bq|pci"
)
_MICRO = re.compile("[\xb5\u03bc]|mc(?=g)")  # the micro sign, Greek mu and the "mc" of "mcg", all read as "u"


def qualifiers_in(text: str, known: dict[str, str]) -> set[str] | None:
    """The meanings of one or more lower-case codes, as in ``"u"`` or ``"(u, j)"``; None if any is unknown."""
    codes = [text] if text in known else re.findall(r"[^\s,;/()\[\]]+", text)  # "(u, j)" gives "u" and "j"
    if not all(code in known for code in codes):
        return None
    meanings = {known[code] for code in codes}
    return meanings | {BELOW} if ABSENT in meanings else meanings


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(_MICRO.sub("u", text).replace(" ", "")) is not None


def unit_and_qualifiers(text: str) -> tuple[str, set[str]]:
    """The unit (in one spelling, or empty) and the qualifiers' meanings in the lower-case text after a number."""
    words = _MICRO.sub("u", text).split()
    spans = [(i, j) for i in range(len(words)) for j in range(i + 1, len(words) + 1)]  # words[i:j] may be the unit
    for i, j in [(0, 0), *sorted(spans, key=lambda span: span[1] - span[0])]:  # shortest first: "u g/l" keeps its U
        unit, found = "".join(words[i:j]).strip("()[],"), qualifiers_in(" ".join(words[:i] + words[j:]), QUALIFIERS)
        if found is not None and (i == j or _UNIT.fullmatch(unit)):
            return unit.replace("^", ""), found
    raise ValueError(f"what follows the number is no known unit or qualifier. {KNOWN}; replace any other")
