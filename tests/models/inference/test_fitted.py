"""Imputation: arithmetic means against quadrature, and draws against their bounds, distribution and Rubin's rules."""

import numpy as np
import pytest
from model_cases import creek, mixed, row_integral
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from esndist import TEST, AccuracyWarning, CensoredESN, CensoredMixedESN
from esndist.models.mixed.e_step.lattice import LatticeGroups

pytestmark = pytest.mark.filterwarnings("error")


def fitted(p, log, n=60):
    lower, upper, exog = mixed(0, n, np.ones(p))
    terms = {"offset": np.linspace(0, 0.5, n), "var_weights": np.linspace(0.6, 1.8, n), "exog_scale": exog[:, 1]}
    bounds = np.exp([lower, upper]) if log else np.array([lower, upper])
    model = CensoredESN.from_intervals(*bounds, exog, lam=np.linspace(2, -1, p), tau=0.5, log=log, **terms)
    return model.fit(), bounds, (lower, upper, exog), terms


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("p", [1, 2, 3])
def test_means_are_integrals_of_the_density(p, log):
    results, bounds, (lower, upper, exog), terms = fitted(p, log)
    means, unknown = results.impute().reshape(-1, p), (lower < upper).sum(axis=1)
    assert_array_equal(means[lower == upper], bounds[0][lower == upper])
    for i in [*np.flatnonzero(unknown == 1)[:5], *np.flatnonzero(unknown == 2)[:1]]:
        Sigma = results.Sigma * np.exp(2 * results.gamma[0] * exog[i, 1]) / terms["var_weights"][i]
        row = (lower[i], upper[i], exog[i] @ results.beta.reshape(2, p) + terms["offset"][i], Sigma, results.lam, 0.5)
        j = np.flatnonzero(lower[i] < upper[i])[-1]
        expected = row_integral(*row, lambda y, j=j: np.exp(y[j]) if log else y[j]) / row_integral(*row)
        assert means[i, j] == pytest.approx(expected, rel=1e-6, abs=1e-4 * (p > 2))


@pytest.mark.parametrize("p", [1, 3])
def test_draws_keep_their_bounds_and_average_to_the_means(p):
    results, (lower, upper), _, _ = fitted(p, True)
    rows, rng = results._fitted_rows(np.asarray(results.params)), np.random.default_rng(0)
    draws, unknown = np.array([rows.conditional_draw(rng) for _ in range(150)]), lower < upper
    assert ((lower < draws) & (draws < upper))[:, unknown].all()
    errors = (draws.mean(axis=0) - results.impute().reshape(-1, p))[unknown] / stats.sem(draws[:, unknown])
    assert np.abs(errors).max() < 4.5 and abs(errors.mean()) < 0.7
    for draw in results.impute_draws(2, random_state=0):
        assert ((lower < draw.reshape(-1, p)) & (draw.reshape(-1, p) < upper))[unknown].all()


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_a_draw_beyond_its_bound_is_reported_and_not_moved(monkeypatch, grouped, log):
    y, options = np.array([1, 1, 2, 3, 3.5, 5, 6, 9.0]), {"left": 1, "lam": 0, "log": log}
    model = CensoredMixedESN(y, None, list("aabbccdd"), **options) if grouped else CensoredESN(y, **options)
    results, rng = model.fit(), np.random.default_rng(0)
    monkeypatch.setattr(TEST, "rvs", lambda self, random_state: self.b + 1e-8)
    monkeypatch.setattr(LatticeGroups, "draws", lambda self, cells, rng: (cells.upper, cells.upper + 1e-8))
    with pytest.warns(AccuracyWarning, match="2 imputed value.* outside the bounds"):
        draw = results._fitted_rows(np.asarray(results.params)).conditional_draw(rng)[:, 0]
    assert (draw[:2] > 1).all()
    assert_array_equal(draw[2:], y[2:])


@pytest.mark.parametrize("width", [1e-7, 5e-4])
def test_the_arithmetic_mean_of_a_narrow_interval_is_its_middle(width):
    lower, upper, exog = mixed(0, 30, np.ones(5))
    narrow = (lower == upper) & (np.random.default_rng(0).random(lower.shape) < 0.6)
    lower, upper = np.exp([lower, upper + width * narrow])
    with pytest.warns(UserWarning, match="converge"):
        results = CensoredESN.from_intervals(lower, upper, exog, lam=1, log=True).fit(maxiter=0)
    assert_allclose(((results.impute() - lower) / np.where(narrow, upper - lower, 1))[narrow], 0.5, atol=0.01)


def test_each_draw_has_parameters_of_its_own():
    """With most values missing, fixed parameters would give the mean a sixth of its variance."""
    y = np.append(stats.norm.ppf((np.arange(30) + 0.5) / 30), np.full(170, np.nan))
    results = CensoredESN.from_intervals(y, y, lam=0).fit()
    between = np.var([draw.mean() for draw in results.impute_draws(120, random_state=0)], ddof=1)
    assert between + results.Sigma / 200 == pytest.approx(results.bse[0] ** 2, rel=0.3)


def test_draws_are_labelled_and_seeded():
    data = creek()
    results = CensoredESN.from_formula("conc ~ zone", data, left_censored="below", lam=0, log=True).fit()
    first, second = results.impute_draws(2, random_state=1)
    assert first.index.equals(data.index) and (first != second).equals(data.below.rename("conc"))
    assert_allclose(results.impute_draws(1, random_state=1)[0], first)
    with pytest.raises(ValueError, match="m must be a positive integer"):
        results.impute_draws(0)
