"""The likelihood of both models with a finite `nu`, and its derivatives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import COV, bounds, design, model_of, params_of, selection_form, visits
from model_cases import mixed
from numpy.testing import assert_allclose
from scipy import special, stats
from skew_t_cases import integral, log_density, row_loglike, simulated, slopes

from esndist import EST, CensoredESN
from esndist.models.regression.e_step import interpolation

SHAPES = [(0.0, 0.0, 4.0), (3.0, 0.0, 0.7), (-40.0, 0.0, 2.5), (2.0, -1.5, 3.0), (0.0, 2.0, 5.0), (1.0, 0.5, 1e4)]


def params_for(p, *rest):
    return np.array([*np.tile([1.5, 0.3], p), *np.linspace(0.9, 1.3, p), *[0.3] * (p * (p - 1) // 2), *rest])


def distribution_of(params, p, x, lam, tau, nu):
    sigma = params[2 * p : 3 * p]
    return EST(params[: 2 * p].reshape(p, 2) @ x, (0.7 * np.eye(p) + 0.3) * np.outer(sigma, sigma), lam, tau, nu=nu)


@pytest.mark.parametrize(("lam", "tau", "nu"), SHAPES)
def test_one_response_against_quadrature(lam, tau, nu):
    lower, upper = np.array([[0.3, 0.3], [90, 90], [-np.inf, -1], [-np.inf, 30], [25, np.inf], [-1, 2], [7, 7.5]]).T
    values = CensoredESN.from_intervals(lower, upper, lam=lam, tau=tau, nu=nu).loglikeobs([0.5, 2.0])
    expected = [
        log_density(np.array([a]), 0.5, 4.0, lam, tau, nu) if a == b else np.log(integral(a, b, 0.5, 2, lam, tau, nu))
        for a, b in zip(lower, upper, strict=True)
    ]
    assert_allclose(values, expected, rtol=0, atol=3e-8)


def test_a_small_nu_with_a_steep_skew():
    """The scale variable's log density is then almost flat, far to the left of its mode."""
    upper = np.append(-np.geomspace(0.01, 300, 12), [0.5, 1.0, 2.0])
    lower = np.where(upper < 0, -np.inf, upper)
    values = CensoredESN.from_intervals(lower, upper, lam=-35, nu=0.34).loglikeobs([0.0, 1.0])
    assert_allclose(values[:12], EST(0.0, 1.0, -35, nu=0.34).logcdf(upper[:12]), rtol=0, atol=3e-8)


@settings(max_examples=30)
@given(st.floats(-1, 9), st.floats(-6, 6), st.floats(-3, 3))
def test_students_t_at_any_nu_and_distance(log_nu, log_far, limit):
    nu, far = 10**log_nu, 10**log_far
    lower, upper = np.array([[0, 0], [1, 1], [far, far], [-np.inf, limit], [far, np.inf]]).T
    values = CensoredESN.from_intervals(lower, upper, lam=0, nu=nu).loglikeobs([0.0, 1.0])
    distribution = EST(0.0, 1.0, nu=nu)  # scipy's tail underflows
    expected = [*distribution.logpdf(lower[:3]), stats.t.logcdf(limit, nu), distribution.logsf(far)]
    assert_allclose(values, expected, rtol=1e-8, atol=3e-8)


@pytest.mark.parametrize(
    ("lam", "tau", "atol"),
    [((0, 0), 0, 1e-7), ((2, -1), 0, 1e-7), ((2, -1), -0.7, 1e-4), ((0, 0, 0), 0, 1e-4), ((2, -1, 1), 0.5, 1e-3)],
)
def test_several_responses_against_the_frozen_classes(lam, tau, atol):
    (lower, upper, exog), p = mixed(1, 24, lam), len(lam)
    params = params_for(p)
    values = CensoredESN.from_intervals(lower, upper, exog, lam=lam, tau=tau, nu=3.5).loglikeobs(params)
    expected = [
        row_loglike(distribution_of(params, p, x, lam, tau, 3.5), a, b)
        for x, a, b in zip(exog, lower, upper, strict=True)
    ]
    assert_allclose(values, expected, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("p", "tau", "nu", "atol"), [(1, "free", 3, 1e-5), (1, 0, 900, 1e-5), (2, 0, 3, 1e-5), (3, "free", 3, 0.02)]
)
def test_derivatives_with_every_row_term(p, tau, nu, atol):
    (lower, upper, exog), rng = mixed(2, 24, [2.0] * p), np.random.default_rng(0)
    terms = {"freq_weights": rng.integers(1, 3, 24), "var_weights": rng.uniform(1, 2, 24), "exog_scale": exog[:, 1]}
    model = CensoredESN.from_intervals(lower, upper, exog, tau=tau, nu="free", offset=rng.random(24), **terms)
    params = params_for(p, *np.linspace(1.5, -1, p), *[-0.6] * (tau == "free"), 0.2, nu)
    assert model.exog_names[-1] == "nu"
    if p < 3:
        assert_allclose(model.score_obs(params), slopes(model.loglikeobs, params), rtol=1e-5, atol=atol)
        assert_allclose(model.hessian(params), slopes(model.score, params), rtol=1e-4, atol=100 * atol)
    else:
        direction = rng.standard_normal(len(params))
        along = slopes(lambda t: model.loglike(params + t * direction), np.zeros(1), 1e-3)
        assert_allclose(model.score(params) @ direction, along, rtol=1e-3, atol=atol)
    assert_allclose(model.score(params), model.score_obs(params).sum(axis=0), atol=1e-9)


def test_the_score_keeps_its_digits_where_the_tails_are_all_but_normal():
    y, nu = np.array([-2.0, 0.3, 1.0, 3.0]), 1e7
    score = CensoredESN(y, lam=0, nu="free").score([0.0, 1.0, nu])[-1]
    assert_allclose(-(nu**2) * score, ((y**4 - 2 * y**2 - 1) / 4).sum(), rtol=1e-3)


@pytest.mark.parametrize(("lam", "tau", "nu"), SHAPES)
def test_many_rows_are_interpolated(monkeypatch, lam, tau, nu):
    y, exog = simulated(0, 900)
    model = CensoredESN(y, exog, left=1.2, right=3, lam=lam, tau=tau, nu=nu)
    params = [1.0, 1.0, 1.1]
    found = model.loglikeobs(params), model.score_obs(params), model.hessian(params)
    monkeypatch.setattr(interpolation, "interpolated_table", lambda tabulate, *rows: tabulate(*rows[:3]))
    assert (found[0] != model.loglikeobs(params)).any()  # or nothing was interpolated
    assert_allclose(found[0], model.loglikeobs(params), rtol=0, atol=1e-8)
    assert_allclose(found[1], model.score_obs(params), rtol=1e-7, atol=1e-6)
    assert_allclose(found[2], model.hessian(params), rtol=1e-5)


def group_distributions(table, q, lam, phi, nu, params):
    """Each group's rows and their EST."""
    Sigma_b, Delta_b = selection_form(COV[:q, :q], lam)
    mean_t = np.sqrt(nu / np.pi) * special.gamma((nu - 1) / 2) / special.gamma(nu / 2) if np.any(lam) else 0.0
    for label in sorted(set(table["id"])):
        rows = np.flatnonzero(table["id"] == label)
        X, t = design(table)[rows], table["t"].to_numpy()[rows]
        Sigma, Delta = (
            X[:, :q] @ Sigma_b @ X[:, :q].T + 0.4 * (phi or 0.0) ** np.abs(t[:, None] - t),
            X[:, :q] @ Delta_b,
        )
        values, vectors = np.linalg.eigh(Sigma)
        delta = vectors / np.sqrt(values) @ vectors.T @ Delta
        yield label, rows, EST(X @ params[:3] - mean_t * Delta, Sigma, delta / np.sqrt(1 - delta @ delta), nu=nu)


@pytest.mark.parametrize(
    ("q", "lam", "phi", "nu", "atol"),
    [(1, 0.0, None, 0.8, 1e-7), (1, -3.0, None, 2.5, 1e-7), (2, (2.0, -1.0), None, 4, 1e-7), (1, 2.0, 0.2, 3, 2e-3)],
)
def test_a_group_is_skew_t(q, lam, phi, nu, atol):
    table, params = visits(3, 14, (1, 4), q), params_of(q, phi=phi)
    model, (lower, upper) = model_of(table, q, bool(phi), lam=lam, nu=nu), bounds(table["y"])
    values = dict(zip(model.group_labels, model.loglikeobs(params), strict=True))
    for label, rows, distribution in group_distributions(table, q, lam, phi, nu, params):
        assert_allclose(values[label], row_loglike(distribution, lower[rows], upper[rows]), rtol=0, atol=atol)


@pytest.mark.parametrize(("q", "phi", "atol"), [(1, None, 1e-5), (2, None, 1e-5), (1, 0.2, 5e-3)])
def test_derivatives_of_the_mixed_model(q, phi, atol):
    model = model_of(visits(4, 14, (1, 4), q), q, bool(phi), nu="free")
    params = np.append(params_of(q, [2.0, -1.0][:q], phi), 3.0)
    assert_allclose(model.score_obs(params), slopes(model.loglikeobs, params, 1e-4), rtol=1e-5, atol=atol)
    assert_allclose(model.score(params), model.score_obs(params).sum(axis=0), atol=1e-9)
    if not phi:
        assert_allclose(model.hessian(params), slopes(model.score, params), rtol=2e-3, atol=2e-3)
