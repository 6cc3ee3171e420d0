"""What the results of the models with `lam`, `tau` and `nu` share: their notes, intervals and warnings."""

import contextlib
import math
import warnings
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...distributions.esn import ESN
from ...distributions.est import EST
from ...runtime.arrays import Array, Mask
from ..base.fitted_rows import FittedRowResults
from ..base.predictions import PredictionResults
from ..base.results import FitResults
from ..base.term_tests import TermTestResults
from ..data.checks.user_warnings import warn_user
from ..fit.local_search import Options
from ..inference.record import FitRecord
from ..inference.small_samples import is_small
from .profiler import SkewProfiler

_SEVERAL_MAXIMA = "lam diverges and has several components, and the likelihood then has many local maxima"


class SkewResults(PredictionResults, FittedRowResults, TermTestResults):
    """Results with a skew. `_record.status` is "lam" if `lam` diverged, and "tau" if `tau` is not identified."""

    _PROFILER = SkewProfiler
    _REMEDY = 'Fix it, or for lam fit with penalty="azzalini".'  # for a parameter that diverges in a bootstrap
    _HAS_TAU: ClassVar[bool]  # whether the user can set `tau`
    _NORMAL_FIT: ClassVar[str]  # what the summary calls the fit with lam=0

    def __init__(self, model: Any, record: FitRecord, options: Options) -> None:
        super().__init__(model, record, options)
        self._predictive = model._predictive(self.params)
        self.nu = self._predictive.mixing.nu

    def _frozen(self, *parameters: Any) -> ESN | EST:
        """The distribution with these `mu`, `Sigma`, `lam` and `tau`, and the fitted tails."""
        mixing = self._predictive.mixing
        return ESN(*parameters) if mixing.is_constant else EST(*parameters, nu=mixing.argument)

    @property
    def _has_penalised_skew(self) -> bool:
        return self.penalty is not None and self.model._shape.lam is None

    @property
    def _may_be_infinite(self) -> Mask:  # the `params` for which infinity is a valid estimate: a free nu
        return np.asarray(np.arange(len(self.params)) == self.model._likelihood.layout.nu)

    def _limits(self, z: Array) -> Array:
        """Wald limits at two critical values z. Those of `nu` come from ``1 / nu``, where they are more accurate."""
        limits, likelihood = super()._limits(z), self.model._likelihood
        if (i := likelihood.layout.nu) is not None:
            inverse = (1 - z * self.bse[i] / self.params[i]) / self.params[i]  # 1 / nu has the error se / nu^2
            with np.errstate(divide="ignore"):
                limits[i] = np.maximum(1 / np.maximum(inverse, 0.0), likelihood.reported.range_of(i)[0])
        return limits

    @property
    def _extra_means(self) -> float:
        """The degrees of freedom that small-sample warnings deduct besides the coefficients': two for a free `nu`."""
        return super()._extra_means + 2 * (self.model._shape.nu is None)  # type: ignore[no-any-return]

    @property
    def _profiles_cover(self) -> bool:  # whether a warning may advise profiles in the place of Wald intervals
        return not (self._record.status == "lam" or self._has_penalised_skew or self.model._shape.tau is None)

    def _profile_warning(self, index: int) -> str | None:  # if the profile of params[index] covers too rarely
        model, status = self.model, self._record.status
        if status == "lam":
            cause = _SEVERAL_MAXIMA if model._likelihood.n_skews > 2 else "lam diverges"
            advice = ' Those of fit(penalty="auto") cover more often.' * (self.penalty is None)
            return f"{cause}, so this profile may be too narrow: such intervals cover too rarely.{advice}"
        if model._problem.slopes()[index]:  # a slope hardly depends on lam and tau
            return None
        if status == "tau" and index != model._likelihood.layout.tau:
            return "tau is not identified, so this profile may be too narrow: such intervals cover too rarely. Fix tau."
        if self._has_penalised_skew and (is_small(self) or self._record.supremum is not None):
            return "this profile counts the penalty, so where lam is in truth large, such intervals cover too rarely."
        return None

    def _regular_fit(self, j: int) -> FitResults | None:
        """A fit for the small-sample correction r*: this one, unless it has a free shape or several responses."""
        model = self.model
        if len(model._data.ynames) == 1 and not model._shape.n_free(1) and model._shape.nu is not None:
            return self
        return self._symmetric_fit(j)

    def _symmetric_fit(self, j: int) -> FitResults | None:
        """The fit of response j alone, with no skew and with `nu` at its estimate; None if there is none."""
        model, data = self.model, self.model._data.of(j)
        normal = model._shape._replace(lam=np.zeros(data.re_factors.count(0) or 1), tau=0.0, nu=self.nu)
        try:
            fit = self._refit(model._of(data, normal))
        except ValueError:
            return None
        return None if fit._record.status in ("unfinished", "sigma") else fit

    def _fit_of_free_skew(self) -> FitResults | None:
        if self.model._shape.lam is not None and self.model._shape.tau is not None:
            return None
        if self._record.status == "lam" and self.penalty is None:  # it has no standard errors
            with contextlib.suppress(ValueError):
                return self.model._fit(replace(self._options, penalty="azzalini"))  # type: ignore[no-any-return]
        return self

    def _profiled_fit(self) -> FitResults:
        """The fit to profile for a prediction's limits: if possible the unpenalised one, which covers more often."""
        if self._has_penalised_skew and self.model._likelihood.levels == 1:  # with exact integrals a refit is cheap
            with contextlib.suppress(ValueError):
                if (fit := self.model._fit(replace(self._options, penalty=None)))._record.status != "unfinished":
                    return fit  # type: ignore[no-any-return]
        return self

    @property
    def _signed_root_factor(self) -> float:
        """A factor, chosen by simulation, on the critical sqrt(deviance): a free skew overfits a small sample."""
        return 1 + 0.2 * min(1.0, math.sqrt(100 / self.nobs)) if self.model._shape.lam is None else 1.0

    def _warn_of_limits(self, profiled: Any, converged: bool) -> None:
        """Warn if a prediction's limits from the fit `profiled` cover too rarely. `converged`: all were found."""
        if profiled._has_penalised_skew:
            warn_user("these limits count the penalty, which favours lam = 0, so they may be too narrow.")
        if not converged or profiled._record.status != "lam":
            return
        if self.model._likelihood.n_skews > 1:
            warnings.warn(f"{_SEVERAL_MAXIMA}, so these limits may be too narrow.", ConvergenceWarning, stacklevel=5)
        elif self._has_skewed_errors and is_small(self):
            warn_user(
                "lam diverges, and with so few rows these limits cover too rarely if the errors are in truth nearly "
                "normal. Compare them with those of a fit with lam=0."
            )

    def _notes_on_estimate(self) -> list[str]:
        """The summary's note on which estimate ``penalty="auto"`` chose, and why."""
        if (supremum := self._record.supremum) is not None:
            return [
                "These are penalised estimates (Azzalini and Arellano-Valle 2013), because maximum likelihood gives "
                f"lam no finite estimate: the log-likelihood rises to {supremum:.3f} as lam diverges. Likelihood-ratio "
                "tests use that supremum. fit(penalty=None) gives the estimates there, which have no standard "
                "errors."
            ]
        if self._options.penalty == "auto" and self.model._shape.lam is None and self.converged:
            return ["These are maximum-likelihood estimates: lam does not diverge, so no penalty is needed."]
        return []

    def _notes_on_meaning(self) -> list[str]:
        """The model's own notes on what its location and scale are."""
        raise NotImplementedError

    def _model_notes(self) -> list[str]:  # the summary's notes on what is fixed, and on what the parameters mean
        shape, log = self.model._shape, self.model._data.log
        lam = [] if shape.lam is None else shape.lam[: 1 if shape.is_symmetric else None]  # all zeros print as one
        fixed = [f"lam = {', '.join(f'{value:g}' for value in lam)}"] if len(lam) else []
        if shape.tau is not None and shape.selects and self._HAS_TAU:
            fixed.append(f"tau = {shape.tau:g}")
        if shape.nu is not None and shape.is_scale_mixture:
            fixed.append(f"nu = {shape.nu:g}")
        notes = [f"Fixed: {'; '.join(fixed)}."] * bool(fixed) + self._notes_on_meaning()
        if not self._predictive.mixing.has_mean(log):
            which = "log=True and a finite" if log else "this"
            notes.append(f"With {which} nu the mean does not exist. Use quantiles.")
        return notes

    def _notes_on_tests(self) -> list[str]:  # for the summary: at lam = 0 the information is singular
        if self.model._shape.lam is not None or not self._predictive.mixing.is_constant:
            return []
        return [
            "The z test and the usual chi-square distribution are not to be trusted for a test of lam = 0. "
            f"compare_lr_test({self._NORMAL_FIT}, nrep=999) simulates a p-value."
        ]
