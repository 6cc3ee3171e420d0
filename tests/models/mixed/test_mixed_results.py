"""What the results of a mixed model say, against quadrature, draws and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.text import Text
from mixed_cases import bounds, design, model_of, on_a_line, quietly, visits
from model_cases import FIXTURES
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from esndist import CensoredESN, CensoredMixedESN
from esndist.models.data.tables.packing import pack

TABLE = visits(11, 40, lam=3.0)


@pytest.fixture(scope="module")
def logged():
    return model_of(TABLE, lam=-3.0, log=True).fit()


def rich_table():
    """A table made without random numbers, so that it never changes."""
    i = np.arange(120.0)
    who, t = i // 5, i % 5 + (i % 2) / 4
    y = np.sin(who**2) + np.abs(np.cos(3 * who)) * t / 2 + np.sin(1.1 * i + who**2) / 2 + np.sin(i**2) / 8
    return pd.DataFrame({"who": [f"s{k:.0f}" for k in who], "t": t, "arm": who % 2, "y": np.exp(y), "dose": i % 3 / 9})


def rich_fit():
    """The fit in mixed_format_5.pickle. Never write that file again; add one for each new format."""
    options = {"re_formula": "~ center(t)", "correlation": "car1", "time": "t", "log": True, "offset": "dose"}
    model = CensoredMixedESN.from_formula("y ~ t + C(arm)", rich_table(), groups="who", left=1, lam=[2, 1], **options)
    return model.fit(cov_type="cluster")


@pytest.fixture(scope="module")
def rich():
    return rich_fit()


def posterior(results, rows):
    """A grid of the random intercept, and its weights given these rows."""
    (lower, upper), mean = bounds(TABLE["y"]), design(TABLE) @ results.beta
    b, logs = on_a_line(lower[rows], upper[rows], mean[rows], results.cov_re.item(), results.scale, -3.0, 2001)
    return b, np.exp(logs) / np.exp(logs).sum()


def test_effects_and_imputations_against_quadrature(logged):
    (lower, upper), mean, sigma = bounds(TABLE["y"]), design(TABLE) @ logged.beta, np.sqrt(logged.scale)
    imputed = logged.impute()
    for label, rows in TABLE.groupby("id").indices.items():
        b, weights = posterior(logged, rows)
        assert logged.random_effects[label].item() == pytest.approx(weights @ b, abs=1e-7)
        assert logged.random_effects_cov[label].iloc[0, 0] == pytest.approx(
            weights @ b**2 - (weights @ b) ** 2, abs=1e-7
        )
        for row in rows[lower[rows] < upper[rows]]:
            b, weights = posterior(logged, rows[rows != row])
            mass, tilted = (
                np.diff(stats.norm.cdf([[lower[row]], [upper[row]]], mean[row] + b + s, sigma), axis=0)[0]
                for s in (0, sigma**2)
            )
            expected = weights @ (np.exp(mean[row] + b + sigma**2 / 2) * tilted) / (weights @ mass)
            assert imputed[row] == pytest.approx(expected, rel=1e-6)
    assert_array_equal(imputed[lower == upper], np.exp(lower)[lower == upper])


@pytest.mark.parametrize("labels", [["p0", "p5", "unseen"], None])
def test_predictions_against_quadrature(logged, labels):
    x, sigma = np.array([[1, 0.3, -1.0], [1, 0, 2.0], [1, 1, 0]]), np.sqrt(logged.scale)
    asked = {"linear": {}, "mean": {}, "quantile": {"q": 0.99}, "exceedance": {"threshold": 4}}
    asked |= dict.fromkeys(("observed", "prob_censored"), {"left": 1, "right": 9})  # noqa: RUF024
    found = {which: logged.predict(x, which, groups=labels, **given) for which, given in asked.items()}
    for i, label in enumerate(labels or [None] * 3):
        b, weights = posterior(logged, np.flatnonzero(TABLE["id"] == label))
        distribution, tilted = (stats.lognorm(sigma, scale=np.exp(x[i] @ logged.beta + b + s)) for s in (0, sigma**2))
        assert found["linear"][i] == pytest.approx(x[i] @ logged.beta + weights @ b)
        assert found["mean"][i] == pytest.approx(weights @ distribution.mean())
        assert weights @ distribution.sf(found["quantile"][i]) == pytest.approx(0.01)
        assert found["exceedance"][i] == pytest.approx(weights @ distribution.sf(4))
        assert found["prob_censored"][i] == pytest.approx(weights @ (distribution.cdf(1) + distribution.sf(9)))
        inside = distribution.mean() * (tilted.cdf(9) - tilted.cdf(1))
        assert found["observed"][i] == pytest.approx(weights @ (distribution.cdf(1) + inside + 9 * distribution.sf(9)))


def test_the_population_is_that_of_the_effects_plus_errors(rich):
    new = pd.DataFrame({"t": [0.0, 6.0, np.nan], "arm": 1, "dose": 0.0, "who": ["new", "s3", "s3"]})
    distribution, z = rich.get_distribution(new[:2]), np.c_[[1, 1], new["t"][:2] - rich_table()["t"].mean()]
    assert_allclose(rich.re_distribution.mean(), 0, atol=1e-12)
    assert_allclose(distribution.mean(), rich.predict(new[:2], "linear"))
    assert_allclose(distribution.var(), (z @ rich.cov_re.to_numpy() * z).sum(axis=1) + rich.scale)
    assert_allclose(
        distribution.stats("s") * distribution.std() ** 3, [rich.re_distribution.affine([row]).moment([3]) for row in z]
    )
    assert_allclose(np.log(rich.predict(new, "quantile", q=1e-6)), [*distribution.ppf(1e-6), np.nan], rtol=1e-7)
    given, population = rich.predict(new, groups="who", time="t"), rich.predict(new)
    assert given[0] == pytest.approx(population[0], rel=1e-5) and np.isnan(given[2])
    with pytest.warns(UserWarning, match="Is the column 'who' meant"):
        rich.predict(new, groups="whom")
    assert given[1] != pytest.approx(population[1], rel=0.05)


def test_draws_given_the_data_average_to_the_imputations(rich):
    rng, fitted, censored = np.random.default_rng(0), rich._fitted_rows(rich._results.params), rich_table()["y"] <= 1
    draws = np.hstack([fitted.conditional_draw(rng) for _ in range(300)])[censored]
    z = (draws.mean(axis=1) - rich.impute()[censored]) / draws.std(axis=1) * np.sqrt(300)
    assert np.abs(z).max() < 4 and draws.max() <= 1
    for draw in rich.impute_draws(2, random_state=0):
        assert (draw[censored] < 1).all() and draw[~censored].equals(rich_table()["y"][~censored])


def test_simulated_groups_have_the_fitted_distribution_and_normal_residuals():
    table = visits(0, 300, (4, 4), 2, 3.0, 0.2)
    results = model_of(table, 2, True, 0.0, lam=[4.0, 0.0]).fit()
    draws = np.array([results.simulate(seed) for seed in range(2000)])
    rows = np.flatnonzero(table["id"] == "p0")
    z, t, distribution = design(table)[rows, :2], table["t"].to_numpy()[rows], results.get_distribution()
    cov = z @ results.cov_re @ z.T + results.scale * results.phi ** np.abs(t[:, None] - t)
    assert_allclose(np.cov(draws[:, rows].T), cov, atol=0.12)
    assert stats.kstest(distribution.cdf(draws[:300])[:, rows[0]], "uniform").pvalue > 0.01
    assert stats.skew(((draws - distribution.mean()) / distribution.std()).ravel()) == pytest.approx(
        distribution.stats("s").mean(), abs=0.02
    )
    residuals = (
        model_of(table, 2, True, 0.2, lam=[4.0, 0.0]).fit().resid_quantile(0)[np.lexsort([table["t"], table["id"]])]
    )
    assert np.isnan(residuals).sum() == 1 and stats.kstest(residuals, "norm", nan_policy="omit").pvalue > 0.01
    assert abs(np.nanmean(residuals[1:] * residuals[:-1])) < 0.1


def test_robust_errors_and_the_bootstrap_take_whole_groups():
    """For a covariate that is constant within equal groups, the fit is least squares on the groups' means."""
    table = visits(3, 60, (4, 4), lam=5.0, spread=2.0)
    table["x"], site = table.groupby("id")["x"].transform("first"), table["id"].str[-1]
    model, means = CensoredMixedESN.from_formula("y ~ x", table, groups="id", lam=0), table.groupby("id").mean()
    peer = sm.OLS.from_formula("y ~ x", means)
    results = model.fit(cov_type="HC0")
    assert_allclose(results.bse_fe, peer.fit(cov_type="HC0").bse, rtol=0.03)
    assert_allclose(model.fit(cov_type="cluster").bse, results.bse * np.sqrt(60 / 59))
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": site})
    by_site = peer.fit(cov_type="cluster", cov_kwds={"groups": means.index.str[-1].astype(int)})
    assert_allclose(clustered.bse_fe, by_site.bse, rtol=0.05)
    assert_allclose(results.bootstrap(60, random_state=0).bse, results.bse, rtol=0.3)
    assert clustered.bootstrap(3, random_state=0).n_failed == 0
    with pytest.raises(ValueError, match="all the rows of each of the model's groups in one cluster"):
        model.fit(cov_type="cluster", cov_kwds={"groups": table["t"]})
    with pytest.raises(ValueError, match="for independent rows"):
        model.fit(cov_type="HC3")


def test_intervals_of_predictions_and_effects():
    table = visits(5, 30, (4, 4))
    results = CensoredMixedESN.from_formula("y ~ t + x", table, groups="id", left=0, lam=0).fit()
    origin = pd.DataFrame({"t": [0.0], "x": 0.0})
    prediction, in_group = results.get_prediction(origin), results.get_prediction(origin, groups="p1")
    assert_allclose(prediction.conf_int()[0], results.conf_int().iloc[0])
    uncorrected, corrected = results.profile("Intercept").conf_int(), prediction.conf_int(method="profile")[0]
    assert 1 < np.ptp(corrected) / np.ptp(uncorrected) < 1.05
    assert 1 < in_group.se[0] ** 2 / results.random_effects_cov["p1"].iloc[0, 0] < 1.3
    assert_array_equal(pickle.loads(pickle.dumps(in_group)).conf_int(side="upper"), in_group.conf_int(side="upper"))
    spread = np.sqrt(results.cov_re.iloc[0, 0] + results.scale)
    seen = stats.norm.cdf(results.predict() / spread).mean()
    assert_allclose(results.get_margeff().margeff, results.beta[1:] * seen)
    assert results.get_prediction(which="prob_censored", average=True).predicted == pytest.approx(1 - seen)
    assert results.t_test("x = 0").sd.item() == pytest.approx(results.bse["x"])


@pytest.mark.parametrize("name", ["x2", "x_re1 Var", "scale", "phi"])
def test_a_profile_falls_as_the_information_says(name):
    results = model_of(visits(0, 80, (5, 5), phi=0.1), car1=True, share=0.0, lam=0).fit()
    index = results.model.exog_names.index(name)
    profile = results.profile(name, results.params[index] + results.bse[index] * np.array([-0.1, 0.1]))
    assert profile.deviance.mean() == pytest.approx(0.01, rel=0.03)


def test_nested_models():
    def fit(text="y ~ t", groups="id", lam=0, **options):
        return quietly(CensoredMixedESN.from_formula(text, TABLE, groups=groups, left=0, lam=lam, **options))

    small, slope = fit(), fit(re_formula="~ t")
    assert slope.compare_lr_test(small)[2] == 2
    assert fit(correlation="car1", time="t").compare_lr_test(small)[2] == 1
    assert 0 < fit(lam="free").compare_lr_test(small, nrep=3, random_state=0)[1] <= 1
    assert small.llnull == pytest.approx(fit("y ~ 1").llf)
    for other in fit(re_formula="~ 0 + x"), fit(groups=TABLE["id"].str[-1]), fit(correlation="car1", time="t"):
        with pytest.raises(ValueError, match="groups, exog_re or time lie outside"):
            slope.compare_lr_test(other)


def test_the_summary(rich):
    words = " ".join(rich.summary().as_text().split())
    counts = f"y {(rich_table()['y'] > 1).sum()} {(rich_table()['y'] <= 1).sum()} 0 0 0"
    for part in ("No. Groups: 24", "Max. group size: 5", "CAR(1)", "who x center(t) Cov", "phi", counts, "24 clusters"):
        assert part in words


def test_saved_results_open_whole(rich, tmp_path):
    rich.save(tmp_path / "fit.pickle")
    loaded, stored, new = (
        rich.load(tmp_path / "fit.pickle"),
        rich.load(FIXTURES / "mixed_format_5.pickle"),
        rich_table()[7:12],
    )
    assert loaded.summary().as_text() == rich.summary().as_text()
    assert stored.model.loglike(stored.params) == pytest.approx(stored.llf, abs=0.01) == rich.llf
    for other, tolerance in (loaded, 1e-12), (stored, 1e-2):
        pd.testing.assert_series_equal(other.bse, rich.bse, rtol=5 * tolerance)
        pd.testing.assert_series_equal(other.random_effects["s2"], rich.random_effects["s2"], rtol=tolerance)
        asked = {"groups": "who", "time": new["t"] + 0.5}
        assert_allclose(other.predict(new, **asked), rich.predict(new, **asked), rtol=tolerance)


def timed_prediction(results):
    """The prediction from `rich_fit` that prediction_format_5.pickle holds."""
    new = rich_table()[:3].assign(who=["s0", "s0", "new"])
    return results.get_prediction(new, "quantile", q=0.9, groups="who", time=[0.5, 5, 0])


def test_stored_predictions_open(rich):
    """Format 4 had no times, and limits from the standard error alone. Format 3 had no random effects."""
    fresh = timed_prediction(rich)
    for content, tolerance in ((FIXTURES / "prediction_format_5.pickle").read_bytes(), 0.02), (pickle.dumps(fresh), 0):
        assert_allclose(pickle.loads(content).summary_frame(0.1), fresh.summary_frame(0.1), rtol=tolerance)
    stored = pickle.loads((FIXTURES / "prediction_format_4.pickle").read_bytes())
    with pytest.warns(UserWarning, match="Pass time="):
        fresh = rich.get_prediction(rich_table()[:2], groups="who")
    assert_allclose([stored.predicted, stored.se], [fresh.predicted, fresh.se], rtol=0.02)
    assert_allclose(stored.conf_int(), [[0.704475, 2.322253], [1.118782, 4.082808]], rtol=1e-6)
    old = CensoredESN([1, 1, 2, 3, 3.5, 4, 6, 9], left=1, lam=0, log=True).fit().get_prediction([1])
    state = old._state()
    del state["question"][1]["random"], state["question"][1]["time"], state["own"]
    loaded = type(old).__new__(type(old))
    loaded.__setstate__({"format": 3} | {key: pack(value) for key, value in state.items()})
    assert_allclose(loaded.conf_int(), old.conf_int())


def test_the_plots_show_the_fit(rich):
    table = rich_table()
    (ax,), rows = rich.plot_trajectories(groups=["s2"]).axes, table["who"] == "s2"
    curves, points = (
        {line.get_label(): line.get_xydata() for line in ax.lines},
        {c.get_label(): c for c in ax.collections},
    )
    with pytest.warns(UserWarning, match="Pass time="):
        in_group = rich.predict(None, "linear", groups="who")
    assert_allclose(curves["group's fit"], np.c_[table["t"], np.exp(in_group)][rows])
    assert_allclose(points["left-censored"].get_offsets(), table.assign(y=1)[rows & (table["y"] <= 1)][["t", "y"]])
    assert ax.get_yscale() == "log" and len(rich.plot_trajectories("t").axes) == 12
    first, _, joint = rich.plot_random_effects().axes
    x, density = first.lines[0].get_data()
    assert_allclose(density, rich.re_distribution.marginal([0]).pdf(x[:, None]))
    assert_allclose(joint.collections[-1].get_offsets(), list(rich.random_effects.values()))
    assert len(rich.plot_diagnostics(random_state=0).axes) == 3 and len(rich.plot_distribution().axes) == 1
    with pytest.raises(ValueError, match=r"labels of fitted groups.*\['nobody'\]"):
        rich.plot_trajectories(groups=["s1", "nobody"])


def test_the_trajectories_say_how_many_groups_they_show(rich):
    assert rich.plot_trajectories().get_suptitle() == "12 of 24 groups"
    assert rich.plot_trajectories(groups=["s1", "s2"]).get_suptitle() == "2 of 24 groups"


def test_a_variance_of_zero_is_said_and_not_drawn():
    """The groups' means differ less than their errors explain, and rise in the order c, a, d, b."""
    table = pd.DataFrame({"id": np.repeat(list("abcd"), 4), "t": [-1.5, -0.5, 0.5, 1.5] * 4})
    table["y"] = np.tile([1, -1, -1, 1], 4) + np.repeat([0.02, 0.04, 0.01, 0.03], 4)
    results = quietly(CensoredMixedESN.from_formula("y ~ t", table, groups="id", lam=0))
    figure, (ax,) = results.plot_trajectories(), results.plot_random_effects().axes
    assert [panel.get_title() for panel in figure.axes] == list("cadb") and "no variance" in figure.get_suptitle()
    assert [line.get_label() for line in figure.axes[0].lines] == ["population"]
    assert not ax.lines and not ax.patches and "estimated as 0" in ax.texts[0].get_text()
    table["y"] += table["t"] * np.repeat([3, -2, 1, -4], 4)
    sloped = quietly(CensoredMixedESN.from_formula("y ~ t", table, groups="id", re_formula="~ t", lam=0))
    assert [bool(panel.patches) for panel in sloped.plot_random_effects().axes] == [False, True]
    assert [panel.get_title() for panel in sloped.plot_trajectories().axes] == list("cadb")


def test_a_dollar_in_a_name_is_not_mathematics():
    odd = r"$\nope{$"
    y, labels, z = TABLE["y"].rename(odd), odd + TABLE["id"], pd.DataFrame({odd: 1.0, odd + "t": TABLE["t"]})
    results = quietly(CensoredMixedESN(y, None, labels, z, lam=0))
    x = (odd + (TABLE["t"] > 0).astype(str)).rename(odd)
    for figure in results.plot_trajectories(x, labels[:1]), results.plot_random_effects():
        figure.canvas.draw()
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert {text.count(r"\$") for text in texts if "nope" in text} == {2}


def test_new_rows_need_their_exog_re_only_where_it_matters():
    z = np.c_[np.ones(len(TABLE)), np.cos(TABLE["x"])]
    results = quietly(CensoredMixedESN(TABLE["y"].to_numpy(), design(TABLE), TABLE["id"].to_numpy(), z, lam=0))
    assert_allclose(results.predict(design(TABLE)), design(TABLE) @ results.beta)
    assert_allclose(results.predict(design(TABLE), groups=TABLE["id"], exog_re=z), results.fittedvalues)
    with pytest.raises(ValueError, match="pass exog_re="):
        results.predict(design(TABLE), groups=TABLE["id"])
