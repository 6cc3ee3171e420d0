"""Tables with several grouping factors, and their likelihood from dense matrices, apart from the model's code."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

from esndist import TESN, CensoredMixedESN


def table(seed=0, sites=8, wells=3, labs=4, n=120, sds=(1.0, 0.7, 0.8), skewed=False):
    """Wells nest in sites, and laboratories cross both. The groups are unbalanced, and `t` is distinct in a site."""
    random = np.random.RandomState(seed)  # whose stream is fixed for good
    site, well = np.arange(n) % sites, random.randint(wells, size=n)
    site[3 * sites :] = random.randint(sites, size=n - 3 * sites)
    data = pd.DataFrame({"site": site, "well": well, "lab": random.permutation(n) % labs, "x": random.normal(size=n)})
    data["t"], data["arm"] = data.groupby("site").cumcount() * 1.0, site % 2
    of_site = (random.exponential(size=sites) - 1) if skewed else random.normal(size=sites)
    effects = [of_site[site], random.normal(size=(sites, wells))[site, well], random.normal(size=labs)[data["lab"]]]
    slopes = 0.4 * random.normal(size=sites)[site] * data["x"]
    return data.assign(y=1 + 0.5 * data["x"] + np.dot(sds, effects) + slopes + 0.6 * random.normal(size=n))


def model(terms, data=None, censored=0.0, fixed="y ~ x", **options):
    data = table() if data is None else data
    left = data["y"].quantile(censored) if censored else None
    return CensoredMixedESN.from_formula(f"{fixed} + {terms}", data, **{"lam": 0, "left": left} | options)


def loadings(fit):
    """For each grouping factor, the dense design of its effects, level by level."""
    data, blocks = fit.model._data, []
    for factor in range(data.n_factors):
        (codes, labels), covariates = data.levels(factor), data.exog_re[:, np.array(data.re_factors) == factor]
        blocks.append((np.eye(len(labels))[codes][:, :, None] * covariates[:, None]).reshape(len(codes), -1))
    return blocks


def joint_normal(fit):
    """The mean and covariance of the rows and selection variables; the effects' covariance with them, and mean."""
    data, terms, effects = fit.model._data, list(fit.random_terms.values()), fit.re_distribution
    groups, n, design = fit.model.n_groups, len(data.exog), np.hstack(loadings(fit))
    blocks = [np.kron(np.eye(len(term.effects)), term.cov) for term in terms]
    blocks[0] = np.kron(np.eye(groups), effects.Sigma)
    prior, location = block_diag(*blocks), np.zeros(design.shape[1])
    location[: len(blocks[0])] = np.tile(effects.mu, groups)
    values, vectors = np.linalg.eigh(effects.Sigma)
    delta = vectors * np.sqrt(values) @ vectors.T @ fit.lam / np.hypot(1, np.linalg.norm(fit.lam))
    with_selection = np.zeros((len(prior), groups))
    with_selection[: len(blocks[0])] = np.kron(np.eye(groups), delta[:, None])
    errors = np.eye(n)
    if fit.phi is not None:
        errors = (data.groups[:, None] == data.groups) * fit.phi ** np.abs(data.time[:, None] - data.time)
    sds = np.sqrt(fit.scale / (np.ones(n) if data.var_weights is None else data.var_weights))
    rows = design @ prior @ design.T + errors * np.outer(sds, sds)
    cov = np.block([[rows, design @ with_selection], [(design @ with_selection).T, np.eye(groups)]])
    mean = np.append(data.exog @ fit.beta + design @ location, np.zeros(groups))
    return mean, cov, np.hstack([prior @ design.T, with_selection]), location


def given_exact(fit, w=1.0, rows=None):
    """The log density of the exact rows, and the normal vector and box of the rest, at a scale variable w."""
    data, (mean, cov, *_) = fit.model._data, joint_normal(fit)
    groups, skewed = fit.model.n_groups, fit.lam.any()
    lower = np.append(data.lower[:, 0], np.full(groups, 0.0 if skewed else -np.inf))
    upper, cov = np.append(data.upper[:, 0], np.full(groups, np.inf)), cov / w
    used = np.ones(len(mean), dtype=bool) if rows is None else rows
    exact, rest = used & (lower == upper), used & (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    own = cov[np.ix_(exact, exact)]
    slopes = np.linalg.solve(own, cov[np.ix_(exact, rest)]).T
    log_density = stats.multivariate_normal(mean[exact], own).logpdf(lower[exact]) if exact.any() else 0.0
    log_density += skewed * used[-groups:].sum() * np.log(2)
    centre = mean[rest] + slopes @ (lower[exact] - mean[exact])
    left = cov[np.ix_(rest, rest)] - slopes @ cov[np.ix_(exact, rest)]
    return log_density, centre, (left + left.T) / 2, lower[rest], upper[rest]


def dense_loglike(fit, tol=1e-3, w=1.0, rows=None):
    """The log-likelihood, with the box's probability from the distributions' own lattice rules."""
    log_density, centre, cov, lower, upper = given_exact(fit, w, rows)
    if not len(centre):
        return log_density
    return log_density + float(TESN(centre, cov, a=lower, b=upper, tol=tol).log_mass())
