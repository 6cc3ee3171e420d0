"""Pictures of a density in one or two dimensions, for `Distribution.plot`. `a` and `b` are the ends of its support."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.arrays import Array, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAIL = 1e-4  # the probability left out on each side of a univariate density
_REACH = 8  # how far a heavy tail is shown beyond a quartile, in interquartile ranges
_REGIONS = (0.99, 0.9, 0.75, 0.5, 0.25)  # the probabilities inside the contours
_DRAWS, _NODES = 20_000, 241  # the draws that place the contours, and the grid points along an axis
_LIMIT_STYLE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1.0}


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install 'esndist[plot]'") from error
    return matplotlib.pyplot


def axes_or_new(ax: Any) -> "Axes":
    if ax is None:
        return pyplot().subplots(layout="constrained")[1]
    if not hasattr(ax, "contourf") or not hasattr(ax, "figure") or callable(ax.figure):  # pyplot has both too
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def density(distribution: Any, ax: Any) -> "Axes":
    """Draw the density as a curve or as contours, with its truncation limits and its mean."""
    if distribution.dim > 2:
        raise ValueError(
            f"plot draws one or two dimensions, and this distribution has {distribution.dim}; "
            "see ESN.marginal and TESN.marginal_pdf"
        )
    if math.prod(distribution._batch) != 1:
        raise ValueError(f"plot draws one distribution, and this is a batch of shape {distribution._batch}")
    ax = axes_or_new(ax)
    a, b = (np.ravel(limit) for limit in distribution.support())
    (_curve if distribution.dim == 1 else _contours)(distribution, a, b, ax)
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))  # one of each, however many densities share the axes
    if entries:
        ax.legend(entries.values(), entries.keys())
    return ax


def _window(low: Array, high: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The range to show: from `low` to `high`, and on to a truncation limit that is nearer than its width."""
    return np.where(low - a < high - low, a, low), np.where(b - high < high - low, b, high)


def _within_reach(points: Array) -> Mask:  # the points within `_REACH` of the quartiles in every coordinate
    first, third = np.quantile(points, [0.25, 0.75], axis=0)
    return np.asarray((np.abs(points - np.clip(points, first, third)) <= _REACH * (third - first)).all(axis=1))


def _curve(distribution: Any, a: Array, b: Array, ax: "Axes") -> None:
    bulk = np.ravel(distribution.ppf(np.linspace(_TAIL, 1 - _TAIL, _NODES)))  # dense wherever the density is steep
    bulk = bulk[_within_reach(bulk[:, None])]
    (low,), (high,) = _window(bulk[:1], bulk[-1:], a, b)
    x = np.union1d(np.linspace(low, high, 2 * _NODES), bulk)
    y = np.ravel(distribution.pdf(x.reshape(-1, *distribution._event)))
    (line,) = ax.plot(x, y)
    fill = ax.fill_between(x, y, color=line.get_color(), alpha=0.2, linewidth=0)
    fill.sticky_edges.y.append(0.0)  # type: ignore[union-attr]
    for limit in {low, high} & {a[0], b[0]}:
        ax.axvline(limit, label="limits", **_LIMIT_STYLE)
    if low <= (mean := distribution.mean().item()) <= high:
        ax.plot([mean, mean], [0.0, distribution.pdf(mean).item()], color=line.get_color(), linestyle=":", label="mean")
    ax.set_xlabel(distribution._labels[0] if distribution._labels else "x", parse_math=False)
    ax.set_ylabel("density")


def _contours(distribution: Any, a: Array, b: Array, ax: "Axes") -> None:
    """Shade the highest-density regions. Random draws place the axes and the contours, even in a far tail."""
    draws, mean = distribution.rvs(_DRAWS, random_state=0).reshape(-1, 2), np.ravel(distribution.mean())
    levels, draws = np.quantile(distribution.logpdf(draws), 1 - np.array(_REGIONS)), draws[_within_reach(draws)]
    low, high = _window(draws.min(axis=0), draws.max(axis=0), a, b)

    # The grid follows the regression line, or a strong correlation would slip between its nodes.
    cov = np.cov(draws.T)
    slope, x = cov[0, 1] / cov[0, 0], np.linspace(draws[:, 0].min(), draws[:, 0].max(), _NODES)
    residuals = draws[:, 1] - slope * (draws[:, 0] - x[0])
    ends = [residuals.min() - 0.1 * np.ptp(residuals), residuals.max() + 0.1 * np.ptp(residuals)]
    bottom, ceiling = np.clip(np.add.outer(ends, slope * (x - x[0])), low[1], high[1])
    y = np.linspace(bottom, ceiling, _NODES)
    logs = distribution.logpdf(np.stack(np.broadcast_arrays(x, y), axis=-1).reshape(-1, 2)).reshape(y.shape)

    top, floor = max(logs.max(), levels[-1]) + 1.0, levels[0] - 50.0  # contourf needs finite values
    shades = [(0.12, 0.42, 0.70, alpha) for alpha in np.linspace(0.12, 0.85, len(levels))]
    levels, first = np.unique(levels, return_index=True)  # in a tiny box the density is level to rounding
    grid = np.broadcast_to(x, y.shape), y, np.maximum(logs, floor)
    ax.contourf(*grid, [*levels, top], colors=[shades[i] for i in first])
    ax.use_sticky_edges = False

    for shown, limit in (low == a, a), (high == b, b):
        if shown[0]:
            ax.plot([limit[0]] * 2, [low[1], high[1]], label="limits", **_LIMIT_STYLE)
        if shown[1]:
            ax.plot([low[0], high[0]], [limit[1]] * 2, label="limits", **_LIMIT_STYLE)
    if ((low <= mean) & (mean <= high)).all():
        ax.plot(*mean, "o", color="C1", markeredgecolor="white", markersize=7, label="mean")
    ax.autoscale_view()
    names = distribution._labels or ("$x_1$", "$x_2$")
    ax.set_xlabel(names[0], parse_math=not distribution._labels)  # a dollar sign in a user's name is text
    ax.set_ylabel(names[1], parse_math=not distribution._labels)
