"""Every sampler and estimator of the lattice rules is right, and each beats the simpler one where it is used."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from esndist import TESN
from esndist.gaussian import lattice, points, stein_twice
from esndist.gaussian.expectation_propagation import normal_approximation
from esndist.gaussian.samplers import ep_sampler, minimax_sampler

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the public methods silence NumPy's
INF = np.inf


def distribution(kind, p=7, tol=1e-8):
    random = np.random.default_rng(3)
    Sigma, lam = np.corrcoef(random.normal(size=(p, 4 * p))), random.normal(size=p) / 2
    a = random.uniform(-2, 0, p)
    b = a + random.uniform(1, 3, p)
    Sigma = 0.99 + 0.01 * Sigma if kind == "collinear" else Sigma
    return TESN(0, Sigma, lam * (400 if kind == "steep" else 1), 0.3, a if kind != "collinear" else -INF, b, tol=tol)


def attempt(rule, d, size=1009):
    return points._attempt(rule, d, size)


def unchanged(mean, cov):
    return mean, cov


def rules_of(box, tol):
    ep = normal_approximation(box)
    for sampler in lattice._samplers(box, ep):
        yield lattice._stein_rule(sampler, unchanged, tol)
        if not sampler.has_dependents() and (linear := stein_twice.linearise(sampler, ep)):
            yield lattice._stein_twice_rule(sampler, linear, unchanged, tol)


@pytest.mark.parametrize("tol", [1e-3, 1e-6], ids=["single", "double"])
@pytest.mark.parametrize("kind", ["mild", "steep", "collinear"])
def test_every_rule_agrees_with_the_path_of_correlations(kind, tol):
    X = distribution(kind)
    assert X._fast_path.is_solved()
    rules, sd = list(rules_of(X._engine.centred.box, tol)), X.std()
    assert len(rules) >= 3
    for rule in rules:
        (mean, cov), error = (found := attempt(rule, X.dim + 1, 2017)).result, found.error + rule.floor
        assert error < 0.05
        assert (np.abs(X._engine.mode.to_data(mean[:-1], 1.0) - X.mean()) < 1.5 * error * sd).all()
        assert (np.abs(cov[:-1, :-1] - X.cov()) < 1.5 * error * np.outer(sd, sd)).all()


@pytest.mark.parametrize("kind", ["mild", "steep", "collinear"])
def test_every_sampler_gives_the_mass(kind, monkeypatch):
    X = distribution(kind)
    for sampler in list(lattice._samplers(box := X._engine.centred.box, normal_approximation(box))):
        monkeypatch.setattr(lattice, "_samplers", lambda *_, sampler=sampler: iter([sampler]))
        assert_allclose(
            distribution(kind, tol=2e-3)._engine._integrated_log_mass().value, X.log_mass(), rtol=0, atol=2e-3
        )


def test_steins_identity_twice_beats_once():
    X = distribution("mild", 15)
    once, twice, *_ = rules_of(TESN(0, X.Sigma + np.eye(15), X.lam / 2, 0.3, X.a, X.b)._engine.centred.box, 1e-3)
    assert attempt(twice, 16).error < 0.6 * attempt(once, 16).error


def test_the_ep_sampler_has_steadier_weights_than_the_minimax_one(monkeypatch):
    box, errors = distribution("mild", 15)._engine.centred.box, []
    for sampler in next(lattice._samplers(box, normal_approximation(box))), minimax_sampler(box):
        monkeypatch.setattr(lattice, "_samplers", lambda *_, sampler=sampler: iter([sampler]))
        errors.append(lattice.lattice_mass(box, 1.0, 1.0)[1])
    assert errors[0] < 0.5 * errors[1]


def test_a_dependent_coordinate_smooths_a_steep_skew():
    box = distribution("steep", 15)._engine.centred.box
    sharp = list(lattice._samplers(box, ep := normal_approximation(box)))[1]
    errors = [
        attempt(lattice._stein_rule(sampler, unchanged, 1e-3), 16).error
        for sampler in (sharp, ep_sampler(box, ep, sharp.order))
    ]
    assert sharp.has_dependents() and errors[0] < 0.5 * errors[1]


def test_control_variates_that_saw_no_limit_are_not_believed():
    """No node falls within 1e-9 of the skew's edge, so every shift gives the answer without that edge."""
    X = TESN(0, np.eye(7), 1e9 * np.linspace(1, 2, 7), 0.0, -1.0, 2.0, tol=1e-2)
    milder = TESN(0, np.eye(7), 1e4 * np.linspace(1, 2, 7), 0.0, -1.0, 2.0)
    found = attempt(next(rules_of(X._engine.centred.box, 1e-2)), 8, 251)
    assert np.abs(X._engine.mode.to_data(found.result[0][:-1], 1.0) - milder.mean()).max() < found.error < 0.1


def test_the_estimator_that_promises_least_work_is_refined():
    def rule(name, error):
        return points.QMCEstimator((1,), lambda *_: None, lambda _, count: (name, error / count), 100.0)

    assert points.refine(3, iter([rule("poor", 1e3), rule("good", 1e2)]), 1e-3, 1.0)[0] == "good"
    assert points.refine(3, iter([rule("poor", 1.0), None]), 1e-3, 1.0)[0] == "poor"
