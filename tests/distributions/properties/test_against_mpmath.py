"""The whole supported range against mpmath: any parameters in one or two dimensions, a one-factor Sigma above."""

import numpy as np
import pytest
import strategies as some
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import floats, mp
from verdicts import (
    Truth,
    attempt,
    complain,
    costly,
    factor_case,
    factor_rule,
    judge,
    judge_moment,
    judge_moments,
    log_density,
    log_probability,
    logarithm,
    mean_and_cov_of,
    rule_of,
    table_of,
)

from esndist import TESN

every_family = pytest.mark.parametrize("family", some.FAMILIES)


def spread(case):
    rule = rule_of(case)
    return floats(rule.mean()), np.sqrt(np.diag(rule.cov()))


def check_moments(case, reference, given, data, order):
    kappa, central = data.draw(some.powers(case.p, order)), data.draw(st.booleans())
    for method in some.METHODS if case.p <= 3 else ["auto"]:
        judge_moments(case, reference, given, method)
        judge_moment(case, reference, given, kappa, central, method)


def check_draws(case, rule, seed):
    """Inside the support, and with the right mean and variances unless they are a few ulps wide."""
    n, mean, sd = 2000, floats(rule.mean()), np.sqrt(np.diag(rule.cov()))
    x, warning = attempt(lambda: case.frozen().rvs(n, random_state=seed))
    z, grain = (x - mean) / sd, 4 * np.spacing(np.abs(mean)) / sd
    off, ratio = np.abs(z.mean(axis=0)) - grain, np.abs(z.std(axis=0) - 1) - grain
    if not (((x >= case.a) & (x <= case.b)).all() and (off < 6 / n**0.5).all() and (ratio < 9 / n**0.5).all()):
        complain("wrong draws", f"rvs {case}", f"{seed=}, {warning=}, means {z.mean(axis=0)}, sds {z.std(axis=0)}")
    elif warning and grain.max() < 1e-8:
        complain("needless warning", f"rvs {case}", f"{seed=}, {warning=}")


def check_probabilities(case, data):
    X, infinite = case.frozen(), np.full(case.p, np.inf)
    reach = data.draw(st.sampled_from([spread(case)[1], case.scale]))
    x = data.draw(some.points(case, spread(case)[0], reach, 1e6 if case.p == 1 else 1e3))
    judge("logpdf", lambda: X.logpdf(x), log_density, [case, x], case.tol)
    end = x + reach * data.draw(some.vectors(some.widths, case.p))
    options = [
        ("logcdf", lambda: X.logcdf(x), -infinite, x),
        ("logsf", lambda: X.logsf(x), x, infinite),
        ("rectangle", lambda: X.logcdf(end, lower_limit=x), x, end),
    ]
    for name, compute, lower, upper in options if case.p == 1 else [data.draw(st.sampled_from(options))]:
        judge(name, compute, log_probability, [case, lower, upper], case.tol)


def check_quantile(case, data):
    """The smaller tail has the right log somewhere within rounding, and the tolerance, of the result."""
    q, name = data.draw(some.probabilities), data.draw(st.sampled_from(["ppf", "isf"]))
    x, warning = attempt(lambda: getattr(case.frozen(), name)(q))
    below, target, sd = (name == "ppf") == (q < 0.5), mp.log(min(q, 1 - mp.mpf(q))), spread(case)[1]
    end = case.a if below else case.b

    def log_tail(y):
        if 0 < (gap := y - end if below else end - y) < 1e-30 * case.scale:  # too thin for the density to change
            return log_density(case, end).value + mp.log(gap[0])
        return log_probability(case, *((end, y) if below else (y, end))).value

    step = 4 * np.spacing(np.abs(x)) + case.tol * np.minimum(sd, np.abs(x - end))
    low, high = sorted([log_tail(x - step), log_tail(x + step)])
    grain = max(np.spacing(abs(x)), np.spacing(abs(case.mu))) / sd
    if not low - case.tol <= target <= high + case.tol:
        complain("wrong", f"{name}({q}) {case}", f"got {x.tolist()}, {warning=}, tail {float(low)} for {float(target)}")
    elif warning and grain < case.tol / 100:
        complain("needless warning", f"{name}({q}) {case}", warning)


@every_family
@given(data=st.data())
def test_univariate_moments_and_draws(family, data):
    case = data.draw(some.extreme(family))
    check_moments(case, rule_of, case, data, 30)
    check_draws(case, rule_of(case), data.draw(some.seeds))


@every_family
@costly
@given(data=st.data())
def test_univariate_probabilities_and_quantiles(family, data):
    case = data.draw(some.extreme(family))
    check_probabilities(case, data)
    check_quantile(case, data)


@given(some.extreme(), some.magnitudes(1e-280, 1e-30))
def test_probability_next_to_zero_is_width_times_density(case, width):
    case = case._replace(a=np.zeros(1), b=case.scale) if case.family == "TESN" else case
    X, x = case.frozen(), width * case.scale
    reference = lambda c, x: logarithm(log_density(c, np.zeros(1)).value + mp.log(x[0]))  # noqa: E731
    judge("sliver", lambda: X.logcdf(x, lower_limit=0.0), reference, [case, x], case.tol)


@given(some.extreme())
def test_univariate_shape(case):
    """The table of moments, skewness and kurtosis."""
    X = case.frozen()

    def shape(c):
        (third, _, cube), (fourth, _, square) = (rule_of(c).moment([k], central=True) for k in (3, 4))
        return Truth([third / cube, fourth / square - 3], fourth / square)

    judge("moments", lambda: X.moments(12), lambda c: table_of(rule_of(c), [12]), [case], 10 * case.tol)
    judge("stats", lambda: X.stats("sk"), shape, [case], 10 * case.tol)


@given(data=st.data())
def test_bivariate_truncated_moments_and_draws(data):
    case = data.draw(some.extreme("TESN", [2]))
    check_moments(case, rule_of, case, data, 12)
    check_draws(case, rule_of(case), data.draw(some.seeds))


@costly
@given(data=st.data())
def test_bivariate_untruncated_and_folded_moments_and_draws(data):
    case = data.draw(some.extreme(data.draw(st.sampled_from(["ESN", "FESN"])), [2]))
    check_moments(case, rule_of, case, data, 12)
    check_draws(case, rule_of(case), data.draw(some.seeds))


@costly
@given(data=st.data())
def test_bivariate_probabilities(data):
    check_probabilities(data.draw(some.extreme(dims=[2])), data)


@pytest.mark.parametrize("dims", [(3,), (4, 4, 5, 7, 12, 25)], ids=["three", "more"])
@costly
@given(data=st.data())
def test_one_factor_moments_and_draws(dims, data):
    factor = data.draw(some.one_factor(dims))
    case = factor_case(factor)
    check_moments(case, factor_rule, factor, data, 12 if case.p == 3 else 4)
    check_draws(case, factor_rule(factor), data.draw(some.seeds))


@costly
@given(some.one_factor((3, 3, 4, 6)), st.data())
def test_one_factor_probabilities(factor, data):
    case, whole = factor_case(factor), factor_rule(factor)
    x = data.draw(some.points(case, whole.mean(), np.sqrt(np.diag(whole.cov())), 1e3))
    assume(((case.a < x) & (x < case.b)).all())
    end, name = data.draw(st.sampled_from([("b", "logcdf"), ("a", "logsf")]))

    def reference(factor, x):
        part = factor._replace(**{end: np.append(x, getattr(factor, end)[-1])})
        inside = (part.a < part.b).all()
        return logarithm(factor_rule(part).log_mass - factor_rule(factor).log_mass if inside else -mp.inf)

    judge(f"{name} {case}", lambda: getattr(case.frozen(), name)(x), reference, [factor, x], case.tol)


@costly
@given(some.one_factor((2, 3, 4, 6)), some.reals(-2, 3))
def test_a_tolerance_of_the_callers_choice(factor, digits):
    """Tighter than the default, it may be out of reach; but it is never missed in silence."""
    case = factor_case(factor)
    tol = case.tol * 10**digits if case.p > 3 else 1e-9 * 100**digits
    X = TESN(*case.arguments(), tol=min(max(tol, 1e-10), 1e-2))
    compute, reference = lambda: np.append(X.mean(), X.cov()), lambda f: mean_and_cov_of(factor_rule(f))
    judge(f"tol={X.tol} {case}", compute, reference, [factor], X.tol, may_warn=X.tol < case.tol)
