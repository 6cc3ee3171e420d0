"""Numbers, lists and arrays take the fast path, which must not show in anything but the time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from esndist import TESN

ARGUMENTS = [0.0, 1.0], [[1.0, 0.5], [0.5, 2.0]], [3.0, -1.0], 0.5, [0.0, -np.inf], [2.0, 1.0]


def results(X):
    return np.concatenate([np.ravel(part) for part in (X.mean(), X.cov(), X.var(), X.log_mass(), X.error_estimate())])


def test_the_same_bits_however_the_arguments_come():
    X, (mu, Sigma, *rest) = TESN(*ARGUMENTS), ARGUMENTS
    others = TESN(pd.Series(mu), Sigma, *rest), TESN([mu], Sigma, *rest), TESN(*map(np.array, ARGUMENTS))
    assert X._fast_path and not others[0]._fast_path and not others[1]._fast_path
    for other in (*others, pickle.loads(pickle.dumps(X))):
        assert_array_equal(results(other), results(X))


def test_a_mean_and_covariance_need_no_engine():
    X = TESN(*ARGUMENTS)
    X.mean(), X.cov()
    assert "_engine" not in vars(X)


def test_a_batch_takes_each_distribution_by_the_route_that_suits_it():
    mu, Sigma, lam, tau, *_ = ARGUMENTS
    limits = [[0.0, 0.0], [50.0, 0.0], [-np.inf, -1.0]]
    batch = TESN(mu, Sigma, lam, tau, limits)
    assert np.isfinite(batch._engine.fast_path.errors()).tolist() == [True, False, True]
    for row, a in enumerate(limits):
        alone = TESN(mu, Sigma, lam, tau, a)
        assert_array_equal(batch.cov()[row], alone.cov())
        assert batch.log_mass()[row] == alone.log_mass()


def test_arguments_are_copied_and_results_are_the_callers_own():
    given = [np.array(value) for value in ARGUMENTS]
    given[1][0, 1] += 1e-15
    X, before = TESN(*given), given[1].copy()
    assert_array_equal(given[1], before)
    assert X.Sigma[0, 1] == X.Sigma[1, 0]
    expected = results(TESN(*given))
    for array in (*given, X.mean(), X.cov()):
        array[...] = 7.0
    assert_array_equal(results(X), expected)
    with pytest.raises(ValueError, match="read-only"):
        X.a[0] = 1.0


@pytest.mark.parametrize(
    ("position", "value", "message"),
    [
        (0, [0.0, np.nan], "mu must be finite"),
        (0, ["0", "1"], "mu must hold real numbers"),
        (0, [0.0, [1.0]], "mu must be a regular array"),
        (1, [[1.0, 2.0], [2.0, 1.0]], "positive definite"),
        (1, [[1.0, 0.5], [0.4, 1.0]], "symmetric"),
        (2, [1j, 0.0], "lam must hold real numbers"),
        (2, [2e12, 0.0], "lam must be at most"),
        (3, np.nan, "tau must be finite"),
        (4, [2.0, 0.0], "a must be below b"),
        (5, [np.nan, 1.0], "b must not hold NaN"),
        (5, [1.0, 1.0, 1.0], "b has shape"),
    ],
)
def test_what_is_wrong_is_still_named(position, value, message):
    with pytest.raises(ValueError, match=message):
        TESN(*ARGUMENTS[:position], value, *ARGUMENTS[position + 1 :])
