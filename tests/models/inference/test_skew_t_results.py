"""What the results of both models offer with a finite `nu`."""

import pickle

import numpy as np
import pytest
from mixed_cases import bounds, design, model_of, quietly, visits
from model_cases import FIXTURES, mixed
from numpy.testing import assert_allclose
from scipy import stats
from skew_t_cases import given_exact, integral, simulated, slopes
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import EST, CensoredESN


def at(model, params):
    """Results with exactly these parameters."""
    return quietly(model, params, maxiter=0)


@pytest.fixture(scope="module")
def fit():
    y, exog = simulated(0, 120, (0.0,), 3.0)
    return CensoredESN(y[:, 0], exog, left=0, lam=0, nu="free").fit()


@pytest.mark.parametrize(("lam", "tau", "nu"), [(0, 0, 3), (3, -1, 1.5), (0, 1, 4)])
@pytest.mark.parametrize("log", [False, True])
def test_predictions_against_quadrature(lam, tau, nu, log):
    back = np.exp if log else np.asarray
    args = (0.8, 1.5 * np.exp(0.2) / np.sqrt(2), lam, tau, nu)
    model = CensoredESN(np.arange(1.0, 9), lam=lam, tau=tau, nu=nu, log=log, exog_scale=np.arange(8) % 2)

    def predict(which, **given):
        return model.predict([0.5, 1.5, 0.2], [1], which, offset=[0.3], var_weights=[2], exog_scale=[1], **given)[0]

    below, above = integral(-np.inf, 0.0, *args), integral(9.0, np.inf, *args)
    limits = {"left": back(0.0), "right": back(9.0)}
    assert_allclose(predict("prob_censored", **limits), below + above, rtol=1e-8)
    assert_allclose(predict("exceedance", threshold=back(9.0)), above, rtol=1e-8)
    assert_allclose(predict("quantile", q=below), back(0.0), atol=1e-7)
    observed = back(0.0) * below + integral(0.0, 9.0, *args, back) + back(9.0) * above
    assert_allclose(predict("observed", **limits), observed, rtol=1e-8)
    if log:
        for which in ("mean", "observed"):
            with pytest.raises(ValueError, match=r"mean does not exist.*quantile"):
                predict(which)
    else:
        assert_allclose(predict("mean"), integral(-np.inf, np.inf, *args, back), rtol=1e-8)


def test_no_mean_up_to_one_degree_of_freedom():
    results = CensoredESN([0, 0, 1, 2, 4, 3, 9], left=0, lam=0, nu=1).fit()
    with pytest.raises(ValueError, match="nu = 1 is not above 1"):
        results.predict()
    with pytest.warns(ValueWarning, match="2 censored or missing cell"):
        assert (results.impute()[:2] == -np.inf).all()
    assert "the mean does not exist" in results.summary().as_text()
    assert results.plot_diagnostics(random_state=0).axes[1].get_xlabel() == "row"
    distribution = stats.cauchy(*results.params)
    expected = distribution.expect(lambda y: y, lb=0, ub=5) + 5 * distribution.sf(5)
    assert_allclose(results.predict([1], "observed", left=0, right=5), expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:with nu = ")
@pytest.mark.parametrize("log", [False, True])
def test_imputed_means_against_quadrature(log):
    lower, upper, exog = mixed(3, 30, (2.0, -1.0))
    back, params = np.exp if log else np.asarray, np.array([1, 1, 2, -0.5, 1.1, 0.9, 0.4, 2, -1])
    results = at(CensoredESN.from_intervals(back(lower), back(upper), exog, tau=0.5, nu=3, log=log), params)
    imputed, rows = results.impute(), np.flatnonzero((lower < upper).sum(axis=1) == 1)[:8]
    for i in rows:
        rest = given_exact(EST(exog[i] @ results.beta, results.Sigma, results.lam, 0.5, nu=3), lower[i], upper[i])[1]
        args = rest.a[0], rest.b[0], rest.mu[0], np.sqrt(rest.Sigma[0, 0]), rest.lam[0], rest.tau, 4
        expected = np.inf if log and rest.b[0] == np.inf else integral(*args, back) / integral(*args)
        assert_allclose(imputed[i, lower[i] < upper[i]], expected, rtol=1e-7)
    # Both cells of some rows are unknown: there the draws and the means check each other.
    i, rng = np.flatnonzero((lower < upper).all(axis=1) & (upper < np.inf).all(axis=1))[0], np.random.default_rng(0)
    rest = given_exact(EST(exog[i] @ results.beta, results.Sigma, results.lam, 0.5, nu=3), lower[i], upper[i])[1]
    draws = back(rest.rvs(20_000, random_state=rng))
    assert (np.abs(draws.mean(axis=0) - imputed[i]) < 4 * draws.std(axis=0) / np.sqrt(20_000)).all()


def test_draws_and_residuals_follow_the_skew_t():
    y, exog = simulated(1, 1500, (2.0,), 2.0)
    results = at(CensoredESN(y[:, 0], exog, nu=2, left=np.where(np.arange(1500) < 150, 9, -np.inf)), [1, 1, 1, 2])
    distribution = results.get_distribution()
    drawn = results._fitted_rows(np.asarray(results.params)).conditional_draw(np.random.default_rng(0))[:, 0]
    assert isinstance(distribution, EST) and distribution.nu == 2
    assert stats.kstest(distribution.cdf(results.simulate(0))[150:], "uniform").pvalue > 0.01
    assert (
        stats.kstest((distribution.cdf(drawn) / distribution.cdf(9.0))[:150][y[:150, 0] < 9], "uniform").pvalue > 0.01
    )
    assert_allclose(results.resid_quantile(0)[150:], stats.norm.ppf(distribution.cdf(y[:, 0]))[150:], atol=1e-7)
    assert_allclose(results.resid[150:], (y[:, 0] - distribution.mean())[150:], atol=1e-7)


def test_rows_of_different_scales_have_a_scipy_distribution():
    results = at(CensoredESN(np.arange(8.0), nu=3, var_weights=np.arange(1, 9)), [1, 2, -1.5])
    distribution, last = results.get_distribution(), EST(1.0, 0.5, -1.5, nu=3)
    assert_allclose(distribution.ppf(0.9), results.predict(which="quantile", q=0.9))
    assert_allclose(
        [distribution.mean()[-1], distribution.var()[-1], distribution.pdf(0)[-1]],
        [last.mean(), last.var(), last.pdf(0)],
    )
    assert stats.kstest(distribution.rvs((300, 8), random_state=0)[:, -1], last.cdf).pvalue > 0.01


def test_margins_and_their_errors(fit):
    exog = fit.model.exog

    def effect(x):  # on the observed value, it is the slope times the chance of being above the limit
        return np.array([x[1] * stats.t.sf(0, x[3], exog @ x[:2], x[2]).mean()])

    margins, gradient = fit.get_margeff(), slopes(effect, fit.params)
    assert_allclose(margins.margeff, effect(fit.params), rtol=1e-8)
    assert_allclose(margins.margeff_cov, gradient @ fit.cov_params() @ gradient.T, rtol=1e-5)


def test_the_profile_of_nu_and_the_test_of_normal_tails(fit):
    def held(nu):
        return CensoredESN(fit.model.endog, fit.model.exog, left=0, lam=0, nu=nu).fit()

    for end in fit.profile("nu").conf_int():
        assert_allclose(2 * (fit.llf - held(end).llf), stats.chi2.ppf(0.95, 1), rtol=0.01)
    normal = held(np.inf)
    assert fit.compare_lr_test(normal)[::2] == (2 * (fit.llf - normal.llf), 1)
    assert fit.compare_lr_test(normal, nrep=4, random_state=0)[1] == 0.2
    with pytest.raises(ValueError, match="not nested"):
        held(4).compare_lr_test(CensoredESN(fit.model.endog, left=0, lam=0).fit())
    assert_allclose(fit.profile("x1").conf_int(), fit.conf_int()[1], rtol=0.03)


def test_limits_robust_errors_and_replicates(fit):
    prediction = fit.get_prediction([1, 0], "quantile", q=0.95)
    (delta,), (profile,) = (prediction.conf_int(side="upper", method=method)[:, 1] for method in ("delta", "profile"))
    assert delta < profile < delta + 2 * prediction.se[0]  # a quantile's error is skewed
    scores, cov = fit.model.score_obs(fit.params), fit.cov_params()
    assert_allclose(fit.model.fit(cov_type="HC0").cov_params(), cov @ scores.T @ scores @ cov, rtol=1e-5)
    with pytest.warns(ConvergenceWarning, match="in 1 of 8 replicates nu diverged"):
        replicates = fit.bootstrap(8, random_state=0).params
    assert np.ptp(replicates[:, -1]) > 0 and 1.5 < np.median(replicates[:, -1]) < 6
    (draw,) = fit.impute_draws(1, random_state=0)
    assert ((draw < 0) == (fit.model.endog == 0)).all()


def test_saved_fits(fit):
    assert pickle.loads(pickle.dumps(fit)).nu == fit.nu
    with (FIXTURES / "heavy_format_6.pickle").open("rb") as file:
        saved = pickle.load(file)
    assert [results.model._shape.nu for results in saved] == [None, 4.0]
    for results in saved:
        assert_allclose(results.model.loglike(results.params), results.llf, atol=1e-6)
    assert "skew-t" in saved[1].summary().as_text() and "nu = 4" in saved[1].summary().as_text()


@pytest.fixture(scope="module", params=[False, True])
def groups(request):
    """Results, and a weighted sample of each group's random intercept and scale variable given its data."""
    table, rng = visits(2, 12, (2, 5)), np.random.default_rng(0)
    results = at(model_of(table, nu=4, log=request.param, share=0.5), [1, 0.5, -0.4, 1.0, 0.4, 3.0])
    distribution, sqrt_w = results.re_distribution, np.sqrt(rng.gamma(2, 0.5, 200_000))
    b = (
        distribution.mu[0]
        + stats.skewnorm.rvs(3, 0, np.sqrt(distribution.Sigma[0, 0]), len(sqrt_w), random_state=rng) / sqrt_w
    )
    (lower, upper), mean, sigma = bounds(table["y"], 0.5), design(table) @ results.beta, np.sqrt(0.4) / sqrt_w
    label = table["id"].to_numpy()[np.flatnonzero(np.isinf(lower) & np.isfinite(upper))[0]]
    weights, rows = np.ones(len(b)), np.flatnonzero(table["id"] == label)
    for i in rows:
        error = stats.norm(mean[i] + b, sigma)
        weights *= error.pdf(lower[i]) if lower[i] == upper[i] else error.cdf(upper[i]) - error.cdf(lower[i])
    row = rows[np.isinf(lower[rows]) & np.isfinite(upper[rows])][0]
    return results, label, b, sigma, weights / weights.sum(), (row, mean[row], upper[row])


def test_random_effects_and_predictions_of_a_group(groups):
    results, label, b, sigma, weights, _ = groups
    back, log = np.exp if results.model._data.log else np.asarray, results.model._data.log
    assert isinstance(results.re_distribution, EST) and abs(results.re_distribution.mean()[0]) < 1e-9
    assert_allclose(results.random_effects[label], weights @ b, atol=0.01)
    assert_allclose(results.random_effects_cov[label], weights @ b**2 - (weights @ b) ** 2, rtol=0.05)
    for group, shares in ((label, weights), ("new", np.full(len(b), 1 / len(b)))):
        quantile = results.predict([[1, 0, 0]], "quantile", q=0.97, groups=group)
        on_scale = np.log(quantile) if log else quantile
        assert_allclose(shares @ stats.norm.sf(on_scale, 1 + b, sigma), 0.03, rtol=0.05)
        assert_allclose(results.predict([[1, 0, 0]], "exceedance", threshold=quantile, groups=group), 0.03, rtol=1e-6)
        values = back(np.clip(1 + b + sigma * np.random.default_rng(1).standard_normal(len(b)), -1, 2.5))
        observed = results.predict([[1, 0, 0]], "observed", left=back(-1.0), right=back(2.5), groups=group)
        assert_allclose(observed, shares @ values, rtol=0.02, atol=0.02)
    assert_allclose(results.get_distribution([[1, 0, 0]]).ppf(0.97), on_scale, rtol=1e-7)
    if log:
        with pytest.raises(ValueError, match="mean does not exist"):
            results.predict()


@pytest.mark.filterwarnings("ignore:with nu = ")
def test_imputation_in_a_group(groups):
    results, _, b, sigma, weights, (row, mean, limit) = groups
    back, rng = np.exp if results.model._data.log else np.asarray, np.random.default_rng(0)
    chosen = rng.choice(len(b), 40_000, p=weights)
    centre, sigma = mean + b[chosen], sigma[chosen]
    values = back(stats.truncnorm.rvs(-np.inf, (limit - centre) / sigma, centre, sigma, random_state=rng))
    assert_allclose(results.impute()[row], values.mean(), rtol=0.02, atol=0.01)
    draws = [results._fitted_rows(np.asarray(results.params)).conditional_draw(rng)[row, 0] for _ in range(60)]
    assert stats.ks_2samp(draws, values).pvalue > 0.01
    assert len(results.plot_diagnostics(random_state=0).axes) == 3 and results.plot_random_effects().axes


def test_simulated_groups_have_normal_residuals():
    table = visits(5, 400, (2, 5))
    params, first = [1, 0.5, -0.4, 1.0, 0.4, 3.0], model_of(table, share=0, nu=2)
    results = at(first, params)
    y = results.simulate(0)
    alone = ~table["id"].duplicated().to_numpy()
    assert stats.kstest(results.get_distribution().cdf(y)[alone], "uniform").pvalue > 0.01
    assert stats.kurtosis(y) > 5
    residuals = at(model_of(table.assign(y=y), nu=2), params).resid_quantile(0)
    assert stats.kstest(residuals[~np.isnan(residuals)], "norm").pvalue > 0.01
