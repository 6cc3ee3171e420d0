"""The curves in the plots of a fit are its predictions."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from model_strategies import (
    MIXED,
    allow_cautions,
    examples,
    for_the_simplest_designs,
    regular,
    studies,
)

pytestmark = allow_cautions


def has_curve(axes, function, tolerance):
    """Whether one of the lines is the graph of `function`."""
    curves = [line.get_xydata().T for line in axes.lines]
    return any(len(x) > 2 and np.isfinite(y).all() and np.allclose(y, function(x), 0, tolerance) for x, y in curves)


@for_the_simplest_designs
@examples(2)
@given(data=st.data())
def test_the_plot_of_the_distribution_shows_the_complement_of_the_exceedance(designs, data):
    study = data.draw(studies(designs, nu=math.inf))
    results = study.fit("1")
    (axes,) = results.plot_distribution(Figure()).axes
    assert has_curve(axes, lambda x: 1 - results.predict({"x": x}, "exceedance", threshold=x), 1e-6)


@examples(2)
@given(studies(["random intercept", "random slope"], nu=math.inf), st.integers(0, 13))
def test_a_trajectory_shows_the_linear_predictions_for_the_group_and_for_the_population(study, group):
    results, site = regular(study.fit("t")), f"s{group:02d}"
    (axes,) = results.plot_trajectories("t", [site], Figure()).axes
    for groups in (site, None):

        def curve(t, groups=groups):
            linear = results.predict({"t": t}, "linear", groups=groups)
            return np.exp(linear) if study.log else linear

        assert has_curve(axes, curve, 1e-6 * study.unit)


@examples(2)
@given(studies(MIXED, nu=math.inf))
def test_the_plot_of_the_random_effects_shows_the_density_of_each(study):
    results = regular(study.fit())
    figure = results.plot_random_effects(Figure())
    for j, spread in enumerate(np.sqrt(np.diag(results.cov_re))):
        marginal = results.re_distribution.marginal([j])
        assert has_curve(figure.axes[j], lambda b, marginal=marginal: marginal.pdf(b[:, None]), 1e-6 / spread)


@for_the_simplest_designs
@examples(2)
@given(data=st.data())
def test_the_plot_of_a_profile_shows_the_fall_in_the_log_likelihood(designs, data):
    results = regular(data.draw(studies(designs, lam=0, nu=math.inf)).fit())
    profile, axes = results.profile("x"), Figure().add_subplot()
    assert profile.plot(axes) is axes
    assert has_curve(axes, lambda slopes: np.interp(slopes, profile.values, profile.llf) - results.llf, 1e-6)
