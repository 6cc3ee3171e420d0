"""Fits of both models with a finite or a free `nu`."""

import numpy as np
import pytest
from mixed_cases import model_of, quietly, visits
from model_cases import mixed, public
from numpy.testing import assert_allclose
from scipy import optimize, stats
from skew_t_cases import log_density, simulated, slopes
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN, CensoredMixedESN
from esndist.models.fit.local_search import Options
from esndist.models.fit.search import Search


def student_visits(seed, n, q=1, lam=0.0, nu=4.0, **options):
    table = visits(seed, n, q=q, lam=lam, **options)
    mean, codes = 1 + 0.5 * table["t"] - 0.4 * table["x"], table["id"].factorize()[0]
    sqrt_w = np.sqrt(np.random.default_rng(seed).gamma(nu / 2, 2 / nu, n))
    return table.assign(y=mean + (table["y"] - mean) / sqrt_w[codes])


def test_survregs_t_fit():
    formula = "np.log(TCEConc) ~ PopDensity + Depth + PctIndLU"
    results = CensoredESN.from_formula(formula, public("tce"), left_censored="TCECen", lam=0, nu=4).fit()
    assert abs(results.llf + 192.615) < 5e-4 and results.nu == 4


@pytest.mark.parametrize("method", ["em", "em-only", "bfgs"])
def test_censored_t_against_scipy(method):
    y, exog = simulated(1, 150, (0.0,), 3.0)
    y, censored = np.maximum(y[:, 0], 0.5), y[:, 0] < 0.5

    def loss(x):
        distribution = stats.t(x[3], exog @ x[:2], x[2])
        return -np.where(censored, distribution.logcdf(y), distribution.logpdf(y)).sum()

    results = CensoredESN(y, exog, left=0.5, lam=0, nu="free").fit(method=method)
    assert results.converged and (results.mle_retvals["em_steps"] > 0) == (method != "bfgs")
    assert_allclose(results.llf, -loss(results.params), atol=1e-6)
    assert np.abs(slopes(loss, results.params) * results.bse).max() < 1e-4
    information = slopes(lambda x: slopes(loss, x, 1e-4), results.params, 1e-4)
    assert_allclose(results.cov_params(), np.linalg.inv(information), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("lam", [(3.0,), (3.0, -1.0), (2.0, -1.0, 1.0)])
def test_skew_t_against_a_general_optimiser(lam):
    (y, exog), p = simulated(2, 250, lam), len(lam)
    lower = np.tril_indices(p)

    def loss(x):
        chol = np.zeros((p, p))
        chol[lower] = x[2 * p : -p - 1]
        return -log_density(y, exog @ x[: 2 * p].reshape(2, p), chol @ chol.T, x[-p - 1 : -1], 0.0, np.exp(x[-1])).sum()

    start = [*np.linalg.lstsq(exog, y)[0].ravel(), *np.eye(p)[lower], *lam, 1.5]
    best, results = optimize.minimize(loss, start), CensoredESN(y, exog, nu="free").fit()
    assert results.converged
    assert_allclose(results.llf, -best.fun, atol=1e-5 if p < 3 else 0.01)
    assert_allclose(results.nu, np.exp(best.x[-1]), rtol=1e-3 if p < 3 else 0.01)


def em_path(model, start, penalty=None):
    """The log-likelihoods along four unaccelerated EM steps, and how far each coordinate moved in all."""
    search = Search(model._problem, Options("em-only", 100, 1e-6, penalty))
    path = search.path(model._standard_parameters(start))
    iterates = [path.iterate]
    for _ in range(4):
        iterates.append(path.objective.at(search.update(path.objective, iterates[-1])))
    return np.array([iterate.value for iterate in iterates]), np.abs(iterates[-1].theta - iterates[0].theta)


def em_models():
    lower, upper, exog = mixed(5, 80)
    y = simulated(5, 120, (2.0, -1.0))
    student, weights = simulated(6, 150), np.arange(150) % 3 + 1
    yield CensoredESN(*student, left=1, lam=0, nu="free", freq_weights=weights)
    yield CensoredESN(*student, left=1, tau=-1, nu="free", exog_scale=student[1][:, 1])
    yield CensoredESN.from_intervals(lower, upper, exog, lam=2, tau="free", nu=5)
    yield CensoredESN(*y, lam=[2, -1], nu="free")
    yield model_of(student_visits(0, 40), lam=0, nu="free")
    yield model_of(student_visits(1, 60, lam=3), nu="free")
    yield model_of(student_visits(2, 40, q=2), 2, share=0, lam=[2, 1], nu="free")


@pytest.mark.parametrize("index", range(7))
def test_em_moves_every_parameter_and_rests_at_the_maximum(index):
    model = list(em_models())[index]
    results = quietly(model)
    assert results.converged
    loglikes, moved = em_path(model, results.params * 1.15)
    assert (np.diff(loglikes) > 0).all() and moved.min() > 1e-5
    assert em_path(model, results.params)[1].max() < 1e-4


def light_tailed_models():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(150), rng.standard_normal(150)])
    y = exog[:, 1:] + rng.uniform(-1, 1, (150, 3)) + rng.uniform(0, 1, (150, 1))
    yield lambda nu: CensoredESN(y[:, 0], exog, left=0, lam=0, nu=nu)
    yield lambda nu: CensoredESN(y[:, 0], exog, left=0, lam=1, nu=nu)
    yield lambda nu: CensoredESN(y[:, :2], exog, left=-0.5, lam=[0.5, 0.2], nu=nu)
    yield lambda nu: CensoredESN(y, exog, left=-0.5, lam=0, nu=nu)
    yield lambda nu: CensoredMixedESN(y.ravel(), exog.repeat(3, 0), np.arange(450) // 3, left=0, lam=0, nu=nu)


@pytest.mark.parametrize("index", range(5))
def test_a_free_nu_that_diverges_keeps_the_other_errors(index):
    model = list(light_tailed_models())[index]
    with pytest.warns(ConvergenceWarning, match="the tails are normal"):
        free = model("free").fit()
    normal, rtol = model(np.inf).fit(), 1e-2 if index == 3 else 1e-4
    assert free.converged and free.nu == np.inf and np.isnan(free.bse[-1])
    assert_allclose(free.llf, normal.llf, atol=rtol)
    assert_allclose(free.params[:-1], normal.params, rtol=rtol)
    assert_allclose(free.bse[:-1], normal.bse, rtol=rtol)
    assert_allclose(
        free.get_prediction(which="quantile", q=0.9).se, normal.get_prediction(which="quantile", q=0.9).se, rtol
    )
    assert_allclose(free.impute(), normal.impute(), rtol=rtol, atol=rtol)


def test_a_free_nu_is_no_worse_than_normal_tails():
    """Here the starts with heavy tails all end below the skew-normal's maximum."""
    y, exog = simulated(103, 30, (2.0,), 8.0)
    free, normal = (quietly(CensoredESN(y, exog, left=1, nu=nu)) for nu in ("free", np.inf))
    assert free.llf > normal.llf


def test_a_wild_value_does_not_move_the_fit():
    y, exog = simulated(3, 200, (0.0,))
    clean = CensoredESN(y, exog, left=0, lam=0, nu=4).fit()
    y[y.argmax()] = 1e7
    wild = quietly(CensoredESN(y, exog, left=0, lam=0, nu=4))
    assert wild.converged and (np.abs(wild.params - clean.params) < 0.5 * clean.bse).all()


def test_many_equal_values_leave_no_maximum():
    y = np.append(np.zeros(30), np.random.default_rng(0).standard_normal(20))
    with pytest.raises(ValueError, match="many equal values"):
        CensoredESN(y, lam=0, nu="free").fit()


def test_the_mixed_model_recovers_its_parameters():
    results = model_of(student_visits(7, 400), lam=0, nu="free").fit()
    assert (np.abs(results.params - [1, 0.5, -0.4, 1, 0.36, 4]) < 3 * results.bse).all()


def test_correlated_errors_at_phi_zero_agree_with_the_grid():
    table = student_visits(8, 30, sizes=(3, 5))
    white, chain = (quietly(model_of(table, car1=car1, lam=0, nu="free")) for car1 in (False, True))
    assert chain.converged and chain.llf > white.llf - 0.01
    assert_allclose(chain.model.loglike(np.insert(white.params, -1, 0.0)), white.llf, atol=0.01)


@pytest.mark.parametrize("nu", [0, -1, np.nan, "t", None, True, [3, 4]])
def test_a_bad_nu(nu):
    with pytest.raises(ValueError, match="nu must be"):
        CensoredESN([1, 2, 3, 6, 7], nu=nu)


def test_skewed_effects_need_a_mean():
    with pytest.raises(ValueError, match="nu must exceed 1 unless lam=0"):
        model_of(visits(), nu=1)
