"""What every frozen distribution must satisfy. To add a distribution, add its entry to `FAMILIES`.

The parameters are ordinary ones. Far tails and thin intervals are the subject of the tests in `properties`.
"""

import copy
import functools
import pickle
from collections.abc import Callable
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pytest
import strategies as some
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats

import esndist
from esndist import ESN, EST, FESN, FEST, TESN, TEST, AccuracyWarning

INF, NAN = np.inf, np.nan
TOL = 1e-8  # the library's tolerance for a product moment in up to three dimensions; ten times that of a mean
RARE = 1e-8  # the level of a statistical test

reals, magnitudes, vectors = map(functools.cache, [some.reals, some.magnitudes, some.vectors])  # slow to build

# Strategies for the arguments of a distribution of p dimensions that has every moment up to `order`.


@st.composite
def whole(draw, p, order):
    mu, lam, scale = (draw(vectors(reals(*ends), p)) for ends in [(-2, 2), (-2, 2), (0.5, 2)])
    Sigma, is_skewed = draw(some.correlations(p)) * np.outer(scale, scale), draw(st.integers(0, 5)) < 5
    return {"mu": mu, "Sigma": Sigma, "lam": lam * is_skewed, "tau": draw(reals(-1.5, 1.5))}


@st.composite
def in_a_box(draw, p, order):
    args = draw(whole(p, order))
    sd = np.sqrt(np.diag(args["Sigma"]))
    start, width = draw(vectors(reals(-1.5, 1), p)), draw(vectors(reals(0.3, 4), p))
    a, b = some.limits(draw(vectors(some.sides, p)), args["mu"] + sd * start, sd * width)
    return args | {"a": a, "b": b}


@st.composite
def in_a_polytope(draw, p, order):
    """Fewer constraints than dimensions, as many, or more. A point near mu satisfies them all."""
    args, m = draw(whole(p, order)), draw(st.integers(1, min(p + 1, 3)))
    A = np.random.default_rng(draw(some.seeds)).standard_normal((m, p))
    centre = A @ (args["mu"] + draw(vectors(reals(-1, 1), p)))
    below, above = (np.linalg.norm(A, axis=1) * draw(vectors(reals(0.3, 2), m)) for _ in range(2))
    sides = np.array(draw(vectors(some.sides, m)))
    lower = np.where(np.isin(sides, ["both", "lower"]), centre - below, -INF)
    upper = np.where(np.isin(sides, ["both", "upper"]), centre + above, INF)
    return args | {"A": A, "lower": lower, "upper": upper, "tol": some.default_tolerance(p)}


def heavy_tailed(arguments):
    excess = st.one_of(reals(0.6, 5), magnitudes(1, 1e4), st.sampled_from([1.0, 2.0, INF]))

    def with_nu(p, order):
        return st.builds(lambda args, excess: args | {"nu": order + excess}, arguments(p, order), excess)

    return with_nu


# Supports, each as lower <= A @ x <= upper.


def everywhere(args):
    return box({"mu": args["mu"], "a": -INF, "b": INF})


def positive_orthant(args):
    return box({"mu": args["mu"], "a": 0.0, "b": INF})


def box(args):
    p = len(args["mu"])
    return np.eye(p), np.full(p, args["a"]), np.full(p, args["b"])


def polytope(args):
    return args["A"], args["lower"], args["upper"]


# Densities from their definitions, before they are confined to the support.


def skewed(args, x):
    """Of the extended skew-t, or of the extended skew-normal if there is no finite nu."""
    Sigma, lam, tau, nu = args["Sigma"], args["lam"], args["tau"], args.get("nu", INF)
    z, p = (x - args["mu"]) @ linalg.inv(linalg.sqrtm(Sigma)), len(Sigma)
    if nu == INF:
        symmetric = stats.multivariate_normal.pdf(x - args["mu"], np.zeros(p), Sigma)
        return symmetric * special.ndtr(tau + z @ lam) / special.ndtr(tau / np.sqrt(1 + lam @ lam))
    symmetric = stats.multivariate_t.pdf(x - args["mu"], np.zeros(p), Sigma, nu)
    skew = special.stdtr(nu + p, (tau + z @ lam) * np.sqrt((nu + p) / (nu + (z * z).sum(axis=-1))))
    return symmetric * skew / special.stdtr(nu, tau / np.sqrt(1 + lam @ lam))


def folded(args, x):
    return sum(skewed(args, x * signs) for signs in product([1, -1], repeat=x.shape[-1]))


def constrain(mu, Sigma, lam, tau, **constraints):
    return ESN(mu, Sigma, lam, tau).constrain(**constraints)


class Family(NamedTuple):
    build: Callable  # takes the arguments by name
    arguments: Callable
    support: Callable
    density: Callable
    lacks: set
    algorithms: tuple = ("auto", "integration")  # the values of `method`


MASS, MARGINAL = {"mass", "log_mass"}, {"marginal_pdf"}
RECTANGLES = {"cdf", "logcdf", "sf", "logsf", "support"}
PRODUCT_MOMENTS = {"moment", "moments"}
UNIVARIATE = {"ppf", "isf", "median", "interval", "stats", "entropy", "expect"}

FAMILIES = {
    "ESN": Family(ESN, whole, everywhere, skewed, lacks=MASS | MARGINAL, algorithms=some.METHODS),
    "TESN": Family(TESN, in_a_box, box, skewed, lacks=set(), algorithms=some.METHODS),
    "FESN": Family(FESN, whole, positive_orthant, folded, lacks=MASS | MARGINAL, algorithms=some.METHODS),
    "EST": Family(EST, heavy_tailed(whole), everywhere, skewed, lacks=MASS | MARGINAL),
    "TEST": Family(TEST, heavy_tailed(in_a_box), box, skewed, lacks=set()),
    "FEST": Family(FEST, heavy_tailed(whole), positive_orthant, folded, lacks=MASS | MARGINAL),
    "ConstrainedESN": Family(
        constrain, in_a_polytope, polytope, skewed, lacks=RECTANGLES | PRODUCT_MOMENTS | UNIVARIATE | MARGINAL
    ),
}


class Call(NamedTuple):
    """How to call a method of X, given a point x, and the axes that follow the batch's in each result."""

    results: Callable
    axes: str = ""  # "p" for the coordinates, "k" for the powers 0 and 1 of every coordinate


def first_powers(X):
    return np.ones(X.dim, int) if np.ndim(X.Sigma) else 1


AT_POINTS = ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf")
CALLS = {name: Call(lambda X, x, name=name: [getattr(X, name)(x)]) for name in AT_POINTS} | {
    "mean": Call(lambda X, x: [X.mean()], "p"),
    "cov": Call(lambda X, x: [X.cov()], "pp"),
    "var": Call(lambda X, x: [X.var()], "p"),
    "std": Call(lambda X, x: [X.std()], "p"),
    "error_estimate": Call(lambda X, x: [X.error_estimate()]),
    "rvs": Call(lambda X, x: [X.rvs(random_state=0)], "p"),
    "support": Call(lambda X, x: X.support(), "p"),
    "moment": Call(lambda X, x: [X.moment(first_powers(X))]),
    "moments": Call(lambda X, x: [X.moments(first_powers(X))], "k"),
    "mass": Call(lambda X, x: [X.mass()]),
    "log_mass": Call(lambda X, x: [X.log_mass()]),
    "marginal_pdf": Call(lambda X, x: [X.marginal_pdf(np.ravel(x)[0], 0)]),
    "ppf": Call(lambda X, x: [X.ppf(0.2)], "p"),
    "isf": Call(lambda X, x: [X.isf(0.2)], "p"),
    "median": Call(lambda X, x: [X.median()], "p"),
    "interval": Call(lambda X, x: X.interval(0.9), "p"),
    "stats": Call(lambda X, x: X.stats("mvsk"), "p"),
    "entropy": Call(lambda X, x: [X.entropy()]),
    "expect": Call(lambda X, x: [X.expect(np.arctan)]),
}


def results_of(family, X, x, without=()):
    """Of every method that the family has in this dimension."""
    absent = family.lacks | set(without) | (UNIVARIATE if X.dim > 1 else set())
    return {name: call.results(X, x) for name, call in CALLS.items() if name not in absent}


def assert_same_results(got, expected):
    assert got.keys() == expected.keys()
    for name in got:
        assert_allclose(got[name], expected[name], rtol=TOL, atol=TOL, equal_nan=False, err_msg=name)


def families_with(*methods):
    """Every family whose entry does not say that it lacks one of these methods."""
    assert set(methods) <= set(CALLS)
    chosen = {name: family for name, family in FAMILIES.items() if not family.lacks & set(methods)}
    return pytest.mark.parametrize("family", chosen.values(), ids=list(chosen))


def examples(share):
    """Run on a share of the examples of whichever profile is loaded."""
    return lambda test: settings(max_examples=round(share * settings().max_examples))(given(data=st.data())(test))


every_family = families_with()
several, few, costly = examples(0.24), examples(0.16), examples(0.12)


def drawn(data, family, dims=(2, 1, 3), order=0):
    """A distribution and its arguments."""
    args = data.draw(st.sampled_from(dims).flatmap(lambda p: family.arguments(p, order)), "arguments")
    return family.build(**args), args


def typical_points(data, X, n=None):
    return X.rvs(n, random_state=data.draw(some.seeds, "seed"))


def scattered_points(data, args, n=40):
    """About mu and about the origin, whether in the support or not."""
    random = np.random.default_rng(data.draw(some.seeds, "seed"))
    spread = 2 * np.sqrt(np.diag(args["Sigma"])) * random.standard_normal((n, len(args["mu"])))
    return spread + args["mu"] * (np.arange(n)[:, None] % 2)


def inside(region, x):
    A, lower, upper = region
    return ((lower <= x @ A.T) & (x @ A.T <= upper)).all(axis=-1)


def within(region, lower, upper):
    """The part of a region that lies in a rectangle."""
    A, low, high = region
    p = A.shape[1]
    return np.vstack([A, np.eye(p)]), np.append(low, np.full(p, lower)), np.append(high, np.full(p, upper))


@functools.cache
def an_example(arguments, p):
    """Not the first, whose coordinates are all alike."""
    found = []

    @settings(max_examples=4, derandomize=True)
    @given(arguments(p, 4))
    def collect(example):
        found.append(example)

    collect()
    return found[-1]


def fixed_arguments(family, event):
    """One distribution for tests in which the values do not matter. An empty `event` gives a scalar Sigma."""
    args = copy.deepcopy(an_example(family.arguments, max(event, default=1)))
    return args if event else as_scalars(args)


def as_scalars(args):
    return args | {name: args[name].item() for name in ("mu", "Sigma", "lam", "a", "b") if name in args}


# Quadrature of a density over a region of one or two dimensions.

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
PANELS = np.sinh([0.4, 0.8, 1.2, 1.6, 2, 2.4, 3, 4, 5.5, 8, 12, 17, 24, 32, 42, 54])


def line_rule(cuts, lower, upper):
    """Gauss-Legendre rules between the cuts, in asinh(x), in which a power tail decays exponentially."""
    ends = np.arcsinh(np.clip(np.sort(cuts), lower[:, None], np.maximum(lower, upper)[:, None]))
    half = np.diff(ends)[..., None] / 2
    u = ends[:, :-1, None] + half * (1 + NODES)
    return np.sinh(u).reshape(len(ends), -1), (np.cosh(u) * half * WEIGHTS).reshape(len(ends), -1)


def section(slopes, lower, upper):
    """The interval of t in which lower <= slopes * t <= upper, for each row of limits."""
    used = slopes != 0
    low, high = np.sort([lower[:, used] / slopes[used], upper[:, used] / slopes[used]], axis=0)
    missed = ((lower > 0) | (upper < 0))[:, ~used].any(axis=1)
    return low.max(axis=1, initial=-INF), np.where(missed, -INF, high.min(axis=1, initial=INF))


def quadrature(X, args, region):
    """Points, and their weights times the density. In two dimensions the tails must not be very heavy."""
    A, lower, upper = region
    panels = PANELS if X.dim == 1 else PANELS[PANELS < 1e4]
    cuts = [np.concatenate([-panels, [0], panels, mu + np.arange(-6, 7)]) for mu in args["mu"]]
    if X.dim == 1:
        x, weights = line_rule(np.append(cuts[0], np.arange(-8, 8, 0.25)), *section(A[:, 0], lower[None], upper[None]))
        x = x[..., None]
    else:
        lines = [(row, end) for row, *ends in zip(A, lower, upper, strict=True) for end in ends if np.isfinite(end)]
        lines += [(np.array([0.0, 1.0]), level) for level in args["mu"][1] + np.arange(-12, 13)]  # for steep edges
        corners = []
        for (one, one_end), (other, other_end) in combinations(lines, 2):
            if one[0] * other[1] != one[1] * other[0]:
                corners.append(np.linalg.solve([one, other], [one_end, other_end])[0])
        (first,), (outer,) = line_rule(np.unique([*cuts[0], *corners]), np.array([-INF]), np.array([INF]))
        low, high = section(A[:, 1], lower - np.outer(first, A[:, 0]), upper - np.outer(first, A[:, 0]))
        first, outer, low, high = (values[low < high] for values in (first, outer, low, high))
        second, inner = line_rule(cuts[1], low, high)
        x, weights = np.stack(np.broadcast_arrays(first[:, None], second), axis=-1), outer[:, None] * inner
    x, weights = x[weights > 0], weights[weights > 0]
    return x, weights * X.pdf(x)


# The table


def test_every_frozen_class_has_an_entry():
    """Those that are exported, and those that only a method returns, which share their base class."""

    def leaves(kind):
        return {leaf for child in kind.__subclasses__() for leaf in leaves(child)} or {kind}

    exported = [getattr(esndist, name) for name in esndist.__all__]
    frozen = {kind for kind in exported if isinstance(kind, type) and hasattr(kind, "rvs")}
    frozen |= leaves([kind for kind in ESN.__mro__ if hasattr(kind, "rvs")][-1])
    built = {name: type(family.build(**fixed_arguments(family, (1,)))) for name, family in FAMILIES.items()}
    assert built == {kind.__name__: kind for kind in frozen}


@every_family
def test_a_distribution_lacks_just_the_methods_that_its_entry_names(family):
    X = family.build(**fixed_arguments(family, (2,)))
    assert {name for name in CALLS if not hasattr(X, name)} == family.lacks


@families_with(*UNIVARIATE)
def test_the_univariate_methods_refuse_two_dimensions(family):
    X = family.build(**fixed_arguments(family, (2,)))
    for name in UNIVARIATE:
        with pytest.raises(ValueError, match=f"{name} is univariate only"):
            CALLS[name].results(X, None)


# Densities


@every_family
@several
def test_the_density_is_that_of_the_definition_in_the_support_and_zero_outside(family, data):
    X, args = drawn(data, family)
    x = np.vstack([scattered_points(data, args), typical_points(data, X, 5)])
    mass = 1.0 if "mass" in family.lacks else X.mass()
    expected = inside(family.support(args), x) * family.density(args, x) / mass
    assert_allclose(X.pdf(x), expected, rtol=TOL, atol=1e-300)
    assert_allclose(np.exp(X.logpdf(x)), expected, rtol=TOL, atol=1e-300)
    assert_array_equal(X.logpdf(x) > -INF, inside(family.support(args), x))


@every_family
@several
def test_a_univariate_density_integrates_to_one_however_heavy_its_tails(family, data):
    X, args = drawn(data, family, [1])
    assert quadrature(X, args, family.support(args))[1].sum() == pytest.approx(1, rel=TOL)


@families_with("mass", "log_mass")
@few
def test_the_mass_is_a_probability_and_has_the_log_mass_as_its_log(family, data):
    X, _ = drawn(data, family)
    assert 0 < X.mass() <= 1
    assert X.log_mass() == pytest.approx(np.log(X.mass()), abs=TOL)


@families_with("marginal_pdf")
@few
def test_the_marginal_density_is_the_joint_density_integrated_over_the_other_coordinate(family, data):
    (X, args), kept = drawn(data, family, [2], order=1), data.draw(st.integers(0, 1))
    (A, lower, upper), value = family.support(args), typical_points(data, X)[kept]
    ends = section(A[:, 1 - kept], lower[None] - value * A[:, kept], upper[None] - value * A[:, kept])
    (other,), (weights,) = line_rule(np.concatenate([-PANELS, PANELS, np.arange(-12, 12, 0.25)]), *ends)
    joint = X.pdf(np.insert(other[weights > 0, None], kept, value, axis=1))
    assert X.marginal_pdf(value, kept) == pytest.approx(weights[weights > 0] @ joint, rel=TOL)


# Moments


@every_family
@pytest.mark.parametrize("p", [1, 2])
@costly
def test_the_moments_are_those_of_the_density(family, p, data):
    X, args = drawn(data, family, [p], order=4 if p == 1 else 7)
    x, weights = quadrature(X, args, family.support(args))
    mean = weights @ x
    cov = (x - mean).T * weights @ (x - mean)
    sd = np.sqrt(np.diag(cov))
    assert weights.sum() == pytest.approx(1, rel=TOL)
    assert_allclose((X.mean() - mean) / sd, 0, atol=TOL)
    assert_allclose((X.cov() - cov) / np.outer(sd, sd), 0, atol=TOL)
    if not family.lacks & PRODUCT_MOMENTS:
        kappa = data.draw(some.powers(p, 4), "kappa")
        for central in False, True:
            values = np.prod((x - central * mean) ** kappa, axis=1)
            size = max(weights @ np.abs(values), np.prod(np.sqrt(weights @ (x - central * mean) ** 2) ** kappa))
            assert X.moment(kappa, central=central) == pytest.approx(weights @ values, abs=2 * TOL * size)


@every_family
@several
def test_the_covariance_is_positive_definite_and_has_the_variances_on_its_diagonal(family, data):
    X, _ = drawn(data, family, order=2)
    var, std, cov = X.var(), X.std(), X.cov()  # in this order, since `var` may take a route of its own
    assert_allclose(cov, cov.T, rtol=1e-14)
    assert np.linalg.eigvalsh(cov)[0] > 0
    assert_allclose([var, std**2], [np.diag(cov)] * 2, rtol=TOL)
    assert 0 <= X.error_estimate() <= some.default_tolerance(X.dim)


@every_family
@few
def test_each_algorithm_of_the_family_gives_the_same_mean_and_covariance_and_any_other_is_refused(family, data):
    """The two closed formulas cancel in a small box, and may then warn instead."""
    X, _ = drawn(data, family, order=2)
    mean, cov, sd = X.mean(), X.cov(), X.std()
    for method in family.algorithms:
        try:
            assert_allclose((X.mean(method=method) - mean) / sd, 0, atol=TOL)
            assert_allclose((X.cov(method=method) - cov) / np.outer(sd, sd), 0, atol=TOL)
        except AccuracyWarning:
            assert method in ("recurrence", "normal")
    for method in {*some.METHODS, "guess"} - set(family.algorithms):
        with pytest.raises(ValueError, match="method must be one of"):
            X.mean(method=method)


@families_with("moment", "moments")
@few
def test_the_table_of_moments_holds_each_product_moment_and_the_mean_and_covariance(family, data):
    X, _ = drawn(data, family, order=4)
    i, j = np.eye(X.dim, dtype=int)[data.draw(vectors(st.integers(0, X.dim - 1), 2), "coordinates")]
    kappa = i + j + data.draw(some.powers(X.dim, 2), "further powers")
    table, mean = X.moments(kappa), X.mean()
    expected = [1, i @ mean, i @ X.cov() @ j + (i @ mean) * (j @ mean), X.moment(kappa)]
    for powers, value in zip([0 * i, i, i + j, kappa], expected, strict=True):
        size = np.prod(np.hypot(mean, X.std()) ** powers)
        assert table[tuple(powers)] == pytest.approx(value, rel=2 * TOL, abs=2 * TOL * size)


@families_with("stats", "entropy", "expect")
@costly
def test_skewness_kurtosis_entropy_and_expectations_are_those_of_the_density(family, data):
    X, args = drawn(data, family, [1], order=4)
    points, weights = quadrature(X, args, family.support(args))
    x = points[:, 0]
    mean = weights @ x
    var, third, fourth = (weights @ (x - mean) ** k for k in (2, 3, 4))
    expected = [mean, var, third / var**1.5, fourth / var**2 - 3]
    assert_allclose(np.ravel(X.stats("mvsk")), expected, rtol=3 * TOL, atol=3 * TOL * fourth / var**2)
    assert X.entropy() == pytest.approx(-weights @ X.logpdf(points), rel=2 * TOL, abs=2 * TOL)
    assert X.expect(np.arctan) == pytest.approx(weights @ np.arctan(x), abs=2 * TOL)
    x, weights = quadrature(X, args, within(family.support(args), mean, INF))
    x, weights = x[:, 0], weights / weights.sum()
    assert X.expect(lb=mean, conditional=True) == pytest.approx(weights @ x, abs=2 * TOL * weights @ np.abs(x))


# Probabilities and quantiles


@families_with("cdf", "sf")
@pytest.mark.parametrize("p", [1, 2])
@costly
def test_probabilities_are_integrals_of_the_density(family, p, data):
    X, args = drawn(data, family, [p], order=0 if p == 1 else 4)
    low, high = np.sort(typical_points(data, X, 2), axis=0)
    for got, ends in (
        (X.cdf(low), (-INF, low)),
        (X.sf(high), (high, INF)),
        (X.cdf(high, lower_limit=low), (low, high)),
    ):
        assert got == pytest.approx(quadrature(X, args, within(family.support(args), *ends))[1].sum(), abs=TOL)


@families_with("cdf", "logcdf", "sf", "logsf")
@few
def test_the_cdf_rises_and_the_survival_function_falls_and_in_one_dimension_they_sum_to_one(family, data):
    X, args = drawn(data, family, (1, 2))
    n = 10 if X.dim == 1 else 2
    x = np.sort(np.vstack([scattered_points(data, args, n), typical_points(data, X, n)]), axis=0)
    cdf, sf = X.cdf(x), X.sf(x)
    assert (cdf >= 0).all() and (cdf[:-1] <= cdf[1:] * (1 + TOL)).all() and (cdf <= 1).all()
    assert (sf >= 0).all() and (sf[1:] <= sf[:-1] * (1 + TOL)).all() and (sf <= 1).all()
    assert_allclose(np.exp([X.logcdf(x), X.logsf(x)]), [cdf, sf], rtol=TOL)
    assert (cdf + sf <= 1 + TOL).all()
    assert X.dim > 1 or (cdf + sf >= 1 - TOL).all()


@families_with("support", "cdf", "sf")
@few
def test_the_support_is_that_of_the_definition_and_holds_all_the_probability(family, data):
    X, args = drawn(data, family)
    a, b = X.support()
    assert_array_equal([a, b], family.support(args)[1:])
    assert_allclose([X.cdf(b), X.sf(a), X.cdf(b, lower_limit=a)], 1, rtol=TOL)
    assert X.cdf(a) == X.sf(b) == 0


@families_with("ppf", "isf", "cdf", "sf")
@few
def test_ppf_inverts_the_cdf_and_isf_the_survival_function(family, data):
    """Next to a limit doubles may be too coarse for a small tail, so the level need only lie between neighbours."""
    X, _ = drawn(data, family, [1])
    q = data.draw(vectors(st.one_of(reals(0.001, 0.999), magnitudes(1e-6, 0.1)), 4), "levels")
    for x, tail in (X.ppf(q), X.cdf), (X.isf(q), X.sf):
        least, most = np.sort([tail(x - 4 * np.spacing(x)), tail(x + 4 * np.spacing(x))], axis=0)
        assert (least <= q * (1 + TOL)).all() and (q <= most * (1 + TOL)).all()


@families_with("median", "interval", "cdf", "sf")
@costly
def test_the_median_and_an_interval_leave_equal_tails(family, data):
    (X, _), confidence = drawn(data, family, [1]), data.draw(reals(0.01, 0.999))
    low, high = X.interval(confidence)
    assert X.cdf(X.median()) == pytest.approx(0.5, rel=TOL)
    assert_allclose([X.cdf(low), X.sf(high)], (1 - confidence) / 2, rtol=TOL)


@families_with("ppf", "isf", "support")
@few
def test_the_quantiles_of_zero_and_one_are_the_ends_of_the_support_and_those_beyond_are_nan(family, data):
    X = family.build(**as_scalars(drawn(data, family, [1])[1]))
    assert_array_equal(X.ppf([-0.1, 0, 1, 1.1, NAN]), [NAN, *X.support(), NAN, NAN])
    assert_array_equal(X.isf([1.1, 1, 0, -0.1, NAN]), [NAN, *X.support(), NAN, NAN])


@every_family
@few
def test_nan_gives_nan_and_huge_or_infinite_points_give_the_limiting_values(family, data):
    X, _ = drawn(data, family, (2, 1), order=3)
    x = np.multiply.outer([NAN, -INF, -1e300, -1e100, 1e100, 1e300, INF], np.ones(X.dim))
    assert_array_equal(X.pdf(x), [NAN, 0, 0, 0, 0, 0, 0])
    if not family.lacks & RECTANGLES:
        assert_allclose(X.cdf(x), [NAN, 0, 0, 0, 1, 1, 1], rtol=TOL, atol=1e-300)
        assert_allclose(X.sf(x), [NAN, 1, 1, 1, 0, 0, 0], rtol=TOL, atol=1e-300)


# Draws


@every_family
@costly
def test_draws_lie_in_the_support_and_a_seed_reproduces_them(family, data):
    (X, args), seed = drawn(data, family), data.draw(some.seeds)
    x = X.rvs(200, random_state=seed)
    assert inside(family.support(args), x).all()
    assert len(np.unique(x)) == x.size
    assert_array_equal(family.build(**args).rvs(200, random_state=seed), x)
    assert not np.isin(X.rvs(200, random_state=seed ^ 1), x).any()
    for source in np.random.default_rng, np.random.RandomState:
        random = source(seed)
        first, second = X.rvs(3, random), X.rvs(3, random)
        assert_array_equal(X.rvs(3, source(seed)), first)
        assert not np.isin(second, first).any()


@every_family
@costly
def test_draws_have_the_mean_and_covariance_and_no_serial_correlation(family, data):
    X, _ = drawn(data, family, order=8)
    z, (i, j) = typical_points(data, X, 5000) - X.mean(), np.triu_indices(X.dim)
    centred = np.hstack([z, z[:, i] * z[:, j] - X.cov()[i, j], z * np.roll(z, 1, axis=0)])
    assert stats.ttest_1samp(centred, 0).pvalue.min() > RARE


@families_with("cdf")
@costly
def test_univariate_draws_pass_a_kolmogorov_test(family, data):
    X, _ = drawn(data, family, [1])
    assert stats.kstest(X.cdf(typical_points(data, X, 500)), "uniform", method="asymp").pvalue > RARE


@families_with("cdf", "sf")
@costly
def test_draws_fall_in_orthants_as_often_as_they_should(family, data):
    (X, _), n = drawn(data, family, (2, 3)), 5000
    corner, x = np.quantile(X.rvs(100, random_state=0), 0.6, axis=0), typical_points(data, X, n)
    assert stats.binomtest(int((x <= corner).all(axis=1).sum()), n, X.cdf(corner)).pvalue > RARE
    assert stats.binomtest(int((x > corner).all(axis=1).sum()), n, X.sf(corner)).pvalue > RARE


# A change of units


def converted(args, unit, origin):
    """The arguments for `unit * X + origin`. The symmetric root of Sigma turns, and lam turns with it."""
    turn = linalg.polar(unit[:, None] * linalg.sqrtm(args["Sigma"]))[0]
    new = args | {"Sigma": args["Sigma"] * np.outer(unit, unit), "lam": turn @ args["lam"]}
    new |= {name: unit * args[name] + origin for name in ("mu", "a", "b") if name in args}
    if "A" in args:
        A = args["A"] / unit
        new |= {"A": A, "lower": args["lower"] + A @ origin, "upper": args["upper"] + A @ origin}
    return new


@every_family
@few
def test_a_change_of_units_changes_the_results_as_it_should(family, data):
    """Each coordinate gets a unit of its own, and an origin too unless there is a fold at zero."""
    X, args = drawn(data, family, order=2)
    unit = data.draw(vectors(magnitudes(0.01, 100), X.dim)) * data.draw(magnitudes(1e-9, 1e9))
    origin = unit * data.draw(vectors(reals(-100, 100), X.dim)) * (family.density is not folded)
    Y, x = family.build(**converted(args, unit, origin)), typical_points(data, X)
    y, sd = unit * x + origin, X.std()
    assert_allclose(((Y.mean() - origin) / unit - X.mean()) / sd, 0, atol=TOL)
    assert_allclose((Y.cov() / np.outer(unit, unit) - X.cov()) / np.outer(sd, sd), 0, atol=TOL)
    assert Y.pdf(y) * unit.prod() == pytest.approx(X.pdf(x), rel=TOL)
    if not family.lacks & MASS:
        assert Y.mass() == pytest.approx(X.mass(), rel=TOL)
    if not family.lacks & RECTANGLES:
        assert_allclose([Y.cdf(y), Y.sf(y)], [X.cdf(x), X.sf(x)], atol=TOL)
    if not family.lacks & UNIVARIATE and X.dim == 1:
        assert X.cdf((Y.ppf(0.3) - origin) / unit) == pytest.approx(0.3, rel=TOL)
        assert Y.entropy() - np.log(unit[0]) == pytest.approx(X.entropy(), rel=2 * TOL, abs=2 * TOL)


# Shapes and batches


@every_family
@pytest.mark.parametrize("event", [(), (1,), (2,)], ids=str)
@pytest.mark.parametrize("batch", [(), (2, 1), (0,)], ids=str)
def test_results_have_the_axes_of_the_points_then_the_batch_then_the_coordinates(family, event, batch):
    args = fixed_arguments(family, event)
    X, point = family.build(**args | {"mu": np.broadcast_to(args["mu"], batch + event)}), np.full(event, 0.5)
    axes = {"": (), "p": event, "pp": event * 2, "k": (2,) * X.dim}
    assert X.dim == max(event, default=1)
    for name, values in results_of(family, X, point).items():
        assert {np.shape(value) for value in values} == {batch + axes[CALLS[name].axes]}, name
    for n in 5, 0:
        x = np.broadcast_to(point, (n, *(1,) * len(batch), *event))
        for name in set(AT_POINTS) - family.lacks:
            assert getattr(X, name)(x).shape == (n, *batch), name
            assert "cdf" not in name or getattr(X, name)(x, lower_limit=0.2).shape == (n, *batch), name
    for size in (2, 3), (0,):
        assert X.rvs(size).shape == size + batch + event
    for method in family.algorithms:
        assert (X.mean(method=method).shape, X.cov(method=method).shape) == (batch + event, batch + event * 2)


@every_family
def test_a_scalar_variance_gives_the_values_of_a_matrix_of_one_entry(family):
    X, Y = (family.build(**fixed_arguments(family, event)) for event in [(), (1,)])
    x = X.rvs(random_state=0)
    scalar, matrix = results_of(family, X, x), results_of(family, Y, [x])
    assert_same_results(*({name: np.ravel(values) for name, values in one.items()} for one in (scalar, matrix)))


@every_family
@costly
def test_a_batch_gives_the_results_of_its_members(family, data):
    """The second member differs in mu and tau, and its limits are wider or absent."""
    X, first = drawn(data, family, (2, 1), order=4)
    other, x = data.draw(whole(X.dim, 0)), typical_points(data, X)
    changes = {"mu": first["mu"] + other["mu"] / 2, "tau": other["tau"]}
    for name, outward in ("a", -1), ("b", 1), ("lower", -1), ("upper", 1):
        if name in first:
            steps = vectors(st.one_of(reals(0, 2), st.just(INF)), len(first[name]))
            changes[name] = first[name] + outward * data.draw(steps, name)
    batch = family.build(**first | {name: np.array([first[name], value]) for name, value in changes.items()})
    without = ["rvs", "median", "interval"]  # draws are tested below, and the other two are ppf and isf
    together = results_of(family, batch, x, without)
    for row, member in enumerate([X, family.build(**first | changes)]):
        alone = results_of(family, member, x, without)
        assert_same_results({name: np.array(values)[:, row] for name, values in together.items()}, alone)


@every_family
@costly
def test_each_member_of_a_batch_is_drawn_from_its_own_distribution(family, data):
    X, args = drawn(data, family, (2, 1), order=8)
    batch = family.build(**args | {"mu": args["mu"] + np.outer([0, 1], X.std()), "tau": [args["tau"], 1.0]})
    z = typical_points(data, batch, 2000) - batch.mean()
    assert stats.ttest_1samp(np.hstack([z[:, 0], z[:, 1], z[:, 0] * z[:, 1]]), 0).pvalue.min() > RARE


# The objects themselves


@every_family
@pytest.mark.parametrize(("event", "batch"), [((), ()), ((1,), (2,)), ((2,), ())], ids=str)
def test_a_pickle_or_a_copy_is_the_same_distribution_and_holds_nothing_computed(family, event, batch):
    args = fixed_arguments(family, event)
    X, x = family.build(**args | {"tau": np.resize([0.5, -1.0], batch)}), family.build(**args).rvs(random_state=0)
    size, expected = len(pickle.dumps(X)), results_of(family, X, x, without=UNIVARIATE)
    assert len(pickle.dumps(X)) == size
    for twin in copy.deepcopy(X), pickle.loads(pickle.dumps(X)):
        assert type(twin) is type(X)
        for name in args:
            assert_array_equal(getattr(twin, name), getattr(X, name), err_msg=name, strict=True)
        assert_same_results(results_of(family, twin, x, without=UNIVARIATE), expected)


@every_family
@pytest.mark.parametrize("p", [1, 2])
def test_arguments_and_points_are_left_as_they_were_and_later_changes_to_them_have_no_effect(family, p):
    args = fixed_arguments(family, (p,))
    own = copy.deepcopy(args)
    used, unused, reference = family.build(**own), family.build(**own), family.build(**args)
    x = reference.rvs(random_state=0)
    points = np.array([x, NAN * x, INF + x])
    results_of(family, used, points[0], without=UNIVARIATE)
    for name in set(AT_POINTS) - family.lacks:
        getattr(used, name)(points)
    assert_array_equal(points, [x, NAN * x, INF + x])
    for name, value in own.items():
        assert_array_equal(value, args[name], err_msg=name)
        if isinstance(value, np.ndarray):
            value[...] = NAN
    assert_same_results(*(results_of(family, X, x, without=UNIVARIATE) for X in (unused, reference)))


@every_family
@pytest.mark.parametrize("p", [1, 2])
def test_a_distribution_cannot_be_changed_through_its_parameters_or_its_results(family, p):
    args = fixed_arguments(family, (p,))
    X = family.build(**args)
    for name, value in args.items():
        with pytest.raises(AttributeError, match="immutable"):
            setattr(X, name, value)
        with pytest.raises(AttributeError, match="immutable"):
            delattr(X, name)
        if isinstance(value, np.ndarray):
            with pytest.raises(ValueError, match="read-only"):
                getattr(X, name)[...] = 9
    x = X.rvs(random_state=0)
    first = results_of(family, X, x, without=["entropy", "expect"])  # which return immutable numbers
    expected = copy.deepcopy(first)
    for value in (value for values in first.values() for value in values if isinstance(value, np.ndarray)):
        value[...] = NAN
    assert_same_results(results_of(family, X, x, without=["entropy", "expect"]), expected)
