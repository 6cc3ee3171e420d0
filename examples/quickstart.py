"""An introduction to esndist: the paper's hard example, tail risk in US quarterly data, and a censored fit."""

import time

import numpy as np
import pandas as pd
import statsmodels.api as sm

from esndist import TESN, CensoredESN


def timed(compute):
    """The result, and the milliseconds that it takes once its modules have been imported."""
    compute()
    start = time.perf_counter()
    return compute(), 1e3 * (time.perf_counter() - start)


def mean_and_cov(*arguments, **limits):
    X = TESN(*arguments, **limits)
    return X, X.mean(), X.cov()


print("1. Section 4 of the paper: a bivariate normal, nine standard deviations out")
(X, mean, cov), ms = timed(lambda: mean_and_cov([0, 0], [[1, -0.5], [-0.5, 1]], a=[-20, -10], b=[-9, 10]))
with np.printoptions(precision=9):
    print(f"mean {mean}\ncov\n{cov}\nmass {X.mass():.3e}, error {X.error_estimate():.0e} sd, {ms:.2f} ms\n")

print("2. Quarterly US growth in percent, 1959-2009 (statsmodels' macrodata), when GDP falls")
growth = 100 * np.log(sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]).diff().dropna()
fit, fit_ms = timed(lambda: CensoredESN(growth).fit())
falls = [0, np.inf, np.inf]
(X, mean, cov), ms = timed(lambda: mean_and_cov(np.asarray(fit.beta)[0], fit.Sigma, fit.lam, b=falls))
seen = growth[growth.realgdp <= 0]
table = pd.DataFrame(cov, growth.columns, growth.columns).add_prefix("cov ")
table.insert(0, "mean", mean)
table.insert(0, "sample mean", seen.mean())
print(table.round(3))
print(f"P(GDP falls) {X.mass():.3f}; in the sample {len(seen) / len(growth):.3f}")
print(f"skew-normal fit {fit_ms:.0f} ms, tail moments {ms:.2f} ms\n")

print("3. Time spent in affairs (Fair 1978; statsmodels' fair), on a log(1 + y) scale and censored at zero")
fair = sm.datasets.fair.load_pandas().data
formula = "np.log1p(affairs) ~ rate_marriage + age + yrs_married + religious"
tobit, tobit_ms = timed(lambda: CensoredESN.from_formula(formula, fair, left=0, lam=0).fit())
skew, skew_ms = timed(lambda: CensoredESN.from_formula(formula, fair, left=0).fit())
print(skew.summary())
for name, results, ms in ("Tobit", tobit, tobit_ms), ("skew", skew, skew_ms):
    print(f"{name:6} log-likelihood {results.llf:.2f}, AIC {results.aic:.2f}, {ms:.0f} ms")
