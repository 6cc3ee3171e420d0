"""Simulated data are censored and rounded like the fitted data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from esndist import CensoredESN

pytestmark = pytest.mark.filterwarnings("error")


def test_simulated_data_meet_the_limits_that_a_mask_only_partly_shows():
    rng = np.random.default_rng(0)
    y, limit = rng.standard_normal(4000), rng.choice([-1, 0, 1.5], 4000, p=[0.6, 0.3, 0.1])
    results = CensoredESN(np.maximum(y, limit), left_censored=y <= limit, lam=0).fit()
    data = results._simulated_data(rng)
    assert_allclose([(data.left == level).mean() for level in (-1, 0, 1.5)], [0.6, 0.3, 0.1], atol=0.04)
    assert data.kinds()["left"].mean() == pytest.approx((y <= limit).mean(), abs=0.03)
    assert_allclose(results._refit(results.model._on(data)).params, [0, 1], atol=0.08)


@pytest.mark.parametrize("kind", ["classes", "one class", "own widths"])
def test_simulated_data_are_rounded_like_the_fitted(kind):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(2000)
    if kind == "own widths":
        lower = y - 0.5 * rng.random(2000)
        upper = lower + 0.5
    else:
        coarse = (kind == "classes") | (np.floor(y) == 0)
        lower, upper = np.where(coarse, np.floor(y), y), np.where(coarse, np.floor(y) + 1, y)
    results = CensoredESN.from_intervals(lower, upper, lam=0).fit()
    data = results._simulated_data(rng)
    interval = data.kinds()["interval"]
    assert_allclose((data.upper - data.lower)[interval], (upper - lower).max())
    assert interval.mean() == pytest.approx((lower < upper).mean(), abs=0.04)
    assert_allclose(results._refit(results.model._on(data)).params, results.params, atol=0.08)
