"""Predictions for a group at given times, against dense normal algebra and importance sampling."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import design, model_of, params_of, quietly, visits
from model_cases import PUBLIC
from numpy.testing import assert_allclose
from scipy import stats

from esndist import EST, CensoredMixedESN
from esndist.models.mixed.prediction.limits import location_sd, row_posterior

pytestmark = pytest.mark.filterwarnings("error")
TABLE = visits(3, 8, (1, 6), 2, phi=0.2)
PHI, SCALE = 0.2, 0.4


@cache
def uncensored():
    return model_of(TABLE, 2, True, 0.0, lam=0)


def dense(rows, t, x, z):
    """The mean and variance of a new row given the group's, and the variance that is left if b is known too."""
    params, Z, times = params_of(2, phi=PHI), design(rows)[:, :2], rows["t"].to_numpy()
    beta, D = params[:3], np.array([params[[3, 4]], params[[4, 5]]])
    R, c = SCALE * PHI ** np.abs(times[:, None] - times), SCALE * PHI ** np.abs(times - t)
    weights = np.linalg.solve(Z @ D @ Z.T + R, Z @ D @ z + c)
    mean = x @ beta + weights @ (rows["y"] - design(rows) @ beta)
    return mean, z @ D @ z + SCALE - weights @ (Z @ D @ z + c), SCALE - c @ np.linalg.solve(R, c)


@given(st.sampled_from(sorted(set(TABLE["id"]))), st.floats(-3, 3), st.floats(-2, 2), st.floats(0.01, 0.99))
@settings(max_examples=20, deadline=None)
def test_a_normal_prediction_is_the_conditional_normal(label, t, x, q):
    rows, model, params = TABLE[TABLE["id"] == label], uncensored(), params_of(2, phi=PHI)
    x, asked = np.array([1, t, x]), {"groups": label, "time": t}
    mean, variance, rest = dense(rows, t, x, x[:2])
    assert model.predict(params, [x], **asked) == pytest.approx(mean, abs=1e-7)
    quantile = model.predict(params, [x], "quantile", q=q, **asked)
    assert quantile == pytest.approx(mean + np.sqrt(abs(variance)) * stats.norm.ppf(q), abs=2e-4)
    error = location_sd(model._predictive(params), model._rows([x], **asked))
    assert error**2 == pytest.approx(variance - rest, abs=1e-7)


def test_at_a_fitted_time_an_exact_row_is_known():
    model, params, y = uncensored(), params_of(2, phi=PHI), TABLE["y"].to_numpy()

    def predict(which, **options):
        return model.predict(params, None, which, groups=TABLE["id"], time=TABLE["t"] + 1e-14, **options)

    assert_allclose([predict("mean"), predict("quantile", q=0.99)], [y, y])
    assert_allclose(predict("observed", left=0.5), y.clip(0.5))
    assert (predict("prob_censored", left=0.5) == (y < 0.5)).all()
    assert (predict("exceedance", threshold=y) == 0).all() and (predict("exceedance", threshold=y - 1e-6) == 1).all()


def test_at_a_fitted_time_other_covariates_leave_only_the_effects_unknown():
    rows = TABLE[TABLE["id"] == "p0"]
    t, x, z = rows["t"].iloc[0], np.array([1, 2.0, 1.0]), np.array([1, 2.0])
    mean, variance, _ = dense(rows, t, x, z)
    found = uncensored().predict(params_of(2, phi=PHI), [x], "quantile", q=0.9, groups="p0", time=t)
    assert found == pytest.approx(mean + np.sqrt(variance) * stats.norm.ppf(0.9), abs=1e-6)


TIMES, NEW = np.array([0.0, 0.5, 0.8, 1.5, 2.0]), np.array([-0.3, 0.5, 0.6, 0.8, 1.2, 1.5, 2.0, 2.001, 2.4])
LOWER, UPPER = np.array([1.4, -np.inf, 0.5, 1.0, 1.5]), np.array([1.4, 0.8, 1.5, 1.0, np.inf])


def sampled(lam, nu, n=400_000):
    """Weighted draws given one group's rows: the new rows, their group-specific locations, and the scale variable."""
    rng, exact, times = np.random.default_rng(0), LOWER == UPPER, np.append(TIMES, NEW)
    w = np.ones(n) if nu == np.inf else rng.gamma(nu / 2, 2 / nu, n)
    omega = 1 / stats.skewnorm.std(lam)
    shift = omega * stats.skewnorm.mean(lam) if nu == np.inf else EST(0.0, omega**2, lam, nu=nu).mean()
    mean = 0.9 + (omega * stats.skewnorm.rvs(lam, size=n, random_state=rng) / np.sqrt(w) - shift)[:, None]
    R, known = SCALE * PHI ** np.abs(times[:, None] - times), np.flatnonzero(exact)
    slopes, errors = np.linalg.solve(R[np.ix_(known, known)], R[known]), LOWER[exact] - mean
    noise = rng.multivariate_normal(0 * times, R - R[:, known] @ slopes, n) / np.sqrt(w)[:, None]
    y = mean + errors @ slopes + noise
    weights = stats.multivariate_normal(cov=R[np.ix_(known, known)]).pdf(errors * np.sqrt(w)[:, None]) * w
    kept = ((y[:, :5] > LOWER) & (y[:, :5] < UPPER))[:, ~exact].all(axis=1)
    location = mean + (y[:, :5] - mean) @ np.linalg.solve(R[:5, :5], R[:5, 5:])
    return weights[kept] / weights[kept].sum(), y[kept, 5:], location[kept], w[kept]


@pytest.mark.parametrize(("lam", "nu", "log"), [(0.0, np.inf, False), (-3.0, np.inf, True), (3.0, 5.0, False)])
def test_censored_rows_and_skewed_effects_against_a_sampler(lam, nu, log):
    back = np.exp if log else np.asarray
    bounds = (back(np.append([0.1, 0.5, 2.0, 1.0], bound)) for bound in (LOWER, UPPER))
    options = {"correlation": "car1", "time": np.append([0, 1, 0, 3], TIMES), "lam": lam, "nu": nu, "log": log}
    model = CensoredMixedESN.from_intervals(*bounds, None, list("aazzggggg"), **options)
    params, x, asked = np.array([0.9, 1.0, SCALE, PHI]), np.ones(len(NEW)), {"groups": "g", "time": NEW}
    weights, y, location, w = sampled(lam, nu)

    def check(found, values):
        error = np.sqrt(weights**2 @ (values - weights @ values) ** 2)
        assert (np.abs(found - weights @ values) <= 4 * error + 1e-3).all(), (found, weights @ values, error)

    def predict(which, **options):
        return model.predict(params, x, which, **asked, **options)

    check(predict("linear"), y)
    check(predict("mean"), back(y))
    check(predict("exceedance", threshold=back(1.1)), y > 1.1)
    limits = {"left": back(0.8), "right": back(1.5)}
    check(predict("observed", **limits), back(y.clip(0.8, 1.5)))
    check(predict("prob_censored", **limits), (y <= 0.8) | (y >= 1.5))
    for q in (0.02, 0.9):
        check(np.where(NEW == 1.5, 1, q), back(y) <= predict("quantile", q=q) + 1e-6)
    predictive, rows = model._predictive(params), model._rows(x, **asked)
    check(location_sd(predictive, rows) ** 2, (location - weights @ location) ** 2)
    found, by_w = row_posterior(predictive, rows), (w / (weights @ w))[:, None]
    check(found.centre, by_w * location)
    check(found.variance, by_w * (location - found.centre) ** 2)
    check(found.log_sigma, np.log(SCALE / w)[:, None] / 2)


def test_the_fitted_rows_at_their_own_times_are_the_imputations():
    results = quietly(model_of(visits(1, 15, (2, 5), phi=0.2), 1, True, lam=2.0, log=True))
    data = results.model._data
    asked = {"groups": data.group_labels[data.groups], "time": data.time}
    prediction = results.get_prediction(**asked)
    assert_allclose(prediction.predicted, results.impute(), rtol=2e-3)
    exact, (low, high) = (data.lower == data.upper)[:, 0], prediction.conf_int().T
    assert (prediction.se[exact] < 1e-7).all() and (prediction.se[~exact] > 1e-3).all()
    assert (low >= data.lower[:, 0] - 1e-12).all() and (high <= data.upper[:, 0] + 1e-12).all()


def test_far_from_its_times_a_group_has_only_its_effects():
    model, params, x = model_of(TABLE, 1, True, lam=2.0), params_of(1, phi=PHI), [[1, 0, 0]] * 3
    asked = {"which": "quantile", "q": 0.8, "groups": ["p0", "p1", "new"]}
    with pytest.warns(UserWarning, match="Pass time="):
        without = model.predict(params, x, **asked)
    assert_allclose(model.predict(params, x, time=[-99, 99, 0], **asked), without, atol=1e-3)
    assert np.isnan(model.predict(params, x, time=[0, np.nan, 0], **asked)).tolist() == [False, True, False]


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data sets are absent")
def test_the_chicks():
    options = {"groups": "Chick", "log": True, "lam": 0, "correlation": "car1", "time": "Time"}
    table = pd.read_csv(PUBLIC / "chicks.csv")
    results = quietly(CensoredMixedESN.from_formula("weight ~ Time*C(Diet)", table, **options))
    new = pd.DataFrame({"Chick": [7, 13], "Time": 22, "Diet": 1})
    assert_allclose(results.predict(new, groups="Chick", time="Time"), [319.8, 104.0], atol=0.05)
