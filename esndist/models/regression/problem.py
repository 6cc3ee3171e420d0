"""The censored regression as a `Problem`: its starting values, its M-step, and its checks that a maximum exists."""

import math
from typing import cast

import numpy as np
from scipy.optimize import milp

from ...distributions.shape import Shape
from ...engines.selection import Widening, lam_chol_of
from ...runtime.arrays import Array, Mask
from ..fit.problem import UnboundedLikelihood, lacks_rank
from ..likelihood.objective import Evaluation
from ..skew.problem import SkewProblem
from ..skew.search import skew_axes
from .centred_coordinates import SINGULAR, centred, least_relative_pivot, uncentred
from .e_step.blocks import Blocks
from .expectation import RegressionExpectation
from .likelihood import RegressionLikelihood
from .m_step import m_step
from .parameters import RegressionParameters

_UNEVEN = 14.0  # a range of the rows' log scales, net of their rough first fit, that shows an unbounded likelihood


class RegressionProblem(SkewProblem):
    """What a search asks of the regression. `sample` has standardised data: p responses, k orthonormal covariates x."""

    likelihood: RegressionLikelihood

    is_smooth_at_infinite_lam, slopes_are = False, "the slopes alone"
    finite_lam_penalty = "azzalini"

    def __init__(self, blocks: Blocks, shape: Shape) -> None:
        self.sample, self.shape, self.likelihood = blocks.sample, shape, RegressionLikelihood(blocks, shape)

    def with_shape(self, shape: Shape) -> "RegressionProblem":
        return RegressionProblem(self.likelihood.blocks, shape)

    def start(self) -> RegressionParameters:
        """Normal or t errors, at the rough least-squares fit by which the data were standardised."""
        k, p, gamma = self.sample.k, self.sample.p, np.zeros(self.sample.m)
        return RegressionParameters(np.zeros((k, p)), np.eye(p), np.zeros(p), 0.0, gamma, self.shape.mixing())

    def skew_directions(self, normal: Evaluation) -> Array:  # the directions of lam to try from the fit at lam = 0
        p, sigma_root = self.sample.p, normal.parameters.sigma_root
        whiten, third = np.linalg.inv(sigma_root), np.zeros((p, p, p))
        for part in cast(RegressionExpectation, normal.expectation).by_row() if p > 1 else ():
            z = whiten @ part.mean[:p]
            third += np.array([part.counted(z * row) @ z.T for row in z])  # the sum of z_i z_j z_k
        return skew_axes(sigma_root, third)

    def centred_lam_chol(self, parameters: RegressionParameters) -> Array:  # the skew that `matched` takes
        _, chol, lam_chol = centred(self.sample, parameters)
        if self.shape.lam is None or lam_chol.any():
            return lam_chol
        return lam_chol_of(self.sample.scale[:, None] * chol, self.shape.lam)  # a fixed lam, turned to this covariance

    def matched(self, parameters: RegressionParameters, lam_chol: Array, tau: float) -> RegressionParameters:
        mean_coef, chol, _ = centred(self.sample, parameters)  # these stay as they are, while the skew changes
        q = float(lam_chol @ lam_chol)
        coef, sigma_root = uncentred(self.sample, mean_coef, chol, lam_chol, Widening.at(q, tau / math.sqrt(1 + q)))
        return RegressionParameters(coef, sigma_root, lam_chol, tau, parameters.gamma, parameters.mixing)

    def m_step(self, iterate: Evaluation, penalised: bool) -> RegressionParameters:
        return m_step(cast(RegressionExpectation, iterate.expectation), self.shape, penalised, self.sample.scale)

    def check_regular(self, parameters: RegressionParameters) -> None:
        """Raise `UnboundedLikelihood` if some rows' scale or `nu` is going to 0, or Sigma is becoming singular."""
        sample, chol = self.sample, centred(self.sample, parameters)[1]  # the covariance's Cholesky factor
        if sample.scaling and np.ptp(log_scales := sample.scaling.z[sample.counts > 0] @ parameters.gamma) > _UNEVEN:
            raise UnboundedLikelihood(self._uneven_scales_message(log_scales))
        is_singular = least_relative_pivot(chol) < 100 * SINGULAR or chol.diagonal().min() < 1e-11  # or a zero scale
        nu_vanishes = self.shape.nu_is_least(parameters.mixing)
        if self.shape.is_scale_mixture and (nu_vanishes or is_singular) and not self._has_exact_relation():
            raise UnboundedLikelihood(
                f"the likelihood has no maximum: with nu = {parameters.mixing.nu:.3g}, exog or a linear relation among "
                f"{sample.names} fits some rows exactly, the rest count as outliers, and Sigma becomes singular. "
                + self._ties_advice()
            )
        if not (is_singular or nu_vanishes):
            return
        weights = np.abs(np.linalg.svd(chol)[0][:, -1])  # of the responses, in the combination that has no variance
        involved = weights > 0.01 * weights.max()
        names = [sample.names[j] for j in np.flatnonzero(involved)]
        raise UnboundedLikelihood(
            f"the likelihood has no maximum, because Sigma becomes singular: exog and a linear relation among {names} "
            f"fit all {sample.exact[:, involved].all(axis=1).sum()} row(s) in which those are exact, to five digits of "
            "their spread. If such rows are few, use fewer covariates or responses. If not, look for a duplicated "
            "response, or for a wild value, such as a code for missing, that swells the spread."
        )

    def _uneven_scales_message(self, log_scales: Array) -> str:
        shrinking = log_scales < log_scales.min() + _UNEVEN / 2  # the rows at the low end of the range
        exact = self.sample.exact[self.sample.counts > 0].all(axis=1)
        return (
            f"the likelihood has no maximum, because exog_scale lets the scale of {shrinking.sum()} row(s), "
            f"{exact[shrinking].sum()} of them exact, go to 0 beside that of the other {(~shrinking).sum()}, "
            f"{exact[~shrinking].sum()} of them exact. A category with a scale of its own needs exact values that "
            "exog does not fit perfectly. Merge it with another, or simplify exog_scale."
        )

    def _has_exact_relation(self) -> bool:
        """Whether a linear relation of responses and covariates fits every wholly exact row, whatever `nu` is."""
        rows = self.sample.exact.all(axis=1) & (self.sample.counts > 0)
        x, y = self.sample.x[rows], self.sample.anchor[rows]  # an exact value is its own anchor
        if len(y) < self.sample.k + self.sample.p:  # some relation fits so few rows, whatever they are
            return False
        return bool(np.linalg.svd(y - x @ np.linalg.lstsq(x, y)[0], compute_uv=False)[-1] < 1e-5)

    def _ties_advice(self) -> str:
        values, exact = self.sample.on_model_scale(np.zeros(self.sample.exact.shape)), self.sample.exact
        most = max(np.unique_counts(values[exact[:, j], j]).counts.max(initial=0) for j in range(self.sample.p))
        if most > 2:  # the largest number of equal exact values in any response
            return f"There are many equal values, up to {most}. Give rounded values as intervals, or fix a larger nu."
        return f"Only {exact.all(axis=1).sum()} row(s) are exact. Fix a larger nu, or use fewer covariates."

    def censors_a_category(self) -> bool:
        """Whether, for some response, a combination of covariates is 0 in all rows where it has two finite bounds."""
        sample = self.sample
        return any(lacks_rank(sample.x, rows & (sample.counts > 0)) for rows in np.isfinite(sample.b - sample.a).T)

    def on_boundary(self, parameters: RegressionParameters) -> tuple[list[str], Mask]:
        message = (
            "The maximum lies where Sigma is singular: so much is censored that one response can be a linear "
            "function of the others. The standard errors take that as given, so those of the correlations may be "
            "too small. Compare a fit with fewer responses."
        )
        return [message], np.zeros(self.likelihood.reported.layout.size, dtype=bool)  # none loses its standard error

    def vanishing_scale(self) -> str | None:
        """A message if one line meets every interval of a response: each one's probability rises as sigma shrinks."""
        sample, used = self.sample, self.sample.counts > 0
        lower, upper = (sample.anchor + sample.a)[used], (sample.anchor + sample.b)[used]  # the standardised bounds
        for j, name in enumerate(sample.names):
            if _one_line_meets(sample.x[used], lower[:, j], upper[:, j]):
                return (
                    f"sigma goes to 0, so the likelihood has no maximum: one regression line meets every interval of "
                    f"{name!r}. The intervals are too coarse to show any scatter about it; use finer ones, or fewer "
                    "covariates. The estimates are only where the search stopped."
                )
        return None

    def slopes(self) -> Mask:
        """A mask of the `params` whose meaning is free of the skew: `gamma`, and coefficients that no shift moves."""
        sample, to_beta = self.sample, self.sample.to_beta
        shifts = sample.constant[:, None]  # how the errors' mean moves the coefficients: like a column of ones,
        if sample.scaling:  # and like each scale covariate, since that mean is proportional to the row's scale
            shifts = np.column_stack([shifts, sample.x.T * sample.counts @ sample.scaling.z / sample.total])
        is_slope = np.abs(to_beta @ shifts).max(axis=1) < 1e-8 * np.abs(to_beta).max(axis=1)
        layout = self.likelihood.reported.layout
        slopes = np.zeros(layout.size, dtype=bool)
        slopes[layout.beta], slopes[layout.gamma] = np.tile(is_slope, sample.p), True
        return slopes

    def has_one_maximum(self) -> bool:
        """Whether the log-likelihood is concave in (beta, 1) / sigma, as it is for one fixed log-concave density."""
        return self.sample.p == 1 and not (self.shape.n_free(1) or self.sample.m or self.shape.is_scale_mixture)

    def has_constant(self) -> bool:  # whether the covariates span a column of ones
        return self.sample.has_constant


def _one_line_meets(x: Array, lower: Array, upper: Array) -> bool:
    """Whether ``lower <= x @ coef <= upper`` has a solution, by linear programming."""
    if (exact := lower == upper).any():  # usually these rule it out at once
        coef = np.linalg.lstsq(x[exact], lower[exact])[0]
        if np.abs(x[exact] @ coef - lower[exact]).max() > 1e-6:
            return False
    return bool(milp(np.zeros(x.shape[1]), constraints=(x, lower, upper), bounds=(-np.inf, np.inf)).success)
