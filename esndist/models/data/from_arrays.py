"""Responses with their limits, masks or intervals, read into a `Data`."""

from typing import Any

import numpy as np
import pandas as pd

from .builder import Origin, Reader
from .checks import input_checks as suspicions
from .dataset import Data
from .laboratory.flags import Flags, holds_flags, read_flags
from .tables.arrays import per_cell, table
from .tables.conversion import all_as_pandas
from .units import opened


def from_limits(
    endog: Any, exog: Any, given: dict[str, Any], missing: str, log: Any = False, origin: Origin | None = None
) -> Data:
    """Data from values. `given` holds `left`, `right`, `left_censored`, `right_censored` and any row terms."""
    endog, exog, *others = all_as_pandas(endog, exog, *given.values())
    given = dict(zip(given, others, strict=True))
    reader = Reader("endog", endog, exog, given, missing, log, origin)
    y, masks = reader.response, _masks(reader, given)
    between = np.zeros(y.shape, dtype=bool)  # the cells that are bounded on both sides
    if origin and origin.bounds:
        between = _adopt_bounds(reader, masks, *origin.bounds)
    if (rejected := masks["left"].rejected | masks["right"].rejected).any():
        y[rejected], between = np.nan, between & ~rejected
        masks = {side: flags._replace(flagged=flags.flagged & ~rejected) for side, flags in masks.items()}
        reader.notes.append(f"{rejected.sum()} value(s) have the qualifier R, for rejected, and count as missing.")
    flagged = masks["left"].flagged | masks["right"].flagged
    present = ~np.isnan(y) | flagged | between
    for name, column, source in zip(reader.ynames, (present | rejected).T, reader.sources, strict=True):
        if source is not None and (count := (~column & ~np.isnan(source) & reader.kept).sum()):
            reader.doubt([f"{name} is NaN in {count} row(s) that have a value. They count as missing, not censored."])
    reader.leave_out(~present.any(axis=1), "endog has no response", "no response")
    left, below = _side(reader, "left", given, masks["left"], flagged)
    right, above = _side(reader, "right", given, masks["right"], flagged)
    crossed = "left is not below right"
    if given["left_censored"] is not None or given["right_censored"] is not None:
        crossed = "a value is censored both on the left and on the right"
    reader.refuse(present & (left >= right), crossed)
    value = np.where(below, left, np.where(above, right, y))
    reader.refuse(np.isinf(value), "endog is infinite", "Give the limit that censors it, or NaN if it is missing.")
    reader.doubt_codes(np.where(flagged & (value != y), np.nan, y))  # under a flag, any number may stand for the limit
    lower, upper = np.where(below | ~present, -np.inf, value), np.where(above | ~present, np.inf, value)
    if origin and origin.bounds:
        lower, upper = np.where(between, origin.bounds[0], lower), np.where(between, origin.bounds[1], upper)
    reader.doubt_summaries(np.where(between, upper, y), below | above)
    return reader.data(lower, upper, left, right)


def _adopt_bounds(reader: Reader, masks: dict[str, Flags], lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Put the cells that text or `interval` bounds on one side into the response and the masks. Returns the others."""
    _check_order(reader, lower, upper)
    lower, known = opened(lower, upper, reader.log), ~np.isnan(lower)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    between = has_lower & has_upper & (lower < upper)
    values = np.where(between, np.nan, np.where(has_lower, lower, np.where(has_upper, upper, np.nan)))
    reader.response[known] = values[known]
    for side, cells in ("left", has_upper & ~has_lower), ("right", has_lower & ~has_upper):
        flags = masks[side]
        reader.refuse(between & flags.flagged, f"{side}_censored is true for an interval")
        masks[side] = flags._replace(flagged=flags.flagged | cells, has_mask=flags.has_mask | cells.any(axis=0))
    return np.asarray(between)


def _check_order(reader: Reader, lower: np.ndarray, upper: np.ndarray) -> None:
    reader.refuse(lower > upper, "lower exceeds upper")
    reader.refuse((lower == upper) & np.isinf(lower), "lower and upper are the same infinity")


def _masks(reader: Reader, given: dict[str, Any]) -> dict[str, Flags]:
    y, masks = reader.response, {}
    for side in ("left", "right"):
        mask, none = given[f"{side}_censored"], np.zeros(y.shape, dtype=bool)
        masks[side] = (
            Flags(none, none, none, none, np.zeros(y.shape[1], dtype=bool), none)
            if mask is None
            else read_flags(mask, side, *y.shape)
        )
    for side, other in (("left", "right"), ("right", "left")):
        flags, name = masks[side], f"{side}_censored"
        blank = (
            pd.isna(flags.cells) | (np.char.strip(flags.cells.astype(str)) == "") if flags.unreadable.any() else False
        )
        unreadable = flags.unreadable & ~(np.isnan(y) & blank) & reader.kept[:, None]
        if unreadable.any():
            reader.refuse(
                unreadable,
                f"{name} is neither true nor false, but such as {flags.cells[unreadable].tolist()[0]!r},",
                "It reads True and False, 1 and 0, Yes and No, or among blanks <, > and the qualifiers U, UJ, J, E and "
                "R. Make a mask of any other codes with column.isin([...]).",
            )
        reader.refuse(
            flags.opposite & ~masks[other].flagged,
            f"{name} marks a value as censored on the {other}",
            f"Pass that column as {other}_censored too.",
        )
    return masks


def _side(
    reader: Reader, side: str, given: dict[str, Any], flags: Flags, any_flag: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The limits on one side, and the cells that they censor."""
    y, limit, name = reader.response, given[side], f"{side}_censored"
    (n, p), sign = y.shape, 1.0 if side == "left" else -1.0
    if limit is None:
        limits = np.where(flags.has_mask, np.nan, -sign * np.inf)[None]
    else:
        if holds_flags(limit):
            raise ValueError(f"{side} holds limits, but is boolean or a flag. Pass a mask as {name}.")
        limits = per_cell(limit, side, n, p, reader.ynames)
        unknown = ~np.isnan(y) & np.isnan(limits) & ~flags.has_mask
        reader.refuse(unknown, f"{side} is NaN", f"Use {-sign * np.inf} for no limit.")
        if reader.log:
            no_log = np.broadcast_to(limits <= 0 if side == "right" else (limits < 0) & (limits > -np.inf), y.shape)
            reader.refuse(no_log, f"{side} is not positive", "Under log=True a limit is in the data's own units.")
    tied, kept = np.zeros((n, p), dtype=bool), reader.kept
    for j, (response, source) in enumerate(zip(reader.ynames, reader.sources, strict=True)):
        values, own = y[kept, j], np.broadcast_to(limits[:, j], n)[kept]
        if flags.has_mask[j] and given[name] is not None:
            reader.doubt(suspicions.reversed_mask(values, flags.flagged[kept, j], side, response))
        if limit is not None:
            tied[kept, j] = suspicions.ties(values, own)
            if flags.has_mask[j]:
                reader.doubt(suspicions.idle_mask(tied[kept, j], flags.flagged[kept, j], side, response))
            if len(limits) > 1:
                reader.doubt(suspicions.flags_as_limits(values, own, side, response))
            source = None if source is None else source[kept]
            reader.doubt(suspicions.limit_on_another_scale(values, own, side, response, source))
            if reader.log:
                reader.doubt(suspicions.logged_limit(values, own, side, response))
    beyond = (sign * y < sign * limits) & ~tied
    censored = beyond | (tied & (flags.flagged | ~flags.has_mask))
    if not flags.has_mask.any():
        return limits, censored
    blank = flags.flagged & np.isnan(y)
    reader.refuse(
        blank & ~np.isfinite(limits),
        f"{name} is true but endog is NaN",
        f"A censored value is not missing: put its limit in endog, or pass it as {side}.",
    )
    problem = f"endog is beyond its limit in {side}, although {name} is false,"
    reader.doubt(reader.found(beyond & flags.has_mask & ~any_flag, problem, "Such values are censored at the limit."))
    return np.where(flags.flagged & ~censored & ~blank, y, limits), censored | flags.flagged


def from_intervals(lower: Any, upper: Any, exog: Any, missing: str, log: Any = False, **terms: Any) -> Data:
    lower, upper, exog, *others = all_as_pandas(lower, upper, exog, *terms.values())
    reader = Reader("lower", lower, exog, {"upper": upper, **dict(zip(terms, others, strict=True))}, missing, log)
    low, high = reader.response, table(upper, "upper")
    if low.shape != high.shape:
        raise ValueError(f"lower and upper must have one shape, not {low.shape} and {high.shape}.")
    if reader.ynames == ["lower"]:
        reader.ynames = ["y"]
    absent = np.isnan(low)
    reader.refuse(absent != np.isnan(high), "only one of lower and upper is NaN", "Use -inf or inf for no bound.")
    low, high = np.where(absent, -np.inf, low), np.where(absent, np.inf, high)
    _check_order(reader, low, high)
    low = opened(low, high, reader.log)
    reader.doubt_codes(np.where(low == high, low, np.nan))
    ends = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, np.nan))
    reader.doubt_summaries(ends, np.isinf(low) != np.isinf(high))
    left = np.where(np.isinf(low) & np.isfinite(high), high, np.nan)
    right = np.where(np.isfinite(low) & np.isinf(high), low, np.nan)
    return reader.data(low, high, left, right)
