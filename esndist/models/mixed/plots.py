"""Pictures of a mixed model: groups with their fitted curves, and the random effects against their distribution."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...runtime.arrays import Array, Mask
from ..data.dataset import Data
from ..inference.plots import figure_or_new, scatter_by_censoring, wrapped_title
from ..inference.text import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 4  # the most panels side by side


def trajectory_plots(
    data: Data, codes: Any, x: Array, label: str, in_groups: Array | None, population: Array, fig: "Figure | None"
) -> "Figure":
    """Draw the groups with these indices, against x. The curves are by row; `in_groups` is None if no effect varies."""
    columns = min(len(codes), _COLUMNS)
    count = math.ceil(len(codes) / columns)
    fig = figure_or_new(fig, max(6.5, 2.2 + 2.4 * columns), 1.2 + 1.9 * count)
    axes = fig.subplots(count, columns, sharex=True, sharey=True, squeeze=False).ravel()
    if any(isinstance(value, str) for value in x):
        x, names = pd.factorize(x, sort=True)
        axes[0].set_xticks(range(len(names)), [plot_label(name) for name in names])
    values, kinds, handles = data.values()[:, 0], data.kinds(), dict[str, Any]()
    for ax, code in zip(axes, codes, strict=False):
        rows = np.flatnonzero(data.groups == code)
        rows = rows[np.argsort(x[rows], kind="stable")]
        marker = "_" if np.ptp(x[rows]) == 0 else ""  # a curve at one value of x would not show
        ax.plot(x[rows], population[rows], "--" + marker, color="0.5", linewidth=1, label="population")
        if in_groups is not None:
            ax.plot(x[rows], in_groups[rows], "-" + marker, color="0.1", linewidth=1.3, label="group's fit")
        intervals = rows[kinds["interval"][rows, 0]]
        ax.vlines(x[intervals], data.lower[intervals, 0], data.upper[intervals, 0], color="C2", linewidth=1)
        scatter_by_censoring(ax, x[rows], values[rows], {kind: mask[rows, 0] for kind, mask in kinds.items()})
        ax.set_title(wrapped_title(str(data.group_labels[code])), fontsize="medium")
        ax.set_yscale("log" if data.log else "linear")
        handles |= {name: handle for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    for place in range(len(codes), len(axes)):  # remove the unused panels, and label the x axis of those above them
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    fig.supxlabel(wrapped_title(label), fontsize="medium")
    fig.supylabel(wrapped_title(data.ynames[0]), fontsize="medium")
    note = "\nThe random effects have no variance: every group's fit is the population's." * (in_groups is None)
    fig.suptitle(f"{len(codes)} of {len(data.group_labels)} groups{note}", fontsize="medium")
    where: Any = "outside right center" if fig.get_constrained_layout() else "center right"
    fig.legend(handles.values(), handles.keys(), loc=where, fontsize="small")
    return fig


def _histogram(ax: "Axes", values: Array, spread: float, marginal: Any) -> Array:
    """Draw one effect's histogram under its density, and return the density's grid. `spread` is its SD."""
    grid = np.linspace(min(values.min(), -3 * spread) - spread / 3, max(values.max(), 3 * spread) + spread / 3, 300)
    bins = np.linspace(grid[0], grid[-1], int(np.clip(2.5 * math.sqrt(len(values)), 10, 60)))
    ax.hist(values, bins.tolist(), density=True, color="C0", alpha=0.45, label="predicted effects")
    ax.plot(grid, marginal.pdf(grid[:, None]), color="C1", label="fitted density")
    ax.set_ylabel("density")
    ax.set_ymargin(0.25)
    ax.legend(fontsize="small", loc="upper left")
    return grid


def effect_plots(
    data: Data, by_effect: list[Array], distribution: Any, cov_re: Array, is_zero: Mask, fig: "Figure | None"
) -> "Figure":
    """Draw each effect's histogram and density, then two of the first factor's on their contours.

    `by_effect` has the predictions of each effect, and `is_zero` marks the variances of 0.
    """
    q, size = data.re_factors.count(0), len(by_effect)
    effects, varying = np.column_stack(by_effect[:q]), np.flatnonzero(~is_zero[:q]).tolist()
    count = size + (len(varying) > 1)
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    fig = figure_or_new(fig, 4.2 * columns, 3.6 * rows)
    axes, grids = [fig.add_subplot(rows, columns, place + 1) for place in range(count)], []
    for j, (name, values) in enumerate(zip(data.re_names, by_effect, strict=True)):
        axes[j].set_xlabel(wrapped_title(name))
        if is_zero[j]:
            note = "The variance is estimated as 0,\nso every predicted effect is 0."
            axes[j].text(0, 0, note, ha="center", va="center")
            axes[j].set(xlim=(-1, 1), ylim=(-1, 1), xticks=[0], yticks=[])
        else:
            spread, marginal = math.sqrt(cov_re[j, j]), distribution.marginal([j])
            grids.append(_histogram(axes[j], values[~np.isnan(values)], spread, marginal))
    if len(varying) > 1:
        i, j = varying[:2]
        pair, ax = distribution.marginal([i, j]), axes[-1]
        if abs(cov_re[i, j]) < 0.999 * math.sqrt(cov_re[i, i] * cov_re[j, j]):  # or else its mass lies on a line
            levels = np.sort(pair.pdf(pair.rvs(4000, random_state=0)))  # 95, 80 and 50% of these exceed the three below
            density = pair.pdf(np.stack(np.meshgrid(*grids[:2]), axis=-1))
            ax.contour(*grids[:2], density, levels[[200, 800, 2000]], colors="C1", linewidths=1)
            ax.set_title("contours hold 50, 80 and 95%", fontsize="medium")
        ax.scatter(effects[:, i], effects[:, j], 12, "C0", alpha=0.7, linewidths=0)
        ax.set(xlabel=wrapped_title(data.re_names[i]), ylabel=wrapped_title(data.re_names[j]))
    return fig
