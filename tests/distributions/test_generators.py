"""The scipy generators: scipy's own checks, its special cases, its tools, and fitting."""

import pickle
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from scipy.stats.tests import common_tests
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import ESN, FESN, TESN, esn, fesn, tesn
from esndist.distributions.fit_coordinates import SampleCoordinates

with mock.patch("pytest.mark"):  # scipy's own markers are not registered here
    from scipy.stats.tests import test_continuous_basic as basic

INF = np.inf
CASES = [(esn, (2.0, -0.7)), (tesn, (-1.5, 0.5, -1.0, 2.0)), (fesn, (1.2, -2.0, 0.8))]
each = pytest.mark.parametrize(("generator", "shapes"), CASES, ids=["esn", "tesn", "fesn"])
AT_POINTS = ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"]


@each
def test_scipys_generic_checks(generator, shapes, monkeypatch):
    """All of scipy's `test_cont_basic` but the complex step, which real kernels cannot take."""
    monkeypatch.setattr(generator, "_random_state", generator.random_state)  # the checks reseed it
    name, methods = generator.name, [getattr(generator, method) for method in AT_POINTS[:6]]
    for check in [
        *(basic.check_cdf_ppf, basic.check_sf_isf, basic.check_cdf_sf, basic.check_ppf_isf, basic.check_pdf),
        *(basic.check_pdf_logpdf, basic.check_pdf_logpdf_at_endpoints, basic.check_cdf_logcdf),
        *(
            basic.check_sf_logsf,
            basic.check_ppf_broadcast,
            basic.check_ppf_private,
            common_tests.check_entropy,
        ),
    ]:
        check(generator, shapes, name)
    for check in [
        *(common_tests.check_random_state_property, common_tests.check_pickling, common_tests.check_freezing),
        *(common_tests.check_edge_support, common_tests.check_ppf_dtype),
        *(basic.check_retrieving_support, basic.check_vecentropy),
    ]:
        check(generator, shapes)
    with np.errstate(invalid="ignore"):  # scipy takes the log of a negative scale
        common_tests.check_entropy_vect_scale(generator, shapes)
    common_tests.check_named_args(generator, 0.5, shapes, (0, 1), methods)
    common_tests.check_meth_dtype(generator, shapes, methods)
    common_tests.check_private_entropy(generator, shapes, stats.rv_continuous)
    basic.check_distribution_rvs(generator.cdf, shapes, 0.01, generator.rvs(*shapes, size=2000, random_state=0))


@each
def test_scipys_moment_checks(generator, shapes):
    name, (m, v, s, k) = generator.name, generator.stats(*shapes, moments="mvsk")
    common_tests.check_normalization(generator, shapes, name)
    common_tests.check_mean_expect(generator, shapes, m, name)
    common_tests.check_var_expect(generator, shapes, m, v, name)
    common_tests.check_skew_expect(generator, shapes, m, v, s, name)
    common_tests.check_kurt_expect(generator, shapes, m, v, k, name)
    common_tests.check_munp_expect(generator, shapes, name)
    common_tests.check_moment(generator, shapes, m, v, name)
    basic.check_loc_scale(generator, shapes, m, v, name)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (esn([-4, 0, 2], 0, 1, 2), stats.skewnorm([-4, 0, 2], 1, 2)),
        (
            tesn(0, 3, [-1, -INF, -0.5], [2, 1, INF], 1, 2),
            stats.truncnorm([-1, -INF, -0.5], [2, 1, INF], 1, 2),
        ),
        (fesn([0, 1, 3], 0, -2, -1, 2), stats.foldnorm([0, 1, 3], -1, 2)),
    ],
    ids=["skewnorm", "truncnorm", "foldnorm"],
)
def test_special_cases(ours, theirs):
    points = np.array([[0.05], [0.4], [0.9]])
    for method in AT_POINTS:
        assert_allclose(getattr(ours, method)(points), getattr(theirs, method)(points), rtol=1e-8)
    assert_allclose(ours.stats("mvsk"), theirs.stats("mvsk"), atol=1e-9)


@pytest.mark.parametrize(
    ("ours", "frozen"),
    [
        (esn(2, -0.7, 1, 3), ESN(1, 9, 2, -0.7)),
        (tesn(2, -0.7, -1, 2, 1, 3), TESN(1, 9, 2, -0.7, -2, 7)),
        (fesn(-0.5, 2, -0.7, scale=3), FESN(-1.5, 9, 2, -0.7)),
    ],
)
def test_parameters_match_the_frozen_classes(ours, frozen):
    for method in AT_POINTS:
        assert_allclose(getattr(ours, method)([0.1, 0.8]), getattr(frozen, method)([0.1, 0.8]), rtol=1e-10)
    assert_allclose([ours.moment(5), ours.entropy()], [frozen.moment(5), frozen.entropy()], rtol=1e-9)
    assert stats.kstest(ours.rvs(1000, random_state=0), frozen.cdf).pvalue > 0.01


@each
def test_every_parameter_broadcasts(generator, shapes):
    arrays = [np.reshape([value, value + 0.3], (2,) + (1,) * i) for i, value in enumerate([*shapes, 0.0, 1.0])]
    grid = np.broadcast_arrays(*arrays)
    calls = [(name, (0.6,)) for name in AT_POINTS] + [
        ("moment", (3,)),
        ("moment", (5,)),
        ("entropy", ()),
        ("std", ()),
    ]
    for name, first in calls:
        together = getattr(generator, name)(*first, *arrays)
        assert together.shape == grid[0].shape
        for i in 0, 5, 10, together.size - 1:
            alone = getattr(generator, name)(*first, *(array.flat[i] for array in grid))
            assert_allclose(together.flat[i], alone, rtol=1e-9)


@each
def test_each_draw_follows_its_own_parameters(generator, shapes):
    arrays = [np.reshape([value, value + 1.5], (2,) + (1,) * (i % 2 * 2)) for i, value in enumerate(shapes)]
    draws = generator.rvs(*arrays, size=(400, 2, 3, 2), random_state=1)
    uniform = generator.cdf(draws, *arrays).reshape(400, -1)
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 1e-3
    assert len(np.unique(draws)) == draws.size
    assert np.isscalar(generator.rvs(*shapes)) and generator.rvs(*arrays, size=(0, 2, 1, 2)).shape == (
        0,
        2,
        1,
        2,
    )


@each
def test_nothing_falls_back_to_generic_numerics(generator, shapes, monkeypatch):
    monkeypatch.delattr(integrate, "quad")
    monkeypatch.delattr(optimize, "brentq")
    distribution = generator(*shapes)
    values = [getattr(distribution, method)(0.3) for method in AT_POINTS]
    assert np.isfinite(
        [*values, *distribution.stats("mvsk"), distribution.moment(7), distribution.entropy(), distribution.rvs()]
    ).all()


def test_invalid_shapes_give_nan_and_spoil_nothing_else():
    values = tesn.cdf(0.5, [1, np.nan, INF, 1, 1], 0, [0, 0, 0, 2, 1], 1)
    assert_array_equal(np.isnan(values), [False, True, True, True, True])
    assert_allclose(values[0], TESN(0, 1, 1, 0, 0, 1).cdf(0.5))
    assert np.isnan(
        [esn.mean(1, INF), fesn.moment(5, INF, 0, 0), esn.entropy(np.nan, 0), esn.expect(args=(INF, 0))]
    ).all()
    with pytest.raises(ValueError, match="Domain error"):
        tesn.rvs(0, 0, 1, -1)


def test_expect():
    assert_allclose(esn(0, 0, 1, 2).expect(np.exp), np.exp(3))
    tail = esn(0, 0, 1, 2).expect(lb=81, conditional=True)
    assert_allclose(tail, 1 + 2 * np.exp(stats.norm.logpdf(40) - stats.norm.logsf(40)))
    assert_allclose(esn(3, 1, 1, 2).expect(np.cos, ub=2), esn(3, 1, 1, 2).expect(np.cos, ub=2, limit=60))
    with pytest.raises(ValueError, match="scalars"):
        esn.expect(args=([1, 2], 0))


@each
def test_make_distribution(generator, shapes):
    named = {name: [value, value + 0.2] for name, value in zip(generator.shapes.split(", "), shapes, strict=True)}
    new, old = stats.make_distribution(generator)(**named), generator(**named)
    x = np.array([[0.3], [0.7], [-5.0], [np.nan]])
    for ours, theirs in (
        ("pdf", "pdf"),
        ("logcdf", "logcdf"),
        ("ccdf", "sf"),
        ("icdf", "ppf"),
        ("iccdf", "isf"),
    ):
        assert_allclose(getattr(new, ours)(x), getattr(old, theirs)(x))
    assert_allclose([new.mean(), new.variance(), new.skewness(), new.kurtosis() - 3], old.stats("mvsk"), rtol=1e-8)
    assert_allclose(new.entropy(), old.entropy())
    assert stats.kstest(old.cdf(new.sample(500, rng=0)).ravel(), "uniform").pvalue > 0.01
    broken = stats.make_distribution(generator)(**(named | {"lam": [shapes[0], np.nan]}))
    assert_array_equal(np.isnan([broken.cdf(0.5), broken.mean(), broken.sample(rng=0)]), [[False, True]] * 3)


@each
def test_probplot_and_stats_fit(generator, shapes):
    x = generator.rvs(*shapes, loc=5, scale=2, size=400, random_state=2)
    assert_allclose(stats.probplot(x, shapes, generator)[1], [2, 5, 1], atol=0.2)
    bounds = {name: (value, value) for name, value in zip(generator.shapes.split(", "), shapes, strict=True)}
    search = lambda f, **options: optimize.differential_evolution(f, seed=0, tol=1e-6, **options)  # noqa: E731
    found = stats.fit(generator, x, bounds | {"lam": (-9, 9), "loc": (5, 5), "scale": (2, 2)}, optimizer=search)
    fixed = {f"f{name}": value for name, (value, _) in bounds.items() if name != "lam"}
    assert_allclose(found.params, generator.fit(x, floc=5, fscale=2, **fixed), atol=0.01)


@each
def test_pickles_hold_plain_versioned_state(generator, shapes):
    distribution = pickle.loads(pickle.dumps(generator(*shapes, loc=1, scale=2)))
    assert distribution.entropy() == generator.entropy(*shapes, loc=1, scale=2)
    state = generator.__getstate__()
    assert set(state) == {"format", "arguments"}
    with pytest.raises(ValueError, match="later esndist"):
        distribution.dist.__setstate__(state | {"format": 99})


def log_likelihood(generator, parameters, lower, upper):
    distribution, exact = generator(*parameters), lower == upper
    return (
        distribution.logpdf(lower[exact]).sum()
        + np.log(distribution.cdf(upper[~exact]) - distribution.cdf(lower[~exact])).sum()
    )


@pytest.mark.parametrize(
    ("generator", "truth", "fixed", "censoring"),
    [
        (esn, (4, 2, 10, 2), "", None),
        (esn, (-3, 0, 1e9, 0.01), "tau", None),
        (esn, (3, 0, 10, 2), "tau", "left"),
        (esn, (-2, 1, 0, 1e-8), "tau loc", "interval"),
        (tesn, (2, 0, -1, 2, 10, 2), "tau", None),
        (tesn, (2, 0, -1, 2, 10, 2), "tau a b", None),
        (tesn, (-1, 0, 0, INF, 10, 2), "lam tau a b", "right"),
        (tesn, (1, 0.5, -1, 1, 10, 2), "lam tau loc scale", "left"),
        (tesn, (0, 0, 5, 6, 0, 1), "lam tau a b loc", None),
        (tesn, (0, 0, 5, 6, 0, 1), "lam tau a b scale", None),
        (fesn, (1, 3, 0, 0, 2), "tau loc", None),
        (fesn, (2, -1, 0, 5, 2), "lam tau", "right"),
        (fesn, (-1, 2.5, -0.7, 0, 1), "lam loc scale", None),
    ],
)
def test_fit_beats_a_simplex_that_starts_at_the_truth(generator, truth, fixed, censoring):
    lower = upper = x = generator.rvs(*truth, size=500, random_state=0)
    (low, high), width = np.quantile(x, [0.3, 0.7]), x.std() / 2
    if censoring == "left":
        lower, upper = np.where(x < low, -INF, x), np.maximum(x, low)
    elif censoring == "right":
        lower, upper = np.minimum(x, high), np.where(x > high, INF, x)
    elif censoring == "interval":
        lower, upper = np.floor(x / width) * width, np.floor(x / width + 1) * width
    data = stats.CensoredData.interval_censored(lower, upper) if censoring else x
    names = [*generator.shapes.split(", "), "loc", "scale"]
    held = {f"f{name}": truth[names.index(name)] for name in fixed.split()}
    found = generator.fit(data, **held)
    assert [found[names.index(name)] for name in fixed.split()] == list(held.values())
    with np.errstate(all="ignore"):
        simplex = stats.rv_continuous.fit(generator, data, *truth[:-2], loc=truth[-2], scale=truth[-1], **held)
    assert log_likelihood(generator, found, lower, upper) > log_likelihood(generator, simplex, lower, upper) - 1e-3


def test_fit_agrees_with_scipys_special_cases():
    x = stats.skewnorm.rvs(-3, 10, 2, size=5000, random_state=0)
    assert_allclose(np.delete(esn.fit(x, ftau=0), 1), stats.skewnorm.fit(x), rtol=1e-4)
    assert_allclose(esn.fit(x, flam=0), (0, 0, x.mean(), x.std()), atol=1e-5)
    censored = stats.CensoredData.right_censored(np.minimum(x, 9), x > 9)
    assert_allclose(esn.fit(censored, f0=0, fix_tau=0, floc=None)[2:], stats.norm.fit(censored), rtol=1e-4)


def test_free_limits_meet_the_data():
    x = tesn.rvs(1, 0, -1, 1, 1e6, 3, size=200, random_state=0)
    found = tesn.fit(x, flam=1, ftau=0)
    assert_allclose(tesn.support(*found), (x.min(), x.max()), rtol=0, atol=1e-7)
    assert np.isfinite(tesn.nnlf(found, x))


def test_fit_takes_starts_optimizers_and_moments():
    x, seen = esn.rvs(3, 0, 10, 2, size=300, random_state=0), []
    best = esn.fit(x, ftau=0)
    assert_allclose(esn.fit(x, -5, loc=14, scale=2, ftau=0), best, atol=1e-3)
    esn.fit(x, 1.0, scale=4, ftau=0, optimizer=lambda f, x0, args, disp: seen.append(x0) or x0)
    assert seen == [[1.0, best[2], 4]]
    matched = esn.stats(*esn.fit(x, flam=1, ftau=0, method="MM"))
    assert_allclose(matched, [x.mean(), x.var()], rtol=1e-3)


@pytest.mark.parametrize(
    ("generator", "data", "options", "error", "message"),
    [
        (esn, [], {}, ValueError, "empty"),
        (esn, [1, np.nan], {}, ValueError, "non-finite"),
        (esn, [2, 2, 2], {}, ValueError, "one distinct value"),
        (esn, [1, 2, 4], {"fscale": -1}, ValueError, "outside the range"),
        (esn, [1, 2, 4], {"flam": [1, 2]}, ValueError, "flam must be one number"),
        (esn, [1, 2, 4], {"flambda": 1}, TypeError, "Unknown arguments"),
        (fesn, [-1, 2, 4], {"floc": 0}, ValueError, "outside every support"),
        (tesn, [1, 2, 4], {"fa": 0, "fb": 1, "fscale": 1}, ValueError, "outside every support"),
        (tesn, [1, 2, 4], {"fa": 1, "fb": 0}, ValueError, "outside the range"),
    ],
)
def test_fit_refuses(generator, data, options, error, message):
    with pytest.raises(error, match=message):
        generator.fit(data, **options)


@pytest.mark.filterwarnings("ignore:lam diverges")
@pytest.mark.parametrize(
    ("generator", "fixed"),
    [
        (fesn, {"floc": 0, "flam": 0}),
        (tesn, {"fa": 0, "floc": 0}),
        (tesn, {"fa": 0, "fb": 2, "floc": 0}),
        (tesn, {"fa": 0, "fb": 2, "floc": 0, "fscale": 2}),
    ],
)
def test_data_may_lie_on_a_fixed_limit(generator, fixed):
    x = [0.0, 0.3, 0.5, 1.0, 1.2, 2.0, 4.0]
    assert np.isfinite(generator.nnlf(generator.fit(x, ftau=0, **fixed), x))


def test_fit_stops_a_runaway_lam_and_says_so():
    x = stats.halfnorm.ppf(np.linspace(0.01, 0.99, 50))
    with pytest.warns(ConvergenceWarning, match="lam diverges") as caught:
        lam, _, loc, scale = esn.fit(-x, ftau=0)
    assert caught[0].filename == __file__
    assert_allclose([lam, loc, scale], [-1000, -x[0], np.sqrt(np.mean((x - x[0]) ** 2))], rtol=0.01, atol=0.005)
    with pytest.warns(ConvergenceWarning) as caught:
        esn.fit(stats.exponnorm.ppf(np.linspace(0.001, 0.999, 500), 2) ** 3)
    assert any("tau is not identified" in str(warning.message) for warning in caught)


def test_fit_crosses_a_dip_to_a_higher_boundary():
    x = esn.ppf(np.linspace(0.03, 0.97, 15), 3, 0)
    regular = optimize.minimize(stats.skewnorm.nnlf, [2, 0, 1], (x,), method="Nelder-Mead")
    with pytest.warns(ConvergenceWarning, match="lam diverges"):
        assert esn.nnlf(esn.fit(x, ftau=0), x) < regular.fun - 0.2


@pytest.mark.parametrize(
    ("generator", "values", "fixed"),
    [(esn, (2, -1, 1, 3), {}), (tesn, (-2, 1, -3, 4, 1, 3), {"a": -3}), (fesn, (1, 2, 0, -2, 3), {"tau": 0})],
)
def test_starting_values_become_the_coordinates_that_give_them(generator, values, fixed):
    sample = SampleCoordinates(generator, stats.CensoredData([0.0, 1.0, 4.0], left=[2.0]), fixed, {})
    public = dict(zip(sample.names, values, strict=True))
    with np.errstate(all="ignore"):
        assert sample.public(sample.theta_of(public)) == pytest.approx(public)
