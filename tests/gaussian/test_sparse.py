"""Sparse factors against dense linear algebra, and expectation propagation against the boxes that it solves exactly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from esndist import TESN
from esndist.gaussian.sparse import SparsePattern, TooDense
from esndist.gaussian.sparse_box import propagate


def problem(seed, size, rows, width):
    random = np.random.default_rng(seed)
    variables = np.vstack([random.integers(size, size=(rows, width)), np.repeat(np.arange(size)[:, None], width, 1)])
    coefs, design = random.normal(size=variables.shape), np.zeros((len(variables), size))
    np.add.at(design, (np.arange(len(variables))[:, None], variables), coefs)
    pattern = SparsePattern(variables, size)
    matrix = pattern.gram(coefs)
    matrix[pattern.diagonal] += 1
    return pattern, matrix, design.T @ design + np.eye(size), random


@given(st.integers(0, 999), st.integers(1, 25), st.integers(0, 30), st.integers(1, 4))
def test_solves_inverses_variances_and_draws_are_the_dense_ones(seed, size, rows, width):
    pattern, matrix, dense, random = problem(seed, size, rows, width)
    linear, cov = random.normal(size=size), np.linalg.inv(dense)
    found = propagate(pattern, matrix, linear, np.empty((2, 0)), None)
    assert_allclose(found.mean, cov @ linear, atol=1e-12)
    assert_allclose(
        found.cov[pattern.positions], cov[pattern.variables[:, :, None], pattern.variables[:, None]], atol=1e-12
    )
    assert_allclose(-2 * found.log_terms(pattern).sum(), np.linalg.slogdet(dense)[1], atol=1e-11)
    variables, coefs = random.integers(size, size=(5, 3)), random.normal(size=(5, 3))  # pairs off the pattern too
    expected = np.einsum("ti,tij,tj->t", coefs, cov[variables[:, :, None], variables[:, None]], coefs)
    assert_allclose(pattern.variances(found.factors, variables, coefs), expected, atol=1e-12)
    last = size // 2 + 1
    root = pattern.correlated(found.factors, np.eye(last))
    assert_allclose(root @ root.T, cov[-last:, -last:], atol=1e-12)


@pytest.mark.parametrize("limits", [(0, np.inf), (-np.inf, 0), (-0.3, 2), (0, 1e-7)])
@pytest.mark.parametrize("size", [1, 40])
def test_one_bounded_coordinate_is_exact_even_if_thin_or_far_out(limits, size):
    pattern, matrix, dense, random = problem(3, 3, 4, 2)
    linear, cov = size * random.normal(size=3), np.linalg.inv(dense)
    found = propagate(pattern, matrix, linear, np.array(limits, float)[:, None], None)
    truth = TESN(cov @ linear, cov, a=[limits[0], -np.inf, -np.inf], b=[limits[1], np.inf, np.inf])
    assert_allclose((found.mean - truth.mean()) / truth.std(), 0, atol=1e-7)
    assert_allclose(found.cov[pattern.diagonal], truth.var(), rtol=1e-7)
    at_mean = stats.multivariate_normal(cov @ linear, cov).logpdf(found.mean) + 1.5 * np.log(2 * np.pi)
    assert at_mean + found.log_terms(pattern).sum() == pytest.approx(truth.log_mass(), abs=1e-7)


def test_too_much_work_or_an_indefinite_matrix_is_refused():
    variables = np.column_stack([np.zeros(99, dtype=int), np.arange(1, 100)])  # eliminating the first fills in all
    with pytest.raises(TooDense):
        SparsePattern(variables, 100, most_work=1e4)
    pattern = SparsePattern(99 - variables, 100, most_work=1e4)
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factors(-pattern.gram(np.ones(variables.shape)))
