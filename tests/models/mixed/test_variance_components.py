"""The confidence limits of variances, correlations, phi and nu, and the table of standard deviations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import design, model_of, quietly, visits
from model_cases import said
from numpy.testing import assert_allclose
from scipy import stats

from esndist import CensoredESN, CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("ignore:.*cover too rarely")


def test_a_balanced_design_has_the_limits_of_the_analysis_of_variance():
    rng, n, m = np.random.default_rng(0), 10, 40
    y = rng.standard_normal((n, 1)) + rng.standard_normal((n, m))
    results = CensoredMixedESN(y.ravel(), None, np.repeat(range(n), m), lam=0).fit()
    within, between, levels = m * y.var(axis=1).sum(), m * n * y.mean(axis=1).var(), [0.95, 0.05]
    _, variance, scale = results.conf_int(0.1)
    assert_allclose(scale, within / stats.chi2.ppf(levels, n * (m - 1)), rtol=1e-5)
    assert_allclose(variance, (between / stats.chi2.ppf(levels, n - 1) - results.scale) / m, rtol=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 1.0]), st.integers(1, 2))
def test_limits_stay_in_range_and_hold_the_estimate(seed, spread, q):
    results = quietly(model_of(visits(seed, 12, (4, 6), q, phi=0.02, spread=spread), q, q == 1, share=0, lam=0))
    names, limits = results.model.exog_names, results.conf_int()
    for name, estimate, (low, high), pvalue in zip(names, results.params, limits, results.pvalues, strict=True):
        assert np.isnan(low) or low <= estimate <= high
        if name.endswith("Var") or name in ("scale", "phi"):
            assert np.isnan(pvalue) and not low < 0 and not (name == "phi" and high > 1)
    assert not (results.summary2().tables[3].filter(like="Corr", axis=0).abs() > 1).any(axis=None)


def test_the_limits_of_phi_follow_the_unit_of_time():
    table = visits(0, 40, (5, 7), phi=0.2)

    def fit(unit):
        options = {"correlation": "car1", "time": table["t"].to_numpy() * unit, "lam": 0}
        return CensoredMixedESN(table["y"].to_numpy(), design(table), table["id"].to_numpy(), **options).fit()

    years, days = fit(1), fit(365)
    assert 0 < years.conf_int()[-1, 0] < 0.2 < years.conf_int()[-1, 1] < 1
    assert_allclose(days.conf_int()[-1] ** 365, years.conf_int()[-1], rtol=1e-3)
    assert np.isnan([years.pvalues[-1], days.pvalues[-1]]).all()


def test_the_summary_has_standard_deviations_and_correlations():
    results = CensoredMixedESN.from_formula(
        "y ~ t", visits(0, 60, (4, 6), 2), groups="id", re_formula="~ t", lam=0
    ).fit()
    table, cov = results.summary2().tables[3], results.cov_re.to_numpy()
    sd = np.sqrt(cov.diagonal())
    assert list(table.index) == ["id SD", "t SD", "id x t Corr", "Residual SD"]
    assert_allclose(table["estimate"], [*sd, cov[0, 1] / sd.prod(), np.sqrt(results.scale)])
    assert_allclose(table.loc["t SD"].iloc[1:] ** 2, results.conf_int().loc["t Var"])
    assert f"id x t Corr {cov[0, 1] / sd.prod():.4f}" in said(results) and "nan" not in said(results)


def test_the_correlation_of_well_measured_effects_has_fishers_limits():
    rng, n, t = np.random.default_rng(0), 50, np.linspace(-1, 1, 5)
    effects, lines = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], n), np.c_[t**0, t]
    y, X = effects @ lines.T + 1e-3 * rng.standard_normal((n, 5)), np.tile(lines, (n, 1))
    found = CensoredMixedESN(y.ravel(), X, np.repeat(range(n), 5), X, lam=0).fit().summary2().tables[3].iloc[2]
    expected = np.tanh(np.arctanh(np.corrcoef(effects.T)[0, 1]) + np.array([0, -1.96, 1.96]) / np.sqrt(n))
    assert_allclose(found, expected, atol=1e-3)


def test_the_limits_of_nu_are_near_the_profiles_and_may_reach_normal_tails():
    student = CensoredESN(stats.t.ppf(np.linspace(0.001, 0.999, 400), 4), lam=0, nu="free").fit()
    assert_allclose(student.conf_int()[-1], student.profile("nu").conf_int(), rtol=0.1)
    light = CensoredESN(stats.t.ppf(np.linspace(0.01, 0.99, 70), 3), lam=0, nu="free").fit()
    assert light.params[-1] < 2 * light.bse[-1] and light.conf_int()[-1, 0] > 1
    assert light.conf_int()[-1, 1] == np.inf and np.isnan(light.pvalues[-1])
