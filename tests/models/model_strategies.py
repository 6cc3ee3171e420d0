"""Simulated studies for every model, and Hypothesis strategies that draw them. Only the public interface is used."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, settings
from hypothesis import strategies as st

from esndist import CensoredESN, CensoredMixedESN

REGRESSIONS = ("one response", "two responses")
MIXED = ("random intercept", "random slope", "serial errors")
RANDOM_TERMS = {
    "uncorrelated slope": "(t || site)",
    "nested": "(1 | site/treated)",
}  # designs that only a formula gives
LIMITS = ("left", "right", "both sides", "two laboratories")
CENSORING = (*LIMITS, "intervals", "none")

# A small sample rightly draws warnings. A RuntimeWarning or an AccuracyWarning remains an error.
allow_cautions = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning",
    "ignore::statsmodels.tools.sm_exceptions.ValueWarning",
)


EFFORT = settings().max_examples / settings.get_profile("quick").max_examples


def examples(count):
    """Settings for `count` examples in the default profile, and for proportionally more in a longer one."""
    return settings(max_examples=math.ceil(count * EFFORT))


def for_both_models(regressions=REGRESSIONS, mixed=MIXED):
    return pytest.mark.parametrize("designs", [regressions, mixed], ids=["regression", "mixed"])


for_the_simplest_designs = for_both_models(["one response"], ["random intercept"])


@dataclass(frozen=True)
class Study:
    """How a data set is simulated, and the model for it.

    `table` has the covariates `x`, `zone`, `treated`, `doses` and `t`, and the group `site`. For each response, such
    as `y`, it has the recorded value, its bounds `y_low` and `y_high`, and its limits `y_left` and `y_right`.
    """

    design: str = "one response"
    size: int = 24  # of groups; each has three to five rows
    censoring: str = "left"
    share: float = 0.2  # of censored values
    true_lam: float = 3.0
    true_nu: float = math.inf
    unit: float = 1.0
    origin: float = 0.0  # in units; a response that is modelled by its logarithm has none
    log: bool = False
    lam: float | str = "free"
    nu: float | str = math.inf
    seed: int = 0

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def is_mixed(self):
        return self.design in (*MIXED, *RANDOM_TERMS)

    @property
    def model_class(self):
        return CensoredMixedESN if self.is_mixed else CensoredESN

    @property
    def responses(self):
        return ["y", "z"] if self.design == "two responses" else ["y"]

    @property
    def has_mean(self):
        return not self.log or self.nu == math.inf

    def in_units(self, standard):
        """Values of the response, from those of order 1 in which it is simulated."""
        standard = np.asarray(standard, dtype=float)
        return self.unit * (np.exp(standard / 2) if self.log else self.origin + standard)

    def on_model_scale(self, values):
        return np.log(values) if self.log else values

    @cached_property
    def table(self):
        rng = np.random.default_rng(self.seed)
        visits = rng.integers(3, 6, self.size)
        site, n = np.repeat(np.arange(self.size), visits), visits.sum()
        table = pd.DataFrame(
            {
                "site": [f"s{i:02d}" for i in site],
                "t": np.concatenate([np.arange(count) for count in visits]) + rng.uniform(0, 0.5, n),
                "x": rng.uniform(0.5, 3, n),
                "zone": rng.permutation(np.resize(list("abc"), n)),
                "treated": rng.permutation(np.resize([0.0, 1.0], n)),
                "doses": rng.integers(0, 5, n).astype(float),
            },
            index=[f"r{i}" for i in range(n)],
        )
        mean = 0.6 * table.x.to_numpy() + 0.4 * (table.zone == "b").to_numpy() - 1
        for name, errors in zip(self.responses, self._errors(rng, site, table), strict=True):
            for suffix, standard in self._censored(rng, mean + errors).items():
                table[name + suffix] = np.where(np.isinf(standard), standard, self.in_units(standard))
        return table

    def _errors(self, rng, site, table):
        t, treated = table.t.to_numpy(), table.treated.to_numpy(int)
        n, count = len(site), self.size if self.is_mixed else len(site)
        skewed = (self.true_lam * np.abs(rng.normal(size=count)) + rng.normal(size=count)) / np.hypot(1, self.true_lam)
        spread = (
            np.ones(count) if self.true_nu == math.inf else np.sqrt(self.true_nu / rng.chisquare(self.true_nu, count))
        )
        noise = rng.normal(size=n)
        if not self.is_mixed:
            return [1.5 * skewed * spread, (0.6 * skewed + noise) * spread][: len(self.responses)]
        if self.design == "serial errors":
            for i in np.flatnonzero(site[1:] == site[:-1]) + 1:
                rho = 0.5 ** (t[i] - t[i - 1])
                noise[i] = rho * noise[i - 1] + math.sqrt(1 - rho**2) * noise[i]
        slopes = 0.4 * rng.normal(size=count) * (self.design in ("random slope", "uncorrelated slope"))
        if self.design == "nested":
            noise += 1.5 * rng.normal(size=(count, 2))[site, treated]
        return [(1.5 * skewed[site] + slopes[site] * t + 0.5 * noise) * spread[site]]

    def _censored(self, rng, latent):
        def cut(share):
            """Halfway between two values, so that none lies on a limit."""
            return np.quantile(latent, (math.floor(share * len(latent)) + 0.5) / (len(latent) - 1))

        n = len(latent)
        left, right = np.full(n, -np.inf), np.full(n, np.inf)
        if self.censoring == "left":
            left[:] = cut(self.share)
        elif self.censoring == "right":
            right[:] = cut(1 - self.share)
        elif self.censoring == "both sides":
            left[:], right[:] = cut(self.share / 2), cut(1 - self.share / 2)
        elif self.censoring == "two laboratories":
            left[:] = rng.choice([cut(0.6 * self.share), cut(1.3 * self.share)], n)
        value = np.clip(latent, left, right)
        low, high = np.where(latent < left, -np.inf, value), np.where(latent > right, np.inf, value)
        if self.censoring == "intervals":
            rounded = rng.random(n) < self.share
            low, high = np.where(rounded, np.floor(latent), low), np.where(rounded, np.floor(latent) + 1, high)
        return {"": value, "_low": low, "_high": high, "_left": left, "_right": right}

    def columns(self, suffix="", table=None):
        """A column for each response, with the shape that a model gives to its predictions."""
        values = (self.table if table is None else table)[[name + suffix for name in self.responses]].to_numpy()
        return values[:, 0] if len(self.responses) == 1 else values

    @property
    def shape(self):
        lam = (
            [self.lam, 0.0]
            if self.lam not in (0, "free") and self.design in ("two responses", "random slope")
            else self.lam
        )
        return {"lam": lam, "nu": self.nu, "log": self.log}

    @property
    def grouping(self):
        """The arguments of `from_formula` that make the model a mixed one."""
        extra = {"random slope": {"re_formula": "~ t"}, "serial errors": {"correlation": "car1", "time": "t"}}
        return {"groups": "site", **extra.get(self.design, {})} if self.design in MIXED else {}

    def from_formula(self, formula, table, **options):
        formula += f" + {RANDOM_TERMS[self.design]}" if self.design in RANDOM_TERMS else ""
        return self.model_class.from_formula(formula, table, **self.shape | self.grouping | options)

    def model(self, terms="x + zone", table=None, **options):
        table = self.table if table is None else table
        if self.censoring == "intervals":
            responses = [f"interval({name}_low, {name}_high)" for name in self.responses]
            return self.from_formula(f"{' + '.join(responses)} ~ {terms}", table, **options)
        limits = {side: self.columns(f"_{side}", table) for side in ("left", "right")}
        if self.censoring != "two laboratories":
            limits = {side: cells[0] for side, cells in limits.items()}
        limits = {side: cells for side, cells in limits.items() if np.isfinite(cells).any()}
        return self.from_formula(f"{' + '.join(self.responses)} ~ {terms}", table, **limits | options)

    def fit(self, terms="x + zone", table=None, **options):
        """With the penalty where `lam` would diverge, which is the mixed model's default."""
        if table is None and not options:
            return _shared_fit(self, terms)
        return self.model(terms, table, **options).fit(penalty="auto")

    def arrays(self, table=None):
        """The arguments that follow the response when the model of ``x + zone`` is made from arrays."""
        table = self.table if table is None else table
        ones = np.ones(len(table))
        arrays = {"exog": np.column_stack([ones, table.zone == "b", table.zone == "c", table.x])}
        if self.is_mixed:
            arrays["groups"] = np.array(table.site, dtype=str)
        if self.design == "random slope":
            arrays["exog_re"] = np.column_stack([ones, table.t])
        if self.design == "serial errors":
            arrays |= {"correlation": "car1", "time": np.array(table.t)}
        return arrays

    def own_group(self):
        """The arguments of a prediction for each row's own group, or none for a regression."""
        return {"groups": "site"} | ({"time": "t"} if self.design == "serial errors" else {}) if self.is_mixed else {}

    def new_rows(self, count=3):
        """Rows of some fitted groups, at times between the visits and with other covariates."""
        rows = self.table.iloc[:: len(self.table) // count].iloc[:count]
        return rows.assign(x=np.linspace(0.7, 3.2, count), t=np.floor(rows.t) + 0.75).set_axis(range(count))


@lru_cache(maxsize=256)
def _shared_fit(study, terms):
    """Hypothesis begins every test with the same simplest study."""
    return study.model(terms).fit(penalty="auto")


seeds = st.integers(0, 2**32 - 1)
units = st.sampled_from([7.0, 1e-4, 0.03, 1e5])
probabilities = st.floats(0.02, 0.98)
alphas = st.floats(0.02, 0.3)


def studies(designs, *, refitted=False, **given):
    """Studies of these designs. A field of `Study` may be given as a value or as a strategy.

    The default profile leaves to a longer one the shapes and sizes that are slow to fit, unless they are given. More
    count as slow if the study is to be `refitted` many times, as for a profile.
    """

    def affordable(study):
        simpler = {}
        if refitted or study.design in ("random slope", "serial errors"):
            simpler = {
                "lam": 0 if study.is_mixed or study.lam == 0 else 2.0,
                "nu": math.inf,
                "size": min(study.size, 16),
            }
        elif study.design == "two responses" or (study.lam == "free" and study.is_mixed):
            simpler = {"nu": math.inf}
        return study if EFFORT > 1 else study.but(**{name: simpler[name] for name in simpler.keys() - given.keys()})

    fields = {
        "design": st.just(designs[0]) | st.sampled_from(designs),
        "size": st.integers(14, 24),
        "censoring": st.sampled_from(CENSORING),
        "share": st.floats(0.1, 0.45),
        "true_lam": st.sampled_from([3.0, 0.0, -1.5, -4.0, 8.0]),
        "true_nu": st.sampled_from([math.inf, 4.0]),
        "unit": st.just(1.0) | units,
        "origin": st.sampled_from([0.0, -20.0, 300.0]),
        "log": st.booleans(),
        "lam": st.sampled_from(["free", 0, 0, -2.0]),
        "nu": st.sampled_from([math.inf, math.inf, math.inf, 5.0]),
        "seed": seeds,
    }
    given = {name: value if isinstance(value, st.SearchStrategy) else st.just(value) for name, value in given.items()}
    return st.builds(Study, **fields | given).map(affordable)


def is_regular(results):
    """Whether the fit is at a maximum inside the parameter space, with every standard error and no warning."""
    return results.converged and not results.mle_retvals["messages"] and np.isfinite(results.bse).all()


def regular(results):
    """Keep only the examples whose fit is regular."""
    assume(is_regular(results))
    return results


def assert_close(actual, expected, tolerance):
    """Finite, of one shape, and within an absolute `tolerance`, which may differ from entry to entry."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.shape == expected.shape or not expected.shape
    assert (np.abs(actual - expected) <= np.asarray(tolerance)).all(), f"{actual} is not {expected} within {tolerance}"


def llf_tolerance(*fits):
    return 1e-5 + 2 * sum(fit.mle_retvals["llf_error"] for fit in fits)


def assert_same_fit(actual, expected):
    """To a small part of a standard error."""
    assert_close(actual.llf, expected.llf, llf_tolerance(actual, expected))
    assert_close(actual.params, expected.params, 2e-3 * expected.bse)
    assert_close(actual.bse, expected.bse, 5e-3 * expected.bse)


def differences(function, params, steps):
    """The derivatives of `function` by central differences, with the parameter on the last axis."""
    params, steps = np.asarray(params), np.asarray(steps)
    changes = [np.asarray(function(params + step)) - np.asarray(function(params - step)) for step in np.diag(steps)]
    return np.stack(changes, axis=-1) / (2 * steps)


def assert_nested(estimate, narrow, wide):
    """Intervals with their ends on the last axis."""
    estimate, narrow, wide = np.asarray(estimate), np.asarray(narrow), np.asarray(wide)
    ends = np.stack([wide[..., 0], narrow[..., 0], estimate, narrow[..., 1], wide[..., 1]])
    assert (ends[:-1] <= ends[1:]).all(), ends
    assert (narrow[..., 0] < narrow[..., 1]).all()
    assert ((wide[..., 0] < narrow[..., 0]) | (narrow[..., 1] < wide[..., 1]) | np.isinf(wide).any(axis=-1)).all()
