"""Pictures of a fit: its diagnostics, and a profile likelihood."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv, chdtri, ndtri

from ...distributions.plots import axes_or_new, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS: dict[str, tuple[str, Any, str]] = {
    "exact": ("exact", "o", "C0"),
    "left": ("left-censored", "v", "C1"),
    "right": ("right-censored", "^", "C3"),
    "interval": ("interval", "D", "C2"),
}
_GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8}
_MANY = 2000  # points, above which they are drawn as an image


def _marked(ax: "Axes", x: np.ndarray, y: np.ndarray, kinds: dict[str, np.ndarray]) -> None:
    size = np.clip(150 / np.sqrt(len(x)), 2, 20)
    for kind, (label, marker, colour) in _KINDS.items():
        if (cells := kinds[kind]).any():
            area = size if kind == "exact" else 1.5 * size
            points = ax.scatter(x[cells], y[cells], area, colour, marker=marker, linewidths=0, label=label)
            points.set(alpha=0.7, rasterized=len(x) > _MANY)


def _quantile_plot(ax: "Axes", residuals: np.ndarray, kinds: dict[str, np.ndarray]) -> None:
    """The envelope is exact for normal order statistics: the k-th of n uniforms has a beta law."""
    n = len(residuals)
    expected = ndtri((np.arange(1, n + 1) - 0.3175) / (n + 0.365))  # Filliben's medians
    ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 400)))
    low, high = ndtri(betaincinv(ranks + 1, n - ranks, [[0.025], [0.975]]))
    band = ax.fill_between(expected[ranks], low, high, color="0.88", linewidth=0, label="95% pointwise envelope")
    ax.plot(expected[[0, -1]], expected[[0, -1]], **_GUIDE)
    _marked(ax, expected[residuals.argsort().argsort()], residuals, kinds)
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    ax.legend(handles=[band], loc="upper left", fontsize="small")


def diagnostic_plots(results: Any, fig: "Figure | None" = None, random_state: Any = None) -> "Figure":
    """A row of residual plots for each response, beside the trace. See `plot_diagnostics`."""
    data = results.model._data
    (n, p), all_kinds = data.lower.shape, data.kinds()
    if fig is not None and not hasattr(fig, "add_gridspec"):
        raise TypeError(f"fig must be a matplotlib Figure, not {type(fig).__name__}.")
    residuals = np.asarray(results.resid_quantile(random_state)).reshape(n, p)
    fitted = np.asarray(results.fittedvalues).reshape(n, p)
    if fig is None:
        fig = pyplot().figure(figsize=(11, 0.6 + 3 * p), layout="constrained")
    grid = fig.add_gridspec(p, 3, width_ratios=[1, 1.2, 0.8])
    for j, name in enumerate(data.ynames):
        seen = ~all_kinds["missing"][:, j]
        kinds, prefix = {kind: cells[seen, j] for kind, cells in all_kinds.items()}, f"{name}: " * (p > 1)
        ax = fig.add_subplot(grid[j, 0], title=f"{prefix}QQ plot")
        _quantile_plot(ax, residuals[seen, j], kinds)

        varies = np.ptp(fitted[seen, j]) > 0  # with an intercept alone, the order of the rows says more
        ax = fig.add_subplot(grid[j, 1], title=f"{prefix}Residuals")
        ax.axhline(0.0, **_GUIDE)
        _marked(ax, fitted[seen, j] if varies else np.flatnonzero(seen), residuals[seen, j], kinds)
        ax.set(xlabel="fitted mean" if varies else "row", ylabel="quantile residual")
        ax.set_ymargin(0.17)
        ax.legend(loc="upper center", ncols=4, fontsize="small", handletextpad=0, columnspacing=0.8, borderaxespad=0.2)

    ax = fig.add_subplot(grid[:, 2], title="Likelihood trace" + " (not converged)" * (not results.converged))
    ax.plot(results.llf_history, marker=".")
    ax.set(xlabel="step", ylabel="penalised " * bool(results.mle_settings["penalty"]) + "log-likelihood")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    return fig


def profile_plot(profile: Any, ax: "Axes | None" = None) -> "Axes":
    """The fall in the log-likelihood, with the estimate and the 95% interval. See `Profile.plot`."""
    ax, values, cut = axes_or_new(ax), profile.values, -chdtri(1, 0.05) / 2
    (line,) = ax.plot(values, -profile.deviance / 2, marker=".")
    ax.axhline(cut, linestyle="--", **_GUIDE)
    ax.plot(profile.estimate, 0.0, "o", color="C1", label=f"estimate {profile.estimate:.4g}")
    low, high = profile.conf_int()
    ends = np.fmin(np.fmax(low, values[0]), values[-1]), np.fmax(np.fmin(high, values[-1]), values[0])
    shown = ", ".join("?" if np.isnan(end) else f"{end:.4g}" for end in (low, high))
    ax.axvspan(*ends, color=line.get_color(), alpha=0.12, linewidth=0, label=f"95% interval [{shown}]")
    steps = np.diff(values)
    if len(steps) > 8 and np.abs(values).max() > 50 and steps.max() > 50 * steps.min() > 0:
        ax.set_xscale("symlog", linthresh=1.0)  # a walk to where the likelihood levels off
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=profile.name, ylabel="relative log-likelihood")
    ax.legend()
    return ax
