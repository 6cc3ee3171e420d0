"""EM raises the likelihood, and stops at the maximum."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_cases import mixed, problem
from numpy.testing import assert_allclose

from esndist import CensoredESN
from esndist.models.fit.local_search import LocalSearch, Options

seeds = st.integers(0, 10_000)
dimensions = st.integers(1, 3)
lam_is_free = st.booleans()
taus = st.sampled_from([0.0, -1.5, 1.0, "free"])


@given(seeds, st.integers(1, 2), lam_is_free, taus, st.sampled_from([None, "azzalini"]))
def test_an_unaccelerated_em_step_raises_the_likelihood(seed, p, free, tau, penalty):
    """The steps are taken without the safeguards of the accelerated algorithm."""
    model, params = problem(seed, p, free, tau)
    search = LocalSearch(model._problem, Options("em", 1, 1e-6, penalty))
    path = search.path(model._standard_parameters(params))
    objective, point = path.objective, path.iterate
    for _ in range(4):
        following = objective.at(search.update(objective, point))
        assert following.value > point.value
        point = following


@pytest.mark.parametrize(
    ("p", "lam", "tau", "penalty"),
    [
        (2, 0, 0, None),
        (2, "free", 0, None),
        (1, "free", -1, "azzalini"),
        (1, -1, 1, None),
        (1, 3, "free", None),
        (2, [2, 1], 0, None),
    ],
)
def test_the_maximum_is_a_fixed_point_of_em(p, lam, tau, penalty):
    model = CensoredESN.from_intervals(*mixed(0, 150, [2, 1][:p]), lam=lam, tau=tau)
    results = model.fit(penalty=penalty)
    search = LocalSearch(model._problem, results._options)
    path = search.path(model._standard_parameters(results.params))
    moved = search.update(path.objective, path.iterate)
    assert_allclose(moved, path.iterate.theta, atol=2e-5)
