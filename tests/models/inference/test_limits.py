"""Confidence limits of predictions, against exact small-sample theory and a general optimiser."""

import pickle

import numpy as np
import pytest
from model_cases import FIXTURES, creek, simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.regression.linear_model import OLS
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import CensoredESN
from esndist.models.data.new_rows import new_rows
from esndist.models.fit.local_search import Options
from esndist.models.inference.level_set import FittedMaximum, LevelSet
from esndist.models.inference.quantities import linked_prediction

pytestmark = pytest.mark.filterwarnings("error")
N = 20
SCORES = stats.norm.ppf((np.arange(N) + 0.5) / N)


def test_without_censoring_the_limits_are_nearly_the_exact_ones():
    """The uncorrected profile would have tail areas of about 0.057 for the mean and 0.075 for the percentile."""
    results, se = CensoredESN(np.exp(SCORES), lam=0, log=True).fit(), stats.sem(SCORES)
    low, high = results.get_prediction([1], "linear").conf_int(0.1)[0]
    assert_allclose(stats.t.sf([-low / se, high / se], N - 1), 0.05, atol=0.003)
    ends = results.get_prediction([1], "quantile", q=0.95).conf_int(0.1)[0]
    assert_allclose(stats.nct.cdf(np.log(ends) / se, N - 1, stats.norm.ppf(0.95) * N**0.5), [0.05, 0.95], atol=0.006)


def test_the_correction_allows_for_the_coefficients():
    """It is estimated from the sample, so it is right on average. Without it, each tail area would be 0.07."""
    y, exog = simulated(0, 30, [0])
    exog = np.column_stack([exog, np.sin(np.arange(30)), np.arange(30) % 2])
    theirs = OLS(y[:, 0], exog).fit().get_prediction(exog[:8])
    ours = CensoredESN(y, exog, lam=0).fit().get_prediction(exog[:8])
    assert_array_equal(ours.conf_int(side="upper")[:, 0], -np.inf)
    t = (ours.conf_int(0.1, method="profile").T - theirs.predicted_mean) / theirs.se_mean
    assert stats.t.sf(np.abs(t), 26).mean() == pytest.approx(0.05, abs=0.008)


@pytest.mark.parametrize("signed_root", [-1.7, 1.7])
@pytest.mark.parametrize("seed", [0, 3])
def test_a_confidence_limit_is_the_furthest_point_with_its_deviance_whatever_the_skew(seed, signed_root):
    y = np.exp(stats.skewnorm.rvs(1, size=40, random_state=seed))
    model = CensoredESN(y, left=np.quantile(y, 0.3), log=True)
    results = model._fit(Options("em", 1000, 1e-6, None))  # whatever it warns of
    rows = new_rows(model._data, None, [1], "quantile", q=0.95)
    end = LevelSet(FittedMaximum(results), linked_prediction(model, rows, 0, "quantile")).confidence_limit(signed_root)

    def loss(x):
        sigma, lam = np.exp(x[0]), np.sinh(np.clip(x[1], -7.6, 7.6))
        return -model.loglike([end - sigma * stats.skewnorm.ppf(0.95, lam), sigma, lam])

    best = min(optimize.minimize(loss, [0, start], method="Nelder-Mead", tol=1e-4).fun for start in (-4, -1, 1, 4))
    assert np.sqrt(2 * (results.llf + best)) == pytest.approx(abs(signed_root), abs=0.02)


def test_a_free_skew_gets_an_allowance():
    y = np.exp(stats.skewnorm.ppf((np.arange(60) + 0.5) / 60, 3))
    signed_roots = []
    for lam in 0, "free":
        results = CensoredESN(y, lam=lam, log=True)._fit(Options("em", 1000, 1e-6, None))
        limit = results.get_prediction([1], "linear").conf_int(side="lower")[0, 0]
        signed_roots.append(results.profile("const", [limit]).deviance[0] ** 0.5)
    assert signed_roots[1] / signed_roots[0] == pytest.approx(1.2, abs=0.01)


def test_the_penalty_does_not_narrow_the_limits():
    model = CensoredESN(np.exp(stats.skewnorm.ppf((np.arange(60) + 0.5) / 60, 3)), log=True)
    fits = model._fit(Options("em", 1000, 1e-6, None)), model.fit(penalty="azzalini")
    assert_allclose(*(fit.get_prediction([1], "quantile", q=0.95).conf_int(side="upper") for fit in fits))


@pytest.fixture(scope="module")
def record():
    return CensoredESN.from_formula("conc ~ flow", creek(), left_censored="below", lam=0, log=True).fit()


@pytest.mark.parametrize("rows", [{"exog": {"flow": [1.0]}}, {"average": True}])
def test_a_tolerance_limit_and_an_exceedances_limit_say_the_same(record, rows):
    zero, limit = record.get_prediction(which="quantile", q=0.9, **rows).conf_int(side="upper")[0]
    exceedance = record.get_prediction(which="exceedance", threshold=limit, **rows)
    assert zero == 0 and exceedance.conf_int(side="upper")[0] == pytest.approx([0, 0.1], abs=3e-4)
    assert exceedance.conf_int(side="lower")[0] == pytest.approx([exceedance.conf_int(0.1)[0, 0], 1])


def test_the_delta_method_keeps_to_the_range(record):
    prediction, z = record.get_prediction({"flow": [1.0]}), stats.norm.ppf([0.025, 0.975])
    assert_allclose(
        prediction.conf_int(method="delta")[0], prediction.predicted * np.exp(z * prediction.se / prediction.predicted)
    )
    rare = record.get_prediction({"flow": [1.0]}, "exceedance", threshold=30)
    assert rare.predicted < 2 * rare.se and rare.conf_int(method="delta")[0, 0] > 0
    assert_array_equal(record.get_prediction({"flow": [1.0]}, "exceedance", threshold=0).conf_int(), [[1, 1]])


def test_repeated_missing_and_many_rows(record):
    ends = record.get_prediction({"flow": [2.0, np.nan, 1.0, 2.0]}).conf_int()
    assert_allclose(ends[[0, 3]], np.tile(record.get_prediction({"flow": [2.0]}).conf_int(), (2, 1)))
    assert np.isnan(ends[1]).all() and (ends[2] < ends[0]).all()
    many = record.get_prediction({"flow": np.linspace(0, 3, 201)})
    with pytest.warns(ValueWarning, match="delta method's limits"):
        assert_array_equal(many.conf_int(), many.conf_int(method="delta"))


def test_clusters_widen_the_limits():
    data = creek(30).loc[lambda d: d.index.repeat(4)]
    model, options = CensoredESN.from_formula("conc ~ 1", data, left="limit", lam=0, log=True), {"groups": data.index}
    nonrobust, robust = (
        fit.get_prediction(average=True) for fit in (model.fit(), model.fit(cov_type="cluster", cov_kwds=options))
    )
    widths = [np.ptp(np.log(prediction.conf_int())) for prediction in (nonrobust, robust)]
    assert (
        widths[1] / widths[0] == pytest.approx(robust.se[0] / nonrobust.se[0], rel=0.1) and widths[1] > 1.5 * widths[0]
    )


@pytest.mark.parametrize("p", [2, 3])
def test_several_uncensored_responses_have_the_limits_of_each_alone(p):
    y, exog = simulated(1, 40, np.zeros(p))
    together = CensoredESN(np.exp(y), exog, lam=0, log=True).fit().get_prediction(exog[:1]).conf_int()
    alone = CensoredESN(np.exp(y[:, -1]), exog, lam=0, log=True).fit().get_prediction(exog[:1]).conf_int()
    assert together.shape == (1, p, 2)
    assert_allclose(together[:, -1], alone, rtol=2e-3)


def test_a_group_that_is_never_detected_has_an_upper_limit_only():
    data = creek().assign(
        below=lambda d: d.below | (d.zone == "mid"), conc=lambda d: d.conc.where(d.zone != "mid", 0.5)
    )
    with pytest.warns(ConvergenceWarning, match="do not determine"):
        results = CensoredESN.from_formula("conc ~ zone", data, left_censored="below", lam=0, log=True).fit()
    with pytest.warns(ValueWarning, match="correction is not defined"):
        low, high = results.get_prediction({"zone": ["mid"]}).conf_int()[0]
    assert low == 0 and 0.05 < high < 0.3


def test_an_unfinished_fit_has_no_limits(record):
    with pytest.warns(ConvergenceWarning):
        results = record.model.fit(maxiter=1)
    with pytest.warns(ConvergenceWarning, match="no limits"):
        assert np.isnan(results.get_prediction(average=True).conf_int()).all()


def test_a_stored_prediction_keeps_its_fit(record):
    prediction = record.get_prediction(which="quantile", q=0.9, average=True)
    assert_allclose(pickle.loads(pickle.dumps(prediction)).conf_int(0.2), prediction.conf_int(0.2))
    old = pickle.loads((FIXTURES / "results_format_3.pickle").read_bytes())["prediction"]
    assert_allclose(old.conf_int(side="upper")[:, 1], old.conf_int(0.1)[:, 1])
    with pytest.raises(ValueError, match="without its fit"):
        old.conf_int(method="profile")
    with pytest.raises(ValueError, match="side must be"):
        prediction.conf_int(side="above")
