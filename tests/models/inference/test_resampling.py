"""The bootstrap and simulated likelihood-ratio tests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from model_cases import FIXTURES
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from esndist import ESN, CensoredESN
from esndist.models.inference import resampling

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def table():
    x = np.linspace(-1, 1, 150)
    return pd.DataFrame({"x": x, "y": ESN(0.3 * x, 1.0, 4.0).rvs(random_state=0), "site": np.arange(150) // 5})


def fit(table, formula="y ~ x", lam=0, **options):
    return CensoredESN.from_formula(formula, table, left=0.2, lam=lam).fit(**options)


def test_the_bootstrap_agrees_with_the_sandwich(table):
    results = fit(table, cov_type="HC0")
    replicates = results.bootstrap(200, random_state=0)
    assert replicates.n_failed == 0 and list(replicates.params) == list(results.params.index)
    assert_allclose(replicates.bse, results.bse, rtol=0.15)
    assert (replicates.conf_int(0.2) - results.conf_int(0.2)).abs().div(results.bse, axis=0).max().max() < 0.5
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(replicates)).conf_int(), replicates.conf_int())


def test_the_answer_depends_on_the_seed_alone(table):
    def twice(x):  # no worker could import this
        return 2 * x

    model = CensoredESN.from_formula("y ~ twice(x)", table, left=-0.2)
    full, null = model.fit(penalty="azzalini"), fit(table, "y ~ 1")
    serial = full.bootstrap(4, random_state=1).params
    assert_array_equal(full.bootstrap(4, n_jobs=2, random_state=1).params, serial)
    with parallel_config(backend="threading"):
        assert_array_equal(full.bootstrap(3, n_jobs=2, random_state=1).params, serial[:3])
    assert not np.isin(full.bootstrap(2, random_state=2).params["sigma"], serial).any()
    pvalues = {
        resampling.simulated_pvalue(fit(table)._results, null._results, 0.5, 12, n_jobs=n, random_state=1)
        for n in (1, 2)
    }
    assert len(pvalues) == 1


def test_failures_are_kept_counted_and_reported(table):
    results = fit(table.assign(rare=np.arange(150) == table.y.argmax()), "y ~ rare")
    with pytest.warns(ConvergenceWarning, match=r"of 20 replicates failed \(\d+ refused\)") as caught:
        replicates = results.bootstrap(20, random_state=0)
    assert caught[0].filename == __file__
    assert 0 < replicates.n_failed < 20 and f"{replicates.n_failed} failed" in repr(replicates)
    assert_array_equal(replicates.params.isna().all(axis=1), replicates.status == "refused")
    assert_allclose(replicates.bse, replicates.params.std())


def test_when_every_replicate_fails(table):
    with pytest.warns(ConvergenceWarning):
        stopped = fit(table, lam="free", maxiter=1)
    with pytest.warns(ConvergenceWarning, match=r"3 of 3 replicates failed \(3 unfinished\).*maxiter"):
        replicates = stopped.bootstrap(3, random_state=0)
    assert replicates.bse.isna().all() and replicates.conf_int().isna().all().all()
    with pytest.warns(ConvergenceWarning) as caught:
        assert np.isnan(stopped.compare_lr_test(fit(table), 3, random_state=0)[1])
    assert "between 0.25 and 1" in str(caught[-1].message)


def test_a_diverging_lam_counts_and_is_reported():
    results = CensoredESN(ESN(0.0, 1.0, 3.0).ppf(np.linspace(0.01, 0.99, 30))).fit()
    with pytest.warns(ConvergenceWarning, match="diverged"):
        replicates = results.bootstrap(8, random_state=0)
    diverged = replicates.status == "lam"
    assert diverged.any() and (np.abs(replicates.params[diverged, -1]) > 10).all()
    assert np.isnan(replicates.bse).tolist() == [False, False, True]
    assert replicates.conf_int()[-1, 1] == np.inf and np.isfinite(replicates.conf_int()[:-1]).all()
    assert_array_equal(pickle.loads(pickle.dumps(replicates)).conf_int(), replicates.conf_int())


def test_a_parameter_that_diverged_in_the_fit_gets_no_interval():
    with pytest.warns(ConvergenceWarning, match="lam diverges"):
        results = CensoredESN(stats.halfnorm.ppf(np.linspace(0.01, 0.99, 50))).fit()
    for fit in results, pickle.loads((FIXTURES / "companions_format_1.pickle").read_bytes())["diverged"]:
        with pytest.warns(ConvergenceWarning) as caught:
            replicates = fit.bootstrap(6, random_state=0)
        assert "lam diverged in the fit itself" in str(caught[0].message)
        assert np.isnan(replicates.conf_int()).tolist() == [[False, False], [False, False], [True, True]]
        assert np.isnan(replicates.bse).tolist() == [False, False, True]


def test_a_simulated_pvalue_agrees_with_the_exact_f_test():
    rng = np.random.default_rng(4)
    x, y = np.arange(8.0), rng.standard_normal(8) + 0.3 * np.arange(8)
    full, null = CensoredESN(y, np.column_stack([x**0, x]), lam=0).fit(), CensoredESN(y, lam=0).fit()
    exact = stats.linregress(x, y).pvalue
    assert_allclose(full.compare_lr_test(null, 300, random_state=0)[1], exact, atol=3 * np.sqrt(exact / 300))


def test_a_clear_skew_is_found():
    y = ESN(0.0, 1.0, 5.0).ppf(np.linspace(0.002, 0.998, 300))
    full, null = (CensoredESN(y, right=2, lam=lam).fit() for lam in ("free", 0))
    assert full.compare_lr_test(null, 9, random_state=0)[1] == 0.1


def test_serial_rows_are_not_resampled_silently(table):
    with pytest.warns(ValueWarning, match="independent"):
        fit(table, cov_type="HAC", cov_kwds={"maxlags": 2}).bootstrap(2, random_state=0)


@pytest.mark.parametrize("ways", [1, 2])
def test_clusters_are_resampled_whole(ways):
    rng = np.random.default_rng(0)
    groups = np.column_stack(np.divmod(np.arange(600), 20))[:, :ways]
    y = rng.normal(0, 0.3, 600) + sum(rng.standard_normal(30)[codes] for codes in groups.T)
    results = CensoredESN(y, left=-1, lam=0).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert results.bse[0] > 3 * results.model.fit().bse[0]
    for fitted in (results, pickle.loads(pickle.dumps(results))):
        assert fitted.bootstrap(100, random_state=0).bse[0] == pytest.approx(results.bse[0], rel=0.2)


def test_rows_with_no_response_are_not_resampled(table):
    padded = np.append(table.y, [np.nan] * 100)
    complete, with_gaps = (CensoredESN.from_intervals(y, y, lam=0).fit() for y in (table.y.to_numpy(), padded))
    assert_allclose(with_gaps.bootstrap(3, random_state=0).params, complete.bootstrap(3, random_state=0).params)


@pytest.mark.parametrize(
    "options",
    [{"nrep": 0}, {"nrep": 2.5}, {"nrep": True}, {"n_jobs": 0}, {"n_jobs": "2"}, {"random_state": "a"}],
)
def test_bad_arguments(table, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        fit(table).bootstrap(**({"nrep": 2} | options))


def test_more_replicates_than_anyone_could_wait_for_are_refused():
    results = CensoredESN([1, 1, 2, 3, 7], left=1, lam=0).fit()
    wider = CensoredESN([1, 1, 2, 3, 7], np.c_[np.ones(5), [0, 1, 0, 1, 1]], left=1, lam=0).fit()
    for call in results.bootstrap, results.impute_draws, lambda nrep: wider.compare_lr_test(results, nrep):
        with pytest.raises(ValueError, match="is 1,000,000,000, and the limit is 1,000,000"):
            call(10**9)
