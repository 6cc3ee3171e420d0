"""From the state of a file in any earlier format to that of the present one."""

from typing import Any

import numpy as np

from ..data.tables.packing import unpack

ADDED_IN_4 = {"log": False, "scale_names": ()} | dict.fromkeys(("offset", "freq_weights", "var_weights", "exog_scale"))
ADDED_IN_5 = {"re_names": ()} | dict.fromkeys(("groups", "group_labels", "exog_re", "time"))


def current_data(state: dict[str, Any]) -> dict[str, Any]:
    """The saved fields of the `Data`, with those that later formats added."""
    fields = unpack(state["data"])
    if state["format"] < 3:  # the reasons were not kept
        dropped, given = (~fields["kept"]).sum(), len(fields["kept"])
        fields["notes"] = (f"Dropped {dropped} of {given} rows: a covariate or the response was missing.",)[:dropped]
    return ADDED_IN_4 | ADDED_IN_5 | fields  # type: ignore[no-any-return]


def current_estimate(state: dict[str, Any], n_responses: int) -> dict[str, Any]:
    """The saved fields of the `FitRecord`, with those that later formats added or changed."""
    estimate: dict[str, Any] = unpack(state["estimate"])
    if state["format"] == 1:  # whose only model was the regression
        estimate |= _added_in_format_2(estimate, n_responses * (unpack(state["lam"]) is None) + (state["tau"] is None))
    if state["format"] < 3:
        estimate |= _changed_in_format_3(estimate)
    if state["format"] < 7:
        estimate |= _changed_in_format_7(estimate, state["options"]["penalty"])
    return estimate


def _added_in_format_2(estimate: dict[str, Any], n_shape: int) -> dict[str, Any]:
    """Format 1 did not count steps by kind, or look for other maxima. What ran off follows from its status."""
    from_end, no_error = np.arange(len(estimate["params"]))[::-1], np.isnan(estimate["cov"].diagonal())
    ran_off = {"lam": from_end < n_shape, "tau": from_end == 0, "flat": no_error}.get(estimate["status"], from_end < 0)
    return {"steps": None, "notes": [], "ran_off": ran_off, "is_highest": True}


def _changed_in_format_3(estimate: dict[str, Any]) -> dict[str, Any]:
    """Standard errors were the roots of the variances, even where those were not valid, and HC1 to HC3 were HC0."""
    variances, notes = estimate["cov"].diagonal(), estimate["notes"]
    bse = np.sqrt(np.where((variances > 0) & (variances < np.inf), variances, np.nan))
    if estimate["cov_type"] in ("HC1", "HC2", "HC3"):
        notes = [*notes, f"The release that made this fit computed {estimate['cov_type']} as HC0. Fit again for it."]
    return {"bse": bse, "use_t": False, "notes": notes}


def _changed_in_format_7(estimate: dict[str, Any], penalty: str | None) -> dict[str, Any]:
    """The penalty was always the one asked for. A fit whose `lam` diverged could have standard errors."""
    notes = estimate["notes"]
    if estimate["status"] == "lam" and np.isfinite(estimate["bse"]).any():
        notes = [
            *notes,
            "The release that made this fit gave standard errors although lam diverged. They are too small. Fit again "
            'with penalty="auto".',
        ]
    return {"penalty": penalty, "supremum": None, "notes": notes}
