"""Known truncation points, parameters that diverge, and the method of moments."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import TESN, esn, fesn, tesn

INF = np.inf
LEVELS = (np.arange(300) + 0.5) / 300


@pytest.fixture(autouse=True)
def warnings_are_errors():
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        yield


@pytest.mark.parametrize("limits", [{"lower": 9.0}, {"upper": 11.0}, {"lower": 8.0, "upper": 12.5}])
def test_a_truncated_normal_with_known_limits_has_the_samples_mean_and_variance(limits):
    """It is an exponential family."""
    ends = limits.get("lower", -INF), limits.get("upper", INF)
    x = TESN(10.0, 4.0, 0.0, 0.0, *ends).rvs(500, random_state=0)
    found = tesn.fit(x, flam=0, ftau=0, **limits)
    assert_allclose(tesn.support(*found), ends, rtol=1e-14)
    assert_allclose(stats.truncnorm.stats(*found[2:]), (x.mean(), x.var()), rtol=1e-5)


def test_a_value_may_lie_on_the_limit_and_data_may_be_censored():
    x = np.append(TESN(0.7, 1.0, 2.0, a=0.1).ppf(LEVELS), 0.1)
    whole = tesn.fit(x, lower=0.1, ftau=0)
    assert np.isfinite(tesn.logpdf(x, *whole)).all()
    censored = tesn.fit(stats.CensoredData.right_censored(np.minimum(x, 2.5), x > 2.5), lower=0.1, ftau=0)
    assert_allclose(censored, whole, rtol=0.05)


def test_an_edge_that_the_limit_hides_is_found():
    x = np.array([0.31, 0.33, 0.4, 0.41, 0.5, 0.52, 0.6, 0.7, 0.75, 0.9, 1.0, 1.2, 1.3, 1.7, 2.2]) - 0.25

    def loss(v):
        lam, loc, scale = 500.0, v[0], np.exp(v[1])
        mass = special.ndtr(loc / scale) + 2 * special.owens_t(-loc / scale, lam)
        return -(stats.skewnorm.logpdf(x, lam, loc, scale) - np.log(mass)).sum()

    with pytest.warns(ConvergenceWarning, match="lam diverges"):
        found = tesn.fit(x, lower=0, ftau=0)
    assert tesn.logpdf(x, *found).sum() >= -optimize.minimize(loss, [0.05, 0.0], method="Nelder-Mead").fun


@pytest.mark.parametrize(
    ("x", "options", "limit"),
    [
        (stats.lomax.ppf(LEVELS, 8), {"lower": 0}, lambda x: stats.expon.logpdf(x, scale=x.mean())),
        (stats.beta.ppf(LEVELS, 0.9, 0.9), {"lower": 0, "upper": 1}, stats.uniform.logpdf),
        (stats.beta.ppf(LEVELS, 0.9, 0.9), {}, lambda x: stats.uniform.logpdf(x, x.min(), np.ptp(x) + 1e-12)),
    ],
)
def test_a_scale_that_diverges_is_reported_and_the_density_holds(x, options, limit):
    with pytest.warns(ConvergenceWarning, match="scale is not identified"):
        found = tesn.fit(x, flam=0, ftau=0, **options)
    assert tesn.logpdf(x, *found).sum() == pytest.approx(limit(x).sum(), abs=1e-3)


def test_a_wide_distribution_that_the_data_do_determine_is_not_reported():
    x = stats.truncnorm.ppf((np.arange(20_000) + 0.5) / 20_000, 6, INF, -6, 1)
    assert_allclose(tesn.fit(x, lower=0, flam=0, ftau=0)[-2:], [-6, 1], rtol=0.1)


@pytest.mark.parametrize(
    ("generator", "options", "error", "message"),
    [
        (tesn, {"lower": 0.5}, ValueError, "lower = 0.5 leaves 150 of the 300"),
        (tesn, {"upper": 0.9}, ValueError, "upper = 0.9 leaves 30"),
        (tesn, {"lower": 0, "fa": 0}, ValueError, "lower and fa"),
        (tesn, {"lower": 2, "upper": 1}, ValueError, "lower must be below upper"),
        (tesn, {"lower": np.nan}, ValueError, "lower must be one number"),
        (tesn, {"lower": 0, "optimizer": optimize.fmin}, ValueError, "optimizer"),
        (esn, {"lower": 0}, TypeError, "lower"),
    ],
)
def test_bad_limits(generator, options, error, message):
    with pytest.raises(error, match=message):
        generator.fit(LEVELS, **options)


@pytest.mark.parametrize(
    ("generator", "truth", "options"),
    [
        (esn, (3, 0, 10, 2), {"ftau": 0}),
        (esn, (-4, 2, 1e6, 1e-2), {}),
        (tesn, (0, 0, -1, 1.5, 5, 2), {"flam": 0, "ftau": 0}),
        (tesn, (2, 0, -0.5, INF, 1, 2), {"ftau": 0, "lower": 0}),
        (fesn, (1, -2, 0, 0, 2), {"ftau": 0, "floc": 0}),
        (fesn, (1, 0, 0, 0, 2), {"flam": 0, "ftau": 0, "floc": 0, "fc": 1}),
    ],
)
def test_the_method_of_moments_matches_them(generator, truth, options):
    x = generator.ppf(LEVELS, *truth)
    count = len(truth) - len(options) - ("lower" in options)
    found = generator.stats(*generator.fit(x, method="MM", **options), moments="mvsk")
    expected = x.mean(), x.var(), stats.skew(x), stats.kurtosis(x)
    assert_allclose(found[:count], expected[:count], rtol=1e-5, atol=1e-6 * x.std())


@pytest.mark.parametrize("limits", [(0, 3), (8, 9), (-0.01, 0.02), (-20, 20), (-1e3, INF), (-INF, 1e6), (-1e6, 1e6)])
def test_fixed_limits_near_or_far_do_not_keep_a_fit_from_its_solution(limits):
    shapes = (3, 0, *limits)
    x, fixed = tesn.rvs(*shapes, size=40, random_state=0), {f"f{i}": value for i, value in enumerate(shapes)}
    assert_allclose(tesn.stats(*tesn.fit(x, method="MM", **fixed)), (x.mean(), x.var()), rtol=1e-5)
    assert tesn.mean(*tesn.fit(x, method="MM", fscale=1, **fixed)) == pytest.approx(x.mean())
    assert tesn.mean(*tesn.fit(x, method="MM", floc=0, **fixed)) == pytest.approx(x.mean())
    assert tesn.nnlf(tesn.fit(x, **fixed), x) < tesn.nnlf((*shapes, 0, 1), x)


def test_moments_that_no_distribution_has_are_reported():
    """A skew-normal's skewness is below 0.9953."""
    x = stats.expon.ppf(LEVELS)
    with pytest.warns(ConvergenceWarning, match=r"first 3 moments. The nearest has a skewness of 0\.9952"):
        found = esn.fit(x, ftau=0, method="MM")
    assert_allclose(esn.stats(*found), (x.mean(), x.var()), rtol=1e-3)


def test_private_parts_of_scipy_that_are_gone_give_a_clear_error(monkeypatch):
    data = stats.CensoredData(LEVELS, right=[0.5])
    del data._interval
    monkeypatch.setattr(stats.CensoredData, "num_censored", lambda _: 1)
    with pytest.raises(TypeError, match="CensoredData cannot be read"):
        esn.fit(data)
    monkeypatch.delattr(sys.modules[stats.rv_continuous.__module__], "_ShapeInfo")
    with pytest.raises(NotImplementedError, match=r"use esn\.fit"):
        stats.make_distribution(esn)
