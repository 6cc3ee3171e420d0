"""A `Data` from arrays of responses with detection limits, masks or intervals. A cell is one response in one row."""

from typing import Any

import numpy as np
import pandas as pd

from .builder import Builder, FormulaContext
from .checks import input_checks
from .dataset import Data, open_at_zero
from .laboratory.flags import Flags, holds_flags, read_flags
from .tables.arrays import per_cell, table


def from_limits(
    endog: Any, exog: Any, given: dict[str, Any], missing: str, log: Any = False, context: FormulaContext | None = None
) -> Data:
    """Build a `Data` from values. `given` holds `left`, `right`, their `_censored` masks, the offset and weights."""
    builder = Builder("endog", {"endog": endog, "exog": exog, **given}, missing, log, context)
    y, masks = builder.response, _read_masks(builder)
    between = np.zeros(y.shape, dtype=bool)  # the interval-censored cells
    if context and context.bounds:
        between = _merge_bounds(builder, masks, *context.bounds)
    if (rejected := masks["left"].rejected | masks["right"].rejected).any():
        y[rejected], between = np.nan, between & ~rejected
        masks = {side: flags._replace(flagged=flags.flagged & ~rejected) for side, flags in masks.items()}
        builder.notes.append(f"{rejected.sum()} value(s) have the qualifier R, for rejected, and count as missing.")
    flagged = masks["left"].flagged | masks["right"].flagged
    present = ~np.isnan(y) | flagged | between
    for name, column, source in zip(builder.ynames, (present | rejected).T, builder.sources, strict=True):
        if source is not None and (count := (~column & ~np.isnan(source) & builder.kept).sum()):
            builder.warn([f"{name} is NaN in {count} row(s) that have a value. They count as missing, not censored."])
    builder.leave_out(~present.any(axis=1), "endog has no response", "no response")
    left, below = _censor_one_side(builder, "left", masks["left"], flagged)
    right, above = _censor_one_side(builder, "right", masks["right"], flagged)
    crossed = "left is not below right"
    if given["left_censored"] is not None or given["right_censored"] is not None:
        crossed = "a value is censored both on the left and on the right"
    builder.refuse(present & (left >= right), crossed)
    value = np.where(below, left, np.where(above, right, y))
    builder.refuse(np.isinf(value), "endog is infinite", "Give the limit that censors it, or NaN if it is missing.")
    # In a flagged cell, any placeholder may stand for the detection limit.
    builder.warn_of_missing_codes(np.where(flagged & (value != y), np.nan, y))
    lower, upper = np.where(below | ~present, -np.inf, value), np.where(above | ~present, np.inf, value)
    if context and context.bounds:
        lower, upper = np.where(between, context.bounds[0], lower), np.where(between, context.bounds[1], upper)
    builder.warn_of_summary_rows(np.where(between, upper, y), below | above)
    return builder.build(lower, upper, left, right)


def _merge_bounds(builder: Builder, masks: dict[str, Flags], lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Put a formula's exact and one-sided bounds into the response and `masks`; return the mask of the intervals."""
    _check_order(builder, lower, upper)
    known = ~np.isnan(lower)
    lower = open_at_zero(lower, upper, builder.log)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    between = has_lower & has_upper & (lower < upper)
    values = np.where(between, np.nan, np.where(has_lower, lower, np.where(has_upper, upper, np.nan)))
    builder.response[known] = values[known]
    for side, cells in ("left", has_upper & ~has_lower), ("right", has_lower & ~has_upper):
        flags = masks[side]
        builder.refuse(between & flags.flagged, f"{side}_censored is true for an interval")
        masks[side] = flags._replace(flagged=flags.flagged | cells, has_mask=flags.has_mask | cells.any(axis=0))
    return np.asarray(between)


def _check_order(builder: Builder, lower: np.ndarray, upper: np.ndarray) -> None:
    builder.refuse(lower > upper, "lower exceeds upper")
    builder.refuse((lower == upper) & np.isinf(lower), "lower and upper are the same infinity")


def _read_masks(builder: Builder) -> dict[str, Flags]:
    y = builder.response
    masks = {side: read_flags(builder.given[f"{side}_censored"], side, *y.shape) for side in ("left", "right")}
    for side, other in (("left", "right"), ("right", "left")):
        flags, name = masks[side], f"{side}_censored"
        unreadable = flags.unreadable & builder.kept[:, None]
        if unreadable.any():  # a missing value may have a blank flag
            unreadable &= ~(np.isnan(y) & (pd.isna(flags.cells) | (np.char.strip(flags.cells.astype(str)) == "")))
        if unreadable.any():
            problem = f"{name} is neither true nor false, but such as {flags.cells[unreadable].tolist()[0]!r},"
            known = "True and False, 1 and 0, Yes and No, or among blanks <, > and the qualifiers U, UJ, J, E and R"
            remedy = f"It reads {known}. Make a mask of any other codes with column.isin([...])."
            builder.refuse(unreadable, problem, remedy)
        problem = f"{name} marks a value as censored on the {other}"
        builder.refuse(flags.opposite & ~masks[other].flagged, problem, f"Pass that column as {other}_censored too.")
    return masks


def _censor_one_side(builder: Builder, side: str, flags: Flags, any_flag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The detection limits on the left or right `side`, and a mask of the cells that are censored on that side."""
    y, limit, name = builder.response, builder.given[side], f"{side}_censored"
    n, p = y.shape
    sign = 1.0 if side == "left" else -1.0
    if limit is None:
        limits = np.where(flags.has_mask, np.nan, -sign * np.inf)[None]  # with a mask, NaN: not on record
    else:
        if holds_flags(limit):
            raise ValueError(f"{side} holds limits, but is boolean or a flag. Pass a mask as {name}.")
        limits = per_cell(limit, side, n, p, builder.ynames)
        unknown = ~np.isnan(y) & np.isnan(limits) & ~flags.has_mask
        builder.refuse(unknown, f"{side} is NaN", f"Use {-sign * np.inf} for no limit.")
        if builder.log:
            no_log = np.broadcast_to(limits <= 0 if side == "right" else (limits < 0) & (limits > -np.inf), y.shape)
            builder.refuse(no_log, f"{side} is not positive", "Under log=True a limit is in the data's own units.")
    tied, kept = np.zeros((n, p), dtype=bool), builder.kept
    for j, (response, source) in enumerate(zip(builder.ynames, builder.sources, strict=True)):
        values, own_limits = y[kept, j], np.broadcast_to(limits[:, j], n)[kept]
        if flags.has_mask[j] and builder.given[name] is not None:
            builder.warn(input_checks.reversed_mask(values, flags.flagged[kept, j], side, response))
        if limit is not None:
            tied[kept, j] = input_checks.ties(values, own_limits)
            if flags.has_mask[j]:
                builder.warn(input_checks.mask_without_flags(tied[kept, j], flags.flagged[kept, j], side, response))
            if len(limits) > 1:
                builder.warn(input_checks.flags_as_limits(values, own_limits, side, response))
            source = None if source is None else source[kept]
            builder.warn(input_checks.limit_on_another_scale(values, own_limits, side, response, source))
            if builder.log:
                builder.warn(input_checks.logged_limit(values, own_limits, side, response))
    beyond = (sign * y < sign * limits) & ~tied
    censored = beyond | (tied & (flags.flagged | ~flags.has_mask))  # a tie is censored, unless a mask says not
    if not flags.has_mask.any():
        return limits, censored
    blank = flags.flagged & np.isnan(y)
    remedy = f"A censored value is not missing: put its limit in endog, or pass it as {side}."
    builder.refuse(blank & ~np.isfinite(limits), f"{name} is true but endog is NaN", remedy)
    problem = f"endog is beyond its limit in {side}, although {name} is false,"
    unflagged = beyond & flags.has_mask & ~any_flag
    builder.warn(builder.describe(unflagged, problem, "Such values are censored at the limit."))
    # A flagged value on the uncensored side of its limit is its own detection limit.
    return np.where(flags.flagged & ~censored & ~blank, y, limits), censored | flags.flagged


def from_intervals(lower: Any, upper: Any, exog: Any, missing: str, log: Any = False, **terms: Any) -> Data:
    """Build a `Data` from the bounds of each cell. `terms` holds any offset, weights and other arguments by row."""
    builder = Builder("lower", {"lower": lower, "upper": upper, "exog": exog, **terms}, missing, log, None)
    low, high = builder.response, table(builder.given["upper"], "upper")
    if low.shape != high.shape:
        raise ValueError(f"lower and upper must have one shape, not {low.shape} and {high.shape}.")
    if builder.ynames == ["lower"]:
        builder.ynames = ["y"]
    absent = np.isnan(low)
    builder.refuse(absent != np.isnan(high), "only one of lower and upper is NaN", "Use -inf or inf for no bound.")
    low, high = np.where(absent, -np.inf, low), np.where(absent, np.inf, high)
    _check_order(builder, low, high)
    low = open_at_zero(low, high, builder.log)
    builder.warn_of_missing_codes(np.where(low == high, low, np.nan))
    ends = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, np.nan))
    builder.warn_of_summary_rows(ends, np.isinf(low) != np.isinf(high))
    left = np.where(np.isinf(low) & np.isfinite(high), high, np.nan)
    right = np.where(np.isfinite(low) & np.isinf(high), low, np.nan)
    return builder.build(low, high, left, right)
