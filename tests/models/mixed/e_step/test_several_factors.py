"""The likelihood of several random terms, against the whole table's normal vector and a plain sampler."""

import numpy as np
import pandas as pd
import pytest
from design_cases import dense_loglike, joint_normal, model, table
from mixed_cases import quietly
from numpy.testing import assert_allclose
from scipy import special, stats

from esndist import TESN, AccuracyWarning, CensoredMixedESN
from esndist.models.fit.local_search import LocalSearch, Options
from esndist.models.likelihood.objective import Objective

DATA = table(n=60).assign(w=np.random.default_rng(1).uniform(0.5, 2, 60), f=lambda data: 1 + data["site"] % 3)
SERIAL = {"correlation": "car1", "time": "t"}
DESIGNS = {
    "crossed": {"terms": "(1 | site) + (1 | lab)", "var_weights": "w"},
    "nested and skewed": {"terms": "(1 | site/well)", "lam": 3},
    "three factors": {"terms": "(x | site) + (1 | site:well) + (1 | lab)", "lam": [2, -1]},
    "the smaller factor first": {"terms": "(1 | lab) + (x | site)", "lam": -2},
    "serial": {"terms": "(1 | site) + (1 | lab)", "lam": 2} | SERIAL,
    "uncorrelated": {"terms": "(x || site)", "lam": [1, 2], "var_weights": "w"},
}
MORE = {
    "free lam": {"terms": "(x || site) + (x | lab)", "lam": "free"},
    "free nu": {"terms": "(1 | site/well)", "lam": "free", "nu": "free", "freq_weights": "f"},
    "serial t": {"terms": "(1 | site/well)", "nu": 4} | SERIAL,
}


def somewhere(built):
    """Valid `params` that are no maximum."""
    values = {"Intercept": 0.9, "x": 0.4, "scale": 0.5, "phi": 0.4, "nu": 5.0}
    return np.array(
        [values.get(name, 0.6 if "Var" in name else 0.15 if "Cov" in name else 1.5) for name in built.exog_names]
    )


def held_at(built, params):
    return quietly(built, params, maxiter=0)


@pytest.mark.parametrize("censored", [0, 0.35])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_likelihood_is_that_of_the_whole_table(name, censored):
    built = model(data=DATA, censored=censored, **DESIGNS[name])
    fit = held_at(built, somewhere(built))
    assert fit.mle_retvals["llf_error"] < 0.03
    assert fit.llf == pytest.approx(dense_loglike(fit), abs=fit.mle_retvals["llf_error"] + 1e-3)
    assert built.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-6)


def test_heavy_tails_are_a_mixture_for_each_outer_group():
    built = model("(1 | site/well)", table(sites=4, n=24), 0.3, lam=2, nu=4)
    fit, groups = held_at(built, somewhere(built)), built._data.groups
    w = np.exp(np.arange(-6, 2.1, 0.5))  # a trapezoid rule in log W
    weights = 0.5 * w * stats.gamma.pdf(w, 2, scale=0.5)
    expected = []
    for group in range(4):
        rows = np.append(groups == group, np.arange(4) == group)
        logs = [dense_loglike(fit, 1e-4, node, rows) for node in w]
        expected.append(special.logsumexp(logs, b=weights))
    assert_allclose(built.loglikeobs(fit.params), expected, atol=3e-3)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", DESIGNS | MORE)
def test_the_score_is_the_gradient_of_what_the_search_climbs(name, reml):
    built = model(data=DATA, censored=0.3, **(DESIGNS | MORE)[name])
    problem = built._search(Options("bfgs", 1, 1e-6, None, reml)).problem
    objective = Objective.near(problem.likelihood, built._standard_parameters(somewhere(built)), 0)
    theta, move = objective.theta0, np.random.default_rng(0).normal(size=len(objective.theta0))
    slope = (objective.at(theta + 1e-4 * move).value - objective.at(theta - 1e-4 * move).value) / 2e-4
    assert objective.at(theta).score @ move == pytest.approx(slope, abs=2e-3 if reml else 1e-5)


def whole_levels_censored():
    return model("(1 | site/well)", table(2, sites=12, n=144, sds=(3.0, 1.0, 0.0)), 0.5)


def test_the_error_is_honest_where_whole_groups_are_censored():
    """The sampler draws every effect from its prior, and knows nothing of propagation or quadrature."""
    data = table(5, sites=6, wells=2, n=36, sds=(2.0, 0.5, 0.0))
    built, limit = model("(1 | site/well)", data, 0.6), data["y"].quantile(0.6)
    assert (data["y"] <= limit).groupby(data["site"]).all().sum() >= 2
    fit, total, variance = held_at(built, [0.0, 0.4, 4.0, 0.25, 0.5]), 0.0, 0.0
    normals = special.ndtri([stats.qmc.Sobol(3, rng=seed).random(2**14) for seed in range(8)])
    for _, rows in data.groupby("site"):
        means = 2 * normals[..., :1] + 0.5 * normals[..., 1 + rows["well"].to_numpy()] + 0.4 * rows["x"].to_numpy()
        given, y = stats.norm(means, np.sqrt(0.5)), rows["y"].to_numpy()
        logs = np.log(np.exp(np.where(y <= limit, given.logcdf(limit), given.logpdf(y)).sum(axis=-1)).mean(axis=1))
        total, variance = total + logs.mean(), variance + logs.var(ddof=1) / len(logs)
    allowed = fit.mle_retvals["llf_error"] + 3 * np.sqrt(variance)
    assert abs(fit.llf - total) < allowed < 0.02
    uncorrected = built._likelihood.e_step(parameters := built._standard_parameters(fit.params), 0)(parameters)
    assert abs(uncorrected.loglike - total) > allowed


def test_the_error_is_honest_where_crossed_levels_are_wholly_censored():
    data = table(1, labs=6, n=72, sds=(1.0, 0.0, 3.0))
    fit = quietly(model("(1 | site) + (1 | lab)", data, 0.6))
    assert (data["y"] <= data["y"].quantile(0.6)).groupby(data["lab"]).all().sum() >= 2
    assert abs(fit.llf - dense_loglike(fit)) < fit.mle_retvals["llf_error"] + 1e-3 < 0.03


def test_the_estimates_maximise_the_corrected_likelihood(monkeypatch):
    def distance(fit):
        steps = 0.1 * np.diag(fit.bse)
        score = np.array([fit.model.loglike(fit.params + d) - fit.model.loglike(fit.params - d) for d in steps]) / 0.2
        return np.abs(score).max()  # in standard errors

    assert distance(whole_levels_censored().fit()) < 0.01
    monkeypatch.setattr(LocalSearch, "correct", lambda *_: None)
    assert distance(whole_levels_censored().fit()) > 0.03


def test_weights_that_collapse_give_a_large_error_and_a_warning():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"a": random.integers(500, size=1200), "b": random.integers(400, size=1200)})
    data["y"] = (
        3 * random.normal(size=500)[data["a"]] + 3 * random.normal(size=400)[data["b"]] + random.normal(size=1200)
    )
    built = CensoredMixedESN.from_formula("y ~ (1 | a) + (1 | b)", data, left=data["y"].quantile(0.7), lam=0)
    with pytest.warns(AccuracyWarning, match="leave an error of up to"):
        built.loglike([0, 9, 9, 1])


def test_the_effects_and_imputations_are_near_those_of_the_truncated_table():
    built = model("(1 | site) + (x | lab)", DATA, 0.25, lam=3)
    fit, data = held_at(built, somewhere(built)), built._data
    mean, cov, with_effects, location = joint_normal(fit)
    lower, upper = np.append(data.lower, np.zeros(8)), np.append(data.upper, np.full(8, np.inf))
    exact = lower == upper
    slopes = np.linalg.solve(cov[np.ix_(exact, exact)], cov[np.ix_(exact, ~exact)]).T
    left = cov[np.ix_(~exact, ~exact)] - slopes @ cov[np.ix_(exact, ~exact)]
    rest = TESN(mean[~exact] + slopes @ (lower - mean)[exact], (left + left.T) / 2, a=lower[~exact], b=upper[~exact])
    values = lower.copy()
    values[~exact] = rest.mean()
    found = np.concatenate([term.effects.to_numpy().ravel() for term in fit.random_terms.values()])
    assert_allclose(found, location + with_effects @ np.linalg.solve(cov, values - mean), atol=0.01)
    assert_allclose(fit.impute(), values[:60], atol=0.02)
    fitted, random = fit._fitted_rows(fit.params), np.random.default_rng(0)
    draws = np.array([fitted.conditional_draw(random)[~exact[:60], 0] for _ in range(150)])
    z = (draws.mean(axis=0) - rest.mean()[:-8]) / rest.std()[:-8] * np.sqrt(150)
    assert np.abs(z).max() < 4 and 0.8 < (draws.var(axis=0) / rest.var()[:-8]).mean() < 1.2
