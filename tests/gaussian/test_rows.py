"""Censored and missing normal rows on fixed lattices, against the adaptive engines and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from esndist import TESN
from esndist.gaussian.rows import propose_rows, row_moments

INF = np.inf


def table(seed, m, n=12, closeness=0.5):
    """A factor, and rows with exact, one-sided, interval and missing cells."""
    rng = np.random.default_rng(seed)
    factor = np.tril(rng.normal(size=(m, m)), -1) + np.diag([*rng.uniform(0.7, 1.5, m - 1), closeness])
    y, kind = rng.standard_normal((n, m)) @ factor.T, rng.integers(5, size=(n, m))
    lower = np.choose(kind, [y, -INF, y - rng.random((n, m)), y - 0.3, -INF])
    upper = np.choose(kind, [y, y + rng.random((n, m)), INF, y + 0.5, INF])
    return factor, lower, upper


def integrator(factor, lower, upper, size_index, smoothing=0.0):
    proposal = propose_rows(factor[None], lower, upper)
    rule = proposal.rule(np.full(len(lower), size_index), np.random.default_rng(0).random(lower.shape), smoothing)
    return lambda factor, lower, upper, n_covs: row_moments(factor[None], lower, upper, proposal, rule, n_covs)


def by_engines(Sigma, lower, upper):
    exact, rest = lower == upper, lower < upper
    slope = np.linalg.solve(Sigma[np.ix_(exact, exact)], Sigma[np.ix_(exact, rest)]).T
    loglike = stats.multivariate_normal.logpdf(lower[exact], cov=Sigma[np.ix_(exact, exact)]) if exact.any() else 0.0
    mean, cov = lower.copy(), np.zeros_like(Sigma)
    if rest.any():
        given = Sigma[np.ix_(rest, rest)] - slope @ Sigma[np.ix_(exact, rest)]
        box = TESN(slope @ lower[exact], given, a=lower[rest], b=upper[rest])
        loglike, mean[rest], cov[np.ix_(rest, rest)] = loglike + box.log_mass(), box.mean(), box.cov()
    return loglike, mean, cov


@given(st.integers(0, 10_000), st.integers(2, 5))
def test_likelihoods_and_moments_match_the_engines(seed, m):
    factor, lower, upper = table(seed, m)
    run = integrator(factor, lower, upper, 5)
    expected = [np.array(part) for part in zip(*map(by_engines, [factor @ factor.T] * 12, lower, upper), strict=True)]
    for found, known in zip(run(factor, lower, upper, 12), expected, strict=True):
        assert_allclose(found, known, atol=3e-4)
    assert_allclose(run(factor, lower, upper, 0)[1], expected[1], atol=3e-4)
    assert_allclose(run(factor, lower, upper, 1)[2][0], run(factor, lower, upper, 12)[2].sum(axis=0), atol=1e-10)


@given(st.integers(0, 10_000), st.integers(2, 9), st.sampled_from([0, 2]), st.sampled_from([(0.5, 0.0), (0.03, 0.2)]))
def test_the_moments_are_the_exact_gradient_of_the_estimate(seed, m, size_index, sharpness):
    """The gradient is exact even on 31 nodes, where the moments are some way from the true moments."""
    (closeness, smoothing), rng = sharpness, np.random.default_rng(seed)
    factor, lower, upper = table(seed, m, closeness=closeness)
    run, inverse = integrator(factor, lower, upper, size_index, smoothing), np.linalg.inv(factor)
    _, means, (cov,) = run(factor, lower, upper, 1)
    shift, change = rng.normal(size=m), np.tril(rng.normal(size=(m, m)))

    def loglike(h):  # of factor (I + h change) z + h factor shift
        return run(factor + h * factor @ change, lower - h * factor @ shift, upper - h * factor @ shift, 1)[0].sum()

    square = inverse @ (cov + means.T @ means) @ inverse.T - len(lower) * np.eye(m)
    slope = means.sum(axis=0) @ inverse.T @ shift + (square * change).sum()
    assert (loglike(1e-7) - loglike(-1e-7)) / 2e-7 == pytest.approx(slope, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("rho", [-0.7, 0.6])
@pytest.mark.parametrize("far", [8, 45, 1000])
def test_cells_far_in_the_tail(far, rho):
    Sigma = np.array([[1, rho, 0.1], [rho, 1, 0.2], [0.1, 0.2, 1]])
    factor, lower, upper = np.linalg.cholesky(Sigma), np.array([[far, 0.8 * far, -INF]]), np.array([[INF, far, 0.0]])
    (loglike,), (mean,), (cov,) = integrator(factor, lower, upper, 3)(factor, lower, upper, 1)
    expected = by_engines(Sigma, lower[0], upper[0])
    sd = np.sqrt(expected[2].diagonal())
    assert loglike == pytest.approx(expected[0], abs=1e-6)
    assert_allclose((mean - expected[1]) / sd, 0, atol=1e-4)
    assert_allclose(cov, expected[2], atol=1e-6)


def test_each_row_may_have_its_own_factor():
    (one, lower, upper), other = table(0, 4, n=2), table(1, 4)[0]
    factors, offsets = np.array([one, other]), np.full((2, 4), 0.3)
    proposal = propose_rows(factors, lower, upper)
    found = row_moments(factors, lower, upper, proposal, proposal.rule(np.array([4, 4]), offsets, 0.0), 0)[0]
    assert_allclose(
        found, [by_engines(f @ f.T, a, b)[0] for f, a, b in zip(factors, lower, upper, strict=True)], atol=1e-5
    )
