"""Offsets, weights, a model for the scale and ``log=True``: the likelihood, the fit, and all that follows from them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_cases import creek, differences, mixed, public, row_integral, said, with_constant
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import MissingDataError, ValueWarning

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


def with_terms(p, n=40, **options):
    """A model with every kind of cell and every option, its terms, and parameters some way from its fit."""
    (lower, upper, exog), rng = mixed(3, n, np.ones(p)), np.random.default_rng(p)
    terms = {
        "offset": rng.normal(0, 0.3, (n, p)),
        "freq_weights": rng.integers(0, 4, n),
        "var_weights": rng.uniform(0.5, 2, n),
        "exog_scale": np.column_stack([rng.uniform(2, 3, n), np.arange(n) % 2]),
    }
    model = CensoredESN.from_intervals(np.exp(lower), np.exp(upper), exog, log=True, **terms, **options)
    shape = [*np.linspace(1.5, -1, p), 0.4]
    params = np.concatenate(
        [np.tile([1.2, 0.4], p), np.full(p, 0.8), np.full(p * (p - 1) // 2, 0.3), shape, [0.2, -0.3]]
    )
    return model, (lower, upper, exog), terms, params


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_likelihood_is_the_integral_of_each_rows_own_density(p):
    model, (lower, upper, exog), terms, params = with_terms(p, tau="free")
    assert model.exog_names[-3:] == ["tau", "gamma[z1]", "gamma[z2]"]
    found, Sigma = model.loglikeobs(params), 0.64 * (0.7 * np.eye(p) + 0.3)
    for i in np.flatnonzero((lower < upper).sum(axis=1) < 2)[:12]:
        own = Sigma * np.exp(2 * terms["exog_scale"][i] @ params[-2:]) / terms["var_weights"][i]
        mu = exog[i] @ [1.2, 0.4] + terms["offset"][i]
        expected = np.log(row_integral(lower[i], upper[i], mu, own, params[-3 - p : -3], 0.4))
        expected -= lower[i][lower[i] == upper[i]].sum()
        assert found[i] == pytest.approx(terms["freq_weights"][i] * expected, abs=1e-7 if p < 3 else 1e-4)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_derivatives(p):
    model, _, _, params = with_terms(p, tau="free")
    tolerance = 1e-5 if p < 3 else 2e-2
    assert_allclose(model.score_obs(params), differences(model.loglikeobs, params, 1e-4), atol=tolerance, rtol=1e-5)
    assert_allclose(model.score(params), model.score_obs(params).sum(axis=0), atol=1e-8)
    if p < 3:
        assert_allclose(model.hessian(params), differences(model.score, params), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("p", "lam"), [(1, 0), (1, "free"), (2, "free"), (2, [2, 1]), (3, 0)])
def test_em_alone_reaches_the_maximum(p, lam):
    model = with_terms(p, 150, lam=lam)[0]
    penalty = "azzalini" if lam == "free" else None
    em, bfgs = (model.fit(method=method, penalty=penalty, tol=1e-3) for method in ("em-only", "bfgs"))
    assert em.converged and em.mle_retvals["bfgs_steps"] == 0
    assert np.diff(em.llf_history).min() > (-1e-8 if p < 3 else -0.05)
    assert_allclose((em.params - bfgs.params) / bfgs.bse, 0, atol=0.05)
    if penalty is None and p < 3:
        assert_allclose(bfgs.cov_params(), np.linalg.inv(-model.hessian(bfgs.params)), rtol=1e-2, atol=1e-5)


def test_variance_weights_and_an_offset_are_weighted_least_squares():
    data = creek()
    weights, exog = 1 + data.flow, with_constant(data.flow)
    ours = CensoredESN(data.conc, exog, lam=0, var_weights=weights, offset=data.limit).fit(cov_type="HC3")
    theirs = sm.WLS(data.conc - data.limit, exog, weights).fit(cov_type="HC3")
    assert_allclose([*ours.beta, ours.llf], [*theirs.params, theirs.llf], rtol=1e-6)
    assert_allclose(ours.bse[:2], theirs.bse, rtol=1e-4)
    assert_allclose(ours.resid, theirs.resid, atol=1e-6)
    assert_allclose(ours.resid_quantile(), theirs.wresid / ours.params["sigma"], atol=1e-6)


@pytest.mark.parametrize("ratio", [3, 1e6])
def test_a_scale_for_each_group_is_a_fit_of_each(ratio):
    data = creek().assign(y=lambda d: np.log(d.conc) * np.where(d.zone == "mid", ratio, 1))
    options = {"left_censored": "below", "lam": 0}
    both = CensoredESN.from_formula("y ~ 0 + zone / flow", data, exog_scale_formula="~ zone", **options).fit()
    apart = [CensoredESN.from_formula("y ~ flow", part, **options).fit() for _, part in data.groupby("zone")]
    assert both.llf == pytest.approx(sum(fit.llf for fit in apart))
    assert list(both.params.index[-2:]) == ["gamma[zone[T.low]]", "gamma[zone[T.mid]]"]
    assert_allclose(both.params["sigma"] * np.exp([0, *both.gamma]), [fit.params["sigma"] for fit in apart], rtol=1e-5)
    assert_allclose(both.bse[3:6], [fit.bse["flow"] for fit in apart], rtol=1e-4)


def test_the_origin_of_the_scales_covariates_moves_only_sigma():
    data, options = creek(), {"left_censored": "below", "lam": 0, "log": True}
    far, near = (
        CensoredESN.from_formula("conc ~ flow", data, exog_scale_formula=text, **options).fit()
        for text in ("~ year", "~ I(year - 2015)")
    )
    assert_allclose([far.llf, *far.gamma, far.bse.iloc[-1]], [near.llf, *near.gamma, near.bse.iloc[-1]], rtol=1e-5)
    assert_allclose(*(fit.get_prediction(data[:2]).summary_frame() for fit in (far, near)), rtol=1e-3)
    assert_allclose(*(fit.profile(fit.params.index[-1]).conf_int() for fit in (far, near)), atol=1e-3)


def test_published_fits():
    pyrene = CensoredESN.from_formula("Pyrene ~ 1", public("pyrene"), left_censored="PyreneCen", lam=0, log=True).fit()
    assert_allclose([pyrene.fittedvalues[0], pyrene.llf], [133.914, -277.536], atol=6e-4)
    for scale, llf in ("~ 1", -188.691), ("~ Area", -163.246):
        options = {"left_censored": "Censored", "lam": 0, "exog_scale_formula": scale}
        assert CensoredESN.from_formula("np.log(TcCB) ~ Area", public("tccb"), **options).fit().llf == pytest.approx(
            llf, abs=6e-4
        )


def test_log_is_the_lognormal_fit():
    data = creek()
    results = CensoredESN(data.conc, left_censored=data.below, lam=0, log=True).fit()

    def loss(x):
        distribution = stats.lognorm(x[1], scale=np.exp(x[0]))
        return -np.where(data.below, distribution.logcdf(data.conc), distribution.logpdf(data.conc)).sum()

    best = optimize.minimize(loss, [0, 1], method="Nelder-Mead", tol=1e-10)
    assert_allclose([*results.params, results.llf], [*best.x, -best.fun], atol=1e-6)
    logged = CensoredESN(np.log(data.conc), left_censored=data.below, lam=0).fit()
    assert_allclose(results.resid, logged.resid, atol=1e-6)
    assert_allclose(np.log(results.simulate(1)), logged.simulate(1), atol=1e-6)
    assert "natural log" in said(results)


@pytest.fixture(scope="module", params=["conc", "conc + other"])
def weighted_and_repeated(request):
    data = creek(45).assign(n=np.arange(45) % 4, other=lambda d: d.conc**0.5 * np.exp(np.sin(np.arange(45))))
    masks = "below" if request.param == "conc" else ["below", None]
    options = {"left_censored": masks, "lam": 0, "log": True, "exog_scale": "flow"}
    tables = data, data.loc[data.index.repeat(data.n)].reset_index(drop=True)
    formula = f"{request.param} ~ flow"
    models = [
        CensoredESN.from_formula(formula, t, freq_weights=w, **options)
        for t, w in zip(tables, ("n", None), strict=True)
    ]
    return list(zip(models, tables, strict=True))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3", "cluster", "two ways", "HAC"])
def test_frequency_weights_are_repeated_rows(weighted_and_repeated, cov_type):
    found = []
    for model, data in weighted_and_repeated:
        groups = {"cluster": data.year, "two ways": [data.flow // 0.2, data.flow * 100 % 17 // 1]}
        keywords = {"groups": groups[cov_type]} if cov_type in groups else {"maxlags": 2} if cov_type == "HAC" else None
        fit = model.fit(cov_type="cluster" if cov_type in groups else cov_type, cov_kwds=keywords)
        found.append([*fit.params, *fit.bse, fit.llf, fit.bic, fit.nobs, fit.df_resid, fit.llnull])
    assert_allclose(*found, rtol=2e-5, atol=1e-7)


def test_all_that_follows_counts_the_rows_alike(weighted_and_repeated):
    fits = [model.fit() for model, _ in weighted_and_repeated]
    for answer in (
        lambda fit: fit.get_prediction(which="quantile", q=0.9, average=True).summary_frame(side="upper"),
        lambda fit: fit.get_prediction(which="observed", average=True).se,
        lambda fit: fit.get_margeff().summary_frame(),
        lambda fit: fit.get_margeff("median", which="mean").margeff,
        lambda fit: np.array(fit.summary().tables[2].data)[1:, 1:].astype(float),
    ):
        assert_allclose(*map(answer, fits), rtol=2e-4, atol=1e-6)


def test_resampling_draws_the_repeats_apart():
    model = CensoredESN([1, 2, 3, 5, 8], freq_weights=[20, 30, 25, 15, 10], left=1, lam=0)
    results = model.fit()
    assert_allclose(results.bootstrap(80, random_state=0).bse, model.fit(cov_type="HC0").bse, rtol=0.25)
    data = creek(30).assign(n=[1, 2, 3] * 10)
    pvalues = []
    for table, weights in (data, "n"), (data.loc[data.index.repeat(data.n)], None):
        options = {"left": "limit", "lam": 0, "log": True, "freq_weights": weights}
        null, full = (
            CensoredESN.from_formula("conc ~ flow", table, exog_scale=z, **options).fit() for z in (None, "flow")
        )
        pvalues.append(full.compare_lr_test(null, nrep=19, random_state=0))
    assert_allclose(*pvalues, rtol=1e-6)
    assert pvalues[0][1] > 0.05


def test_simulation_and_residuals_follow_each_rows_distribution():
    rng, n = np.random.default_rng(0), 3000
    terms = {"offset": rng.normal(0, 2, n), "var_weights": rng.uniform(0.2, 5, n), "exog_scale": rng.normal(size=n)}
    scale = np.exp(0.5 * terms["exog_scale"]) / np.sqrt(terms["var_weights"])
    y = terms["offset"] + scale * stats.skewnorm.rvs(3, size=n, random_state=rng)
    results = CensoredESN(y, lam=3, **terms).fit()
    assert stats.kstest(results.resid_quantile(0), "norm").pvalue > 0.01
    assert stats.kstest((results.simulate(0) - terms["offset"]) / scale, stats.skewnorm(3).cdf).pvalue > 0.01
    assert_allclose(results.get_distribution().mean(), results.fittedvalues, atol=1e-9)


def test_new_rows_bring_their_own_terms():
    data = creek().assign(o=lambda d: d.limit / 2, w=lambda d: 1 + d.flow)
    options = {"left_censored": data.below, "lam": 0}
    named = CensoredESN.from_formula(
        "conc ~ flow", data, offset="o", var_weights="w", exog_scale=["flow"], **options
    ).fit()
    exog, question = with_constant(data.flow), {"which": "quantile", "q": 0.9}
    arrays = CensoredESN(data.conc, exog, offset=data.o, var_weights=data.w, exog_scale=data.flow, **options).fit()
    scale = arrays.params["sigma"] * np.exp(arrays.gamma * data.flow.to_numpy()) / np.sqrt(data.w)
    expected = stats.norm.ppf(0.9, exog @ arrays.beta + data.o, scale)
    assert_allclose(named.predict(data, **question), expected)
    assert_allclose(arrays.predict(exog, offset=data.o, var_weights=data.w, exog_scale=data.flow, **question), expected)
    with pytest.raises(ValueError, match="pass exog_scale="):
        arrays.predict(exog, offset=0, **question)
    with pytest.raises(ValueError, match="column 'o'"):
        named.predict(data[["flow"]])
    with pytest.warns(ValueWarning, match="theirs is 0"):
        assert_allclose(arrays.predict(exog), exog @ arrays.beta)


def test_terms_follow_a_subset_and_dropped_rows():
    data = creek().assign(w=lambda d: (1 + d.flow).where(d.zone != "mid"))
    options, early = {"left_censored": "below", "lam": 0, "exog_scale_formula": "~ zone"}, data.year < 2017
    ours = CensoredESN.from_formula("conc ~ flow", data, early, var_weights=data.w.to_numpy(), **options).fit()
    expected = CensoredESN.from_formula("conc ~ flow", data[early].dropna(), var_weights="w", **options).fit()
    pd.testing.assert_series_equal(ours.params, expected.params)
    assert "21 with no var_weights" in said(ours)


def test_nesting_takes_the_terms_into_account():
    def fit(formula, **options):
        return CensoredESN.from_formula(formula, creek(), left_censored="below", lam=0, **options).fit()

    full = fit("conc ~ flow")
    assert full.compare_lr_test(fit("conc ~ 1", offset="flow"))[2] == 1
    for options in {"offset": "limit"}, {"var_weights": "limit"}, {"log": True}, {"freq_weights": 2}:
        with pytest.raises(ValueError, match=r"not nested|do not compare"):
            full.compare_lr_test(fit("conc ~ 1", **options))


Y = np.array([1.0, 2, 4, 3, 7, 5, 6, 2.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": Y[:3]}, "offset must"),
        ({"offset": np.where(Y > 6, np.inf, 0)}, "offset is infinite.*row 4"),
        ({"freq_weights": Y - 2}, "freq_weights is negative.*row 0"),
        ({"freq_weights": np.full(8, 0.125)}, "too few rows.*freq_weights"),
        ({"var_weights": Y - 1}, "var_weights is zero"),
        ({"var_weights": np.ones((8, 2))}, "var_weights must have one value for each"),
        ({"var_weights": np.where(Y > 6, np.nan, 1)}, "var_weights has missing values"),
        ({"exog_scale": with_constant(Y)}, r"exog_scale is collinear.*\['z1'\]"),
        ({"exog_scale": Y[:3]}, "exog_scale must have 8 rows"),
        ({"exog": with_constant(Y > 6), "exog_scale": Y > 6}, "no maximum.*exog_scale"),
        ({"log": "yes"}, "log must be True or False"),
        ({"log": True, "left": np.log(0.5)}, "left is not positive.*own units"),
        ({"endog": pd.Series(Y - 2, list("abcdefgh")), "log": True}, "negative in rows 'a', 'b'"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises((ValueError, MissingDataError), match=message):
        CensoredESN(**{"endog": Y, "lam": 0} | options).fit()


def test_what_log_warns_of_and_what_it_takes():
    with pytest.warns(ValueWarning, match="equals the logarithm"):
        CensoredESN(Y, left=np.log(2), log=True)
    with pytest.warns(ValueWarning, match="a logarithm already"):
        CensoredESN.from_formula("np.log(y) ~ 1", {"y": Y + 1}, log=True)
    zeros, limits = (CensoredESN(np.where(Y < 2.2, fill, Y), left=2.2, log=True) for fill in (0, 2.2))
    assert zeros.loglike([1, 1, 1]) == limits.loglike([1, 1, 1])
