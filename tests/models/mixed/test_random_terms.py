"""Random terms in a formula: how they are read, what is refused, and what the results offer with them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from design_cases import joint_normal, loadings, model, table
from mixed_cases import quietly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import block_diag
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN, CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("ignore:With so few", "ignore:Intervals for")
DATA, from_formula = table(), CensoredMixedESN.from_formula
CROSSED = "(x | site) + (1 | lab)"


@pytest.fixture(scope="module")
def crossed():
    return model(CROSSED, DATA, 0.3).fit()


@pytest.mark.parametrize(
    ("formula", "effects"),
    [
        ("y ~ x + (1 | site)", None),
        ("y~(x|site)+x", "~ x"),
        ("y ~ 1 + ( 0 + x | C(site) ) + x", "~ 0 + x"),
        ('y ~ x +\n (1 + I(x ** 2) | Q("site"))', "~ I(x ** 2)"),
    ],
)
def test_one_term_gives_the_numbers_of_groups_and_re_formula(formula, effects):
    new, old = (
        from_formula(formula, DATA, left=0),
        from_formula("y ~ x", DATA, groups="site", re_formula=effects, left=0),
    )
    assert new.exog_names == old.exog_names and new.formula == formula
    assert_array_equal(quietly(new).params, quietly(old).params)
    assert_array_equal(new.groups, DATA["site"])


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ (1 | site/well/lab)", ["Intercept", "site Var", "site:well Var", "site:well:lab Var"]),
        ("y ~ (x || site) - 1 + x", ["x", "site Var", "x Var"]),
        ("y ~ (1 | site) + (1 | lab) + (0 + x | site)", ["Intercept", "site Var", "x Var", "lab Var"]),
        ("y ~ (1 | site) + (x | lab)", ["Intercept", "site Var", "lab Var", "lab x x | lab Cov", "x | lab Var"]),
        ("y ~ (1 | site:lab) + (0 + x | lab:site)", ["Intercept", "site:lab Var", "x Var"]),
        ("y ~ I((x > 0) | (t > 3)) + (1 | site)", ["Intercept", "I((x > 0) | (t > 3))[T.True]", "site Var"]),
    ],
)
def test_the_terms_are_read_as_lme4_reads_them(formula, names):
    assert from_formula(formula, DATA, lam=0).exog_names == [*names, "scale"]


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | site) + (1 | one)", {}, "(1 | one) has one level"),
        ("(1 | site) + (1 | row)", {}, "(1 | row) has a level for each of the 120 rows"),
        ("(1 | site/t)", {}, "(1 | site:t) has a level for each"),
        ("(1 | site) + (1 | site)", {}, "(1 | site) and (1 | site) give the same groups the same effect"),
        ("(1 | site) + (x | site)", {}, "(1 | site) and (x | site) give the same"),
        ("(1 | site) + (1 | name)", {}, "(1 | site) and (1 | name) give the same"),
        ("(1 | site/arm)", {}, "(1 | site) and (1 | site:arm) give the same"),
        ("(1 | site) + (1 | site:gaps)", {}, "(1 | site:gaps) has no label in rows 3, 7, where 'gaps' is missing"),
        ("(1 | nowhere)", {}, "factor of (1 | nowhere) must be columns of the data"),
        ("(1 | site + lab)", {}, "but 'site + lab' is none"),
        ("( | site)", {}, "cannot read the random term ( | site)"),
        ("(1 ||| site)", {}, "cannot read the random term"),
        ("(0 | site)", {}, "(0 | site) needs an intercept or a covariate"),
        ("t * (1 | site)", {}, "(1 | site) must be added"),
        ("t - (1 | site)", {}, "(1 | site) must be added"),
        ("t", {}, "'y ~ x + t + (1 | site)', or pass groups="),
        ("(1 | site)", {"groups": "site"}, "leave out groups and re_formula"),
        ("(1 | site)", {"re_formula": "~ x"}, "leave out groups and re_formula"),
        (
            "t",
            {"groups": ["site", "lab"]},
            "'y ~ x + t + (1 | site) + (1 | lab)', or for nested factors 'y ~ x + t + (1 | site/lab)'",
        ),
        (
            "t",
            {"groups": "site", "vc_formula": {"w": "0 + C(well)", "s": "0 + x"}},
            "(1 | site) + (1 | site:well) + (0 + x | site)'",
        ),
        ("(1 | site) + (1 | lab)", {"nu": 4}, "'lab' does not. Put the outermost factor first"),
        ("(1 | site) + (1 | lab)", {"freq_weights": "one"}, "'lab' would have to nest"),
        ("(1 | site)", {"freq_weights": "row"}, "constant within one, but it varies in group"),
    ],
)
def test_a_bad_design_is_named(terms, options, message):
    gaps = DATA["well"].where(~DATA.index.isin([3, 7]))
    data = DATA.assign(one=1, row=range(120), name="s" + DATA["site"].astype(str), gaps=gaps)
    with pytest.raises(ValueError, match=re.escape(message)):
        model(terms, data, **options)


def test_a_design_too_large_is_refused_before_any_fit():
    random = np.random.default_rng(0)
    data = pd.DataFrame({name: random.integers(3000, size=30_000) for name in "ab"}).assign(
        y=random.normal(size=30_000)
    )
    with pytest.raises(ValueError, match="too large: it has 30,000 rows, and its factors have 3,000 and 3,000 effects"):
        from_formula("y ~ (1 | a) + (1 | b)", data)


def test_a_variance_of_zero_warns_and_changes_nothing_else():
    data = DATA.assign(half=DATA.index % 2, y=DATA["y"].to_numpy()[DATA.index // 2 * 2], x=0.0, site=DATA.index // 12)
    data["y"] += np.where((DATA.index // 2 + data["half"]) % 2, 0.1, -0.1)  # the two halves have one mean
    with pytest.warns(ConvergenceWarning, match=r"random effect 'half' is estimated as 0.*leave it out"):
        full = model("(1 | site) + (1 | half)", data, fixed="y ~ 1").fit(reml=True)
    without = model("(1 | site)", data, fixed="y ~ 1").fit(reml=True)
    assert full.converged and np.isnan(full.bse["half Var"]) and full.llf == pytest.approx(without.llf, abs=1e-6)
    assert_allclose(full.bse.drop("half Var"), without.bse, rtol=1e-3)
    assert_allclose(full.df_fe, without.df_fe, rtol=1e-3)


def test_text_logs_offsets_intervals_and_dropped_rows():
    values, offset = np.exp(DATA["y"] + DATA["t"] / 10), DATA["t"] / 10
    text = np.where(values < 2, "<2", np.where(values > 40, ">40", values.astype(str)))
    data = DATA.assign(c=text, o=offset, x=DATA["x"].where(DATA["lab"] != 0))  # one laboratory loses all its rows
    fit = from_formula("c ~ x + (1 | site) + (1 | lab)", data, log=True, offset="o", lam=0).fit()
    low = np.log(np.where(values < 2, np.nan, np.minimum(values, 40))) - offset
    high = np.log(np.where(values > 40, np.nan, np.maximum(values, 2))) - offset
    logs = data.assign(low=low.fillna(-np.inf), high=high.fillna(np.inf))[DATA["lab"] != 0]
    same = from_formula("interval(low, high) ~ x + (1 | site) + (1 | lab)", logs, lam=0).fit()
    assert_allclose(fit.params, same.params, rtol=1e-5)
    assert fit.random_terms["lab"].effects.index.tolist() == [1, 2, 3]
    rows, random = fit._fitted_rows(fit.params), np.random.default_rng(0)
    draws = np.array([rows.conditional_draw(random)[:, 0] for _ in range(100)])
    assert (np.abs(draws.mean(axis=0) - fit.impute()) <= 4.5 * draws.std(axis=0) / 10 + 1e-9).all()


@pytest.mark.parametrize("terms", ["(x | site)", "(1 | site/well)"])
@pytest.mark.parametrize("reml", [False, True])
def test_a_frequency_weight_repeats_its_group(terms, reml):
    data = table(sds=(1.0, 1.5, 0.0)).assign(f=DATA["site"] % 3)
    copies = [data[data["f"] > copy].assign(site=lambda rows, copy=copy: rows["site"] + 10 * copy) for copy in range(2)]
    weighted = model(terms, data, left=0, freq_weights="f").fit(reml=reml)
    repeated = model(terms, pd.concat(copies, ignore_index=True), left=0).fit(reml=reml)
    assert weighted.nobs == repeated.nobs and weighted.llf == pytest.approx(repeated.llf, abs=0.02)
    assert_allclose((weighted.params - repeated.params) / repeated.bse, 0, atol=0.01)
    assert_allclose([*weighted.bse, *weighted.df_fe], [*repeated.bse, *repeated.df_fe], rtol=0.02)
    assert np.isfinite(weighted.bootstrap(2, random_state=0).params).all(axis=None)


@pytest.mark.parametrize(("terms", "given"), [(CROSSED, ["site", "lab"]), (CROSSED, ["lab"]), ("(x | site)", ["site"])])
def test_a_prediction_given_some_factors_is_the_conditional_normal(terms, given):
    data = DATA.assign(w=1 + DATA["well"])
    fit = model(terms, data, var_weights="w").fit()
    (mean, cov, with_effects, _), blocks = joint_normal(fit), loadings(fit)
    designs = [
        np.hstack([block * ((name in given) == is_given) for name, block in zip(fit.random_terms, blocks, strict=True)])
        for is_given in (True, False)
    ]
    own, rest = (design[:5] for design in designs)
    prior = block_diag(*(np.kron(np.eye(len(term.effects)), term.cov) for term in fit.random_terms.values()))
    slopes = np.linalg.solve(cov[:120, :120], with_effects[:, :120].T).T
    unknown = np.diag(own @ (prior - slopes @ with_effects[:, :120].T) @ own.T)
    centre = mean[:5] + own @ slopes @ (data["y"] - mean[:120])
    sd = np.sqrt(unknown + np.diag(rest @ prior @ rest.T) + fit.scale / data["w"][:5])
    assert_allclose(fit.predict(data[:5], groups=given), centre, rtol=1e-8)
    assert_allclose(fit.predict(data[:5], "quantile", q=0.9, groups=given), stats.norm(centre, sd).ppf(0.9), rtol=1e-7)
    prediction = fit.get_prediction(data[:5], groups=given)
    (low, high), (below, above) = prediction.conf_int().T, prediction.conf_int(obs=True).T
    assert (prediction.se > np.sqrt(unknown)).all() and (
        (below < low) & (low < centre) & (centre < high) & (high < above)
    ).all()


def test_how_groups_names_factors_and_levels():
    fit, new = model("(1 | site/well)").fit(), pd.DataFrame({"x": 0.0, "site": [2.0, 2.0, 99], "well": [1, 77, 1]})
    site, well = (term.effects.iloc[:, 0] for term in fit.random_terms.values())
    expected = fit.fe_params["Intercept"] + np.array([site[2] + well["2:1"], site[2], 0])
    for groups in ["site", "site:well"], ["site", "well"]:
        assert_allclose(fit.predict(new, groups=groups), expected)
    for groups in "site", ["site"], [2, 2, 99]:
        assert_allclose(fit.predict(new, groups=groups), expected[[1, 1, 2]])
    assert_allclose(fit.predict(groups=["site", "site:well"]), fit.fittedvalues)
    for groups, message in [(["site", "sight"], "must name grouping factors"), ("well", "only a part of one")]:
        with pytest.raises(ValueError, match=message):
            fit.predict(new, groups=groups)
    with pytest.raises(ValueError, match="names the column 'well', which is not in exog"):
        fit.predict(new.drop(columns="well"), groups=["site", "site:well"])


@pytest.mark.parametrize("spelling", [pd.Timestamp, str, lambda day: pd.Timestamp(day).date()])
def test_each_part_of_a_nested_label_matches_in_any_type(spelling):
    fit = model(
        "(1 | site/well)", DATA.assign(site=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["site"], "D"))
    ).fit()
    new, effects = {"x": [0], "site": [spelling("2020-01-03")], "well": ["1"]}, fit.random_terms["site:well"].effects
    gain = fit.predict(new, groups=["site", "well:site"]) - fit.predict(new, groups="site")
    assert gain.item() == pytest.approx(effects.loc["2020-01-03:1"].item())


def test_a_skew_that_the_data_do_not_determine_stays_where_it_is():
    """The variance of the sites is 0, so the likelihood is flat in lam, and a correction must not drive it far."""
    fit = quietly(model("(1 | site/well)", table(40, n=48, sds=(0, 0.3, 0)), 0.6, lam="free"))
    assert fit.converged and fit.llf_history.max() < fit.llf + 0.1


def test_the_results_list_every_factor(crossed):
    text, terms = crossed.summary().as_text(), crossed.random_terms
    assert re.search(r"Levels of site: +8\n.*Levels of lab: +4\n", text) and "lab SD" in text and "x SD" in text
    assert list(terms) == ["site", "lab"] and terms["site"].cov.equals(crossed.cov_re)
    assert_allclose(terms["site"].effects, pd.DataFrame(crossed.random_effects).T)
    assert terms["lab"].cov.loc["lab", "lab"] == crossed.params["lab Var"]
    assert crossed.bse_re.equals(crossed.bse[["site Var", "site x x Cov", "x Var", "lab Var"]])
    assert [ax.get_xlabel() for ax in crossed.plot_random_effects().axes] == ["site", "x", "lab", "site"]
    assert len(crossed.plot_trajectories().axes) == 8 and crossed.plot_diagnostics(random_state=0).axes


def test_simulated_rows_have_the_covariance_of_all_factors(crossed):
    rows, random = crossed._fitted_rows(crossed.params), np.random.default_rng(0)
    draws, cov = np.array([rows.new_draw(random)[:, 0] for _ in range(4000)]), joint_normal(crossed)[1][:120, :120]
    assert_allclose(
        np.cov(draws.T) / np.sqrt(np.outer(np.diag(cov), np.diag(cov))),
        cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))),
        atol=0.1,
    )


@pytest.mark.parametrize("terms", ["(1 | site) + (1 | lab)", "(1 | site/well)"])
def test_the_bootstrap_varies_the_effects_of_every_factor(terms):
    fit = model(terms, table(sites=12, labs=8, sds=(0.5, 0.5, 1.5 * ("lab" in terms)))).fit()
    ratios = fit.bootstrap(40, random_state=0).bse / fit.bse
    assert 0.65 < ratios["Intercept"] < 1.4


def test_what_needs_independent_groups_says_so(crossed):
    calls = [lambda: crossed.model.fit(cov_type="cluster"), lambda: crossed.model.loglikeobs(crossed.params)]
    for call in [*calls, lambda: crossed.model.score_obs(crossed.params)]:
        with pytest.raises(ValueError, match="needs independent groups, but 'lab' does not nest"):
            call()
    with pytest.raises(ValueError, match="no M-step"):
        crossed.model.fit(method="em-only")
    assert crossed.mle_retvals["em_steps"] == 0
    nested = model("(1 | site/well)", DATA, 0.3).fit(cov_type="cluster", use_t=True)
    assert np.isfinite(nested.bse).all() and (nested.df_fe == 7).all()


def test_what_heavy_tails_or_serial_errors_do_not_offer_says_so():
    data = DATA.assign(y=np.exp(DATA["y"] / 3))
    heavy = quietly(model("(1 | site/well)", data, 0.2, nu=5, log=True), [0.3, 0.1, 0.1, 0.1, 0.1], maxiter=0)
    assert np.isfinite(heavy.predict(data[:2], "linear", groups=["site", "well"])).all()
    for call in heavy.impute, lambda: heavy.predict(data[:2], "quantile", q=0.5, groups="site"):
        with pytest.raises(ValueError, match=r"several grouping factors.*is not offered"):
            call()
    serial = quietly(model("(1 | site/well)", correlation="car1", time="t"))
    with pytest.raises(ValueError, match="Leave out time"):
        serial.predict(DATA[:2], groups="site", time="t")


def test_likelihood_ratios_between_designs(crossed):
    smaller = [
        model(terms, DATA, 0.3).fit() for terms in ("(x || site) + (1 | lab)", "(1 | lab) + (1 | site)", "(1 | lab)")
    ]
    pooled = CensoredESN.from_formula("y ~ x", DATA, left=DATA["y"].quantile(0.3), lam=0).fit()
    for other, df in zip([*smaller, pooled], (1, 2, 3, 4), strict=True):
        statistic, pvalue, found = crossed.compare_lr_test(other)
        assert (statistic, found) == (pytest.approx(2 * (crossed.llf - other.llf)), df)
        on_boundary = (stats.chi2.sf(statistic, df) + stats.chi2.sf(statistic, max(df - 1, 1))) / 2
        assert pvalue == pytest.approx(on_boundary)
    with pytest.raises(ValueError, match="not nested"):
        crossed.compare_lr_test(model("(1 | site/well)", DATA, 0.3).fit())


def test_a_saved_fit_predicts_for_new_rows(crossed):
    loaded, asked = pickle.loads(pickle.dumps(crossed)), {"exog": DATA[:3], "groups": ["site", "lab"]}
    assert loaded.model.formula == f"y ~ x + {CROSSED}" and loaded.summary().as_text() == crossed.summary().as_text()
    prediction = crossed.get_prediction(**asked)
    for other in loaded.get_prediction(**asked), pickle.loads(pickle.dumps(prediction)):
        assert_allclose(other.summary_frame(obs=True), prediction.summary_frame(obs=True))
