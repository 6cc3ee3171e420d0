"""What must hold between distributions, for ordinary parameters with each engine and for extreme ones."""

import numpy as np
import pytest
import strategies as some
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import ExactESN, floats
from scipy.special import logsumexp
from strategies import Case
from verdicts import Truth, attempt, complain, costly, judge, mean_and_cov_of, nudged, oracle_of

methods = st.sampled_from(some.METHODS)
every_family = pytest.mark.parametrize("family", some.FAMILIES)


def problems(family, extreme_dims=(2, 3, 3, 4, 6)):
    """A case and a method. Named methods get the sizes that their formulas are meant for."""
    return st.one_of(
        st.tuples(some.ordinary(family), methods),
        st.tuples(some.ordinary(family, (4, 6, 9)), st.just("auto")),
        st.tuples(some.extreme(family, extreme_dims), st.just("auto")),
    )


def summary(case, method="auto"):
    """Mean and covariance. One that warns proves nothing either way, and other tests ask if it should."""
    X = case.frozen()
    (mean, cov), warning = attempt(lambda: (X.mean(method=method), X.cov(method=method)))
    assume(not warning)
    return mean, cov


def log_mass(case):
    value, warning = attempt(case.frozen().log_mass)
    assume(not warning)
    return value


def log_mass_rounding(case):
    """What rounding may do to it: it is as good as a few ulps in a correlation matrix allow."""
    condition = np.linalg.cond(case.Sigma / np.outer(case.scale, case.scale))
    return (1e-13 + 1e-15 * condition) * abs(log_mass(case))


def assert_same(what, case, got, expected, tol=None):
    sd = np.sqrt(np.diag(expected[1]))
    error = max(Truth(expected[0], sd).error_of(got[0]), Truth(expected[1], np.outer(sd, sd)).error_of(got[1]))
    if not error <= (tol or 2 * case.mean_tol):
        complain("silently wrong", f"{what} {case}", f"the two sides differ by {error:.1e}")


@every_family
@given(data=st.data())
def test_engines_agree(family, data):
    case = data.draw(some.ordinary(family))
    X, kappa = case.frozen(), data.draw(some.powers(case.p, 3))
    size = np.prod(np.hypot(X.mean(), X.std()) ** kappa)
    for method in some.METHODS[1:]:
        assert_same(method, case, summary(case, method), (X.mean(), X.cov()), 2e-9)
        value, warning = attempt(lambda method=method: X.moment(kappa, method=method))
        assert (warning and method != "integration") or value == pytest.approx(X.moment(kappa), 2e-8, 2e-8 * size)


@every_family
@given(data=st.data())
def test_permuting_and_reflecting(family, data):
    case, method = data.draw(problems(family))
    order = np.array(data.draw(st.permutations(range(case.p))))
    signs = data.draw(some.vectors(st.sampled_from([1.0, -1.0]), case.p))
    turn = np.eye(case.p)[order] * signs
    a, b = np.sort([signs * case.a, signs * case.b], axis=0)[:, order] if family != "FESN" else (case.a, case.b)
    moved = Case(family, turn @ case.mu, turn @ case.Sigma @ turn.T, turn @ case.lam, case.tau, a, b)
    mean, cov = summary(case, method)
    turn = np.abs(turn) if family == "FESN" else turn
    assert_same(f"turned {order} {signs}", case, summary(moved, method), (turn @ mean, turn @ cov @ turn.T))
    if family == "TESN":
        assert log_mass(moved) == pytest.approx(log_mass(case), rel=0, abs=2 * case.tol + 2 * log_mass_rounding(case))


@every_family
@given(data=st.data())
def test_rescaling_every_coordinate_alike(family, data):
    (case, method), c = data.draw(problems(family)), 2.0 ** data.draw(st.integers(-40, 40))
    mean, cov = summary(case, method)
    moved = case._replace(mu=c * case.mu, Sigma=c * c * case.Sigma, a=c * case.a, b=c * case.b)
    assert_same(f"times {c}", case, summary(moved, method), (c * mean, c * c * cov))


@every_family
@given(data=st.data())
def test_changing_the_units_of_each_coordinate(family, data):
    """It changes lam, because the root of Sigma is the symmetric one."""
    case, method = data.draw(some.ordinary(family)), data.draw(methods)
    c, (mean, cov) = data.draw(some.scales(case.p)), summary(case, method)
    oracle = oracle_of(case).image(np.diag(c))
    moved = Case.of(family, *map(floats, (oracle.mu, oracle.Sigma, oracle.lam, oracle.tau)), c * case.a, c * case.b)
    assert_same(f"units {c}", case, summary(moved, method), (c * mean, np.outer(c, c) * cov), 2e-9)


@given(data=st.data())
def test_shifting(data):
    case, method = data.draw(some.ordinary(data.draw(st.sampled_from(["ESN", "TESN"])))), data.draw(methods)
    shift = data.draw(some.vectors(some.up_to(1e8), case.p))
    far = case._replace(mu=case.mu + shift, a=case.a + shift, b=case.b + shift)
    near = far._replace(mu=0 * far.mu, a=far.a - far.mu, b=far.b - far.mu)
    mean, cov = summary(near, method)
    assert_same("shifted", far, summary(far, method), (mean + far.mu, cov), 2e-9)


@given(problems("ESN"))
def test_infinite_limits_give_the_untruncated_distribution(problem):
    case, method = problem
    assert_same("unlimited", case, summary(case._replace(family="TESN"), method), summary(case))
    assert log_mass(case._replace(family="TESN")) == 0


@given(problems("TESN"), st.data())
def test_splitting_a_box_conserves_mass_and_moments(problem, data):
    (case, method), i = problem, data.draw(st.integers(0, problem[0].p - 1))
    mean, cov = summary(case, method)
    cut, here = mean[i] + data.draw(some.reals(-0.8, 0.8)) * np.sqrt(cov[i, i]), np.arange(case.p) == i
    assume(case.a[i] < cut < case.b[i])
    halves = case._replace(b=np.where(here, cut, case.b)), case._replace(a=np.where(here, cut, case.a))
    logs, (means, covs) = (
        np.array([log_mass(h) for h in halves]),
        zip(*(summary(h, method) for h in halves), strict=True),
    )
    rounding = log_mass_rounding(case)
    if not abs(logsumexp(logs) - log_mass(case)) <= 2 * case.tol + 2 * rounding:
        complain("silently wrong", f"split mass {i} {cut!r} {case}", f"{logsumexp(logs)} and {log_mass(case)}")
    weights, steps = np.exp(logs - logs.max()), np.array(means) - mean
    weights, grain = weights / weights.sum(), (np.spacing(np.abs(mean)) / np.sqrt(np.diag(cov))).max()
    mixed = mean + weights @ steps, np.tensordot(weights, covs, 1) + steps.T * weights @ steps
    assert_same(f"split {i} {cut!r}", case, mixed, (mean, cov), 2 * (case.tol + rounding + grain))


@given(some.ordinary("TESN"), methods, st.data())
def test_splitting_a_box_conserves_product_moments(case, method, data):
    X, kappa, first = case.frozen(), data.draw(some.powers(case.p, 5)), np.arange(case.p) == 0
    cut = X.mean()[0]
    halves = [case._replace(**{end: np.where(first, cut, getattr(case, end))}).frozen() for end in "ab"]
    total, warning = attempt(lambda: sum(half.mass() * half.moment(kappa, method=method) for half in halves))
    assume(not warning or method in ("auto", "integration"))
    size = np.prod(np.hypot(X.mean(), X.std()) ** kappa)
    assert not warning and total / X.mass() == pytest.approx(X.moment(kappa), rel=3e-8, abs=3e-8 * size)


@every_family
@given(data=st.data())
def test_results_are_possible_and_match_the_draws(family, data):
    case, n = data.draw(some.extreme(family, (2, 3, 4, 5, 8, 15))), 2000
    X = case.frozen()
    (mean, cov), warning = attempt(lambda: (X.mean(), X.cov()))
    sd = np.sqrt(np.diag(cov))
    assert np.isfinite(mean).all() and (case.a <= mean).all() and (mean <= case.b).all()
    assert (sd > 0).all() and (sd <= (case.b - case.a) / 2).all() and (sd <= case.scale * (1 + case.tol)).all()
    assert np.array_equal(cov, cov.T) and np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] > -1e-12
    if warning:  # with no reference here, the library's own answers show what one ulp does
        others = [nudged(case, np.random.default_rng(seed)).frozen() for seed in range(4)]
        moved = max(np.abs((attempt(other.mean)[0] - mean) / sd).max() for other in others)
        moved = max(moved, *(np.abs((attempt(other.cov)[0] - cov) / np.outer(sd, sd)).max() for other in others))
        if moved < case.mean_tol / 100:
            complain("needless warning", f"mean {case}", f"{warning}; one ulp moves it {moved:.1e}")
    x, warning = attempt(lambda: X.rvs(n, random_state=data.draw(some.seeds)))
    z, grain = (x - mean) / sd, 4 * np.spacing(np.abs(mean)) / sd
    assert ((case.a <= x) & (x <= case.b)).all()
    off = np.abs(z.mean(axis=0)) - grain
    spread = np.abs(z.T @ z / n - cov / np.outer(sd, sd)) - (np.outer(1 + grain, 1 + grain) - 1)
    if not (off.max() < 6 / n**0.5 and spread.max() < 20 / n**0.5):
        complain("wrong draws", f"rvs {case}", f"{warning=}, mean off by {off.max():.2g}, cov by {spread.max():.2g}")


@every_family
@given(data=st.data())
def test_covariance_is_positive_definite(family, data):
    cov = data.draw(some.ordinary(family, (1, 2, 3, 5, 8))).frozen().cov()
    assert np.linalg.eigvalsh(cov)[0] > 0


@every_family
@costly
@given(data=st.data())
def test_any_pair_of_coordinates_has_the_moments_of_its_marginal(family, data):
    """Of a TESN, if the other coordinates have no limits."""
    case = data.draw(some.extreme(family, (3, 4, 7)))
    pair = np.array(data.draw(st.permutations(range(case.p)))[:2])
    if family == "TESN":
        kept = np.isin(range(case.p), pair)
        case = case._replace(a=np.where(kept, case.a, -np.inf), b=np.where(kept, case.b, np.inf))
    X, rules = case.frozen(), {}

    def rule(c):
        if repr(c) not in rules:
            oracle = ExactESN(*c[1:5]).image(np.eye(c.p)[pair])
            rules[repr(c)] = (oracle.folded_rule if family == "FESN" else oracle.rule)(c.a[pair], c.b[pair])
        return rules[repr(c)]

    compute = lambda: np.append(X.mean()[pair], X.cov()[np.ix_(pair, pair)])  # noqa: E731
    # A warning may be about the other coordinates.
    judge(f"pair {pair}", compute, lambda c: mean_and_cov_of(rule(c)), [case], case.mean_tol, may_warn=True)


@every_family
@costly
@given(data=st.data())
def test_a_batch_equals_a_loop(family, data):
    """Rows differ in location, in tau and in which limits they have."""
    first, method = data.draw(problems(family, (1, 2, 3)))  # above, one extreme row can take seconds
    others = [data.draw(some.ordinary(family, [first.p])) for _ in range(2)]
    cases = [first] + [
        first._replace(tau=c.tau, **{k: getattr(c, k) * first.scale for k in ("mu", "a", "b")}) for c in others
    ]
    batch = first._replace(**{k: np.array([getattr(c, k) for c in cases]) for k in ("mu", "tau", "a", "b")}).frozen()
    kappa = np.bincount([0, first.p - 1], minlength=first.p)
    (means, covs), warning = attempt(lambda: (batch.mean(method=method), batch.cov(method=method)))
    assume(not warning)
    calls = [lambda X, x: X.logpdf(x), lambda X, x: X.logcdf(x), lambda X, x: X.moment(kappa, method=method)]
    together = [attempt(lambda call=call: call(batch, means)) for call in calls]
    for row, case in enumerate(cases):
        assert_same("batch", case, (means[row], covs[row]), summary(case, method))
        sizes = [1, 1, 10 * np.prod(np.hypot(means[row], np.sqrt(np.diag(covs[row]))) ** kappa)]
        for call, (values, warning), size in zip(calls, together, sizes, strict=True):
            alone, own_warning = attempt(lambda: call(case.frozen(), means[row]))  # noqa: B023
            assert warning or own_warning or values[row] == pytest.approx(alone, 2e-13, 2 * case.tol * size)
