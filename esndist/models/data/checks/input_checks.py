"""Checks for input that is valid but probably not what was meant. Each check yields the text of its warnings.

`y` is one response, `name` its name, and `limits` its detection limits on one `side`, "left" or "right". A value is
"round" if it is a multiple of 1/1024, as 3 and 0.25 are: it is then exact in any precision, and hardly a logarithm.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

_CODE = re.compile(r"-9+(\.9+)?|9{3,}(\.9+)?|-([1-8])\3{2,}|-9{2,}[78]")  # -9, -999, -99.9, 9999, -888, -998


def ties(values: np.ndarray, limits: np.ndarray | float) -> np.ndarray:
    """A mask of the values that equal their detection limit up to rounding, of a logarithm or to single precision."""
    finite = values[np.isfinite(values)]
    with np.errstate(over="ignore", invalid="ignore"):
        tolerance = 4 * np.finfo(float).eps * np.abs(limits)
        if (finite.astype(np.float32) == finite).all() and (finite * 1024 % 1).any():  # float32, and not merely round
            single = 2 * np.finfo(np.float32).eps * np.maximum(np.abs(limits), np.median(np.abs(finite)))
            # A limit that single precision holds exactly needs no wider tolerance.
            tolerance = np.where(np.float32(limits) == np.float64(limits), tolerance, single)
        return np.asarray(np.isfinite(limits) & (np.abs(values - limits) <= tolerance))


def _mostly_distinct(values: np.ndarray) -> bool:
    """Whether over half of the values are distinct, as measurements are and detection limits are not."""
    return len(np.unique(values)) > len(values) / 2


def codes_for_missing(values: np.ndarray, name: str, is_response: bool = False) -> Iterator[str]:
    """Warn of a number such as -999 that stands apart from the rest of its column, and may code a missing value."""
    values = values[np.isfinite(values)]
    for extreme in {values.min(), values.max()} if len(values) > 2 else ():
        is_code = _CODE.fullmatch(f"{extreme:.7g}") is not None  # a response may also have a code such as -1
        if not is_code and not (is_response and extreme < 0 and extreme % 1 == 0):
            continue
        others = values[values != extreme]
        # Beside values of 0 or more, ignore a second negative code (-99 beside -999), but no other negative value.
        rest = others[others > -9] if is_code and extreme < 0 and (others >= 0).any() else others
        if not all(_CODE.fullmatch(f"{value:.7g}") for value in np.unique(np.setdiff1d(others, rest))[:9]):
            rest = others
        if len(rest) < 2 or not np.ptp(rest):
            continue
        count, gap = len(values) - len(others), np.abs(rest - extreme).min()
        among_positive = extreme < 0 <= rest.min()
        is_usual = is_code and (among_positive or gap > 2 * np.ptp(rest))  # the only negative value, or far from all
        is_improvised = among_positive and count > 1 and (rest % 1).any()  # such as -1, repeated among fractions
        if is_usual or is_improvised:
            yield (
                f"{name} is {extreme:.7g} in {count} row(s), and otherwise lies between {rest.min():.4g} and "
                f"{rest.max():.4g}. If that is a code for a missing value, replace it with NaN."
            )


def flags_as_limits(y: np.ndarray, limits: np.ndarray, side: str, name: str) -> Iterator[str]:
    """Warn of detection limits that take only a flag's values; refuse 0 and 1 if the data make them implausible."""
    known = ~np.isnan(y) & ~np.isnan(limits)
    y, limits = y[known], limits[known]
    if not np.isin(limits, (-1, 0, 1, 2)).all() or len(levels := set(np.unique(limits))) < 2 or 0 not in levels:
        return
    excess = (y - limits) * (1 if side == "left" else -1)  # positive where the value is not censored
    if (excess >= 0).all() and (excess[limits == 0] == 0).any() and (excess[limits != 0] == 0).any():
        return  # no value is beyond its limit, and some equal the zero and the other limits: they are true limits
    clear = (limits != 0) & (excess > 0)
    # Limits other than 0 are plausible if they censor some value, and leave three or more varied ones uncensored.
    plausible = clear.sum() > 2 and _mostly_distinct(y[clear]) and (excess[limits != 0] <= 0).any()
    problem = (
        f"{side} holds limits, but those of {name!r} are only {', '.join(f'{v:g}' for v in sorted(levels))}, as a flag "
        f"would be. Pass a flag as {side}_censored."
    )
    if levels == {0, 1} and not plausible:
        raise ValueError(f"{problem} If they are limits, give each cell's bounds to from_intervals.")
    if not plausible or (levels == {0, 1} and (excess < 0).any()):
        yield problem


def limit_on_another_scale(
    y: np.ndarray, limits: np.ndarray, side: str, name: str, source: np.ndarray | None
) -> Iterator[str]:
    """Warn of a detection limit that suits the untransformed response, which is `source` if a formula shows it."""
    known = np.isfinite(y) & np.isfinite(limits)
    if source is not None and side == "left" and known.any() and (np.isneginf(y) & (source == limits)).any():
        excess = y[known] - limits[known]  # zeros may mean a limit of 1, if the least value is near it
        if not 0 <= excess.min() <= np.ptp(excess) / 4:  # near is within a quarter of the range
            remedy = "A limit must be transformed as the response is, so give the logarithm of a positive one."
            yield f"left is 0 where {name!r} is the logarithm of 0, but on that scale it is a limit of 1. {remedy}"
            return
    if not known.any() or ties(y, limits).any():  # a value that equals its limit shows that the scale is right
        return
    sign = 1 if side == "left" else -1
    y, limits = y[known], limits[known]
    reached, evidence = sign * y <= sign * limits, ""
    if source is not None:
        source = source[known]
        before = sign * source <= sign * limits  # the values that the limit would censor before the transform
        # A limit is suspect if it would censor a minority before the transform, but censors most or none after it.
        censors_most = reached.mean() > 0.5 > before.mean() and (limits > 0).all() and _mostly_distinct(y[reached])
        if (ties(source, limits) & (source != y)).any():
            evidence = "values before the transform equal it"
        elif censors_most or (side == "right" and not reached.any() and 0 < before.mean() < 0.5):
            evidence = f"before the transform it would censor {before.sum()}"
    elif (limits > 0).all() and (y * 1024 % 1).any() and len(np.unique(y[reached])) != 1:
        # With no source, seek the limit's logarithm in y, unless y is round or all censored cells hold one placeholder.
        for label, log in ("np.log", np.log), ("np.log10", np.log10):
            logged = log(limits)
            at_edge = sign * y == (sign * y).min()  # a whole logarithm may be met by chance, so must be the extreme
            if (ties(y, logged) & (limits != 1) & (at_edge | (logged % 1 != 0))).any():
                evidence = f"some values equal {label} of it"
    if evidence:
        yield (
            f"{side} censors {reached.sum()} of {len(y)} values of {name!r}, but seems to be on another scale: "
            f"{evidence}. A limit must be transformed as the response is."
        )


def logged_limit(y: np.ndarray, limits: np.ndarray, side: str, name: str) -> Iterator[str]:
    """Under ``log=True``, warn of a detection limit that equals the logarithm of a value."""
    known = (y > 0) & np.isfinite(limits) & (limits != 0)
    if ties(np.log(y[known]), limits[known]).any():
        yield f"{side} equals the logarithm of values of {name!r}. Under log=True a limit is in the data's own units."


def logged_twice(ynames: Sequence[str]) -> Iterator[str]:
    for name in ynames:
        if re.search(r"\blog(2|10|1p)?\(", name):  # "np.log(y)", "log10(y)"
            yield f"{name} is a logarithm already, and log=True takes another. Use one of them."


def reversed_mask(y: np.ndarray, flagged: np.ndarray, side: str, name: str) -> Iterator[str]:
    """Warn if the unflagged values are few and low, like detection limits, and the flagged ones are varied."""
    y = y if side == "left" else -y
    marked, unmarked = y[flagged & np.isfinite(y)], y[~flagged & np.isfinite(y)]
    if len(marked) < 5 or len(unmarked) < 5 or np.median(unmarked) >= np.median(marked):
        return
    # Few: each occurs three times on average. Varied: over twice as many distinct values.
    if (levels := len(np.unique(unmarked))) <= len(unmarked) / 3 and len(np.unique(marked)) > 2 * levels:
        yield (
            f"{side}_censored may be reversed: the {len(unmarked)} values of {name!r} that it calls exact take only "
            f"{levels} value(s), as limits do. It must be true where a value is censored."
        )


def mask_without_flags(tied: np.ndarray, flagged: np.ndarray, side: str, name: str) -> Iterator[str]:
    """Warn if many values equal their detection limit, as `tied` marks, but the mask flags none."""
    if not flagged.any() and tied.sum() > max(2, len(tied) / 10):
        yield (
            f"{tied.sum()} values of {name!r} equal their limit, and are exact because {side}_censored flags none. To "
            "censor them, flag them, or give this response no mask."
        )


def reordered_columns(labels: Sequence[str], ynames: Sequence[str], name: str) -> Iterator[str]:
    """Warn of columns that are named after the responses, such as ``ZnCen`` and ``CuCen``, but in another order."""
    # The stem of np.log(Zn), Q("Zn") or Zn_low is Zn. Labels such as ZnCen and dl_Zn name it, but Znx does not.
    stems = [re.escape(re.sub(r"^(?:[\w.]+\()+['\"]?|['\"]?\)+$|_(?i:lo|low|lower|min)$", "", y)) for y in ynames]
    named = [[re.search(rf"(?:^|[\W_]){stem}(?![a-z0-9])", label) is not None for label in labels] for stem in stems]
    for j, matches in enumerate(named):
        others = [label for k, label in enumerate(labels) if matches[k] and not named[k][k]]
        if others and not matches[j]:
            yield (
                f"the columns of {name} may be in another order than the responses: {others[0]!r} is not in the place "
                f"of {ynames[j]!r}. They are matched by position."
            )
            return
