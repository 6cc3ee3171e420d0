"""Fits of the mixed model: against MixedLM and known maxima, their invariances, and their boundaries."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import bounds, design, model_of, quietly, visits
from model_cases import PUBLIC, public
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import CensoredESN, CensoredMixedESN


def like_mixedlm(formula, table, groups, re_formula):
    ours = CensoredMixedESN.from_formula(formula, table, groups=groups, re_formula=re_formula, lam=0).fit()
    peer = smf.mixedlm(formula, table, groups=groups, re_formula=re_formula).fit(
        reml=False, method="powell", ftol=1e-13
    )
    assert ours.llf == pytest.approx(peer.llf, abs=1e-6) and ours.aic == pytest.approx(peer.aic)
    assert ours.scale == pytest.approx(peer.scale, rel=1e-4)
    pd.testing.assert_series_equal(ours.fe_params, peer.fe_params, rtol=1e-4)
    pd.testing.assert_series_equal(ours.bse_fe, peer.bse_fe, rtol=1e-2)
    pd.testing.assert_frame_equal(ours.cov_re, peer.cov_re, rtol=1e-3)
    assert list(ours.random_effects) == list(peer.random_effects)
    for label, effect in peer.random_effects.items():
        pd.testing.assert_series_equal(ours.random_effects[label], effect, atol=1e-3)
        assert_allclose(ours.random_effects_cov[label], peer.random_effects_cov[label], rtol=1e-3, atol=1e-4)
    assert_allclose(ours.fittedvalues, peer.fittedvalues, atol=1e-3)
    assert_allclose(ours.resid, peer.resid, atol=1e-3)
    assert list(ours.params.index[:-1]) == list(peer.params.index)


@pytest.mark.filterwarnings("ignore:The MLE may be on the boundary")
@pytest.mark.parametrize(("q", "re_formula"), [(1, None), (2, "~ t"), (2, "~ 0 + t"), (3, "~ t + x")])
def test_without_censoring_it_is_mixedlm(q, re_formula):
    like_mixedlm("y ~ t + x", visits(q, 50, (3, 8), q).reset_index(drop=True), "id", re_formula)


def test_the_mice_as_in_mixedlm():
    like_mixedlm("weight ~ week * treat", public("mice"), "mouseID", "~ week")


def test_the_best_known_maxima():
    public("uti")
    for case in json.loads((PUBLIC.parent / "reference" / "mixed.json").read_text()):
        table = public(case["data"])
        options = {"correlation": "car1", "time": case["time"]} if "time" in case else {}
        if "floor" in case:
            options |= {"left_censored": table.eval(case["below"])}
            table["weight"] = table["weight"].clip(case["floor"])
        elif "below" in case:
            options |= {"left_censored": table.eval(case["below"]), "right_censored": table.eval(case["above"])}
        options |= {key: case[key] for key in ("groups", "re_formula", "lam")}
        results = quietly(CensoredMixedESN.from_formula(case["formula"], table, **options), penalty=None)
        assert results.llf == pytest.approx(case["llf"], abs=0.01), case["name"]
        assert np.isfinite(results.bse_fe).all() == (results.mle_retvals["status"] != "lam")


@pytest.mark.parametrize(("q", "lam", "phi"), [(1, "free", 0.0), (2, [2.0, -1.0], 0.0), (1, 0, 0.1)])
def test_every_method_reaches_the_maximum_that_scipy_finds(q, lam, phi):
    model = model_of(visits(5, 60, q=q, lam=3.0, phi=phi), q, phi > 0, 0.0 if phi else 0.3, lam=lam)
    results = model.fit()
    start = results.params + 0.3 * results.bse
    best = optimize.minimize(lambda step: -model.loglike(start + 0.3 * results.bse * step), 0 * start, tol=1e-4)
    assert results.converged and results.llf == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(results.cov_params(), np.linalg.inv(model.information(results.params)), rtol=1e-3, atol=1e-6)
    for method in ("em-only", "bfgs"):
        other = model.fit(method=method)
        assert_allclose((other.params - results.params) / results.bse, 0, atol=2e-3)
        assert (other.mle_retvals["em_steps"] == other.mle_retvals["iterations"]) == (method == "em-only")
        assert np.diff(other.llf_history).min() > -1e-7


models = st.tuples(st.integers(0, 10**6), st.integers(1, 2), st.booleans(), st.sampled_from([0, 2.0, "free"]))


def fitted(lower, upper, X, labels, t, q, car1, lam):
    options = {"correlation": "car1", "time": t} if car1 else {}
    return quietly(CensoredMixedESN.from_intervals(lower, upper, X, labels, X[:, :q], lam=lam, **options))


def arrays(seed, q):
    table = visits(seed, 25, (2, 5), q, 3.0, 0.05)
    return *bounds(table["y"], 0.2), design(table), table["id"].to_numpy(), table["t"].to_numpy()


@settings(max_examples=8)
@given(models, st.randoms())
def test_row_order_and_group_labels_do_not_matter(case, random):
    lower, upper, X, labels, t = arrays(*case[:2])
    order = np.array(random.sample(range(len(t)), len(t)))
    new = dict(zip(set(labels), random.sample(range(1000), len(set(labels))), strict=True))
    first = fitted(lower, upper, X, labels, t, *case[1:])
    second = fitted(lower[order], upper[order], X[order], [new[label] for label in labels[order]], t[order], *case[1:])
    assert second.llf == pytest.approx(first.llf, abs=1e-4)
    assert_allclose(second.fe_params, first.fe_params, atol=1e-3)
    assert_allclose(second.impute(), first.impute()[order], atol=3e-3)
    for label, effect in first.random_effects.items():
        assert_allclose(second.random_effects[new[label]], effect, atol=3e-3)


@settings(max_examples=8)
@given(models, *[st.floats(-6, 6).map(lambda power: 10**power)] * 2, st.floats(0.1, 1000), st.floats(-1e3, 1e3))
def test_units_do_not_matter(case, y_unit, x_unit, t_unit, origin):
    """A fixed lam refers to the symmetric root of Sigma, so it keeps its meaning only if all effects scale alike."""
    (lower, upper, X, labels, t), (q, car1, lam) = arrays(*case[:2]), case[1:]
    first, units = fitted(lower, upper, X, labels, t, q, car1, lam), [1, 1 if lam == 2 else x_unit, 1 / x_unit]
    moved = ((bound + origin) * y_unit for bound in (lower, upper))
    second = fitted(*moved, X * units, labels, (t + origin) * t_unit, q, car1, lam)
    assert second.llf + (lower == upper).sum() * np.log(y_unit) == pytest.approx(first.llf, abs=1e-3)
    assert_allclose(second.fe_params * units / y_unit - [origin, 0, 0], first.fe_params, atol=2e-3)
    assert_allclose(second.bse_fe * units / y_unit, first.bse_fe, rtol=0.02)
    assert_allclose(second.cov_re * np.outer(units, units)[:q, :q] / y_unit**2, first.cov_re, atol=5e-3)
    assert not car1 or second.phi**t_unit == pytest.approx(first.phi, abs=2e-3)


def without_variance(q=1):
    """Every group's errors are orthogonal to its last effect, so the data show less than no variance in it."""
    table = visits(0, 30, (5, 5), 1, spread=q - 1.0)
    noise, t = table["y"] - 0.5 * table["t"] + 0.4 * table["x"], table["t"] - table.groupby("id")["t"].transform("mean")
    z = t if q == 2 else 1 + 0 * t
    along = (noise * z).groupby(table["id"]).transform("sum") / (z * z).groupby(table["id"]).transform("sum")
    return table.assign(y=table["y"] - along * z, t=t)


@pytest.mark.parametrize("lam", [0, 2.0, "free"])
def test_a_variance_at_zero_is_the_regression(lam):
    table = without_variance()
    with pytest.warns(ConvergenceWarning, match="variance of the random effect 'id' is estimated as 0") as caught:
        results = CensoredMixedESN.from_formula("y ~ t + x", table, groups="id", left=-0.7, lam=lam).fit()
    tobit = CensoredESN.from_formula("y ~ t + x", table, left=-0.7, lam=0).fit()
    assert len(caught) == 1 and not results.mle_retvals["notes"] and results.converged
    assert results.llf == pytest.approx(tobit.llf, abs=1e-6) == results.model.loglike(results.params)
    assert_allclose(results.bse_fe, tobit.bse[:3], rtol=1e-4)
    assert_allclose(results.profile("x").conf_int(), tobit.profile("x").conf_int(), atol=1e-3)
    assert results.re_distribution.var() < 1e-9 and np.isnan(results.bse["id Var"])
    assert results.profile("id Var").conf_int()[0] == 0
    assert np.isfinite(results.get_prediction(table[:1], "quantile", q=0.9).se)


@pytest.mark.parametrize("lam", [0, "free"])
def test_a_correlation_of_one_is_one_effect(lam):
    table = without_variance(2)
    table["y"] += 0.5 * table["t"] * (table["y"] + 0.4 * table["x"] - 1).groupby(table["id"]).transform("mean")
    with pytest.warns(ConvergenceWarning, match="'id' and 't' have a correlation of 1"):
        results = CensoredMixedESN.from_formula(
            "y ~ t + x", table, groups="id", re_formula="~ t", left=0, lam=lam
        ).fit()
    cov = results.cov_re.to_numpy()
    single = quietly(
        CensoredMixedESN(table["y"], design(table), table["id"], design(table)[:, :2] @ cov[0], left=0, lam=lam)
    )
    assert results.llf == pytest.approx(single.llf, abs=1e-5) == results.model.loglike(results.params)
    assert_allclose(results.bse_fe, single.bse_fe, rtol=0.05)
    assert_allclose(results.re_distribution.cov(), cov, rtol=1e-9)


def test_no_correlation_is_the_independent_model():
    table = visits(4, 40, (4, 6)).sort_values(["id", "t"])
    table["y"] += 0.5 * (-1) ** np.arange(len(table))
    with pytest.warns(ConvergenceWarning, match="phi is estimated as 0"):
        results = model_of(table, car1=True, lam=0).fit()
    independent = model_of(table, lam=0).fit()
    assert results.llf == pytest.approx(independent.llf, abs=0.01) and np.isnan(results.bse[-1])
    assert_allclose(results.bse[:-1], independent.bse, rtol=0.01)


def test_a_diverging_lam_leaves_no_standard_error():
    model = model_of(visits(1, 40, (4, 6), lam=1e3, spread=2.0))
    with pytest.warns(ConvergenceWarning, match="lam diverges.*No standard errors"):
        results = model.fit(penalty=None)
    held = model_of(visits(1, 40, (4, 6), lam=1e3, spread=2.0), lam=1000.0).fit()
    assert results.mle_retvals["status"] == "lam" and np.isnan(results.bse).all()
    assert_allclose(results.params[:-1], held.params, rtol=1e-3)
    assert 1 < model.fit(penalty="azzalini").lam[0] < 20


def test_the_fit_moves_to_an_infinite_lam_that_is_higher_than_its_maximum():
    model = model_of(visits(65, 15, (5, 9), lam=0.0, spread=8.0))
    results, inner = quietly(model, penalty=None), quietly(model, [1, 0.5, -0.4, 66, 0.34, -3.5], penalty=None)
    assert abs(inner.lam[0]) < 10 and "local maximum" in inner.mle_retvals["messages"][0]
    assert results.mle_retvals["status"] == "lam" and results.llf > inner.llf


def test_a_fixed_lam_of_two_effects_reaches_a_correlation_of_one():
    for seed in range(4):
        results = quietly(model_of(visits(seed, 15, (1, 3), spread=0.3), 2, lam=2.0))
        assert results.converged and np.isfinite(results.bse_fe).all()
    assert "on the boundary" in results.mle_retvals["messages"][0]


def test_a_wholly_censored_category_spoils_only_its_own_error():
    table = visits(2)
    table["arm"] = table["id"].isin(["p1", "p2", "p3"])
    table.loc[table["arm"], "y"] = -1.0
    with pytest.warns(ConvergenceWarning, match=r"do not determine arm\[T.True\]"):
        results = CensoredMixedESN.from_formula("y ~ t + arm", table, groups="id", left=-1, lam=0).fit()
    rest = CensoredMixedESN.from_formula("y ~ t", table[~table["arm"]], groups="id", left=-1, lam=0).fit()
    assert_allclose(results.bse.drop("arm[T.True]"), rest.bse, rtol=1e-3)


def test_a_response_that_is_constant_within_groups_has_no_maximum():
    table = visits(0, 10, (3, 3))
    with pytest.raises(ValueError, match="scale goes to 0"):
        CensoredMixedESN(table.groupby("id")["y"].transform("mean"), None, table["id"], lam=0).fit()


@pytest.mark.parametrize("q", [1, 2])
def test_large_groups_half_censored(q):
    table = visits(0, 8, (150, 150), q)
    results = CensoredMixedESN(table["y"], design(table), table["id"], design(table)[:, :q], left=1.0, lam=0).fit()
    assert results.converged and results.scale == pytest.approx(0.36, rel=0.15)
    assert abs(results.beta[2] + 0.4) < 3 * results.bse_fe["x2"] < 0.1


def test_a_phi_beyond_the_range_of_a_float_is_refused():
    table = visits(0, 30, (5, 6), phi=0.1)
    with pytest.raises(ValueError, match="unit of time"):
        CensoredMixedESN(table["y"], None, table["id"], correlation="car1", time=table["t"] * 1e-4, lam=0).fit()
