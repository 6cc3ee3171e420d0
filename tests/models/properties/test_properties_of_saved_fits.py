"""What is saved answers as the original does."""

import io
import math
import pickle

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from model_strategies import (
    allow_cautions,
    alphas,
    examples,
    for_both_models,
    for_the_simplest_designs,
    probabilities,
    regular,
    seeds,
    studies,
)

pytestmark = allow_cautions

TERMS = ["x + zone", "center(x) + C(zone, Sum)", "np.log(x) * treated", "bs(x, df=3, upper_bound=4)", "1"]
EXTRAS = [{"freq_weights": "count"}, {"var_weights": "count"}, {"exog_scale_formula": "~ treated"}, {"tau": -0.5}]


def reloaded(results):
    file = io.BytesIO()
    results.save(file)
    return results.load(io.BytesIO(file.getvalue()))


def unpickled(thing):
    return pickle.loads(pickle.dumps(thing))


@st.composite
def fits(draw, designs):
    """A study, and a fit with any of the options. It need not be regular."""
    study = draw(studies(designs))
    doses = study.table.doses
    table = study.table.assign(count=1 + doses % 3, exposure=(0.1 if study.log else 0.1 * study.unit) * doses)
    options = draw(st.sampled_from([{"offset": "exposure"}, {}] + EXTRAS * (not study.is_mixed)))
    errors = [{}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": study.table.site}, "use_t": True}]
    penalty = draw(st.sampled_from(["auto", None, "azzalini"]))
    return study, study.model(draw(st.sampled_from(TERMS)), table, **options).fit(
        penalty=penalty, **draw(st.sampled_from(errors))
    )


@for_both_models()
@examples(3)
@given(data=st.data(), q=probabilities, seed=seeds, copy=st.sampled_from([reloaded, unpickled]))
def test_a_saved_fit_reports_predicts_and_simulates_as_the_original_does(designs, data, q, seed, copy):
    study, results = data.draw(fits(designs))
    saved = copy(results)
    assert saved.summary().as_text() == results.summary().as_text()
    assert saved.mle_settings == results.mle_settings
    np.testing.assert_equal(saved.mle_retvals, results.mle_retvals)
    for answer in (
        lambda fit: fit.cov_params(),
        lambda fit: fit.conf_int(),
        lambda fit: fit.model.loglikeobs(fit.params),
        lambda fit: fit.predict(study.new_rows().assign(count=2, exposure=0.0), "quantile", q=q, **study.own_group()),
        lambda fit: fit.impute(),
        lambda fit: fit.simulate(random_state=seed),
    ):
        np.testing.assert_allclose(answer(saved), answer(results), rtol=1e-8)


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), seed=seeds, clustered=st.booleans())
def test_a_saved_fit_resamples_as_the_original_does(designs, data, seed, clustered):
    study = data.draw(studies(designs, lam=0, nu=math.inf))
    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(study.table.site)[0] // 2}} if clustered else {}
    )
    results = study.model("x").fit(**errors)
    for answer in (
        lambda fit: fit.bootstrap(2, random_state=seed).params,
        lambda fit: fit.impute_draws(1, random_state=seed),
    ):
        np.testing.assert_allclose(answer(reloaded(results)), answer(results), rtol=1e-6)


@for_the_simplest_designs
@examples(2)
@given(data=st.data(), q=probabilities, alpha=alphas, seed=seeds, in_group=st.booleans())
def test_pickled_predictions_effects_profiles_and_replicates_keep_their_intervals(
    designs, data, q, alpha, seed, in_group
):
    study = data.draw(studies(designs, refitted=True))
    results = regular(study.model().fit(use_t=data.draw(st.booleans())))
    for answer in (
        results.get_prediction(study.new_rows(1), "quantile", q=q, **study.own_group() if in_group else {}),
        results.get_margeff(which="linear"),
        results.profile("x"),
        results.bootstrap(3, random_state=seed),
    ):
        restored = unpickled(answer)
        assert type(restored) is type(answer)
        np.testing.assert_allclose(restored.conf_int(alpha), answer.conf_int(alpha), rtol=1e-6)
