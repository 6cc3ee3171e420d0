"""Calls that between them run every kernel, for tests that compare processes."""

import json

import numpy as np

import esndist
from esndist.runtime import library


def equicorrelated(p, rho=0.4):
    return rho + (1 - rho) * np.eye(p)


def first_calls():
    X = esndist.TESN([0, 1], [[1, 0.5], [0.5, 2]], [3, -1], 0.5, a=[0, -np.inf], b=[2, 1])
    return {"cov": X.cov(), "draws": X.rvs(5, random_state=0)}


def distributions():
    TESN, ESN = esndist.TESN, esndist.ESN
    results = first_calls() | {
        "variances": TESN(np.linspace(-3, 3, 50), 1, 2, a=0).var(),
        "quantiles": ESN(0, 1, 3, -1).ppf([1e-9, 0.3, 0.99]),
        "univariate draws": TESN(0, 1, 2, a=0.5, b=1).rvs(5, random_state=0),
        "expectation": TESN(0, 1, 2, a=0.5).expect(np.sin),
        "thin lattice": TESN(0, equicorrelated(12), 0.3, a=1, b=1.01).cov(),
        "strong lattice": TESN(0, equicorrelated(12, 0.9), 0.3, a=[-1] * 11 + [1], b=[2] * 11 + [1.01]).cov(),
        "far tail": TESN(0, equicorrelated(3), 1, a=20).cov(),
        "product moment": TESN(0, equicorrelated(3), 1, a=0, b=2).moment([2, 1, 3]),
        "t": esndist.TEST(0, equicorrelated(2), 1, 0.5, a=0, b=2, nu=4).cov(),
        "lattice product moment": TESN(0, equicorrelated(8), 1, a=0, b=2).moment([2, 1, 0, 0, 0, 1, 1, 1]),
    }
    for rho in 0.1, 0.7:
        results[f"lattice {rho}"] = TESN(0, equicorrelated(20, rho), 0.3, a=-1, b=1).cov()
        results[f"lattice, far out {rho}"] = TESN(0, equicorrelated(12, rho), 0.3, a=30).cov()
        results[f"lattice, tight {rho}"] = TESN(0, equicorrelated(12, rho / 7), 0.1, a=-1, b=1, tol=2e-6).cov()
    return results


def fits():
    random = np.random.default_rng(0)
    y, groups = random.gamma(3, size=(60, 4)) + random.normal(size=(60, 1)), np.arange(60) // 4
    models = {
        "one response": esndist.CensoredESN(y[:, 0], left=1.5, lam=2),
        "two responses": esndist.CensoredESN(y[:, :2], left=1.5, lam=0),
        "four responses": esndist.CensoredESN(y, left=1.5, lam=0),
        "mixed": esndist.CensoredMixedESN(y[:, 0] + y[groups, 1], np.ones(60), groups, left=4, lam=0),
    }
    table = {"y": y[:, 0] + y[groups, 1] + y[np.arange(60) % 5, 2], "a": groups, "b": np.arange(60) % 5}
    crossed = esndist.CensoredMixedESN.from_formula("y ~ (1 | a) + (1 | b)", table, left=7, lam=0).fit()
    in_groups = crossed.predict(which="quantile", q=0.9, groups=["a", "b"])
    return {name: model.fit().llf for name, model in models.items()} | {"crossed": [crossed.llf, *in_groups]}


def report(results):
    values = {name: np.ravel(value).tolist() for name, value in results.items()}
    print(json.dumps({"instruction set": library.instruction_set(), "results": values}))
