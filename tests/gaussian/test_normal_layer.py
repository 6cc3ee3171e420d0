"""The normal layer against mpmath, closed forms and its own optimality conditions."""

import mpmath as mp
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from esndist import ESN, TESN
from esndist.gaussian import elementary
from esndist.gaussian import special as normal
from esndist.gaussian.box import LOWER, TILT, UPPER, centre
from esndist.gaussian.legendre import MOST_NODES, NODES, WEIGHTS
from esndist.gaussian.nested import nested_moments
from esndist.gaussian.points import generator
from esndist.runtime.compiler import translation  # noqa: F401 (lets Numba compile helpers)

INF = np.inf


def mills_moment(u, power):
    u = mp.mpf(u)
    unit = 1 / (1 + u)
    return mp.quad(lambda s: (s * unit) ** power * mp.exp(-u * s * unit - (s * unit) ** 2 / 2), [0, 4, 16, 90]) * unit


@pytest.mark.parametrize(("kind", "tol", "largest"), [(np.float64, 2e-15, 690), (np.float32, 1e-6, 55)])
def test_special_functions_match_mpmath(kind, tol, largest):
    @numba.njit
    def evaluate(x, p, u):
        return elementary.exp(x), elementary.log(p), normal.upper_quantile(p), *normal.excess_moments(u)

    xs, us = np.linspace(-largest, largest, 23), np.append(0, np.geomspace(1e-3, 1e3, 22))
    with mp.workdps(30):
        for x, p, u in zip(kind(xs), kind(np.exp(-np.geomspace(0.7, largest, 23))), kind(us), strict=True):
            exp, log, quantile, *excess = evaluate(x, p, u)
            x, p, u = float(x), float(p), float(u)
            expected = [mp.exp(x), mp.log(p), *(mills_moment(u, power) for power in range(3))]
            assert_allclose([exp, log, *excess], np.array(expected, float), rtol=tol)
            assert_allclose(quantile, -special.ndtri(p), rtol=2 * tol, atol=2 * tol)


@pytest.mark.parametrize("n", range(1, MOST_NODES + 1, 7))
def test_legendre_rules_are_exact_to_their_degree(n):
    powers = np.arange(2 * n)
    assert_allclose(NODES[n] ** powers[:, None] @ WEIGHTS[n], (powers % 2 == 0) * 2 / (powers + 1), atol=5e-15)


def test_lattices_fill_every_pair_of_coordinates_evenly():
    nodes = np.outer(np.arange(4051), generator(4051, 12)) % 1
    bins = (4 * nodes).astype(int)
    counts = [np.bincount(4 * bins[:, i] + bins[:, j], minlength=16) for i in range(12) for j in range(i)]
    assert np.std(counts) < 0.3 * np.sqrt(4051 / 16)  # random points would give nearly 1


@pytest.mark.parametrize("rho", [-1 + 1e-8, -0.9, 0.0, 0.3, 0.999, 1 - 1e-8])
def test_bivariate_orthant_is_sheppards(rho):
    assert_allclose(ESN(0, [[1, rho], [rho, 1]]).cdf([0, 0]), np.arccos(-rho) / (2 * np.pi), rtol=2e-12)


@pytest.mark.parametrize("seed", range(4))
def test_trivariate_orthant_is_a_sum_of_arcsines(seed):
    r = np.corrcoef(np.random.default_rng(seed).normal(size=(3, 5)))
    expected = 1 / 8 + np.arcsin(r[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    assert_allclose(ESN(0, r).sf(np.zeros(3)), expected, rtol=2e-12)


@pytest.mark.parametrize(("p", "tol"), [(2, 2e-12), (3, 2e-12), (4, 2e-12), (5, 1e-5), (9, 2e-4), (30, 3e-3)])
def test_box_probability_with_one_common_factor(p, tol):
    rng = np.random.default_rng(p)
    load, a = rng.uniform(-0.9, 0.9, p), rng.normal(-0.7, 0.7, p)
    b, sd = np.where(rng.random(p) < 0.3, INF, a + rng.uniform(0.5, 3, p)), np.sqrt(1 - load**2)

    def given(f):
        return stats.norm.pdf(f) * np.prod(special.ndtr((b - load * f) / sd) - special.ndtr((a - load * f) / sd))

    expected = integrate.quad(given, -10, 10, epsabs=0, epsrel=1e-13, limit=200, points=[-2, 0, 2])[0]
    assert_allclose(ESN(0, np.outer(load, load) + np.diag(sd**2)).cdf(b, lower_limit=a), expected, rtol=tol)


def hard_box(seed, p):
    rng = np.random.default_rng(seed)
    loads = rng.normal(size=(p, rng.integers(1, p + 1)))
    Sigma = loads @ loads.T + np.eye(p) * 10.0 ** rng.choice([0, -2, -6])
    a = rng.normal(size=p) * np.sqrt(np.diag(Sigma)) * 10.0 ** rng.choice([0, 1, 3])
    b, kind = a + 10.0 ** rng.choice([1, 0, -6], p), rng.integers(3, size=p)
    lam, tau = rng.normal(size=p) * 10.0 ** rng.choice([0, 2, 4]), rng.normal() * 10.0 ** rng.choice([0, 2])
    return TESN(0, Sigma, lam, tau, np.where(kind == 1, -INF, a), np.where(kind == 2, INF, b))._engine.box()


@pytest.mark.parametrize("p", [2, 5, 40])
def test_the_mode_satisfies_the_optimality_conditions(p):
    for seed in range(30):
        box = hard_box(seed, p)
        (factor, limits), mode, log_peak, _ = centre(box)
        lower, upper, tilt = limits[0, [LOWER, UPPER, TILT]]
        assert np.all((lower <= 0) & (upper >= 0))
        assert np.all((tilt == 0) | (lower == 0) | (upper == 0))
        rise = -tilt * (np.maximum(lower, -1) + np.minimum(upper, 1))  # of the log integrand, into the box
        assert rise.max() <= 1e-6
        z = factor[0].T @ (tilt - box.limits[0, TILT])
        assert_allclose(factor[0] @ z, mode[0], atol=1e-13 * (1 + np.abs(tilt).sum()))
        assert_allclose(log_peak, -z @ z / 2 - box.limits[0, TILT] @ mode[0], rtol=1e-6)


@pytest.mark.parametrize(("p", "count"), [(2, 1500), (3, 300)])
def test_the_nested_rule_meets_its_a_priori_error_bound(p, count):
    for seed in range(count):
        box = centre(hard_box(seed, p)).box
        (_, mean, cov), (log_mass, true_mean, true_cov) = (
            nested_moments(box, 18.0, 2),
            nested_moments(box, 28.0, 2),
        )
        sd = np.sqrt(np.diagonal(true_cov[0]))
        errors = (
            (mean - true_mean) / sd,
            (cov - true_cov) / np.outer(sd, sd),
            nested_moments(box, 18.0, 0)[0] - log_mass,
        )
        assert max(np.abs(error).max() for error in errors) < np.exp(-18) / 0.7, seed
