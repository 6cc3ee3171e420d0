"""EST, TEST and FEST: against quadrature of the density, scipy's t, and the ESN as nu grows."""

import json
import pickle
from itertools import pairwise
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
import strategies as some
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats

import esndist
from esndist import EST, FEST, TESN, TEST
from esndist.mixing.student import StudentScale
from esndist.mixing.trapezoid import trapezoid_step

INF = np.inf
KNOWN = json.loads((Path(__file__).parents[1] / "data" / "student.json").read_text("utf-8"))
PAIR = [0.3, -0.2], [[1.5, 0.5], [0.5, 1.0]], [3.0, -1.0], -0.5
degrees = st.one_of(st.sampled_from([0.5, 1.0, 2.0, 4.0, 1e6]), some.magnitudes(0.1, 300))


def density(x, mu, Sigma, lam, tau, nu):
    """The definition, with the symmetric root."""
    z, p = (x - np.asarray(mu)) @ linalg.inv(linalg.sqrtm(Sigma)), len(mu)
    skew = special.stdtr(nu + p, (tau + z @ lam) * np.sqrt((nu + p) / (nu + (z * z).sum(axis=-1))))
    return stats.multivariate_t.pdf(x, mu, Sigma, nu) * skew / special.stdtr(nu, tau / np.sqrt(1 + np.dot(lam, lam)))


def grid(lower, upper, panels=60):
    """Gauss-Legendre in asinh(x), so far out that what is left of a tail of power 2 is 1e-13."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    ends = np.arcsinh(np.clip(np.arcsinh([lower, upper]), -16, 16) * 2)
    cuts = np.sinh(np.linspace(*ends, panels + 1)) / 2
    v, w = (
        np.concatenate(part)
        for part in zip(
            *[((a + b + (b - a) * nodes) / 2, (b - a) * weights / 2) for a, b in pairwise(cuts)], strict=True
        )
    )
    return np.sinh(v), w * np.cosh(v)


def over_box(arguments, nu, a, b):
    (x, wx), (y, wy) = map(grid, a, b)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, np.outer(wx, wy).ravel() * density(points, *arguments, nu)


@pytest.mark.parametrize("known", KNOWN, ids=[known["name"] for known in KNOWN])
def test_the_reference_cases(known):
    given = [np.array(known[name], float) for name in ("mu", "Sigma", "lam", "tau", "a", "b") if name in known]
    X, sd = getattr(esndist, known["family"])(*given, nu=known["nu"]), np.sqrt(np.diag(known["cov"]))
    tol = some.default_tolerance(known["p"] if known["family"] == "TEST" else 1)
    assert (np.abs(X.mean() - known["mean"]) <= tol * sd + 4 * np.spacing(np.abs(known["mean"]))).all()
    assert (np.abs(X.cov() - known["cov"]) <= tol * np.outer(sd, sd)).all()
    assert known["family"] == "FEST" or abs(X.log_mass() - known["log_mass"]) <= tol


@pytest.mark.parametrize(
    ("x", "nu"), [(-1e200, 0.3), (-40.0, 1e6), (-31.0, 2.0), (-3.0, 7.5), (8.0, 60.0), (-1e4, 900.0)]
)
def test_the_log_of_students_cdf(x, nu):
    with mp.workdps(40), np.errstate(all="ignore"):
        density = lambda t: (1 + t * t / nu) ** (-mp.mpf(nu + 1) / 2) / mp.beta(0.5, nu / 2) / mp.sqrt(nu)  # noqa: E731
        size, step = mp.mpf(abs(x)), 1 / min(nu, x * min(abs(x), 1e9) * np.sign(x))
        tail = mp.quad(
            lambda v: size * mp.exp(v) * density(size * mp.exp(v)) / density(size) / size,
            np.array([0, 2, 9, 30, 90]) * step,
        )
        tail *= density(size) * size
        assert StudentScale(nu).log_cdf(np.array([x]))[0] == pytest.approx(
            float(mp.log(tail if x < 0 else 1 - tail)), rel=1e-12
        )


@pytest.mark.parametrize("shape", [0.6, 3.0, 500.0])
def test_the_step_has_the_error_that_it_plans_for(shape):
    assert 2 * abs(mp.gamma(shape + 2j * mp.pi / trapezoid_step(shape, 1e-8)) / mp.gamma(shape)) == pytest.approx(
        1e-8, rel=0.2
    )


@given(degrees, some.signed(some.magnitudes(1e-2, 30)), some.magnitudes(1e-8, 0.5))
def test_students_t(nu, z, q):
    X, t, x = EST(3.0, 4.0, nu=nu), stats.t(nu, 3.0, 2.0), 3 + 2 * z
    assert_allclose(
        [X.logpdf(x), X.logcdf(x), X.logsf(x)], [t.logpdf(x), t.logcdf(x), t.logsf(x)], rtol=1e-8, atol=1e-13
    )
    assert_allclose([t.cdf(X.ppf(q)), t.sf(X.isf(q))], q, rtol=1e-9)
    assert_allclose(X.stats("mv"), t.stats("mv"), rtol=1e-9)
    assert_allclose(X.stats("sk"), t.stats("sk"), rtol=1e-7, atol=1e-8)
    assert_allclose(FEST(0.0, 4.0, nu=nu).sf(abs(z)), 2 * stats.t.sf(abs(z) / 2, nu), rtol=1e-9)


@pytest.mark.parametrize("nu", [0.7, 3.0, 1e6])
def test_the_multivariate_t(nu):
    Sigma, x = 0.5 + 0.5 * np.eye(3), np.array([[0.3, -2.0, 1.0], [1e3, 0.0, -40.0]])
    X = EST(np.zeros(3), Sigma, nu=nu)
    assert_allclose(X.logpdf(x), stats.multivariate_t.logpdf(x, shape=Sigma, df=nu), rtol=1e-9)
    assert X.sf(np.zeros(3)) == pytest.approx(1 / 4, rel=1e-9)  # an orthant does not depend on nu
    assert nu < 2 or np.allclose(X.cov(), Sigma * nu / (nu - 2), rtol=1e-9, atol=0)


@given(some.ordinary(dims=[1, 2, 3]), st.sampled_from([1e13, 1e40, INF]))
def test_a_large_nu_gives_the_esn(case, nu):
    normal, X = case.frozen(), getattr(esndist, case.family[:-1] + "T")(*case.arguments(), nu=nu)
    sd, x = normal.std(), normal.mean()
    assert_allclose((X.mean() - x) / sd, 0, atol=2e-9)
    assert_allclose((X.cov() - normal.cov()) / np.outer(sd, sd), 0, atol=2e-9)
    assert_allclose([X.logpdf(x), X.logcdf(x)], [normal.logpdf(x), normal.logcdf(x)], rtol=0, atol=2e-9)
    assert_allclose(X.moment([2] * case.p), normal.moment([2] * case.p), rtol=2e-8)


@settings(max_examples=settings().max_examples // 3)
@given(degrees, some.reals(-3, 2), some.magnitudes(0.1, 50), st.sampled_from(["both", "one open", "two open"]))
def test_moments_and_probabilities_are_those_of_the_density(nu, start, width, sides):
    a, b = [start, -INF if sides != "both" else -1.0], [INF if sides == "two open" else start + width, 1.5]
    nu = nu + {"both": 0, "one open": 4, "two open": 6}[sides]  # so that the grid holds the moments
    X, (x, w) = TEST(*PAIR, a, b, nu=nu), over_box(PAIR, nu, a, b)
    mean, cov, sd = w @ x / w.sum(), np.cov(x.T, aweights=w, ddof=0), X.std()
    assert X.mass() == pytest.approx(w.sum(), rel=2e-9)
    assert_allclose((X.mean() - mean) / sd, 0, atol=2e-9)
    assert_allclose((X.cov() - cov) / np.outer(sd, sd), 0, atol=2e-9)
    third = w @ ((x - mean) ** [2, 1]).prod(axis=1) / w.sum()
    assert X.moment([2, 1], central=True) == pytest.approx(third, rel=1e-7, abs=1e-7 * sd[0] ** 2 * sd[1])
    assert X.pdf(mean) == pytest.approx(density(mean, *PAIR, nu) / w.sum(), rel=2e-9)
    assert X.cdf(mean) == pytest.approx(over_box(PAIR, nu, a, mean)[1].sum() / w.sum(), rel=2e-9)
    y, along = grid(a[1], b[1])
    line = density(np.column_stack([mean[0] + 0 * y, y]), *PAIR, nu)
    assert X.marginal_pdf(mean[0], 0) == pytest.approx(along @ line / w.sum(), rel=2e-9)


def test_whole_and_folded_moments_are_those_of_the_density():
    quadrants = [([u, v], [u * 0 if u else INF, v * 0 if v else INF]) for u in (0, -1) for v in (0, -1)]
    parts = [over_box(PAIR, 9.0, np.where(np.array(a) < 0, -INF, 0), b) for a, b in quadrants]
    x, w = (np.concatenate(part) for part in zip(*parts, strict=True))
    for X, y in (EST(*PAIR, nu=9), x), (FEST(*PAIR, nu=9), np.abs(x)):
        for method in "auto", "integration":
            assert_allclose(X.mean(method=method), w @ y, rtol=1e-8)
            assert_allclose(X.cov(method=method), np.cov(y.T, aweights=w, ddof=0), rtol=1e-8)
        assert_allclose(
            X.moments([2, 1]), np.einsum("i,ij,ik", w, y[:, :1] ** [0, 1, 2], y[:, 1:] ** [0, 1]), rtol=1e-7
        )
    assert FEST(*PAIR, nu=9).cdf([1, 2]) == pytest.approx(over_box(PAIR, 9.0, [-1, -2], [1, 2])[1].sum(), rel=1e-9)


@pytest.mark.parametrize("nu", [2.001, 2.3, 1.0001])
def test_a_moment_that_barely_exists(nu):
    """The half t, whose mean is ``2 nu density(0) / (nu - 1)``."""
    X, mean = TEST(0.0, 1.0, a=0.0, nu=nu), 2 * nu * stats.t.pdf(0, nu) / (nu - 1)
    assert_allclose([X.mean(), X.var()], [mean, nu / (nu - 2) - mean**2 if nu > 2 else INF], rtol=1e-9)
    assert_allclose([X.moment(1), X.expect()], mean, rtol=1e-8)


def test_a_wide_box_has_every_moment():
    X = TEST(0.0, 1.0, a=-1e12, b=1e12, nu=1)
    assert X.var() == pytest.approx(1e12 / np.arctan(1e12) - 1, rel=1e-9)
    assert np.isfinite(X.moment(12))


def test_which_moments_exist():
    Sigma = 0.3 + 0.7 * np.eye(3)
    X = TEST(0, Sigma, 1.0, a=[0, 0, -INF], b=[1, INF, 0], nu=0.5)  # one coordinate with two limits: orders below 1.5
    assert np.isfinite(X.mean()).all() and np.isfinite(X.cov()[0]).all() and np.isfinite(X.moment([5, 1, 0]))
    assert_array_equal(X.cov()[1:, 1:], [[INF, -INF], [-INF, INF]])
    assert [X.moment([0, 2, 0]), X.moment([1, 1, 1]), X.moment([0, 0, 3])] == [INF, -INF, -INF]
    Y = TEST(0, Sigma, a=[0, -INF, -INF], b=[INF, 0, INF], nu=1)
    assert_array_equal(Y.mean(), [INF, -INF, INF])
    assert np.isnan(Y.cov()).all() and np.isnan([Y.moment([0, 0, 1]), Y.moment([2, 0, 0], central=True)]).all()
    assert np.isfinite(Y.error_estimate())
    cauchy = EST(0.0, 1.0, nu=1)
    assert FEST(0.0, 1.0, nu=1).mean() == cauchy.expect(abs) == cauchy.expect(np.square) == INF
    assert np.isnan(cauchy.expect())


@given(degrees, some.signed(some.magnitudes(0.1, 100)), some.reals(-3, 3), st.integers(0, 5), some.seeds)
def test_draws_follow_the_cdf(nu, lam, tau_tilde, kind, seed):
    arguments = 1.0, 4.0, lam, tau_tilde * np.hypot(1, lam)
    limits = [(-INF, INF), (-1.0, 3.0), (1e4, INF), (-INF, -50.0), (7.0, 7.0 + 1e-6)]
    X = FEST(*arguments, nu=nu) if kind == 5 else TEST(*arguments, *limits[kind], nu=nu)
    x = X.rvs(400, random_state=seed)
    assert np.isfinite(X.logpdf(x)).all() and stats.kstest(X.cdf(x), "uniform").pvalue > 1e-6


@pytest.mark.parametrize(("p", "start"), [(2, 0.0), (3, 300.0), (8, 2.0)])
def test_draws_of_many_coordinates(p, start):
    X, n = TEST(0, 0.4 + 0.6 * np.eye(p), 1.0, -1.0, start, [2 * start + 1] + [INF] * (p - 1), nu=7), 4000
    x = X.rvs(n, random_state=0)
    assert (x >= start).all() and (np.abs(x.mean(axis=0) - X.mean()) < 4 * X.std() / n**0.5).all()
    corner = np.quantile(x, 0.8, axis=0)
    assert stats.binomtest(int((x <= corner).all(axis=1).sum()), n, X.cdf(corner)).pvalue > 1e-4


@pytest.mark.parametrize(
    "X",
    [EST(1.0, 4.0, 30.0, -20.0, nu=3.5), TEST(0.0, 1.0, -2.0, 1.0, 1e3, INF, nu=6), FEST(-1.0, 2.0, 2.0, 1.0, nu=5)],
    ids=repr,
)
def test_the_univariate_methods(X):
    q = np.array([1e-40, 1e-5, 0.3, 0.5])
    assert_allclose(X.sf(X.isf(q)), q, rtol=1e-9)
    assert_allclose(X.cdf(X.ppf(q[1:])), q[1:], rtol=1e-7)
    assert_allclose([X.expect(), X.expect(np.square)], X.moments(2)[1:], rtol=1e-8)
    assert X.expect(lambda _: 1.0, lb=X.isf(1e-30)) == pytest.approx(1e-30, rel=1e-8)
    assert X.entropy() == pytest.approx(X.expect(lambda x: -X.logpdf(x)), abs=1e-8)
    many = np.linspace(1e-4, 1 - 1e-4, 1501)  # enough for the tables
    x = X.ppf(many)
    assert_allclose(X.cdf(x), many, rtol=1e-9)
    assert_allclose(X.sf(x[::100]), 1 - many[::100], rtol=1e-9)


def test_entropy_and_a_very_far_tail():
    assert EST(0.0, 4.0, nu=0.8).entropy() == pytest.approx(stats.t(0.8, 0, 2).entropy(), abs=1e-9)
    cauchy = EST(0.0, 1.0, nu=1)
    assert_allclose([cauchy.sf(1e200), cauchy.ppf(1e-200)], [1e-200 / np.pi, -1e200 / np.pi], rtol=1e-9)


def test_derived_distributions():
    X, x = EST(*PAIR, nu=2.5), np.array([1.7, -0.4])
    given, first = X.conditional([0], x[:1]), X.marginal([0])
    assert given.nu == 3.5 and first.pdf(x[:1]) * given.pdf(x[1:]) == pytest.approx(X.pdf(x), rel=1e-12)
    y, weights = grid(-INF, INF)
    assert first.pdf(x[:1]) == pytest.approx(weights @ X.pdf(np.column_stack([x[0] + 0 * y, y])), rel=1e-9)
    A = np.array([[1.0, 2.0], [-1.0, 0.5]])
    assert X.affine(A, 1.0).pdf(A @ x + 1) == pytest.approx(X.pdf(x) / 2.5, rel=1e-12)
    assert (X.truncate(0, 1).nu, X.fold().nu, EST.from_azzalini(*X.to_azzalini(), nu=2.5).nu) == (2.5,) * 3
    with pytest.raises(ValueError, match="one at a time"):
        X.conditional([0], [[0.0], [1.0]])


def test_values_from_rs_sn():
    """From dst, pst, qst, st.cumulants, dmst, pmst, mean and vcov in sn 2.1.0."""
    X, Y, x = EST.from_azzalini(0.5, 4.0, 3.0, nu=4.5), EST.from_azzalini(0.5, 4.0, 3.0, nu=4), [-2, 0.7, 30]
    assert_allclose(X.pdf(x), [1.13316080465386e-03, 2.34028500071990e-01, 8.32455448515774e-06], rtol=1e-12)
    assert_allclose(Y.cdf(x), [9.84251045869174e-04, 1.44542845429424e-01, 9.99877102724004e-01], rtol=1e-11)
    assert_allclose([Y.ppf(0.9), *X.stats()], [4.76114007891352, 2.34202929622705, 3.80692807184126], rtol=1e-11)
    Z = EST.from_azzalini([0.5, -1], [[4, 1.2], [1.2, 1]], [3, -1], nu=5)
    assert_allclose([Z.pdf([1, -0.5]), Z.cdf([3, 0])], [0.1019329286343, 0.640683331920805], rtol=1e-10)
    assert_allclose(Z.mean(), [2.174554334012759, -0.720907610997873], rtol=1e-11)
    assert_allclose(Z.cov()[np.triu_indices(2)], [3.86253444910575, 1.53264463040651, 1.58877410506775], rtol=1e-11)


def test_batches():
    a, tau = np.array([[0.0, -INF], [40.0, 0.0], [-1.0, -1.0]]), np.array([[0.5], [-4.0]])
    X = TEST(*PAIR[:3], tau, a, [50.0, INF], nu=3)
    assert X.rvs(2, 0).shape == (2, 2, 3, 2) and TEST(np.empty((0, 2)), *PAIR[1:], a=0, nu=3).cov().shape == (0, 2, 2)
    for i, j in np.ndindex(2, 3):
        alone = TEST(*PAIR[:3], tau[i, 0], a[j], [50.0, INF], nu=3)
        for method in "mean", "var", "log_mass":
            assert_allclose(getattr(X, method)()[i, j], getattr(alone, method)(), rtol=2e-9)
        assert X.cdf([45.0, 3.0])[i, j] == pytest.approx(alone.cdf([45.0, 3.0]), rel=2e-9)


def test_pickles():
    stored = pickle.loads((Path(__file__).parents[1] / "data" / "heavy-1.pickle").read_bytes())
    fresh = EST(*PAIR, nu=4.5), TEST(*PAIR, 0.0, 2.0, nu=1, tol=1e-7), FEST(1.0, 2.0, nu=INF)
    fresh += (esndist.ESN(*PAIR).constrain([[1, 0], [0, 1], [-1, -1]], [0, 0, -1]),)
    for old, new in zip(stored, fresh, strict=True):
        assert repr(old) == repr(new) == repr(pickle.loads(pickle.dumps(new)))
        assert_array_equal(old.mean(), new.mean())


def test_an_infinite_nu_is_the_esn_itself():
    assert_array_equal(TEST(*PAIR, 0.0, nu=INF).rvs(3, 0), TESN(*PAIR, 0.0).rvs(3, 0))


@pytest.mark.parametrize("nu", [0.0, -1.0, np.nan, [3.0, 4.0], "4", None])
def test_a_bad_nu(nu):
    with pytest.raises(ValueError, match="nu must"):
        EST(0.0, 1.0, nu=nu)


def test_the_formulas_of_the_esn_do_not_apply():
    with pytest.raises(ValueError, match="'auto', 'integration'"):
        EST(0.0, 1.0, nu=4).mean(method="recurrence")


@pytest.mark.parametrize("X", [EST(0.0, 1.0, 3.0, nu=1), TEST(*PAIR, a=[0, -INF], nu=0.8), FEST(*PAIR, nu=3)], ids=repr)
def test_plots_show_the_bulk(X):
    assert np.ptp(X.plot().get_xlim()) < 500


@given(some.ordinary("TESN", dims=[1, 2, 3, 4]), degrees)
def test_the_fast_path_agrees_with_integration(case, nu):
    X, other = TEST(*case.arguments(), nu=nu), TEST([case.mu], *case.arguments()[1:], nu=nu)
    assert_array_equal(X.cov(), other.cov()[0])
    sd, pair = X.std(), TEST([case.mu] * 2, *case.arguments()[1:], nu=nu)  # a batch never takes that route
    assert X.log_mass() == pytest.approx(pair.log_mass()[0], abs=case.tol)
    if np.isfinite(sd).all():
        assert_allclose((X.mean() - X.mean(method="integration")) / sd, 0, atol=case.tol)
        assert_allclose((X.cov() - X.cov(method="integration")) / np.outer(sd, sd), 0, atol=case.tol)


def test_ordinary_distributions_take_the_fast_path_and_tau_selects_without_lam():
    X = TEST(*PAIR[:2], 0.0, -2.0, [0.0, -INF], [2.0, 1.0], nu=4)
    assert np.isfinite(X.cov()).all() and "_engine" not in vars(X)
    assert X.mass() == pytest.approx(over_box((*PAIR[:2], [0.0, 0.0], -2.0), 4, X.a, X.b)[1].sum(), rel=1e-9)
