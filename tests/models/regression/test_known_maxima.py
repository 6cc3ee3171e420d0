"""Fits that other programs have found: general optimisers, R's survreg and R's sn."""

import json
from contextlib import nullcontext
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from model_cases import FIXTURES, density, differences, panel, public, simulated, tobit_loglikes
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")

FITS = json.loads((FIXTURES / "fits.json").read_text())
MODELS = {
    "mroz": ("whrs ~ kidslt6 + kidsge6 + age + educ + exp", {"left": 0}),
    "tce": ("np.log(TCEConc) ~ PopDensity + Depth + PctIndLU", {"left_censored": "TCECen"}),
    "atrazine": (
        "np.log(AtraConc) ~ Applic + PctCorn + SoilGp + Temp + Precip + Dyplant + Pctl",
        {"left_censored": "AtraCen"},
    ),
    "fish_mercury": ("Hg ~ Length + PctWetland", {"left_censored": "HgCen"}),
    "cuzn": ("np.log(Cu) + np.log(Zn) ~ 1", {"left_censored": ["CuCen", "ZnCen"]}),
}


def model_of(name, **shape):
    formula, censoring = MODELS[name]
    return CensoredESN.from_formula(formula, public(name), **censoring, **shape)


BELOW_THE_BOUNDARY = {("fish_mercury", "skew", -1.0), ("cuzn", "skew", 0.0)}


@pytest.mark.parametrize("method", ["em", "em-only", "bfgs"])
@pytest.mark.parametrize(
    "fit",
    [fit for fit in FITS if "llf" in fit],
    ids=lambda fit: f"{fit['data']}-{fit['model']}{fit['tau']:g}",
)
def test_reaches_the_best_known_fit(fit, method):
    model = model_of(fit["data"], lam=0 if fit["model"] == "normal" else "free", tau=fit["tau"])
    local = (fit["data"], fit["model"], fit["tau"]) in BELOW_THE_BOUNDARY
    with pytest.warns(ConvergenceWarning, match="local maximum") if local else nullcontext():
        results = model.fit(method=method)
    assert_reaches(results, fit, method)


def assert_reaches(results, fit, method):
    assert results.converged
    assert results.llf == pytest.approx(fit["llf"], abs=1e-6)
    assert (np.diff(results.llf_history) >= -1e-9).all()
    assert results.llf_history[-1] == results.llf
    assert (results.mle_retvals["em_steps"] == results.mle_retvals["iterations"]) == (method == "em-only")
    for name in ("beta", "Sigma", "lam"):
        assert_allclose(np.ravel(getattr(results, name)), np.ravel(fit[name]), rtol=1e-3)


def quadrature_llf(lower, upper, mu, Sigma, lam, tau):
    """The log-likelihood, by Gauss-Legendre rules over each row's cells that are not exact."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    pdf, reach, total = density(np.zeros(len(lam)), Sigma, lam, tau), 8 * np.sqrt(np.diag(Sigma)), 0.0
    low, high = np.maximum(lower - mu, -reach), np.minimum(upper - mu, reach)
    for free in np.unique(lower < upper, axis=0):
        rows = ((lower < upper) == free).all(axis=1)
        grid = np.array(list(product(*[(nodes + 1) / 2 if is_free else [0.0] for is_free in free])))
        mass = np.prod(list(product(*[weights / 2 if is_free else [1.0] for is_free in free])), axis=1)
        width = (high - low)[rows]
        values = pdf((low[rows, None] + grid * width[:, None]).reshape(-1, len(free))).reshape(rows.sum(), -1)
        total += np.log(values @ mass * width[:, free].prod(axis=1)).sum()
    return total


@cache
def made_case(p, is_skew, tau):
    """A model with two detection limits a response (and missing cells if p > 1), and its fit by BFGS from the truth."""
    y, exog = simulated(0, 200, [2.5, 1][:p], tau)
    limit = np.quantile(y, [0.1, 0.2], axis=0)[np.arange(200) % 2]
    lower, upper = np.where(y < limit, -np.inf, y), np.maximum(y, limit)
    lower[::40, 1:], upper[::40, 1:] = -np.inf, np.inf

    def parts(x):
        chol = np.zeros((p, p))
        chol[np.tril_indices(p)] = x[2 * p : -p]
        return {"beta": x[: 2 * p].reshape(2, p), "Sigma": chol @ chol.T, "lam": x[-p:] * is_skew}

    def loss(x):
        beta, Sigma, lam = parts(x).values()
        return -quadrature_llf(lower, upper, exog @ beta, Sigma, lam, tau) / 200

    start = [1, 1, 1, 2.5] if p == 1 else [1, 2, 1, -0.5, 1, 0.4, 0.9, 2.5, 1]
    best = optimize.minimize(loss, start, method="BFGS", options={"gtol": 1e-7})
    model = CensoredESN.from_intervals(lower, upper, exog, lam="free" if is_skew else 0, tau=tau)
    return model, parts(best.x) | {"llf": -200 * best.fun}


@pytest.mark.parametrize("method", ["em", "em-only", "bfgs"])
@pytest.mark.parametrize("case", [(1, False, 0.0), (1, True, 0.0), (1, True, -1.0), (2, False, 0.0), (2, True, 0.0)])
def test_reaches_a_general_optimisers_fit_of_made_data(case, method):
    model, fit = made_case(*case)
    assert_reaches(model.fit(method=method), fit, method)


def test_tobit_standard_errors_match_the_curvature_of_scipys_likelihood(record):
    results = CensoredESN.from_formula("np.log(conc) ~ flow + zone", record, left_censored="below", lam=0).fit()

    def llf(params):
        return tobit_loglikes(params, np.log(record.conc), results.model.exog, record.below).sum()

    hessian = differences(lambda params: differences(llf, params, 1e-4), results.params.to_numpy(), 1e-4)
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "bse"),
    [
        ("mroz", [430.86036, 112.18180, 38.880396, 7.2415030, 20.546998, 6.4238327]),
        ("tce", [0.82354715, 0.074520357, 0.0023329035, 0.052639039]),
    ],
)
def test_tobit_standard_errors_match_survreg(name, bse):
    assert_allclose(model_of(name, lam=0).fit().bse.iloc[:-1], bse, rtol=1e-5)


def sharp_edge():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 130)
    return CensoredESN.from_formula("y ~ x", {"y": 0.2 * x + rng.exponential(size=130), "x": x}, left=0.1)


@pytest.mark.parametrize("make", [sharp_edge, lambda: model_of("fish_mercury")], ids=["made", "fish_mercury"])
def test_the_boundary_fit_warns_and_the_penalty_cures_it(make):
    model = make()
    with pytest.warns(ConvergenceWarning, match='lam diverges.*penalty="azzalini"'):
        results = model.fit()
    assert not results.converged
    assert results.bse.isna().all()
    penalised = model.fit(penalty="azzalini")
    assert penalised.converged
    assert 1 < penalised.lam < 50
    assert np.isfinite(penalised.bse).all()
    assert penalised.llf == pytest.approx(model.loglike(penalised.params))


def made_organs():
    lower, upper, _ = panel(0, 27, 6, 0.15)
    return upper, np.isinf(lower)


def heron_organs():
    data, organs = public("heron_lead"), ["Liver", "Bone", "Brain", "Feather", "Blood", "Kidney"]
    return np.log(data[organs]), data[[f"{organ}Cen" for organ in organs]]


@pytest.mark.parametrize("make", [made_organs, heron_organs])
def test_six_responses_on_27_rows(make):
    endog, below = make()
    tobit = CensoredESN(endog, left_censored=below, lam=0).fit()
    assert tobit.converged
    with pytest.warns(ConvergenceWarning, match="lam diverges"):
        assert CensoredESN(endog, left_censored=below).fit().llf > tobit.llf


@pytest.mark.parametrize(("method", "penalty"), [("MLE", None), ("MPLE", "azzalini")])
@pytest.mark.parametrize(("responses", "formula"), [("y", "y ~ x"), ("cbind(u, v)", "u + v ~ x")])
def test_uncensored_fits_match_selm(responses, formula, method, penalty):
    selm = pd.read_csv(FIXTURES / "selm_fits.csv").query("responses == @responses and method == @method")
    results = CensoredESN.from_formula(formula, pd.read_csv(FIXTURES / "selm_data.csv")).fit(penalty=penalty)

    def azzalini(params):
        if responses == "y":
            return params
        sigma, rho, lam = params[4:6], params[6], params[7:]
        Sigma = np.outer(sigma, sigma) * [[1, rho], [rho, 1]]
        alpha = sigma * np.linalg.solve(linalg.sqrtm(Sigma), lam)
        return np.concatenate([params[:4], Sigma[np.tril_indices(2)], alpha])

    params = results.params.to_numpy()
    jacobian = differences(azzalini, params)
    assert results.llf_history[-1] == pytest.approx(selm["objective"].iloc[0], abs=1e-6)
    assert_allclose((azzalini(params) - selm["estimate"]) / selm["se"], 0, atol=5e-4)  # selm stops this short
    assert_allclose(np.diag(jacobian @ results.cov_params().to_numpy() @ jacobian.T) ** 0.5, selm["se"], rtol=2e-4)


def test_matches_a_general_optimiser_on_scipys_skew_normal():
    y, exog = simulated(3, 80, lam=[-3])
    y = y[:, 0]
    limit = np.quantile(y, 0.2)

    def loss(x):
        distribution = stats.skewnorm(x[3], exog @ x[:2], x[2])
        return -np.where(y > limit, distribution.logpdf(y), np.log(distribution.cdf(limit) + (y > limit))).sum()

    best = optimize.minimize(loss, [1, 1, 1, -2], method="L-BFGS-B", bounds=[(-5, 5)] * 2 + [(0.5, 3), (-20, 0)])
    results = CensoredESN(y, exog, left=limit).fit()
    assert results.llf == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(results.params, best.x, atol=1e-2)
