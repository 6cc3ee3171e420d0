"""The starting values, unbounded likelihoods and boundaries of the censored mixed model, for the search in `fit`.

`scale`, or ``sigma^2``, is the errors' variance, and `phi` or `rho` their serial correlation. `factor` is the Cholesky
factor of the q random effects' covariance, `cov_re`. `layout` gives positions in the public vector `params`.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np

from ...distributions.shape import Shape
from ...gaussian.box import triangular
from ...runtime.arrays import Array, Mask
from ..fit.problem import UnboundedLikelihood, lacks_rank
from ..likelihood.objective import Evaluation
from ..skew.problem import SkewProblem
from ..skew.search import skew_axes
from .e_step.groups import ONE, Z
from .identification import confounded, within_fit
from .layout import DEGENERATE_SIGMA, least_sigma
from .likelihood import MixedExpectation, MixedLikelihood
from .m_step import mixed_m_step
from .panel import Panel
from .parameters import MixedParameters

_FEW_GROUPS = 10  # groups count as few up to this many for each covariance parameter, the errors' included
_MOST_AXES = 9  # the most starts with a covariance of nearly rank one
_MOST_EXCESS = 0.5  # the share that the pooled slopes may add to the residual sum of squares within groups
_SAME = 0.2  # a relative difference in the covariance that does not tell two maxima apart
_LEAST_START = 1.5  # the least start of a free nu, which must exceed 1 if the effects are skewed
_GIVEN = "The standard errors take that as given."
_FITS_EXACTLY = (
    "the likelihood has no maximum, because scale goes to 0: exog and each group's own effects fit its values exactly. "
    "Look for duplicated rows, or for a response that is constant within groups."
)


class MixedProblem(SkewProblem):
    """What a `SkewProblem` must supply, for a mixed model. `names` are the names of the random effects."""

    likelihood: MixedLikelihood
    is_smooth_at_infinite_lam, slopes_are = True, "all but lam"  # the errors smooth the edge of the effects' density
    finite_lam_penalty = "auto"
    _LIKELIHOOD = MixedLikelihood

    def __init__(self, panel: Panel, shape: Shape, names: Sequence[str]) -> None:
        self.panel, self.shape, self.names, self.likelihood = panel, shape, names, self._LIKELIHOOD(panel, shape)
        self.layout = self.likelihood.layout
        self.has_m_step = bool(panel.same_term.all() and (panel.counts == 1).all())  # one term, and no weights

    def with_shape(self, shape: Shape) -> "MixedProblem":
        return MixedProblem(self.panel, shape, self.names)

    def start(self) -> MixedParameters:
        """A start where effects and errors halve the variance, and errors the median gap apart correlate by 0.3."""
        q, size = self.panel.q, self.panel.n_effects
        coef, factor = np.zeros(self.panel.x.shape[1]), np.eye(size) / math.sqrt(2 * size)
        return MixedParameters(coef, factor, np.zeros(q), math.sqrt(0.5), self._rho(0.3), self.shape.mixing())

    def other_starts(self, fit: MixedParameters) -> list[MixedParameters]:
        """Starts with the shape and about the total variance of `fit`. There are none if one maximum is likely.

        With few groups, several maxima can share the variance out in different ways: to the errors, to one combination
        of the effects or another, or to serial correlation. With any number of groups there can be two maxima if a
        covariate's slope within groups differs from its slope between them.
        """
        panel, q, is_serial = self.panel, self.panel.n_effects, self.panel.steps is not None
        within = within_fit(panel.pattern, panel.pattern.observed, panel.anchor, panel.x, panel.x_re[:, : panel.q])
        are_few = panel.n_levels.min() <= _FEW_GROUPS * (len(self.layout.tril[0]) + 1 + 3 * is_serial)
        if not (are_few or within.explained > _MOST_EXCESS * within.squares):
            return []
        total = math.hypot(fit.sigma, np.linalg.norm(fit.factor))

        def start(coef: Array, cov: Array, scale: float, correlation: float = 0.3) -> MixedParameters:
            """A start in which `cov` and `scale` are these shares of the total variance."""
            factor, sigma = total * np.linalg.cholesky(cov), total * math.sqrt(scale)
            return fit._replace(coef=coef, factor=factor, sigma=sigma, rho=self._rho(correlation))

        even, pooled = np.eye(q) / q, np.zeros(len(fit.coef))  # the panel's responses are residuals of a pooled fit
        apart = max(np.mean((panel.anchor - panel.x @ within.coef) ** 2) / total**2, 1.0)  # left by the within slopes
        starts = [start(pooled, 0.01 * even, 1.0), start(within.coef, 2 * apart * even, 0.1, 0.05)]
        if are_few and q > 1:  # nearly all the effects' variance in one of them, or in the sum or difference of two
            correlated = [(a, b) for a, b in combinations(np.eye(q), 2) if a @ panel.same_term @ b]
            pairs = [(a + sign * b) / math.sqrt(2) for a, b in correlated for sign in (1, -1)]
            axes = [*np.eye(q), *pairs][:_MOST_AXES]
            starts += [start(fit.coef, 0.7 * np.outer(axis, axis) + 0.002 * even, 0.4) for axis in axes]
        if are_few and (lag_corr := panel.lag_corr(fit.rho)) is not None:  # serial correlation or effects, not both
            starts += [start(fit.coef, 0.02 * even, 1.0, 0.85), start(fit.coef, 0.5 * even, 0.5, 0.01)]
            share = float(lag_corr[panel.follows].mean())  # the errors' correlation, which the next start removes
            starts.append(self._into_intercept(fit, share)._replace(sigma=fit.sigma * math.sqrt(1 - share), rho=1e-4))
        return starts

    def _rho(self, correlation: float) -> float:
        """The `rho` at which errors the median gap apart have this correlation."""
        return 0.0 if self.panel.steps is None else correlation ** (1 / self.panel.median_step)

    def _into_intercept(self, parameters: MixedParameters, share: float) -> MixedParameters:
        """Add this share of the errors' variance to the variance of the first term's random intercept."""
        shared = parameters.sigma * math.sqrt(share) * self.panel.x_re.mean(axis=0) * self.panel.same_term[0]
        return parameters._replace(factor=triangular(np.column_stack([parameters.factor, shared])))

    def are_near(self, one: MixedParameters, other: MixedParameters) -> bool:
        """Whether two points differ little in their covariances, against the sampling error of one group's effects."""
        panel, first, second = self.panel, one.factor @ one.factor.T, other.factor @ other.factor.T
        noise = other.sigma**2 * panel.n_levels / len(panel.x)  # the variance of one level's estimate of an effect
        change = np.linalg.solve(second + np.diag(noise), first - second)
        least = _SAME**2 * second.trace() / 10  # so that two scales near 0 count as equal
        in_scale = math.log((one.sigma**2 + least) / (other.sigma**2 + least))
        in_correlation = one.rho**panel.median_step - other.rho**panel.median_step
        return bool(max(math.sqrt(abs(np.sum(change * change.T))), abs(in_scale), abs(in_correlation)) < _SAME)

    def skew_directions(self, normal: Evaluation) -> Array:
        z = cast(MixedExpectation, normal.expectation).moments.seconds[:, ONE, Z].T  # predicted standardised effects
        factor = self.layout.to_standard @ self.layout.off_boundary(normal.parameters).factor
        return skew_axes(factor[: len(z), : len(z)], np.array([z * row @ z.T for row in z]))  # from their third moments

    def centred_lam_chol(self, parameters: MixedParameters) -> Array:
        return parameters.lam_chol if self.shape.lam is None else self.shape.lam  # `locate` rotates a fixed lam

    def matched(self, parameters: MixedParameters, lam_chol: Array, tau: float) -> MixedParameters:
        mixing = self.shape.mixing(self.shape.nu or max(parameters.mixing.nu, _LEAST_START))
        return self.layout.off_boundary(parameters)._replace(lam_chol=lam_chol, mixing=mixing)

    def m_step(self, iterate: Evaluation, penalised: bool) -> MixedParameters:
        return mixed_m_step(cast(MixedExpectation, iterate.expectation), self.layout, penalised)

    def check_bounded(self) -> None:
        """Refuse data that all the effects, or one alone, fit exactly; a few surplus rows may leave a local maximum."""
        panel, z = self.panel, self._exog_re  # other factors' effects are left to `check_regular`
        informative = np.count_nonzero(panel.pattern.n_exact)  # the groups with an exact row
        for effects in [panel.x_re[:, : panel.q], *(z.T[:, :, None] if panel.q > 1 and panel.scale_may_vanish else ())]:
            if (surplus := panel.surplus_rows(effects)) and surplus[1] >= max(informative / 2, 1):  # not just a few
                raise UnboundedLikelihood(_FITS_EXACTLY)

    @property
    def _exog_re(self) -> Array:
        """The covariates of the effects as the data give them, not orthonormalised but free of units."""
        return np.asarray(self.panel.x_re @ np.linalg.inv(self.layout.to_standard))

    def check_regular(self, parameters: MixedParameters) -> None:
        at_least_nu = self.shape.nu_is_least(parameters.mixing, self.layout.least_nu)
        if at_least_nu and not self.shape.is_symmetric:
            raise UnboundedLikelihood(
                "the likelihood has no maximum, because nu falls to 1, where skewed random effects have no mean to be "
                "located by. Use lam=0, or fix nu above 1."
            )
        if parameters.sigma < DEGENERATE_SIGMA or at_least_nu:
            few = " With a small nu, a few such groups are enough: fix a larger one."
            raise UnboundedLikelihood(_FITS_EXACTLY + few * self.shape.is_scale_mixture)

    def nearby_boundary(self, parameters: MixedParameters) -> MixedParameters | None:
        """A point where `scale` is 0, if it can be. The variance that correlated errors share moves to an intercept."""
        panel = self.panel
        if not panel.scale_may_vanish or self.unidentified():
            return None
        if (lag_corr := panel.lag_corr(parameters.rho)) is not None and not self.layout.has_no_scale(parameters):
            parameters = self._into_intercept(parameters, lag_corr[panel.follows].min())
        sigma = 1.05 * least_sigma(panel.resolution(parameters))  # not quite stationary, so that a search can leave
        return parameters._replace(sigma=sigma, rho=min(parameters.rho, 0.03))

    def unidentified(self) -> tuple[str, Mask] | None:
        layout = self.layout
        if not self._confounded.any() or not (self.shape.lam is None or self.shape.is_symmetric):
            return None  # with a fixed skew, the effects' third moments determine their variance
        lost = np.zeros(layout.size, dtype=bool)  # the `params` that the design leaves undetermined
        lost[layout.cov.start : layout.lam.start], lost[layout.lam] = self._confounded, True
        if not lost[layout.scale]:
            cause = "a covariate of the random effects varies too little within groups. Use fewer effects."
        elif layout.phi is not None and not confounded(self.panel.pattern, self._exog_re, None, layout.tril).any():
            cause = "the groups have too few distinct gaps in time. Use correlation=None."
        else:
            cause = (
                "the groups have too few rows, at the same values of exog_re, to tell the random effects from the "
                "errors. Use fewer effects" + ", and correlation=None" * (layout.phi is not None) + "."
            )
        return (
            f"{cause} Other values of these parameters fit equally well, so they have no standard errors, and the "
            "predictions for a fitted group are arbitrary too. The fixed effects do not depend on them."
        ), lost

    @cached_property
    def _confounded(self) -> Mask:
        """A mask of the unidentified covariance parameters. Orthonormal covariates decide if any are: it is stabler."""
        pattern, steps = self.panel.pattern, self.panel.steps
        if self.panel.has_other_factors:  # the information then shows what is not identified
            return np.zeros(1, dtype=bool)
        lost = confounded(pattern, self.panel.x_re, steps, self.layout.tril)
        return confounded(pattern, self._exog_re, steps, self.layout.tril) if lost.any() else lost

    def censors_a_category(self) -> bool:
        return lacks_rank(self.panel.x, np.isfinite(self.panel.upper - self.panel.lower))

    def on_boundary(self, parameters: MixedParameters) -> tuple[list[str], Mask]:
        layout, messages = self.layout, []
        pinned = np.zeros(layout.size, dtype=bool)  # the `params` that get no standard error
        if layout.zero_pivots(parameters).any():  # cov_re is singular
            zero = layout.zero_variances(parameters)
            in_first = bool(layout.zero_pivots(parameters)[: self.panel.q].any())  # the factor that lam belongs to
            pinned[layout.cov], pinned[layout.lam] = zero[layout.tril[0]] | zero[layout.tril[1]], in_first
            lam = " The data do not determine lam." * (self.shape.lam is None and in_first)
            messages.append(f"{self._singularity(parameters, zero)}{lam} {_GIVEN}")
        if layout.has_no_scale(parameters):
            pinned[layout.scale_and_phi] = True
            phi = " The data do not determine phi." * (layout.phi is not None)
            messages.append(
                "scale is estimated as 0, on the boundary: no group has more exact values than random effects, and the "
                f"effects alone account for them. Predictions for a fitted group then allow for no error.{phi} {_GIVEN}"
            )
        elif layout.has_zero_rho(parameters):
            pinned[layout.phi] = True
            messages.append(
                "phi is estimated as 0: the errors show no positive correlation, so correlation=None fits as well. "
                + _GIVEN
            )
        return messages, pinned

    def _singularity(self, parameters: MixedParameters, zero: Mask) -> str:
        """The warning for a singular `cov_re`, in which the effects that `zero` marks have no variance."""
        if zero.any():
            names = " and ".join(repr(name) for name, lost in zip(self.names, zero, strict=True) if lost)
            is_serial = self.layout.phi is not None and not self.layout.has_zero_rho(parameters)
            is_scale_mixture = not self.shape.reported_mixing(parameters.mixing).is_constant
            ties = ["have correlated errors"] * is_serial + ["share a scale variable"] * is_scale_mixture
            remedy = ", so CensoredESN with lam=0 fits as well." if zero.all() else ", so leave it out."
            if zero.all() and ties:
                remedy = f". A group's rows still {' and '.join(ties)}, so keep the groups."
            return (
                f"The variance of the random effect {names} is estimated as 0, on the boundary: the groups differ "
                f"in it no more than their errors explain{remedy}"
            )
        what = "one random effect is a linear function of the others"
        if self.panel.has_other_factors:
            what = (
                f"{self.names[int(self.layout.zero_pivots(parameters).argmax())]!r} is a linear function of the others"
            )
            return (
                f"A term's covariance is estimated as singular, on the boundary: the effect {what}. Use fewer effects."
            )
        if len(self.names) == 2:
            first, second = self.layout.to_standard @ parameters.factor
            sign = np.sign(first @ second)
            what = f"the random effects {self.names[0]!r} and {self.names[1]!r} have a correlation of {sign:.0f}"
        return f"cov_re is estimated as singular, on the boundary: {what}. Compare a fit with fewer effects."

    def slopes(self) -> Mask:
        """A mask of the `params` whose meaning `lam` does not change: all the others, as the effects are centred."""
        slopes = np.ones(self.layout.size, dtype=bool)
        slopes[self.layout.lam] = False
        return slopes

    def has_constant(self) -> bool:
        return True  # lam = 0 is always stationary, since the effects are centred
