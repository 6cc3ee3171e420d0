"""What the skew-t classes change in their ESN counterparts: an engine that mixes over a scale variable."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..engines.folding import Folding
from ..engines.moments import Moments
from ..engines.scale_mixture import expectations as mixture_expectations
from ..engines.scale_mixture import moments as mixture_moments
from ..engines.scale_mixture import univariate as mixture_univariate
from ..engines.scale_mixture.engine import FoldedMixture, Mixture
from ..engines.truncation import Estimate, Truncation
from ..gaussian.box import Rows
from ..runtime.jit import Array, Ints
from . import inputs
from .univariate import WithUnivariate


class HeavyTailed(WithUnivariate):
    """With an infinite ``nu`` the engine is the ESN's own, and nothing changes."""

    _METHODS = ("auto", "integration")

    nu: float
    _engine: Any

    def _freeze_nu(self, nu: Any) -> None:
        value = nu if type(nu) in (float, int) and nu < 1e308 else inputs.as_floats("nu", nu)
        if getattr(value, "ndim", 0) or not value > 0:
            raise ValueError(f"nu must be one positive number, or inf, got {nu!r}")
        self.__dict__["nu"] = float(value)

    def _with_tails(self, normal: Truncation | Folding) -> Any:
        if self.nu == math.inf:
            return normal
        return (
            FoldedMixture(normal.law, self.nu, normal.tol)
            if isinstance(normal, Folding)
            else Mixture.of(normal, self.nu)
        )

    def _find_moments(self, method: str, whole: bool) -> Moments:
        if self.nu == math.inf:
            return super()._find_moments(method, whole)
        return mixture_moments.mean_and_cov(self._engine, method)

    def _find_table(self, powers: Ints, central: bool, method: str) -> Estimate:
        if self.nu == math.inf:
            return super()._find_table(powers, central, method)
        return mixture_moments.product_table(self._engine, self._moments("auto"), powers, central, method)

    def _log_probability(self, rows: Rows, lower: Array, upper: Array) -> Estimate:
        if self.nu == math.inf or self.dim > 1:
            return super()._log_probability(rows, lower, upper)
        return mixture_univariate.log_probability(self._engine, rows, lower, upper)

    def _find_quantiles(self, rows: Rows, q: Array, above: bool) -> Estimate:
        if self.nu == math.inf:
            return super()._find_quantiles(rows, q, above)
        return mixture_univariate.quantiles(self._engine, rows, q, above)

    def _find_shape(self) -> Estimate:
        if self.nu == math.inf:
            return super()._find_shape()
        table, error = self._find_table(np.array([[3], [4]]), True, "auto")
        variance = self._moments("auto").variance() * self._engine.law.scale**2
        return Estimate(table / variance / variance ** [0.5, 1.0] - [0.0, 3.0], error)

    def _find_entropies(self) -> Estimate:
        if self.nu == math.inf:
            return super()._find_entropies()
        found = [mixture_expectations.entropy(self._engine.take(slice(i, i + 1))) for i in range(self._engine.n)]
        return Estimate(*np.reshape(found, (-1, 2)).T)

    def _find_expectation(
        self, engine: Any, function: Callable[[float], float], lower: float, upper: float, conditional: bool
    ) -> tuple[float, float]:
        if self.nu == math.inf:
            return super()._find_expectation(engine, function, lower, upper, conditional)
        return mixture_expectations.expectation(engine, function, lower, upper, conditional)
