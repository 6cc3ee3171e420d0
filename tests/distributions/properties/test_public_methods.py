"""The remaining public methods against independent values."""

from itertools import pairwise

import numpy as np
import pytest
import strategies as some
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import exact, floats, log_concave_rule, mixture, mp
from scipy import stats
from verdicts import Truth, attempt, costly, judge, log_mass_of, logarithm, moment_of, oracle_of, rule_of, table_of

from esndist import ESN


def cases(family=None, dims=(1,)):
    return st.one_of(some.ordinary(family, dims), some.extreme(family, dims))


def entropy_of(case):
    """From the nodes of a rule. A folded density is cut where its mirror image has the skew's edge."""
    rule, oracle, signs = rule_of(case), oracle_of(case), [1, -1] if case.family == "FESN" else [1]
    if case.family == "FESN" and abs(case.lam[0]) > 1:
        edge = np.abs(case.mu + case.scale * (np.array([-9, -3, 3, 9]) - case.tau) / case.lam)
        edge = edge[np.abs(edge - floats(rule.mean())) < 40 * np.sqrt(rule.cov()[0])]
        rule = mixture([oracle.folded_rule([a], [b]) for a, b in pairwise(np.unique([0, *edge, np.inf]))])
    kept = rule.weights > 1e-16
    logs = [mp.log(sum(mp.exp(oracle.logpdf(s * x)) for s in signs)) for x in rule.origin + exact(rule.offsets[kept])]
    return Truth(-(rule.weights[kept] @ floats(np.array(logs) - log_mass_of(case))))


@costly
@given(cases())
def test_entropy(case):
    judge("entropy", case.frozen().entropy, entropy_of, [case], case.tol)


@costly
@given(some.ordinary(dims=[1]), some.reals(-2, 2), some.reals(0.05, 0.45), st.booleans())
def test_expect(case, rate, level, conditional):
    X, function = case.frozen(), lambda x: np.exp(rate * x) * np.cos(x)
    lower, upper = np.ravel(X.interval(1 - 2 * level))
    for ends in {}, {"lb": lower}, {"lb": lower, "ub": upper}:
        rule = rule_of(
            case._replace(a=np.maximum(case.a, ends.get("lb", -np.inf)), b=np.minimum(case.b, ends.get("ub", np.inf)))
        )
        values = function(floats(rule.origin) + rule.offsets[:, 0])
        values *= 1 if conditional else float(mp.exp(rule.log_mass - log_mass_of(case)))
        got = X.expect(function, conditional=conditional, **ends)
        assert got == pytest.approx(rule.weights @ values, abs=1e-8 * rule.weights @ np.abs(values))


@costly
@given(some.extreme())
def test_expect_gives_the_second_moment(case):
    compute = lambda: case.frozen().expect(lambda x: x * x)  # noqa: E731
    judge("expect", compute, lambda c: moment_of(rule_of(c), [2]), [case], 10 * case.tol)


@given(some.ordinary(dims=(1, 2)), st.sampled_from(some.METHODS), st.data())
def test_table_of_moments(case, method, data):
    kappa = data.draw(some.powers(case.p, 6))

    compute = lambda: case.frozen().moments(kappa, method=method)  # noqa: E731
    assert attempt(compute)[0].shape == tuple(kappa + 1)
    reference, named = lambda c: table_of(rule_of(c), kappa), method in ("recurrence", "normal")
    judge(f"moments {kappa} {method}", compute, reference, [case], 1e-8, may_warn=named)


@costly
@given(cases("TESN", [2]), st.integers(0, 1), st.data())
def test_marginal_pdf(case, i, data):
    """Against the joint density integrated over the other coordinate."""
    rule = rule_of(case)
    x = data.draw(some.points(case, rule.mean(), np.sqrt(np.diag(rule.cov())), 3.0))[i]

    def reference(c, x):
        oracle, j, x = oracle_of(c), 1 - i, np.clip(x, c.a[i], c.b[i])
        at = lambda y: oracle.logpdf(np.roll([mp.mpf(float(x)), oracle.mu[j] + y * c.scale[j]], i))  # noqa: E731
        ends = [(end[j] - oracle.mu[j]) / c.scale[j] for end in (c.a, c.b)]
        value = mp.exp(log_concave_rule(at, *ends)[2] - rule_of(c).log_mass) * c.scale[j]
        return Truth(value, value, 1e-305, backward_stable=True)

    judge(f"marginal_pdf {i}", lambda: case.frozen().marginal_pdf(x, i), reference, [case, x], case.tol)


@given(cases("ESN", (3, 4, 7)), st.data())
def test_log_density_in_more_dimensions(case, data):
    X = case.frozen()
    x = attempt(lambda: X.rvs(random_state=1))[0] + case.scale * data.draw(
        some.vectors(some.up_to(1e3), case.p)
    ) * data.draw(st.booleans())
    judge("logpdf", lambda: X.logpdf(x), lambda c, x: logarithm(oracle_of(c).logpdf(x)), [case, x], case.tol)


@given(some.ordinary("FESN", (3, 4)), st.data())
def test_folded_density_and_probabilities_sum_over_signs(case, data):
    X, x = case.frozen(), data.draw(some.vectors(some.reals(0.1, 3), case.p))
    signs, whole = 1 - 2 * np.array(list(np.ndindex(*[2] * case.p))), ESN(*case[1:5])
    assert X.pdf(x) == pytest.approx(float(sum(mp.exp(oracle_of(case).logpdf(s * x)) for s in signs)), rel=1e-9, abs=0)
    assert X.cdf(x) == pytest.approx(whole.truncate(-x, x).mass(), rel=2 * case.tol, abs=0)
    tails = whole.truncate(np.where(signs > 0, x, -np.inf), np.where(signs > 0, np.inf, -x))
    assert X.sf(x) == pytest.approx(tails.mass().sum(), rel=2 * case.tol, abs=0)


@given(some.ordinary("ESN", (2, 3, 5)), st.data())
def test_marginal_times_conditional_is_the_joint(case, data):
    order, count = data.draw(st.permutations(range(case.p))), data.draw(st.integers(1, case.p - 1))
    X, given_, rest = case.frozen(), order[:count], sorted(order[count:])
    x = case.mu + case.scale * data.draw(some.vectors(some.reals(-20, 20), case.p))
    parts = X.marginal(given_).logpdf(x[given_]) + X.conditional(given_, x[given_]).logpdf(x[rest])
    assert parts == pytest.approx(float(oracle_of(case).logpdf(x)), rel=1e-12, abs=1e-9)


@given(cases("ESN", (2, 3, 5)), st.data())
def test_marginal_and_conditional_densities(case, data):
    """At a draw. The derived distributions keep their parameters in double precision, so those count as inputs."""
    order, count = data.draw(st.permutations(range(case.p))), data.draw(st.integers(1, case.p - 1))
    X, kept, rest = case.frozen(), order[:count], sorted(order[count:])
    x = attempt(lambda: X.rvs(random_state=1))[0]
    marginal = lambda c, x: logarithm(oracle_of(c).image(np.eye(c.p)[kept]).logpdf(x[kept]))  # noqa: E731
    conditional = lambda c, x: logarithm(oracle_of(c).logpdf(x) - marginal(c, x).value)  # noqa: E731
    judge(f"marginal {kept}", lambda: X.marginal(kept).logpdf(x[kept]), marginal, [case, x], 1e-9)
    compute = lambda: X.conditional(kept, x[kept]).logpdf(x[rest])  # noqa: E731
    judge(f"conditional {kept}", compute, conditional, [case, x], 1e-9)


@given(some.ordinary("ESN", (1, 2, 3, 5)), st.data())
def test_affine_maps(case, data):
    random, rows = np.random.default_rng(data.draw(some.seeds)), data.draw(st.integers(1, case.p))
    A, shift = random.standard_normal((rows, case.p)), random.standard_normal(rows)
    assume(np.linalg.cond(A) < 100)
    A *= data.draw(some.scales(rows))[:, None]
    shift *= np.abs(A).max(axis=1)
    X, oracle = case.frozen(), oracle_of(case).image(A)
    Y, y = X.affine(A, shift), A @ X.rvs(random_state=random) + shift
    assert Y.logpdf(y) == pytest.approx(float(oracle.logpdf(exact(y) - exact(shift))), abs=1e-9)
    assert_allclose((Y.mean() - A @ X.mean() - shift) / Y.std(), 0, atol=2e-9)
    assert_allclose((Y.cov() - A @ X.cov() @ A.T) / np.outer(Y.std(), Y.std()), 0, atol=2e-9)


@given(some.ordinary("ESN", (1, 2, 4)), st.data())
def test_azzalini_parameters_give_his_density(case, data):
    xi, Omega, alpha, tau = case[1:5]
    X, x = ESN.from_azzalini(xi, Omega, alpha, tau), data.draw(some.vectors(some.reals(-4, 4), case.p))
    alpha0 = tau * np.sqrt(1 + alpha @ (Omega / np.outer(case.scale, case.scale)) @ alpha)
    skew = stats.norm.logcdf(alpha0 + alpha @ ((x - xi) / case.scale)) - stats.norm.logcdf(tau)
    assert X.logpdf(x) == pytest.approx(stats.multivariate_normal(xi, Omega).logpdf(x) + skew, abs=1e-9)
    for got, expected in zip(X.to_azzalini(), case[1:5], strict=True):
        assert_allclose(got, expected, atol=1e-11)


@given(cases(), some.seeds)
def test_univariate_draws_pass_a_kolmogorov_test(case, seed):
    """Against the library's cdf, which the other tests hold to mpmath."""
    X = case.frozen()
    x, sd = attempt(lambda: (X.rvs(20_000, random_state=seed), X.std()))[0]
    assume(np.spacing(np.abs(x).max()) < 1e-4 * sd[0])
    levels = attempt(lambda: X.cdf(x))[0]
    assert stats.kstest(levels, "uniform").pvalue > 1e-7
    assert abs(np.corrcoef(levels[1:], levels[:-1])[0, 1]) < 5.5 / np.sqrt(len(x))


@given(some.ordinary(dims=(2, 3, 5)), some.seeds)
def test_draws_fall_in_rectangles_as_often_as_they_should(case, seed):
    X, n = case.frozen(), 20_000
    x, corner = X.rvs(n, random_state=seed), X.mean() + 0.3 * X.std()
    assert stats.binomtest(int((x <= corner).all(axis=1).sum()), n, X.cdf(corner)).pvalue > 1e-7
    assert stats.binomtest(int((x > corner).all(axis=1).sum()), n, X.sf(corner)).pvalue > 1e-7
