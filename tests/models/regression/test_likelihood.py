"""The likelihood and its derivatives, against quadrature and differences."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_cases import differences, mixed, problem, row_integral, simulated
from numpy.testing import assert_allclose

from esndist import CensoredESN
from esndist.models.fit.local_search import LocalSearch, Options
from esndist.models.regression.e_step import quadrature

seeds = st.integers(0, 10_000)
dimensions = st.integers(1, 3)
lam_is_free = st.booleans()
taus = st.sampled_from([0.0, -1.5, 1.0, "free"])


@pytest.mark.parametrize("p", [1, 2])
def test_loglikeobs_is_the_integral_of_the_density(p):
    lower, upper, exog = mixed(1, 40, np.ones(p))
    beta, sigma, lam, tau = (
        np.array([[1.0, 2.0], [0.8, -0.4]])[:, :p],
        np.array([1.2, 0.7])[:p],
        [2.5, -1.0][:p],
        -0.7,
    )
    Sigma = np.outer(sigma, sigma) * np.array([[1, 0.5], [0.5, 1]])[:p, :p]
    params = np.concatenate([beta.T.ravel(), sigma, [0.5] * (p - 1), lam, [tau]])
    expected = [row_integral(a, b, x @ beta, Sigma, lam, tau) for a, b, x in zip(lower, upper, exog, strict=True)]
    model = CensoredESN.from_intervals(lower, upper, exog, tau="free")
    assert_allclose(model.loglikeobs(params), np.log(expected), atol=1e-8)
    assert model.loglike(params) == pytest.approx(np.log(expected).sum())


@pytest.mark.parametrize(
    ("limit", "lam", "tau"), [(-50, 3, 0), (-0.01, 1e4, 0), (0.7, 1e4, 0), (1.2, -1e4, -1e4), (-1e3, -2, 5)]
)
def test_a_censored_row_far_out_or_on_a_sharp_edge(limit, lam, tau):
    """The score is checked against the derivative of the cdf in the location, which is minus the density."""
    model = CensoredESN([limit, 1, 2, 3], left_censored=[1, 0, 0, 0], lam=lam, tau=tau)
    with mpmath.workdps(30):

        def pdf(y):
            return mpmath.npdf(y) * mpmath.ncdf(tau + lam * y) / mpmath.ncdf(tau / mpmath.hypot(1, lam))

        edge = mpmath.mpf(-tau) / lam
        knots = {limit - mpmath.mpf(4) ** j for j in range(-12, 3)} | {edge + j / mpmath.mpf(lam) for j in (-8, 0, 8)}
        knots = [*sorted(knot for knot in knots if knot < limit), mpmath.mpf(limit)]
        peak = max(map(pdf, knots))
        mass = peak * mpmath.quad(lambda y: pdf(y) / peak, knots)
        expected, slope = float(mpmath.log(mass)), float(-pdf(mpmath.mpf(limit)) / mass)
    assert model.loglikeobs([0, 1])[0] == pytest.approx(expected, rel=1e-9, abs=1e-10)
    assert_allclose(model.score_obs([0, 1])[0], [slope, slope * limit], rtol=1e-7, atol=1e-9)


@given(seeds, dimensions, lam_is_free, taus)
def test_the_score_matches_differences(seed, p, free, tau):
    model, params = problem(seed, p, free, tau)
    expected = differences(model.loglikeobs, params, 1e-4 if p == 3 else 1e-5)
    assert_allclose(model.score_obs(params), expected, rtol=1e-4 if p == 3 else 1e-6, atol=1e-4 if p == 3 else 1e-6)
    assert_allclose(model.score(params), model.score_obs(params).sum(axis=0), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(("p", "free", "tau"), [(1, True, "free"), (2, True, -1.0), (2, False, 0.0)])
def test_the_hessian_matches_differences(p, free, tau):
    model, params = problem(2, p, free, tau)
    assert_allclose(model.hessian(params), differences(model.score, params), rtol=1e-5, atol=1e-4)
    assert_allclose(model.information(params), -model.hessian(params))


def test_the_score_with_a_sharp_edge_in_two_responses():
    model = CensoredESN.from_intervals(*mixed(0, 24, [1, 1]))
    params = np.array([-2, 1, -1, -0.5, 3, 3, 0.4, 400, 300.0])
    assert_allclose(
        model.score(params), differences(model.loglike, params, 1e-6 * np.abs(params)), rtol=1e-5, atol=1e-7
    )


def test_the_score_when_units_differ_widely():
    units = np.array([1e-4, 1e4, 1.0])
    y, exog = simulated(0, 30, [1, 1, 1])
    model = CensoredESN(y * units, exog, left=[1e-4, -np.inf, -np.inf])
    scales = np.concatenate([np.repeat(units, 2), units, np.ones(6)])
    params = scales * [1, 1, 2, 0.2, 3, -0.5, 1, 1.2, 0.9, 0.4, 0.3, 0.5, 1, -2, 0.5]
    expected = differences(model.loglike, params, 1e-5 * scales)
    assert_allclose(model.score(params) * scales, expected * scales, rtol=1e-6, atol=1e-6)


@given(seeds, st.integers(1, 2), lam_is_free, taus)
def test_the_centred_coordinates_have_the_right_gradient(seed, p, free, tau):
    model, params = problem(seed, p, free, tau)
    path = LocalSearch(model._problem, Options("em", 1, 1e-6, "azzalini")).path(model._standard_parameters(params))
    assert path.iterate.expectation.loglike == pytest.approx(model.loglike(params))
    expected = differences(lambda theta: path.objective.at(theta).value, path.iterate.theta)
    assert_allclose(path.iterate.score, expected, rtol=1e-6, atol=1e-5)


def test_chunks_of_rows_give_the_same_answer(monkeypatch):
    whole, params = problem(0, 2, True, 0.0, n=100)
    monkeypatch.setattr(quadrature, "_BLOCK_ROWS", 16)
    chunked, _ = problem(0, 2, True, 0.0, n=100)
    assert len(chunked._likelihood.blocks.blocks) > len(whole._likelihood.blocks.blocks)
    assert_allclose(chunked.score_obs(params), whole.score_obs(params), atol=1e-9)
    assert_allclose(chunked.hessian(params), whole.hessian(params), atol=1e-4)


def test_five_censored_cells_in_a_row():
    """With no correlation and no skew the responses are independent."""
    y, exog = simulated(0, 12, np.ones(5))
    y[0] = -1
    params = np.concatenate([np.tile([1.0, 0.5], 5), np.ones(5), np.zeros(10)])
    alone = sum(CensoredESN(column, exog, left=0.5, lam=0).loglikeobs([1, 0.5, 1]) for column in y.T)
    assert_allclose(CensoredESN(y, exog, left=0.5, lam=0).loglikeobs(params), alone, atol=1e-5)


def test_params_outside_the_space():
    model = CensoredESN(*simulated(lam=[1, 1]), lam=0)
    assert model.loglike([0, 0, 0, 0, 1, -1, 0]) == model.loglike([0, 0, 0, 0, 1, 1, 1.5]) == -np.inf
    with pytest.raises(ValueError, match="positive definite"):
        model.score([0, 0, 0, 0, 1, 1, 1.5])
    with pytest.raises(ValueError, match="must be 7 finite numbers"):
        model.loglike([0, 0, 1])
