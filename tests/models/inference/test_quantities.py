"""Means, quantiles and exceedances in the data's units, for rows and for populations, against quadrature."""

import numpy as np
import pytest
from model_cases import creek, differences
from numpy.testing import assert_allclose
from scipy import integrate, stats

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")
QUESTIONS = {"mean": {}, "observed": {}, "prob_censored": {}, "quantile": {"q": 0.9}, "exceedance": {"threshold": 2}}


def fitted(log, **options):
    options |= {"left": 0.6, "right": 4, "lam": 2, "exog_scale": "flow", "offset": "limit"}
    return CensoredESN.from_formula("conc ~ flow", creek(), log=log, **options).fit()


@pytest.mark.parametrize("log", [False, True])
def test_each_quantity_is_an_integral_of_the_density(log):
    results, row = fitted(log, tau=-0.7), {"flow": 1.5, "limit": 0.2}
    mu, scale = results.beta @ [1, 1.5] + 0.2, results.params["sigma"] * np.exp(1.5 * results.gamma[0])
    to_y, to_z = np.exp if log else np.asarray, lambda y: ((np.log(y) if log else y) - mu) / scale

    def integral(weight=np.ones_like, a=-12.0, b=12.0):
        def integrand(z):
            return weight(to_y(mu + scale * z)) * stats.norm.pdf(z) * stats.norm.cdf(2 * z - 0.7)

        return integrate.quad(integrand, a, b, epsabs=1e-13)[0] / stats.norm.cdf(-0.7 / 5**0.5)

    found = {which: results.predict(row, which, **question)[0] for which, question in QUESTIONS.items()}
    below, above = integral(b=to_z(0.6)), integral(a=to_z(4))
    assert found["mean"] == pytest.approx(integral(np.asarray))
    assert found["observed"] == pytest.approx(0.6 * below + integral(np.asarray, to_z(0.6), to_z(4)) + 4 * above)
    assert found["prob_censored"] == pytest.approx(below + above)
    assert found["exceedance"] == pytest.approx(integral(a=to_z(2)))
    assert integral(b=to_z(found["quantile"])) == pytest.approx(0.9)
    assert results.predict(row, "linear")[0] == pytest.approx(mu)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("which", QUESTIONS)
def test_marginal_effects_go_through_the_location_and_the_scale(log, which):
    results, data, question = fitted(log), creek(), QUESTIONS[which]
    slope = differences(
        lambda h: results.predict(data.assign(flow=data.flow + h[0]), which, **question).mean(), np.zeros(1)
    )
    assert_allclose(results.get_margeff(which=which, **question).margeff, slope, rtol=1e-6)


def test_a_population_is_the_mixture_of_its_rows(pair, frame):
    rows, params = frame[:7], pair.params.to_numpy()
    for which, question in QUESTIONS.items():
        average = pair.get_prediction(rows, which, average=True, **question)
        assert average.predicted.shape == average.se.shape == (1, 2)
        if which == "quantile":
            assert_allclose(pair.predict(rows, "exceedance", threshold=average.predicted[0]).mean(), 0.1)
            continue
        assert_allclose(average.predicted[0], pair.predict(rows, which, **question).mean())
        gradient = differences(
            lambda p, w=which, k=question: pair.model.predict(p, rows, w, **k).mean().to_numpy(), params
        )
        assert_allclose(average.se[0] ** 2, np.diag(gradient @ pair.cov_params().to_numpy() @ gradient.T), rtol=1e-5)
    medians = pair.predict(rows, "quantile", q=[0.5, 0.2])
    assert_allclose(pair.get_distribution(rows).marginal(1).cdf(medians.v.to_numpy()), 0.2)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"which": "quantile"}, "needs q="),
        ({"which": "quantile", "q": 95}, "q must lie strictly between 0 and 1"),
        ({"which": "quantile", "q": [0.1, 0.5, 0.9]}, "q must be a scalar"),
        ({"q": 0.5}, "q has no effect"),
        ({"which": "exceedance"}, "needs threshold="),
        ({"which": "exceedance", "threshold": np.nan}, "not NaN"),
        ({"exog_scale": 1}, "the model has none"),
        ({"var_weights": 0}, "var_weights is zero"),
        ({"average": True, "exog": {"x": [np.nan], "zone": ["a"]}}, "complete rows"),
    ],
)
def test_a_mistake_is_named(tobit, question, message):
    with pytest.raises(ValueError, match=message):
        tobit.get_prediction(**question)
