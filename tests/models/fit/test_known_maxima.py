"""Fits that other programs have found: general optimisers, R's survreg and R's sn."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from model_cases import FIXTURES, differences, public, simulated
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.regression.linear_model import OLS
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
    assert results.converged
    assert results.llf == pytest.approx(fit["llf"], abs=1e-6)
    assert (np.diff(results.llf_history) >= -1e-9).all()
    assert results.llf_history[-1] == results.llf
    assert (results.mle_retvals["em_steps"] == results.mle_retvals["iterations"]) == (method == "em-only")
    for name in ("beta", "Sigma", "lam"):
        assert_allclose(np.ravel(getattr(results, name)), np.ravel(fit[name]), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "bse"),
    [
        ("mroz", [430.86036, 112.18180, 38.880396, 7.2415030, 20.546998, 6.4238327]),
        ("tce", [0.82354715, 0.074520357, 0.0023329035, 0.052639039]),
    ],
)
def test_tobit_standard_errors_match_survreg(name, bse):
    assert_allclose(model_of(name, lam=0).fit().bse.iloc[:-1], bse, rtol=1e-5)


def test_the_boundary_fit_warns_and_the_penalty_cures_it():
    model = model_of("fish_mercury")
    with pytest.warns(ConvergenceWarning, match='lam diverges.*penalty="azzalini"'):
        results = model.fit()
    assert not results.converged
    assert results.bse.isna().all()
    penalised = model.fit(penalty="azzalini")
    assert penalised.converged
    assert 1 < penalised.lam < 50
    assert np.isfinite(penalised.bse).all()
    assert penalised.llf == pytest.approx(model.loglike(penalised.params))


def test_six_responses_on_27_rows():
    data, organs = public("heron_lead"), ["Liver", "Bone", "Brain", "Feather", "Blood", "Kidney"]
    endog, below = np.log(data[organs]), data[[f"{organ}Cen" for organ in organs]]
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


@pytest.mark.parametrize("cov_type", ["HC0", "cluster", "HAC"])
def test_robust_errors_without_censoring_are_those_of_least_squares(cov_type):
    y, exog = simulated()
    keywords = {
        "HC0": {},
        "cluster": {"groups": np.arange(200) % 17, "use_correction": False},
        "HAC": {"maxlags": 3},
    }[cov_type]
    ours = CensoredESN(y, exog, lam=0).fit(cov_type=cov_type, cov_kwds=keywords)
    theirs = OLS(y[:, 0], exog).fit(cov_type=cov_type, cov_kwds=keywords)
    assert_allclose(ours.cov_params()[:2, :2], theirs.cov_params(), rtol=1e-6)
    assert ours.llf == pytest.approx(theirs.llf)


def test_matches_a_general_optimiser_on_scipys_skew_normal():
    y, exog = simulated(3, 80, lam=[-3])
    y = y[:, 0]
    limit = np.quantile(y, 0.2)

    def loss(x):
        law = stats.skewnorm(x[3], exog @ x[:2], x[2])
        return -np.where(y > limit, law.logpdf(y), np.log(law.cdf(limit) + (y > limit))).sum()

    best = optimize.minimize(loss, [1, 1, 1, -2], method="L-BFGS-B", bounds=[(-5, 5)] * 2 + [(0.5, 3), (-20, 0)])
    results = CensoredESN(y, exog, left=limit).fit()
    assert results.llf == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(results.params, best.x, atol=1e-2)
