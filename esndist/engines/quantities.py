"""Which algorithm gives each quantity of a distribution: one class for normal tails, and one for scale mixtures."""

from typing import Any

import numpy as np

from ..runtime.arrays import Ints
from ..runtime.blas import one_thread
from ..runtime.threads import slices
from . import choice, expectations
from .estimates import Estimate, Moments
from .moments import times_powers
from .scale_mixture import expectations as mixture_expectations
from .scale_mixture import moments as mixture_moments
from .scale_mixture.engine import AnyMixture
from .scale_mixture.univariate import MixtureUnivariate
from .univariate import CachedMoments, Univariate


class Quantities:
    """The quantities of an engine (a batch of distributions) with normal tails. Only moments may be multivariate."""

    univariate = Univariate  # gives probabilities and quantiles
    expectation = staticmethod(expectations.expectation)

    def __init__(self, engine: Any) -> None:
        self.engine = engine

    def mean_and_cov(self, method: str, full_cov: bool) -> Moments:
        return choice.mean_and_cov(self.engine, method, full_cov)

    def product_table(self, moments: CachedMoments, powers: Ints, central: bool, method: str) -> Estimate:
        """Flat tables of product moments with exponents from ``powers[0]`` to ``powers[1]``, and relative errors."""
        mean_and_cov = moments("auto")
        with one_thread:
            (table, error), unit = choice.scaled_table(self.engine, mean_and_cov, powers, central, method)
            return Estimate(times_powers(table, unit * self.engine.params.scale, powers), error)

    def skewness_and_kurtosis(self, moments: CachedMoments) -> Estimate:
        """The skewness and the excess kurtosis, in two columns."""
        (table, error), _ = choice.scaled_table(self.engine, moments("auto"), np.array([[3], [4]]), True, "auto")
        return Estimate(table - [0.0, 3.0], error)  # the table is in standard deviations already

    def entropies(self, moments: CachedMoments) -> Estimate:
        """The entropies, with errors relative to 1 or, if it is larger, to the standardised coordinate's entropy."""
        variance, (value, error) = moments("auto").variance(), np.empty((2, self.engine.n))
        for rows in slices(self.engine.n, 64):  # 64 rows at a time bound the memory
            value[rows], error[rows] = expectations.Panels(self.engine.take(rows), variance[rows]).entropy()
        return Estimate(value, error)


class _MixtureQuantities(Quantities):
    """The quantities of a scale mixture, whose moments may not exist."""

    univariate = MixtureUnivariate
    expectation = staticmethod(mixture_expectations.expectation)

    def mean_and_cov(self, method: str, full_cov: bool) -> Moments:
        return mixture_moments.mean_and_cov(self.engine, method)

    def product_table(self, moments: CachedMoments, powers: Ints, central: bool, method: str) -> Estimate:
        return mixture_moments.product_table(self.engine, moments("auto"), powers, central, method)

    def skewness_and_kurtosis(self, moments: CachedMoments) -> Estimate:
        table, error = self.product_table(moments, np.array([[3], [4]]), True, "auto")
        variance = moments("auto").variance() * self.engine.params.scale**2
        return Estimate(table / variance / variance ** [0.5, 1.0] - [0.0, 3.0], error)

    def entropies(self, moments: CachedMoments) -> Estimate:
        found = [mixture_expectations.entropy(self.engine.take(slice(i, i + 1))) for i in range(self.engine.n)]
        return Estimate(*np.reshape(found, (-1, 2)).T)


def quantities_of(engine: Any) -> Quantities:
    return _MixtureQuantities(engine) if isinstance(engine, AnyMixture) else Quantities(engine)
