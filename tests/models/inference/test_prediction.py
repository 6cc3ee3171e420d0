"""Predictions and their errors, against quadrature and least squares."""

import numpy as np
import pandas as pd
import pytest
from model_cases import differences, row_integral, simulated
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import OLS

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


def test_predictions_are_integrals_of_the_density(pair):
    new, left, everywhere = pd.DataFrame({"x": [-0.4]}, index=["new"]), [0.5, 1.2], np.full(2, np.inf)
    args = (np.array([1, -0.4]) @ pair.beta, pair.Sigma, pair.lam, pair.tau)
    for j, name in enumerate("uv"):
        cut = np.where(np.arange(2) == j, left, np.inf)
        below = row_integral(-everywhere, cut, *args)
        rest = row_integral(np.where(np.isfinite(cut), cut, -np.inf), everywhere, *args, lambda y, j=j: y[j])
        assert pair.predict(new, "prob_censored").loc["new", name] == pytest.approx(below)
        assert pair.predict(new, "observed").loc["new", name] == pytest.approx(left[j] * below + rest)


def test_new_rows_in_every_form(skew, frame):
    expected = skew.predict(which="observed").iloc[1]
    x = frame.x.iloc[1]
    for exog in (
        frame.iloc[[1]],
        frame.iloc[1],
        {"zone": "b", "x": x},
        {"zone": ["b"], "x": [x]},
        [1, 1, 0, x],
    ):
        assert np.asarray(skew.predict(exog, "observed")) == pytest.approx([expected])
    holes = frame.iloc[:3].assign(x=[np.nan, x, 0], zone=["a", "b", None])
    assert_allclose(skew.predict(holes, "observed"), [np.nan, expected, np.nan])
    assert skew.predict(frame.iloc[:0], "observed").shape == (0,)
    assert_allclose(skew.predict(which="observed", left=-np.inf, right=np.inf), skew.predict())
    with pytest.raises(ValueError, match="which must be"):
        skew.predict(which="median")
    with pytest.raises(ValueError, match=r"lacks the columns \['zone'\]"):
        skew.predict(frame[["x"]])


def test_new_rows_need_limits_if_the_fitted_ones_differ(frame):
    data = frame.assign(limit=[0.5, 1.0] * 150)
    named = CensoredESN.from_formula("u ~ x", data, left="limit", lam=0).fit()
    assert_allclose(named.predict(data.iloc[:4], "prob_censored"), named.predict(which="prob_censored").iloc[:4])
    unnamed = CensoredESN.from_formula("u ~ x", data, left=data.limit, lam=0).fit()
    with pytest.raises(ValueError, match="pass left="):
        unnamed.predict(data.iloc[:4], "prob_censored")


def test_a_mask_with_one_limit_predicts_like_that_limit(frame):
    masked = CensoredESN(frame.u.clip(lower=1), left_censored=frame.u <= 1, lam=0).fit()
    assert masked.predict([1], "prob_censored") == pytest.approx(stats.norm.cdf(1, *masked.params))


def test_prediction_intervals_without_censoring_are_those_of_least_squares():
    y, exog = simulated()
    ours = CensoredESN(y, exog, lam=0).fit().get_prediction(exog[:5])
    theirs = OLS(y[:, 0], exog).fit().get_prediction(exog[:5])
    assert_allclose(ours.predicted, theirs.predicted_mean, atol=1e-7)
    assert_allclose(ours.se, theirs.se_mean * np.sqrt(198 / 200), rtol=1e-6)
    assert_allclose(ours.conf_int(0.1)[:, 1], ours.predicted + stats.norm.isf(0.05) * ours.se)


def test_the_delta_method_for_several_responses(pair, frame):
    new, cov = frame.iloc[:2], pair.cov_params().to_numpy()
    gradient = differences(lambda p: pair.model.predict(p, new, "observed").to_numpy(), pair.params.to_numpy())
    table = pair.get_prediction(new, "observed").summary_frame()
    assert_allclose(table["v", "se"], np.sqrt(np.diag(gradient[:, 1] @ cov @ gradient[:, 1].T)), rtol=1e-6)
    assert table.index.equals(new.index)
