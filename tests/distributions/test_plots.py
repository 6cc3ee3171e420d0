"""What the pictures hold, read back from their artists."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.testing import assert_allclose

from esndist import ESN, FESN, TESN

INF, SIGMA = np.inf, [[1, 0.5], [0.5, 1]]


def lines(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label() == label]


@pytest.mark.parametrize(
    ("distribution", "limits"),
    [
        (ESN([0.0], [[1.0]], 300.0), []),
        (TESN(0.0, 1.0, 2.0, 0.5, -1, 1), [-1, 1]),
        (TESN(0.0, 1.0, 2.0, a=40), [40]),
        (TESN(0.0, 1.0, 2.0, a=5, b=5 + 1e-9), [5, 5 + 1e-9]),
        (TESN([0.0], 1.0, a=-1e6), []),
        (FESN(1.0, 1.0, -3.0, 2.0), [0]),
    ],
    ids=repr,
)
def test_a_curve_fills_the_axes_and_has_area_one(distribution, limits):
    ax = Figure().subplots()
    assert distribution.plot(ax) is ax and not plt.get_fignums()
    x, y = ax.lines[0].get_data()
    assert_allclose(np.trapezoid(y, x), 1, atol=1e-3)
    assert np.ptp(ax.get_xlim()) < 15 * distribution.std().item()
    assert lines(ax, "mean")[0][0, 0] == distribution.mean().item()
    assert sorted(line[0, 0] for line in lines(ax, "limits")) == limits


@pytest.mark.parametrize(
    ("distribution", "edges"),
    [
        (ESN([0, 0], [[1, 0.9999], [0.9999, 1]], [3, 3]), 0),
        (TESN([0, 0], SIGMA, [3, -1], a=[0, -1], b=[2, 2]), 4),
        (TESN([0, 0], SIGMA, [2, 1], a=[40, 40]), 2),
        (TESN([0, 0], SIGMA, [2, 1], a=[1, -INF], b=[1 + 1e-8, INF]), 2),
        (FESN([1, -0.5], [[1, 0.9], [0.9, 1]], [2, 0]), 2),
    ],
    ids=["correlated", "box", "tail", "thin", "folded"],
)
def test_contours_hold_their_probabilities(distribution, edges):
    ax, draws = distribution.plot(), distribution.rvs(4000, random_state=1)
    shares = [
        (sum(Path(ring).contains_points(draws) for ring in band.to_polygons()) % 2).mean()
        for band in (Path(path.vertices, path.codes) for path in ax.collections[0].get_paths())
    ]
    assert_allclose(np.cumsum(shares[::-1]), [0.25, 0.5, 0.75, 0.9, 0.99], atol=0.03)
    assert_allclose(lines(ax, "mean")[0][0], distribution.mean())
    assert len(lines(ax, "limits")) == edges
    assert (np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1) < 20 * distribution.std()).all()


def test_labels_and_overlays():
    ax = ESN(pd.Series({"cu": 0.0, "zn": 1.0}), SIGMA).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cu", "zn")
    ax = ESN(20.0, 1.0).plot(ESN(0.0, 1.0).plot())
    assert ax.get_xlim()[0] < -3 and ax.get_xlim()[1] > 23
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["mean"]


@pytest.mark.parametrize("p", [1, 2])
def test_a_dollar_sign_in_a_label_is_text(p):
    names = ["cost_$_in_$", "$^$"][:p]
    ax = ESN(pd.Series(0.0, names), np.eye(p)).plot()
    ax.figure.canvas.draw()  # which fails on these as mathematics
    assert ax.get_xlabel() == names[0]


def test_refusals_open_no_figure(monkeypatch):
    with pytest.raises(ValueError, match="one or two dimensions"):
        ESN(0, np.eye(3)).plot()
    with pytest.raises(ValueError, match=r"batch of shape \(2,\)"):
        ESN([0, 1], 1.0).plot()
    with pytest.raises(TypeError, match="ax must be"):
        ESN(0, 1.0).plot(Figure())
    assert not plt.get_fignums()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"esndist\[plot\]"):
        ESN(0, 1.0).plot()
