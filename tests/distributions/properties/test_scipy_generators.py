"""What every scipy generator and its `fit` must satisfy. To add a generator, add its entry to `ENTRIES`."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import strategies as some
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import esndist
from esndist import ESN, FESN, TESN, esn, fesn, tesn

INF = np.inf
TOL = 1e-8  # the library's tolerance for a moment; ten times that of a density or a probability
NEGLIGIBLE = 1e-2  # of a log-likelihood: a 95% interval ends where it has fallen by 1.92
AT_POINTS = ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf")

skews = {"lam": st.one_of(some.reals(-4, 4), some.up_to(30)), "tau": st.one_of(some.reals(-2, 2), st.just(0.0))}


@st.composite
def skews_and_limits(draw):
    a, b = some.limits(draw(some.sides), draw(some.reals(-2, 1)), draw(some.reals(0.5, 4)))
    return draw(st.fixed_dictionaries(skews)) | {"a": float(a), "b": float(b)}


class Entry(NamedTuple):
    generator: stats.rv_continuous
    shapes: st.SearchStrategy  # by name
    frozen: Callable  # the distribution at loc = 0, from the scale and the shapes
    mirrored: Callable | None  # the shapes of -X, if that is in the family


ENTRIES = {
    "esn": Entry(
        esn,
        st.fixed_dictionaries(skews),
        lambda scale, lam, tau: ESN(0.0, scale**2, lam, tau),
        lambda lam, tau: {"lam": -lam, "tau": tau},
    ),
    "tesn": Entry(
        tesn,
        skews_and_limits(),
        lambda scale, lam, tau, a, b: TESN(0.0, scale**2, lam, tau, a * scale, b * scale),
        lambda lam, tau, a, b: {"lam": -lam, "tau": tau, "a": -b, "b": -a},
    ),
    "fesn": Entry(
        fesn,
        st.fixed_dictionaries({"c": some.reals(-3, 3)} | skews),
        lambda scale, c, lam, tau: FESN(c * scale, scale**2, lam, tau),
        mirrored=None,
    ),
}
every_generator = pytest.mark.parametrize("entry", ENTRIES.values(), ids=list(ENTRIES))
with_a_mirror_image = pytest.mark.parametrize(
    "entry", [pytest.param(entry, id=name) for name, entry in ENTRIES.items() if entry.mirrored]
)


def examples(share):
    """Run on a share of the examples of whichever profile is loaded."""
    return lambda test: settings(max_examples=round(share * settings().max_examples))(given(data=st.data())(test))


several, few = examples(0.24), examples(0.12)


@st.composite
def units(draw):
    """A loc and a scale."""
    scale = draw(st.one_of(some.reals(0.5, 3), some.magnitudes(1e-9, 1e9)))
    return {"loc": scale * draw(some.up_to(100)), "scale": scale}


def shapes_in(values, generator):
    return {name: values[name] for name in generator.shapes.split(", ")}


def parameters(data, entry):
    return shapes_in(data.draw(entry.shapes, "shapes"), entry.generator) | data.draw(units(), "units")


def levels(data, n=4):
    return data.draw(some.vectors(some.reals(0.001, 0.999), n), "levels")


def test_every_generator_has_an_entry():
    exported = {name: getattr(esndist, name) for name in esndist.__all__}
    generators = {name: value for name, value in exported.items() if isinstance(value, stats.rv_continuous)}
    assert generators == {name: entry.generator for name, entry in ENTRIES.items()}


# The distributions


@every_generator
@several
def test_a_generator_agrees_with_its_frozen_class(entry, data):
    shapes, scale, q = data.draw(entry.shapes), data.draw(units())["scale"], levels(data)
    ours, X = entry.generator(**shapes, scale=scale), entry.frozen(scale, **shapes)
    x = np.append(X.ppf(q), scale * np.array([-7.0, 7.0]))
    for method in AT_POINTS:
        allowed = TOL * method.startswith("log") + 1e-300
        assert_allclose(getattr(ours, method)(x), getattr(X, method)(x), rtol=TOL, atol=allowed, err_msg=method)
    assert_allclose([X.cdf(ours.ppf(q)), X.sf(ours.isf(q))], [q, q], rtol=TOL)
    assert_allclose(ours.support(), X.support(), rtol=1e-14)
    in_units = np.array([X.std(), X.var(), 1, 1])
    assert_allclose(ours.stats("mvsk") / in_units, X.stats("mvsk") / in_units, rtol=2 * TOL, atol=2 * TOL)
    assert ours.moment(5) == pytest.approx(X.moment(5), rel=0, abs=2 * TOL * X.moment(6) ** (5 / 6))
    assert ours.entropy() == pytest.approx(X.entropy(), rel=2 * TOL, abs=2 * TOL)


@every_generator
@several
def test_loc_and_scale_shift_and_stretch_the_standard_distribution(entry, data):
    shapes, (loc, scale), seed = data.draw(entry.shapes), data.draw(units()).values(), data.draw(some.seeds)
    Z, X, q = entry.generator(**shapes), entry.generator(**shapes, loc=loc, scale=scale), levels(data)
    x = loc + scale * Z.ppf(q)
    z = (x - loc) / scale
    assert_allclose([X.pdf(x) * scale, X.cdf(x), X.sf(x)], [Z.pdf(z), Z.cdf(z), Z.sf(z)], rtol=TOL)
    for of in lambda Y: Y.ppf(q), lambda Y: Y.mean(), lambda Y: Y.support(), lambda Y: Y.rvs(5, random_state=seed):
        assert_allclose((np.array(of(X)) - loc) / scale, of(Z), rtol=TOL, atol=TOL)
    assert_allclose([X.std() / scale, *X.stats("sk")], [Z.std(), *Z.stats("sk")], rtol=TOL, atol=TOL)
    assert X.entropy() - np.log(scale) == pytest.approx(Z.entropy(), abs=TOL)
    above = X.expect(lambda x: np.arctan((x - loc) / scale), lb=x[0], conditional=True)
    assert above == pytest.approx(Z.expect(np.arctan, lb=z[0], conditional=True), abs=2 * TOL)


@with_a_mirror_image
@several
def test_mirrored_shapes_give_the_distribution_of_minus_x(entry, data):
    shapes = data.draw(entry.shapes)
    X, Y = entry.generator(**shapes), entry.generator(**entry.mirrored(**shapes))
    x = X.ppf(levels(data))
    assert_allclose([Y.pdf(-x), Y.sf(-x), Y.cdf(-x)], [X.pdf(x), X.cdf(x), X.sf(x)], rtol=TOL)
    assert_allclose(np.multiply(Y.stats("mvsk"), [-1, 1, -1, 1]), X.stats("mvsk"), rtol=2 * TOL, atol=2 * TOL)


@several
def test_negating_c_and_lam_together_leaves_fesn_as_it_was(data):
    shapes = data.draw(ENTRIES["fesn"].shapes)
    X, Y = fesn(**shapes), fesn(-shapes["c"], -shapes["lam"], shapes["tau"])
    x = X.ppf(levels(data))
    assert_allclose([Y.pdf(x), Y.cdf(x)], [X.pdf(x), X.cdf(x)], rtol=TOL)


@every_generator
@several
def test_ppf_inverts_the_cdf_and_isf_the_survival_function_far_into_the_tails(entry, data):
    """Next to a limit doubles are too coarse for a small tail, so the level need only lie between neighbours."""
    X = entry.generator(**data.draw(entry.shapes))
    q = data.draw(some.vectors(st.one_of(some.reals(0.001, 0.999), some.magnitudes(1e-200, 0.1)), 4), "levels")
    for x, tail in (X.ppf(q), X.cdf), (X.isf(q), X.sf):
        least, most = np.sort([tail(x - 4 * np.spacing(x)), tail(x + 4 * np.spacing(x))], axis=0)
        assert (least <= q * (1 + TOL)).all() and (q <= most * (1 + TOL)).all()
        assert_allclose(X.cdf(x) + X.sf(x), 1, rtol=TOL)


@every_generator
@few
def test_arrays_of_parameters_give_the_results_of_each_set_and_nan_for_an_invalid_one(entry, data):
    generator, sets = entry.generator, [parameters(data, entry) for _ in range(3)]
    x, q = np.array([generator.median(**one) for one in sets]), levels(data, 3)
    spoilt, row = data.draw(st.sampled_from(generator.shapes.split(", "))), data.draw(st.integers(0, 2))
    sets[row][spoilt] = np.nan
    arrays = {name: np.array([one[name] for one in sets]) for name in sets[0]}
    calls = [(name, [x]) for name in AT_POINTS] + [("ppf", [q]), ("isf", [q]), ("std", []), ("entropy", [])]
    for name, points in calls:
        method = getattr(generator, name)
        together = method(*points, **arrays)
        alone = [method(*(values[i] for values in points), **one) for i, one in enumerate(sets)]
        assert_array_equal(np.isnan(together), np.arange(3) == row, err_msg=name)
        assert_allclose(together, alone, rtol=2 * TOL, err_msg=name)


@every_generator
@few
def test_each_draw_follows_the_cdf_of_its_own_parameters(entry, data):
    generator, sets = entry.generator, [parameters(data, entry) for _ in range(2)]
    for chosen in sets[:1], sets:
        arrays = {name: [one[name] for one in chosen] for name in sets[0]}
        x = generator.rvs(**arrays, size=(1000, len(chosen)), random_state=data.draw(some.seeds))
        assert stats.kstest(generator.cdf(x, **arrays), "uniform", axis=0, method="asymp").pvalue.min() > 1e-8


# Fits. Parameters may be nearly unidentified, so two fits are compared by their likelihoods.


class Sample(NamedTuple):
    """Each observation lies between its two ends, which are equal unless it is censored."""

    lower: np.ndarray
    upper: np.ndarray

    def data(self):
        return self.lower if (self.lower == self.upper).all() else stats.CensoredData.interval_censored(*self)

    def log_likelihood(self, X):
        exact = self.lower == self.upper
        lower, upper = self.lower[~exact], self.upper[~exact]
        below, above = X.cdf([lower, upper]), X.sf([lower, upper])
        chances = np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])
        with np.errstate(divide="ignore"):
            return X.logpdf(self.lower[exact]).sum() + np.log(chances).sum()


def censored(x, kind):
    low, high = np.quantile(x, [0.25, 0.75])
    below, above = (x < low) & (kind in ("left", "all three")), (x > high) & (kind in ("right", "all three"))
    between = (low < x) & (x < np.median(x)) & (kind in ("interval", "all three"))
    lower = np.select([below, above, between], [-INF, high, low], x)
    return Sample(lower, np.select([below, above, between], [low, INF, np.median(x)], x))


def problem(data, entry, censoring=("none",), always_fixed=("tau",)):
    """The true parameters, a sample from them, and the true values of those that are to be held fixed."""
    truth = parameters(data, entry)
    names = data.draw(st.sets(st.sampled_from(list(truth)), max_size=len(truth) - 2), "fixed") | set(always_fixed)
    x = entry.generator.rvs(**truth, size=data.draw(st.integers(40, 150)), random_state=data.draw(some.seeds))
    sample = censored(x, data.draw(st.sampled_from(censoring), "censoring"))
    return truth, sample, {name: truth[name] for name in truth if name in names}


def fit(generator, data, fixed, *starts, **options):
    """The estimates by name, and the message of any ConvergenceWarning."""
    with warnings.catch_warnings(record=True, action="always", category=ConvergenceWarning) as caught:
        found = generator.fit(data, *starts, **{f"f{name}": value for name, value in fixed.items()}, **options)
    names = [*generator.shapes.split(", "), "loc", "scale"]
    messages = [str(warning.message) for warning in caught if warning.category is ConvergenceWarning]
    return dict(zip(names, found, strict=True)), " ".join(messages)


def maximum(generator, sample, fixed):
    return sample.log_likelihood(generator(**fit(generator, sample.data(), fixed)[0]))


@every_generator
@pytest.mark.parametrize("censoring", [["none"], ["all three", "left", "right", "interval"]], ids=["exact", "censored"])
@few
def test_a_fit_keeps_the_fixed_parameters_and_is_a_local_maximum_as_likely_as_the_truth_or_more(entry, censoring, data):
    generator, (truth, sample, fixed) = entry.generator, problem(data, entry, censoring, always_fixed=())
    found, _ = fit(generator, sample.data(), fixed)
    assert {name: found[name] for name in fixed} == fixed
    best = sample.log_likelihood(generator(**found))
    assert best > sample.log_likelihood(generator(**truth)) - NEGLIGIBLE
    for name in found.keys() - fixed.keys():
        for step in np.array([-0.03, 0.03]) * (found["scale"] if name in ("loc", "scale") else 1):
            moved = sample.log_likelihood(generator(**found | {name: found[name] + step}))
            assert not moved > best + NEGLIGIBLE, name  # NaN if the step leaves the parameter space


@every_generator
@few
def test_a_fit_follows_a_change_of_units(entry, data):
    generator, (_, sample, fixed) = entry.generator, problem(data, entry, ["none", "all three"])
    unit = data.draw(some.magnitudes(1e-6, 1e6), "unit")
    origin = unit * np.ptp(sample.lower[np.isfinite(sample.lower)]) * data.draw(some.up_to(100), "origin")

    def converted(values):
        new = {"loc": unit * values.get("loc", 0) + origin, "scale": unit * values.get("scale", 1)}
        return {name: new.get(name, value) for name, value in values.items()}

    moved = Sample(unit * sample.lower + origin, unit * sample.upper + origin)
    jacobian = np.count_nonzero(sample.lower == sample.upper) * np.log(unit)
    expected = maximum(generator, sample, fixed) - jacobian
    assert maximum(generator, moved, converted(fixed)) == pytest.approx(expected, abs=NEGLIGIBLE)


@with_a_mirror_image
@few
def test_a_fit_follows_a_change_of_sign(entry, data):
    generator, (truth, sample, fixed) = entry.generator, problem(data, entry, ["none", "left"])
    shapes = shapes_in(truth, generator)
    image = entry.mirrored(**shapes) | {"loc": -truth["loc"], "scale": truth["scale"]}
    held = {name: image[name] for name in ({"a": "b", "b": "a"}.get(name, name) for name in fixed)}
    mirrored = maximum(generator, Sample(-sample.upper, -sample.lower), held)
    assert mirrored == pytest.approx(maximum(generator, sample, fixed), abs=NEGLIGIBLE)


@every_generator
@few
def test_the_order_of_the_data_is_irrelevant_and_so_is_wrapping_exact_values_in_censored_data(entry, data):
    generator, (_, sample, fixed) = entry.generator, problem(data, entry, ["none", "all three"])
    order = np.random.default_rng(data.draw(some.seeds)).permutation(len(sample.lower))
    found, _ = fit(generator, stats.CensoredData.interval_censored(*np.array(sample)[:, order]), fixed)
    assert sample.log_likelihood(generator(**found)) == pytest.approx(maximum(generator, sample, fixed), abs=NEGLIGIBLE)


@every_generator
@few
def test_a_fit_from_a_poor_start_is_still_at_least_as_likely_as_the_truth(entry, data):
    generator, (truth, sample, fixed) = entry.generator, problem(data, entry)
    starts = shapes_in(data.draw(entry.shapes, "starts"), generator).values()
    found, _ = fit(
        generator, sample.data(), fixed, *starts, loc=truth["loc"] - truth["scale"], scale=3 * truth["scale"]
    )
    assert sample.log_likelihood(generator(**found)) > sample.log_likelihood(generator(**truth)) - NEGLIGIBLE


@few
def test_known_truncation_points_are_the_support_of_a_fit_that_is_at_least_as_likely_as_the_truth(data):
    truth, sample, fixed = problem(data, ENTRIES["tesn"], ["none", "all three"])
    lower, upper = tesn.support(**truth)
    held = {name: value for name, value in fixed.items() if name not in ("a", "b")}
    found, _ = fit(tesn, sample.data(), held, lower=lower, upper=upper)
    assert {name: found[name] for name in held} == held
    assert_allclose(tesn.support(**found), [lower, upper], rtol=TOL, atol=TOL * truth["scale"])
    assert sample.log_likelihood(tesn(**found)) > sample.log_likelihood(tesn(**truth)) - NEGLIGIBLE


@every_generator
@few
def test_with_the_shapes_fixed_the_method_of_moments_has_its_closed_form(entry, data):
    generator, (truth, (x, _), _) = entry.generator, problem(data, entry)
    shapes = shapes_in(truth, generator)
    found, warning = fit(generator, x, shapes, method="MM")
    scale = x.std() / generator.std(**shapes)
    assert not warning
    assert found["scale"] == pytest.approx(scale, rel=1e-5, abs=0)
    assert found["loc"] == pytest.approx(x.mean() - scale * generator.mean(**shapes), rel=0, abs=1e-5 * scale)


@every_generator
@few
def test_the_method_of_moments_warns_just_when_it_misses_one_of_as_many_moments_as_are_free(entry, data):
    generator, (truth, (x, _), _) = entry.generator, problem(data, entry)
    free = data.draw(st.sets(st.sampled_from(list(truth)), min_size=1, max_size=3), "free")
    fixed = {name: value for name, value in truth.items() if name not in free}
    found, warning = fit(generator, x, fixed, method="MM")
    mean, var, skewness = generator.stats(**found, moments="mvs")
    misses = np.abs([(mean - x.mean()) / x.std(), np.sqrt(var) / x.std() - 1, skewness - stats.skew(x)])[: len(free)]
    assert {name: found[name] for name in fixed} == fixed
    assert misses.max() > 1e-7 if warning else misses.max() < 1e-5
