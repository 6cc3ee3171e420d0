"""Pictures of a mixed model: groups with their fitted curves, and the random effects against their fitted law."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.dataset import Data
from .plots import figure_or_new, marked, plain_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 4


def trajectory_plots(
    data: Data, codes: Any, x: np.ndarray, label: str, own: np.ndarray, population: np.ndarray, fig: "Figure | None"
) -> "Figure":
    """A panel for each of these groups. `own` and `population` are the curves in each fitted row."""
    columns = min(len(codes), _COLUMNS)
    count = math.ceil(len(codes) / columns)
    fig = figure_or_new(fig, max(6.5, 0.8 + 2.4 * columns), 1.0 + 1.9 * count)
    axes = fig.subplots(count, columns, sharex=True, sharey=True, squeeze=False).ravel()
    values, kinds, handles = data.values()[:, 0], data.kinds(), dict[str, Any]()
    for ax, code in zip(axes, codes, strict=False):
        rows = np.flatnonzero(data.groups == code)
        rows = rows[np.argsort(x[rows], kind="stable")]
        alone = "_" if np.ptp(x[rows]) == 0 else ""
        ax.plot(x[rows], population[rows], "--" + alone, color="0.5", linewidth=1, label="population")
        ax.plot(x[rows], own[rows], "-" + alone, color="0.1", linewidth=1.3, label="group's fit")
        wide = rows[kinds["interval"][rows, 0]]
        ax.vlines(x[wide], data.lower[wide, 0], data.upper[wide, 0], color="C2", linewidth=1)
        marked(ax, x[rows], values[rows], {kind: cells[rows, 0] for kind, cells in kinds.items()})
        ax.set_title(plain_title(str(data.group_labels[code])), fontsize="medium")
        ax.set_yscale("log" if data.log else "linear")
        handles |= {name: handle for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    for place in range(len(codes), len(axes)):
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    fig.supxlabel(plain_title(label), fontsize="medium")
    fig.supylabel(plain_title(data.ynames[0]), fontsize="medium")
    where: Any = "outside upper center" if fig.get_constrained_layout() else "upper center"
    fig.legend(handles.values(), handles.keys(), loc=where, ncols=6 if columns > 2 else 3, fontsize="small")
    return fig


def effect_plots(data: Data, effects: np.ndarray, law: Any, cov_re: Any, fig: "Figure | None") -> "Figure":
    """A histogram of each effect under its marginal density; with two or more, the first two on their contours."""
    q, cov_re, effects = effects.shape[1], np.asarray(cov_re), effects[~np.isnan(effects).any(axis=1)]
    fig = figure_or_new(fig, 4.2 * (q + (q > 1)), 3.6)
    axes, grids = fig.subplots(1, q + (q > 1), squeeze=False)[0], []
    for j, (name, values) in enumerate(zip(data.re_names, effects.T, strict=True)):
        spread = math.sqrt(cov_re[j, j])
        grids.append(
            grid := np.linspace(
                min(values.min(), -3 * spread) - spread / 3, max(values.max(), 3 * spread) + spread / 3, 300
            )
        )
        bins = np.linspace(grid[0], grid[-1], int(np.clip(2.5 * math.sqrt(len(values)), 10, 60)))
        axes[j].hist(values, bins, density=True, color="C0", alpha=0.45, label="predicted effects")
        axes[j].plot(grid, law.marginal([j]).pdf(grid[:, None]), color="C1", label="fitted density")
        axes[j].set(xlabel=plain_title(name), ylabel="density")
        axes[j].set_ymargin(0.25)
        axes[j].legend(fontsize="small", loc="upper left")
    if q > 1:
        pair, ax = law.marginal([0, 1]), axes[-1]
        if abs(cov_re[0, 1]) < 0.999 * math.sqrt(cov_re[0, 0] * cov_re[1, 1]):  # or else its mass lies on a line
            heights = np.sort(pair.pdf(pair.rvs(4000, random_state=0)))
            density = pair.pdf(np.stack(np.meshgrid(*grids[:2]), axis=-1))
            ax.contour(*grids[:2], density, heights[[200, 800, 2000]], colors="C1", linewidths=1)
            ax.set_title("contours hold 50, 80 and 95%", fontsize="medium")
        ax.scatter(*effects.T[:2], 12, "C0", alpha=0.7, linewidths=0)
        ax.set(xlabel=plain_title(data.re_names[0]), ylabel=plain_title(data.re_names[1]))
    return fig
