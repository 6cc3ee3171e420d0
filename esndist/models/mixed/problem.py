"""The censored mixed model as a `Problem` for the search."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from ...distributions.shape import Shape
from ...runtime.jit import Array, Mask
from ..fit.problem import UnboundedLikelihood, lacks_rank
from ..likelihood.objective import Evaluation
from ..skew.problem import SkewProblem
from ..skew.search import skew_axes
from .expectation import MixedExpectation
from .identification import confounded
from .layout import DEGENERATE_SIGMA, least_sigma
from .likelihood import MixedLikelihood
from .m_step import mixed_m_step
from .panel import Panel
from .parameters import MixedParameters
from .starts import covariance_starts, same_covariance, serial_rho, with_shared_errors

_LEAST_START = 1.5  # the least start of a free nu, with a skew
_GIVEN = "The standard errors take that as given."
_FITS_EXACTLY = (
    "the likelihood has no maximum, because scale goes to 0: exog and each group's own effects fit its values exactly. "
    "Look for duplicated rows, or for a response that is constant within groups."
)


class MixedProblem(SkewProblem):
    """The starts, M-step and boundaries of a mixed model. `names` are those of the random effects."""

    likelihood: MixedLikelihood
    is_smooth_at_infinite_lam, slopes_are = True, "all but lam"  # the errors smooth the edge of the effects' density
    finite_lam_penalty = "auto"

    def __init__(self, panel: Panel, shape: Shape, names: Sequence[str]) -> None:
        self.panel, self.shape, self.names, self.likelihood = panel, shape, names, MixedLikelihood(panel, shape)
        self.layout = self.likelihood.layout

    def with_shape(self, shape: Shape) -> "MixedProblem":
        return MixedProblem(self.panel, shape, self.names)

    def start(self) -> MixedParameters:
        """Effects and errors share the variance, and errors a typical gap apart have a correlation of 0.3."""
        panel, q = self.panel, self.panel.q
        coef, factor = np.zeros(panel.x.shape[1]), np.eye(q) / math.sqrt(2 * q)
        return MixedParameters(coef, factor, np.zeros(q), math.sqrt(0.5), serial_rho(panel, 0.3), self.shape.mixing())

    def other_starts(self, fit: MixedParameters) -> list[MixedParameters]:
        return covariance_starts(self.panel, fit)

    def are_near(self, one: MixedParameters, other: MixedParameters) -> bool:
        return same_covariance(self.panel, one, other)

    def skew_directions(self, normal: Evaluation) -> Array:
        z = cast(MixedExpectation, normal.expectation).moments.seconds[:, -1, :-2].T
        factor = self.layout.to_standard @ self.layout.off_boundary(normal.parameters).factor
        return skew_axes(factor, np.array([z * row @ z.T for row in z]))

    def centred_lam_chol(self, parameters: MixedParameters) -> Array:
        return parameters.lam_chol if self.shape.lam is None else self.shape.lam  # `locate` rotates a fixed lam

    def matched(self, parameters: MixedParameters, lam_chol: Array, tau: float) -> MixedParameters:
        mixing = self.shape.mixing(self.shape.nu or max(parameters.mixing.nu, _LEAST_START))
        return self.layout.off_boundary(parameters)._replace(lam_chol=lam_chol, mixing=mixing)

    def m_step(self, iterate: Evaluation, penalised: bool) -> MixedParameters:
        return mixed_m_step(cast(MixedExpectation, iterate.expectation), self.layout, penalised)

    def check_bounded(self) -> None:
        """Refuse data that all the effects, or one alone, fit exactly; a few surplus rows may leave a local maximum."""
        panel, z = self.panel, self._data_z
        informative = np.count_nonzero(panel.pattern.n_exact)
        for effects in [panel.z, *(z.T[:, :, None] if panel.q > 1 and panel.scale_may_vanish else ())]:
            if (surplus := panel.surplus_rows(effects)) and surplus[1] >= max(informative / 2, 1):
                raise UnboundedLikelihood(_FITS_EXACTLY)

    @property
    def _data_z(self) -> Array:
        """The covariates of the effects as the data give them, not orthonormalised but free of units."""
        return np.asarray(self.panel.z @ np.linalg.inv(self.layout.to_standard))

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
        """A point where `scale` is 0. What a group's correlated errors share passes to a random intercept."""
        panel = self.panel
        if not panel.scale_may_vanish or self.unidentified():
            return None
        if (lag_corr := panel.lag_corr(parameters.rho)) is not None and not self.layout.has_no_scale(parameters):
            parameters = with_shared_errors(panel, parameters, lag_corr[panel.follows].min())
        sigma = 1.05 * least_sigma(panel.resolution(parameters))  # not quite stationary, so that a search can leave
        return parameters._replace(sigma=sigma, rho=min(parameters.rho, 0.03))

    def unidentified(self) -> tuple[str, Mask] | None:
        layout = self.layout
        if not self._confounded.any() or not (self.shape.lam is None or self.shape.is_symmetric):
            return None  # with a fixed skew, the effects' third moments determine their variance
        lost = np.zeros(layout.size, dtype=bool)
        lost[layout.cov.start : layout.lam.start], lost[layout.lam] = self._confounded, True
        if not lost[layout.scale]:
            cause = "a covariate of the random effects varies too little within groups. Use fewer effects."
        elif layout.phi is not None and not confounded(self.panel.pattern, self._data_z, None).any():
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
        """The unidentified covariance parameters. Orthonormal z decides first, so a far origin cannot mislead."""
        pattern, steps = self.panel.pattern, self.panel.steps
        lost = confounded(pattern, self.panel.z, steps)
        return confounded(pattern, self._data_z, steps) if lost.any() else lost

    def censors_a_category(self) -> bool:
        return lacks_rank(self.panel.x, np.isfinite(self.panel.b - self.panel.a))

    def on_boundary(self, parameters: MixedParameters) -> tuple[list[str], Mask]:
        layout, messages = self.layout, []
        pinned = np.zeros(layout.size, dtype=bool)
        if layout.zero_pivots(parameters).any():
            zero = layout.zero_variances(parameters)
            pinned[layout.cov], pinned[layout.lam] = zero[layout.lower[0]] | zero[layout.lower[1]], True
            lam = " The data do not determine lam." * (self.shape.lam is None)
            messages.append(f"{self._singularity(parameters, zero)}{lam} {_GIVEN}")
        if layout.has_no_scale(parameters):
            pinned[layout.scale : layout.lam.start] = True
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

    def _without_effects(self, parameters: MixedParameters) -> str:
        """The advice where no effect varies: the regression fits as well only if a group's rows are independent."""
        is_serial = self.layout.phi is not None and not self.layout.has_zero_rho(parameters)
        is_scale_mixture = not self.shape.reported_mixing(parameters.mixing).is_constant
        shared = ["have correlated errors"] * is_serial + ["share a scale variable"] * is_scale_mixture
        if shared:
            return f". A group's rows still {' and '.join(shared)}, so keep the groups."
        return ", so CensoredESN with lam=0 fits as well."

    def _singularity(self, parameters: MixedParameters, zero: Mask) -> str:
        if zero.any():
            names = " and ".join(repr(name) for name, lost in zip(self.names, zero, strict=True) if lost)
            remedy = self._without_effects(parameters) if zero.all() else ", so leave it out."
            return (
                f"The variance of the random effect {names} is estimated as 0, on the boundary: the groups differ "
                f"in it no more than their errors explain{remedy}"
            )
        what = "one random effect is a linear function of the others"
        if len(self.names) == 2:
            first, second = self.layout.to_standard @ parameters.factor
            sign = np.sign(first @ second)
            what = f"the random effects {self.names[0]!r} and {self.names[1]!r} have a correlation of {sign:.0f}"
        return f"cov_re is estimated as singular, on the boundary: {what}. Compare a fit with fewer effects."

    def slopes(self) -> Mask:
        """All but `lam`: the effects have mean zero and the covariance `cov_re`, whatever it is."""
        slopes = np.ones(self.layout.size, dtype=bool)
        slopes[self.layout.lam] = False
        return slopes

    def has_constant(self) -> bool:
        return True  # lam = 0 is always stationary, since the effects are centred
