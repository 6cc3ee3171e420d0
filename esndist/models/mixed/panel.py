"""Panel (grouped) data, standardised and in an order that depends on neither the labels nor the rows' order."""

import math
from functools import cached_property

import numpy as np

from ...runtime.arrays import Array, Ints
from ..data.dataset import Data
from ..likelihood.basis import orthonormal
from ..likelihood.lattice_rules import THIN
from ..likelihood.sample import Sample
from .e_step import lattice, quadrature
from .e_step.groups import CensoringPattern, GroupInputs, GroupIntegrator
from .identification import surplus_rows
from .parameters import MixedParameters

MOST_EFFECTS = 20  # the most random effects; their covariance then has 210 parameters


def integrator_for(pattern: CensoringPattern, q: int, skewed: bool, correlated: bool) -> GroupIntegrator:
    """The integrator for q random effects: quadrature, whose work grows tenfold with each, or quasi-Monte Carlo."""
    most = pattern.n_latent.max()  # censored or missing rows in one group; with none, quadrature is a closed form
    only_quadrature_can = most > lattice.MOST_CELLS and q <= quadrature.MOST_EFFECTS
    if not correlated and (q <= 2 or not most or only_quadrature_can):
        return quadrature.QuadratureGroups(pattern, q, skewed)
    return lattice.LatticeGroups(pattern, q, skewed)


class Panel:
    """Rows sorted by group and time, with orthonormal covariates `x` of the fixed and `x_re` of the q random effects.

    `rows` and `groups` give the data's index of each. Coefficients u of `x_re` are the effects ``to_effects @ u``.
    A response is a standardised residual from a pooled fit. It lies within ``anchor + [lower, upper]``, where `anchor`
    is its exact value, or else the point of its interval that is nearest to that fit.
    """

    def __init__(self, data: Data) -> None:
        assert data.groups is not None and data.exog_re is not None
        if (q := data.exog_re.shape[1]) > MOST_EFFECTS:
            raise ValueError(
                f"exog_re or re_formula gives {q} random effects, whose covariance has {q * (q + 1) // 2} parameters. "
                f"The limit is {MOST_EFFECTS} effects. A factor there gives one for each level; the factor whose "
                "levels each have their own effects belongs in groups."
            )
        self.sample = sample = Sample(data)
        z, from_effects = orthonormal(data.exog_re, data.re_names, None, "exog_re")
        signs = np.sign(from_effects.diagonal())  # so that `to_effects` has a positive diagonal
        self.to_effects = np.linalg.inv(signs[:, None] * from_effects) * sample.scale
        sizes = np.abs(np.append(self.to_effects.diagonal(), sample.scale))
        if not ((sizes > 1e-140) & (sizes < 1e140)).all():
            raise ValueError("in these units scale or cov_re is beyond the range of a float. Rescale endog or exog_re.")
        self.rows, self.groups = rows, _ = _canonical_order(data, data.groups)
        self.x, self.x_re, self.q = sample.x[rows], (z * signs)[rows], z.shape[1]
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
        if counts.max() > lattice.MOST_CELLS and (correlated or self.q > quadrature.MOST_EFFECTS):
            model = 'correlation="car1"' if correlated else f"more than {quadrature.MOST_EFFECTS} random effects"
            raise ValueError(
                f"with {model}, a group may have at most {lattice.MOST_CELLS} censored or missing values, but group "
                f"{data.group_labels[self.groups[counts.argmax()]]!r} has {counts.max()}. With independent errors "
                f"and up to {quadrature.MOST_EFFECTS} random effects there is no limit."
            )

    def surplus_rows(self, z: Array) -> tuple[int, int] | None:
        """The exact rows that effects with covariates z leave over, and that x leaves too; None if no fit is exact."""
        return surplus_rows(self.pattern, self.anchor + self.lower, self.anchor + self.upper, self.x, z)

    @cached_property
    def scale_may_vanish(self) -> bool:
        """Whether the likelihood tends to a finite, positive value as the errors' variance, `scale`, goes to 0."""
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
