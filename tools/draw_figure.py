"""Draw docs/figure.png, the picture in the README: python tools/draw_figure.py"""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from esndist import ESN, CensoredESN

TARGET = Path(__file__).parents[1] / "docs" / "figure.png"
LIMIT = 1.5


def regression(ax):
    """Simulated data, with the central 90% of a skew-normal fit and of a Tobit fit."""
    rng = np.random.default_rng(2)
    x, grid = rng.uniform(0, 4, 200), np.linspace(0, 4, 2)
    y = ESN(0.6 * x - 0.3, 1.5**2, lam=6.0).rvs(random_state=rng)
    exog, new = (np.column_stack([np.ones(len(values)), values]) for values in (x, grid))
    skew, tobit = (CensoredESN(y, exog, left=LIMIT, lam=lam).fit() for lam in ("free", 0))
    ax.fill_between(grid, *skew.get_distribution(new).interval(0.9), alpha=0.2, linewidth=0, label="skew-normal, 90%")
    ax.plot(
        grid,
        np.transpose(tobit.get_distribution(new).interval(0.9)),
        "--",
        color="0.25",
        linewidth=1,
        label=["Tobit, 90%", None],
    )
    seen = y > LIMIT
    ax.scatter(x[seen], y[seen], 9, color="C0", linewidths=0)
    ax.scatter(
        x[~seen],
        np.full((~seen).sum(), LIMIT),
        18,
        color="C1",
        marker="v",
        linewidths=0,
        label="below the limit",
    )
    ax.set(title="CensoredESN: regression", xlabel="$x$", ylabel="$y$", xlim=(0, 4))
    ax.legend(loc="lower right", fontsize="small")


def main():
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained", width_ratios=[1, 1, 1.3])
    distribution = ESN([0.2, 0.6], [[1.0, -0.7], [-0.7, 1.5]], lam=[4.0, 1.0], tau=1.0)
    distribution.truncate([-0.5, -2.0], [2.0, 1.5]).plot(axes[0]).set_title("TESN: truncated")
    distribution.fold().plot(axes[1]).set_title("FESN: folded")
    axes[0].get_legend().remove()
    regression(axes[2])
    figure.savefig(image := io.BytesIO(), dpi=130)
    Image.open(image).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(TARGET, optimize=True)


if __name__ == "__main__":
    main()
