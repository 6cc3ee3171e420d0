"""Pictures of a fit: its diagnostics, its distribution over the data's, and a profile likelihood."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv, chdtri, ndtri

from ...distributions.plots import axes_or_new, pyplot
from ..data.checks.user_warnings import warn_user
from ..data.dataset import Data
from .text import plot_label
from .turnbull import turnbull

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


def marked(ax: "Axes", x: np.ndarray, y: np.ndarray, kinds: dict[str, np.ndarray]) -> None:
    size = np.clip(150 / np.sqrt(len(x)), 2, 20)
    for kind, (label, marker, colour) in _KINDS.items():
        if (cells := kinds[kind]).any():
            area = size if kind == "exact" else 1.5 * size
            points = ax.scatter(x[cells], y[cells], area, colour, marker=marker, linewidths=0, label=label)
            points.set(alpha=0.7, rasterized=len(x) > _MANY)


def _log_axis(ax: "Axes") -> None:
    """With plain numbers, and between the powers of ten where the span is short."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 3:
        steps = (1, 2, 5) if decades < 2 else (1, 3)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if decades > 1 else ticker.MaxNLocator(5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _quantile_plot(ax: "Axes", residuals: np.ndarray, kinds: dict[str, np.ndarray]) -> None:
    """The envelope is exact for normal order statistics: the k-th of n uniforms has a beta law."""
    n = len(residuals)
    expected = ndtri((np.arange(1, n + 1) - 0.3175) / (n + 0.365))  # Filliben's medians
    ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 400)))
    low, high = ndtri(betaincinv(ranks + 1, n - ranks, [[0.025], [0.975]]))
    band = ax.fill_between(expected[ranks], low, high, color="0.88", linewidth=0, label="95% pointwise envelope")
    ax.plot(expected[[0, -1]], expected[[0, -1]], **_GUIDE)
    marked(ax, expected[residuals.argsort().argsort()], residuals, kinds)
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    ax.legend(handles=[band], loc="upper left", fontsize="small")


def figure_or_new(fig: "Figure | None", width: float, height: float) -> "Figure":
    if fig is not None and not hasattr(fig, "add_gridspec"):
        raise TypeError(f"fig must be a matplotlib Figure, not {type(fig).__name__}.")
    return fig or pyplot().figure(figsize=(width, height), layout="constrained")


def plain_title(text: str) -> str:
    """Short lines, since the layout makes no room for a title's width."""
    return plot_label(textwrap.fill(text, 30))


def diagnostic_plots(results: Any, fig: "Figure | None" = None, random_state: Any = None) -> "Figure":
    """A row of residual plots for each response, beside the trace. See `plot_diagnostics`."""
    data = results.model._data
    (n, p), all_kinds = data.lower.shape, data.kinds()
    fig = figure_or_new(fig, 11, 0.6 + 3 * p)
    residuals = np.asarray(results.resid_quantile(random_state)).reshape(n, p)
    centres, centre_name = results._centres()
    fitted = np.asarray(centres).reshape(n, p)
    grid = fig.add_gridspec(p, 3, width_ratios=[1, 1.2, 0.8])
    for j, name in enumerate(data.ynames):
        seen = ~all_kinds["missing"][:, j]
        kinds, prefix = {kind: cells[seen, j] for kind, cells in all_kinds.items()}, f"{name}: " * (p > 1)
        ax = fig.add_subplot(grid[j, 0], title=plain_title(f"{prefix}QQ plot"))
        _quantile_plot(ax, residuals[seen, j], kinds)

        varies = np.nanmax(fitted[seen, j]) > np.nanmin(
            fitted[seen, j]
        )  # with an intercept alone, the order of the rows says more
        ax = fig.add_subplot(grid[j, 1], title=plain_title(f"{prefix}Residuals"))
        ax.axhline(0.0, **_GUIDE)
        marked(ax, fitted[seen, j] if varies else np.flatnonzero(seen), residuals[seen, j], kinds)
        ax.set(xlabel=centre_name if varies else "row", ylabel="quantile residual")
        if varies and data.log:
            _log_axis(ax)
        ax.set_ymargin(0.17)
        ax.legend(loc="upper center", ncols=4, fontsize="small", handletextpad=0, columnspacing=0.8, borderaxespad=0.2)

    ax = fig.add_subplot(grid[:, 2], title="Likelihood trace" + "\n(not converged)" * (not results.converged))
    ax.plot(results.llf_history, marker=".")
    ax.set(xlabel="step", ylabel="penalised " * bool(results.mle_settings["penalty"]) + "log-likelihood")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    return fig


def _distribution_plot(ax: "Axes", data: Data, cdf: Callable[[np.ndarray], np.ndarray]) -> None:
    """Of one response. `cdf` takes values on the model's scale."""
    lower, upper = (bound[:, 0] for bound in data.model_bounds())
    estimate = turnbull(lower, upper, data.counts())
    if not estimate.converged:
        warn_user(f"the estimate of the distribution of {data.ynames[0]!r} did not converge, so its steps may be off.")
    bounds = np.concatenate([lower, upper])
    bounds = bounds[np.isfinite(bounds)]
    margins = np.ptp(bounds) * np.where([estimate.lower[0] == -np.inf, estimate.upper[-1] == np.inf], 0.15, 0.04)
    start, stop = bounds.min() - margins[0], bounds.max() + margins[1]
    shown, heights = np.exp if data.log else np.asarray, np.append(0.0, estimate.mass.cumsum())
    low, high = (shown(np.clip(ends, start, stop)) for ends in (estimate.lower, estimate.upper))

    x, y = np.column_stack([low, low, high]), np.column_stack([heights[:-1], heights[:-1], heights[1:]])
    wide = (low < high) & (estimate.mass > 1e-4)
    y[wide, 1] = np.nan  # no line across a box
    is_one_sided = not data.kinds()["interval"].any() and not (np.isinf(lower).any() and np.isinf(upper).any())
    label = "data" if (lower == upper).all() else f"data ({'Kaplan-Meier' if is_one_sided else 'Turnbull'})"
    ax.plot([shown(start), *x.ravel(), shown(stop)], [0, *y.ravel(), 1], color="C0", label=label)
    if wide.any():
        sides = estimate.mass[wide], (high - low)[wide], heights[:-1][wide]
        ax.bar(low[wide], *sides, align="edge", color="C0", alpha=0.2, linewidth=0, label="anywhere in here")
    grid = np.linspace(start, stop, 300)
    ax.plot(shown(grid), cdf(grid), color="C1", label="fitted")
    ax.set(
        xlim=shown(grid[[0, -1]]),
        ylim=(-0.02, 1.02),
        xlabel=plain_title(data.ynames[0]),
        ylabel="cumulative probability",
    )
    if data.log:
        _log_axis(ax)
    ax.legend(loc="lower right" if cdf(grid[[200]])[0] > 0.4 else "upper left", fontsize="small")


def distribution_plots(data: Data, cdf: Callable[..., np.ndarray], fig: "Figure | None") -> "Figure":
    """A panel for each response. ``cdf(rows, j, values)`` is that of the population of some rows."""
    p = len(data.ynames)
    columns = 2 if p == 4 else min(p, 3)
    lines = -(-p // columns)
    fig = figure_or_new(fig, 6 if p == 1 else 4 * columns, 4 if p == 1 else 3.2 * lines)
    grid = fig.add_gridspec(lines, columns)
    for j in range(p):
        rows = data.of(j).counted()
        _distribution_plot(fig.add_subplot(grid[divmod(j, columns)]), data.of(j).take(rows), partial(cdf, rows, j))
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
    ax.set(xlabel=plot_label(profile.name), ylabel="relative log-likelihood")
    ax.legend()
    return ax
