"""The selection algebra, against the distribution's own moments and against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esndist import ESN
from esndist.engines.selection import Widening, lam_chol_of, lam_of, mean_and_factor


@given(st.integers(0, 10_000), st.integers(1, 4), st.floats(-6, 6))
def test_moments_and_back(seed, p, tau):
    rng = np.random.default_rng(seed)
    chol, lam = np.tril(rng.normal(size=(p, p)), -1) + np.diag(rng.uniform(0.5, 2, p)), rng.normal(0, 3, p)
    mean, factor, lam_chol = mean_and_factor(chol, lam_chol_of(chol, lam), tau)
    distribution = ESN(0.0, chol @ chol.T, lam, tau)
    assert_allclose(mean, distribution.mean(), atol=1e-12)
    assert_allclose(factor @ factor.T, distribution.cov(), atol=1e-11)
    widening, d = Widening.at(lam @ lam, tau / np.sqrt(1 + lam @ lam)), factor @ lam_chol
    back = factor + widening.extra * np.outer(d, lam_chol)
    assert_allclose(widening.shift * d, mean, atol=1e-12)
    assert_allclose(back @ back.T, chol @ chol.T, atol=1e-11)
    assert_allclose(lam_of(back, lam_chol), lam, atol=1e-9)


@pytest.mark.parametrize(("q", "tau_tilde"), [(0.1, 0.0), (9.0, -3.0), (400.0, 1.5)])
def test_the_slopes_of_the_widening(q, tau_tilde):
    at = Widening.at(q, tau_tilde)
    for axis, (dq, dtau) in enumerate(1e-5 * np.eye(2)):
        slopes = (
            np.subtract(Widening.at(q + dq, tau_tilde + dtau)[:2], Widening.at(q - dq, tau_tilde - dtau)[:2]) / 2e-5
        )
        assert_allclose([at.shift_slopes[axis], at.extra_slopes[axis]], slopes, rtol=1e-5)
