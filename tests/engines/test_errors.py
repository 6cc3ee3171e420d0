"""What the engines say of their own errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esndist import TESN, AccuracyWarning
from esndist.engines import truncation, univariate


@pytest.mark.parametrize("distance", [0.0, 15.0], ids=["path", "nested"])
@pytest.mark.parametrize("p", [3, 4, 5])
def test_the_error_estimate_follows_the_error(p, distance):
    estimates = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        a = distance * np.eye(p)[0] + random.uniform(-2, 0, p)
        arguments = 0, np.corrcoef(random.normal(size=(p, 4 * p))), random.normal(size=p), 0.3, a, a + 2.5
        X = TESN(*arguments)
        truth = TESN(*arguments, tol=1e-11 if p == 3 else 1e-9)
        sd, cov = truth.std(), truth.cov(method="integration")
        error = max(np.abs((X.mean() - truth.mean()) / sd).max(), np.abs((X.cov() - cov) / np.outer(sd, sd)).max())
        assert error <= X.error_estimate() + truth.error_estimate()
        assert X.error_estimate() < (10 if distance else 1e4) * error + 1e-11
        estimates.append(X.error_estimate())
    assert max(estimates) > 1.2 * min(estimates)


def test_a_mean_that_rounding_spoils_leaves_central_moments_alone():
    """On the short side of the skew, the last place of lam moves the law as a whole."""
    X = TESN(0, np.eye(4), [1e6, 0, 0, 0], -1e12, a=[-np.inf, 0, 0, 0], tol=1e-7)
    with pytest.warns(AccuracyWarning):
        X.mean()
    assert_allclose(X.moment([2, 2, 0, 0], central=True), 2e-12 * (1 - 2 / np.pi), rtol=1e-6)


def test_only_rounding_is_moved_into_the_box():
    x = np.array([1 - 1e-16, 1.5, 2 + 1e-13, 2 + 1e-8])
    assert_array_equal(truncation.keep_inside(x, np.ones(1), np.full(1, 2.0), np.ones(1)), [0, 0, 0, np.inf])
    assert_array_equal(x, [1, 1.5, 2, 2 + 1e-8])


def test_a_draw_or_a_quantile_outside_the_box_warns(monkeypatch):
    X = TESN(0.0, 1.0, a=0.0, b=1.0)
    monkeypatch.setattr(truncation, "draw", lambda box, count, _: (np.full((1, count, 2), -0.5), 0.0))
    monkeypatch.setattr(univariate, "_tail_quantiles", lambda *_: -0.5)
    for call in X.rvs, X.median:
        with pytest.warns(AccuracyWarning, match="wholly wrong"):
            assert call() == -0.5
