"""What every public model does. To add a model, add an entry to `MODELS`."""

import copy
import inspect
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from model_strategies import (
    RANDOM_TERMS,
    Study,
    allow_cautions,
    assert_close,
    assert_nested,
    assert_same_fit,
    differences,
    is_regular,
)
from scipy import stats
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import esndist

pytestmark = allow_cautions

NORMAL = {"true_lam": 0.0, "lam": 0}
STUDENT = {"true_lam": 0.0, "true_nu": 3.0, "lam": 0, "nu": "free"}
SKEW = {"true_lam": 2.5, "size": 40, "seed": 4}
SKEW_T = SKEW | {"true_nu": 4.0, "nu": 4.0}

# Each has data on which its maximum likelihood estimate is regular.
MODELS = {
    "one response, normal": Study("one response", censoring="both sides", log=True, **NORMAL),
    "one response, skew-normal": Study("one response", censoring="two laboratories", **SKEW),
    "one response, t": Study("one response", censoring="right", **STUDENT),
    "one response, skew-t": Study("one response", **SKEW_T | {"nu": "free"}),
    "two responses, normal": Study("two responses", censoring="two laboratories", **NORMAL),
    "two responses, skew-normal": Study("two responses", log=True, **SKEW),
    "two responses, t": Study("two responses", size=16, censoring="both sides", share=0.1, **STUDENT),
    "random intercept, normal": Study("random intercept", censoring="two laboratories", **NORMAL),
    "random intercept, skew-normal": Study("random intercept", log=True, **SKEW),
    "random intercept, t": Study("random intercept", censoring="right", **STUDENT),
    "random intercept, skew-t": Study("random intercept", **SKEW_T),
    "random slope, normal": Study("random slope", censoring="both sides", log=True, **NORMAL),
    "random slope, skew-normal": Study("random slope", **SKEW),
    "random slope, t": Study("random slope", size=12, share=0.1, **STUDENT | {"nu": 4.0}),
    "serial errors, normal": Study("serial errors", size=16, share=0.1, **NORMAL),
    "uncorrelated slope, normal": Study("uncorrelated slope", censoring="both sides", **NORMAL),
    "nested, normal": Study("nested", censoring="none", log=True, **NORMAL),  # with censoring the score is approximate
}


@pytest.fixture(scope="module", params=MODELS)
def study(request):
    return MODELS[request.param]


@pytest.fixture(scope="module")
def model(study):
    return study.model()


@pytest.fixture(scope="module")
def results(model):
    return model.fit()


@pytest.fixture(scope="module")
def elsewhere(results):
    """Parameters beside the estimate, where the score does not vanish."""
    return (results.params + 0.2 * results.bse * np.resize([1, -1, -1], len(results.params))).to_numpy()


def test_every_public_model_has_an_entry():
    classes = [value for value in (getattr(esndist, name) for name in esndist.__all__) if inspect.isclass(value)]
    public = {cls for cls in classes if issubclass(cls, LikelihoodModel) or hasattr(cls, "loglike")}
    assert public == {study.model_class for study in MODELS.values()}


def test_the_log_likelihood_and_the_score_are_sums_over_the_independent_units(study, model, elsewhere):
    terms, scores = model.loglikeobs(elsewhere), model.score_obs(elsewhere)
    count = study.size if study.is_mixed else len(study.table)
    assert (terms.shape, scores.shape) == ((count,), (count, len(elsewhere)))
    assert model.loglike(elsewhere) == pytest.approx(terms.sum(), rel=1e-10)
    assert_close(model.score(elsewhere), scores.sum(axis=0), 1e-8 * np.abs(scores).sum(axis=0))


def test_each_unit_has_the_gradient_of_its_log_likelihood_as_its_score(model, results, elsewhere):
    expected = differences(model.loglikeobs, elsewhere, 1e-3 * results.bse)
    assert_close(model.score_obs(elsewhere), expected, 1e-4 * np.abs(expected).max(axis=0))


def test_the_hessian_is_the_derivative_of_the_score_and_minus_the_information(model, results, elsewhere):
    expected = differences(model.score, elsewhere, 1e-3 * results.bse)
    scales = np.sqrt(np.abs(expected.diagonal()))
    assert_close(model.hessian(elsewhere), expected, 1e-3 * np.outer(scales, scales))
    assert_close(model.information(elsewhere), -expected, 1e-3 * np.outer(scales, scales))


def test_the_fit_is_a_maximum_at_which_the_score_vanishes(model, results, elsewhere):
    assert is_regular(results)
    assert results.penalty is None
    score = model.score(results.params)
    assert math.sqrt(score @ results.cov_params().to_numpy() @ score) < 1e-3  # in standard errors
    assert results.llf == pytest.approx(model.loglike(results.params), abs=1e-6)
    assert results.llf > model.loglike(elsewhere)


def test_the_covariance_is_the_inverse_of_the_observed_information(model, results):
    expected = np.linalg.inv(model.information(results.params))
    assert_close(results.cov_params(), expected, 2e-3 * np.outer(results.bse, results.bse))
    assert_close(results.bse, np.sqrt(np.diag(results.cov_params())), 1e-10 * results.bse)


def test_the_history_climbs_to_the_reported_log_likelihood(results):
    history, report = results.llf_history, results.mle_retvals
    assert len(history) - 1 == report["iterations"] == sum(report[f"{kind}_steps"] for kind in ("em", "bfgs", "newton"))
    assert np.diff(history).min() > -0.01  # it may dip by the error of the coarser integrals along the way
    assert history[-1] == pytest.approx(results.llf, abs=1e-6 + 2 * report["llf_error"])


def test_a_fit_that_is_cut_short_says_so_and_gives_no_standard_errors(model, results):
    with pytest.warns(ConvergenceWarning) as caught:
        short = model.fit(maxiter=1)
    assert not short.converged
    assert short.mle_retvals["status"] == "unfinished"
    assert set(short.mle_retvals["messages"]) <= {str(warning.message) for warning in caught}
    assert short.bse.isna().all()
    assert short.llf == pytest.approx(model.loglike(short.params), abs=1e-6)
    assert short.llf < results.llf


def test_another_method_from_another_start_reaches_the_same_fit_without_a_warning(model, results, elsewhere):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        other = model.fit(elsewhere, method="bfgs")
    assert other.mle_retvals["em_steps"] == 0
    assert_same_fit(other, results)


def test_estimates_errors_tests_and_intervals_have_the_same_labels(model, results):
    names, cov, limits = model.exog_names, results.cov_params(), results.conf_int()
    assert len(set(names)) == len(names)
    for labelled in (results.params, results.bse, results.tvalues, results.pvalues, limits, cov, cov.T):
        assert list(labelled.index) == names
    assert limits.shape == (len(names), 2)
    some = [names[-1], names[1]]
    pd.testing.assert_frame_equal(results.cov_params(column=some), cov.loc[some, some])


def test_the_coefficients_have_wald_tests_and_intervals(results):
    params, bse = results.params.iloc[: results.beta.size], results.bse.iloc[: results.beta.size]
    np.testing.assert_allclose(results.beta.ravel(order="F"), params)
    np.testing.assert_allclose(results.tvalues[params.index], params / bse)
    np.testing.assert_allclose(results.pvalues[params.index], 2 * stats.norm.sf(np.abs(params / bse)))
    np.testing.assert_allclose(results.conf_int(0.1).loc[params.index].T, stats.norm.interval(0.9, params, bse))


def test_every_interval_holds_its_estimate_and_grows_with_the_level(results):
    assert_nested(results.params, results.conf_int(0.2), results.conf_int(0.01))


def test_the_information_criteria_count_every_free_parameter(study, results):
    n, k, p = len(study.table), len(results.params), len(study.responses)
    assert (results.nobs, results.df_model, results.df_resid) == (n, 3 * p, n * p - k)
    assert results.aic == pytest.approx(2 * k - 2 * results.llf)
    assert results.bic == pytest.approx(k * math.log(n) - 2 * results.llf)


def test_the_summaries_show_every_parameter_and_the_log_likelihood(results):
    summary, frames = results.summary(title="Zinc in wells"), results.summary2()
    for text in (summary.as_text(), summary.as_html(), summary.as_csv(), frames.as_text()):
        assert all(name in text for name in results.params.index)
        assert f"{results.llf:.3f}" in text
    assert "Zinc in wells" in summary.as_latex()
    np.testing.assert_allclose(frames.tables[1].iloc[:, :2].astype(float).T, [results.params, results.bse])


def test_whatever_has_a_value_for_each_row_is_labelled_like_the_rows(study, results):
    answers = [
        results.predict(),
        results.predict(which="quantile", q=0.3),
        results.fittedvalues,
        results.resid,
        results.resid_quantile(random_state=0),
        results.impute(),
        results.simulate(random_state=0),
    ]
    for answer in answers:
        assert answer.shape == study.columns().shape
        assert answer.index.equals(study.table.index)
        assert np.isfinite(answer.to_numpy()).all()
        assert answer.ndim == 1 or list(answer.columns) == study.responses


def test_every_kind_of_prediction_has_a_value_for_each_new_row(study, model, results):
    new, limit = study.new_rows(), study.in_units(0.5)
    kinds = {"mean": {}, "linear": {}, "quantile": {"q": 0.9}, "exceedance": {"threshold": limit}}
    kinds |= {"observed": {"left": limit}, "prob_censored": {"left": limit}}
    for which, options in kinds.items():
        predicted = results.predict(new, which, **options)
        assert predicted.shape == study.columns(table=new).shape
        assert predicted.index.equals(new.index)
        np.testing.assert_allclose(model.predict(results.params, new, which, **options), predicted, equal_nan=False)


def test_a_prediction_has_a_standard_error_and_limits_of_its_own_shape(study, results):
    prediction = results.get_prediction(study.new_rows())
    np.testing.assert_allclose(prediction.predicted, results.predict(study.new_rows()))
    assert prediction.se.shape == prediction.predicted.shape
    assert_nested(prediction.predicted, *(prediction.conf_int(alpha, method="delta") for alpha in (0.2, 0.01)))


def test_simulated_responses_keep_within_the_limits_and_follow_the_seed(study, results):
    first, again, other = (results.simulate(random_state=seed).to_numpy() for seed in (1, 1, 2))
    np.testing.assert_allclose(np.clip(first, study.columns("_left"), study.columns("_right")), first)
    np.testing.assert_array_equal(first, again)
    assert (first != other).mean() > 0.5


def test_a_saved_fit_and_a_pickled_one_are_the_fit(study, results, tmp_path):
    results.save(tmp_path / "fit.pickle")
    for restored in (results.load(tmp_path / "fit.pickle"), pickle.loads(pickle.dumps(results))):
        assert type(restored) is type(results)
        assert restored.llf == results.llf
        pd.testing.assert_series_equal(restored.params, results.params)
        pd.testing.assert_frame_equal(restored.cov_params(), results.cov_params())
        np.testing.assert_allclose(restored.predict(study.new_rows()), results.predict(study.new_rows()))


def test_a_pickled_model_has_the_same_likelihood(model, elsewhere):
    restored = pickle.loads(pickle.dumps(model))
    assert type(restored) is type(model)
    assert restored.exog_names == model.exog_names
    np.testing.assert_allclose(restored.loglikeobs(elsewhere), model.loglikeobs(elsewhere))


def test_a_fit_refuses_to_part_with_its_data(results, tmp_path):
    with pytest.raises(NotImplementedError):
        results.remove_data()
    with pytest.raises(NotImplementedError):
        results.save(tmp_path / "fit.pickle", remove_data=True)
    assert not list(tmp_path.iterdir())


def test_arrays_in_another_order_give_the_fit_of_the_formula_and_are_left_as_they_were(study, results):
    if study.design in RANDOM_TERMS:
        pytest.skip("arrays cannot state this design")
    rows = study.table.sample(frac=1, random_state=0)
    given = {side: study.columns(f"_{side}", rows) for side in ("left", "right")}
    given = copy.deepcopy(given | {"endog": study.columns(table=rows)} | study.arrays(rows))
    before = copy.deepcopy(given)
    fit = study.model_class(**given, **study.shape).fit()
    assert type(fit.params) is type(fit.impute()) is type(fit.simulate(random_state=0)) is np.ndarray
    assert_same_fit(fit, results)
    assert_close(fit.resid, results.resid.loc[rows.index], 1e-2 * fit.resid.std())
    np.testing.assert_equal(given, before)
    assert all(array.flags.writeable for array in given.values() if isinstance(array, np.ndarray))


def test_the_table_is_left_as_it_was(study, results):
    results.impute()
    results.predict(study.table)
    pd.testing.assert_frame_equal(study.table, study.but().table)  # a copy of the study simulates it again


def test_parameters_of_the_wrong_length_are_refused(model, elsewhere):
    for method in (
        model.loglike,
        model.loglikeobs,
        model.score,
        model.score_obs,
        model.hessian,
        model.predict,
        model.fit,
    ):
        with pytest.raises(ValueError, match="params"):
            method(elsewhere[:-1])


def test_the_diagnostic_plots_show_the_residuals_and_the_history_on_the_given_figure(results):
    figure = Figure()
    assert results.plot_diagnostics(figure, random_state=0) is figure
    curves = [np.asarray(line.get_ydata()) for axes in figure.axes for line in axes.lines]
    assert any(np.array_equal(curve, results.llf_history) for curve in curves)
