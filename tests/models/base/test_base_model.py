"""Another model gets the search, the inference and the results by supplying only a likelihood and an M-step.

This one is Student's t on four degrees of freedom, with a location and a scale. It has no `lam`, `tau` or `nu`.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from esndist.models.base.model import CensoredModel
from esndist.models.base.results import FitResults
from esndist.models.data.from_arrays import from_intervals
from esndist.models.fit.problem import Problem
from esndist.models.likelihood.protocols import Likelihood, ReportedCoordinates


class LocationScale(NamedTuple):
    loc: float
    scale: float


class StudentCoordinates(ReportedCoordinates):
    """They are `params` themselves."""

    n_coef, base, units = 0, np.eye(1), (np.zeros(2), np.eye(2), np.eye(2))

    def locate(self, theta):
        return (LocationScale(*theta), np.asarray) if theta[1] > 0 else None

    def theta_of(self, parameters):
        return np.array(parameters)

    def scales(self, theta):
        return np.full(2, theta[1])

    def range_of(self, index):
        return (0.0 if index else -np.inf), np.inf


class StudentLikelihood(Likelihood):
    reported = StudentCoordinates()

    def __init__(self, y):
        self.y, self.n, self.counts = y, len(y), np.ones(len(y))

    def coordinates_near(self, parameters, e_step):
        return self.reported

    def loglikes(self, parameters):
        return stats.t.logpdf(self.y, 4, *parameters), 0.0

    def e_step(self, near, level, for_curvature=False):
        def expectation(parameters):
            z = (self.y - parameters.loc) / parameters.scale
            weights = 5 / (4 + z**2)
            scores = np.column_stack([weights * z, weights * z**2 - 1]) / parameters.scale
            return SimpleNamespace(
                loglike=self.loglikes(parameters)[0].sum(), error=0.0, noise=1e-12, weights=weights,
                gradient=lambda: scores.sum(axis=0), unit_gradients=lambda: [(np.arange(self.n), scores)],
                coef_hessian=lambda base: np.empty((0, 0)),
            )  # fmt: skip

        return expectation


class StudentProblem(Problem):
    def __init__(self, y):
        self.y, self.likelihood = y, StudentLikelihood(y)

    def start(self):
        return LocationScale(self.y.mean(), self.y.std())

    def m_step(self, iterate, penalised):
        weights = iterate.expectation.weights
        loc = weights @ self.y / weights.sum()
        return LocationScale(loc, np.sqrt(weights @ (self.y - loc) ** 2 / len(self.y)))


class Results(FitResults):
    _TITLE = "Student's t"


class Model(CensoredModel):
    def __init__(self, data):
        self._adopt(data, StudentProblem(data.lower[:, 0]), ["const", "scale"])

    def _on(self, data):
        return Model(data)

    def _results(self, record, options):
        return Results(self, record, options)


@pytest.mark.parametrize("method", ["em", "em-only"])
def test_a_model_with_no_skew_gets_the_search_and_the_inference(method):
    y = stats.t.rvs(4, 3, 2, size=400, random_state=0)
    results = Model(from_intervals(y, y, None, "raise")).fit(method=method)
    best = optimize.minimize(lambda x: -stats.t.logpdf(y, 4, *x).sum(), [3, 2], method="Nelder-Mead", tol=1e-10)
    assert_allclose(results.params, best.x, atol=1e-6)
    assert_allclose(results.bse, results.params[1] * np.sqrt([7 / 5 / 400, 7 / 8 / 400]), rtol=0.05)  # Fisher's
    assert_allclose(results.model.fit(cov_type="HC0").bse, results.bse, rtol=0.1)
    assert_allclose(results.bootstrap(40, random_state=0).bse, results.bse, rtol=0.3)
    assert_allclose(results.profile("scale").conf_int(), results.conf_int()[1], rtol=0.01)
    assert "Student's t" in results.summary().as_text()
