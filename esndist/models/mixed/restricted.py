"""Restricted maximum likelihood (REML): ``llf - log det(J) / 2 + k log(2 pi) / 2``, for the information J of k means.

With normal effects and nothing censored, this is the likelihood of the residuals (Patterson and Thompson 1971).
Otherwise it is the adjustment of Cox and Reid (1987), here maximised over the coefficients too. They assume that the
means are orthogonal to the other parameters, which censoring and a skew make only roughly so. The E-step's analytic
score g gives all that is needed: its first differences along the coefficients give J, and its second differences the
gradient of ``log det(J)``.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from ...distributions.shape import Shape
from ...gaussian.box import triangular
from ...optimize.multistart import CLOSE
from ...runtime.arrays import Array
from ..fit.local_search import Findings
from ..likelihood.protocols import EStep
from ..skew.search import SkewSearch
from .likelihood import MixedExpectation, MixedLikelihood
from .parameters import MixedGradient, MixedParameters
from .problem import MixedProblem

_STEP = 0.05  # in standard errors of the coefficients. If the likelihood is quadratic in them, any step is exact.


def _gradients_about(centre: MixedExpectation, move: Array) -> tuple[MixedGradient, MixedGradient]:
    """The gradient on either side of a point. Raises `LinAlgError` if there is none."""
    parameters = centre.parameters
    up, down = (centre.e_step(parameters._replace(coef=parameters.coef + side * move)) for side in (1, -1))
    if up is None or down is None:
        raise np.linalg.LinAlgError("the likelihood is zero beside this point")
    return up.gradient(), down.gradient()


def _combined(weights: Iterable[float], gradients: Iterable[MixedGradient]) -> MixedGradient:
    weights = np.array(list(weights))
    fields = zip(*gradients, strict=True)
    return MixedGradient._make(None if parts[0] is None else np.tensordot(weights, parts, 1) for parts in fields)


def coef_step(likelihood: MixedLikelihood) -> float:
    return 1.0 if likelihood.is_normal else _STEP


def coef_cov_root(centre: MixedExpectation, step: float) -> Array:
    """A matrix V with ``V V' = J^-1``, for the coefficients' observed information J at given other parameters."""
    panel, parameters = centre.panel, centre.parameters
    root = panel.coef_information_root(parameters.factor, max(parameters.sigma, 0.1 * panel.resolution(parameters)))
    rough = np.linalg.inv(triangular(root.T).T) / math.sqrt(panel.counts.mean())  # V, if the data were normal and exact
    pairs = (_gradients_about(centre, step * direction) for direction in rough.T)
    information = np.array([down.coef - up.coef for up, down in pairs]) @ rough / (2 * step)  # rough' J rough
    return np.asarray(rough @ np.linalg.inv(np.linalg.cholesky((information + information.T) / 2)).T)  # two estimates


class RestrictedExpectation(MixedExpectation):
    """An E-step with the adjustment added to its log-likelihood and gradient. The groups' own gradients lack it."""

    def __init__(self, ordinary: MixedExpectation, step: float, e_step: EStep) -> None:
        super().__init__(ordinary.panel, ordinary.parameters, ordinary.moments, ordinary.skewed, e_step)
        self.ordinary, self.step, self.cov_root = ordinary, step, coef_cov_root(ordinary, step)
        sample, k = self.panel.sample, len(self.cov_root)
        log_det = np.linalg.slogdet(sample.to_beta @ self.cov_root)[1] + k * math.log(sample.scale[0])  # of beta's V
        self.adjustment = float(log_det) + k * math.log(2 * math.pi) / 2
        self.loglike += self.adjustment
        # Each of the k differences divides the integrals' error by the step. The value's differences and the gradient's
        # also have different truncation errors, which matter below a gain of 1e-8.
        self.error, self.noise = self.error * k / step, self.noise * k / step + 1e-8 * (step < 1)

    def gradient(self) -> MixedGradient:
        """Since ``d log det(J) = sum_v v' dJ v`` over the columns v of V, add half of g'' along each."""
        sides = [side for v in self.cov_root.T for side in _gradients_about(self.ordinary, self.step * v)]
        weight = 0.5 / self.step**2
        return _combined([1 - weight * len(sides), *[weight] * len(sides)], [self.ordinary.gradient(), *sides])


class RestrictedLikelihood(MixedLikelihood):
    def e_step(self, parameters: MixedParameters, level: int, for_curvature: bool = False) -> EStep:
        # A draft is too rough for second differences, and fixed nodes must suit the curvature.
        ordinary = super().e_step(parameters, max(level, 0), for_curvature or self.levels > 1)

        def expectation(parameters: MixedParameters) -> RestrictedExpectation | None:
            try:
                found = cast(MixedExpectation | None, ordinary(parameters))
                return None if found is None else RestrictedExpectation(found, coef_step(self), expectation)
            except np.linalg.LinAlgError:  # the information is not positive definite here
                return None

        return expectation

    def loglikes(self, parameters: MixedParameters) -> tuple[Array, float]:
        loglikes, error = super().loglikes(parameters)
        found = cast(RestrictedExpectation | None, self.e_step(parameters, self.finest)(parameters))
        return loglikes + (found.adjustment if found else math.nan) * self.counts / self.n, error


class RestrictedProblem(MixedProblem):
    _LIKELIHOOD = RestrictedLikelihood

    def __init__(self, ordinary: MixedProblem) -> None:
        super().__init__(ordinary.panel, ordinary.shape, ordinary.names)
        self.ordinary, self.has_m_step = ordinary, False

    def with_shape(self, shape: Shape) -> "RestrictedProblem":
        return RestrictedProblem(self.ordinary.with_shape(shape))

    def check_bounded(self) -> None:
        super().check_bounded()
        if self.censors_a_category():
            raise ValueError(
                "reml=True needs information on every fixed effect, but some category of the covariates has only "
                "censored or missing values. Merge or drop it, or use reml=False."
            )
        panel = self.panel
        is_measured = np.isfinite(panel.upper - panel.lower)  # exact, or between two limits
        for factor, codes in enumerate(panel.levels.codes.T):
            # One level's density falls as 1 / sd, and the adjustment rises as sd, so nothing bounds the variance.
            if len(np.unique(codes[is_measured])) == 1 and panel.sample.has_constant:
                raise ValueError(
                    f"reml=True cannot estimate the variance of {self.names[panel.factors.tolist().index(factor)]!r}, "
                    "since all its levels but one are wholly censored. Use reml=False."
                )

    def for_standard_errors(self, information: Array) -> Array:
        """In a normal model the cross information of means and variances has mean 0, and is left out, as in lme4.

        The variances' information stays that of the likelihood with the means profiled out.
        """
        if not self.likelihood.is_normal:
            return information
        beta, rest = self.layout.beta, slice(self.layout.beta.stop, None)
        cross, reported = information[beta, rest], np.zeros(information.shape)
        reported[beta, beta] = information[beta, beta]
        reported[rest, rest] = information[rest, rest] - cross.T @ np.linalg.solve(information[beta, beta], cross)
        return reported


class RestrictedSearch(SkewSearch):
    """The adjustment costs four E-steps a coefficient, so the search starts from the ordinary maxima."""

    problem: RestrictedProblem

    def _from_default_starts(self) -> Findings:
        ordinary = SkewSearch(self.problem.ordinary, self.options)._from_default_starts()
        close = [
            path for path in ordinary.others if path.value > ordinary.path.value - CLOSE and not self.diverged(path)
        ]
        starts = (self.problem.layout.off_boundary(path.iterate.parameters) for path in (ordinary.path, *close))
        first, *others = map(self._maximised, starts)
        return self._merged(replace(ordinary, path=first, others=[]), others)
