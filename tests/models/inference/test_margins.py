"""Marginal effects, against differences of predictions."""

import numpy as np
import pytest
from model_cases import differences
from numpy.testing import assert_allclose
from scipy import stats

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("which", ["mean", "observed", "prob_censored"])
def test_marginal_effects_are_slopes_of_predictions(pair, frame, which):
    def average(shift):
        return pair.predict(frame.assign(x=frame.x + shift), which).mean().to_numpy()

    assert_allclose(pair.get_margeff(which=which).margeff, differences(average, np.zeros(1)).T, rtol=1e-6)


def test_marginal_effects_of_tobit(tobit):
    def effects(params):
        location = tobit.model.exog.mean(axis=0) @ params[:4]
        return params[1:4] * np.diff(stats.norm.cdf([0.8, 3.5], location, params[4]))

    params, found = tobit.params.to_numpy(), tobit.get_margeff("mean")
    gradient = differences(effects, params)
    assert_allclose(found.margeff, effects(params))
    assert_allclose(found.margeff_cov, gradient @ tobit.cov_params().to_numpy() @ gradient.T, rtol=1e-5)
    assert list(found.summary_frame().index) == ["zone[T.b]", "zone[T.c]", "x"]
    assert "zone[T.c]" in found.summary().as_text()


def test_elasticities_and_dummies(skew):
    exog = skew.model.exog

    def changed(column, values):
        return skew.predict(np.where(np.arange(4) == column, np.reshape(values, (-1, 1)), exog), "observed")

    elasticity = differences(lambda t: np.log(changed(3, exog[:, 3] * np.exp(t))).mean(), np.zeros(1))
    assert skew.get_margeff(method="eyex").margeff[2] == pytest.approx(elasticity[0])
    assert skew.get_margeff(dummy=True).margeff[0] == pytest.approx((changed(1, 1) - changed(1, 0)).mean())


def test_atexog_and_count(tobit, frame):
    def slope(exog):
        return (
            tobit.beta[3]
            * np.diff(stats.norm.cdf([[0.8], [3.5]], exog @ tobit.beta, tobit.params["sigma"]), axis=0).mean()
        )

    held = np.column_stack([tobit.model.exog[:, :3], np.full(300, 0.7)])
    for atexog in ({"x": 0.7}, {3: 0.7}, held):
        assert tobit.get_margeff(atexog=atexog).margeff[2] == pytest.approx(slope(held))
    assert tobit.get_margeff("mean", atexog={"x": 0.7}).margeff[2] == pytest.approx(slope(held.mean(axis=0)))
    assert tobit.get_margeff(atexog=held[:7]).margeff[2] == pytest.approx(slope(held[:7]))
    with pytest.raises(ValueError, match="keys of atexog"):
        tobit.get_margeff(atexog={"depth": 1})

    table = frame.assign(visits=(frame.x.abs() * 3).round())
    results = CensoredESN.from_formula("u ~ visits + x", table, left=1.5, lam=0).fit()
    up, down = (results.predict(table.assign(visits=table.visits + step), "observed") for step in (1, -1))
    found, slopes = results.get_margeff(count=True).margeff, results.get_margeff().margeff
    assert_allclose(found, [(up - down).mean() / 2, slopes[1]], rtol=1e-10)
    assert found[0] != pytest.approx(slopes[0], rel=1e-8)


@pytest.mark.parametrize("by", ["column", "variable"])
def test_a_mean_that_does_not_exist_has_no_marginal_effect(by):
    x = np.arange(12.0)
    results = CensoredESN.from_formula("y ~ x", {"x": x, "y": x + np.sin(7 * x * x)}, lam=0, nu=0.9).fit()
    with pytest.raises(ValueError, match="mean does not exist"):
        results.get_margeff(which="mean", by=by)
