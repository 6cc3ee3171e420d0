"""Fits of three or more responses, against the distributions' own adaptive integrals."""

import numpy as np
import pytest
from model_cases import differences, mixed, panel, simulated
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from esndist import ESN, TESN, AccuracyWarning, CensoredESN
from esndist.models.base import model as base_model

pytestmark = pytest.mark.filterwarnings("error")


def by_engines(lower, upper, exog, beta, Sigma, lam, tau=0.0):
    """Each row's log-likelihood and conditional mean."""
    loglikes, means = np.zeros(len(lower)), lower.copy()
    for i, (a, b, mu) in enumerate(zip(lower, upper, exog @ beta, strict=True)):
        esn, exact, rest = ESN(mu, Sigma, lam, tau), np.flatnonzero(a == b), a < b
        if len(exact):
            loglikes[i] = esn.marginal(list(exact)).logpdf(a[exact])
        if rest.any():
            esn = esn.conditional(list(exact), a[exact]) if len(exact) else esn
            box = TESN(esn.mu, esn.Sigma, esn.lam, esn.tau, a[rest], b[rest], tol=3e-5)
            loglikes[i], means[i, rest] = loglikes[i] + box.log_mass(), box.mean()
    return loglikes, means


@pytest.mark.parametrize(
    ("data", "shape"),
    [
        (panel(p=6), {"lam": 0}),
        (panel(), {}),
        (mixed(0, 100, [2, 1, 1, 0]), {"tau": -1}),
        (panel(p=3), {"lam": [2, 0, 1]}),
    ],
)
def test_llf_is_within_its_stated_error_and_impute_is_right(data, shape):
    results = CensoredESN.from_intervals(*data, **shape).fit(penalty="azzalini")
    loglikes, means = by_engines(*data, results.beta, results.Sigma, results.lam, results.tau)
    assert results.converged and np.isfinite(results.bse).all()
    assert abs(results.llf - loglikes.sum()) < results.mle_retvals["llf_error"] + 1e-4 < 0.011
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=1e-9)
    assert_allclose(results.impute(), means, atol=3e-3)
    assert ((data[0] <= results.impute()) & (results.impute() <= data[1])).all()


def test_the_estimate_and_its_errors_are_those_of_the_true_likelihood():
    lower, upper, exog = panel(n=60, p=4)
    results = CensoredESN.from_intervals(lower, upper, lam=0).fit()

    def loglike(params):
        rho = np.eye(4)
        rho[np.triu_indices(4, 1)] = rho.T[np.triu_indices(4, 1)] = params[8:]
        return by_engines(lower, upper, exog[:, :1], params[None, :4], rho * np.outer(params[4:8], params[4:8]), 0)[
            0
        ].sum()

    cov = results.cov_params()
    for j in 0, 5, 12:  # along a column of the covariance, the curvature is one over a variance
        up, centre, down = (loglike(results.params + step * cov[j] / results.bse[j]) for step in (0.1, 0, -0.1))
        assert abs(up - down) / 0.2 < 0.01
        assert (2 * centre - up - down) / 0.01 == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("k", [1, 8])
def test_the_hessian_matches_differences_with_few_or_many_covariates(k):
    lower, upper, _ = panel(p=3)
    exog = np.column_stack([np.ones(80), np.random.default_rng(0).normal(size=(80, k - 1))])
    results = CensoredESN.from_intervals(lower, upper, exog, lam=0).fit()
    expected = np.linalg.inv(-differences(results.model.score, results.params))
    assert_allclose(results.bse, np.sqrt(expected.diagonal()), rtol=1e-3)


def test_the_same_bits_at_any_thread_count(monkeypatch):
    found = []
    for threads, blas in ("1", 1), ("2", 2), ("5", 2):
        monkeypatch.setenv("ESNDIST_NUM_THREADS", threads)
        with threadpool_limits(blas, user_api="blas"):
            fits = [CensoredESN.from_intervals(*data, lam=0).fit() for data in (panel(n=300, p=14), mixed(0, 9000))]
        found.append(np.concatenate([[*fit.params, *fit.bse, *fit.llf_history] for fit in fits]))
    assert_array_equal(found[0], found[1])
    assert_array_equal(found[0], found[2])


def test_row_order_and_units_do_not_matter():
    (lower, upper, exog), order, units = panel(), np.random.default_rng(0).permutation(80), np.geomspace(1e-4, 1e4, 5)
    usual = CensoredESN.from_intervals(lower, upper, exog).fit(penalty="azzalini")
    other = CensoredESN.from_intervals(lower[order] * units, upper[order] * units, exog[order]).fit(penalty="azzalini")
    assert_allclose(other.beta / units, usual.beta, atol=1e-6)
    assert_allclose(other.impute() / units, usual.impute()[order], atol=1e-6)


def test_thin_intervals_missing_rows_and_far_outliers():
    lower, upper, exog = panel(p=3)
    exact = lower == upper
    upper[exact] += np.resize([1e-12, 1e-7, 1e-5, 0], exact.sum())
    lower[:3], upper[:3] = [[-np.inf] * 3, [-np.inf, 40, 1], [-np.inf] * 3], [[np.inf] * 3, [-40, np.inf, 1], [-60] * 3]
    params = np.array([1, 1, 2, 0, 3, -0.5, 1, 1, 1, 0.4, 0.4, 0.4, 1, 2, -1])
    expected = by_engines(lower, upper, exog, params[:6].reshape(3, 2).T, 0.6 * np.eye(3) + 0.4, params[12:])[0]
    assert_allclose(CensoredESN.from_intervals(lower, upper, exog).loglikeobs(params), expected, atol=1e-5)


def test_the_summary_gives_the_error_and_one_that_matters_warns(monkeypatch):
    model = CensoredESN.from_intervals(*panel(n=200, p=10, share=0.7), lam=0)
    results = model.fit()
    error = results.mle_retvals["llf_error"]
    assert f"leave an error of up to {error:.1g} in" in results.summary().as_text()
    monkeypatch.setattr(base_model, "_MATTERS", error / 2)
    for call in model.fit, lambda: model.loglike(results.params):
        with pytest.warns(AccuracyWarning, match="leave an error") as caught:
            call()
        assert caught[0].filename == __file__


def test_responses_that_are_almost_the_same():
    y, exog = simulated(lam=[1, 1])
    triplets = np.column_stack([y, y[:, 1] + 1e-4 * np.random.default_rng(0).standard_normal(200)])
    results = CensoredESN(triplets, exog, left=1, lam=0).fit()
    assert results.converged and results.params[-1] == pytest.approx(1 - 0.7e-8, abs=3e-9)


def test_a_huge_bound_is_infinite():
    lower, upper, exog = panel(p=3)
    lower[:9, 0], upper[:9, 0] = -np.inf, np.inf
    usual, huge = (CensoredESN.from_intervals(f(lower), f(upper), exog, lam=0).fit() for f in (np.array, np.nan_to_num))
    assert huge.llf == pytest.approx(usual.llf, abs=1e-4)


def test_a_fit_that_starts_at_its_maximum_needs_no_step():
    results = CensoredESN.from_intervals(*panel(), lam=0).fit()
    assert_allclose(results.model.fit(results.params, maxiter=0).bse, results.bse, rtol=1e-3)
