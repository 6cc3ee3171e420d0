"""The estimate with no model, against scipy's Kaplan-Meier and a general optimiser."""

import numpy as np
from model_cases import creek
from numpy.testing import assert_allclose
from scipy import optimize, stats

from esndist.models.inference.turnbull import turnbull


def test_limits_on_one_side_give_kaplan_and_meiers():
    data = creek()
    estimate = turnbull(np.where(data.below, -np.inf, data.conc), data.conc.to_numpy(), np.ones(90))
    flipped = stats.ecdf(stats.CensoredData.right_censored(-data.conc, data.below))
    assert estimate.converged
    assert_allclose(estimate.mass.cumsum()[:-1], flipped.sf.evaluate(-estimate.upper[1:]), atol=1e-5)


def test_overlapping_intervals_get_the_highest_likelihood():
    lower, upper = np.array([[-np.inf, 2], [1, 3], [2, 5], [4, 4], [3, np.inf], [0, 1], [4.5, 6]]).T
    counts, points = np.array([3.0, 1, 2, 1, 2, 1, 1]), np.arange(-1, 7, 0.25)

    def loss(mass, points):
        inside = ((lower[:, None] < points) & (points < upper[:, None])) | ((lower == upper)[:, None] & (points == 4))
        return -counts @ np.log(inside @ mass)

    best = optimize.minimize(lambda x: loss(x**2 / (x @ x), points), np.ones(len(points)))
    estimate = turnbull(lower, upper, counts)
    assert_allclose(loss(estimate.mass, (estimate.lower + estimate.upper) / 2), best.fun, atol=1e-4)
