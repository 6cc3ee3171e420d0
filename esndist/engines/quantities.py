"""Which algorithm gives each quantity of a distribution: one class for normal tails, and one for scale mixtures."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..gaussian.box import Rows
from ..runtime.jit import Array, Ints
from . import choice, expectations, univariate
from .estimates import Estimate, Moments
from .scale_mixture import expectations as mixture_expectations
from .scale_mixture import moments as mixture_moments
from .scale_mixture import univariate as mixture_univariate
from .scale_mixture.engine import AnyMixture

CachedMoments = Callable[[str], Moments]  # the mean and covariance by a method, computed only if they are asked for


class Quantities:
    """The quantities of an engine with normal tails. All but the first two are univariate."""

    def __init__(self, engine: Any) -> None:
        self.engine = engine

    def mean_and_cov(self, method: str, whole: bool) -> Moments:
        return choice.mean_and_cov(self.engine, method, whole)

    def product_table(self, moments: CachedMoments, powers: Ints, central: bool, method: str) -> Estimate:
        return choice.product_table(self.engine, moments("auto"), powers, central, method)

    def log_probability(self, moments: CachedMoments, rows: Rows, lower: Array, upper: Array) -> Estimate:
        return univariate.log_probability(self.engine, moments("auto"), rows, lower, upper)

    def quantiles(self, moments: CachedMoments, rows: Rows, q: Array, above: bool) -> Estimate:
        return univariate.quantiles(self.engine, moments("auto"), rows, q, above)

    def skewness_and_kurtosis(self, moments: CachedMoments) -> Estimate:
        return expectations.skewness_and_kurtosis(self.engine, moments("auto"))

    def entropies(self, moments: CachedMoments) -> Estimate:
        return expectations.entropies(self.engine, moments("auto"))

    expectation = staticmethod(expectations.expectation)


class _MixtureQuantities(Quantities):
    """The same quantities of a scale mixture, whose probabilities and quantiles cannot rely on its having moments."""

    def mean_and_cov(self, method: str, whole: bool) -> Moments:
        return mixture_moments.mean_and_cov(self.engine, method)

    def product_table(self, moments: CachedMoments, powers: Ints, central: bool, method: str) -> Estimate:
        return mixture_moments.product_table(self.engine, moments("auto"), powers, central, method)

    def log_probability(self, moments: CachedMoments, rows: Rows, lower: Array, upper: Array) -> Estimate:
        return mixture_univariate.log_probability(self.engine, rows, lower, upper)

    def quantiles(self, moments: CachedMoments, rows: Rows, q: Array, above: bool) -> Estimate:
        return mixture_univariate.quantiles(self.engine, rows, q, above)

    def skewness_and_kurtosis(self, moments: CachedMoments) -> Estimate:
        table, error = self.product_table(moments, np.array([[3], [4]]), True, "auto")
        variance = moments("auto").variance() * self.engine.params.scale**2
        return Estimate(table / variance / variance ** [0.5, 1.0] - [0.0, 3.0], error)

    def entropies(self, moments: CachedMoments) -> Estimate:
        found = [mixture_expectations.entropy(self.engine.take(slice(i, i + 1))) for i in range(self.engine.n)]
        return Estimate(*np.reshape(found, (-1, 2)).T)

    expectation = staticmethod(mixture_expectations.expectation)  # type: ignore[assignment]


def quantities_of(engine: Any) -> Quantities:
    return _MixtureQuantities(engine) if isinstance(engine, AnyMixture) else Quantities(engine)
