"""Boundaries and several maxima: what a fit says when it is not the one regular maximum."""

import numpy as np
import pytest
from mixed_cases import quietly
from model_cases import mixed, panel, public, said, simulated, with_constant
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from esndist import ESN, CensoredESN, parse_censored
from esndist.models.skew.search import SkewSearch

pytestmark = pytest.mark.filterwarnings("error")


def half_normal_llf(y):
    """The supremum as lam goes to infinity, with an intercept alone."""
    return stats.halfnorm.logpdf(y, y.min(), np.sqrt(np.mean((y - y.min()) ** 2))).sum()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_higher_boundary_is_a_warning(sign):
    y = ESN(0.0, 1.0, 3.0).ppf(np.linspace(0.03, 0.97, 15))
    with pytest.warns(ConvergenceWarning, match=f"local maximum.* goes to {'-' * (sign < 0)}infinity") as caught:
        results = CensoredESN(sign * y).fit()
    gain = float(str(caught[0].message).split("by ")[1].split(",")[0])
    assert gain == pytest.approx(half_normal_llf(y) - results.llf, abs=0.05)
    assert np.isfinite(results.bse).all() and "Converged: True, local" in said(results)


def test_a_close_boundary_is_a_note_and_a_far_one_is_nothing():
    small, large = (ESN(0.0, 1.0, 3.0).ppf(np.linspace(0.01, 0.99, n)) for n in (24, 300))
    results = CensoredESN(small).fit()
    assert -1.92 < half_normal_llf(small) - results.llf < 0
    assert "nearly as high" in said(results) and "local" not in said(results)
    assert not CensoredESN(large).fit().mle_retvals["notes"]


def test_a_higher_boundary_behind_mostly_censored_values():
    rng = np.random.default_rng(77)
    x = rng.integers(0, 3, 260)
    y, limit, exog = 0.4 * x + rng.standard_normal(260), rng.choice([1.2, 2.2], 260), with_constant(x)
    with pytest.warns(ConvergenceWarning, match="local maximum.* -infinity"):
        results = CensoredESN(y, exog, left=limit).fit()

    def loss(point):
        distribution = stats.halfnorm(-exog @ point[:2], point[2])  # of -y
        return -np.where(y > limit, distribution.logpdf(-y), distribution.logsf(-limit)).sum()

    with np.errstate(invalid="ignore"):
        boundary = optimize.minimize(loss, [y.max(), 0.5, 3], method="Nelder-Mead")
    assert (y < limit).mean() > 0.85 and -boundary.fun > results.llf


def test_a_higher_boundary_of_two_responses():
    y = simulated(27, 60, [5, 3])[0]
    model = CensoredESN(y, left=np.quantile(y, 0.25, axis=0))
    with pytest.warns(ConvergenceWarning, match="local maximum.* infinity"):
        results = model.fit()
    assert results.converged and np.isfinite(results.bse).all()
    assert_allclose(model.score(results.params), 0, atol=1e-4)


def test_chloroform():
    model = CensoredESN.from_formula("np.log(Chloroform) ~ PopGrp", public("chloroform"), left_censored="ChloroformCen")
    with pytest.warns(ConvergenceWarning, match="higher, by 2.4.* -infinity"):
        model.fit()


def test_a_maximum_between_the_fit_and_the_boundary_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    y, exog = stats.beta(1.15, 1.3).rvs(5000, random_state=rng) + 0.1 * x, np.column_stack([x**0, x])
    weak, strong = (CensoredESN(y, exog, left=y.min(), lam=lam).fit().llf for lam in (0.6, 6))
    assert CensoredESN(y, exog, left=y.min()).fit().llf > strong > weak


def test_start_params_that_lead_to_a_lower_maximum():
    rng = np.random.default_rng(0)
    model = CensoredESN(np.column_stack([stats.skewnorm.rvs(lam, size=400, random_state=rng) for lam in (5, 3)]))
    with pytest.warns(ConvergenceWarning, match="local maximum.*another maximum"):
        lower = model.fit([0.8, 0, 0.6, 1, 0, 0, 3])
    assert lower.converged and abs(lower.lam[1]) > 2 and model.fit().llf > lower.llf + 0.2


@pytest.mark.parametrize("p", [1, 3])
def test_a_penalised_fit_at_zero_has_no_error_for_lam(p):
    rng = np.random.default_rng(1)
    half, exog = rng.standard_t(6, (60, p)), with_constant(rng.standard_normal(60))  # heavy tails: one maximum
    y, exog = np.vstack([half, -half]), np.vstack([exog, exog * [1, -1]])
    with pytest.warns(ConvergenceWarning, match="information is singular"):
        results = CensoredESN(y, exog).fit(penalty="azzalini")
    slopes = np.arange(1, 2 * p, 2)
    assert_array_equal(np.flatnonzero(np.isfinite(results.bse)), slopes)
    assert_allclose(results.bse[slopes], CensoredESN(y, exog, lam=0).fit().bse[slopes], rtol=1e-4)


def test_a_penalised_maximum_far_from_zero_is_found_whatever_the_rounding():
    """The data are symmetric, so their third moments are rounding errors, and point nowhere."""
    half, exog = simulated(1, 60, np.zeros(3))
    y, exog, rng = np.vstack([half, -half]), np.vstack([exog, exog * [1, -1]]), np.random.default_rng(0)
    normal, found = CensoredESN(y, exog, lam=0).fit(), []
    for _ in range(8):
        order, moved = rng.permutation(120), y * (1 + 1e-14 * rng.standard_normal(y.shape))
        results = CensoredESN(moved[order], exog[order]).fit(penalty="azzalini")
        assert results.llf_history[-1] > normal.llf + 5
        found.append(np.abs(results.lam))  # its mirror image is as high
    assert np.ptp(found, axis=0).max() < 0.01


def test_a_penalised_maximum_that_only_a_steep_start_reaches(monkeypatch):
    half = 1 + np.random.default_rng(77).standard_normal((20, 3))
    model = CensoredESN(np.vstack([half, -half]))
    results = model.fit(penalty="azzalini")
    monkeypatch.setattr(SkewSearch, "_with_steep_starts", lambda self, findings, *_: findings)
    assert quietly(model, penalty="azzalini").llf_history[-1] < results.llf_history[-1] - 0.1


def test_laboratory_text_with_no_skew_has_no_error_for_lam():
    values = np.exp(np.random.default_rng(0).standard_normal(100) - 4.5).round(3)
    lower, upper = parse_censored([f"{value:6.3f}" if value >= 0.006 else "<0.006" for value in values])
    bounds = np.where(lower > 0, np.log(upper), -np.inf), np.log(upper)
    with pytest.warns(ConvergenceWarning, match="information is singular"):
        results = CensoredESN.from_intervals(*bounds).fit(penalty="azzalini")
    normal = stats.norm.fit(stats.CensoredData(bounds[1][lower > 0], left=bounds[1][lower < 0]))
    assert np.isnan(results.bse[-1])
    assert_allclose(results.params, [*normal, 0], atol=1e-3)


def test_olympic():
    table = public("olympic")
    lower, upper = parse_censored(table["NH4.Orig.mg.per.L"])
    model = CensoredESN.from_intervals(np.log(lower.where(lower > 0)).fillna(-np.inf), np.log(upper))
    with pytest.warns(ConvergenceWarning, match="information is singular"):
        assert np.isnan(model.fit(penalty="azzalini").bse["lam"])


@pytest.mark.parametrize("slack", [0.0, 0.2])
@pytest.mark.parametrize("shape", [{}, {"lam": 0}, {"lam": -3}, {"tau": "free"}])
@pytest.mark.parametrize("penalty", [None, "azzalini"])
def test_intervals_that_one_line_meets(penalty, shape, slack):
    lower, upper = np.array([[0, 1, 1, 2, 2, 4, 5, 5, 6, 6], [2, 2, 2, 3, 3, 6, 6, 6, 7, 7.0]])
    exog = np.column_stack([np.ones(10), np.arange(10) >= 5])
    with pytest.warns(ConvergenceWarning, match="sigma goes to 0") as caught:
        results = CensoredESN.from_intervals(lower - slack, upper, exog, **shape).fit(penalty=penalty)
    assert len(caught) == 1 and results.mle_retvals["status"] == "sigma" and np.isnan(results.bse).all()
    assert CensoredESN.from_intervals(lower + 0.1, upper, exog, lam=0).fit().converged


@pytest.mark.parametrize("p", [2, 3])
def test_one_response_of_several_that_a_line_meets(p):
    lower, upper, exog = mixed(0, 60, np.ones(p))
    lower[:, -1] = 3 * exog[:, 1] - np.arange(60) % 3 / 2  # touched from above, from below, or crossed
    upper[:, -1] = lower[:, -1] + 1
    with pytest.warns(ConvergenceWarning, match=f"sigma goes to 0.*'y{p}'"):
        CensoredESN.from_intervals(lower, upper, exog, lam=0).fit()


def test_lam_diverges_with_many_responses_and_the_penalty_cures_it():
    model = CensoredESN.from_intervals(*panel(n=40, p=6))
    with pytest.warns(ConvergenceWarning, match='lam diverges.*penalty="azzalini"'):
        results = model.fit()
    penalised = model.fit(penalty="azzalini")
    assert np.isnan(results.bse).all() and np.isfinite(penalised.bse).all()
    assert results.llf > penalised.llf


def test_a_maximum_where_sigma_is_singular():
    """The third response is only ever seen to be above or below a limit, and the first two tell which."""
    y, _ = simulated(0, 60, [0, 0])
    high, limits = y.sum(axis=1) > np.tile([2.0, 4.0], 30), np.tile([2.0, 4.0], 30)
    lower = np.column_stack([np.floor(y), np.where(high, limits, -np.inf)])
    upper = np.column_stack([np.floor(y) + 1, np.where(high, np.inf, limits)])
    with pytest.warns(ConvergenceWarning, match="maximum lies where Sigma is singular"):
        results = CensoredESN.from_intervals(lower, upper, lam=0).fit()
    assert np.linalg.eigvalsh(results.Sigma)[0] < 1e-3 and np.isfinite(results.bse).all()


@pytest.mark.parametrize(("lam", "method"), [([3], "em"), ([3], "bfgs"), ([3], "em-only"), ([2, 1, 1], "em-only")])
def test_steps_are_counted_by_kind(lam, method):
    model = CensoredESN.from_intervals(*mixed(0, 200, lam))
    results = model.fit(method=method)
    steps = {kind: results.mle_retvals[f"{kind.lower()}_steps"] for kind in ("EM", "BFGS", "Newton")}
    assert sum(steps.values()) == results.mle_retvals["iterations"] == len(results.llf_history) - 1
    assert (steps["EM"] > 0, steps["BFGS"] + steps["Newton"] > 0) == (method != "bfgs", method != "em-only")
    assert "Steps: " + ", ".join(f"{count} {kind}" for kind, count in steps.items() if count) in said(results)
    assert results.converged and results.llf == pytest.approx(model.fit().llf, abs=1e-5)


def test_em_alone_reaches_a_general_optimisers_maximum_and_fails_without_its_m_step(monkeypatch):
    y = stats.skewnorm.rvs(3, size=300, random_state=0)
    best = optimize.minimize(stats.skewnorm.nnlf, [3, 0, 1], (y,), method="Nelder-Mead", tol=1e-10)
    model = CensoredESN(y)
    assert model.fit(method="em-only").llf == pytest.approx(-best.fun, abs=1e-8)
    monkeypatch.setattr(type(model._problem), "m_step", lambda self, iterate, penalised: iterate.parameters)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert model.fit(method="em-only").llf < -best.fun - 0.1


def test_an_unbounded_likelihood_names_its_responses():
    y, _ = simulated(0, 50, np.zeros(3))
    with pytest.raises(ValueError, match=r"singular.* among \['y1', 'y3', 'y4'\] fit all 50 row"):
        CensoredESN(np.column_stack([y, y[:, 0] - y[:, 2]]), lam=0).fit()
