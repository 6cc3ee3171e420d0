"""The fitter on functions whose maxima are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esndist.optimize.ascent import quasi_newton
from esndist.optimize.boundary import DivergingParameter, boundary_profile
from esndist.optimize.multistart import multistart
from esndist.optimize.path import Path
from esndist.optimize.squarem import accelerated_em
from esndist.optimize.transforms import stretch, unstretch, unwithin, within


class Function:
    def __init__(self, value, noise=1e-14):
        self.value, self.noise = value, noise

    def at(self, theta):
        score = np.array([self.value(theta + h) - self.value(theta - h) for h in 1e-6 * np.eye(len(theta))]) / 2e-6
        return SimpleNamespace(theta=theta, value=self.value(theta), noise=self.noise, score=score)

    def scales(self, theta):
        return np.ones(len(theta))

    def rough_information(self, iterate):
        return np.eye(len(iterate.theta))

    def renewed(self, iterate):
        return None

    def path(self, *theta):
        return Path(self, self.at(np.array(theta, dtype=float)), 500)


def test_bfgs_follows_a_curved_ridge():
    path = Function(lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2).path(-1.2, 1)
    quasi_newton(path, 1e-7)
    assert_allclose(path.iterate.theta, 1, atol=1e-5)
    assert path.steps == {"bfgs": len(path.history) - 1}


def test_a_dip_stays_in_the_history():
    function = Function(lambda x: x[0], noise=1.0)
    path = function.path(0)
    for x in 2.0, 1.5, 3.0:
        path.advance(function.at(np.array([x])), "em")
    assert path.history == [0, 2, 1.5, 3]


def test_squarem_beats_a_slow_fixed_point():
    """Unaccelerated steps would need 6,900, and the budget is 500."""
    rates = np.array([0.999, 0.9, 0.3])
    path = Function(lambda x: -0.5 * ((1 - rates) * 1e3) @ x**2).path(1, 1, 1)
    accelerated_em(path, lambda _, iterate: rates * iterate.theta, 1e-3)
    assert path.distance <= 1e-3 and set(path.steps) == {"em"}


def test_multistart_keeps_each_maximum_once_and_ends_when_it_finds_nothing_new():
    function, searched = Function(lambda x: -((x[0] ** 2 - 1) ** 2) + 0.1 * x[0]), []

    def maximise(path, stop):
        quasi_newton(path, 1e-6, stop)
        searched.append(path)
        return True

    starts = (function.path(x) for x in np.tile([-1.3, 0.7, -0.8, 1.2], 50))
    found = multistart(
        starts, maximise, lambda one, other: abs(one.iterate.theta - other.iterate.theta)[0] < 0.1, least=4
    )
    assert_allclose([path.iterate.theta[0] for path in found], [1, -1], atol=0.02)
    assert 4 < len(searched) < 200  # of the starts on offer


@pytest.mark.parametrize("supremum", [1.0, -1.0, -30.0])
def test_the_boundary_profile_crosses_a_dip_to_the_boundary(supremum):
    """A maximum of 0 near length 2, and `supremum` at infinity. The second coordinate must follow the first."""

    def value(x):
        length = stretch(x[0], 1000)[0]
        return np.logaddexp(-((length - 2) ** 2), supremum - 40 / length) - (x[1] - x[0]) ** 2

    profile = boundary_profile(
        Function(value), np.array([1.4, 1.4]), DivergingParameter(slice(0, 1), 1000), 8.0, floor=-2.0
    )
    assert (profile.boundary and profile.boundary.value) == (
        pytest.approx(supremum - 0.04, abs=0.01) if supremum > -2 else None
    )


@given(st.floats(-999, 999), st.floats(1, 3), st.sampled_from([(1, 3), (1, np.inf), (-np.inf, 3), (-np.inf, np.inf)]))
def test_transforms_invert(value, x, limits):
    assert stretch(unstretch(value, 1000), 1000)[0] == pytest.approx(value)
    with np.errstate(invalid="ignore"):
        u = unwithin(np.array(x), *limits, x)
        assert within(u, *limits, u) == pytest.approx(x)
