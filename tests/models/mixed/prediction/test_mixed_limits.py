"""The confidence limits of a prediction for groups are for each group-specific value."""

import numpy as np
import pytest
from mixed_cases import quietly
from numpy.testing import assert_allclose
from scipy import stats

from esndist import CensoredMixedESN

pytestmark = pytest.mark.filterwarnings("error")


def simulated(rng, n_groups, spread, **options):
    """A fit to groups of 5 with 30% censored; the locations of those and of as many unseen; the detection limit."""
    groups, specific = np.repeat(np.arange(n_groups), 5), spread * rng.standard_normal(2 * n_groups)
    y = np.exp(specific[groups] + rng.standard_normal(len(groups)))
    left = np.quantile(y, 0.3)
    return quietly(CensoredMixedESN(y, None, groups, left=left, log=True, **{"lam": 0} | options)), specific, left


def coverage(results, which, truth, **options):
    """The share of the seen groups that the confidence limits cover, and the share of the unseen."""
    low, high = results.get_prediction(np.ones(len(truth)), which, groups=range(len(truth)), **options).conf_int().T
    return ((low <= truth) & (truth <= high)).reshape(2, -1).mean(axis=1)


def test_every_kind_of_limit_covers_the_group_specific_value():
    results, specific, left = simulated(np.random.default_rng(0), 400, 1.0)
    below, mean = stats.norm.cdf(np.log(left) - specific), np.exp(specific + 0.5)
    cases = {
        "linear": (specific, {}),
        "mean": (mean, {}),
        "quantile": (np.exp(specific + stats.norm.ppf(0.9)), {"q": 0.9}),
        "exceedance": (stats.norm.sf(1, specific), {"threshold": np.e}),
        "observed": (left * below + mean * stats.norm.sf(np.log(left), specific + 1), {}),
        "prob_censored": (below + stats.norm.sf(1, specific), {"right": np.e}),
    }
    for which, (truth, options) in cases.items():
        assert_allclose(coverage(results, which, truth, **options), 0.95, atol=0.04, err_msg=which)


def test_limits_cover_where_the_variance_is_estimated_as_zero():
    rng = np.random.default_rng(1)
    fits = [simulated(rng, 12, 0.4) for _ in range(40)]
    found = [coverage(results, "linear", specific) for results, specific, _ in fits if results.cov_re.item() < 1e-4]
    assert len(found) >= 4 and (np.mean(found, axis=0) > 0.8).all()  # the standard error alone covers about half


@pytest.mark.parametrize("nu", [np.inf, 4.0, 1.5])
def test_an_unseen_group_has_the_spread_of_the_effects(nu):
    results, x = simulated(np.random.default_rng(2), 150, 1.0, nu=nu)[0], [1, 1]
    specific, population = results.get_prediction(x, "linear", groups=[0, -1]), results.get_prediction(x, "linear")
    variance = results.cov_re.item() / (1 - 2 / nu) if nu > 2 else np.inf
    assert (
        specific.se[1] ** 2 == pytest.approx(population.se[1] ** 2 + variance, rel=1e-4)
        and specific.se[0] < specific.se[1]
    )
    expected = population.predicted[1] + np.sqrt(results.cov_re.item()) * stats.t.ppf([0.025, 0.975], nu)
    assert_allclose(specific.conf_int()[1], expected, rtol=0.06)
    assert_allclose(specific.conf_int(0.025, "upper")[:, 1], specific.conf_int()[:, 1])
    assert_allclose(specific.conf_int(0.025, "lower"), np.c_[specific.conf_int()[:, 0], [np.inf] * 2])


def test_groups_have_no_profile():
    results = simulated(np.random.default_rng(3), 12, 1.0)[0]
    seen, unseen = (results.get_prediction([1, np.nan], groups=[label] * 2) for label in (0, -1))
    with pytest.raises(ValueError, match="has no profile"):
        seen.conf_int(method="profile")
    with pytest.warns(UserWarning, match="have no profile"):
        assert_allclose(unseen.conf_int(method="profile"), unseen.conf_int())
    assert np.isnan(seen.conf_int()).tolist() == [[False, False], [True, True]]


def test_the_populations_limits_on_a_boundary_have_students_correction_for_the_groups():
    """The information is singular there, so any correction from its determinant would depend on rounding."""
    y = np.random.default_rng(0).standard_normal((12, 4))
    y -= y.mean(axis=1, keepdims=True)
    with pytest.warns(UserWarning, match="estimated as 0"):
        results = CensoredMixedESN(y.ravel(), None, np.repeat(range(12), 4), lam=0).fit()
    with pytest.warns(UserWarning, match="correction is not defined"):
        high = results.get_prediction([1]).conf_int(method="profile")[0, 1]
    deviance = results.profile("const", [high]).deviance.item()
    assert deviance == pytest.approx(12 * np.log1p(stats.t.ppf(0.975, 11) ** 2 / 11), rel=1e-2)
