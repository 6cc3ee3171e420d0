"""A family of tails that the package does not know needs only its scale variable.

This one is the slash (Rogers and Tukey 1972): a normal error over ``U^(1 / nu)``, for a uniform U. Every expected value
comes from Gauss-Jacobi quadrature over sqrt(W), whose density is ``nu s^(nu - 1)`` between 0 and 1.
"""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from esndist import TEST, CensoredESN, CensoredMixedESN
from esndist.mixing.variable import ScaleVariable


class Slash(ScaleVariable):
    """``W ~ Beta(nu / 2, 1)``."""

    NAME, MOST_NU, largest = "slash", 1e4, 0.0

    def log_density(self, u):
        return np.log(self.nu / 2) + self.nu / 2 * u

    def score(self, u):
        return 1 / self.nu + u / 2

    def draws(self, random, size):
        return random.uniform(size=size) ** (2 / self.nu)


def over_sqrt_w(function, nu):
    nodes, weights = special.roots_sh_jacobi(80, nu, nu)
    return function(nodes) @ weights * nu


def density(z, lam, tau, nu):
    """Of standard coordinates, on the last axis."""
    square, index = (z**2).sum(axis=-1)[..., None], (tau + z @ lam)[..., None]
    joint = over_sqrt_w(lambda s: s ** len(lam) * np.exp(-s * s * square / 2) * special.ndtr(s * index), nu)
    return (
        joint
        / (2 * np.pi) ** (len(lam) / 2)
        / over_sqrt_w(lambda s: special.ndtr(s * tau / np.hypot(1, np.linalg.norm(lam))), nu)
    )


@pytest.mark.parametrize("method", ["auto", "integration"])
@pytest.mark.parametrize("nu", [0.6, 3.0, 40.0])
def test_the_moments_in_a_box_match_quadrature(nu, method):
    root, lam, a, b = np.array([[1.2, 0.3], [0.3, 0.9]]), np.array([2.0, -1.0]), np.array([-1, 0.5]), np.array([3, 4])
    nodes, weights = special.roots_sh_legendre(70)
    x = a + (b - a) * np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    masses = density(x @ np.linalg.inv(root), lam, -0.7, nu) * np.outer(weights, weights).ravel()
    X = TEST(0.0, root @ root, lam, -0.7, a, b, nu=Slash(nu))
    assert_allclose(X.mass(), masses.sum() * np.prod(b - a) / np.linalg.det(root), rtol=1e-9)
    assert_allclose(X.mean(method=method), np.average(x, 0, masses), atol=1e-9)
    assert_allclose(X.cov(method=method), np.cov(x.T, aweights=masses, bias=True), atol=1e-9)
    assert_allclose(X.moment([2, 1], method=method), np.average(x[:, 0] ** 2 * x[:, 1], 0, masses), rtol=1e-8)
    assert_allclose(
        X.marginal_pdf(a[0] + (b - a)[0] * nodes[:3], 0) * weights[:3] * (b - a)[0],
        masses.reshape(70, 70).sum(0)[:3] / masses.sum(),
        rtol=1e-8,
    )
    assert_allclose(X.rvs(2000, random_state=0).mean(axis=0), X.mean(), atol=4 * X.std().max() / 2000**0.5)


def test_the_moments_of_a_tail_exist_below_nu():
    X = TEST(0.0, 1.0, a=0.0, nu=Slash(2.5))  # the half-normal's moments, times E[U^(-k / nu)] = nu / (nu - k)
    assert_allclose(X.moments(3), [1, np.sqrt(2 / np.pi) * 2.5 / 1.5, 2.5 / 0.5, np.inf], rtol=1e-8)


def check_maximum(results, loglike):
    """The fit has the likelihood of the oracle, no slope in it, and its curvature."""
    params, steps = results.params, np.diag(0.01 * results.bse)
    assert results.converged and "slash" in results.summary().as_text()
    assert_allclose(results.llf, loglike(params), atol=1e-6)
    up, down = (np.array([loglike(params + side * step) for step in steps]) for side in (1, -1))
    assert_allclose((up - down) / 0.02, 0, atol=5e-3)
    curvature = (2 * loglike(params) - up - down) / steps.diagonal() ** 2
    assert_allclose(np.linalg.inv(results.cov_params()).diagonal(), curvature, rtol=0.01)


def test_the_regression_fits_and_predicts():
    random = np.random.default_rng(0)
    exog = np.column_stack([np.ones(300), random.normal(size=300)])
    y = exog @ [1, 0.5] + stats.skewnorm.rvs(2, size=300, random_state=random) / np.sqrt(Slash(2.5).draws(random, 300))

    def cdf(z, lam, nu):
        return over_sqrt_w(lambda s: stats.skewnorm.cdf(z[:, None] * s, lam), nu)

    def loglike(params):
        (sigma, lam, nu), z = params[2:], (np.maximum(y, 1) - exog @ params[:2]) / params[2]
        return (
            np.log(density(z[y > 1, None], np.array([lam]), 0.0, nu) / sigma).sum()
            + np.log(cdf(z[y <= 1], lam, nu)).sum()
        )

    results = CensoredESN(y, exog, left=1, nu=Slash).fit()
    check_maximum(results, loglike)
    assert_allclose(results.model.fit(method="em-only").llf, results.llf, atol=1e-4)
    (sigma, lam, nu), location = results.params[2:], exog[:3] @ results.beta
    mean = location + sigma * stats.skewnorm.mean(lam) * nu / (nu - 1)
    assert_allclose(results.get_prediction(exog[:3]).predicted, mean, rtol=1e-9)
    assert_allclose(results.get_distribution(exog[:3]).mean(), mean, rtol=1e-8)
    assert_allclose(cdf((results.predict(exog[:3], "quantile", q=0.9) - location) / sigma, lam, nu), 0.9, rtol=1e-8)
    limit = (1 - (location := exog[y <= 1][0] @ results.beta)) / sigma  # E[Z | Z < c] = c - integral of F / F(c)
    below = integrate.quad(lambda z: cdf(np.array([z]), lam, nu)[0], -300, limit)[0] / cdf(np.array([limit]), lam, nu)
    assert_allclose(results.impute()[y <= 1][0], location + sigma * (limit - below[0]), rtol=1e-2)


def test_the_mixed_model_fits_and_predicts():
    random, groups = np.random.default_rng(1), np.repeat(np.arange(60), 3)
    effects = stats.skewnorm.rvs(3, scale=2, size=(60, 1), random_state=random)
    y = (effects + random.normal(size=(60, 3))) / np.sqrt(Slash(3.0).draws(random, 60))[:, None]
    z, weights = (part[:, None] for part in special.roots_hermitenorm(150))

    def group_likelihoods(params, rows, threshold=-np.inf):
        """Each is jointly with a new value above the threshold. The effect is ``(omega z) / s - shift``."""
        beta, variance, scale, nu = params
        sigma = np.sqrt(scale)
        omega, mean = np.sqrt(variance / stats.skewnorm.var(1.0)), stats.skewnorm.mean(1.0) * nu / (nu - 1)

        def given(s):
            errors = ((np.maximum(rows, 0)[..., None, None] - beta + omega * mean) * s - omega * z) / sigma
            cells = np.where(rows[..., None, None] > 0, stats.norm.pdf(errors) * s / sigma, special.ndtr(errors))
            new = special.ndtr((omega * z - (threshold - beta + omega * mean) * s) / sigma)
            return (cells.prod(axis=1) * new * 2 * special.ndtr(z) * weights).sum(axis=1) / weights.sum()

        return over_sqrt_w(given, nu)

    results = CensoredMixedESN(y.ravel(), None, groups, left=0, lam=1.0, nu=Slash).fit()
    check_maximum(results, lambda params: np.log(group_likelihoods(params, y)).sum())
    exceedance = group_likelihoods(results.params, y[:4], 2.0) / group_likelihoods(results.params, y[:4])
    prediction = results.get_prediction(np.ones(4), "exceedance", threshold=2.0, groups=range(4))
    assert_allclose(prediction.predicted, exceedance, rtol=1e-6)
    assert (np.diff(prediction.conf_int()) > 0).all()
    median = optimize.brentq(lambda t: group_likelihoods(results.params, y[:1, :0], t)[0] - 0.5, -5, 5)
    assert_allclose(
        [results.predict([1], "quantile", q=0.5), results.get_distribution([1]).median()], median, rtol=1e-6
    )
    with pytest.raises(TypeError, match="slash"):
        results.save(io.BytesIO())
