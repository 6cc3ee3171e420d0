"""The mixed model's likelihood, score and M-step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import COV, bounds, design, model_of, on_a_line, params_of, selection_form, visits
from numpy.testing import assert_allclose
from scipy import linalg, special
from statsmodels.tools.numdiff import approx_fprime

from esndist import ESN, CensoredMixedESN
from esndist.gaussian.box import Box, triangular
from esndist.gaussian.integrate import log_integral
from esndist.models.fit.local_search import LocalSearch, Options
from esndist.models.likelihood.objective import Objective
from esndist.models.mixed.e_step.groups import CensoringPattern, GroupInputs
from esndist.models.mixed.e_step.lattice import LatticeGroups
from esndist.models.mixed.e_step.quadrature import QuadratureGroups

seeds, skews = st.integers(0, 10**6), st.floats(-8, 8)


def esn_loglikes(table, q, lam, phi):
    """Each group as one ESN vector: the density of its exact rows, times the probability of the others."""
    (lower, upper), X, (D, Delta) = bounds(table["y"]), design(table), selection_form(COV[:q, :q], lam)
    for _, rows in sorted(table.groupby("id").indices.items()):
        Z, t, low, high = X[rows, :q], X[rows, 1], lower[rows], upper[rows]
        Sigma = Z @ D @ Z.T + 0.4 * (phi or 0.0) ** np.abs(t[:, None] - t)
        delta = np.linalg.solve(linalg.sqrtm(Sigma).real, Z @ Delta)
        mu = X[rows] @ params_of(q)[:3] - np.sqrt(2 / np.pi) * Z @ Delta
        distribution, exact = ESN(mu, Sigma, delta / np.sqrt(1 - delta @ delta)), np.flatnonzero(low == high)
        value = distribution.marginal(exact).logpdf(low[exact]) if len(exact) else 0.0
        if len(exact) < len(rows):
            rest = distribution.conditional(exact, low[exact]) if len(exact) else distribution
            value += rest.logcdf(high[low < high], lower_limit=low[low < high])
        yield value


@given(seeds, st.integers(1, 3), st.lists(skews, min_size=3, max_size=3), st.none() | st.floats(0, 0.9))
def test_the_likelihood_is_that_of_the_groups_esn_distributions(seed, q, lam, phi):
    table = visits(seed, 12, (2, 4), q)
    found = model_of(table, q, phi is not None).loglikeobs(params_of(q, lam[:q], phi))
    on_grid = phi is None and q < 3
    assert_allclose(found, list(esn_loglikes(table, q, lam[:q], phi)), atol=2e-5 if on_grid else 2e-3)


@pytest.mark.parametrize("lam", [0.0, 0.7, -3.0, 40.0, -900.0])
@pytest.mark.parametrize("variance", [1e-6, 1.0, 900.0])
def test_hard_groups_against_a_fine_grid(lam, variance):
    """Large and wholly censored, of one row, far in the tail that the skew cuts off, and of thin intervals."""
    groups = [
        ([-np.inf] * 400, [0.3] * 400),
        ([1.0], [np.inf]),
        ([-np.inf, -4.0, -5.0], [-6.0, -4.0, -5.0]),
        ([5.0, 4.0, 5.0], [np.inf, 4.0, 5.0]),
        ([0.1, 0.5, -np.inf], [0.1 + 1e-4, 0.5 + 1e-8, np.inf]),
    ]
    lower, upper = map(np.concatenate, zip(*groups, strict=True))
    labels = np.repeat(range(5), [len(low) for low, _ in groups])
    found = CensoredMixedESN.from_intervals(lower, upper, None, labels).loglikeobs([0.2, variance, 0.4, lam])
    lines = (on_a_line(*map(np.array, group), 0.2, variance, 0.4, lam, 60_001)[1] for group in groups)
    assert_allclose(found, list(map(special.logsumexp, lines)), atol=1e-7, rtol=0)


@pytest.mark.parametrize(("q", "lam"), [(1, 3.0), (2, 0.0), (2, [200.0, -90.0]), (3, [2.0, -1.0, 1.0])])
def test_the_two_integrators_agree(q, lam):
    model = model_of(visits(3, 12, (1, 6), q), q, share=0.6)
    panel = model._likelihood.panel
    inputs = panel.inputs(model._standard_parameters(params_of(q, lam)))
    grid, chain = (
        kind(panel.pattern, q, True).planned(inputs, 4, False)(inputs) for kind in (QuadratureGroups, LatticeGroups)
    )
    for name in ("loglikes", "seconds", "mean", "square", "with_z"):
        assert_allclose(getattr(grid, name), getattr(chain, name), atol=2e-3, err_msg=name)


@pytest.mark.parametrize("lam", [0.0, [3.0, 1.0], [-500.0, 200.0]])
def test_large_groups_that_are_almost_wholly_censored_need_no_finer_grid(lam):
    table = visits(0, 4, (400, 400), 2)
    table["y"] -= table.groupby("id")["y"].transform(lambda y: y.nlargest(int(y.name[1]) ** 2 + 1).min())
    X, labels = design(table), table["id"].to_numpy()
    model = CensoredMixedESN(table["y"].to_numpy(), X, labels, X[:, :2], left=0)
    inputs = model._likelihood.panel.inputs(model._standard_parameters(params_of(2, lam)))
    usual, fine = (QuadratureGroups(model._likelihood.panel.pattern, 2, True) for _ in range(2))
    fine.step /= 2
    assert_allclose(usual.measured(inputs).loglikes, fine.measured(inputs).loglikes, atol=1e-8, rtol=0)


def test_a_grid_too_large_is_coarsened_and_says_so():
    table = visits(0, 6, (4, 4), 3)
    y, X = table["y"].to_numpy(), design(table)
    lower = np.where(table["id"] == "p0", -np.inf, y)
    model = CensoredMixedESN.from_intervals(lower, y, X, table["id"].to_numpy(), X, lam=0)
    panel = model._likelihood.panel
    inputs = panel.inputs(model._standard_parameters(params_of(3, spread=15.0)))
    grid, chain = (kind(panel.pattern, 3, False).measured(inputs) for kind in (QuadratureGroups, LatticeGroups))
    assert 1e-6 < grid.error < 0.05
    assert abs(grid.loglikes.sum() - chain.loglikes.sum()) < grid.error + chain.error


@settings(max_examples=40)
@given(seeds, st.integers(1, 2), st.integers(1, 3), st.floats(1, 4), st.sampled_from([0.0, 2.0, 300.0]))
def test_tiny_errors_against_the_probability_of_a_box(seed, q, n, digits, skew):
    """A group with no exact row has the probability that its rows, and its selection, lie within their bounds."""
    rng = np.random.default_rng(seed)
    loadings, lam_chol = np.c_[np.ones(n), rng.standard_normal(n)][:, :q] * 10**digits, skew * rng.standard_normal(q)
    lower, upper = rng.uniform(0.1, 1, (2, n)) * [[-1], [1]] * 10**digits
    sides = rng.integers(0, 3, n)
    lower[sides == 0], upper[sides == 1] = -np.inf, np.inf
    middle, latent = loadings @ rng.standard_normal(q), np.ones(n, dtype=bool)
    inputs = GroupInputs(middle, lower, upper, loadings, None, lam_chol, np.zeros(1))
    found = QuadratureGroups(CensoringPattern(np.array([n]), ~latent, latent), q, True).measured(inputs)
    rows = np.column_stack([np.vstack([loadings, lam_chol]), np.eye(n + 1)])
    a, b = np.append(middle + lower, 0.0), np.append(middle + upper, np.inf)
    lengths = np.linalg.norm(rows, axis=1)
    box = Box(triangular(rows / lengths[:, None])[None], np.array([[a, b, b - a, 0 * lengths]]) / lengths)
    assert found.loglikes[0] == pytest.approx(log_integral(box, 1e-12)[0][0], rel=1e-8, abs=1e-7)


@pytest.mark.parametrize("lam", [0.0, [3.0, -1.0]])
def test_the_score_where_the_errors_are_tiny(lam):
    table = visits(0, 8, (2, 2), 2)
    X = design(table)
    model = CensoredMixedESN(table["y"].to_numpy(), X, table["id"].to_numpy(), X[:, :2], left=0.8, lam=lam)
    params = np.append(params_of(2)[:-1], 1e-5)
    assert_allclose(model.score(params), approx_fprime(params, model.loglike, 2e-6, centered=True), rtol=2e-3)


CASES = [(1, 0, None), (1, -2.0, 0.3), (2, "free", None), (2, [2.0, -1.0], None), (2, "free", 0.3), (3, 1.5, None)]


@pytest.mark.parametrize(("q", "lam", "phi"), CASES)
def test_the_score_is_the_gradient_in_both_coordinates(q, lam, phi):
    table = visits(1, 15, (1, 5), q)
    model = model_of(table.assign(t=table["t"] + 3), q, phi is not None, lam=lam)
    likelihood, params = model._likelihood, params_of(q, [3.0, -1.0] if lam == "free" else None, phi)
    for coordinates in likelihood.reported, None:
        objective = Objective.near(likelihood, model._standard_parameters(params), 0, False, coordinates)
        theta = objective.theta0 + 0.003
        theta[3] *= -1 if coordinates is None else 1  # a pivot may be negative
        iterate = objective.at(theta)
        slopes = approx_fprime(theta, lambda theta, f=objective: f.at(theta).value, 1e-6, centered=True)
        assert_allclose(iterate.score, slopes, rtol=1e-5, atol=1e-4)
        assert_allclose(objective.unit_scores(iterate).sum(axis=0), iterate.score, atol=1e-8)
    assert_allclose(likelihood.reported.theta_of(model._standard_parameters(params)), model._theta(params), atol=1e-10)


def test_scores_and_hessian_by_group():
    model, params = model_of(visits(2, 10, q=2), 2), params_of(2, [2.0, 1.0])
    assert_allclose(model.score_obs(params), approx_fprime(params, model.loglikeobs, 1e-5, centered=True), atol=1e-5)
    assert_allclose(model.hessian(params), approx_fprime(params, model.score, 1e-5, centered=True), atol=2e-3)


@settings(max_examples=30)
@given(seeds, st.sampled_from([*CASES, (1, "free", None)]), st.booleans(), st.booleans())
def test_em_never_descends(seed, case, penalised, nested):
    """EM steps, with none of the fitter's safeguards. `nested` is whether exog spans exog_re."""
    (q, lam, phi), table = case, visits(seed, 20, (2, 5), case[0], 3.0)
    X, options = design(table), {} if phi is None else {"correlation": "car1", "time": table["t"].to_numpy()}
    exog = X if nested else X + np.cos(X[:, [2, 1, 0]] * 3)
    model = CensoredMixedESN.from_intervals(
        *bounds(table["y"]), exog, table["id"].to_numpy(), X[:, :q], lam=lam, **options
    )
    search = LocalSearch(model._problem, Options("em-only", 10, 1e-6, None))
    parameters = model._standard_parameters(params_of(q, 1.0 if lam == "free" else None, phi))
    objective = Objective.near(model._likelihood, parameters, 2, penalised)
    iterates = [objective.at(objective.theta0)]
    for _ in range(6):
        iterates.append(objective.at(search.update(objective, iterates[-1])))
    gains = np.diff([iterate.value for iterate in iterates])
    assert gains[0] > 0.01 and gains.min() > -1e-7
