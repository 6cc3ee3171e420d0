"""Plots of a fit: residual diagnostics, and the fitted distribution function over the empirical one."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv, ndtri

from ...distributions.plots import pyplot
from ..data.checks.user_warnings import warn_user
from ..data.dataset import Data
from .quantities import pooled_cdf, population
from .text import plot_label
from .turnbull import turnbull

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS: dict[str, tuple[str, Any, str]] = {  # the label, marker and colour of each kind of value
    "exact": ("exact", "o", "C0"),
    "left": ("left-censored", "v", "C1"),
    "right": ("right-censored", "^", "C3"),
    "interval": ("interval", "D", "C2"),
}
GUIDE_LINE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8}
_MANY = 2000  # the number of points above which a scatter plot is rasterised


def scatter_by_censoring(ax: "Axes", x: np.ndarray, y: np.ndarray, kinds: dict[str, np.ndarray]) -> None:
    size = np.clip(150 / np.sqrt(len(x)), 2, 20)  # the markers' area in points^2, smaller where there are many
    for kind, (label, marker, colour) in _KINDS.items():
        if (cells := kinds[kind]).any():
            area = size if kind == "exact" else 1.5 * size
            points = ax.scatter(x[cells], y[cells], area, colour, marker=marker, linewidths=0, label=label)
            points.set(alpha=0.7, rasterized=len(x) > _MANY)


def _log_axis(ax: "Axes") -> None:
    """Make the x axis logarithmic, with decimal labels, also between the powers of ten if the span is short."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 3:
        steps = (1, 2, 5) if decades < 2 else (1, 3)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if decades > 1 else ticker.MaxNLocator(5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _quantile_plot(ax: "Axes", residuals: np.ndarray, kinds: dict[str, np.ndarray]) -> None:
    """A normal QQ plot. Its envelope is exact, since the k-th smallest of n uniforms has a beta distribution."""
    n = len(residuals)
    expected = ndtri((np.arange(1, n + 1) - 0.3175) / (n + 0.365))  # Filliben's medians
    ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 400)))  # enough to draw
    low, high = ndtri(betaincinv(ranks + 1, n - ranks, [[0.025], [0.975]]))
    band = ax.fill_between(expected[ranks], low, high, color="0.88", linewidth=0, label="95% pointwise envelope")
    ax.plot(expected[[0, -1]], expected[[0, -1]], **GUIDE_LINE)
    scatter_by_censoring(ax, expected[residuals.argsort().argsort()], residuals, kinds)
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    ax.legend(handles=[band], loc="upper left", fontsize="small")


def figure_or_new(fig: "Figure | None", width: float, height: float) -> "Figure":
    if fig is not None and not hasattr(fig, "add_gridspec"):
        raise TypeError(f"fig must be a matplotlib Figure, not {type(fig).__name__}.")
    return fig or pyplot().figure(figsize=(width, height), layout="constrained")


def wrapped_title(text: str) -> str:
    """A title wrapped into short lines, since the layout makes no room for a title's width."""
    return plot_label(textwrap.fill(text, 30))


def diagnostic_plots(results: Any, fig: "Figure | None" = None, random_state: Any = None) -> "Figure":
    """For `plot_diagnostics`: a row of residual plots for each of p responses, beside the log-likelihood by step."""
    data = results.model._data
    (n, p), all_kinds = data.lower.shape, data.kinds()
    fig = figure_or_new(fig, 11, 0.6 + 3 * p)
    residuals = np.asarray(results.resid_quantile(random_state)).reshape(n, p)
    centres, centre_name = results._centres()
    fitted = np.asarray(centres).reshape(n, p)
    grid = fig.add_gridspec(p, 3, width_ratios=[1, 1.2, 0.8])
    for j, name in enumerate(data.ynames):
        is_recorded = ~all_kinds["missing"][:, j]
        kinds, prefix = {kind: cells[is_recorded, j] for kind, cells in all_kinds.items()}, f"{name}: " * (p > 1)
        ax = fig.add_subplot(grid[j, 0], title=wrapped_title(f"{prefix}QQ plot"))
        _quantile_plot(ax, residuals[is_recorded, j], kinds)

        x = fitted[is_recorded, j]
        varies = np.nanmax(x) > np.nanmin(x)  # with an intercept alone, the order of the rows says more
        ax = fig.add_subplot(grid[j, 1], title=wrapped_title(f"{prefix}Residuals"))
        ax.axhline(0.0, **GUIDE_LINE)
        scatter_by_censoring(ax, x if varies else np.flatnonzero(is_recorded), residuals[is_recorded, j], kinds)
        ax.set(xlabel=centre_name if varies else "row", ylabel="quantile residual")
        if varies and data.log:
            _log_axis(ax)
        ax.set_ymargin(0.17)
        ax.legend(loc="upper center", ncols=4, fontsize="small", handletextpad=0, columnspacing=0.8, borderaxespad=0.2)

    ax = fig.add_subplot(grid[:, 2], title="Likelihood trace" + "\n(not converged)" * (not results.converged))
    ax.plot(results.llf_history, marker=".")
    ax.set(xlabel="step", ylabel="penalised " * bool(results.penalty) + "log-likelihood")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    return fig


def _distribution_plot(ax: "Axes", data: Data, cdf: Callable[[np.ndarray], np.ndarray]) -> None:
    """Draw one response's `cdf`, which takes values on the model's scale, over Turnbull's estimate."""
    lower, upper = (bound[:, 0] for bound in data.model_bounds())
    estimate = turnbull(lower, upper, data.counts())
    if not estimate.converged:
        warn_user(f"the estimate of the distribution of {data.ynames[0]!r} did not converge, so its steps may be off.")
    bounds = np.concatenate([lower, upper])
    bounds = bounds[np.isfinite(bounds)]
    is_unbounded = [estimate.lower[0] == -np.inf, estimate.upper[-1] == np.inf]
    margins = np.ptp(bounds) * np.where(is_unbounded, 0.15, 0.04)  # more room on a side where the data are censored
    start, stop = bounds.min() - margins[0], bounds.max() + margins[1]
    to_axis = np.exp if data.log else np.asarray
    cumulative = np.append(0.0, estimate.mass.cumsum())  # the step function rises from each `low` to its `high`
    low, high = (to_axis(np.clip(ends, start, stop)) for ends in (estimate.lower, estimate.upper))

    x, y = np.column_stack([low, low, high]), np.column_stack([cumulative[:-1], cumulative[:-1], cumulative[1:]])
    is_box = (low < high) & (estimate.mass > 1e-4)  # the data do not say where in such an interval its mass lies
    y[is_box, 1] = np.nan  # no line across a box
    is_one_sided = not data.kinds()["interval"].any() and not (np.isinf(lower).any() and np.isinf(upper).any())
    label = "data" if (lower == upper).all() else f"data ({'Kaplan-Meier' if is_one_sided else 'Turnbull'})"
    ax.plot([to_axis(start), *x.ravel(), to_axis(stop)], [0, *y.ravel(), 1], color="C0", label=label)
    if is_box.any():
        sides = estimate.mass[is_box], (high - low)[is_box], cumulative[:-1][is_box]
        ax.bar(low[is_box], *sides, align="edge", color="C0", alpha=0.2, linewidth=0, label="anywhere in here")
    grid = np.linspace(start, stop, 300)
    ax.plot(to_axis(grid), cdf(grid), color="C1", label="fitted")
    ax.set(xlim=to_axis(grid[[0, -1]]), ylim=(-0.02, 1.02))
    ax.set(xlabel=wrapped_title(data.ynames[0]), ylabel="cumulative probability")
    if data.log:
        _log_axis(ax)
    ax.legend(loc="lower right" if cdf(grid[[200]])[0] > 0.4 else "upper left", fontsize="small")  # an empty corner


def distribution_plots(results: Any, fig: "Figure | None") -> "Figure":
    """A panel for each response, with its distribution in the population of the rows that recorded it."""
    data = results.model._data
    p = len(data.ynames)
    columns = 2 if p == 4 else min(p, 3)
    lines = -(-p // columns)  # rounded up
    fig = figure_or_new(fig, 6 if p == 1 else 4 * columns, 4 if p == 1 else 3.2 * lines)
    grid = fig.add_gridspec(lines, columns)
    for j in range(p):
        rows = data.of(j).counted()
        cdf = partial(pooled_cdf, results._predictive, population(results.model._rows(None).take(rows), "linear"), j)
        _distribution_plot(fig.add_subplot(grid[divmod(j, columns)]), data.of(j).take(rows), cdf)
    return fig
