"""Panel (grouped) data, standardised and in an order that depends on neither the labels nor the rows' order."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...runtime.arrays import Array, Ints
from ..data.dataset import Data
from ..data.groups.factors import crossed_factors
from ..data.groups.grouping import group_counts
from ..likelihood.basis import orthonormal
from ..likelihood.lattice_rules import THIN
from ..likelihood.sample import Sample
from .e_step import lattice, quadrature
from .e_step.choice import integrator_for
from .e_step.groups import CensoringPattern, GroupInputs, GroupIntegrator
from .e_step.levels import Levels
from .e_step.propagation import PropagationGroups
from .identification import surplus_rows
from .parameters import MixedParameters

MOST_EFFECTS = 20  # the most random effects; their covariance then has 210 parameters


class Panel:
    """Rows sorted by group and time, with orthonormal covariates `x` of the fixed and `x_re` of the random effects.

    The groups are the levels of the first grouping factor, whose `q` effects come first among all `n_effects`. The
    covariates are orthonormal within each random term, and `same_term` marks the pairs of effects that may correlate.

    `rows` and `groups` give the data's index of each. Coefficients u of `x_re` are the effects ``to_effects @ u``.
    A response is a standardised residual from a pooled fit. It lies within ``anchor + [lower, upper]``, where `anchor`
    is its exact value, or else the point of its interval that is nearest to that fit.
    """

    def __init__(self, data: Data) -> None:
        assert data.groups is not None and data.exog_re is not None
        self.factors, terms = np.array(data.re_factors), np.array(data.re_terms)
        self.q, self.n_effects, self.same_term = data.re_factors.count(0), len(terms), terms[:, None] == terms
        if self.n_effects > MOST_EFFECTS:
            raise ValueError(
                f"exog_re, re_formula or the random terms give {self.n_effects} random effects, whose covariance has "
                f"{np.tril(self.same_term).sum()} parameters. "
                f"The limit is {MOST_EFFECTS} effects. A factor there gives one for each level; the factor whose "
                "levels each have their own effects belongs in groups."
            )
        self.sample = sample = Sample(data)
        exog_re, names = data.exog_re * (1.0 if sample.stretch is None else sample.stretch), np.array(data.re_names)
        z, from_effects = np.empty(exog_re.shape), np.zeros(self.same_term.shape)
        for at in (np.flatnonzero(terms == term) for term in np.unique(terms)):
            z[:, at], from_effects[np.ix_(at, at)] = orthonormal(exog_re[:, at], names[at].tolist(), None, "exog_re")
        signs = np.sign(from_effects.diagonal())  # so that `to_effects` has a positive diagonal
        self.to_effects = np.linalg.inv(signs[:, None] * from_effects) * sample.scale
        sizes = np.abs(np.append(self.to_effects.diagonal(), sample.scale))
        if not ((sizes > 1e-140) & (sizes < 1e140)).all():
            raise ValueError("in these units scale or cov_re is beyond the range of a float. Rescale endog or exog_re.")
        self.rows, self.groups = rows, _ = _canonical_order(data, data.groups)
        self.x, self.x_re, self.counts = sample.x[rows], (z * signs)[rows], group_counts(data)[self.groups]
        re_in_x = self.x.T @ self.x_re / len(self.x)  # the coefficients of x that give x_re, kept only if they do
        self.re_in_x = re_in_x if np.abs(self.x_re - self.x @ re_in_x).max() < 1e-9 else None
        a, b = sample.a[rows, 0], sample.b[rows, 0]
        exact = b - a < THIN  # so narrow an interval is an exact value at its middle, times its width
        width = np.where(exact, b - a, 0.0)
        self.middle = np.where(exact, a, 0.0) + width / 2
        self.anchor = sample.anchor[rows, 0] + self.middle
        self.lower, self.upper = np.where(exact, 0.0, a), np.where(exact, 0.0, b)
        bounded = ~exact & (np.isfinite(a) | np.isfinite(b))
        self.pattern = CensoringPattern(np.bincount(data.groups)[self.groups], exact, bounded)
        self.row_counts = self.counts[self.pattern.owners]
        self.log_jacobians = self.pattern.sums(sample.log_jacobian[rows] + np.log(np.where(width > 0, width, 1.0)))

        self.time = None if data.time is None else data.time[rows]
        self.steps: Array | None = None  # the time since the group's row before, over the least such time
        self.follows = np.diff(self.pattern.owners, prepend=-1) == 0  # whether the row before is of the same group
        self.least_gap = self.median_step = 1.0
        if self.time is not None:
            gaps = np.diff(self.time, prepend=0.0)
            self.least_gap = float(gaps[self.follows].min())
            self.steps = np.where(self.follows, gaps / self.least_gap, 1.0)
            self.median_step = float(np.median(self.steps[self.follows]))
        counts, correlated = self.pattern.n_latent, self.steps is not None
        others = [] if data.other_groups is None else [data.other_groups[rows]]
        self.levels = Levels(np.column_stack([self.pattern.owners, *others]), self.factors, correlated)
        self.n_levels = self.levels.counts[self.factors]  # for each effect
        self.has_other_factors, self.is_crossed = bool(others), bool(crossed_factors(data))
        if counts.max() > lattice.MOST_CELLS and (correlated or self.q > quadrature.MOST_EFFECTS):
            model = 'correlation="car1"' if correlated else f"more than {quadrature.MOST_EFFECTS} random effects"
            raise ValueError(
                f"with {model}, a group may have at most {lattice.MOST_CELLS} censored or missing values, but group "
                f"{data.group_labels[self.groups[counts.argmax()]]!r} has {counts.max()}. With independent errors "
                f"and up to {quadrature.MOST_EFFECTS} random effects there is no limit."
            )

    def integrator(self, skewed: bool) -> GroupIntegrator:
        if self.has_other_factors:
            return PropagationGroups(self.pattern, self.levels, skewed)
        return integrator_for(self.pattern, self.q, skewed, self.steps is not None)

    def coef_information_root(self, factor: Array, sigma: float) -> Array:
        """A matrix R with ``R'R = x' (sigma^2 I + Z cov_re Z')^-1 x``: the information if nothing were censored."""
        loadings, pattern = self.x_re @ factor / sigma, self.pattern
        if self.has_other_factors:
            columns = np.cumsum(self.n_levels) - self.n_levels + self.levels.codes[:, self.factors]
            design = sparse.csr_array(
                (loadings.ravel(), columns.ravel(), self.n_effects * np.arange(len(loadings) + 1))
            )
            precision = (design.T @ design + sparse.eye_array(design.shape[1])).tocsc()
            effects = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(design.T @ self.x)
            return np.vstack([self.x - design @ effects, effects]) / sigma
        inner, cross = np.eye(self.q) + pattern.products(loadings, loadings), pattern.products(loadings, self.x)
        effects = np.linalg.solve(inner, cross)
        left = self.x - np.einsum("ti,tik->tk", loadings, effects[pattern.owners])
        return np.vstack([left, *effects.swapaxes(0, 1)]) / sigma

    def surplus_rows(self, z: Array) -> tuple[int, int] | None:
        """The exact rows that effects with covariates z leave over, and that x leaves too; None if no fit is exact."""
        return surplus_rows(self.pattern, self.anchor + self.lower, self.anchor + self.upper, self.x, z)

    @cached_property
    def scale_may_vanish(self) -> bool:
        """Whether the likelihood tends to a finite, positive value as the errors' variance, `scale`, goes to 0."""
        if self.has_other_factors:  # this boundary is not sought then
            return False
        return int(self.pattern.n_exact.max()) <= self.q and self.surplus_rows(self.x_re) == (0, 0)

    def resolution(self, parameters: MixedParameters) -> float:
        """The standard deviation against which a small change is measured: the errors' `sigma`, unless that may be 0.

        It is then ``mean(v^-2)^(-1/4)`` over the eigenvalues v of the groups' covariances, since a row's information
        in `scale` is ``v^-2 / 2``. Rows with one bound are left out, and those with two have their width as noise.
        """
        if not self.scale_may_vanish:
            return parameters.sigma
        if not (rows := np.isfinite(self.upper - self.lower)).any():
            return math.hypot(parameters.sigma, np.linalg.norm(parameters.factor))
        loadings, counts = self.x_re @ parameters.factor * rows[:, None], self.pattern.sums(1 * rows)
        noise = parameters.sigma**2 + np.median((self.upper - self.lower)[rows]) ** 2
        values = np.linalg.svd(self.pattern.products(loadings, loadings), compute_uv=False) + noise
        of_effects = (values[np.arange(self.q) < counts[:, None]] ** -2.0).sum()
        of_errors = np.maximum(counts - self.q, 0).sum() / noise**2
        return float(((of_effects + of_errors) / rows.sum()) ** -0.25)

    def lag_corr(self, rho: float) -> Array | None:
        """The correlation of each row's error with the one before, if `rho` is that at the least gap; or None."""
        return None if self.steps is None else self.follows * rho**self.steps

    def inputs(self, parameters: MixedParameters) -> GroupInputs:
        (sigma_root, shift), unit = parameters.effects(), 1 / parameters.sigma  # an E-step works in units of sigma
        residuals = (self.anchor - self.x @ parameters.coef + self.x_re @ shift) * unit
        lower, upper = self.lower * unit, self.upper * unit
        loadings, lag_corr = self.x_re @ (sigma_root * unit), self.lag_corr(parameters.rho)
        taus = np.zeros(len(self.groups))  # the effects are skew-normal, which is the ESN with tau = 0
        return GroupInputs(residuals, lower, upper, loadings, lag_corr, parameters.lam_chol, taus)

    def on_model_scale(self, offsets: Array) -> Array:
        """The responses (or their logs) that lie these offsets from the anchors, as a column in the data's order."""
        return self.sample.on_model_scale(self.by_data_row(self.middle + ~self.pattern.exact * offsets)[:, None])

    def by_data_row(self, values: Array) -> Array:
        return values[np.argsort(self.rows)]

    def by_data_group(self, values: Array) -> Array:
        return values[np.argsort(self.groups)]


def _canonical_order(data: Data, codes: Ints) -> tuple[Ints, Ints]:
    """The order of the rows and of the groups, by value alone: a group's place picks its quasi-Monte Carlo nodes."""
    assert data.exog_re is not None
    times = [] if data.time is None else [data.time]
    keys = np.column_stack([*times, data.lower, data.upper, data.exog[:, ::-1], data.exog_re[:, ::-1]])
    ranks = np.unique(keys, axis=0, return_inverse=True)[1].ravel()  # groups sort by sums of these, then of their roots
    groups = np.lexsort([np.bincount(codes, np.sqrt(ranks).astype(np.float32)), np.bincount(codes, ranks)])
    return np.lexsort([ranks, np.argsort(groups)[codes]]), groups
