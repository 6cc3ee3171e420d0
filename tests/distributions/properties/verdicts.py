"""When a result counts as right, and when a warning counts as needed."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from hypothesis import settings
from oracles import ExactESN, OneFactor, exact, floats, inverse, mp, symmetric_root
from strategies import Case, Factor

from esndist import AccuracyWarning

costly = settings(max_examples=settings().max_examples * 2 // 5)  # a share of whichever profile is loaded


class Truth(NamedTuple):
    """A value, the unit in which its error counts, and an error that rounding excuses."""

    value: object
    unit: object = 1.0
    excused: object = 0.0
    backward_stable: bool = False

    def error_of(self, got):
        """In units, forgiving four units in the last place of the value itself."""
        parts = np.broadcast_arrays(*(np.ravel(np.array(part, object)) for part in (got, *self[:3])))
        worst = 0.0
        for result, value, unit, excused in zip(*parts, strict=True):
            if float(result) != float(value):
                off = abs(mp.mpf(result) - value) - excused - 4 * np.spacing(min(abs(float(value)), 1e308))
                worst = max(worst, float(off / unit) if mp.isfinite(off) and unit else np.inf)
        return worst


def logarithm(value):
    return Truth(value, 1.0, 1e-13 * abs(value) if mp.isfinite(value) else 0.0, backward_stable=True)


def table_of(rule, kappa):
    values, sizes, *_ = zip(*(moment_of(rule, powers) for powers in np.ndindex(*np.add(kappa, 1))), strict=True)
    return Truth(values, sizes)


def mean_and_cov_of(rule):
    """In one flat vector, because they share one error estimate and one warning."""
    sd = np.sqrt(np.diag(cov := rule.cov()))
    return Truth(np.append(rule.mean(), cov), np.append(sd, np.outer(sd, sd)))


def moment_of(rule, kappa, central=False):
    value, absolute, size = rule.moment(kappa, central)
    return Truth(value, max(absolute, size))


def attempt(compute):
    """The result, and the message of its AccuracyWarning if any. Other warnings are errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", AccuracyWarning)
        return compute(), str(caught[0].message) if caught else None


def nudged(value, random):
    """Every number in ``value`` moved to a neighbouring double. Zeros and infinities are exact."""
    if isinstance(value, Factor):  # through the diagonal of Sigma, which keeps the structure
        ulps = np.spacing(value.loading**2 + value.variance) * random.choice([-1, 1], len(value.mu))
        ulps[-1] = np.spacing(value.variance[-1])
        moved = Factor(*(nudged(part, random) for part in value))._replace(variance=value.variance + ulps)
        return moved if (moved.a < moved.b).all() else moved._replace(a=value.a)
    if isinstance(value, Case):
        moved = Case(value.family, *(nudged(part, random) for part in value[1:]))
        moved = moved._replace(Sigma=np.triu(moved.Sigma) + np.triu(moved.Sigma, 1).T, tau=float(moved.tau))
        return moved if (moved.a < moved.b).all() else moved._replace(a=value.a, b=np.nextafter(value.b, np.inf))
    moved = np.nextafter(value, random.choice([-np.inf, np.inf], np.shape(value)))
    return np.where(np.isfinite(value) & (np.asarray(value) != 0), moved, value)


def sensitivity(reference, inputs, enough):
    """How far the answer moves when its inputs move by one unit in the last place."""
    truth, moved = reference(*inputs), 0.0
    for seed in range(6):
        random = np.random.default_rng(seed)
        other = reference(*(nudged(value, random) for value in inputs))
        steps = np.abs(np.ravel(exact(other.value) - exact(truth.value)))
        moved = max(moved, *np.nan_to_num(floats(steps / np.ravel(exact(truth.unit))), nan=0.0))
        if moved >= enough:
            break
    return moved


def complain(fault, what, details):
    raise AssertionError(f"{fault}: {what}: {details}")


def judge(what, compute, reference, inputs, tol, may_warn=False):
    """``compute()`` is within ``tol`` of ``reference(*inputs)``, or else it warns.

    Unless ``may_warn``, a warning must be needed: one ulp in the inputs moves the answer by a hundredth of
    ``tol`` or more, and the result is wrong by no more than a thousand such moves. A result that promises only to
    be `Truth.backward_stable` may be wrong by thirty such moves without a warning.
    """
    (got, warning), truth = attempt(compute), reference(*inputs)
    error = truth.error_of(got)
    if (may_warn and warning) or (not warning and error <= tol):
        return
    moves = 1000 if warning else 30 if truth.backward_stable else 0
    moved = sensitivity(reference, inputs, max(tol / 100, error / max(moves, 30)))
    details = (
        f"error {error:.1e}, tol {tol:g}, one ulp moves it {moved:.1e}, warning {warning!r}, inputs {inputs}, "
        f"got {np.ravel(got).tolist()}, expected {floats(np.ravel(truth.value)).tolist()}"
    )
    if error > max(tol, moves * moved):
        complain("needlessly wrong" if warning else "silently wrong", what, details)
    elif warning and moved < tol / 100:
        complain("needless warning", what, details)


def _remembered(function):
    """Cache a function of one case, whose arrays cannot be hashed."""
    results = {}

    @functools.wraps(function)
    def lookup(case):
        key = tuple(np.asarray(part).tobytes() for part in case)
        if key not in results:
            if len(results) > 40:
                results.clear()
            results[key] = function(case)
        return results[key]

    return lookup


@_remembered
def oracle_of(case):
    return ExactESN(*case[1:5])


@_remembered
def rule_of(case):
    """For one or two dimensions."""
    return (oracle_of(case).folded_rule if case.family == "FESN" else oracle_of(case).rule)(case.a, case.b)


@_remembered
def factor_rule(factor):
    return OneFactor(*factor)


def factor_case(factor):
    """The TESN of a `Factor`: lam and tau come from regressing its last coordinate on the others."""
    loading = exact(factor.loading)
    joint = np.outer(loading, loading) + np.diag(exact(factor.variance))
    slope = inverse(symmetric_root(joint[:-1, :-1])) @ joint[:-1, -1]
    noise = mp.sqrt(joint[-1, -1] - slope @ slope)
    parameters = factor.mu[:-1], floats(joint[:-1, :-1]), floats(slope / noise), factor.mu[-1] / noise
    return Case.of("TESN", *parameters, factor.a[:-1], factor.b[:-1])


def log_mass_of(case):
    return rule_of(case).log_mass if case.family == "TESN" else 0


def log_density(case, x):
    if (x < case.a).any() or (x > case.b).any():
        return logarithm(-mp.inf)
    signs = 1 - 2.0 * np.array(list(np.ndindex(*[2 if case.family == "FESN" else 1] * case.p)))
    return logarithm(mp.log(sum(mp.exp(oracle_of(case).logpdf(s * x)) for s in signs)) - log_mass_of(case))


def log_probability(case, lower, upper):
    lower, upper = np.maximum(lower, case.a), np.minimum(upper, case.b)
    if (lower >= upper).any():
        return logarithm(-mp.inf)
    return logarithm(rule_of(case._replace(a=lower, b=upper)).log_mass - log_mass_of(case))


def judge_moments(case, reference, given, method="auto"):
    """Mean, covariance and log mass of ``case`` against the rule ``reference(given)``."""
    X, may_warn = case.frozen(), method in ("recurrence", "normal")
    compute = lambda: np.append(X.mean(method=method), X.cov(method=method))  # noqa: E731
    judge(
        f"mean,cov {method} {case}", compute, lambda c: mean_and_cov_of(reference(c)), [given], case.mean_tol, may_warn
    )
    if case.family == "TESN" and method == "auto":
        judge(f"log_mass {case}", X.log_mass, lambda c: logarithm(reference(c).log_mass), [given], case.tol)


def judge_moment(case, reference, given, kappa, central, method="auto"):
    compute = functools.partial(case.frozen().moment, kappa, central=central, method=method)
    what, truth = (f"moment {method} {kappa} {central=} {case}", lambda c: moment_of(reference(c), kappa, central))
    judge(what, compute, truth, [given], 10 * case.tol, method in ("recurrence", "normal"))
