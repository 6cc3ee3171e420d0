"""Sandwich covariances and Student's t, against least squares."""

import pickle
import warnings

import numpy as np
import pytest
from model_cases import differences, said, simulated, tobit_loglikes
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.sandwich_covariance import weights_uniform
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")

Y, X = simulated(n=60)
y, GROUPS = Y[:, 0], np.column_stack([np.arange(60) % 17, np.arange(60) // 5])
SIGMA_COUNTS = 58 / 57  # in a correction for the number of parameters, which for least squares has no sigma
REQUESTS = [
    ("HC0", {}, 1),
    ("HC1", {}, SIGMA_COUNTS),
    ("HC2", {}, 1),
    ("HC3", {}, 1),
    ("cluster", {"groups": GROUPS[:, 0]}, SIGMA_COUNTS),
    ("cluster", {"groups": GROUPS[:, 0], "use_correction": False}, 1),
    ("cluster", {"groups": GROUPS}, SIGMA_COUNTS),
    ("HAC", {"maxlags": 3}, 1),
    ("HAC", {"maxlags": 3, "use_correction": True}, SIGMA_COUNTS),
    ("HAC", {"maxlags": 2, "kernel": "uniform"}, 1),
    ("HAC", {"maxlags": 2, "kernel": weights_uniform}, 1),
    ("HAC", {"maxlags": 2, "weights_func": weights_uniform}, 1),
]


@pytest.mark.parametrize(("cov_type", "keywords", "factor"), REQUESTS)
def test_without_censoring_they_are_those_of_least_squares(cov_type, keywords, factor):
    ours = CensoredESN(y, X, lam=0).fit(cov_type=cov_type, cov_kwds=keywords)
    theirs = OLS(y, X).fit(cov_type=cov_type, cov_kwds=dict(keywords))
    assert_allclose(ours.cov_params()[:2, :2], theirs.cov_params() * factor, rtol=1e-6)
    assert ours.llf == pytest.approx(theirs.llf)


def test_the_leverage_of_a_censored_row_is_its_share_of_the_information():
    below, recorded = y < 1.5, np.maximum(y, 1.5)
    results = CensoredESN(y, X, left=1.5, lam=0).fit(cov_type="HC3")

    def scores(params):
        return differences(lambda moved: tobit_loglikes(moved, recorded, X, below), params, 1e-4)

    information = -differences(scores, results.params, 1e-4)
    leverage = np.einsum("ijk,jk->i", information[:, :2, :2], np.linalg.inv(information.sum(axis=0)[:2, :2]))
    influence = scores(results.params) / (1 - leverage[:, None]) @ np.linalg.inv(information.sum(axis=0))
    assert_allclose(results.cov_params(), influence.T @ influence, rtol=1e-4)


def test_a_leverage_of_one_gives_no_errors():
    with pytest.warns(ConvergenceWarning, match="HC3 is not defined"):
        results = CensoredESN(y, np.column_stack([X, np.arange(60) == 0]), lam=0).fit(cov_type="HC3")
    assert np.isnan(results.bse).all()


@pytest.mark.parametrize(("cov_type", "keywords"), [request[:2] for request in REQUESTS])
def test_rows_with_no_response_change_nothing(cov_type, keywords):
    places = np.arange(0, 60, 2)
    lower, upper = np.insert(y, places, -np.inf), np.insert(y, places, np.inf)
    padded = dict(keywords)
    if "groups" in keywords:  # in clusters of their own
        padded["groups"] = np.insert(keywords["groups"].T, places, 100 + places, axis=-1).T
    results = CensoredESN.from_intervals(lower, upper, np.insert(X, places, 1.0, axis=0), lam=0)
    results = results.fit(cov_type=cov_type, cov_kwds=padded, use_t=True)
    expected = CensoredESN(y, X, lam=0).fit(cov_type=cov_type, cov_kwds=keywords, use_t=True)
    assert_allclose(results.conf_int(), expected.conf_int(), rtol=1e-6)


def test_a_negative_variance_is_reported():
    groups = np.column_stack([np.arange(60) % 2, np.arange(60) // 30])
    board = np.where(groups[:, 0] == groups[:, 1], 1.0, -1.0) + 0.1 * y  # cancels in every cluster, but in no cell
    assert OLS(board, np.ones(60)).fit(cov_type="cluster", cov_kwds={"groups": groups}).cov_params() < 0
    with pytest.warns(ConvergenceWarning, match="const.* a negative variance"):
        results = CensoredESN(board, lam=0).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert np.isnan(results.bse[0]) and "negative variance" in said(results)


def test_a_negative_variance_of_a_combination_is_reported():
    groups = np.column_stack([np.arange(60) % 3, np.arange(60) // 20])
    for seed in range(50):  # the first sample whose variances are positive, although its covariance is indefinite
        sample = np.random.default_rng(seed).standard_normal(60)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            results = CensoredESN(sample, X, lam=0).fit(cov_type="cluster", cov_kwds={"groups": groups})
        cov = results.cov_params()
        if np.isfinite(cov).all() and np.linalg.eigvalsh(cov[:2, :2])[0] < 0:
            break
    assert "not positive semidefinite" in said(results)
    direction = np.linalg.eigh(cov[:2, :2])[1][:, 0]
    with pytest.warns(ValueWarning, match="negative variance"):
        assert np.isnan(results.get_prediction([direction]).se[0])
    with pytest.warns(ValueWarning, match="negative variance"):
        results.wald_test(np.eye(3)[:2], scalar=True)


@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({}, 57),
        ({"cov_type": "cluster", "cov_kwds": {"groups": GROUPS[:, 0]}}, 16),
        ({"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}, 11),
        ({"cov_type": "cluster", "cov_kwds": {"groups": GROUPS[:, 0], "df_correction": False}}, 57),
    ],
)
def test_use_t(options, df):
    fitted = CensoredESN(y, X, left=1, lam=0).fit(use_t=True, **options)
    for results in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert_allclose(results.pvalues, 2 * stats.t.sf(np.abs(results.params / results.bse), df))
        assert results.t_test("x1 = 1").pvalue == pytest.approx(
            2 * stats.t.sf(abs(results.beta[1] - 1) / results.bse[1], df)
        )
        prediction, effects = results.get_prediction(X[:2]), results.get_margeff()
        with pytest.warns(UserWarning, match="Intervals for sigma cover too rarely"):
            limits = [found.conf_int() for found in (results, prediction, effects)]
        for ends, se in zip(limits, (results.bse, prediction.se, effects.margeff_se), strict=True):
            assert_allclose(np.diff(ends)[:, 0], 2 * stats.t.isf(0.025, df) * se)
        assert "P>|t|" in said(results) and "P>|t|" in said(effects)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"kernel": "parzen"}, "kernel must be one of"), ({"kernel": np.ones}, "a finite weight for each lag")],
)
def test_a_bad_kernel_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        CensoredESN(y).fit(cov_type="HAC", cov_kwds={"maxlags": 2} | keywords)


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"cov_type": "HC0"}, [0.2935292, 0.05045258]),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(10), "use_correction": False}},
            [0.3998784, 0.06814243],
        ),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(10) // 2, "use_correction": False}},
            [0.2923465, 0.03966216],
        ),
    ],
)
def test_weighted_sandwiches_are_those_that_survreg_is_asked_for(keywords, expected):
    """From survival 3.5.3, by the three calls of docs/from-r.md: for counts, sampling weights and clusters."""
    data = {"y": [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1, 2.2, 4], "x": range(10), "w": [1, 3, 2, 1, 4, 1, 2, 3, 1, 2]}
    results = CensoredESN.from_formula("y ~ x", data, left=0, lam=0, freq_weights="w").fit(**keywords)
    assert_allclose(np.asarray(results.bse)[:2], expected, rtol=1e-5)
