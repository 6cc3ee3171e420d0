"""The mixed model with several maxima, a scale of 0, or a design that is not identified; and its advice."""

import numpy as np
import pytest
from mixed_cases import design, model_of, quietly, visits
from model_cases import public
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN, CensoredMixedESN
from esndist.models.mixed.problem import MixedProblem


def dense_fit(y, X, Z, cov, scale):
    """The log-likelihood, estimates and errors of generalised least squares. The first axis is by group."""
    V = Z @ cov @ Z.mT + scale * np.eye(y.shape[1])
    weighted = np.linalg.solve(V, X)
    inverse = np.linalg.inv((X.mT @ weighted).sum(axis=0))
    beta = inverse @ np.einsum("gti,gt->i", weighted, y)
    left = (y - X @ beta)[:, :, None]
    deviance = np.linalg.slogdet(2 * np.pi * V)[1].sum() + (left * np.linalg.solve(V, left)).sum()
    return -deviance / 2, beta, np.sqrt(inverse.diagonal())


def long(y, X, Z, **options):
    groups = np.repeat(np.arange(len(y)), y.shape[1])
    return CensoredMixedESN(y.ravel(), np.vstack(X), groups, np.vstack(Z), **options)


def lines(t):
    return np.stack([t**0, t], axis=2)


@pytest.mark.parametrize("n", [8, 100])
def test_slopes_of_opposite_signs_within_and_between_groups(n, monkeypatch):
    rng = np.random.default_rng(0)
    level = 4 * rng.standard_normal((n, 1))
    t = level + 0.5 * rng.standard_normal((n, 4))
    y, X = 2 * level - t + 0.2 * rng.standard_normal((n, 4)), lines(t)

    def loss(logs):
        return -dense_fit(y, X, X[:, :, :1], np.exp(logs[:1, None]), np.exp(logs[1]))[0]

    pooled, within = (-optimize.minimize(loss, start).fun for start in ([-3.0, 0.0], [4.0, -3.0]))
    results = long(y, X, X[:, :, :1], lam=0).fit()
    assert results.llf == pytest.approx(within, abs=1e-5) and within > pooled + 0.1 and results.beta[1] < 0
    monkeypatch.setattr(MixedProblem, "other_starts", lambda *_: [])
    assert quietly(long(y, X, X[:, :, :1], lam=0)).llf == pytest.approx(pooled, abs=1e-3)


@pytest.mark.parametrize("shape", [{"lam": 0}, {"lam": 0, "nu": 30}, {"lam": [2, 1]}])
def test_eight_censored_groups_with_two_maxima(shape, monkeypatch):
    t = [2.02, 4.94, 4.43, 1.9, 0.74, 1.44, 0.48, 0.97, -2.75, -4.07, 0.36, -0.69, -1.4, -2.12, -2.57, 0.14]
    t += [1.08, 1.53, -0.56, 1.83, 6.05, 6.55, 6.55, 4.26, -0.7, 0.61, 0.88, 1.22, -0.08, 2.92, 0.38, 1.75]
    y = [-1, -0.28, 0.63, -0.03, 1.27, -1, 1.02, -0.46, -1, -1, -1, -1, -1, -1, -1, -1]
    y += [0.85, 1.59, 0.94, 1.83, -1, -1, -1, -1, -1, -1, -0.66, -0.35, 0.66, 2.64, 0.7, 2.69]
    X = np.column_stack([np.ones(32), t, np.repeat([0.07, -0.35, -0.94, -1.32, -1.87, 0.21, 0.58, 0.6], 4)])
    model = CensoredMixedESN(y, X, np.repeat(range(8), 4), X[:, :2], left=-0.8, **shape)
    results = quietly(model)
    assert "another maximum, with other variances" in results.mle_retvals["notes"][0]
    monkeypatch.setattr(MixedProblem, "other_starts", lambda *_: [])
    assert quietly(model).llf < results.llf - 0.1


@pytest.mark.parametrize("kind", ["intercept", "slope", "two visits", "car1", "t"])
def test_a_censored_response_that_is_constant_within_groups_is_refused_from_the_data(kind, monkeypatch):
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(1, 2, (30, 2 if kind == "two visits" else 5)), axis=1)
    y, X = rng.standard_normal((30, 1)) + 0 * t, lines(t)
    options = {"car1": {"correlation": "car1", "time": t.ravel()}, "t": {"nu": 4}}.get(kind, {})
    model = long(y, X, X[:, :, : 1 + (kind in ("slope", "two visits"))], left=np.quantile(y, 1 / 3), **options)
    monkeypatch.setattr(MixedProblem, "start", None)
    with pytest.raises(ValueError, match="scale goes to 0"):
        model.fit()


def test_censored_values_that_contradict_constant_ones_determine_the_scale():
    y = np.random.default_rng(0).uniform(1, 2, (20, 1)) + np.zeros(4)
    y[:5, 0] = 0.0
    ones = np.ones((20, 4, 1))
    assert long(y, ones, ones, left=0.5, lam=0).fit().scale > 0.01


def two_visits(same_times=False, sigma=0.0, seed=1):
    """The likelihood of about half of such samples is highest at scale = 0. By `dense_fit`, this one's is."""
    rng = np.random.default_rng(seed)
    t = np.tile([0.0, 1.0], (40, 1)) if same_times else rng.uniform([0, 1.2], [1, 3], (40, 2))
    X = lines(t)
    return (X @ rng.normal([[1], [0.3]], [[1], [0.5]], (40, 2, 1)))[:, :, 0] + sigma * rng.standard_normal((40, 2)), X


@pytest.mark.parametrize("car1", [False, True])
def test_a_scale_of_zero_leaves_a_sample_of_lines(car1):
    y, X = two_visits()
    options = {"correlation": "car1", "time": X[:, :, 1].ravel()} if car1 else {}
    with pytest.warns(ConvergenceWarning, match="scale is estimated as 0, on the boundary"):
        results = long(y, X, X, lam=0, **options).fit()
    cov = np.cov(np.linalg.solve(X, y[:, :, None])[:, :, 0].T, ddof=0)
    llf, beta, bse = dense_fit(y, X, X, cov, 0.0)
    assert results.converged and results.scale < 1e-6 and results.llf == pytest.approx(llf, abs=1e-3)
    assert_allclose(results.params[:5], [*beta, *cov[np.tril_indices(2)]], atol=1e-3)
    assert_allclose(results.bse[:3], [*bse, cov[0, 0] * np.sqrt(2 / 40)], rtol=1e-3)
    assert np.isnan(results.bse[5:]).all()


@pytest.mark.parametrize(("seed", "sigma"), [(0, 0.0), (1, 0.3)])
def test_correlated_errors_fit_no_worse_than_independent_ones(seed, sigma):
    y, X = two_visits(sigma=sigma, seed=seed)
    correlated = quietly(long(y, X, X, lam=0, correlation="car1", time=X[:, :, 1].ravel()))
    assert correlated.llf > quietly(long(y, X, X, lam=0)).llf - 1e-3


def test_a_scale_of_zero_under_censoring():
    y, X = two_visits()
    with pytest.warns(ConvergenceWarning, match="scale is estimated as 0"):
        results = long(y, X, X, left=0.8, lam=0).fit()
    means, covs, llf = X @ results.beta, X @ results.cov_re @ X.mT, 0.0
    imputed = results.impute().reshape(-1, 2)
    for values, mean, cov, filled in zip(y, means, covs, imputed, strict=True):
        if (values < 0.8).all() or (values > 0.8).all():
            pair = stats.multivariate_normal(mean, cov)
            llf += pair.logpdf(values) if values[0] > 0.8 else pair.logcdf([0.8, 0.8])
            continue
        seen, hidden = values.argmax(), values.argmin()
        slope = cov[0, 1] / cov[seen, seen]
        given = stats.norm(
            mean[hidden] + slope * (values[seen] - mean[seen]), np.sqrt(cov[hidden, hidden] - slope * cov[0, 1])
        )
        llf += stats.norm.logpdf(values[seen], mean[seen], np.sqrt(cov[seen, seen])) + given.logcdf(0.8)
        assert filled[hidden] == pytest.approx(given.mean() - given.var() * given.pdf(0.8) / given.cdf(0.8), abs=1e-3)
    assert results.converged and results.llf == pytest.approx(llf, abs=2e-3) and np.isfinite(results.bse[:-1]).all()
    exact = int(np.flatnonzero((y > 0.8).all(axis=1))[0])
    new = {"exog": [[1, 4.0]], "exog_re": [[1, 4.0]], "groups": [exact]}
    assert_allclose(
        results.predict(which="quantile", q=0.9, **new), np.linalg.solve(X[exact], y[exact]) @ [1, 4], atol=0.01
    )
    assert "scale is estimated as 0" in results.summary().as_text()


@pytest.mark.parametrize("lam", [0, "free"])
def test_two_visits_at_the_same_times_do_not_identify_the_variances(lam):
    y, X = two_visits(True, 0.5)
    with pytest.warns(ConvergenceWarning, match="design does not identify .*Var, scale.*Use fewer effects") as caught:
        results = long(y, X, X, lam=lam).fit()
    assert len(caught) == 1 and "censored" not in str(caught[0].message) and np.isnan(results.bse[2:]).all()
    by_group = np.linalg.solve(X, y[:, :, None])[:, :, 0]
    assert_allclose(results.bse_fe, by_group.std(axis=0) / np.sqrt(40), rtol=0.05 if lam else 1e-4)
    assert np.isfinite(long(y, X, X[:, :, :1], lam=0).fit().bse).all()


def test_two_visits_one_gap_apart_do_not_identify_phi():
    y, X = two_visits(True, 0.5)
    with pytest.warns(ConvergenceWarning, match="does not identify .*phi.*Use correlation=None"):
        results = long(y, X, X[:, :, :1], lam=0, correlation="car1", time=X[:, :, 1].ravel()).fit()
    assert results.llf == pytest.approx(long(y, X, X[:, :, :1], lam=0).fit().llf, abs=1e-6)


def test_an_effect_of_a_covariate_that_is_constant_within_groups():
    table = visits(0, 40, (3, 4))
    table["arm"] = table["id"].str[1:].astype(int) % 2
    with pytest.warns(ConvergenceWarning, match="not identify id x arm Cov, arm Var: .*too little within groups"):
        results = CensoredMixedESN.from_formula("y ~ t", table, groups="id", re_formula="~ arm", lam=0).fit()
    assert np.isfinite(results.bse[["t", "scale"]]).all()


@pytest.mark.parametrize("tie", ["correlated errors", "scale variable"])
def test_the_regression_is_not_advised_while_something_else_ties_the_rows(tie):
    rng = np.random.default_rng(0)
    t = np.tile(np.arange(8.0), (40, 1))
    y, X = rng.standard_normal((40, 8)), lines(t)
    if tie == "correlated errors":
        y, options = y.cumsum(axis=1), {"correlation": "car1", "time": t.ravel()}
    else:
        y, options = y * np.exp(rng.standard_normal((40, 1))), {"nu": 3}
    y -= y.mean(axis=1, keepdims=True)
    with pytest.warns(ConvergenceWarning, match=f"estimated as 0.*{tie}, so keep the groups"):
        results = long(y, X, X[:, :, :1], lam=0, **options).fit()
    assert results.llf > CensoredESN(y.ravel(), np.vstack(X), lam=0, nu=options.get("nu", np.inf)).fit().llf + 10


def test_the_chicks_keep_their_groups():
    options = {"groups": "Chick", "correlation": "car1", "time": "Time", "log": True, "lam": 0}
    with pytest.warns(ConvergenceWarning, match="still have correlated errors"):
        CensoredMixedESN.from_formula("weight ~ Time*C(Diet)", public("chicks"), **options).fit()


def test_the_advice_on_a_diverging_lam_gives_standard_errors():
    model = model_of(visits(1, 40, (4, 6), lam=1e3, spread=2.0))
    with pytest.warns(ConvergenceWarning, match='lam diverges.*penalty="auto"'):
        model.fit(penalty=None)
    assert np.isfinite(model.fit(penalty="auto").bse).all()


@pytest.mark.filterwarnings("error")
def test_a_penalised_lam_of_zero_is_only_a_note():
    y = stats.norm.ppf(np.linspace(0.03, 0.97, 20))[:, None] + np.array([-0.5, 0.0, 0.5])
    ones = np.ones((20, 3, 1))
    results = long(y, ones, ones).fit(penalty="azzalini")
    assert "information is singular" in results.mle_retvals["notes"][0] and np.isnan(results.bse[-1])
    assert_allclose(results.bse[:-1], long(y, ones, ones, lam=0).fit().bse, rtol=1e-4)


def test_forty_effects_are_refused():
    table = visits(0, 300, (4, 4))
    z = np.random.default_rng(0).standard_normal((len(table), 40))
    with pytest.raises(ValueError, match=r"40 random effects.*limit is 20"):
        CensoredMixedESN(table["y"].to_numpy(), design(table), table["id"].to_numpy(), z)
