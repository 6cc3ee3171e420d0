"""Input as people bring it gives the clean result, and bad input an error that names the argument."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esndist import ESN, FESN, TESN

INF, NAN = np.inf, np.nan
CLEAN = {
    "mu": [1.0, -2.0],
    "Sigma": [[4.0, 1.0], [1.0, 2.0]],
    "lam": [3.0, -1.0],
    "a": [0.0, -5.0],
    "b": [4.0, 1.0],
}
NAMES = ["x", "y"]


def read_only(value):
    array = np.array(value)
    array.flags.writeable = False
    return array


def labelled(value, dtype):
    return (pd.Series(value, NAMES) if np.ndim(value) == 1 else pd.DataFrame(value, NAMES, NAMES)).astype(dtype)


FORMS = {
    "integers": lambda v: np.array(v, int).tolist(),
    "int8": lambda v: np.array(v, np.int8),
    "float32": lambda v: np.array(v, np.float32),
    "big-endian": lambda v: np.array(v, ">f8"),
    "objects": lambda v: np.array(v, object),
    "read-only": read_only,
    "strided": lambda v: np.repeat(v, 2, axis=-1)[..., ::2],
    "fortran": np.asfortranarray,
    "masked": np.ma.array,
    "columns": lambda v: np.reshape(v, (2, -1)),
    "pandas": lambda v: labelled(v, float),
    "Float64": lambda v: labelled(v, "Float64"),
    "Int64": lambda v: labelled(v, "Int64"),
    "frames": lambda v: pd.DataFrame(labelled(v, float)),
}


def results(form):
    X, point = TESN(tau=1, **{name: form(value) for name, value in CLEAN.items()}), form([2.0, -1.0])
    return X.mean(), X.cov(), X.pdf(point), X.cdf(point), X.moment(form([2.0, 1.0])), X.rvs(3, 0)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_bits(form):
    for got, expected in zip(results(FORMS[form]), results(np.array), strict=True):
        assert_array_equal(got, expected, strict=True)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_sigma_may_be_asymmetric_by_rounding(kind):
    Sigma = np.array(CLEAN["Sigma"], kind)
    Sigma[0, 1] = np.nextafter(Sigma[0, 1], kind(2))
    assert_allclose(ESN(0, Sigma, 2).cov(), ESN(0, CLEAN["Sigma"], 2).cov(), rtol=20 * np.finfo(kind).eps)


def test_inputs_are_copied_and_left_alone():
    arguments = {name: np.array(value) for name, value in CLEAN.items()}
    X, x = TESN(**arguments), np.array([[2.0, -1.0], [NAN, 0.0]])
    X.cdf(x), X.pdf(x)
    assert_array_equal(x, [[2.0, -1.0], [NAN, 0.0]])
    for name, array in arguments.items():
        assert_array_equal(array, CLEAN[name])
        array += 1
    assert_array_equal(X.cov(), TESN(**CLEAN).cov())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Sigma": [[4, 1], [1.01, 2]]}, r"Sigma must be symmetric, but Sigma\[0, 1\] = 1.0"),
        ({"Sigma": [[1e-20, 1e-11], [0, 1]]}, "Sigma must be symmetric"),
        ({"Sigma": [[1, 2], [2, 1]]}, "Sigma must be positive definite"),
        ({"Sigma": [[0.1, 0.3], [0.3, 0.9]]}, "Sigma must be positive definite"),
        ({"Sigma": [[1, 0], [0, -1]]}, "Sigma .* variance of -1"),
        ({"Sigma": [1, 2]}, "Sigma .* np.diag"),
        ({"Sigma": np.ones((2, 3))}, r"Sigma .* \(2, 3\)"),
        ({"Sigma": [[1, NAN], [NAN, 1]]}, "Sigma .* NaN"),
        ({"Sigma": [[1, 0], [0]]}, "Sigma must be a regular array"),
        ({"mu": [0, NAN]}, "mu .* NaN"),
        ({"mu": pd.Series([0, None], dtype="Int64")}, "mu .* NaN"),
        ({"mu": np.ma.array([0, 1], mask=[0, 1])}, "mu .* NaN"),
        ({"mu": [0, INF]}, "mu .* infinity"),
        ({"mu": [0, 1, 2]}, r"mu has shape \(3,\).* length 2"),
        ({"mu": [0]}, r"mu has shape \(1,\)"),
        ({"mu": ["0", "1"]}, "mu .* text"),
        ({"mu": [1j, 0]}, "mu .* complex"),
        ({"mu": None}, "mu .* None"),
        ({"lam": [1, 2, 3]}, "lam has shape"),
        ({"lam": np.ones((3, 2))}, "lam .* no batch axes"),
        ({"lam": [NAN, 0]}, "lam .* NaN"),
        ({"lam": 1e200}, "lam must be at most"),
        ({"tau": NAN}, "tau .* NaN"),
        ({"tau": -INF}, "tau .* infinity"),
        ({"tau": [0, 1, 2], "mu": np.zeros((4, 2))}, r"broadcast: mu \(4,\), tau \(3,\)"),
        ({"a": [0, 1]}, "a must be below b, but a = 1.0 and b = 1.0 in coordinate 1"),
        ({"a": INF, "b": INF}, "a must be below b"),
        ({"a": [NAN, 0]}, "a must not hold NaN"),
        ({"b": [NAN, 0]}, "b must not hold NaN"),
        ({"tol": 0}, "tol must be one positive number"),
        ({"tol": NAN}, "tol must be one positive number"),
        (
            {"mu": pd.Series([0, 1], NAMES), "a": pd.Series([-9, -9], NAMES[::-1])},
            "a is labelled .* mu is labelled",
        ),
        ({"Sigma": pd.DataFrame(np.eye(2), NAMES, NAMES[::-1])}, "Sigma is labelled"),
        (
            {"mu": pd.DataFrame(np.eye(2), ["r", "s"]), "tau": pd.Series([0, 1], ["s", "r"])},
            "tau is labelled",
        ),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(ValueError, match=message):
        TESN(**(CLEAN | change))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: X.moment([1, -1]), "kappa must not be negative"),
        (lambda X: X.moments([1, 0.5]), "kappa must hold whole numbers"),
        (lambda X: X.moment(2), "kappa must have one exponent for each"),
        (lambda X: X.moment([1, 1], method="fast"), "method must be one of"),
        (lambda X: X.cov(method="Normal"), "method must be one of"),
        (lambda X: X.pdf([1, 2, 3]), r"x has shape \(3,\)"),
        (lambda X: X.pdf(pd.Series([1, 2], NAMES[::-1])), "x is labelled"),
        (lambda X: X.cdf([0, 0], lower_limit=[1, -1]), "lower_limit must not exceed x"),
        (lambda X: X.rvs(-1), "size must not be negative"),
        (lambda X: X.rvs(2.5), "size must be an integer"),
        (lambda X: X.rvs(random_state="seed"), "random_state must be"),
        (lambda X: X.marginal([0, 0]), "index .* twice"),
        (lambda X: X.marginal(2), "index .* out of range"),
        (lambda X: X.conditional([0, 1], [0, 0]), "index names every coordinate"),
        (lambda X: X.conditional([0], [NAN]), "values .* NaN"),
        (lambda X: X.affine([[1, 1], [2, 2]]), "A must have full row rank"),
        (lambda X: X.affine([[1, 1, 1]]), "A has shape"),
        (lambda X: X.truncate(pd.Series([0, 0], NAMES[::-1])), "a is labelled"),
        (lambda X: X.truncate(1e200).mean(), "a, b: the box is more than"),
        (lambda X: X.ppf(0.5), "ppf is univariate only"),
        (lambda X: X.entropy(), "entropy is univariate only"),
        (lambda X: X.marginal(0).interval(95), "confidence must be between"),
        (lambda X: X.marginal(0).stats("mx"), "moments must be made of"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(ESN(pd.Series(CLEAN["mu"], NAMES), CLEAN["Sigma"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ESN(0, np.broadcast_to(1.0, (10**6, 10**6))), "at most 5000 dimensions"),
        (lambda: TESN(0, np.eye(501)), "at most 500 dimensions"),
        (lambda: FESN(0, np.eye(1001)), "at most 1000 dimensions"),
        (lambda: ESN(0, np.eye(600)).cdf(np.zeros(600)), "limits on at most"),
        (lambda: ESN(0, 1).moment(10**9), "kappa has total order"),
        (lambda: ESN(0, np.eye(40)).moments([1] * 40), "kappa asks for a table"),
        (lambda: FESN(0, np.eye(40)).pdf(np.ones(40)), r"2\^40 terms"),
        (lambda: FESN(0, np.eye(40)).sf(np.ones(40)), r"2\^40 terms"),
        (lambda: FESN(0, np.eye(40)).moment([1] * 40), r"2\^40 terms"),
        (lambda: TESN(0, np.eye(20), a=0, b=1).moment([1] * 8 + [0] * 12, method="normal"), "integrals here"),
    ],
)
def test_limits_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
