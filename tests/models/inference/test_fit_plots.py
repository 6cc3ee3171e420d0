"""What the pictures of a fit hold, read back from their artists."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from model_cases import creek
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import ESN, CensoredESN

SIGMA = [[1, 0.5], [0.5, 1]]


@pytest.fixture(scope="module")
def results():
    x = np.linspace(0, 2, 150)
    y = ESN(x, 1.0, 3.0).rvs(random_state=0)
    return CensoredESN(y, np.column_stack([x**0, x]), left=0.8, right=3).fit()


def test_diagnostics(results):
    quantiles, scatter, trace = results.plot_diagnostics(random_state=3).axes
    residuals, y = results.resid_quantile(3), results.model.endog
    drawn = {points.get_label(): points.get_offsets() for points in scatter.collections}
    for label, cells in (
        ("left-censored", y <= 0.8),
        ("right-censored", y >= 3),
        ("exact", (y > 0.8) & (y < 3)),
    ):
        assert_allclose(drawn[label], np.column_stack([results.fittedvalues, residuals])[cells])
    band, *points = quantiles.collections
    points = np.concatenate([some.get_offsets() for some in points])
    expected, ordered = stats.probplot(residuals, fit=False)
    assert_allclose(points[points[:, 0].argsort()], np.column_stack([expected, ordered]), atol=0.03)
    assert_allclose(trace.lines[0].get_ydata(), results.llf_history)

    normal = np.sort(np.random.default_rng(0).standard_normal((100, 150)))[:, 1:-1]
    inside = band.get_paths()[0].contains_points(
        np.stack(np.broadcast_arrays(expected[1:-1], normal), -1).reshape(-1, 2)
    )
    assert_allclose(inside.mean(), 0.95, atol=0.025)


def test_diagnostics_of_several_responses_with_missing_cells():
    y = pd.DataFrame(ESN([0, 0], SIGMA).rvs(40, random_state=0), columns=["cu", "zn"])
    y.iloc[:5, 1], figure = np.nan, Figure()
    assert CensoredESN(y, left=-1, lam=0).fit().plot_diagnostics(figure) is figure
    counts = {ax.get_title(): sum(len(c.get_offsets()) for c in ax.collections) for ax in figure.axes[1::2]}
    assert counts == {"cu: Residuals": 40, "zn: Residuals": 35}


def test_diagnostics_refuse_axes(results):
    with pytest.raises(TypeError, match="fig must be"):
        results.plot_diagnostics(Figure().subplots())


def test_profile(results):
    profile = results.profile("x1")
    ax = profile.plot()
    assert_allclose(ax.lines[0].get_xydata().T, [profile.values, profile.llf - results.llf], atol=1e-6)
    assert_allclose(ax.lines[1].get_ydata(), -stats.chi2.ppf(0.95, 1) / 2)
    assert_allclose(ax.patches[0].get_bbox().intervalx, profile.conf_int())
    short = results.profile("x1", results.params[1] + np.array([-0.01, 0.01])).plot()
    assert short.patches[0].get_label() == "95% interval [?, ?]"


def test_no_title_is_clipped():
    y = pd.DataFrame(ESN([0, 0], SIGMA).rvs(40, random_state=0), columns=["a long name for a response " * 2, "zn"])
    with pytest.warns(ConvergenceWarning):
        figure = CensoredESN(y, left=-1).fit(maxiter=1).plot_diagnostics()
    figure.canvas.draw()
    for ax in figure.axes:
        box = ax.title.get_window_extent()
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def test_the_fitted_distribution_over_the_datas():
    data = creek()
    results = CensoredESN.from_formula("conc ~ flow", data, left=0.6, lam=0, log=True).fit()
    (ax,) = results.plot_distribution().axes
    steps, (x, fitted) = ax.lines[0].get_xydata(), ax.lines[1].get_data()
    distribution = stats.lognorm(results.params["sigma"], scale=np.exp(results.predict(which="linear")))
    assert_allclose(fitted, distribution.cdf(x[:, None]).mean(axis=1))
    assert_allclose(steps[3:-1:3, 1], stats.ecdf(data.conc).cdf.evaluate(steps[3:-1:3, 0] + 1e-9))
    assert ax.get_xscale() == "log" and ax.patches[0].get_height() == pytest.approx((data.conc <= 0.6).mean())
